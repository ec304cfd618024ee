"""The spread of means over windows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import on_points
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from xosg._diagnostics import evaluate
from xosg._diagnostics.windows import Windows

BOTH = ["window_spread", "area_window_spread"]


def noise(members, steps, points=1, seed=0):
    return np.random.default_rng(seed).normal(size=(members, steps, points))


def own_scores(ds):
    found = ds.osg.evaluate(ds, scores=BOTH).sel(source="reference").isel(field=0)
    return found.swap_dims(window="window_name")


def test_an_autoregression_and_a_shared_offset_have_their_closed_forms():
    fast = lfilter([0.8], [1, -0.6], noise(400, 220, 4), axis=1)[:, 20:]
    offset = noise(400, 1, seed=1)
    ours, theirs = on_points(fast[:150])[0], on_points(fast + offset / offset.std() / 2)[0]
    found = ours.osg.evaluate(theirs, scores=BOTH).sel(field="x")
    assert found.window.values.tolist() == [1, 4, 12, 28, 120, 200]
    n = found.window
    variance = (1.6 / 0.4 - 2 * 0.6 * (1 - 0.6**n) / (n * 0.4**2)) / n
    slow = xr.DataArray([0, 0.25], dims="source")
    at_points = np.sqrt((found.window_spread**2).mean(["lat", "lon"]))
    np.testing.assert_allclose(at_points, np.sqrt(slow + variance), rtol=0.06)
    np.testing.assert_allclose(found.area_window_spread, np.sqrt(slow + variance / 4), rtol=0.12)


@pytest.mark.parametrize("slab", [2_000_000, 3_000])
def test_it_is_the_spread_of_coarsened_members(ds, slab, monkeypatch):
    monkeypatch.setattr(evaluate, "SLAB_VALUES", slab)
    found = ds.isel(number=slice(3)).osg.evaluate(ds.chunk(time=25), scores=BOTH).sel(field="v10")
    assert found.window_count.values.tolist() == [96, 48, 12, 4, 1, 1]
    for source, side in (("emulated", ds.v10[:3]), ("reference", ds.v10)):
        area = side.weighted(np.cos(np.radians(ds.latitude))).mean(["latitude", "longitude"])
        for name, series in zip(BOTH, (side, area), strict=True):
            for n in found.window.values:
                means = series.astype(float).coarsen(time=n, boundary="trim").mean()
                expected = np.sqrt(means.var("number", ddof=1).mean("time"))
                np.testing.assert_allclose(
                    found[name].sel(source=source, window=n), expected, rtol=2e-4
                )


def test_a_window_is_a_span_of_time_whatever_the_gaps():
    ds = on_points(noise(4, 4 * 30))[0]
    daytime = ds.sel(time=ds.time.dt.hour.isin([6, 12]))
    expected = np.sqrt(daytime.x.resample(time="1D").mean().var("member", ddof=1).mean())
    assert own_scores(daytime).area_window_spread.sel(window_name="1 day") == pytest.approx(
        expected.item()
    )


def test_windows_start_afresh_in_each_season():
    days = pd.date_range("2001-01-01", "2003-12-31")
    days = days[days.month.isin([6, 7, 8])]
    ds = on_points(noise(4, len(days)))[0].assign_coords(time=days)
    found = own_scores(ds).area_window_spread
    summers = ds.x.values.reshape(4, 3, 92)
    for name, means in {
        "1 month": summers[..., :90].reshape(4, 9, 30).mean(axis=-1),
        "1 year": summers.mean(axis=-1),
        "whole record": summers.mean(axis=(1, 2)),
    }.items():
        assert found.sel(window_name=name) == pytest.approx(means.var(axis=0, ddof=1).mean() ** 0.5)


@pytest.mark.parametrize(
    ("times", "lengths"),
    [
        (xr.date_range("2000", periods=400, calendar="360_day"), {"3 months": 90, "1 year": 360}),
        (xr.date_range("2000", periods=400, calendar="noleap"), {"1 week": 7, "1 year": 365}),
        (pd.date_range("2000", periods=40, freq="MS"), {"3 months": 3, "3 years": 36}),
        (pd.date_range("2000", periods=40, freq="YS"), {"30 years": 30, "whole record": 40}),
        (pd.timedelta_range("0h", periods=30, freq="1h"), {"6 hours": 6, "1 day": 24}),
        (np.arange(20), {"16 steps": 16, "whole record": 20}),
        (pd.date_range("2000", periods=1), {"1 step": 1}),
    ],
)
def test_windows_are_named_in_any_calendar(times, lengths):
    found = own_scores(on_points(noise(3, len(times)))[0].assign_coords(time=times))
    assert found.window.sel(window_name=list(lengths)).values.tolist() == list(lengths.values())
    assert (found.window_spread > 0).all()


@given(st.sets(st.integers(-30, 60), min_size=1), st.integers(1, 40))
def test_windows_never_overlap_or_outgrow_their_length(steps, length):
    positions = np.array(sorted(steps))
    windows = Windows.of("", length, positions)
    assert len(windows.start)
    assert (windows.start[1:] >= windows.stop[:-1]).all()
    assert (positions[windows.stop - 1] - positions[windows.start] < length).all()
