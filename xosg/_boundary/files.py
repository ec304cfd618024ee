"""Opening ensembles as they were downloaded."""

import glob
import os
import shutil
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._boundary import tidy, units
from xosg._boundary.axes import Axes, Finder
from xosg._runtime import require
from xosg.errors import InputError, XosgError

PathLike = str | os.PathLike[str]
_CHUNK_BYTES = 2**25


def file_format(path: Path) -> str | None:
    """Known by the first bytes, since the CDS names zips and GRIB files .nc."""
    if path.is_dir():
        return "zarr" if any((path / n).exists() for n in (".zgroup", "zarr.json")) else "folder"
    with path.open("rb") as file:
        head = file.read(1024)
    for magic, name in ((b"PK\x03\x04", "zip"), (b"CDF", "netcdf"), (b"\x89HDF", "netcdf")):
        if head.startswith(magic):
            return name
    return "grib" if b"GRIB" in head else None


def open_ensemble(paths: PathLike | Iterable[PathLike], *, axes: Axes | None = None) -> xr.Dataset:
    """Open NetCDF, GRIB, Zarr or zip files as one lazy Dataset.

    Files may each hold a period, a variable or a member. They keep their own names, and come
    back in order of time, on one time dimension, with no encoding left that could corrupt a
    later write.

    Parameters
    ----------
    paths : path, glob pattern, folder, or a list of them
    axes : dict, optional
        Names for "member", "time", "lat" or "lon", where they cannot be worked out.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(16, spacing=3)
    >>> ds.isel(time=slice(8)).to_netcdf("first.nc")
    >>> ds.isel(time=slice(8, None)).to_netcdf("later.nc")
    >>> xosg.open_ensemble(["later.nc", "first.nc"]).equals(ds)
    True
    """
    opened = [pair for path in _expand(paths) for pair in _open(path)]
    parts = [(path, _prepared(data, axes, alone=len(opened) == 1)) for path, data in opened]
    combined = _combined(parts, axes)

    def close() -> None:
        for _, data in opened:
            data.close()

    combined.set_close(close)
    return combined


def _expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    found = []
    for item in [paths] if isinstance(paths, str | os.PathLike) else paths:
        pattern = os.path.expanduser(item)
        matches = (
            [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
        )
        if not matches:
            raise InputError(f"No file matches {pattern!r}. Check the path.")
        found += [Path(match).absolute() for match in matches if not match.endswith(".idx")]
    if not found:
        raise InputError("No files were given. Pass a path, a glob pattern or a list.")
    return list(dict.fromkeys(found))


def _open(path: Path) -> list[tuple[Path, xr.Dataset]]:
    kind = file_format(path)
    try:
        if kind == "zip":
            return _open_folder(_unzipped(path))
        if kind == "folder":
            return _open_folder(path)
        if kind == "grib":
            return [(path, data) for data in _open_grib(path)]
        if kind == "zarr":
            require("zarr", "zarr", "Reading Zarr")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
                return [(path, xr.open_dataset(path, engine="zarr", decode_timedelta=True))]
        if kind == "netcdf":
            _check_complete(path)
            return [
                (path, xr.open_dataset(path, engine="netcdf4", decode_timedelta=_lead_times(path)))
            ]
    except XosgError:
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(
            f"{path} could not be read as {kind} ({error}). If it is truncated, download it again."
        ) from error
    raise InputError(
        f"{path} is not NetCDF, GRIB, Zarr or a zip. If it is a failed download, fetch it again."
    )


def _lead_times(path: Path) -> Any:
    """Decode durations only in coordinates: a variable in days or hours is data."""
    with xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False) as raw:
        return {name: name in raw.coords for name in raw.variables}


def _check_complete(path: Path) -> None:
    """The library reads the missing end of a classic NetCDF file as zeros, without a word."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as raw:
        if (size := path.stat().st_size) < raw.nbytes:
            raise EOFError(f"it has {size} bytes, but its variables need {raw.nbytes}")


def _unzipped(path: Path) -> Path:
    """A temporary copy, which lasts as long as the process because it is read lazily."""
    folder = Path(tempfile.mkdtemp(prefix="xosg-"))
    weakref.finalize(_unzipped, shutil.rmtree, folder, ignore_errors=True)
    with zipfile.ZipFile(path) as archive:
        archive.extractall(folder)
    return folder


def _open_folder(folder: Path) -> list[tuple[Path, xr.Dataset]]:
    if file_format(folder) == "zarr":
        return _open(folder)
    entries = [
        p
        for p in sorted(folder.iterdir())
        if not p.name.startswith((".", "__")) and p.suffix != ".idx"
    ]
    found = [pair for path in entries if file_format(path) for pair in _open(path)]
    if not found:
        raise FileNotFoundError("it holds no NetCDF, GRIB or Zarr data")
    return found


def _open_grib(path: Path) -> list[xr.Dataset]:
    cfgrib = require("cfgrib", "grib", "Reading GRIB")
    options = {"indexpath": "", "errors": "raise"}
    try:
        return [
            xr.open_dataset(path, engine="cfgrib", backend_kwargs=options, decode_timedelta=True)
        ]
    except cfgrib.DatasetBuildError:
        # Variables on different levels or steps do not fit one of cfgrib's hypercubes.
        return list(cfgrib.open_datasets(str(path), backend_kwargs=options, decode_timedelta=True))


def _prepared(data: xr.Dataset, axes: Axes | None, alone: bool) -> xr.Dataset:
    """Chunked along time, on one time dimension, and free of the file's encoding."""
    finder = Finder(data, None, axes)
    time = finder.time()
    along = finder.dims_of(time) if time else ()
    chunks: dict[Hashable, int] = dict.fromkeys(data.dims, -1)
    if along:
        step_bytes = max((v.nbytes for v in data.data_vars.values()), default=0) // max(
            data.sizes[along[0]], 1
        )
        stored = max(
            (
                v.encoding.get("preferred_chunks", {}).get(along[0], 1)
                for v in data.data_vars.values()
            ),
            default=1,
        )
        chunks[along[0]] = stored * max(_CHUNK_BYTES // max(step_bytes * stored, 1), 1)
    data = tidy.without_expver(data.chunk(chunks), flag=True)
    if along or not alone:
        data, _ = tidy.on_valid_times(data, None, axes)
    for name, variable in data.variables.items():
        variable.encoding = {
            k: variable.encoding[k] for k in variable.encoding.keys() & {"coordinates"}
        }
        if name in data.coords:
            variable.load()
    return data


def _combined(parts: list[tuple[Path, xr.Dataset]], axes: Axes | None) -> xr.Dataset:
    """Join periods, then members, then variables."""
    first = parts[0][1]
    finder = Finder(first, None, axes)
    time = finder.time()
    if len(parts) == 1:
        return first if time is None or not finder.dims_of(time) else _joined_periods([first], time)
    if time is None:
        raise InputError(f"Found no time axis in {parts[0][0]}. Name it with axes={{'time': ...}}.")
    member = next(iter(finder.candidates("member")), "member")
    member = (
        str(finder.dims_of(member)[0])
        if member in first.variables and first[member].ndim
        else member
    )
    groups: dict[Hashable, dict[Any, list[xr.Dataset]]] = {}
    for path, data in parts:
        data = _conformed(data, first, path, axes)
        for name in data.data_vars:
            if set(data[time].dims) <= set(data[name].dims):
                by_member = groups.setdefault(name, {})
                label = _member_label(data, member, path, by_member, time)
                by_member.setdefault(label, []).append(data[[name]])
    merged = [_joined_members(by_member, member, time) for by_member in groups.values()]
    static = first[[name for name in first.data_vars if name not in groups]]
    return _merged([*merged, static], time).assign_attrs(first.attrs)


def _conformed(data: xr.Dataset, first: xr.Dataset, path: Path, axes: Axes | None) -> xr.Dataset:
    """With the first file's axis names, grid and units."""
    ours, theirs = Finder(first, None, axes), Finder(data, None, axes)
    time = ours.time()
    names = {theirs.time(): time}
    for role in ("member", "lat", "lon"):
        names |= dict(zip(theirs.candidates(role)[:1], ours.candidates(role), strict=False))
    if None in names:
        raise InputError(f"Found no time axis in {path}. Leave it out, or name it with axes=.")
    data = data.rename(
        {old: new for old, new in names.items() if old != new and new not in data.variables}
    )
    if (dims := data[time].dims) != first[time].dims:
        data = data.drop_vars(dims if dims[0] != time else []).swap_dims(
            {dims[0]: first[time].dims[0]}
        )
    for role in ("lat", "lon"):
        for name in {*ours.candidates(role)[:1]} & data.variables.keys():
            data = _on_same_axis(data, first[name], path)
    for name in data.data_vars.keys() & first.data_vars.keys():
        wanted = first[name].attrs.get("units")
        scale, offset = units.conversion(f"{name} in {path}", data[name].attrs.get("units"), wanted)
        if (scale, offset) != (1, 0):
            data[name] = (data[name] * scale + offset).assign_attrs(first[name].attrs)
    return data


def _on_same_axis(data: xr.Dataset, wanted: xr.DataArray, path: Path) -> xr.Dataset:
    def apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs((a.astype(float) - b + 180) % 360 - 180) > 1e-4

    name = wanted.name
    if name in data.xindexes and data[name].size >= wanted.size > 0:
        index = apart(data[name].values, wanted.values.reshape(-1, 1)).argmin(axis=1)
        data = (
            data if np.array_equal(index, np.arange(data[name].size)) else data.isel({name: index})
        )
    if data[name].shape != wanted.shape or apart(data[name].values, wanted.values).any():
        raise InputError(
            f"{path} is on another grid than the first file: its {name} differs. Open them apart."
        )
    return data.assign_coords({name: wanted.variable})


def _member_label(
    data: xr.Dataset, member: str, path: Path, seen: dict[Any, list[xr.Dataset]], time: str
) -> Any:
    """What tells this file's members from other files'."""
    if member in data.dims:
        return tuple(sorted(data[member].values.tolist()))
    if member in data.coords:
        return data[member].item()
    for attribute in ("variant_label", "realization", "realization_index", "member_id"):
        if attribute in data.attrs:
            model = data.attrs.get("source_id", data.attrs.get("model_id"))
            return _Named(str(model or ""), str(data.attrs[attribute]))
    # With no label at all, a file that repeats times is a further member.
    for label, files in seen.items():
        if not any(np.isin(data[time].values, other[time].values).any() for other in files):
            return label
    return len(seen)


class _Named(tuple):
    def __new__(cls, model: str, variant: str) -> "_Named":
        return super().__new__(cls, (model, variant))


def _joined_periods(parts: Sequence[xr.Dataset], time: str) -> xr.Dataset:
    dim = parts[0][time].dims[0]
    if any("expver" in part.coords for part in parts):
        parts = [_with_expver_along(part, dim) for part in parts]
    joined = parts[0]
    if len(parts) > 1:
        shared = set.intersection(*(set(part.coords) for part in parts))
        parts = [_like(part.drop_vars(set(part.coords) - shared), parts[0], dim) for part in parts]
        parts = sorted(parts, key=lambda part: part[time].values.min())
        joined = xr.concat(
            parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact"
        )
    order = np.argsort(joined[time].values, kind="stable")
    return joined if (np.diff(order) == 1).all() else joined.isel({dim: order})


def _like(part: xr.Dataset, first: xr.Dataset, along: Hashable) -> xr.Dataset:
    """With members and levels in the first file's order."""
    for name in (part.xindexes.keys() & first.xindexes.keys()) - {along}:
        if set(part[name].values.tolist()) != set(first[name].values.tolist()):
            raise InputError(
                f"The files differ in {name}: {first[name].values.tolist()} and {part[name].values.tolist()}. "
                "Open them apart, and select what they share."
            )
        if not np.array_equal(part[name].values, first[name].values):
            part = part.sel({name: first[name].values})
    return part


def _with_expver_along(part: xr.Dataset, dim: Hashable) -> xr.Dataset:
    versions = part["expver"].values if "expver" in part.coords else np.array(1)
    return part.assign_coords(
        expver=(dim, np.char.zfill(np.broadcast_to(versions, part.sizes[dim]).astype(str), 4))
    )


def _joined_members(by_member: dict[Any, list[xr.Dataset]], member: str, time: str) -> xr.Dataset:
    runs = {label: _joined_periods(parts, time) for label, parts in by_member.items()}
    if len(runs) == 1:
        return next(iter(runs.values()))
    _check_same_times(list(runs.values()), time, "members")
    models = {label[0] for label in runs if isinstance(label, _Named)}
    parts = []
    for label, run in runs.items():
        if isinstance(label, _Named):
            label = "_".join(label) if len(models) > 1 else label[1]
        if member not in run.dims:
            run = run.assign_coords({member: run.coords.get(member, label)}).expand_dims(member)
        parts.append(_like(run, parts[0], member) if parts else run)
    return xr.concat(
        parts, member, data_vars="minimal", coords="minimal", compat="override", join="exact"
    ).sortby(member)


def _check_same_times(parts: list[xr.Dataset], time: str, what: str) -> None:
    for part in parts[1:]:
        if not np.array_equal(part[time].values, parts[0][time].values):
            spans = [
                f"{p[time].size} steps from {p[time].values[0]} to {p[time].values[-1]}"
                for p in (parts[0], part)
            ]
            raise InputError(
                f"The files' {what} cover different times: {spans[0]}, and {spans[1]}. Every file needs "
                f"the same members, and all {what} the same times; is a file missing?"
            )


def _merged(parts: list[xr.Dataset], time: str) -> xr.Dataset:
    _check_same_times(parts[:-1], time, "variables")
    static = parts[-1].drop_vars(
        [name for name, c in parts[-1].coords.items() if name in parts[0].coords]
    )
    parts = [parts[0], *(_like(part, parts[0], time) for part in parts[1:-1]), static]
    return xr.merge(parts, compat="override", join="exact", combine_attrs="override")
