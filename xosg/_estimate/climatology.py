"""The usual variance at each hour and season, by least squares on harmonics."""

import numpy as np
from numpy import ndarray

from xosg._model.climatology import ANNUAL, DAILY, TERMS, Climatology
from xosg._numerics.arrays import ratio
from xosg._statistics.climate import ClimateSums

# A cycle is fitted once every mixture of its terms has been seen half as much as is even.
_LEAST_COVER = 0.5
# With fewer days, or fewer steps for each term, the weather would pass for a cycle.
_FEWEST_DAYS, _FEWEST_STEPS_A_TERM = 5, 4
# At the shortest period resolved, cosine and sine coincide. This drops their difference.
_RCOND = 1e-3


def climatology(sums: ClimateSums, steps_a_day: float) -> tuple[Climatology, ndarray]:
    """With the cycles that the step resolves and the record covers; and its mean square.

    For the terms x, β = (Σ xxᵀ)⁻¹ Σ x d², and the fitted variance's mean square is βᵀ Σ x d² / T.
    """
    gram, steps = sums.gram, sums.gram[0, 0]
    index = np.arange(TERMS).reshape(2 * ANNUAL + 1, -1)
    harmonics = min(int(steps_a_day // 2), DAILY)
    resolved = min(int((steps_a_day - 1) // 2), DAILY)
    seen = _covers(gram, index[0, : 2 * max(resolved, 0) + 1])
    daily = 2 * harmonics + 1 if seen and steps >= _FEWEST_DAYS * steps_a_day else 1
    annual = max(
        count
        for count in range(1, len(index) + 1, 2)
        if count == 1
        or (steps >= _FEWEST_STEPS_A_TERM * count * daily and _covers(gram, index[:, 0]))
    )
    coefficients = _regression(sums, index[:annual, :daily].ravel())
    dispersion = ratio(sums.variance[0], sums.variance_function)
    fitted = Climatology(coefficients, _regression(sums, index[0, :daily]), dispersion)
    return fitted, (coefficients * sums.variance).sum(axis=0) / steps


def _covers(gram: ndarray, used: ndarray) -> bool:
    return bool(np.linalg.eigvalsh(gram[np.ix_(used, used)] / gram[0, 0])[0] > _LEAST_COVER)


def _regression(sums: ClimateSums, used: ndarray) -> ndarray:
    inverse = np.linalg.pinv(sums.gram[np.ix_(used, used)], rcond=_RCOND, hermitian=True)
    coefficients = np.zeros_like(sums.variance)
    coefficients[used] = np.tensordot(inverse, sums.variance[used], axes=1)
    return coefficients
