"""Stations, members and levels are matched by their labels, and fixed coordinates are fixed."""

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_model, assert_same_parameters

import xosg
from xosg.errors import InputError

EARLY, LATER = {"time": slice(12)}, {"time": slice(12, None)}


@pytest.fixture
def small(ds):
    return ds[["u10"]].isel(time=slice(24), latitude=slice(2), longitude=slice(4))


@pytest.fixture
def mast(small):
    """Four stations, of which the first two are on one mast."""
    row = small.isel(latitude=0, drop=True).drop_vars("longitude").rename(longitude="station")
    return row.assign_coords(lat=("station", [47.0, 47, 46, 48]), lon=("station", [8.0, 8, 7, 9]))


HELD = {
    "index": lambda ds: ds.assign_coords(station=list("badc")),
    "beside a count": lambda ds: ds.assign_coords(name=("station", list("badc"))),
    "bytes in a variable": lambda ds: ds.assign(name=("station", np.array(list("badc"), "S4"))),
    "numbers": lambda ds: ds.assign_coords(station=[6610, 6600, 6700, 6500]),
    "heights": lambda ds: ds.assign_coords(z=("station", [100.0, 10, 10, 10])),
    "one parallel": lambda ds: ds.assign_coords(station=list("badc"), lat=47.0),
}


@pytest.mark.parametrize("held", HELD)
def test_stations_at_one_place_keep_their_own_data(mast, held, tmp_path):
    named = HELD[held](mast)
    first, block = (
        named.isel(EARLY),
        named.isel(
            LATER,
        ).isel(station=[1, 3, 0, 2]),
    )
    if held == "beside a count":
        first, block = (x.assign_coords(station=range(4)) for x in (first, block))
    mean = block.osg.update(first.osg.fit()).u10_mean
    np.testing.assert_allclose(mean, named.u10.mean("number"), atol=1e-5)
    for i, part in enumerate((first, block)):
        part.to_netcdf(tmp_path / f"part{i}.nc")
    np.testing.assert_array_equal(xosg.open_ensemble(tmp_path / "part*.nc").u10, named.u10)


def test_states_of_stations_in_two_orders_merge_rightly_or_not_at_all(mast):
    for held in ("index", "numbers"):
        named = HELD[held](mast)
        first = named.isel(EARLY).osg.fit()
        second = named.isel(LATER).isel(station=[1, 3, 0, 2]).osg.fit(first.basis)
        if held == "index":
            assert_same_model(xosg.merge([first, second]), named.osg.fit(first.basis))
        else:
            with pytest.raises(InputError, match="share a place are in another order"):
                xosg.merge([first, second])


def test_unnamed_stations_at_one_place_must_keep_their_order(mast):
    state = mast.isel(EARLY).osg.fit(xosg.Region.box(7.5, 10, 40, 50))
    mean = mast.isel(LATER).osg.update(state).u10_mean
    np.testing.assert_allclose(mean, mast.u10.mean("number")[:, [0, 1, 3]], atol=1e-5)
    with pytest.raises(InputError, match="2 points share their places"):
        mast.isel(LATER).isel(station=[3, 1, 0, 2]).osg.update(state)


def test_another_station_at_the_same_place_is_not_the_states(mast):
    state = HELD["index"](mast).isel(EARLY).osg.fit()
    with pytest.raises(InputError, match="lacks 1 of the 4 points needed, such as 'c' at"):
        mast.assign_coords(station=list("bade")).isel(LATER).osg.update(state)


def test_a_mask_with_names_and_no_positions(mast):
    mask = xr.DataArray([True, False, True], {"station": list("abc")})
    drawn = HELD["index"](mast).osg.fit(mask).osg.emulate(1)
    assert drawn.station.values.tolist() == ["a", "c"]


RUNS = ["r1", "r2", "r10", "r3", "r4"]
MEMBERS = {
    "beside a count": (lambda ds: ds.assign_coords(member_id=("number", RUNS)), True),
    "in a variable": (
        lambda ds: ds.drop_vars("number").assign(run=("number", np.array(RUNS, "S"))),
        False,
    ),
    "in two parts": (
        lambda ds: ds.assign_coords(
            model=("number", list("aabbb")), run=("number", [1, 2, 1, 2, 3])
        ),
        True,
    ),
}


@pytest.mark.parametrize("held", MEMBERS)
def test_members_are_matched_by_names_held_anywhere(small, held, tmp_path):
    hold, renumber = MEMBERS[held]
    first, block = hold(small).isel(EARLY), hold(small).isel(LATER).isel(number=[3, 0, 4, 1, 2])
    block = block.assign_coords(number=range(5)) if renumber else block
    state, whole = first.osg.fit(), small.osg.fit()
    assert_same_parameters(block.osg.update(state), whole, 1e-4)
    assert_same_parameters(xosg.merge([state, block.osg.fit()]), whole, 1e-4)
    for i, part in enumerate((first, block)):
        part.to_netcdf(tmp_path / f"part{i}.nc")
    np.testing.assert_array_equal(xosg.open_ensemble(tmp_path / "part*.nc").u10, small.u10)


def test_member_labels_may_change_their_type_and_their_place(small):
    shuffled = small.isel(LATER).isel(number=[3, 0, 4, 1, 2])
    state = small.isel(EARLY).osg.fit()
    as_text = shuffled.assign_coords(number=[b"3 ", b"0", b"4", b"1", b"2"])
    assert_same_model(as_text.osg.update(state), small.osg.fit(), 1e-4)
    state = small.assign_coords(number=RUNS).isel(EARLY).osg.fit()
    beside = shuffled.assign_coords(
        number=range(5), label=("number", np.take(RUNS, [3, 0, 4, 1, 2]))
    )
    assert_same_model(beside.osg.update(state), small.osg.fit(), 1e-4)


def test_other_names_under_the_same_numbers_are_other_members(small):
    state = small.assign_coords(member_id=("number", RUNS)).isel(EARLY).osg.fit()
    with pytest.raises(InputError, match=r"lacks \['r4'\] and has in addition \['r5'\]"):
        small.assign_coords(member_id=("number", [*RUNS[:4], "r5"])).isel(LATER).osg.update(state)
    with pytest.raises(InputError, match="are not the state's"):
        small.drop_vars("number").assign_coords(run=("number", list("abcde"))).isel(
            LATER
        ).osg.update(state)


@pytest.mark.parametrize(
    "labels",
    [{"k": [np.nan, 850.0]}, {"height": ("k", [10, 100])}, {"scenario": ("k", ["low", "high"])}],
)
def test_levels_are_matched_by_labels_held_anywhere(small, labels):
    layered = xr.concat([small, small + 9], "k").assign_coords(labels)
    state = layered.isel(LATER).isel(k=[1, 0]).osg.update(layered.isel(EARLY).osg.fit())
    np.testing.assert_allclose(
        state.u10_mean, layered.u10.mean("number").transpose("time", ...), atol=1e-5
    )


def test_a_lone_level_labelled_nan_may_come_and_go(small):
    padded = small.expand_dims(dcpp_init_year=[np.nan])
    for first, block in ((padded, padded), (padded, small), (small, padded)):
        state = block.isel(LATER).osg.update(first.isel(EARLY).osg.fit())
        assert state.osg.parameters().field.values.tolist() == ["u10"]
        np.testing.assert_allclose(state.u10_mean.squeeze(), small.u10.mean("number"), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "dim", "base"),
    [("lat", "time", "lat"), ("lon", "number", "lon"), ("height", "time", 10.0)],
)
def test_a_coordinate_copied_along_time_or_members_must_not_change(mast, name, dim, base):
    fixed = mast[base].variable if isinstance(base, str) else base
    ramp = xr.Variable(dim, np.arange(mast.sizes[dim]))
    assert_same_model(mast.assign_coords({name: fixed + 0 * ramp}).osg.fit(), mast.osg.fit())
    with pytest.raises(InputError, match=f"{name} changes along {dim}"):
        mast.assign_coords({name: fixed + 0.01 * ramp}).osg.fit()


def test_members_with_times_of_their_own_are_refused(small):
    times = small.time.variable + np.timedelta64(1, "D") * small.number.variable
    with pytest.raises(InputError, match="valid_time changes along number"):
        small.drop_vars("time").assign_coords(valid_time=times).osg.fit()


def test_a_nan_coordinate_is_refused(small, mast):
    for data in (
        small.assign_coords(latitude=[47, np.nan]),
        small.assign_coords(number=[np.nan, 1, 2, 3, 4]),
        small.assign_coords(time=small.time.where(small.time != small.time[3])),
    ):
        with pytest.raises(InputError, match=r"missing \(Na"):
            data.osg.fit()
    ds = mast.assign_coords(lat=("station", [47, 47.5, np.nan, 48]))
    with pytest.raises(InputError, match=r"ds.where\(ds.lat.notnull\(\) & ds.lon.notnull\(\)\)"):
        ds.osg.fit()
    blanked = ds.where(ds.lat.notnull() & ds.lon.notnull())
    assert_same_model(blanked.osg.fit(), ds.isel(station=[0, 1, 3]).osg.fit())


def test_the_advice_on_a_zarr_store_with_fill_zero_works(ds, state, tmp_path):
    ds.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"longitude": {"_FillValue": 0.0}})
    with pytest.raises(InputError, match="longitude is missing.*mask_and_scale=False"):
        xosg.open_ensemble(tmp_path / "a.zarr").osg.fit()
    raw = xr.open_zarr(tmp_path / "a.zarr", mask_and_scale=False)
    for variable in raw.variables.values():
        variable.attrs.pop("_FillValue", None)
    assert_same_model(raw.osg.fit(), state)
