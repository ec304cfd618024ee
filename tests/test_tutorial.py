"""The synthetic ensemble has the shape, the statistics and the reproducibility it claims."""

import pickle

import numpy as np
import pytest
import xarray as xr

from xosg._synthetic import SyntheticWinds
from xosg.errors import InputError
from xosg.tutorial import synthetic_ensemble

SMALL = {"box": (40, 44, 20, 23), "members": 3}


@pytest.fixture(scope="module")
def winds():
    return synthetic_ensemble(400)


@pytest.fixture(scope="module")
def anomaly(winds):
    return winds - winds.mean("number")


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def assert_same(a, b):
    xr.testing.assert_allclose(a, b, rtol=0, atol=1e-5)


def test_it_looks_like_era5_and_says_it_is_synthetic(winds):
    assert list(winds) == ["u10", "v10"]
    assert winds.u10.dims == ("number", "time", "latitude", "longitude")
    assert winds.v10.shape == (10, 400, 37, 55)
    assert winds.latitude[[0, -1]].values.tolist() == [30, 12]
    assert winds.longitude[[0, -1]].values.tolist() == [33, 60]
    assert winds.time[1] == np.datetime64("2014-01-01T03")
    assert (winds.u10.dtype, winds.u10.units) == ("float32", "m s**-1")
    assert "Synthetic" in winds.title


def test_it_survives_netcdf(tmp_path):
    small = synthetic_ensemble(4, dtype="float64", **SMALL)
    small.to_netcdf(tmp_path / "small.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "small.nc"), small)
    assert small.u10.dtype == "float64"


def test_a_value_depends_only_on_member_time_and_position(winds):
    part = synthetic_ensemble(70, start="2014-01-09T06", **SMALL)
    assert_same(part, winds.sel(part.coords))


@pytest.mark.parametrize("freq", ["1h", "1D", "W", "MS", "YS-JUL"])
def test_a_later_start_continues_at_any_step(freq):
    whole = synthetic_ensemble(20, start="1965-01-01", freq=freq, **SMALL)
    later = synthetic_ensemble(7, start=whole.time.values[13], freq=freq, **SMALL)
    assert_same(later, whole.isel(time=slice(13, None)))


def test_another_seed_gives_other_members(anomaly):
    other = synthetic_ensemble(100, seed=1).u10
    assert abs(correlation(other - other.mean("number"), anomaly.u10[:, :100])) < 0.03


@pytest.mark.parametrize("chunks", [7, {"time": 7}])
def test_lazy_blocks_pickle_and_equal_the_eager_values(chunks):
    lazy = synthetic_ensemble(20, chunks=chunks, **SMALL)
    assert lazy.chunks["time"] == (7, 7, 6)
    assert_same(pickle.loads(pickle.dumps(lazy)).compute(), synthetic_ensemble(20, **SMALL))


def test_a_lazy_block_is_made_once_for_both_variables(monkeypatch):
    lengths, block = [], SyntheticWinds.block

    def counted(self, ticks, hours):
        lengths.append(len(ticks))
        return block(self, ticks, hours)

    monkeypatch.setattr(SyntheticWinds, "block", counted)
    lazy = synthetic_ensemble(20, chunks=7, **SMALL)
    assert lengths == []
    lazy.compute()
    assert sorted(lengths) == [6, 7, 7]


@pytest.mark.parametrize(
    ("box", "spacing", "shape"),
    [
        ((45, 45, 20, 20), 0.5, (1, 1)),
        ((0, 360, -90, 90), 90, (3, 4)),
        ((170, -170, 0, 5), 5, (2, 5)),
        ((0, 0.3, 0, 0.7), 0.1, (8, 4)),
    ],
)
def test_any_size_works(box, spacing, shape):
    tiny = synthetic_ensemble(1, members=2, box=box, spacing=spacing).u10
    assert tiny.shape == (2, 1, *shape)
    assert (tiny.std("number") > 0).all()


def test_a_global_grid_has_no_seam():
    options = {"members": 2, "spacing": 5}
    from_zero = synthetic_ensemble(9, box=(0, 360, -90, 90), **options)
    centred = synthetic_ensemble(9, box=(-180, 180, -90, 90), **options)
    assert_same(
        centred.assign_coords(longitude=centred.longitude % 360).sortby("longitude"), from_zero
    )


def test_the_spectrum_is_broad(anomaly):
    window = np.outer(np.hanning(37), np.hanning(55))
    power = (np.abs(np.fft.fft2(anomaly.u10.values[:, ::8] * window)) ** 2).mean((0, 1))
    wavenumber = np.hypot(np.fft.fftfreq(37)[:, None], np.fft.fftfreq(55))
    shares = np.histogram(wavenumber, [0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1], weights=power)[0]
    shares /= shares.sum()
    assert 0.85 < 1 - shares[-1] < 0.92
    assert shares.min() > 0.08


def test_anomalies_fade_and_drift_east(anomaly):
    u = anomaly.u10.values[:3]
    lagged = [correlation(u[:, lag:], u[:, :-lag]) for lag in (1, 2, 4, 9)]
    assert 0.5 < lagged[0] < 0.6
    assert lagged[0] > lagged[1] > lagged[2] > 0.02 > abs(lagged[3])
    eastward = correlation(u[:, 1:, :, 1:], u[:, :-1, :, :-1])
    westward = correlation(u[:, 1:, :, :-1], u[:, :-1, :, 1:])
    assert eastward > lagged[0] > westward


def test_anomalies_have_full_rank_in_time(anomaly):
    rows = anomaly.u10.values[0].reshape(400, -1).astype(float)
    eigenvalues = np.linalg.eigvalsh(rows @ rows.T)
    assert eigenvalues[0] > 1e-5 * eigenvalues[-1]  # rounding alone would give 1e-12


def test_components_are_correlated_and_members_are_not(winds, anomaly):
    assert 0.3 < correlation(anomaly.u10, anomaly.v10) < 0.4
    u = winds.u10.values
    assert abs(correlation(u[0] - u[1], u[2] - u[3])) < 0.04


def test_the_spread_has_the_size_and_tails_of_era5(winds, anomaly):
    assert 0.25 < winds.u10.std("number", ddof=1).mean() < 0.35
    squares = anomaly.u10.values.astype(float) ** 2
    assert 4.4 < np.mean(squares**2) / np.mean(squares) ** 2 < 5.6


def test_the_spread_follows_terrain_hour_and_weather(winds):
    spread = winds.u10.std("number")
    by_place, by_hour = spread.mean("time"), spread.groupby("time.hour").mean(...)
    assert 1.7 < by_place.max() / by_place.min() < 2.6
    assert 1.2 < by_hour.max() / by_hour.min() < 1.5
    weather = np.log(spread / by_place / by_hour.sel(hour=spread.time.dt.hour)).values
    assert correlation(weather[8:], weather[:-8]) > 0.2
    assert abs(correlation(weather[48:], weather[:-48])) < 0.1
    assert correlation(weather[..., 8:], weather[..., :-8]) > 0.4


def test_the_mean_has_weather_and_both_cycles():
    mean = synthetic_ensemble(3 * 2920, members=2, box=(45, 45, 20, 20)).u10.mean("number")
    assert 2 < mean.std() < 3
    assert np.ptp(mean.groupby("time.hour").mean().values) > 1.4
    seasons = mean.groupby("time.season").mean(...)
    assert seasons.sel(season="JJA") - seasons.sel(season="DJF") > 1.2


def offsets(steps, slow, **options):
    return synthetic_ensemble(steps, slow=slow, **options) - synthetic_ensemble(steps, **options)


def test_the_default_values_never_change():
    values = synthetic_ensemble(3, **SMALL).v10.values[2, :, 1, 4]
    np.testing.assert_allclose(values, [-5.32052, -5.91962, -6.44661], atol=1e-5)


@pytest.mark.parametrize("window", [1, 8, 64])
def test_means_of_slow_offsets_have_the_documented_variance(window):
    slow = {3: 0.3, 12: 0.2}
    added = offsets(1280, slow, box=(-20, 20, 0, 20), spacing=10, members=30).u10
    lags = np.subtract.outer(*[np.arange(window)] * 2)
    at_points = sum(size**2 * np.exp(-((lags / steps) ** 2)).mean() for steps, size in slow.items())
    axes = (added.latitude.values, added.longitude.values)
    share = np.prod([np.exp(-((np.subtract.outer(x, x) / 30) ** 2)).mean() for x in axes])
    means = added.coarsen(time=window).mean()
    assert (means**2).mean().item() == pytest.approx(at_points, rel=0.1)
    area = means.mean(["latitude", "longitude"])
    assert (area**2).mean().item() == pytest.approx(at_points * share, rel=0.1)


def test_an_endless_offset_is_steady_and_differs_between_members():
    added = offsets(3, {np.inf: 0.5}, box=(0, 360, -60, 60), spacing=30, members=60)
    assert_same(added.isel(time=0, drop=True), added.isel(time=2, drop=True))
    assert added.u10.std("number").mean().item() == pytest.approx(0.5, rel=0.05)
    assert correlation(added.u10, added.v10) == pytest.approx(-0.5, abs=0.05)


def test_slow_offsets_agree_in_any_window_and_chunks():
    slow = {5: 0.2, 300.5: 0.1, np.inf: 0.1}
    whole = synthetic_ensemble(300, slow=slow, members=4, box=(30, 50, 20, 24))
    part = synthetic_ensemble(20, start="2014-02-01", slow=slow, chunks=7, **SMALL)
    assert_same(part.compute(), whole.sel(part.coords))
    assert (
        part.u10.data.name
        != synthetic_ensemble(20, start="2014-02-01", chunks=7, **SMALL).u10.data.name
    )


@pytest.mark.parametrize(
    "option",
    [
        {"steps": 0},
        {"members": 2.5},
        {"seed": -1},
        {"box": (33, 60, 30, 12)},
        {"box": "ARP"},
        {"spacing": 0},
        {"freq": "often"},
        {"freq": "B"},
        {"start": "soon"},
        {"chunks": {"number": 1}},
        {"chunks": 0},
        {"dtype": "int16"},
        {"slow": 0.1},
        {"slow": {0.05: 240}},
        {"slow": {"30D": 0.1}},
        {"slow": {240: -1}},
        {"slow": {240: np.nan}},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        synthetic_ensemble(**option)
