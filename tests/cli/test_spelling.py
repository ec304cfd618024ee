"""Every message that a command can print has the shell's spelling of the options that it names."""

import ast
import re
from pathlib import Path

import pytest

import xosg
from xosg._cli import arguments

PACKAGE = Path(xosg.__file__).parent
PARTS = {"Phrase", "option", "axis", "in_python", "sentences"}
# No command raises the errors of these.
PYTHON_ONLY = (
    *("_advice", "_plots/", "_accessors/", "tutorial", "_basis/projection", "_basis/spectrum"),
    *("_diagnostics/tune", "_diagnostics/cross_validation", "_diagnostics/convergence"),
)
FLAGS = re.findall(r'"--([a-z]+)"', Path(arguments.__file__).read_text("utf-8"))
KEYWORD = re.compile(rf"(?<![\w.(-])({'|'.join([*FLAGS, 'axes', 'time'])})=")


@pytest.fixture(scope="module")
def trees():
    paths = sorted(PACKAGE.rglob("*.py"))
    return {p.relative_to(PACKAGE).as_posix(): ast.parse(p.read_text("utf-8")) for p in paths}


def is_phrase(node, named):
    """Whether an expression carries the shell's spelling. `named` are the variables that do."""
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return name in PARTS
        case ast.Name(id=name):
            return name in named
        case ast.Attribute(attr=name):
            return name in ("problem", "advice")
        case ast.BinOp(left=one, right=other) | ast.IfExp(body=one, orelse=other):
            return is_phrase(one, named) or is_phrase(other, named)
    return False


def flattened(node, named):
    """The lines at which an f-string, or * and a truth value, makes a phrase a plain string."""
    match node:
        case ast.Call(func=ast.Name(id="Phrase")):
            return []
        case ast.FormattedValue(value=text) | ast.BinOp(op=ast.Mult(), left=text):
            if is_phrase(text, named):
                return [text.lineno]
        case ast.FunctionDef():
            named = set(named)
    lines = [line for child in ast.iter_child_nodes(node) for line in flattened(child, named)]
    match node:
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            named |= {name} if is_phrase(node.value, named) else set()
    return lines


def bare(node):
    """The lines at which text, other than a docstring or that of a phrase, names an option."""
    match node:
        case ast.Expr(value=ast.Constant()) | ast.Call(func=ast.Name(id="Phrase" | "in_python")):
            return []
        case ast.Compare():
            return []
        case ast.Constant(value=str(text)):
            return [node.lineno] if KEYWORD.search(text) else []
    return [line for child in ast.iter_child_nodes(node) for line in bare(child)]


def test_both_mistakes_are_seen():
    source = """
SKIP = "Pass " + option("overlap", "skip")
def update(error):
    "A docstring may say overlap=."
    warn(SKIP + Phrase("modes=", "--modes"), advice="ds.std(ddof=1) is Python.")
    warn(f"Or: {SKIP}")
    warn(f"It failed. {error.advice}")
    warn(axis("member") * True)
    warn(f"{error} Pass overlap='skip'.")
"""
    assert (flattened(ast.parse(source), set()), bare(ast.parse(source))) == ([6, 7, 8], [9])


def test_no_phrase_loses_the_shells_spelling(trees):
    assert [
        f"{name}:{line}" for name, tree in trees.items() for line in flattened(tree, set())
    ] == []


def test_no_message_names_an_option_in_bare_text(trees):
    spoken = {name: tree for name, tree in trees.items() if not name.startswith(PYTHON_ONLY)}
    assert [f"{name}:{line}" for name, tree in spoken.items() for line in bare(tree)] == []
