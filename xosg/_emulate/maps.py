"""Where a mean and a spread come from: a state's history, or the user."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._advice import Phrase, option
from xosg._coords.grids import GridPoints
from xosg._coords.times import Calendar
from xosg._coords.weights import Weights, weighted
from xosg._emulate.target import Target, assembled, by_region, distances
from xosg._ensemble import meaning, products, tidy
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.source import Source, split
from xosg._ensemble.tidy import Data, Ensemble
from xosg._numerics.arrays import is_value
from xosg._state.series import Series
from xosg._state.state import Mosaic
from xosg.errors import InputError, StateError

MEAN, SPREAD = option("mean"), option("spread")
ENLARGE = "Give it two or more members of a forecast, with " + Phrase(
    "forecast.osg.enlarge(members, state).", "xosg enlarge FILES --state STATE."
)
# The history is read in slabs of this many values, where only some of its points are kept.
_SLAB_VALUES = 2_000_000
# Packing can take a spread this share of its largest value below zero.
_PACKING_SLACK = 0.01


@dataclass(frozen=True)
class Maps:
    """A mean or a spread, at the times and the points at which it is known."""

    what: str
    calendar: Calendar
    timestamps: ndarray
    read: Callable[[ndarray], ndarray]  # from rows to (time, field, point)
    weights: Weights | None  # from those points to the target's, unless they are the same

    def at_positions(self, rows: ndarray, *, is_spread: bool = False) -> ndarray:
        """These rows, at the target's positions."""
        values, weights = self.read(rows), self.weights
        if weights is None:
            return values
        return (
            np.sqrt(weighted(weights.variance, values**2))
            if is_spread
            else weighted(weights.mean, values)
        )


def from_history(mosaic: Mosaic, target: Target) -> tuple[Maps, Maps]:
    """Of only the target's variables, in only the regions that it needs."""
    first, regions = mosaic.first, by_region(mosaic, target)
    if first.history is None and first.statistics.forecasts:
        raise InputError("A state of forecasts holds no mean to draw about.", advice=ENLARGE)
    if first.history is None or not len(first.history.times):
        raise InputError(
            "This state holds no history, so it emulates from a mean that you supply.",
            advice="Pass " + MEAN + ".",
        )
    calendar = first.timeline.calendar
    timestamps = calendar.timestamps(first.history.times)
    variables = [first.layout.names.index(name) for name in target.layout.names]

    def maps(kind: str) -> Maps:
        series = [[getattr(mosaic.states[k].history, kind)[i] for i in variables] for k in regions]
        read = partial(_read_history, series, *zip(*regions.values(), strict=True))
        return Maps("the record", calendar, timestamps, read, target.weights)

    return maps("means"), maps("spreads")


def _read_history(
    series: list[list[Series]],
    columns: tuple[ndarray | slice, ...],
    places: tuple[ndarray | None, ...],
    rows: ndarray,
) -> ndarray:
    parts = [
        np.concatenate([_at_places(one, rows, kept) for one in variables], axis=1)
        for variables, kept in zip(series, places, strict=True)
    ]
    if not np.isfinite(values := assembled(parts, columns)).all():
        raise StateError(
            "The state is damaged: its mean or spread has missing values.",
            advice="Restore it from a copy.",
        )
    return values


def _at_places(series: Series, rows: ndarray, places: ndarray | None) -> ndarray:
    """A step is read whole, because that is how it is verified."""
    if places is None:
        return series.points(rows)
    slabs = split(0, len(rows), max(_SLAB_VALUES // int(np.prod(series.shape[1:])), 1))
    return np.concatenate([series.points(rows[slab], places) for slab in slabs])


def from_user(
    mosaic: Mosaic, target: Target, given: Data, axes: Axes | None, ddof: int | None = None
) -> Maps:
    """A mean; or, with a `ddof`, a spread, which is brought to the divisor R − 1."""
    state, layout, what = mosaic.first, target.layout, MEAN if ddof is None else SPREAD
    data, name = tidy.named_like(given, layout.names, what), layout.names[0]
    if what is SPREAD and name not in data and f"{name}_spread" in data and "basis" not in data:
        raise InputError(
            what + f" has {name}_spread, as a state does, in place of {name}.",
            advice="Give its variables the names that were fitted. If it is a state's own spread, "
            "also pass " + option("ddof", 1) + ".",
        )
    found = tidy.ensemble(
        data,
        # Some of the axes may be named for at= alone.
        axes=finder_for(data, axes).given if target.weights else axes,
        hints=layout.hints(target.grid_points.grid),
        variables=layout.names,
        has_members=False,
        undated=state.timeline.calendar.name == "numbers",
    )
    state.timeline.calendar.check_same(found.calendar, what)
    meaning.check_totals(layout, state.timeline, found, what)
    products.warn_if_swapped(found.data, layout.names, what, is_spread=what is SPREAD)
    source = partial(
        Source.of, found, layout, what=what, same_members=False, differences=what is SPREAD
    )
    points, weights = target.grid_points, None
    if target.weights:
        points, weights = _points_to_read(found, source, mosaic.grid_points, points, what)
    values = source(points)
    values.warn_of_offsets(layout, state.typical_mean)
    read = partial(_read_given, values, what, layout.fields, found.calendar, found.timestamps)
    if ddof is not None:
        read = partial(
            _read_spread, read, np.sqrt((layout.members - ddof) / (layout.members - 1)).item()
        )
    return Maps(what, found.calendar, found.timestamps, read, weights)


def checked_ddof(ddof: int) -> int:
    if options.whole_number("ddof", ddof, 0) > 1:
        raise InputError(
            "ddof is 0 if the spread was worked out by dividing by the number of members, or 1 "
            f"if by one fewer; got {ddof}."
        )
    return int(ddof)


def _points_to_read(
    found: Ensemble,
    source: Callable[..., Source],
    fitted: GridPoints,
    wanted: GridPoints,
    what: str,
) -> tuple[GridPoints, Weights | None]:
    """The positions themselves if the data have them, and else the cells to interpolate from."""
    grid = found.grid
    as_fitted = len(grid.dims) == len(fitted.grid.dims) and (grid.find(fitted.grid) >= 0).all()
    try:
        wanted.cells_in(grid, what)
    except InputError:
        # Sites of the user's own are not interpolated between: one that is lacking is a mistake.
        if len(grid.dims) < 2 and not as_fitted:
            raise
    else:
        return wanted, None
    cells = np.flatnonzero(grid.known)
    first = source(GridPoints(grid, cells), mask_fills=True).read(slice(1))
    usable = GridPoints(grid, cells[is_value(first).all(axis=(0, 1, 2))])
    lon, lat = wanted.grid.lon[wanted.cells], wanted.grid.lat[wanted.cells]
    covered = distances(usable, wanted.grid, wanted.cells) <= 1.5 * grid.spacing
    if not as_fitted:
        covered &= grid.outline(grid.known).contains(lon, lat)
    if (lacking := np.flatnonzero(~covered)).size:
        raise InputError(
            what + f" has no values near {len(lacking)} of the {len(wanted)} positions, such "
            f"as longitude {lon[lacking[0]]:g}, latitude {lat[lacking[0]]:g}. It has {grid}.",
            advice="Give data that cover them.",
        )
    weights = Weights.of(usable, wanted, smooth=False)
    return GridPoints(grid, usable.cells[weights.points]), weights


def _read_given(
    source: Source,
    what: str,
    fields: list[str],
    calendar: Calendar,
    timestamps: ndarray,
    rows: ndarray,
) -> ndarray:
    values = source.read(rows)[:, 0]
    if (bad := ~is_value(values)).any():
        step, field, _ = np.argwhere(bad)[0]
        raise InputError(
            what + f" has {bad.sum()} missing or infinite values in the region, the first "
            f"in {fields[field]} at {calendar.text(timestamps[rows][step])}.",
            advice="Fill them, or leave those steps out.",
        )
    return values


def _read_spread(read: Callable[[ndarray], ndarray], factor: float, rows: ndarray) -> ndarray:
    values = read(rows)
    if values.min() < -_PACKING_SLACK * values.max():
        raise InputError(
            SPREAD + f" reaches {values.min():g}, but a standard deviation is never negative.",
            advice="Check the file.",
        )
    return np.maximum(values, 0) * factor
