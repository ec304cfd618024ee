"""What is to be drawn: which variables, and where. With no request, that is all that was fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import scipy
from numpy import ndarray

from xosg._advice import option
from xosg._basis.gridded_region import GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._coords import names
from xosg._coords.grids import Grid, GridPoints
from xosg._coords.weights import Weights
from xosg._emulate import memory
from xosg._ensemble.axes import Axes
from xosg._ensemble.layout import Layout
from xosg._ensemble.sites import At, Wanted
from xosg._sphere import domains, sphere
from xosg._state.state import Mosaic
from xosg.errors import InputError

_AT = option("at")
# A longer list of positions, with no names, is an unstructured grid.
_MOST_UNNAMED_SITES = 1000


@dataclass(frozen=True)
class Target:
    layout: Layout  # of the result
    grid_points: GridPoints  # of the result
    fields: ndarray  # the mosaic's fields and points that it needs
    points: ndarray
    weights: Weights | None = None  # from those points, if at= is given
    times: ndarray | None = None  # as at= lists them, if it does

    @property
    def size(self) -> int:
        """The values of one member at one step."""
        return len(self.fields) * len(self.grid_points)


def target_of(
    mosaic: Mosaic,
    region: RegionLike = None,
    variables: str | Sequence[str] | None = None,
    at: At | None = None,
    axes: Axes | None = None,
) -> Target:
    state, whole = mosaic.first, mosaic.grid_points
    layout, fields = _of_variables(state.layout, variables)
    if at is None:
        part = _within(whole, region)
        points = np.arange(len(whole))
        points = points if part is whole else whole.point_at[part.cells_in(whole.grid, "the state")]
        return Target(layout, part, fields, points)
    calendar = state.timeline.calendar
    wanted = Wanted.of(at, axes, state.layout, whole.grid, calendar, memory.check_positions)
    part = _within(whole if wanted.grid is None else _cells_at(mosaic, wanted.grid, region), region)
    weights = Weights.of(whole, part)
    layout = _renamed(layout, whole.grid, wanted)
    return Target(layout, part, fields, weights.points, weights, wanted.times)


def by_region(mosaic: Mosaic, target: Target) -> dict[int, tuple[ndarray | slice, ndarray | None]]:
    """For each region needed: which of the target's points it has, and where they are in it.

    A slice and None stand for all, in their order, which spares copies.
    """
    owner, place = (own[target.points] for own in mosaic.owners())
    found: dict[int, tuple[ndarray | slice, ndarray | None]] = {}
    for number in np.unique(owner).tolist():
        columns, every = np.flatnonzero(owner == number), len(mosaic.states[number].grid_points)
        places = None if np.array_equal(place[columns], np.arange(every)) else place[columns]
        found[number] = slice(None) if len(columns) == len(owner) else columns, places
    return found


def assembled(parts: Sequence[ndarray], columns: Sequence[ndarray | slice]) -> ndarray:
    """From each region's points (..., point) to the target's."""
    if len(parts) == 1:
        return parts[0]
    whole = np.empty((*parts[0].shape[:-1], sum(p.shape[-1] for p in parts)), parts[0].dtype)
    for own, part in zip(columns, parts, strict=True):
        whole[..., own] = part
    return whole


def _of_variables(layout: Layout, variables: str | Sequence[str] | None) -> tuple[Layout, ndarray]:
    if variables is None:
        return layout, np.arange(len(layout.fields))
    given = [variables] if isinstance(variables, str) or not np.iterable(variables) else variables
    asked = list(dict.fromkeys(map(str, given)))
    own = {quantity.name: (quantity, fields) for quantity, fields in layout.slices()}
    if not asked or set(asked) - own.keys():
        raise InputError(
            option("variables") + f" asks for {asked}, but the state has {layout.names}."
        )
    quantities, fields = zip(*(own[name] for name in asked), strict=True)
    levels = {dim for quantity in quantities for dim in quantity.levels}
    coords = {name: c for name, c in layout.level_coords.items() if {*c.dims} <= levels}
    return replace(layout, quantities=list(quantities), level_coords=coords), np.r_[fields]


def _within(grid_points: GridPoints, region: RegionLike) -> GridPoints:
    """The points in a region, on the smallest part of their grid that holds them."""
    if region is None:
        return grid_points
    gridded = GriddedRegion.of(region, grid_points.grid)
    inside = gridded.inside & (grid_points.point_at < len(grid_points))
    if not inside.any():
        raise InputError(
            f"The region {gridded.name} holds none of the points, which lie on {grid_points.grid}.",
            advice="Choose a region that overlaps them; longitude comes before latitude. For "
            "places between the points, use " + _AT + ".",
        )
    return GridPoints.of(grid_points.grid, inside)


def _in_fitted_region(mosaic: Mosaic, grid: Grid) -> ndarray:
    """A mosaic's regions may leave slivers between them, so all of its cells count too."""
    whole = mosaic.grid_points
    texts = [state.basis.attrs.get("domain") for state in mosaic.states]
    areas = [domains.parse(text) for text in texts if text]
    if len(texts) > 1 or not areas:
        areas.append(whole.grid.outline(whole.point_at < len(whole)))
    inside = np.zeros(grid.size, bool)
    cells = np.flatnonzero(grid.known)
    inside[cells] = distances(whole, grid, cells) <= 2 * domains.TOLERANCE
    for area in reversed(areas):
        rest = cells[~inside[cells]]
        inside[rest] = area.contains(grid.lon[rest], grid.lat[rest])
    return inside


def distances(grid_points: GridPoints, grid: Grid, cells: ndarray) -> ndarray:
    """Degrees from these cells of a grid to the nearest point of a footprint."""
    vectors = sphere.unit_vectors(grid.lon[cells], grid.lat[cells])
    return np.degrees(sphere.arc(scipy.spatial.KDTree(grid_points.vectors).query(vectors)[0]))


def _cells_at(mosaic: Mosaic, grid: Grid, region: RegionLike) -> GridPoints:
    """Those within the fitted region. Sites must all be, unless `region` leaves them out."""
    fitted = mosaic.grid_points.grid
    if grid.placed != fitted.placed:
        raise InputError(
            "The grid of "
            + ("the state" if grid.placed else _AT)
            + " is rotated about a pole that is not "
            "given, so the two cannot be laid on each other.",
            advice=f"{'Fit the data again with their' if grid.placed else 'Add its'} grid_mapping.",
        )
    inside = _in_fitted_region(mosaic, grid)
    outside = np.flatnonzero(
        ~inside & (True if region is None else GriddedRegion.of(region, grid).inside)
    )
    texts = [c.values for c in grid.labels.values() if names.is_text(c.values)]
    listed = grid.coords[grid.lat_name].dims == grid.coords[grid.lon_name].dims == grid.dims
    are_sites = listed and len(grid.dims) < 2 and (texts or grid.size <= _MOST_UNNAMED_SITES)
    extent = f"the fitted region, whose points lie on {fitted}"
    if are_sites and len(outside):
        label = next(iter(texts or [c.values for c in grid.labels.values()]), np.arange(grid.size))
        labels = names.plain_labels(label)
        shown = [
            f"{labels[i]!r} (longitude {grid.lon[i]:g}, latitude {grid.lat[i]:g})"
            for i in outside[:10]
        ]
        count = f"{len(outside)} sites are" if len(outside) > 1 else "A site is"
        raise InputError(
            f"{count} outside {extent}: {', '.join(shown)}{', ...' * (len(outside) > 10)}.",
            advice="Check that longitude and latitude are not swapped. Give only sites within the "
            "region, or fit a larger one.",
        )
    if not inside.any():
        raise InputError(
            _AT + f" has {grid}, all outside {extent}.", advice="Give positions within it."
        )
    return GridPoints(grid, np.flatnonzero(inside))


def _renamed(layout: Layout, fitted: Grid, at: Wanted) -> Layout:
    """With the dimensions of `at` in place of the state's."""
    grid, time = at.grid or fitted, at.time or layout.time_dim

    def dims(own: list[str]) -> list[str]:
        new = [
            [time] if d == layout.time_dim else grid.dims if d in fitted.dims else [d] for d in own
        ]
        return list(dict.fromkeys(chain(*new, grid.dims)))

    taken = {layout.member, *layout.names, *(d for q in layout.quantities for d in q.levels)}
    if clash := sorted((taken | {time}) & {*grid.dims, *grid.coords} | taken & {time}):
        raise InputError(
            _AT + f" has {clash}, which the members need as a name of their own.",
            advice=f"Give it another name, such as 'site_{clash[0]}'.",
        )
    if at.grid is not None or time != layout.time_dim:
        quantities = [replace(q, dims=dims(q.dims)) for q in layout.quantities]
        layout = replace(layout, quantities=quantities)
    if time != layout.time_dim:
        return replace(layout, time=time, time_dim=time, forecast=None)
    return layout
