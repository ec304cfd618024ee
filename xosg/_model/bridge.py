"""A process between its steps: an Ornstein-Uhlenbeck bridge about its slow part.

If steps correlate by ρ, times a fraction f of a step apart correlate by ρ^f, and all have the same
variance. A step is cut into ticks. Each tick is drawn given two others, in a fixed tree, so its
value does not depend on which ticks are asked for.

An offset that lasts for months would pass for a large ρ, and the bridge would then replace most of
it by noise. So a running mean is taken out first, and goes through the step unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics.arrays import ratio

# The lengths that people ask for, in seconds. They come first in the tree, where they cost least.
_USUAL_LENGTHS = (86_400, 21_600, 10_800, 3600, 1800, 600, 300, 60, 10, 1)
# Enough that a time is never off by more than half a per cent of a step.
_FEWEST_TICKS = 120
# A record cannot tell a weaker correlation from this one, and ρ^f is very steep below it. Its root
# is what ERA5's members keep over half of a 6-hour step, after which they keep next to nothing.
_WEAKEST, _STRONGEST = 0.035, 0.9999
# The running mean takes this many steps on either side.
REACH = 16
_WINDOW = 2 * REACH + 1
# It counts in the share that the slow part has in the variance of a mean over this many steps.
_LONG = 300

# From a tick and sorted steps to a copy of the process (step, ...) that only this tick uses.
# Tick 0 has the process itself.
Copies = Callable[[int, ndarray], ndarray]


@dataclass(frozen=True)
class Ticks:
    """Ever finer divisions of a step, each a multiple of the one before."""

    divisions: tuple[int, ...]

    @classmethod
    def of(cls, seconds: int | None) -> Self:
        """For a step of this length, or of plain numbers."""
        divisions = [1]
        for length in _USUAL_LENGTHS if seconds else ():
            if (
                seconds
                and seconds > length
                and not seconds % length
                and divisions[-1] < _FEWEST_TICKS
            ):
                divisions.append(seconds // length)
        return cls(tuple(divisions) if len(divisions) > 1 else (1, 2, 4, 12, 24, _FEWEST_TICKS))

    @property
    def count(self) -> int:
        return self.divisions[-1]

    def split(self, step_indices: ndarray) -> tuple[ndarray, ndarray]:
        """The step and the tick that are nearest to positions, which count steps."""
        return np.divmod(np.round(step_indices * self.count).astype(np.int64), self.count)

    def parents(self, tick: int) -> tuple[int, int]:
        """The ticks on either side, given which this one is drawn."""
        span, unit = next(
            (self.count // coarse, self.count // fine)
            for coarse, fine in pairwise(self.divisions)
            if not tick % (self.count // fine)
        )
        left = tick - tick % span
        right = left + span
        while (middle := left + (right - left) // unit // 2 * unit) != tick:
            left, right = (middle, right) if middle < tick else (left, middle)
        return left, right

    def needed(self, steps: ndarray, ticks: ndarray) -> dict[int, ndarray]:
        """The steps in which each tick must be drawn, parents first."""
        needed: dict[int, list[ndarray]] = {}
        for wanted in np.unique(ticks[ticks > 0]).tolist():
            own, line = steps[ticks == wanted], {wanted}
            while line:
                tick = max(line, key=self._depth)
                needed.setdefault(tick, []).append(own)
                line = (line | {*self.parents(tick)}) - {tick, 0, self.count}
        return {t: np.unique(np.concatenate(needed[t])) for t in sorted(needed, key=self._depth)}

    def _depth(self, tick: int) -> int:
        left, right = self.parents(tick)
        return left - right


def _running_mean(values: ndarray, rows: ndarray) -> ndarray:
    totals = np.zeros((len(values) + 1, *values.shape[1:]), values.dtype)
    for row, own in enumerate(values):  # several times faster than cumsum along a first axis
        np.add(totals[row], own, out=totals[row + 1])
    return (totals[rows + REACH + 1] - totals[rows - REACH]) / _WINDOW


def mean_product(first: ndarray, second: ndarray) -> ndarray:
    """Of two arrays (step, member, ...): the mean over the steps, summed over the members."""
    return (first * second).sum(axis=(0, 1), dtype=float) / len(first)


def products(sample: ndarray) -> ndarray:
    """What `Bridge.of` needs of a sample (step, member, ...). Those of several samples add."""
    rows = np.arange(REACH, len(sample) - REACH)
    own, mean = sample[rows], _running_mean(sample, rows)
    near = sum(sample[rows + lag] for lag in range(-2, 3))
    # The covariance at lags of 3 and more is taken for the slow part's variance.
    found = [mean_product(own, _WINDOW * mean - near) / (_WINDOW - 5)]
    for a, b in ((own, mean), (np.diff(own, axis=0), np.diff(mean, axis=0))):
        found += [mean_product(a, a), mean_product(a, b), mean_product(b, b)]
    return np.stack(found)


@dataclass(frozen=True)
class Bridge:
    ticks: Ticks
    lasting: ndarray | None  # the weight of the running mean
    ar1: ndarray  # the correlation of what it leaves, from one step to the next
    overlap: ndarray  # twice the covariance of the two parts, over the variance of what is left

    @classmethod
    def of(cls, ticks: Ticks, sums: ndarray, *, has_slow_part: bool) -> Self:
        """From the `products` of a sample of the process x, whose running mean is m.

        What is left is y = x − lasting · m, and its lag 1 is 1 − Var(Δy) / 2 Var(y).
        """
        slow = np.maximum(sums[0], 0) * has_slow_part
        lasting = ratio(slow, slow + np.maximum(sums[3] - slow, 0) * _WINDOW / _LONG)
        left, change = (a - 2 * lasting * b + lasting**2 * c for a, b, c in (sums[1:4], sums[4:]))
        overlap = ratio(2 * lasting * (sums[2] - lasting * sums[3]), left).clip(-0.5, None)
        return cls(ticks, lasting if has_slow_part else None, 1 - ratio(change, left) / 2, overlap)

    def draw(self, step_indices: ndarray, copies: Copies) -> ndarray:
        """The process at sorted step indices, which may be fractions.

        Given two ticks a and b with which it correlates by p and q, a tick is normal with the mean
        (p (1 − q²) a + q (1 − p²) b) / (1 − p²q²) and the variance (1 − p²)(1 − q²) / (1 − p²q²).
        """
        (steps, ticks), count = self.ticks.split(step_indices), self.ticks.count
        ends = np.union1d(steps, steps[ticks > 0] + 1)
        if not ticks.any():
            return copies(0, ends)[np.searchsorted(ends, steps)]
        fast, slow = self._separated(copies, 0, ends)
        known = {0: (ends, fast), count: (ends - 1, fast)}

        def at(tick: int, wanted: ndarray) -> ndarray:
            held, values = known[tick]
            return values[np.searchsorted(held, wanted)]

        dtype, rho = fast.dtype, np.clip(self.ar1, _WEAKEST, _STRONGEST)
        for tick, own in self.ticks.needed(steps, ticks).items():
            left, right = self.ticks.parents(tick)
            p, q = rho ** ((tick - left) / count), rho ** ((right - tick) / count)
            whole = 1 - (p * q) ** 2
            values = self._innovations(copies, tick, own)
            values *= np.sqrt((1 - p**2) * (1 - q**2) / whole).astype(dtype)
            values += at(left, own) * (p * (1 - q**2) / whole).astype(dtype)
            values += at(right, own) * (q * (1 - p**2) / whole).astype(dtype)
            known[tick] = own, values
        out = np.empty((len(steps), *fast.shape[1:]), dtype)
        for tick in np.unique(ticks).tolist():
            own, share = steps[ticks == tick], tick / count
            rows = np.searchsorted(ends, own)
            # Only what comes from the ends overlaps with the slow part; the rest is made up for.
            kept = (rho**share + rho ** (1 - share)) / (1 + rho)
            gain = np.sqrt((1 + self.overlap) / (1 + kept * self.overlap)).astype(dtype)
            offset = (1 - share) * slow[rows] + share * slow[rows + (tick > 0)]
            out[ticks == tick] = gain * at(tick, own) + offset
        return out

    def _separated(self, copies: Copies, tick: int, steps: ndarray) -> tuple[ndarray, ndarray]:
        """A copy's fast part and its slow part."""
        if self.lasting is None:
            values = copies(tick, steps)
            return values, np.zeros_like(values)
        around = np.unique(steps[:, None] + np.arange(-REACH, REACH + 1))
        values, rows = copies(tick, around), np.searchsorted(around, steps)
        slow = _running_mean(values, rows) * self.lasting.astype(values.dtype)
        return values[rows] - slow, slow

    def _innovations(self, copies: Copies, tick: int, steps: ndarray) -> ndarray:
        """What is new in each step of a copy: noise with the fast part's variance and pattern."""
        ends = np.union1d(steps, steps + 1)
        values, rows = self._separated(copies, tick, ends)[0], np.searchsorted(ends, steps)
        rho = np.clip(self.ar1, -_STRONGEST, _STRONGEST).astype(values.dtype)
        return (values[rows + 1] - rho * values[rows]) / np.sqrt(1 - rho**2)
