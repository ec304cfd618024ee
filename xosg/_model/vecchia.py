"""Fields with a given local covariance, on any set of points (Vecchia, 1988).

The points are put in order, from coarse to fine, and each is regressed on a few earlier
neighbours, its *parents*. A field is then drawn point by point: the regression on the parents,
plus a shock.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics.bits import SEGMENT
from xosg._numerics.stored import Arrays, stored


@dataclass(frozen=True)
class Filter(Arrays):
    """x_p = Σ_j weights_pj x_parent(p, j) + mixing_p · shocks_p, for points p in their order."""

    parents: ndarray = stored("parent", "point parent", "each point's earlier neighbours, or -1")
    weights: ndarray = stored("weight", "field point parent", "regression on those neighbours")
    mixing: ndarray = stored("mixing", "point mixed shock", "weight of each shock in each field")

    def astype(self, dtype: np.dtype) -> Self:
        weights, mixing = (np.ascontiguousarray(a, dtype) for a in (self.weights, self.mixing))
        return type(self)(np.ascontiguousarray(self.parents, np.int32), weights, mixing)

    def __call__(self, shocks: ndarray, out: ndarray | None = None) -> ndarray:
        """From shocks (field, point, SEGMENT) of the type that `astype` was given."""
        from xosg._numerics import kernels

        out = np.empty((*self.weights.shape[:2], SEGMENT), shocks.dtype) if out is None else out
        kernels.colour(shocks, self.mixing, self.parents, self.weights, out)
        return out

    def on_shocks(self, weights: ndarray) -> ndarray:
        """From weights (field, sum, point) on x to those on the shocks, (field, sum, shock, point).

        From the last point to the first, each passes its weight on to its parents.
        """
        total = np.concatenate([weights, 0 * weights[..., :1]], axis=-1).transpose(2, 0, 1).copy()
        for point in reversed(range(len(self.parents))):
            total[self.parents[point]] += self.weights[:, point].T[..., None] * total[point]
        return np.einsum("pfs,pfg->fsgp", total[:-1], self.mixing)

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
