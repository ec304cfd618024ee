"""How a state's Dataset stores what it has for each step: its history and provisional members.

These stay on disk until they are needed, so each step has checksums of its own. A window is then
checked without reading the rest, and a selection in time takes its checksums with it.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._coords import cf
from xosg._coords.times import Calendar
from xosg._numerics.stored import Arrays, stored
from xosg._state import checks
from xosg._state.checks import damaged
from xosg._state.history import History
from xosg._state.series import Series
from xosg._state.state import State
from xosg.errors import StateError

_CHECKSUMS, _CHECKED = "history_checksum", "osg_checked"
_MEMBERS, _MEMBER_DIMS = "provisional_members", ("osg_provisional", "osg_member", "osg_field")


@dataclass(frozen=True)
class _HeldSteps(Arrays):
    timestamps: ndarray = stored(
        "provisional_stamp", "provisional", "time stamp of a provisional step"
    )
    checksums: ndarray = stored("provisional_checksum", "provisional", "checksum of its members")


NAMES = {"provisional", _CHECKSUMS, _MEMBERS, *(d.name for d in _HeldSteps.declarations())}


def _time_checksums(times: ndarray, flags: ndarray) -> ndarray:
    """A remainder by a prime, which a change to any one bit of the stamp or the flag alters."""
    timestamps = Calendar.of(times).timestamps(times) if len(times) else np.empty(0, np.int64)
    prime = 2**31 - 1
    return (timestamps % prime * 257 + flags.astype(np.int64)) % prime


def history_names(state: State) -> list[str]:
    return [
        f"{name}_{kind}"
        for kind in ("mean", "residual_spread" if state.spec.is_paper else "spread")
        for name in state.layout.names
    ]


def write_history(state: State) -> dict[str, xr.Variable]:
    if (history := state.history) is None:
        return {}
    layout, grid = state.layout, state.grid_points.grid
    what = (
        "standard deviation of members (divisor R - 1)"
        if not state.spec.is_paper
        else "root mean square residual"
    )
    attrs = [
        q.attrs | {"long_name": f"{q.attrs['long_name']}: ensemble mean"} for q in layout.quantities
    ]
    attrs += [
        cf.as_difference(q.attrs, f"{q.attrs['long_name']}: {what}") for q in layout.quantities
    ]
    parts = zip(
        history_names(state),
        2 * layout.quantities,
        history.means + history.spreads,
        attrs,
        strict=True,
    )
    variables = {
        name: series.variable((layout.time, *quantity.levels, *grid.dims), described, grid.mapping)
        for name, quantity, series, described in parts
    }
    flags = {
        "long_name": "ERA5T step",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": "final provisional",
    }
    variables["provisional"] = xr.Variable(layout.time, history.provisional.astype(np.int8), flags)
    if state.format > 1:
        rows = [series.checksums for series in history.means + history.spreads]
        variables[_CHECKSUMS] = xr.Variable(
            (_CHECKED, layout.time),
            np.array([*rows, _time_checksums(history.times, history.provisional)], np.int32),
            {"long_name": "checksums of each step: of its means, its spreads and its time"},
            {"_FillValue": None},
        )
    return variables


def read_history(data: xr.Dataset, state: State) -> History:
    layout, grid = state.layout, state.grid_points.grid
    if layout.time not in data.dims and layout.time in data.coords:
        along = [*history_names(state), "provisional", *data.keys() & {_CHECKSUMS}]
        data = data[along].expand_dims(layout.time)
    if layout.time not in data.dims:
        raise damaged(f"{layout.time} is not a dimension")
    for name, quantity in zip(history_names(state), 2 * layout.quantities, strict=True):
        fitted = quantity.attrs.get("units")
        if data.variables[name].attrs.get("units", fitted) != fitted:
            raise damaged(f"{name} is no longer in {fitted!r}")
    times, flags = data.variables[layout.time].values, data.variables["provisional"].values
    if not data.indexes[layout.time].is_monotonic_increasing:
        raise damaged(f"{layout.time} is out of order")
    if len(times) and Calendar.of(times).dated != state.timeline.calendar.dated:
        raise StateError(
            f"The state's {layout.time} is not decoded.", advice="Open it with xosg.open_state."
        )
    count = len(layout.quantities)
    checksums: list[ndarray | None] = [None] * (2 * count)
    if state.format > 1:
        dims = [_CHECKED, layout.time]
        *checksums, timed = checks.shaped(data, _CHECKSUMS, dims, [2 * count + 1, -1]).values
        if not np.array_equal(timed, _time_checksums(times, flags)):
            raise damaged(f"the values of {layout.time} or provisional have changed")
        if times.dtype.kind != "O":  # less than a stamp would go unseen
            times = Calendar.of(times).times(Calendar.of(times).timestamps(times))
    series = [
        Series.of_variable(
            checks.shaped(
                data,
                name,
                [layout.time, *q.levels, *grid.dims],
                [-1, *q.levels.values(), *grid.shape],
            ),
            state.grid_points,
            own,
        )
        for name, q, own in zip(history_names(state), 2 * layout.quantities, checksums, strict=True)
    ]
    return History(times, flags.astype(bool), series[:count], series[count:])


def write_provisional(state: State) -> tuple[dict[str, xr.Variable], checks.Checks]:
    if (held := state.provisional) is None:
        return {}, {}
    assert held.members.checksums is not None
    steps, step_checks = checks.write_arrays([_HeldSteps(held.timestamps, held.members.checksums)])
    final, final_checks = checks.write_arrays(
        [held.final.anomalies, held.final.climate], checks.FINAL
    )
    grid = state.grid_points.grid
    members = held.members.variable(
        [*_MEMBER_DIMS, *grid.dims], {"long_name": "members at provisional steps"}, grid.mapping
    )
    return {_MEMBERS: members} | steps | final, step_checks | final_checks


def read_held_members(
    data: xr.Dataset, state: State, listed: checks.Checks
) -> tuple[ndarray, Series] | None:
    """The timestamps and members of any provisional steps."""
    if (steps := checks.read_any(_HeldSteps, data, listed)) is None:
        return None
    grid = state.grid_points.grid
    shape = [len(steps.timestamps), state.spec.members, state.spec.fields, *grid.shape]
    members = checks.shaped(data, _MEMBERS, [*_MEMBER_DIMS, *grid.dims], shape)
    return steps.timestamps, Series.of_variable(members, state.grid_points, steps.checksums)


def series_of(state: State) -> dict[str, Series]:
    """Every variable that is read a step at a time, by name."""
    found = {}
    if history := state.history:
        found = dict(zip(history_names(state), history.means + history.spreads, strict=True))
    return found | ({_MEMBERS: state.provisional.members} if state.provisional else {})
