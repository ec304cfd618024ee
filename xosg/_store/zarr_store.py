"""Writing a state as a Zarr store, in which the full chunks of an earlier save are hard links."""

import json
import uuid
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._cluster.workers import cluster_for
from xosg._coords import cf
from xosg._state import containers
from xosg._state.series import Stored
from xosg._state.state import Mosaic
from xosg._store import atomic, origins
from xosg._store.columns import Column, columns_of, compacted, steps_in_place

_METADATA = {".zattrs", ".zgroup", ".zmetadata", "zarr.json"}


def holds_only_arrays(store: Path) -> bool:
    return all(e.name in _METADATA or (e / ".zarray").exists() for e in store.iterdir())


def local(path: Path, *, read_only: bool = False) -> Any:
    """xarray hands a path on as text, in which zarr takes :: for a chain of URLs."""
    from zarr.storage import LocalStore

    return LocalStore(path, read_only=read_only)


def write_node(data: xr.Dataset, store: Any, **options: Any) -> None:
    """In Zarr 2 an absent chunk is undefined where there is no fill value, so none is left out."""
    attrs = {
        key: value if _is_json(value) else cf.attribute(value) for key, value in data.attrs.items()
    }
    data.assign_attrs(attrs).to_zarr(
        store, mode="w", zarr_format=2, write_empty_chunks=True, **options
    )


def _is_json(value: object) -> bool:
    with suppress(TypeError, ValueError):
        return bool(json.dumps(value))
    return False


def _folder(column: Column) -> Path:
    return Path(column.group.lstrip("/"), column.name)


def _linkable_steps(column: Column, target: Path, compact: bool) -> int:
    """How many leading steps the target has already, just as they would be written."""
    try:
        stored = json.loads((target / _folder(column) / ".zarray").read_bytes())
        alike = stored["chunks"] == [*column.chunks] and stored["compressor"]["id"] == "blosc"
    except (OSError, ValueError, KeyError, TypeError):
        return 0
    alike = alike and origins.is_compact(target) == compact
    return steps_in_place(column.series, target) if alike else 0


def _detach(
    columns: list[Column], kept: list[int], target: Path, keep: Callable[[Any], Any]
) -> set[str]:
    """Read in what the state needs of the target that will move. Give the versions still needed."""
    versions = set()
    for column, steps in zip(columns, kept, strict=True):
        for index, piece in enumerate(column.series.pieces):
            if isinstance(piece, Stored) and isinstance(piece.origin, origins.ZarrOrigin):
                start = 0 if index else steps
                if piece.origin.path == target and (column.series.rows_of(index) >= start).any():
                    piece.detach(start, column.series.checksums is not None, keep)
                versions.add(piece.origin.version)
    return versions


def write(mosaic: Mosaic, draft: Path, target: Path, compact: bool) -> None:
    nodes, columns = containers.to_nodes(mosaic), columns_of(mosaic)
    dims = [str(nodes[column.group][column.name].dims[0]) for column in columns]
    kept: dict[str, int] = {}
    for dim, column in zip(dims, columns, strict=True):
        steps = _linkable_steps(column, target, compact)
        kept[dim] = min(kept.get(dim, steps), steps)
    cluster = cluster_for(len(mosaic.states))
    keep = cluster.stored if cluster else np.asarray
    in_use = _detach(columns, [kept[dim] for dim in dims], target, keep)
    if compact:
        mosaic = mosaic.mapped(lambda s: compacted(s, kept.get(s.layout.time, 0)))
        nodes, columns = containers.to_nodes(mosaic), columns_of(mosaic)
    nodes["/"].attrs |= origins.next_version(target, kept, in_use, compact)
    groups = [
        _Group(path, data, [one for one in columns if one.group == path], kept, target, compact)
        for path, data in nodes.items()
    ]
    groups.pop(0).write(draft)
    if cluster and cluster.shares(draft):
        (tries := draft / ".tries").mkdir()
        folders = cluster.map(partial(_Group.write_apart, within=tries), groups)
        for group, folder in zip(groups, folders, strict=True):
            folder.rename(draft / group.path.lstrip("/"))
        atomic.remove(tries)
    else:
        for group in groups:
            group.write(draft / group.path.lstrip("/"))
    _consolidate(draft)


@dataclass(frozen=True)
class _Group:
    """A node, and all that is needed to write it."""

    path: str
    data: xr.Dataset
    columns: list[Column]
    kept: dict[str, int]  # along each dimension, the leading steps that the target has
    target: Path
    compact: bool

    def write(self, folder: Path) -> None:
        import numcodecs
        import zarr

        codec = numcodecs.Blosc("zstd", 6) if self.compact else numcodecs.Blosc("lz4", 1)
        skeleton = _skeleton(self.data, {one.name: one.chunks for one in self.columns}, codec)
        files: dict[str, Any] = {}  # by way of memory, many small arrays take half the time
        staged = zarr.storage.MemoryStore(files)
        write_node(skeleton, staged, compute=False, consolidated=False, safe_chunks=False)
        for key, content in files.items():
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).write_bytes(content.to_bytes())
        for column in self.columns:
            own, steps = folder / column.name, column.chunks[0]
            whole_chunks = self.kept[str(self.data[column.name].dims[0])] // steps
            for index in range(whole_chunks):
                key = ".".join([str(index), *"0" * (len(column.chunks) - 1)])
                atomic.link(self.target / _folder(column) / key, own / key)
            array = zarr.open_array(local(own), mode="r+", zarr_format=2)
            for part, values in column.slabs(whole_chunks * steps):
                array[part] = values

    def write_apart(self, within: Path) -> Path:
        """In a new folder, since a worker that was given up for lost may still be writing."""
        (folder := within / uuid.uuid4().hex).mkdir()
        self.write(folder)
        atomic.sync(folder)
        return folder


def _skeleton(data: xr.Dataset, chunks: dict[str, tuple[int, ...]], codec: Any) -> xr.Dataset:
    """With dask placeholders for the columns, which compute=False declares and does not write."""
    import dask.array

    data = data.copy()
    for name in chunks:
        old = data.variables[name]
        empty = dask.array.empty(old.shape, dtype=old.dtype, chunks=-1)
        data[name] = xr.Variable(old.dims, empty, old.attrs, old.encoding)
    for key, variable in data.variables.items():
        whole = tuple(max(length, 1) for length in variable.shape)
        variable.encoding |= {"compressors": [codec], "chunks": chunks.get(str(key), whole)}
    return data


def _consolidate(store: Path) -> None:
    import zarr

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # the user's files
        zarr.consolidate_metadata(local(store), zarr_format=2)


def carry_over(old: Path, draft: Path, nodes: Mapping[str, xr.Dataset]) -> bool:
    """Link the groups and files that are no part of the old state. Say whether all could be."""
    entries = [
        entry.relative_to(old)
        for group, data in nodes.items()
        for entry in (old / group.lstrip("/")).iterdir()
        if entry.name not in {*_METADATA, *data.variables}
        and f"/{entry.relative_to(old).as_posix()}" not in nodes
    ]
    free = [e for e in entries if (draft / e).parent.is_dir() and not (draft / e).exists()]
    for entry in free:
        atomic.link(old / entry, draft / entry)
    if any((draft / entry / ".zgroup").exists() for entry in free):
        _consolidate(draft)
    return len(free) == len(entries)
