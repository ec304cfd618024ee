"""Joining files that each hold a period, a member, a level or a variable."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np
import xarray as xr

from xosg._advice import axis, in_python
from xosg._coords import cf, credits, dates, names
from xosg._coords.times import Calendar
from xosg._ensemble import periods
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.companions import fields_of
from xosg._ensemble.era5t import flagged, provisional_steps
from xosg._ensemble.steps import final_order, overlapping, start_of
from xosg._readers import conforming, runs
from xosg._readers.runs import Part
from xosg.errors import InputError


def combined(files: list[tuple[Path, xr.Dataset]], axes: Axes | None) -> xr.Dataset:
    """Join periods, then members, then levels, then variables."""
    first = files[0][1]
    finder = finder_for(first, axes)
    time = finder.time()
    if len(files) == 1:
        return first if time is None or not finder.dims_of(time) else _in_order(first, time)
    if time is None:
        raise conforming.no_time_axis(files[0][0])
    member = next(iter(finder.candidates("member")), (axes or {}).get("member", "member"))
    member = str(next(iter(finder.dims_of(member)), member))
    # Where the steps are the starts of forecasts, leads are as levels.
    by_start = (
        finder.time_is_given
        and time != "valid_time"
        and first[time].attrs.get("standard_name") != "time"
    )
    known: dict[Hashable, dict] = {}
    first, parts = conforming.with_fixed_positions(first, axes), []
    for path, data in files:
        data = conforming.on_same_axes(
            conforming.with_fixed_positions(data, axes), first, path, axes
        )
        if by_start and any(c.dtype.kind == "m" for c in data.coords.values()):
            data = data.drop_vars("valid_time", errors="ignore")
        parts.append(Part(path, conforming.in_same_units(data, known, path), time))
    parts = runs.labelled(conforming.on_same_steps(parts), member)
    groups, beside, static = _by_variable(parts)
    sorter = runs.Sorter(member)
    variables = [_joined_levels(own, sorter, by_start) for own in groups]
    paths = [{part.path for part in own} for own in groups]
    if set().union(*paths) in paths:
        variables = _padded(_on_all_leads(variables) if by_start else variables)
    merged = _merged(_with_own_levels(variables), static, member)
    merged.attrs |= first.attrs | credits.joined(*(data.attrs for _, data in files))
    for own in beside:
        # No field depends on these, so one that does not fit is left out.
        with suppress(InputError):
            merged[own[0].field.name] = _companion(own, replace(variables[0], data=merged), sorter)
    # The earliest file may be one that gives no units.
    bare = [
        name for name in known.keys() & merged.data_vars.keys() if "units" not in merged[name].attrs
    ]
    return merged.assign({name: merged[name].assign_attrs(known[name]) for name in bare})


def _by_variable(parts: list[Part]) -> tuple[list[list[Part]], list[list[Part]], list[xr.Dataset]]:
    """The parts of each field along time, and of each other such variable; and the rest, once."""
    groups: dict[Hashable, list[Part]] = {}
    static: dict[Hashable, xr.Dataset] = {}
    fields: set[Hashable] = set()
    for part in parts:
        if not groups.keys() | static.keys() >= {*part.data.data_vars}:
            fields |= {*fields_of(part.data)}
        for name, array in part.data.data_vars.items():
            others = [periods.coordinate_name(n) for n in part.data.data_vars if n != name]
            own = part.data[[name]].drop_vars(others, errors="ignore")
            if part.dim in array.dims:
                groups.setdefault(name, []).append(replace(part, data=own, whole=part.data))
            else:
                static.setdefault(name, own)
    if not groups:
        raise InputError(
            f"No variable of {parts[0].path} lies along {parts[0].time}.", advice="Check the files."
        )
    fields = fields & {*groups} or {*groups}
    return (
        [own for name, own in groups.items() if name in fields],
        [own for name, own in groups.items() if name not in fields],
        [own for name, own in static.items() if name not in groups],
    )


def _companion(parts: list[Part], ensemble: Part, sorter: runs.Sorter) -> xr.Variable:
    """One copy of such as time_bnds, which every file repeats; or else one for each member."""
    first = parts[0]
    shapes = {tuple((d, n) for d, n in p.field.sizes.items() if d != p.dim) for p in parts}
    if len(shapes) == 1 and first.field.ndim <= 2 and sorter.member not in first.field.dims:
        copies = xr.Variable.concat([part.field.variable.compute() for part in parts], first.dim)
        stamps = np.concatenate([part.timestamps for part in parts])
        known, index, inverse = np.unique(stamps, return_index=True, return_inverse=True)
        agree = copies.dtype.kind not in "fiu" or copies.equals(copies[{first.dim: index[inverse]}])
        if agree and np.isin(ensemble.timestamps, known).all():
            return copies[{first.dim: index[np.searchsorted(known, ensemble.timestamps)]}]
    joined = _joined_levels(parts, sorter, False)
    return _merged([ensemble, joined], [], sorter.member).variables[first.field.name]


def _in_order(data: xr.Dataset, time: str) -> xr.Dataset:
    order = final_order(data[time].values, provisional_steps(data, time))
    in_order = np.array_equal(order, np.arange(data[time].size))
    return data if in_order else data.isel({data[time].dims[0]: order})


def _is_temporal(name: Hashable, data: xr.Dataset) -> bool:
    own = data.variables[name]
    return own.dtype.kind == "m" or cf.is_dated(own.values) or dates.is_monthly_lead(name, own)


def _disputed(parts: Sequence[Part], along: Hashable | None = None) -> list[Hashable]:
    """The times and the lone labels, not along this dimension, about which files disagree."""
    first = parts[0].data
    return [
        name
        for name, ours in first.coords.variables.items()
        if along not in ours.dims
        and name not in ("expver", parts[0].time)
        and (not ours.ndim or _is_temporal(name, first))
        and any(
            not ours.equals(part.data.variables[name])
            and names.keys(ours.values) != names.keys(part.data[name].values)
            for part in parts[1:]
            if name in part.data.coords
        )
    ]


def _concatenated(
    parts: Sequence[Part], member: str, dim: Hashable, coords: Sequence[Hashable]
) -> xr.Dataset:
    """Along a dimension, which these coordinates gain."""
    alike = [parts[0].data, *(conforming.aligned(p, parts[0], member, dim) for p in parts[1:])]
    shared = set.intersection(*({*data.coords} for data in alike))
    alike = [data.drop_vars({*data.coords} - shared) for data in alike]
    gaining = [name for name in coords if name in shared]
    return xr.concat(
        alike,
        dim,
        data_vars="minimal",
        coords=gaining or "minimal",
        compat="override",
        join="exact",
    )


def _joined_periods(parts: list[Part], member: str) -> Part:
    first, time = parts[0], parts[0].time
    if len(parts) > 1 and time not in first.data.variables:
        raise InputError(
            f"The steps of {first.path} and {parts[1].path} have no times, so their order is not "
            "known.",
            advice=in_python(f"Give them a coordinate along {time!r}."),
        )
    if any("expver" in part.data.coords for part in parts):
        parts = [
            replace(p, data=flagged(p.data, [p.dim], provisional_steps(p.data, time)))
            for p in parts
        ]
    parts = sorted(parts, key=lambda part: part.timestamps.min())
    disputed = _disputed(parts, first.dim)
    disputed = [name for name in disputed if not any(name in p.data.dims for p in parts)]
    for name in disputed:
        if not _is_temporal(name, first.data):
            raise InputError(
                f"The files of {first.field.name}, such as {first.path}, differ in {name}.",
                advice="If that names the members, pass "
                + axis("member", str(name))
                + "; otherwise open them apart.",
            )
    for one, other in pairwise(parts):
        _check_copies(one, other, member)
    if len(parts) > 1 and not start_of(first.data, time):  # a forecast's steps may well lengthen
        conforming.check_same_step(parts)
    data = _concatenated(parts, member, first.dim, disputed) if len(parts) > 1 else parts[0].data
    if (start := start_of(data, time)) and data[start].ndim:
        times = data[time].values.tolist()
        if len({*zip(times, data[start].values.tolist(), strict=True)}) > len({*times}):
            raise overlapping("The files' forecasts overlap.", "Open those of one start.", start)
    return replace(first, data=_in_order(data, time))


def _check_copies(one: Part, other: Part, member: str) -> None:
    """Two files of a member may share a step only as copies, or as two versions of ERA5."""
    shared, ours, theirs = np.intersect1d(one.timestamps, other.timestamps, return_indices=True)
    late = [provisional_steps(part.data, part.time) for part in (one, other)]
    alike = np.flatnonzero(late[0][ours] == late[1][theirs])
    if not len(alike) or {*one.field.dims} != {*other.field.dims}:
        return
    start = start_of(one.data, one.time) or start_of(other.data, other.time)
    if start in _disputed([one, other]):
        raise overlapping("The files' forecasts overlap.", "Open those of one start.", start)
    found = runs.differences(one, other)
    if not found:
        theirs_in_order = conforming.aligned(other, one, member, one.dim)[one.field.name].variable
        a = one.field.variable.isel({one.dim: ours[alike[-1]]}).compute()
        b = theirs_in_order.isel({one.dim: theirs[alike[-1]]}).compute()
        # Each file is packed to a precision of its own.
        if a.equals(b) or (
            a.dtype.kind == "f" and not abs(a - b).max() > 1e-3 * (a.max() - a.min())
        ):
            return
    raise InputError(
        f"{one.path} and {other.path} both hold {len(shared)} times of {one.field.name} for the "
        f"same members, but differ in {found or 'their values'}.",
        advice=in_python(
            "Leave one out if it is a mean or a spread. If they are different members, give them "
            "different labels; otherwise open them apart."
        ),
    )


def _other_times(parts: list[Part], odd: Part, what: str) -> InputError:
    text = Calendar.of(odd.data[odd.time].values).text
    spans = " and ".join(
        f"{len(own.timestamps)} steps from {text(own.timestamps[0])} to {text(own.timestamps[-1])} "
        f"in {own.path.name}"
        for own in (parts[0], odd)
    )
    shared = reduce(np.intersect1d, [own.timestamps for own in parts])
    remedy = (
        f"cut each file to the times that all share, {text(shared[0])} to {text(shared[-1])}."
        if len(shared)
        else "and the times stand for the same steps, as noon may for its day, shift them."
    )
    return InputError(
        f"The files' {what} cover different times: {spans}.",
        advice=in_python(
            f"Every file needs the same members, and all {what} the same times; is a file missing? "
            f"If none is, {remedy}"
        ),
    )


def _side_by_side(parts: list[Part], what: str) -> list[Part]:
    """Parts of the same times, rid of what they disagree about in time, and flagged alike."""
    first, time = parts[0], parts[0].time
    for part in parts[1:]:
        if not np.array_equal(part.timestamps, first.timestamps):
            raise _other_times(parts, part, what)
    dropped = [
        name
        for name in _disputed(parts)
        if _is_temporal(name, first.data) and {*first.data[name].dims} <= {first.dim}
    ]
    alike = [part.data.drop_vars(dropped, errors="ignore") for part in parts]
    if time in first.data.variables:
        alike = [data.assign_coords({time: first.data.variables[time]}) for data in alike]
    if any("expver" in data.coords for data in alike):
        late = np.any([provisional_steps(data, time) for data in alike], axis=0)
        alike = [flagged(data, [first.dim], late) for data in alike]
    return [replace(part, data=data) for part, data in zip(parts, alike, strict=True)]


def _joined_members(parts: list[Part], sorter: runs.Sorter) -> Part:
    member = sorter.member
    members = [_joined_periods(own, member) for own in sorter(parts)]
    if len(members) == 1:
        return members[0]
    members = _side_by_side(members, "members")
    gaining = [n for n in _disputed(members, member) if n != member and not members[0].data[n].ndim]
    members = [
        run if member in run.data.dims else replace(run, data=run.data.expand_dims(member))
        for run in members
    ]
    data = _concatenated(members, member, member, gaining)
    if member in data.coords and len({*names.keys(data[member].values)}) < data.sizes[member]:
        if not any(
            names.is_naming(n) and c.dims == (member,)
            for n, c in data.coords.items()
            if n != member
        ):
            raise InputError(
                f"Some members of {members[0].field.name} are in several files: together they have "
                f"{data[member].values.tolist()}.",
                advice="Leave out the copies.",
            )
        data = data.assign_coords({member: np.arange(data.sizes[member])})
    return replace(members[0], data=data.sortby(member))


def _levels(data: xr.Dataset, leads: bool = False) -> list[Hashable]:
    coords = data.coords.variables.items()
    found = dates.leads_among(data.coords.variables) if leads else {}
    return [n for n, c in coords if cf.is_level(n, c) or n in found]


def _joined_levels(parts: list[Part], sorter: runs.Sorter, leads: bool) -> Part:
    """One variable's files, which may each hold some of its levels."""
    first = parts[0].data
    for name in _levels(first, leads):
        if any(name not in part.data.coords for part in parts):
            continue
        by_level: dict[frozenset, list[Part]] = {}
        for part in parts:
            by_level.setdefault(frozenset(names.keys(part.data[name].values)), []).append(part)
        disjoint = sum(map(len, by_level)) == len(frozenset().union(*by_level))
        if len(by_level) > 1 and disjoint and first[name].dims in ((), (name,)):
            levels = [_joined_levels(own, sorter, leads) for own in by_level.values()]
            levels = [
                own if name in own.data.dims else replace(own, data=own.data.expand_dims(name))
                for own in levels
            ]
            levels = _side_by_side(levels, f"levels ({name})")
            period = [periods.coordinate_name(parts[0].field.name)] * (
                first[name].dtype.kind == "m"
            )
            data = _concatenated(levels, sorter.member, name, period)
            return replace(levels[0], data=data.sortby(name))
    return _joined_members(parts, sorter)


def _with_own_levels(parts: list[Part]) -> list[Part]:
    """Where variables disagree about a lone level, each keeps its own, as in height_uas."""
    disputed = {
        name
        for one, other in permutations([part.data for part in parts], 2)
        for name in _levels(one)
        if name in other.coords and not one.variables[name].equals(other.variables[name])
    }

    def own(part: Part) -> xr.Dataset:
        lone = [name for name in disputed & {*part.data.coords} if not part.data[name].ndim]
        return part.data.rename({name: f"{name}_{part.field.name}" for name in lone})

    return [replace(part, data=own(part)) for part in parts]


def _on_all_leads(parts: list[Part]) -> list[Part]:
    """As `_padded`, in a table of starts and leads."""
    leads = {
        n for p in parts for n in dates.leads_among(p.data.coords.variables) if n in p.data.dims
    }
    others = {dim for part in parts for dim in part.data.dims} - leads
    padded = xr.align(*(part.data for part in parts), join="outer", exclude=others, copy=False)
    return [replace(part, data=data) for part, data in zip(parts, padded, strict=True)]


def _padded(parts: list[Part]) -> list[Part]:
    """Variables of the same files on all their times, as where rain lacks a forecast's first step.

    One variable is in every file, so they cannot be opened apart. The rest is left to a fit.
    """
    time = parts[0].time
    repeated = any((np.diff(part.timestamps) == 0).any() for part in parts)
    if repeated or all(np.array_equal(part.timestamps, parts[0].timestamps) for part in parts):
        return parts
    times = np.unique(np.concatenate([part.data[time].values for part in parts]))
    padded = []
    for part in parts:
        data = part.data.swap_dims({part.dim: time})
        along = [
            name
            for name, c in data.coords.items()
            if time in c.dims
            and name not in (time, "expver", periods.coordinate_name(part.field.name))
        ]
        data = data.drop_vars(along).reindex({time: times}, fill_value={"expver": "0001"})
        padded.append(replace(part, data=data))
    return padded


def _merged(variables: list[Part], static: list[xr.Dataset], member: str) -> xr.Dataset:
    variables = _side_by_side(variables, "variables")
    for one, other in permutations(variables, 2):
        if lone := [n for n in other.data.dims if n in one.data.coords and not one.data[n].ndim]:
            raise InputError(
                f"{one.field.name} has the one {lone[0]} {one.data[lone[0]].values}, but "
                f"{other.field.name} has several.",
                advice="Is a file missing? Otherwise open them apart.",
            )
    for index, part in enumerate(variables):
        for earlier in variables[:index]:
            variables[index] = part = replace(part, data=conforming.aligned(part, earlier, member))
    merged = [part.data for part in variables]
    coords = {name for data in merged for name in data.coords}
    merged += [data.drop_vars(coords & {*data.coords}) for data in static]
    return xr.merge(merged, compat="override", join="exact", combine_attrs="override")
