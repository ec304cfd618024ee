"""The period that a total or a mean covers, which is not always the step that ends at its time."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from xosg._advice import Phrase, in_python, option
from xosg._coords import quantities
from xosg._coords.cf import is_dated
from xosg._coords.times import Calendar
from xosg._ensemble.companions import bounds_of
from xosg._runtime import warn

_DAY = 86_400
# Periods are alike up to this ratio. A month of 31 days is 1.11 times one of 28.
ALIKE = 1.25
_DATED_BY_ENDS = "Each value is dated at the end of its period: January's on 1 February."


def coordinate_name(name: Hashable) -> str:
    return f"{name}_period"


def coordinate(name: Hashable, dims: Sequence[Hashable], hours: ndarray) -> dict[str, xr.Variable]:
    """As plain numbers, so that it is never taken for a forecast's lead."""
    attrs = {"long_name": f"length of the period of {name}", "units": "hours"}
    return {coordinate_name(name): xr.Variable(dims, hours, attrs)}


def along_time(data: xr.Dataset, time: str | None) -> xr.Dataset:
    """With the period of a lone step along its time, as that of several steps is."""
    for name in data.coords.keys() & {*map(coordinate_name, data.data_vars)}:
        if time in data.variables and not data[name].ndim:
            data = data.assign_coords({name: data.variables[name].set_dims(data[time].sizes)})
    return data


def without_plain_periods(data: xr.Dataset) -> xr.Dataset:
    """Several periods of one length say no more than their times do."""
    names = data.coords.keys() & {*map(coordinate_name, data.data_vars)}
    return data.drop_vars(
        [n for n in names if data[n].size > 1 and not data[n].max() > data[n].min()]
    )


def is_mean(variable: xr.Variable) -> bool:
    methods = str(variable.attrs.get("cell_methods"))
    return variable.attrs.get("GRIB_stepType") == "avg" or bool(re.search("time: *mean", methods))


def _time_bounds(data: xr.Dataset, time: str) -> ndarray | None:
    """The stamps at which each step's period starts and ends, (step, 2)."""
    if (name := bounds_of(data, time)) is None:
        return None
    ends = data.variables[name].transpose(*data[time].dims, ...).values.ravel()
    if not is_dated(ends) or pd.isnull(ends).any():
        return None
    return Calendar.of(ends).timestamps(ends).reshape(-1, 2)


def lengths(data: xr.Dataset, name: Hashable, time: str) -> ndarray | None:
    """In seconds, for each step, if GRIB's messages or CF's bounds give them. 0 is unknown."""
    variable, dims = data.variables[name], data[time].dims
    own = data.variables.get(coordinate_name(name))
    if own is not None and own.dtype.kind in "fiu":
        hours = own.max({*own.dims} - {*dims}).set_dims(data[time].sizes).values
        return np.nan_to_num(3600.0 * hours).round()
    bounds = _time_bounds(data, time)
    if bounds is not None and (is_mean(variable) or quantities.is_total(name, variable.attrs)):
        return np.abs(np.diff(bounds)[:, 0]).astype(float)
    return None


def overlap(ends: ndarray, seconds: ndarray) -> bool:
    """Whether some values hold the one before: their periods start together."""
    return bool(((np.diff(ends - seconds) == 0) & (seconds[:-1] > 0)).any())


def months_dated_by_their_ends(data: xr.Dataset, time: str) -> ndarray | None:
    """If January is dated 1 February, as CESM does it, the stamps of the months' starts."""
    bounds, times = _time_bounds(data, time), data[time].values
    if bounds is None or not is_dated(times) or np.diff(bounds).min() < 28 * _DAY:
        return None
    return bounds[:, 0] if (bounds[:, 1] == Calendar.of(times).timestamps(times)).all() else None


def hours_text(seconds: ndarray) -> str:
    return " to ".join(f"{end / 3600:g}" for end in np.unique([seconds.min(), seconds.max()]))


def warn_of_periods(data: xr.Dataset, names: Sequence[str], time: str, ends: ndarray) -> None:
    """Of values whose periods differ in length, and of months that are dated by the next."""
    for name in names:
        if (seconds := lengths(data, name, time)) is not None and seconds.any():
            _warn_if_unequal(data[name], seconds, ends)
    from_cfgrib = "step" in data.coords and time == "valid_time" and is_dated(data[time].values)
    if from_cfgrib and any(data[name].attrs.get("GRIB_dataType") == "fcmean" for name in names):
        if (Calendar.of(data[time].values).months_and_days(ends)[1] == 1).all():
            warn(_DATED_BY_ENDS, advice="Open the GRIB files with xosg.open_ensemble.")
    elif months_dated_by_their_ends(data, time) is not None:
        starts = f"({data[time].dims[0]!r}, ds[{bounds_of(data, time)!r}].values[:, 0])"
        advice = (
            "Date any later data and means in the same way, or date all by the first of their "
            f"bounds, as in ds.assign_coords({time}={starts})."
        )
        warn(_DATED_BY_ENDS, advice=in_python(advice))


def _warn_if_unequal(array: xr.DataArray, seconds: ndarray, ends: ndarray) -> None:
    known = seconds[seconds != 0]
    if known.max() <= ALIKE * known.min():
        return
    problem = f"The values of {array.name} cover periods of {hours_text(known)} hours"
    advice: str = in_python("Select the steps that have one length of period, or resample to it.")
    if overlap(ends, seconds):
        problem += ", and many hold the one before them"
        if array.attrs.get("GRIB_stepType") not in ("max", "min"):
            flag = option("deaccumulate", [array.name])
            how = Phrase(
                f"open the files with xosg.open_ensemble(paths, {flag})", f"pass {flag.shell}"
            )
            advice = "For the amount of each step, " + how + "."
    warn(f"{problem}, but they are taken for the same quantity.", advice=advice)
