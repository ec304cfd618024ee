"""Covariances at several time scales, from those that a record's contrasts have in each band."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import lattice
from xosg._numerics.arrays import matrix_root
from xosg._statistics.covariates import QUARTER_DAYS, contrasts, layout

# A band is left out if the record fills so little of its windows that it sees less than this.
_LEAST_SEEN = 0.15
_ROUNDS = 60
# At the start, each time scale adds this share to the band that sees it best.
_START = 0.2


@dataclass(frozen=True)
class Bands:
    """What the contrasts of one record, gaps and all, make of a process."""

    weights: list[ndarray]  # for each band, (its contrasts, all): see `bands_of`
    numbers: ndarray  # of the bands that the record has
    independent: ndarray  # how many contrasts each has, in effect
    spacings: ndarray  # in days, of the slow processes that the record can tell apart
    response: ndarray  # (band, process): the variance that white noise and each of those give it
    seasons: ndarray  # (band, process, 2): the mean (cos, sin) of the season in that variance


def bands_of(days: ndarray, steps: ndarray, season: ndarray, count: int) -> Bands:
    """For `count` contrasts, from each day's number of `steps` and its `season` (day, 2).

    The `weights` take the record's mean out of each contrast, and scale a band's so that the sum
    of their squares is, for white noise, the number of steps.
    """
    h, (band, _) = contrasts(days, count), layout(count)
    centring = np.eye(count)
    centring[:-1, -1] = -h[:-1] @ steps / steps.sum()
    weights, numbers, independent = [], [], []
    for number in range(band[-1] + 1):
        raw, own = h[band == number], centring[band == number]
        gram = own @ h * steps @ (own @ h).T / steps.sum()
        if np.trace(gram) > _LEAST_SEEN * (raw**2 @ steps).sum() / steps.sum():
            weights.append(own / np.sqrt(np.trace(gram)))
            numbers.append(number)
            independent.append(np.trace(gram) ** 2 / np.square(gram).sum())
    # A process whose spacing is half a quarter shows in that band and in all slower ones.
    spacings = np.array([*QUARTER_DAYS[numbers[1:-1]] // 2, lattice.CONSTANT])
    waves = np.vstack([np.ones(len(days)), season.T])[:, None] * steps
    white = np.stack([np.square(own @ h).sum(axis=0) @ waves[:, 0].T for own in weights])
    slow = [_slow_response(h * waves, weights, days, spacing) for spacing in spacings]
    found = np.stack([white, *slow], axis=1) / steps.sum()
    response, seasons = found[..., 0], found[..., 1:] / np.maximum(found[..., :1], 1e-9)
    return Bands(weights, np.array(numbers), np.array(independent), spacings, response, seasons)


def _slow_response(h: ndarray, weights: list[ndarray], days: ndarray, spacing: int) -> ndarray:
    """(band, wave): the covariance of contrasts h (wave, contrast, day) with the first wave's.

    A contrast of a lattice process is a weighted sum of its independent nodes.
    """
    nodes, shares = lattice.neighbours(days, spacing)
    places = nodes.ravel() - nodes.min(), np.repeat(np.arange(len(days)), nodes.shape[1])
    to_nodes = scipy.sparse.csr_array((shares.ravel(), places))
    on_nodes = np.stack([(to_nodes @ wave.T).T for wave in h])
    return np.stack([(own @ on_nodes * (own @ on_nodes[0])).sum(axis=(1, 2)) for own in weights])


def components(observed: ndarray, known: ndarray, response: ndarray, freedom: ndarray) -> ndarray:
    """The likeliest X (scale, ..., n, n), if each band's covariance is known + Σ response · X.

    `observed` and `known` are (band, ..., n, n), and `freedom` (band, ...) is that of Wishart's
    law. The likelihood's gradient in X is B − A, for A = Σ ν r M⁻¹ and B = Σ ν r M⁻¹ C M⁻¹. Each
    round solves X′ A X′ = X B X, which keeps X positive and stands still only where B = A.
    """
    first = observed[0] * np.eye(observed.shape[-1])
    found = np.multiply.outer(np.r_[1, _START / response[:, 1:].max(axis=0)], first)
    weight = freedom[..., None, None]
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv(known + np.tensordot(response, found, axes=1))
        a = np.tensordot(response.T, weight * inverse, axes=1)
        b = np.tensordot(response.T, weight * inverse @ observed @ inverse, axes=1)
        lower = np.linalg.cholesky(a)
        back = np.linalg.inv(lower)
        found = back.mT @ matrix_root(lower.mT @ found @ b @ found @ lower) @ back
    return found


def variances(observed: ndarray, known: ndarray, response: ndarray, freedom: ndarray) -> ndarray:
    """`components` of single series, from arrays (band, series)."""
    as_matrices = observed[..., None, None], known[..., None, None]
    return components(*as_matrices, response, freedom)[..., 0, 0]


def evidence(observed: ndarray, known: ndarray, response: ndarray, freedom: ndarray) -> ndarray:
    """How far each series' deviance falls when slow processes are added to white noise."""

    def deviance(own: ndarray) -> ndarray:
        x = observed / (known + own @ variances(observed, known, own, freedom))
        return (freedom * (x - 1 - np.log(x))).sum(axis=0)

    return deviance(response[:, :1]) - deviance(response)
