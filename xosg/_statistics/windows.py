"""Sums over long windows of time, from which the slow part is found.

At *level* ℓ, time is cut into windows of 4 · 2^ℓ steps, aligned on step indices. For a
window that holds n steps, let S be a member's sum of anomalies over them. Each level keeps
Σ S Sᵀ / n: for a few broad patterns, and pooled over the points.

A window is counted once the window above it is complete, and its sum then passes up into that one,
as a carry does in a binary counter. Until then it stays *open*, and its sum is kept. So any cut
into blocks adds up the same, and about one window a level is open at each end of a run.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics import runs
from xosg._numerics.stored import Arrays, Sums, group, stored
from xosg._statistics.batch import Steps

# Makes all step indices positive, so that one window holds them all in the end.
_ORIGIN = 2**44
# A forecast is closed at windows of 2¹⁵ steps, which is far more than any has.
_FORECAST_LEVELS = 14
# Windows are counted in groups, which are large enough for a fast product and stay in the cache.
_AT_ONCE = 8


def window_of(step_indices: ndarray, level: int) -> ndarray:
    return (step_indices + _ORIGIN) >> (level + 2)


@dataclass(frozen=True)
class WindowSums(Sums):
    count: ndarray = stored("sum_window_count", "level", "number of windows counted")
    broad: ndarray = stored(
        "sum_window_broad",
        "level broad broad_in",
        "sum of products of window sums of broad patterns, over the window's steps",
    )
    pooled: ndarray = stored(
        "sum_window_pooled",
        "level field field_in",
        "sum of products of window sums at points, over the window's steps",
    )
    spread: ndarray = stored(
        "sum_window_spread",
        "level field",
        "sum of squared window sums of the spread, over the window's steps",
    )

    def with_levels(self, count: int) -> Self:
        def resized(array: ndarray) -> ndarray:
            more = np.zeros((max(count - len(array), 0), *array.shape[1:]))
            return np.concatenate([array[:count], more])

        return type(self)(*(resized(getattr(self, member.name)) for member in fields(self)))

    def __add__(self, other: Self) -> Self:
        count = max(len(self.count), len(other.count))
        return Sums.__add__(self.with_levels(count), other.with_levels(count))


@dataclass(frozen=True)
class OpenWindows(Arrays):
    places: ndarray = stored(
        "window_place", "window place", "level, index and number of steps of each open window"
    )
    anomalies: ndarray = stored(
        "window_anomaly", "window member field point", "sum of anomalies over each open window"
    )
    spreads: ndarray = stored(
        "window_spread", "window field point", "sum of the spread over each open window"
    )


@dataclass(frozen=True)
class _Window:
    steps: int
    anomalies: ndarray
    spread: ndarray

    def __add__(self, other: "_Window") -> "_Window":
        return _Window(
            self.steps + other.steps, self.anomalies + other.anomalies, self.spread + other.spread
        )


# For each level, the windows by their index.
_Levels = dict[int, dict[int, _Window]]


def _put(levels: _Levels, level: int, index: int, window: _Window) -> None:
    held = levels.setdefault(level, {})
    held[index] = held[index] + window if index in held else window


@dataclass(frozen=True)
class Windows(Arrays):
    sums: WindowSums = group(WindowSums)
    open: OpenWindows = group(OpenWindows)

    def with_members(self, order: ndarray) -> Self:
        return replace(self, open=replace(self.open, anomalies=self.open.anomalies[:, order]))


def empty(shape: tuple[int, ...], patterns: int, dtype: np.dtype) -> Windows:
    """For anomalies of this (member, field, point)."""
    sums = WindowSums.zeros({"level": 0, "field": shape[1], "broad": shape[1] * patterns})
    arrays = (np.empty((0, *part), dtype) for part in (shape, shape[1:]))
    return Windows(sums, OpenWindows(np.empty((0, 3), np.int64), *arrays))


def of_batch(steps: Steps, step_indices: ndarray, patterns: ndarray) -> Windows:
    """`patterns`, here and below, is (point, pattern)."""
    anomalies, spread = steps.anomalies, steps.spread[:, 0]
    indices, starts = np.unique(window_of(step_indices, 0), return_index=True)
    bounds = pairwise([*starts.tolist(), len(step_indices)])
    lowest = {
        index: _Window(stop - start, anomalies[start:stop].sum(0), spread[start:stop].sum(0))
        for index, (start, stop) in zip(indices.tolist(), bounds, strict=True)
    }
    none = empty(anomalies.shape[1:], patterns.shape[1], anomalies.dtype)
    return _carried(none, {0: lowest}, _within(runs.runs_of(step_indices)), patterns)


def add(first: Windows, second: Windows, covered: ndarray, patterns: ndarray) -> Windows:
    """`covered` are the runs in which no more steps are awaited."""
    both = replace(first, sums=first.sums + second.sums)
    return _carried(both, _levels(first.open, second.open), _within(covered), patterns)


def totals(windows: Windows, patterns: ndarray) -> WindowSums:
    """The sums with the open windows counted too, up to the level that has only one."""
    if not (levels := _levels(windows.open)):
        return windows.sums
    ends = [(i + e << level) - e for level, own in levels.items() for i in own for e in (0, 1)]
    top = (min(ends) ^ max(ends)).bit_length()
    return _carried(windows, levels, lambda level, _: level <= top, patterns).sums


def closed(windows: Windows, firsts: ndarray, patterns: ndarray) -> Windows:
    """With none left open, and none that reaches across the `firsts`, where forecasts begin."""
    held, sums = windows.open, windows.sums
    level, index, _ = held.places.T
    owner = np.searchsorted(firsts, (index + 1 << level + 2) - _ORIGIN)

    def some(rows: ndarray | slice) -> OpenWindows:
        return OpenWindows(held.places[rows], held.anomalies[rows], held.spreads[rows])

    none = some(slice(0))
    for forecast in np.unique(owner):
        own, so_far = _levels(some(owner == forecast)), Windows(sums, none)
        sums = _carried(so_far, own, lambda level, _: level < _FORECAST_LEVELS, patterns).sums
    return Windows(sums, none)


def _levels(*sets: OpenWindows) -> _Levels:
    levels: _Levels = {}
    for held in sets:
        for (level, index, steps), *sums in zip(
            held.places.tolist(), held.anomalies, held.spreads, strict=True
        ):
            _put(levels, level, index, _Window(steps, *sums))
    return levels


def _carried(
    windows: Windows, levels: _Levels, closes: Callable[[int, int], bool], patterns: ndarray
) -> Windows:
    """Count each window that `closes` and pass it up. The others are the open ones."""
    sums, left, level = windows.sums, [], 0
    while levels:
        closing = []
        for index, window in sorted(levels.pop(level, {}).items()):
            if closes(level, index):
                closing.append(window)
                _put(levels, level + 1, index >> 1, window)
            else:
                left.append(((level, index, window.steps), window))
        if closing:
            sums = sums.with_levels(max(level + 1, len(sums.count)))
            _count(sums, level, closing, patterns)
        level += 1
    if not left:
        return replace(windows, sums=sums)
    still_open = OpenWindows(
        places=np.array([place for place, _ in left], np.int64),
        anomalies=np.stack([window.anomalies for _, window in left]),
        spreads=np.stack([window.spread for _, window in left]),
    )
    return Windows(sums, still_open)


def _within(covered: ndarray) -> Callable[[int, int], bool]:
    """A test of whether the window above a window lies wholly within these runs."""

    def closes(level: int, index: int) -> bool:
        first = (index >> 1 << level + 3) - _ORIGIN
        start, stop = runs.run_holding(covered, np.array(first))
        return bool(start <= first and first + (8 << level) - 1 <= stop)

    return closes


def _count(sums: WindowSums, level: int, windows: list[_Window], patterns: ndarray) -> None:
    """Add these windows to one level of the sums, in place."""
    patterns = patterns.astype(windows[0].anomalies.dtype, copy=False)
    broad = []
    for start in range(0, len(windows), _AT_ONCE):
        some = windows[start : start + _AT_ONCE]
        own, spreads = np.stack([w.anomalies for w in some]), np.stack([w.spread for w in some])
        shares = 1 / np.array([window.steps for window in some])
        found = (own.reshape(-1, own.shape[-1]) @ patterns).reshape(*own.shape[:2], -1)
        broad.append((found * shares[:, None, None] ** 0.5).reshape(-1, found.shape[-1]))
        products = np.vecdot(own[:, :, :, None], own[:, :, None]).sum(axis=1)
        sums.pooled[level] += np.tensordot(shares, products, axes=1)
        sums.spread[level] += shares @ np.vecdot(spreads, spreads)
    rows = np.concatenate(broad, dtype=float)
    sums.broad[level] += rows.T @ rows
    sums.count[level] += len(windows)
