"""A state as a Dataset: what is written, and the checks on reading it."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import Phrase, in_python, option
from xosg._basis.basis import Basis
from xosg._cluster import scratch
from xosg._coords import cf
from xosg._coords.grids import Grid, GridPoints
from xosg._coords.times import Calendar, Step, Timeline
from xosg._ensemble.layout import Layout, VariableSpec
from xosg._model.model import Model
from xosg._numerics import runs
from xosg._numerics.stored import Arrays
from xosg._state import checks, stepwise
from xosg._state.checks import FINAL, MODEL, damaged
from xosg._state.extent import Extent
from xosg._state.state import FORMAT, Era, Provisional, State
from xosg._statistics import moments, statistics
from xosg._statistics.climate import ClimateSums
from xosg._statistics.forecasts import ForecastSums
from xosg._statistics.geometry import Geometry, Neighbours
from xosg._statistics.moments import MomentSums
from xosg._statistics.paper import PaperSums
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Statistics
from xosg.errors import InputError, StateError

# A Dataset's repr shows its attributes, and this one leads on from there.
HELP = {"xosg_help": "For an overview, call .osg.summary()"}
# What a Zarr store can have as a folder. NetCDF's own rules are met by `checks.spelled`.
_LEGAL_NAME = re.compile(r"(?!\.)[^/\\\0\ud800-\udfff]{1,200}")
_OWN_ATTRS = ("Conventions", "history", "coordinates", "method", "marginal", "order")


def check_names(layout: Layout, grid: Grid) -> None:
    """Refuse names that a state has a use for, or that a file cannot hold."""
    names = {*layout.level_coords, *grid.coords, *(d for q in layout.quantities for d in q.dims)}
    kinds: list[type[Arrays]] = [MomentSums, PaperSums, ClimateSums, Geometry, Extent]
    kinds.append(ForecastSums)
    arrays = {one.name for kind in kinds for one in kind.declarations()}
    arrays |= {MODEL + one.name for one in Model.declarations()}
    taken = names & {*arrays, "basis", "mode", "eigenvalue", "field", *stepwise.NAMES}
    made = {name + ending for name in layout.names for ending in checks.ENDINGS}
    labels = _label_names(grid.coords | layout.level_coords)
    made |= {label for name, label in labels.items() if label != name}
    counts = Counter(map(checks.spelled, [*names, *made]))
    taken |= {name for name in (*names, *layout.names) if not _LEGAL_NAME.fullmatch(name)}
    if bad := sorted(taken | {name for name, count in counts.items() if count > 1}):
        raise InputError(
            f"A state cannot hold the names {bad}: it uses them, or no file allows them.",
            advice=in_python("Rename them, starting with a letter, and with no slash."),
        )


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
    layout, grid, spec, timeline = state.layout, state.grid_points.grid, state.spec, state.timeline
    extent, sums = (
        _extent_type(state.format).of(state.grid_points.cells, timeline.spans),
        state.statistics,
    )
    arrays, listed = checks.write_arrays(
        [sums.anomalies, sums.climate, sums.forecasts, spec.points, extent]
    )
    model, model_checks = checks.write_arrays([state.model], MODEL)
    held, held_checks = stepwise.write_provisional(state)
    variables = stepwise.write_history(state) | {"basis": state.basis.variable()}
    variables |= model | arrays | held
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
        "model": [spec.method, spec.marginal, spec.order],
        "checks": listed | model_checks | held_checks | _place_checks(state.basis),
    }
    if state.starts:
        settings["starts"] = state.starts
    if state.eras:
        settings["eras"] = list(map(asdict, state.eras))
    if state.format > 1:
        settings["labels"] = _label_checks(state.basis, layout)
    else:
        del described["aliases"]  # earlier releases refuse a key that they do not know
    attrs = cf.global_attributes(
        f"Stochastic generator of {', '.join(layout.names)}", "fitted to an ensemble"
    )
    attrs |= {"method": spec.method, "marginal": spec.marginal, "order": spec.order}
    attrs |= HELP | {"xosg_format": state.format} | checks.write_settings(settings, state.format)
    return cf.dataset(variables, coords, attrs | state.user_attrs)


def _extent_type(version: int) -> Any:
    if version == 1:
        from xosg._legacy.format1_sums import ListedExtent

        return ListedExtent
    return Extent


def check_format(attrs: Mapping[Any, Any], kind: str) -> None:
    if "xosg_format" not in attrs:
        raise StateError(
            Phrase(
                f"This {kind} is not an xosg state: it has no attribute xosg_format.",
                "This is not a state.",
            ),
            advice=Phrase(
                "Make one with data.osg.fit(...), or open one with xosg.open_state.",
                "Give a file that xosg fit wrote, before any other files.",
            ),
        )
    if not any(np.array_equal(attrs["xosg_format"], known) for known in range(1, FORMAT + 1)):
        raise StateError(
            f"This state has format {attrs['xosg_format']}, and this xosg reads up to {FORMAT}.",
            advice="It was made by a newer release: upgrade xosg.",
        )


def from_dataset(data: xr.Dataset) -> State:
    """The state in a Dataset, checked. Its history and provisional members are not read."""
    check_format(data.attrs, "Dataset")
    with checks.reporting_damage():
        state = _read(checks.with_names_as_fitted(data), int(data.attrs["xosg_format"]))
    object.__setattr__(state, "fingerprint", checks.fingerprint(data.attrs))
    return state


def _check_not_cut(data: xr.Dataset, dims: list[str], cells: int) -> None:
    if (found := int(np.prod([data.sizes.get(dim, 1) for dim in dims]))) != cells or (
        set(dims) - set(data.dims)
    ):
        raise StateError(
            f"The state was cut in space, or its grid ({', '.join(dims)}) was renamed: it has "
            f"{found} of its {cells} cells. Its model belongs to the whole region.",
            advice="Use the whole state, and pass "
            + option("region")
            + " to emulate for a part of it, or "
            + option("at")
            + " for sites.",
        )


def _read(data: xr.Dataset, version: int) -> State:
    settings = checks.read_settings(data.attrs, version)
    listed, extent_type = settings["checks"], _extent_type(version)
    extent = extent_type.from_arrays(checks.read_arrays(data, extent_type.declarations(), listed))

    def coords(names: dict[str, str]) -> dict[str, xr.Variable]:
        return {name: cf.coordinate(name, data.variables[label]) for name, label in names.items()}

    spec = settings["grid"]
    _check_not_cut(data, spec["dims"], listed[spec["lat_name"]][0][0])
    grid = Grid(tuple(spec["dims"]), coords(spec["coords"]), spec["lat_name"], spec["lon_name"])
    grid_points = GridPoints(grid, extent.cells)
    gridded = checks.shaped(
        data, "basis", ["mode", *grid.dims], [listed["basis"][0][0], *grid.shape]
    )
    values = gridded.values
    basis = Basis.of(data["basis"], grid_points, scratch.beside(grid_points.gather(values), values))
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
        labels = settings["grid"]["coords"] | spec["level_coords"] if version == 2 else {}
        stored = {name: data.variables[label] for name, label in labels.items()}
        checks.verify_labels(_label_checks(basis, layout), settings["labels"], stored)
    method, marginal, order = settings["model"]
    kind = Neighbours if method == "paper" or version == 1 else Geometry
    model_spec = ModelSpec(
        method=method,
        marginal=marginal,
        order=order,
        members=layout.members,
        fields=len(layout.fields),
        dtype=layout.dtype,
        basis=basis.values,
        points=kind.from_arrays(checks.read_arrays(data, kind.declarations(), listed)),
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
        spec=model_spec,
        bounds=bounds,
        timeline=timeline,
        statistics=_read_statistics(data, listed, "", model_spec, version, timeline.runs),
        history=None,
        stream=settings["stream"],
        user_attrs=user_attrs,
        format=version,
        starts=settings.get("starts", []),
        eras=[Era(**era) for era in settings.get("eras", [])],
        model=checks.read_any(Model, data, listed, MODEL),
    )
    if held := stepwise.read_held_members(data, state, listed):
        spans = final_runs(timeline, held[0])
        final = _read_statistics(data, listed, FINAL, model_spec, version, spans)
        state = replace(state, provisional=Provisional(*held, final))
    return replace(
        state, history=stepwise.read_history(data, state) if settings["history"] else None
    )


def final_runs(timeline: Timeline, provisional: ndarray) -> ndarray:
    """The timeline's runs, without the steps of these timestamps."""
    return runs.without(timeline.runs, runs.runs_of(timeline.step_indices(provisional)))


def _read_statistics(
    data: xr.Dataset,
    listed: checks.Checks,
    prefix: str,
    spec: ModelSpec,
    version: int,
    spans: ndarray,
) -> Statistics:
    if version == 1 and not spec.is_paper:
        from xosg._legacy import format1_sums

        empty = format1_sums.empty(spec)
    else:
        # On a copy of the points, which would otherwise keep their pairs in memory.
        empty = statistics.empty(replace(spec, points=replace(spec.points)))
    sums = checks.read_like(empty.anomalies, data, listed, prefix)
    forecasts = checks.read_any(ForecastSums, data, listed, prefix)
    if isinstance(sums, MomentSums):
        sums = moments.within(sums, sums.covered if forecasts else spans)
    return Statistics(sums, checks.read_like(empty.climate, data, listed, prefix), forecasts)
