"""What the default method does in every state format: the parts that all share, and adding up."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from numpy import ndarray

from xosg._model.bounds import BoundEffects
from xosg._model.method import Method, Period, Record, Total
from xosg._model.moments.batch import Batch, Steps
from xosg._model.moments.dynamics import Dynamics, LagSums
from xosg._model.moments.edges import Edges, pairs_of
from xosg._model.moments.law import LawSums, within_bounds
from xosg._model.moments.pointwise import PointSums, Pointwise
from xosg._model.moments.spread import Spread, SpreadSums
from xosg._numerics import runs
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Sums, group


@dataclass(frozen=True)
class CoreSums(Sums):
    lags: LagSums = group(LagSums)
    law: LawSums = group(LawSums)
    spread: SpreadSums = group(SpreadSums)
    points: PointSums = group(PointSums)

    @classmethod
    def of(cls, batch: Batch, neighbours: ndarray) -> Self:
        return cls(
            LagSums.of(batch),
            LawSums.of(batch),
            SpreadSums.of(batch),
            PointSums.of(batch, neighbours),
        )


@dataclass(frozen=True)
class CoreRecord(Record):
    core: CoreSums = group(CoreSums)
    edges: Edges = group(Edges)

    @property
    def steps(self) -> int:
        return int(self.core.lags.steps)

    def with_members(self, order: ndarray) -> Self:
        return replace(self, edges=replace(self.edges, anomalies=self.edges.anomalies[:, order]))


RecordT = TypeVar("RecordT", bound=CoreRecord)


class MomentsBase(Method[RecordT, Period[RecordT]]):
    name = "moments"
    spread_name = "spread"
    stores_whole_spread = True

    @property
    def depth(self) -> int:
        """The longest lag that is summed."""
        return max(self.order, 1)

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {"lag": self.depth, "side": 2}

    def no_edges(self, dtype: np.dtype) -> Edges:
        shape = (0, self.members, self.fields, self.basis.shape[1])
        return Edges(np.empty(0, np.int64), np.empty(shape, dtype))

    def _steps(self, anomalies: ndarray) -> Steps:
        return Steps(anomalies, self.project(anomalies), self.basis)

    @abstractmethod
    def record_of(self, batch: Batch, step_indices: ndarray, edges: Edges) -> RecordT:
        """The record of one batch."""

    def digest(
        self, anomalies: ndarray, step_indices: ndarray, keep_all: bool
    ) -> tuple[Period[RecordT], ndarray]:
        steps, spans = self._steps(anomalies), runs.runs_of(step_indices)
        edges = Edges(step_indices, anomalies)
        record = self.record_of(
            Batch(steps, steps, pairs_of(step_indices, self.depth)),
            step_indices,
            edges if keep_all else edges.near_ends(spans, self.depth),
        )
        return Period(record, spans), np.sqrt(steps.m2 * (self.members / (self.members - 1)))

    def across(self, first: Edges, second: Edges) -> tuple[Edges, Batch | None]:
        """Both periods' edges, and any pairs of steps that reach from one into the other."""
        edges, anomalies, later = first.joined(second, self.depth)
        if not len(anomalies):
            return edges, None
        return edges, Batch(self._steps(anomalies[:0]), self._steps(anomalies), later)

    def intake(
        self, before: Period[RecordT], block_starts: ndarray, keep_all: bool
    ) -> Total[RecordT]:
        return Total(self, before, keep_all)

    def restep(self, record: RecordT, step_indices: ndarray) -> RecordT:
        anomalies = record.edges.anomalies
        nothing = Period(self.empty_record(anomalies.dtype), np.empty((0, 2), np.int64))
        return self.join(nothing, self.digest(anomalies, step_indices, True)[0], keep_all=True)

    def shortfall(self, record: RecordT) -> str | None:
        lags = record.core.lags
        if not (weight := lags.shrinkage(self.members, self.order)):
            return None
        more = -(-2 * self.size * self.order // (self.members - 1)) - int(lags.pairs[-1])
        return (
            f"The record is short for this many spatial patterns (modes): {record.steps} steps of "
            f"{self.members} members. So how the patterns change in time is shrunk {weight:.0%} of "
            "the way to a simple model, in which they all fade alike. The members are usable. "
            f"{more} more steps, or fewer modes=, would end this."
        )

    def dynamics(self, record: RecordT, bounds: BoundEffects | None) -> Dynamics:
        sums, steps = record.core, record.steps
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
        linear = np.ones(self.fields) if bounds is None else bounds.linear_share
        return Dynamics(
            sums.lags, Pointwise(sums.points, spread, self.geometry.neighbours, linear), self.order
        )

    def variance_captured(self, record: RecordT) -> ndarray:
        blocks = record.core.lags.covariance.reshape(self.fields, -1, self.fields, len(self.basis))
        held = np.einsum("fafb,ab->f", blocks, self.basis @ self.basis.T) / self.members
        return np.minimum(ratio(held, record.core.spread.m2.sum(axis=1), 1), 1)

    def variance_beyond_spread(self, record: RecordT) -> ndarray:
        return np.zeros_like(record.core.spread.m2)
