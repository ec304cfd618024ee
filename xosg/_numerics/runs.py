"""Unbroken runs of time steps. A step is an integer index; a run is its first and last."""

import numpy as np
from numpy import ndarray

NONE = np.empty((0, 2), np.int64)
# Forecasts that start a minute apart are summed this many step indices apart.
APART = 2**28


def runs_of(step_indices: ndarray) -> ndarray:
    """(run, 2) for sorted positions."""
    return coalesce(np.column_stack([step_indices, step_indices]))


def joins(runs: ndarray) -> tuple[ndarray, ndarray]:
    """Which of these sorted runs open a longer one, and which close one."""
    broken = runs[1:, 0] - runs[:-1, 1] > 1
    return np.r_[True, broken][: len(runs)], np.r_[broken, True][: len(runs)]


def coalesce(runs: ndarray) -> ndarray:
    """The runs, sorted, with those that touch or overlap made one."""
    runs = runs[np.argsort(runs[:, 0])]
    runs[:, 1] = np.maximum.accumulate(runs[:, 1])
    opens, closes = joins(runs)
    return np.column_stack([runs[opens, 0], runs[closes, 1]])


def run_holding(runs: ndarray, step_indices: ndarray) -> ndarray:
    """For each position, the last run that starts no later, or else the first run."""
    return runs[np.maximum(np.searchsorted(runs[:, 0], step_indices, side="right") - 1, 0)]


def within(runs: ndarray, step_indices: ndarray) -> ndarray:
    if not len(runs):
        return np.zeros(step_indices.shape, bool)
    first, last = run_holding(runs, step_indices).T
    return (first <= step_indices) & (step_indices <= last)


def near_an_end(runs: ndarray, step_indices: ndarray, depth: int) -> ndarray:
    """Whether each step is among the first or last `depth` of its run."""
    first, last = run_holding(runs, step_indices).T
    return np.minimum(step_indices - first, last - step_indices) < depth


def with_unbroken_past(step_indices: ndarray, lag: int) -> ndarray:
    """The indices of the sorted steps that have all of the `lag` steps before them."""
    later = np.arange(lag, len(step_indices))
    return later[step_indices[later] - step_indices[later - lag] == lag]


def length(runs: ndarray) -> int:
    return int((runs[:, 1] - runs[:, 0] + 1).sum())


def longest_record(runs: ndarray) -> int:
    """The steps from first to last, gaps and all: of the record, or of its longest forecast."""
    firsts = np.r_[True, runs[1:, 0] - runs[:-1, 1] > APART // 2][: len(runs)]
    return int((runs[np.roll(firsts, -1), 1] - runs[firsts, 0]).max(initial=-1)) + 1


def steps_in(runs: ndarray) -> ndarray:
    """Every step of the sorted runs."""
    lengths = runs[:, 1] - runs[:, 0] + 1
    return np.arange(lengths.sum()) + np.repeat(
        runs[:, 0] - (np.cumsum(lengths) - lengths), lengths
    )


def gaps_of(runs: ndarray) -> ndarray:
    """The runs of missing steps between sorted runs."""
    return np.column_stack([runs[:-1, 1] + 1, runs[1:, 0] - 1])


def union(*sets: ndarray) -> ndarray:
    return coalesce(np.concatenate(sets))


def intersection(first: ndarray, second: ndarray) -> ndarray:
    """Of two sets of sorted runs that do not overlap among themselves."""
    starts, stops = (np.sort(np.r_[first[:, end], second[:, end]]) for end in (0, 1))
    both = np.column_stack([starts[1:], stops[:-1]])
    return both[both[:, 0] <= both[:, 1]]


def without(runs: ndarray, holes: ndarray) -> ndarray:
    """The steps of sorted runs that are in none of the sorted `holes`."""
    far = np.iinfo(np.int64).max // 2
    return intersection(runs, gaps_of(np.vstack([[-far, -far], holes, [far, far]])))
