"""The default method's sums of powers and products: of the coefficients, and at each point."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from xosg._numerics.arrays import consecutive, in_safe_precision, mean_square
from xosg._numerics.stored import Sums, group, stored
from xosg._statistics.batch import (
    Batch,
    between_fields,
    fourth_powers,
    lagged_product,
    lagged_rows,
    over_rows,
    over_time,
)


@dataclass(frozen=True)
class LagSums(Sums):
    steps: ndarray = stored("sum_steps", "", "number of time steps")
    pairs: ndarray = stored("sum_pairs", "lag", "number of pairs of steps at each lag")
    covariance: ndarray = stored(
        "sum_mode_covariance", "entry entry_in", "sum of products of coefficients"
    )
    lagged: ndarray = stored(
        "sum_mode_lagged", "lag entry entry_in", "sum of products of coefficients at each lag"
    )


def _lag_sums(batch: Batch) -> LagSums:
    single, paired = batch.single.contrasts, batch.paired.contrasts
    return LagSums(
        steps=np.array(float(len(single))),
        pairs=np.array([float(len(later)) for later in batch.later]),
        covariance=lagged_product(single, np.arange(len(single)), 0),
        lagged=np.stack([lagged_product(paired, *lag) for lag in batch.lags]),
    )


@dataclass(frozen=True)
class LawSums(Sums):
    m2_squared: ndarray = stored(
        "sum_mode_m2_squared", "entry", "sum of the coefficients' squared second moment"
    )
    m3: ndarray = stored("sum_mode_m3", "entry", "sum of the coefficients' third moment")
    m4: ndarray = stored("sum_mode_m4", "entry", "sum of the coefficients' fourth moment")


def _law_sums(batch: Batch) -> LawSums:
    coefficients, members = in_safe_precision(batch.single.coefficients), batch.single.members
    return LawSums(
        m2_squared=over_time(np.square(mean_square(coefficients))),
        m3=over_rows(np.square(coefficients), coefficients) / members,
        m4=fourth_powers(coefficients) / members,
    )


@dataclass(frozen=True)
class SpreadSums(Sums):
    steps: ndarray = stored("sum_point_steps", "field point", "number of steps with any spread")
    m2: ndarray = stored("sum_point_m2", "field point", "sum of the second moment")
    m2_squared: ndarray = stored(
        "sum_point_m2_squared", "field point", "sum of the squared second moment"
    )
    m4: ndarray = stored("sum_point_m4", "field point", "sum of the fourth moment")
    between: ndarray = stored(
        "sum_spread_between", "field field_in point", "sum of products of different fields' spreads"
    )
    lagged: ndarray = stored(
        "sum_spread_lagged", "lag field point", "sum of products of spreads at each lag"
    )


def _spread_sums(batch: Batch) -> SpreadSums:
    single, spread = batch.single, batch.paired.spread
    return SpreadSums(
        steps=np.count_nonzero(single.m2, axis=0).astype(float),
        m2=over_time(single.m2),
        m2_squared=over_time(np.square(single.m2)),
        m4=fourth_powers(single.anomalies) / single.members,
        between=between_fields(single.spread),
        lagged=np.stack([over_rows(*lagged_rows(spread, *lag)) for lag in batch.lags]),
    )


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


def _point_sums(batch: Batch, neighbours: ndarray) -> PointSums:
    single, members = batch.single, batch.single.members
    return PointSums(
        between=between_fields(single.anomalies) / members,
        adjacent=_with_neighbours(single.anomalies, neighbours) / members,
        lagged=over_rows(*lagged_rows(batch.paired.anomalies, *batch.lags[0])) / members,
        spread_adjacent=_with_neighbours(single.spread, neighbours),
    )


def _with_neighbours(values: ndarray, neighbours: ndarray) -> ndarray:
    """Σ of each point's product with its two neighbours, (2, field, point)."""
    from xosg._numerics import kernels

    # The first neighbour is the point before, or none. On a grid, the second is in the row before.
    products = np.zeros((2, *values.shape[2:]), values.dtype)
    rows = np.ascontiguousarray(values).reshape(-1, *values.shape[2:])
    kernels.neighbour_products(rows, consecutive(neighbours[1]), products)
    return products


@dataclass(frozen=True)
class Products(Sums):
    lags: LagSums = group(LagSums)
    law: LawSums = group(LawSums)
    spread: SpreadSums = group(SpreadSums)
    points: PointSums = group(PointSums)

    @property
    def steps(self) -> int:
        """Forecasts of other numbers of members count in proportion to their freedom."""
        return round(float(self.lags.steps))


def products_of(batch: Batch, neighbours: ndarray) -> Products:
    return Products(
        _lag_sums(batch), _law_sums(batch), _spread_sums(batch), _point_sums(batch, neighbours)
    )
