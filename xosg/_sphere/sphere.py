"""Positions on the unit sphere. Longitudes and latitudes are in degrees."""

import numpy as np
import scipy
from numpy import ndarray
from numpy.typing import ArrayLike


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> ndarray:
    """Cartesian positions, (..., 3)."""
    east, north = np.broadcast_arrays(np.radians(lon, dtype=float), np.radians(lat, dtype=float))
    return np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1
    )


def lon_lat(vectors: ndarray) -> tuple[ndarray, ndarray]:
    """The inverse of `unit_vectors`."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def wrap(lon: ArrayLike) -> ndarray:
    """Longitudes in [-180, 180)."""
    return (np.asarray(lon, dtype=float) + 180) % 360 - 180


def arc(chord: ndarray) -> ndarray:
    """The angle, in radians, that a chord spans."""
    return 2 * np.arcsin(np.minimum(chord / 2, 1))


def move_pole(vectors: ndarray, lon: float, lat: float) -> ndarray:
    """Rotate so that the north pole goes to (lon, lat), and longitude 0 runs south from it."""
    axes = unit_vectors([lon, lon + 90, lon], [lat - 90, 0, lat])
    return vectors @ axes


def unroll(lon: ndarray) -> ndarray:
    """Longitudes that rise without a jump, starting after the widest gap between them."""
    turned = np.round(np.asarray(lon, dtype=float), 4) % 360
    distinct = np.unique(turned)
    gaps = np.round(np.diff(distinct, prepend=distinct[-1] - 360), 3)
    start = distinct[np.argmax(gaps)]
    return wrap(start) + (turned - start) % 360


def neighbour_distances(vectors: ndarray, count: int) -> ndarray:
    """Degrees from each point to its `count` nearest others, or to as many as there are."""
    count = min(count, len(vectors) - 1)
    chords, _ = scipy.spatial.KDTree(vectors).query(vectors, k=list(range(2, count + 2)))
    return np.degrees(arc(chords))


def upstream_neighbours(vectors: ndarray, row: ndarray) -> ndarray:
    """For each point, the one before it in its row and the nearest in an earlier row.

    Points come sorted by row. The result is (2, point), and a point with no such neighbour names
    itself. Following the second kind never returns to a row, so noise smoothed along the first
    kind is still independent along the second.
    """
    own = np.arange(len(vectors))
    along = np.where(np.diff(row, prepend=np.nan) == 0, own - 1, own)
    _, near = scipy.spatial.KDTree(vectors).query(
        vectors, k=list(range(1, min(24, len(vectors)) + 1))
    )
    earlier = row[near] < row[:, None]
    across = np.where(earlier.any(axis=1), near[own, earlier.argmax(axis=1)], own)
    return np.stack([along, across])
