"""The mean and spread at every step, held in pieces so that adding a block copies nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray
from xarray.backends import BackendArray
from xarray.core import indexing

from xosg._inputs.layout import Layout
from xosg._inputs.source import split
from xosg._labels.grids import Footprint
from xosg._labels.times import Calendar


@dataclass
class Stored:
    """A piece that is a variable of a Dataset, (time, *levels, *grid), perhaps still on disk.

    `origin` names the Zarr store that it is the whole of; `check` raises if that was rewritten.
    """

    variable: xr.Variable
    origin: str | None = None
    check: Callable[[], None] | None = None

    def __len__(self) -> int:
        return self.variable.shape[0]

    def read(self, rows: ndarray) -> ndarray:
        if self.check:
            self.check()
        contiguous = len(rows) and (np.diff(rows) == 1).all()
        return self.variable[slice(rows[0], rows[-1] + 1) if contiguous else rows].values

    def detach(self) -> None:
        """Read it into memory, because its store is about to be replaced."""
        self.variable = xr.Variable(self.variable.dims, self.read(np.arange(len(self))))
        self.origin = self.check = None


@dataclass
class Series(BackendArray):
    """One history variable. A piece is `Stored`, or an array (time, level, point)."""

    pieces: tuple[ndarray | Stored, ...]
    footprint: Footprint
    levels: tuple[int, ...]
    dtype: Any
    order: ndarray | None = None  # the row of the joined pieces at each step, if not the same
    _whole: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._starts = np.cumsum([0, *map(len, self.pieces)])
        self.shape = (int(self._starts[-1]), *self.levels, *self.footprint.grid.shape)

    @classmethod
    def of(cls, variable: xr.Variable, footprint: Footprint) -> "Series":
        """The series behind a variable that `variable` made and nobody indexed, or a new one."""
        lazy = getattr(variable._data, "array", None)
        series = getattr(lazy, "array", None)
        if isinstance(series, Series) and getattr(lazy, "key", None) is series._whole:
            return series
        levels = variable.shape[1 : variable.ndim - len(footprint.grid.dims)]
        return cls((Stored(variable),), footprint, levels, variable.dtype)

    def variable(self, dims: Sequence[str], attrs: dict, encoding: dict) -> xr.Variable:
        own = replace(self)
        lazy: Any = indexing.LazilyIndexedArray(own)
        own._whole = lazy.key
        return xr.Variable(dims, indexing.CopyOnWriteArray(lazy), attrs, encoding)

    def points(self, steps: ndarray) -> ndarray:
        """(time, level, point)."""
        rows = steps if self.order is None else self.order[steps]
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        out = np.empty(
            (len(rows), int(np.prod(self.levels, dtype=int)), len(self.footprint)), self.dtype
        )
        for owner in np.unique(owners):
            piece, own = self.pieces[owner], rows[owners == owner] - self._starts[owner]
            values = (
                self.footprint.gather(piece.read(own)) if isinstance(piece, Stored) else piece[own]
            )
            out[owners == owner] = values.reshape(len(own), *out.shape[1:])
        return out

    def gridded(self, points: ndarray) -> ndarray:
        return self.footprint.scatter(points).reshape(len(points), *self.shape[1:])

    def slabs(self, steps: int) -> list[ndarray]:
        return [np.arange(part.start, part.stop) for part in split(0, self.shape[0], steps)]

    def held(self) -> "Series":
        """In memory, unless in a checked Zarr store: the caller may well overwrite its file."""
        if all(not isinstance(p, Stored) or p.origin or p.variable.chunks for p in self.pieces):
            return self
        return replace(self, pieces=tuple(map(self.points, self.slabs(2048))), order=None)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._outer
        )

    def _outer(self, key: tuple) -> ndarray:
        indices = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        steps, *rest = map(np.atleast_1d, indices)
        out = np.empty((len(steps), *map(len, rest)), self.dtype)
        whole = all(
            np.array_equal(index, np.arange(size))
            for index, size in zip(rest, self.shape[1:], strict=True)
        )
        for part in split(0, len(steps), 256):
            slab = self.gridded(self.points(steps[part]))
            out[part] = slab if whole else slab[np.ix_(np.arange(len(slab)), *rest)]
        return out.reshape([len(index) for index in indices if index.ndim])


@dataclass(frozen=True)
class History:
    """`means` and `spreads` have one series for each of the user's variables."""

    times: ndarray
    provisional: ndarray
    means: list[Series]
    spreads: list[Series]

    @classmethod
    def of(
        cls,
        layout: Layout,
        footprint: Footprint,
        times: ndarray,
        provisional: ndarray,
        means: Sequence[ndarray],
        spreads: Sequence[ndarray],
    ) -> "History":
        """From batches of (time, field, point)."""

        def series(batches: Sequence[ndarray]) -> list[Series]:
            return [
                Series(
                    tuple(batch[:, fields] for batch in batches),
                    footprint,
                    tuple(q.levels.values()),
                    np.dtype(q.dtype),
                )
                for q, fields in layout.slices()
            ]

        return cls(times, provisional, series(means), series(spreads))

    def read(self, steps: ndarray) -> tuple[ndarray, ndarray]:
        """The mean and the spread, (time, field, point)."""
        mean, spread = (
            np.concatenate([s.points(steps) for s in kind], axis=1)
            for kind in (self.means, self.spreads)
        )
        return mean, spread

    def joined(self, other: "History", calendar: Calendar) -> "History":
        times = np.concatenate([calendar.adopt(self.times), calendar.adopt(other.times)])
        provisional = np.concatenate([self.provisional, other.provisional])
        count = len(self.times)
        appended = not count or not len(other.times) or times[count - 1] < times[count]
        order = None if appended else np.argsort(times)

        def join(first: Series, second: Series) -> Series:
            first, second = first.held(), second.held()
            rows = None
            if not (appended and first.order is None and second.order is None):
                own = [
                    np.arange(s.shape[0]) if s.order is None else s.order for s in (first, second)
                ]
                rows = np.concatenate([own[0], own[1] + count])[slice(None) if appended else order]
            later = second.pieces
            if second.footprint.grid.shape != first.footprint.grid.shape or not np.array_equal(
                second.footprint.cells, first.footprint.cells
            ):
                later = tuple(map(replace(second, order=None).points, second.slabs(2048)))
            return replace(first, pieces=first.pieces + later, order=rows)

        keep = slice(None) if order is None else order
        means, spreads = map(join, self.means, other.means), map(join, self.spreads, other.spreads)
        return History(times[keep], provisional[keep], list(means), list(spreads))
