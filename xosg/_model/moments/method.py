"""The default method: keep only sums, and derive every parameter from them on demand."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.bounds import BoundEffects
from xosg._model.method import Parameters, Period
from xosg._model.moments.base import CoreRecord, CoreSums, MomentsBase
from xosg._model.moments.batch import Batch
from xosg._model.moments.dynamics import Dynamics, FastPart
from xosg._model.moments.edges import Edges, close_gaps
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.residual import ResidualFit
from xosg._model.moments.sharpening import CoherenceSums, sharpened
from xosg._model.moments.slow import FEWEST_STEPS, SlowFit, SlowPart
from xosg._model.moments.smooth import SlepianPart
from xosg._model.moments.texture import Texture, TextureSums
from xosg._model.moments.windows import Windows
from xosg._model.sampler import Sampler
from xosg._model.weather import wave_weather
from xosg._numerics import runs
from xosg._numerics.stored import group, stored


@dataclass(frozen=True)
class MomentRecord(CoreRecord):
    """The parts that format 1 lacks, one line for each."""

    texture: TextureSums = group(TextureSums)
    coherence: CoherenceSums = group(CoherenceSums)
    windows: Windows = group(Windows)
    covered: ndarray = stored(
        "covered_run", "run end", "first and last position of each run with no open gap"
    )

    def with_members(self, order: ndarray) -> Self:
        return replace(super().with_members(order), windows=self.windows.with_members(order))


class Moments(MomentsBase[MomentRecord]):
    geometry: LocalGeometry
    geometry_type = LocalGeometry
    record_type = MomentRecord
    fits_law_at_bounds = True

    @cached_property
    def _patterns(self) -> ndarray:
        return self.geometry.broad_patterns(self.fields)

    @cached_property
    def _smooth_patterns(self) -> ndarray:
        """(point, pattern): these take from an anomaly what the patterns take from its modes."""
        return self.projectors[np.dtype(float)] @ (self.basis @ self._patterns.T)

    def empty_record(self, dtype: np.dtype) -> MomentRecord:
        edges, patterns = self.no_edges(dtype), self.geometry.pattern_count(self.fields)
        return MomentRecord(
            core=CoreSums.zeros(self.sizes),
            edges=edges,
            texture=TextureSums.empty(self.fields, self.geometry),
            coherence=CoherenceSums.zeros(self.sizes | {"pair": len(self.geometry.families.pairs)}),
            windows=Windows.empty(edges.anomalies.shape[1:], patterns, dtype),
            covered=np.empty((0, 2), np.int64),
        )

    def record_of(self, batch: Batch, step_indices: ndarray, edges: Edges) -> MomentRecord:
        return MomentRecord(
            core=CoreSums.of(batch, self.geometry.neighbours),
            edges=edges,
            texture=TextureSums.of(batch.single, step_indices, self.geometry.families),
            coherence=CoherenceSums.of(batch, self.geometry.families),
            windows=Windows.of(batch.single, step_indices, self._smooth_patterns),
            covered=runs.runs_of(step_indices),
        )

    def join(
        self, first: Period[MomentRecord], second: Period[MomentRecord], keep_all: bool
    ) -> MomentRecord:
        """Add the sums, with the lags and the windows that reach from one period into the other."""
        a, b = first.record, second.record
        core = a.core + b.core
        edges, batch = self.across(a.edges, b.edges)
        if batch:
            core += CoreSums.of(batch, self.geometry.neighbours)
        covered = runs.coalesce(np.vstack([a.covered, b.covered]))
        if runs.length(covered) < runs.length(a.covered) + runs.length(b.covered):
            self.remarks.append(
                "Some steps fill old gaps, which recurred or were very many, so that the state no "
                "longer holds the steps beside them. The new steps count, but their lags across "
                "the old gaps are lost, and long means may get too little spread. Fit the whole "
                "record in order of time to keep both."
            )
        if not keep_all:
            covered = close_gaps(runs.coalesce(np.vstack([first.runs, second.runs])), covered)
            edges = edges.near_ends(covered, self.depth)
        windows = a.windows.joined(b.windows, covered, self._smooth_patterns)
        return MomentRecord(
            core=core,
            edges=edges,
            texture=a.texture.joined(b.texture, a.steps + b.steps, self.members),
            coherence=a.coherence + b.coherence,
            windows=windows,
            covered=covered,
        )

    def dynamics(self, record: MomentRecord, bounds: BoundEffects | None) -> Dynamics:
        return replace(super().dynamics(record, bounds), all_lags=record.steps >= FEWEST_STEPS)

    def _in_time(
        self, period: Period[MomentRecord], dynamics: Dynamics
    ) -> tuple[ResidualFit, FastPart, SlowPart | None]:
        record = period.record
        share = record.texture.share(self.geometry.families, dynamics.spread)
        smooth = SlepianPart.of(dynamics.spread, dynamics.whole.lagged, share)
        texture = Texture.of(
            record.texture, self.geometry, self.members, record.edges.anomalies.dtype
        )
        smooth = sharpened(
            smooth,
            sums=record.coherence,
            wanted=dynamics.points,
            texture=texture,
            geometry=self.geometry,
        )
        residual = ResidualFit(texture, dynamics.points, smooth, self.geometry)
        if record.steps < FEWEST_STEPS:
            return residual, dynamics.whole, None
        fit = SlowFit(
            sums=record.windows.totals(self._smooth_patterns),
            step_indices=runs.positions_in(period.runs),
            patterns=self._patterns,
            dynamics=dynamics,
            residual=residual,
        )
        return residual, *fit.solve()

    def parameters(self, period: Period[MomentRecord]) -> Parameters:
        dynamics = self.dynamics(period.record, None)
        _, fast, slow = self._in_time(period, dynamics)
        return Parameters(dynamics.law, fast.var, slow=slow.shares if slow else {})

    def sampler(self, period: Period[MomentRecord], bounds: BoundEffects) -> Sampler:
        dynamics = self.dynamics(period.record, bounds)
        residual, fast, slow = self._in_time(period, dynamics)
        rough = residual.residual(slow.residual if slow else {}) if residual.share.any() else None
        weather = partial(
            wave_weather,
            vectors=self.geometry.vectors,
            neighbours=self.geometry.neighbours,
            attenuation=dynamics.points.attenuation_adjacent,
        )
        return Sampler(
            tukey=dynamics.law,
            var=fast.var,
            slow=slow.modes if slow else None,
            loadings=residual.smooth.loadings,
            area_mean=residual.smooth.area_mean(dynamics.spread, self.geometry.weights),
            correlation=dynamics.whole.lagged[0].copy(),
            residual=rough,
            scaling=dynamics.spread.scaling(weather),
        )
