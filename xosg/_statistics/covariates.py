"""Sums of the anomalies times a few covariates, from which their slow coefficients are found.

The covariates q are 1, a cosine and a sine of the season and of the hour, and the field's own
ensemble mean. Each sum is a *contrast* z = Σ_t h(t) q(t) a(t), for a fixed function h of the date.
So the sums simply add, in any order, and their size does not depend on the record's length.

Each *band* cuts time into windows of four quarters, of 1, 4, 16, ... days each. Within a window h
is one of the three patterns of signs that sum to zero, and the window's own sign is random, so
products between windows cancel on average. As in an analysis of variance, z² then measures the
variance at that band's time scale. The last contrast, h = 1, is the whole record's sum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from xosg._model.covariates import COVARIATES, calendar_covariates
from xosg._numerics.bits import GOLDEN, scrambled
from xosg._numerics.stored import Arrays, number, stored

QUARTER_DAYS = 4 ** np.arange(6)
_SIGNS = np.array([[1, 1, -1, -1], [1, -1, -1, 1], [1, -1, 1, -1]])
# How many contrasts each band has, by their total. With more than three, the windows take turns.
_CONTRASTS = {7: (1, 1, 1, 1, 1, 1), 19: (3, 3, 3, 3, 3, 3), 49: (12, 12, 12, 6, 3, 3)}
FINEST = max(_CONTRASTS)
# Up to these numbers of values a step, there are too few to pool, and room for more contrasts.
_FEW_VALUES, _SOME_VALUES = 200, 4000


@dataclass(frozen=True)
class CovariateSums(Arrays):
    """They count their own steps, since a state of an older format lacks its earlier ones."""

    steps: ndarray = stored("sum_covariate_steps", "", "number of steps in the sums of covariates")
    span: ndarray = stored("covariate_span", "end", "first and last day in the sums of covariates")
    days_a_year: float = number("covariate_days_a_year", "number of days in the seasons' year")
    anomalies: ndarray = stored(
        "sum_contrast_anomaly",
        "contrast covariate member field point",
        "contrasts in time of the anomalies times each covariate",
    )
    mean: ndarray = stored(
        "sum_contrast_mean", "mean_contrast field point", "contrasts in time of the mean"
    )
    calendar: ndarray = stored(
        "sum_contrast_calendar", "mean_contrast harmonic", "contrasts in time of 1 and the cycles"
    )
    gram: ndarray = stored(
        "sum_covariate_products",
        "covariate covariate_in field point",
        "sum of products of covariates, weighted by the spread",
    )
    variance: ndarray = stored("sum_covariate_variance", "field point", "sum of the squared spread")

    def with_members(self, order: ndarray) -> Self:
        return replace(self, anomalies=self.anomalies[:, :, order])


class Dates(NamedTuple):
    """Of the steps of a batch."""

    days: ndarray  # whole days since 1970
    phases: ndarray  # (time, 2), of the day and the year
    days_a_year: float


def add(first: CovariateSums | None, second: CovariateSums | None) -> CovariateSums | None:
    if first is None or second is None:
        return first or second
    if len(first.anomalies) != len(second.anomalies):  # of other numbers of members
        return max(first, second, key=lambda sums: float(sums.steps))
    names = ("steps", "anomalies", "mean", "calendar", "gram", "variance")
    totals: dict = {
        name: np.asarray(getattr(first, name) + getattr(second, name)) for name in names
    }
    days = np.r_[first.span, second.span]
    return replace(first, span=np.array([days.min(), days.max()]), **totals)


def layout(count: int) -> tuple[ndarray, ndarray]:
    """The band of each of `count` contrasts, and its number within that band."""
    sizes = (*_CONTRASTS[count], 1)
    return np.repeat(np.arange(len(sizes)), sizes), np.concatenate([np.arange(n) for n in sizes])


def contrasts(days: ndarray, count: int) -> ndarray:
    """h (contrast, time), on whole days since 1970.

    Those of a band whose number divides by three add up to its only one in the smallest set.
    """
    found = []
    for band, (length, size) in enumerate(zip(QUARTER_DAYS, _CONTRASTS[count], strict=True)):
        window, quarter = np.divmod(days // length, 4)
        bits = scrambled((window * len(QUARTER_DAYS) + band).astype(np.uint64) * GOLDEN)
        sign, place = np.where(bits >> np.uint64(63), 1, -1), np.arange(size)[:, None]
        in_turn = window % max(size // 3, 1) == place // 3
        found.append(sign * in_turn * _SIGNS[(window + place) % 3, quarter])
    return np.vstack([*found, np.ones(len(days))])


def of_batch(anomalies: ndarray, mean: ndarray, spread: ndarray, dates: Dates) -> CovariateSums:
    """From anomalies (time, member, field, point), and their mean and spread (time, field, point).

    The mean is not centred, since the record's own mean is not known yet.
    """
    days, calendar, dtype = dates.days, calendar_covariates(dates.phases), anomalies.dtype
    size = anomalies[0].size
    count = FINEST if size <= _FEW_VALUES else 19 if size <= _SOME_VALUES else 7
    h, fine = contrasts(days, count).astype(dtype), contrasts(days, FINEST)
    sums = np.empty((count, COVARIATES, *anomalies.shape[1:]), dtype)
    sums[:, :-1] = np.tensordot(h[:, None] * calendar.T.astype(dtype), anomalies, axes=1)
    product, in_dtype = np.empty(mean.shape, dtype), mean.astype(dtype, copy=False)
    for member in range(anomalies.shape[1]):  # one at a time stays in the cache
        np.multiply(anomalies[:, member], in_dtype, out=product)
        sums[:, -1, member] = np.tensordot(h, product, axes=1)
    mean, spread = mean.astype(float), spread.astype(float)
    gram, weighted = np.empty((COVARIATES, COVARIATES, *mean.shape[1:])), spread * mean
    gram[:-1, :-1] = np.tensordot(calendar.T[:, None] * calendar.T, spread, axes=1)
    gram[:-1, -1] = gram[-1, :-1] = np.tensordot(calendar.T, weighted, axes=1)
    gram[-1, -1] = np.einsum("tfp,tfp->fp", weighted, mean)
    return CovariateSums(
        steps=np.array(float(len(days))),
        span=np.array([days.min(), days.max()]),
        days_a_year=dates.days_a_year,
        anomalies=sums,
        mean=np.tensordot(fine, mean, axes=1).astype(dtype),
        calendar=fine @ calendar,
        gram=gram,
        variance=np.einsum("tfp,tfp->fp", spread, spread),
    )
