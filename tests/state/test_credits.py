"""A state and its members say whose data they come from."""

import pytest
import xarray as xr

import xosg
from xosg._cli import main
from xosg._coords import credits

PAPER = credits.PAPER["references"]
FIRST = {"source": "ERA5 EDA", "institution": "ECMWF", "references": "Hersbach et al."}
LATER = {"source": "ERA5.1", "institution": "ECMWF", "License": "Copernicus"}
BOTH = FIRST | LATER | {"source": "ERA5 EDA\n\nERA5.1", "references": f"Hersbach et al.\n\n{PAPER}"}


@pytest.fixture
def halves(ds):
    small = ds[["u10"]].isel(number=slice(3), latitude=slice(3), longitude=slice(4)).drop_attrs()
    small.u10.attrs["cell_methods"] = "time: maximum"
    first, later = small.isel(time=slice(4)), small.isel(time=slice(4, 8))
    return first.assign_attrs(FIRST, comment="raw"), later.assign_attrs(LATER)


def check(state, members):
    for attrs in (state.attrs, members.attrs):
        assert {key: attrs.get(key) for key in (*BOTH, "comment")} == BOTH | {"comment": None}
    assert members.u10.cell_methods == "time: maximum"


def test_through_the_command_line(halves, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, half in zip("ab", halves, strict=True):
        half.to_netcdf(f"{name}.nc")
    for words in ("fit a.nc -o s.zarr --modes 2", "update s.zarr b.nc", "emulate s.zarr -o m.nc"):
        assert main(words.split()) == 0
    check(xr.open_zarr("s.zarr"), xr.load_dataset("m.nc"))
    with xosg.open_ensemble(["a.nc", "b.nc"]) as joined:
        assert (joined.source, joined.License) == (BOTH["source"], "Copernicus")


def test_through_a_merge_of_mosaics_and_a_file(halves, tmp_path):
    first = halves[0].osg.fit_mosaic([xosg.Region.box(w, w + 1.5, 40, 50) for w in (-4.2, -2.2)])
    later = halves[1].osg.fit_mosaic({n: first[n].basis for n in first if n != "mosaic"})
    later.attrs["citation"] = "added by hand"
    xosg.merge([first, later]).osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as state:
        check(state, state.osg.emulate(1))
        assert state.attrs["citation"] == "added by hand"


def test_a_variable_and_a_given_mean_are_credited(halves):
    state = halves[0].u10.assign_attrs(FIRST).osg.fit(modes=2)
    members = state.osg.emulate(1, mean=halves[1].mean("number", keep_attrs=True))
    check(members, members)


def test_texts_are_kept_once_and_a_source_stops_growing():
    once = credits.joined(FIRST, credits.PAPER, LATER)
    assert credits.joined(once, LATER, once, {"source": None, "doi": ""}) == once == BOTH
    many = credits.joined(*({"source": f"{n:0100}", "license": f"{n:0100}"} for n in range(400)))
    assert [many[key].count("\n\n") + 1 for key in ("source", "license")] == [200, 400]
