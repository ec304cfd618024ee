"""What an error about the data advises gives the result of clean data."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import assert_same_model

import xosg
from xosg.errors import InputError


@pytest.fixture
def short(ds):
    return ds.isel(time=slice(24))


def test_a_tree_of_data(early, later):
    tree = xr.DataTree.from_dict({"winds": later})
    with pytest.raises(InputError, match=r"tree\[name\].to_dataset\(\)"):
        tree.osg.update(early)
    assert_same_model(tree["winds"].to_dataset().osg.update(early), later.osg.update(early))


def test_a_real_value_that_looks_like_a_fill(short):
    short.u10[0, 3, 0, 0] = -9999
    short.u10.attrs["valid_range"] = [-10000, 10000]
    with pytest.raises(InputError, match="±10000, whose ends both look like fills"):
        short.osg.fit(modes=3)
    short.u10.attrs["valid_range"] = [-10500, 100]
    np.testing.assert_allclose(short.osg.fit(modes=3).u10_mean, short.u10.mean("number"), atol=1e-3)


def test_a_position_that_is_a_fill(short):
    cells = short.stack(cell=["latitude", "longitude"]).reset_index("cell")
    expected = cells.isel(cell=slice(1, None)).osg.fit(modes=3)
    cells["latitude"] = cells.latitude.where(np.arange(80) > 0, -999)
    with pytest.raises(InputError, match="drop those cells, or make it and their data NaN"):
        cells.osg.fit(modes=3)
    real = cells.latitude > -999
    masked = cells.where(real).assign_coords(latitude=cells.latitude.where(real))
    found = masked.osg.fit(modes=3).u10_spread.dropna("cell")
    np.testing.assert_allclose(found, expected.u10_spread)


def test_a_basis_with_modes_that_are_empty(short):
    basis = short.slepian.basis(modes=4)
    empty = basis.where(basis.mode != 3)
    with pytest.raises(InputError, match="Drop the modes that are empty"):
        short.osg.fit(empty)
    with pytest.raises(InputError, match="Drop the modes that are 0"):
        short.osg.fit(basis.where(basis.mode != 0, 0))
    fitted = short.osg.fit(empty.dropna("mode", how="all"))
    assert_same_model(fitted, short.osg.fit(basis.isel(mode=slice(3))))


def test_dates_with_the_day_first(short):
    text = short.assign_coords(time=short.time.dt.strftime("%d/%m/%Y %Hh").values)
    with pytest.raises(InputError, match=r"to_datetime\(times, format=...\)"):
        text.osg.fit(modes=3)
    text["time"] = pd.to_datetime(text.time.values, format="%d/%m/%Y %Hh")
    np.testing.assert_array_equal(text.osg.fit(modes=3).time, short.time)


def test_months_of_another_calendar(ds):
    ds["time"] = xr.date_range("2000-01-01", periods=96, freq="MS", calendar="360_day")
    first, second = ds.isel(time=slice(60)), ds.isel(time=slice(60, None))
    state = first.osg.fit(modes=3)
    block = second.assign_coords(time=pd.date_range("2005-01-01", periods=36, freq="MS"))
    with pytest.raises(InputError, match=r"convert_calendar\('360_day', align_on='date'\)"):
        block.osg.update(state)
    found = block.convert_calendar("360_day", align_on="date").osg.update(state)
    xr.testing.assert_equal(found, second.osg.update(state))


def test_a_block_at_another_step(ds, early, later):
    coarse = ds.isel(time=slice(0, 60, 2)).osg.fit(modes=3)
    with pytest.raises(InputError, match="Select the times that fall on the state's steps"):
        later.osg.update(coarse)
    found = later.sel(time=later.time.dt.hour % 6 == 0).osg.update(coarse)
    assert_same_model(found, ds.isel(time=slice(0, None, 2)).osg.fit(coarse.basis))
    with pytest.raises(InputError, match="Do not interpolate"):
        later.isel(time=slice(0, None, 2)).osg.update(early)


def test_numbered_times_that_are_a_little_off(short):
    short["time"] = np.arange(24.0)
    off = short.assign_coords(time=short.time + 0.2 * (short.time == 7))
    with pytest.raises(InputError, match=r"ds\.time\.round;"):
        off.osg.fit(modes=3)
    assert_same_model(
        off.assign_coords(time=off.time.round()).osg.fit(modes=3), short.osg.fit(modes=3)
    )


def test_files_of_forecasts_that_overlap(short, tmp_path):
    axes = {"time": "forecast_reference_time"}
    for day in (0, 1, 2):
        part = short.isel(time=slice(4 * day, 4 * day + 8))
        part.coords["forecast_reference_time"] = part.time.values[0]
        part.to_netcdf(tmp_path / f"{day}.nc")
    with pytest.raises(InputError, match=re.escape(f"pass axes={axes}")):
        xosg.open_ensemble(tmp_path, axes={"time": "time"})
    with xosg.open_ensemble(tmp_path, axes=axes) as data:
        state = data.osg.fit(modes=2, axes=axes)
    np.testing.assert_allclose(
        state.u10_mean.isel(forecast_reference_time=1), short.u10[:, 4:12].mean("number"), atol=1e-5
    )


def test_one_stray_time_is_the_one_that_is_named(short):
    off = short.assign_coords(time=short.time + np.timedelta64(20, "m") * (np.arange(24) == 7))
    with pytest.raises(InputError, match="21:20 is not a whole number of steps of 3 hours.*round"):
        off.osg.fit(modes=3)
    rounded = off.assign_coords(time=off.time.dt.round("3h"))
    assert_same_model(rounded.osg.fit(modes=3), short.osg.fit(modes=3))


def test_a_block_stamped_at_the_middle_of_its_steps(early, later):
    half = np.timedelta64(90, "m")
    block = later.assign_coords(time=later.time + half)
    with pytest.raises(InputError, match="all off by as much.*shift them"):
        block.osg.update(early)
    found = block.assign_coords(time=block.time - half).osg.update(early)
    xr.testing.assert_equal(found, later.osg.update(early))


def test_dimensions_without_values_are_not_offered_as_positions(short):
    bare = short.drop_vars(["latitude", "longitude"])
    with pytest.raises(InputError, match=r"among \['number', 'time'\].*assign_coords"):
        bare.osg.fit(modes=3)
    assert_same_model(bare.assign_coords(short.coords).osg.fit(modes=3), short.osg.fit(modes=3))


def test_a_land_fraction_as_a_mask(short):
    fraction = ((short.latitude - 40) / 7).broadcast_like(short.longitude)
    with pytest.raises(InputError, match="mask > 0.5"):
        short.osg.fit(fraction)
    assert short.osg.fit(fraction > 0.5, modes=3).latitude.values.tolist() == [47, 46, 45, 44]
