"""A state's parameters, labelled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xosg._coords import cf
from xosg._runtime import blas_for, warn
from xosg._state.state import Mosaic, State


def of_state(state: State) -> xr.Dataset:
    with blas_for(state.method.size):
        fitted = state.method.parameters(state.period)
    for remark in fitted.remarks:
        warn(remark)
    var = fitted.var.as_var()
    shape, entry = (state.method.fields, len(state.basis.values)), ("field", "mode")
    pair = (*entry, "field_in", "mode_in")
    variables = {
        "omega": (entry, fitted.tukey.omega.reshape(shape), "Tukey scale ω"),
        "h": (entry, fitted.tukey.h.reshape(shape), "Tukey tail weight h"),
        "g": (entry, fitted.tukey.g.reshape(shape), "Tukey skew g"),
        "phi": (("lag", *pair), var.phi.reshape(-1, *shape, *shape), "VAR coefficient Φ"),
        "innovation_covariance": (
            pair,
            var.innovation.reshape(*shape, *shape),
            "innovation covariance K",
        ),
    }
    return labelled(state, variables).assign_attrs(
        method=state.method.name, marginal=state.method.marginal, steps=state.steps
    )


def labelled(state: State, variables: Mapping[str, tuple[Any, Any, str]]) -> xr.Dataset:
    """Dimensions, values and long names, with the labels of the state's fields, modes and lags."""
    coords = state.layout.field_coords() | state.basis.mode_coords()
    coords |= {
        "field_in": ("field_in", state.layout.fields, {"long_name": "variable and level, earlier"}),
        "mode_in": cf.index("mode_in", state.basis.modes, "basis function, earlier"),
        "lag": cf.index("lag", np.arange(state.method.order) + 1, "lag in time steps"),
    }
    return xr.Dataset(
        {
            name: (dims, np.array(values), {"long_name": text})
            for name, (dims, values, text) in variables.items()
        },
        coords,
    )


def parameters(mosaic: Mosaic) -> xr.Dataset | xr.DataTree:
    if mosaic.names is None:
        return of_state(mosaic.first)
    return xr.DataTree.from_dict(dict(zip(mosaic.names, map(of_state, mosaic.states), strict=True)))
