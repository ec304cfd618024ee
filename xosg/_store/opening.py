"""Opening a saved state, as one whole version even while another process saves it."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from xosg._readers.files import PathLike, file_format
from xosg._runtime import require
from xosg._state import checks, containers, stepwise
from xosg._state.series import Stored
from xosg._state.state import MAP, SEAMS, Mosaic
from xosg._store import atomic, hdf5
from xosg._store.origins import NetCDFOrigin, ZarrOrigin, version_of
from xosg.errors import StateError, XosgError

_MOST_TRIES = 20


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
        f"{source} was saved again each time that it was read. Try once its writer rests."
    )


def _opened(source: Path, version: str) -> Opened:
    if (kind := file_format(source)) == "folder":
        raise StateError(
            f"{source} is a folder, and not a state. Give the file or Zarr store that a state was "
            "saved as."
        )
    origin = (ZarrOrigin if kind == "zarr" else NetCDFOrigin)(source, version)
    read, close = _reader(origin)
    try:
        nodes = _nodes(read, source)
        try:
            whole = nodes["/"] if len(nodes) == 1 else _tree(nodes)
            mosaic = containers.from_xarray(whole)
            _check_consolidated(source / ".zmetadata")
        except StateError as error:
            raise StateError(f"{source}: {error}") from error
    except BaseException:
        close()
        raise
    for state in mosaic.states:
        for series in stepwise.series_of(state).values():
            (piece,) = series.pieces
            assert isinstance(piece, Stored)
            piece.origin = origin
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
    options: dict[str, Any] = {"cache": False, "decode_timedelta": None}
    if isinstance(origin, ZarrOrigin):
        require("zarr", "zarr", "Reading Zarr")
        path = origin.path
        return lambda group: xr.open_dataset(path, engine="zarr", group=group, **options), _nothing
    manager = xr.backends.CachingFileManager(NetCDFOrigin.open, origin, mode="r", lock=hdf5.LOCK)

    def read(group: str) -> xr.Dataset:
        with hdf5.LOCK:
            store = xr.backends.NetCDF4DataStore(manager, group, mode="r", lock=hdf5.LOCK)
            return xr.open_dataset(store, **options)

    return read, manager.close


def _nodes(read: Callable[[str], xr.Dataset], source: Path) -> dict[str, xr.Dataset]:
    """The state's own nodes. The user's groups are not opened."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            root = read("/")
            regions = json.loads(root.attrs.get("xosg_regions", "[]"))
            groups = [f"/{name}" for name in (MAP, *regions) if regions]
            nodes = {"/": root} | {group: read(group) for group in groups}
            if regions and containers.has_seams(nodes[f"/{MAP}"]):
                nodes[f"/{SEAMS}"] = read(f"/{SEAMS}")
            return nodes
    except (XosgError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise StateError(
            f"{source} is damaged, or is not a state ({error}). Restore it from a copy."
        ) from error
