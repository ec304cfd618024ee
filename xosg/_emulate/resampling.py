"""The mean and the spread at the positions and times of `at=`.

They are the user's own where those are given there. Otherwise the mean and the variance are
interpolated, linearly in time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy import ndarray

from xosg._coords.grids import GridPoints
from xosg._coords.times import Calendar, Step, Timeline
from xosg._coords.weights import Weights, weighted
from xosg._emulate import forcing
from xosg._emulate.forcing import FieldReader, Forcing, Reader, Supplied, SuppliedReader
from xosg._emulate.part import Part, distances
from xosg._emulate.refined import FineTimeline
from xosg._ensemble.sites import Wanted
from xosg._ensemble.totals import is_total
from xosg._numerics.arrays import is_value
from xosg._state.state import Mosaic
from xosg.errors import InputError


@dataclass(frozen=True)
class _Bracket:
    """For each time that is wanted: the known rows on either side, and the later one's share."""

    before: ndarray
    after: ndarray
    share: ndarray

    @classmethod
    def of(
        cls, known: ndarray, timestamps: ndarray, timeline: Timeline, what: str, advice: str
    ) -> Self:
        wanted, given = timestamps, known
        longest = 1.5 * np.diff(known).min(initial=timeline.step.size)
        if timeline.step.monthly:
            known, wanted, longest = timeline.step_indices(known), timeline.step_indices(wanted), 0
        before = np.searchsorted(known, wanted, side="right") - 1
        after = np.searchsorted(known, wanted)
        beyond = (before < 0) | (after == len(known))
        length = known[after.clip(max=len(known) - 1)] - known[before]
        if (lacking := np.flatnonzero(beyond | (length > longest))).size:
            first, text = lacking[0], timeline.calendar.text
            where = (
                f"outside {what}, which runs from {timeline.span_text(given)}"
                if beyond[first]
                else f"in a gap of {what}, between {text(given[before[first]])} and "
                f"{text(given[after[first]])}"
            )
            others = f" In all it lacks {len(lacking)} of the times." * (len(lacking) > 1)
            raise InputError(f"The time {text(timestamps[first])} is {where}.{others} {advice}")
        return cls(before, after, (wanted - known[before]) / np.maximum(length, 1))

    def rows(self, steps: ndarray) -> ndarray:
        return np.union1d(self.before[steps], self.after[steps])

    def between(self, values: ndarray, steps: ndarray) -> ndarray:
        """From values at `rows(steps)` to values at the steps."""
        rows = self.rows(steps)
        earlier, later = (
            values[np.searchsorted(rows, s[steps])] for s in (self.before, self.after)
        )
        return earlier + self.share[steps, None, None].astype(values.dtype) * (later - earlier)


@dataclass(frozen=True)
class _Resampler:
    bracket: _Bracket
    weights: Weights | None

    def mean(self, values: ndarray, steps: ndarray) -> ndarray:
        values = weighted(self.weights.mean, values) if self.weights else values
        return self.bracket.between(values, steps)

    def spread(self, values: ndarray, steps: ndarray) -> ndarray:
        variance = np.square(values)
        variance = weighted(self.weights.variance, variance) if self.weights else variance
        return np.sqrt(self.bracket.between(variance, steps))

    def both(self, read: Reader, steps: ndarray) -> tuple[ndarray, ndarray]:
        mean, spread = read(self.bracket.rows(steps))
        assert spread is not None
        return self.mean(mean, steps), self.spread(spread, steps)

    def one(
        self, kind: Callable[[ndarray, ndarray], ndarray], read: FieldReader, steps: ndarray
    ) -> ndarray:
        return kind(read(self.bracket.rows(steps)), steps)


def _cells_to_read(
    given: Supplied, mosaic: Mosaic, part: Part
) -> tuple[GridPoints, Weights | None]:
    """The positions themselves if the field has them, and else the cells to interpolate from."""
    grid, wanted = given.found.grid, part.grid_points
    as_fitted = (
        len(grid.dims) == len(mosaic.grid_points.grid.dims)
        and (grid.find(mosaic.grid_points.grid) >= 0).all()
    )
    try:
        wanted.cells_in(grid, given.what)
    except InputError:
        # Sites of the user's own are not interpolated between: one that is lacking is a mistake.
        if len(grid.dims) < 2 and not as_fitted:
            raise
    else:
        return wanted, None
    cells = np.flatnonzero(grid.known)
    first = given.source(GridPoints(grid, cells), mask_fills=True).read(slice(1))
    usable = GridPoints(grid, cells[is_value(first).all(axis=(0, 1, 2))])
    lon, lat = wanted.grid.lon[wanted.cells], wanted.grid.lat[wanted.cells]
    covered = distances(usable, wanted.grid, wanted.cells) <= 1.5 * grid.spacing
    if not as_fitted:
        covered &= grid.outline(grid.known).contains(lon, lat)
    if (lacking := np.flatnonzero(~covered)).size:
        raise InputError(
            f"{given.what} has no values near {len(lacking)} of the {len(wanted)} positions, such "
            f"as longitude {lon[lacking[0]]:g}, latitude {lat[lacking[0]]:g}. It has {grid}. Give "
            "data that cover them."
        )
    weights = Weights.of(usable, wanted, smooth=False)
    return GridPoints(grid, usable.cells[weights.points]), weights


def _fine(fitted: Timeline, calendar: Calendar, spans: ndarray) -> Timeline:
    if fitted.step.monthly or not fitted.step.size:
        return replace(fitted, calendar=calendar, spans=spans)
    return FineTimeline(calendar, fitted.step, True, spans, int(fitted.spans[0, 0]))


def _times(timeline: Timeline, timestamps: ndarray, time: Any, part: Part, at: Wanted) -> ndarray:
    """Those that `time` selects. What has no meaning between steps is refused."""
    timestamps = timestamps[forcing.chosen(timeline, timestamps, time, at.times is not None)]
    step_indices, step = timeline.step_indices(timestamps), timeline.step.text(timeline.calendar)
    if timeline.step.monthly and not np.diff(step_indices).all():
        raise InputError(
            f"The state's step is {step}, and each value stands for that whole period. Give one "
            "time for each."
        )
    between = timestamps[step_indices % 1 > 0]
    if len(between) and (totals := [q.name for q in part.layout.quantities if is_total(q)]):
        others = [name for name in part.layout.names if name not in totals]
        raise InputError(
            f"{', '.join(totals)}: a total over a step of {step} cannot be split, and "
            f"{timeline.calendar.text(between[0])} is between steps. Draw it at the state's steps"
            + (f", and the rest with variables={others}." if others else ".")
        )
    return timestamps


def from_history(stored: Forcing, part: Part, at: Wanted, time: Any) -> Forcing:
    timeline, timestamps = stored.timeline, stored.timestamps
    if at.times is not None:
        timeline = _fine(timeline, Calendar.of(at.times), timeline.spans)
        timestamps = np.unique(timeline.calendar.timestamps(at.times))
    timestamps = _times(timeline, timestamps, time, part, at)
    advice = "Leave those times out, as with time=; or pass the mean= for them."
    bracket = _Bracket.of(stored.timestamps, timestamps, timeline, "the record", advice)
    read = partial(_Resampler(bracket, part.weights).both, stored.read)
    return Forcing(timeline, timestamps, np.arange(len(timestamps)), read, True)


def from_user(
    mosaic: Mosaic,
    part: Part,
    at: Wanted,
    time: Any,
    *,
    mean: Supplied,
    spread: Supplied | None,
    ddof: int,
) -> Forcing:
    fitted, calendar, timestamps = mosaic.first.timeline, mean.found.calendar, mean.found.timestamps
    spans = timestamps[None, [0, -1]]
    if at.times is not None:
        timeline = _fine(fitted, Calendar.of(at.times), spans)
        timestamps = np.unique(timeline.calendar.timestamps(at.times))
    elif len(timestamps) > 2 and Step.of(calendar, timestamps, True) == fitted.step:
        # Such a mean needs no `at`, and the sites must agree with the whole drawn about it.
        timeline = forcing.timeline_of_mean(fitted, mean.found)
    else:
        timeline = _fine(fitted, calendar, spans)
    timestamps = _times(timeline, timestamps, time, part, at)

    def reader(given: Supplied) -> FieldReader:
        cells, weights = _cells_to_read(given, mosaic, part)
        advice = f"Give {given.what} for those times, or leave them out with time=."
        bracket = _Bracket.of(given.found.timestamps, timestamps, timeline, given.what, advice)
        resampler = _Resampler(bracket, weights)
        kind = resampler.mean if given is mean else resampler.spread
        return partial(resampler.one, kind, given.reader(cells))

    read = SuppliedReader.of(mosaic, part, reader(mean), reader(spread) if spread else None, ddof)
    if spread is None:
        forcing.warn_if_out_of_season(mosaic.first, timestamps)
    return Forcing(timeline, timestamps, np.arange(len(timestamps)), read, spread is not None)
