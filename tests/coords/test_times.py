"""Dates outside the years that nanoseconds hold."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import on_points
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._coords import dates
from xosg._coords.times import Calendar, Step, in_utc


def text(times):
    return [str(time).replace("T", " ")[:19] for time in np.ravel(times)]


@given(st.datetimes(datetime.datetime(1000, 1, 1), datetime.datetime(9000, 1, 1)))
def test_no_date_wraps_round(when):
    seconds = (when - datetime.datetime(1970, 1, 1)) // datetime.timedelta(seconds=1)
    assert text(Calendar("standard", "datetime64[ns]").times(np.array([seconds]))) == text([when])


def test_leads_digits_zones_and_long_durations():
    start, lead = np.array(["2262-01-01"], "M8[ns]"), np.array([365], "m8[D]").astype("m8[ns]")
    assert text(dates.add_durations(start, lead)) == ["2263-01-01 00:00:00"]
    assert text(dates.from_digits(xr.Variable("t", [23000101.5]))) == ["2300-01-01 12:00:00"]
    assert text(in_utc(["2300-01-01T01:00+01:00"])) == ["2300-01-01 00:00:00"]
    days = dates.durations("t", xr.Variable("t", [365_000], {"units": "days"}))
    assert days.values[0] == np.timedelta64(365_000, "D")


@pytest.mark.parametrize("days", [28, 30, 35])
def test_a_step_of_many_days_is_no_month(days):
    step = Step.of(Calendar("standard", "datetime64[ns]"), 86_400 * days * np.arange(3, 12), True)
    assert step == Step(86_400 * days)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Unable to decode time axis")
@pytest.mark.parametrize(("how", "name"), [("update", "a.zarr"), ("merge", "a.nc")])
def test_a_state_goes_on_past_2262(how, name, tmp_path):
    data, basis = on_points(np.random.default_rng(0).normal(size=(3, 16, 2)))
    data["time"] = pd.date_range("2252-01-01", periods=16, freq="YS", unit="s")
    first = data.isel(time=slice(8))
    later = data.isel(time=slice(8, None)).convert_calendar("standard", use_cftime=True)
    first.assign_coords(time=first.time.values.astype("M8[ns]")).osg.fit(basis).osg.save(
        tmp_path / name
    )
    with xosg.open_state(tmp_path / name) as old:
        if how == "update":
            state = later.osg.update(old)
        else:
            state = xosg.merge([old, later.osg.fit(basis)])
        state.osg.save(tmp_path / name)
    with xosg.open_state(tmp_path / name) as state:
        assert text(state.time) == text(data.time)
        assert text(state.osg.emulate(2, time=slice("2265", None)).time) == text(data.time[13:])
        np.testing.assert_allclose(state.x_mean, data.x.mean("member"))


def test_a_slice_may_reach_far_beyond_the_record(state):
    drawn = state.osg.emulate(1, time=slice("2014-01-12", "2300"))
    np.testing.assert_array_equal(drawn.time, state.time.sel(time="2014-01-12"))
