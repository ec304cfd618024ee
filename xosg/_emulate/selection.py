"""The steps that `time=` selects."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import Phrase, option, sentences
from xosg._coords.times import Timeline, in_utc
from xosg.errors import InputError

TIME = Phrase("time=", "--start and --end")
_OTHER_TIMES = "For other times, pass their " + option("mean") + "."


def _as_numbers(time: Any) -> Any:
    """pandas would compare an axis of numbers with text as words, in which 10 comes before 2."""
    if isinstance(time, slice):
        return slice(_as_numbers(time.start), _as_numbers(time.stop), time.step)
    return float(time) if isinstance(time, str) else time


def _is_far(time: slice) -> bool:
    """Whether an end is text of a year that pandas cannot select by."""
    years = [end[:4] for end in (time.start, time.stop) if isinstance(end, str)]
    return any(year.isdigit() and not "1678" <= year <= "2261" for year in years)


def chosen(
    timeline: Timeline,
    timestamps: ndarray,
    time: Any,
    listed: bool = False,
    advice: str = _OTHER_TIMES,
) -> ndarray:
    """The steps that xarray's label selection picks, in order of time.

    The stamps are `listed` if they are the times of `at=`.
    """
    if time is None:
        return np.arange(len(timestamps))
    calendar = timeline.calendar
    if calendar.dtype.startswith("datetime"):
        # pandas cannot select by text past 2262. At this precision, such times become cftime's.
        calendar = replace(calendar, dtype="datetime64[ns]")
    steps = xr.DataArray(np.arange(len(timestamps)), {"time": calendar.times(timestamps)})
    if isinstance(time, slice) and steps.time.dtype.kind == "M" and _is_far(time):
        steps = steps.convert_calendar("proleptic_gregorian", use_cftime=True)
    try:
        labels = _as_numbers(time) if timeline.calendar.name == "numbers" else in_utc(time)
        found = np.unique(steps.sel(time=labels).values)
    except (KeyError, TypeError, ValueError, IndexError):
        found = np.empty(0, int)
    if not len(found):
        raise InputError(
            Phrase(f"time={time!r} is", "The dates of --start and --end are")
            + " not among the "
            + ("times of " + option("at") if listed else "steps at hand")
            + f", which run from {timeline.span_text(timestamps)}.",
            advice=sentences(
                f"Choose among those, with text such as {timeline.calendar.text(timestamps[0])!r}.",
                "For other times, add them to " + option("at") + "." if listed else advice,
            ),
        )
    return found
