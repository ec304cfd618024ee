"""Weights that take values from a model's points to other positions.

Each position has a few points and a weight for each, (position, slot). The weights sum to 1, vary
continuously with the position, and are all on one point where the position is that point's.
"""

from collections.abc import Callable

import numpy as np
import scipy
from numpy import ndarray

from xosg._sphere.domains import TOLERANCE

_NEIGHBOURS = 16
_SYSTEMS_AT_ONCE = 4096

# From fractions of the way between two nodes to weights on as many nodes before as after.
Kernel = Callable[[ndarray], ndarray]


def linear(fractions: ndarray) -> ndarray:
    return np.column_stack([1 - fractions, fractions])


def spline(fractions: ndarray) -> ndarray:
    """The cubic spline through six nodes, which has no crease at them as straight lines have."""
    curve = scipy.interpolate.CubicSpline(np.arange(-2, 4), np.eye(6), bc_type="natural")
    return curve(fractions)


def along_axis(
    axis: ndarray, wanted: ndarray, kernel: Kernel, *, circular: bool = False
) -> tuple[ndarray, ndarray]:
    """For a rising axis of degrees. Beyond its ends the last value holds, unless it is a circle."""
    nodes = np.r_[axis, axis[0] + 360] if circular else axis
    index = np.interp(wanted, nodes, np.arange(len(nodes)))
    nearest = np.round(index).astype(int)
    index = np.where(np.abs(nodes[nearest] - wanted) <= 2 * TOLERANCE, nearest, index)
    before, fractions = np.divmod(index, 1)
    weights = kernel(fractions)
    slots = before.astype(int)[:, None] + np.arange(weights.shape[1]) + 1 - weights.shape[1] // 2
    return slots % len(axis) if circular else slots.clip(0, len(axis) - 1), weights


def scattered(known: ndarray, wanted: ndarray) -> tuple[ndarray, ndarray]:
    """For unit vectors in any arrangement: ordinary kriging from the nearest few."""
    count = min(_NEIGHBOURS, len(known))
    chords, points = scipy.spatial.KDTree(known).query(wanted, k=list(range(1, count + 2)))
    reach = np.maximum(chords[:, -1] if len(known) > count else 2 * chords[:, -2], 1e-12)
    chords, points, weights = chords[:, :-1], points[:, :-1], np.empty((len(wanted), count))
    for start in range(0, len(wanted), _SYSTEMS_AT_ONCE):
        some = slice(start, start + _SYSTEMS_AT_ONCE)
        own = reach[some, None]
        weights[some] = _kriged(known[points[some]] / own[..., None], chords[some] / own)
    weights[chords[:, 0] <= np.radians(TOLERANCE) * np.sqrt(2)] = np.eye(count)[0]
    return points, weights


def _kriged(neighbours: ndarray, distances: ndarray) -> ndarray:
    """With the variogram h^1.5, for distances in units of that of the first point left out.

    A neighbour is given an error that grows without limit as its distance nears 1. So it has no
    weight left when another takes its place, and the result has no jump there.
    """
    count = distances.shape[1]
    apart = np.linalg.norm(neighbours[:, :, None] - neighbours[:, None], axis=-1)
    error = 0.01 * (distances**2 / np.maximum(1 - distances**2, 1e-6)) ** 2 + 1e-9
    system = np.ones((len(distances), count + 1, count + 1))
    system[:, :count, :count] = apart**1.5 - error[:, :, None] * np.eye(count)
    system[:, count, count] = 0
    target = np.column_stack([distances**1.5, np.ones(len(distances))])
    return np.linalg.solve(system, target[..., None])[:, :count, 0]
