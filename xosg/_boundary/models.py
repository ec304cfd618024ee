"""States as users hold them: a Dataset for one region, a DataTree for a mosaic."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xosg._boundary import cf
from xosg._boundary.grids import Footprint
from xosg._boundary.schema import FORMAT, check_format, damaged, from_dataset, to_dataset
from xosg._boundary.state import Model
from xosg.errors import InputError, StateError

_MAP = "mosaic"


def dressed(model: Model) -> xr.Dataset | xr.DataTree:
    return to_dataset(model.first) if model.names is None else to_tree(model)


def to_tree(model: Model) -> xr.DataTree:
    """A mosaic: a node for each region's state, and one with a map of the regions."""
    owner = np.empty(len(model.footprint), np.float32)
    for number, columns in enumerate(model.columns()):
        owner[columns] = number
    grid = model.footprint.grid
    attrs = {"long_name": "index of the region that holds each point", "units": "1"}
    region = xr.Variable(grid.dims, model.footprint.scatter(owner), attrs, grid.mapping)
    root = cf.global_attributes("Mosaic of stochastic generators", "fitted to an ensemble")
    root |= {"xosg_format": FORMAT, "xosg_regions": json.dumps(model.names)}
    nodes = {"/": xr.Dataset(attrs=root), _MAP: cf.dataset({"region": region}, grid.coords, {})}
    return xr.DataTree.from_dict(
        nodes | dict(zip(model.names or [], map(to_dataset, model.states), strict=True))
    )


def check_region_names(names: list[str]) -> None:
    bad = [
        n
        for n in names
        if n == _MAP
        or names.count(n) > 1
        or not (n[:1].isalnum() and n == n.strip())
        or set(n) & set("/\\")
    ]
    if bad:
        raise InputError(
            f"The region names {bad} cannot be used. Names are distinct, start with a letter or "
            f"digit, hold no slash, and are not {_MAP!r}. Pass a dict of names and regions."
        )


def read_model(state: Any) -> Model:
    """The checked model in whatever was given as a state."""
    if isinstance(state, xr.DataTree) and "xosg_regions" not in state.attrs:
        state = state.to_dataset()
    if isinstance(state, xr.Dataset):
        if "xosg_regions" in state.attrs:
            raise StateError(
                "This is only the root of a mosaic. Open it with xosg.open_state or "
                "xr.open_datatree."
            )
        return Model.single(from_dataset(state))
    if not isinstance(state, xr.DataTree):
        raise StateError(
            f"A state is a Dataset from .osg.fit or xosg.open_state; got a {type(state).__name__}."
        )
    check_format(state.attrs, "DataTree")
    names = json.loads(state.attrs["xosg_regions"])
    if lacking := [name for name in (*names, _MAP) if name not in state.children]:
        raise damaged(f"the nodes {lacking} are missing")
    states = [from_dataset(state.children[name].to_dataset()) for name in names]
    if any(not np.array_equal(s.timeline.spans, states[0].timeline.spans) for s in states):
        raise damaged("its regions cover different times")
    own, chart = states[0].footprint.grid, state.children[_MAP].to_dataset()
    grid = replace(
        own, coords={name: cf.coordinate(name, chart.variables[name]) for name in own.coords}
    )
    return Model(
        states, Footprint.of(grid, np.isfinite(grid.flat(chart.variables["region"]))), names
    )
