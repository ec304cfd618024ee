"""What the windows of one record, gaps and all, make of a process.

Q is Σ S²/n over the windows of a level, as a share of the sum of squares of single steps, where S
is the sum over a window's n steps. So Q = Σ_h ρ(h) · (the weight of the pairs at lag h).
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import lattice
from xosg._numerics import runs
from xosg._statistics.windows import window_of

# The lattices. One of 8 steps would add nothing that those of 4 and 16 cannot give.
_SPACINGS = [4, *(2**k for k in range(4, 44))]


@dataclass(frozen=True)
class Windowing:
    levels: ndarray  # those at which some windows have joined
    counts: ndarray  # of windows: first single steps, and then at each level
    by_lag: ndarray  # (level, lag): Q is this times the autocorrelation
    spacings: list[int]  # of the slow processes that the record can tell apart
    slow: ndarray  # (level, spacing): the Q of each

    @property
    def lengths(self) -> ndarray:
        return 4 * 2.0**self.levels

    @property
    def contrasts(self) -> ndarray:
        """Each band's degrees of freedom, for one member."""
        return -np.diff(self.counts, append=0)


def windowing_of(step_indices: ndarray, counted: ndarray, lags: int, record: int) -> Windowing:
    """For the steps that were summed, of which each level has `counted` windows.

    What stays through all of them is taken for a constant, unless the `record` is over twice as
    long: then it is taken to fade soon after.
    """
    span = runs.longest_record(runs.runs_of(step_indices))
    longest = lattice.CONSTANT if record <= 2 * span else next(s for s in _SPACINGS if s >= span)
    spacings = [*(s for s in _SPACINGS if 3 * s <= span), longest]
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
    return Windowing(np.array(levels), np.array(counts), np.array(by_lag), spacings, np.array(slow))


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
