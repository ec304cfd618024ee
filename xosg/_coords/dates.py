"""Dates and durations that files hold as numbers or as text."""

import re
import warnings
from collections.abc import Hashable, Mapping
from datetime import date, datetime, timedelta

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python
from xosg._coords import cf, names
from xosg._coords.times import Calendar, as_dates
from xosg.errors import InputError

_SECONDS = {
    name: seconds
    for spellings, seconds in {
        "s sec secs second seconds": 1,
        "min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86_400,
        "week weeks": 604_800,
        "common_year common_years": 365 * 86_400,
        "milliseconds": 1e-3,
        "microseconds": 1e-6,
        "nanoseconds": 1e-9,
    }.items()
    for name in spellings.split()
}
MONTHS = {"month": 1, "months": 1, "mon": 1, "year": 12, "years": 12, "yr": 12}
_CALENDARS = {
    **{"360": "360_day", "360day": "360_day", "365": "noleap", "366": "all_leap"},
    **{"no_leap": "noleap", "365_days": "noleap", "gregorian": "standard", "": "standard"},
}
_SINCE = re.compile(r"(\w+)\s+(?:since|after|from)\s+(.+)", re.IGNORECASE)
# CDO's absolute time, which ICON writes: 20200131.25 is 6 am on 31 January.
_ABSOLUTE = re.compile(r"(day|month|year) as %Y(%m)?(%d)?(\.%f)?")
_LEAD = re.compile(r"lead|forecast_?(period|month)|^(l|step)\b")
_NO_LEAD = re.compile(
    r"(?<!forecast[_ ])period|window|duration|interval|(?<![a-z])age|time_?scale|length|b(ou)?nds"
)
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ROUND_SECONDS = (86_400, 43_200, 21_600, 10_800, 3600, 1800, 900, 600, 300, 60, 10, 1)


def units_of(variable: xr.Variable) -> str:
    return str(variable.attrs.get("units", "")).strip()


def is_encoded_date(variable: xr.Variable) -> bool:
    units = units_of(variable)
    return variable.dtype.kind in "iuf" and bool(_SINCE.match(units) or " as %" in units)


def is_encoded_duration(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iuf" and units_of(variable).lower() in _SECONDS


def _words(name: Hashable, variable: xr.Variable) -> str:
    return f"{name} {variable.attrs.get('standard_name', '')}".lower()


def may_be_lead(name: Hashable, variable: xr.Variable) -> bool:
    """False for other durations: the period of a wave, the window of a sum, the age of ice."""
    return not _NO_LEAD.search(_words(name, variable))


def is_monthly_lead(name: Hashable, variable: xr.Variable) -> bool:
    monthly = name == "forecastMonth" or units_of(variable) in MONTHS
    return monthly and variable.dtype.kind in "iuf" and bool(_LEAD.search(_words(name, variable)))


def leads_among(coords: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """The leads of a forecast. Of several durations, those that are named as leads."""
    found = {
        name: own
        for name, own in coords.items()
        if (own.dtype.kind == "m" and (own.dims == (name,) or may_be_lead(name, own)))
        or is_monthly_lead(name, own)
    }
    return {name: own for name, own in found.items() if _LEAD.search(_words(name, own))} or found


def _like(variable: xr.Variable, values: ndarray) -> xr.Variable:
    attrs = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar", "dtype")}
    return xr.Variable(variable.dims, np.reshape(values, variable.shape), attrs)


def durations(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """From numbers in hours, days and so on."""
    seconds = variable.values.astype(float) * _SECONDS[units_of(variable).lower()]
    # xarray writes NaT as the least integer.
    seconds = np.where(np.abs(variable.values.astype(float)) < 9e18, seconds, np.nan)
    values = np.round(1000 * seconds).astype("m8[ms]")
    if not (np.abs(seconds) > 9e9).any():
        values = values.astype("m8[ns]")
    return _mended(name, _like(variable, values), variable.dtype, units_of(variable))


def dates(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """From numbers since a date, or in CDO's absolute time."""
    units, numbers = units_of(variable), variable.values.ravel()
    calendar = str(variable.attrs.get("calendar", "")).strip().lower()
    calendar = _CALENDARS.get(calendar, calendar)
    if missing := int((~(np.abs(numbers) < 9e36)).sum()):
        raise InputError(
            f"{missing} values of {name} are missing.", advice=in_python("Drop those steps.")
        )
    try:
        if since := _SINCE.match(units):
            values = _since(numbers, since[1].lower(), since[2], calendar)
        else:
            values = _absolute(numbers, units, calendar)
    except (ValueError, OverflowError, KeyError) as error:
        raise InputError(
            f"{name} is in {units!r} in the calendar {calendar!r}, and {numbers[:3].tolist()} "
            "cannot be read as such dates.",
            advice=in_python(
                "Correct its attributes, or put the dates in its place, for instance from "
                "xarray.date_range."
            ),
        ) from error
    return _mended(name, _like(variable, values), variable.dtype, units)


def _decoded(numbers: ndarray, units: str, calendar: str) -> ndarray:
    raw = xr.Variable("time", numbers, {"units": units, "calendar": calendar})
    with warnings.catch_warnings():
        # It warns when it turns to cftime, or pads a year, both of which are right.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return np.asarray(xr.coders.CFDatetimeCoder().decode(raw).values)


def _since(numbers: ndarray, unit: str, origin: str, calendar: str) -> ndarray:
    if unit in MONTHS:
        start = _decoded(np.zeros(1), f"days since {origin}", calendar)
        return add_months(start, numbers.astype(float) * MONTHS[unit])
    if numbers.dtype.kind == "f":
        numbers = numbers.astype(float)
    if unit in ("days", "hours", "minutes") or unit.endswith("seconds"):
        return _decoded(numbers, f"{unit} since {origin}", calendar)
    return _decoded(numbers * np.float64(_SECONDS[unit]), f"seconds since {origin}", calendar)


def _in_month(months: ndarray, calendar: str) -> tuple[ndarray, ndarray]:
    """The stamps at which months, counted from year 0, start, and their lengths in seconds."""
    edges = [
        [
            cftime.datetime(m // 12, m % 12 + 1, 1, calendar=calendar)
            for m in (months + end).tolist()
        ]
        for end in (0, 1)
    ]
    first, last = (Calendar(calendar, "cftime").timestamps(np.array(edge)) for edge in edges)
    return first, last - first


def add_months(start: ndarray, months: ndarray) -> ndarray:
    """Dates so many calendar months later. A fraction is that share of the month it falls in."""
    start, months = np.broadcast_arrays(start, months)
    calendar, shape = Calendar.of(start), start.shape
    name = calendar.name if calendar.dtype == "cftime" else "proleptic_gregorian"
    timestamps, months = calendar.timestamps(start.ravel()), months.ravel()
    # Twelfths of a year are seldom exact.
    months = np.where(
        np.abs(2 * months - np.round(2 * months)) < 0.02, np.round(2 * months) / 2, months
    )
    own, whole = calendar.months_and_days(timestamps)[0] + 12 * 1970, np.floor(months).astype(int)
    into = timestamps - _in_month(own, name)[0]
    first, length = _in_month(own + whole, name)
    into = np.minimum(into, length - 86_400 + into % 86_400)
    later = first + into + np.round((months - whole) * length).astype(np.int64)
    return calendar.times(later).reshape(shape)


def add_durations(start: ndarray, leads: ndarray) -> ndarray:
    """By their stamps, since NumPy's own sum wraps round in 2262. Where either is NaT, so is it."""
    calendar, known = Calendar.of(start), pd.notnull(start) & pd.notnull(leads)
    if not np.all(known):
        return start + leads
    timestamps = sum(Calendar.of(own).timestamps(own.ravel()) for own in (start, leads))
    return calendar.times(np.asarray(timestamps)).reshape(start.shape)


def _absolute(numbers: ndarray, units: str, calendar: str) -> ndarray:
    form = _ABSOLUTE.fullmatch(units)
    if form is None or (numbers.dtype == np.float32 and form[1] == "day"):
        raise ValueError("an unknown form, or more digits than float32 has")
    whole = np.floor(numbers).astype(np.int64)
    part, days = numbers.astype(float) - whole, np.ones_like(whole)
    if form[1] == "year":
        months, part = np.divmod(12 * numbers.astype(float) + 1e-6, 1)
    else:
        whole, days = np.divmod(whole, 100) if form[1] == "day" else (whole, days)
        if (np.abs(whole % 100 - 6.5) > 6).any():
            raise ValueError("no such month")
        months = 12 * (whole // 100) + whole % 100 - 1
    first, length = _in_month(months.astype(np.int64), calendar)
    if ((days < 1) | (86_400 * days > length)).any():
        raise ValueError("no such day")
    into = 86_400 * (days - 1 + part) if form[1] == "day" else part * length
    return _decoded(first + np.round(into).astype(np.int64), "seconds since 1970-01-01", calendar)


def _mended(name: Hashable, variable: xr.Variable, stored: np.dtype, units: str) -> xr.Variable:
    """Times that were float32, on the roundest seconds that are within its rounding error."""
    unit = units.split()[0].lower() if units else ""
    if stored != np.float32 or unit not in _SECONDS or pd.isnull(variable.values).any():
        return variable
    calendar = Calendar.of(variable.values)
    timestamps, origin = calendar.timestamps(variable.values.ravel()), 0
    if since := _SINCE.match(units):
        start = _decoded(np.zeros(1), f"days since {since[2]}", calendar.name)
        origin = Calendar.of(start).timestamps(start)[0]
    largest = np.float32(np.abs(timestamps - origin).max(initial=0) / _SECONDS[unit])
    spacing = float(np.spacing(largest)) * _SECONDS[unit]
    if variable.ndim == 1 and spacing > 600 and (np.diff(timestamps) == 0).any():
        raise InputError(
            f"{name} is stored as float32 {units}, which is exact only to {spacing / 3600:.2g} "
            "hours, so its steps cannot be told apart.",
            advice=in_python(
                "Put the true times in its place, for instance from xarray.date_range."
            ),
        )
    for size in _ROUND_SECONDS:
        rounded = (timestamps + size // 2) // size * size
        if size >= spacing and (np.abs(rounded - timestamps) <= spacing / 2 + 0.5).all():
            return _like(variable, calendar.times(rounded))
    return variable


def without_rounding_error(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Dates or durations that xarray has decoded, perhaps from float32."""
    stored, units = (variable.encoding.get(key) for key in ("dtype", "units"))
    if stored is None or not variable.size:
        return variable
    return _mended(name, variable, np.dtype(stored), str(units or ""))


def spelled_out(variable: xr.Variable) -> xr.Variable | None:
    """Dates from text such as WRF's 2020-01-31_06:00:00, or from Python's and pandas' objects."""
    values = variable.values.ravel()
    if not values.size:
        return None
    if isinstance(values[0], pd.Period):
        return _like(variable, pd.PeriodIndex(values).to_timestamp().values)
    if isinstance(values[0], timedelta):
        return _like(variable, pd.to_timedelta(values).values)
    if names.is_text(values):
        values = np.array([text.replace("_", " ") for text in names.keys(values)])
    elif not isinstance(values[0], date) or cf.is_dated(values):
        return None
    try:
        # Only ISO's order is read: 01/02/2020 is ambiguous.
        return _like(
            variable, pd.to_datetime(values, format="ISO8601", utc=True).tz_convert(None).values
        )
    except (ValueError, TypeError):
        return None


def from_digits(variable: xr.Variable) -> xr.Variable | None:
    """Dates from numbers that all read as such, as 20200131.25 and 2020013106 do."""
    numbers = variable.values.ravel()
    if numbers.dtype.kind not in "iuf" or not numbers.size or not np.isfinite(numbers).all():
        return None
    whole, of_a_day = np.divmod(numbers, 1)
    texts = names.keys(whole)
    digits = len(texts[0])
    if digits not in _DIGITS or (digits != 8 and of_a_day.any()):
        return None
    if not all(len(text) == digits and "18" <= text[:2] <= "25" for text in texts):
        return None
    try:
        days = as_dates([datetime.strptime(text, _DIGITS[digits]) for text in texts])
    except ValueError:
        return None
    return _like(variable, days + np.round(86_400 * of_a_day.astype(float)).astype("m8[s]"))
