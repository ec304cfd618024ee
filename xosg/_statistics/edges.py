"""The steps at the ends of each run, kept so that lags can run across a later join."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics import runs
from xosg._numerics.stored import Arrays, stored

# A gap is closed once it has come more often than this, after runs of one length.
MOST_RECURRENCES = 32
MOST_OPEN_GAPS = 128


@dataclass(frozen=True)
class Edges(Arrays):
    step_indices: ndarray = stored(
        "edge_step", "edge", "position of each step kept for lags across joins"
    )
    anomalies: ndarray = stored(
        "edge_anomaly",
        "edge member field point",
        "anomalies of the steps kept for lags across joins",
    )

    def near_ends(self, spans: ndarray, lags: int) -> Self:
        """Those among the first or last `lags` steps of these runs."""
        keep = runs.near_an_end(spans, self.step_indices, lags)
        return type(self)(self.step_indices[keep], self.anomalies[keep])

    def joined(self, other: Self, lags: int) -> tuple[Self, ndarray, list[ndarray]]:
        """Both together; and the anomalies and pairs, as a `Batch` has them, across the join."""
        step_indices = np.concatenate([self.step_indices, other.step_indices])
        order = np.argsort(step_indices)
        both = type(self)(
            step_indices[order], np.concatenate([self.anomalies, other.anomalies])[order]
        )
        handovers = np.r_[0, np.cumsum(np.diff(order < len(self.step_indices)))]
        across = [
            later[handovers[later] != handovers[later - lag]]
            for lag, later in enumerate(pairs_of(both.step_indices, lags), start=1)
        ]
        used = np.unique(across[0][:, None] + np.arange(-lags, lags))
        used = used[(used >= 0) & (used < len(order))]
        return both, both.anomalies[used], [np.searchsorted(used, later) for later in across]


def pairs_of(step_indices: ndarray, lags: int) -> list[ndarray]:
    """For each lag up to `lags`, the index of the later step of each pair. None crosses a gap."""
    return [runs.with_unbroken_past(step_indices, lag) for lag in range(1, lags + 1)]


def close_gaps(spans: ndarray, covered: ndarray) -> ndarray:
    """The `covered` runs, with the gaps added that are no longer expected to be filled.

    Each open gap costs its edges and its open windows. A gap that recurs, as the night does in
    daytime data, would so make a state hold all the members. Of other gaps, the latest stay open.
    """
    gaps = runs.gaps_of(spans)
    shapes = np.column_stack([np.diff(gaps), np.diff(spans[:-1])])
    _, kind, counts = np.unique(shapes, axis=0, return_inverse=True, return_counts=True)
    recurring = counts[kind.ravel()] > MOST_RECURRENCES  # NumPy 2.0.0 gives kind a second axis
    covered = runs.union(covered, gaps[recurring])
    return runs.union(covered, runs.gaps_of(covered)[:-MOST_OPEN_GAPS])
