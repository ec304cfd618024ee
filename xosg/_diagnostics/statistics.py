"""The built-in statistics of a check. Each gives every group of members one pooled variance.

To add a row, yield it from `_of_field` or `measured`, and give its topic a sentence in `report`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from xosg._coords import units
from xosg._diagnostics import windows
from xosg._diagnostics.survey import Survey
from xosg._diagnostics.windows import Windows
from xosg._ensemble.layout import Layout, VariableSpec
from xosg._numerics import runs

# Values of one group that are held. With more, the statistics use a sample of the points.
HELD_VALUES = 6_000_000
# The share of a point's anomalies that are its tails.
_TAIL = 0.01
# A quiet spread counts as at least this share of the usual, so traces of rain make no fault.
_NEGLIGIBLE = 0.05
# Between these, the leads of forecasts are judged together.
_LEADS = (0, 1, 4, 10, 30, np.inf)
_PERIODS = {"1 month": "monthly", "3 months": "seasonal", "1 year": "annual", "10 years": "decadal"}
_PERIODS |= {f"{steps} steps": f"{steps}-step" for steps in (16, 256)}
# Each name of an eastward wind becomes its partner's when the u is made a v.
_EASTWARD = re.compile(r"\d*u(as?|grd|wnd|_?wind|_component_of_wind)?(_?\d+m?)?", re.IGNORECASE)
_DAILY_EXTREMES = (("tasmax", "tasmin"), ("tmax", "tmin"), ("mx2t", "mn2t"), ("mx2t24", "mn2t24"))


class Row(NamedTuple):
    topic: str  # which sentence explains a fault
    measure: str = ""
    field: str = ""

    @property
    def name(self) -> str:
        return f"{self.measure} of {self.field}" if self.field else self.measure


# Each row with its variance for every group. Below, members are (time, group, member, point).
Measured = Iterator[tuple[Row, ndarray]]


@dataclass(frozen=True)
class Sample:
    """The points that are held, and the pairs of neighbours among them, as (2, pair)."""

    points: ndarray
    pairs: ndarray
    weights: ndarray  # of all the survey's points

    def __call__(self, values: ndarray) -> ndarray:
        """Of (..., point), the points held, and then the mean over the whole area."""
        area = values @ self.weights.astype(values.dtype)
        return np.concatenate([values.take(self.points, axis=-1), area[..., None]], axis=-1)


def sample(survey: Survey, members: int) -> Sample:
    """All points or, if they are too many, some spread evenly, each with two neighbours."""
    count, after = len(survey.grid_points), survey.adjacent[:, 1]
    most = HELD_VALUES // (len(survey.timestamps) * members * len(survey.layout.fields))
    firsts = np.arange(count)
    if count > most:
        # Steps of the golden ratio fall in no one column, whatever the length of a row.
        firsts = np.unique((np.arange(max(most // 3, 1)) * 0.618034 % 1 * count).astype(int))
    pairs = np.stack([np.tile(firsts, 2), after[:, firsts].ravel()])
    pairs = pairs[:, pairs[1] >= 0]
    points = np.union1d(firsts, pairs)
    return Sample(points, np.searchsorted(points, pairs), survey.weights)


def _anomalies(members: ndarray) -> ndarray:
    # By way of the first member, so that equal members give exactly zero.
    apart = members - members[:, :, :1]
    apart -= apart.mean(axis=2, keepdims=True)
    return apart


def _by_step(anomalies: ndarray) -> ndarray:
    """(time, group): the variance between members, pooled over points."""
    members, points = anomalies.shape[2:]
    flat = anomalies.reshape(*anomalies.shape[:2], -1)
    return np.vecdot(flat, flat) / ((members - 1) * points)


def _pooled(anomalies: ndarray) -> ndarray:
    return _by_step(anomalies).mean(axis=0)


def _means(values: ndarray, spans: Windows) -> ndarray:
    return spans.reduced(np.add, values) / (spans.stop - spans.start)[:, None, None, None]


def _tenths(by_step: ndarray) -> tuple[ndarray, ndarray]:
    """The mean variance of the quietest and of the most uncertain tenth of the steps.

    Each group ranks its own steps. Steps chosen by the real spread would be those where it
    happened to fall short or run over, which no emulator should follow.
    """
    ordered, tenth = np.sort(by_step, axis=0), len(by_step) // 10
    least = _NEGLIGIBLE**2 * ordered.mean(axis=0)
    return np.maximum(ordered[:tenth].mean(axis=0), least), ordered[-tenth:].mean(axis=0)


def _tails(anomalies: ndarray) -> ndarray:
    """The mean square of each point's largest anomalies."""
    squares = np.square(anomalies.transpose(1, 3, 0, 2), order="C")
    squares = squares.reshape(*squares.shape[:2], -1)
    count = max(round(_TAIL * squares.shape[-1]), 1)
    squares.partition(-count, axis=-1)
    return squares[..., -count:].mean(axis=(1, 2))


def _periods(survey: Survey, step_indices: ndarray) -> dict[str, Windows]:
    """The windows to take means over, shortest first. A short record is one window."""
    found = {
        word: spans
        for name, word in _PERIODS.items()
        if (spans := windows.of_period(name, survey.timeline, step_indices))
    }
    length = int(np.ptp(step_indices)) + 1
    if not found and length > 1:
        found["whole-record"] = Windows.of("whole record", length, step_indices)
    return found


def _of_field(
    name: str, held: ndarray, survey: Survey, pairs: ndarray, periods: dict[str, Windows]
) -> Measured:
    anomalies = _anomalies(held)
    values, area, anomalies = held[..., :-1], anomalies[..., -1:], anomalies[..., :-1].copy()
    by_step = _by_step(anomalies)
    yield Row("steps", "single steps", name), by_step.mean(axis=0)
    if len(by_step) >= 10:
        quiet, uncertain = _tenths(by_step)
        yield Row("quiet", "quietest tenth", name), quiet
        yield Row("uncertain", "most uncertain tenth", name), uncertain
    for word, spans in periods.items():
        yield Row("means", f"{word} means", name), _pooled(_means(anomalies, spans))
    if len(survey.grid_points) > 1:
        yield Row("area", "area means", name), _pooled(area)
        for word, spans in list(periods.items())[:1]:
            yield Row("area", f"{word} area means", name), _pooled(_means(area, spans))
    if pairs.size:
        first, second = (anomalies.take(points, axis=-1) for points in pairs)
        yield Row("gradients", "gradients", name), _pooled(np.subtract(second, first, out=first))
    if len(later := runs.with_unbroken_past(survey.step_indices, 1)):
        changes = anomalies[later] - anomalies[later - 1]
        yield Row("changes", "step-to-step change", name), _pooled(changes)
    yield Row("tails", "tails", name), _tails(anomalies)
    if len(values) > 1:
        # The one row that is of each member's own spread, and not of that between members.
        in_time = (values - values[0]).var(axis=0).mean(axis=(1, 2))
        yield Row("in time", "variance in time", name), in_time


def _by_lead(name: str, values: ndarray, survey: Survey, leads: ndarray) -> Measured:
    """In days, unless a step is longer. `leads` are in steps, and lead 0 is part of the first."""
    a_day, by_step = survey.timeline.steps_a_day, _by_step(_anomalies(values))
    unit, leads = ("day", np.ceil(leads / a_day)) if a_day >= 1 else ("lead", leads)
    for after, last in pairwise(_LEADS):
        if (own := (after < leads.clip(1)) & (leads <= last)).any():
            words = f"{unit} 1" if last == 1 else f"{unit}s {after + 1} to {last}"
            words = words if np.isfinite(last) else f"{unit}s after {after}"
            yield Row("lead", words, name), by_step[own].mean(axis=0)


def _of_daily_range(name: str, values: ndarray, survey: Survey, days: ndarray) -> Measured:
    """`days` are the step indices at which the days of these ranges start."""
    anomalies = _anomalies(values)
    yield Row("range", "daily range", name), _pooled(anomalies)
    for word, spans in list(_periods(survey, days).items())[-1:] if len(days) > 1 else ():
        yield Row("range", f"{word} mean daily range", name), _pooled(_means(anomalies, spans))


def _northward(eastward: VariableSpec, layout: Layout) -> str | None:
    by_standard = {q.attrs.get("standard_name"): q.name for q in layout.quantities}
    if _EASTWARD.fullmatch(eastward.name):
        return eastward.name.translate(str.maketrans("uU", "vV"))
    if eastward.attrs.get("standard_name") == "eastward_wind":
        return by_standard.get("northward_wind")
    return eastward.name.replace("east", "north") if "eastward_wind" in eastward.name else None


def _partners(layout: Layout, first: str, second: str | None) -> list[tuple[int, int, float]]:
    """Two variables' fields, level by level, with the factor to the first's units."""
    found = {q.name.lower(): (q, range(own.start, own.stop)) for q, own in layout.slices()}
    if second is None or not {first.lower(), second.lower()} <= found.keys():
        return []
    (one, ones), (other, others) = found[first.lower()], found[second.lower()]
    have, need = other.attrs.get("units"), one.attrs.get("units")
    factor = units.size_in(have, need) if have and need else 1.0
    if factor is None or one.levels != other.levels:
        return []
    return [(i, j, factor) for i, j in zip(ones, others, strict=True)]


def measured(
    held: ndarray, survey: Survey, pairs: ndarray, leads: ndarray | None = None
) -> Measured:
    """Every row that the data allow, from a `Sample` of (time, group, member, field, point)."""
    layout, steps = survey.layout, survey.step_indices
    periods, days = _periods(survey, steps), windows.of_period("1 day", survey.timeline, steps)
    # A lone level, such as a forecast's start, would only lengthen the name.
    names = [
        name if q.fields > 1 else q.name
        for q, own in layout.slices()
        for name in layout.fields[own]
    ]

    def field(index: int) -> ndarray:
        return held[:, :, :, index].astype(float)

    for index, name in enumerate(names):
        values = field(index)
        yield from _of_field(name, values, survey, pairs, periods)
        if leads is not None:
            yield from _by_lead(name, values[..., :-1], survey, leads)
        if days:
            ranges = days.reduced(np.maximum, values) - days.reduced(np.minimum, values)
            yield from _of_daily_range(name, ranges[..., :-1], survey, steps[days.start])
    for extremes in _DAILY_EXTREMES if survey.timeline.steps_a_day == 1 else ():
        for high, low, factor in _partners(layout, *extremes):
            name = f"{names[high]} and {names[low]}"
            ranges = field(high) - factor * field(low)
            yield from _of_daily_range(name, ranges[..., :-1], survey, steps)
    winds = [p for q in layout.quantities for p in _partners(layout, q.name, _northward(q, layout))]
    for east, north, factor in winds:
        name = "wind speed" + f" ({names[east]}, {names[north]})" * (len(winds) > 1)
        speed = np.sqrt(np.square(field(east)) + np.square(factor * field(north)))
        anomalies = _anomalies(speed[..., :-1])
        yield Row("speed", "single steps", name), _pooled(anomalies)
        for word, spans in periods.items():
            yield Row("speed", f"{word} means", name), _pooled(_means(anomalies, spans))
