"""From a model and dates to members: anomalies, the mean, bounds and matching."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy import ndarray

from xosg._coords.grids import GridPoints
from xosg._emulate.anomalies import Anomalies
from xosg._emulate.forcing import Forcing
from xosg._emulate.part import Part
from xosg._emulate.refined import Refined
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import split
from xosg._fit.short_record import warn_if_short
from xosg._model import bounds, censoring
from xosg._model.noise import SEGMENT, segment_slices
from xosg._runtime import release_memory, single_threaded_blas, warn
from xosg._state.state import Mosaic
from xosg.errors import InputError

# A part is drawn in batches of about this many values, of the model or of the result.
_BATCH_VALUES = 12_000_000
LARGE_STEP_VALUES = 50_000


@dataclass(frozen=True)
class MemberGenerator:
    """All that is needed to draw any members at any steps, on whichever thread or worker."""

    anomalies: Anomalies | Refined
    layout: Layout
    grid_points: GridPoints
    seed: int
    match: bool
    values_a_step: int  # of the regions drawn from or of the result, whichever is more

    def empty(self, members: int, steps: int) -> list[ndarray]:
        """For each variable, (member, time, level, cell)."""
        size = self.grid_points.grid.size
        return [np.empty((members, steps, q.fields, size), q.dtype) for q in self.layout.quantities]

    def draw(
        self, forcing: Forcing, first: int, count: int, start: int, stop: int
    ) -> list[ndarray]:
        if self.values_a_step > LARGE_STEP_VALUES:
            release_memory()
        out = self.empty(count, stop - start)
        with single_threaded_blas():
            self.fill(out, forcing, first, slice(start, stop))
        return out

    def fill(self, out: list[ndarray], forcing: Forcing, first: int, window: slice) -> None:
        """Draw members from `first` on, into arrays shaped as `empty` makes them."""
        from xosg._numerics import kernels

        group = self.layout.members if self.match else 1
        members = np.arange(first - first % group, -(-(first + len(out[0])) // group) * group)
        timestamps, timeline = forcing.timestamps[window], forcing.timeline
        step_indices, phases = (
            timeline.step_indices(timestamps),
            timeline.calendar.phases(timestamps),
        )
        mean, spread = forcing.read(forcing.rows[window])
        source = self.anomalies
        scales = (
            source.usual_scales(self.seed, members, step_indices, phases, mean)
            if spread is None
            else (source.denoised(spread[steps, None]) for steps in segment_slices(step_indices))
        )
        parts = source.parts(self.seed, members, step_indices, timeline.runs)
        for (steps, smooth, rough), scale in zip(parts, scales, strict=True):
            values = source.mix(smooth, rough, scale).astype(mean.dtype, order="C", copy=False)
            self._about(mean[steps, None], values, scale)
            if self.match and spread is not None:
                self._match(values, mean[steps, None], spread[steps, None])
            for array, (_, fields) in zip(out, self.layout.slices(), strict=True):
                for member, own in enumerate(array, start=first - members[0]):
                    kernels.lay_out(
                        values, member, fields.start, self.grid_points.cells, own[steps]
                    )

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


class _PartGenerator(MemberGenerator):
    """A small result may come of a large model, so the members are taken a few at a time."""

    def fill(self, out: list[ndarray], forcing: Forcing, first: int, window: slice) -> None:
        size = len(self.layout.fields) * len(self.grid_points)
        for steps in split(0, window.stop - window.start, max(_BATCH_VALUES // size, SEGMENT)):
            held = forcing.holding(slice(window.start + steps.start, window.start + steps.stop))
            # The VAR runs through all steps between, and has about a quarter of the values.
            run = int(np.ptp(held.timeline.step_indices(held.timestamps))) + 2 * SEGMENT
            a_member = max(size * len(held.timestamps), self.values_a_step * run // 4)
            most = max(_BATCH_VALUES // a_member, self.layout.members if self.match else 1)
            for some in split(0, len(out[0]), most):
                super().fill([a[some, steps] for a in out], held, first + some.start, slice(None))


def generator_of(
    mosaic: Mosaic, forcing: Forcing, *, seed: int, match: bool, part: Part | None = None
) -> MemberGenerator:
    first = mosaic.first
    if match and not (first.method.stores_whole_spread and forcing.has_spread):
        raise InputError(
            'match=True needs the whole spread: a state of method="moments" and, with mean=, a '
            "spread= too."
        )
    anomalies = Anomalies.of(mosaic, *(() if part is None else (part.fields, part.points)))
    for remark in anomalies.remarks:
        warn(remark)
    warn_if_short(mosaic)
    whole = first.method.fields * len(mosaic.grid_points)
    if part is None:
        return MemberGenerator(anomalies, first.layout, mosaic.grid_points, seed, match, whole)
    source: Anomalies | Refined = anomalies
    if part.weights is not None:
        source = Refined.of(mosaic, part, anomalies, forcing.timeline)
    used = sum(len(state.grid_points) for state, _, _ in part.by_region(mosaic))
    size = max(first.method.fields * used, len(part.fields) * len(part.grid_points))
    return _PartGenerator(source, part.layout, part.grid_points, seed, match, size)
