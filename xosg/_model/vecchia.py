"""Fields with a given local covariance, on any set of points (Vecchia, 1988).

The points are put in order, from coarse to fine, and each is regressed on a few earlier
neighbours, its *parents*. A field is then drawn point by point: the regression on the parents,
plus a shock. Fitting needs only the products of the pairs within each family.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.noise import SEGMENT, Noise, Use
from xosg._numerics.arrays import ratio

PARENTS = 10
# Keeps the regressions well within what float32 can carry.
_RIDGE = 1e-4
_MOST_PROBES = 1536


@dataclass(frozen=True)
class Families:
    """Each point with its parents (point, parent), where −1 is none."""

    parents: ndarray
    # Whose parents each row gives, if not those of each point in turn.
    children: ndarray | None = None

    @cached_property
    def members(self) -> ndarray:
        """(point, parent + 1): the parents and, last, the point. It stands in for any lacking."""
        own = (np.arange(len(self.parents)) if self.children is None else self.children)[:, None]
        return np.hstack([np.where(self.parents < 0, own, self.parents), own]).astype(np.int64)

    @cached_property
    def _pair_keys(self) -> tuple[ndarray, ndarray]:
        first, second = (self.members[:, side] for side in np.triu_indices(self.members.shape[1]))
        keys = np.maximum(first, second) * 2**31 + np.minimum(first, second)
        return np.unique(keys, return_inverse=True)

    @cached_property
    def pairs(self) -> ndarray:
        """(pair, 2): every two points that share a family, and each point with itself."""
        return np.column_stack(np.divmod(self._pair_keys[0], 2**31)).astype(np.int32)

    def products(self, values: ndarray) -> ndarray:
        """(field, pair): Σ over the leading axes of values (..., field, point)."""
        from xosg._numerics import kernels

        out = np.zeros((values.shape[-2], len(self.pairs)))
        rows = np.ascontiguousarray(values).reshape(-1, *values.shape[-2:])
        by_point = np.empty((rows.shape[2], 2 * SEGMENT), rows.dtype)
        for field, total in enumerate(out):
            for first in range(0, len(rows), 2 * SEGMENT):
                kernels.by_point(rows, first, field, by_point)
                kernels.pair_products(by_point, self.pairs, total, rows.dtype.type(0))
        return out

    def squares(self, products: ndarray) -> ndarray:
        """Each point's product with itself, (..., point)."""
        return products[..., self.pairs[:, 0] == self.pairs[:, 1]]

    def correlations(self, products: ndarray) -> ndarray:
        size = np.sqrt(self.squares(products))
        return ratio(products, size[..., self.pairs[:, 0]] * size[..., self.pairs[:, 1]])

    def regressions(self, correlations: ndarray) -> tuple[ndarray, ndarray]:
        """For one field: each point's weights on its parents, and the standard deviation left."""
        size = self.members.shape[1]
        matrices = np.empty((len(self.parents), size, size))
        rows, columns = np.triu_indices(size)
        values = correlations[self._pair_keys[1]].reshape(len(matrices), -1)
        matrices[:, rows, columns] = matrices[:, columns, rows] = values
        # A parent that is lacking is taken as uncorrelated, and so gets no weight.
        exists = np.pad(self.parents >= 0, [(0, 0), (0, 1)], constant_values=True)
        matrices *= exists[:, :, None] & exists[:, None]
        matrices[:, np.arange(size), np.arange(size)] = 1 + _RIDGE
        weights = np.linalg.solve(matrices[:, :-1, :-1], matrices[:, :-1, -1:])[..., 0]
        left = 1 + _RIDGE - np.vecdot(weights, matrices[:, :-1, -1])
        return weights, np.sqrt(np.maximum(left, _RIDGE))


def steadied(correlations: ndarray, chords: ndarray, samples: float) -> ndarray:
    """Correlations (field, pair) of few samples, shrunk towards a function of distance.

    With under four samples a parent, regressions fit noise. The function is exp(−(d/ℓ)^1.5),
    which is a valid correlation, with ℓ from the closest fifth of the pairs.
    """
    weight = np.clip((4 - samples / PARENTS) / 3, 0, 1)
    if not weight or not (chords > 0).any():
        return correlations
    close = (chords > 0) & (chords <= 1.001 * np.quantile(chords[chords > 0], 0.2))
    typical = np.clip(correlations[:, close].mean(axis=1, keepdims=True), 1e-3, 0.999)
    prior = typical ** ((chords / chords[close].mean()) ** 1.5)
    return correlations + weight * (prior - correlations)


@dataclass(frozen=True)
class Filter:
    """Turns shocks into a field. Its points are numbered in their order, from coarse to fine."""

    parents: ndarray  # (point, parent)
    weights: ndarray  # (field, point, parent)
    mixing: ndarray  # (point, field, field of the shocks)

    def astype(self, dtype: np.dtype) -> Self:
        weights, mixing = (np.ascontiguousarray(a, dtype) for a in (self.weights, self.mixing))
        return type(self)(np.ascontiguousarray(self.parents, np.int32), weights, mixing)

    def __call__(self, shocks: ndarray, out: ndarray | None = None) -> ndarray:
        """From shocks (field, point, SEGMENT) of the type that `astype` was given."""
        from xosg._numerics import kernels

        out = np.empty((*self.weights.shape[:2], SEGMENT), shocks.dtype) if out is None else out
        kernels.colour(shocks, self.mixing, self.parents, self.weights, out)
        return out

    def ancestors(self, points: ndarray) -> ndarray:
        """These points and all that they depend on, in order."""
        needed = np.zeros(len(self.parents) + 1, bool)
        needed[-1] = True
        while len(points):
            needed[points] = True
            points = np.unique(self.parents[points])
            points = points[~needed[points]]
        return np.flatnonzero(needed[:-1])

    def at(self, points: ndarray) -> Self:
        """The filter of some points, which include their `ancestors`."""
        parents = self.parents[points]
        parents = np.where(parents < 0, -1, np.searchsorted(points, parents))
        return type(self)(parents, self.weights[:, points], self.mixing[points])

    def covariances(self, others: ndarray, dtype: np.dtype) -> tuple[ndarray, ndarray]:
        """The covariances that independent shocks of unit variance give.

        They are those between fields, (point, field, field), and those of each point with its
        `others` (side, point), as (field, side, point). They are exact on up to `_MOST_PROBES`
        points, and on more are estimated from as many draws.
        """
        own, (points, fields, inputs) = self.astype(dtype), self.mixing.shape
        between, across = np.zeros((points, fields, fields)), np.zeros((fields, *others.shape))
        for shocks in _probes(inputs, points, dtype):
            response = own(shocks)
            between += response.swapaxes(0, 1) @ response.transpose(1, 2, 0)
            for field, total in zip(response, across, strict=True):
                total += np.vecdot(field, field[others])
        return between, across


def _probes(fields: int, points: int, dtype: np.dtype) -> Iterator[ndarray]:
    """Arrays (field, point, SEGMENT) whose columns' outer products sum to about the identity."""
    size = fields * points
    for start in range(0, min(size, _MOST_PROBES), SEGMENT):
        if size <= _MOST_PROBES:
            shocks = np.eye(size, SEGMENT, -start, dtype)
        else:
            shocks = Noise(0, 0, dtype).normals(Use.PROBE, 0, start, (size, SEGMENT))
            shocks /= np.sqrt(_MOST_PROBES)
        yield shocks.reshape(fields, points, SEGMENT)
