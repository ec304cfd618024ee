"""Windows of time, from one step to the whole record, and the spread of means over them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._coords.times import Timeline

_DAY = 86_400
_DAYS = {"1 hour": 1 / 24, "6 hours": 1 / 4, "1 day": 1, "3 days": 3, "1 week": 7}
_YEARS = {"1 month": 1 / 12, "3 months": 1 / 4, "1 year": 1}
_YEARS |= {f"{years} years": years for years in (3, 10, 30, 100, 300)}
# How far from its name a whole number of steps may be, and how full a window must be.
_SLACK, _LEAST_FILL = 0.1, 0.75


@dataclass(frozen=True)
class Windows:
    """Windows of one length in steps. Each holds the record's steps from `start` up to `stop`."""

    name: str
    length: int
    start: ndarray
    stop: ndarray

    @classmethod
    def of(cls, name: str, length: int, step_indices: ndarray) -> "Windows":
        """Each opens at the first step after the one before, so that none opens in a gap.

        A mean of fewer steps varies more. So a window is left out if the record's end cuts it
        short, or if gaps leave it much emptier than the fullest.
        """
        stops, starts = np.searchsorted(step_indices, step_indices + length), [0]
        while (following := stops[starts[-1]]) < len(step_indices):
            starts.append(following)
        start = np.array(starts)
        fill = (stops[start] - start) / (stops[start] - start).max()
        ends_in_time = step_indices[start] + length <= step_indices[-1] + 1
        start = start[fill >= np.where(ends_in_time, _LEAST_FILL, 1)]
        return cls(name, length, start, stops[start])

    def reduced(self, how: np.ufunc, values: ndarray) -> ndarray:
        """Each window's sum, maximum or the like, along the first axis."""
        ends = np.column_stack([self.start, self.stop]).ravel()
        return np.asarray(how.reduceat(values, ends[ends < len(values)])[::2])


def _named_lengths(timeline: Timeline) -> dict[str, float]:
    """Familiar periods in steps; or, where times are plain numbers, powers of four."""
    calendar, step = timeline.calendar, timeline.step
    if calendar.name == "numbers" or not step.size:
        return {f"{4**power} steps": 4**power for power in range(1, 12)}
    if step.monthly:
        return {name: 12 * years / step.size for name, years in _YEARS.items()}
    year = 1 / calendar.phases(np.array([_DAY]))[0, 1] if calendar.dated else 365
    days = _DAYS | {name: round(years * year) for name, years in _YEARS.items()}
    return {name: count * _DAY / step.size for name, count in days.items()}


def of_period(name: str, timeline: Timeline, step_indices: ndarray) -> Windows | None:
    """Those of a familiar period, if it is several steps long and the record about holds one."""
    steps = _named_lengths(timeline).get(name, 0)
    whole = step_indices[-1] - step_indices[0] + 1
    if round(steps) < 2 or abs(round(steps) - steps) > _SLACK * steps:
        return None
    return Windows.of(name, round(steps), step_indices) if whole >= (1 - _SLACK) * steps else None


def ladder(timeline: Timeline, step_indices: ndarray) -> list[Windows]:
    """One step, the familiar periods that the record holds, and the whole record."""
    whole, names = int(step_indices[-1] - step_indices[0]) + 1, {1: "1 step"}
    for name, steps in _named_lengths(timeline).items():
        if round(steps) < whole and abs(round(steps) - steps) <= _SLACK * steps:
            names.setdefault(round(steps), name)
    names.setdefault(whole, "whole record")
    return [Windows.of(name, length, step_indices) for length, name in names.items()]


def coords(rungs: list[Windows]) -> dict[str, xr.Variable]:
    described = {
        "window": ([windows.length for windows in rungs], "length of the window in steps"),
        "window_name": ([windows.name for windows in rungs], "length of the window"),
        "window_count": ([len(windows.start) for windows in rungs], "windows in the record"),
    }
    return {
        name: xr.Variable("window", values, {"long_name": long_name})
        for name, (values, long_name) in described.items()
    }


def spread_of_means(anomalies: ndarray, rungs: list[Windows]) -> ndarray:
    """From (..., member, time) to (..., window length), with divisor R − 1."""
    totals = np.zeros((*anomalies.shape[:-1], anomalies.shape[-1] + 1))
    np.cumsum(anomalies, axis=-1, dtype=float, out=totals[..., 1:])
    variances = []
    for windows in rungs:
        means = totals.take(windows.stop, axis=-1) - totals.take(windows.start, axis=-1)
        means /= windows.stop - windows.start
        variances.append(np.vecdot(means, means).sum(axis=-1) / len(windows.start))
    return np.sqrt(np.stack(variances, axis=-1) / (anomalies.shape[-2] - 1))
