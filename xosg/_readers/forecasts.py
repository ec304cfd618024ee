"""Joining files of forecasts: on one time axis if they make one, or else as starts by leads."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xosg._coords import dates
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.starts import Table, names_start, table_of
from xosg._ensemble.steps import on_valid_times
from xosg.errors import InputError, OverlappingForecastsError

Files = list[tuple[Path, xr.Dataset]]
Join = Callable[[Files, Axes | None], xr.Dataset]


def joined(files: Files, axes: Axes | None, join: Join) -> tuple[xr.Dataset, Axes | None]:
    """The files as one Dataset, and its axes. Those of a table have its start as their time."""
    named = names_start(axes)
    if axes and named:
        axes = {"time" if role == "start" else role: name for role, name in axes.items()}
    else:
        try:
            return join(files, axes), axes
        except OverlappingForecastsError as error:
            if error.start is None or "time" in (axes or {}):
                raise
            axes = {**(axes or {}), "time": error.start}
        except InputError:
            if not (table := _padded(files, axes, join)) or not table.apart():
                raise
            return table.data, {**(axes or {}), "time": table.start}
    # A plain join would refuse other members, and cut all the leads to the first file's.
    ragged = len({tuple(sorted(data.sizes.values())) for _, data in files}) > 1
    if ragged and (table := _padded(files, axes, join)):
        return table.data, axes
    try:
        return join(files, axes), axes
    except InputError:
        if not (table := _padded(files, axes, join)):
            raise
        return table.data, axes


def _padded(files: Files, axes: Axes | None, join: Join) -> Table | None:
    """Each start's files are joined, and what a start lacks is NaN, as cfgrib pads it.

    None if the files are not such forecasts.
    """
    axes = {role: name for role, name in (axes or {}).items() if role != "time"}
    groups: dict[tuple[int, ...], Files] = {}
    try:
        for path, data in files:
            if (start := _start_of(data, axes)) is None:
                return None
            groups.setdefault(tuple(start.timestamps.tolist()), []).append((path, data))
        if len(groups) < 2 or start is None:
            return None
        by_start = {**axes, "time": start.start}
        parts = [join(groups[key], by_start) for key in sorted(groups)]
        parts = [on_valid_times(part, by_start)[0] for part in parts]
        if not all(dates.leads_among(part.coords.variables) for part in parts):
            return None
        parts = [part.drop_vars("valid_time", errors="ignore") for part in parts]
        # Only members and leads may differ.
        free = {start.start, start.member, *dates.leads_among(parts[0].coords.variables)}
        xr.align(*parts, join="exact", exclude=free, copy=False)
        if any(part.data_vars.keys() != parts[0].data_vars.keys() for part in parts):
            return None
        parts = [_numbered(part, start) for part in parts]
        whole = xr.concat(parts, start.start, "minimal", "minimal", "override", join="outer")
    except (InputError, ValueError):
        return None
    return table_of(whole.sortby(start.start), {**axes, "start": start.start})


def _start_of(data: xr.Dataset, axes: Axes) -> Table | None:
    """Of a file that may hold a single member."""
    finder = finder_for(data, axes)
    lone = [name for name in finder.candidates("member") if not finder.dims_of(name)]
    return table_of(data.expand_dims(lone[0]) if lone else data, finder.given)


def _numbered(data: xr.Dataset, table: Table) -> xr.Dataset:
    if table.member in data.coords:
        return data if table.member in data.dims else data.expand_dims([table.member])
    return data.assign_coords({table.member: range(data.sizes[table.member])})
