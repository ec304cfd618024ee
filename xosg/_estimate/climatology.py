"""The usual variance at each hour and season, by least squares on harmonics."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from xosg._model.climatology import ANNUAL, DAILY, TERMS, Climatology, terms
from xosg._numerics.arrays import ratio
from xosg._statistics.climate import ClimateSums

# A cycle is fitted once every mixture of its terms has been seen half as much as is even.
_LEAST_COVER = 0.5
# With fewer days, or fewer steps for each term, the weather would pass for a cycle.
_FEWEST_DAYS, _FEWEST_STEPS_A_TERM = 5, 4
# At the shortest period resolved, cosine and sine coincide. This drops their difference.
_RCOND = 1e-3
# Seasons that were never seen count this much, as if they had the mean variance of those that were.
# That keeps the harmonics in bounds there, and bends them little elsewhere.
_UNSEEN_WEIGHT = 0.02


def climatology(
    sums: ClimateSums, steps_a_day: float, unseen: ndarray | None = None
) -> tuple[Climatology, ndarray]:
    """With the cycles that the step resolves and the record covers; and its mean square.

    For the terms x, β = (Σ xxᵀ)⁻¹ Σ x d², and the fitted variance's mean square is βᵀ Σ x d² / T.
    A record of the same part of several years gives the phases of the year that are `unseen`.
    """
    gram, steps = sums.gram, sums.gram[0, 0]
    index = np.arange(TERMS).reshape(2 * ANNUAL + 1, -1)
    harmonics = min(int(steps_a_day // 2), DAILY)
    resolved = min(int((steps_a_day - 1) // 2), DAILY)
    seen = _covers(gram, index[0, : 2 * max(resolved, 0) + 1])
    daily = 2 * harmonics + 1 if seen and steps >= _FEWEST_DAYS * steps_a_day else 1
    covered = _covers(gram, index[:, 0])
    annual = max(
        count
        for count in range(1, len(index) + 1, 2)
        if count == 1
        or (steps >= _FEWEST_STEPS_A_TERM * count * daily and (covered or unseen is not None))
    )
    by_hour = _regression(sums, index[0, :daily])
    filled = sums if covered or unseen is None else _filled(sums, by_hour, unseen)
    coefficients = _regression(filled, index[:annual, :daily].ravel())
    dispersion = ratio(sums.variance[0], sums.variance_function)
    fitted = Climatology(coefficients, by_hour, dispersion)
    return fitted, (coefficients * sums.variance).sum(axis=0) / steps


def _filled(sums: ClimateSums, by_hour: ndarray, unseen: ndarray) -> ClimateSums:
    """With a few made-up steps at every hour of the unseen seasons."""
    hours = np.arange(4 * DAILY) / (4 * DAILY)
    x = terms(np.column_stack([np.tile(hours, len(unseen)), np.repeat(unseen, len(hours))]))
    gram = _UNSEEN_WEIGHT * sums.gram[0, 0] * x.T @ x / max(len(x), 1)
    return replace(
        sums, gram=sums.gram + gram, variance=sums.variance + np.tensordot(gram, by_hour, 1)
    )


def _covers(gram: ndarray, used: ndarray) -> bool:
    return bool(np.linalg.eigvalsh(gram[np.ix_(used, used)] / gram[0, 0])[0] > _LEAST_COVER)


def _regression(sums: ClimateSums, used: ndarray) -> ndarray:
    inverse = np.linalg.pinv(sums.gram[np.ix_(used, used)], rcond=_RCOND, hermitian=True)
    coefficients = np.zeros_like(sums.variance)
    coefficients[used] = np.tensordot(inverse, sums.variance[used], axes=1)
    return coefficients
