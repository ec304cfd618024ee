"""The variables that are written a slab of steps at a time, so as never to be whole in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy import ndarray

from xosg._state import stepwise
from xosg._state.series import Series, Stored
from xosg._state.state import Mosaic, State
from xosg._statistics.statistics import unstored_variance
from xosg._store import quantise

_CHUNK_BYTES = 2**21


def chunks_of(series: Series) -> tuple[int, ...]:
    step_bytes = np.prod(series.shape[1:], dtype=int) * series.dtype.itemsize
    return int(np.clip(_CHUNK_BYTES // step_bytes, 1, 4096)), *series.shape[1:]


def steps_in_place(series: Series, target: Path) -> int:
    """How many leading steps were opened from the target, and are still at that place in it."""
    first = series.pieces[0] if series.pieces else None
    if not (isinstance(first, Stored) and first.origin and first.origin.path == target):
        return 0
    rows = series.rows[: int(min(len(first), first.origin.unchanged(first.dim)))]
    return int(np.cumprod(rows == np.arange(len(rows))).sum())


@dataclass(frozen=True)
class Column:
    group: str
    name: str
    series: Series

    @property
    def chunks(self) -> tuple[int, ...]:
        return chunks_of(self.series)

    def slabs(self, start: int = 0) -> Iterator[tuple[slice, ndarray]]:
        length = self.series.shape[0]
        for first in range(start, length, self.chunks[0]):
            steps = np.arange(first, min(first + self.chunks[0], length))
            yield slice(first, first + len(steps)), self.series.gridded(self.series.points(steps))


def columns_of(mosaic: Mosaic) -> list[Column]:
    return [
        Column(path, name, series)
        for path, state in zip(mosaic.paths, mosaic.states, strict=True)
        for name, series in stepwise.series_of(state).items()
    ]


@dataclass(frozen=True)
class _Rounded:
    """A series, rounded as it is read, but for leading steps that are `done` already."""

    series: Series
    rounding: Callable[[ndarray], ndarray]
    done: int

    def __len__(self) -> int:
        return self.series.shape[0]

    def __getitem__(self, steps: ndarray) -> ndarray:
        out = np.empty((len(steps), *self.series.points(steps[:0]).shape[1:]), self.series.dtype)
        done = steps < self.done
        out[done], out[~done] = self.series.points(steps[done]), self.rounding(steps[~done])
        return out


def _rounded_spread(spreads: Series, steps: ndarray) -> ndarray:
    return quantise.round_spread(spreads.points(steps))


def _rounded_mean(means: Series, spreads: Series, unstored: ndarray, steps: ndarray) -> ndarray:
    return quantise.round_mean(
        means.points(steps), np.sqrt(_rounded_spread(spreads, steps) ** 2.0 + unstored)
    )


def compacted(state: State, done: int) -> State:
    """With its history rounded, after the first `done` steps. Provisional members stay exact."""
    if (history := state.history) is None:
        return state

    def rounded(series: Series, rounding: Callable[[ndarray], ndarray]) -> Series:
        new = replace(series, pieces=(_Rounded(series, rounding, done),), order=None)
        return new if series.checksums is None else new.with_checksums(series.checksums[:done])

    unstored = unstored_variance(state.spec, state.statistics)
    parts = zip(history.means, history.spreads, state.layout.slices(), strict=True)
    means = [
        rounded(mean, partial(_rounded_mean, mean, spread, unstored[fields]))
        for mean, spread, (_, fields) in parts
    ]
    spreads = [rounded(spread, partial(_rounded_spread, spread)) for spread in history.spreads]
    return replace(state, history=replace(history, means=means, spreads=spreads))
