"""Fitting, updating and merging states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._basis.gridded_region import BasisOptions, GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._coords.grids import GridPoints
from xosg._coords.times import Timeline
from xosg._ensemble import masks, tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.layout import Layout
from xosg._ensemble.meaning import warn_of_directions
from xosg._ensemble.natural_bounds import breaks_bounds, natural_bounds
from xosg._ensemble.source import Source
from xosg._ensemble.tidy import Data, Ensemble
from xosg._fit import provisional
from xosg._fit.absorb import MaskWasWrongError, UpdateOptions, absorb, on_timeline
from xosg._fit.stitching import with_seams
from xosg._model.method import MARGINALS
from xosg._model.shared import SharedSums
from xosg._numerics import runs
from xosg._numerics.arrays import is_value
from xosg._runtime import threaded_map, warn
from xosg._state import containers, schema
from xosg._state.history import History
from xosg._state.state import CHOICES, FORMAT, METHODS, Bounds, Mosaic, State, columns_of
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
    def reading(self) -> UpdateOptions:
        return UpdateOptions(self.block, self.missing, self.progress)


def fit(
    data: Data,
    region: RegionLike,
    variables: str | Sequence[str] | None,
    axes: Axes | None,
    settings: Settings,
) -> Mosaic:
    found = tidy.ensemble(data, axes=axes, variables=variables)
    return fit_targets(found, [GriddedRegion.of(region, found.grid)], None, settings)


def fit_targets(
    data: Ensemble, targets: list[GriddedRegion], names: list[str] | None, settings: Settings
) -> Mosaic:
    """A new model with one state for each target."""
    reading = settings.reading
    layout = Layout.of(data)
    schema.check_names(layout, data.grid)
    warn_of_directions(layout)
    for target in targets:
        target.check_size(settings.basis, len(layout.fields), settings.order)
    region = GridPoints.of(data.grid, np.any([target.inside for target in targets], axis=0))
    source = Source.of(data, layout, region, "the data", mask_fills=reading.missing == "skip")
    source, count = source.with_first_chunk_kept()
    sample = source.read(slice(count))
    bounds = _bounds(layout, settings.bounds, sample)

    def attempt(present: ndarray) -> Mosaic:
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
        mosaic = Mosaic.single(states[0])
        if names is not None:
            covered = GridPoints.of(data.grid, usable & np.any([t.inside for t in targets], axis=0))
            mosaic = with_seams(Mosaic(states, covered, [names[i] for i in kept]))
        columns = [columns_of(state.grid_points, region) for state in mosaic.parts]
        return absorb(
            mosaic,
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
    target: GriddedRegion,
    *,
    layout: Layout,
    usable: ndarray,
    settings: Settings,
    bounds: Bounds,
    stream: int,
) -> State:
    fields, order = len(layout.fields), int(settings.order)
    basis = target.basis(settings.basis, usable, fields, order)
    grid_points = basis.grid_points
    kind, areas = METHODS[FORMAT][settings.method], grid_points.grid.areas[grid_points.cells]
    # A ready basis brings its own spelling of the grid, so that states fitted on it can be merged.
    ready = target.ready and target.ready.grid_points
    vectors = (ready if ready and len(ready) == len(grid_points) else grid_points).vectors
    if not np.allclose(vectors, grid_points.vectors, rtol=0, atol=3e-6):
        vectors = grid_points.vectors
    method = kind(
        basis=basis.values,
        geometry=kind.geometry_type.of(vectors, areas, grid_points.neighbours),
        fields=fields,
        members=layout.members,
        order=order,
        marginal=settings.marginal,
    )
    timeline = replace(
        Timeline.of(data.calendar, data.timestamps), spans=np.empty((0, 2), np.int64)
    )
    history = History.of(
        layout, grid_points, data.data[data.time].values[:0], np.empty(0, bool), [], []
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
    data: Data, state: containers.StateLike, overlap: str, reading: UpdateOptions, axes: Axes | None
) -> Mosaic:
    """The model with a block added."""
    options.choice("overlap", overlap, ("raise", "skip", "replace"))
    tidy.check_not_a_state(tidy.as_dataset(data))
    mosaic = containers.from_xarray(state)
    if overlap == "replace":
        provisional.check_can_replace(mosaic.first)
    layout = mosaic.first.layout
    block = tidy.named_like(data, layout.names, "the block")
    found = tidy.ensemble(
        block,
        axes=axes,
        hints=layout.hints(mosaic.grid_points.grid),
        variables=layout.names,
        undated=mosaic.first.timeline.calendar.name == "numbers",
    )
    return extended(mosaic, found, overlap, reading)


def extended(mosaic: Mosaic, found: Ensemble, overlap: str, reading: UpdateOptions) -> Mosaic:
    source = Source.of(
        found,
        mosaic.first.layout,
        mosaic.grid_points,
        "the block",
        mask_fills=reading.missing == "skip",
    )
    timeline = mosaic.first.timeline.meeting(
        Timeline.of(found.calendar, found.timestamps), "the block"
    )
    seen = runs.within(timeline.runs, timeline.step_indices(found.timestamps))
    held = provisional.held_among(mosaic.first, timeline, found.timestamps)
    if seen.any() and overlap == "raise":
        raise InputError(
            f"The block overlaps the state: {seen.sum()} of its steps, "
            f"{timeline.span_text(found.timestamps[seen])}, "
            'are in it already. Leave them out, or pass overlap="skip" to take only the new steps.'
            + (' overlap="replace" also replaces the provisional ones.' if held.any() else "")
        )
    if overlap == "replace":
        seen &= ~held
    if seen.all():
        return mosaic
    aligned = mosaic.mapped(lambda state: on_timeline(state, timeline))
    updated = absorb(
        aligned,
        found,
        source,
        steps=np.flatnonzero(~seen),
        reading=reading,
        columns=[columns_of(state.grid_points, mosaic.grid_points) for state in mosaic.parts],
    )
    return mosaic if updated is aligned else updated
