import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import assert_same_model
from mock_cds import MockCDS
from storage_cases import without_model

import xosg
from xosg._cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def start(line):
    return subprocess.Popen(
        [sys.executable, "-m", "xosg", *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run(line):
    return main(line.split())


@pytest.mark.parametrize("state", ["state.nc", pytest.param("state.zarr", marks=pytest.mark.slow)])
def test_a_weekly_job(ds, state, tmp_path, capsys):
    ds = ds[["u10"]].isel(time=slice(80))
    for week in range(5):
        ds.isel(time=slice(16 * week, 16 * week + 16)).to_netcdf(f"week{week}.nc")
    (tmp_path / "torn.nc").write_bytes((tmp_path / "week3.nc").read_bytes()[:-3000])
    assert run(f"fit week0.nc --region -3,4,41,46 -o {state}") == 0
    assert run(f"update {state} week1.nc") == 0
    assert run(f"update {state} week1.nc") == 1
    assert run(f"update {state} week[12].nc --overlap skip") == 0
    assert run(f"update {state} week2.nc --overlap skip") == 0
    capsys.readouterr()
    assert run(f"update {state} torn.nc") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("xosg: error: ")
    assert "truncated" in line
    jobs = [start(f"update {state} week{week}.nc") for week in (3, 4)]
    assert [("Added 16 steps" in job.communicate()[0], job.returncode) for job in jobs] == [
        (True, 0)
    ] * 2
    with xosg.open_state(state) as final:
        assert_same_model(final, ds.osg.fit(xosg.Region.box(-3, 4, 41, 46)))


def test_emulate_info_and_evaluate(ds, tmp_path, capsys):
    ds.rename(number="run").drop_attrs().to_netcdf("real.nc")
    ds.mean("number").to_netcdf("mean.nc")
    ring = [[-2, 41], [3, 41], [3, 45], [-2, 41]]
    (tmp_path / "site.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    assert (
        run(
            "fit real.nc --region site.geojson --axis member=run --bounds u10=-30: --order 1 -o "
            "state.nc"
        )
        == 0
    )
    assert run("info state.nc") == 0
    assert "u10 ≥ -30" in capsys.readouterr().out
    assert run("emulate state.nc --members 5 --seed 3 -o out.nc --progress") == 0
    assert "Emulating: 100%" in capsys.readouterr().err
    assert run("emulate state.nc --seed 3 --mean mean.nc --start 2014-01-05 -o new.zarr") == 0
    with xosg.open_state("state.nc") as state:
        xr.testing.assert_allclose(
            xr.load_dataset("out.nc"), state.osg.emulate(5, seed=3), atol=1e-4
        )
        expected = state.osg.emulate(seed=3, mean=ds.mean("number"), time=slice("2014-01-05", None))
        xr.testing.assert_allclose(xr.load_dataset("new.zarr"), expected, atol=1e-4)
    assert run("evaluate out.nc real.nc --axis member=run --plot overview.png -o scores.nc") == 0
    said = capsys.readouterr().out
    assert f"{xr.load_dataset('scores.nc').i_uq[0].median().item():.3f}" in said
    assert "spread ratio of means, 1 day" in said
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_check_and_info_for_a_reader_and_for_a_script(ds, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("xosg._diagnostics.check._MOST_GROUPS", 8)
    ds = ds.isel(time=slice(24), latitude=slice(2), longitude=slice(3))
    (state := ds.osg.fit()).osg.save("state.nc")
    (real := (ds + ds.mean("number")) / 2).to_netcdf("real.nc")
    assert run("check state.nc real.nc --seed 1 -o check.nc --plot check.png --progress") == 0
    said, expected = capsys.readouterr(), state.osg.check(real, seed=1)
    assert "Checking: 100%" in said.err
    assert "Draw with --match," in said.out
    assert "=" not in said.out
    np.testing.assert_allclose(xr.load_dataset("check.nc").ratio, expected.ratio, rtol=1e-4)
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")
    assert run("check state.nc real.nc --seed 1 --json") == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["seed"], found["members"]) == (1, 5)
    rows = pd.DataFrame(found["statistics"]).set_index("statistic")
    columns = ["ratio", "low", "high", "verdict"]
    pd.testing.assert_frame_equal(rows[columns], expected.to_dataframe()[columns], rtol=1e-4)
    assert run("info state.nc --json") == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["steps"], found["end"], found["points"]) == (24, "2014-01-03 21:00", 6)
    assert found["summary"]["members"] == ["5"]


def test_emulate_draws_in_part_at_sites_and_with_time_first(ds, tmp_path):
    (state := ds.isel(time=slice(30)).osg.fit(modes=3)).osg.save("state.nc")
    (tmp_path / "sites.csv").write_text("Name;Lat;Lon\nNorth;45,5;1,25\nSouth;41;-2\n")
    (points := ds.u10.isel(number=0, time=[3, 4], latitude=[1, 2], drop=True)).to_netcdf("at.nc")
    for words, options in {
        "--at sites.csv --variables v10": {"at": "sites.csv", "variables": "v10"},
        "--at at.nc": {"at": points},
        "--denoise": {"denoise": True},
        "--region -1,2,41,44": {"region": xosg.Region.box(-1, 2, 41, 44)},
    }.items():
        assert run(f"emulate state.nc --seed 1 --time-first {words} -o out.nc") == 0
        expected = state.osg.emulate(seed=1, **options).transpose("time", ...)
        xr.testing.assert_allclose(found := xr.load_dataset("out.nc"), expected, atol=1e-4)
        assert found.v10.attrs.get("CDI_grid_type") == ("unstructured" if "csv" in words else None)
    assert run("emulate state.nc --at at.nc -o at.nc") == 1


def test_running_totals_are_turned_into_amounts_by_each_command(ds, monkeypatch, capsys):
    monkeypatch.setattr("xosg._diagnostics.check._MOST_GROUPS", 8)
    rain = np.square(ds.u10[:, :24, :2, :2]).drop_attrs(deep=False).assign_attrs(units="mm")
    rain.cumsum("time", keep_attrs=True).rename("tp").to_netcdf("totals.nc")
    assert run("fit totals.nc --deaccumulate tp -o state.nc") == 0
    assert xr.load_dataset("state.nc").tp_mean.max() < 1.01 * rain.max()
    assert run("update state.nc totals.nc --deaccumulate --overlap skip") == 0
    capsys.readouterr()
    assert run("check state.nc totals.nc --deaccumulate --json") == 0
    first = json.loads(capsys.readouterr().out)["statistics"][0]
    assert first["ratio"] == pytest.approx(1, abs=0.2)


def test_update_says_when_it_leaves_a_gap(ds, capsys):
    for number, steps in enumerate([slice(20), slice(28, 40), slice(40, 50), slice(20, 28)]):
        ds.isel(time=steps).to_netcdf(f"{number}.nc")
    run("fit 0.nc --modes 2 -o state.nc")
    said = [(run(f"update state.nc {number}.nc"), capsys.readouterr().err) for number in (1, 2, 3)]
    assert "leaves a gap of 8 steps between 2014-01-03 09:00 and 2014-01-04 12:00" in said[0][1]
    assert said[1:] == [(0, "")] * 2


def test_fit_and_emulate_keep_the_state_that_they_write_over(ds, state, tmp_path, capsys):
    ds.isel(time=slice(8)).to_netcdf("week.nc")
    for name, line in (("a.nc", "fit week.nc"), ("b.zarr", "emulate a.nc --members 1")):
        state.osg.save(name)
        assert run(f"{line} -o {name}") == 0
        (copy,) = tmp_path.glob(f"{name}.replaced-*")
        assert f"kept as {copy}" in capsys.readouterr().err
        with xosg.open_state(copy) as kept:
            xr.testing.assert_identical(without_model(kept.load()), state)
    for name in ("b.zarr", "c.nc", "c.nc"):
        assert run(f"emulate a.nc --members 1 -o {name}") == 0
    assert len([*tmp_path.glob("*.replaced-*")]) == 2


def test_an_input_is_never_written_over(ds, state, capsys):
    ds.to_netcdf("real.nc")
    state.osg.save("state.nc")
    assert run("fit r*.nc -o real.nc") == run("emulate state.nc -o ./state.nc") == 1
    assert capsys.readouterr().err.count("one of the inputs") == 2
    xr.testing.assert_equal(xr.load_dataset("real.nc"), ds)


@pytest.mark.parametrize(
    "line",
    ["", "fit a.nc", "fit a.nc -o s.nc --region 1,2,3", "fit a.nc -o s.nc --bounds tp", "launch"],
)
def test_wrong_usage_is_one_line_and_exit_code_2(line, capsys):
    with pytest.raises(SystemExit) as caught:
        run(line)
    assert (caught.value.code, capsys.readouterr().err.count("\n")) == (2, 1)


@pytest.mark.parametrize(
    "command", ["", "demo", "fit", "update", "info", "emulate", "check", "evaluate", "fetch"]
)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as caught:
        run(f"{command} --help")
    assert caught.value.code == 0
    assert f"usage: xosg {command}" in capsys.readouterr().out


def test_fetch_then_fit(monkeypatch, capsys):
    with MockCDS() as cds:
        for name, value in cds.environment.items():
            monkeypatch.setenv(name, value)
        assert run("fetch --region 10,12,40,41 --start 2014-01-30 --end 2014-02-02 -o era5") == 0
        cds.fault = "licence"
        assert run("fetch --region 10,12,40,41 --start 2015-01-01 --end 2015-01-01 -o era5") == 1
    assert run("fit era5 -o state.nc") == 0
    assert "32 steps" in capsys.readouterr().out


def test_the_demo_leaves_a_state_an_emulation_and_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("xosg._diagnostics.check._LEAST_GROUPS", 2)
    assert run("demo") == 0
    before, report = capsys.readouterr().out.split("xosg check: ")
    assert "ARP: 1,215 points, 301 modes" in before
    assert "Wrote" in before
    assert "monthly means of wind speed" in report
    assert {path.name for path in (tmp_path / "xosg-demo").iterdir()} == {
        "state.nc",
        "emulation.nc",
        "overview.png",
    }


def test_advice_is_spelled_as_options(ds, tmp_path, capsys):
    data, state = str(tmp_path / "in.nc"), str(tmp_path / "state.nc")
    ds.drop_vars("number").rename(number="run").to_netcdf(data)
    assert main(["fit", data, "-o", state]) == 1
    assert "pass --axis member=run." in capsys.readouterr().err
    assert main(["fit", data, "-o", state, "--axis", "member=run"]) == 0
    assert main(["update", state, data]) == 1
    assert "pass --overlap skip to" in capsys.readouterr().err
