"""One state from states of disjoint periods."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xosg._advice import option
from xosg._cluster.workers import map_regions
from xosg._coords import cf, units
from xosg._fit import eras, forecasts, provisional
from xosg._fit.batches import warn_if_gaps_were_closed
from xosg._fit.update import on_timeline, report
from xosg._numerics import runs
from xosg._state import containers, migration
from xosg._state.state import MAP, Mosaic, State
from xosg._statistics import seams, statistics
from xosg._statistics.members import Recount
from xosg.errors import InputError


def merge(states: Iterable[containers.StateLike]) -> Any:
    """Join states of disjoint periods, fitted with the same settings on the same basis.

    With the default method the result is that of one fit to all the data, whatever the order.
    With the paper's, each state counts as its own blocks. Mosaics merge region by region.
    States of forecasts merge if they share no start.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(80, spacing=3)
    >>> halves = [ds.isel(time=part).osg.fit() for part in (slice(40, 80), slice(40))]
    >>> xosg.merge(halves).sizes["time"]
    80
    """
    given = [] if isinstance(states, xr.Dataset | xr.DataTree) else list(states)
    if not given:
        raise InputError(
            "merge takes a list of one or more states, as in xosg.merge([first, second])."
        )
    parts = [containers.from_xarray(state) for state in given]
    mosaic = reduce(_merged, map(migration.upgraded, parts))
    migration.announce([part.first for part in parts])
    report(mosaic)
    return containers.to_xarray(mosaic)


def _merged(first: Mosaic, second: Mosaic) -> Mosaic:
    _check_alike(first, second)
    ours, theirs = first.first, second.first
    if ours.statistics.forecasts or theirs.statistics.forecasts or _must_pool(ours, theirs):
        return forecasts.pooled(first, second)
    check_same("history", ours.history is not None, theirs.history is not None)
    both = joined(first, second, "a further state")
    return forecasts.with_starts(both, ours.starts, theirs.starts)


def _must_pool(first: State, second: State) -> bool:
    ours, theirs = ({*(s.layout.labels or range(s.layout.members))} for s in (first, second))
    return forecasts.knows_leads(second) and forecasts.must_pool(
        first, second.starts, ours == theirs
    )


def joined(first: Mosaic, second: Mosaic, what: str) -> Mosaic:
    """Two periods of one record. Across a gap, the second may have other members."""
    advice = "Fit it again, to data with the first one's calendar and time step."
    timeline = first.first.timeline.meeting(second.first.timeline, what, advice)
    first, second = on_timeline(first, timeline), on_timeline(second, timeline)
    _check_disjoint(first.first, second.first)
    order, all_eras, same = eras.matched(first.first, second.first, what)
    if not same:
        recount = Recount(len(order), first.first.spec.members)
        second, order = (
            forecasts.recounted(_in_order(second, order), recount),
            np.arange(recount.want),
        )
    timeline = timeline.including(second.first.timeline.spans)
    ours, other = provisional.final_part(first), provisional.final_part(second)
    if not ours.first.spec.is_paper:
        warn_if_gaps_were_closed(*(one.first.statistics.anomalies.covered for one in (ours, other)))

    states, held, joint = [], [], ours.seams
    pairs = list(zip(ours.states, other.states, strict=True))
    added = map_regions(
        lambda own: statistics.add(own[0], own[1], own[2], order, timeline.settled),
        [(a.spec, a.statistics, b.statistics) for a, b in pairs],
        len(pairs),
    )
    for (a, b), sums in zip(pairs, added, strict=True):
        history = a.history and b.history and a.history.joined(b.history, timeline.calendar)
        states.append(
            replace(a.with_statistics(sums), timeline=timeline, history=history, eras=all_eras)
        )
    if joint and other.seams:
        more = other.seams.sums.with_members(order)
        joint = joint.with_sums(seams.add(joint.spec, joint.sums, more, timeline.settled))
    for a, b in zip(first.states, second.states, strict=True):
        held.append(provisional.still_held(a, np.empty(0)))
        if theirs_held := b.provisional:
            series = theirs_held.members
            batches = [provisional.members_at(series, steps)[:, order] for steps in series.slabs()]
            held[-1].append((theirs_held.timestamps, provisional.series_of(a, batches)))
    sources, lineage = {**first.sources, **second.sources}, first.lineage | second.lineage
    final = replace(ours, states=states, seams=joint, sources=sources, lineage=lineage)
    return provisional.with_held(final, held)[0].crediting(second.first.user_attrs)


def _in_order(mosaic: Mosaic, order: np.ndarray) -> Mosaic:
    def of_region(state: State) -> State:
        sums = state.statistics
        return state.with_statistics(replace(sums, anomalies=sums.anomalies.with_members(order)))

    joint = mosaic.seams and mosaic.seams.with_sums(mosaic.seams.sums.with_members(order))
    return replace(mosaic.mapped(of_region), seams=joint)


def _check_disjoint(first: State, second: State) -> None:
    timeline = first.timeline
    if len(shared := runs.intersection(timeline.runs, second.timeline.runs)):
        ends = np.concatenate([timeline.spans, second.timeline.spans]).ravel()
        ends = ends[runs.within(shared, timeline.step_indices(ends))]
        raise InputError(
            f"The states overlap, from {timeline.span_text(ends)}. Only disjoint periods can be "
            "merged.",
            advice="Add one's members to the other instead, with data.osg.update(state, "
            + option("overlap", "skip")
            + ").",
        )


def check_same(what: str, first: Any, second: Any) -> None:
    if first != second:
        raise InputError(
            f"The states differ in {what}: {first!r} and {second!r}.",
            advice=f"Fit them with the same {what}.",
        )


def _lone_levels(state: State) -> list[Any]:
    coords = state.layout.level_coords.items()
    lone = [c for name, c in coords if not c.ndim and cf.is_level(name, c)]
    return [c.values.item() for c in lone if c.notnull()]


def _check_alike(first: Mosaic, second: Mosaic) -> None:
    check_same("regions", first.names, second.names)
    in_mosaic = first.names is not None
    for pair in zip(first.states, second.states, strict=True):
        _check_states_alike(*pair, in_mosaic)
    geometries = [
        [state.spec.geometry for state in one.states if not state.spec.is_paper]
        + ([one.seams.geometry] if one.seams else [])
        for one in (first, second)
    ]
    if not all(ours.matches(theirs) for ours, theirs in zip(*geometries, strict=True)):
        raise InputError(
            "The states' grids differ in rounding, so their points have other neighbours.",
            advice=_how_to_share_a_basis(in_mosaic),
        )


def _check_states_alike(first: State, second: State, in_mosaic: bool) -> None:
    for name in ("method", "marginal", "order"):
        check_same(name, getattr(first.spec, name), getattr(second.spec, name))
    check_same("variables and levels", first.layout.fields, second.layout.fields)
    if all(levels := [_lone_levels(state) for state in (first, second)]):
        check_same("levels", *levels)
    check_same("bounds", first.bounds, second.bounds)
    for pair in zip(first.layout.quantities, second.layout.quantities, strict=True):
        spelled = [quantity.attrs.get("units") for quantity in pair]
        if units.conversion(pair[0].name, *spelled) != (1, 0):
            check_same("units", *spelled)
    check_same_basis(first, second, in_mosaic)
    first.grid_points.check_same_points(second.grid_points, "a further state")


def _how_to_share_a_basis(in_mosaic: bool) -> str:
    bases = f"{{name: first[name].basis for name in first if name != {MAP!r}}}"
    call = f"fit_mosaic({bases})" if in_mosaic else "fit(first.basis)"
    return f"Fit each on the first one's basis: data.osg.{call}."


def check_same_basis(first: State, second: State, in_mosaic: bool) -> None:
    ours, theirs = first.basis.values, second.basis.values
    if not (
        ours.shape == theirs.shape
        and np.allclose(first.grid_points.vectors, second.grid_points.vectors, rtol=0, atol=3e-6)
        and np.allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(ours).max())
    ):
        raise InputError(
            f"The states have different bases (modes x points {ours.shape} and {theirs.shape}).",
            advice=_how_to_share_a_basis(in_mosaic)
            + " If the data are missing at different points, first mask those points in them all."
            * (ours.shape[1] != theirs.shape[1]),
        )
