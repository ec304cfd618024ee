"""Where the default method's points lie: their families, and the broad patterns over them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.method import Geometry
from xosg._model.vecchia import PARENTS, Families
from xosg._numerics.stored import stored
from xosg._runtime import blas_for
from xosg._sphere import ordering

_MOST_PATTERNS = 32
_MOST_PATTERNS_OF_ALL_FIELDS = 256


@dataclass(frozen=True)
class LocalGeometry(Geometry):
    vectors: ndarray = stored("point_position", "point axis", "position on the unit sphere")
    weights: ndarray = stored("point_weight", "point", "each point's share of the area")
    order: ndarray = stored("point_order", "point", "indices of the points, from coarse to fine")
    parents: ndarray = stored(
        "point_parent", "point parent", "indices of each point's nearest earlier points, or -1"
    )

    @classmethod
    def of(cls, vectors: ndarray, areas: ndarray, neighbours: ndarray) -> Self:
        vectors = ordering.snapped(vectors)
        even = ordering.evenly_spaced(vectors)
        order = ordering.coarse_to_fine(even)
        return cls(
            neighbours=neighbours,
            vectors=vectors,
            weights=areas / areas.sum(),
            order=order.astype(np.int32),
            parents=ordering.earlier_neighbours(even, order, PARENTS).astype(np.int32),
        )

    def matches(self, other: Geometry) -> bool:
        return (
            isinstance(other, LocalGeometry)
            and np.array_equal(self.order, other.order)
            and np.array_equal(self.parents, other.parents)
        )

    @cached_property
    def families(self) -> Families:
        return Families(self.parents)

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
        """The distance between each of the families' pairs."""
        first, second = self.vectors[self.families.pairs.T]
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
        # A spike keeps them independent, even about two stations in one place.
        bumps[np.arange(len(centres)), centres] += 0.1
        with blas_for(count):
            patterns, triangle = np.linalg.qr(np.vstack([self.weights, bumps]).T)
        return (patterns * np.where(triangle.diagonal() < 0, -1, 1)).T
