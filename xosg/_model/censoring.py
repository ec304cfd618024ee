"""The law of a variable near a bound, such as rain: a censored normal, raised to a power.

A member's distance from the bound is proportional to max(0, a + e)^p, where a gives it the right
ratio of mean to spread. With p = 1 too many members lie on the bound, so p is fitted. It tapers
to 1 where the bound is out of reach.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.bounds import OUT_OF_REACH, censored
from xosg._numerics.arrays import ratio


@dataclass(frozen=True)
class PowerLaw:
    """A table, in order of a."""

    a: ndarray
    power: ndarray
    mean: ndarray
    distance: ndarray  # the mean, over the standard deviation
    linear_share: ndarray  # of the variance


@lru_cache(maxsize=64)
def power_law(power: float) -> PowerLaw:
    """The moments of y = max(0, a + Z)^p, by quadrature. Its linear share is Cov(y, Z)² / Var y."""
    a, z = np.linspace(-4, OUT_OF_REACH + 1, 401), np.linspace(-7, 9, 801)
    weights = scipy.special.softmax(-(z**2) / 2)
    tapered = 1 + (power - 1) * np.clip((OUT_OF_REACH - a) / 4, 0, 1)
    values = np.maximum(a[:, None] + z, 0) ** tapered[:, None]
    mean = values @ weights
    variance = np.square(values - mean[:, None]) @ weights
    return PowerLaw(
        a, tapered, mean, mean / np.sqrt(variance), ((values * z) @ weights) ** 2 / variance
    )


def bounded(
    anomalies: ndarray,
    mean: ndarray,
    spread: ndarray,
    limits: ndarray,
    *,
    power: float,
    members: int,
) -> ndarray:
    """Members within one field's limits, with this mean and spread; e is anomalies / spread.

    Near a bound the spread is held to the most that `members` members with that mean can have.
    """
    low, high = limits.tolist()
    if power == 1:
        return censored(anomalies, mean, spread, low, high, members)
    law, (bound, sign) = power_law(power), (low, 1) if np.isfinite(low) else (high, -1)
    room, spread = np.broadcast_arrays(np.maximum(sign * (mean - bound), 0), spread)
    near = room < OUT_OF_REACH * spread
    a = np.interp(np.maximum(ratio(room, spread), members**-0.5), law.distance, law.a)
    size = np.where(near, room / np.interp(a, law.a, law.mean), 1)
    exponent = np.where(near, np.interp(a, law.a, law.power), 1).astype(anomalies.dtype)
    values = anomalies * np.where(near, ratio(np.array(sign), spread), sign).astype(anomalies.dtype)
    values += np.where(near, a, room).astype(anomalies.dtype)
    np.power(np.maximum(values, 0, out=values), exponent, out=values)
    values *= (sign * size).astype(anomalies.dtype)
    return values + bound
