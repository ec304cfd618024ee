"""How much of a series' variance is slow, and at which time scales, from its window sums.

Let Q be Σ S²/n over the windows of a level, as a share of the sum of squares of single steps. It
falls from 1 as windows lengthen, and what it loses between two levels is the variance at that time
scale. As in an analysis of variance, those *bands* are nearly independent, which gives a test for a
slow part. The shares are then fitted to Q itself, since that is the variance of a mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import lattice
from xosg._model.moments.windows import window_of
from xosg._model.moments.yule_walker import constant_precision, scalar_processes

# Slow parts take at most this much of what the first lags allow them.
MOST_SLOW = 0.93
_SPACINGS = [4, *(2**k for k in range(4, 44))]
_ROUNDS = 6
_USUAL_SHORTEST = 0.05
# No band is taken to be known, or modelled, better than this.
_MISFIT = 0.03


@dataclass(frozen=True)
class Windowing:
    """What the windows of one record, gaps and all, make of a process."""

    levels: ndarray  # those at which some windows have joined
    counts: ndarray  # of windows: first single steps, and then at each level
    by_lag: ndarray  # (level, lag): Q is this times the autocorrelation
    spacings: list[int]  # of the slow processes that the record can tell apart
    slow: ndarray  # (level, spacing): the Q of each

    @classmethod
    def of(cls, step_indices: ndarray, counted: ndarray, lags: int) -> Self:
        """`counted` is how many windows each level has summed."""
        span = int(step_indices[-1] - step_indices[0]) + 1
        spacings = [s for s in _SPACINGS if 3 * s <= span] + [lattice.CONSTANT]
        nodes = [lattice.neighbours(step_indices, spacing) for spacing in spacings]
        levels, counts, by_lag, slow = [], [len(step_indices)], [], []
        for level in range(len(counted)):
            window = np.r_[0, np.cumsum(np.diff(window_of(step_indices, level)) > 0)]
            if window[-1] + 1 < counts[-1]:
                weight = (np.bincount(window)[window] * len(step_indices)) ** -0.5
                levels.append(level)
                counts.append(window[-1] + 1)
                # Steps that filled a closed gap were summed as windows of their own.
                split = counted[level] / counts[-1]
                by_lag.append(split * _pairs_by_lag(step_indices, window, weight, lags))
                slow.append([_lattice_power(*own, window, weight) for own in nodes])
        return cls(np.array(levels), np.array(counts), np.array(by_lag), spacings, np.array(slow))

    @property
    def lengths(self) -> ndarray:
        return 4 * 2.0**self.levels

    @property
    def contrasts(self) -> ndarray:
        """Each band's degrees of freedom, for one member."""
        return -np.diff(self.counts, append=0)


def _pairs_by_lag(step_indices: ndarray, window: ndarray, weight: ndarray, lags: int) -> ndarray:
    """Σ of the products of `weight` over the ordered pairs that share a window, at each lag."""
    longest = int((step_indices - step_indices[np.searchsorted(window, window)]).max())
    reach = min(lags, longest + 1)
    # Windows are set out of each other's reach, and long gaps are closed up to that.
    apart = np.where(np.diff(window) > 0, reach, np.minimum(np.diff(step_indices), reach))
    places = np.r_[0, np.cumsum(apart)]
    length = scipy.fft.next_fast_len(int(places[-1]) + reach + 1, real=True)
    power = np.abs(scipy.fft.rfft(np.bincount(places, weight), length)) ** 2
    pairs = np.zeros(lags)
    pairs[:reach] = scipy.fft.irfft(power, length)[:reach]
    pairs[1:] *= 2
    return pairs


def _lattice_power(nodes: ndarray, weights: ndarray, window: ndarray, weight: ndarray) -> float:
    """A window's sum is a sum over independent nodes, so its variance is Σ (their weights)²."""
    apart = np.where(np.diff(window) > 0, 4, np.minimum(np.diff(nodes[:, 0]), 4))
    places = np.r_[0, np.cumsum(apart)][:, None] + np.arange(4)
    return float(np.square(np.bincount(places.ravel(), (weights * weight[:, None]).ravel())).sum())


def bands(power: ndarray) -> ndarray:
    """From Q at each level (level, ...) to what lies between levels, and beyond the last."""
    return -np.diff(power, axis=0, prepend=1, append=0)


def _power(bands: ndarray) -> ndarray:
    return np.cumsum(bands[::-1], axis=0)[::-1][1:]


@dataclass(frozen=True)
class Series:
    """Several series side by side, along the last axis. Each has unit variance."""

    windowing: Windowing
    observed: ndarray  # (band, series)
    freedom: ndarray  # (level, series): independent members, in effect
    first_lags: ndarray  # (lag from 1, series): the autocorrelations that the VAR matches
    fast_attenuation: ndarray  # (lag from 0, series)
    slow_attenuation: ndarray  # (level, spacing, series)
    # The bands of the fast part, over those of the autoregression that stands in for it.
    correction: ndarray | float = 1.0

    def bands_of(self, autocorrelation: ndarray) -> ndarray:
        """The bands that members have if e has this autocorrelation (lag from 0, series)."""
        power = self.windowing.by_lag @ (autocorrelation * self.fast_attenuation)
        return np.maximum(bands(power), 1e-12)

    def autoregression(self, shares: ndarray) -> ndarray:
        """The bands of an autoregression that, with these slow shares, has the `first_lags`."""
        order, (count, series) = len(self.first_lags), self.fast_attenuation.shape
        slow = [
            [lattice.correlation(s, lag + 1) for s in self.windowing.spacings]
            for lag in range(order)
        ]
        left = self.first_lags - np.reshape(slow, (order, len(shares))) @ shares
        start, phi, _ = scalar_processes(left / (1 - shares.sum(axis=0)), later_cap=0.9)
        rho = np.zeros((max(count, len(start)), series))
        rho[: len(start)] = start
        for lag in range(len(start), count if order else 0):
            rho[lag] = (phi[::-1] * rho[lag - order : lag]).sum(axis=0)
        return self.bands_of(rho[:count])

    def slow_bands(self, shares: ndarray) -> ndarray:
        slow = bands(self.windowing.slow[:, :, None] * self.slow_attenuation)
        return np.einsum("bks,ks->bs", slow, shares)

    def expected(self, shares: ndarray) -> ndarray:
        """The bands of slow processes with these shares (spacing, series), and a fast part."""
        fast = (1 - shares.sum(axis=0)) * self.autoregression(shares)
        return np.maximum(self.correction * fast + self.slow_bands(shares), 1e-12)

    @property
    def _precision(self) -> ndarray:
        """One over each band's relative variance."""
        freedom = np.vstack([self.freedom[:1], self.freedom])
        return 1 / (2 / (self.windowing.contrasts[:, None] * freedom) + _MISFIT**2)

    def _deviance(self, shares: ndarray) -> ndarray:
        """−2 log likelihood, for bands that scatter as χ² does."""
        x = np.maximum(self.observed / self.expected(shares), 1e-6)
        return 2 * (self._precision * (x - 1 - np.log(x))).sum(axis=0)

    @cached_property
    def _room(self) -> ndarray:
        lags = np.vstack([np.ones(self.observed.shape[1]), self.first_lags]).T[:, :, None, None]
        return MOST_SLOW / np.array([constant_precision(own).item() for own in lags])

    def _capped(self, shares: ndarray) -> ndarray:
        """Within the room. The shortest time scales give way, since the VAR can stand in."""
        longer = np.minimum(np.cumsum(shares[::-1], axis=0), self._room)
        return np.diff(longer, axis=0, prepend=0)[::-1]

    def evidence(self) -> ndarray:
        """How far the deviance falls with the slow shares that the bands favour most."""
        none = np.zeros((len(self.windowing.spacings), self.observed.shape[1]))
        best = self._solved(none, none, np.asarray, 1 / self._precision)
        return self._deviance(none) - self._deviance(best)

    def fitted(self, start: ndarray, least: ndarray) -> ndarray:
        """The shares, no smaller than `least`, that best give the observed Q."""
        # Long windows count for more than their few samples would earn: users' figures are theirs.
        scatter = 0.5 / (self.windowing.counts[1:, None] * self.freedom) + (2 * _MISFIT) ** 2
        return self._solved(start, least, _power, scatter)

    def _solved(
        self,
        start: ndarray,
        least: ndarray,
        of_bands: Callable[[ndarray], ndarray],
        scatter: ndarray,
    ) -> ndarray:
        """Fit a linear function of the bands, whose relative variances are `scatter`.

        Each round makes the model linear in the shares, solves by non-negative least squares, and
        goes most of the way. Variance that the VAR explains as well is left to it, by a penalty
        on the shortest time scale.
        """
        shares, step = self._capped(np.maximum(start, least)), 1e-4
        penalty = np.eye(1, len(shares)) * (len(shares) > 1) / _USUAL_SHORTEST
        observed = of_bands(self.observed)
        for _ in range(_ROUNDS):
            expected = of_bands(self.expected(shares))
            moved = (self.expected(shares + step * unit[:, None]) for unit in np.eye(len(shares)))
            slopes = np.stack([of_bands(own) - expected for own in moved], axis=1) / step
            weight = (scatter * expected * np.maximum(observed, expected / 4)) ** -0.5
            target = observed - expected + np.einsum("lks,ks->ls", slopes, shares - least)
            systems = zip((slopes * weight[:, None]).T, (target * weight).T, strict=True)
            solved = [
                scipy.optimize.nnls(np.vstack([design.T, penalty]), np.r_[wanted, 0])[0]
                for design, wanted in systems
            ]
            shares = shares + 0.8 * (self._capped(least + np.transpose(solved)) - shares)
        return shares
