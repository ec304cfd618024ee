"""Saving and opening states, as NetCDF or Zarr."""

import json
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._io import atomic, quantise
from xosg._io.files import PathLike, file_format
from xosg._runtime import require
from xosg._state import containers, schema
from xosg._state.history import Series, Stored
from xosg._state.state import Emulator, State
from xosg.errors import InputError, StateError, XosgError

_CHUNK_BYTES = 2**21
# Stays the same while a Zarr store is only appended to.
_LINEAGE = "xosg_lineage"


@dataclass(frozen=True)
class _Column:
    """A history variable on its way to disk."""

    group: str
    name: str
    series: Series
    points: Callable[[ndarray], ndarray]

    @property
    def chunks(self) -> tuple[int, ...]:
        step_bytes = np.prod(self.series.shape[1:], dtype=int) * self.series.dtype.itemsize
        return int(np.clip(_CHUNK_BYTES // step_bytes, 1, 4096)), *self.series.shape[1:]

    def slabs(self, start: int = 0) -> Iterator[tuple[slice, ndarray]]:
        length = self.series.shape[0]
        for first in range(start, length, self.chunks[0]):
            steps = slice(first, min(first + self.chunks[0], length))
            yield steps, self.series.gridded(self.points(np.arange(steps.start, steps.stop)))


def _rounded_spread(spreads: Series, steps: ndarray) -> ndarray:
    return quantise.round_spread(spreads.points(steps))


def _rounded_mean(means: Series, spreads: Series, unstored: ndarray, steps: ndarray) -> ndarray:
    return quantise.round_mean(
        means.points(steps), np.sqrt(_rounded_spread(spreads, steps) ** 2.0 + unstored)
    )


def _columns(group: str, state: State, compact: bool) -> list[_Column]:
    if state.history is None:
        return []
    means, spreads = state.history.means, state.history.spreads
    readers: list[Callable[[ndarray], ndarray]] = [series.points for series in means + spreads]
    if compact:
        unstored = state.method.variance_beyond_spread(state.record)
        parts = zip(means, spreads, state.layout.slices(), strict=True)
        readers = [
            partial(_rounded_mean, mean, spread, unstored[fields])
            for mean, spread, (_, fields) in parts
        ]
        readers += [partial(_rounded_spread, spread) for spread in spreads]
    return [
        _Column(group, *p)
        for p in zip(schema.history_names(state), means + spreads, readers, strict=True)
    ]


def save(emulator: Emulator, path: PathLike, compact: bool) -> None:
    """Write beside the target, sync and rename. A name ending in .zarr is a Zarr store."""
    target = atomic.resolved(path)
    zarr = _is_zarr(target)
    whole = containers.to_xarray(emulator)
    nodes = (
        {"/": whole}
        if isinstance(whole, xr.Dataset)
        else {n.path: n.to_dataset() for n in whole.subtree}
    )
    groups = ["/"] if emulator.names is None else [f"/{name}" for name in emulator.names]
    columns = [
        c
        for group, state in zip(groups, emulator.states, strict=True)
        for c in _columns(group, state, compact)
    ]
    with _writing(target) as draft:
        if zarr:
            _write_zarr(nodes, columns, draft, target, compact)
        else:
            _write_netcdf(nodes, columns, draft, compact)


def write(data: xr.Dataset, path: PathLike) -> None:
    """Write any Dataset, as atomically as a state."""
    target = atomic.resolved(path)
    zarr = _is_zarr(target)
    with _writing(target) as draft:
        if zarr:
            data.to_zarr(draft, zarr_format=2)
        else:
            data.to_netcdf(draft)


def _is_ours(store: Path) -> bool:
    descriptions = (store / name for name in (".zattrs", "zarr.json"))
    return any(path.exists() and b"xosg" in path.read_bytes() for path in descriptions)


def _is_zarr(target: Path) -> bool:
    """Whether to write Zarr here. A folder that is anything else is never replaced."""
    if (
        target.is_dir()
        and file_format(target) != "zarr"
        and (target.suffix != ".zarr" or any(target.iterdir()))
    ):
        raise InputError(
            f"{target} is a folder and not a Zarr store. Give a file name, or a new name ending in "
            ".zarr."
        )
    if target.suffix.lower() in (".grib", ".grb", ".grib2", ".csv", ".zip"):
        raise InputError(f"xosg writes NetCDF or Zarr, not {target.name}. End it in .nc or .zarr.")
    if target.is_dir() and file_format(target) == "zarr" and not _is_ours(target):
        raise InputError(
            f"{target} is a Zarr store that xosg did not write, and would be lost. Choose another "
            "name, or delete it first."
        )
    if zarr := target.suffix == ".zarr" or target.is_dir():
        require("zarr", "zarr", "Writing Zarr")
    return zarr


@contextmanager
def _writing(target: Path) -> Iterator[Path]:
    """An atomic write whose failure says that nothing was lost."""
    try:
        with atomic.replacing(target) as draft:
            yield draft
    except (OSError, RuntimeError) as error:
        message = (
            f"Could not write {target} ({error}). Is the disk full, or read-only? What was "
            "there is unchanged."
        )
        code = getattr(error, "errno", None)
        raise (OSError(code, message) if code else OSError(message)) from error


def _skeleton(data: xr.Dataset, encodings: dict[str, dict[str, Any]]) -> xr.Dataset:
    """With dask placeholders for the history, which compute=False declares and does not write."""
    import dask.array

    data = data.copy()
    for name, encoding in encodings.items():
        old = data.variables[name]
        empty = dask.array.empty(old.shape, dtype=old.dtype, chunks=-1)
        data[name] = xr.Variable(old.dims, empty, old.attrs, old.encoding | encoding)
    return data


def _write_netcdf(
    nodes: dict[str, xr.Dataset], columns: list[_Column], draft: Path, compact: bool
) -> None:
    import netCDF4

    packing = {"zlib": True, "shuffle": True, "complevel": 6 if compact else 1}
    for group, data in nodes.items():
        own = {c.name: data.variables[c.name] for c in columns if c.group == group}
        rest = data.drop_vars(own).copy()
        rest.encoding = {
            "unlimited_dims": set(data.encoding.get("unlimited_dims", ())) & set(rest.dims)
        }
        for variable in rest.data_vars.variables.values():
            variable.encoding |= packing if compact and variable.size > 1000 else {}
        rest.to_netcdf(
            draft,
            mode="w" if group == "/" else "a",
            group=None if group == "/" else group,
            engine="netcdf4",
        )
    # The history goes a slab at a time, so that it is never whole in memory.
    with netCDF4.Dataset(draft, "a") as file:
        for column in columns:
            node, data = (file if column.group == "/" else file[column.group]), nodes[column.group]
            old = data[column.name]
            for dim in set(old.dims) - set(node.dimensions):
                node.createDimension(str(dim), old.sizes[dim])
            chunks = (max(min(column.chunks[0], len(old)), 1), *column.chunks[1:])
            options: dict[str, Any] = packing if compact else {}
            new = node.createVariable(
                column.name,
                old.dtype,
                list(map(str, old.dims)),
                fill_value=np.nan,
                chunksizes=chunks,
                **options,
            )
            mapping = {key: old.encoding[key] for key in old.encoding.keys() & {"grid_mapping"}}
            auxiliary = " ".join(sorted(map(str, set(old.coords) - {*old.dims, *mapping.values()})))
            new.setncatts(old.attrs | mapping | ({"coordinates": auxiliary} if auxiliary else {}))
            for steps, values in column.slabs():
                new[steps] = values


def _lineage(store: Path) -> str | None:
    try:
        return json.loads((store / ".zattrs").read_bytes()).get(_LINEAGE)
    except (OSError, ValueError):
        return None


def _check_lineage(store: Path, expected: str) -> None:
    if _lineage(store) != expected:
        raise StateError(
            f"{store} has been rewritten since this state was opened from it. Open it again."
        )


def _kept_steps(column: _Column, target: Path, lineage: str | None) -> int:
    """How many steps the target holds already, if they are the leading ones."""
    first = column.series.pieces[0] if column.series.pieces else None
    if not (
        isinstance(first, Stored) and first.origin == f"{lineage}:{column.group}:{column.name}"
    ):
        return 0
    stored = json.loads((target / column.group.lstrip("/") / column.name / ".zarray").read_bytes())
    order = column.series.order
    in_place = order is None or np.array_equal(order[: len(first)], np.arange(len(first)))
    return (
        len(first)
        if in_place and stored["shape"][0] == len(first) and stored["chunks"] == [*column.chunks]
        else 0
    )


def _write_zarr(
    nodes: dict[str, xr.Dataset], columns: list[_Column], draft: Path, target: Path, compact: bool
) -> None:
    """Write a whole new store, in which the full chunks of an earlier history are hard links."""
    import numcodecs
    import zarr

    kind, lineage = ("compact" if compact else "exact"), _lineage(target)
    kept = [_kept_steps(column, target, lineage) for column in columns]
    if lineage is None or not (all(kept) and lineage.startswith(kind)):
        for piece in (
            p for column in columns for p in column.series.pieces if isinstance(p, Stored)
        ):
            if piece.origin and piece.origin.startswith(f"{lineage}:"):
                piece.detach()
        kept, lineage = [0] * len(columns), f"{kind}-{uuid.uuid4().hex}"
    codec = numcodecs.Blosc("zstd", 6) if compact else numcodecs.Blosc("lz4", 1)
    for group, data in nodes.items():
        own = {c.name: {"chunks": c.chunks} for c in columns if c.group == group}
        data = _skeleton(data, own).assign_attrs({_LINEAGE: lineage} if group == "/" else {})
        for name, variable in data.variables.items():
            variable.encoding |= {"compressors": [codec]} | own.get(
                str(name), {"chunks": tuple(max(n, 1) for n in variable.shape)}
            )
        data.to_zarr(
            draft,
            group=group,
            mode="w",
            zarr_format=2,
            compute=False,
            consolidated=False,
            safe_chunks=False,
        )
    for column, steps in zip(columns, kept, strict=True):
        folder = Path(column.group.lstrip("/"), column.name)
        whole_chunks = steps // column.chunks[0]
        for index in range(whole_chunks):
            key = ".".join([str(index), *"0" * (len(column.chunks) - 1)])
            _link(target / folder / key, draft / folder / key)
        array = zarr.open_array(draft / folder, mode="r+", zarr_format=2)
        for part, values in column.slabs(whole_chunks * column.chunks[0]):
            array[part] = values
    zarr.consolidate_metadata(str(draft), zarr_format=2)


def _link(source: Path, destination: Path) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copyfile(source, destination)


def open_state(path: PathLike) -> Any:
    """Open and check a saved state. Its history stays on disk until it is needed.

    Returns
    -------
    xarray.Dataset, or xarray.DataTree for a mosaic

    Examples
    --------
    >>> xosg.tutorial.synthetic_ensemble(40, spacing=3).osg.fit().osg.save("state.nc")
    >>> xosg.open_state("state.nc").u10_mean.sizes["time"]
    40
    """
    source = atomic.resolved(path)
    atomic.recover(source)
    if not source.exists():
        raise FileNotFoundError(f"There is no state at {source}. Check the path, or fit one first.")
    if zarr := file_format(source) == "zarr":
        require("zarr", "zarr", "Reading Zarr")
    opened = _opened(source, "zarr" if zarr else "netcdf4")
    try:
        emulator = containers.from_xarray(opened)
    except StateError as error:
        opened.close()
        raise StateError(f"{source}: {error}") from error
    if zarr and (lineage := opened.attrs.get(_LINEAGE)):
        for name, state in zip(emulator.names or [""], emulator.states, strict=True):
            for column in _columns(f"/{name}", state, compact=False):
                (piece,) = column.series.pieces
                assert isinstance(piece, Stored)
                piece.origin, piece.check = (
                    f"{lineage}:{column.group}:{column.name}",
                    partial(_check_lineage, source, lineage),
                )
    checked = containers.to_xarray(emulator)
    checked.set_close(opened.close)
    return checked


def _opened(source: Path, engine: str) -> xr.Dataset | xr.DataTree:
    options: dict[str, Any] = {"engine": engine, "cache": False, "decode_timedelta": None}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            data = xr.open_dataset(source, **options)
            if "xosg_regions" not in data.attrs:
                return data
            data.close()
            return xr.open_datatree(source, **options)
    except (XosgError, PermissionError):
        raise
    except Exception as error:  # each library has errors of its own
        raise StateError(
            f"{source} is damaged, or is not a state ({error}). Restore it from a copy."
        ) from error
