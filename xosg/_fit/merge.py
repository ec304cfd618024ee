"""One state from states of disjoint periods."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xosg._coords import cf, units
from xosg._ensemble.matching import member_order
from xosg._fit import provisional
from xosg._fit.absorb import on_timeline, report
from xosg._numerics import runs
from xosg._state import containers
from xosg._state.state import MAP, State
from xosg.errors import InputError


def merge(states: Iterable[containers.StateLike]) -> Any:
    """Join states of disjoint periods, fitted with the same settings on the same basis.

    With the default method the result is that of one fit to all the data, whatever the order.
    With the paper's, each state counts as its own blocks. Mosaics merge region by region.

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
    for mosaic in parts:
        check_same("regions", parts[0].names, mosaic.names)
        for ours, theirs in zip(parts[0].states, mosaic.states, strict=True):
            _check_alike(ours, theirs, mosaic.names is not None)
    merged = [
        reduce(_merged, group) for group in zip(*(mosaic.parts for mosaic in parts), strict=True)
    ]
    sources = {path: version for part in parts for path, version in part.sources.items()}
    mosaic = replace(parts[0].with_parts(merged), sources=sources)
    report(mosaic)
    return containers.to_xarray(mosaic)


def check_same(what: str, first: Any, second: Any) -> None:
    if first != second:
        raise InputError(
            f"The states differ in {what}: {first!r} and {second!r}. Fit them with the same {what}."
        )


def _lone_levels(state: State) -> list[Any]:
    coords = state.layout.level_coords.items()
    lone = [c for name, c in coords if not c.ndim and cf.is_level(name, c)]
    return [c.values.item() for c in lone if c.notnull()]


def _check_alike(first: State, second: State, in_mosaic: bool = False) -> None:
    if first.method.name == second.method.name and type(first.method) is not type(second.method):
        raise InputError(
            f"The states have formats {first.format} and {second.format}, which keep different "
            "sums and cannot be merged. Add the newer period's members to the format-1 state with "
            "data.osg.update(state), or fit both periods again."
        )
    for name, what in (("name", "method"), ("marginal", "marginal"), ("order", "order")):
        check_same(what, getattr(first.method, name), getattr(second.method, name))
    check_same("variables and levels", first.layout.fields, second.layout.fields)
    if all(levels := [_lone_levels(state) for state in (first, second)]):
        check_same("levels", *levels)
    check_same("bounds", first.bounds, second.bounds)
    check_same("history", first.history is not None, second.history is not None)
    for pair in zip(first.layout.quantities, second.layout.quantities, strict=True):
        spelled = [quantity.attrs.get("units") for quantity in pair]
        if units.conversion(pair[0].name, *spelled) != (1, 0):
            check_same("units", *spelled)
    check_same_basis(first, second, in_mosaic)
    if not first.method.geometry.matches(second.method.geometry):
        raise InputError(
            "The states' grids differ in rounding, so their points have other neighbours. "
            f"{_how_to_share_a_basis(in_mosaic)}"
        )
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
            f"The states have different bases (modes x points {ours.shape} and {theirs.shape}). "
            + _how_to_share_a_basis(in_mosaic)
            + " If the data are missing at different points, first mask those points in them all."
            * (ours.shape[1] != theirs.shape[1])
        )


def _ends_within(state: State, other: State) -> np.ndarray:
    ends = state.timeline.spans.ravel()
    return ends[runs.within(other.timeline.runs, state.timeline.step_indices(ends))]


def _merged(first: State, second: State) -> State:
    _check_alike(first, second)
    order = member_order(
        first.layout,
        second.layout.members,
        second.layout.labels,
        second.layout.aliases,
        "a further state",
    )
    advice = "Fit it again, to data with the first one's calendar and time step."
    timeline = first.timeline.meeting(second.timeline, "a further state", advice)
    first, second = on_timeline(first, timeline), on_timeline(second, timeline)
    shared = np.concatenate([_ends_within(first, second), _ends_within(second, first)])
    if len(shared):
        raise InputError(
            f"The states overlap, from {timeline.span_text(shared)}. Only disjoint periods can be "
            "merged. Add one's members to the other instead, with "
            'data.osg.update(state, overlap="skip").'
        )
    theirs = replace(second.period, record=second.record.with_members(order))
    replaceable = first.can_replace and second.can_replace
    return replace(
        first,
        format=min(first.format, second.format),
        provisional=provisional.merged(first, second, order) if replaceable else None,
        timeline=timeline.including(second.timeline.spans),
        record=first.method.join(first.period, theirs, not timeline.settled),
        shared=first.shared + second.shared,
        history=first.history
        and second.history
        and first.history.joined(second.history, timeline.calendar),
    )
