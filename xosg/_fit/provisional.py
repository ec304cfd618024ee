"""Letting final steps take the place of provisional ones.

A step cannot be subtracted from sums exactly. So a state with provisional steps also keeps the
statistics of its final steps alone, and the provisional steps' members. A block's final steps are
added to the former, and the whole is then worked out again from those and the members that remain.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._cluster.workers import cluster_for
from xosg._coords.times import Timeline
from xosg._ensemble.source import split
from xosg._fit.batches import MeansAndSpreads
from xosg._fit.block import batch_steps
from xosg._fit.by_region import summed
from xosg._runtime import threaded_map
from xosg._state.series import Series
from xosg._state.state import Mosaic, Provisional, State

# The timestamps and the members of some provisional steps.
Held = tuple[ndarray, Series]


def held_among(state: State, timeline: Timeline, timestamps: ndarray) -> ndarray:
    """Whether the state holds a provisional step at each of these times."""
    if state.provisional is None:
        return np.zeros(len(timestamps), bool)
    held = timeline.step_indices(state.provisional.timestamps)
    return np.isin(timeline.step_indices(timestamps), held)


def replaced(state: State, timestamps: ndarray) -> ndarray:
    """The timestamps of the held steps that steps at these times take the place of."""
    if state.provisional is None:
        return timestamps[:0]
    held, indices = state.provisional.timestamps, state.timeline.step_indices
    return held[np.isin(indices(held), indices(timestamps))]


def final_part(mosaic: Mosaic) -> Mosaic:
    """With the statistics of the steps that will not be replaced, and holding none."""
    if mosaic.first.provisional is None:
        return mosaic

    def final(state: State) -> State:
        assert state.provisional
        return replace(state.with_statistics(state.provisional.final), provisional=None)

    seams = mosaic.seams
    if seams and seams.final:
        seams = replace(seams.with_sums(seams.final), final=None)
    return replace(mosaic.mapped(final), seams=seams)


def still_held(state: State, gone: ndarray) -> list[Held]:
    if (held := state.provisional) is None:
        return []
    kept = np.flatnonzero(~np.isin(held.timestamps, gone))
    return [(held.timestamps[kept], held.members.lasting().take(kept))]


def series_of(state: State, batches: list[ndarray]) -> Series:
    """From batches of (time, member, field, point)."""
    flat = [batch.reshape(len(batch), -1, batch.shape[-1]) for batch in batches]
    levels = (state.spec.members, state.spec.fields)
    return Series.of_arrays(flat, state.grid_points, levels, state.spec.dtype)


def members_at(series: Series, steps: ndarray) -> ndarray:
    """(time, member, field, point)."""
    return series.points(steps).reshape(len(steps), *series.levels, -1)


def with_held(final: Mosaic, parts: list[list[Held]]) -> tuple[Mosaic, list[MeansAndSpreads]]:
    """The whole, from its `final_part` and each region's held steps; and those steps' history."""
    if not sum(len(timestamps) for timestamps, _ in parts[0]):
        return final, []
    held = [_joined(own) for own in parts]
    timestamps, timeline, spec = held[0][0], final.first.timeline, final.first.spec
    step_indices = timeline.step_indices(timestamps)
    shape, places = (spec.members, spec.fields, len(final.grid_points)), final.columns()

    def batch(job: Callable[..., Any], steps: slice) -> Any:
        values = np.empty((steps.stop - steps.start, *shape), spec.dtype)
        for (_, series), columns in zip(held, places, strict=True):
            values[..., columns] = members_at(series, np.arange(steps.start, steps.stop))
        return job(step_indices[steps], timestamps[steps], values)

    def read(job: Callable[..., Any], result_bytes: object) -> Iterable[Any]:
        size = int(np.prod(shape))
        batches = split(0, len(timestamps), batch_steps(size, size))
        cluster = cluster_for(len(held))
        return (cluster.map if cluster else threaded_map)(partial(batch, job), batches)

    whole, histories = summed(final, read, step_indices[:1])
    states = [
        replace(counted(state, len(timestamps)), provisional=Provisional(*own, before.statistics))
        for state, before, own in zip(whole.states, final.states, held, strict=True)
    ]
    seams = whole.seams and final.seams and replace(whole.seams, final=final.seams.sums)
    return replace(whole, states=states, seams=seams), histories


def _joined(parts: list[Held]) -> Held:
    """In order of time."""
    parts = [part for part in parts if len(part[0])]
    timestamps = np.concatenate([timestamps for timestamps, _ in parts])
    order = np.argsort(timestamps)
    return timestamps[order], reduce(Series.followed_by, [one for _, one in parts]).take(order)


def counted(state: State, steps: int) -> State:
    """With this many more of its steps counted as provisional."""
    sums = state.statistics
    climate = replace(
        sums.climate, provisional_steps=np.array(sums.climate.provisional_steps + steps)
    )
    return state.with_statistics(replace(sums, climate=climate))
