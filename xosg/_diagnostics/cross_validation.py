"""Leaving one member out, and asking the emulator for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._diagnostics import scores
from xosg._diagnostics.survey import Survey
from xosg._inputs.source import split
from xosg._inputs.tidy import Ensemble
from xosg._labels.regions import RegionLike
from xosg._runtime import progress_bar
from xosg._workflows import fit, forcing, options
from xosg._workflows.drawing import MemberGenerator, generator_of
from xosg._workflows.targets import Target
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


def _trial(
    survey: Survey,
    *,
    index: int,
    generator: MemberGenerator,
    dates: forcing.Forcing,
    count: int,
    outside: int,
    seed: int,
) -> list[ndarray]:
    """For one member: coverage, CRPS, counts of ranks, and coverage by tenth of the spread."""
    source, random = (
        survey.sources[0].isel(np.searchsorted(survey.stamps, dates.stamps)),
        np.random.default_rng(seed),
    )
    fields = len(survey.layout.fields)
    covered, spreads, crps, ranks = [], [], np.zeros(fields), np.zeros((fields, count + 1), int)
    for part in split(
        0, len(source), max(_WINDOW_VALUES // (count * fields * generator.footprint.grid.size), 16)
    ):
        real = source.read(part)
        drawn = np.concatenate(generator.draw(dates, 0, count, part.start, part.stop), axis=2)
        drawn, truth = (
            np.sort(drawn.take(generator.footprint.cells, axis=-1).swapaxes(0, 1), axis=1),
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
    outside = round((count + 1) * (1 - interval) / 2)
    if not (0 < interval < 1 and 1 <= outside <= count // 2):
        raise InputError(
            f"{count} members cannot mark a central range of interval={interval}, which is a "
            "share such as 0.9. Draw more, or narrow it."
        )
    labels, target, trials = _left_out(data, leave_out), Target.of(region, data.grid), []
    with progress_bar(len(labels), "Leaving out", settings.progress, unit="member") as bar:
        for label in labels:
            index = (data.labels or list(range(data.members))).index(label)
            rest = replace(data, data=data.data.drop_isel({data.member: [index]}), labels=None)
            emulator = fit.fit_targets(
                rest, [target], None, replace(settings, history=True, progress=False)
            )
            survey, dates = Survey.of(data, emulator.first.basis.array()), forcing.of(emulator)
            trials.append(
                _trial(
                    survey,
                    index=index,
                    generator=generator_of(emulator, dates, seed=seed, match=False),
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
