"""How far apart two states' parameters are, and how that shrinks over a run of updates."""

import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from xosg._advice import option
from xosg._basis.gridded_region import GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._diagnostics import parameters
from xosg._diagnostics.scores import relative_distance
from xosg._ensemble.tidy import Ensemble
from xosg._fit import fit, update
from xosg._fit.block import UpdateOptions
from xosg._fit.merge import check_same, check_same_basis
from xosg._runtime import progress_bar
from xosg._state.state import Mosaic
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


def distance(mosaic: Mosaic, reference: Mosaic) -> xr.Dataset:
    check_same("regions", mosaic.names, reference.names)
    check_same("order", mosaic.first.spec.order, reference.first.spec.order)
    check_same("variables and levels", mosaic.first.layout.fields, reference.first.layout.fields)
    found = []
    for number, pair in enumerate(zip(reference.states, mosaic.states, strict=True)):
        check_same_basis(*pair, mosaic.names is not None)
        found.append(_between(*(parameters.of_state(one, number) for one in (mosaic, reference))))
    return (
        found[0]
        if mosaic.names is None
        else xr.concat(found, "region").assign_coords(region=mosaic.names)
    )


def convergence(data: Ensemble, region: RegionLike, settings: fit.Settings) -> xr.Dataset:
    if settings.block is None:
        raise InputError(
            "No block is given.",
            advice="Say how the data arrive, with "
            + option("block")
            + " a number of steps or a frequency such as '1YS'.",
        )
    edges = [*settings.reading.block_starts(data.data[data.time].values), len(data.timestamps)]
    whole = replace(settings, block=None, history=False, progress=False)
    full = fit.fit_regions(data, [GriddedRegion.of(region, data.grid)], None, whole)
    goal, rows, mosaic = parameters.of_state(full), [], None
    with (
        progress_bar(len(data.timestamps), "Updating", settings.progress) as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", ShortRecordWarning)
        for start, stop in pairwise(edges):
            block = data.isel(slice(start, stop))
            if mosaic is None:
                mosaic = fit.fit_regions(
                    block, [GriddedRegion.of(full.first.basis.array(), data.grid)], None, whole
                )
            else:
                mosaic = update.extended(
                    mosaic, block, "raise", UpdateOptions(None, settings.missing, False)
                )
            try:
                rows.append(_between(parameters.of_state(mosaic), goal))
            except NotEnoughDataError:
                rows.append(xr.full_like(_between(goal, goal), np.nan))
            bar.update(stop - start)
    steps = ("update", edges[1:], {"long_name": "time steps seen"})
    return xr.concat(rows, "update").assign_coords(update=np.arange(len(rows)), steps=steps)
