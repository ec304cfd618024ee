"""Opening ensembles as they were downloaded."""

import glob
import os
import re
import shutil
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Hashable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import scipy
import xarray as xr

from xosg._advice import in_python, sentences
from xosg._coords import dates, names
from xosg._ensemble import periods, tidy
from xosg._ensemble.axes import Axes, Finder, finder_for
from xosg._ensemble.declared import APPLIED_RANGE
from xosg._ensemble.era5t import without_expver
from xosg._ensemble.steps import with_times_decoded
from xosg._readers import forecasts, joining
from xosg._readers.accumulations import Choice, deaccumulated
from xosg._readers.grib import open_grib
from xosg._readers.other_products import only_members
from xosg._runtime import require, warn
from xosg.errors import InputError, XosgError

PathLike = str | os.PathLike[str]
_CHUNK_BYTES = 2**25
# A data file's ending, perhaps with what a browser, wget or gzip puts after it.
_DATA_NAME = re.compile(
    r"(?i)\.(nc[34]?|netcdf|cdf|h(df)?5|gri?b[12]?|zip)(\.(\d+|gz|bz2|tmp))?$"
    r"|\.(part|partial|crdownload|download)$"
)
_COMPANION = re.compile(
    r"(?i)\.(txt|md|rst|log|out|err|lock|done|json|ya?ml|xml|csv|py|sh|md5|sha\d*)$"
    r"|^(readme|licen[cs]e|makefile|\w*sums|_?success|_?done)$"
)


def file_format(path: Path) -> str | None:
    """Known by the first bytes, since the CDS names zips and GRIB files .nc."""
    if path.is_dir():
        return "zarr" if any((path / n).exists() for n in (".zgroup", "zarr.json")) else "folder"
    with path.open("rb") as file:
        head = file.read(1024)
    for magic, name in ((b"PK\x03\x04", "zip"), (b"CDF", "netcdf"), (b"\x89HDF", "netcdf")):
        if head.startswith(magic):
            return name
    return "grib" if re.search(rb"(?s)GRIB...[\x01\x02]", head) else None


def open_ensemble(
    paths: PathLike | Iterable[PathLike], *, axes: Axes | None = None, deaccumulate: Choice = False
) -> xr.Dataset:
    """Open NetCDF, GRIB, Zarr or zip files as one lazy Dataset.

    Files may each hold a period, a member, a level or a variable. They keep their own names, and
    come back in order of time, on one time dimension, with no encoding left that could corrupt a
    later write. Forecasts that overlap come back as a table of starts and leads.

    Parameters
    ----------
    paths : path, glob pattern, folder, or a list of them
    axes : dict, optional
        Names for "member", "time", "lat" or "lon", where they cannot be worked out. Name the
        "start" of forecasts to get such a table even if they do not overlap.
    deaccumulate : bool, str or list of str, optional
        Turn totals since the start of a forecast, or of a bucket of some hours, into the amount
        of each step: the variables named or, if True, all that look like such totals.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(16, spacing=3)
    >>> ds.isel(time=slice(8)).to_netcdf("first.nc")
    >>> ds.isel(time=slice(8, None)).to_netcdf("later.nc")
    >>> xosg.open_ensemble(["later.nc", "first.nc"]).equals(ds)
    True
    """
    return open_with_sources(paths, axes, deaccumulate)[0]


def open_with_sources(
    paths: PathLike | Iterable[PathLike], axes: Axes | None, deaccumulate: Choice = False
) -> tuple[xr.Dataset, list[Path]]:
    """The ensemble, and every path that it was read from."""
    sources = _expand(paths)
    opened: list[tuple[Path, xr.Dataset]] = []
    try:
        for path in sources:
            opened += _open(path)
        combined = _ensemble(opened, axes, deaccumulate)
    except BaseException:
        _close(opened)  # the advice may be to write a file again
        raise
    combined.set_close(partial(_close, opened))
    return combined, [*sources, *(path for path, _ in opened)]


def _ensemble(
    opened: list[tuple[Path, xr.Dataset]], axes: Axes | None, deaccumulate: Choice
) -> xr.Dataset:
    """Leave out what is no member, tidy each file's times, join the files, and split totals."""
    members = only_members(opened) if len(opened) > 1 else opened
    combined, axes = forecasts.joined(members, axes, _joined)
    if deaccumulate:
        combined = deaccumulated(combined, deaccumulate, axes)
    return periods.without_plain_periods(combined)


def _close(opened: list[tuple[Path, xr.Dataset]]) -> None:
    for _, data in opened:
        data.close()


def _expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    found = []
    for item in [paths] if isinstance(paths, str | os.PathLike) else paths:
        pattern = os.path.expanduser(item)
        matches = (
            [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
        )
        if not matches:
            raise InputError(f"No file matches {pattern!r}.", advice="Check the path.")
        found += [Path(match).absolute() for match in matches if not match.endswith(".idx")]
    if not found:
        raise InputError("No files were given.", advice="Pass a path, a glob pattern or a list.")
    return list(dict.fromkeys(found))


def _open(path: Path) -> list[tuple[Path, xr.Dataset]]:
    kind = file_format(path)
    try:
        if kind == "zip":
            return _open_folder(_unzipped(path))
        if kind == "folder":
            return _open_folder(path)
        if kind == "grib":
            return [(path, data) for data in open_grib(path)]
        if kind == "zarr":
            return [(path, _open_root(path, "zarr"))]
        if kind == "netcdf":
            _check_complete(path)
            return [(path, _open_root(path, "netcdf4"))]
    except XosgError:
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(
            f"{path} could not be read as {kind} ({error}).",
            advice="If it is truncated, download it again; if it is not data, leave it out.",
        ) from error
    found = "not NetCDF, GRIB, Zarr or a zip" if path.stat().st_size else "empty"
    raise InputError(
        f"{path} is {found}.",
        advice="If it is a failed download, fetch it again; if it is not data, move it away.",
    )


def _open_root(path: Path, engine: str) -> xr.Dataset:
    """Durations are left as numbers, since a variable in days is data."""
    source: Any = path
    if engine == "zarr":  # it would take a :: in a path for a chain of URLs
        source = require("zarr.storage", "zarr", "Reading Zarr").LocalStore(path, read_only=True)
        nested, labels = any(path.glob("*/.zgroup")) or any(path.glob("*/*/zarr.json")), {}
    else:
        import netCDF4
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
            nested, labels = bool(file.groups), _labels_not_in_utf8(file)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        warnings.filterwarnings("ignore", "Unable to decode time axis into full numpy")
        opener = partial(
            xr.open_dataset, source, engine=engine, decode_timedelta=False, drop_variables=[*labels]
        )
        try:
            data = opener()
        except (ValueError, OverflowError):
            data = opener(decode_times=False)  # such times as months since a date are decoded later
        data.coords.update(labels)
        for variable in data.data_vars.variables.values():
            if variable.dtype.kind in "MO" and variable.ndim == 2:
                variable.load()  # bounds, of which a chunk before 2262 would get another type
        groups = _groups(source, engine) if nested else []
    has_fields = any(variable.ndim > 1 for variable in data.data_vars.values())
    if groups:
        advice = in_python(f"Open one: xarray.open_datatree(path)[{groups[0]!r}].to_dataset().")
        if not has_fields:
            raise InputError(f"{path} keeps its data in the groups {groups}.", advice=advice)
        warn(f"The groups {groups} of {path} are not read.", advice=advice)
    elif not data.variables:
        raise InputError(
            f"{path} holds no variables.", advice="If it is a failed download, fetch it again."
        )
    return data


def _labels_not_in_utf8(file: Any) -> dict[str, xr.Variable]:
    """Latin-1 where netCDF4 expects UTF-8. Only its error gives the bytes."""

    def label(variable: Any, index: int) -> str:
        try:
            return str(variable[index])
        except UnicodeDecodeError as error:
            return names.text(error.object).rstrip("\0")

    found = {}
    for name, own in file.variables.items():
        if (own.dtype is str and own.ndim == 1) or ("_Encoding" in own.ncattrs() and own.ndim == 2):
            try:
                own[:]
            except UnicodeDecodeError:
                labels = [label(own, index) for index in range(len(own))]
                found[name] = xr.Variable(own.dimensions[:1], labels)
    return found


def _groups(source: Any, engine: str) -> list[str]:
    """The groups below the root that hold fields."""
    groups = xr.open_groups(source, engine=engine, decode_times=False, decode_timedelta=False)
    for data in groups.values():
        data.close()
    fields = [n for n, data in groups.items() if any(v.ndim > 1 for v in data.data_vars.values())]
    return [name.lstrip("/") for name in fields if name != "/"]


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
    kinds = {path: file_format(path) for path in entries}
    endings = {path.suffix for path, kind in kinds.items() if kind not in (None, "folder")}
    wanted = [path for path, kind in kinds.items() if kind or _should_be_data(path, endings)]
    found = [pair for path in wanted for pair in _open(path)]
    if not found:
        raise FileNotFoundError("it holds no NetCDF, GRIB or Zarr data")
    return found


def _should_be_data(path: Path, endings: set[str]) -> bool:
    """Whether a file of no known format is a failed download, rather than notes or a script."""
    if _DATA_NAME.search(path.name):
        return True
    if _COMPANION.search(path.name):
        return False
    return path.suffix in endings or not path.stat().st_size


def _joined(opened: list[tuple[Path, xr.Dataset]], axes: Axes | None) -> xr.Dataset:
    parts = []
    for path, data in opened:
        try:
            parts.append((path, _prepared(data, axes, alone=len(opened) == 1)))
        except InputError as error:
            _reword(error, where=f"{path}:")
            raise
    try:
        return joining.combined(parts, axes)
    except InputError as error:
        if len({path for path, _ in opened}) < len(opened):
            part = "xarray.open_dataset(path, filter_by_keys={'shortName': ...})"
            _reword(error, advice=in_python(f"To open part of a GRIB file, use {part}."))
        raise


def _reword(error: InputError, where: str = "", advice: str = "") -> None:
    error.problem, error.advice = sentences(where, error.problem), sentences(error.advice, advice)
    error.args = (str(sentences(error.problem, error.advice)),)


def _prepared(data: xr.Dataset, axes: Axes | None, alone: bool) -> xr.Dataset:
    """Chunked along time, on one time dimension, and free of the file's encoding."""
    axes = finder_for(data, axes).given
    data = with_times_decoded(tidy.as_dataset(data), axes, None)
    finder = Finder(data, axes)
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
    data = data.chunk(chunks)
    # A lone map stays one. Digits are left to a fit, since a state may count its steps so.
    if along or not alone or any(c.ndim for c in dates.leads_among(data.coords.variables).values()):
        data, time = tidy.on_one_time_axis(data, axes, digits=False)
        data = periods.along_time(data, time)
    else:
        data = without_expver(data, flag=True)
    for name, variable in data.variables.items():
        variable.encoding = {
            k: variable.encoding[k]
            for k in variable.encoding.keys() & {"coordinates", APPLIED_RANGE}
        }
        if name in data.coords:
            variable.load()
    return data
