"""A map at each of many steps, held in pieces so that adding a block copies nothing."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr
from numpy import ndarray
from xarray.backends import BackendArray
from xarray.core import indexing

from xosg._advice import Phrase, option
from xosg._cluster import scratch
from xosg._coords.grids import GridPoints
from xosg._ensemble.source import split
from xosg._state.checks import reporting_damage
from xosg.errors import StateError

_SLAB_VALUES = 8_000_000


class Origin(Protocol):
    """The version of a file that a variable was opened from."""

    @property
    def path(self) -> Path: ...

    @property
    def appendable(self) -> bool:
        """Whether the steps that it has stay readable after more are saved to it."""

    def unchanged(self, dim: str) -> float:
        """How many leading steps along `dim` the file at the path still has as this version had."""

    def steady(self, read: Callable[[], ndarray]) -> ndarray:
        """What `read` gives while no save is under way."""

    def check(self, dim: str, stop: int) -> None:
        """Raise if reading the steps before `stop` may have given those of another version."""


def _as_slice(rows: ndarray) -> ndarray | slice:
    """Consecutive rows as a slice, which copies nothing and reads a file in one go."""
    return slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows


@dataclass
class Stored:
    """A piece that is a variable of a Dataset, (step, *levels, *grid), perhaps still on disk."""

    variable: xr.Variable
    origin: Origin | None = None
    _tail: ndarray | None = None  # the last rows, once they have been read into memory

    def __len__(self) -> int:
        return self.variable.shape[0]

    @property
    def dim(self) -> str:
        return str(self.variable.dims[0])

    @property
    def _on_disk(self) -> int:
        return len(self) - (0 if self._tail is None else len(self._tail))

    def read(self, rows: ndarray) -> ndarray:
        if self._tail is None:
            return self._from_disk(rows)
        out, late = (
            np.empty((len(rows), *self._tail.shape[1:]), self._tail.dtype),
            rows >= self._on_disk,
        )
        out[late] = self._tail[rows[late] - self._on_disk]
        scratch.forget(self._tail)
        if not late.all():
            out[~late] = self._from_disk(rows[~late])
        return out

    def _from_disk(self, rows: ndarray) -> ndarray:
        def read() -> ndarray:
            with reporting_damage():
                return self.variable[_as_slice(rows)].values

        return self.origin.steady(read) if self.origin else read()

    def check(self, rows: ndarray, in_memory_too: bool = False) -> None:
        """Raise if these rows are no longer in the file as they were."""
        rows = rows if in_memory_too else rows[rows < self._on_disk]
        if self.origin and len(rows):
            self.origin.check(self.dim, rows.max() + 1)

    def detach(
        self, start: int, checked: bool, keep: Callable[[ndarray], Any] = np.asarray
    ) -> None:
        """Read the rows from `start` into memory, because a save is about to move them.

        Unless checksums will tell later, they must be sound now.
        """
        if start < self._on_disk:
            rows = np.arange(start, len(self))
            try:
                tail = self.read(rows)
            except StateError:
                self.check(rows)
                raise
            if not checked:
                self.check(rows)
            self._tail = keep(tail)


class Rows(Protocol):
    """A piece that is an array (step, level, point), or that works one out when it is read."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: ndarray, /) -> ndarray: ...


def _checksums(points: ndarray, dtype: np.dtype) -> ndarray:
    """The CRC-32 of each step, as the signed integers that every file can hold."""
    little = dtype.newbyteorder("<")
    found = [zlib.crc32(np.ascontiguousarray(step, little).data) for step in points]
    scratch.forget(points)
    return np.array(found, np.uint32).view(np.int32)


@dataclass
class Series(BackendArray):
    """One variable along time. With `checksums`, a step that is read from a Dataset is verified."""

    pieces: tuple[Rows | Stored, ...]
    grid_points: GridPoints
    levels: tuple[int, ...]
    dtype: Any
    order: ndarray | None = None  # the row of the joined pieces at each step, if not the same
    checksums: ndarray | None = None
    _whole: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._starts = np.cumsum([0, *map(len, self.pieces)])
        steps = int(self._starts[-1]) if self.order is None else len(self.order)
        self.shape = (steps, *self.levels, *self.grid_points.grid.shape)

    @classmethod
    def of_arrays(
        cls,
        arrays: Sequence[ndarray],
        grid_points: GridPoints,
        levels: tuple[int, ...],
        dtype: np.dtype,
    ) -> Self:
        """From batches of (step, level, point)."""
        checksums = np.concatenate([np.empty(0, np.int32), *(_checksums(a, dtype) for a in arrays)])
        return cls(tuple(arrays), grid_points, levels, dtype, None, checksums)

    @classmethod
    def of_variable(
        cls, variable: xr.Variable, grid_points: GridPoints, checksums: ndarray | None
    ) -> "Series":
        """The series behind a variable that `variable` made and nobody indexed, or a new one."""
        lazy = getattr(variable._data, "array", None)
        series = getattr(lazy, "array", None)
        if isinstance(series, Series) and getattr(lazy, "key", None) is series._whole:
            return series
        levels = variable.shape[1 : variable.ndim - len(grid_points.grid.dims)]
        return cls((Stored(variable),), grid_points, levels, variable.dtype, None, checksums)

    def variable(self, dims: Sequence[str], attrs: dict, encoding: dict) -> xr.Variable:
        own = replace(self)
        lazy: Any = indexing.LazilyIndexedArray(own)
        own._whole = lazy.key
        return xr.Variable(dims, indexing.CopyOnWriteArray(lazy), attrs, encoding)

    @property
    def rows(self) -> ndarray:
        return np.arange(self.shape[0]) if self.order is None else self.order

    def rows_of(self, index: int) -> ndarray:
        """The rows of one piece that are in use."""
        rows = self.rows - self._starts[index]
        return rows[(rows >= 0) & (rows < len(self.pieces[index]))]

    def points(self, steps: ndarray, places: ndarray | None = None) -> ndarray:
        """(step, level, point), for all points or for those at these places."""
        rows = steps if self.order is None else self.order[steps]
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        shape = int(np.prod(self.levels, dtype=int)), len(self.grid_points)
        out = np.empty(
            (len(rows), shape[0], shape[1] if places is None else len(places)), self.dtype
        )
        for owner in np.unique(owners):
            piece, own = self.pieces[owner], np.flatnonzero(owners == owner)
            inner = rows[own] - self._starts[owner]
            if isinstance(piece, Stored):
                values = self._verified(piece, inner, steps[own])
            else:
                values = piece[_as_slice(inner)] if isinstance(piece, ndarray) else piece[inner]
            values = values.reshape(len(values), *shape)
            out[_as_slice(own)] = values if places is None else values[..., places]
            scratch.forget(values)
        return out

    def _verified(self, piece: Stored, rows: ndarray, steps: ndarray) -> ndarray:
        """A file that another version has replaced is not damaged, so that is looked for first."""
        try:
            points = self.grid_points.gather(piece.read(rows))
            if self.checksums is not None:
                self._verify(points, steps, self.checksums[steps])
        except StateError:
            piece.check(rows, in_memory_too=True)
            raise
        if self.checksums is None:
            piece.check(rows)
        return points

    def _verify(self, points: ndarray, steps: ndarray, expected: ndarray) -> None:
        if (wrong := steps[_checksums(points, self.dtype) != expected]).size:
            fault = "has changed" if np.isfinite(points).all() else "has missing values"
            raise StateError(
                f"The state is damaged: at step {wrong[0]:,}, a member, mean or spread {fault}.",
                advice="Restore it from a copy; or, if its file was replaced while open, "
                + Phrase("close it and open it again", "run the command again")
                + ". To draw about values of your own, pass them as "
                + option("mean")
                + " and "
                + option("spread")
                + ", with "
                + option("ddof", 1)
                + " if the spread is a state's.",
            )

    def gridded(self, points: ndarray) -> ndarray:
        return self.grid_points.scatter(points).reshape(len(points), *self.shape[1:])

    def slabs(self) -> list[ndarray]:
        """All the steps, in portions that fit in memory."""
        most = max(_SLAB_VALUES // int(np.prod(self.shape[1:])), 1)
        return [np.arange(part.start, part.stop) for part in split(0, self.shape[0], most)]

    def with_checksums(self, known: ndarray) -> Self:
        """With these checksums for the leading steps, and the others' worked out."""
        rest = [slab[slab >= len(known)] for slab in self.slabs()]
        found = [_checksums(self.points(steps), self.dtype) for steps in rest]
        return replace(self, checksums=np.concatenate([known, *found]))

    def take(self, steps: ndarray) -> Self:
        if np.array_equal(steps, np.arange(self.shape[0])):
            return self
        checksums = None if self.checksums is None else self.checksums[steps]
        taken = replace(self, order=self.rows[steps], checksums=checksums)
        # Pieces that are no longer used are let go, or a long-lived state would keep them all.
        owners = np.searchsorted(self._starts, taken.rows, side="right") - 1
        unused = np.isin(np.arange(len(self.pieces)), owners, invert=True)
        freed = np.cumsum(np.diff(self._starts) * unused)
        pieces = tuple(piece for piece, gone in zip(self.pieces, unused, strict=True) if not gone)
        return replace(taken, pieces=pieces, order=taken.rows - freed[owners])

    def followed_by(self, other: Self) -> Self:
        first, second = self.lasting(), other.lasting()
        if (
            second.dtype != first.dtype
            or second.grid_points.grid.shape != first.grid_points.grid.shape
            or not np.array_equal(second.grid_points.cells, first.grid_points.cells)
        ):
            batches = [second.points(steps) for steps in second.slabs()]
            second = self.of_arrays(batches, first.grid_points, first.levels, first.dtype)
        order, checksums = None, None
        if first.order is not None or second.order is not None:
            order = np.concatenate([first.rows, second.rows + first._starts[-1]])
        if first.checksums is not None and second.checksums is not None:
            checksums = np.concatenate([first.checksums, second.checksums])
        return replace(first, pieces=first.pieces + second.pieces, order=order, checksums=checksums)

    def lasting(self) -> Self:
        """In memory, unless its store is appended to: the caller may well overwrite its file."""
        stored = [piece for piece in self.pieces if isinstance(piece, Stored)]
        if all((p.origin and p.origin.appendable) or p.variable.chunks for p in stored):
            return self
        return replace(self, pieces=tuple(map(self.points, self.slabs())), order=None)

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
