"""A state as a Dataset: what is written, and the checks on reading it."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from xosg._basis.basis import Basis
from xosg._coords import cf
from xosg._coords.grids import Grid, GridPoints
from xosg._coords.times import Calendar, Step, Timeline
from xosg._ensemble.layout import Layout, VariableSpec
from xosg._model.method import Method
from xosg._model.shared import SharedSums
from xosg._numerics.stored import Declaration
from xosg._state import checks, stepwise
from xosg._state.checks import damaged
from xosg._state.extent import EXTENTS
from xosg._state.state import FORMAT, METHODS, State
from xosg.errors import InputError, StateError


def _declarations(method: type[Method], version: int) -> dict[str, Declaration]:
    """The arrays of a state of this method, by name, as the parts of the model declare them."""
    found = [*method.declarations(), *SharedSums.declarations(), *EXTENTS[version].declarations()]
    return {declaration.name: declaration for declaration in found}


# A Dataset's repr shows its attributes, and this one leads on from there.
HELP = {"xosg_help": "For an overview, call .osg.summary()"}
_OWN_ATTRS = ("Conventions", "history", "coordinates", "method", "marginal", "order")


def check_names(layout: Layout, grid: Grid) -> None:
    """Refuse names that a state has a use for, or that a file cannot hold."""
    names = {*layout.level_coords, *grid.coords, *(d for q in layout.quantities for d in q.dims)}
    arrays = {name for kind in METHODS[FORMAT].values() for name in _declarations(kind, FORMAT)}
    taken = names & {*arrays, "basis", "mode", "eigenvalue", "field", *stepwise.NAMES}
    if bad := sorted(taken | {name for name in (*names, *layout.names) if "/" in name}):
        raise InputError(f"A state cannot hold the names {bad}. Rename them.")


def _label_names(coords: Mapping[str, xr.Variable]) -> dict[str, str]:
    """CF has no dimension coordinates of text, so those are stored as labels."""
    return {
        name: f"{name}_label" if c.dims == (name,) and c.dtype.kind in "OUST" else name
        for name, c in coords.items()
    }


def _place_checks(basis: Basis) -> checks.Checks:
    grid = basis.grid_points.grid
    return checks.checks_of(
        {"basis": basis.values, grid.lat_name: grid.lat, grid.lon_name: grid.lon}
    )


def _label_checks(basis: Basis, layout: Layout) -> dict[str, int]:
    coords = basis.grid_points.grid.coords | layout.level_coords | basis.mode_coords()
    return checks.label_checks(coords, {f"basis:{k}": v for k, v in basis.attrs.items()})


def to_dataset(state: State) -> xr.Dataset:
    """The state as a flat CF Dataset."""
    layout, grid, method, timeline = (
        state.layout,
        state.grid_points.grid,
        state.method,
        state.timeline,
    )
    extent = EXTENTS[state.format].of(state.grid_points.cells, timeline.spans)
    arrays, listed = checks.write_arrays([state.record, state.shared, method.geometry, extent])
    held, held_checks = stepwise.write_provisional(state)
    variables = stepwise.write_history(state) | {"basis": state.basis.variable()} | arrays | held
    labels = _label_names(grid.coords | layout.level_coords)
    coords = {
        labels[name]: c.to_base_variable()
        for name, c in (grid.coords | layout.level_coords).items()
    }
    coords |= state.basis.mode_coords()
    if state.history is not None:
        coords[layout.time] = layout.time_coordinate(state.history.times, layout.time)
    described = asdict(replace(layout, level_coords={}))
    described["level_coords"] = {name: labels[name] for name in layout.level_coords}
    settings = {
        "layout": described,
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
        "checks": listed | held_checks | _place_checks(state.basis),
    }
    if state.format > 1:
        settings["labels"] = _label_checks(state.basis, layout)
    else:
        del described["aliases"]  # earlier releases refuse a key that they do not know
    attrs = cf.global_attributes(
        f"Stochastic generator of {', '.join(layout.names)}", "fitted to an ensemble"
    )
    attrs |= {"method": method.name, "marginal": method.marginal, "order": method.order}
    attrs |= HELP | {"xosg_format": state.format} | checks.write_settings(settings, state.format)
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


def from_dataset(data: xr.Dataset) -> State:
    """The state in a Dataset, checked. Its history and provisional members are not read."""
    check_format(data.attrs, "Dataset")
    with checks.reporting_damage():
        state = _read(data, int(data.attrs["xosg_format"]))
    text = f"{state.format}{data.attrs['xosg_settings']}"
    object.__setattr__(state, "fingerprint", hashlib.sha256(text.encode()).hexdigest())
    return state


def _check_not_cut(data: xr.Dataset, dims: list[str], cells: int) -> None:
    if (found := int(np.prod([data.sizes.get(dim, 1) for dim in dims]))) != cells or (
        set(dims) - set(data.dims)
    ):
        raise StateError(
            f"The state was cut in space, or its grid ({', '.join(dims)}) was renamed: it has "
            f"{found} of its {cells} cells. Its model belongs to the whole region. Use the whole "
            "state, and pass region= to emulate for a part of it, or at= for sites."
        )


def _read(data: xr.Dataset, version: int) -> State:
    settings = checks.read_settings(data.attrs, version)
    listed, (name, marginal, order) = settings["checks"], settings["model"]
    kind = METHODS[version][name]
    arrays = checks.read_arrays(data, _declarations(kind, version).values(), listed)
    extent = EXTENTS[version].from_arrays(arrays)

    def coords(names: dict[str, str]) -> dict[str, xr.Variable]:
        return {name: cf.coordinate(name, data.variables[label]) for name, label in names.items()}

    spec = settings["grid"]
    _check_not_cut(data, spec["dims"], listed[spec["lat_name"]][0][0])
    grid = Grid(tuple(spec["dims"]), coords(spec["coords"]), spec["lat_name"], spec["lon_name"])
    grid_points = GridPoints(grid, extent.cells)
    gridded = checks.shaped(
        data, "basis", ["mode", *grid.dims], [listed["basis"][0][0], *grid.shape]
    )
    basis = Basis.of(data["basis"], grid_points, grid_points.gather(gridded.values))
    checks.verify(_place_checks(basis), listed)
    spec = settings["layout"]
    quantities = [VariableSpec(**quantity) for quantity in spec["quantities"]]
    layout = Layout(
        **spec | {"quantities": quantities, "level_coords": coords(spec["level_coords"])}
    )
    for name, values in settings["levels"].items():
        if not np.array_equal(layout.level_coords[name].values, values, equal_nan=True):
            raise damaged(f"{name} is no longer {values}")
    if version > 1:
        checks.verify_labels(_label_checks(basis, layout), settings["labels"])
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
    return replace(
        state,
        history=stepwise.read_history(data, state) if settings["history"] else None,
        provisional=stepwise.read_provisional(data, state, listed),
    )
