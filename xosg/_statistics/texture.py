"""Products between nearby points, from which the residual's texture is estimated."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy import ndarray

from xosg._numerics.bits import GOLDEN
from xosg._numerics.stored import Arrays, group, stored
from xosg._statistics.batch import Steps
from xosg._statistics.geometry import ConditioningSets
from xosg._statistics.spec import ModelSpec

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


@dataclass(frozen=True)
class RippleSums(Arrays):
    """For regressing the residual on the broad patterns' amplitudes, over the same samples."""

    amplitudes: ndarray = stored(
        "sum_ripple_amplitude",
        "sample field pattern pattern_in",
        "sum of products of the broad patterns' amplitudes",
    )
    residual: ndarray = stored(
        "sum_ripple_residual",
        "sample field pattern point",
        "sum of products of the residual with those amplitudes",
    )
    # What steps from format 2, which are not in these, have given to the `TextureSums`.
    earlier: TextureSums | None = group(TextureSums, None, prefix="earlier_")


Local = tuple[TextureSums, RippleSums | None]
_Sampled = TypeVar("_Sampled", TextureSums, RippleSums)


def empty(fields: int, sets: ConditioningSets) -> TextureSums:
    shapes = (), (fields, len(sets.parents)), (fields, len(sets.pairs))
    return TextureSums(*(np.zeros((2, *shape)) for shape in shapes))


def of_batch(spec: ModelSpec, steps: Steps, step_indices: ndarray) -> Local:
    """A basis with a mode for every point leaves no ripples."""
    sampled, (modes, points) = np.ones(len(step_indices), bool), spec.basis.shape
    if spec.basis.size > _LARGE_BASIS:
        # Multiples of the golden ratio favour no hour of the day, and no season.
        sampled = step_indices.astype(np.uint64) * GOLDEN < 2**62
    found = []
    for rows in [sampled] if _is_long(len(step_indices), steps.members) else [sampled, ~sampled]:
        residual, m2 = steps.residual(rows), steps.m2[rows].sum(axis=0, dtype=float)
        found.append([np.array(float(rows.sum())), m2, spec.geometry.sets.products(residual)])
        if modes < points:
            a = steps.coefficients[rows].reshape(-1, spec.fields, modes).swapaxes(0, 1)
            a = (a @ spec.on_patterns.astype(a.dtype)).swapaxes(1, 2)
            by_field = residual.reshape(-1, spec.fields, points).swapaxes(0, 1)
            found[-1] += [a.astype(float) @ a.swapaxes(1, 2), (a @ by_field).astype(float)]
    arrays = [np.stack(samples) for samples in zip(*found, strict=True)]
    return TextureSums(*arrays[:3]), RippleSums(arrays[3], arrays[4], None) if arrays[3:] else None


def add(first: Local, second: Local, steps: int, members: int) -> Local:
    """For a record that now has this many steps."""
    count = min(1 if _is_long(steps, members) else 2, len(first[0].steps), len(second[0].steps))
    total, ripples = _total([first[0], second[0]], count), [r for _, r in (first, second) if r]
    if not ripples:
        return total, None
    earlier = [r.earlier if r else sums for sums, r in (first, second)]
    earlier_sums = [sums for sums in earlier if sums and sums.steps.any()]
    both = _total([replace(one, earlier=None) for one in ripples], count)
    return total, replace(both, earlier=_total(earlier_sums, count) if earlier_sums else None)


def _total(parts: list[_Sampled], count: int) -> _Sampled:
    """Of the first `count` samples."""
    arrays = [part.arrays() for part in parts]
    return parts[0].from_arrays(
        {key.name: np.sum([one[key][:count] for one in arrays], axis=0) for key in arrays[0]}
    )


def _is_long(steps: int, members: int) -> bool:
    return steps > 64 and steps * (members - 1) > _MANY_ROWS
