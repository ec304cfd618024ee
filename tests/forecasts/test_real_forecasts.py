"""On real files, judged by members that were not given. benchmarks/forecasts.py has more."""

import numpy as np
import pytest
import xarray as xr

import xosg


def test_two_seas5_members_get_the_spread_of_the_other_49(data):
    hindcasts = xr.open_dataset(data / "seas5_korea_hindcasts.nc", decode_timedelta=True)
    with hindcasts:
        state = hindcasts.isel(time=[0, 1, 11, 12]).osg.fit()
    assert state.nbytes < hindcasts.nbytes / 6 / 5  # of these four starts
    real = xr.load_dataset(data / "seas5_korea_jan2017.nc").t2m
    drawn = real.isel(number=[1, 2]).osg.enlarge(100, state, seed=0).t2m
    ours, theirs = (x.var("number", ddof=1) for x in (drawn, real.drop_isel(number=[1, 2])))
    for leads in np.split(np.arange(215), [1, 4, 10, 30]):
        assert 0.75 < np.sqrt(ours[leads].mean() / theirs[leads].mean()) < 1.25


def test_denoised_rain_has_the_real_extremes(data):
    with xosg.open_ensemble(data / "system4_iberia_rain.nc") as opened:
        real = opened.tp[:, :, ::3, ::3].load()
    drawn = real.osg.enlarge(20, seed=0, denoise=True).tp
    assert np.quantile(drawn, 0.9999) / np.quantile(real, 0.9999) == pytest.approx(1, abs=0.2)
