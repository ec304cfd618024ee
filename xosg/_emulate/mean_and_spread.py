"""The mean and the spread at a target's positions and times.

Where they are not known there, the mean and the variance are interpolated, linearly in time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._advice import option
from xosg._coords.times import Timeline
from xosg._coords.weights import weighted
from xosg._emulate import maps
from xosg._emulate.dates import dates_of, warn_if_out_of_season
from xosg._emulate.maps import MEAN, SPREAD, Maps
from xosg._emulate.selection import TIME
from xosg._emulate.target import Target
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._model.bounds import count_beyond, warn_if_beyond
from xosg._state.state import Mosaic
from xosg.errors import InputError


@dataclass(frozen=True)
class _Resampled:
    """For each time that is wanted: the maps' rows on either side, and the later one's share."""

    maps: Maps
    before: ndarray
    after: ndarray
    share: ndarray

    def read(self, steps: slice | ndarray, *, as_variance: bool = False) -> ndarray:
        before, after, weights = self.before[steps], self.after[steps], self.maps.weights
        if weights is None and np.array_equal(before, after):
            return self.maps.read(before)
        rows = np.union1d(before, after)
        values = self.maps.read(rows) ** (2 if as_variance else 1)
        if weights:
            values = weighted(weights.variance if as_variance else weights.mean, values)
        earlier, later = (values[np.searchsorted(rows, side)] for side in (before, after))
        values = earlier + self.share[steps, None, None].astype(values.dtype) * (later - earlier)
        return np.sqrt(values) if as_variance else values


@dataclass(frozen=True)
class MeanAndSpread:
    timeline: Timeline
    timestamps: ndarray
    mean: _Resampled
    spread: _Resampled | None  # None stands for the climatology's
    fields: list[str]
    limits: ndarray

    def read(self, steps: slice) -> tuple[ndarray, ndarray | None]:
        """Each is (time, field, point)."""
        mean = self.mean.read(steps)
        if self.mean.maps.what == MEAN:
            warn_if_beyond(self.fields, count_beyond(mean, self.limits) / mean[:, 0].size)
        return mean, self.spread.read(steps, as_variance=True) if self.spread else None


def mean_and_spread(
    mosaic: Mosaic,
    target: Target,
    time: Any = None,
    mean: Data | None = None,
    spread: Data | None = None,
    ddof: int = 0,
    axes: Axes | None = None,
) -> MeanAndSpread:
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
    resample = _between if target.weights else _exactly
    found = (
        resample(means, timestamps, timeline),
        resample(spreads, timestamps, timeline) if spreads else None,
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
