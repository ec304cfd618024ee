"""A mosaic's models: those that it has stored, or else estimates from its statistics.

Only this module calls `_estimate`, and imports it only then. So a saved state draws the same
members whatever becomes of the estimator.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._cluster import scratch
from xosg._cluster.workers import cluster_for, map_regions
from xosg._coords.times import Timeline
from xosg._model.model import Model
from xosg._model.stitch import SeamModel, StitchedProcess, stitched_process
from xosg._runtime import blas_for, release_memory, threaded_map
from xosg._state import notes
from xosg._state.cache import remembered
from xosg._state.state import FORMAT, Mosaic, Seams, State
from xosg.errors import NotEnoughDataError

# Seams that an older mosaic has gained are used once they have this many steps and maps. With
# fewer, the area means that they give would be worse than the regions' own.
_FEWEST_STEPS, _FEWEST_MAPS = 16, 100
# The year is taken in parts of about a week.
_SEASONS, _DAY = 50, 86_400
# Models in scratch files count for this much less, in the limit on what is remembered.
_DISK_PER_MEMORY = 4
_GAINS_AT_ONCE = 20_000


def fingerprints(mosaic: Mosaic) -> list[str | None]:
    return [node.fingerprint for node in (*mosaic.states, mosaic.seams) if node]


def models_of(mosaic: Mosaic, numbers: Iterable[int] | None = None) -> dict[int, Model]:
    """Of these regions, or of all."""
    numbers = list(range(len(mosaic.states)) if numbers is None else numbers)
    lacking = [k for k in numbers if mosaic.states[k].model is None]
    if lacking and (cluster := cluster_for(len(mosaic.states))):
        states = [replace(mosaic.states[k], history=None, provisional=None) for k in lacking]
        estimate = partial(cluster.map, partial(_estimated, _censoring(mosaic)), states)
        size = sum(state.statistics.nbytes for state in states) // _DISK_PER_MEMORY
        new = dict(
            zip(lacking, remembered(lacking, fingerprints(mosaic), estimate, size), strict=True)
        )
        return {k: mosaic.states[k].model or new[k] for k in numbers}
    found = list(threaded_map(partial(model_of, mosaic), numbers))
    if len(found) > 1:
        release_memory()
    return dict(zip(numbers, found, strict=True))


def model_of(mosaic: Mosaic, number: int) -> Model:
    state = mosaic.states[number]
    size = state.statistics.nbytes + state.basis.values.nbytes  # about that of the model
    return state.model or remembered(
        number, fingerprints(mosaic), lambda: _estimated(_censoring(mosaic), state), size
    )


def _censoring(mosaic: Mosaic) -> Any:
    """All regions share the law at a bound, so that no seam shows."""
    return reduce(add, (one.statistics.climate.censoring for one in mosaic.states))


def _estimated(censoring: Any, state: State) -> Model:
    from xosg._estimate import bounds
    from xosg._estimate.estimate import estimate

    if state.spec.is_paper and (short := notes.short_record(state)):
        raise NotEnoughDataError(short.problem, advice=short.advice)
    powers, timeline = bounds.powers(censoring, state.limits), state.timeline
    given = state.spec, state.statistics, state.limits, powers, timeline.steps_a_day
    with blas_for(state.spec.entries):
        if state.format == FORMAT or state.spec.is_paper:
            return estimate(*given, _unseen_seasons(timeline))
        from xosg._legacy import format1, format2

        return (format1 if state.format == 1 else format2).estimate(*given)


def _unseen_seasons(timeline: Timeline) -> ndarray | None:
    """The phases of the year that a record lacks, if it has seen its own twice or more.

    Seen only once, a season cannot be told from a spell of weather, or from a forecast's growth.
    """
    if not timeline.calendar.dated:
        return None
    stamps = np.concatenate([np.r_[first:last:_DAY, last] for first, last in timeline.spans])
    parts = np.floor(timeline.calendar.phases(stamps)[:, 1] * _SEASONS).astype(int)
    earliest, latest = np.full(_SEASONS, np.inf), np.full(_SEASONS, -np.inf)
    np.minimum.at(earliest, parts, stamps)
    np.maximum.at(latest, parts, stamps)
    seen, again = np.isfinite(earliest), latest - earliest > 183 * _DAY
    return (np.flatnonzero(~seen) + 0.5) / _SEASONS if again.sum() > seen.sum() / 2 > 2 else None


def seam_model(mosaic: Mosaic) -> SeamModel | None:
    """None if the regions are drawn apart."""
    if (seams := mosaic.seams) is None:
        return None
    steps = seams.sums.means.steps
    few = steps < _FEWEST_STEPS or steps * (seams.spec.members - 1) < _FEWEST_MAPS
    if seams.model or (few and steps < mosaic.first.steps):
        return seams.model

    def estimate() -> SeamModel:
        (found,) = map_regions(_estimated_seams, [seams], len(mosaic.states))
        return replace(found, gains=found.gains.copy())  # they are filled in later

    return remembered("seams", fingerprints(mosaic), estimate, seams.sums.nbytes)


def _estimated_seams(seams: Seams) -> SeamModel:
    from xosg._estimate.estimate import estimate_seams

    with blas_for(seams.spec.entries):
        return estimate_seams(seams.geometry, seams.spec, seams.sums)


def stitched(
    mosaic: Mosaic, seams: SeamModel, models: dict[int, Model], fields: ndarray, points: ndarray
) -> StitchedProcess:
    """The process at these fields and points. `models` gains those of the regions that it needs."""
    assert mosaic.seams
    stitch, cells = seams.at(fields, points, mosaic.first.spec.dtype), np.ix_(fields, points)
    models |= models_of(mosaic, sorted(stitch.drawn.keys() - models.keys()))
    regions = {k: (models[k].process, mosaic.states[k].stream) for k in stitch.drawn}
    means = seams.means, mosaic.seams.stream
    process = stitched_process(stitch, regions, means, mosaic.owners()[1])
    for own, _ in regions.values():
        scratch.forget(own.loadings)
    if np.isnan(seams.gains[cells]).any():
        if mosaic.first.format == FORMAT:
            from xosg._estimate.seams import restoring_gain
        else:
            from xosg._legacy.format2 import restoring_gain

        seams.gains[cells] = restoring_gain(process)
    return replace(process, gain=seams.gains[cells].astype(mosaic.first.spec.dtype))


def _fill_gains(mosaic: Mosaic, seams: SeamModel, models: dict[int, Model]) -> None:
    """On a cluster they are measured a few regions at a time, since that draws from them."""
    fields, points = map(np.arange, seams.gains.shape)
    if (cluster := cluster_for(len(mosaic.states))) is None:
        stitched(mosaic, seams, models, fields, points)
        return

    def measure(some: ndarray) -> ndarray:
        own = replace(seams, gains=seams.gains.copy())
        stitched(bare, own, models, fields, some)
        return own.gains[:, some]

    bare, count = mosaic.without_history(), -(-seams.gains.size // _GAINS_AT_ONCE)
    share = seams.region.astype(int) * count // len(mosaic.states)
    groups = [points[share == number] for number in np.unique(share)]
    for some, gains in zip(groups, cluster.map(measure, groups), strict=True):
        seams.gains[:, some] = gains


def with_models(mosaic: Mosaic) -> Mosaic:
    """As it is saved. Older formats have no place for a model, and too few steps give none."""
    if mosaic.first.format == FORMAT:
        with suppress(NotEnoughDataError):
            models, joint, seams = models_of(mosaic), mosaic.seams, seam_model(mosaic)
            if joint and seams:
                if np.isnan(seams.gains).any():
                    _fill_gains(mosaic, seams, models)
                joint = replace(joint, model=seams)
            states = [replace(state, model=models[k]) for k, state in enumerate(mosaic.states)]
            return replace(mosaic, states=states, seams=joint)
    return mosaic
