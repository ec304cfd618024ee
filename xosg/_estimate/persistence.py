"""The simple model of a short record: its leading patterns persist each in its own way.

Broad patterns outlast fine ones, and so make most of a long mean. One persistence for all of a
field's modes would lose that. So the leading principal components get an autoregression each, and
only the rest share their field's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray

from xosg._numerics.arrays import by_field, ratio

# At most this many patterns get a persistence of their own: one for every few entries and maps.
_MOST_PATTERNS, _FEW = 24, 4
# Their directions need not be exact. They take this many spare vectors, and rounds of products.
_SPARE, _ROUNDS = 16, 4
# A field's other modes make up its persistence only as far as they hold over this share of it.
_STEADYING = 0.05


@dataclass(frozen=True)
class Observed:
    lagged: ndarray  # the entries' correlations, (lag from 0, entry, entry)
    grams: ndarray  # (field, mode, mode): xᵀ G x is the sum of a field's squares over its points
    attenuation: ndarray  # (lag from 1, field): what the lags have been raised for


def sources(observed: Observed, root: ndarray, maps: int) -> tuple[ndarray, ndarray]:
    """A mixing M with MᵀM = root², and its sources' autocorrelations (lag from 1, source).

    The components are those of the maps, with each field scaled to a variance of 1. For x = u root,
    their directions q in u are the eigenvectors of root G root, and their amplitudes x G root q.
    """
    (fields, modes, _), lagged = observed.grams.shape, observed.lagged
    pooled = np.array(
        [np.einsum("ffab,fab->f", by_field(x, modes), observed.grams) for x in lagged]
    )
    grams, wanted = ratio(observed.grams, pooled[0, :, None, None]), ratio(pooled[1:], pooled[0])

    def weighted(x: ndarray) -> ndarray:
        return (grams @ x.reshape(fields, modes, x.shape[1])).reshape(x.shape)

    count, mixing, directions = min(_MOST_PATTERNS, min(len(root), maps) // _FEW), root, root[:, :0]
    if count:
        directions = _leading(lambda x: root @ weighted(root @ x), len(root), count)
        mixing = _rotated(root, directions)
    shares = (mixing.T * weighted(mixing.T)).reshape(fields, modes, -1).sum(axis=1)
    shares = ratio(shares, shares.sum(axis=1, keepdims=True))  # of each source in each field

    amplitudes = weighted(root @ directions)
    covariances = (amplitudes * (lagged @ amplitudes)).sum(axis=1)
    of_fields = ratio(shares[:, :count], shares[:, :count].sum(axis=0))
    usual, raised = wanted @ of_fields, ratio(covariances[1:], covariances[0])
    # A broad pattern loses less to attenuation than a point, so it is raised no further than one.
    found = np.median([usual, raised, raised * (observed.attenuation @ of_fields)], axis=0)
    # A component with no variance beyond rounding has no persistence of its own.
    real = covariances[0] > 1e-12 * covariances[0].max(initial=0)
    excess = real * (found - usual)
    # Each keeps what chance does not explain: an autocorrelation's variance is (1 − ρ²) / maps.
    chance = ratio((1 - usual.clip(-1, 1) ** 2).sum(axis=1) / maps, (excess**2).sum(axis=1), 1)
    own = usual + excess * (1 - chance).clip(0)[:, None]

    # By least squares, the other sources of each field make up what those leave of its persistence.
    in_field = np.repeat(np.eye(fields), modes, axis=0)[count:]
    rest, left = shares[:, count:] @ in_field, wanted - own @ shares[:, :count].T
    steadied = rest.T @ rest + _STEADYING**2 * np.eye(fields)
    others = wanted + np.linalg.solve(steadied, rest.T @ (left - wanted @ rest.T).T).T
    return mixing, np.hstack([own, others @ in_field.T])


def _leading(times: Callable[[ndarray], ndarray], size: int, count: int) -> ndarray:
    """A matrix's leading eigenvectors, from its products (Halko, Martinsson and Tropp, 2011)."""
    span = np.random.default_rng(0).standard_normal((size, min(count + _SPARE, size)))
    for _ in range(_ROUNDS):
        span = np.linalg.qr(times(span))[0]
    return span @ np.linalg.eigh(span.T @ times(span))[1][:, : -count - 1 : -1]


def _rotated(root: ndarray, directions: ndarray) -> ndarray:
    """Qᵀ root, where Q starts with these directions and leaves all else nearly in its place.

    Householder's reflections give the same Q whatever the directions' signs.
    """
    reflectors, sizes = scipy.linalg.qr(directions, mode="raw")[0]
    return scipy.linalg.lapack.dormqr("L", "T", reflectors, sizes, root, 64 * len(root))[0]
