"""Anomalies between the fitted points and steps, with the variance that they have on them.

Interpolating anomalies averages them, which loses variance. So in space the unit-variance field is
interpolated and scaled back up, and in time it is bridged with fresh noise. The scale that it is
then multiplied by comes from interpolating the variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from xosg._coords.times import Timeline
from xosg._coords.weights import Weights, weighted
from xosg._emulate.anomalies import Anomalies
from xosg._emulate.dates import FineTimeline
from xosg._emulate.standalone import MOST_SERIES, Standalone, standalone
from xosg._emulate.target import Target
from xosg._ensemble.source import split
from xosg._model import bounds
from xosg._model.bridge import REACH, Bridge, Ticks, mean_product, products
from xosg._model.covariates import Terms
from xosg._model.noise import SEGMENT, segment_slices
from xosg._numerics.arrays import ratio
from xosg._runtime import threaded_map
from xosg._state.cache import remembered
from xosg._state.models import fingerprints
from xosg._state.state import Mosaic

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The draw from which a model's correlations are measured.
_PROBE_SEED, _PROBE_MEMBERS = 2**64, 16
_PROBE_VALUES = 8_000_000


@dataclass(frozen=True)
class InterpolatedAnomalies:
    """Answers as `Anomalies` does, for other positions and for fractions of steps.

    The paper's method has two parts. They are stacked along the fields, and treated alike.
    """

    source: Anomalies
    weights: Weights
    timeline: FineTimeline | None  # None if every time is one of the steps
    gain: ndarray | None = None  # (field, position): what restores the variance
    bridge: Bridge | None = None
    standalone: Standalone | None = None  # drawn in place of the points

    def _probe(self, count: int, length: int) -> Iterator[ndarray]:
        """Members at the points, a few at a time. They are the same for every request."""
        steps, width = np.arange(length), len(self.limits) * max(self.weights.anomaly.shape)
        most = min(max(_PROBE_VALUES // (length * width), 1), count // 2)

        def draw(some: slice) -> ndarray:
            members = np.arange(some.start, some.stop)
            return self._at_points(_PROBE_SEED, members, steps, steps[None, [0, -1]])

        return threaded_map(draw, split(0, count, most))

    def measured_gain(self, length: int) -> ndarray:
        """√(the interpolated variance / the variance of what is interpolated)."""
        at_points = between = np.zeros(())
        for drawn in self._probe(_PROBE_MEMBERS, length):
            values = weighted(self.weights.anomaly, drawn)
            at_points = at_points + mean_product(drawn, drawn)
            between = between + mean_product(values, values)
        wanted = weighted(self.weights.variance, at_points)
        return np.sqrt(ratio(wanted, between, 1)).astype(self.source.dtype)

    def measured_bridge(self, ticks: Ticks, length: int) -> Bridge:
        """A weak correlation in time is hard to measure, so this takes more members."""
        probe = self._probe(2 * _PROBE_MEMBERS, length + 2 * REACH)
        sums = reduce(add, (products(weighted(self.weights.anomaly, drawn)) for drawn in probe))
        return Bridge.of(ticks, sums, has_slow_part=sums.shape[1] == len(self.limits))

    @property
    def limits(self) -> ndarray:
        return self.source.limits

    @property
    def powers(self) -> ndarray:
        return self.source.powers

    def _at_points(self, seed: int, members: ndarray, steps: ndarray, runs: ndarray) -> ndarray:
        return np.concatenate(
            [
                scaled if steady is None else np.concatenate([scaled, steady], axis=2)
                for scaled, steady in self.source.draw(seed, members, steps, runs)
            ]
        )

    def draw(
        self, seed: int, members: ndarray, step_indices: ndarray, runs: ndarray
    ) -> Iterator[tuple[ndarray, ndarray | None]]:
        def copies(tick: int, steps: ndarray) -> ndarray:
            which = _seed_of(seed, tick), members, steps, runs
            if self.standalone:
                values = self.standalone.draw(*which)
            else:
                values = weighted(self.weights.anomaly, self._at_points(*which))
            return values if self.gain is None else np.multiply(values, self.gain, out=values)

        values = self.bridge.draw(step_indices, copies) if self.bridge else copies(0, step_indices)
        fields = len(self.limits)
        for steps in segment_slices(step_indices):
            scaled, steady = np.split(values[steps], [fields], axis=2)
            yield scaled, steady if steady.size else None

    def terms(self, seed: int, members: ndarray, segments: list[ndarray]) -> Iterator[Terms] | None:
        """These are smooth in time, so they are drawn at the very times, with no bridge."""

        def at_positions(terms: Terms) -> Terms:
            gain = 1 if self.gain is None else self.gain
            return Terms(
                weighted(self.weights.anomaly, terms.offset) * gain,
                weighted(self.weights.anomaly, terms.slope) * gain,
                weighted(self.weights.mean, terms.centre),
                *(weighted(self.weights.variance, part) for part in terms[3:]),
            )

        found = self.source.terms(seed, members, segments)
        return found and map(at_positions, found)

    @cached_property
    def _pairs(self) -> Anomalies:
        """With a point for each weight that is not 0."""
        return self.source.with_spread_at(self.weights.variance.indices)

    @cached_property
    def _corners(self) -> tuple[Anomalies, "csr_array"]:
        """With only the points that have any weight in a variance, and those weights."""
        points = np.unique(self.weights.variance.indices)
        return self.source.with_spread_at(points, usual=True), self.weights.variance[:, points]

    @property
    def reach(self) -> int:
        return self.source.reach

    def usual_variance(self, phases: ndarray, dtype: np.dtype) -> ndarray:
        corners, weights = self._corners
        return weighted(weights, corners.usual_variance(phases, dtype))

    def scale(self, spread: ndarray, level: ndarray | None) -> ndarray:
        """Each point about a position gives it a scale, and their variances are averaged."""
        weights = self.weights.variance
        repeated = partial(np.repeat, repeats=np.diff(weights.indptr), axis=-1)
        scales = self._pairs.scale(repeated(spread), None if level is None else repeated(level))
        variances = np.square(scales, out=scales) * weights.data.astype(spread.dtype)
        return np.sqrt(np.add.reduceat(variances, weights.indptr[:-1], axis=-1))

    def usual_scales(
        self, seed: int, members: ndarray, step_indices: ndarray, phases: ndarray, mean: ndarray
    ) -> Iterator[ndarray]:
        """Near a bound the variance is a + b V(mean), so a and b are what is interpolated."""
        before, after = (
            np.floor(step_indices).astype(np.int64),
            np.ceil(step_indices).astype(np.int64),
        )
        steps = np.union1d(before, after)
        phases = phases if self.timeline is None else self.timeline.phases_of(steps)
        share = (step_indices - before).astype(mean.dtype)[:, None, None, None]

        def variance(about: ndarray) -> ndarray:
            corners, weights = self._corners
            means = np.broadcast_to(about, (len(steps), len(self.limits), corners.size))
            scales = corners.usual_scales(seed, members, steps, phases, means)
            found = np.concatenate([weighted(weights, np.square(own)) for own in scales])
            if self.timeline is None:
                return found
            earlier, later = (found[np.searchsorted(steps, own)] for own in (before, after))
            return earlier + share * (later - earlier)

        on_bound, within = _reference_means(self.limits)
        result = variance(on_bound)
        if len(bounds.bounded_fields(self.limits)):
            own, usual = (bounds.variance_function(m, self.limits) for m in (mean, within))
            result = result + (variance(within) - result) * ratio(own, usual)[:, None]
        return (np.sqrt(result[part], dtype=mean.dtype) for part in segment_slices(step_indices))

    @cached_property
    def _steady_variance(self) -> ndarray:
        """What the scale does not touch."""
        none = np.zeros((len(self.limits), self.source.size), self.source.dtype)
        return weighted(self.weights.variance, np.square(self.source.total_spread(none)))

    def total_spread(self, scale: ndarray) -> ndarray:
        return np.sqrt(np.square(scale) + self._steady_variance)


def interpolated(
    mosaic: Mosaic, target: Target, source: Anomalies, timeline: Timeline, *, alone: bool = False
) -> InterpolatedAnomalies:
    """For a target with weights, of whose points `source` gives the anomalies."""
    weights, fine = target.weights, timeline if isinstance(timeline, FineTimeline) else None
    assert weights is not None
    plain, ticks = InterpolatedAnomalies(source, weights, fine), fine.ticks if fine else None
    # A small model can afford a long probe.
    size = mosaic.first.spec.fields * len(mosaic.grid_points)
    length = SEGMENT * int(np.clip(2000 // size, 1, 32))

    def measure() -> tuple[ndarray | None, Bridge | None]:
        gain = None if weights.on_points else plain.measured_gain(length)
        return gain, plain.measured_bridge(ticks, length) if ticks else None

    what = target.fields, weights, ticks
    gain, bridge = remembered(what, fingerprints(mosaic), measure, 32 * target.size)
    own = None
    if alone:
        what_alone = "standalone", target.fields, weights, target.grid_points.vectors
        derive = partial(standalone, source, target)
        own = remembered(
            what_alone, fingerprints(mosaic), derive, 256 * min(target.size, MOST_SERIES) ** 2
        )
    return replace(plain, gain=gain, bridge=bridge, standalone=own)


def _seed_of(seed: int, tick: int) -> int:
    if not tick:
        return seed
    return int(np.random.SeedSequence(seed, spawn_key=(tick,)).generate_state(1, np.uint64)[0])


def _reference_means(limits: ndarray) -> tuple[ndarray, ndarray]:
    """For each field, a mean on its bound and one far from it, both (1, field, 1)."""
    low, high = limits.T
    bound = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
    inward = np.where(np.isfinite(low), 1, -1) * np.minimum((high - low) / 2, 1e6)
    return bound[None, :, None], (bound + inward)[None, :, None]
