"""Giving a new mosaic the state that joins its regions."""

from dataclasses import replace

import numpy as np

from xosg._labels.basis import Basis
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.method import Moments
from xosg._model.seams import SeamGeometry, Seams
from xosg._model.shared import SharedSums
from xosg._runtime import warn
from xosg._state.state import Emulator
from xosg._workflows import options


def with_seams(emulator: Emulator) -> Emulator:
    """For regions of the default method that have seen no steps yet."""
    first, footprint, count = emulator.first, emulator.footprint, len(emulator.states)
    if count < 2 or not isinstance(own := first.method, Moments):
        return emulator
    if count * own.fields * (own.order + 1) > options.MOST_TERMS:
        warn(
            f"{count} regions of {own.fields} fields are too many to join, so correlation stops at "
            "their borders. Fit fewer regions, variables or levels."
        )
        return emulator
    region = np.empty(len(footprint), int)
    for number, columns in enumerate(emulator.columns()):
        region[columns] = number
    areas = footprint.grid.areas[footprint.cells]
    whole = LocalGeometry.of(footprint.vectors, areas, footprint.neighbours)
    basis = Basis(footprint, np.ones((1, len(footprint))), np.arange(1), None, {"region": "mosaic"})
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
        stream=emulator.states[-1].stream + 1,
    )
    return replace(emulator, seams=seams)
