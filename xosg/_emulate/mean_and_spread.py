"""The mean and the spread at a target's positions and times.

Where they are not known there, the mean and the variance are interpolated, linearly in time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._advice import option
from xosg._coords.times import Timeline
from xosg._emulate import maps
from xosg._emulate.dates import dates_of, warn_if_out_of_season
from xosg._emulate.denoise import denoised
from xosg._emulate.maps import MEAN, SPREAD, Maps
from xosg._emulate.selection import TIME
from xosg._emulate.target import Target
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._model.bounds import count_beyond, warn_if_beyond
from xosg._model.noise import segment_slices
from xosg._model.spread import window
from xosg._numerics.arrays import in_safe_precision, ratio
from xosg._runtime import warn
from xosg._state.state import Mosaic
from xosg.errors import InputError

# The mean length of a month, in seconds.
_MONTH = 2_629_746


@dataclass(frozen=True)
class _Resampled:
    """For each time that is wanted: the maps' rows on either side, and the later one's share."""

    maps: Maps
    before: ndarray
    after: ndarray
    share: ndarray

    def rows(self, steps: slice) -> ndarray:
        return np.union1d(self.before[steps], self.after[steps])

    def between(
        self, values: ndarray, rows: ndarray, steps: slice, *, is_spread: bool = False
    ) -> ndarray:
        """From values at these rows to values at the steps."""
        before, after = (np.searchsorted(rows, side[steps]) for side in (self.before, self.after))
        if np.array_equal(before, after):
            in_turn = (np.diff(before) == 1).all()
            return values[before[0] : before[-1] + 1] if in_turn else values[before]
        earlier, later = (values[side] ** (1 + is_spread) for side in (before, after))
        values = earlier + self.share[steps, None, None].astype(values.dtype) * (later - earlier)
        return np.sqrt(values) if is_spread else values


@dataclass(frozen=True)
class MeanAndSpread:
    timeline: Timeline
    timestamps: ndarray
    mean: _Resampled
    spread: _Resampled | None  # None stands for the climatology's
    fields: list[str]
    limits: ndarray

    def read_mean(self, steps: slice) -> ndarray:
        """(time, field, point)."""
        rows = self.mean.rows(steps)
        mean = self.mean.between(self.mean.maps.at_positions(rows), rows, steps)
        if self.mean.maps.what == MEAN:
            warn_if_beyond(self.fields, count_beyond(mean, self.limits) / mean[:, 0].size)
        return mean

    def read_spread(
        self, steps: slice, reach: int, usual_variance: Callable[[ndarray, np.dtype], ndarray]
    ) -> tuple[ndarray | None, ndarray | None]:
        """The spread and, with a `reach`, the root of its local level: see `LocalBlend`.

        The level comes from all the steps nearby that are known, whichever are asked for.
        """
        if (spread := self.spread) is None:
            return None, None
        windows = list(self._windows(spread, steps, reach)) if reach else []
        rows = np.unique(np.r_[(spread.rows(steps), *(near for _, near, _ in windows))])
        values = spread.maps.at_positions(rows, is_spread=True)
        found = spread.between(values, rows, steps, is_spread=True)
        if not windows:
            return found, None
        level, squares = np.empty_like(found), np.square(in_safe_precision(values[:, None])[:, 0])
        phases = spread.maps.calendar.phases(spread.maps.timestamps[rows])
        usual = usual_variance(phases, squares.dtype)
        # Steps with no spread at all, such as dry ones, keep none and do not count.
        counted = usual if values.all() else usual * (values > 0)
        for part, near, weights in windows:
            own = slice(first := np.searchsorted(rows, near.start), first + weights.shape[1])
            weights = weights.astype(squares.dtype)
            gain = ratio(
                np.tensordot(weights, squares[own], 1), np.tensordot(weights, counted[own], 1)
            )
            gain *= spread.between(usual[own], rows[own], part)
            np.sqrt(gain, out=level[part.start - steps.start : part.stop - steps.start])
        return found, level

    def _windows(
        self, spread: _Resampled, steps: slice, reach: int
    ) -> Iterator[tuple[slice, slice, ndarray]]:
        """For each segment: its steps, the rows near them, and the weights of those."""
        step, known = self.timeline.step, spread.maps.timestamps
        known = (known - known[0]) / (max(step.size, 1) * (_MONTH if step.monthly else 1))
        known = np.round(known, 0 if step.monthly else 2)
        before, after = known[spread.before[steps]], known[spread.after[steps]]
        wanted = before + spread.share[steps] * (after - before)
        for part in segment_slices(wanted):
            near, weights = window(wanted[part], known, reach)
            part = slice(steps.start + part.start, steps.start + part.stop)
            # Its usual variance is interpolated between the rows on either side.
            wide = slice(
                min(near.start, spread.before[part][0]), max(near.stop, spread.after[part][-1] + 1)
            )
            yield (
                part,
                wide,
                np.pad(weights, [(0, 0), (near.start - wide.start, wide.stop - near.stop)]),
            )


def mean_and_spread(
    mosaic: Mosaic,
    target: Target,
    time: Any = None,
    mean: Data | None = None,
    spread: Data | None = None,
    ddof: int = 0,
    axes: Axes | None = None,
    denoise: int | None = None,
) -> MeanAndSpread:
    """To `denoise` the mean, give the number of members that it is the mean of."""
    state = mosaic.first
    if spread is not None and state.spec.is_paper:
        raise InputError(
            SPREAD
            + " needs a state of "
            + option("method", "moments")
            + ": the other has no place for it.",
            advice="Leave it out.",
        )
    if spread is not None and mean is None:
        raise InputError(
            SPREAD + " goes with the " + MEAN + " of the same dates.", advice="Pass both."
        )
    spreads: Maps | None
    if mean is None:
        means, spreads = maps.from_history(mosaic, target)
    else:
        means, ddof = maps.from_user(mosaic, target, mean, axes), maps.checked_ddof(ddof)
        spreads = None if spread is None else maps.from_user(mosaic, target, spread, axes, ddof)
    timeline, timestamps = dates_of(state.timeline, target, means, time)
    if denoise:
        means, spreads = denoised(mosaic, target, means, spreads, denoise)
    resample = _between if target.weights else _exactly
    found = (
        resample(means, timestamps, timeline),
        resample(spreads, timestamps, timeline) if spreads else None,
    )
    if spreads is None and state.statistics.forecasts:
        warn(
            "Members that are drawn about a bare mean have the same spread at every lead, which "
            "is far too wide at the first ones.",
            advice=maps.ENLARGE,
        )
    if spreads is None:
        warn_if_out_of_season(state, timestamps)
    return MeanAndSpread(
        timeline, timestamps, *found, target.layout.fields, state.limits[target.fields]
    )


def _exactly(known: Maps, timestamps: ndarray, timeline: Timeline) -> _Resampled:
    if (lacking := np.setdiff1d(timestamps, known.timestamps)).size:
        raise InputError(
            known.what
            + f" lacks {len(lacking)} of the mean's steps, {timeline.span_text(lacking)}.",
            advice="Give both for the same times.",
        )
    rows = np.searchsorted(known.timestamps, timestamps)
    return _Resampled(known, rows, rows, np.zeros(len(rows)))


def _between(known: Maps, timestamps: ndarray, timeline: Timeline) -> _Resampled:
    """No gap is bridged, and a month stands for all its times."""
    given, wanted = known.timestamps, timestamps
    longest = 1.5 * np.diff(given).min(initial=timeline.step.size)
    if timeline.step.monthly:
        given, wanted, longest = timeline.step_indices(given), timeline.step_indices(wanted), 0
    before, after = np.searchsorted(given, wanted, side="right") - 1, np.searchsorted(given, wanted)
    beyond = (before < 0) | (after == len(given))
    length = given[after.clip(max=len(given) - 1)] - given[before]
    if not (lacking := np.flatnonzero(beyond | (length > longest))).size:
        return _Resampled(known, before, after, (wanted - given[before]) / np.maximum(length, 1))
    first, text, what = lacking[0], timeline.calendar.text, known.what
    if beyond[first]:
        where = "outside " + what + f", which runs from {timeline.span_text(known.timestamps)}"
    else:
        ends = (text(known.timestamps[side[first]]) for side in (before, after))
        where = "in a gap of " + what + f", between {' and '.join(ends)}"
    others = f" In all it lacks {len(lacking)} of the times." * (len(lacking) > 1)
    advice = "Leave those times out, as with " + TIME + "; or pass the " + MEAN + " for them."
    if what in (MEAN, SPREAD):
        advice = "Give " + what + " for those times, or leave them out with " + TIME + "."
    raise InputError(
        f"The time {text(timestamps[first])} is " + where + f".{others}", advice=advice
    )
