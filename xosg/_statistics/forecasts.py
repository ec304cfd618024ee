"""What a state of forecasts keeps in place of a history: its starts, and the spread by lead.

A forecast is summed as any record is, and then *closed*: no later step will continue it. Its step
indices are moved far from all other starts', so that no lag and no window reaches between them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics import runs
from xosg._numerics.stored import Arrays, stored
from xosg._statistics import moments, windows
from xosg._statistics.moments import MomentSums
from xosg._statistics.spec import ModelSpec

_MINUTE = 60
# Starts one month apart count this much beside those of the same month, and k months apart this to
# the power k². Those of another hour of the day count only where there are no others.
_NEXT_MONTH, _OTHER_HOUR = 0.5, 1e-20


@dataclass(frozen=True)
class ForecastSums(Arrays):
    """A *case* is one lead of the starts of one month of the year and one hour of the day."""

    starts: ndarray = stored("forecast_start", "start", "time stamp of each forecast's start")
    members: ndarray = stored("forecast_members", "start", "number of each forecast's members")
    cases: ndarray = stored(
        "forecast_case", "case case_key", "month and hour of the start, and lead in steps"
    )
    freedom: ndarray = stored("sum_lead_freedom", "case", "degrees of freedom of each case")
    # As a root, since it is most of a state and its square may be out of float32's range.
    spread: ndarray = stored("sum_lead_spread", "case field point", "pooled spread of each case")

    def __add__(self, other: Self) -> Self:
        order = np.argsort(starts := np.r_[self.starts, other.starts])
        cases, row = np.unique(np.vstack([self.cases, other.cases]), axis=0, return_inverse=True)
        ours, theirs = np.split(row.ravel(), [len(self.cases)])
        freedom = np.bincount(row.ravel(), np.r_[self.freedom, other.freedom])
        spread = np.zeros((len(cases), *self.spread.shape[1:]), self.spread.dtype)
        spread[ours] = self.spread
        share = (other.freedom / freedom[theirs])[:, None, None]
        spread[theirs] = np.hypot((1 - share) ** 0.5 * spread[theirs], share**0.5 * other.spread)
        members = np.r_[self.members, other.members]
        return type(self)(starts[order], members[order], cases, freedom, spread)

    @property
    def leads(self) -> ndarray:
        return np.unique(self.cases[:, 2])

    def variance(self, cases: ndarray) -> ndarray:
        """(case, field, point): that of like starts, at the nearest lead that has been seen."""
        leads, found = self.leads, []
        for month, hour, lead in cases.tolist():
            rows = np.flatnonzero(self.cases[:, 2] == leads[np.abs(leads - lead).argmin()])
            months, hours, _ = self.cases[rows].T
            weights = _NEXT_MONTH ** ((months - month + 6) % 12 - 6) ** 2
            weights *= np.where(hours == hour, 1, _OTHER_HOUR) * self.freedom[rows]
            squares = np.square(self.spread[rows], dtype=float)
            found.append(np.tensordot(weights / weights.sum(), squares, axes=1))
        return np.stack(found)


def of_forecast(start: int, members: int, cases: ndarray, spread: ndarray) -> ForecastSums:
    """From the spread (case, field, point)."""
    freedom = np.full(len(cases), members - 1.0)
    return ForecastSums(np.array([start]), np.array([members]), cases, freedom, spread)


def closed(spec: ModelSpec, sums: MomentSums, starts: ndarray, firsts: ndarray) -> MomentSums:
    """Of forecasts with these starts and first step indices.

    Nothing is kept of single members, and so the sums of covariates go too.
    """
    owner = (np.searchsorted(firsts, sums.runs[:, :1], side="right") - 1).clip(0)
    moved = runs.union(sums.runs + starts[owner] // _MINUTE * runs.APART)
    return replace(
        sums,
        edges=moments.no_edges(spec),
        windows=windows.closed(sums.windows, firsts, spec.smooth_patterns),
        covariates=None,
        covered=moved,
        runs=moved,
    )
