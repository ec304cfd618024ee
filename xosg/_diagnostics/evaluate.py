"""Scoring an emulation against a reference."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._advice import option
from xosg._coords import units
from xosg._diagnostics import roughness, scores, windows
from xosg._diagnostics.survey import Survey
from xosg._emulate import emulate, selection
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import split
from xosg._ensemble.spill import SLAB_VALUES, Spill
from xosg._numerics import runs
from xosg._numerics.arrays import ratio
from xosg._runtime import progress_bar, threaded_map, warn
from xosg._state.state import Mosaic
from xosg.errors import InputError

_LAGS = (1, 2)
_WIND_PAIRS = (("u10", "v10"), ("uas", "vas"), ("u10m", "v10m"))
_WIND_SPEEDS = ("si10", "sfcwind")


@dataclass(frozen=True)
class Slab:
    """Part of an ensemble, (point, field, member, time), and what several scores need of it."""

    values: ndarray
    survey: Survey

    @cached_property
    def mean(self) -> ndarray:
        first = self.values[:, :, :1]
        return first + (self.values - first).mean(axis=2, keepdims=True)

    @cached_property
    def anomalies(self) -> ndarray:
        return self.values - self.mean

    @cached_property
    def spread(self) -> ndarray:
        """With divisor R, as in the paper."""
        return np.sqrt(
            np.einsum("pfmt,pfmt->pft", self.anomalies, self.anomalies) / self.values.shape[2]
        )

    @cached_property
    def power(self) -> ndarray:
        return np.square(self.spread, dtype=float).mean(axis=-1)

    @cached_property
    def standard(self) -> ndarray:
        scale = ratio(np.ones(1), np.sqrt(self.power), np.nan).astype(self.values.dtype)
        return self.anomalies * scale[..., None, None]

    @property
    def samples(self) -> ndarray:
        """Anomalies as (point, field, member and time)."""
        return self.anomalies.reshape(*self.values.shape[:2], -1)

    @property
    def bessel(self) -> float:
        return self.values.shape[2] / (self.values.shape[2] - 1)

    @cached_property
    def groups(self) -> list["Slab"]:
        """Of as many members as the smaller side has. The last may overlap the one before."""
        count, size = self.values.shape[2], min(self.survey.members)
        starts = np.minimum(np.arange(0, count, size), count - size)
        return [Slab(self.values[:, :, start : start + size], self.survey) for start in starts]


def _i_uq(ours: Slab, theirs: Slab) -> ndarray:
    above, below = (scores.central_region_area(slab.values) for slab in (ours, theirs))
    return np.where(above == below, 1, ratio(above, below, np.nan))


def _i_wdt(*slabs: Slab) -> ndarray:
    return scores.wasserstein(*(s.values.reshape(*s.values.shape[:2], -1) for s in slabs))


def _i_wds(*slabs: Slab) -> ndarray:
    by_time = (s.values.transpose(3, 1, 2, 0) for s in slabs)
    return scores.wasserstein(*(values.reshape(*values.shape[:2], -1) for values in by_time))


def _shift(statistic: Callable[[Slab], ndarray]) -> Callable[[Slab, Slab], ndarray]:
    return lambda ours, theirs: np.abs(statistic(ours) - statistic(theirs)).mean(
        axis=-1, dtype=float
    )


def _kurtosis(slab: Slab) -> ndarray:
    square = np.square(slab.standard)
    return scores.mean_product(square, square)


def _autocorrelation(slab: Slab) -> ndarray:
    later = [runs.with_unbroken_past(slab.survey.step_indices, lag) for lag in _LAGS]
    return np.stack(
        [scores.autocorrelation(slab.standard, *pair) for pair in zip(later, _LAGS, strict=True)],
        axis=-1,
    )


def _cross_correlation(slab: Slab) -> ndarray:
    return scores.mean_product(slab.standard[:, :, None], slab.standard[:, None])


def _wind(layout: Layout) -> list[tuple[int, float]]:
    """The fields whose root sum of squares is the wind speed at 10 m, and their factors to m/s."""
    single = {q.name.lower(): (fields.start, q) for q, fields in layout.slices() if q.fields == 1}
    for names in (*_WIND_PAIRS, *zip(_WIND_SPEEDS)):
        if all(name in single for name in names):
            found = [single[name] for name in names]
            return [
                (field, units.conversion(q.name, q.attrs.get("units"), "m s-1")[0])
                for field, q in found
            ]
    return []


def _wind_runs(slab: Slab) -> ndarray:
    squares = [
        np.square(slab.values[:, field] * factor) for field, factor in _wind(slab.survey.layout)
    ]
    return scores.productive_runs(np.sqrt(np.sum(squares, axis=0)), slab.survey.step_indices)


def _neighbour_sums(slab: Slab) -> ndarray:
    """(3, point, field): Σ z², and Σ of z times each of its two neighbours."""
    flat = slab.samples
    others = (flat, *(flat[parent] for parent in slab.survey.grid_points.neighbours))
    return np.stack([np.vecdot(flat, other) for other in others]).astype(float)


def _neighbour_correlation(sums: ndarray, survey: Survey) -> ndarray:
    (own, *products), parents = sums, survey.grid_points.neighbours
    exists = (parents != np.arange(len(own)))[..., None]
    correlations = ratio(np.stack(products), np.sqrt(own * own[parents]), np.nan)
    return ratio(np.where(exists, correlations, 0).sum(axis=0), exists.sum(axis=0), np.nan).T


def _squared_differences(slab: Slab, order: int) -> ndarray:
    sums = roughness.squared_differences(slab.samples, slab.survey.adjacent, order)
    return sums / (slab.values.shape[2] - 1)


def _root_mean(sums: ndarray, survey: Survey) -> ndarray:
    return np.sqrt(sums / len(survey.timestamps))


def _area_means(slab: Slab) -> ndarray:
    """Of anomalies, as (time, field, member)."""
    weights = slab.survey.weights.astype(slab.values.dtype)
    return np.moveaxis(np.tensordot(weights, slab.anomalies, axes=1), -1, 0)


def _area_window_spread(means: ndarray, survey: Survey) -> ndarray:
    return windows.spread_of_means(np.moveaxis(means, 0, -1), survey.ladder)


def _typical(by_group: list[ndarray]) -> ndarray:
    """The median. A mean of so skewed a score as kurtosis would grow with the number of groups."""
    return np.ma.median(np.ma.masked_invalid(by_group), axis=0).filled(np.nan)


@dataclass(frozen=True)
class Score:
    """`work` gives (point or time, ...) for a slab; for two, if the score `compares` them.

    The slabs' results are joined along that first axis, or summed if the score `adds` them. A score
    that compares, or is `grouped`, would depend on the number of members, so it is the median of
    groups of equal size.
    """

    work: Callable[..., ndarray]
    dims: tuple[str, ...]
    long_name: str
    units: str | None = None
    compares: bool = False
    by_time: bool = False
    adds: bool = False
    grouped: bool = False
    finish: Callable[[ndarray, Survey], ndarray] = lambda values, _: np.moveaxis(values, 0, -1)

    def of(self, slabs: list[Slab]) -> list[ndarray]:
        if len(set(slabs[0].survey.members)) == 1 or not (self.compares or self.grouped):
            return [self.work(*slabs)] if self.compares else [self.work(slab) for slab in slabs]
        sides = [slab.groups for slab in slabs]
        if self.grouped:
            return [_typical([self.work(group) for group in side]) for side in sides]
        return [_typical([self.work(*pair) for pair in product(*sides)])]


def _roughness(order: int, long_name: str) -> Score:
    work, dims = partial(_squared_differences, order=order), ("field", "direction", "point")
    return Score(work, dims, long_name, by_time=True, adds=True, finish=_root_mean)


_MAP = ("field", "point")
SCORES = {
    "i_uq": Score(_i_uq, _MAP, "I_uq: ratio of central region areas", "1", compares=True),
    "i_wdt": Score(_i_wdt, _MAP, "I_wdt: Wasserstein distance over time", compares=True),
    "i_wds": Score(
        _i_wds,
        ("field", "time"),
        "I_wds: Wasserstein distance over space",
        compares=True,
        by_time=True,
    ),
    "i_rq": Score(
        lambda a, b: (a.spread - b.spread).mean(axis=-1, dtype=float),
        _MAP,
        "I_rq: excess of mean spread",
        compares=True,
    ),
    "mean_shift": Score(
        _shift(lambda s: s.mean[:, :, 0]), _MAP, "mean absolute shift of the mean", compares=True
    ),
    "spread_shift": Score(
        _shift(lambda s: s.spread), _MAP, "mean absolute shift of the spread", compares=True
    ),
    "quartile_shift": Score(
        _shift(lambda s: scores.quartiles(s.values)),
        ("field", "quartile", "point"),
        "mean absolute shift of each quartile",
        compares=True,
    ),
    "spread": Score(lambda s: np.sqrt(s.power * s.bessel), _MAP, "root mean square spread"),
    "kurtosis": Score(_kurtosis, _MAP, "kurtosis of anomalies", "1", grouped=True),
    "autocorrelation": Score(
        _autocorrelation, ("field", "lag", "point"), "autocorrelation of anomalies", "1"
    ),
    "cross_correlation": Score(
        _cross_correlation, ("field", "field_in", "point"), "correlation between fields", "1"
    ),
    "neighbour_correlation": Score(
        _neighbour_sums,
        _MAP,
        "correlation with neighbouring points",
        "1",
        by_time=True,
        adds=True,
        finish=_neighbour_correlation,
    ),
    "first_difference": _roughness(1, "root mean square first difference of anomalies"),
    "second_difference": _roughness(2, "root mean square second difference of anomalies"),
    "area_mean_spread": Score(
        _area_means,
        ("field",),
        "spread of the area mean",
        by_time=True,
        finish=lambda means, _: np.sqrt(means.var(axis=2, ddof=1, dtype=float).mean(axis=0)),
    ),
    "window_spread": Score(
        lambda s: windows.spread_of_means(s.anomalies, s.survey.ladder),
        ("field", "window", "point"),
        "spread of the mean over a window",
    ),
    "area_window_spread": Score(
        _area_means,
        ("field", "window"),
        "spread of the area mean over a window",
        by_time=True,
        finish=_area_window_spread,
    ),
    "wind_runs": Score(
        _wind_runs, ("run_length", "point"), "runs of productive wind a member", "1"
    ),
}


def _chosen(asked: str | Sequence[str] | None, survey: Survey) -> list[str]:
    names = list(SCORES) if asked is None else [asked] if isinstance(asked, str) else list(asked)
    for name in names or [""]:
        options.choice("scores", name, SCORES)
    ours, theirs = survey.members
    more = "Emulate with " + option("members", theirs) + " or more."
    obstacles = {}
    if min(ours, theirs) < 3:
        obstacles["i_uq"] = (
            f"i_uq needs three or more members on both sides; here are {ours} and {theirs}.",
            more if theirs >= 3 else "",
        )
    if not _wind(survey.layout):
        obstacles["wind_runs"] = (
            f"wind_runs needs u10 and v10, or si10; here are {survey.layout.names}.",
            "Leave that score out.",
        )
    if asked is not None and (blocked := [obstacles[n] for n in names if n in obstacles]):
        raise InputError(blocked[0][0], advice=blocked[0][1])
    if asked is None and "i_uq" in obstacles:
        warn(f"One score is left out. {obstacles['i_uq'][0]}", advice=obstacles["i_uq"][1])
    elif ours < theirs and any(SCORES[name].compares for name in names):
        warn(
            f"The {theirs} real members are compared in groups of {ours}, as many as were drawn, "
            "so the distances and shifts hold more noise.",
            advice=more,
        )
    return [name for name in names if name not in obstacles]


def _sweep(
    spills: list[Spill], survey: Survey, names: list[str], by_time: bool, bar: Any
) -> dict[str, list[ndarray]]:
    """Work out scores on slabs of whole maps, or of whole series: of each side, or of the two."""
    points, steps = slice(0, spills[0].shape[0]), slice(0, spills[0].shape[-1])
    length = steps.stop if by_time else points.stop
    most = max(SLAB_VALUES * length // max(int(np.prod(spill.shape)) for spill in spills), 1)

    def work(part: slice) -> list[list[ndarray]]:
        slabs = [
            Slab(spill.read(*((points, part) if by_time else (part, steps))), survey)
            for spill in spills
        ]
        return [SCORES[name].of(slabs) for name in names]

    parts = split(0, length, most)
    found: dict[str, list[list[ndarray]]] = {name: [] for name in names}
    for results in threaded_map(work, parts if names else []):
        for name, sides in zip(names, results, strict=True):
            if SCORES[name].adds and found[name]:
                sides = list(map(np.add, found[name].pop(), sides))
            found[name].append(sides)
        bar.update(50 / len(parts))
    return {name: list(map(np.concatenate, zip(*found[name], strict=True))) for name in names}


def evaluate(
    survey: Survey, asked: str | Sequence[str] | None, progress: bool | None = None
) -> xr.Dataset:
    names = _chosen(asked, survey)
    found: dict[str, list[ndarray]] = {}
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(100, "Scoring", progress, unit="%"))
        sides = zip(survey.sources, ("the emulation", "the reference"), strict=True)
        spills = [stack.enter_context(Spill(*side, survey.time_text)) for side in sides]
        for by_time in (False, True):
            found |= _sweep(
                spills, survey, [n for n in names if SCORES[n].by_time == by_time], by_time, bar
            )
    variables = {}
    for name in names:
        score = SCORES[name]
        values = np.stack([score.finish(side, survey) for side in found[name]])
        dims = [survey.layout.time_dim if dim == "time" else dim for dim in score.dims]
        dims, values = (dims, values[0]) if score.compares else (["source", *dims], values)
        variables[name] = survey.variable(dims, values, score.long_name, score.units)
    return survey.dataset(
        variables,
        source=["emulated", "reference"],
        field_in=survey.layout.fields,
        lag=list(_LAGS),
        quartile=[0.25, 0.5, 0.75],
        run_length=list(scores.RUN_LENGTHS),
        direction=list(roughness.DIRECTIONS),
        **windows.coords(survey.ladder),
    )


def yardstick(
    mosaic: Mosaic,
    time: Any,
    seed: int | None,
    asked: str | Sequence[str] | None,
    progress: bool | None,
) -> xr.Dataset:
    """The scores of some members against as many others."""
    if mosaic.first.history is None:
        raise InputError(
            "This state holds no history, so it has no mean to draw about.",
            advice="Emulate twice with " + option("mean") + " and different seeds, and score one "
            "against the other: first.osg.evaluate(second).",
        )
    timeline, count = mosaic.first.timeline, mosaic.first.layout.members
    selection.chosen(
        timeline, timeline.calendar.timestamps(mosaic.first.history.times), time, advice=""
    )
    member = mosaic.first.layout.member
    drawn = emulate.emulate(mosaic, 2 * count, time=time, seed=seed, chunks={"member": count})
    first, second = (drawn.isel({member: part}) for part in (slice(count), slice(count, None)))
    return evaluate(Survey.comparing(first, second), asked, progress).assign_attrs(
        seed=drawn.attrs["seed"]
    )
