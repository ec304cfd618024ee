from itertools import combinations, groupby

import numpy as np
import pytest
import xarray as xr
from builders import lag_one, on_points
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xosg
from xosg._diagnostics import evaluate
from xosg._diagnostics import scores as core
from xosg.errors import InputError, XosgWarning


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 99))
def test_wasserstein_agrees_with_scipy(n, m, seed):
    first, second = (
        np.random.default_rng(seed + size).normal(size=size).round(1) for size in (n, m)
    )
    assert core.wasserstein(first, second) == pytest.approx(
        stats.wasserstein_distance(first, second)
    )


def depth_by_definition(series):
    pairs = list(combinations(series, 2))
    return [
        np.mean([(np.minimum(a, b) <= x) & (x <= np.maximum(a, b)) for a, b in pairs])
        for x in series
    ]


@given(st.integers(2, 20), st.integers(0, 99))
def test_band_depth_agrees_with_its_definition_ties_included(members, seed):
    series = np.random.default_rng(seed).integers(6, size=(members, 15)).astype(float)
    np.testing.assert_allclose(core.band_depth(series), depth_by_definition(series))


def test_crps_agrees_with_the_normal_closed_form():
    members = np.sort(np.random.default_rng(0).normal(size=(40_000, 5)), axis=1)
    expected = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert core.crps(members, np.full(40_000, 0.7)).mean() == pytest.approx(expected, abs=0.005)


def area_by_definition(series):
    central = series[
        np.argsort(-np.round(depth_by_definition(series), 12), kind="stable")[
            : round(len(series) / 2)
        ]
    ]
    return np.ptp(central, axis=0).sum()


@pytest.mark.parametrize("slab", [2_000_000, 3_000])
def test_scores_match_their_definitions(ds, state, slab, monkeypatch):
    monkeypatch.setattr(evaluate, "SLAB_VALUES", slab)
    monkeypatch.setattr("xosg._ensemble.spill.SLAB_VALUES", 3 * slab)
    drawn = state.osg.emulate(seed=0)
    found = drawn.chunk(time=25).osg.evaluate(ds).sel(field="v10")
    at = {"latitude": 3, "longitude": 7}
    point, (ours, theirs) = found.isel(at), (x.v10.isel(at).values for x in (drawn, ds))
    real = ds - ds.mean("number")
    z, weights = real.v10.isel(at), np.cos(np.radians(ds.latitude))
    own = point.sel(source="reference")
    pairs = [
        (point.i_uq, area_by_definition(ours) / area_by_definition(theirs)),
        (point.i_wdt, stats.wasserstein_distance(ours.ravel(), theirs.ravel())),
        (
            found.i_wds[40],
            stats.wasserstein_distance(*(x.v10[:, 40].values.ravel() for x in (drawn, ds))),
        ),
        (point.i_rq, (ours.std(axis=0) - theirs.std(axis=0)).mean()),
        (point.mean_shift, np.abs(ours.mean(axis=0) - theirs.mean(axis=0)).mean()),
        (point.spread_shift, np.abs(ours.std(axis=0) - theirs.std(axis=0)).mean()),
        (
            point.quartile_shift,
            np.abs(
                np.subtract(*(np.quantile(x, [0.25, 0.5, 0.75], axis=0) for x in (ours, theirs)))
            ).mean(axis=1),
        ),
        (own.spread, np.sqrt(theirs.var(axis=0, ddof=1).mean())),
        (own["kurtosis"], stats.kurtosis(z.values.ravel(), fisher=False)),
        (own.autocorrelation.sel(lag=1), lag_one(z)),
        (own.cross_correlation.sel(field_in="u10"), xr.corr(z, real.u10.isel(at))),
        (
            own.neighbour_correlation,
            np.mean([xr.corr(z, real.v10[:, :, i, j]) for i, j in ((3, 6), (4, 7))]),
        ),
        (
            own.area_mean_spread,
            np.sqrt(
                ds.v10.weighted(weights)
                .mean(["latitude", "longitude"])
                .var("number", ddof=1)
                .mean()
            ),
        ),
    ]
    for index, (value, expected) in enumerate(pairs):
        np.testing.assert_allclose(value, expected, rtol=2e-4, atol=1e-6, err_msg=str(index))


def test_wind_runs_are_counted_and_broken_by_gaps(ds):
    ds = ds.drop_isel(time=50)
    found = ds.osg.evaluate(ds, scores="wind_runs").wind_runs.sel(source="reference")
    hub = np.hypot(ds.u10, ds.v10).values[:, :, 2, 2] * 7.5 ** (1 / 7)
    lengths = [
        len(list(run))
        for member in hub
        for part in np.split(member, [50])
        for on, run in groupby((part > 3) & (part <= 25))
        if on
    ]
    np.testing.assert_allclose(found[:, 2, 2], np.histogram(lengths, [1, 5, 10, 20, 999])[0] / 5)


def test_an_ensemble_against_itself_is_perfect(ds):
    found = ds.osg.evaluate(ds.sortby("latitude").transpose("time", ...))
    assert (found.i_uq == 1).all()
    for name, score in found.drop_vars("i_uq").items():
        np.testing.assert_array_equal(
            *(score if "source" in score.dims else (score, 0)), err_msg=name
        )


def test_a_halved_spread_and_shuffled_times_are_caught(ds):
    mean, anomalies = ds.mean("number"), ds - ds.mean("number")
    halved = (anomalies / 2 + mean).osg.evaluate(ds)
    np.testing.assert_allclose(halved.i_uq, 0.5, atol=0.05)
    assert (halved.i_rq < -0.05).all()
    assert halved.mean_shift.max() < 1e-5
    order = np.random.default_rng(0).permutation(96)
    shuffled = ds.isel(time=order).assign_coords(time=ds.time).osg.evaluate(ds)
    assert shuffled.i_wdt.max() == 0
    assert shuffled.i_wds.mean() > 0.5
    ours, theirs = shuffled.autocorrelation.sel(lag=1).mean(["field", "latitude", "longitude"])
    assert abs(ours) < 0.1 < 0.4 < theirs


def test_a_cropped_emulation_is_aligned_with_its_reference(ds):
    drawn = ds.osg.fit(xosg.Region.cap(0, 44, 2.5)).osg.emulate(seed=0, time="2014-01-03")
    found = drawn.osg.evaluate(
        ds.assign(u10=(ds.u10 * 3.6).assign_attrs(units="km/h")), scores=["i_wdt", "i_wds"]
    )
    assert found.i_wds.shape == (2, 8)
    np.testing.assert_array_equal(found.i_wdt[0].isnull(), drawn.u10[0, 0].isnull())
    xr.testing.assert_allclose(
        found.i_wdt, drawn.osg.evaluate(ds.sel(time="2014-01-03")).i_wdt, atol=1e-5
    )


def test_more_members_are_scored_in_groups_of_as_many_as_the_real_ones(ds, state):
    drawn = state.osg.emulate(12, seed=0, time="2014-01-03")
    groups = [drawn.isel(number=slice(first, first + 5)).osg.evaluate(ds) for first in (0, 5, 7)]
    found, expected = drawn.osg.evaluate(ds), xr.concat(groups, "group").median("group")
    for name in ("i_uq", "i_wdt", "i_wds", "i_rq", "quartile_shift", "kurtosis"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-6, err_msg=name)


def test_no_median_depends_on_the_number_of_members_drawn():
    rain, _ = on_points(np.random.default_rng(0).gamma(0.25, 10, size=(48, 200, 60)))
    real = rain.isel(member=slice(6))
    few, many = (
        rain.isel(member=slice(6, last)).osg.evaluate(real).osg.medians() for last in (12, None)
    )
    steady = ["i_uq", "i_wdt", "i_wds", "spread ratio", "kurtosis ratio"]
    np.testing.assert_allclose(few.x[steady], many.x[steady], rtol=0.12)
    assert abs(many.x["i_rq"]) < 0.2


def test_fewer_members_than_the_real_ones_are_warned_of(ds):
    with pytest.warns(XosgWarning, match="in groups of 3.*Emulate with members=5 or more"):
        assert np.isfinite(ds.isel(number=slice(3)).osg.evaluate(ds).i_uq).all()
    with pytest.warns(XosgWarning, match="i_uq needs three or more members.*2 and 5"):
        found = ds.isel(number=slice(2)).osg.evaluate(ds)
    assert "i_uq" not in found
    assert np.isfinite(found.i_wdt).all()
    with pytest.raises(InputError, match="Emulate with members=5"):
        ds.isel(number=slice(2)).osg.evaluate(ds, scores=["i_uq"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign_coords(time=ds.time + np.timedelta64(99, "D")), "share no time"),
        (lambda ds: ds.assign_coords(latitude=ds.latitude + 20), "share no point"),
        (lambda ds: ds.rename(u10="a", v10="b"), "variable in common"),
        (lambda ds: ds.where(ds.time != ds.time[50]), "missing values in the reference"),
    ],
)
def test_a_reference_that_does_not_fit_is_refused(ds, change, message):
    with pytest.raises(InputError, match=message):
        ds.osg.evaluate(change(ds))


def test_the_yardstick_is_the_noise_between_emulations(state):
    yardstick = state.osg.yardstick(seed=0)
    other = state.osg.emulate(seed=1).osg.evaluate(state.osg.emulate(seed=2))
    assert list(yardstick) == list(other)
    assert float(yardstick.i_wdt.mean()) == pytest.approx(float(other.i_wdt.mean()), rel=0.15)


def test_cross_validation_of_a_true_model_is_calibrated():
    ds, basis = on_points(np.random.default_rng(0).normal(size=(30, 1500, 2)))
    ds.x[0] *= 0.5
    found = ds.osg.cross_validate(basis, members=19, interval=0.8, leave_out=[0, 7], seed=0).sel(
        field="x"
    )
    assert found.coverage.sel(left_out=7) == pytest.approx(0.8, abs=0.035)
    assert found.crps.sel(left_out=7) == pytest.approx(np.pi**-0.5, rel=0.06)
    assert stats.chisquare(found.rank_histogram.sel(left_out=7)).pvalue > 1e-3
    assert stats.chisquare(found.rank_histogram.sel(left_out=0)).pvalue < 1e-9
    with pytest.raises(InputError, match="not among the members"):
        ds.osg.cross_validate(leave_out=[99])
