"""From a model to members: draw anomalies, scale them, add the mean, and keep to the bounds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy import ndarray

from xosg._advice import option
from xosg._coords.grids import GridPoints
from xosg._coords.times import Timeline
from xosg._emulate.anomalies import Anomalies, anomalies_of
from xosg._emulate.interpolated import InterpolatedAnomalies, interpolated
from xosg._emulate.maps import MEAN, SPREAD
from xosg._emulate.mean_and_spread import MeanAndSpread
from xosg._emulate.target import Target, by_region
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import split
from xosg._model import bounds, censoring
from xosg._model.noise import segment_slices
from xosg._numerics.arrays import consecutive
from xosg._numerics.bits import SEGMENT
from xosg._runtime import emit
from xosg._state import notes
from xosg._state.state import Mosaic
from xosg.errors import InputError

# Members are drawn in batches that need about this many values, or as many as they give.
_BATCH_VALUES = 12_000_000


@dataclass(frozen=True)
class MemberGenerator:
    """All that is needed to draw any members at any steps, on whichever thread or worker."""

    anomalies: Anomalies | InterpolatedAnomalies
    layout: Layout
    grid_points: GridPoints
    seed: int
    match: bool
    values_a_step: int  # of the regions drawn from or of the result, whichever is more

    def empty(self, members: int, steps: int) -> list[ndarray]:
        """For each variable, (member, time, level, cell)."""
        size = self.grid_points.grid.size
        return [np.empty((members, steps, q.fields, size), q.dtype) for q in self.layout.quantities]

    @cached_property
    def _runs(self) -> ndarray:
        """Of cells whose points are consecutive, or that have none, for `kernels.lay_out`."""
        points = self.grid_points.point_at
        return consecutive(np.where(points < len(self.grid_points), points, -1))

    def fill(
        self, out: list[ndarray], about: MeanAndSpread, first: int, window: slice, offset: int = 0
    ) -> None:
        """Draw members from `first` on, into arrays of `empty`, from their step `offset` on.

        A small result may come of a large model, so the members are taken a few at a time.
        """
        from xosg._numerics import kernels

        size, steps = len(self.layout.fields) * len(self.grid_points), window.stop - window.start
        # Interpolating holds all the steps at once. Otherwise they come a segment at a time.
        source = self.anomalies
        held = size if isinstance(source, InterpolatedAnomalies) else 1
        for part in split(0, steps, max(_BATCH_VALUES // held, SEGMENT)):
            rows = slice(window.start + part.start, window.start + part.stop)
            timestamps, mean = about.timestamps[rows], about.read_mean(rows)
            spread, level = about.read_spread(rows, source.reach, source.usual_variance)
            scale = None if spread is None else source.scale(spread, level)
            # The VAR runs through all steps between, and has about a quarter of the values.
            run = int(np.ptp(about.timeline.step_indices(timestamps))) + 2 * SEGMENT
            a_member = max(held * len(timestamps), self.values_a_step * run // 4)
            room = max(_BATCH_VALUES, len(out[0]) * steps * size * (held == 1))
            most = max(room // a_member, self.layout.members if self.match else 1)
            for some in split(0, len(out[0]), most):
                arrays = [array[some] for array in out]
                drawn = self._draw(
                    first + some.start,
                    len(arrays[0]),
                    about.timeline,
                    timestamps,
                    mean,
                    spread,
                    scale,
                )
                for step, member, values in drawn:
                    for array, (_, fields) in zip(arrays, self.layout.slices(), strict=True):
                        place = offset + part.start + step
                        kernels.lay_out(values, member, fields.start, self._runs, place, array)

    def _draw(
        self,
        first: int,
        count: int,
        timeline: Timeline,
        timestamps: ndarray,
        mean: ndarray,
        spread: ndarray | None,
        known_scale: ndarray | None,
    ) -> Iterator[tuple[int, int, ndarray]]:
        """For each segment: its first step, where the member `first` is, and its values."""
        source, group = self.anomalies, self.layout.members if self.match else 1
        members = np.arange(first - first % group, -(-(first + count) // group) * group)
        step_indices, phases = (
            timeline.step_indices(timestamps),
            timeline.calendar.phases(timestamps),
        )
        segments = segment_slices(step_indices)
        scales = (
            source.usual_scales(self.seed, members, step_indices, phases, mean)
            if known_scale is None
            else (known_scale[steps, None] for steps in segments)
        )
        drawn = source.draw(self.seed, members, step_indices, timeline.runs)
        terms = source.terms(self.seed, members, [timestamps[steps] for steps in segments])
        for steps, (values, steady), scale in zip(segments, drawn, scales, strict=True):
            if terms:
                next(terms).add_to(values, mean[steps, None], timestamps[steps], phases[steps])
            values *= scale
            if steady is not None:
                values += steady
            values = values.astype(mean.dtype, order="C", copy=False)
            self._about(mean[steps, None], values, scale)
            if self.match and spread is not None:
                self._match(values, mean[steps, None], spread[steps, None])
            yield steps.start, first - members[0], values

    def _about(self, mean: ndarray, anomalies: ndarray, scale: ndarray) -> None:
        """Put anomalies about the mean, in place, within each field's bounds."""
        source = self.anomalies
        # Matching keeps to the bounds itself, and needs members that are not tied on them.
        bounded = [] if self.match else bounds.bounded_fields(source.limits).tolist()
        spread = source.total_spread(scale) if bounded else scale
        for field, (limits, power) in enumerate(zip(source.limits, source.powers, strict=True)):
            own, centre = anomalies[:, :, field], mean[:, :, field]
            if field in bounded:
                own[...] = censoring.bounded(
                    own,
                    centre,
                    spread[:, :, field],
                    limits,
                    power=power,
                    members=self.layout.members,
                )
            else:
                own += centre

    def _match(self, values: ndarray, mean: ndarray, spread: ndarray) -> None:
        size = self.layout.members
        for start, (field, limits) in product(
            range(0, values.shape[1], size), enumerate(self.anomalies.limits.tolist())
        ):
            group = values[:, start : start + size, field]
            group[...] = bounds.matched(group, mean[:, :, field], spread[:, :, field], *limits)


def generator_of(
    mosaic: Mosaic,
    target: Target,
    about: MeanAndSpread,
    *,
    seed: int,
    match: bool = False,
    standalone: bool = False,
) -> MemberGenerator:
    if standalone and not target.weights:
        raise InputError(
            option("standalone", True) + " draws sites without their region, but none are given.",
            advice="Give them with " + option("at") + ".",
        )
    if match and (mosaic.first.spec.is_paper or about.spread is None):
        raise InputError(
            option("match", True)
            + " needs the whole spread: a state of "
            + option("method", "moments")
            + " and, with "
            + MEAN
            + ", a "
            + SPREAD
            + " too."
        )
    at_points, states = (
        anomalies_of(mosaic, target),
        [mosaic.states[k] for k in by_region(mosaic, target)],
    )
    for fault in notes.faults(states, [region.model for region in at_points.regions]):
        emit(fault)
    notes.warn_if_short(mosaic)
    size = max(sum(state.spec.fields * len(state.grid_points) for state in states), target.size)
    anomalies: Anomalies | InterpolatedAnomalies = at_points
    if target.weights:
        anomalies = interpolated(mosaic, target, at_points, about.timeline, alone=standalone)
        if anomalies.standalone:
            size = max(target.size, len(target.fields) * len(target.points) // 4)
    return MemberGenerator(anomalies, target.layout, target.grid_points, seed, match, size)
