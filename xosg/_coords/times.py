"""Time axes in any calendar, as whole numbers of steps.

A stamp is an integer: seconds since 1970 in the axis' calendar, seconds of a duration, or
millionths of a plain number. A position counts steps, so neighbours differ by one.
"""

import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python
from xosg._numerics import runs
from xosg.errors import InputError

_EPOCH = "seconds since 1970-01-01"
_ZONED = re.compile(r"\d[T ]\d[\d:.]*\s*(Z|UTC|[-+]\d\d(:?\d\d)?)$")
_DAY = 86_400
# Nanoseconds in 64 bits reach this many seconds either side of 1970: from 1678 to 2262.
_NANOSECOND_REACH = 2**63 // 10**9
_DAYS_A_YEAR = {"noleap": 365, "all_leap": 366, "360_day": 360, "julian": 365.25}
_UNDATED = ("numbers", "durations")
# Steps that came only in ones and twos settle the time step once there are more than this many.
_MOST_UNSETTLED = 64
_TO_COARSER = in_python(
    "Select the times that fall on the state's steps. Only if the state was fitted to means or "
    "totals over a step, resample to those instead."
)
_TO_FINER = (
    "Give data at the state's step, or fit a state of its own. Do not interpolate: that lessens "
    "the members' spread."
)


def as_dates(times: list) -> ndarray:
    """In the unit that pandas would give them, or a coarser one if pandas 2 cannot hold them."""
    try:
        return pd.DatetimeIndex(times).values
    except pd.errors.OutOfBoundsDatetime:
        return np.array(times, "M8[us]")


def in_utc(selection: object) -> object:
    """A selection of times, as for .sel, with any that have a zone put in UTC, as axes are."""
    if isinstance(selection, slice):
        return slice(in_utc(selection.start), in_utc(selection.stop), selection.step)
    if isinstance(selection, xr.DataArray):
        zoned = isinstance(selection.dtype, pd.DatetimeTZDtype)
        selection = selection.data if zoned else selection.values
    if isinstance(selection, ndarray) and not selection.ndim:
        selection = selection[()]
    if isinstance(selection, str) and _ZONED.search(selection):
        return pd.Timestamp(selection).tz_convert(None).isoformat()
    if isinstance(selection, datetime) and selection.tzinfo is not None:
        # As text, it selects from cftime's dates as well as from NumPy's.
        return pd.Timestamp(selection).tz_convert(None).isoformat()
    if pd.api.types.is_list_like(selection) and isinstance(selection, Iterable):
        if isinstance(selection, ndarray) and selection.dtype.kind not in "OU":
            return selection
        given = list(selection)
        plain = [in_utc(time) for time in given]
        return selection if all(map(operator.is_, given, plain)) else as_dates(plain)
    return selection


@dataclass(frozen=True)
class Calendar:
    """How stamps are written: a CF calendar or an undated kind, and a NumPy type or cftime."""

    name: str
    dtype: str

    @classmethod
    def of(cls, times: ndarray) -> "Calendar":
        kind = times.dtype.kind
        if kind in "Mmiuf":
            return cls({"M": "standard", "m": "durations"}.get(kind, "numbers"), times.dtype.name)
        if not hasattr(times.flat[0], "calendar"):
            raise InputError(
                f"Times such as {times.flat[0]!r} are neither dates nor numbers.",
                advice=in_python(
                    "Convert them with pandas.to_datetime(times, format=...): with no format, it "
                    "may swap days and months."
                ),
            )
        return cls(times.flat[0].calendar, "cftime")

    @property
    def dated(self) -> bool:
        return self.name not in _UNDATED

    def check_same(self, other: "Calendar", what: str, advice: str = "") -> None:
        if len({c.name.replace("proleptic_gregorian", "standard") for c in (self, other)}) > 1:
            # Aligned on the year, dates would move, and monthly steps would no longer be regular.
            options = ", align_on='date'" * ("360_day" in (self.name, other.name))
            advice = advice or in_python(
                f"Convert it with convert_calendar({self.name!r}{options})."
                if self.dated and other.dated
                else f"Give it {'dates' if self.dated else self.name} as its times."
            )
            raise InputError(
                "The calendar of " + what + f" is {other.name!r}, but {self.name!r} is expected.",
                advice=advice,
            )

    def timestamps(self, times: ndarray) -> ndarray:
        if times.dtype.kind == "O":
            return np.round(cftime.date2num(times, _EPOCH) if len(times) else []).astype(np.int64)
        if np.isnan(times).any():
            raise InputError(
                f"{np.isnan(times).sum()} times are missing (NaT or NaN).",
                advice=in_python("Drop those steps."),
            )
        if times.dtype.kind in "Mm":
            return (times.astype(f"{times.dtype.kind}8[ms]").astype(np.int64) + 500) // 1000
        return np.round(times.astype(float) * 1e6).astype(np.int64)

    def holding(self, timestamps: ndarray, wider: "Calendar | None" = None) -> "Calendar":
        """This calendar or, if its type cannot hold these stamps, `wider` or cftime's."""
        if "[ns]" not in self.dtype or np.abs(timestamps).max(initial=0) < _NANOSECOND_REACH:
            return self
        if wider is not None and "[ns]" not in wider.dtype:
            return wider
        if self.dated:
            return Calendar("proleptic_gregorian", "cftime")
        return replace(self, dtype="timedelta64[s]")

    def times(self, timestamps: ndarray) -> ndarray:
        if (wider := self.holding(timestamps)) != self:
            return wider.times(timestamps)
        if self.dtype == "cftime":
            return np.asarray(cftime.num2date(timestamps, _EPOCH, self.name))
        if self.name == "numbers":
            return (timestamps / 1e6).astype(self.dtype)
        return timestamps.astype(f"{np.dtype(self.dtype).kind}8[s]").astype(self.dtype)

    def adopt(self, times: ndarray) -> ndarray:
        """The same times, written as this calendar writes them."""
        own = Calendar.of(times) if len(times) else self
        return times if own == self else self.times(own.timestamps(times))

    def text(self, timestamp: int) -> str:
        time = self.times(np.array([timestamp]))[0]
        if not self.dated:
            return f"{timestamp / 3600:g} h" if self.name == "durations" else f"{time:.10g}"
        return str(time).replace("T", " ")[:16]

    def months_and_days(self, timestamps: ndarray) -> tuple[ndarray, ndarray]:
        if self.dtype == "cftime":
            parts = [(12 * (t.year - 1970) + t.month - 1, t.day) for t in self.times(timestamps)]
            return np.array(parts).T[0], np.array(parts).T[1]
        dates = timestamps.astype("M8[s]")
        months = dates.astype("M8[M]")
        return months.astype(np.int64), (dates - months).astype("m8[D]").astype(np.int64) + 1

    def phases(self, timestamps: ndarray) -> ndarray:
        """(time, 2): how far through the day and the year each stamp is."""
        days = timestamps / _DAY if self.dated else np.zeros(len(timestamps))
        return np.column_stack([days % 1, days / _DAYS_A_YEAR.get(self.name, 365.2425) % 1])


def _are_months(calendar: Calendar, timestamps: ndarray) -> bool:
    """Each is on about the same day of its month. That day may change, as from file to file."""
    intervals = np.diff(timestamps)
    if np.median(intervals) < 27 * _DAY:
        return False
    months, days = calendar.months_and_days(timestamps)
    if np.ptp(days) <= 2 or days.min() >= 28:
        return bool(np.diff(months).all())
    keep_day = (np.abs(np.diff(days)) <= 2) | (np.minimum(days[1:], days[:-1]) >= 28)
    in_days = not (intervals % max(intervals.min(), 1)).any()
    return bool(np.diff(months).all() and keep_day.mean() > 0.75 and not in_days)


@dataclass(frozen=True)
class Step:
    """A number of stamps, or of months. Size 0 is the step of a single time."""

    size: int = 0
    monthly: bool = False

    @classmethod
    def of(cls, calendar: Calendar, timestamps: ndarray, sure: bool) -> "Step":
        """The shortest interval; if not `sure` of that, the longest that fits all intervals."""
        if len(timestamps) < 2:
            return cls()
        intervals = np.diff(timestamps)
        monthly = calendar.dated and _are_months(calendar, timestamps)
        if monthly:
            intervals = np.diff(calendar.months_and_days(timestamps)[0])
        elif calendar.dated and intervals.min() >= 3000:
            # Times kept as fractions of a day come back a few seconds off.
            intervals = np.round(intervals / 60).astype(np.int64) * 60
        return cls(int(intervals.min() if sure else np.gcd.reduce(intervals)), monthly)

    def is_shorter(self, other: "Step") -> bool:
        return (self.monthly, self.size) < (other.monthly, other.size)

    def text(self, calendar: Calendar) -> str:
        if not self.size:
            return "not yet known"
        if calendar.name == "numbers":
            return f"{self.size / 1e6:g}"
        units = (
            {"year": 12, "month": 1}
            if self.monthly
            else {"day": _DAY, "hour": 3600, "minute": 60, "second": 1}
        )
        unit, length = next(
            (unit, length) for unit, length in units.items() if self.size % length == 0
        )
        return f"{self.size // length} {unit}{'s' if self.size != length else ''}"


@dataclass(frozen=True)
class Timeline:
    """The times that a state has seen.

    One or two times do not tell a step from a gap, so until a longer block has come the step is
    not `settled`, and each time is a span of its own.
    """

    calendar: Calendar
    step: Step
    settled: bool
    spans: ndarray  # (span, 2): first and last stamp

    @classmethod
    def of(cls, calendar: Calendar, timestamps: ndarray) -> "Timeline":
        """For the sorted, distinct stamps of one block."""
        timeline = cls(
            calendar,
            Step.of(calendar, timestamps, True),
            len(timestamps) > 2,
            np.empty((0, 2), np.int64),
        )
        try:
            return timeline.including(np.column_stack([timestamps, timestamps]))
        except InputError as error:
            refusal = error
        # One stray time makes the shortest interval, and then the sound times seem to be off.
        intervals = np.diff(timestamps)
        usual = np.argsort(intervals)[len(intervals) // 2]
        step = Step.of(calendar, timestamps[usual : usual + 2], True)
        replace(timeline, step=step).step_indices(timestamps, timestamps[usual])
        raise refusal

    def step_indices(self, timestamps: ndarray, origin: int | None = None) -> ndarray:
        """Each stamp's step, counted from about 1970, so that it never depends on the record."""
        if origin is None:
            origin = self.spans[0, 0] if len(self.spans) else timestamps.flat[0]
        counts = np.r_[origin, timestamps.ravel()]
        if self.step.monthly:
            counts, _ = self.calendar.months_and_days(counts)
        size = max(self.step.size, 1)
        slack = 0 if self.step.monthly else size // 50
        steps, off = np.divmod(counts[1:] - counts[0] + slack, size)
        if (astray := timestamps.ravel()[off > 2 * slack]).size:
            how = "ds.time.round" if self.calendar.name == "numbers" else "ds.time.dt.round"
            shifted = len(np.unique(astray)) > 1 and np.ptp(off[off > 2 * slack]) == 0
            advice = (
                "The times that are off are all off by as much. If they stand for the same steps, "
                "as a step's middle may for its start, shift them; otherwise fit them apart."
                if shifted
                else f"If the times are a little off, round them, as with {how}; otherwise select "
                "those that fall on one regular step."
            )
            raise InputError(
                f"The time {self.calendar.text(astray[0])} is not a whole number of steps of "
                f"{self.step.text(self.calendar)} from {self.calendar.text(origin)}. The time step "
                "must be regular, apart from gaps.",
                advice=in_python(advice),
            )
        return (steps + (counts[0] + slack) // size).reshape(timestamps.shape)

    @property
    def runs(self) -> ndarray:
        return runs.coalesce(self.step_indices(self.spans))

    @property
    def steps_a_day(self) -> float:
        resolved = self.calendar.dated and self.step.size and not self.step.monthly
        return _DAY / self.step.size if resolved else 0.0

    def including(self, spans: ndarray) -> "Timeline":
        spans = np.concatenate([self.spans, spans])
        spans = spans[np.argsort(spans[:, 0])]
        if self.settled and len(spans):
            opens, closes = runs.joins(self.step_indices(spans))
            spans = np.column_stack([spans[opens, 0], spans[closes, 1]])
        return replace(self, calendar=self.calendar.holding(spans), spans=spans)

    def meeting(self, other: "Timeline", what: str, advice: str = "") -> "Timeline":
        """This timeline, with the step that it and the other share, and a calendar for both.

        If there is none, `advice` takes the place of that for a block of members.
        """
        self.calendar.check_same(other.calendar, what, advice)
        if self.settled and other.settled and self.step != other.step:
            raise InputError(
                "The time step of "
                + what
                + f" is {other.step.text(other.calendar)}, but the state's is "
                f"{self.step.text(self.calendar)}.",
                advice=advice or (_TO_COARSER if other.step.is_shorter(self.step) else _TO_FINER),
            )
        step, settled = (self.step if self.settled else other.step), True
        if not (self.settled or other.settled):
            timestamps = np.union1d(self.spans, other.spans)
            step, settled = (
                Step.of(self.calendar, timestamps, False),
                len(timestamps) > _MOST_UNSETTLED,
            )
        calendar = self.calendar.holding(other.spans, other.calendar)
        timeline = replace(self, calendar=calendar, step=step, settled=settled)
        timeline.step_indices(np.concatenate([self.spans, other.spans]))
        return timeline

    def span_text(self, timestamps: ndarray) -> str:
        return f"{self.calendar.text(timestamps.min())} to {self.calendar.text(timestamps.max())}"

    def gaps(self) -> list[str]:
        whole = replace(self, settled=True).including(self.spans[:0])
        missing = whole.runs[1:, 0] - whole.runs[:-1, 1] - 1
        return [
            f"{count} step{'s' * (count > 1)} between {self.calendar.text(last)} and "
            f"{self.calendar.text(first)}"
            for count, last, first in zip(
                missing.tolist(), whole.spans[:-1, 1], whole.spans[1:, 0], strict=True
            )
        ]
