"""The spread to draw with, ŝ² = L + w (d² − L), about a local level L. See `LocalBlend`."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from xosg._estimate.spread import (
    SpreadMoments,
    attenuation,
    attenuation_over,
    fast_weights,
    lagged_scale,
    largest_gain,
)
from xosg._model.climatology import Climatology
from xosg._model.spread import LocalBlend
from xosg._numerics import runs
from xosg._numerics.arrays import ratio
from xosg._statistics import windows
from xosg._statistics.climate import ClimateSums
from xosg._statistics.moments import MomentSums
from xosg._statistics.spec import ModelSpec

# The window reaches this many degrees of freedom to either side, which measure a variance to a
# tenth. Fewer steps than the least would leave out the hours; more would blur a season.
_FREEDOM, _LEAST_REACH, _MOST_REACH = 150, 6, 32
# Steps are not independent, so a fitted cycle has about this many times the noise that those give.
_DEPENDENCE = 2


def local_blend(
    spec: ModelSpec,
    sums: MomentSums,
    climate: ClimateSums,
    usual: Climatology,
    spread: SpreadMoments,
) -> tuple[LocalBlend, SpreadMoments]:
    """The blend, and the moments of the ŝ that it gives.

    L takes a share s of Var(d²): what is slower than its window, and the cycle. A point's kurtosis
    asks for the share w₀² of `spread`, so w solves w₀² = s + w² (1 − s).
    """
    reach = int(np.clip(_FREEDOM // (spec.members - 1), _LEAST_REACH, _MOST_REACH))
    (lengths, power), steps = _window_power(spec, sums, spread), sums.steps
    # A triangle averages as a flat window of 3/2 its reach does; narrowed, as 1/7 of the record.
    slow = _slow_share(lengths, power, max(min(1.5 * reach, steps / 7), 1))
    mean = climate.variance[0] / steps
    whole, daily = (
        ((coefficients * climate.variance).sum(axis=0) / steps - mean**2).clip(0)
        for coefficients in (usual.coefficients, usual.daily_coefficients)
    )
    cycle_weight = _cycle_weight(
        usual, ratio(whole, mean**2), ratio(spread.scatter, mean**2), steps
    )
    whole, daily = (cycle_weight[:, None] ** 2 * ratio(x, spread.scatter) for x in (whole, daily))
    share = np.maximum(slow[:, None] + daily, whole).clip(max=1)
    blend = LocalBlend(
        weight=np.sqrt(ratio(spread.weight**2 - share, 1 - share).clip(0, 1)),
        largest_gain=largest_gain(spec),
        mean=mean,
        cycle_weight=cycle_weight,
        reach=reach,
    )
    spread = replace(spread, weight=np.sqrt(np.maximum(spread.weight**2, share)), slow_share=slow)
    products = sums.products
    lagged = attenuation(products.spread.lagged, lagged_scale(products), fast_weights(spread))
    return blend, replace(
        spread, attenuation_lagged=lagged, attenuation_lasting=attenuation_over(spread, power)[-1]
    )


def _window_power(
    spec: ModelSpec, sums: MomentSums, spread: SpreadMoments
) -> tuple[ndarray, ndarray]:
    """The mean length of each level's windows, from one step on; and Σ (Σ d)²/n over Σ d²."""
    steps, ones = sums.steps - runs.length(sums.inherited.runs), np.ones((1, spec.fields))
    if steps < 2:
        return np.ones(1), ones
    totals = windows.totals(sums.windows, spec.smooth_patterns)
    squares = spread.m2.sum(axis=1) - sums.inherited.m2.sum(axis=0)
    return np.r_[1, steps / totals.count], np.vstack([ones, ratio(totals.spread, squares, 1)])


def _slow_share(lengths: ndarray, power: ndarray, length: float) -> ndarray:
    """Of each field: Var(d's mean over a window of this length) / Var(d).

    Where the sums cannot tell, it is that of independent steps.
    """
    if lengths[-1] < 2 * length:
        return np.full(power.shape[1], 1 / length)
    within = np.array([np.interp(np.log(length), np.log(lengths), field) for field in power.T])
    return ratio(within - power[-1], 1 - power[-1], 1 / length).clip(0, 1)


def _cycle_weight(usual: Climatology, cycle: ndarray, scatter: ndarray, steps: float) -> ndarray:
    """1 − noise / (the fitted cycle's variance), for each field: a Wiener weight.

    Least squares with k terms beyond the mean fits k / T of the variance that it leaves.
    """
    terms = usual.coefficients.any(axis=(1, 2)).sum() - 1
    noise = _DEPENDENCE * terms / steps * (scatter - cycle).clip(0)
    return (1 - ratio(noise.sum(axis=1), cycle.sum(axis=1), 1)).clip(0, 1)
