"""Points from coarse to fine, each with its nearest earlier ones. Any kind of grid will do."""

import numpy as np
import scipy
from numpy import ndarray

from xosg._sphere import sphere


def snapped(vectors: ndarray) -> ndarray:
    """Positions to 1e-4°, so that float32 and float64 spellings of a grid break ties alike."""
    lon, lat = (np.round(degrees, 4) for degrees in sphere.lon_lat(vectors))
    return sphere.unit_vectors(np.round(sphere.wrap(lon), 4) + 0.0, lat + 0.0)


def evenly_spaced(vectors: ndarray) -> ndarray:
    """Positions by which to choose neighbours: a latitude-longitude grid's lie on a cylinder.

    On the sphere, all of a point's nearest neighbours near a pole would be in its own row.
    """
    lon, lat = (np.round(degrees, 4) for degrees in sphere.lon_lat(vectors))
    columns, rows = np.unique(sphere.unroll(lon)), np.unique(lat)
    if min(len(columns), len(rows)) < 2 or len(columns) * len(rows) > 10 * len(vectors):
        return vectors
    stretch = np.round(np.median(np.diff(columns)) / np.median(np.diff(rows)), 2)
    if not 0.1 <= stretch <= 10:
        return vectors
    return sphere.unit_vectors(lon, 0) + np.outer(np.radians(lat) * stretch, [0, 0, 1])


def coarse_to_fine(vectors: ndarray) -> ndarray:
    """An order of the points in which each lies about as far as any from those before it.

    Each round takes the points that are nearly the farthest from all chosen so far, one from each
    cube of that size, and of those close together only the first.
    """
    chosen = [np.argmax(np.round(vectors @ vectors.mean(axis=0), 9), keepdims=True)]
    apart = np.full(len(vectors), np.inf)
    left = np.arange(len(vectors))
    while len(left := np.setdiff1d(left, chosen[-1], assume_unique=True)):
        to_newest = scipy.spatial.KDTree(vectors[chosen[-1]]).query(vectors[left])[0]
        apart[left] = np.minimum(apart[left], np.round(to_newest, 9))
        if not (reach := 0.69 * apart[left].max()):
            return np.concatenate([*chosen, left])
        far = left[apart[left] >= reach]
        far = far[np.argsort(-apart[far], kind="stable")]
        cubes = np.floor(vectors[far] / reach + 0.37).astype(np.int64) + 2**20
        far = far[np.sort(np.unique(cubes @ [2**42, 2**21, 1], return_index=True)[1])]
        close = scipy.spatial.KDTree(vectors[far]).query_pairs(reach, output_type="ndarray")
        taken = np.ones(len(far), bool)
        for first, second in close[np.argsort(close[:, 1], kind="stable")].tolist():
            taken[second] &= not taken[first]
        chosen.append(far[taken])
    return np.concatenate(chosen)


def earlier_neighbours(vectors: ndarray, order: ndarray, count: int) -> ndarray:
    """(point, count): the nearest points that come earlier in the order, or −1 for too few."""
    found, ordered = np.full((len(order), count), -1), vectors[order]
    start = 1
    while start < len(order):
        # Most of the points up to `stop` are earlier than any from `start` on.
        stop = min(max(start * 5 // 4, start + count), len(order))
        ranks = range(1, min(3 * count, stop) + 1)
        chords, near = scipy.spatial.KDTree(ordered[:stop]).query(ordered[start:stop], list(ranks))
        later = near >= np.arange(start, stop)[:, None]
        nearest = np.lexsort([near, np.round(chords, 9), later])[:, :count]
        picked = np.take_along_axis(np.where(later, -1, order[near]), nearest, axis=1)
        found[order[start:stop], : picked.shape[1]] = picked
        start = stop
    return found
