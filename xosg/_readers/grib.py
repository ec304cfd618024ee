"""A GRIB file as the few Datasets that its messages fit into."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._advice import in_python
from xosg._ensemble import periods
from xosg._ensemble.era5t import is_provisional
from xosg._runtime import require
from xosg.errors import InputError

_VERSION = "experimentVersionNumber"
# What tells members from an ensemble's statistics and from a single run, beside dataType.
_PRODUCT = ("stream", "derivedForecast", "probabilityType", "percentileValue")
# Messages that differ in any of these do not fit one of cfgrib's hypercubes. It overlooks these,
_OVERLOOKED = (_VERSION, "monthly", *_PRODUCT)
# and refuses the others.
_KIND = (
    *("paramId", "typeOfLevel", "dataType", "stepType", "stepUnits", "gridType", "numberOfPoints"),
    *("edition", "centre", "subCentre", *_OVERLOOKED),
)
# Seasonal forecasts' monthly means and anomalies. Their daily values may name a month too.
_MONTHLY_STREAMS = ("msmm", "mmsa", "sfmm", "smma", "swmm")
_HOURS_A_MONTH = range(28 * 24 - 6, 31 * 24 + 1)


def _date(number: int) -> np.datetime64:
    return np.datetime64(f"{number // 10000:04}-{number // 100 % 100:02}-{number % 100:02}")


def _period(message: Any) -> float:
    """The hours over which a value is summed or averaged."""
    from cfgrib.cfmessage import from_grib_step

    try:
        return from_grib_step(message) - from_grib_step(message, "startStep:int")
    except (KeyError, TypeError, ValueError):  # no step, or one in units that cfgrib lacks
        return 0.0


def _month(message: Any) -> np.datetime64 | None:
    """The month of a monthly mean. Its step ends with it, so cfgrib dates it in the next."""
    if message.get("stream") in _MONTHLY_STREAMS and (named := message.get("verifyingMonth")):
        return _date(100 * named + 1).astype("M8[M]")
    if _period(message) not in _HOURS_A_MONTH:
        return None
    end = _date(message["validityDate"])
    inside = (end - 1).astype("M8[M]")
    return inside if (end + 1).astype("M8[M]") != inside else None


def _first_month(message: Any) -> np.datetime64:
    """The month for which a seasonal forecast is issued. Some members start in the one before."""
    return (_date(message.get("indexingDate") or message["dataDate"]) - 1).astype("M8[M]") + 1


def _start(message: Any) -> int:
    from cfgrib.cfmessage import from_grib_date_time

    if not _is_monthly(message):
        return from_grib_date_time(message)
    return int(_first_month(message).astype("M8[s]").astype(int))


def _is_monthly(message: Any) -> int:
    return int(_month(message) is not None)


def _forecast_month(message: Any) -> int | None:
    month = _month(message)
    return None if month is None else int((month - _first_month(message)).astype(int)) + 1


_COMPUTED = {
    "time": _start,
    "period": _period,
    "monthly": _is_monthly,
    "forecastMonth": _forecast_month,
}


def open_grib(path: Path) -> list[xr.Dataset]:
    """Final and provisional messages come apart, so that neither hides the other."""
    cfgrib = require("cfgrib", "grib", "Reading GRIB")
    filters = (*_KIND, "step", "period", "forecastMonth")
    with tempfile.TemporaryDirectory(prefix="xosg-") as folder:
        # cfgrib scans the file once, and keeps its index here rather than beside the user's data.
        indexpath = str(Path(folder, "index")).replace("{", "{{").replace("}", "}}")
        index = cfgrib.dataset.open_fileindex(
            cfgrib.messages.FileStream(str(path), errors="raise"),
            indexpath,
            {*cfgrib.dataset.compute_index_keys(), *filters},
            computed_keys=cfgrib.COMPUTED_KEYS | {k: (get, None) for k, get in _COMPUTED.items()},
        )
        _check_distinct(index, path)
        versions = index[_VERSION]

        def part(keys: dict[str, Any]) -> xr.Dataset:
            # cfgrib reads the index, with our keys, only if all of them are among the filters.
            options = {
                "filter_by_keys": {key: keys.get(key, index[key]) for key in filters},
                "time_dims": ("time", "forecastMonth" if keys["monthly"] else "step"),
                "indexpath": indexpath,
                "errors": "raise",
            }
            data = xr.open_dataset(
                path, engine="cfgrib", backend_kwargs=options, decode_timedelta=True
            )
            for name, variable in dict(data.data_vars.variables).items():
                variable.attrs |= {f"GRIB_{k}": keys[k] for k in _PRODUCT if keys[k] != "undef"}
                if not keys["monthly"] and variable.attrs["GRIB_stepType"] != "instant":
                    own = index.subindex(keys | {"paramId": variable.attrs["GRIB_paramId"]})
                    data = _with_periods(data, str(name), own)
            if is_provisional(versions).any():
                return data.assign_coords(expver=keys[_VERSION])
            return data.assign_attrs(GRIB_experiment=keys[_VERSION]) if versions[1:] else data

        if all(len(index[key]) == 1 for key in _OVERLOOKED):
            try:
                return [part({key: index[key][0] for key in _OVERLOOKED})]
            except cfgrib.DatasetBuildError:
                pass
        kinds = dict.fromkeys(tuple(row[key] for key in _KIND) for row, _ in _headers(index))
        return [part(dict(zip(_KIND, kind, strict=True))) for kind in kinds]


def _headers(index: Any) -> Iterator[tuple[dict[str, Any], list]]:
    return ((dict(zip(index.index_keys, row, strict=True)), ids) for row, ids in index.iter_index())


def _with_periods(data: xr.Dataset, name: str, index: Any) -> xr.Dataset:
    """cfgrib keeps only the end of each message's period."""
    if "valid_time" not in data.coords or not any(index["period"]):
        return data
    hours = {(row["time"], row["step"]): row["period"] for row, _ in _headers(index)}
    table = [
        [hours.get((t, s), np.nan) for s in sorted(index["step"])] for t in sorted(index["time"])
    ]
    valid = data["valid_time"]
    return data.assign_coords(periods.coordinate(name, valid.dims, np.reshape(table, valid.shape)))


def _check_distinct(index: Any, path: Path) -> None:
    """Of messages that belong in the same place cfgrib reads one, and says nothing."""
    places: dict[tuple, list] = {}
    for row, ids in _headers(index):
        unused = {"period", *(("dataDate", "dataTime", "step", "endStep") * row["monthly"])}
        places.setdefault(tuple(row[key] for key in row if key not in unused), []).extend(ids)
    repeated = [ids for ids in places.values() if len(ids) > 1]
    for ids in repeated[:: max(len(repeated) // 8, 1)]:
        first, last = index.get_field(ids[0]), index.get_field(ids[-1])
        if not np.array_equal(first["values"], last["values"], equal_nan=True):
            raise InputError(
                f"{path} holds different fields of {first['shortName']} for the same member, time "
                "and level.",
                advice=_how_to_choose(first, last),
            )


def _how_to_choose(one: Any, other: Any) -> str:
    for key in ("system", "method", "origin", "referenceDate", "hdate", "dataDate", "startStep"):
        if one.get(key) != other.get(key):
            # Only the periods that begin with the forecast make a whole series.
            choice = 0 if key == "startStep" else one.get(key)
            return in_python(
                f"They differ in {key} ({one.get(key)!r} and {other.get(key)!r}). Choose one, as "
                f"with xarray.open_dataset(path, filter_by_keys={{{key!r}: {choice!r}}})."
            )
    return "If it was joined from several downloads, open those apart; otherwise download it again."
