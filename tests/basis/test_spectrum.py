import dask
import numpy as np
import pyshtools
import pytest
import scipy
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from xosg import Region
from xosg._sphere import multitaper, sphere
from xosg.errors import InputError, XosgWarning
from xosg.plot import spectrum as plot

CAP = Region.cap(175, 50, 30)


@pytest.fixture(scope="module")
def harmonics():
    """A red field of degrees up to 40, about 290."""
    field = pyshtools.SHCoeffs.from_random(np.arange(1.0, 42) ** -2, seed=0)
    field.coeffs[0, 0, 0] = 290
    return field


@pytest.fixture(scope="module")
def globe(harmonics):
    grid = harmonics.expand(lmax=44, extend=False)
    return xr.DataArray(grid.data, {"lat": grid.lats(), "lon": grid.lons()}, attrs={"units": "K"})


def test_a_cap_agrees_with_pyshtools(harmonics, globe):
    ours = globe.slepian.spectrum(CAP, bandlimit=18)
    windows = pyshtools.SHWindow.from_cap(30, 17)
    count = int((windows.eigenvalues >= 0.99).sum())
    # Without the padding, pyshtools stops at degree 40 - 17.
    theirs, _ = windows.multitaper_spectrum(harmonics.pad(60), count, clat=50, clon=175)
    assert (ours.tapers, ours.units) == (count, "K^2")
    assert ours.concentration == pytest.approx(windows.eigenvalues[:count].mean())
    np.testing.assert_allclose(ours[:41], theirs[:41], rtol=0.08)
    # The difference is what pyshtools sees of the map outside the cap.
    inside = CAP._domain.contains(*np.meshgrid(globe.lon, globe.lat))
    mean = globe.weighted(inside * np.cos(np.radians(globe.lat + 0 * globe.lon))).mean().item()
    flat = pyshtools.SHGrid.from_array(np.where(inside, globe, mean)).expand().pad(60)
    theirs, _ = windows.multitaper_spectrum(flat, count, clat=50, clon=175)
    np.testing.assert_allclose(ours[:28], theirs[:28], rtol=0.01)


def test_the_globe_has_the_plain_spectrum(harmonics, globe):
    ours = globe.slepian.spectrum()
    np.testing.assert_allclose(ours[:41], harmonics.spectrum(), rtol=0.01)
    assert ours[41:].sum() < 1e-4 * ours[1:].sum()


@pytest.mark.parametrize("kind", ["curvilinear", "thinned"])
def test_other_kinds_of_grid_give_the_same(globe, kind):
    north = globe.sel(lat=slice(76, 0))
    lat, lon = (x.values for x in xr.broadcast(north.lat, north.lon))
    dims = ("y", "x")
    other = xr.DataArray(north.values, {"lat": (dims, lat), "lon": (dims, lon)}, dims)
    if kind == "thinned":
        other = other.stack(cell=dims)[((lat < 55) | (lon % 4 == 0)).ravel()]
    cap = Region.cap(175, 42, 28)
    ours, theirs = (x.slepian.spectrum(cap, bandlimit=18, center=True) for x in (other, north))
    np.testing.assert_allclose(ours[:35], theirs[:35], rtol=0.1)


@settings(max_examples=8)
@given(st.floats(-180, 180), st.floats(-90, 90), st.sampled_from([0.3, 20, 180]))
def test_the_transform_keeps_the_addition_theorem(lon, lat, radius):
    random, degrees = np.random.default_rng(0), round(20 + 300 / radius)
    near = sphere.unit_vectors(random.uniform(0, 360, 9), 90 - random.uniform(0, radius, 9))
    points, values = sphere.move_pole(near, lon, lat), random.standard_normal(9)
    blocks = multitaper.Transform(points, 2 * degrees)(values[:, None])
    ours = np.concatenate([(np.abs(block) ** 2).sum(axis=(0, 2)) for block in blocks])[:degrees]
    n = np.arange(degrees)
    kernel = scipy.special.eval_legendre(n[:, None, None], (points @ points.T).clip(-1, 1))
    np.testing.assert_allclose(ours, kernel @ values @ values * (2 * n + 1) / 4 / np.pi, rtol=2e-3)


def test_legendre_functions_outlive_the_underflow_of_their_start():
    *_, last = multitaper.legendre(np.array([0.2]), 560, 2600)
    total = 2 * (last[:, -1] ** 2).sum() - last[0, -1, 0] ** 2
    assert total == pytest.approx((2 * 2599 + 1) / (4 * np.pi), rel=1e-6)


@pytest.mark.parametrize("spacing", [0.02, 1])
def test_noise_keeps_its_mean_square_and_a_constant_stays_below_the_band_limit(spacing):
    axis, noise = spacing * np.arange(14), np.random.default_rng(0).normal(0, 3, (40, 14, 14))
    maps = xr.DataArray(noise, {"lat": axis, "lon": axis}, ("map", "lat", "lon"))
    power, offset = maps.slepian.spectrum(), (maps[0] + 290).slepian.spectrum()
    assert power.sum("degree").mean() == pytest.approx(9, rel=0.06)
    assert offset.sum() == pytest.approx(290**2, rel=0.01)
    np.testing.assert_allclose(*(x[int(power.bandlimit) :] for x in (offset, power[0])), rtol=1e-3)


def test_dask_input_stays_lazy_and_finds_the_same_land(ds, tmp_path):
    sea = ds.isel(time=slice(4)).where((ds.longitude > -3) | (ds.latitude > 42))
    sea.u10[1, 2] = np.nan
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = sea.chunk(time=3, latitude=5).slepian.spectrum()
    assert lazy.u10.chunks
    lazy.to_netcdf(tmp_path / "power.nc")
    expected = sea.slepian.spectrum()
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "power.nc"), expected, atol=1e-7)
    assert expected.u10.isnull().sum() == expected.u10[1, 2].isnull().sum() == expected.degree.size


def test_tapers_that_do_not_suit_are_refused_or_warned_of(ds):
    one = ds.u10[0, 0]
    with pytest.raises(InputError, match="finer than the grid"):
        one.slepian.spectrum(bandlimit=500)
    with pytest.raises(InputError, match="band limit 2 gives only"):
        one.slepian.spectrum(bandlimit=2, tapers=5)
    with pytest.warns(XosgWarning, match="leaks.*Raise bandlimit="):
        one.slepian.spectrum(bandlimit=20)


@pytest.mark.parametrize(
    ("name", "variable"), [("pop_curvilinear.nc", "SST"), ("cosmoe_rotated.nc", "VMAX_10M")]
)
def test_real_grids_keep_their_mean_square(data, name, variable):
    maps = xr.load_dataset(data / name)[variable][-2:]
    total = maps.slepian.spectrum().sum("degree").mean()
    assert total == pytest.approx(float((maps**2).mean()), rel=0.15)


def test_the_plot_shows_members_that_are_too_rough(ds):
    real = ds.isel(time=slice(3))
    rough = real + 0.3 * np.random.default_rng(0).standard_normal(real.u10.shape)
    anomalies = [(x - x.mean("number")) * np.sqrt(5 / 4) for x in (rough, real)]
    curves = [
        [line.get_ydata() for line in plot(*sides, field="v10", ax=Figure().add_subplot())]
        for sides in ((rough, real), [x.slepian.spectrum() for x in anomalies])
    ]
    np.testing.assert_allclose(*curves, rtol=1e-3)
    assert curves[0][0][-1] > 3 * curves[0][1][-1]
    with pytest.raises(InputError, match="two ensembles; or two spectra"):
        plot(real.slepian.spectrum(), real)
