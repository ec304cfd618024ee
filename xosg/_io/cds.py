"""Download ERA5's ensemble from the Copernicus Climate Data Store (CDS)."""

import hashlib
import os
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xosg._io.files import open_ensemble
from xosg._labels.regions import Shape, as_region
from xosg._runtime import progress_bar, require, warn
from xosg.errors import FetchError, InputError

_DATASET = "reanalysis-era5-single-levels"
_PRODUCTS = ("ensemble_members", "ensemble_mean", "ensemble_spread")
_SPACING, _MEMBERS, _HOURS = 0.5, 10, np.arange(0, 24, 3)
_FIRST_DAY = np.datetime64("1940-01-01")
_LONGEST_LAG = np.timedelta64(31, "D")  # usually five days; older data that are missing are a fault
# Left alone, cdsapi tries an unreachable server 500 times, two minutes apart.
_PATIENCE = {"retry_max": 4, "sleep_max": 15}
_LONG_NAMES = {
    "u10": "10m_u_component_of_wind",
    "v10": "10m_v_component_of_wind",
    "u100": "100m_u_component_of_wind",
    "v100": "100m_v_component_of_wind",
    "i10fg": "instantaneous_10m_wind_gust",
    "t2m": "2m_temperature",
    "d2m": "2m_dewpoint_temperature",
    "skt": "skin_temperature",
    "sst": "sea_surface_temperature",
    "sp": "surface_pressure",
    "msl": "mean_sea_level_pressure",
    "tp": "total_precipitation",
    "sf": "snowfall",
    "e": "evaporation",
    "ro": "runoff",
    "tcc": "total_cloud_cover",
    "tcwv": "total_column_water_vapour",
    "blh": "boundary_layer_height",
    "ssrd": "surface_solar_radiation_downwards",
    "strd": "surface_thermal_radiation_downwards",
}
_AGAIN = "Run the same fetch again: finished files are kept."
_SET_UP = (
    "Put the url and key from https://cds.climate.copernicus.eu/how-to-api in ~/.cdsapirc, "
    "or in CDSAPI_URL and CDSAPI_KEY."
)
# The first pattern found in the client's error gives the advice.
_ADVICE = {
    "licen[cs]e": f"Accept the licence at https://cds.climate.copernicus.eu/datasets/{_DATASET}.",
    "^401|authenticat|header value": f"The key was refused. {_SET_UP}",
    "cost limit|too large": "Ask for fewer variables at a time.",
    "download failed|size mismatch|incompleteread": f"The download was cut short. {_AGAIN}",
    "job has failed": f"Check the variable names, or try later. {_AGAIN}",
    "^400": "Check the variable names and the dates.",
    "^404|connection|invalid url": f"Check the network and the url in ~/.cdsapirc. {_AGAIN}",
    "": _AGAIN,
}


def fetch(
    region: Shape | None,
    start: str,
    end: str,
    *,
    directory: str | os.PathLike[str] = ".",
    variables: str | Iterable[str] = ("u10", "v10"),
    product: str = "ensemble_members",
    client: Any = None,
    progress: bool | None = None,
) -> list[Path]:
    """Download ERA5's ensemble from the Climate Data Store, a month a request.

    A file is checked before it gets its name, which says what it holds, and only days that no
    such file holds are asked for. ERA5 lags by about five days: a period that runs past its
    end gives the whole days that exist, with a warning, and a later call adds the rest.

    Parameters
    ----------
    region : str, Region, shapely geometry or GeoJSON
        Its bounding box is fetched, rounded outwards to the 0.5° grid.
    start, end : str
        A year, month or day: ``"2014"``, ``"2014-03"``, ``"2014-03-10"``. The end is included.
    directory : path
        Where the files go. It is made if need be.
    variables : str or list of str
        Single-level variables, by ERA5's short names (the common ones) or the CDS's long names.
    product : {"ensemble_members", "ensemble_mean", "ensemble_spread"}
        Fitting needs the members.
    client : cdsapi.Client, optional
        By default one is made from ``~/.cdsapirc``, or ``CDSAPI_URL`` and ``CDSAPI_KEY``.
    progress : bool, optional
        Show a bar. By default it appears on a terminal or in a notebook.

    Returns
    -------
    list of pathlib.Path
        The NetCDF files, new or old, that hold days of the period, in order of time.

    Examples
    --------
    >>> import xosg
    >>> files = xosg.fetch("ARP", "2014-01", "2014-03", directory="era5")  # doctest: +SKIP
    """
    if product not in _PRODUCTS:
        raise InputError(f"product must be one of {', '.join(_PRODUCTS)}, not {product!r}.")
    days = _days(start, end)
    order = _Order(product, _names(variables), *_area(region), _folder(directory))
    missing = np.setdiff1d(days, np.concatenate([days[:0], *order.files(days).values()]))
    if missing.size:
        _download_all(order, missing, client or _connect(), progress)
    files = order.files(days)
    if not files:
        raise FetchError(f"ERA5 has no whole day from {days[0]} yet. It lags by about five days.")
    if (last := max(held[-1] for held in files.values())) < _period("end", end)[1]:
        warn(f"ERA5 has whole days only up to {last} so far. Fetch again later for the rest.")
    return list(files)


@dataclass(frozen=True)
class _Order:
    """All that is asked for but the days, and how it is spelled in a request and a file name."""

    product: str
    names: list[str]
    lat: NDArray
    lon: NDArray
    folder: Path

    def request(self, days: NDArray) -> dict[str, Any]:
        year, month, _ = str(days[0]).split("-")
        return {
            "product_type": [self.product],
            "variable": [_LONG_NAMES.get(name, name) for name in self.names],
            "year": [year],
            "month": [month],
            "day": [str(day)[-2:] for day in days],
            "time": [f"{hour:02}:00" for hour in _HOURS],
            "area": [float(x) for x in (self.lat[-1], self.lon[0], self.lat[0], self.lon[-1])],
            "data_format": "netcdf",
            "download_format": "unarchived",
        }

    def path(self, first: object, last: object) -> Path:
        names = "-".join(self.names)
        if len(names) > 60:
            names = hashlib.sha256(names.encode()).hexdigest()[:12]
        lon = "-".join(f"{abs(x):g}{'W' if x < 0 else 'E'}" for x in self.lon[[0, -1]])
        lat = "-".join(f"{abs(y):g}{'S' if y < 0 else 'N'}" for y in self.lat[[0, -1]])
        product = self.product.removeprefix("ensemble_")
        return self.folder / f"era5_{product}_{names}_{lon}_{lat}_{first}_{last}.nc"

    def files(self, days: NDArray) -> dict[Path, NDArray]:
        """The files already there that hold any of these days, with all the days of each."""
        found, any_day = {}, "[12]???-[01]?-[0-3]?"
        for path in sorted(self.folder.glob(self.path(any_day, any_day).name)):
            first, last = (np.datetime64(day) for day in path.stem.split("_")[-2:])
            if first <= days[-1] and last >= days[0]:
                found[path] = np.arange(first, last + 1)
        return found


def _today() -> np.datetime64:
    return np.datetime64("now").astype("datetime64[D]")


def _period(name: str, text: object) -> tuple[np.datetime64, np.datetime64]:
    """The first and last day of a year, a month or a day."""
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", str(text)):
            period = np.datetime64(str(text))
            return period.astype("datetime64[D]"), (period + 1).astype("datetime64[D]") - 1
    raise InputError(f"{name} must be like '2014', '2014-03' or '2014-03-10', not {text!r}.")


def _days(start: object, end: object) -> NDArray:
    first, last = _period("start", start)[0], _period("end", end)[1]
    if last < first:
        raise InputError(f"end ({end}) is before start ({start}).")
    if not _FIRST_DAY <= first <= _today():
        raise InputError(f"ERA5 runs from 1940 to about five days ago, but start is {start}.")
    return np.arange(first, min(last, _today()) + 1)


def _names(variables: str | Iterable[str]) -> list[str]:
    """Short names where they are known, sorted, so that every spelling finds the same files."""
    short = {long: name for name, long in _LONG_NAMES.items()}
    given = (
        list(variables)
        if np.iterable(variables) and not isinstance(variables, str)
        else [variables]
    )
    names = sorted({short.get(str(name), str(name)) for name in given})
    if not names or not all(n in _LONG_NAMES or re.fullmatch(r"\w+_\w+", n) for n in names):
        raise InputError(
            f"variables must be among {', '.join(_LONG_NAMES)}, or be the CDS's long names, "
            f"such as 'low_cloud_cover'; got {variables!r}."
        )
    return names


def _area(region: Shape | None) -> tuple[NDArray, NDArray]:
    """The rising latitudes and longitudes of the smallest box of grid points around a region."""
    if region is None:
        raise InputError("fetch needs a region. The globe is Region.box(-180, 180, -90, 90).")
    cells = np.round(np.divide(as_region(region).bounds, _SPACING), 6)
    west, south = np.floor(cells[::2]).astype(int)
    east, north = np.ceil(cells[1::2]).astype(int)
    columns = np.arange(west, east + 1)[: round(360 / _SPACING)]
    return np.arange(south, north + 1) * _SPACING, columns * _SPACING


def _folder(directory: str | os.PathLike[str]) -> Path:
    folder = Path(directory).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"directory must be a folder, but {folder} is a file.")
    return folder


def _connect() -> Any:
    cdsapi = require("cdsapi", "cds", "Fetching ERA5")
    try:
        with warnings.catch_warnings(action="ignore"):  # it warns if the news cannot be read
            client = cdsapi.Client(quiet=True, progress=False, **_PATIENCE)
    except Exception:  # cdsapi raises the bare class
        raise FetchError(f"The CDS settings are missing or incomplete. {_SET_UP}") from None
    if ":" in client.key:
        raise FetchError(f"The key has the form UID:KEY, which the CDS has retired. {_SET_UP}")
    return client


def _download_all(order: _Order, days: NDArray, client: Any, progress: bool | None) -> None:
    """Ask for each unbroken run of days within a month, until ERA5 ends."""
    breaks = (np.diff(days) > 1) | (np.diff(days.astype("datetime64[M]")) > 0)
    with progress_bar(len(days), "Fetching ERA5", progress, unit="day") as bar:
        for run in np.split(days, np.flatnonzero(breaks) + 1):
            try:
                if _download(order, run, client) < len(run):
                    return
            except FetchError as error:
                raise FetchError(f"Cannot fetch {run[0]} to {run[-1]}: {error}") from None
            except OSError as error:
                raise FetchError(f"Cannot write in {order.folder}: {error}.") from None
            bar.update(len(run))


def _download(order: _Order, days: NDArray, client: Any) -> int:
    """Fetch, check and name one file, and return how many of the days it holds."""
    order.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fetch-", dir=order.folder) as scratch:
        sent, rewritten = Path(scratch, "sent"), Path(scratch, "rewritten")
        if not _retrieve(client, order.request(days), sent):
            return 0
        try:
            with open_ensemble(source := _unpacked(sent)) as data:
                _check_layout(data, order)
                if not (count := _whole_days(data, days)):
                    return 0
                if count < len(days) or source != sent:
                    data.isel(valid_time=slice(count * len(_HOURS))).to_netcdf(rewritten)
        except (InputError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            reason = " ".join(str(error).replace(str(sent), "it").split())
            raise FetchError(f"the CDS sent a file that cannot be used: {reason}") from None
        (rewritten if rewritten.exists() else sent).replace(order.path(days[0], days[count - 1]))
    return count


def _unpacked(sent: Path) -> Path:
    """A zip is unpacked here, since the copy that open_ensemble makes would outlive the fetch."""
    if not zipfile.is_zipfile(sent):
        return sent
    with zipfile.ZipFile(sent) as archive:
        archive.extractall(sent.with_name("unpacked"))
    return sent.with_name("unpacked")


def _retrieve(client: Any, request: dict[str, Any], target: Path) -> bool:
    """Run one request. False means that ERA5 does not reach these days yet."""
    try:
        client.retrieve(_DATASET, request, str(target))
        return True
    except Exception as error:  # the clients share no narrower class
        said = str(error)
    if "available yet" in said:
        return False
    for secret in str(getattr(client, "key", "")).split():
        said = said.replace(secret, "<key>")
    said = " ".join(re.sub(r" for url: \S+", ":", said).split())
    advice = next(text for sign, text in _ADVICE.items() if re.search(sign, said, re.IGNORECASE))
    raise FetchError(f"{said[:300].rstrip('.:')}. {advice}")


def _check_layout(data: xr.Dataset, order: _Order) -> None:
    known = {name for name in order.names if name in _LONG_NAMES}
    if not known <= set(data) or len(data) < len(order.names):
        raise _mismatch(f"the variables {list(data)}, not {order.names}")
    members = data.sizes.get("number", 1)
    if members != (expected := _MEMBERS if order.product == "ensemble_members" else 1):
        raise _mismatch(f"{members} member(s), not {expected}")
    for axis, asked in (("latitude", order.lat), ("longitude", order.lon)):
        found = np.ravel(data.coords.get(axis, [])).astype(float).round(3)
        if not np.array_equal(np.sort(found % 360), np.sort(asked % 360)):
            raise _mismatch(f"other {axis}s than {asked[0]:g} to {asked[-1]:g} by {_SPACING}")


def _whole_days(data: xr.Dataset, days: NDArray) -> int:
    """How many of the days are complete. Only the newest days of ERA5 may be lacking."""
    asked = (days[:, None] + _HOURS.astype("timedelta64[h]")).ravel()
    times = np.ravel(data.coords.get("valid_time", []))
    if not times.size or not np.array_equal(times, asked[: times.size]):
        raise _mismatch(f"other times than the {asked.size} asked for")
    complete = np.arange(asked.size) < times.size
    for variable in data.values():
        filled = (
            variable.notnull().any(["latitude", "longitude"]).transpose("valid_time", ...).values
        )
        if filled.any():  # a sea variable is empty over a box of land
            complete[: times.size] &= filled.reshape(times.size, -1).all(axis=1)
    count = int(np.cumprod(complete).sum()) // len(_HOURS)
    if count < len(days) and days[count] < _today() - _LONGEST_LAG:
        raise _mismatch(f"no values for part of {days[count]}")
    return count


def _mismatch(found: str) -> FetchError:
    return FetchError(f"the CDS sent {found}. Try again, or check the request on its web site.")
