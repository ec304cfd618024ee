"""The batch loop: each batch's statistics, and adding them to a mosaic's."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._coords.times import Timeline
from xosg._model.covariates import DAY
from xosg._numerics import runs
from xosg._numerics.arrays import remove_mean
from xosg._runtime import release_memory, threaded_map, warn
from xosg._state.state import Mosaic, Seams
from xosg._statistics import seams
from xosg._statistics.covariates import Dates
from xosg._statistics.seams import SeamGeometry
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Accumulator, BatchStatistics, Statistics, batch_statistics

# With more regions than this, a batch's statistics are worked out only as each is added.
_FEW_REGIONS = 4

# A region's means and its spreads, each in batches of (time, field, point).
MeansAndSpreads = tuple[list[ndarray], list[ndarray]]


@dataclass(frozen=True)
class BatchJob:
    """All that a batch needs to know, on whichever thread or worker it runs."""

    regions: list[tuple[ModelSpec, ndarray | slice]]  # each with its columns
    seams: tuple[SeamGeometry, ModelSpec] | None
    limits: ndarray
    timeline: Timeline
    defers: bool

    def __call__(self, step_indices: ndarray, timestamps: ndarray, values: ndarray) -> list[Any]:
        """What the batch gives any seams and then each region; or calls that will work it out."""
        mean, settled = remove_mean(values), self.timeline.settled

        def of_region(spec: ModelSpec, columns: ndarray | slice) -> BatchStatistics:
            own = values if isinstance(columns, slice) else values.take(columns, axis=-1)
            return self.of_region(spec, step_indices, timestamps, own, mean[..., columns])

        calls: list[Callable[[], Any]] = [partial(of_region, *region) for region in self.regions]
        if self.seams:  # the largest, and so begun first
            calls.insert(0, partial(seams.of_batch, *self.seams, values, step_indices, settled))
        return calls if self.defers else [call() for call in calls]

    def of_region(
        self,
        spec: ModelSpec,
        step_indices: ndarray,
        timestamps: ndarray,
        anomalies: ndarray,
        mean: ndarray,
    ) -> BatchStatistics:
        phases = self.timeline.calendar.phases(timestamps)
        return batch_statistics(
            spec,
            anomalies,
            mean,
            step_indices=step_indices,
            phases=phases,
            limits=self.limits,
            settled=self.timeline.settled,
            dates=_dates(self.timeline, timestamps, phases),
        )

    def result_bytes(self, steps: int) -> float:
        return sum(
            8 * (spec.order + 1) * spec.entries**2
            + 4 * steps * (spec.members * spec.entries + 2 * spec.fields * spec.basis.shape[1])
            for spec, _ in self.regions
        )


def _dates(timeline: Timeline, timestamps: ndarray, phases: ndarray) -> Dates | None:
    """None if the steps have no dates, or are longer than a day."""
    calendar, step = timeline.calendar, timeline.step
    if not calendar.dated or step.monthly or (timeline.settled and step.size > DAY):
        return None
    return Dates(timestamps // DAY, phases, 1 / calendar.phases(np.array([DAY]))[0, 1].item())


def batch_job(mosaic: Mosaic, *, runs_here: bool = True) -> BatchJob:
    return BatchJob(
        regions=list(zip((s.spec for s in mosaic.states), mosaic.columns(), strict=True)),
        seams=(mosaic.seams.geometry, mosaic.seams.spec) if mosaic.seams else None,
        limits=mosaic.first.limits,
        timeline=mosaic.first.timeline,
        defers=runs_here and len(mosaic.states) >= _FEW_REGIONS,
    )


def add_batches(
    mosaic: Mosaic, batches: Iterable[list[Any]], block_starts: ndarray
) -> tuple[Mosaic, list[MeansAndSpreads]]:
    """With what its `BatchJob` gave added to its statistics; and what is new for each history."""
    first, joint = mosaic.first, mosaic.seams
    settled, deferred = first.timeline.settled, False
    totals = [Accumulator(s.spec, s.statistics, block_starts, settled) for s in mosaic.states]
    histories: list[MeansAndSpreads] = [([], []) for _ in mosaic.states]

    def add(numbered: tuple[int, Any]) -> None:
        nonlocal joint
        number, part = numbered
        part = part() if callable(part) else part
        if number < 0 and joint:
            joint = joint.with_sums(seams.add(joint.spec, joint.sums, part, settled))
            return
        totals[number].add(part)
        if first.history is not None:
            histories[number][0].append(part.mean)
            histories[number][1].append(part.spread)

    for parts in batches:
        deferred = callable(parts[0])
        list((threaded_map if deferred else map)(add, list(enumerate(parts, -bool(joint)))))
    if deferred:
        release_memory()
    return with_sums(mosaic, [total.finish() for total in totals], joint), histories


def with_sums(mosaic: Mosaic, sums: list[Statistics], joint: Seams | None) -> Mosaic:
    """With its statistics and seams as they are once steps have been added."""
    first = mosaic.first
    states = [state.with_statistics(own) for state, own in zip(mosaic.states, sums, strict=True)]
    if not first.spec.is_paper:
        before, after = first.statistics.anomalies, states[0].statistics.anomalies
        warn_if_gaps_were_closed(before.covered, runs.without(after.runs, before.runs))
    return replace(mosaic, states=states, seams=joint)


def warn_if_gaps_were_closed(covered: ndarray, added: ndarray) -> None:
    if len(runs.intersection(covered, added)):
        warn(
            "Some steps fill old gaps, which recurred or were very many, so that the state no "
            "longer holds the steps beside them. The new steps count, but their lags across "
            "the old gaps are lost, and long means may get too little spread.",
            advice="Fit the whole record in order of time to keep both.",
        )
