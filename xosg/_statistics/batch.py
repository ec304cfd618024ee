"""Some steps of an ensemble, as each part of the default method is given them to sum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from xosg._numerics.arrays import mean_square


@dataclass(frozen=True)
class Steps:
    anomalies: ndarray  # (time, member, field, point)
    coefficients: ndarray  # (time, member, entry)
    basis: ndarray  # (mode, point)

    @property
    def members(self) -> int:
        return self.anomalies.shape[1]

    @cached_property
    def m2(self) -> ndarray:
        """The ensemble's second central moment, (time, field, point)."""
        return mean_square(self.anomalies)

    @cached_property
    def spread(self) -> ndarray:
        """√m₂, as an ensemble of one member: (time, 1, field, point)."""
        return np.sqrt(self.m2)[:, None]

    @cached_property
    def contrasts(self) -> ndarray:
        """The coefficients with one member fewer, and the same sums of products over members.

        The members add up to zero, so the reflection that takes their sum to the last empties it.
        """
        return self.coefficients[:, :-1] - self.coefficients[:, -1:] / (1 + self.members**0.5)

    def residual(self, steps: ndarray) -> ndarray:
        """What the basis leaves of the anomalies at these steps."""
        anomalies, basis = self.anomalies[steps], self.basis.astype(self.anomalies.dtype)
        anomalies -= (self.coefficients[steps].reshape(-1, len(basis)) @ basis).reshape(
            anomalies.shape
        )
        return anomalies


@dataclass(frozen=True)
class Batch:
    """The steps to count one by one, and the pairs of steps to count at each lag.

    `later[p − 1]` indexes, in `paired`, the later step of each pair at lag p. Where two periods
    are joined, only the pairs across the join are new, so `single` then has no steps.
    """

    single: Steps
    paired: Steps
    later: list[ndarray]

    @property
    def lags(self) -> list[tuple[ndarray, int]]:
        return [(later, lag) for lag, later in enumerate(self.later, start=1)]


def over_rows(first: ndarray, second: ndarray) -> ndarray:
    """Σ first · second over time and member."""
    return np.einsum("tm...,tm...->...", first, second)


def over_time(values: ndarray) -> ndarray:
    return values.sum(axis=0, dtype=float)


def between_fields(values: ndarray) -> ndarray:
    """Σ of the products of each two different fields of (time, member, field, point)."""
    fields, points = values.shape[2:]
    if fields > 4:
        by_point = np.ascontiguousarray(values.reshape(-1, fields, points).transpose(2, 1, 0))
        products = (by_point @ by_point.swapaxes(1, 2)).transpose(1, 2, 0)
        return products * ~np.eye(fields, dtype=bool)[..., None]
    products = np.zeros((fields, fields, points))
    for i, j in zip(*np.triu_indices(fields, 1), strict=True):
        products[i, j] = products[j, i] = over_rows(values[:, :, i], values[:, :, j])
    return products


def cache_sized(values: ndarray) -> list[ndarray]:
    """The array in at least one piece of time, each small enough for the processor's cache."""
    steps = max(1, 200_000 // int(np.prod(values.shape[1:])))
    return [values[start : start + steps] for start in range(0, max(len(values), 1), steps)]


def fourth_powers(anomalies: ndarray) -> ndarray:
    squares = map(np.square, cache_sized(anomalies))
    return np.sum([over_rows(square, square) for square in squares], axis=0, dtype=float)


def lagged_product(x: ndarray, later: ndarray, lag: int) -> ndarray:
    """Σ x_t x_{t−lag}ᵀ over members and the steps `later` of x (time, member, entry)."""
    now, then = (rows.reshape(-1, x.shape[-1]) for rows in lagged_rows(x, later, lag))
    return now.T @ then


def lagged_rows(x: ndarray, later: ndarray, lag: int) -> tuple[ndarray, ndarray]:
    """x at the steps `later` and `lag` steps before: views, if there is no break."""
    if len(later) and later[-1] - later[0] == len(later) - 1:
        first, stop = later[0], later[-1] + 1
        return x[first:stop], x[first - lag : stop - lag]
    return x[later], x[later - lag]
