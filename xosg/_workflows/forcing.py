"""The dates to emulate, with their mean and spread: from the history, or from the user."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._inputs import tidy
from xosg._inputs.axes import Axes
from xosg._inputs.source import Source
from xosg._inputs.tidy import Data, Ensemble
from xosg._labels.times import Timeline, in_utc
from xosg._model.arrays import is_value
from xosg._model.bounds import count_beyond
from xosg._runtime import warn
from xosg._state.history import History
from xosg._state.state import Emulator
from xosg._workflows import options
from xosg._workflows.absorb import warn_if_beyond
from xosg.errors import InputError, StateError

# Steps to the mean and the spread, each (time, field, point); no spread means the climatology's.
Reader = Callable[[ndarray], tuple[ndarray, ndarray | None]]


@dataclass(frozen=True)
class Forcing:
    timeline: Timeline
    stamps: ndarray
    rows: ndarray  # what to ask the reader for, at each stamp
    read: Reader
    has_spread: bool

    def selected(self, time: Any) -> "Forcing":
        """The steps that xarray's label selection picks, in order of time."""
        if time is None:
            return self
        steps = xr.DataArray(
            np.arange(len(self.stamps)), {"time": self.timeline.calendar.times(self.stamps)}
        )
        try:
            chosen = np.unique(steps.sel(time=in_utc(time)).values)
        except (KeyError, TypeError, ValueError, IndexError):
            chosen = np.empty(0, int)
        if not len(chosen):
            raise InputError(
                f"time={time!r} is not among the steps at hand, which run from "
                f"{self.timeline.span_text(self.stamps)}. Give labels as for .sel, and a year as "
                "text. For other dates, pass their mean=."
            )
        return replace(self, stamps=self.stamps[chosen], rows=self.rows[chosen])


def _read_histories(
    histories: list[History], columns: list[ndarray | slice], rows: ndarray
) -> tuple[ndarray, ndarray]:
    parts = [history.read(rows) for history in histories]
    if len(parts) == 1 and isinstance(columns[0], slice):
        mean, spread = parts[0]
    else:
        order = np.argsort(np.r_[tuple(columns)])
        mean, spread = (
            np.concatenate(kind, axis=-1)[..., order] for kind in zip(*parts, strict=True)
        )
    if not np.isfinite(mean.sum(dtype=float) + spread.sum(dtype=float)):
        raise StateError(
            "The state is damaged: its mean or spread has missing values. Restore it from a copy."
        )
    return mean, spread


def _from_history(emulator: Emulator) -> Forcing:
    histories = [state.history for state in emulator.states if state.history is not None]
    if not histories or not len(histories[0].times):
        raise InputError(
            "This state holds no history, so it emulates from a mean that you supply. Pass mean=."
        )
    timeline = emulator.first.timeline
    stamps = timeline.calendar.stamps(histories[0].times)
    return Forcing(
        timeline,
        stamps,
        np.arange(len(stamps)),
        partial(_read_histories, histories, emulator.columns()),
        True,
    )


@dataclass(frozen=True)
class _Supplied:
    source: Source
    rows: ndarray
    what: str
    labels: list[str]

    def read(self, steps: ndarray) -> ndarray:
        values = self.source.read(self.rows[steps])[:, 0]
        if (bad := ~is_value(values)).any():
            raise InputError(
                f"{self.what} has {bad.sum()} missing or infinite values in the region, the first "
                f"in {self.labels[np.nonzero(bad)[1][0]]}. Fill them, or leave those steps out."
            )
        return values


def _read_supplied(
    mean: _Supplied, spread: _Supplied | None, factor: float, limits: ndarray, steps: ndarray
) -> tuple[ndarray, ndarray | None]:
    centre = mean.read(steps)
    warn_if_beyond(mean.labels, count_beyond(centre, limits) / centre[:, 0].size)
    if spread is None:
        return centre, None
    values = spread.read(steps)
    if values.min() < -0.01 * values.max():
        raise InputError(
            f"spread= reaches {values.min():g}, but a standard deviation is never negative. Check "
            "the file."
        )
    return centre, np.maximum(values, 0) * factor


def _field(
    emulator: Emulator, given: Data, what: str, axes: Axes | None, differences: bool = False
) -> tuple[Ensemble, Source]:
    layout = emulator.first.layout
    data = tidy.named_like(given, layout.names, what)
    found = tidy.ensemble(
        data,
        axes=axes,
        hints=layout.hints(emulator.footprint.grid),
        variables=layout.names,
        has_members=False,
    )
    emulator.first.timeline.calendar.check_same(found.calendar, what)
    return found, Source.of(
        found, layout, emulator.footprint, what, same_members=False, differences=differences
    )


def _warn_if_out_of_season(fitted: Timeline, stamps: ndarray) -> None:
    """Of dates over a tenth of a year from any time of year that was fitted."""
    first, last = fitted.spans.T
    seen = np.linspace(first, np.minimum(last, first + 366 * 86_400), 25).ravel()
    seen, asked = (np.floor(50 * fitted.calendar.phases(s)[:, 1]) for s in (seen, stamps))
    apart = np.abs((asked[:, None] - np.unique(seen) + 25) % 50 - 25).min(axis=1)
    if (unseen := stamps[apart > 5]).size:
        warn(
            f"The state has seen nothing of the season of {len(unseen)} steps "
            f"({fitted.span_text(unseen)}), so they get another season's spread. Update it with "
            "more of the year, or pass spread=."
        )


def _from_user(
    emulator: Emulator, mean: Data, spread: Data | None, ddof: int, axes: Axes | None
) -> Forcing:
    state = emulator.first
    found, source = _field(emulator, mean, "mean=", axes)
    own = Timeline.of(found.calendar, found.stamps)
    # New dates need the state's step, but may fall between its steps.
    timeline = replace(
        state.timeline, settled=bool(state.timeline.step.size), spans=own.spans[:1]
    ).meeting(own, "mean=")
    steps = np.arange(len(found.stamps))
    means, spreads = _Supplied(source, steps, "mean=", state.layout.fields), None
    if spread is None:
        _warn_if_out_of_season(state.timeline, found.stamps)
    else:
        if not state.method.stores_whole_spread:
            raise InputError(
                'spread= needs a state of method="moments": the other has no place for it. Pass '
                "mean= alone."
            )
        other, source = _field(emulator, spread, "spread=", axes, differences=True)
        if (lacking := np.setdiff1d(found.stamps, other.stamps)).size:
            raise InputError(
                f"spread= lacks {len(lacking)} of the mean's steps, {timeline.span_text(lacking)}. "
                "Give both for the same times."
            )
        spreads = _Supplied(
            source,
            np.searchsorted(other.stamps, found.stamps),
            "spread=",
            state.layout.fields,
        )
    members = state.layout.members
    if options.whole_number("ddof", ddof, 0) > 1:
        raise InputError(f"ddof is 0 for a spread with divisor R, or 1 for R - 1; got {ddof}.")
    factor = float(np.sqrt((members - ddof) / (members - 1)))
    return Forcing(
        timeline,
        found.stamps,
        steps,
        partial(_read_supplied, means, spreads, factor, state.limits),
        spread is not None,
    )


def of(
    emulator: Emulator,
    mean: Data | None = None,
    spread: Data | None = None,
    ddof: int = 0,
    axes: Axes | None = None,
) -> Forcing:
    if mean is not None:
        return _from_user(emulator, mean, spread, ddof, axes)
    if spread is not None:
        raise InputError("spread= goes with the mean= of the same dates. Pass both.")
    return _from_history(emulator)
