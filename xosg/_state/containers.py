"""States as users hold them: a Dataset for one region, a DataTree for a mosaic."""

import json
import os
from dataclasses import replace

import numpy as np
import xarray as xr

from xosg._coords import cf, credits
from xosg._coords.grids import GridPoints
from xosg._state import checks, seams
from xosg._state.checks import damaged
from xosg._state.schema import HELP, check_format, from_dataset, to_dataset
from xosg._state.state import MAP, SEAMS, Mosaic, State
from xosg.errors import InputError, StateError

StateLike = xr.Dataset | xr.DataTree

# In the encoding, which selecting and copying keep and no file does.
_SOURCES, _LINEAGE = "xosg_sources", "xosg_lineage"


def to_xarray(mosaic: Mosaic) -> StateLike:
    state = to_dataset(mosaic.first) if mosaic.names is None else to_tree(mosaic)
    if mosaic.sources:
        state.encoding[_SOURCES] = dict(mosaic.sources)
    state.encoding[_LINEAGE] = mosaic.lineage
    return state


def to_tree(mosaic: Mosaic) -> xr.DataTree:
    return xr.DataTree.from_dict(to_nodes(mosaic))


def to_nodes(mosaic: Mosaic) -> dict[str, xr.Dataset]:
    """By path. A mosaic has a node for each region's state, and one with a map of the regions."""
    if mosaic.names is None:
        return {"/": to_dataset(mosaic.first)}
    root = cf.global_attributes("Mosaic of stochastic generators", "fitted to an ensemble") | HELP
    root |= credits.joined(mosaic.first.user_attrs, credits.PAPER)
    root |= {"xosg_format": mosaic.first.format, "xosg_regions": json.dumps(mosaic.names)}
    nodes = {"/": xr.Dataset(attrs=root), f"/{MAP}": _write_map(mosaic)}
    nodes |= dict(zip(mosaic.paths, map(to_dataset, mosaic.states), strict=True))
    return nodes | (
        {f"/{SEAMS}": seams.to_node(mosaic.seams, mosaic.first)} if mosaic.seams else {}
    )


def _write_map(mosaic: Mosaic) -> xr.Dataset:
    owner = mosaic.owners()[0].astype(np.float32)
    grid, version = mosaic.grid_points.grid, mosaic.first.format
    attrs = {"long_name": "index of the region that holds each point", "units": "1"}
    region = xr.Variable(grid.dims, mosaic.grid_points.scatter(owner), attrs, grid.mapping)
    settings = {
        "regions": mosaic.names,
        "seams": mosaic.seams is not None,
        "labels": checks.label_checks(grid.coords, {"region": grid.flat(region)}),
    }
    described = checks.write_settings(settings, version) if version > 1 else {}
    return cf.dataset({"region": region}, grid.coords, described)


def _read_map(chart: xr.Dataset, first: State, names: list[str]) -> GridPoints:
    own, chart = first.grid_points.grid, checks.with_names_as_fitted(chart)
    grid = replace(
        own, coords={name: cf.coordinate(name, chart.variables[name]) for name in own.coords}
    )
    owner = grid.flat(chart.variables["region"])
    if first.format > 1:
        settings = checks.read_settings(chart.attrs, first.format)
        if settings["regions"] != names:
            raise damaged(f"its regions are no longer {settings['regions']}")
        stored = {name: chart.variables[name] for name in own.coords if first.format == 2}
        checks.verify_labels(
            checks.label_checks(grid.coords, {"region": owner}), settings["labels"], stored
        )
    return GridPoints.of(grid, np.isfinite(owner))


def check_region_names(names: list[str]) -> None:
    bad = [
        n
        for n in names
        if n == MAP
        or names.count(n) > 1
        or not (n[:1].isalnum() and n == n.strip())
        or set(n) & set("/\\")
    ]
    if bad:
        raise InputError(
            f"The region names {bad} cannot be used. Names are distinct, start with a letter or "
            f"digit, hold no slash, and are not {MAP!r}.",
            advice="Pass a dict of names and regions.",
        )


def from_xarray(state: StateLike) -> Mosaic:
    """The checked model in whatever was given as a state."""
    mosaic = _read(state)
    sources = state.encoding.get(_SOURCES, {})
    if not sources and isinstance(path := state.encoding.get("source"), str):
        sources = {os.path.realpath(path): None}  # xarray itself opened it
    lineage = frozenset(state.encoding.get(_LINEAGE, ())).union(*map(marks, mosaic.states))
    return replace(mosaic, sources=sources, lineage=lineage)


def marks(state: State) -> set[int]:
    """Checksums by which a save knows an earlier self: of its sums and its provisional steps."""
    held = state.provisional.members.checksums if state.provisional else None
    return {
        checks.checksum(state.statistics.climate.variance[0]),
        *([] if held is None else held.tolist()),
    }


def _read(state: StateLike) -> Mosaic:
    if isinstance(state, xr.DataTree) and "xosg_regions" not in state.attrs:
        state = state.to_dataset()
    if isinstance(state, xr.Dataset):
        if "xosg_regions" in state.attrs:
            raise StateError(
                "This is only the root of a mosaic.",
                advice="Open it with xosg.open_state or xr.open_datatree.",
            )
        if state.attrs.get("method") == "seams":
            raise StateError(
                "This node only joins the regions of a mosaic.", advice="Use the whole tree."
            )
        lone = from_dataset(state)
        return Mosaic([lone], lone.grid_points)
    if not isinstance(state, xr.DataTree):
        raise StateError(
            f"A state is a Dataset from .osg.fit or xosg.open_state; got a {type(state).__name__}."
        )
    check_format(state.attrs, "DataTree")
    with checks.reporting_damage():
        names = json.loads(state.attrs["xosg_regions"])
        if lacking := [name for name in (*names, MAP) if name not in state.children]:
            raise damaged(f"the nodes {lacking} are missing")
        states = [from_dataset(state.children[name].to_dataset()) for name in names]
        chart = state.children[MAP].to_dataset()
        mosaic = Mosaic(states, _read_map(chart, states[0], names), names)
        if has_seams(chart):
            mosaic = replace(mosaic, seams=seams.from_node(state[SEAMS].to_dataset(), states[0]))
        if any(not np.array_equal(s.timeline.spans, states[0].timeline.spans) for s in states):
            raise damaged("its regions cover different times")
    own = credits.joined(states[0].user_attrs, credits.PAPER)
    return mosaic if credits.joined(own, state.attrs) == own else mosaic.crediting(state.attrs)


def has_seams(chart: xr.Dataset) -> bool:
    """Whether the mosaic with this map has a node that joins its regions."""
    return "xosg_settings" in chart.attrs and json.loads(chart.attrs["xosg_settings"])["seams"]
