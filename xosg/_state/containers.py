"""States as users hold them: a Dataset for one region, a DataTree for a mosaic."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from xosg._labels import cf
from xosg._labels.grids import Footprint
from xosg._state.schema import check_format, damaged, from_dataset, to_dataset
from xosg._state.state import Emulator
from xosg.errors import InputError, StateError

StateLike = xr.Dataset | xr.DataTree

_MAP = "mosaic"


def to_xarray(emulator: Emulator) -> StateLike:
    return to_dataset(emulator.first) if emulator.names is None else to_tree(emulator)


def to_tree(emulator: Emulator) -> xr.DataTree:
    """A mosaic: a node for each region's state, and one with a map of the regions."""
    owner = np.empty(len(emulator.footprint), np.float32)
    for number, columns in enumerate(emulator.columns()):
        owner[columns] = number
    grid = emulator.footprint.grid
    attrs = {"long_name": "index of the region that holds each point", "units": "1"}
    region = xr.Variable(grid.dims, emulator.footprint.scatter(owner), attrs, grid.mapping)
    root = cf.global_attributes("Mosaic of stochastic generators", "fitted to an ensemble")
    root |= {"xosg_format": emulator.first.format, "xosg_regions": json.dumps(emulator.names)}
    nodes = {"/": xr.Dataset(attrs=root), _MAP: cf.dataset({"region": region}, grid.coords, {})}
    return xr.DataTree.from_dict(
        nodes | dict(zip(emulator.names or [], map(to_dataset, emulator.states), strict=True))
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


def from_xarray(state: StateLike) -> Emulator:
    """The checked model in whatever was given as a state."""
    if isinstance(state, xr.DataTree) and "xosg_regions" not in state.attrs:
        state = state.to_dataset()
    if isinstance(state, xr.Dataset):
        if "xosg_regions" in state.attrs:
            raise StateError(
                "This is only the root of a mosaic. Open it with xosg.open_state or "
                "xr.open_datatree."
            )
        return Emulator.single(from_dataset(state))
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
    return Emulator(
        states, Footprint.of(grid, np.isfinite(grid.flat(chart.variables["region"]))), names
    )
