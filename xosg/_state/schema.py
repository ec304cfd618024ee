"""The state file: everything that is written, and every check on reading it."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._inputs.layout import Layout, Quantity
from xosg._labels import cf
from xosg._labels.basis import Basis
from xosg._labels.grids import Footprint, Grid
from xosg._labels.times import Calendar, Step, Timeline
from xosg._model.method import Method
from xosg._model.shared import SharedSums
from xosg._model.sums import Declaration
from xosg._state.extent import EXTENTS
from xosg._state.history import History, Series
from xosg._state.state import FORMAT, METHODS, State
from xosg.errors import InputError, StateError


def _declarations(method: type[Method], version: int) -> dict[str, Declaration]:
    """The arrays of a state of this method, by name, as the parts of the model declare them."""
    found = [*method.declarations(), *SharedSums.declarations(), *EXTENTS[version].declarations()]
    return {declaration.name: declaration for declaration in found}


def _dims(declaration: Declaration) -> list[str]:
    """The prefix keeps them apart from the user's."""
    return [f"osg_{dim}" for dim in declaration.dims]


_OWN_ATTRS = ("Conventions", "history", "coordinates", "method", "marginal", "order")


def check_names(layout: Layout, grid: Grid) -> None:
    """Refuse names that a state has a use for, or that a file cannot hold."""
    names = {*layout.level_coords, *grid.coords, *(d for q in layout.quantities for d in q.dims)}
    arrays = {name for kind in METHODS[FORMAT].values() for name in _declarations(kind, FORMAT)}
    taken = names & {*arrays, "basis", "mode", "eigenvalue", "provisional", "field"}
    if bad := sorted(taken | {name for name in (*names, *layout.names) if "/" in name}):
        raise InputError(f"A state cannot hold the names {bad}. Rename them.")


def _checksum(values: ndarray) -> int:
    if values.dtype.kind in "iu":
        values = values.astype(np.int64)
    return zlib.crc32(
        np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data
    )


def _label_names(coords: Mapping[str, xr.Variable]) -> dict[str, str]:
    """CF has no dimension coordinates of text, so those are stored as labels."""
    return {
        name: f"{name}_label" if c.dims == (name,) and c.dtype.kind in "OUST" else name
        for name, c in coords.items()
    }


def _fingerprints(arrays: Mapping[str, ndarray], grid: Grid, basis: ndarray) -> dict[str, list]:
    checked = {**arrays, "basis": basis, grid.lat_name: grid.lat, grid.lon_name: grid.lon}
    return {name: [list(values.shape), _checksum(values)] for name, values in checked.items()}


def history_names(state: State) -> list[str]:
    return [
        f"{name}_{kind}"
        for kind in ("mean", state.method.spread_name)
        for name in state.layout.names
    ]


def _history_variables(state: State, history: History) -> dict[str, xr.Variable]:
    layout, grid = state.layout, state.footprint.grid
    what = (
        "standard deviation of members (divisor R - 1)"
        if state.method.stores_whole_spread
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
    return variables | {
        "provisional": xr.Variable(layout.time, history.provisional.astype(np.int8), flags)
    }


def to_dataset(state: State) -> xr.Dataset:
    """The state as a flat CF Dataset."""
    layout, grid, method, timeline = (
        state.layout,
        state.footprint.grid,
        state.method,
        state.timeline,
    )
    extent = EXTENTS[state.format].of(state.footprint.cells, timeline.spans)
    variables = {} if state.history is None else _history_variables(state, state.history)
    variables["basis"] = state.basis.variable()
    arrays = {}
    for part in (state.record, state.shared, method.geometry, extent):
        for declared, values in part.arrays().items():
            if values.size:
                arrays[declared.name] = values
                variables[declared.name] = xr.Variable(
                    _dims(declared), values, {"long_name": declared.long_name}, {"_FillValue": None}
                )
    labels = _label_names(grid.coords | layout.level_coords)
    coords = {
        labels[name]: c.to_base_variable()
        for name, c in (grid.coords | layout.level_coords).items()
    }
    coords |= state.basis.mode_coords()
    if state.history is not None:
        coords[layout.time] = layout.time_coordinate(state.history.times, layout.time)
    settings = {
        "layout": asdict(replace(layout, level_coords={}))
        | {"level_coords": {n: labels[n] for n in layout.level_coords}},
        "levels": {
            n: c.values.tolist() for n, c in layout.level_coords.items() if c.dtype.kind in "fiu"
        },
        "grid": {
            "dims": grid.dims,
            "coords": {n: labels[n] for n in grid.coords},
            "lat_name": grid.lat_name,
            "lon_name": grid.lon_name,
        },
        "calendar": asdict(timeline.calendar),
        "step": asdict(timeline.step),
        "settled": timeline.settled,
        "bounds": state.bounds,
        "history": state.history is not None,
        "stream": state.stream,
        "model": [method.name, method.marginal, method.order],
        "checks": _fingerprints(dict(sorted(arrays.items())), grid, state.basis.values),
    }
    attrs = cf.global_attributes(
        f"Stochastic generator of {', '.join(layout.names)}", "fitted to an ensemble"
    )
    attrs |= {"method": method.name, "marginal": method.marginal, "order": method.order}
    attrs |= {"xosg_format": state.format, "xosg_settings": json.dumps(settings)}
    return cf.dataset(variables, coords, attrs | state.user_attrs)


def check_format(attrs: Mapping[Any, Any], kind: str) -> None:
    if "xosg_format" not in attrs:
        raise StateError(
            f"This {kind} is not an xosg state: it has no attribute xosg_format. Make one with "
            "data.osg.fit(...), or open one with xosg.open_state."
        )
    if not any(np.array_equal(attrs["xosg_format"], version) for version in METHODS):
        raise StateError(
            f"This state has format {attrs['xosg_format']}, and this xosg reads up to {FORMAT}. "
            "It was made by a newer release: upgrade xosg."
        )


def damaged(detail: str) -> StateError:
    return StateError(
        f"The state is damaged, or was cut or renamed: {detail}. Only its time axis may be "
        "selected from; reopen the whole state, or restore it from a copy."
    )


def from_dataset(data: xr.Dataset) -> State:
    """The state in a Dataset, checked. The history is not read."""
    check_format(data.attrs, "Dataset")
    try:
        return _read(data, json.loads(data.attrs["xosg_settings"]))
    except StateError:
        raise
    except KeyError as error:
        raise damaged(f"{error.args[0]} is missing") from error
    except (ValueError, TypeError, IndexError, OSError, RuntimeError) as error:
        raise damaged(f"xosg_settings or a variable cannot be read ({error})") from error


def _variable(data: xr.Dataset, name: str, dims: list[str], shape: list[int]) -> xr.Variable:
    variable = data.variables[name]
    for dim, size in zip(dims, shape, strict=True):
        if size != -1 and variable.sizes.get(dim) != size:
            raise damaged(f"{name} has length {variable.sizes.get(dim, 0)} along {dim}, not {size}")
    return variable if variable.dims == tuple(dims) else variable.transpose(*dims)


def _read(data: xr.Dataset, settings: dict[str, Any]) -> State:
    checks, (name, marginal, order) = settings["checks"], settings["model"]
    version = int(data.attrs["xosg_format"])
    kind = METHODS[version][name]
    arrays = {
        name: _variable(data, name, _dims(declared), checks[name][0]).values
        for name, declared in _declarations(kind, version).items()
        if name in checks
    }
    extent = EXTENTS[version].from_arrays(arrays)

    def coords(names: dict[str, str]) -> dict[str, xr.Variable]:
        return {name: cf.coordinate(name, data.variables[label]) for name, label in names.items()}

    spec = settings["grid"]
    grid = Grid(tuple(spec["dims"]), coords(spec["coords"]), spec["lat_name"], spec["lon_name"])
    for name in (grid.lat_name, grid.lon_name):
        if set(grid.dims) - set(data.dims) or [grid.size] != checks[name][0]:
            raise damaged(
                f"its grid ({', '.join(grid.dims)}) no longer has {checks[name][0][0]} cells"
            )
    footprint = Footprint(grid, extent.cells)
    gridded = _variable(data, "basis", ["mode", *grid.dims], [checks["basis"][0][0], *grid.shape])
    basis = Basis.of(data["basis"], footprint, footprint.gather(gridded.values))
    for name, found in _fingerprints(arrays, grid, basis.values).items():
        if found != checks[name]:
            raise damaged(f"the values of {name} have changed")
    spec = settings["layout"]
    quantities = [Quantity(**quantity) for quantity in spec["quantities"]]
    layout = Layout(
        **spec | {"quantities": quantities, "level_coords": coords(spec["level_coords"])}
    )
    for name, values in settings["levels"].items():
        if not np.array_equal(layout.level_coords[name].values, values, equal_nan=True):
            raise damaged(f"{name} is no longer {values}")
    method = kind(
        basis=basis.values,
        geometry=kind.geometry_type.from_arrays(arrays),
        fields=len(layout.fields),
        members=layout.members,
        order=order,
        marginal=marginal,
    )
    timeline = Timeline(
        Calendar(**settings["calendar"]),
        Step(**settings["step"]),
        settings["settled"],
        extent.spans,
    )
    bounds = {name: tuple(pair) for name, pair in settings["bounds"].items()}
    user_attrs = {
        k: v
        for k, v in data.attrs.items()
        if k not in _OWN_ATTRS and not str(k).startswith("xosg_")
    }
    state = State(
        layout=layout,
        basis=basis,
        method=method,
        bounds=bounds,
        timeline=timeline,
        record=method.read_record(arrays, layout.dtype),
        shared=SharedSums.from_arrays(arrays),
        history=None,
        stream=settings["stream"],
        user_attrs=user_attrs,
        format=version,
    )
    return replace(state, history=_read_history(data, state)) if settings["history"] else state


def _read_history(data: xr.Dataset, state: State) -> History:
    layout, grid = state.layout, state.footprint.grid
    if layout.time not in data.dims and layout.time in data.coords:
        data = data[[*history_names(state), "provisional"]].expand_dims(layout.time)
    if layout.time not in data.dims:
        raise damaged(f"{layout.time} is not a dimension")
    for name, quantity in zip(history_names(state), 2 * layout.quantities, strict=True):
        fitted = quantity.attrs.get("units")
        if data.variables[name].attrs.get("units", fitted) != fitted:
            raise damaged(f"{name} is no longer in {fitted!r}")
    series = [
        Series.of(
            _variable(
                data,
                name,
                [layout.time, *q.levels, *grid.dims],
                [-1, *q.levels.values(), *grid.shape],
            ),
            state.footprint,
        )
        for name, q in zip(history_names(state), 2 * layout.quantities, strict=True)
    ]
    times = data.variables[layout.time].values
    if not data.indexes[layout.time].is_monotonic_increasing:
        raise damaged(f"{layout.time} is out of order")
    if len(times) and Calendar.of(times).dated != state.timeline.calendar.dated:
        raise StateError(f"The state's {layout.time} is not decoded. Open it with xosg.open_state.")
    count = len(layout.quantities)
    return History(
        times, data.variables["provisional"].values.astype(bool), series[:count], series[count:]
    )
