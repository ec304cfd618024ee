"""The usual variance at each hour and season: a harmonic regression, kept as sums."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.bounds import BoundSums
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Sums, stored

# Four daily harmonics give each of ERA5's eight hours its own value.
_DAILY, _ANNUAL = 4, 2
TERMS = (2 * _DAILY + 1) * (2 * _ANNUAL + 1)


def _harmonics(phase: ndarray, count: int) -> ndarray:
    """1, cos, sin, cos 2, sin 2, ..., each of mean square 1 over a whole cycle."""
    angle = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    waves = np.sqrt(2) * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    return np.hstack([np.ones((len(phase), 1)), waves.reshape(len(phase), 2 * count)])


def terms(phases: ndarray) -> ndarray:
    """(time, term) for phases (time, 2) of the day and the year, from 0 to 1."""
    daily, annual = _harmonics(phases[:, 0], _DAILY), _harmonics(phases[:, 1], _ANNUAL)
    return (annual[:, :, None] * daily[:, None, :]).reshape(len(phases), TERMS)


@dataclass(frozen=True)
class ClimateSums(Sums):
    gram: ndarray = stored(
        "sum_climate_terms", "term term_in", "sum of products of daily and annual harmonics"
    )
    variance: ndarray = stored(
        "sum_climate_variance", "term field point", "sum of harmonics times the squared spread"
    )

    @classmethod
    def of(cls, phases: ndarray, spread: ndarray) -> Self:
        x = terms(phases)
        products = x.T.astype(spread.dtype) @ np.square(spread).reshape(len(x), -1)
        return cls(x.T @ x, products.reshape(TERMS, *spread.shape[1:]))


@dataclass(frozen=True)
class Climatology:
    coefficients: ndarray  # (term, field, point)
    daily_coefficients: ndarray
    mean_square: ndarray  # of the fitted variance over the record
    dispersion: ndarray  # the variance, over the bounds' variance function
    daily: bool
    annual: bool

    def at(self, fields: ndarray, points: ndarray) -> Self:
        names = ("coefficients", "daily_coefficients", "mean_square", "dispersion")
        own = {name: getattr(self, name).take(points, -1).take(fields, -2) for name in names}
        return replace(self, **own)

    def spread(self, phases: ndarray) -> ndarray:
        """(time, field, point). A sharp season can overshoot, so the daily cycle gives a floor."""
        x = terms(phases)
        floor = 0.1 * np.maximum(np.tensordot(x, self.daily_coefficients, axes=1), 0)
        return np.sqrt(np.maximum(np.tensordot(x, self.coefficients, axes=1), floor))

    def near_bounds(
        self, spread: ndarray, variance_function: ndarray, near_bound: ndarray
    ) -> ndarray:
        """Let the spread follow the mean, as far as each field's values lie near a bound.

        Rain varies little when little is expected, whatever the season.
        """
        share = (near_bound[:, None] * (self.dispersion > 0)).astype(spread.dtype)
        following = (share * self.dispersion).astype(spread.dtype) * variance_function
        return np.sqrt((1 - share) * np.square(spread) + following)


def _covers(gram: ndarray, used: ndarray) -> bool:
    """Whether the record has seen every mixture of these terms at least half as much as is even."""
    return bool(np.linalg.eigvalsh(gram[np.ix_(used, used)] / gram[0, 0])[0] > 0.5)


def climatology(sums: ClimateSums, bounds: BoundSums, steps_a_day: float) -> Climatology:
    """Fit the cycles that the step resolves and the record covers, with a few steps a term."""
    gram, steps = sums.gram, sums.gram[0, 0]
    index = np.arange(TERMS).reshape(2 * _ANNUAL + 1, -1)
    harmonics = min(int(steps_a_day // 2), _DAILY)
    # At the shortest period resolved, cosine and sine coincide; the solve sorts that out.
    resolved = min(int((steps_a_day - 1) // 2), _DAILY)
    seen = _covers(gram, index[0, : 2 * max(resolved, 0) + 1])
    daily = 2 * harmonics + 1 if seen and steps >= 5 * steps_a_day else 1
    annual = max(
        count
        for count in range(1, len(index) + 1, 2)
        if count == 1 or (steps >= 4 * count * daily and _covers(gram, index[:, 0]))
    )

    def solve(used: ndarray) -> ndarray:
        inverse = np.linalg.pinv(gram[np.ix_(used, used)], rcond=1e-3, hermitian=True)
        coefficients = np.zeros_like(sums.variance)
        coefficients[used] = np.tensordot(inverse, sums.variance[used], axes=1)
        return coefficients

    coefficients = solve(index[:annual, :daily].ravel())
    mean_square = (coefficients * sums.variance).sum(axis=0) / steps
    dispersion = ratio(sums.variance[0], bounds.variance_function)
    return Climatology(
        coefficients=coefficients,
        daily_coefficients=solve(index[0, :daily]),
        mean_square=mean_square,
        dispersion=dispersion,
        daily=daily > 1,
        annual=annual > 1,
    )
