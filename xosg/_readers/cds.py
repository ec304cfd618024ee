"""Download ERA5's ensemble from the Copernicus Climate Data Store (CDS)."""

import hashlib
import os
import re
import tempfile
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xosg._advice import Phrase, option
from xosg._basis.regions import Shape, as_region
from xosg._ensemble import tidy
from xosg._readers import cds_reply
from xosg._readers.files import open_ensemble
from xosg._runtime import progress_bar, require, warn
from xosg.errors import FetchError, InputError

_DATASET = "reanalysis-era5-single-levels"
_PRODUCTS = ("ensemble_members", "ensemble_mean", "ensemble_spread")
_SPACING, _WAVE_SPACING, _MEMBERS = 0.5, 1.0, 10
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
    "swh": "significant_height_of_combined_wind_waves_and_swell",
    "mwp": "mean_wave_period",
    "pp1d": "peak_wave_period",
}
# The long names of what the wave model puts out, on its own grid.
_OF_WAVES = re.compile(
    r"(?<!gravity_)(?<!short_)(?<!long_)(?<![a-z])wave|swell|stokes|ocean|benjamin|bathymetry"
    r"|altimeter"
)
# Any other single word is taken for a slip, such as a short name that is not listed above.
_ONE_WORD_NAMES = ("charnock", "geopotential", "orography", "snowmelt")
_AGAIN = "Run the same fetch again: finished files are kept."
_SET_UP = (
    "Put the url and key from https://cds.climate.copernicus.eu/how-to-api in ~/.cdsapirc, "
    "or in CDSAPI_URL and CDSAPI_KEY, which override that file."
)
# The first pattern found in the client's error gives the advice.
_ADVICE = {
    "licen[cs]e": f"Accept the licence at https://cds.climate.copernicus.eu/datasets/{_DATASET}.",
    "^401|authenticat|header value": f"The key was refused. {_SET_UP}",
    "cost limit|too large": (
        # Beside the files that hold them all, the variables would be there twice.
        "Ask for fewer variables at a time, into a new folder; it can take them all in turn."
    ),
    "download failed|size mismatch|incompleteread": f"The download was cut short. {_AGAIN}",
    "job has failed": f"Check the variable names, or try later. {_AGAIN}",
    "^400": "Check the variable names and the dates.",
    "^404|connection|invalid url": (
        f"Check the network, and the url in CDSAPI_URL or else ~/.cdsapirc. {_AGAIN}"
    ),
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
    refresh: bool = False,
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
        Its bounding box is fetched, rounded outwards to the grid: 0.5°, or 1° for ocean waves.
    start, end : str
        A year, month or day: ``"2014"``, ``"2014-03"``, ``"2014-03-10"``. The end is included.
    directory : path
        Where the files go. It is made if need be.
    variables : str or list of str
        Single-level variables, by ERA5's short names (the common ones) or the CDS's long names.
    product : {"ensemble_members", "ensemble_mean", "ensemble_spread"}
        Fitting needs the members.
    refresh : bool
        Fetch again the files that hold provisional (ERA5T) days, which turn final in two or
        three months. ``update(..., overlap="replace")`` then takes them into a state.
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
        raise InputError(
            f"There is no product {product!r}.", advice=f"It must be one of {', '.join(_PRODUCTS)}."
        )
    days, names = _days(start, end), _names(variables)
    order = _Order(product, names, *_area(region, _spacing(names)), _folder(directory))
    missing = np.setdiff1d(days, np.concatenate([days[:0], *order.files(days).values()]))
    again = [held for path, held in order.files(days).items() if refresh and _has_provisional(path)]
    if again or missing.size:
        _download_all(order, again, missing, client or _connect(), progress)
    files = order.files(days)
    if not files:
        raise FetchError(
            f"ERA5 has no whole day from {days[0]} yet.", advice="It lags by about five days."
        )
    if (last := max(held[-1] for held in files.values())) < _period("end", end)[1]:
        warn(
            f"ERA5 has whole days only up to {last} so far.",
            advice="Fetch again later for the rest.",
        )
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
            "time": [f"{hour:02}:00" for hour in cds_reply.HOURS],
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
    raise InputError(
        f"{name} is {text!r}.", advice="It must be like '2014', '2014-03' or '2014-03-10'."
    )


def _days(start: object, end: object) -> NDArray:
    first, last = _period("start", start)[0], _period("end", end)[1]
    if last < first:
        raise InputError(f"end ({end}) is before start ({start}).", advice="Swap them.")
    if not cds_reply.FIRST_DAY <= first <= _today():
        raise InputError(f"start is {start}.", advice="ERA5 runs from 1940 to about five days ago.")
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
    known = {*_LONG_NAMES, *_ONE_WORD_NAMES}
    if not names or not all(n in known or re.fullmatch(r"\w+_\w+", n) for n in names):
        raise InputError(
            f"{variables!r} cannot be fetched.",
            advice=f"The variables must be among {', '.join(_LONG_NAMES)}, or be the CDS's long "
            "names, such as 'low_cloud_cover' or 'charnock'.",
        )
    return names


def _spacing(names: list[str]) -> float:
    waves = [name for name in names if _OF_WAVES.search(_LONG_NAMES.get(name, name))]
    if waves and (others := [name for name in names if name not in waves]):
        raise InputError(
            f"The CDS keeps {', '.join(waves)} on the waves' {_WAVE_SPACING:g}° grid, and "
            f"{', '.join(others)} on {_SPACING:g}°. A file has one grid, and so has a state.",
            advice="Fetch them into two folders, with "
            + option("variables", waves)
            + " and with "
            + option("variables", others)
            + ".",
        )
    return _WAVE_SPACING if waves else _SPACING


def _area(region: Shape | None, spacing: float) -> tuple[NDArray, NDArray]:
    """The rising latitudes and longitudes of the smallest box of grid points around a region."""
    if region is None:
        raise InputError(
            "fetch needs a region.",
            advice="The globe is "
            + Phrase("Region.box(-180, 180, -90, 90).", "--region=-180,180,-90,90."),
        )
    cells = np.round(np.divide(as_region(region).bounds, spacing), 6)
    west, south = np.floor(cells[::2]).astype(int)
    east, north = np.ceil(cells[1::2]).astype(int)
    columns = np.arange(west, east + 1)[: round(360 / spacing)]
    return np.arange(south, north + 1) * spacing, columns * spacing


def _folder(directory: str | os.PathLike[str]) -> Path:
    folder = Path(directory).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file.", advice="The directory must be a folder.")
    return folder


def _connect() -> Any:
    cdsapi = require("cdsapi", "cds", "Fetching ERA5")
    try:
        with warnings.catch_warnings(action="ignore"):  # it warns if the news cannot be read
            client = cdsapi.Client(quiet=True, progress=False, **_PATIENCE)
    except Exception:  # cdsapi raises the bare class
        raise FetchError("The CDS settings are missing or incomplete.", advice=_SET_UP) from None
    if ":" in client.key:
        raise FetchError("The key has the form UID:KEY, which the CDS has retired.", advice=_SET_UP)
    return client


def _has_provisional(path: Path) -> bool:
    with open_ensemble(path) as data:
        return bool(tidy.ensemble(data).provisional.any())


def _download_all(
    order: _Order, again: list[NDArray], days: NDArray, client: Any, progress: bool | None
) -> None:
    """Ask for the days of some files `again`, then each run of days in a month until ERA5 ends."""
    breaks = (np.diff(days) > 1) | (np.diff(days.astype("datetime64[M]")) > 0)
    runs = [*again, *filter(len, np.split(days, np.flatnonzero(breaks) + 1))]
    with progress_bar(sum(map(len, runs)), "Fetching ERA5", progress, unit="day") as bar:
        for run in runs:
            try:
                kept = _download(order, run, client)
            except FetchError as error:
                raise FetchError(
                    f"Cannot fetch {run[0]} to {run[-1]}: " + error.problem, advice=error.advice
                ) from None
            except OSError as error:
                raise FetchError(
                    f"Cannot write in {order.folder}: {error}.",
                    advice="Make room, or choose another folder.",
                ) from None
            lacking = np.setdiff1d(run, kept)
            last = max(kept, default=run[0] - 1)
            ended = (lacking > last) & (lacking >= _today() - _LONGEST_LAG)
            if (partial := lacking[~ended]).size:
                warn(
                    f"The CDS did not send every variable at every hour of "
                    f"{', '.join(map(str, partial))}. Only whole days are kept."
                )
            if ended.any():
                return
            bar.update(len(run))


def _download(order: _Order, days: NDArray, client: Any) -> NDArray:
    """Fetch, check and name one file, and return the days that it holds."""
    order.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fetch-", dir=order.folder) as scratch:
        sent, kept = Path(scratch, "sent"), days[:0]
        if _retrieve(client, order.request(days), sent):
            expected = cds_reply.Expected(
                names=order.names,
                known=set(order.names) & set(_LONG_NAMES),
                members=_MEMBERS if order.product == "ensemble_members" else 1,
                lat=order.lat,
                lon=order.lon,
                days=days,
                complete_until=_today() - _LONGEST_LAG,
            )
            kept = cds_reply.keep_whole_days(sent, expected)
        if len(kept) < len(days) and order.path(days[0], days[-1]).exists():
            raise cds_reply.mismatch(
                "fewer days than the file that they would replace, which stays"
            )
        if len(kept):
            sent.replace(order.path(kept[0], kept[-1]))
    return kept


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
    raise FetchError(f"{said[:300].rstrip('.:')}.", advice=advice)
