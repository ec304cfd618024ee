import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xosg._coords.grids import Grid, GridPoints
from xosg._coords.weights import Weights, weighted


def footprint(lon, lat, listed=False, keep=lambda grid: grid.known):
    data = xr.Dataset(
        coords={"lat": ("p" if listed else "lat", lat), "lon": ("p" if listed else "lon", lon)}
    )
    grid = Grid.of(data, "lat", "lon", data.dims)
    return GridPoints(grid, np.flatnonzero(keep(grid)))


def field(points):
    return points.vectors @ [1.0, -2.0, 0.5]


def miss(source, target, kind):
    weights = Weights.of(source, target)
    return weighted(getattr(weights, kind), field(source)[weights.points]) - field(target)


GLOBE = footprint(np.arange(0, 360, 5.0), np.arange(90, -91, -5.0))
SCATTERED = footprint(*np.random.default_rng(0).uniform(-20, 20, (2, 900)), listed=True)
COAST = footprint(np.arange(-20, 21, 2.0), np.arange(-20, 21, 2.0), keep=lambda g: g.lon < g.lat)


@given(st.floats(-360, 360), st.floats(-90, 90))
def test_a_smooth_field_is_recovered_anywhere_on_the_globe(lon, lat):
    target = footprint([lon, 359, -1, 10], [lat, 3, 89, 90], listed=True)
    assert np.abs(miss(GLOBE, target, "mean")).max() < 5e-3
    assert np.abs(miss(GLOBE, target, "anomaly")).max() < 2e-2


def test_a_smooth_field_is_recovered_among_scattered_points():
    target = footprint(np.linspace(-15, 15, 40), np.linspace(-15, 15, 40))
    assert np.abs(miss(SCATTERED, target, "mean")).mean() < 2e-3


@pytest.mark.parametrize("source", [GLOBE, SCATTERED, COAST])
def test_weights_are_exact_on_points_and_have_no_jumps(source):
    assert Weights.of(source, source).on_points
    line = footprint(np.linspace(-9, 9, 3001), np.linspace(3, 7, 3001), listed=True)
    weights = Weights.of(source, line)
    for matrix in (weights.anomaly, weights.mean, weights.variance):
        np.testing.assert_allclose(matrix.sum(axis=1), 1, atol=1e-7)
        assert np.abs(np.diff(matrix.toarray(), axis=0)).max() < 0.03
    assert weights.variance.min() >= 0
