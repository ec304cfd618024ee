import warnings

import dask
import numpy as np
import pyshtools
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xosg import Region, _options
from xosg._advice import for_the_shell
from xosg._sphere.domains import Cap
from xosg._sphere.slepian import largest_bandlimit
from xosg.errors import InputError, XosgWarning


def grid(spacing, west=-180, east=180, south=-90, north=90):
    lon = np.arange(west, east + spacing / 2, spacing)
    return xr.Dataset(
        coords={"lat": np.arange(south, north + spacing / 2, spacing), "lon": lon[lon < west + 360]}
    )


GLOBE, ARABIA = grid(3), grid(0.5, 33, 60, 12, 30)


def test_arp_matches_the_converged_eigenvalues():
    basis = ARABIA.slepian.basis("ARP")
    assert basis.isel(mode=0).count() == 1215
    assert (basis.bandlimit, basis.region, basis.sizes["mode"]) == (181, "ARP", 301)
    assert basis.shannon_number == pytest.approx(219.0159, abs=1e-4)
    expected = [0.9991523, 0.8164889, 0.2913859, 0.0107352]
    np.testing.assert_allclose(basis.eigenvalue[[121, 191, 234, 299]], expected, atol=2e-7)


@pytest.mark.parametrize(("bandlimit", "modes"), [(96, 101), (144, 201)])
def test_modes_alone_picks_the_band_limit(bandlimit, modes):
    basis = ARABIA.slepian.basis("ARP", modes=modes)
    assert (basis.bandlimit, basis.sizes["mode"]) == (bandlimit, modes)
    assert 0.01 <= basis.eigenvalue[-1] < 0.015


@given(st.floats(-180, 360), st.floats(-90, 90), st.sampled_from([12, 30, 100]))
def test_caps_match_pyshtools_wherever_they_are(lon, lat, radius):
    ours = GLOBE.slepian.basis(Region.cap(lon, lat, radius), bandlimit=14).eigenvalue
    theirs = pyshtools.Slepian.from_cap(radius, 13).eigenvalues
    assert len(ours) == (theirs >= 0.01).sum()
    np.testing.assert_allclose(ours, theirs[: len(ours)], atol=1e-7)


def test_an_irregular_mask_agrees_with_pyshtools():
    lat, lon = 90 - np.arange(180.0), np.arange(360.0)
    blob = ((lon - 60) / 45) ** 2 + ((lat[:, None] - 20 - 12 * np.sin(lon / 14)) / 28) ** 2 < 1
    blob &= (np.abs(lon - 55) > 8) | (np.abs(lat[:, None] - 15) > 6)
    mask = xr.DataArray(blob, {"lat": lat, "lon": lon})
    ours = mask.slepian.basis(mask, bandlimit=13).eigenvalue
    theirs = pyshtools.Slepian.from_mask(blob.astype(int), 12).eigenvalues
    np.testing.assert_allclose(ours, theirs[: len(ours)], atol=5e-4)


@given(st.floats(-400, 170))
def test_a_region_keeps_its_eigenvalues_across_the_date_line(shift):
    shape = np.array([(0, 0), (30, 5), (25, 30), (12, 14), (-5, 25)], dtype=float)
    moved = shape.copy()
    moved[:, 0] = (moved[:, 0] + shift + 180) % 360 - 180
    here, there = (GLOBE.slepian.basis(Region.polygon(s), bandlimit=24) for s in (shape, moved))
    np.testing.assert_allclose(there.eigenvalue, here.eigenvalue, atol=1e-7)


@pytest.mark.parametrize("mode", [0, 17, 40])
def test_exported_coefficients_give_the_basis_back(mode, tmp_path):
    grid(1.5, 33, 60, 12, 30).slepian.basis("ARP").to_netcdf(tmp_path / "basis.nc")
    basis = xr.load_dataarray(tmp_path / "basis.nc")
    coefficients = basis.slepian.to_shcoeffs(mode)
    points = basis.sel(mode=mode).stack(point=["lat", "lon"]).dropna("point")
    values = coefficients.expand(lat=points.lat.values.copy(), lon=points.lon.values.copy())
    np.testing.assert_allclose(values, points, atol=1e-6)
    assert (coefficients.coeffs**2).sum() == pytest.approx(1, abs=1e-6)


def test_functions_are_orthogonal_on_the_region_with_norm_lambda():
    fine = grid(0.25, 0.125, 29.9, 10.125, 39.9)
    basis = fine.slepian.basis(Region.box(0, 30, 10, 40), bandlimit=20)
    values = (basis * np.sqrt(np.cos(np.radians(basis.lat))) * np.radians(0.25)).values.reshape(
        len(basis), -1
    )
    np.testing.assert_allclose(values @ values.T, np.diag(basis.eigenvalue), atol=2e-4)


def test_holes_parts_and_poles_have_the_right_area():
    def shannon(region):
        basis = GLOBE.slepian.basis(region, bandlimit=12, threshold=1e-7)
        assert basis.eigenvalue.sum() == pytest.approx(basis.shannon_number, abs=5e-3)
        return basis.shannon_number

    outer, inner = shapely.box(0, 0, 60, 60), shapely.box(20, 20, 40, 40)
    assert shannon(outer.difference(inner)) == pytest.approx(shannon(outer) - shannon(inner))
    assert shannon(outer.union(shapely.box(-120, -60, -60, 0))) == pytest.approx(2 * shannon(outer))
    arctic = shannon(Region.cap(0, 90, 30))
    assert shannon(Region.box(-180, 180, 60, 90)) == pytest.approx(arctic)
    assert shannon(Region.polygon([(0, 60), (120, 60), (-120, 60)])) == pytest.approx(arctic)


def test_it_concentrates_on_what_the_grid_covers():
    basis = grid(1, 10, 29, 0, 19).slepian.basis(Region.box(0, 19.5, -20, 9.5), bandlimit=60)
    covered = GLOBE.slepian.basis(Region.box(9.5, 19.5, -0.5, 9.5), bandlimit=60)
    assert basis.shannon_number == pytest.approx(covered.shannon_number)


def test_there_are_never_more_modes_than_points():
    assert grid(1, 5, 5, 5, 5).slepian.basis().shape == (1, 1, 1)
    with pytest.warns(XosgWarning, match="resolve only"):
        assert len(grid(1, 0, 2, 0, 2).slepian.basis(modes=30)) <= 9


def test_a_large_default_is_lowered_with_a_message(monkeypatch):
    assert largest_bandlimit(Cap(0, 0, 180), _options.USUAL_MODES) == 31
    monkeypatch.setattr(_options, "USUAL_MODES", 90)
    with pytest.warns(XosgWarning, match="band limit, 16, .* lowered to 9") as caught:
        assert grid(6).slepian.basis().sizes["mode"] == 81
    assert "--bandlimit or --modes" in for_the_shell(caught[0].message.advice)


def test_projection_is_least_squares(ds):
    coefficients = ds.astype(float).slepian.project()
    design = coefficients.basis.values.reshape(coefficients.sizes["mode"], -1).T
    expected = np.linalg.lstsq(design, ds.u10[2].values.reshape(96, -1).T.astype(float))[0].T
    assert coefficients.u10.dims == ("number", "time", "mode")
    np.testing.assert_allclose(coefficients.u10[2], expected, atol=1e-10)


def test_the_basis_rides_through_selection_arithmetic_and_files(ds, tmp_path):
    coefficients = ds.slepian.project(Region.box(-2, 4, 41, 46))
    (2 * coefficients.isel(mode=slice(1, 5), time=3)).to_netcdf(tmp_path / "c.nc")
    smooth = xr.load_dataset(tmp_path / "c.nc").slepian.reconstruct()
    expected = 2 * (coefficients.v10[:, 3, 1:5] * coefficients.basis[1:5]).sum("mode")
    assert smooth.v10.shape == (5, 6, 7)
    np.testing.assert_allclose(smooth.v10, expected, atol=1e-5)


def test_a_dataarray_takes_its_basis(ds):
    basis, coefficients = ds.slepian.basis(), ds.u10.slepian.project()
    again = coefficients.slepian.reconstruct(basis).slepian.project(basis)
    np.testing.assert_allclose(again, coefficients, atol=1e-5)
    assert again.name == "u10"
    with pytest.raises(InputError, match=r"reconstruct\(basis\)"):
        coefficients.slepian.reconstruct()
    with pytest.raises(InputError, match="do not include"):
        coefficients.slepian.reconstruct(basis[:3])


def refuse(*_, **__):
    raise AssertionError("computed")


@pytest.mark.parametrize("center", [False, True])
def test_dask_input_stays_lazy(ds, center):
    with dask.config.set(scheduler=refuse):
        lazy = ds.chunk(time=40, latitude=3).slepian.project(center=center).slepian.reconstruct()
    assert lazy.u10.chunks
    expected = ds.slepian.project(center=center).slepian.reconstruct()
    xr.testing.assert_allclose(lazy.compute(), expected, atol=1e-5)


@pytest.mark.parametrize("maps", [{}, {"time": 0, "number": 0}])
def test_the_regional_mean_is_taken_out_and_put_back(ds, maps, tmp_path):
    ds = ds.astype(float).isel(maps).where((ds.longitude > -3) | (ds.latitude > 41)) + 290
    mean = ds.weighted(np.cos(np.radians(ds.latitude))).mean(["latitude", "longitude"])
    plain = (ds - mean).slepian.project()
    expected = plain.slepian.reconstruct() + mean
    ds.slepian.project(center=True).to_netcdf(tmp_path / "all.nc")
    ds.v10.slepian.project(center=True).to_netcdf(tmp_path / "one.nc")
    centred = xr.load_dataset(tmp_path / "all.nc")
    np.testing.assert_allclose(centred.u10, plain.u10, atol=1e-6)
    np.testing.assert_allclose(centred.u10_regional_mean, mean.u10)
    xr.testing.assert_allclose(centred.slepian.reconstruct(), expected, rtol=1e-8)
    for one in (xr.load_dataarray(tmp_path / "one.nc"), centred.v10.rename("north")):
        xr.testing.assert_allclose(one.slepian.reconstruct(centred.basis), expected.v10, rtol=1e-8)


def test_a_regional_mean_that_was_lost_is_warned_of(ds):
    with pytest.warns(XosgWarning, match="lost its coordinate u10_regional_mean"):
        ds[["u10"]].slepian.project(center=True).mean("time").slepian.reconstruct()


def test_an_offset_is_warned_of_when_it_is_computed_and_anomalies_are_not(ds):
    kelvin = ds.u10 + 290
    with warnings.catch_warnings(action="error", category=XosgWarning):
        with dask.config.set(scheduler=refuse):
            lazy = kelvin.chunk(time=40).slepian.project()
        anomalies = kelvin - kelvin.mean("number")
        for harmless in (ds, anomalies, anomalies[0, 0], 0 * anomalies, kelvin[..., :1, :1]):
            harmless.slepian.project()
        kelvin.slepian.project(center=True)
        (anomalies[0, 0] / 100 + 1).assign_attrs(units="K").slepian.project()
    for compute in (kelvin.slepian.project, lazy.compute):
        with pytest.warns(
            XosgWarning, match="u10 has a mean of 2.* wrong. Pass center=True"
        ) as caught:
            compute()
        assert len(caught) == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_land_stays_missing_and_stray_gaps_are_refused(ds, lazy):
    sea = ds.where((ds.longitude > -3) | (ds.latitude > 41))
    smooth = (sea.chunk(time=50) if lazy else sea).slepian.project().slepian.reconstruct()
    np.testing.assert_array_equal(smooth.u10.isnull(), sea.u10.isnull())
    sea.u10[1, 70, 2, 5] = np.nan
    with pytest.raises(InputError, match="u10 has 1 missing"):
        (sea.chunk(time=50) if lazy else sea).slepian.project().compute()


def test_another_basis_than_the_one_projected_on_is_refused(ds):
    with pytest.raises(InputError, match="other eigenvalues"):
        ds.u10.slepian.project(modes=5).slepian.reconstruct(ds.slepian.basis())
