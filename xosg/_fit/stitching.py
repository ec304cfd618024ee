"""Giving a new mosaic the state that joins its regions."""

from dataclasses import replace

import numpy as np

from xosg import _options as options
from xosg._basis.basis import Basis
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.method import Moments
from xosg._model.seams import SeamGeometry, Seams
from xosg._model.shared import SharedSums
from xosg._runtime import warn
from xosg._state.state import Mosaic


def with_seams(mosaic: Mosaic) -> Mosaic:
    """For regions of the default method that have seen no steps yet."""
    first, grid_points, count = mosaic.first, mosaic.grid_points, len(mosaic.states)
    if count < 2 or not isinstance(own := first.method, Moments):
        return mosaic
    if count * own.fields * (own.order + 1) > options.MOST_TERMS:
        warn(
            f"{count} regions of {own.fields} fields are too many to join, so correlation stops at "
            "their borders. Fit fewer regions, variables or levels."
        )
        return mosaic
    region = np.empty(len(grid_points), int)
    for number, columns in enumerate(mosaic.columns()):
        region[columns] = number
    areas = grid_points.grid.areas[grid_points.cells]
    whole = LocalGeometry.of(grid_points.vectors, areas, grid_points.neighbours)
    basis = Basis(
        grid_points, np.ones((1, len(grid_points))), np.arange(1), None, {"region": "mosaic"}
    )
    method = Seams(
        basis=basis.values,
        geometry=SeamGeometry.over(whole, region),
        fields=own.fields,
        members=own.members,
        order=own.order,
        marginal=own.marginal,
    )
    seams = replace(
        first,
        basis=basis,
        method=method,
        record=method.empty_record(first.layout.dtype),
        shared=SharedSums.empty(method),
        history=None,
        stream=mosaic.states[-1].stream + 1,
    )
    return replace(mosaic, seams=seams)
