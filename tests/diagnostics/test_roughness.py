"""First and second differences of anomalies."""

import numpy as np
import pytest
import xarray as xr
from builders import on_points
from scipy.signal import lfilter

from xosg._diagnostics import evaluate

BOTH = ["first_difference", "second_difference"]


def own_scores(ds):
    return ds.osg.evaluate(ds, scores=BOTH).sel(source="reference", field="v10")


def test_an_autoregression_along_a_row_has_its_closed_form():
    noise = np.random.default_rng(0).normal(size=(5, 10_000, 26))
    ds = on_points(lfilter([0.6], [1, -0.8], noise)[..., 20:])[0]
    found = ds.isel(member=slice(2)).osg.evaluate(ds, scores=BOTH).squeeze()
    zonal = found.sel(direction="zonal")
    np.testing.assert_allclose(zonal.first_difference[:, :-1], (2 - 2 * 0.8) ** 0.5, rtol=0.05)
    np.testing.assert_allclose(
        zonal.second_difference[:, 1:-1], (6 - 8 * 0.8 + 2 * 0.8**2) ** 0.5, rtol=0.05
    )
    assert found.sel(direction="meridional").to_dataarray().isnull().all()


@pytest.mark.parametrize("slab", [2_000_000, 3_000])
def test_they_are_xarrays_differences_and_stop_at_a_hole(ds, slab, monkeypatch):
    monkeypatch.setattr(evaluate, "SLAB_VALUES", slab)
    ds = ds.where((ds.latitude != 43) | (ds.longitude != 1)).sortby("latitude")
    found = own_scores(ds)
    for direction, dim in (("zonal", "longitude"), ("meridional", "latitude")):
        after, before = (ds.v10.shift({dim: n}) - ds.v10 for n in (-1, 1))
        for name, difference in zip(BOTH, (after, after + before), strict=True):
            expected = np.sqrt(difference.var("number", ddof=1, skipna=False).mean("time"))
            np.testing.assert_allclose(found[name].sel(direction=direction), expected, rtol=2e-4)


def curvilinear(ds):
    lat, lon = xr.broadcast(ds.latitude, ds.longitude)
    plain = ds.drop_vars(["latitude", "longitude"]).rename(latitude="j", longitude="i")
    return plain.assign_coords(
        lat=(("j", "i"), (lat + lon / 9).values), lon=(("j", "i"), lon.values)
    )


def unstructured(ds):
    cells = ds.stack(cell=["latitude", "longitude"]).reset_index("cell")
    return cells.isel(cell=np.random.default_rng(0).permutation(80))


@pytest.mark.parametrize(
    "regrid",
    [
        lambda ds: ds.assign_coords(longitude=ds.longitude % 360).sortby("longitude"),
        lambda ds: ds.transpose(..., "latitude"),
        curvilinear,
        lambda ds: curvilinear(ds).transpose(..., "j"),
        unstructured,
    ],
)
def test_every_kind_of_grid_finds_the_same_neighbours(ds, regrid):
    found, expected = (own_scores(x).to_dataarray().values.reshape(4, -1) for x in (regrid(ds), ds))
    np.testing.assert_allclose(np.sort(found), np.sort(expected), rtol=1e-5)


def test_only_a_station_between_two_others_has_a_second_difference(ds):
    stations = unstructured(ds).isel(cell=[0, 1, 2])
    stations = stations.assign_coords(
        latitude=("cell", [0.0, 0, 0]), longitude=("cell", [0.0, 1, 3])
    )
    found = own_scores(stations).second_difference.sel(direction="zonal")
    assert found.notnull().values.tolist() == [False, True, False]
