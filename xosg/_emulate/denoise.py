"""Taking the sampling noise out of a small ensemble's mean.

The mean of R members has noise of variance σ²/R, which every drawn member would inherit on top of
its own σ². So the mean is cut into time scales, an octave apart, and each is shrunk by its local
share of signal: a Wiener filter. Each hour of the day, or month of the year, is filtered as a
series of its own. So the daily cycle stays, as does all that is slower than the last octave.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy
from numpy import ndarray

from xosg._advice import option
from xosg._coords.times import Step, Timeline
from xosg._coords.weights import weighted
from xosg._emulate.anomalies import Anomalies, anomalies_of
from xosg._emulate.maps import MEAN, Maps
from xosg._emulate.target import Target
from xosg._ensemble.source import split
from xosg._numerics.arrays import ratio
from xosg._state.cache import remembered
from xosg._state.models import fingerprints, model_of
from xosg._state.state import Mosaic
from xosg.errors import InputError

DENOISE = option("denoise", True)
# The widths, in cycles, of the running means that part the octaves. Applied twice each, they leave
# a time scale of about two months of days, which takes little from the seasons.
_WIDTHS = (3, 5, 11, 21)
# The signal's power is measured over this many cycles, or this many widths if that is more.
_FEWEST_CYCLES, _WIDTHS_POOLED = 31, 5
_HALO = sum(_WIDTHS) + _WIDTHS_POOLED * _WIDTHS[-1] + 2 * _FEWEST_CYCLES
# An octave that is over twice the noise of its own step is kept, more and more.
_PLAUSIBLE = 2
# A forecast's first step has under this share of the usual variance. Between these leads, as the
# weather ceases to be predictable, the filter comes to its full strength.
_AT_A_START, _PREDICTABLE_DAYS = 0.2, (4, 14)
# The draw from which the noise's share in each octave is measured, at a few points.
_PROBE_SEED, _PROBE_MEMBERS, _PROBE_CYCLES, _PROBE_POINTS = 2**64 + 1, 16, 128, 16
# A few downpours make most of a season's variance, so its ratio to the mean is pooled over this
# many months and years to either side. That still follows a climate that changes.
_POOLED_MONTHS, _POOLED_YEARS = 3, 15
_SLAB_VALUES = 4_000_000


def cycle_of(timeline: Timeline) -> int:
    """The steps in a day, or in a year of months; or else 1."""
    step = timeline.step
    length = 12 if step.monthly else 86_400 * (timeline.calendar.name != "numbers")
    return max(length // step.size, 1) if step.size and not length % step.size else 1


def _running_mean(values: ndarray, width: int) -> ndarray:
    """Along the first axis and twice over, which makes a triangle. Beyond the ends is 0."""
    for _ in range(2):
        values = scipy.ndimage.uniform_filter1d(values, width, axis=0, mode="constant")
    return values


def octaves(series: ndarray, known: ndarray) -> Iterator[ndarray]:
    """What each running mean takes out of the last. `known` is 1, or 0 where the series is."""
    for width in _WIDTHS:
        smoother = _local(series, known, width) * known
        yield series - smoother
        series = smoother


def _local(series: ndarray, known: ndarray, width: int) -> ndarray:
    """The running mean of the steps that are known."""
    return _running_mean(series, width) / _running_mean(known, width).clip(1e-9)


def wiener(mean: ndarray, noise: ndarray, known: ndarray, shares: ndarray) -> ndarray:
    """The noise that is found in a mean (cycle, step, field, point).

    `noise` is σ²/R, and `shares` (octave, field) its part in each octave. Of an octave b with the
    noise N, that is the share ⟨N⟩ / ⟨b²⟩, where ⟨·⟩ is a running mean; but at most 4 N / b².
    """
    found = np.zeros_like(mean)
    for width, share, band in zip(_WIDTHS, shares, octaves(mean, known), strict=True):
        pooled, expected = max(_FEWEST_CYCLES, _WIDTHS_POOLED * width), noise * share[:, None]
        usual = ratio(_running_mean(expected, pooled), _running_mean(band**2, pooled))
        found += band * np.minimum(usual, ratio(_PLAUSIBLE**2 * expected, band**2)).clip(0, 1)
    return found


def _noise_in(
    mean: ndarray,
    variance: ndarray,
    known: ndarray,
    shares: ndarray,
    near_bound: ndarray,
    members: int,
) -> tuple[ndarray, ndarray]:
    """The noise, and the share of the mean's changes that it is; each (cycle, step, field, point).

    Near a bound one member's downpour makes the variance large too, so its running mean is used.
    """
    near = near_bound[:, None]
    usual = _local(variance, known, _FEWEST_CYCLES) * known if near.any() else variance
    noise = (variance + near * (usual - variance)) / members
    found = wiener(mean, noise, known, shares)
    if not near.any():
        return found, np.zeros_like(mean)
    share = ratio(_running_mean(found**2, _FEWEST_CYCLES), _running_mean(noise, _FEWEST_CYCLES))
    return found, near * ratio(share, shares.sum(axis=0)[:, None]).clip(0, 1)


@dataclass(frozen=True)
class _Denoised:
    mean: Callable[[ndarray], ndarray]  # from rows to (time, field, point)
    variance: Callable[[ndarray], ndarray]
    step_indices: ndarray  # of the rows
    months: ndarray  # of the rows, counted on through the years
    strength: ndarray  # of the filter at each row, from 0 to 1
    cycle: int
    limits: ndarray
    filter: Callable[[ndarray, ndarray, ndarray], tuple[ndarray, ndarray]]
    # For each month that has been read: the sums of its variance, and of its mean's `_room`.
    month_sums: dict[int, ndarray] = field(default_factory=dict)

    def read_mean(self, rows: ndarray) -> ndarray:
        return self._read(rows)[0]

    def read_spread(self, rows: ndarray) -> ndarray:
        """As far as the mean was noise, so was the variance. It is made to follow the new mean.

        What noise is left in a mean of rain is mostly in the number of showers, not their size.
        So the variance goes as the mean itself, as a compound Poisson sum's does with its rate.
        """
        (mean, share), variance = self._read(rows), self.variance(rows)
        months, month_of_row = np.unique(self.months[rows], return_inverse=True)
        dispersion = np.stack([self._dispersion(month) for month in months.tolist()])
        variance += share * (dispersion[month_of_row] * self._room(mean) - variance)
        return np.sqrt(variance.clip(0)).astype(mean.dtype)

    def _room(self, mean: ndarray) -> ndarray:
        """The distance from the nearer bound, or 0 for a field that has none."""
        room = np.minimum(mean - self.limits[:, :1], self.limits[:, 1:] - mean)
        return np.where(np.isfinite(room), room.clip(0), 0)

    def _dispersion(self, month: int) -> ndarray:
        """The variance over the mean, in this season of the years nearby."""
        others = np.unique(self.months)
        seasons, years = np.abs((others - month + 6) % 12 - 6), np.abs(others - month) / 12
        weights = (1 - seasons / _POOLED_MONTHS).clip(0) * (1 - years / _POOLED_YEARS).clip(0)
        total = np.zeros(1)
        for other, weight in zip(others[weights > 0].tolist(), weights[weights > 0], strict=True):
            if other not in self.month_sums:
                rows = np.arange(*np.searchsorted(self.months, [other, other + 1]))
                rows = rows[:: self.cycle + 1 if len(rows) > 62 else 1]  # each hour in turn
                both = self.variance(rows), self._room(self.mean(rows))
                self.month_sums[other] = np.sum(both, axis=1)
            total = total + weight * self.month_sums[other]
        return ratio(total[0], total[1])

    def _read(self, rows: ndarray) -> ndarray:
        """Each row from all that lie within the filter's reach of it, whichever are asked for."""
        reach = _HALO * self.cycle
        groups = np.split(rows, np.flatnonzero(np.diff(self.step_indices[rows]) > 2 * reach) + 1)
        found = np.concatenate([self._filtered(group, reach) for group in groups], axis=1)
        found[0] = found[0].clip(self.limits[:, :1], self.limits[:, 1:])
        return found

    def _filtered(self, rows: ndarray, reach: int) -> ndarray:
        first, last = self.step_indices[rows[[0, -1]]]
        near = np.arange(*np.searchsorted(self.step_indices, [first - reach, last + reach + 1]))
        # Empty cycles pad the ends, so that a running mean is not cut short between its two passes.
        padding = _WIDTHS_POOLED * _WIDTHS[-1] // 2 * self.cycle
        places = self.step_indices[near] - self.step_indices[near[0]] + padding
        cycles = (places[-1] + padding) // self.cycle + 1

        def by_cycle(values: ndarray) -> ndarray:
            dense = np.zeros((cycles * self.cycle, *values.shape[1:]))
            dense[places] = values
            return dense.reshape(cycles, self.cycle, *values.shape[1:])

        mean, variance, wanted = self.mean(near), self.variance(near), places[rows - near[0]]
        out = np.empty((2, len(rows), *mean.shape[1:]), mean.dtype)
        known = by_cycle(np.ones((len(near), 1, 1)))
        most = max(_SLAB_VALUES // (known.size * mean.shape[1]), 1)
        for some in split(0, mean.shape[2], most):
            new = self.filter(by_cycle(mean[..., some]), by_cycle(variance[..., some]), known)
            out[..., some] = [values.reshape(-1, *values.shape[2:])[wanted] for values in new]
        out *= self.strength[rows, None, None]
        out[0] = mean[rows - near[0]] - out[0]
        return out


def denoised(
    mosaic: Mosaic, target: Target, means: Maps, spreads: Maps | None, members: int
) -> tuple[Maps, Maps | None]:
    """The mean of so many members without its sampling noise, and the spread that goes with it."""
    state, timestamps = mosaic.first, means.timestamps
    given = means.what == MEAN and len(timestamps) > 2
    if given and Step.of(means.calendar, timestamps, True) != state.timeline.step:
        raise InputError(
            DENOISE
            + " needs the "
            + MEAN
            + " at the state's time step, at which its noise is known.",
            advice="Select those steps of it, or leave " + DENOISE + " out.",
        )
    if spreads and not np.isin(timestamps, spreads.timestamps).all():
        raise InputError(
            DENOISE + " needs the " + spreads.what + " at every step of the mean.",
            advice="Give both for the same times.",
        )
    timeline = replace(state.timeline, calendar=means.calendar, spans=timestamps[None, [0, -1]])
    anomalies, cycle = anomalies_of(mosaic, target), cycle_of(timeline)
    measure = partial(_noise_shares, mosaic, target, cycle)
    shares = remembered(("octaves", cycle), fingerprints(mosaic), measure, 0)[:, target.fields]
    near_bound = model_of(mosaic, len(mosaic.states) // 2).near_bound[target.fields]
    steps, dated = timeline.step_indices(timestamps), means.calendar.dated
    both = _Denoised(
        mean=means.at_positions,
        variance=partial(_variance, anomalies, target, means, spreads),
        step_indices=steps,
        months=means.calendar.months_and_days(timestamps)[0] if dated else steps // 30,
        strength=np.ones(len(steps)) if means.what == MEAN else _strength(mosaic, timestamps),
        cycle=cycle,
        limits=state.limits[target.fields],
        filter=partial(_noise_in, shares=shares, near_bound=near_bound, members=members),
    )
    if spreads and near_bound.any() and not state.spec.is_paper:
        spreads = replace(means, what=spreads.what, read=both.read_spread, weights=None)
    return replace(means, read=both.read_mean, weights=None), spreads


def _strength(mosaic: Mosaic, timestamps: ndarray) -> ndarray:
    """Of the filter at each step of the history: none in a forecast's first days.

    Those are predictable, however noisy the weeks after them, and one point's rain cannot show
    that. A forecast is known by a stretch that begins with far less than the usual spread.
    """
    state = mosaic.states[len(mosaic.states) // 2]
    history, timeline, steps = state.history, state.timeline, np.arange(len(timestamps))
    if history is None or not timeline.calendar.dated:
        return np.ones(len(steps))

    def variances(rows: ndarray) -> ndarray:
        return np.array([np.square(s.points(rows), dtype=float).mean() for s in history.spreads])

    firsts = np.flatnonzero(np.diff(timeline.step_indices(timestamps), prepend=-np.inf) > 1)
    usual = variances(steps[:: max(len(steps) // _FEWEST_CYCLES, 1)])
    starts = [i for i in firsts if (variances(steps[i : i + 1]) < _AT_A_START * usual).any()]
    starts = np.r_[-np.inf, timestamps[starts]]
    days = (timestamps - starts[np.searchsorted(starts, timestamps, side="right") - 1]) / 86_400
    return np.interp(days, _PREDICTABLE_DAYS, [0, 1])


def _variance(
    anomalies: Anomalies, target: Target, means: Maps, spreads: Maps | None, rows: ndarray
) -> ndarray:
    """σ². The paper's method has a steady part beside the spread that it stores."""

    def at_positions(variance: ndarray) -> ndarray:
        return weighted(target.weights.variance, variance) if target.weights else variance

    timestamps = means.timestamps[rows]
    if spreads:
        spread = spreads.at_positions(
            np.searchsorted(spreads.timestamps, timestamps), is_spread=True
        )
        variance = np.square(spread, dtype=float)
    else:
        variance = at_positions(
            anomalies.climatological_variance(means.calendar.phases(timestamps))
        )
    steady = anomalies.total_spread(np.zeros((len(target.fields), anomalies.size)))
    return variance + at_positions(np.square(steady))


def _noise_shares(mosaic: Mosaic, target: Target, cycle: int) -> ndarray:
    """(octave, field): each octave's share of the anomalies' variance, in one fixed draw."""
    state, middle = mosaic.first, np.flatnonzero(mosaic.owners()[0] == len(mosaic.states) // 2)
    points = middle[:: max(len(middle) // _PROBE_POINTS, 1)]
    source = anomalies_of(
        mosaic, replace(target, fields=np.arange(state.spec.fields), points=points)
    )
    members, steps = np.arange(_PROBE_MEMBERS), np.arange(_PROBE_CYCLES * cycle)
    scale = np.sqrt(
        source.climatological_variance(
            state.timeline.calendar.phases(state.timeline.spans[0])
        ).mean(axis=0)
    )
    drawn = source.draw(_PROBE_SEED, members, steps, steps[None, [0, -1]])
    values = np.concatenate([e * scale + (0 if steady is None else steady) for e, steady in drawn])
    series = values.reshape(_PROBE_CYCLES, -1, *values.shape[2:])
    power = [
        np.square(b).sum(axis=(0, 1, 3)) for b in octaves(series, np.ones((len(series), 1, 1, 1)))
    ]
    return ratio(np.array(power), np.square(series).sum(axis=(0, 1, 3)))
