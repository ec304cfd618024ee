"""The law of a variable near a bound, such as rain: a censored normal, raised to a power.

A member's distance from the bound is proportional to max(0, a + e)^p, where a gives it the right
ratio of mean to spread. With p = 1 too many members lie on the bound. So p is fitted, to the number
that lie on it or nearly so. It tapers to 1 where the bound is out of reach.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.bounds import OUT_OF_REACH, bounded_fields, censored, room_of
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Sums, stored

# Classes of the mean's distance from the bound, in spreads. The last is all that is out of reach.
_EDGES = np.geomspace(0.1, OUT_OF_REACH, 40)
CLASSES = len(_EDGES) + 1
# A member is as good as on the bound within this share of the mean's distance from it.
_CLOSE = 0.05
_POWERS = np.array([1, 1.25, 1.5, 1.75, 2, 2.5, 3])
# The power is raised only to mend a miss of more than this share of all values.
_TOLERATED = 0.003


@dataclass(frozen=True)
class _Law:
    """A table, in order of a."""

    a: ndarray
    power: ndarray
    mean: ndarray
    distance: ndarray  # the mean, over the standard deviation
    linear_share: ndarray  # of the variance


@lru_cache(maxsize=64)
def _law(power: float) -> _Law:
    a, z = np.linspace(-4, OUT_OF_REACH + 1, 401), np.linspace(-7, 9, 801)
    weights = scipy.special.softmax(-(z**2) / 2)
    tapered = 1 + (power - 1) * np.clip((OUT_OF_REACH - a) / 4, 0, 1)
    values = np.maximum(a[:, None] + z, 0) ** tapered[:, None]
    mean = values @ weights
    variance = np.square(values - mean[:, None]) @ weights
    return _Law(
        a, tapered, mean, mean / np.sqrt(variance), ((values * z) @ weights) ** 2 / variance
    )


@dataclass(frozen=True)
class CensoringSums(Sums):
    """By class of the mean's distance from a bound. A method with no use for them has none."""

    count: ndarray = stored("sum_bound_count", "class field", "number of members' values")
    close: ndarray = stored("sum_bound_close", "class field", "number of them close to the bound")
    variance: ndarray = stored("sum_bound_variance", "class field", "sum of the squared spread")

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ndarray]) -> Self:
        return cls(*(arrays.get(one.name, np.zeros((0, 1))) for one in cls.declarations()))

    @classmethod
    def of(cls, anomalies: ndarray, mean: ndarray, spread: ndarray, limits: ndarray) -> Self:
        sums, members = cls.zeros({"class": CLASSES, "field": len(limits)}), anomalies.shape[1]
        for field in bounded_fields(limits):
            (low, high), size = limits[field], spread[:, field]
            room = room_of(mean[:, field], low, high)
            counted = (room > 0) & (size > 0)
            classes = np.searchsorted(_EDGES, room[counted] / size[counted])
            inward = anomalies[:, :, field] if np.isfinite(low) else -anomalies[:, :, field]
            close = (inward < (_CLOSE - 1) * room[:, None]).sum(axis=1)[counted]
            sums.count[:, field] = members * np.bincount(classes, minlength=CLASSES)
            sums.close[:, field] = np.bincount(classes, close, CLASSES)
            sums.variance[:, field] = np.bincount(classes, size[counted] ** 2.0, CLASSES)
        return sums

    @staticmethod
    def _middles(law: _Law) -> ndarray:
        """The a of each class."""
        middles = np.r_[_EDGES[0], np.sqrt(_EDGES[1:] * _EDGES[:-1]), np.inf]
        return np.interp(middles, law.distance, law.a)

    def powers(self, limits: ndarray) -> ndarray:
        """For each field. Between two bounds it is 1."""
        powers = np.ones(len(limits))
        for field in (
            np.flatnonzero(np.isfinite(limits).sum(axis=1) == 1) if len(self.count) else ()
        ):
            count, expected = self.count[:, field], []
            for law in map(_law, _POWERS):
                close = scipy.special.ndtr((_CLOSE * law.mean) ** (1 / law.power) - law.a)
                expected.append(count @ np.interp(self._middles(law), law.a, close))
            most = self.close[:, field].sum() + _TOLERATED * count.sum()
            if expected[0] > most:
                powers[field] = np.interp(-most, -np.minimum.accumulate(expected), _POWERS)
        return powers

    def linear_shares(self, limits: ndarray) -> ndarray:
        """The share of each field's variance that stays linear in e."""
        shares = np.ones(len(limits))
        powers = self.powers(limits)
        for field in bounded_fields(limits) if len(self.count) else ():
            law, variance = _law(powers[field]), self.variance[:, field]
            linear = np.interp(self._middles(law), law.a, law.linear_share)
            shares[field] = min(ratio(variance @ linear, variance.sum(), 1).item(), 1)
        return shares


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
    law, (bound, sign) = _law(power), (low, 1) if np.isfinite(low) else (high, -1)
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
