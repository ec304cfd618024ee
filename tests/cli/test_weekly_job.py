"""The manual's weekly job, against the mock of the Climate Data Store."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from builders import assert_same_parameters
from mock_cds import MockCDS
from storage_cases import assert_same_state

import xosg
from xosg._cli import main
from xosg._readers import cds as cds_module

PAGE = (Path(__file__).parents[2] / "docs" / "state.md").read_text("utf-8")
JOB = PAGE[PAGE.index("## A weekly job") :]
FIRST_FETCH, FIT, FETCH, UPDATE = (
    shlex.split(re.sub(r"--region=\S+", "--region=0,0.5,40,40.5", line))
    for line in re.findall(r"^\$ xosg (.*)", JOB, re.M)
)


@pytest.mark.parametrize("weeks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_it_ends_equal_to_one_fit(weeks, tmp_path, monkeypatch, capsys):
    """Days lag by five, and turn final ten days later."""
    monkeypatch.chdir(tmp_path)
    first = np.datetime64("2025-02-05") - 7 * weeks
    with MockCDS() as cds:
        for name, value in cds.environment.items():
            monkeypatch.setenv(name, value)
        cds.alter = lambda data: data.astype(float)
        for week, today in enumerate(first + 7 * np.arange(weeks + 1)):
            monkeypatch.setattr(cds_module, "_today", lambda today=today: today)
            cds.latest = f"{today - 5}T09"
            cds.provisional_from = None if week == weeks else today - 15
            for words in (FETCH, UPDATE) if week else (FIRST_FETCH, FIT):
                assert main(words) == 0
    said = capsys.readouterr().out
    assert "56 provisional steps became final, and 80 are provisional now" in said
    assert said.endswith("80 provisional steps became final, and 0 are provisional now\n")
    downloads = xosg.open_ensemble("era5")
    final = xosg.tutorial.synthetic_ensemble(8 * 30, start="2025", box=(0, 0.5, 40, 40.5))
    np.testing.assert_allclose(downloads.u10, final.u10, atol=1e-5)
    once = downloads.osg.fit()
    with xosg.open_state("state.zarr") as state:
        assert_same_state(state, once)
        assert_same_parameters(state, once)
    assert {path.name for path in tmp_path.iterdir()} == {"era5", "state.zarr"}
