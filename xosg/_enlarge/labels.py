"""Members as a state gives them, put back on the axes and in the units of the user's data."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import option
from xosg._coords import credits, dates, quantities
from xosg._coords.times import Calendar
from xosg._ensemble import starts
from xosg._ensemble.axes import Axes, Finder
from xosg._ensemble.steps import with_times_decoded
from xosg._ensemble.tidy import Ensemble
from xosg._state.state import Mosaic
from xosg.errors import InputError

_MARK = "_xosg_place_"
# These describe the values that were given, and would be untrue of new ones.
_OF_THE_VALUES = ("actual_range", "valid_range", "valid_min", "valid_max", "GRIB_totalNumber")


def marked(data: xr.Dataset, axes: Axes | None) -> xr.Dataset:
    """With each place along time, starts and leads numbered, which tidying then carries along."""
    table, axes = starts.table_of(data, axes), starts.without_start(axes)
    finder = Finder(with_times_decoded(data, axes, None), axes)
    named = [finder.time(), table and table.start, *dates.leads_among(finder.data.coords.variables)]
    dims = {dim for name in named if name for dim in finder.dims_of(name)}
    dims -= {finder.dims_of(name)[0] for name in [finder.member()] if name}
    return data.assign_coords({f"{_MARK}{d}": (d, np.arange(data.sizes[d])) for d in dims})


def as_given(
    drawn: list[xr.Dataset],
    ensembles: list[Ensemble],
    data: xr.Dataset,
    mosaic: Mosaic,
    *,
    on_grid: bool,
) -> xr.Dataset:
    """One Dataset from what was drawn about each ensemble; `on_grid`, at the data's own cells."""
    layout, fitted, first = mosaic.first.layout, mosaic.grid_points.grid, ensembles[0]
    steps, kept = _steps(drawn, ensembles, data, layout.time)
    own_dims = {*kept, *(first.grid.dims if on_grid else ())}
    gone = {layout.member, *([layout.time_dim] if steps is not None else [])}
    gone |= {*fitted.dims} if on_grid else set()
    coords = {
        name: own
        for name, own in drawn[0].coords.variables.items()
        if gone.isdisjoint(own.dims) and not (on_grid and name in fitted.coords)
    }
    placing = () if on_grid else first.grid.coords
    coords |= {
        name: own
        for name, own in data.isel(kept).coords.variables.items()
        if own_dims.issuperset(own.dims) and name not in placing
        and (own.dims or name not in coords) and not str(name).startswith(_MARK)
    }  # fmt: skip
    member = drawn[0].variables[layout.member]
    coords[first.member] = xr.Variable(first.member, member.values, member.attrs)
    cells = xr.Variable(first.grid.dims, fitted.find(first.grid).reshape(first.grid.shape))
    variables = {}
    for name, array in drawn[0].data_vars.items():
        given, parts = data.variables[name], [one.variables[name] for one in drawn]
        values = xr.Variable.concat(parts, layout.time_dim) if parts[1:] else parts[0]
        # Under names that the data cannot have, until all the state's are gone.
        values = xr.Variable([f"{_MARK}{d}" if d in gone else d for d in values.dims], values.data)
        if steps is not None:
            values = _taken(values, [layout.time_dim], steps)
        if on_grid:
            values = _taken(values, fitted.dims, cells)
        values = _taken(values, [layout.member], coords[first.member])
        scale, offset = quantities.conversion(name, array.attrs, given.attrs, str(name))
        if (scale, offset) != (1, 0):
            values = (values * scale + offset).astype(values.dtype)
        if {*values.dims} <= {*given.dims}:
            values = values.transpose(*given.dims, missing_dims="ignore")
        values.attrs = {k: v for k, v in given.attrs.items() if k not in _OF_THE_VALUES}
        values.encoding = (first.grid.mapping if on_grid else array.encoding).copy()
        variables[name] = values
    history = "\n".join(filter(None, (own.attrs.get("history") for own in (data, drawn[0]))))
    attrs = drawn[0].attrs | data.attrs | credits.joined(data.attrs, drawn[0].attrs)
    members = xr.Dataset(variables, coords, attrs | {"history": history})
    for own in members.coords.variables.values():  # bounds are not drawn
        own.attrs = {key: value for key, value in own.attrs.items() if key != "bounds"}
    levels = {dim for q in layout.quantities for dim in q.levels if dim in members.indexes}
    same = [d for d in levels & {*data.indexes} if {*data.indexes[d]} == {*members.indexes[d]}]
    return members.sel({dim: data.indexes[dim].values for dim in same})


def _steps(
    drawn: list[xr.Dataset], ensembles: list[Ensemble], data: xr.Dataset, time: str
) -> tuple[xr.Variable | None, dict[Hashable, ndarray]]:
    """Which drawn step, if any, goes in each place; and the places along each axis that get one.

    None if the steps are those of `at`, which keep its axis.
    """
    first = ensembles[0]
    marks = {
        dim: name
        for dim in data[next(iter(drawn[0].data_vars))].dims
        if (name := f"{_MARK}{dim}") in first.data.coords
        and {*first.data[name].dims} <= {first.time_dim}
    }
    steps, done = np.full([data.sizes[dim] for dim in marks], -1), 0
    for members, ensemble in zip(drawn, ensembles, strict=True):
        times = members[time].values if time in members.coords else None
        wanted = None if times is None else Calendar.of(times).timestamps(times)
        if wanted is None or not np.isin(wanted, ensemble.timestamps).all():
            if len(drawn) == 1:
                return None, {}
            raise InputError(
                option("at") + " gives other times, but the data have several starts.",
                advice="Enlarge one start at a time, or give only positions.",
            )
        own = ensemble.isel(np.searchsorted(ensemble.timestamps, wanted)).data
        places = tuple(own[name].values for name in marks.values())
        steps[places] = (done + np.arange(len(wanted))).reshape(np.broadcast(0, *places).shape)
        done += len(wanted)
    used = [np.unique(places) for places in np.nonzero(steps >= 0)] if marks else []
    return xr.Variable([*marks], steps[np.ix_(*used)]), dict(zip(marks, used, strict=True))


def _taken(values: xr.Variable, dims: Sequence[str], index: xr.Variable) -> xr.Variable:
    """With the dimensions of a flat `index` in the place of these, and NaN where that is −1."""
    old = [f"{_MARK}{dim}" for dim in dims]
    place = min(values.get_axis_num(old), default=values.ndim)
    before, after = values.dims[:place], [d for d in values.dims[place:] if d not in old]
    array = values.transpose(*before, *old, *after).data
    head, tail, flat = array.shape[:place], array.shape[place + len(old) :], index.values.ravel()
    size = int(np.prod(array.shape[place : place + len(old)]))
    if not np.array_equal(flat, np.arange(size)):
        array = array.reshape(*head, size, *tail)[(slice(None),) * place + (flat.clip(0),)]
    if array.shape != (shape := (*head, *index.shape, *tail)):
        array = array.reshape(shape)
    values = xr.Variable((*before, *index.dims, *after), array)
    return values if (flat >= 0).all() else values.where(index >= 0)
