"""Bringing a state of an older format up to today's, with its whole history and all its sums."""

from dataclasses import replace

import numpy as np

from xosg._runtime import warn
from xosg._state.seams import new_seams
from xosg._state.state import FORMAT, Mosaic, State
from xosg._statistics.geometry import geometry_of


def upgraded(mosaic: Mosaic) -> Mosaic:
    """Statistics that it lacked start at no steps, and the estimator allows for that."""
    if (version := mosaic.first.format) == FORMAT:
        return mosaic
    mosaic = mosaic.mapped(_upgraded)
    if version == 1:
        return replace(mosaic, seams=new_seams(mosaic))
    return replace(mosaic, seams=mosaic.seams and replace(mosaic.seams, format2_node=None))


def _upgraded(state: State) -> State:
    if state.format == 1 and state.history:
        none = np.empty(0, np.int32)
        means, spreads = (
            [series.lasting().with_checksums(none) for series in kind]
            for kind in (state.history.means, state.history.spreads)
        )
        state = replace(state, history=replace(state.history, means=means, spreads=spreads))
    if state.format == 1 and not state.spec.is_paper:
        from xosg._legacy import format1_sums

        points = state.grid_points
        areas, neighbours = points.grid.areas[points.cells], state.spec.points.neighbours
        spec = replace(state.spec, points=geometry_of(points.vectors, areas, neighbours))
        sums = format1_sums.upgraded(spec, state.statistics, state.timeline.runs)
        state = replace(state, spec=spec, statistics=sums)
    return replace(state, format=FORMAT)


def announce(before: list[State]) -> None:
    """Say, once, that an update or a merge has changed the format of any of these states."""
    if old := [state for state in before if state.format < FORMAT]:
        gains = " New steps also bring it what its format lacked." * (not old[0].spec.is_paper)
        warn(
            f"A state of format {min(state.format for state in old)} has become format {FORMAT}, "
            f"with its whole history, and earlier releases of xosg cannot open it.{gains}",
            advice="To draw earlier members again from their seed, keep the earlier file.",
        )
