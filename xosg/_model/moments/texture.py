"""The residual in space: sums of its local products, and the Vecchia filter that has them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import vecchia
from xosg._model.moments.batch import Steps
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.spread import Spread
from xosg._model.noise import GOLDEN
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Arrays, stored

# Working out the residual costs as much as projecting. So a model with more than this many values
# in its basis takes it from one step in four, once it has more than this many rows.
_LARGE_BASIS = 100_000
_MANY_ROWS = 1200


@dataclass(frozen=True)
class TextureSums(Arrays):
    """Sums over a sample of the steps and, while the record is short, over the others.

    Which steps are in the sample depends on their positions alone, so blocks still play no part.
    """

    steps: ndarray = stored("sum_residual_steps", "sample", "number of steps in each sample")
    m2: ndarray = stored(
        "sum_residual_point_m2", "sample field point", "sum of the anomalies' second moment"
    )
    local: ndarray = stored(
        "sum_residual_local",
        "sample field pair",
        "sum of the residual's products between nearby points",
    )

    @classmethod
    def empty(cls, fields: int, geometry: LocalGeometry) -> Self:
        shapes = (), (fields, len(geometry.order)), (fields, len(geometry.families.pairs))
        return cls(*(np.zeros((2, *shape)) for shape in shapes))

    @classmethod
    def of(cls, steps: Steps, step_indices: ndarray, families: vecchia.Families) -> Self:
        sampled = np.ones(len(step_indices), bool)
        if steps.basis.size > _LARGE_BASIS:
            # Multiples of the golden ratio favour no hour of the day, and no season.
            sampled = step_indices.astype(np.uint64) * GOLDEN < 2**62
        samples = [sampled] if _is_long(len(step_indices), steps.members) else [sampled, ~sampled]
        return cls(
            steps=np.array([float(rows.sum()) for rows in samples]),
            m2=np.stack([steps.m2[rows].sum(axis=0, dtype=float) for rows in samples]),
            local=np.stack([families.products(steps.residual(rows)) for rows in samples]),
        )

    def joined(self, other: Self, steps: int, members: int) -> Self:
        """For a record that now has this many steps."""
        count = 1 if _is_long(steps, members) else 2
        pairs = zip(self.arrays().values(), other.arrays().values(), strict=True)
        return type(self)(*(first[:count] + second[:count] for first, second in pairs))

    def share(self, families: vecchia.Families, spread: Spread) -> ndarray:
        """Of the variance at each (field, point). The Slepian part has the rest."""
        m2 = families.squares(self.local.sum(axis=0)) / spread.members
        m2 *= ratio(spread.sums.m2, self.m2.sum(axis=0), spread.steps / max(self.steps.sum(), 1))
        share = ratio(m2, m2 + spread.slepian_m2)
        return np.where(share < 1e-5, 0, share)


def _is_long(steps: int, members: int) -> bool:
    return steps > 64 and steps * (members - 1) > _MANY_ROWS


@dataclass(frozen=True)
class Texture:
    """The residual in space. Points are in the filter's order, apart from those of `adjacent`."""

    filter: vecchia.Filter  # in which all fields take the same shocks
    size: ndarray  # (field, point): the standard deviation of what it gives
    alike: ndarray  # (point, field, field): the correlation that it gives the fields
    adjacent: ndarray  # (side, field, point): the correlation that it gives neighbours

    @classmethod
    def of(cls, sums: TextureSums, geometry: LocalGeometry, members: int, dtype: np.dtype) -> Self:
        families, order, rank = geometry.families, geometry.order, geometry.rank
        correlations, samples = (
            families.correlations(sums.local.sum(axis=0)),
            (members - 1) * sums.steps.sum(),
        )
        local = vecchia.steadied(correlations, geometry.chords, samples)
        weights, left = zip(*map(families.regressions, local), strict=True)
        spatial = vecchia.Filter(
            geometry.ordered_parents, np.stack(weights)[:, order], np.stack(left).T[order, :, None]
        )
        others = rank[geometry.neighbours[:, order]]
        between, across = spatial.covariances(others, dtype)
        size = np.sqrt(between.diagonal(axis1=1, axis2=2))
        across /= size.T[:, None] * size.T[:, others]
        alike = between / (size[:, :, None] * size[:, None])
        return cls(spatial, size.T, alike, across.swapaxes(0, 1)[..., rank])
