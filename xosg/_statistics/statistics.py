"""One region's statistics, for either method: of no steps, of a batch, and of two periods."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._numerics.arrays import in_safe_precision
from xosg._statistics import climate, covariates, moments, paper
from xosg._statistics.climate import ClimateSums
from xosg._statistics.covariates import Dates
from xosg._statistics.forecasts import ForecastSums
from xosg._statistics.moments import MomentSums
from xosg._statistics.paper import PaperSums, Projected
from xosg._statistics.spec import ModelSpec


@dataclass(frozen=True)
class Statistics:
    """All that is kept of the members, apart from their mean and spread at each step."""

    # MomentSums or PaperSums, as the method has it; or those of format 1.
    anomalies: Any
    climate: ClimateSums
    forecasts: ForecastSums | None = None  # unless the state is one record in time

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.anomalies, self.climate, self.forecasts) if part)


@dataclass(frozen=True)
class BatchStatistics:
    anomalies: MomentSums | Projected
    climate: ClimateSums
    mean: ndarray
    spread: ndarray


def empty(spec: ModelSpec) -> Statistics:
    sums = PaperSums.zeros(spec.sizes) if spec.is_paper else moments.empty(spec)
    return Statistics(sums, climate.empty(spec))


def batch_statistics(
    spec: ModelSpec,
    anomalies: ndarray,
    mean: ndarray,
    *,
    step_indices: ndarray,
    phases: ndarray,
    limits: ndarray,
    settled: bool,
    dates: Dates | None = None,
) -> BatchStatistics:
    """The work that each batch does alone, on anomalies (time, member, field, point).

    Without `dates`, there are no sums of covariates.
    """
    safe = in_safe_precision(anomalies)
    sums, spread = (
        paper.of_batch(spec, safe, step_indices)
        if spec.is_paper
        else moments.of_batch(spec, safe, step_indices, settled)
    )
    if dates and isinstance(sums, MomentSums):
        sums = replace(sums, covariates=covariates.of_batch(anomalies, mean, spread, dates))
    of_climate = climate.of_batch(spec, anomalies, mean, spread, phases, limits)
    return BatchStatistics(sums, of_climate, mean, spread.astype(mean.dtype, copy=False))


class Accumulator:
    """Adds batches, in order of time, to statistics that it leaves as they were."""

    def __init__(
        self, spec: ModelSpec, before: Statistics, block_starts: ndarray, settled: bool
    ) -> None:
        self.spec, self._settled = spec, settled
        self._anomalies, self._climate = before.anomalies, before.climate
        self._blocks = paper.Blocks(spec, before.anomalies, block_starts) if spec.is_paper else None

    def add(self, batch: BatchStatistics) -> None:
        self._climate += batch.climate
        if isinstance(batch.anomalies, MomentSums):
            self._anomalies = moments.add(
                self.spec, self._anomalies, batch.anomalies, self._settled
            )
            if batch.anomalies.covariates is None:  # the step has turned out too long for them
                self._anomalies = replace(self._anomalies, covariates=None)
        elif self._blocks:
            self._blocks.add(batch.anomalies)

    def finish(self) -> Statistics:
        return Statistics(self._blocks.finish() if self._blocks else self._anomalies, self._climate)


def add(
    spec: ModelSpec, first: Statistics, second: Statistics, members: ndarray, settled: bool
) -> Statistics:
    """Of two disjoint periods. `members` is where the first one's are among the second's."""
    theirs = second.anomalies.with_members(members)
    sums = (
        first.anomalies + theirs
        if spec.is_paper
        else moments.add(spec, first.anomalies, theirs, settled)
    )
    return Statistics(sums, first.climate + second.climate)


def restep(spec: ModelSpec, sums: Statistics, before: ndarray, after: ndarray) -> Statistics:
    """Those made before the time step was settled, now that the steps `before` lie at `after`."""
    if spec.is_paper:
        return sums
    return replace(sums, anomalies=moments.restep(spec, sums.anomalies, before, after))


def unstored_variance(spec: ModelSpec, sums: Statistics) -> ndarray:
    """About how much variance (field, point) members have beyond the spread that is stored."""
    if spec.is_paper:
        return paper.slepian_variance(spec, sums.anomalies)
    return np.zeros((spec.fields, spec.basis.shape[1]))
