"""Files join wherever an update would take the later one, and whatever comes with their fields."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xosg
from xosg._ensemble import tidy
from xosg.errors import InputError, XosgWarning

MONTHS = pd.date_range("2000-01-01", periods=13, freq="MS")
DAY = np.timedelta64(1, "D")


@pytest.fixture
def whole():
    coords = {"number": [1, 2, 3], "time": MONTHS[:12], "level": [850, 500, 200]}
    coords |= {"lat": [1.0, 2, 3], "lon": [-1.0, 0, 1]}
    values = np.random.default_rng(0).normal(size=(3, 12, 3, 3, 3))
    data = xr.Dataset({"t": (tuple(coords), values, {"units": "K"})}, coords)
    data.level.attrs["units"] = "hPa"
    return data


def opened(folder, *files):
    for index, data in enumerate(files):
        data.to_netcdf(folder / f"{index}.nc")
    return xosg.open_ensemble(folder)


def as_cells(data):
    return data.stack(cell=["lon", "lat"]).reset_index("cell")


def curvilinear(data):
    lat, lon = (own.values for own in xr.broadcast(data.lat, data.lon))
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return data.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))


LATER = {
    "more of everything": lambda d: d.isel(lat=[2, 1, 0], number=[2, 0, 1], level=[1, 2, 0]),
    "levels in Pa": lambda d: d.rename(level="plev").assign_coords(
        plev=("plev", d.level.values * 100.0, {"units": "Pa"})
    ),
    "no member labels": lambda d: d.drop_vars("number"),
    "a dimension of one": lambda d: d.expand_dims("version"),
    "a list of cells": as_cells,
    "2-D positions": lambda d: curvilinear(d).transpose("x", ...),
    "the middles of months": lambda d: d.assign_coords(time=d.time + 15 * DAY),
    "dates as digits": lambda d: d.assign_coords(
        time=d.time.dt.strftime("%Y%m%d").astype(int).values
    ),
}


@pytest.mark.parametrize("levels", [[0, 1], 1])
@pytest.mark.parametrize("form", LATER)
def test_a_later_file_in_another_form(whole, form, levels, tmp_path):
    wanted = whole.isel(level=levels, lat=[0, 1])
    later = LATER[form](whole.isel(time=slice(6, None)))
    found = opened(tmp_path, wanted.isel(time=slice(6)), later)
    np.testing.assert_array_equal(found.t.transpose(*wanted.t.dims), wanted.t)
    np.testing.assert_array_equal(found.level, wanted.level)
    assert found.number.values.tolist() == [1, 2, 3]


def test_months_whose_day_changes_are_one_record(whole):
    whole["time"] = whole.time + 15 * DAY * (np.arange(12) > 5)
    state = whole.isel(level=0).osg.fit(modes=1)
    assert "1 month" in str(state.osg.summary())


def test_files_of_one_month_each_with_variables_at_other_hours(whole, tmp_path):
    rain = whole.rename(t="tp").assign_coords(time=whole.time + np.timedelta64(6, "h"))
    found = opened(tmp_path, *(own.isel(time=[i]) for own in (whole, rain) for i in range(3)))
    xr.testing.assert_equal(found.tp, whole.t[:, :3])


def test_the_advice_on_times_and_points_that_differ(whole, tmp_path):
    late = whole.isel(number=1, time=slice(4, None))
    with pytest.raises(InputError, match="all share, 2000-05-01 00:00 to 2000-12-01 00:00"):
        opened(tmp_path, whole.isel(number=0), late)
    with pytest.raises(InputError, match="some of the first file's, give it first"):
        opened(tmp_path, whole.isel(time=slice(4)), whole.isel(time=slice(4, None), lat=[0, 1]))
    found = xosg.open_ensemble([tmp_path / "1.nc", tmp_path / "0.nc"])
    xr.testing.assert_equal(found, whole.isel(lat=[0, 1]))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_latin_1_where_utf_8_is_expected(whole, form, tmp_path):
    whole.assign_coords(model=("number", ["MXtXo", "a", "b"])).to_netcdf(
        path := tmp_path / "a", format=form
    )
    path.write_bytes(path.read_bytes().replace(b"MXtXo", "Météo".encode("latin-1")))
    assert xosg.open_ensemble(path).model.values.tolist() == ["Météo", "a", "b"]


def test_members_that_are_numbered_anew(whole, tmp_path):
    first, later = whole.isel(time=slice(6)), whole.isel(time=slice(6, None))
    with pytest.raises(InputError, match=r"not 0.nc's.*position: ds.drop_vars\(\['number'\]\)"):
        opened(tmp_path, first, later.assign_coords(number=[1, 4, 5]))


def test_files_of_another_step_are_refused_as_an_update_is(whole, tmp_path):
    days = whole.isel(time=slice(6)).assign_coords(time=pd.date_range("2001-01-01", periods=6))
    with pytest.raises(InputError, match="step of t is 1 month in .*0.nc and 1 day in"):
        opened(tmp_path, whole, days)


def test_a_lone_level_under_another_name_must_be_the_same(whole, tmp_path):
    later = LATER["levels in Pa"](whole).isel(time=slice(6, None), plev=1)
    with pytest.raises(InputError, match=r"plev of .*1.nc are \[50000.0\], but 0.nc's are \[850\]"):
        opened(tmp_path, whole.isel(time=slice(6), level=0), later)


def test_variables_with_other_levels_are_not_cut_down(whole, tmp_path):
    with pytest.raises(InputError, match="select what they share"):
        opened(tmp_path, whole.isel(level=[0, 1]), whole.rename(t="z"))


def bounded(data, times):
    data = data.assign_coords(time=("time", times, {"bounds": "edges"}))
    data.time.encoding["units"] = "hours since 2000-01-01"
    return data.assign(edges=(("time", "nv"), np.column_stack([MONTHS[:-1], MONTHS[1:]])))


def test_unlabelled_members_whose_months_are_dated_differently(whole, tmp_path):
    dates = [MONTHS[:-1] + 14 * DAY, MONTHS[:-1] + 15 * DAY, MONTHS[1:]]
    runs = [bounded(whole.isel(number=i, drop=True), own) for i, own in enumerate(dates)]
    found = opened(tmp_path, *runs)
    np.testing.assert_array_equal(found.t, whole.t)
    np.testing.assert_array_equal(found.time, dates[0])


def test_months_that_are_dated_by_their_ends_are_warned_of(whole):
    ds = bounded(whole, MONTHS[1:])
    with pytest.warns(XosgWarning, match="January's on 1 February") as seen:
        tidy.ensemble(ds)
    mended = eval(seen[0].message.advice.partition("as in ")[2].rstrip("."), {"ds": ds})
    np.testing.assert_array_equal(tidy.ensemble(mended).data.time, whole.time)


def test_companions_come_along_and_are_not_fitted(whole, tmp_path):
    whole = whole.isel(level=0)
    runs = []
    for number in range(3):
        run = bounded(whole.isel(number=number, drop=True), MONTHS[:-1])
        run["date"] = "time", np.arange(12)
        run["global_mean"] = run.t.mean(["lat", "lon"])
        run["sunshine"] = whole.t[0].drop_vars("number").variable
        run["quality"] = (run.t > 0).astype("i1").assign_attrs(flag_meanings="bad good")
        run["error"] = abs(run.t).assign_attrs(standard_name="air_temperature standard_error")
        runs.append(run)
    found = opened(tmp_path, *runs)
    np.testing.assert_array_equal(found.t, whole.t)
    np.testing.assert_array_equal(found.edges, runs[0].edges)
    np.testing.assert_allclose(found.global_mean, whole.t.mean(["lat", "lon"]))
    assert found.date.dims == ("time",)
    assert tidy.ensemble(found).names == ["t", "sunshine"]
    assert tidy.ensemble(found, variables="error").names == ["error"]


def test_bounds_that_only_some_files_have_are_left_out(whole, tmp_path):
    first = bounded(whole, MONTHS[:-1]).isel(time=slice(6))
    found = opened(tmp_path, first, whole.isel(time=slice(6, None)))
    assert [*found] == ["t"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).t, whole.t)


def test_a_duration_beside_the_lead_is_no_lead(whole, tmp_path):
    table = whole.rename(level="lead_time", time="init")
    table["lead_time"] = pd.to_timedelta([0, 6, 12], "h")
    table.coords["arrived"] = "init", pd.to_timedelta(["12h"] * 11 + [None])
    table.to_zarr(tmp_path / "ab.zarr", encoding={"arrived": {"dtype": "int64"}}, zarr_format=2)
    found = xosg.open_ensemble((tmp_path / "ab.zarr").rename(tmp_path / "a::b.zarr"))
    np.testing.assert_array_equal(found.valid_time, np.ravel(table.init + table.lead_time))


@pytest.mark.parametrize("year", [1676, 2260])
def test_files_and_their_bounds_past_the_years_of_nanoseconds(whole, year, tmp_path):
    edges = xr.date_range(f"{year}", periods=13, freq="3MS", calendar="standard", use_cftime=True)
    whole = whole.assign_coords(time=("time", edges[:-1], {"bounds": "edges"}))
    whole["edges"] = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
    whole.time.encoding["units"] = "days since 1850-01-01"
    found = opened(tmp_path, whole.isel(time=slice(6)), whole.isel(time=slice(6, None)))
    for name in ("time", "edges"):
        assert [*map(str, found[name].values.flat)] == [*map(str, whole[name].values.flat)]


def test_latin_1_labels_and_units(whole, tmp_path):
    cells = as_cells(whole.isel(level=0, lat=[0]))
    cells.coords["name"] = "cell", np.array(["Tromsø".encode("latin-1"), b"a", b"b"])
    cells.t.attrs["units"] = "XC"
    cells.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes().replace(b"XC\0", b"\xb0C\0"))
    xosg.open_ensemble(path).osg.fit(modes=1).osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as state:
        assert (state.name.values[0], state.t_mean.units) == ("Tromsø", "°C")
