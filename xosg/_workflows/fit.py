"""Fitting, updating and merging states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._inputs import tidy
from xosg._inputs.axes import Axes
from xosg._inputs.layout import Layout
from xosg._inputs.meaning import warn_of_directions
from xosg._inputs.natural_bounds import breaks_bounds, natural_bounds
from xosg._inputs.source import Source
from xosg._inputs.tidy import Data, Ensemble
from xosg._labels.grids import Footprint
from xosg._labels.regions import RegionLike
from xosg._labels.times import Timeline
from xosg._model import runs
from xosg._model.arrays import is_value
from xosg._model.method import MARGINALS
from xosg._model.shared import SharedSums
from xosg._runtime import threaded_map, warn
from xosg._state import containers, schema
from xosg._state.history import History
from xosg._state.state import CHOICES, FORMAT, METHODS, Bounds, Emulator, State, columns_of
from xosg._workflows import masks, options, provisional
from xosg._workflows.absorb import MaskWasWrongError, Reading, absorb, on_timeline
from xosg._workflows.stitching import with_seams
from xosg._workflows.targets import BasisOptions, Target
from xosg.errors import InputError


@dataclass(frozen=True)
class Settings:
    """The options of a fit."""

    order: int = 2
    method: str = "moments"
    marginal: str = "tukey_h"
    block: int | str | None = None
    missing: str = "raise"
    history: bool = True
    bounds: Mapping[str, Sequence[float | None] | None] | None = None
    progress: bool | None = None
    bandlimit: int | None = None
    modes: int | None = None
    threshold: float = 0.01

    def __post_init__(self) -> None:
        options.whole_number("order", self.order, 0)
        options.choice("method", self.method, CHOICES)
        options.choice("marginal", self.marginal, MARGINALS)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        if unknown := sorted(given.keys() - cls.__annotations__.keys()):
            raise TypeError(
                f"{unknown} are not options of a fit, which has {list(cls.__annotations__)}."
            )
        return cls(**given)

    @property
    def basis(self) -> BasisOptions:
        return BasisOptions(self.bandlimit, self.modes, self.threshold)

    @property
    def reading(self) -> Reading:
        return Reading(self.block, self.missing, self.progress)


def fit(
    data: Data,
    region: RegionLike,
    variables: str | Sequence[str] | None,
    axes: Axes | None,
    settings: Settings,
) -> Emulator:
    found = tidy.ensemble(data, axes=axes, variables=variables)
    return fit_targets(found, [Target.of(region, found.grid)], None, settings)


def fit_targets(
    data: Ensemble, targets: list[Target], names: list[str] | None, settings: Settings
) -> Emulator:
    """A new model with one state for each target."""
    reading = settings.reading
    layout = Layout.of(data)
    schema.check_names(layout, data.grid)
    warn_of_directions(layout)
    for target in targets:
        target.check_size(settings.basis, len(layout.fields), settings.order)
    region = Footprint.of(data.grid, np.any([target.inside for target in targets], axis=0))
    source = Source.of(data, layout, region, "the data", mask_fills=reading.missing == "skip")
    source, count = source.with_first_chunk_kept()
    sample = source.read(slice(count))
    bounds = _bounds(layout, settings.bounds, sample)

    def attempt(present: ndarray) -> Emulator:
        usable = data.grid.known
        usable[region.cells_in(data.grid, "the data")] = masks.common_part(present, layout.fields)
        kept = [i for i, target in enumerate(targets) if (target.inside & usable).any()]
        states = list(
            threaded_map(
                lambda i: _empty_state(
                    data,
                    targets[i],
                    layout=layout,
                    usable=usable,
                    settings=settings,
                    bounds=bounds,
                    stream=i,
                ),
                kept,
            )
        )
        emulator = Emulator.single(states[0])
        if names is not None:
            covered = Footprint.of(data.grid, usable & np.any([t.inside for t in targets], axis=0))
            emulator = with_seams(Emulator(states, covered, [names[i] for i in kept]))
        columns = [columns_of(state.footprint, region) for state in emulator.parts]
        return absorb(
            emulator,
            data,
            source,
            steps=np.arange(len(source)),
            reading=reading,
            columns=columns,
            absent=None if present.all() else ~present,
        )

    # Cells missing in the first steps nearly always stay so, which spares a pass over the data.
    present = masks.present(sample)
    if present.all(axis=0).any():
        try:
            return attempt(present)
        except MaskWasWrongError:
            pass
    return attempt(reduce(np.logical_or, source.map(masks.present, (), 64)))


def _empty_state(
    data: Ensemble,
    target: Target,
    *,
    layout: Layout,
    usable: ndarray,
    settings: Settings,
    bounds: Bounds,
    stream: int,
) -> State:
    fields, order = len(layout.fields), int(settings.order)
    basis = target.basis(settings.basis, usable, fields, order)
    footprint = basis.footprint
    kind, areas = METHODS[FORMAT][settings.method], footprint.grid.areas[footprint.cells]
    # A ready basis brings its own spelling of the grid, so that states fitted on it can be merged.
    ready = target.ready and target.ready.footprint
    vectors = (ready if ready and len(ready) == len(footprint) else footprint).vectors
    if not np.allclose(vectors, footprint.vectors, rtol=0, atol=3e-6):
        vectors = footprint.vectors
    method = kind(
        basis=basis.values,
        geometry=kind.geometry_type.of(vectors, areas, footprint.neighbours),
        fields=fields,
        members=layout.members,
        order=order,
        marginal=settings.marginal,
    )
    timeline = replace(Timeline.of(data.calendar, data.stamps), spans=np.empty((0, 2), np.int64))
    history = History.of(
        layout, footprint, data.data[data.time].values[:0], np.empty(0, bool), [], []
    )
    return State(
        layout=layout,
        basis=basis,
        method=method,
        bounds=bounds,
        timeline=timeline,
        record=method.empty_record(layout.dtype),
        shared=SharedSums.empty(method),
        history=history if settings.history else None,
        stream=stream,
    )


def _bounds(layout: Layout, given: Mapping[str, Any] | None, sample: ndarray) -> Bounds:
    """The user's bounds, and natural ones for variables that keep to them (an anomaly does not)."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or given.keys() - set(layout.names):
        raise InputError(
            f"bounds= maps some of {layout.names} to (low, high), as in "
            f"{{{layout.names[0]!r}: (0, None)}}; got {given!r}."
        )
    bounds = {}
    for quantity, fields in layout.slices():
        name = quantity.name
        low, high = _pair(name, given[name]) if name in given else natural_bounds(quantity)
        if low is None and high is None:
            continue
        if name not in given and breaks_bounds(values := sample[:, :, fields], low, high):
            values = values[is_value(values)]
            warn(
                f"{name} lies well outside its bounds ({low}, {high}), from {values.min():g} to "
                f"{values.max():g}. They are not applied. Correct its units attribute, or give its "
                "true limits as bounds=."
            )
            continue
        bounds[name] = (low, high)
    return bounds


def _pair(name: str, pair: Any) -> tuple[float | None, float | None]:
    pair = (None, None) if pair is None else pair
    if (
        np.ndim(pair) == 1
        and len(pair) == 2
        and all(x is None or (isinstance(x, Real) and x == x) for x in pair)
    ):
        low, high = (
            far if x is None else float(x) for x, far in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return (low if np.isfinite(low) else None), (high if np.isfinite(high) else None)
    raise InputError(
        f"The bounds of {name} are (low, high), low below high and either None; got {pair!r}."
    )


def update(
    data: Data, state: containers.StateLike, overlap: str, reading: Reading, axes: Axes | None
) -> Emulator:
    """The model with a block added."""
    options.choice("overlap", overlap, ("raise", "skip", "replace"))
    tidy.check_not_a_state(tidy.as_dataset(data))
    emulator = containers.from_xarray(state)
    if overlap == "replace":
        provisional.check_can_replace(emulator.first)
    layout = emulator.first.layout
    block = tidy.named_like(data, layout.names, "the block")
    found = tidy.ensemble(
        block,
        axes=axes,
        hints=layout.hints(emulator.footprint.grid),
        variables=layout.names,
        undated=emulator.first.timeline.calendar.name == "numbers",
    )
    return extended(emulator, found, overlap, reading)


def extended(emulator: Emulator, found: Ensemble, overlap: str, reading: Reading) -> Emulator:
    source = Source.of(
        found,
        emulator.first.layout,
        emulator.footprint,
        "the block",
        mask_fills=reading.missing == "skip",
    )
    timeline = emulator.first.timeline.meeting(
        Timeline.of(found.calendar, found.stamps), "the block"
    )
    seen = runs.within(timeline.runs, timeline.positions(found.stamps))
    held = provisional.held_among(emulator.first, timeline, found.stamps)
    if seen.any() and overlap == "raise":
        raise InputError(
            f"The block overlaps the state: {seen.sum()} of its steps, "
            f"{timeline.span_text(found.stamps[seen])}, "
            'are in it already. Leave them out, or pass overlap="skip" to take only the new steps.'
            + (' overlap="replace" also replaces the provisional ones.' if held.any() else "")
        )
    if overlap == "replace":
        seen &= ~held
    if seen.all():
        return emulator
    aligned = emulator.mapped(lambda state: on_timeline(state, timeline))
    updated = absorb(
        aligned,
        found,
        source,
        steps=np.flatnonzero(~seen),
        reading=reading,
        columns=[columns_of(state.footprint, emulator.footprint) for state in emulator.parts],
    )
    return emulator if updated is aligned else updated
