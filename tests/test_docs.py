"""What the README, the manual and the examples show is run here."""

import re
import runpy
import shlex
import sys
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

import xosg
from xosg._cli.arguments import parse

ROOT = Path(__file__).parents[1]
RUNNER = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "run_pages.py")))
PAGES = RUNNER.PAGES
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))


def has_examples(page):
    return "```py" in page.read_text("utf-8")


def outputs(book):
    return [output for cell in book.cells for output in cell.get("outputs", [])]


def draws(book):
    return any("image/png" in output.get("data", {}) for output in outputs(book))


def run_example(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=attrgetter("name"))
def test_every_example_runs_and_prints_what_its_page_shows(page):
    shown = page.read_text("utf-8")
    assert len(RUNNER.EXAMPLE.findall(shown)) == shown.count("```py")
    if not RUNNER.agree(shown, fresh := RUNNER.with_outputs(shown)):
        assert shown == fresh, f"run python docs/run_pages.py {page.relative_to(ROOT)}"


@pytest.mark.parametrize(
    ("shown", "is_fresh"),
    [
        ("ok 12 0.50", True),
        ("ok  12 0.51", True),
        ("ok 12 0.53", False),
        ("ok 13 0.50", False),
        ("low 12 0.50", False),
        ("ok 12 0.50\nmore", False),
        (None, False),
    ],
)
def test_a_stale_output_is_told_from_rounding(shown, is_fresh):
    code = "```python\nn = 12\n```\n\n```python\nprint('ok', n, '0.50')\n```\n"
    page = code + (f"\n```text\n{shown}\n```\n" if shown else "")
    fresh = RUNNER.with_outputs(page)
    assert fresh == code + "\n```text\nok 12 0.50\n```\n"
    assert RUNNER.agree(page, fresh) == is_fresh


def test_every_command_shown_parses():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    shown = [shlex.split(line, comments=True) for line in re.findall(r"^\$ xosg (.*)", text, re.M)]
    commands = {parse(words)["run"].__name__ for words in shown}
    assert commands == {
        "demo",
        "fit",
        "update",
        "info",
        "emulate",
        "enlarge",
        "check",
        "evaluate",
        "fetch",
    }


def test_the_functions_named_for_the_equations_exist():
    text = (ROOT / "docs" / "equations.md").read_text("utf-8")
    named = re.findall(r"`(_[a-z]+\.[\w.]+)`", text)
    assert len(named) > 20
    for name in named:
        assert resolve_name(f"xosg.{name}")


def test_the_tables_of_the_api_page_name_all_that_is_public(ds):
    tables = (ROOT / "docs" / "api.md").read_text("utf-8").partition(":::")[0]
    calls = [
        f".{accessor}.{name}("
        for accessor in ("osg", "slepian")
        for name in dir(getattr(ds, accessor))
        if not name.startswith("_")
    ]
    names = [*calls, *(f"xosg.{name}" for name in xosg.__all__), *xosg.errors.__all__]
    assert [name for name in names if name not in tables] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=attrgetter("stem"))
def test_every_notebook_holds_small_outputs_of_one_whole_run(path):
    book = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in book.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert draws(book)
    assert not any(output.get("name") == "stderr" for output in outputs(book))
    assert path.stat().st_size < 250_000
    assert not re.search(r"[ '\"(]/(home|tmp|work|Users)/", path.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=attrgetter("stem"))
def test_every_notebook_runs_and_draws(path, request, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if "XOSG_DATA" in path.read_text("utf-8"):
        monkeypatch.setenv("XOSG_DATA", str(request.getfixturevalue("data")))
    assert draws(NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=tmp_path))


def test_the_script_takes_a_file_with_other_names(ds, tmp_path, monkeypatch, capsys):
    ds.rename(time="valid_time", number="ens").to_netcdf(tmp_path / "in.nc")
    run_example(
        "fit_update_emulate.py", tmp_path / "in.nc", "--block", "4D", monkeypatch=monkeypatch
    )
    said = capsys.readouterr().out
    assert "updated with 2 more" in said
    assert "96 steps" in said


def test_the_case_study_runs_small_on_files(tmp_path, monkeypatch, capsys):
    ds = xosg.tutorial.synthetic_ensemble(480, start="2016-01-20", spacing=3)
    ds.rename(time="valid_time").to_netcdf(tmp_path / "in.nc")
    run_example("case_study.py", tmp_path / "in.nc", "--modes", 5, monkeypatch=monkeypatch)
    said = capsys.readouterr().out
    assert "'time': 472" in said
    assert "| 1 step | 1 day | 1 month | whole record |" in said
    assert "| moments, weekly | K | 0.000 |" in said
    assert "| paper, weekly | K | 0.000 |" not in said


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "benchmarks/README.md"])
def test_pages_outside_the_manual_link_to_files_that_exist(name):
    """MkDocs checks those within it."""
    links = re.findall(r"\]\((?!http|#)([^)#]+)", (ROOT / name).read_text("utf-8"))
    assert links
    assert [link for link in links if not ((ROOT / name).parent / link).exists()] == []
