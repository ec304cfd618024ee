"""The steps at the ends of each run, kept so that lags can run across a later join."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import runs
from xosg._model.sums import Arrays, stored


@dataclass(frozen=True)
class Edges(Arrays):
    positions: ndarray = stored(
        "edge_step", "edge", "position of each step kept for lags across joins"
    )
    anomalies: ndarray = stored(
        "edge_anomaly",
        "edge member field point",
        "anomalies of the steps kept for lags across joins",
    )

    def near_ends(self, spans: ndarray, depth: int) -> Self:
        """Those among the first or last `depth` steps of these runs."""
        keep = runs.near_an_end(spans, self.positions, depth)
        return type(self)(self.positions[keep], self.anomalies[keep])

    def joined(self, other: Self, depth: int) -> tuple[Self, ndarray, list[ndarray]]:
        """Both together; and the anomalies and pairs, as a `Batch` has them, across the join."""
        positions = np.concatenate([self.positions, other.positions])
        order = np.argsort(positions)
        both = type(self)(
            positions[order], np.concatenate([self.anomalies, other.anomalies])[order]
        )
        handovers = np.r_[0, np.cumsum(np.diff(order < len(self.positions)))]
        across = [
            later[handovers[later] != handovers[later - lag]]
            for lag, later in enumerate(pairs_of(both.positions, depth), start=1)
        ]
        used = np.unique(across[0][:, None] + np.arange(-depth, depth))
        used = used[(used >= 0) & (used < len(order))]
        return both, both.anomalies[used], [np.searchsorted(used, later) for later in across]


def pairs_of(positions: ndarray, depth: int) -> list[ndarray]:
    """For each lag up to `depth`, the index of the later step of each pair. None crosses a gap."""
    return [runs.with_unbroken_past(positions, lag) for lag in range(1, depth + 1)]
