"""Where a model's points lie, and which pairs of them are summed. It is fixed at the first fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

from xosg._numerics.bits import SEGMENT
from xosg._numerics.stored import Arrays, stored
from xosg._runtime import blas_for
from xosg._sphere import ordering

# The earlier neighbours on which a point is regressed. The pairs to sum grow as its square.
PARENTS = 10
# The window sums of broad patterns grow as the square of these.
_MOST_PATTERNS, _MOST_PATTERNS_OF_ALL_FIELDS = 32, 256
# A spike of this height keeps broad patterns independent, even about two stations in one place.
_SPIKE = 0.1
_SETS = 8192


def _distinct(keys: ndarray) -> ndarray:
    """As `np.unique`, which may hash them, and is then several times slower."""
    keys = np.sort(keys, axis=None)
    return keys[np.r_[True, keys[1:] != keys[:-1]]]


@dataclass(frozen=True)
class ConditioningSets:
    """Each point with its parents (point, parent), where −1 is none (Vecchia, 1988)."""

    parents: ndarray
    # Whose parents each row gives, if not those of each point in turn.
    children: ndarray | None = None

    @cached_property
    def members(self) -> ndarray:
        """(point, parent + 1): the parents and, last, the point. It stands in for any lacking."""
        own = (np.arange(len(self.parents)) if self.children is None else self.children)[:, None]
        return np.hstack([np.where(self.parents < 0, own, self.parents), own]).astype(np.int64)

    def slabs(self) -> list[slice]:
        """The sets, a few thousand at a time. All the pairs within a globe's take gigabytes."""
        return [slice(start, start + _SETS) for start in range(0, len(self.parents), _SETS)]

    def _keys(self, sets: slice) -> ndarray:
        """(set, pair): a number for each pair within these sets, the same in either order."""
        members = self.members[sets]
        first, second = (members[:, side] for side in np.triu_indices(members.shape[1]))
        return np.maximum(first, second) * 2**31 + np.minimum(first, second)

    @cached_property
    def _distinct_keys(self) -> ndarray:
        return _distinct(np.concatenate([_distinct(self._keys(sets)) for sets in self.slabs()]))

    @cached_property
    def pair_numbers(self) -> ndarray:
        """(set, pair): which of the `pairs` each pair within each set is."""
        found = (np.searchsorted(self._distinct_keys, self._keys(sets)) for sets in self.slabs())
        return np.concatenate([numbers.astype(np.int32) for numbers in found])

    @cached_property
    def pairs(self) -> ndarray:
        """(pair, 2): every two points that share a set, and each point with itself."""
        return np.stack(np.divmod(self._distinct_keys, 2**31), axis=1, dtype=np.int32)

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


@dataclass(frozen=True)
class Neighbours(Arrays):
    """All the geometry of the paper's method, and of format 1."""

    neighbours: ndarray = stored(
        "point_neighbour", "side point", "index of each point's two neighbours"
    )


@dataclass(frozen=True)
class Geometry(Neighbours):
    vectors: ndarray = stored("point_position", "point axis", "position on the unit sphere")
    weights: ndarray = stored("point_weight", "point", "each point's share of the area")
    order: ndarray = stored("point_order", "point", "indices of the points, from coarse to fine")
    parents: ndarray = stored(
        "point_parent", "point parent", "indices of each point's nearest earlier points, or -1"
    )

    def matches(self, other: "Geometry") -> bool:
        """Whether sums made with the two, on the same points, can be added."""
        return np.array_equal(self.order, other.order) and np.array_equal(
            self.parents, other.parents
        )

    @cached_property
    def sets(self) -> ConditioningSets:
        return ConditioningSets(self.parents)

    @cached_property
    def rank(self) -> ndarray:
        """Each point's place in the order."""
        return np.argsort(self.order)

    @property
    def ordered_parents(self) -> ndarray:
        """The parents, with all points numbered by `rank`."""
        return np.where(self.parents < 0, -1, self.rank[self.parents])[self.order]

    @property
    def chords(self) -> ndarray:
        """The distance between each of the sets' pairs."""
        first, second = self.vectors[self.sets.pairs.T]
        return np.linalg.norm(first - second, axis=1)

    def pattern_count(self, fields: int) -> int:
        return min(_MOST_PATTERNS, max(_MOST_PATTERNS_OF_ALL_FIELDS // fields, 1), len(self.order))

    def broad_patterns(self, fields: int) -> ndarray:
        """(pattern, point), orthonormal: the area mean, then bumps about the coarsest points."""
        count = self.pattern_count(fields)
        centres = self.order[: count - 1]
        chords = scipy.spatial.distance.cdist(self.vectors[centres], self.vectors)
        width = max(chords[:, self.order[count - 1]].min(initial=2), 1e-9)
        bumps = np.exp(-np.square(chords / width))
        bumps[np.arange(len(centres)), centres] += _SPIKE
        with blas_for(count):
            patterns, triangle = np.linalg.qr(np.vstack([self.weights, bumps]).T)
        return (patterns * np.where(triangle.diagonal() < 0, -1, 1)).T


def geometry_of(vectors: ndarray, areas: ndarray, neighbours: ndarray) -> Geometry:
    """From each point's position on the unit sphere, its relative area and its neighbours."""
    vectors = ordering.snapped(vectors)
    even = ordering.evenly_spaced(vectors)
    order = ordering.coarse_to_fine(even)
    return Geometry(
        neighbours=neighbours,
        vectors=vectors,
        weights=areas / areas.sum(),
        order=order.astype(np.int32),
        parents=ordering.earlier_neighbours(even, order, PARENTS).astype(np.int32),
    )
