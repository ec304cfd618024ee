"""Sums of the mean and the spread, for both methods: by hour and season, and near a bound."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from xosg._model.bounds import OUT_OF_REACH, bounded_fields, room_of, variance_function
from xosg._model.climatology import TERMS, terms
from xosg._numerics.stored import Sums, group, stored
from xosg._statistics.spec import ModelSpec

# Classes of the mean's distance from a bound, in spreads. The last is all that is out of reach.
CLASS_EDGES = np.geomspace(0.1, OUT_OF_REACH, 40)
_CLASSES = len(CLASS_EDGES) + 1
# A member is as good as on the bound within this share of the mean's distance from it.
CLOSE = 0.05


@dataclass(frozen=True)
class CensoringSums(Sums):
    """By class of the mean's distance from a bound. The paper's method has no classes."""

    count: ndarray = stored("sum_bound_count", "class field", "number of members' values")
    close: ndarray = stored("sum_bound_close", "class field", "number of them close to the bound")
    variance: ndarray = stored("sum_bound_variance", "class field", "sum of the squared spread")


@dataclass(frozen=True)
class ClimateSums(Sums):
    gram: ndarray = stored(
        "sum_climate_terms", "term term_in", "sum of products of daily and annual harmonics"
    )
    variance: ndarray = stored(
        "sum_climate_variance", "term field point", "sum of harmonics times the squared spread"
    )
    near: ndarray = stored(
        "sum_pressed", "field", "number of means within three spreads of a bound"
    )
    variance_function: ndarray = stored(
        "sum_exposure", "field point", "sum of the mean's distance from a bound, to the power 3/2"
    )
    censoring: CensoringSums = group(CensoringSums)
    # Batches leave this at 0. It is counted where provisional steps are flagged.
    provisional_steps: ndarray = stored(
        "sum_provisional_steps", "", "number of provisional (ERA5T) time steps"
    )


def empty(spec: ModelSpec, *, censoring: bool = True) -> ClimateSums:
    classes = _CLASSES if censoring and not spec.is_paper else 0
    return ClimateSums.zeros(spec.sizes | {"term": TERMS, "class": classes})


def of_batch(
    spec: ModelSpec,
    anomalies: ndarray,
    mean: ndarray,
    spread: ndarray,
    phases: ndarray,
    limits: ndarray,
) -> ClimateSums:
    """The mean and the spread are (time, field, point), and `limits` is (field, 2)."""
    x, sums = terms(phases), empty(spec)
    for field in bounded_fields(limits):
        room = room_of(mean[:, field], *limits[field])
        sums.near[field] = np.count_nonzero(room <= 3 * spread[:, field])
        if not spec.is_paper:
            inward = anomalies[:, :, field] * (1 if np.isfinite(limits[field, 0]) else -1)
            _count_close(sums.censoring, field, inward, room, spread[:, field])
    products = x.T.astype(spread.dtype) @ np.square(spread).reshape(len(x), -1)
    return replace(
        sums,
        gram=x.T @ x,
        variance=products.reshape(TERMS, *spread.shape[1:]),
        variance_function=variance_function(mean, limits).sum(axis=0, dtype=float),
    )


def _count_close(
    sums: CensoringSums, field: int, inward: ndarray, room: ndarray, spread: ndarray
) -> None:
    """Fill in one field, from anomalies (time, member, point) that are positive inside a bound."""
    counted = (room > 0) & (spread > 0)
    classes = np.searchsorted(CLASS_EDGES, room[counted] / spread[counted])
    close = (inward < (CLOSE - 1) * room[:, None]).sum(axis=1)[counted]
    sums.count[:, field] = inward.shape[1] * np.bincount(classes, minlength=_CLASSES)
    sums.close[:, field] = np.bincount(classes, close, _CLASSES)
    sums.variance[:, field] = np.bincount(classes, spread[counted] ** 2.0, _CLASSES)
