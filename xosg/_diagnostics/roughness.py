"""Differences of anomalies between adjacent points, on any grid."""

import numpy as np
import scipy
from numpy import ndarray

from xosg._coords.grids import GridPoints
from xosg._sphere import sphere

DIRECTIONS = ("zonal", "meridional")
_CANDIDATES = 12


def adjacent(grid_points: GridPoints) -> ndarray:
    """(direction, 2, point): the point before each and the one after it, or -1 for none."""
    grid = grid_points.grid
    if not grid.rectilinear and len(grid.shape) != 2:
        return _nearest_each_way(grid_points.vectors)
    padded = np.pad(_rows_and_columns(grid_points), 1, constant_values=-1)
    row, column = np.nonzero(padded >= 0)
    found = np.empty((2, 2, len(grid_points)), int)
    found[..., padded[row, column]] = [
        [padded[row, column - 1], padded[row, column + 1]],
        [padded[row - 1, column], padded[row + 1, column]],
    ]
    return found


def _rows_and_columns(grid_points: GridPoints) -> ndarray:
    """The point in each cell or -1, arranged so that rows run from west to east."""
    grid = grid_points.grid
    if grid.rectilinear:
        # By position, since longitudes may be stored with a jump in them.
        row, column = (
            np.unique(x, return_inverse=True)[1] for x in (grid.lat, sphere.unroll(grid.lon))
        )
        arranged = np.full((row.max() + 1, column.max() + 1), -1)
        arranged[row[grid_points.cells], column[grid_points.cells]] = np.arange(len(grid_points))
        return arranged
    points, lat = grid_points.point_at.reshape(grid.shape), grid.lat.reshape(grid.shape)
    points = np.where(points < len(grid_points), points, -1)
    down, along = (np.nansum(np.abs(np.diff(lat, axis=axis))) for axis in (0, 1))
    return points if down >= along else points.T


def _nearest_each_way(vectors: ndarray) -> ndarray:
    """Among a few nearest points, the nearest within 45° of west, east, south and north."""
    ranks = list(range(1, min(_CANDIDATES + 1, len(vectors)) + 1))
    near = scipy.spatial.KDTree(vectors).query(vectors, k=ranks)[1]
    lon, lat = sphere.lon_lat(vectors)
    east, north = (
        np.vecdot(vectors[near] - vectors[:, None], heading[:, None])
        for heading in (sphere.unit_vectors(lon + 90, 0), sphere.unit_vectors(lon, lat + 90))
    )
    zonal = np.abs(east) > np.abs(north)
    ways = np.array(
        [[zonal & (east < 0), zonal & (east > 0)], [~zonal & (north < 0), ~zonal & (north > 0)]]
    )
    return np.where(ways.any(axis=-1), near[np.arange(len(near)), ways.argmax(axis=-1)], -1)


def squared_differences(values: ndarray, sides: ndarray, order: int) -> ndarray:
    """From (point, field, sample) and `adjacent`, sums over samples: (field, direction, point).

    A first difference is to the point after. A point that lacks a neighbour it needs has NaN.
    """
    sums = []
    for before, after in sides:
        difference, exists = values[after], after >= 0
        difference -= values
        if order == 2:
            difference += values[before]
            difference -= values
            exists &= before >= 0
        sums.append(np.where(exists, np.vecdot(difference, difference).T.astype(float), np.nan))
    return np.stack(sums, axis=1)
