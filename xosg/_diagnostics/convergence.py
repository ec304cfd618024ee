"""How far apart two states' parameters are, and how that shrinks over a run of updates."""

import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from xosg._basis.gridded_region import GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._diagnostics import parameters
from xosg._diagnostics.scores import relative_distance
from xosg._ensemble.tidy import Ensemble
from xosg._fit import fit
from xosg._fit.absorb import UpdateOptions
from xosg._fit.merge import check_same, check_same_basis
from xosg._runtime import progress_bar
from xosg._state.state import Mosaic, State
from xosg.errors import InputError, NotEnoughDataError, ShortRecordWarning

_KEPT_DIM = {
    "omega": "field",
    "h": "field",
    "g": "field",
    "phi": "lag",
    "innovation_covariance": None,
}


def _between(estimate: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    variables = {}
    for name, dim in _KEPT_DIM.items():
        array = reference[name]
        axes = tuple(axis for axis, other in enumerate(array.dims) if other != dim)
        attrs = {
            "long_name": f"relative Frobenius distance of {array.attrs['long_name']}",
            "units": "1",
        }
        variables[name] = (
            [dim] if dim else [],
            relative_distance(estimate[name].values, array.values, axes),
            attrs,
        )
    return xr.Dataset(variables, {dim: reference[dim].variable for dim in ("field", "lag")})


def _of_states(state: State, reference: State, in_mosaic: bool) -> xr.Dataset:
    check_same("order", state.method.order, reference.method.order)
    check_same("variables and levels", state.layout.fields, reference.layout.fields)
    check_same_basis(reference, state, in_mosaic)
    return _between(parameters.of_state(state), parameters.of_state(reference))


def distance(mosaic: Mosaic, reference: Mosaic) -> xr.Dataset:
    check_same("regions", mosaic.names, reference.names)
    found = [
        _of_states(*pair, mosaic.names is not None)
        for pair in zip(mosaic.states, reference.states, strict=True)
    ]
    return (
        found[0]
        if mosaic.names is None
        else xr.concat(found, "region").assign_coords(region=mosaic.names)
    )


def convergence(data: Ensemble, region: RegionLike, settings: fit.Settings) -> xr.Dataset:
    if settings.block is None:
        raise InputError(
            "Say how the data arrive, with block= a number of steps or a frequency such as '1YS'."
        )
    edges = [*settings.reading.block_starts(data.data[data.time].values), len(data.timestamps)]
    whole = replace(settings, block=None, history=False, progress=False)
    full = fit.fit_targets(data, [GriddedRegion.of(region, data.grid)], None, whole).first
    goal, rows, mosaic = parameters.of_state(full), [], None
    with (
        progress_bar(len(data.timestamps), "Updating", settings.progress) as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", ShortRecordWarning)
        for start, stop in pairwise(edges):
            block = data.isel(slice(start, stop))
            if mosaic is None:
                mosaic = fit.fit_targets(
                    block, [GriddedRegion.of(full.basis.array(), data.grid)], None, whole
                )
            else:
                mosaic = fit.extended(
                    mosaic, block, "raise", UpdateOptions(None, settings.missing, False)
                )
            try:
                rows.append(_between(parameters.of_state(mosaic.first), goal))
            except NotEnoughDataError:
                rows.append(xr.full_like(_between(goal, goal), np.nan))
            bar.update(stop - start)
    steps = ("update", edges[1:], {"long_name": "time steps seen"})
    return xr.concat(rows, "update").assign_coords(update=np.arange(len(rows)), steps=steps)
