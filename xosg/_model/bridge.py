"""A process between its steps: an Ornstein-Uhlenbeck bridge.

If steps correlate by ρ, times a fraction f of a step apart correlate by ρ^f, and all have the same
variance. A step is cut into ticks. Each tick is drawn given two others, in a fixed tree, so its
value does not depend on which ticks are asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy import ndarray

# The lengths that people ask for, in seconds. They come first in the tree, where they cost least.
_USUAL_LENGTHS = (86_400, 21_600, 10_800, 3600, 1800, 600, 300, 60, 10, 1)
_FEWEST_TICKS = 120
_WEAKEST, _STRONGEST = 0.01, 0.9999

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

    def split(self, positions: ndarray) -> tuple[ndarray, ndarray]:
        """The step and the tick that are nearest to positions, which count steps."""
        return np.divmod(np.round(positions * self.count).astype(np.int64), self.count)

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

    def _needed(self, steps: ndarray, ticks: ndarray) -> dict[int, ndarray]:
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


def bridged(tree: Ticks, positions: ndarray, copies: Copies, memory: ndarray) -> ndarray:
    """The process at sorted positions, given its correlation from one step to the next."""
    steps, ticks = tree.split(positions)
    ends = np.union1d(steps, steps[ticks > 0] + 1)
    known = {0: (ends, copies(0, ends))}
    if len(ends) == len(steps) and not ticks.any():
        return known[0][1]
    known[tree.count] = ends - 1, known[0][1]

    def at(tick: int, wanted: ndarray) -> ndarray:
        held, values = known[tick]
        return values[np.searchsorted(held, wanted)]

    dtype, rho = known[0][1].dtype, np.clip(memory, _WEAKEST, _STRONGEST)
    for tick, own in tree._needed(steps, ticks).items():
        left, right = tree.parents(tick)
        p, q = rho ** ((tick - left) / tree.count), rho ** ((right - tick) / tree.count)
        whole = 1 - (p * q) ** 2
        values = _innovations(copies, tick, own, memory)
        values *= np.sqrt((1 - p**2) * (1 - q**2) / whole).astype(dtype)
        values += at(left, own) * (p * (1 - q**2) / whole).astype(dtype)
        values += at(right, own) * (q * (1 - p**2) / whole).astype(dtype)
        known[tick] = own, values
    out = np.empty((len(steps), *known[0][1].shape[1:]), dtype)
    for tick in np.unique(ticks).tolist():
        out[ticks == tick] = at(tick, steps[ticks == tick])
    return out


def _innovations(copies: Copies, tick: int, steps: ndarray, memory: ndarray) -> ndarray:
    """What is new in each step of a copy: noise with the process's variance and spatial pattern."""
    ends = np.union1d(steps, steps + 1)
    values, rows = copies(tick, ends), np.searchsorted(ends, steps)
    rho = np.clip(memory, -_STRONGEST, _STRONGEST).astype(values.dtype)
    return (values[rows + 1] - rho * values[rows]) / np.sqrt(1 - rho**2)
