"""Any grid as a mesh of quadrilaterals, in longitudes that do not jump."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray

from xosg._coords.grids import Grid
from xosg._sphere import sphere

_RASTER = 400
# The corner of a square cell is 0.71 spacings from its centre.
_REACH = 0.75


@dataclass(frozen=True)
class Mesh:
    """Corners, and for each quadrilateral the grid's cell, or -1 for none."""

    lon: ndarray
    lat: ndarray
    cells: ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Mesh":
        lon, known = np.full(grid.size, np.nan), np.isfinite(grid.lon + grid.lat)
        lon[known] = _continuous(grid.lon[known])
        if grid.rectilinear or grid.size == 1:
            return _rectilinear(lon, grid.lat, grid.spacing)
        if len(grid.shape) == 2 and min(grid.shape) > 1 and known.all():
            lon2, lat2 = lon.reshape(grid.shape), grid.lat.reshape(grid.shape)
            if max(np.abs(np.diff(lon2, axis=axis)).max() for axis in (0, 1)) < 90:
                cells = np.arange(grid.size).reshape(grid.shape)
                return cls(_corners(lon2), _corners(lat2).clip(-90, 90), cells)
        return _nearest(lon[known], grid.lat[known], np.flatnonzero(known), grid.spacing)

    def paint(self, values: ndarray) -> ndarray:
        return np.ma.masked_invalid(np.append(values.astype(float), np.nan)[self.cells])

    @property
    def stretch(self) -> float:
        """How much longer a degree of latitude is than one of longitude, in the middle."""
        return float(1 / max(np.cos(np.radians((self.lat.min() + self.lat.max()) / 2)), 0.3))

    @property
    def shape_ratio(self) -> float:
        """Height over width."""
        return float(self.stretch * np.ptp(self.lat) / np.ptp(self.lon))


def _continuous(lon: ndarray) -> ndarray:
    """The user's own longitudes, unless their seam cuts the map in two."""
    unrolled = sphere.unroll(lon)
    widest = np.diff(np.unique(lon)).max(initial=0)
    return lon if widest < 1.01 * (360 - np.ptp(lon)) else unrolled


def _edges(centres: ndarray) -> ndarray:
    """Midway between centres along the first axis, and as far beyond the ends."""
    padded = np.concatenate(
        [2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]]
    )
    return (padded[1:] + padded[:-1]) / 2


def _corners(centres: ndarray) -> ndarray:
    return _edges(_edges(centres).T).T


def _rectilinear(lon: ndarray, lat: ndarray, spacing: float) -> Mesh:
    (x, column), (y, row) = (np.unique(degrees, return_inverse=True) for degrees in (lon, lat))
    cells = np.full((len(y), len(x)), -1)
    cells[row, column] = np.arange(len(lon))
    x, y = (_edges(a) if len(a) > 1 else a + np.array([-0.5, 0.5]) * spacing for a in (x, y))
    return Mesh(x, y.clip(-90, 90), cells)


def _nearest(lon: ndarray, lat: ndarray, cells: ndarray, spacing: float) -> Mesh:
    """A fine raster, in which each pixel shows the nearest point, if that is near."""
    margin = min(spacing / np.cos(np.radians(np.abs(lat).min())), 360 - np.ptp(lon)) / 2
    x = np.linspace(lon.min() - margin, lon.max() + margin, _RASTER + 1)
    y = np.linspace(
        max(lat.min() - spacing / 2, -90), min(lat.max() + spacing / 2, 90), _RASTER + 1
    )
    points = sphere.unit_vectors(lon, lat)
    pixels = sphere.unit_vectors((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1])[:, None] / 2)
    chord, nearest = scipy.spatial.KDTree(points).query(pixels)
    own = sphere.neighbour_distances(points, 4)[:, -1] if len(points) > 1 else np.zeros(1)
    near = np.degrees(sphere.arc(chord)) <= _REACH * np.maximum(own, spacing)[nearest]
    return Mesh(x, y, np.where(near, cells[nearest], -1))
