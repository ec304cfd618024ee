"""From a model and dates to members: anomalies, the mean, bounds and matching."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product, repeat

import numpy as np
from numpy import ndarray

from xosg._inputs.layout import Layout
from xosg._labels.grids import Footprint
from xosg._model import bounds
from xosg._model.climatology import Climatology
from xosg._model.noise import Noise
from xosg._model.sampler import Sampler
from xosg._runtime import blas_for, single_threaded_blas, threaded_map, warn
from xosg._state.state import Emulator, State
from xosg._workflows.forcing import Forcing
from xosg.errors import InputError, ShortRecordWarning


@dataclass(frozen=True)
class RegionGenerator:
    """Draws one state's points."""

    sampler: Sampler
    noise: Noise
    runs: ndarray
    climate: Climatology | None
    columns: ndarray | slice
    limits: ndarray
    near_bound: ndarray

    def segments(
        self,
        members: ndarray,
        positions: ndarray,
        phases: ndarray,
        mean: ndarray,
        spread: ndarray | None,
    ) -> Iterator[tuple[slice, ndarray, ndarray]]:
        """Steps, anomalies (time, member, field, point), and the spread used for them."""
        sampler, weather = self.sampler, None
        if self.climate is not None:
            weather = sampler.scaling.weather(
                self.climate.mean_square, self.noise, members, positions
            )
        drawn = sampler.draw(self.noise, members, positions, self.runs)
        for (steps, smooth, rough), factor in zip(
            drawn, weather or repeat(np.ones(1, self.noise.dtype)), strict=False
        ):
            if spread is not None:
                scale = sampler.scaling.denoise(spread[steps, None][..., self.columns])
            elif self.climate is not None:
                scale = (
                    self.climate.spread(phases[steps])[:, None].astype(self.noise.dtype) * factor
                )
                if self.near_bound.any():
                    expected = bounds.variance_function(mean[steps][..., self.columns], self.limits)
                    scale = self.climate.near_bounds(scale, expected[:, None], self.near_bound)
            yield steps, sampler.scaling.mix(smooth, rough, scale), scale


@dataclass(frozen=True)
class MemberGenerator:
    """All that is needed to draw any members at any steps, on whichever thread or worker."""

    regions: list[RegionGenerator]
    layout: Layout
    footprint: Footprint
    limits: list[tuple[float, float]]  # of each field
    match: bool

    def empty(self, members: int, steps: int) -> list[ndarray]:
        """For each variable, (member, time, level, cell)."""
        size = self.footprint.grid.size
        return [np.empty((members, steps, q.fields, size), q.dtype) for q in self.layout.quantities]

    def draw(
        self, forcing: Forcing, first: int, count: int, start: int, stop: int
    ) -> list[ndarray]:
        out = self.empty(count, stop - start)
        with single_threaded_blas():
            self.fill(out, forcing, first, slice(start, stop))
        return out

    def fill(self, out: list[ndarray], forcing: Forcing, first: int, window: slice) -> None:
        """Draw members from `first` on, into arrays shaped as `empty` makes them."""
        group = self.layout.members if self.match else 1
        members = np.arange(first - first % group, -(-(first + len(out[0])) // group) * group)
        stamps, timeline = forcing.stamps[window], forcing.timeline
        positions, phases = timeline.positions(stamps), timeline.calendar.phases(stamps)
        mean, spread = forcing.read(forcing.rows[window])
        points = len(self.footprint)
        for parts in zip(
            *(r.segments(members, positions, phases, mean, spread) for r in self.regions),
            strict=True,
        ):
            steps = parts[0][0]
            # One column more than there are points holds the NaN that cells outside take.
            values = np.empty(
                (len(members), steps.stop - steps.start, mean.shape[1], points + 1), mean.dtype
            )
            values[..., points] = np.nan
            inside = values[..., :points].swapaxes(0, 1)
            for region, (_, anomalies, scale) in zip(self.regions, parts, strict=True):
                centre = mean[steps, None][..., region.columns]
                if isinstance(region.columns, slice):
                    self._about(centre, anomalies, scale, region.sampler, out=inside)
                else:
                    self._about(centre, anomalies, scale, region.sampler, out=anomalies)
                    inside[..., region.columns] = anomalies
            if self.match and spread is not None:
                self._match(inside, mean[steps, None], spread[steps, None])
            for array, (_, fields) in zip(out, self.layout.slices(), strict=True):
                for row, member in zip(array, values[first - members[0] :], strict=False):
                    member[:, fields].astype(row.dtype, copy=False).take(
                        self.footprint.point_at, axis=-1, out=row[steps], mode="wrap"
                    )

    def _about(
        self, mean: ndarray, anomalies: ndarray, scale: ndarray, sampler: Sampler, out: ndarray
    ) -> None:
        """Put anomalies about the mean, within each field's bounds."""
        # Matching keeps to the bounds itself, and needs members that are not tied on them.
        bounded = [] if self.match else bounds.bounded_fields(np.array(self.limits)).tolist()
        spread = sampler.scaling.total_spread(scale) if bounded else scale
        for field, limits in enumerate(self.limits):
            own, centre = anomalies[:, :, field], mean[:, :, field]
            if field in bounded:
                out[:, :, field] = bounds.censored(
                    own, centre, spread[:, :, field], *limits, self.layout.members
                )
            else:
                np.add(own, centre, out=out[:, :, field])

    def _match(self, values: ndarray, mean: ndarray, spread: ndarray) -> None:
        size = self.layout.members
        for start, (field, limits) in product(
            range(0, values.shape[1], size), enumerate(self.limits)
        ):
            group = values[:, start : start + size, field]
            group[...] = bounds.matched(group, mean[:, :, field], spread[:, :, field], *limits)


def _region_generator(
    state: State, columns: ndarray | slice, seed: int, forcing: Forcing
) -> RegionGenerator:
    climate = None if forcing.has_spread else state.climatology()
    noise = Noise(seed, state.stream, state.layout.dtype)
    effects = state.shared.bounds.effects(state.steps)
    with blas_for(state.method.size):
        sampler = state.method.sampler(state.period, effects)
    return RegionGenerator(
        sampler=sampler,
        noise=noise,
        runs=forcing.timeline.runs,
        climate=climate,
        columns=columns,
        limits=state.limits,
        near_bound=effects.near_bound,
    )


def generator_of(
    emulator: Emulator, forcing: Forcing, *, seed: int, match: bool
) -> MemberGenerator:
    first = emulator.first
    if match and not (first.method.stores_whole_spread and forcing.has_spread):
        raise InputError(
            'match=True needs the whole spread: a state of method="moments" and, with mean=, a '
            "spread= too."
        )
    pairs = list(zip(emulator.states, emulator.columns(), strict=True))
    regions = list(threaded_map(lambda pair: _region_generator(*pair, seed, forcing), pairs))
    for remark in dict.fromkeys(remark for region in regions for remark in region.sampler.remarks):
        warn(remark)
    if shortfall := emulator.shortfall:
        warn(shortfall, ShortRecordWarning)
    limits = [(low, high) for low, high in first.limits.tolist()]
    return MemberGenerator(regions, first.layout, emulator.footprint, limits, match)
