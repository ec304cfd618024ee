"""Saving states and other results, so that nothing is lost that they do not supersede."""

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xosg._advice import Phrase, option
from xosg._readers.files import PathLike, file_format
from xosg._runtime import require, warn
from xosg._state import containers, models
from xosg._state.state import Mosaic
from xosg._store import atomic, backups, netcdf, superseding, zarr_store
from xosg._store.opening import Opened, open_mosaic, release
from xosg._store.origins import store_attributes, version_of
from xosg.errors import InputError, StateError

_OUR_HISTORY = re.compile(r"xosg \d\S*: (\w+)[^\n]*")


@dataclass(frozen=True)
class _Keep:
    """Why the target must be kept; and its length, if it is a state."""

    reason: str
    steps: int | None = None


def save(mosaic: Mosaic, path: PathLike, compact: bool) -> None:
    """Write beside the target, sync and rename. A name ending in .zarr is a Zarr store."""
    target = atomic.resolved(path)
    _replace(target, partial(_draft_state, models.with_models(mosaic), target, compact))


def write(data: xr.Dataset, path: PathLike) -> None:
    """Write members or scores, as safely as a state. Only their like is replaced with no copy."""
    target = atomic.resolved(path)
    _replace(target, partial(_draft_data, data, target))


def _draft_state(mosaic: Mosaic, target: Path, compact: bool, draft: Path) -> _Keep | None:
    zarr, old = _is_zarr(target), _state_at(target)
    if old is not None:
        with closing(old):
            reason = _reason_to_keep(old, mosaic, target)
    if zarr:
        zarr_store.write(mosaic, draft, target, compact)
    else:
        netcdf.write(mosaic, draft, compact)
    if old is None:
        reason = "was not a state that xosg can read" if _has_content(target) else None
    elif zarr != target.is_dir():
        reason = reason or "was a file, where there is now a folder"
    elif not (zarr_store if zarr else netcdf).carry_over(target, draft, old.nodes):
        reason = reason or "had groups or files that could not be carried over"
    _check_opens(draft, target)
    return _Keep(reason, old.mosaic.first.steps if old else None) if reason else None


def _check_opens(draft: Path, target: Path) -> None:
    """Opening verifies the model and the labels."""
    try:
        _quietly_opened(draft).close()
    except StateError as error:
        raise StateError(
            f"The state did not come back from the disk as it was written, so {target} is "
            f"unchanged. {error.problem.replace(str(draft), 'The draft')}",
            advice="Save it on another disk, or in the other of NetCDF and Zarr. If a label is "
            "named, fit again without it.",
        ) from error


def _draft_data(data: xr.Dataset, target: Path, draft: Path) -> _Keep | None:
    if _is_zarr(target):
        zarr_store.write_node(data, zarr_store.local(draft))
    else:
        data.to_netcdf(draft)
    if not _has_content(target) or _is_like(target, data):
        return None
    if (old := _state_at(target)) is None:
        return _Keep("held something else")
    old.close()
    return _Keep("was a state", old.mosaic.first.steps)


def _has_content(target: Path) -> bool:
    if target.is_dir():
        return any(target.iterdir())
    return target.exists() and target.stat().st_size > 0


def _quietly_opened(path: Path) -> Opened:
    with warnings.catch_warnings(action="ignore"):  # about a file that the user did not ask for
        return open_mosaic(path)


def _state_at(target: Path) -> Opened | None:
    with suppress(StateError, PermissionError):
        return _quietly_opened(target) if _has_content(target) else None
    return None


def _reason_to_keep(old: Opened, new: Mosaic, target: Path) -> str | None:
    """Raises if the state in the file has been added to since the new one was opened from it."""
    opened_here = str(target) in new.sources
    descends = new.sources.get(str(target)) == version_of(target)
    if loss := superseding.loss(old.mosaic, new, target, descends):
        if loss.of_steps and opened_here and not descends:
            raise StateError(
                f"{target} has been saved since this state was opened from it, and now has "
                f"{loss.what}. Nothing was written.",
                advice=Phrase(
                    "Open it again with xosg.open_state and repeat your update",
                    "Run the update again",
                )
                + ", with "
                + option("overlap", "skip")
                + " unless it was to replace steps"
                + Phrase("; or save this state under another name.", "."),
            )
        return f"had {loss.what}"
    ours = containers.to_nodes(old.mosaic)
    added = [
        str(v)
        for node, data in old.nodes.items()
        for v in data.variables
        if v not in ours[node].variables
    ]
    return f"had the variables {added}, which a state does not keep" if added else None


def _action(attrs: Mapping[Any, Any]) -> str | None:
    """What xosg did to make a file, such as "drawn", unless another program has edited it."""
    match = _OUR_HISTORY.fullmatch(str(attrs.get("history")))
    return match[1] if match and "title" in attrs else None


def _is_like(target: Path, data: xr.Dataset) -> bool:
    """Whether xosg made the file as it made these data, and nothing has been put in beside it."""
    if target.is_dir():
        attrs, plain = store_attributes(target), zarr_store.holds_only_arrays(target)
    else:
        attrs, plain = netcdf.attributes_and_flatness(target)
    return plain and _action(attrs) == _action(data.attrs) is not None


def _is_zarr(target: Path) -> bool:
    """Whether to write Zarr here. A folder that is anything else is never replaced."""
    if target.suffix.lower() in (".grib", ".grb", ".grib2", ".csv", ".zip"):
        raise InputError(
            f"xosg writes NetCDF or Zarr, not {target.name}.", advice="End it in .nc or .zarr."
        )
    if target.is_dir() and file_format(target) == "zarr":
        attrs = store_attributes(target)
        if "xosg_format" not in attrs and not _action(attrs):
            raise InputError(
                f"{target} is a Zarr store that xosg did not write, and would be lost.",
                advice="Choose another name, or delete it first.",
            )
    elif target.is_dir() and (target.suffix != ".zarr" or _has_content(target)):
        raise InputError(
            f"{target} is a folder and not a Zarr store.",
            advice="Give a file name, or a new name ending in .zarr.",
        )
    if zarr := target.suffix == ".zarr" or target.is_dir():
        require("zarr", "zarr", "Writing Zarr")
    return zarr


def _replace(target: Path, write_draft: Callable[[Path], _Keep | None]) -> None:
    """An atomic write under the target's lock, whose failure says that nothing was lost."""
    try:
        with atomic.lock(target):
            with atomic.replacing(target, release) as draft:
                if keep := write_draft(draft):
                    copy = backups.set_aside(target, keep.steps)
            removed = ", ".join(path.name for path in backups.prune(target)) if keep else ""
    except (OSError, RuntimeError) as error:
        closed = isinstance(error, PermissionError)
        why = "Does another program have it open" if closed else "Is the disk full"
        message = (
            f"Could not write {target} ({error}). {why}, or is it read-only? What was there is "
            "unchanged."
        )
        code = getattr(error, "errno", None)
        raise (OSError(code, message) if code else OSError(message)) from error
    if keep:
        room = f" To make room, the older copy {removed} was removed." if removed else ""
        warn(
            f"{target} {keep.reason}, so it was kept as {copy}.{room}",
            advice="Rename the copy to keep it for good, or delete it.",
        )
