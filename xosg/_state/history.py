"""The mean and the spread at every step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from xosg._coords.grids import GridPoints
from xosg._coords.times import Calendar
from xosg._ensemble.layout import Layout
from xosg._state.series import Series


@dataclass(frozen=True)
class History:
    """`means` and `spreads` have one series for each of the user's variables."""

    times: ndarray
    provisional: ndarray
    means: list[Series]
    spreads: list[Series]

    @classmethod
    def of(
        cls,
        layout: Layout,
        grid_points: GridPoints,
        times: ndarray,
        means: Sequence[ndarray],
        spreads: Sequence[ndarray],
    ) -> "History":
        """From batches of (time, field, point). No step is flagged as provisional yet."""

        def series(batches: Sequence[ndarray]) -> list[Series]:
            return [
                Series.of_arrays(
                    [batch[:, fields] for batch in batches],
                    grid_points,
                    tuple(q.levels.values()),
                    np.dtype(q.dtype),
                )
                for q, fields in layout.slices()
            ]

        return cls(times, np.zeros(len(times), bool), series(means), series(spreads))

    def values(self) -> tuple[ndarray, ndarray]:
        """The mean and the spread, each (time, field, point)."""
        steps = np.arange(len(self.times))
        means, spreads = ([s.points(steps) for s in kind] for kind in (self.means, self.spreads))
        return np.concatenate(means, axis=1), np.concatenate(spreads, axis=1)

    def take(self, steps: ndarray) -> "History":
        means, spreads = ([s.take(steps) for s in kind] for kind in (self.means, self.spreads))
        return History(self.times[steps], self.provisional[steps], means, spreads)

    def without(self, timestamps: ndarray, calendar: Calendar) -> "History":
        return self.take(np.flatnonzero(~np.isin(calendar.timestamps(self.times), timestamps)))

    def joined(self, other: "History", calendar: Calendar) -> "History":
        times = np.concatenate([calendar.adopt(self.times), calendar.adopt(other.times)])
        both = History(
            times,
            np.concatenate([self.provisional, other.provisional]),
            list(map(Series.followed_by, self.means, other.means)),
            list(map(Series.followed_by, self.spreads, other.spreads)),
        )
        count = len(self.times)
        appended = not count or not len(other.times) or times[count - 1] < times[count]
        return both if appended else both.take(np.argsort(times))
