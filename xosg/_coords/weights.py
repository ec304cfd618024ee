"""Interpolating from the points of a footprint to any positions."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._coords.grids import GridPoints
from xosg._sphere import interpolation, sphere
from xosg.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Settles ties between points that are equally near, whatever the rounding.
_NUDGE = np.array([1e-8, 2e-8, 4e-8])


def _in_precision(matrix: "csr_array", dtype: np.dtype) -> "csr_array":
    """As `astype`, without its checks, which cost more than a small product."""
    own = copy(matrix)
    own.data = matrix.data.astype(dtype, copy=False)
    return own


def weighted(matrix: "csr_array", values: ndarray) -> ndarray:
    """From (..., point) to (..., position), for weights (position, point)."""
    result = _in_precision(matrix, values.dtype) @ values.reshape(-1, values.shape[-1]).T
    return np.ascontiguousarray(result.T).reshape(*values.shape[:-1], -1)


@dataclass(frozen=True)
class Weights:
    """Sparse matrices (position, point), over those of a footprint's points that are used."""

    points: ndarray
    anomaly: "csr_array"  # smooth
    mean: "csr_array"  # bilinear, on a rectilinear grid
    variance: "csr_array"  # never negative

    @classmethod
    def of(cls, source: GridPoints, target: GridPoints, *, smooth: bool = True) -> Self:
        """Unless `smooth`, anomalies have the mean's weights, which need fewer points."""
        if source.grid.rectilinear:
            mean = _matrix(*_on_lattice(source, target, interpolation.linear), len(source))
            anomaly = (
                _matrix(*_on_lattice(source, target, interpolation.spline), len(source))
                if smooth
                else mean
            )
        else:
            mean = anomaly = _matrix(*_among_scattered(source, target), len(source))
        points = np.union1d(np.unique(anomaly.indices), mean.indices)
        positive = mean[:, points].maximum(0)
        variance = positive.multiply(1 / positive.sum(axis=1)[:, None]).tocsr()
        return cls(points, anomaly[:, points], mean[:, points], variance)

    @property
    def on_points(self) -> bool:
        """Whether each position is one of the points."""
        return bool(self.anomaly.nnz == self.anomaly.shape[0])


def _matrix(points: ndarray, weights: ndarray, size: int) -> "csr_array":
    """Made in the arrays that are given, since a fine grid's are large."""
    weights[(weights <= 1e-9) & (weights >= -1e-9)] = 0
    starts = np.arange(0, points.size + 1, points.shape[1])
    starts = starts.astype(np.int32) if points.size < 2**31 else starts
    matrix = scipy.sparse.csr_array((weights.ravel(), points.ravel(), starts), (len(points), size))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def _on_lattice(
    source: GridPoints, target: GridPoints, kernel: interpolation.Kernel
) -> tuple[ndarray, ndarray]:
    """A node that is no point, as on land beside an ocean, takes the nearest point's value."""
    grid = source.grid
    lat, row = np.unique(grid.lat, return_inverse=True)
    lon, column = np.unique(sphere.unroll(grid.lon), return_inverse=True)
    circular = len(lon) > 2 and lon[0] + 360 - lon[-1] < 1.5 * np.diff(lon).max()
    west = lon[0] if circular else (lon[0] + lon[-1]) / 2 - 180
    rows, down = interpolation.along_axis(lat, target.grid.lat[target.cells], kernel)
    columns, across = interpolation.along_axis(
        lon, west + (target.grid.lon[target.cells] - west) % 360, kernel, circular=circular
    )
    point_at = source.point_at.copy()
    if (empty := point_at == len(source)).any():
        nodes = sphere.unit_vectors(lon[column[empty]], lat[row[empty]])
        point_at[empty] = scipy.spatial.KDTree(source.vectors).query(nodes + _NUDGE)[1]
    table = np.empty((len(lat), len(lon)), np.int32)
    table[row, column] = point_at
    return (
        table[rows[:, :, None], columns[:, None]].reshape(len(target), -1),
        (down[:, :, None] * across[:, None]).reshape(len(target), -1),
    )


def _among_scattered(source: GridPoints, target: GridPoints) -> tuple[ndarray, ndarray]:
    points, weights = interpolation.scattered(source.vectors, target.vectors)
    if source.grid.labels and target.grid.labels:
        # Of stations that share a place, a name may say which is meant.
        with suppress(InputError):
            own = np.r_[source.point_at, len(source)][source.grid.find(target.grid)[target.cells]]
            named = own < len(source)
            points[named, 0], weights[named] = own[named], np.eye(weights.shape[1])[0]
    return points, weights
