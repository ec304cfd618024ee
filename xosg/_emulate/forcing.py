"""The dates to emulate, with their mean and spread: from the history, or from the user."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._coords.grids import GridPoints
from xosg._coords.times import Calendar, Timeline
from xosg._emulate.part import Part
from xosg._emulate.selection import OTHER_TIMES, chosen
from xosg._ensemble import tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import Source, split
from xosg._ensemble.tidy import Data, Ensemble
from xosg._fit.absorb import warn_if_beyond
from xosg._model.bounds import count_beyond
from xosg._numerics.arrays import is_value
from xosg._runtime import warn
from xosg._state.history import History
from xosg._state.series import Series
from xosg._state.state import Mosaic, State
from xosg.errors import InputError, StateError

_SLAB_VALUES = 2_000_000

# Steps to the mean and the spread, each (time, field, point); no spread means the climatology's.
Reader = Callable[[ndarray], tuple[ndarray, ndarray | None]]


@dataclass(frozen=True)
class Forcing:
    timeline: Timeline
    timestamps: ndarray
    rows: ndarray  # what to ask the reader for, at each stamp
    read: Reader
    has_spread: bool

    def selected(self, time: Any, advice: str = OTHER_TIMES) -> "Forcing":
        steps = chosen(self.timeline, self.timestamps, time, advice=advice)
        return replace(self, timestamps=self.timestamps[steps], rows=self.rows[steps])

    def holding(self, window: slice) -> "Forcing":
        """These steps, read once and for all."""
        mean, spread = self.read(self.rows[window])
        return replace(
            self,
            timestamps=self.timestamps[window],
            rows=np.arange(len(mean)),
            read=lambda rows: (mean[rows], None if spread is None else spread[rows]),
        )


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


def _history_reader(mosaic: Mosaic, part: Part) -> Reader:
    """Of only the part's variables, in only the regions that it needs."""
    chosen = [mosaic.first.layout.names.index(name) for name in part.layout.names]
    regions, columns = [], []
    for state, own, places in part.by_region(mosaic):
        assert state.history is not None
        means, spreads = (
            [kind[i] for i in chosen] for kind in (state.history.means, state.history.spreads)
        )
        regions.append((replace(state.history, means=means, spreads=spreads), places))
        columns.append(own)
    return partial(_read_some, regions, np.argsort(np.concatenate(columns)))


def _from_history(mosaic: Mosaic, part: Part | None) -> Forcing:
    histories = [state.history for state in mosaic.states if state.history is not None]
    if not histories or not len(histories[0].times):
        raise InputError(
            "This state holds no history, so it emulates from a mean that you supply. Pass mean=."
        )
    timeline = mosaic.first.timeline
    timestamps = timeline.calendar.timestamps(histories[0].times)
    return Forcing(
        timeline,
        timestamps,
        np.arange(len(timestamps)),
        partial(_read_histories, histories, mosaic.columns())
        if part is None
        else _history_reader(mosaic, part),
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
    def of(cls, mosaic: Mosaic, part: Part, given: Data, what: str, axes: Axes | None) -> Self:
        state, names = mosaic.first, part.layout.names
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
            hints=part.layout.hints(part.grid_points.grid),
            variables=names,
            has_members=False,
            undated=state.timeline.calendar.name == "numbers",
        )
        state.timeline.calendar.check_same(found.calendar, what)
        return cls(found, part.layout, what)

    def source(self, grid_points: GridPoints, *, mask_fills: bool = False) -> Source:
        return Source.of(
            self.found,
            self.layout,
            grid_points,
            self.what,
            same_members=False,
            differences=self.what == "spread=",
            mask_fills=mask_fills,
        )

    def reader(self, grid_points: GridPoints) -> FieldReader:
        return partial(
            _read_field,
            self.source(grid_points),
            self.what,
            self.layout.fields,
            self.found.calendar,
            self.found.timestamps,
        )


def _check_takes_a_spread(state: State) -> None:
    if not state.method.stores_whole_spread:
        raise InputError(
            'spread= needs a state of method="moments": the other has no place for it. Leave it '
            "out."
        )


def _read_field(
    source: Source,
    what: str,
    labels: list[str],
    calendar: Calendar,
    timestamps: ndarray,
    rows: ndarray,
) -> ndarray:
    values = source.read(rows)[:, 0]
    if (bad := ~is_value(values)).any():
        step, field, _ = np.argwhere(bad)[0]
        raise InputError(
            f"{what} has {bad.sum()} missing or infinite values in the region, the first "
            f"in {labels[field]} at {calendar.text(timestamps[rows][step])}. Fill them, or leave "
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
        mosaic: Mosaic,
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
        return cls(mean, spread, factor, part.layout.fields, mosaic.first.limits[part.fields])

    def __call__(self, rows: ndarray) -> tuple[ndarray, ndarray | None]:
        centre = self.mean(rows)
        warn_if_beyond(self.labels, count_beyond(centre, self.limits) / centre[:, 0].size)
        return centre, None if self.spread is None else self.spread(rows) * self.factor


def _at_rows(read: FieldReader, rows: ndarray, steps: ndarray) -> ndarray:
    return read(rows[steps])


def warn_if_out_of_season(state: State, timestamps: ndarray) -> None:
    """Of dates over a tenth of a year from any time of year that was fitted."""
    fitted = state.timeline
    first, last = fitted.spans.T
    seen = np.linspace(first, np.minimum(last, first + 366 * 86_400), 25).ravel()
    seen, asked = (np.floor(50 * fitted.calendar.phases(s)[:, 1]) for s in (seen, timestamps))
    apart = np.abs((asked[:, None] - np.unique(seen) + 25) % 50 - 25).min(axis=1)
    if (unseen := timestamps[apart > 5]).size:
        warn(
            f"The state has seen nothing of the season of {len(unseen)} steps "
            f"({fitted.span_text(unseen)}), so they get another season's spread. Update it with "
            f"more of the year{', or pass spread=' * state.method.stores_whole_spread}."
        )


def timeline_of_mean(fitted: Timeline, mean: Ensemble) -> Timeline:
    """New dates need the state's step, but may fall between its steps."""
    own = Timeline.of(mean.calendar, mean.timestamps)
    return replace(fitted, settled=bool(fitted.step.size), spans=own.spans[:1]).meeting(
        own, "mean=", "Select or interpolate it to the state's step, or give its times as at= too."
    )


def _from_user(
    mosaic: Mosaic, part: Part, mean: Data, spread: Data | None, ddof: int, axes: Axes | None
) -> Forcing:
    fitted, given = mosaic.first.timeline, Supplied.of(mosaic, part, mean, "mean=", axes)
    timestamps, means, spreads = given.found.timestamps, given.reader(part.grid_points), None
    timeline = timeline_of_mean(fitted, given.found)
    if spread is None:
        warn_if_out_of_season(mosaic.first, timestamps)
    else:
        other = Supplied.of(mosaic, part, spread, "spread=", axes)
        if (lacking := np.setdiff1d(timestamps, other.found.timestamps)).size:
            raise InputError(
                f"spread= lacks {len(lacking)} of the mean's steps, {timeline.span_text(lacking)}. "
                "Give both for the same times."
            )
        rows = np.searchsorted(other.found.timestamps, timestamps)
        spreads = partial(_at_rows, other.reader(part.grid_points), rows)
    read = SuppliedReader.of(mosaic, part, means, spreads, ddof)
    return Forcing(timeline, timestamps, np.arange(len(timestamps)), read, spread is not None)


def of(
    mosaic: Mosaic,
    mean: Data | None = None,
    spread: Data | None = None,
    ddof: int = 0,
    axes: Axes | None = None,
    part: Part | None = None,
) -> Forcing:
    if mean is not None:
        return _from_user(mosaic, part or Part.of(mosaic), mean, spread, ddof, axes)
    if spread is not None:
        _check_takes_a_spread(mosaic.first)
        raise InputError("spread= goes with the mean= of the same dates. Pass both.")
    return _from_history(mosaic, part)
