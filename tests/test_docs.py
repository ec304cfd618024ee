"""What the README, the manual and the examples show is run here."""

import re
import runpy
import shlex
import sys
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name

import nbformat
import pytest
from nbclient import NotebookClient

import xosg
from xosg._cli.arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))


def blocks(page):
    return re.findall(r"^ *```py\w*\n(.*?)^ *```", page.read_text("utf-8"), re.S | re.M)


def run_example(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize("page", filter(blocks, PAGES), ids=attrgetter("name"))
def test_every_python_block_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, each with the names that those before it made."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["xosg"] is xosg


def test_every_command_shown_parses():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    shown = [shlex.split(line, comments=True) for line in re.findall(r"^\$ xosg (.*)", text, re.M)]
    commands = {parse(words)["run"].__name__ for words in shown}
    assert commands == {"demo", "fit", "update", "info", "emulate", "evaluate", "fetch"}


def test_the_functions_named_for_the_equations_exist():
    text = (ROOT / "docs" / "equations.md").read_text("utf-8")
    named = re.findall(r"`(_[a-z]+\.[\w.]+)`", text)
    assert len(named) > 20
    for name in named:
        assert resolve_name(f"xosg.{name}")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=attrgetter("stem"))
def test_every_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    book = NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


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
    assert "| moments, weekly | K | 0.000 |" in said
    assert "| paper, weekly | K | 0.000 |" not in said
