import numpy as np
import pytest
import scipy
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._estimate import vecchia
from xosg._model.noise import SEGMENT, Noise, Use
from xosg._model.vecchia import Filter
from xosg._numerics import kernels
from xosg._sphere import ordering, sphere
from xosg._statistics.geometry import ConditioningSets


def scattered(count, seed=0):
    lon, lat = np.random.default_rng(seed).uniform(0, 10, (2, count))
    return sphere.unit_vectors(lon, lat)


@given(st.integers(1, 150), st.integers(0, 9), st.booleans())
def test_parents_are_the_nearest_earlier_points(count, seed, twice):
    vectors = np.tile(scattered(count, seed), (1 + twice, 1))
    order = ordering.coarse_to_fine(vectors)
    assert sorted(order) == list(range(len(vectors)))
    parents = ordering.earlier_neighbours(vectors, order, 5)
    chords = scipy.spatial.distance.cdist(vectors, vectors)
    for rank, point in enumerate(order):
        own = parents[point][parents[point] >= 0]
        assert set(own) <= set(order[:rank])
        assert len(own) >= min(rank, 3)
        np.testing.assert_allclose(
            chords[point, own], np.sort(chords[point, order[:rank]])[: len(own)], atol=1e-8
        )


def exact_filter(vectors, correlation, count):
    order = ordering.coarse_to_fine(vectors)
    vectors, correlation = vectors[order], correlation[np.ix_(order, order)]
    sets = ConditioningSets(ordering.earlier_neighbours(vectors, np.arange(len(order)), count))
    weights, left = vecchia.regressions(sets, correlation[tuple(sets.pairs.T)])
    return Filter(sets.parents, weights[None], left[:, None, None]), correlation


@pytest.mark.parametrize(("parents", "tolerance"), [(63, 1e-3), (10, 0.06)])
def test_the_filter_gives_a_known_covariance(parents, tolerance):
    vectors = scattered(SEGMENT)
    correlation = np.exp(-scipy.spatial.distance.cdist(vectors, vectors) / 0.08)
    spatial, correlation = exact_filter(vectors, correlation, parents)
    factor = spatial.astype(np.dtype(float))(np.eye(SEGMENT)[None])[0]
    np.testing.assert_allclose(factor @ factor.T, correlation, atol=tolerance)
    np.testing.assert_allclose(
        vecchia.covariances(spatial, np.zeros((1, SEGMENT), int), np.dtype(float))[0].ravel(),
        (factor**2).sum(axis=1),
    )
    needed = spatial.ancestors(np.array([20]))
    part = spatial.at(needed).astype(np.dtype(float))(np.eye(SEGMENT)[None, needed])[0]
    np.testing.assert_allclose(part[-1], factor[20])


@given(st.integers(0, 300), st.integers(1, 40))
def test_pair_products_are_numpys(rows, points):
    values = np.random.default_rng(rows).normal(size=(rows, 2, points))
    sets = ConditioningSets(ordering.earlier_neighbours(scattered(points), np.arange(points), 3))
    first, second = sets.pairs.T
    expected = (values[..., first] * values[..., second]).sum(axis=0)
    np.testing.assert_allclose(sets.products(values), expected, atol=1e-10)


def test_memory_is_scipys_filter():
    x = np.random.default_rng(0).normal(size=(1, 2 * SEGMENT))
    parts, carried = [part.copy() for part in np.hsplit(x, 2)], np.zeros(1)
    for part in parts:
        kernels.persist(part, np.array([0.8]), np.array([0.6]), carried)
    np.testing.assert_allclose(np.hstack(parts), scipy.signal.lfilter([0.6], [1, -0.8], x))


def test_addressed_normals_are_normal_independent_and_fixed_by_their_address():
    key = Noise(3, 0, np.dtype(float)).key(Use.LOCAL, np.arange(2))
    x, second = key.normals(0, np.arange(-500, 500), 1000)
    assert scipy.stats.kstest(x.ravel(), "norm").pvalue > 0.01
    assert np.abs(x).max() > 4.4
    other = key.normals(1, np.arange(-500, 500), 1000)[0]
    shifted = (x[1:], x[:-1]), (x[:, 1:], x[:, :-1]), (x[:, 4:], x[:, :-4])
    for a, b in (*shifted, (x, other), (x, second)):
        assert abs((a * b).mean()) < 4e-3
    np.testing.assert_array_equal(key.normals(0, np.array([7]), 9)[0, 0], x[507, :9])


@pytest.mark.parametrize("unstructured", [False, True])
def test_a_smooth_slanting_residual_keeps_its_texture(unstructured):
    """Streaks along rows and columns would show in the diagonals and in the curvature."""
    white = np.random.default_rng(0).normal(size=(8, 60, 36, 36))
    y, x = np.mgrid[-6:7, -6:7]
    kernel = np.exp(-((x + y) ** 2) / 14 - (x - y) ** 2 / 4)
    z = scipy.signal.fftconvolve(white, kernel[None, None], "valid", axes=(2, 3))
    coords = {"member": range(8), "time": range(60), "lat": np.arange(24.0), "lon": np.arange(24.0)}
    real = xr.DataArray(z, coords, name="x")
    given = real.stack(cell=["lat", "lon"]).reset_index("cell") if unstructured else real
    drawn = given.osg.fit(modes=6).osg.emulate(seed=0).x.values.reshape(z.shape)

    def roughness(values):
        a = values - values.mean(axis=0)
        diagonals = a[..., 1:, 1:] - a[..., :-1, :-1], a[..., 1:, :-1] - a[..., :-1, 1:]
        differences = [np.diff(a, n, axis) for n in (1, 2) for axis in (2, 3)]
        return np.array([d.std() for d in (*diagonals, *differences)])

    np.testing.assert_allclose(roughness(drawn) / roughness(z), 1, atol=0.2)


def test_the_texture_of_a_few_maps_is_not_memorised():
    """Ten parents fit six maps exactly, and members would then be mixtures of those six."""
    ds = xosg.tutorial.synthetic_ensemble(120, members=4, box=(0, 9, 40, 47), spacing=1)[["u10"]]
    drawn = ds.isel(time=[0, 1]).osg.fit(modes=2).osg.emulate(300, seed=0)

    def share_of_eight_patterns(members):
        maps = (members.u10 - members.u10.mean("number")).values.reshape(-1, 80)
        variances = np.linalg.eigvalsh(np.corrcoef(maps.T))
        return variances[-8:].sum() / variances.sum()

    assert share_of_eight_patterns(drawn) == pytest.approx(share_of_eight_patterns(ds), abs=0.12)
