"""Time axes as users bring them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import assert_same_model, assert_same_parameters

import xosg
from xosg.errors import InputError, ProvisionalDataWarning


def dates(freq, calendar="standard", start="2000-01-01"):
    return xr.date_range(
        start, periods=96, freq=freq, calendar=calendar, use_cftime=calendar != "standard"
    )


@pytest.fixture(scope="module")
def _small(_small):
    """Time is the subject here, so a few cells do."""
    return _small.isel(latitude=slice(2), longitude=slice(2))


@pytest.fixture(scope="module")
def _state(_small):
    return _small.osg.fit()


MONTHS = dates("MS")
AXES = {
    "noleap days": (dates("1D", "noleap"), "1 day"),
    "360_day days": (dates("1D", "360_day"), "1 day"),
    "noleap months": (dates("MS", "noleap", "0850-01-01"), "1 month"),
    "months": (MONTHS, "1 month"),
    "month ends": (dates("ME"), "1 month"),
    "mid-month": (MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"), "1 month"),
    "years": (dates("YS"), "1 year"),
    "30 days": (dates("30D"), "30 days"),
    "integer years": (np.arange(1950, 2046), "1"),
    "lead times": (pd.to_timedelta(np.arange(96) * 6, "h"), "6 hours"),
}


@pytest.mark.parametrize("name", AXES)
def test_a_regular_axis_is_kept_in_its_own_calendar(ds, state, name, tmp_path):
    times, step = AXES[name]
    ds = ds.assign_coords(time=times)
    ds.isel(time=slice(7)).osg.fit().osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as first:
        found = ds.isel(time=slice(8, None)).osg.update(ds.isel(time=[7]).osg.update(first))
    # The estimate knows the hour and the season, and the lagged sums do not.
    assert_same_parameters(found, ds.osg.fit(), 1e-3)
    for sums in ("sum_pairs", "sum_mode_covariance", "sum_mode_lagged", "sum_point_m4"):
        np.testing.assert_allclose(found[sums], state[sums], rtol=1e-3, atol=1e-3)
    rows = found.osg.summary().rows
    assert rows["gaps"] == ["none"]
    assert rows["time"][0].endswith(f"step {step}")
    np.testing.assert_array_equal(found.osg.emulate(1).time, ds.time)
    assert found.osg.emulate(1, time=slice(ds.time.values[3], ds.time.values[5])).sizes["time"] == 3


def test_undecoded_times_are_decoded(ds, state, tmp_path):
    ds.to_netcdf(tmp_path / "ds.nc")
    assert_same_model(xr.load_dataset(tmp_path / "ds.nc", decode_times=False).osg.fit(), state)


@pytest.mark.parametrize(
    ("keep", "gaps", "first"),
    [
        (
            lambda t: (t.month != 2) | (t.day != 29),
            1,
            "1 step between 2000-02-28 00:00 and 2000-03-01 00:00",
        ),
        (lambda t: t.month.isin([12, 1, 2]), 1, "275 steps between 2000-02-29"),
        (lambda t: t.dayofyear // 7 % 26 != 3, 3, "7 steps between 2000-01-20"),
    ],
)
def test_gaps_break_lags_and_are_listed(keep, gaps, first):
    ds = xosg.tutorial.synthetic_ensemble(
        420, members=3, box=(0, 1, 0, 1), start="2000-01-01", freq="1D"
    )
    ds = ds.isel(time=keep(ds.time.dt))
    state = ds.osg.fit()
    listed = state.osg.summary().rows["gaps"]
    assert len(listed) == gaps
    assert listed[0].startswith(first)
    assert state.sum_pairs.values.tolist() == [
        ds.sizes["time"] - lag * (gaps + 1) for lag in (1, 2)
    ]


@pytest.mark.parametrize("lazy", [False, True])
def test_unsorted_times_and_blocks_out_of_order(ds, state, lazy):
    ds = ds.chunk(time=20) if lazy else ds
    assert_same_model(ds.isel(time=np.random.default_rng(0).permutation(96)).osg.fit(), state)
    found = ds.isel(time=slice(70, None)).osg.fit()
    for block in (slice(30), 69, slice(30, 69)):
        found = ds.isel(time=block).osg.update(found)
    assert_same_model(found, state)
    xr.testing.assert_allclose(found.u10_mean, state.u10_mean)


def test_single_steps_settle_the_step_in_the_end(ds):
    site = ds.isel(latitude=0, longitude=0)
    state = site.isel(time=0).osg.fit()
    for step in range(1, 70):
        state = site.isel(time=step).osg.update(state)
    assert state.sizes["osg_edge"] == 4
    assert_same_model(state, site.isel(time=slice(70)).osg.fit())


def test_overlap_is_named_or_skipped(ds, early, state):
    with pytest.raises(
        InputError, match='10 of its steps, 2014-01-07 06:00 to 2014-01-08 09:00.*overlap="skip"'
    ):
        ds.isel(time=slice(50, None)).osg.update(early)
    once = ds.osg.update(early, overlap="skip")
    assert_same_model(once, state)
    xr.testing.assert_identical(ds.osg.update(once, overlap="skip"), once)
    with pytest.raises(InputError, match="repeated, from 2014-01-08 15:00"):
        ds.isel(time=[60, 61, 61, 62]).osg.update(early)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.isel(time=slice(None, None, 2)), "6 hours, but the state's is 3 hours"),
        (
            lambda b: b.assign_coords(time=pd.date_range("2015", periods=36, freq="1h")),
            "is 1 hour, but",
        ),
        (
            lambda b: b.assign_coords(time=b.time + np.timedelta64(1, "h")),
            "not a whole number of steps of 3 hours",
        ),
        (lambda b: b.convert_calendar("noleap"), "'noleap', but 'standard' is expected"),
        (lambda b: b.assign_coords(time=np.arange(36)), "'numbers', but 'standard'"),
        (lambda b: b.isel(time=slice(0)), "no steps"),
    ],
)
def test_another_step_or_calendar_is_refused(later, early, change, message):
    with pytest.raises(InputError, match=message):
        change(later).osg.update(early)


def test_cftime_in_the_same_calendar_is_accepted(later, early, state):
    assert_same_model(later.convert_calendar("standard", use_cftime=True).osg.update(early), state)


def as_dimension(ds, late):
    final, provisional = ds.where(~late), (ds + 50 * ~late).where(ds.time >= ds.time[80])
    return xr.concat([provisional, final], xr.DataArray([5, 1], dims="expver", name="expver"))


def along_time(ds, late):
    return ds.assign_coords(expver=("time", np.where(late, "0005", "0001")))


def in_both_versions(ds, late):
    stale = (ds + 50).isel(time=slice(80, 90)).assign_coords(expver=("time", ["0005"] * 10))
    return xr.concat([stale, along_time(ds, late)], "time")


@pytest.mark.parametrize("form", [as_dimension, along_time, in_both_versions])
def test_final_data_win_and_provisional_steps_are_flagged(ds, state, form):
    late = (ds.time >= ds.time[90]).drop_attrs()
    with pytest.warns(ProvisionalDataWarning, match="6 steps .* ECMWF may revise"):
        found = form(ds, late).osg.fit()
    assert_same_model(found, state)
    np.testing.assert_array_equal(found.provisional, late)
    assert "6 steps are provisional" in repr(found.osg.summary())


def test_a_scalar_expver(later, early):
    with pytest.warns(ProvisionalDataWarning):
        assert later.assign_coords(expver="0005").osg.update(early).provisional.sum() == 36
    assert later.assign_coords(expver=1).osg.update(early).provisional.sum() == 0


def test_zoned_times_select_the_same_instants(ds, state):
    zoned = ds.indexes["time"].tz_localize("UTC").tz_convert("Asia/Kolkata")[3:6]
    for time in (
        zoned,
        list(zoned.to_pydatetime()),
        xr.DataArray(zoned, dims="time"),
        slice(zoned[0], zoned[-1]),
        slice("2014-01-01T10:00+01:00", "2014-01-01 15:00Z"),
        [time.isoformat() for time in zoned],
    ):
        np.testing.assert_array_equal(state.osg.emulate(1, time=time).time, ds.time[3:6])
    assert state.osg.emulate(1, time=zoned[0]).time == ds.time[3]
