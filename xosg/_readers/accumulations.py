"""Turning totals since the start of a forecast, or of a bucket, into the amount of each step."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import option
from xosg._coords import dates, quantities
from xosg._coords.times import Calendar
from xosg._ensemble import periods
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.companions import companions
from xosg._ensemble.meaning import restarts_of_totals
from xosg._ensemble.steps import start_of
from xosg._runtime import warn
from xosg.errors import InputError

Choice = bool | str | Sequence[str]
_SAMPLED_MEMBERS, _SAMPLED_ALONG_A_SIDE = 3, 12
# A total that loses this share of itself in one step has started again. Packing loses far less.
_FALL = 0.25


def deaccumulated(data: xr.Dataset, which: Choice, axes: Axes | None) -> xr.Dataset:
    """With these variables, or all that are running totals, as amounts over each step."""
    finder = finder_for(data, axes)
    axis, starts = _axis(data, finder.time())
    data = data.sortby(axis) if (np.diff(data[axis].values.argsort()) < 0).any() else data
    dim, calendar = data[axis].dims[0], Calendar.of(data[axis].values)
    ends = calendar.timestamps(data[axis].values)
    fields = [n for n, v in data.data_vars.items() if dim in v.dims and v.dtype.kind in "fiu"]
    fields = [name for name in fields if name not in companions(data)]
    names = fields if isinstance(which, bool) else [which] if isinstance(which, str) else [*which]
    if unknown := [name for name in names if name not in fields]:
        raise InputError(
            option("deaccumulate") + f" names {unknown}, but the variables are {fields}.",
            advice="Name some of those.",
        )
    members = {d for name in finder.candidates("member") for d in finder.dims_of(name)} - {dim}
    found = {name: _beginnings(data, name, axis, starts, members, which is True) for name in names}
    found = {name: begins for name, begins in found.items() if begins is not None}
    if which is True:
        _report_left([name for name in names if name not in found], data, bool(found))
    lost, empty = np.zeros((2, len(ends)), bool)
    for name, begins in found.items():
        assert begins is not None
        data, seconds = _differenced(data, name, dim, ends, begins)
        lost, empty = lost | np.isnan(seconds), empty | (seconds == 0)
    if lost.any():
        warn(
            f"{lost.sum()} steps are left out, the first at {calendar.text(ends[lost][0])}: their "
            "totals began before the step before, which is not there to subtract.",
            advice="To keep one, open the step before it too.",
        )
    return data.isel({dim: ~(lost | empty)}) if (lost | empty).any() else data


def _axis(data: xr.Dataset, time: str | None) -> tuple[str, ndarray | None]:
    """The coordinate along which totals grow, and the stamp of each step's start if it is known."""
    leads = {
        str(name): own
        for name, own in dates.leads_among(data.coords.variables).items()
        if own.ndim == 1 and own.dtype.kind == "m"
    }
    for name, own in leads.items():
        if (name == time or time is None or own.dims != data[time].dims) and own.size > 1:
            return name, np.zeros(own.size)
    if time is None or data[time].size < 2:
        raise InputError(
            option("deaccumulate") + " takes each step from the next, but there is only one.",
            advice="Open the step before it too.",
        )

    def stamps(name: str) -> ndarray:
        values = data[name].values.ravel()
        return np.broadcast_to(Calendar.of(values).timestamps(values), data[time].shape) * 1.0

    if start := start_of(data, time):
        return time, stamps(start)
    return time, stamps(time) - stamps(next(iter(leads))) if len(leads) == 1 else None


def _sample(variable: xr.Variable, dim: Hashable, members: set[Hashable]) -> ndarray:
    """(step, member, point), with the sign that makes most of it positive."""
    along = [own for own in variable.dims if own in members][:1]
    few = {d: slice(None, None, -(-n // _SAMPLED_ALONG_A_SIDE)) for d, n in variable.sizes.items()}
    part = variable.isel(few | dict.fromkeys(along, slice(_SAMPLED_MEMBERS)) | {dim: slice(None)})
    values = np.nan_to_num(part.transpose(dim, *along, ...).values.astype(float))
    values = values.reshape(len(values), part.sizes[along[0]] if along else 1, -1)
    return -values if values.sum() < 0 else values


def _beginnings(
    data: xr.Dataset,
    name: Hashable,
    axis: str,
    starts: ndarray | None,
    members: set[Hashable],
    guess: bool,
) -> ndarray | None:
    """The stamp at which each step's total began, or None if it is no running total.

    The file's own periods decide. Failing those, the forecast's start and the falls of the values.
    """
    variable, ends = (
        data.variables[name],
        Calendar.of(data[axis].values).timestamps(data[axis].values),
    )
    seconds = periods.lengths(data, name, axis)
    if variable.attrs.get("GRIB_stepType") in ("max", "min"):
        if guess:
            return None
        raise InputError(
            f"{name} is a maximum or a minimum, which cannot be split between steps.",
            advice="Leave it out of " + option("deaccumulate") + ".",
        )
    if seconds is not None and periods.overlap(ends, seconds):
        return ends - seconds
    if periods.coordinate_name(name) in data.coords and seconds is not None:
        return None if guess else ends - seconds
    values = _sample(variable, data[axis].dims[0], members)
    before, after = values[:-1], values[1:]
    goes_on = np.ones(len(before), bool) if starts is None else np.diff(starts) == 0
    rises, falls = (np.maximum(sign * (after - before), 0).sum(axis=(1, 2)) for sign in (1, -1))
    sizes = np.abs(values).sum(axis=(1, 2))
    if guess:
        rising = falls[goes_on].sum() < 0.01 * rises[goes_on].sum() and sizes[:-1].any()
        # Restarts that only the values show must be as regular as the check of a fit asks.
        evident = goes_on.any() and restarts_of_totals(before[goes_on], after[goes_on]) is not None
        if not (evident or (rising and quantities.is_total(name, variable.attrs))):
            return None
    fell = goes_on & (falls > _FALL * sizes[:-1])
    if values.min() < -0.05 * values.max():  # a net flux may fall by right
        fell &= (starts is None) & (sizes[1:] < 0.5 * sizes[:-1])
    elif fell.sum() > max(0.5 * goes_on.sum() + 0.5, 2):
        raise InputError(
            f"{name} falls at {fell.sum()} of {len(ends)} steps, so it is no running total.",
            advice="Leave it out of " + option("deaccumulate") + ".",
        )
    fresh = np.r_[False, _scheduled(fell, ends[1:]) & goes_on]
    step = np.diff(ends).min()
    begins = np.where(fresh, ends - np.r_[step, np.diff(ends)].clip(max=step), -np.inf)
    if starts is not None:
        begins = np.maximum(begins, starts)
    else:
        # A first total no larger than the later amounts is one step's. Any other is of many.
        amounts = np.where(fresh[1:], sizes[1:], rises + falls)
        is_one_step = sizes[0] <= max(1.5 * amounts.mean(), amounts.max())
        begins[0] = ends[0] - step * (1 if is_one_step else len(ends))
    return np.maximum.accumulate(begins)


def _scheduled(fell: ndarray, ends: ndarray) -> ndarray:
    """Restarts on a schedule include those that show no fall, as after a dry day."""
    if fell.sum() < 3:
        return fell
    every = np.gcd.reduce(np.diff(ends[fell]))
    due: ndarray = (ends - ends[fell][0]) % every == 0
    return due if not due.all() and fell.sum() >= 0.4 * due.sum() else fell


def _differenced(
    data: xr.Dataset, name: Hashable, dim: Hashable, ends: ndarray, begins: ndarray
) -> tuple[xr.Dataset, ndarray]:
    """Also the seconds that each amount covers: NaN where that is more than its step.

    Of means m over lengths l from one beginning, a step's own is (l₂m₂ − l₁m₁) / (l₂ − l₁).
    """
    total, covered, intervals = data.variables[name], ends - begins, np.diff(ends)
    goes_on = np.r_[False, np.diff(begins) == 0]
    earlier = np.where(goes_on, np.r_[0, covered[:-1]], 0)
    seconds = covered - earlier
    follows = np.r_[False, begins[1:] == ends[:-1]]
    step = np.where(np.r_[goes_on[1:], False], np.r_[intervals, 0], intervals.min())
    seconds[~goes_on & ~follows & (seconds > step)] = np.nan
    dtype = np.result_type(total.dtype, np.float32)
    before = total.astype(dtype).shift({dim: 1}).where(xr.Variable(dim, goes_on), 0)
    before = before.where(before.notnull() | xr.Variable(dim, earlier > 0), 0)  # lead 0 may be NaN
    amounts, attrs = total.astype(dtype) - before, dict(total.attrs)
    if periods.is_mean(total) and not quantities.is_total(name, attrs):
        weight = np.divide(covered, seconds, np.ones(len(ends)), where=earlier > 0)
        amounts = before + amounts * xr.Variable(dim, weight.astype(dtype))
    elif quantities.is_total(name, attrs):
        attrs["cell_methods"] = "time: sum"
    if quantities.natural_bounds(str(name), attrs)[0] == 0:
        amounts = amounts.clip(min=0)  # each total is packed on its own, so a dry step may fall
    amounts = amounts.chunk(total.chunksizes) if total.chunks else amounts
    data = data.assign({name: xr.Variable(total.dims, amounts.transpose(*total.dims).data, attrs)})
    return data.assign_coords(periods.coordinate(name, [dim], seconds / 3600)), seconds


def _report_left(names: list[Hashable], data: xr.Dataset, any_found: bool) -> None:
    totals = [str(name) for name in names if quantities.is_total(name, data[name].attrs)]
    advice = (
        "If any is a total since a start, name all that are, with "
        + option("deaccumulate", totals or None)
        + "."
    )
    if not any_found:
        raise InputError(
            f"None of {names} looks like a running total.",
            advice=advice + " Otherwise leave out " + option("deaccumulate") + ".",
        )
    if totals:
        warn(f"{totals} do not look like running totals, and are left as they are.", advice=advice)
