"""A state's parameters, labelled."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xosg._coords import cf
from xosg._model.model import Whitening
from xosg._model.tukey import Tukey
from xosg._runtime import emit
from xosg._state import notes
from xosg._state.models import model_of
from xosg._state.state import Mosaic, State


def of_state(mosaic: Mosaic, number: int = 0) -> xr.Dataset:
    """Of the model that one region draws from."""
    state, model = mosaic.states[number], model_of(mosaic, number)
    for fault in notes.faults([state], []):
        emit(fault)
    tukey, (phi, innovation) = model.process.tukey, model.process.var.phi_and_innovation()
    if model.whitening:
        tukey, phi, innovation = _of_modes(model.whitening, tukey, phi, innovation)
    phi = np.pad(phi, [(0, state.spec.order - len(phi)), (0, 0), (0, 0)])  # lags that are left out
    shape, entry = (state.spec.fields, len(state.basis.values)), ("field", "mode")
    pair = (*entry, "field_in", "mode_in")
    variables = {
        "omega": (entry, tukey.omega.reshape(shape), "Tukey scale ω"),
        "h": (entry, tukey.h.reshape(shape), "Tukey tail weight h"),
        "g": (entry, tukey.g.reshape(shape), "Tukey skew g"),
        "phi": (("lag", *pair), phi.reshape(-1, *shape, *shape), "VAR coefficient Φ"),
        "innovation_covariance": (
            pair,
            innovation.reshape(*shape, *shape),
            "innovation covariance K",
        ),
    }
    if model.whitening:
        variables["point_h"] = (("field",), model.whitening.h, "Tukey tail weight h at each point")
    return labelled(state, variables).assign_attrs(
        method=state.spec.method, marginal=state.spec.marginal, steps=state.steps
    )


def _of_modes(
    whitening: Whitening, tukey: Tukey, phi: np.ndarray, innovation: np.ndarray
) -> tuple[Tukey, np.ndarray, np.ndarray]:
    """The same process for the modes' normals T z: T Φ T⁻¹ and T K Tᵀ."""
    forward = scipy.linalg.block_diag(*whitening.to_modes) * np.maximum(
        tukey.omega, 1e-6 * tukey.omega.max() + 1e-300
    )
    omega = whitening.spreads.ravel()
    forward /= np.where(omega > 0, omega, 1)[:, None]
    return (
        replace(tukey, omega=omega),
        forward @ phi @ np.linalg.inv(forward),
        forward @ innovation @ forward.T,
    )


def labelled(state: State, variables: Mapping[str, tuple[Any, Any, str]]) -> xr.Dataset:
    """Dimensions, values and long names, with the labels of the state's fields, modes and lags."""
    coords = state.layout.field_coords() | state.basis.mode_coords()
    coords |= {
        "field_in": ("field_in", state.layout.fields, {"long_name": "variable and level, earlier"}),
        "mode_in": cf.index("mode_in", state.basis.modes, "basis function, earlier"),
        "lag": cf.index("lag", np.arange(state.spec.order) + 1, "lag in time steps"),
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
        return of_state(mosaic)
    return xr.DataTree.from_dict(
        {name: of_state(mosaic, number) for number, name in enumerate(mosaic.names)}
    )
