"""The default method: keep only sums, and derive every parameter from them on demand."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import runs
from xosg._model.arrays import ratio
from xosg._model.bounds import BoundEffects
from xosg._model.method import Method, Parameters, Period, Record
from xosg._model.moments.batch import Batch, Steps
from xosg._model.moments.dynamics import Dynamics, LagSums, SlepianPart
from xosg._model.moments.edges import Edges, pairs_of
from xosg._model.moments.format1 import ChainSums
from xosg._model.moments.law import LawSums, within_bounds
from xosg._model.moments.spread import Spread, SpreadSums
from xosg._model.sampler import Sampler
from xosg._model.sums import Sums, group


@dataclass(frozen=True)
class MomentSums(Sums):
    """One line for each part of the method."""

    lags: LagSums = group(LagSums)
    law: LawSums = group(LawSums)
    spread: SpreadSums = group(SpreadSums)
    residual: ChainSums = group(ChainSums)


@dataclass(frozen=True)
class MomentRecord(Record):
    sums: MomentSums = group(MomentSums)
    edges: Edges = group(Edges)

    @property
    def steps(self) -> int:
        return int(self.sums.lags.steps)

    def with_members(self, order: ndarray) -> Self:
        return replace(self, edges=replace(self.edges, anomalies=self.edges.anomalies[:, order]))


MomentPeriod = Period[MomentRecord]


class Moments(Method[MomentRecord, MomentPeriod]):
    name = "moments"
    record_type = MomentRecord
    spread_name = "spread"
    stores_whole_spread = True

    @property
    def _depth(self) -> int:
        """The longest lag that is summed."""
        return max(self.order, 1)

    def empty_record(self, dtype: np.dtype) -> MomentRecord:
        none = np.empty((0, self.members, self.fields, self.basis.shape[1]), dtype)
        sums = MomentSums.zeros(self.sizes | {"lag": self._depth, "side": 2})
        return MomentRecord(sums, Edges(np.empty(0, np.int64), none))

    def _steps(self, anomalies: ndarray) -> Steps:
        return Steps(anomalies, self.project(anomalies))

    def _sums(self, batch: Batch) -> MomentSums:
        return MomentSums(
            lags=LagSums.of(batch),
            law=LawSums.of(batch),
            spread=SpreadSums.of(batch),
            residual=ChainSums.of(batch, self.geometry.neighbours),
        )

    def digest(
        self, anomalies: ndarray, positions: ndarray, keep_all: bool
    ) -> tuple[MomentPeriod, ndarray]:
        steps, spans = self._steps(anomalies), runs.runs_of(positions)
        sums = self._sums(Batch(steps, steps, pairs_of(positions, self._depth)))
        edges = Edges(positions, anomalies)
        record = MomentRecord(sums, edges if keep_all else edges.near_ends(spans, self._depth))
        return Period(record, spans), np.sqrt(steps.m2 * (self.members / (self.members - 1)))

    def intake(self, before: MomentPeriod, block_starts: ndarray, keep_all: bool) -> "_Total":
        return _Total(self, before, keep_all)

    def join(self, first: MomentPeriod, second: MomentPeriod, keep_all: bool) -> MomentRecord:
        """Add the sums, and the lags that run from one period into the other."""
        edges, anomalies, later = first.record.edges.joined(second.record.edges, self._depth)
        sums = first.record.sums + second.record.sums
        if len(anomalies):
            sums += self._sums(Batch(self._steps(anomalies[:0]), self._steps(anomalies), later))
        spans = runs.coalesce(np.concatenate([first.runs, second.runs]))
        return MomentRecord(sums, edges if keep_all else edges.near_ends(spans, self._depth))

    def restep(self, record: MomentRecord, positions: ndarray) -> MomentRecord:
        anomalies = record.edges.anomalies
        again = self.digest(anomalies, positions, keep_all=True)[0].record
        return replace(again, sums=self.empty_record(anomalies.dtype).sums + again.sums)

    def shortfall(self, record: MomentRecord) -> str | None:
        lags = record.sums.lags
        if not (weight := lags.shrinkage(self.members, self.order)):
            return None
        more = -(-2 * self.size * self.order // (self.members - 1)) - int(lags.pairs[-1])
        return (
            f"The record is short: {record.steps} steps of {self.members} members for a VAR "
            f"with {self.size * self.order} regressors. Its lags are shrunk {weight:.0%} of the "
            f"way to a simple model. That ends after {more} more steps, or with fewer modes."
        )

    def _dynamics(self, record: MomentRecord, bounds: BoundEffects | None) -> Dynamics:
        sums, steps = record.sums, record.steps
        variance = sums.lags.variance(self.members)
        law = sums.law.law(variance, steps=steps, members=self.members, marginal=self.marginal)
        spread = Spread(
            sums=sums.spread,
            members=self.members,
            steps=steps,
            pairs=sums.lags.pairs,
            basis=self.basis,
            mode_covariance=sums.lags.covariance,
            law=law if bounds is None else within_bounds(law, bounds.near_bound),
        )
        return Dynamics(sums.lags, spread, self.order)

    def parameters(self, period: MomentPeriod) -> Parameters:
        dynamics = self._dynamics(period.record, None)
        return Parameters(dynamics.law, dynamics.var()[0])

    def sampler(self, period: MomentPeriod, bounds: BoundEffects) -> Sampler:
        dynamics = self._dynamics(period.record, bounds)
        (var, latent), spread = dynamics.var(), dynamics.spread
        smooth, residual = SlepianPart.of(spread, latent), None
        if smooth.residual_share.any():
            sums = period.record.sums.residual
            residual = sums.residual(spread, smooth, self.geometry.neighbours)
        return Sampler(dynamics.law, var, smooth.loadings, residual, spread.scaling())

    def variance_captured(self, record: MomentRecord) -> ndarray:
        blocks = record.sums.lags.covariance.reshape(self.fields, -1, self.fields, len(self.basis))
        held = np.einsum("fafb,ab->f", blocks, self.basis @ self.basis.T) / self.members
        return np.minimum(ratio(held, record.sums.spread.m2.sum(axis=1), 1), 1)

    def variance_beyond_spread(self, record: MomentRecord) -> ndarray:
        return np.zeros_like(record.sums.spread.m2)


@dataclass
class _Total:
    """Sums add, so blocks play no part."""

    method: Moments
    period: MomentPeriod
    keep_all: bool

    def add(self, digest: MomentPeriod) -> None:
        spans = runs.coalesce(np.concatenate([self.period.runs, digest.runs]))
        self.period = Period(self.method.join(self.period, digest, self.keep_all), spans)

    def finish(self) -> MomentRecord:
        return self.period.record
