"""What is to be drawn: which variables, and on which of the fitted points or at which others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._basis.gridded_region import GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._coords import names
from xosg._coords.grids import Grid, GridPoints
from xosg._coords.weights import Weights
from xosg._ensemble.layout import Layout
from xosg._ensemble.sites import Wanted
from xosg._sphere import domains, sphere
from xosg._state.state import Mosaic, State
from xosg.errors import InputError

# A longer list of positions, with no names, is an unstructured grid.
_MOST_UNNAMED_SITES = 1000


@dataclass(frozen=True)
class Part:
    layout: Layout  # of the result
    grid_points: GridPoints  # of the result
    fields: ndarray  # the emulator's fields and points that it needs
    points: ndarray
    weights: Weights | None = None  # from those points, unless they are the result's own

    @classmethod
    def of(
        cls,
        mosaic: Mosaic,
        region: RegionLike = None,
        variables: str | Sequence[str] | None = None,
        at: Wanted | None = None,
    ) -> Self:
        whole = mosaic.grid_points
        layout, fields = _of_variables(mosaic.first.layout, variables)
        if at is not None and at.grid is not None:
            grid_points = _within(_cells_at(mosaic, at.grid, region), region)
        elif region is not None:
            grid_points = _within(whole, region)
        else:
            grid_points = whole
        if at is None:
            points = (
                whole.point_at[grid_points.cells_in(whole.grid, "the state")]
                if region is not None
                else np.arange(len(whole))
            )
            return cls(layout, grid_points, fields, points)
        weights = Weights.of(whole, grid_points)
        return cls(_renamed(layout, whole.grid, at), grid_points, fields, weights.points, weights)

    def by_region(self, mosaic: Mosaic) -> Iterator[tuple[State, ndarray, ndarray]]:
        """Each state that is needed, with which of `points` it has and where they are in it."""
        for state, columns in zip(mosaic.states, mosaic.columns(), strict=True):
            place = np.full(len(mosaic.grid_points), -1)
            place[columns] = np.arange(len(state.grid_points))
            if len(own := np.flatnonzero(place[self.points] >= 0)):
                yield state, own, place[self.points[own]]


def _of_variables(layout: Layout, variables: str | Sequence[str] | None) -> tuple[Layout, ndarray]:
    if variables is None:
        return layout, np.arange(len(layout.fields))
    given = [variables] if isinstance(variables, str) or not np.iterable(variables) else variables
    asked = list(dict.fromkeys(map(str, given)))
    own = {quantity.name: (quantity, fields) for quantity, fields in layout.slices()}
    if not asked or set(asked) - own.keys():
        raise InputError(f"variables= asks for {asked}, but the state has {layout.names}.")
    quantities, fields = zip(*(own[name] for name in asked), strict=True)
    levels = {dim for quantity in quantities for dim in quantity.levels}
    coords = {name: c for name, c in layout.level_coords.items() if {*c.dims} <= levels}
    return replace(layout, quantities=list(quantities), level_coords=coords), np.r_[fields]


def _within(grid_points: GridPoints, region: RegionLike) -> GridPoints:
    """The points in a region, on the smallest part of their grid that holds them."""
    if region is None:
        return grid_points
    target = GriddedRegion.of(region, grid_points.grid)
    inside = target.inside & (grid_points.point_at < len(grid_points))
    if not inside.any():
        raise InputError(
            f"The region {target.name} holds none of the points, which lie on {grid_points.grid}. "
            "Choose a region that overlaps them; longitude comes before latitude. For places "
            "between the points, use at=."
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
            f"The grid of {'the state' if grid.placed else 'at='} is rotated about a pole that is "
            "not given, so the two cannot be laid on each other. "
            + ("Fit the data again with their" if grid.placed else "Add its")
            + " grid_mapping."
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
            f"{count} outside {extent}: {', '.join(shown)}{', ...' * (len(outside) > 10)}. Check "
            "that longitude and latitude are not swapped. Give only sites within the region, or "
            "fit a larger one."
        )
    if not inside.any():
        raise InputError(f"at= has {grid}, all outside {extent}. Give positions within it.")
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
            f"at= has {clash}, which the members need as a name of their own. Give it another "
            f"name, such as 'site_{clash[0]}'."
        )
    if at.grid is not None or time != layout.time_dim:
        quantities = [replace(q, dims=dims(q.dims)) for q in layout.quantities]
        layout = replace(layout, quantities=quantities)
    if time != layout.time_dim:
        return replace(layout, time=time, time_dim=time, forecast=None)
    return layout
