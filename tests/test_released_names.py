"""Every name, argument and flag of the releases is still there. Lines are added, never changed."""

import inspect
import pickle
import re
from functools import reduce
from pathlib import Path

import pytest
import xarray as xr

import xosg
from xosg._cli.arguments import _parser

LINES = (Path(__file__).parent / "fixtures" / "released_names.txt").read_text("utf-8").splitlines()
ROOTS = {"xosg": xosg, "osg": xr.Dataset.osg, "slepian": xr.Dataset.slepian}


def named(name):
    root, *rest = name.split(".")
    return reduce(getattr, rest, ROOTS[root])


def positional(parameters):
    return [p.name for p in parameters.values() if p.kind <= p.VAR_POSITIONAL and p.name != "self"]


def test_calls_keep_their_arguments_in_order_and_their_defaults():
    for name, _, arguments in (line.partition("(") for line in LINES if "(" in line):
        then = inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters
        now = inspect.signature(named(name)).parameters
        assert positional(now)[: len(positional(then))] == positional(then), name
        for key, old in then.items():
            assert key in now, (name, key)
            assert old.default is old.empty or old.default == now[key].default, (name, key)
        new = [p for key, p in now.items() if key not in (*then, "self")]
        assert not [p for p in new if p.default is p.empty and p.kind != p.VAR_KEYWORD], name


def test_errors_keep_their_bases():
    for name, _, bases in (line.partition(" < ") for line in LINES if " < " in line):
        assert {*bases.split()} <= {base.__name__ for base in named(name).__mro__}, name


def test_commands_keep_their_flags_and_choices():
    commands = _parser()._subparsers._group_actions[0].choices
    for _, command, *flags in (line.split() for line in LINES if line.startswith("$")):
        actions = commands[command]._option_string_actions
        for flag, _, choices in (flag.partition("=") for flag in flags):
            assert flag in actions, (command, flag)
            assert not choices or {*choices.split(",")} <= {*actions[flag].choices}, (command, flag)


def test_a_region_keeps_its_attributes():
    region = xosg.Region.box(0, 1, 2, 3)
    assert (region.bounds, type(region.name)) == ((0, 1, 2, 3), str)


def test_every_error_and_warning_is_in_one_module():
    declared = {
        (path.name, name)
        for path in Path(xosg.__file__).parent.rglob("*.py")
        for name in re.findall(
            r"class (\w+)\(.*(?:Error|Warning|Exception)", path.read_text("utf-8")
        )
    }
    assert {module for module, _ in declared} == {"errors.py"}
    assert {name for _, name in declared if name[0] != "_"} <= {*xosg.errors.__all__}


@pytest.mark.parametrize("name", xosg.errors.__all__)
def test_an_error_comes_back_from_a_worker_with_its_advice(name):
    kind, support = getattr(xosg.errors, name), pytest.importorskip("tblib.pickling_support")
    support.install(error := kind("Found this.", advice="Do that."))  # as dask does
    error = pickle.loads(pickle.dumps(error))
    assert (type(error), str(error), error.advice) == (kind, "Found this. Do that.", "Do that.")
