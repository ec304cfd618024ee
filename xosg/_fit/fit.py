"""A first fit: make a state of no steps, and add the data to it as an update would."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._advice import Phrase, option
from xosg._basis.gridded_region import BasisOptions, GriddedRegion
from xosg._cluster.workers import map_regions
from xosg._coords import credits
from xosg._coords.grids import GridPoints
from xosg._coords.times import Timeline
from xosg._ensemble import masks
from xosg._ensemble.layout import Layout
from xosg._ensemble.meaning import breaks_bounds, warn_of_directions
from xosg._ensemble.source import Source
from xosg._ensemble.tidy import Ensemble
from xosg._fit.block import UpdateOptions
from xosg._fit.update import add_block, block_of, report
from xosg._model.tukey import MARGINALS
from xosg._numerics import runs
from xosg._numerics.arrays import is_value
from xosg._runtime import warn
from xosg._state import schema
from xosg._state.history import History
from xosg._state.seams import new_seams
from xosg._state.state import Bounds, Mosaic, State
from xosg._statistics import statistics
from xosg._statistics.geometry import Neighbours, geometry_of
from xosg._statistics.spec import METHODS, ModelSpec
from xosg.errors import InputError, _MaskWasWrongError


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
        options.choice("method", self.method, METHODS)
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


def fit_regions(
    data: Ensemble,
    regions: list[GriddedRegion],
    names: list[str] | None,
    settings: Settings,
    *,
    quiet: bool = False,
) -> Mosaic:
    """With one state for each region. Without names there is only one.

    A `quiet` fit does not say that its record is short, since more is to come.
    """
    how, layout = settings.reading, Layout.of(data)
    schema.check_names(layout, data.grid)
    warn_of_directions(layout)
    for region in regions:
        region.check_size(settings.basis, len(layout.fields), settings.order)
    inside = np.any([region.inside for region in regions], axis=0)
    points = GridPoints.of(data.grid, inside)
    source = Source.of(data, layout, points, "the data", mask_fills=how.missing == "skip")
    source, sample = source.checked(layout)
    bounds = _bounds(layout, settings.bounds, sample)

    start = _Start(
        replace(Timeline.of(data.calendar, data.timestamps), spans=runs.NONE),
        data.data[data.time].values[:0],
        credits.joined(data.credits, credits.PAPER),
    )

    def attempt(present: ndarray) -> Mosaic:
        usable = data.grid.known
        usable[points.cells_in(data.grid, "the data")] = masks.common_part(present, layout.fields)
        kept = [number for number, region in enumerate(regions) if (region.inside & usable).any()]

        empty = partial(_empty_state, start, layout, usable, settings, bounds)
        states = map_regions(empty, [(number, regions[number]) for number in kept], len(kept))
        mosaic = Mosaic(states, states[0].grid_points)
        if names is not None:
            mosaic = Mosaic(
                states, GridPoints.of(data.grid, usable & inside), [names[i] for i in kept]
            )
            mosaic = replace(mosaic, seams=map_regions(new_seams, [mosaic], len(kept))[0])
        mosaic = add_block(mosaic, block_of(data, source, None if present.all() else present), how)
        if not quiet:
            report(mosaic, new_fit=True)
        return mosaic

    # Cells missing in the first steps nearly always stay so, which spares a pass over the data.
    present = masks.present(sample)
    if present.all(axis=0).any():
        try:
            return attempt(present)
        except _MaskWasWrongError:
            pass
    return attempt(reduce(np.logical_or, source.map(masks.present, (), 64)))


@dataclass(frozen=True)
class _Start:
    """What a state of no steps takes from the data, which need not go to a worker for it."""

    timeline: Timeline
    times: ndarray
    user_attrs: dict[Any, Any]


def _empty_state(
    start: _Start,
    layout: Layout,
    usable: ndarray,
    settings: Settings,
    bounds: Bounds,
    numbered: tuple[int, GriddedRegion],
) -> State:
    stream, region = numbered
    fields, order = len(layout.fields), int(settings.order)
    basis = region.basis(settings.basis, usable, fields, order)
    grid_points = basis.grid_points
    # A ready basis brings its own spelling of the grid, so that states fitted on it can be merged.
    ready = region.ready and region.ready.grid_points
    vectors = (ready if ready and len(ready) == len(grid_points) else grid_points).vectors
    if not np.allclose(vectors, grid_points.vectors, rtol=0, atol=3e-6):
        vectors = grid_points.vectors
    points = Neighbours(grid_points.neighbours)
    if settings.method != "paper":
        points = geometry_of(vectors, grid_points.grid.areas[grid_points.cells], points.neighbours)
    spec = ModelSpec(
        method=settings.method,
        marginal=settings.marginal,
        order=order,
        members=layout.members,
        fields=fields,
        dtype=layout.dtype,
        basis=basis.values,
        points=points,
    )
    history = History.of(layout, grid_points, start.times, [], [])
    return State(
        layout=layout,
        basis=basis,
        spec=spec,
        bounds=bounds,
        timeline=start.timeline,
        statistics=statistics.empty(spec),
        history=history if settings.history else None,
        stream=stream,
        user_attrs=start.user_attrs,
    )


def _bounds(layout: Layout, given: Mapping[str, Any] | None, sample: ndarray) -> Bounds:
    """The user's bounds, and natural ones for variables that keep to them (an anomaly does not)."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or given.keys() - set(layout.names):
        raise InputError(
            Phrase(
                f"bounds= maps some of {layout.names} to (low, high), as in "
                f"{{{layout.names[0]!r}: (0, None)}}",
                f"--bounds takes NAME=LOW:HIGH for {layout.names}",
            )
            + f"; got {given!r}."
        )
    bounds = {}
    for quantity, fields in layout.slices():
        name = quantity.name
        low, high = _pair(name, given[name]) if name in given else quantity.natural_bounds
        if low is None and high is None:
            continue
        if name not in given and breaks_bounds(values := sample[:, :, fields], low, high):
            values = values[is_value(values)]
            warn(
                f"{name} lies well outside its bounds ({low}, {high}), from {values.min():g} to "
                f"{values.max():g}. They are not applied.",
                advice="Correct its units attribute, or give its true limits as "
                + option("bounds")
                + ".",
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
    form = Phrase(
        "(low, high), low below high and either None",
        "LOW:HIGH, with LOW below HIGH and either left empty",
    )
    raise InputError(f"The bounds of {name} are " + form + f"; got {pair!r}.")
