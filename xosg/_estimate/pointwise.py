"""Correlations at each point: in time, between fields and with neighbours.

Members are ŝ·e, perhaps censored at a bound. Both weaken the correlations of e, so e needs stronger
ones than the data have.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from xosg._estimate.spread import SpreadMoments, attenuation, lagged_scale
from xosg._numerics.arrays import ratio
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec

# Attenuation has all but reached its limit after this many more lags, even at the slowest rate.
_LATER_LAGS, _SLOWEST_RATE = 32, 0.9


@dataclass(frozen=True)
class PointCorrelations:
    """Those that e needs for members to have the data's, and the share that members keep."""

    lagged: ndarray  # at lag 1, (field, point)
    between: ndarray  # (field, field, point), with 0 for a field and itself
    adjacent: ndarray  # (side, field, point)
    linear_share: ndarray  # for each field: a², of `censoring`
    attenuation_adjacent: ndarray  # by the spread alone, (side, field, point)
    attenuation_in_time: ndarray  # (lag from 0, field); the last holds for all later lags
    attenuation_between: ndarray  # (field, field)


def point_correlations(
    spec: ModelSpec, products: Products, spread: SpreadMoments, linear_share: ndarray
) -> PointCorrelations:
    sums, root, linear = products.points, np.sqrt(spread.m2), linear_share[:, None]

    def with_neighbours(values: ndarray) -> ndarray:
        return values * values[:, spec.points.neighbours].swapaxes(0, 1)

    observed = ratio(sums.lagged, lagged_scale(products)[0])
    lagged = _raised(observed, spread.attenuation_lagged[0], linear)
    # Censoring at later lags is judged as if e were AR(1).
    powers = lagged.mean(axis=-1).clip(0) ** np.arange(1, spec.lags + 1)[:, None]
    in_time = spread.attenuation_lagged.mean(axis=-1) * censoring(linear_share, powers)

    in_time = np.vstack([np.ones(spec.fields), in_time])
    if spread.attenuation_lasting is not None:
        in_time = _with_later_lags(in_time, spread.attenuation_lasting * linear_share)

    scale, both_linear = root[:, None] * root, np.sqrt(linear * linear_share)
    kept = attenuation(products.spread.between, scale, spread.weight[:, None] * spread.weight)
    between = _raised(ratio(sums.between, scale), kept, both_linear[..., None])
    kept_between = kept.mean(axis=-1) * censoring(both_linear, between.mean(axis=-1))
    np.fill_diagonal(kept_between, 1)

    scale = with_neighbours(root)
    kept_adjacent = attenuation(sums.spread_adjacent, scale, with_neighbours(spread.weight))
    return PointCorrelations(
        lagged=lagged,
        between=between,
        adjacent=_raised(ratio(sums.adjacent, scale), kept_adjacent, linear),
        linear_share=linear_share,
        attenuation_adjacent=kept_adjacent,
        attenuation_in_time=in_time,
        attenuation_between=kept_between,
    )


def _with_later_lags(known: ndarray, lasting: ndarray) -> ndarray:
    """Past the last lag P that was summed, a(h) = a∞ + (a(P) − a∞) r^(h − P), at its rate r."""
    before, last = (known[-2:] - lasting).clip(0)
    rate = ratio(last, before).clip(0, _SLOWEST_RATE)
    return np.vstack([known, known[-1] - last * (1 - rate ** np.arange(1, _LATER_LAGS)[:, None])])


def censoring(linear: ndarray, correlation: ndarray) -> ndarray:
    """The share of a correlation ρ of e that survives censoring.

    A censored value is a·e plus a part that is mostly quadratic in e. With `linear` = a₁a₂, two of
    them correlate by about a₁a₂ ρ + (1 − a₁a₂) ρ²: the first terms of Mehler's formula.
    """
    return linear + (1 - linear) * np.clip(correlation, 0, 1)


def _raised(observed: ndarray, attenuation: ndarray, linear: ndarray) -> ndarray:
    """Solves a ρ + (1 − a) ρ² = observed / attenuation for ρ, as `censoring` has it."""
    c = np.clip(observed / attenuation, -1, 1)
    return np.maximum(2 * c / (linear + np.sqrt(linear**2 + 4 * (1 - linear) * c.clip(0))), -1)
