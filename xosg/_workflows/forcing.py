"""The dates to emulate, with their mean and spread: from the history, or from the user."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._inputs import tidy
from xosg._inputs.axes import Axes
from xosg._inputs.layout import Layout
from xosg._inputs.source import Source, split
from xosg._inputs.tidy import Data, Ensemble
from xosg._labels.grids import Footprint
from xosg._labels.times import Calendar, Timeline, in_utc
from xosg._model.arrays import is_value
from xosg._model.bounds import count_beyond
from xosg._runtime import warn
from xosg._state.history import History
from xosg._state.series import Series
from xosg._state.state import Emulator, State
from xosg._workflows import options
from xosg._workflows.absorb import warn_if_beyond
from xosg._workflows.part import Part
from xosg.errors import InputError, StateError

_SLAB_VALUES = 2_000_000

# Steps to the mean and the spread, each (time, field, point); no spread means the climatology's.
Reader = Callable[[ndarray], tuple[ndarray, ndarray | None]]


_OTHER_TIMES = " For other times, pass their mean=."


@dataclass(frozen=True)
class Forcing:
    timeline: Timeline
    stamps: ndarray
    rows: ndarray  # what to ask the reader for, at each stamp
    read: Reader
    has_spread: bool

    def selected(self, time: Any, advice: str = _OTHER_TIMES) -> "Forcing":
        steps = chosen(self.timeline, self.stamps, time, advice=advice)
        return replace(self, stamps=self.stamps[steps], rows=self.rows[steps])

    def holding(self, window: slice) -> "Forcing":
        """These steps, read once and for all."""
        mean, spread = self.read(self.rows[window])
        return replace(
            self,
            stamps=self.stamps[window],
            rows=np.arange(len(mean)),
            read=lambda rows: (mean[rows], None if spread is None else spread[rows]),
        )


def _as_numbers(time: Any) -> Any:
    """pandas would compare an axis of numbers with text as words, in which 10 comes before 2."""
    if isinstance(time, slice):
        return slice(_as_numbers(time.start), _as_numbers(time.stop), time.step)
    return float(time) if isinstance(time, str) else time


def chosen(
    timeline: Timeline, stamps: ndarray, time: Any, listed: bool = False, advice: str = _OTHER_TIMES
) -> ndarray:
    """The steps that xarray's label selection picks, in order of time.

    The stamps are `listed` if they are the times of `at=`.
    """
    if time is None:
        return np.arange(len(stamps))
    steps = xr.DataArray(np.arange(len(stamps)), {"time": timeline.calendar.times(stamps)})
    try:
        labels = _as_numbers(time) if timeline.calendar.name == "numbers" else in_utc(time)
        found = np.unique(steps.sel(time=labels).values)
    except (KeyError, TypeError, ValueError, IndexError):
        found = np.empty(0, int)
    if not len(found):
        raise InputError(
            f"time={time!r} is not among the {'times of at=' if listed else 'steps at hand'}, "
            f"which run from {timeline.span_text(stamps)}. Choose among those, with text such as "
            f"{timeline.calendar.text(stamps[0])!r}."
            + (" For other times, add them to at=." if listed else advice)
        )
    return found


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
    return _verified(mean, spread)


def _read_some(
    regions: list[tuple[History, ndarray]], order: ndarray, rows: ndarray
) -> tuple[ndarray, ndarray]:
    """Some points of each history. A step is read whole, because that is how it is verified."""

    def joined(kind: str) -> ndarray:
        parts = [
            np.concatenate(
                [_at_points(series, rows, places) for series in getattr(history, kind)], 1
            )
            for history, places in regions
        ]
        return np.concatenate(parts, axis=-1).take(order, axis=-1)

    return _verified(joined("means"), joined("spreads"))


def _at_points(series: Series, rows: ndarray, places: ndarray) -> ndarray:
    slabs = split(0, len(rows), max(_SLAB_VALUES // int(np.prod(series.shape[1:])), 1))
    return np.concatenate([series.points(rows[slab], places) for slab in slabs])


def _verified(mean: ndarray, spread: ndarray) -> tuple[ndarray, ndarray]:
    if not (np.isfinite(mean).all() and np.isfinite(spread).all()):
        raise StateError(
            "The state is damaged: its mean or spread has missing values. Restore it from a copy."
        )
    return mean, spread


def _history_reader(emulator: Emulator, part: Part) -> Reader:
    """Of only the part's variables, in only the regions that it needs."""
    chosen = [emulator.first.layout.names.index(name) for name in part.layout.names]
    regions, columns = [], []
    for state, own, places in part.by_region(emulator):
        assert state.history is not None
        means, spreads = (
            [kind[i] for i in chosen] for kind in (state.history.means, state.history.spreads)
        )
        regions.append((replace(state.history, means=means, spreads=spreads), places))
        columns.append(own)
    return partial(_read_some, regions, np.argsort(np.concatenate(columns)))


def _from_history(emulator: Emulator, part: Part | None) -> Forcing:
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
        partial(_read_histories, histories, emulator.columns())
        if part is None
        else _history_reader(emulator, part),
        True,
    )


# From rows to one of the user's fields, (time, field, point).
FieldReader = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class Supplied:
    """A mean or a spread that the user gave."""

    found: Ensemble
    layout: Layout
    what: str

    @classmethod
    def of(cls, emulator: Emulator, part: Part, given: Data, what: str, axes: Axes | None) -> Self:
        state, names = emulator.first, part.layout.names
        data = tidy.named_like(given, names, what)
        if what == "spread=":
            _check_takes_a_spread(state)
            if names[0] not in data and f"{names[0]}_spread" in data and "basis" not in data:
                raise InputError(
                    f"spread= has {names[0]}_spread, as a state does, in place of {names[0]}. "
                    "Give its variables the names that were fitted. If it is a state's own spread, "
                    "also pass ddof=1."
                )
        found = tidy.ensemble(
            data,
            axes=axes,
            hints=part.layout.hints(part.footprint.grid),
            variables=names,
            has_members=False,
            undated=state.timeline.calendar.name == "numbers",
        )
        state.timeline.calendar.check_same(found.calendar, what)
        return cls(found, part.layout, what)

    def source(self, footprint: Footprint, *, mask_fills: bool = False) -> Source:
        return Source.of(
            self.found,
            self.layout,
            footprint,
            self.what,
            same_members=False,
            differences=self.what == "spread=",
            mask_fills=mask_fills,
        )

    def reader(self, footprint: Footprint) -> FieldReader:
        return partial(
            _read_field,
            self.source(footprint),
            self.what,
            self.layout.fields,
            self.found.calendar,
            self.found.stamps,
        )


def _check_takes_a_spread(state: State) -> None:
    if not state.method.stores_whole_spread:
        raise InputError(
            'spread= needs a state of method="moments": the other has no place for it. Leave it '
            "out."
        )


def _read_field(
    source: Source, what: str, labels: list[str], calendar: Calendar, stamps: ndarray, rows: ndarray
) -> ndarray:
    values = source.read(rows)[:, 0]
    if (bad := ~is_value(values)).any():
        step, field, _ = np.argwhere(bad)[0]
        raise InputError(
            f"{what} has {bad.sum()} missing or infinite values in the region, the first "
            f"in {labels[field]} at {calendar.text(stamps[rows][step])}. Fill them, or leave "
            "those steps out."
        )
    if what != "spread=":
        return values
    if values.min() < -0.01 * values.max():
        raise InputError(
            f"spread= reaches {values.min():g}, but a standard deviation is never negative. Check "
            "the file."
        )
    return np.maximum(values, 0)


@dataclass(frozen=True)
class SuppliedReader:
    mean: FieldReader
    spread: FieldReader | None
    factor: float  # to a spread with divisor R - 1
    labels: list[str]
    limits: ndarray

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        part: Part,
        mean: FieldReader,
        spread: FieldReader | None,
        ddof: int,
    ) -> Self:
        members = part.layout.members
        if options.whole_number("ddof", ddof, 0) > 1:
            raise InputError(
                "ddof is 0 if the spread was worked out by dividing by the number of members, or 1 "
                f"if by one fewer; got {ddof}."
            )
        factor = float(np.sqrt((members - ddof) / (members - 1)))
        return cls(mean, spread, factor, part.layout.fields, emulator.first.limits[part.fields])

    def __call__(self, rows: ndarray) -> tuple[ndarray, ndarray | None]:
        centre = self.mean(rows)
        warn_if_beyond(self.labels, count_beyond(centre, self.limits) / centre[:, 0].size)
        return centre, None if self.spread is None else self.spread(rows) * self.factor


def _at_rows(read: FieldReader, rows: ndarray, steps: ndarray) -> ndarray:
    return read(rows[steps])


def warn_if_out_of_season(state: State, stamps: ndarray) -> None:
    """Of dates over a tenth of a year from any time of year that was fitted."""
    fitted = state.timeline
    first, last = fitted.spans.T
    seen = np.linspace(first, np.minimum(last, first + 366 * 86_400), 25).ravel()
    seen, asked = (np.floor(50 * fitted.calendar.phases(s)[:, 1]) for s in (seen, stamps))
    apart = np.abs((asked[:, None] - np.unique(seen) + 25) % 50 - 25).min(axis=1)
    if (unseen := stamps[apart > 5]).size:
        warn(
            f"The state has seen nothing of the season of {len(unseen)} steps "
            f"({fitted.span_text(unseen)}), so they get another season's spread. Update it with "
            f"more of the year{', or pass spread=' * state.method.stores_whole_spread}."
        )


def timeline_of_mean(fitted: Timeline, mean: Ensemble) -> Timeline:
    """New dates need the state's step, but may fall between its steps."""
    own = Timeline.of(mean.calendar, mean.stamps)
    return replace(fitted, settled=bool(fitted.step.size), spans=own.spans[:1]).meeting(
        own, "mean=", "Select or interpolate it to the state's step, or give its times as at= too."
    )


def _from_user(
    emulator: Emulator, part: Part, mean: Data, spread: Data | None, ddof: int, axes: Axes | None
) -> Forcing:
    fitted, given = emulator.first.timeline, Supplied.of(emulator, part, mean, "mean=", axes)
    stamps, means, spreads = given.found.stamps, given.reader(part.footprint), None
    timeline = timeline_of_mean(fitted, given.found)
    if spread is None:
        warn_if_out_of_season(emulator.first, stamps)
    else:
        other = Supplied.of(emulator, part, spread, "spread=", axes)
        if (lacking := np.setdiff1d(stamps, other.found.stamps)).size:
            raise InputError(
                f"spread= lacks {len(lacking)} of the mean's steps, {timeline.span_text(lacking)}. "
                "Give both for the same times."
            )
        rows = np.searchsorted(other.found.stamps, stamps)
        spreads = partial(_at_rows, other.reader(part.footprint), rows)
    read = SuppliedReader.of(emulator, part, means, spreads, ddof)
    return Forcing(timeline, stamps, np.arange(len(stamps)), read, spread is not None)


def of(
    emulator: Emulator,
    mean: Data | None = None,
    spread: Data | None = None,
    ddof: int = 0,
    axes: Axes | None = None,
    part: Part | None = None,
) -> Forcing:
    if mean is not None:
        return _from_user(emulator, part or Part.of(emulator), mean, spread, ddof, axes)
    if spread is not None:
        _check_takes_a_spread(emulator.first)
        raise InputError("spread= goes with the mean= of the same dates. Pass both.")
    return _from_history(emulator, part)
