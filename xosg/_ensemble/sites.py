"""The positions and the times at which members are wanted."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from xosg._advice import Phrase, in_python, option
from xosg._coords import cf, names
from xosg._coords.crs import describes_crs
from xosg._coords.grids import POSITION_AXES, Grid
from xosg._coords.times import Calendar, in_utc
from xosg._ensemble import site_table, tidy
from xosg._ensemble.axes import Axes, Finder, finder_for
from xosg._ensemble.layout import Layout
from xosg._ensemble.steps import on_valid_times, with_digits_as_dates, with_times_decoded
from xosg.errors import InputError

At: TypeAlias = (
    xr.Dataset | xr.DataArray | xr.Coordinates | pd.DataFrame | pd.Index | Mapping[str, Any]
) | (str | os.PathLike[str])
_OF_XARRAY = xr.Dataset, xr.DataArray, xr.Coordinates
_EXAMPLE = "xarray.Dataset(coords={'lat': ('site', [24.7]), 'lon': ('site', [46.7])})"
_AT = option("at")


@dataclass(frozen=True)
class Wanted:
    """Positions, times, or both. The times are as they were given, in any order."""

    grid: Grid | None
    time: str | None = None
    times: ndarray | None = None

    @classmethod
    def of(
        cls,
        at: At,
        axes: Axes | None,
        layout: Layout,
        fitted: Grid,
        calendar: Calendar,
        check_count: Callable[[int], None],
    ) -> Self:
        """`check_count` may refuse the number of positions, before any array of them is made."""
        listed = not isinstance(at, _OF_XARRAY)
        if isinstance(at, pd.DataFrame | str | os.PathLike):
            finder_for(xr.Dataset(), axes)  # refuses what is no dict of axes
            at, axes = site_table.read(at, axes or {})
        data, hints = _as_dataset(at, layout.time, calendar), layout.hints(fitted)
        tidy.check_not_a_state(data)
        axes = finder_for(data, axes).given
        if calendar.name != "numbers":
            data = with_digits_as_dates(with_times_decoded(data, axes, hints), axes, hints)
        data, time = on_valid_times(data, axes, hints)
        if empty := [dim for dim, size in data.sizes.items() if not size]:
            raise InputError(
                _AT + f" has nothing along {empty[0]!r}.", advice="Check the selection."
            )
        time = time if time in data.variables else None
        finder = Finder(data, {role: name for role, name in axes.items() if role != "time"}, hints)
        if time is not None:
            _check_not_a_track(finder, time)
        _check_no_members_along_sites(finder)
        check_count(_count(finder))
        grid = _grid(finder)
        if time is None:
            if grid is None:
                raise InputError(
                    "Found neither positions nor times in "
                    + _AT
                    + f", which has {sorted(map(str, data.variables))}.",
                    advice=Phrase(
                        f"Give them as in {_EXAMPLE}",
                        "Give a CSV file with the columns name,latitude,longitude",
                    )
                    + ", or name them with "
                    + POSITION_AXES
                    + ".",
                )
            return cls(grid)
        if grid is None:
            _check_only_times(finder, layout, listed=listed)
        advice = in_python(
            f"Give times such as xarray.date_range(..., calendar={calendar.name!r})."
        )
        calendar.check_same(Calendar.of(data[time].values), _AT, advice if calendar.dated else "")
        times, dim = data[time].values, str(data[time].dims[0])
        # Valid times may lie along a forecast's leads, or along a copy of themselves.
        keeps_dim = (time, dim) == (layout.time, layout.time_dim) or (
            data[dim].dtype == times.dtype and np.array_equal(data[dim], times)
        )
        return cls(grid, dim if keeps_dim else time, times)


def _as_dataset(at: At, time: str, calendar: Calendar) -> xr.Dataset:
    # Plain numbers are times only to a state whose times are such.
    numbered = calendar.name == "numbers"
    if isinstance(at, xr.Coordinates):
        return tidy.as_dataset(at.to_dataset())
    if isinstance(at, xr.DataArray):
        # It may be a coordinate itself, as ds.time is.
        timed = at.dtype.kind == "M" or (numbered and at.dims == (time,))
        bare = at.name is None and timed and at.ndim == 1 and not at.coords
        name = at.dims[0] if bare else at.name
        at = at.coords.to_dataset() if name in at.coords else at.to_dataset(name=name or "data")
    if isinstance(at, xr.Dataset):
        return tidy.as_dataset(at)
    if isinstance(at, pd.Index | ndarray | list) and (times := _times_in(at, numbered)) is not None:
        return xr.Dataset(coords={time: times})
    if isinstance(at, Mapping):
        try:
            return tidy.as_dataset(xr.Dataset(coords=at))
        except (TypeError, ValueError) as error:
            raise InputError(
                _AT + f" is no dict of coordinates ({error}).", advice=f"Give {_EXAMPLE}."
            ) from error
    raise InputError(
        _AT + f" is a {type(at).__name__}.",
        advice=f"Give a Dataset or DataArray with positions or times, as in {_EXAMPLE}; or a "
        "DataFrame or CSV file of sites; or a DatetimeIndex. For an area, use "
        + option("region")
        + ".",
    )


def _times_in(listed: pd.Index | ndarray | list, numbered: bool) -> ndarray | None:
    if not len(listed) or np.ndim(listed[0]):
        return None
    times = np.asarray(in_utc(pd.Index(listed)))
    if isinstance(listed[0], str) or (numbered and times.dtype.kind in "iuf"):
        return times
    return times if cf.is_dated(times) or times.dtype.kind == "m" else None


def _check_only_times(finder: Finder, layout: Layout, *, listed: bool) -> None:
    """Positions under names that say nothing must not pass for none.

    In a table or a dict, which is `listed`, any other number may be one.
    """
    data = finder.data
    known = finder.time_and_member_dims() | {d for q in layout.quantities for d in q.levels}
    ends = {v.attrs.get("bounds") for v in data.variables.values()}
    if others := sorted(
        str(name)
        for name, v in data.variables.items()
        if name not in known | ends
        and name != finder.time()
        and v.dtype.kind in "fiu"
        and (listed or any(size > 1 and dim not in known for dim, size in v.sizes.items()))
    ):
        raise InputError(
            _AT + f" has times, and {others}, but no latitude and longitude.",
            advice="If those are among them, name them with "
            + POSITION_AXES
            + ". For the state's own points, give the times alone.",
        )


def _check_not_a_track(finder: Finder, time: str) -> None:
    if _has_sites_along(finder, time):
        dim = finder.dims_of(time)[0]
        raise InputError(
            "The times and the positions of " + _AT + f" both lie along {dim!r}.",
            advice=in_python(
                f"Members are drawn at every site and every time: drop {time!r}, or give it a "
                "dimension of its own."
            ),
        )


def _check_no_members_along_sites(finder: Finder) -> None:
    """A station's `number` would be taken for a member's."""
    for name in finder.candidates("member"):
        if _has_sites_along(finder, name):
            raise InputError(
                _AT + f" has {name!r} along its sites, and that is a name for members.",
                advice=in_python(f"Give it another name, such as 'site_{name}'."),
            )


def _has_sites_along(finder: Finder, name: str) -> bool:
    positions = (*finder.candidates("lat"), *finder.candidates("lon"))
    return any(
        finder.dims_of(own) == finder.dims_of(name) and len(np.unique(finder.data[own])) > 1
        for own in positions
    )


def _count(finder: Finder) -> int:
    """Of the positions, from the sizes alone."""
    data = finder.data
    axes = [found[0] for found in map(finder.candidates, ("lat", "lon")) if found]
    # Without those, a projection's or a rotated pole's axes are among the other dimensions.
    dims = {dim for name in axes for dim in finder.dims_of(name)} or {
        *data.dims
    } - finder.time_and_member_dims()
    return math.prod(data.sizes[dim] for dim in dims)


def _grid(finder: Finder) -> Grid | None:
    """The grid of the variables if they have one, and else that of the coordinates."""
    data = finder.data
    found = [finder.candidates(role) for role in ("lat", "lon")]
    positions = {name for own in found for name in own}
    labels = [
        name
        for name, v in data.data_vars.variables.items()
        if describes_crs(v) or (v.ndim == 1 and names.is_text(np.asarray(v[:1].values)))
    ]
    data = data.set_coords(labels)
    finder = Finder(data, finder.given)
    fields = [name for name in data.data_vars if name not in positions and finder.position(name)]
    if not (
        fields
        or any(found)
        or finder.rotated(data.dims)
        or any(map(describes_crs, data.variables.values()))
    ):
        return None
    if fields:
        return tidy.gridded(finder, fields[:1], chosen=data[fields[0]].dtype.kind in "fiub").grid
    return tidy.gridded(finder, []).grid
