"""How much of a series' variance is slow, and at which time scales, from its window sums.

The Q of `windowing` falls from 1 as windows lengthen, and what it loses between two levels is the
variance at that time scale. As in an analysis of variance, those *bands* are nearly independent,
which gives a test for a slow part. The shares are then fitted to Q itself, since that is the
variance of a mean.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate.processes import constant_precision, scalar_processes
from xosg._estimate.windowing import Windowing
from xosg._model import lattice

# Slow parts take at most this much of what the first lags allow them, so that a VAR is left.
MOST_SLOW = 0.93
# A fit takes this many rounds, each going this share of the way, which damps its swings.
_ROUNDS, _DAMPING = 6, 0.8
# The shortest time scale costs one standard error at this share, since the VAR can stand in for it.
_USUAL_SHORTEST = 0.05
# No band is taken to be known, or modelled, better than this.
_MISFIT = 0.03
# The autoregression that stands in for the VAR must be free to follow it.
_STRONGEST_LATER = 0.9


@dataclass(frozen=True)
class Bands:
    """Several series side by side, along the last axis. Each has unit variance."""

    windowing: Windowing
    observed: ndarray  # (band, series)
    freedom: ndarray  # (level, series): independent members, in effect
    first_lags: ndarray  # (lag from 1, series): the autocorrelations that the VAR matches
    fast_attenuation: ndarray  # (lag from 0, series)
    slow_attenuation: ndarray  # (level, spacing, series)
    # The bands of the fast part, over those of the autoregression that stands in for it.
    correction: ndarray | float = 1.0


def bands(power: ndarray) -> ndarray:
    """From Q at each level (level, ...) to what lies between levels, and beyond the last."""
    return -np.diff(power, axis=0, prepend=1, append=0)


def _power(bands: ndarray) -> ndarray:
    """The inverse of `bands`."""
    return np.cumsum(bands[::-1], axis=0)[::-1][1:]


def fast_bands(series: Bands, autocorrelation: ndarray) -> ndarray:
    """The bands that members have if e has this autocorrelation (lag from 0, series)."""
    power = series.windowing.by_lag @ (autocorrelation * series.fast_attenuation)
    return np.maximum(bands(power), 1e-12)


def autoregression_bands(series: Bands, shares: ndarray) -> ndarray:
    """Of the autoregression that, with these slow shares s, has the first lags ρ.

    Its own are (ρ − Σ s ρ_s) / (1 − Σ s), and the later ones follow by Yule-Walker.
    """
    order, (count, width) = len(series.first_lags), series.fast_attenuation.shape
    spacings = series.windowing.spacings
    slow = [[lattice.correlation(s, lag + 1) for s in spacings] for lag in range(order)]
    left = series.first_lags - np.reshape(slow, (order, len(shares))) @ shares
    start, phi, _ = scalar_processes(left / (1 - shares.sum(axis=0)), _STRONGEST_LATER)
    rho = np.zeros((max(count, len(start)), width))
    rho[: len(start)] = start
    for lag in range(len(start), count if order else 0):
        rho[lag] = (phi[::-1] * rho[lag - order : lag]).sum(axis=0)
    return fast_bands(series, rho[:count])


def _expected(series: Bands, shares: ndarray) -> ndarray:
    """(1 − Σ s) · the fast part's bands + Σ s · each slow one's, for shares (spacing, series)."""
    fast = (1 - shares.sum(axis=0)) * autoregression_bands(series, shares)
    slow = bands(series.windowing.slow[:, :, None] * series.slow_attenuation)
    return np.maximum(series.correction * fast + np.einsum("bks,ks->bs", slow, shares), 1e-12)


def evidence(series: Bands) -> ndarray:
    """How far the deviance falls with the slow shares that the bands favour most.

    A band with ν degrees of freedom scatters as χ², with a relative variance of 2/ν. For a ratio x
    of observed to expected, the deviance of such a gamma law is 2 (x − 1 − log x) / that variance.
    """
    freedom = np.vstack([series.freedom[:1], series.freedom])
    scatter = 2 / (series.windowing.contrasts[:, None] * freedom) + _MISFIT**2
    none = np.zeros((len(series.windowing.spacings), series.observed.shape[1]))

    def deviance(shares: ndarray) -> ndarray:
        x = np.maximum(series.observed / _expected(series, shares), 1e-6)
        return 2 * ((x - 1 - np.log(x)) / scatter).sum(axis=0)

    return deviance(none) - deviance(_solved(series, none, none, np.asarray, scatter))


def fitted_shares(series: Bands, start: ndarray, least: ndarray) -> ndarray:
    """The shares, no smaller than `least`, that best give the observed Q.

    Users' figures are those of long windows, so Q's scatter is taken as a quarter of χ²'s 2/ν.
    """
    scatter = 2 / (4 * series.windowing.counts[1:, None] * series.freedom) + (2 * _MISFIT) ** 2
    return _solved(series, start, least, _power, scatter)


def _solved(
    series: Bands,
    start: ndarray,
    least: ndarray,
    of_bands: Callable[[ndarray], ndarray],
    scatter: ndarray,
) -> ndarray:
    """Fit a linear function of the bands, whose relative variances are `scatter`.

    It is Gauss-Newton, with each round solved by non-negative least squares.
    """
    lags = np.vstack([np.ones(least.shape[1]), series.first_lags]).T[:, :, None, None]
    room = MOST_SLOW / np.array([constant_precision(one).item() for one in lags])
    shares, step = _capped(np.maximum(start, least), room), 1e-4
    penalty = np.eye(1, len(shares)) * (len(shares) > 1) / _USUAL_SHORTEST
    observed = of_bands(series.observed)
    for _ in range(_ROUNDS):
        expected = of_bands(_expected(series, shares))
        moved = (_expected(series, shares + step * unit[:, None]) for unit in np.eye(len(shares)))
        slopes = np.stack([of_bands(one) - expected for one in moved], axis=1) / step
        weight = (scatter * expected * np.maximum(observed, expected / 4)) ** -0.5
        target = observed - expected + np.einsum("lks,ks->ls", slopes, shares - least)
        systems = zip((slopes * weight[:, None]).T, (target * weight).T, strict=True)
        solved = [
            scipy.optimize.nnls(np.vstack([design.T, penalty]), np.r_[wanted, 0])[0]
            for design, wanted in systems
        ]
        shares = shares + _DAMPING * (_capped(least + np.transpose(solved), room) - shares)
    return shares


def _capped(shares: ndarray, room: ndarray) -> ndarray:
    """Within the room. The shortest time scales give way, since the VAR can stand in."""
    longer = np.minimum(np.cumsum(shares[::-1], axis=0), room)
    return np.diff(longer, axis=0, prepend=0)[::-1]
