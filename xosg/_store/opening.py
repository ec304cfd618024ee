"""Opening a saved state, as one whole version even while another process saves it."""

import json
import os
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._cluster.workers import cluster_for
from xosg._readers.files import PathLike, file_format
from xosg._runtime import require
from xosg._state import checks, containers, stepwise
from xosg._state.series import Stored
from xosg._state.state import FORMAT, MAP, SEAMS, Mosaic
from xosg._store import atomic, hdf5, zarr_store
from xosg._store.origins import NetCDFOrigin, ZarrOrigin, store_attributes, version_of
from xosg.errors import StateError, XosgError

_MOST_TRIES = 20
# What decode_cf=False stands for. That itself fails with an engine's class.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)
# The NetCDF files that this process has open, and the steps that it has left in them.
_files: weakref.WeakKeyDictionary[Any, Path] = weakref.WeakKeyDictionary()
_pieces: weakref.WeakValueDictionary[int, Stored] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Opened:
    mosaic: Mosaic
    nodes: dict[str, xr.Dataset]  # by path, as they are in the file
    close: Callable[[], None]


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
    opened = open_mosaic(atomic.resolved(path))
    state = containers.to_xarray(opened.mosaic)
    state.set_close(opened.close)
    return state


def release(path: Path) -> None:
    """Close a file that is to be replaced, once the states opened from it have read it in."""
    for piece in list(_pieces.values()):
        if piece.origin and piece.origin.path == path:
            with suppress(StateError):  # it is of an earlier version
                piece.detach(0, checked=False)
    for file in [file for file, own in list(_files.items()) if own == path]:
        file.close()


def open_mosaic(source: Path) -> Opened:
    """Try again whenever a save came between the first read and the last."""
    for _ in range(_MOST_TRIES):
        atomic.recover(source)
        if not source.exists():
            raise FileNotFoundError(
                f"There is no state at {source}. Check the path, or fit one first."
            )
        version = version_of(source)
        try:
            opened = _opened(source, version)
        except StateError:
            if version_of(source) == version:
                raise
            continue
        if version_of(source) == version:
            return opened
        opened.close()
    raise StateError(
        f"{source} was saved again each time that it was read.", advice="Try once its writer rests."
    )


def _opened(source: Path, version: str) -> Opened:
    if (kind := file_format(source)) == "folder":
        raise StateError(
            f"{source} is a folder, and not a state.",
            advice="Give the file or Zarr store that a state was saved as.",
        )
    origin = (ZarrOrigin if kind == "zarr" else NetCDFOrigin)(source, version)
    read, close = _reader(origin)
    try:
        nodes = _nodes(read, origin)
        try:
            whole = nodes["/"] if len(nodes) == 1 else _tree(nodes)
            mosaic = containers.from_xarray(whole)
            _check_consolidated(source / ".zmetadata")
        except StateError as error:
            raise StateError(f"{source}: " + error.problem, advice=error.advice) from error
    except BaseException:
        close()
        raise
    for state in mosaic.states:
        for series in stepwise.series_of(state).values():
            (piece,) = series.pieces
            assert isinstance(piece, Stored)
            piece.origin = origin
            _pieces[id(piece)] = piece
    return Opened(replace(mosaic, sources={str(source): version}), nodes, close)


def _check_consolidated(path: Path) -> None:
    """A Zarr store has a second copy of its settings, which some readers take for the first."""
    if path.exists():
        with checks.reporting_damage():
            attrs = json.loads(path.read_bytes())["metadata"].get(".zattrs", {})
            if "xosg_checksum" in attrs:
                checks.read_settings(attrs, attrs["xosg_format"])


def _tree(nodes: dict[str, xr.Dataset]) -> xr.DataTree:
    """Whatever the user has added to the root need not fit the regions' grids."""
    return xr.DataTree.from_dict(nodes | {"/": xr.Dataset(attrs=nodes["/"].attrs)})


def _nothing() -> None:
    """A Zarr store holds no file open."""


def _reader(
    origin: NetCDFOrigin | ZarrOrigin,
) -> tuple[Callable[[str], xr.Dataset], Callable[[], None]]:
    """What opens a node, and what closes the file."""
    if isinstance(origin, ZarrOrigin):
        require("zarr", "zarr", "Reading Zarr")
        return partial(_zarr_node, origin.path), _nothing
    manager = xr.backends.CachingFileManager(NetCDFOrigin.open, origin, mode="r", lock=hdf5.LOCK)
    _files[manager] = origin.path

    def read(group: str) -> xr.Dataset:
        with hdf5.LOCK:
            name = checks.composed(group)
            store = xr.backends.NetCDF4DataStore(manager, name, mode="r", lock=hdf5.LOCK)
            return _decoded(store, engine=xr.backends.StoreBackendEntrypoint)

    return read, manager.close


def _zarr_node(store: Path, group: str) -> xr.Dataset:
    """A region is read by its own metadata. The consolidated copy has that of all the others."""
    local = zarr_store.local(store, read_only=True)
    options = {"consolidated": False} if "xosg_regions" in store_attributes(store) else {}
    return _decoded(local, engine=xr.backends.ZarrBackendEntrypoint, group=group, **options)


def _loaded(read: Callable[[str], xr.Dataset], source: Path, group: str) -> xr.Dataset:
    """With the arrays read in that a state holds in memory."""
    with _reading(source):
        node = read(group)
        for name in node.variables.keys() & json.loads(node.attrs["xosg_settings"])["checks"]:
            node.variables[name].load()
    return node


def _decoded(store: Any, **options: Any) -> xr.Dataset:
    """Only dates were written with a calendar. "Years since planting" are a number's units.

    The engine is given as a class: for a name, xarray imports every one that is installed.
    """
    raw = xr.open_dataset(store, cache=False, **_UNDECODED, **options)
    dated: Any = {
        name: "calendar" in own.attrs or "since" not in str(own.attrs.get("units"))
        for name, own in raw.variables.items()
    }
    # xarray may take numbers of "days" for durations. A history is numbers, and so is a label
    # whose units were checked.
    settings = str(raw.attrs.get("xosg_settings"))
    numbers: Any = {
        name: False
        for name in map(str, raw.variables)
        if name.endswith(checks.ENDINGS) or json.dumps(f"{name}:units") in settings
    }
    decoded = xr.decode_cf(raw, decode_times=dated, decode_timedelta=numbers)
    return checks.with_names_as_fitted(decoded)


def _nodes(
    read: Callable[[str], xr.Dataset], origin: NetCDFOrigin | ZarrOrigin
) -> dict[str, xr.Dataset]:
    """The state's own nodes. The user's groups are not opened."""
    source = origin.path
    with _reading(source):
        root = read("/")
        if not (
            groups := [f"/{name}" for name in json.loads(root.attrs.get("xosg_regions", "[]"))]
        ):
            return {"/": root}
        chart, count = read(f"/{MAP}"), len(groups)
        groups += [f"/{SEAMS}"] * containers.has_seams(chart)
        shared = isinstance(origin, ZarrOrigin) and np.array_equal(
            root.attrs["xosg_format"], FORMAT
        )
    # A cluster that fails says nothing about the file, so its errors are passed on as they are.
    if shared and (cluster := cluster_for(count)) and cluster.shares(source, os.R_OK):
        found = cluster.map(partial(_loaded, read, source), groups)
    else:
        with _reading(source):
            found = list(map(read, groups))
    return {"/": root, f"/{MAP}": chart} | dict(zip(groups, found, strict=True))


@contextmanager
def _reading(source: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            warnings.filterwarnings("ignore", "Unable to decode time axis into full numpy")
            yield
    except (XosgError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise StateError(
            f"{source} is damaged, or is not a state ({error}).", advice="Restore it from a copy."
        ) from error
