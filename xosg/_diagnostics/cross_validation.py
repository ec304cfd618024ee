"""Leaving one member out, and asking the emulator for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._advice import option
from xosg._basis.gridded_region import GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._coords.grids import GridPoints
from xosg._diagnostics import scores
from xosg._diagnostics.survey import Survey
from xosg._emulate.mean_and_spread import MeanAndSpread, mean_and_spread
from xosg._emulate.members import MemberGenerator, generator_of
from xosg._emulate.scheduling import draw_chunk
from xosg._emulate.target import target_of
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import Source, split
from xosg._ensemble.tidy import Ensemble
from xosg._fit import fit
from xosg._numerics.arrays import is_value
from xosg._runtime import progress_bar, warn
from xosg.errors import InputError

_WINDOW_VALUES = 30_000_000


def _left_out(data: Ensemble, asked: Sequence[Any] | None) -> list[Any]:
    labels = data.labels or list(range(data.members))
    if data.members < 3:
        raise InputError(f"Leaving one out needs three or more members; here are {data.members}.")
    chosen = labels if asked is None else np.atleast_1d(np.asarray(asked)).tolist()
    if not chosen or any(label not in labels for label in chosen):
        raise InputError(f"leave_out={asked!r} is not among the members {labels}.")
    return chosen


def _counts(values: ndarray) -> tuple[ndarray, ndarray]:
    """How many values each step has, and whether each (field, point) has any."""
    found = is_value(values)
    return found.sum(axis=(1, 2, 3)), np.asarray(found.any(axis=(0, 1)))


def _whole_steps(data: Ensemble, target: GriddedRegion, skip: bool) -> Ensemble:
    """A fit cannot see what is missing from the member that is left out of it."""
    target.check_not_empty()
    region = GridPoints.of(data.grid, target.inside)
    source = Source.of(data, Layout.of(data), region, "the data", mask_fills=skip)
    counts, present = zip(*source.map(_counts, (), 64), strict=True)
    whole = np.concatenate(counts) == data.members * np.any(present, axis=0).sum()
    if whole.all():
        return data
    first = data.calendar.text(data.timestamps[~whole][0])
    found = f"There are missing values at {(~whole).sum()} of the steps, the first at {first}."
    if not whole.any():
        raise InputError(
            found, advice="Drop any member that is empty, or mask those cells throughout."
        )
    if not skip:
        raise InputError(
            found, advice="Pass " + option("missing", "skip") + " to leave those steps out."
        )
    warn(f"{found} Those steps are skipped.")
    return data.isel(np.flatnonzero(whole))


def _trial(
    survey: Survey,
    *,
    index: int,
    generator: MemberGenerator,
    dates: MeanAndSpread,
    count: int,
    outside: int,
    seed: int,
) -> list[ndarray]:
    """For one member: coverage, CRPS, counts of ranks, and coverage by tenth of the spread."""
    source, random = (
        survey.sources[0].isel(np.searchsorted(survey.timestamps, dates.timestamps)),
        np.random.default_rng(seed),
    )
    fields = len(survey.layout.fields)
    covered, spreads, crps, ranks = [], [], np.zeros(fields), np.zeros((fields, count + 1), int)
    for part in split(
        0,
        len(source),
        max(_WINDOW_VALUES // (count * fields * generator.grid_points.grid.size), 16),
    ):
        real = source.read(part)
        drawn = np.concatenate(
            draw_chunk(generator, dates, 0, count, part.start, part.stop), axis=2
        )
        drawn, truth = (
            np.sort(drawn.take(generator.grid_points.cells, axis=-1).swapaxes(0, 1), axis=1),
            real[:, index],
        )
        covered.append((drawn[:, outside - 1] <= truth) & (truth <= drawn[:, count - outside]))
        spreads.append(np.delete(real, index, axis=1).std(axis=1))
        crps += scores.crps(drawn, truth).sum(axis=(0, 2))
        for row, found in zip(ranks, scores.rank(drawn, truth, random).swapaxes(0, 1), strict=True):
            row += np.bincount(found.ravel(), minlength=count + 1)
    hits, spread = np.concatenate(covered), np.concatenate(spreads)
    # Each point's steps, from its least spread to its greatest.
    ordered = np.take_along_axis(hits, np.argsort(spread, axis=0), axis=0).mean(axis=2)
    tenths = [
        part.mean(axis=0) if len(part) else np.full(fields, np.nan)
        for part in np.array_split(ordered, 10)
    ]
    return [ordered.mean(axis=0), crps / hits[:, 0].size, ranks, np.stack(tenths, axis=-1)]


def cross_validate(
    data: Ensemble,
    region: RegionLike,
    members: int,
    interval: float,
    leave_out: Sequence[Any] | None,
    seed: int | None,
    settings: fit.Settings,
) -> xr.Dataset:
    count, seed = options.whole_number("members", members, 2), options.seed(seed)
    if not 0 < interval < 1:
        raise InputError(f"interval is a share between 0 and 1, such as 0.9; got {interval}.")
    outside = round((count + 1) * (1 - interval) / 2)
    if not 1 <= outside <= count // 2:
        raise InputError(
            f"{count} members cannot mark a central range of interval={interval}.",
            advice="Draw more with "
            + option("members")
            + f", or {'narrow' if outside < 1 else 'widen'} it.",
        )
    labels, target, trials = _left_out(data, leave_out), GriddedRegion.of(region, data.grid), []
    data = _whole_steps(data, target, settings.reading.missing == "skip")
    with progress_bar(len(labels), "Leaving out", settings.progress, unit="member") as bar:
        for label in labels:
            index = (data.labels or list(range(data.members))).index(label)
            rest = replace(data, data=data.data.drop_isel({data.member: [index]}), labels=None)
            mosaic = fit.fit_regions(
                rest, [target], None, replace(settings, history=True, progress=False)
            )
            survey, everything = Survey.of(data, mosaic.first.basis.array()), target_of(mosaic)
            dates = mean_and_spread(mosaic, everything)
            trials.append(
                _trial(
                    survey,
                    index=index,
                    generator=generator_of(mosaic, everything, dates, seed=seed),
                    dates=dates,
                    count=count,
                    outside=outside,
                    seed=seed,
                )
            )
            bar.update()
    coverage, crps, ranks, by_spread = (
        np.stack(kind, axis=1) for kind in zip(*trials, strict=True)
    )
    dims, expected = ("field", "left_out"), 1 - 2 * outside / (count + 1)
    variables = {
        "coverage": survey.variable(
            dims, coverage, f"share inside the central {expected:.0%} range", "1"
        ),
        "coverage_by_spread": survey.variable(
            (*dims, "tenth"), by_spread, "coverage by tenth of the spread", "1"
        ),
        "crps": survey.variable(dims, crps, "continuous ranked probability score"),
        "rank_histogram": survey.variable(
            (*dims, "rank"), ranks, "count of each rank among the drawn members", "1"
        ),
    }
    result = survey.dataset(
        variables, left_out=labels, rank=np.arange(count + 1), tenth=np.arange(10) + 1
    )
    return result.assign_attrs(interval=expected, seed=options.seed_attribute(seed))
