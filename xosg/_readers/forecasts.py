"""Files of forecasts whose starts differ in their members or their leads, as one table."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xosg._coords import dates
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.starts import Table, table_of
from xosg.errors import InputError

Files = list[tuple[Path, xr.Dataset]]


def padded_table(
    files: Files, axes: Axes | None, join: Callable[[Files, Axes], xr.Dataset]
) -> Table | None:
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
        parts = [join(groups[key], {**axes, "time": start.start}) for key in sorted(groups)]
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
