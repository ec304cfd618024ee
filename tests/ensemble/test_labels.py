"""The kinds of index and name that xarray allows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import assert_same_model

import xosg
from xosg.errors import InputError, StateError


def reopened(state, folder):
    state.osg.save(folder / "state.nc")
    return xosg.open_state(folder / "state.nc")


def test_text_labels_on_a_further_dimension(ds, tmp_path):
    both = xr.concat([ds, ds + 9], pd.Index(["low", "high"], name="scenario"))
    state = reopened(both.isel(time=slice(60)).osg.fit(), tmp_path)
    drawn = both.sortby("scenario").osg.update(state, overlap="skip").osg.emulate(seed=0)
    assert float(drawn.u10.sel(scenario="high").mean() - ds.u10.mean()) == pytest.approx(9, abs=0.1)


def test_a_stacked_grid(ds, tmp_path):
    stacked = ds.stack(cell=["latitude", "longitude"])
    drawn = reopened(stacked.osg.fit(), tmp_path).osg.emulate(seed=0, match=True)
    drawn.to_netcdf(tmp_path / "out.nc")
    maps = drawn.set_index(cell=["latitude", "longitude"]).unstack().reindex_like(ds)
    xr.testing.assert_allclose(maps.mean("number"), ds.mean("number"), atol=1e-5)


def test_times_with_a_zone_are_taken_as_utc(ds, state):
    zoned = ds.assign_coords(time=ds.indexes["time"].tz_localize("UTC").tz_convert("Etc/GMT-3"))
    np.testing.assert_array_equal(zoned.osg.fit().time, state.time)


@pytest.mark.parametrize("names", [{"u10": "a/b"}, {"u10": 1}, {"number": "span"}])
def test_names_that_a_state_cannot_hold_are_refused(ds, names):
    with pytest.raises(InputError, match="Rename them"):
        ds.rename(names).osg.fit()


def test_a_mask_along_one_axis(ds):
    assert_same_model(ds.osg.fit(ds.latitude > 43), ds.sel(latitude=slice(47, 44)).osg.fit())


def test_one_step_of_a_state_emulates(state):
    """With the same noise. Its spread differs a little, for lack of the steps around it."""
    alone, whole = state.isel(time=7).osg.emulate(seed=0), state.osg.emulate(seed=0).isel(time=[7])
    xr.testing.assert_identical(alone, state.isel(time=[7]).osg.emulate(seed=0))
    xr.testing.assert_identical(alone.coords.to_dataset(), whole.coords.to_dataset())
    assert xr.corr(*(drawn.u10 - state.u10_mean.values[7] for drawn in (alone, whole))) > 0.9


def test_a_history_put_in_other_units_is_refused(state):
    state["u10_mean"] = (3.6 * state.u10_mean).assign_attrs(units="km/h")
    with pytest.raises(StateError, match="u10_mean is no longer in"):
        state.osg.emulate()


def test_the_two_sides_of_a_score_may_name_their_members_differently(ds):
    scores = ds.rename(number="x").osg.evaluate(ds, scores="i_wdt", axes={"member": "x"})
    assert not scores.i_wdt.any()


def test_a_state_is_not_scored(ds, state):
    with pytest.raises(InputError, match="emulate from it first"):
        state.osg.evaluate(ds)
