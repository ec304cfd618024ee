"""The default method as states of format 2 have it.

Its spread is shrunk towards the mean over all time, and its basis is not adapted to the fields.
"""

import numpy as np
from numpy import ndarray

from xosg._estimate import bounds
from xosg._estimate.climatology import climatology
from xosg._estimate.estimate import anomaly_process, in_space, in_time
from xosg._estimate.law import tukey_law
from xosg._estimate.seams import variances
from xosg._estimate.spread import (
    LEAST_RESIDUAL_SHARE,
    SpreadMoments,
    largest_gain,
    spread_moments,
    spread_noise,
)
from xosg._model.model import Model
from xosg._model.spread import LocalBlend, blended
from xosg._model.stitch import StitchedProcess
from xosg._numerics.arrays import ratio
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Statistics


def estimate(
    spec: ModelSpec, sums: Statistics, limits: ndarray, powers: ndarray, steps_a_day: float
) -> Model:
    near_bound = bounds.near_bound(sums.climate)
    linear_share = bounds.linear_shares(sums.climate.censoring, limits)
    climate, mean_square = climatology(sums.climate, steps_a_day)
    law = tukey_law(spec, sums.anomalies.products, near_bound)
    spread = spread_moments(spec, sums.anomalies.products, law)
    found = in_time(spec, sums.anomalies, law, spread, linear_share)
    texture, smooth = in_space(spec, sums.anomalies, found, LEAST_RESIDUAL_SHARE)
    process = anomaly_process(spec, sums.anomalies, found, texture, smooth, spec.bases)
    factors = spread_noise(spec, spread, found.wanted.attenuation_adjacent, mean_square)
    return Model(process, steady_blend(spec, spread), climate, factors, near_bound, powers)


class SteadyBlend(LocalBlend):
    """ŝ² = v + w (d² − v), where v, its `mean`, is that of d² over all time."""

    def scale(self, spread: ndarray, level: ndarray | None) -> ndarray:
        floor = np.sqrt((1 - self.weight) * self.mean)
        return blended(spread, floor, self.weight, self.largest_gain)


def steady_blend(spec: ModelSpec, spread: SpreadMoments) -> SteadyBlend:
    return SteadyBlend(spread.weight, largest_gain(spec), spread.variance, np.zeros(spec.fields), 0)


def restoring_gain(stitched: StitchedProcess) -> ndarray:
    """√(variance before / variance after), both as the same sample has them."""
    before, _, after = variances(stitched)
    return np.sqrt(ratio(before, after))
