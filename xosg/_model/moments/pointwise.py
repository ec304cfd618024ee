"""Correlations at each point: in time, between fields and with neighbours.

Members are ŝ·e, perhaps censored at a bound. Both weaken the correlations of e, so e needs stronger
ones than the data have.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.moments.batch import Batch, between_fields, cache_sized, over_rows
from xosg._model.moments.spread import Spread, attenuation
from xosg._model.var import lagged_rows
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Sums, stored


@dataclass(frozen=True)
class PointSums(Sums):
    between: ndarray = stored(
        "sum_point_between", "field field_in point", "sum of covariances between different fields"
    )
    adjacent: ndarray = stored(
        "sum_point_beside", "side field point", "sum of covariances with two neighbours"
    )
    lagged: ndarray = stored("sum_point_lagged", "field point", "sum of covariances at lag 1")
    spread_adjacent: ndarray = stored(
        "sum_spread_beside", "side field point", "sum of products of neighbours' spreads"
    )

    @classmethod
    def of(cls, batch: Batch, neighbours: ndarray) -> Self:
        single, members = batch.single, batch.single.members
        return cls(
            between=between_fields(single.anomalies) / members,
            adjacent=_with_neighbours(single.anomalies, neighbours) / members,
            lagged=over_rows(*lagged_rows(batch.paired.anomalies, *batch.lags[0])) / members,
            spread_adjacent=_with_neighbours(single.spread, neighbours),
        )


def _with_neighbours(values: ndarray, neighbours: ndarray) -> ndarray:
    """Σ of each point's product with its two neighbours, (2, field, point)."""
    products = np.zeros((2, *values.shape[2:]))
    # The first neighbour is the point before, or none; a shifted view spares the gather.
    products[0, :, 1:] = over_rows(values[..., 1:], values[..., :-1])
    for part in cache_sized(values):
        products[1] += over_rows(part, part.take(neighbours[1], axis=-1, mode="wrap"))
    return products


def censoring(linear: ndarray, correlation: ndarray) -> ndarray:
    """The share of a correlation ρ of e that survives censoring.

    A censored value is a·e plus a part that is mostly quadratic in e. With `linear` = a₁a₂, two of
    them correlate by about a₁a₂ ρ + (1 − a₁a₂) ρ².
    """
    return linear + (1 - linear) * np.clip(correlation, 0, 1)


@dataclass(frozen=True)
class Pointwise:
    """The correlations that e needs for members to have the data's."""

    sums: PointSums
    spread: Spread
    neighbours: ndarray
    linear_share: ndarray  # a², for each field

    @staticmethod
    def _wanted(observed: ndarray, attenuation: ndarray, linear: ndarray) -> ndarray:
        """Solves a ρ + (1 − a) ρ² = observed / attenuation, as `censoring` has it."""
        c = np.clip(observed / attenuation, -1, 1)
        return np.maximum(2 * c / (linear + np.sqrt(linear**2 + 4 * (1 - linear) * c.clip(0))), -1)

    @cached_property
    def lagged(self) -> ndarray:
        """At lag 1, (field, point)."""
        observed = ratio(self.sums.lagged, self.spread.scale_lagged[0])
        return self._wanted(observed, self.spread.attenuation_lagged[0], self.linear_share[:, None])

    @property
    def _linear_between(self) -> ndarray:
        return np.sqrt(np.outer(self.linear_share, self.linear_share))

    @cached_property
    def between(self) -> ndarray:
        """(field, field, point), with 0 for a field and itself."""
        observed = ratio(self.sums.between, self.spread.scale_between)
        linear = self._linear_between[..., None]
        return self._wanted(observed, self.spread.attenuation_between, linear)

    def _with_neighbours(self, values: ndarray) -> ndarray:
        return values * values[:, self.neighbours].swapaxes(0, 1)

    @cached_property
    def observed_adjacent(self) -> ndarray:
        """The data's own, (side, field, point)."""
        return ratio(self.sums.adjacent, self._with_neighbours(np.sqrt(self.spread.sums.m2)))

    @cached_property
    def attenuation_adjacent(self) -> ndarray:
        scale, trust = map(self._with_neighbours, (np.sqrt(self.spread.sums.m2), self.spread.trust))
        return attenuation(self.sums.spread_adjacent, scale, trust)

    @cached_property
    def adjacent(self) -> ndarray:
        return self._wanted(
            self.observed_adjacent, self.attenuation_adjacent, self.linear_share[:, None]
        )

    def attenuation_in_time(self) -> ndarray:
        """The share of e's autocorrelation that members keep, as (lag from 1, field)."""
        by_spread = self.spread.attenuation_lagged.mean(axis=-1)
        lags = np.arange(len(by_spread))[:, None] + 1
        return by_spread * censoring(self.linear_share, self.lagged.mean(axis=-1).clip(0) ** lags)

    def attenuation_by_fields(self) -> ndarray:
        """The same for any two fields, as (lag from 0, field, field)."""
        in_time = np.vstack([np.ones(len(self.linear_share)), self.attenuation_in_time()])
        between = self.spread.attenuation_between.mean(axis=-1)
        between *= censoring(self._linear_between, self.between.mean(axis=-1))
        np.fill_diagonal(between, 1)
        return between * np.sqrt(in_time[:, :, None] * in_time[:, None])
