"""The slow part that depends on the hour, the season and the mean. All ensembles are synthetic."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from storage_cases import in_format_1, without_covariates

import xosg
from xosg._estimate import bands
from xosg._estimate.covariates import Record, slow_covariates
from xosg._model import lattice
from xosg._statistics import covariates

YEAR = 365.2425


def ar1(random, shape, phi):
    """Of unit variance, along the first axis."""
    noise = random.standard_normal(shape)
    noise[1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise, axis=0)


def sums_of(values, days):
    """Of members (time, member, field, point), at times in days since 1970."""
    mean = values.mean(axis=1)
    dates = covariates.Dates(days.astype(int), np.c_[days % 1, days / YEAR % 1], YEAR)
    return covariates.of_batch(values - mean[:, None], mean, values.std(axis=1, ddof=1), dates)


def estimated(values, days, share=0.0, usable=True):
    """With a plain slow part that is a constant of this share."""
    steps_a_day, ones = round(1 / (days[1] - days[0])), np.ones(values.shape[2])
    steps = np.round(days * steps_a_day).astype(int)
    record = Record(steps, steps_a_day, np.array([0]), share * ones[None], ones, ones == usable)
    return slow_covariates(sums_of(values, days), record)


def times(days, steps_a_day=4):
    return 14_000 + np.arange(days * steps_a_day) / steps_a_day


@pytest.mark.parametrize("count", [7, 19, 49])
def test_contrasts_are_orthogonal_over_whole_windows(count):
    h = covariates.contrasts(np.arange(-4096, 4096), count)
    gram = h @ h.T
    np.testing.assert_array_equal(gram, np.diag(gram.diagonal()))
    band, place = covariates.layout(count)
    shared = [h[(band == number) & (place % 3 == 0)].sum(axis=0) for number in range(7)]
    np.testing.assert_array_equal(shared, covariates.contrasts(np.arange(-4096, 4096), 7))


@given(st.permutations(range(30)), st.sets(st.integers(1, 29), max_size=4))
def test_any_cut_in_any_order_gives_the_same_sums(order, cuts):
    days = times(30, 1) + 0.25
    values = np.random.default_rng(0).normal(280, 1, (30, 3, 2, 2))
    blocks = [np.sort(block) for block in np.split(np.array(order), sorted(cuts))]
    total = reduce(covariates.add, (sums_of(values[b], days[b]) for b in blocks), None)
    for name, whole in sums_of(values, days).arrays().items():
        np.testing.assert_allclose(total.arrays()[name], whole, atol=1e-8, err_msg=name.name)
    anomalies = values - values.mean(axis=1, keepdims=True)
    by_mean = (anomalies * values.mean(axis=1, keepdims=True)).sum(axis=0)
    np.testing.assert_allclose(total.anomalies[-1, -1], by_mean, atol=1e-8)


def test_the_response_of_bands_is_that_of_drawn_processes_on_a_record_with_gaps():
    days = np.r_[100:190, 465:520]
    found = bands.bands_of(days, np.ones(len(days)), np.zeros((len(days), 2)), 19)
    random = np.random.default_rng(0)
    makers = [np.eye(len(days)), *(lattice.weights(days, s)[1] for s in found.spacings)]
    for maker, expected in zip(makers, found.response.T, strict=True):
        z = covariates.contrasts(days, 19) @ maker @ random.standard_normal((maker.shape[1], 4000))
        power = [np.square(own @ z).sum(axis=0).mean() / len(days) for own in found.weights]
        np.testing.assert_allclose(power, expected, rtol=0.08, atol=1e-9)


def test_components_are_recovered_from_their_expected_covariances():
    response = np.array([[1, 0.1, 0], [1, 8, 0], [1, 10, 100]])
    true = np.array(
        [[[1, 0.3], [0.3, 2]], [[0.1, -0.1], [-0.1, 0.2]], [[0.04, 0.02], [0.02, 0.02]]]
    )
    known = np.multiply.outer([0, 0.2, 0.5], np.eye(2))
    observed = known + np.tensordot(response, true, 1)
    found = bands.components(observed, known, response, np.full(3, 50.0))
    np.testing.assert_allclose(found, true, rtol=0.06)


def test_known_coefficients_of_the_mean_and_the_hour_are_found():
    random, days = np.random.default_rng(1), times(200)
    mean, (gain, by_day) = ar1(random, (800, 1, 2, 6), 0.7), random.standard_normal((2, 30, 1, 6))
    by_day = by_day * np.sqrt(2) * np.cos(2 * np.pi * days)[:, None, None, None]
    slow = 0.2 * gain * mean * np.array([[1], [-1]]) + 0.3 * by_day * np.array([[0], [1]])
    values = 280 + 5 * mean + slow + random.standard_normal((800, 30, 2, 6))
    _, found = estimated(values, days)
    covariance = np.einsum("skfa,slga->kflg", found.roots, found.roots)
    variances = np.einsum("kfkf->kf", covariance)
    true = np.array([[0, 0], [0, 0.09], [0, 0], [0.04, 0.04]]) / [1.04, 1.13]
    np.testing.assert_allclose(variances, true, rtol=0.25, atol=0.006)
    assert covariance[3, 0, 3, 1] / np.sqrt(variances[3].prod()) < -0.85
    assert estimated(values, days, usable=False) == (None, None)
    assert estimated(values[:160], days[:160]) == (None, None)


def test_each_point_gets_its_own_strength():
    random, days, strength = np.random.default_rng(2), times(150), np.array([0, 0, 0.3, 0.3])
    by_day = random.standard_normal((20, 1, 4)) * np.sin(2 * np.pi * days)[:, None, None, None]
    _, found = estimated(strength * by_day + random.standard_normal((600, 20, 1, 4)), days)
    sine = found.covariance[2, 2, 0] * found.covariates[2, 4, 0] ** 2
    assert sine[:2].max() < 0.1 * sine[2:].min()


def test_a_known_season_of_the_offsets_is_found():
    random, days = np.random.default_rng(3), times(730, 1)
    wave = np.sin(2 * np.pi * days / YEAR)[:, None, None, None]
    slow = 0.2 * np.exp(wave) * ar1(random, (730, 20, 1, 4), 0.98)
    scaling, _ = estimated(slow + random.standard_normal(slow.shape), days, share=0.1)
    np.testing.assert_allclose(scaling.season + scaling.spread_season, [[0, 2]], atol=0.35)
    year = np.arange(36_524)
    np.testing.assert_allclose(scaling.at_steps(year)[91] ** 2, np.exp(scaling.season[0, 1]), 0.02)


@pytest.mark.parametrize(("phi", "offset", "changing"), [(0, 0, 0), (0.9, 0, 1), (0.3, 0.3, 0)])
def test_nothing_is_found_where_members_ignore_the_covariates(phi, offset, changing):
    days, shape, found = times(365), (1460, 10, 2, 1), 0
    hour, season = (np.cos(2 * np.pi * days / n)[:, None, None, None] for n in (1, YEAR))
    for seed in range(4):
        random = np.random.default_rng(seed)
        mean = 280 + 10 * season + 2 * hour + 3 * ar1(random, (1460, 1, 2, 1), 0.9)
        own = ar1(random, shape, phi) + offset * ar1(random, shape, 0.998)
        spread = np.exp(changing * 0.3 * (hour + season))
        found += estimated(mean + spread * own, days, share=0.1) != (None, None)
    assert not found


@pytest.fixture(scope="module")
def windy():
    """A year on 2 x 4 points. Each member is windier or calmer everywhere, above all in summer."""
    random, time = np.random.default_rng(0), pd.date_range("2008", periods=1460, freq="6h")
    summer = np.exp(-np.cos(2 * np.pi * np.arange(1460) / 1460))[:, None, None, None]
    wind = 2 + 5 * np.exp(1j * random.normal(scale=0.6, size=1460).cumsum())[:, None, None, None]
    gain = random.standard_normal((12, 1, 1)) + 0.3 * random.standard_normal((12, 2, 4))
    noise = random.standard_normal((1460, 12, 2, 4, 2)) + random.standard_normal(
        (1460, 12, 1, 1, 2)
    )
    wind = wind * (1 + 0.012 * summer * gain) + 0.3 * noise @ [1, 1j]
    dims = ("time", "number", "lat", "lon")
    coords = {"time": time, "number": range(12), "lat": [40.0, 41.0], "lon": [0.0, 1.0, 2.0, 3.0]}
    return xr.Dataset({"u": (dims, wind.real), "v": (dims, wind.imag)}, coords)


@pytest.fixture(scope="module")
def fitted(windy):
    return windy.osg.fit()


@pytest.fixture(scope="module")
def drawn(fitted):
    return fitted.osg.emulate(100, seed=0)


def spread_of(values):
    return float(np.sqrt(values.var("number", ddof=1).mean()))


def speed(data):
    return np.hypot(data.u, data.v).mean("time")


def test_long_means_of_speed_have_their_spread_only_with_the_coefficients(windy, fitted, drawn):
    for reduced in (speed, lambda d: speed(d).mean(["lat", "lon"]), lambda d: d.u.mean("time")):
        assert spread_of(reduced(drawn)) == pytest.approx(spread_of(reduced(windy)), rel=0.2)
    gradients = [spread_of(speed(data).diff("lon")) for data in (drawn, windy)]
    assert gradients[0] == pytest.approx(gradients[1], rel=0.25)
    plain = without_covariates(fitted).osg.emulate(20, seed=0)
    assert spread_of(speed(plain)) < 0.6 * spread_of(speed(windy))


def test_single_steps_keep_their_spread_in_each_season(windy, fitted, drawn):
    plain = without_covariates(fitted)
    for month in ("2008-01", "2008-07"):
        expected = spread_of(plain.osg.emulate(60, seed=0, time=month).u)
        assert spread_of(drawn.u.sel(time=month)) == pytest.approx(expected, rel=0.04)
    summer, winter = (spread_of(speed(drawn.sel(time=month))) for month in ("2008-07", "2008-01"))
    assert summer > 2 * winter


def test_a_window_a_variable_or_a_point_is_drawn_as_in_the_whole(fitted, drawn, tmp_path):
    fitted.osg.save(tmp_path / "state.nc")
    state, window = xosg.open_state(tmp_path / "state.nc"), slice("2008-06-03", "2008-06-30")
    assert "model_coefficient_root" in state
    part = state.osg.emulate(2, seed=0, time=window, variables="v")
    np.testing.assert_allclose(part.v, drawn.v.sel(time=window).isel(number=[0, 1]), atol=1e-3)
    site = xr.Dataset(coords={"lon": ("site", [2.0]), "lat": ("site", [41.0])})
    one = state.osg.emulate(2, seed=0, at=site, time=window).u.squeeze("site")
    whole = drawn.u.sel(time=window, lon=2, lat=41).isel(number=[0, 1])
    np.testing.assert_allclose(one, whole, atol=1e-3)


def test_blocks_in_any_order_and_merged_states_draw_the_same(windy, drawn):
    state = windy.isel(time=[700]).osg.fit()
    state = windy.isel(time=[900]).osg.update(state)
    state = windy.isel(time=slice(601, None)).osg.update(state, overlap="skip")
    other = windy.isel(time=slice(601), number=slice(None, None, -1)).osg.fit()
    again = xosg.merge([state, other]).osg.emulate(2, seed=0, time="2008-07")
    np.testing.assert_allclose(again.u, drawn.u.sel(time="2008-07").isel(number=[0, 1]), atol=2e-3)


def test_it_holds_between_points_and_steps_and_on_new_dates(windy, fitted):
    mean = windy.mean("number").assign_coords(time=windy.time + pd.Timedelta(days=1461))
    hours = mean.time.values[:-1:2] + np.timedelta64(1, "h")
    at = xr.Dataset(coords={"lon": ("site", [1.5]), "lat": ("site", [40.5]), "time": hours})
    members = fitted.osg.emulate(50, seed=0, at=at, mean=mean)
    assert spread_of(speed(members)) == pytest.approx(spread_of(speed(windy)), rel=0.25)


def test_a_mosaic_shows_no_seam_in_long_means_of_speed(windy):
    tree = windy.osg.fit_mosaic({"west": windy.lon < 1.5, "east": None})
    members = tree.osg.emulate(40, seed=0)
    across = [spread_of(speed(data).diff("lon").sel(lon=2)) for data in (members, windy)]
    assert across[0] < 1.6 * across[1]
    for reduced in (speed, lambda d: d.u.mean(["time", "lat", "lon"])):
        assert spread_of(reduced(members)) == pytest.approx(spread_of(reduced(windy)), rel=0.25)


@pytest.mark.filterwarnings("ignore:A state of format 1")
def test_an_older_state_learns_them_from_its_new_steps(windy):
    point = windy.isel(lat=[0], lon=[0])
    old, new = point.isel(time=slice(500)), point.isel(time=slice(500, None))
    state = new.osg.update(in_format_1(old.osg.fit()))
    assert state.sum_covariate_steps == 960
    members = state.osg.emulate(60, seed=0, time=new.time)
    assert spread_of(speed(members)) == pytest.approx(spread_of(speed(new)), rel=0.25)


def test_steps_longer_than_a_day_keep_no_sums_of_covariates(windy):
    weekly = windy.isel(time=slice(0, 200, 28), lat=[0], lon=[0])
    state = weekly.isel(time=slice(1, None)).osg.update(weekly.isel(time=[0]).osg.fit())
    assert "sum_contrast_anomaly" not in state
