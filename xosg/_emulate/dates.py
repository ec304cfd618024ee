"""The times to draw at, which may lie between the state's steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._advice import option
from xosg._coords.times import Calendar, Step, Timeline
from xosg._emulate.maps import MEAN, SPREAD, Maps
from xosg._emulate.selection import chosen
from xosg._emulate.target import Target
from xosg._model.bridge import Ticks
from xosg._runtime import warn
from xosg._state.state import State
from xosg.errors import InputError


@dataclass(frozen=True)
class FineTimeline(Timeline):
    """Its step indices are fractions, counted as the state counts them."""

    origin: int = 0  # the timestamp of one of the state's steps

    def step_indices(self, timestamps: ndarray, origin: int | None = None) -> ndarray:
        counted = (timestamps - self.origin) / self.step.size + self._origin_index
        steps, ticks = self.ticks.split(counted)
        return steps + ticks / self.ticks.count

    @cached_property
    def _origin_index(self) -> int:
        return int(super().step_indices(np.array([self.origin]), self.origin)[0])

    @cached_property
    def ticks(self) -> Ticks:
        return Ticks.of(None if self.calendar.name == "numbers" else self.step.size)

    @property
    def runs(self) -> ndarray:
        return np.floor(super().runs).astype(np.int64)

    def phases_of(self, steps: ndarray) -> ndarray:
        return self.calendar.phases(self.origin + (steps - self._origin_index) * self.step.size)


def dates_of(fitted: Timeline, target: Target, mean: Maps, time: Any) -> tuple[Timeline, ndarray]:
    """Those that `time` selects, of the times of at= or else of the mean; and their timeline."""
    timeline, timestamps, given = fitted, mean.timestamps, mean.what is MEAN
    spans = timestamps[None, [0, -1]] if given else fitted.spans
    if target.times is not None:
        timeline = _fine(fitted, Calendar.of(target.times), spans)
        timestamps = np.unique(timeline.calendar.timestamps(target.times))
    elif given:
        # Sites must agree with the whole that is drawn about the same mean, if it can be.
        regular = len(timestamps) > 2 and Step.of(mean.calendar, timestamps, True) == fitted.step
        fine = target.weights and not regular
        timeline = _fine(fitted, mean.calendar, spans) if fine else _on_own_steps(fitted, mean)
    timestamps = timestamps[chosen(timeline, timestamps, time, target.times is not None)]
    _check_meaningful(timeline, timestamps, target)
    return timeline, timestamps


def _fine(fitted: Timeline, calendar: Calendar, spans: ndarray) -> Timeline:
    if fitted.step.monthly or not fitted.step.size:
        return replace(fitted, calendar=calendar, spans=spans)
    return FineTimeline(calendar, fitted.step, True, spans, int(fitted.spans[0, 0]))


def _on_own_steps(fitted: Timeline, mean: Maps) -> Timeline:
    """New dates need the state's step, but may fall between its steps."""
    own = Timeline.of(mean.calendar, mean.timestamps)
    advice = (
        "Select or interpolate it to the state's step, or give its times as "
        + option("at")
        + " too."
    )
    return replace(fitted, settled=bool(fitted.step.size), spans=own.spans[:1]).meeting(
        own, MEAN, advice
    )


def _check_meaningful(timeline: Timeline, timestamps: ndarray, target: Target) -> None:
    """A value that stands for a whole step has no meaning between steps."""
    step_indices, step = timeline.step_indices(timestamps), timeline.step.text(timeline.calendar)
    if timeline.step.monthly and not np.diff(step_indices).all():
        raise InputError(
            f"The state's step is {step}, and each value stands for that whole period.",
            advice="Give one time for each.",
        )
    between, layout = timestamps[step_indices % 1 > 0], target.layout
    if len(between) and (totals := [q.name for q in layout.quantities if q.is_total]):
        others = [name for name in layout.names if name not in totals]
        rest = ", and the rest with " + option("variables", others) if others else ""
        raise InputError(
            f"{', '.join(totals)}: a total over a step of {step} cannot be split, and "
            f"{timeline.calendar.text(between[0])} is between steps.",
            advice="Draw it at the state's steps" + rest + ".",
        )


def warn_if_out_of_season(state: State, timestamps: ndarray) -> None:
    """Of dates over a tenth of a year from any time of year that was fitted."""
    fitted = state.timeline
    first, last = fitted.spans.T
    seen = np.linspace(first, np.minimum(last, first + 366 * 86_400), 25).ravel()
    seen, asked = (np.floor(50 * fitted.calendar.phases(s)[:, 1]) for s in (seen, timestamps))
    apart = np.abs((asked[:, None] - np.unique(seen) + 25) % 50 - 25).min(axis=1)
    if (unseen := timestamps[apart > 5]).size:
        spread = "" if state.spec.is_paper else ", or pass " + SPREAD
        warn(
            f"The state has seen nothing of the season of {len(unseen)} steps "
            f"({fitted.span_text(unseen)}), so they get another season's spread.",
            advice="Update it with more of the year" + spread + ".",
        )
