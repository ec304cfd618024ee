"""The command's errors advise what can be typed, and typing it gives the right result."""

import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import assert_same_model

import xosg
from xosg._cli import main

FIT, EMULATE = "fit real.nc --modes 3 -o out.nc", "emulate state.nc --seed 0 -o out.nc"


@pytest.fixture(scope="module")
def folder(_small, tmp_path_factory):
    folder, real = tmp_path_factory.mktemp("command"), _small.isel(time=slice(24))
    real.to_netcdf(folder / "real.nc")
    real.mean("number").to_netcdf(folder / "mean.nc")
    (state := real.osg.fit(modes=3)).osg.save(folder / "state.nc")
    state.osg.emulate(4, seed=0).to_netcdf(folder / "four.nc")
    return folder


@pytest.fixture
def said(folder, monkeypatch, capsys):
    """Runs a line, and gives what it wrote to stderr."""
    monkeypatch.chdir(folder)
    (folder / "out.nc").unlink(missing_ok=True)

    def run(line):
        with suppress(SystemExit):
            main(line.split())
        return capsys.readouterr().err

    return run


def members(**options):
    with xosg.open_state("state.nc") as state:
        return state.osg.emulate(seed=0, **options)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        (f"{FIT} --axis run=number", "The ROLE of --axis is one of ['member',"),
        (f"{FIT} --axis member=run", "--axis gives 'run' for member"),
        (f"{FIT} --region northern_spain", "or a box WEST,EAST,SOUTH,NORTH, or a file."),
        (f"{FIT} --region 1,2,47,40", "with south below north, such as -10,4,36,44"),
        (f"{FIT} --bounds x=0:1", "--bounds takes NAME=LOW:HIGH for ['u10', 'v10']"),
        (f"{FIT} --bounds u10=1:0", "are LOW:HIGH, with LOW below HIGH"),
        (f"{FIT} --block week", "--block week is not"),
        (f"{FIT} --bandlimit 3000 --modes 30000", "Or let Python's .osg.fit_mosaic()"),
        ("fit mean.nc -o out.nc", "use xosg fetch --product ensemble_members"),
        ("fit state.nc -o out.nc", "run xosg update STATE FILES"),
        ("update real.nc state.nc", "Give a file that xosg fit wrote, before any other files."),
        (f"{EMULATE} --start 2020", "The dates of --start and --end are not among"),
        ("evaluate four.nc real.nc", "Emulate with --members 5"),
        ("evaluate four.nc real.nc --plot figure.doc", "End it in .png or .pdf"),
        ("evaluate four.nc real.nc --plot new/figure.png", "Make it first"),
    ],
)
def test_advice_names_options_and_commands(said, line, advice):
    assert advice in said(line)


def test_only_methods_that_can_be_fitted_are_offered(said):
    offered = said(f"{FIT} --method best").partition("choose from")[2]
    assert ("moments" in offered, "paper" in offered, "seams" in offered) == (True, True, False)


def test_times_beyond_the_record_are_left_out(said):
    times = pd.date_range("2014-01-03", periods=16, freq="3h")
    xr.Dataset(coords={"time": times}).to_netcdf("times.nc")
    assert "as with --start and --end;" in said(f"{EMULATE} --at times.nc")
    said(f"{EMULATE} --at times.nc --end 2014-01-03")
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), members(time="2014-01-03"), atol=1e-4)


def test_sites_in_a_spreadsheet_or_under_other_names(said, folder):
    with zipfile.ZipFile("sites.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    assert said(f"{EMULATE} --at sites.xlsx").endswith("Save the sites as CSV.\n")
    xr.Dataset({"north": ("site", [42.5]), "east": ("site", [1.5])}).to_netcdf("sites.nc")
    advice = said(f"{EMULATE} --at sites.nc")
    assert "name,latitude,longitude, or name them with --axis lat=NAME --axis lon=NAME." in advice
    (folder / "sites.csv").write_text("name,latitude,longitude\nfarm,42.5,1.5\n")
    expected = members(at={"lat": ("site", [42.5]), "lon": ("site", [1.5])})
    for words in ("sites.csv", "sites.nc --axis lat=north --axis lon=east"):
        said(f"{EMULATE} --at {words}")
        np.testing.assert_allclose(xr.load_dataset("out.nc").u10, expected.u10, atol=1e-4)


def test_a_change_that_needs_python_says_how_to_come_back(said):
    xr.load_dataset("real.nc").osg.fit(modes=3).osg.drop_history().osg.save("bare.nc")
    line = "emulate bare.nc --seed 0 -o out.nc --mean"
    assert "in Python, save with to_netcdf, and give that file" in said(f"{line} real.nc")
    said(f"{line} mean.nc")
    expected = members(mean=xr.load_dataset("mean.nc"))
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected, atol=1e-4)


def test_variables_on_different_grids_are_chosen(said):
    real = xr.load_dataset("real.nc")
    real.assign(w=real.u10[:, :, :3].rename(latitude="lat", longitude="lon")).to_netcdf("two.nc")
    assert "Choose some, with a fit's --variables." in said("fit two.nc -o out.nc")
    said("fit two.nc --modes 3 --variables u10,v10 -o out.nc")
    assert_same_model(xr.load_dataset("out.nc"), xr.load_dataset("state.nc"))


@pytest.mark.parametrize("path", ["runs/old order=2.nc", "a  variables=['u10'] ds.b.nc"])
def test_a_path_comes_out_as_it_was_typed(path, capsys):
    for line in (["info", path], ["fit", path, "-o", "out.nc"]):
        assert main(line) == 1
        assert path in capsys.readouterr().err
