"""The usual variance at each hour and season: a regression on daily and annual harmonics."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray
from numpy.typing import DTypeLike

from xosg._numerics.stored import Arrays, stored

# Four daily harmonics give each of ERA5's eight hours its own value.
DAILY, ANNUAL = 4, 2
TERMS = (2 * DAILY + 1) * (2 * ANNUAL + 1)
# A sharp season can make the harmonics overshoot to nothing. This share of the year's mean stays.
_LEAST_VARIANCE = 0.1


def _harmonics(phase: ndarray, count: int) -> ndarray:
    """1, cos, sin, cos 2, sin 2, ..., each of mean square 1 over a whole cycle."""
    angle = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    waves = np.sqrt(2) * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    return np.hstack([np.ones((len(phase), 1)), waves.reshape(len(phase), 2 * count)])


def terms(phases: ndarray) -> ndarray:
    """(time, term) for phases (time, 2) of the day and the year, from 0 to 1."""
    daily, annual = _harmonics(phases[:, 0], DAILY), _harmonics(phases[:, 1], ANNUAL)
    return (annual[:, :, None] * daily[:, None, :]).reshape(len(phases), TERMS)


@dataclass(frozen=True)
class Climatology(Arrays):
    coefficients: ndarray = stored("variance", "term field point", "harmonics of the variance")
    daily_coefficients: ndarray = stored("daily", "term field point", "the same, for the day alone")
    dispersion: ndarray = stored(
        "dispersion", "field point", "variance over the mean's distance from a bound to the 3/2"
    )

    @property
    def cycles(self) -> list[str]:
        """Those that the record was long enough to show."""
        terms = {"daily": self.daily_coefficients[1:], "annual": self.coefficients[2 * DAILY + 1 :]}
        return [name for name, coefficients in terms.items() if coefficients.any()]

    def at(self, fields: ndarray, points: ndarray) -> Self:
        return type(self)(*(a.take(points, -1).take(fields, -2) for a in self.arrays().values()))

    def variance(self, phases: ndarray, dtype: DTypeLike = float) -> ndarray:
        """Σ_k β_k x_k for the `terms` x of these phases, as (time, field, point)."""
        x = terms(phases).astype(dtype)
        floor = _regressed(_LEAST_VARIANCE * x, self.daily_coefficients)
        np.maximum(floor, 0, out=floor)
        return np.maximum(_regressed(x, self.coefficients), floor, out=floor)

    def spread(self, phases: ndarray) -> ndarray:
        return np.sqrt(self.variance(phases))

    def near_bounds(
        self, spread: ndarray, variance_function: ndarray, near_bound: ndarray
    ) -> ndarray:
        """Let the spread follow the mean, as far as each field's values lie near a bound.

        Rain varies little when little is expected, whatever the season. For a share b near a
        bound, the variance is (1 − b) · spread² + b · dispersion · `bounds.variance_function`.
        """
        share = (near_bound[:, None] * (self.dispersion > 0)).astype(spread.dtype)
        following = (share * self.dispersion).astype(spread.dtype) * variance_function
        return np.sqrt((1 - share) * np.square(spread) + following)


def _regressed(x: ndarray, coefficients: ndarray) -> ndarray:
    """Terms past the last that was fitted are left out, which spares most of the work."""
    count = np.flatnonzero(coefficients.any(axis=(1, 2))).max(initial=0) + 1
    return np.tensordot(x[:, :count], coefficients[:count].astype(x.dtype), axes=1)
