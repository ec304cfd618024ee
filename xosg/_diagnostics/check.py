"""Whether a real ensemble's statistics could be those of a group of emulated members."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._diagnostics import groups, report, statistics
from xosg._diagnostics.groups import Groups
from xosg._diagnostics.statistics import Row
from xosg._ensemble.axes import Axes
from xosg._ensemble.source import Source, split
from xosg._ensemble.tidy import Data
from xosg._numerics.arrays import ratio
from xosg._runtime import each_warning_once, progress_bar
from xosg._state.state import Mosaic
from xosg.errors import InputError

Statistic = Callable[[xr.Dataset], xr.DataArray]
# Each row's variance, for some groups.
Variances = dict[Row, ndarray]

# The share of sound rows that fall beyond each end of the range.
_BEYOND = 0.01
# Groups are drawn up to this much work in all, but no fewer and no more than these.
_WORK, _LEAST_GROUPS, _MOST_GROUPS = 4e7, 8, 60
# The topics of the rows that `_drifts` moves, and the most trials in which it is measured.
_OF_THE_MOMENTS, _MOST_TRIALS = ("quiet", "uncertain", "tails", "in time"), 4
# A user's function gets at most this many values at a time, unless two members have more.
_GIVEN_VALUES = 64_000_000


def check(
    mosaic: Mosaic,
    reference: Data,
    own: Mapping[str, Statistic] | None,
    seed: int | None,
    *,
    progress: bool | None = None,
    axes: Axes | None = None,
    spell: Callable[[str], str] = str,
) -> xr.Dataset:
    """`spell` gives the advice in Python's terms or in the shell's."""
    if own is not None:
        _check_functions(own)
    seed = options.seed(seed)
    with each_warning_once():
        parts = groups.all_paired(mosaic, reference, axes, may_sample=own is None)
        count = int(np.clip(_WORK // sum(p.work for p in parts), _LEAST_GROUPS, _MOST_GROUPS))
        # Never the seed itself, with which the reference may have been drawn.
        seeds = map(np.random.default_rng(seed).integers, repeat(2**62))
        notes = [note for paired in parts for note in paired.notes]
        measure = _built_in if own is None else partial(_own, own=own)
        with progress_bar(count * len(parts), "Checking", progress, unit="group") as bar:
            table = _summed(_tabulated(measure(p, count, seeds, notes), bar.update) for p in parts)
            rows, variances = list(table), np.stack(list(table.values()))
            found = np.stack(ratio_and_range(variances[:, 0], variances[:, 1:]))
            if own is None and parts[0].about_its_moments:
                drifts = _drifts(parts, min(count // 8, _MOST_TRIALS), seeds)
                drift = [drifts.get(row, 1) if row.topic in _OF_THE_MOMENTS else 1 for row in rows]
                found[1:] *= np.fmin(drift, 1), np.fmax(drift, 1)
    # Where neither side has any spread, there is nothing to tell.
    kept = np.flatnonzero(~np.isnan(found[0]) | (own is not None))
    timestamps = np.sort(np.concatenate([paired.survey.timestamps for paired in parts]))
    attrs = {
        "method": mosaic.first.spec.method,
        "format": mosaic.first.format,
        "members": max(paired.members for paired in parts),
        "groups": count,
        "steps": len(timestamps),
        "period": parts[0].survey.timeline.span_text(timestamps),
        "seed": options.seed_attribute(seed),
        "notes": " ".join(dict.fromkeys(map(spell, notes))),
    }
    return report.of([rows[i] for i in kept], found[:, kept], attrs, spell)


def _tabulated(batches: Iterator[Variances], done: Callable[[int], Any] = int) -> Variances:
    """Each row's variance in the real ensemble, and then in every group."""
    found = [next(batches)]
    for batch in batches:
        found.append(batch)
        done(len(next(iter(batch.values()))))
    return {row: np.concatenate([batch[row] for batch in found]) for row in found[0]}


def _summed(tables: Iterable[Variances]) -> Variances:
    """Over forecasts or trials. A short forecast may lack some rows."""
    total: Variances = {}
    for table in tables:
        total |= {row: total.get(row, 0) + variances for row, variances in table.items()}
    return total


def _drifts(parts: list[Groups], trials: int, seeds: Iterator) -> dict[Row, float]:
    """Each row's ratio when the "real" members are known to be the state's own.

    An ensemble's mean and spread hold its sampling noise. Groups drawn about them have that noise
    and their own too, so they are not quite the ensemble's like, even from a perfect model.
    """
    sums = _summed(
        _tabulated(_built_in(paired.about_a_group(next(seeds)), 1, seeds, []))
        for paired in parts * max(trials, 1)
    )
    return {row: float(np.sqrt(ratio(own[1:], own[:1], 1))[0]) for row, own in sums.items()}


def ratio_and_range(real: ndarray, drawn: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """From variances, (row) and (row, group): the ratio of spreads, and the range chance gives it.

    A pooled variance is about a scaled χ² with ν = 2 mean² / variance degrees of freedom
    (Satterthwaite's approximation), so the mean of G groups over one more is F(Gν, ν). As ν is
    itself estimated, the quantiles are moved out as Student's t is from the normal.
    """
    count, mean = drawn.shape[1], drawn.mean(axis=1)
    scatter = ratio(drawn, mean[:, None]).var(axis=1, ddof=1)
    freedom = 2 / np.maximum(scatter, 1e-8)
    beyond = scipy.special.ndtr(scipy.special.stdtrit(count - 1, _BEYOND))
    low, high = np.sqrt(scipy.special.fdtri(count * freedom, freedom, [[beyond], [1 - beyond]]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(mean / real), low, high


def _built_in(paired: Groups, count: int, seeds: Iterator, notes: list[str]) -> Iterator[Variances]:
    """Of the real ensemble, and then of the groups, as many at a time as can be held."""
    survey, members = paired.survey, paired.members
    sample = statistics.sample(survey, members)
    if len(sample.points) < len(survey.grid_points):
        notes.append(f"All but area means are of a sample of {len(sample.points):,} points.")

    def variances(source: Source) -> Variances:
        held = groups.collected(source, sample)
        held = held.reshape(len(held), -1, members, *held.shape[2:])
        return dict(statistics.measured(held, survey, sample.pairs, paired.leads))

    yield variances(survey.sources[0])
    size = len(survey.timestamps) * members * len(survey.layout.fields) * (len(sample.points) + 1)
    for some in split(0, count, max(statistics.HELD_VALUES // size, 1)):
        yield variances(paired.drawn((some.stop - some.start) * members, next(seeds)))


def _check_functions(own: Any) -> None:
    if not (isinstance(own, Mapping) and own and all(map(callable, own.values()))):
        raise InputError(
            f"statistics= is a dict of one or more names and functions; got {own!r:.80}.",
            advice="Give one such as {'peak': lambda members: members.u10.max('time')}.",
        )


def _own(
    paired: Groups, count: int, seeds: Iterator, notes: list[str], own: Mapping[str, Statistic]
) -> Iterator[Variances]:
    """As `_built_in`, for a user's functions. They get every point and step."""
    survey, members, real = paired.survey, paired.members, paired.survey.sources[0]
    size = len(survey.timestamps) * len(survey.layout.fields) * survey.grid_points.grid.size
    # With room for three, an even split leaves no member alone.
    parts = split(0, members, max(_GIVEN_VALUES // size, 3))
    if len(parts) > 1:
        notes.append("To save memory, the functions were given a few members at a time.")

    def results(values: ndarray, what: str) -> list[ndarray]:
        # Each function gets a Dataset of its own, which it may change.
        return [
            _result(name, own[name], groups.as_dataset(survey, values), survey.layout.member, what)
            for name in own
        ]

    def variances(by_part: Iterator[list[ndarray]], what: str) -> Variances:
        by_name = zip(own, zip(*by_part, strict=True), strict=True)
        return {Row("own", str(name)): _pooled(name, found, what) for name, found in by_name}

    some_real = (replace(real, gather=replace(real.gather, members=np.r_[p])) for p in parts)
    yield variances((results(_read(source), "real") for source in some_real), "real")
    for drawn in _groups_in_parts(paired, count, seeds, parts, size):
        yield variances((results(values, "emulated") for values in drawn), "emulated")


def _groups_in_parts(
    paired: Groups, count: int, seeds: Iterator, parts: list[slice], size: int
) -> Iterator[Iterable[ndarray]]:
    """A large group is drawn part by part, and small ones many at once."""
    if len(parts) > 1:
        for _ in range(count):
            yield (_read(paired.drawn(part.stop - part.start, next(seeds))) for part in parts)
        return
    for some in split(0, count, max(statistics.HELD_VALUES // (size * paired.members), 1)):
        together = some.stop - some.start
        values = _read(paired.drawn(together * paired.members, next(seeds)))
        yield from ([group] for group in np.split(values, together, axis=1))


def _read(source: Source) -> ndarray:
    return groups.collected(source, np.asarray)


def _result(name: str, function: Statistic, data: xr.Dataset, member: str, what: str) -> ndarray:
    """As (member, value)."""
    try:
        found = function(data.copy())
    except Exception as error:
        raise InputError(
            f"The statistic {name!r} failed on {what} members: {error!r}.",
            advice=f"It is given a Dataset of {list(data)} on {dict(data.sizes)}, as from emulate.",
        ) from error
    if isinstance(found, xr.Dataset) and len(found) == 1:
        (found,) = found.values()
    if not isinstance(found, xr.DataArray) or found.dtype.kind not in "fiubm":
        kind = (
            f"values of {found.dtype}" if isinstance(found, xr.DataArray) else type(found).__name__
        )
        raise InputError(
            f"The statistic {name!r} returned {kind}.",
            advice=f"Return one DataArray of numbers that keeps the dimension {member!r}.",
        )
    if found.sizes.get(member) != data.sizes[member]:
        raise InputError(
            f"The statistic {name!r} does not keep the member dimension: from "
            f"{data.sizes[member]} members along {member!r}, it returned {dict(found.sizes)}.",
            advice="Return a value for each member. The check takes the spread between them.",
        )
    values = found.transpose(member, ...).values.reshape(data.sizes[member], -1)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    return values.astype(np.result_type(values, np.float32), copy=False)


def _pooled(name: str, parts: tuple[ndarray, ...], what: str) -> ndarray:
    """The variance between members, pooled over the values that two or more of them have."""
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError(
            f"The statistic {name!r} returned results of different sizes for different members.",
            advice="Keep one shape, with NaN where there is no value.",
        )
    squares, freedom = 0.0, 0
    for some in split(0, parts[0].shape[1], 200_000) if parts[0].size else ():
        values = np.concatenate([part[:, some] for part in parts], dtype=float)
        values[np.isinf(values)] = np.nan
        counts = np.isfinite(values).sum(axis=0)
        # By way of one member, so that equal members give exactly zero.
        values -= np.fmax.reduce(values, axis=0)
        values -= np.nansum(values, axis=0) / np.maximum(counts, 1)
        squares += np.nansum(np.square(values))
        freedom += np.maximum(counts - 1, 0).sum()
    if not freedom and what == "real":
        raise InputError(
            f"The statistic {name!r} has no value that two real members share: it is empty or NaN.",
            advice="Select dates and points that the state has. Outside its region, all are NaN.",
        )
    return np.array([squares / max(freedom, 1)])
