"""Opening ensembles as they were downloaded."""

import glob
import os
import shutil
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import scipy
import xarray as xr

from xosg._inputs import tidy
from xosg._inputs.axes import Axes, Finder
from xosg._io import joining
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

    Files may each hold a period, a member, a level or a variable. They keep their own names, and
    come back in order of time, on one time dimension, with no encoding left that could corrupt a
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
    return open_with_sources(paths, axes)[0]


def open_with_sources(
    paths: PathLike | Iterable[PathLike], axes: Axes | None
) -> tuple[xr.Dataset, list[Path]]:
    """The ensemble, and every path that it was read from."""
    sources = _expand(paths)
    opened = [pair for path in sources for pair in _open(path)]
    parts = [(path, _prepared(data, axes, alone=len(opened) == 1)) for path, data in opened]
    combined = joining.combined(parts, axes)

    def close() -> None:
        for _, data in opened:
            data.close()

    combined.set_close(close)
    return combined, [*sources, *(path for path, _ in opened)]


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
    """netCDF4 reads the missing end of a classic file as zeros, without a word. SciPy does not."""
    with path.open("rb") as file:
        version = file.read(4)
    if version in (b"CDF\x01", b"CDF\x02"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
            scipy.io.netcdf_file(path, mmap=True).close()
    elif version.startswith(b"CDF"):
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
