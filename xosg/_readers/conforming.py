"""Giving one file's data the names, order and units of another's, so that the two can be joined.

Points, steps, members and levels are matched by the functions that match an update to its state.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xosg._advice import axis, in_python
from xosg._coords import cf, names, quantities
from xosg._coords.grids import Grid
from xosg._coords.times import Calendar, Timeline
from xosg._ensemble import matching, periods, tidy
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.companions import bounds_of
from xosg._ensemble.fixed import held_fixed
from xosg._ensemble.steps import with_digits_as_dates
from xosg._readers.runs import Part
from xosg._sphere.domains import TOLERANCE
from xosg.errors import InputError


def no_time_axis(path: Path) -> InputError:
    advice = "Leave it out, or name it with " + axis("time") + "."
    return InputError(f"Found no time axis in {path}.", advice=advice)


def on_same_axes(data: xr.Dataset, first: xr.Dataset, path: Path, axes: Axes | None) -> xr.Dataset:
    """With the first file's axis names and grid."""
    ours, theirs = finder_for(first, axes), finder_for(data, axes)
    time = ours.time()
    renames = {theirs.time(): time}
    for role in ("member", "lat", "lon"):
        renames |= dict(zip(theirs.candidates(role)[:1], ours.candidates(role), strict=False))
    if None in renames:
        raise no_time_axis(path)
    data = data.rename(
        {old: new for old, new in renames.items() if old != new and new not in data.variables}
    )
    if not data[time].size:
        raise InputError(
            f"{path} holds no time steps.", advice="Download it again, or leave it out."
        )
    if (dims := data[time].dims) != first[time].dims:
        data = data.drop_vars(dims if dims[0] != time else [], errors="ignore")
        data = data.drop_vars(
            first[time].dims if first[time].dims[0] != time else [], errors="ignore"
        )
        data = data.swap_dims({dims[0]: first[time].dims[0]})
    _check_same_mapping(data, first, path)
    positions = [n for role in ("lat", "lon") for n in ours.candidates(role)[:1]]
    positions = [name for name in positions if name in data.variables and name in first.variables]
    return _on_same_grid(data, first, *positions, path=path) if len(positions) == 2 else data


def on_same_steps(parts: list[Part]) -> list[Part]:
    """In one calendar, and with one time for each step, such as a month on its 1st and its 15th."""
    time = parts[0].time
    if any(cf.is_dated(part.data[time].values) for part in parts):
        parts = [replace(p, data=with_digits_as_dates(p.data, {"time": time}, None)) for p in parts]
    calendar = Calendar.of(parts[0].data[time].values)
    for part in parts:
        calendar.check_same(own := Calendar.of(part.data[time].values), str(part.path))
        calendar = calendar.holding(part.timestamps, own)
    if len({v.dtype for p in parts for v in p.data.variables.values() if v.dtype.kind in "MO"}) > 1:
        parts = [replace(part, data=_in_calendar(part.data, calendar)) for part in parts]
    stamps = _months_dated_alike(parts, calendar)
    record = max(stamps, key=len)
    if len(record) < 3:  # too few to show the step, which the first variable's files do together
        alike = [{*part.data} == {*parts[0].data} for part in parts]
        record = np.concatenate([*compress(stamps, alike)])
    return [
        part if np.array_equal(own, part.timestamps) else _dated(part, calendar.times(own))
        for part, own in zip(parts, _first_of_each_step(stamps, record, calendar), strict=True)
    ]


def _months_dated_alike(parts: list[Part], calendar: Calendar) -> list[np.ndarray]:
    """Beside files that date January within January, 1 February would be taken for February."""
    starts = [periods.months_dated_by_their_ends(part.data, part.time) for part in parts]
    mixed = any(own is not None for own in starts) and any(
        bounds_of(part.data, part.time) is not None
        or calendar.months_and_days(part.timestamps)[1].max() > 1
        for part, own in zip(parts, starts, strict=True)
        if own is None
    )
    return [
        own if mixed and own is not None else part.timestamps
        for part, own in zip(parts, starts, strict=True)
    ]


def _dated(part: Part, times: np.ndarray) -> Part:
    own = (part.dim, times, part.data[part.time].attrs)
    return replace(part, data=part.data.assign_coords({part.time: own}))


def _in_calendar(data: xr.Dataset, calendar: Calendar) -> xr.Dataset:
    """Bounds and starts too: xarray gives NumPy's dates up to 2262, and cftime's beyond."""
    for name, own in dict(data.variables).items():
        if own.dtype.kind in "MO" and cf.is_dated(times := own.values) and pd.notnull(times).all():
            new = (own.dims, calendar.adopt(times.ravel()).reshape(own.shape), own.attrs)
            data = data.assign({name: new})
    return data


def _first_of_each_step(
    stamps: list[np.ndarray], record: np.ndarray, calendar: Calendar
) -> list[np.ndarray]:
    """Each file's stamps, but for a step of the record that an earlier file has, that file's."""
    seen: dict[int, int] = {}
    found = [*stamps]
    with suppress(InputError):  # irregular times are for a fit to refuse
        longest = Timeline.of(calendar, np.unique(record))
        for index, own in enumerate(stamps if longest.settled else ()):
            timeline = longest.meeting(Timeline.of(calendar, np.unique(own)), "a file")
            steps = timeline.step_indices(own).tolist()
            if len({*steps}) == len(np.unique(own)):
                found[index] = np.array([*map(seen.setdefault, steps, own.tolist())])
    return found


def check_same_step(parts: list[Part]) -> None:
    """Of the files that follow one another. Days after hours would otherwise pass for gaps."""
    calendar, timelines = Calendar.of(parts[0].data[parts[0].time].values), []
    for part in parts:
        with suppress(InputError):
            timelines.append((part.path, Timeline.of(calendar, np.unique(part.timestamps))))
    steps = {own.step: path for path, own in timelines if own.settled}
    if len(steps) > 1:
        found = " and ".join(f"{step.text(calendar)} in {path}" for step, path in steps.items())
        raise InputError(
            f"The time step of {parts[0].field.name} is {found}.",
            advice=in_python(
                "Open them apart, or bring the shorter steps to the longer: select the times of "
                "instants, and resample means and totals."
            ),
        )


def with_fixed_positions(data: xr.Dataset, axes: Axes | None) -> xr.Dataset:
    """WRF, for one, gives the positions again at every step."""
    finder = finder_for(data, axes)
    for name in [*finder.candidates("lat")[:1], *finder.candidates("lon")[:1]]:
        if name in data.variables:
            data = held_fixed(data.set_coords(name), name, finder.time_and_member_dims(), TOLERANCE)
    return data


def _check_same_mapping(data: xr.Dataset, first: xr.Dataset, path: Path) -> None:
    for name in data.variables.keys() & first.variables.keys():
        ours, theirs = first.variables[name].attrs, data.variables[name].attrs
        for key in ours.keys() & theirs.keys() if "grid_mapping_name" in ours else ():
            one, other = np.asarray(ours[key]), np.asarray(theirs[key])
            defining = one.dtype.kind in "fiu" or key == "grid_mapping_name"
            if defining and names.keys(one) != names.keys(other):
                raise _other_grid(path, f"{name}'s {key}")


def _other_grid(path: Path, what: Hashable) -> InputError:
    return InputError(
        f"{path} is on another grid than the first file: its {what} differs.",
        advice="Open them apart. If its points are some of the first file's, give it first.",
    )


def _on_same_grid(
    data: xr.Dataset, first: xr.Dataset, lat: str, lon: str, *, path: Path
) -> xr.Dataset:
    """At the first file's points, of which it may have more, in any order and any shape."""
    dims = {*first[lat].dims, *first[lon].dims}
    on_grid = [n for n, c in first.coords.variables.items() if c.dims and {*c.dims} <= dims]
    coords = {name: first.variables[name] for name in (lat, lon, *on_grid)}
    if all(n in data.coords and own.equals(data.variables[n]) for n, own in coords.items()):
        return data
    ours, theirs = (
        Grid.of(own, lat, lon, dict.fromkeys([*own[lat].dims, *own[lon].dims]))
        for own in (first, data)
    )
    found = theirs.find(ours)
    if ours.size == theirs.size:
        found = np.where(ours.known | theirs.known, found, np.arange(ours.size))
    if (found < 0).any():
        raise _other_grid(path, f"{lat} or {lon}")
    data = data.drop_vars({lat, lon, *theirs.dims, *coords}, errors="ignore")
    if ours.sizes != theirs.sizes or (found != np.arange(ours.size)).any():
        indices = np.unravel_index(found.reshape(ours.shape), theirs.shape) if theirs.dims else ()
        indexers = [xr.Variable(ours.dims, index) for index in indices]
        if len(indexers) == len(ours.dims) == 2:
            # Whole rows and columns are far cheaper to select than single cells.
            lines = [own.isel({dim: 0}) for own, dim in zip(indexers, ours.dims[::-1], strict=True)]
            if all((line == own).all() for line, own in zip(lines, indexers, strict=True)):
                indexers = lines
        data = data.isel(dict(zip(theirs.dims, indexers, strict=True)))
    return data.assign_coords(coords)


def in_same_units(data: xr.Dataset, known: dict[Hashable, dict], path: Path) -> xr.Dataset:
    """Variables and levels in the units that they first came in, which `known` keeps track of."""
    for name, variable in dict(data.variables).items():
        if variable.dtype.kind not in "fiu" or (
            name in data.coords and not cf.is_level(name, variable)
        ):
            continue
        if "units" not in variable.attrs:
            continue
        attrs = known.setdefault(name, variable.attrs)
        scale, offset = quantities.conversion(name, variable.attrs, attrs, f"{name} in {path}")
        if (scale, offset) != (1, 0):
            new = variable.to_base_variable() * scale + offset
            new.attrs, new.encoding = dict(attrs), variable.encoding
            data = data.assign({name: new})
    return data


def aligned(part: Part, first: Part, member: str, along: Hashable = None) -> xr.Dataset:
    """One variable with the first's members and levels, to be joined to it along a dimension.

    A later period may have more levels, as an update may. Another variable, for which there is no
    `along`, is matched only on the dimensions that the two share.
    """
    data, ours = part.data, first.data
    settled = {along, first.dim, *(dim for dim in data.dims if _same_labels(data, ours, dim))}
    if along is None:
        settled |= data.sizes.keys() ^ ours.sizes.keys()
    if member not in settled and member in data.dims and member in ours.dims:
        data = _with_same_members(part, first, member)
        settled.add(member)
    levels = {str(dim): size for dim, size in first.field.sizes.items() if dim not in settled}
    spare = [str(dim) for dim in part.field.dims if dim not in settled]
    coords = ours.coords.variables.items()
    known = {str(n): c for n, c in coords if c.dims and {*c.dims} <= {*levels}}
    lone = {str(n): c for n, c in coords if along and not c.dims and cf.is_level(n, c)}
    if not levels and not spare and lone.keys() <= data.coords.keys():
        return data
    known |= lone
    array, found = matching.align(
        data[part.field.name], spare, levels, known, str(part.path), first.path.name
    )
    extra = [dim for dim in spare if dim not in found.values()]
    is_cut = along != first.dim and array.size < part.field.size
    if is_cut or any(array.sizes[dim] > 1 for dim in extra):
        raise InputError(
            f"{first.field.name} has the dimensions {dict(first.field.sizes)} in {first.path}, but "
            f"{part.field.name} has {dict(part.field.sizes)} in {part.path}.",
            advice=in_python("Open them apart, and select what they share."),
        )
    array = array.drop_vars(known.keys() & array.coords.keys()).squeeze(extra)
    array = array.rename({old: new for new, old in found.items() if old != new})
    array = array.squeeze([dim for dim in found if dim not in levels])
    array = array.expand_dims([dim for dim in levels if dim not in found]).assign_coords(known)
    return array.to_dataset().assign_attrs(data.attrs)


def _same_labels(data: xr.Dataset, ours: xr.Dataset, dim: Hashable) -> bool:
    labels = matching.labels_along(ours, dim)
    alike = data.sizes[dim] == ours.sizes.get(dim) and labels == matching.labels_along(data, dim)
    return alike and all(ours.variables[name].equals(data.variables[name]) for name in labels)


def _with_same_members(part: Part, first: Part, member: str) -> xr.Dataset:
    ours, theirs = (
        matching.Members(own.sizes[member], *tidy.member_labels(own, member))
        for own in (first.data, part.data)
    )
    held_in = matching.labels_along(part.data, member)
    whose = first.path.name
    order = matching.member_order(ours, *theirs, str(part.path), whose=whose, held_in=held_in)
    labels = {n: first.data.variables[n] for n in matching.labels_along(first.data, member)}
    return part.data.isel({member: order}).drop_vars(member, errors="ignore").assign_coords(labels)
