import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import on_points

from xosg._emulate.denoise import _Denoised
from xosg.errors import InputError

STEPS = np.arange(1600)
# A trend, a season and a daily cycle, at 6-hourly steps.
SIGNAL = (STEPS / 800 + 2 * np.sin(2 * np.pi * STEPS / 1461) + np.cos(np.pi * STEPS / 2))[:, None]
NORMALS = np.random.default_rng(0).normal(size=(4, 1600, 2))


def fitted(values, name="x", **options):
    ds, basis = on_points(values, name)
    return ds, ds.osg.fit(basis, **options)


def mean_of(state, **request):
    return (
        state.osg.emulate(seed=0, match=True, denoise=True, **request).x.mean("member").values[:, 0]
    )


@pytest.fixture(scope="module")
def free():
    return fitted(SIGNAL + NORMALS)


def test_the_noise_goes_and_the_trend_the_season_and_the_daily_cycle_stay(free):
    ds, state = free
    before, after = ds.x.mean("member").values[:, 0] - SIGNAL, mean_of(state) - SIGNAL
    assert after.var() < 0.2 * before.var()
    for pattern in (STEPS / 800 - 1, np.sin(2 * np.pi * STEPS / 1461), np.cos(np.pi * STEPS / 2)):
        assert abs(pattern @ after.mean(axis=1) / (pattern @ pattern)) < 0.06
    assert "denoise=True" in " ".join(state.osg.summary().rows["notes"])


def test_a_mean_that_holds_the_weather_is_left_as_it_is():
    ds, state = fitted(5 * np.random.default_rng(1).normal(size=(1600, 2)) + NORMALS)
    assert (mean_of(state) - ds.x.mean("member").values[:, 0]).std() < 0.1
    assert "notes" not in state.osg.summary().rows


def test_a_forecasts_first_days_are_kept():
    spread = np.minimum(0.05 * 1.1 ** STEPS[:400], 1)[:, None]
    weather = np.random.default_rng(1).normal(size=(400, 2)) * (1 - spread)
    ds, state = fitted(weather + spread * NORMALS[:, :400])
    assert (np.abs(mean_of(state) - ds.x.mean("member").values[:, 0]) / spread)[:8].max() < 0.5


@pytest.mark.parametrize("method", ["moments", "paper"])
def test_a_value_does_not_depend_on_the_request(method):
    ds, basis = on_points(SIGNAL + NORMALS)
    state = ds.drop_isel(time=range(300, 420)).osg.fit(basis, method=method)
    whole = state.osg.emulate(2, seed=0, denoise=True)
    for steps in ([1000], [0, 299, 300, 1479]):
        part = state.osg.emulate(
            2, seed=0, denoise=True, time=whole.time[steps], at={"lat": [10.0], "lon": [1.0]}
        )
        xr.testing.assert_allclose(part, whole.isel(time=steps, lon=[1]), atol=1e-3)


def test_a_given_mean_is_denoised_with_or_without_its_spread(free):
    ds, state = free
    mean, spread = ds.mean("member"), ds.std("member")
    np.testing.assert_allclose(mean_of(state, mean=mean, spread=spread), mean_of(state), atol=1e-6)
    drawn = state.osg.emulate(20, seed=0, mean=mean, denoise=True).x.values[:, :, 0]
    assert (drawn - SIGNAL).var() == pytest.approx(1, abs=0.08)
    with pytest.raises(InputError, match="at every step of the mean"):
        state.osg.emulate(
            mean=mean, spread=spread.isel(time=slice(9)), time=mean.time[:9], denoise=True
        )
    hourly = mean.isel(time=slice(30)).assign_coords(
        time=pd.date_range("2000", periods=30, freq="h")
    )
    with pytest.raises(InputError, match="at the state's time step"):
        state.osg.emulate(mean=hourly, at=hourly.time.to_index(), denoise=True)


def test_rain_keeps_its_total_and_loses_extremes_that_the_members_shared():
    ds, state = fitted(np.maximum(NORMALS + 0.3, 0) ** 1.7, "tp")
    plain, drawn = (state.osg.emulate(20, seed=0, denoise=on).tp for on in (False, True))
    assert drawn.min() >= 0
    assert (drawn.mean() / ds.tp.mean()).item() == pytest.approx(1, abs=0.04)
    assert (drawn.quantile(0.999) / ds.tp.quantile(0.999)).item() == pytest.approx(1, abs=0.25)
    assert drawn.var("time").mean() < 0.9 * plain.var("time").mean()


def test_a_forecasts_first_days_of_rain_are_kept():
    told = np.maximum(1 - STEPS[:400, None] / 30, 0)
    weather = np.random.default_rng(1).normal(size=(400, 2))
    rain = np.maximum(0.5 + told * weather + np.sqrt(1 - told**2) * NORMALS[:, :400], 0) ** 2
    ds, state = fitted(rain * (1 + 0.01 * NORMALS[:, 400:800]), "tp")
    drawn = state.osg.emulate(seed=0, match=True, denoise=True).tp
    change = abs(drawn.mean("member") - ds.tp.mean("member"))
    assert change[:4].max() < 1e-5 < 0.1 < change[30:].mean()


def test_rains_dispersion_follows_the_season_but_not_one_years_downpours():
    days = np.arange(360 * 20)
    truth = 6 - 2 * np.cos(2 * np.pi * days / 360)
    variance = truth * np.random.default_rng(0).gamma(0.3, 1 / 0.3, len(days))
    ones = np.ones(len(days))
    pooled = _Denoised(
        mean=lambda rows: ones[rows, None, None],
        variance=lambda rows: variance[rows, None, None],
        step_indices=days,
        months=days // 30,
        strength=ones,
        cycle=1,
        limits=np.array([[0, np.inf]]),
        filter=None,
    )
    found = [pooled._dispersion(month).item() for month in range(240)]
    np.testing.assert_allclose(found, truth[15::30], rtol=0.25)
