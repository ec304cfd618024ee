"""Products between nearby points, from which the residual's texture is estimated."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from xosg._numerics.bits import GOLDEN
from xosg._numerics.stored import Arrays, stored
from xosg._statistics.batch import Steps
from xosg._statistics.geometry import ConditioningSets

# Working out the residual costs as much as projecting. So a model with more than this many values
# in its basis takes it from one step in four, once it has more than this many rows.
_LARGE_BASIS = 100_000
_MANY_ROWS = 1200


@dataclass(frozen=True)
class TextureSums(Arrays):
    """Sums over a sample of the steps and, while the record is short, over the others.

    Which steps are in the sample depends on their indices alone, so blocks still play no part.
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


def empty(fields: int, sets: ConditioningSets) -> TextureSums:
    shapes = (), (fields, len(sets.parents)), (fields, len(sets.pairs))
    return TextureSums(*(np.zeros((2, *shape)) for shape in shapes))


def of_batch(steps: Steps, step_indices: ndarray, sets: ConditioningSets) -> TextureSums:
    sampled = np.ones(len(step_indices), bool)
    if steps.basis.size > _LARGE_BASIS:
        # Multiples of the golden ratio favour no hour of the day, and no season.
        sampled = step_indices.astype(np.uint64) * GOLDEN < 2**62
    samples = [sampled] if _is_long(len(step_indices), steps.members) else [sampled, ~sampled]
    return TextureSums(
        steps=np.array([float(rows.sum()) for rows in samples]),
        m2=np.stack([steps.m2[rows].sum(axis=0, dtype=float) for rows in samples]),
        local=np.stack([sets.products(steps.residual(rows)) for rows in samples]),
    )


def add(first: TextureSums, second: TextureSums, steps: int, members: int) -> TextureSums:
    """For a record that now has this many steps."""
    count = min(1 if _is_long(steps, members) else 2, len(first.steps), len(second.steps))
    pairs = zip(first.arrays().values(), second.arrays().values(), strict=True)
    return TextureSums(*(a[:count] + b[:count] for a, b in pairs))


def _is_long(steps: int, members: int) -> bool:
    return steps > 64 and steps * (members - 1) > _MANY_ROWS
