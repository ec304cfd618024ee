"""Where and when a state was fitted."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics.stored import Arrays, stored


@dataclass(frozen=True)
class Extent(Arrays):
    """Spans that recur, such as the daytime of each day, take one row however many they are."""

    cells: ndarray = stored("point_cell", "point", "flat index of each point's grid cell")
    first: ndarray = stored("span", "span end", "first and last time stamp of an unbroken span")
    interval: ndarray = stored("span_interval", "span", "time stamps after which the span recurs")
    count: ndarray = stored("span_count", "span", "number of times that the span occurs")

    @classmethod
    def of(cls, cells: ndarray, spans: ndarray) -> Self:
        rows: list[list[int]] = []
        for start, stop in spans.tolist():
            if rows:
                first, last, interval, count = rows[-1]
                interval = interval or start - first
                if (start, stop) == (first + count * interval, last + count * interval):
                    rows[-1] = [first, last, interval, count + 1]
                    continue
            rows.append([start, stop, 0, 1])
        table = np.array(rows, np.int64).reshape(-1, 4)
        return cls(cells, table[:, :2], table[:, 2], table[:, 3])

    @property
    def spans(self) -> ndarray:
        count = self.count.astype(np.int64)
        row = np.repeat(np.arange(len(count)), count)
        occurrence = np.arange(len(row)) - (np.cumsum(count) - count)[row]
        return self.first[row] + (occurrence * self.interval[row])[:, None]
