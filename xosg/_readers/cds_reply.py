"""Checking what the Climate Data Store sent, and cutting it to whole days."""

import zipfile
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xosg._readers.files import file_format, open_ensemble
from xosg.errors import FetchError, InputError

HOURS = np.arange(0, 24, 3)
FIRST_DAY = np.datetime64("1940-01-01")


@dataclass(frozen=True)
class Expected:
    names: list[str]
    known: set[str]  # the names that a file spells the same way
    members: int
    lat: NDArray
    lon: NDArray
    days: NDArray
    complete_until: np.datetime64  # later days may not exist yet

    @property
    def times(self) -> NDArray:
        return (self.days[:, None] + HOURS.astype("timedelta64[h]")).ravel()


def mismatch(found: str) -> FetchError:
    return FetchError(
        f"the CDS sent {found}.", advice="Try again, or check the request on its web site."
    )


def keep_whole_days(sent: Path, expected: Expected) -> NDArray:
    """The days that the reply has whole. If there are any, it becomes a NetCDF file of them."""
    folder, rewritten = sent.with_name("cut"), sent.with_name("rewritten")
    try:
        with ExitStack() as stack:
            files = _unpacked(sent)
            parts = [stack.enter_context(open_ensemble(path)) for path in files]
            _check_layout(parts, expected)
            days = _whole_days(np.concatenate([_filled(p, expected) for p in parts]), expected)
            if not len(days) or (files == [sent] and len(days) == len(expected.days)):
                return days
            folder.mkdir()
            for number, part in enumerate(parts):
                window = slice(str(days[0]), str(days[-1]))
                part.sel(valid_time=window).to_netcdf(folder / f"{number}.nc")
            stack.enter_context(open_ensemble(folder)).to_netcdf(rewritten)
    except (InputError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        # Advice about the file is of no use, since it is not kept.
        reason = (getattr(error, "problem", "") or str(error)).replace(str(sent.absolute()), "it")
        raise mismatch(
            f"a file that cannot be used: {' '.join(reason.split()).rstrip('.')}"
        ) from None
    rewritten.replace(sent)
    return days


def _unpacked(sent: Path) -> list[Path]:
    """A zip's files are opened apart, since their variables may not have the same hours."""
    if not zipfile.is_zipfile(sent):
        return [sent]
    with zipfile.ZipFile(sent) as archive:
        archive.extractall(folder := sent.with_name("unpacked"))
    return [path for path in sorted(folder.rglob("*")) if path.is_file() and file_format(path)]


def _check_layout(parts: list[xr.Dataset], expected: Expected) -> None:
    names = [name for part in parts for name in part]
    if not expected.known <= set(names) or len(set(names)) < len(expected.names):
        raise mismatch(f"the variables {names}, not {expected.names}")
    for part in parts:
        if (members := part.sizes.get("number", 1)) != expected.members:
            raise mismatch(f"{members} member(s), not {expected.members}")
        for axis, asked in (("latitude", expected.lat), ("longitude", expected.lon)):
            found = np.ravel(part.coords.get(axis, [])).astype(float).round(3)
            if not np.array_equal(np.sort(found % 360), np.sort(asked % 360)):
                raise mismatch(
                    f"other {axis}s than the {len(asked)} from {asked[0]:g} to {asked[-1]:g}"
                )


def _filled(part: xr.Dataset, expected: Expected) -> NDArray:
    """(variable, time asked for): whether every member has values."""
    asked, times = expected.times, np.ravel(part.coords.get("valid_time", []))
    start = int(np.searchsorted(asked, times[0])) if times.dtype.kind == "M" and times.size else 0
    if not times.size or not np.array_equal(times, asked[start : start + times.size]):
        raise mismatch(f"other times than the {asked.size} asked for")
    filled = np.zeros((len(part), asked.size), bool)
    for row, variable in zip(filled, part.values(), strict=True):
        found = (
            variable.notnull().any(["latitude", "longitude"]).transpose("valid_time", ...).values
        )
        # A sea variable is empty over a box of land.
        row[start : start + times.size] = found.reshape(times.size, -1).all(axis=1) | ~found.any()
    return filled


def _whole_days(filled: NDArray, expected: Expected) -> NDArray:
    """Hours may be lacking at either end of one variable, or of all at either end of ERA5."""
    days, count = expected.days, filled.sum(axis=0)
    every, some = count == len(filled), count > 0
    start = int(every.argmax())
    if not (some[:start].all() or (days[0] == FIRST_DAY and start <= len(HOURS))):
        start = 0
    stop = start + int(np.cumprod(every[start:]).sum())
    ragged = stop > start and some[stop:].all() and not every[stop:].any()
    if (
        stop < len(every)
        and not ragged
        and (day := days[stop // len(HOURS)]) < expected.complete_until
    ):
        raise mismatch(f"no values for part of {day}")
    return days[-(-start // len(HOURS)) : stop // len(HOURS)]
