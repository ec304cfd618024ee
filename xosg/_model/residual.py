"""What the basis leaves over: noise with memory, and correlation between fields and neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.noise import SEGMENT, Noise, Use
from xosg._model.var import FORGOTTEN, matrix_root

_STRONGEST = 0.95
_SMOOTHEST = 0.98
_NEGLIGIBLE_WEIGHT = 0.03


@dataclass(frozen=True)
class Residual:
    """r_t = memory · r_{t−1} + filters(ε_t), on vectors of field × point."""

    size: int
    filters: "tuple[scipy.sparse.csr_array, ...]" = ()
    memory: ndarray | None = None
    warm_up: int = 0

    def draw(self, noise: Noise, members: ndarray, positions: ndarray) -> Iterator[ndarray]:
        """(time, member, field × point) at the sorted positions, one segment after another."""
        filters = [matrix.astype(noise.dtype) for matrix in self.filters]
        memory = None if self.memory is None else self.memory.astype(noise.dtype)
        carried = np.zeros((len(members), self.size), noise.dtype)
        wanted = positions // SEGMENT
        for segment in np.unique(wanted[:, None] - np.arange(-(-self.warm_up // SEGMENT) + 1)):
            steps = positions[wanted == segment] - segment * SEGMENT
            if (segment + 1) * SEGMENT <= positions[0] - self.warm_up:
                continue
            values = np.empty((SEGMENT, len(members), self.size), noise.dtype)
            for column, member in enumerate(members):
                shocks = noise.normals(Use.RESIDUAL, member, segment, (self.size, SEGMENT))
                for matrix in filters:
                    shocks = matrix @ shocks
                values[:, column] = shocks.T
            if memory is not None:
                for now in values:
                    now += carried
                    np.multiply(now, memory, out=carried)
            if len(steps):
                yield values if len(steps) == SEGMENT else values[steps]


def _persistence_loss(first: ndarray, second: ndarray) -> ndarray:
    """The share of their shocks' correlation that two AR(1) processes keep."""
    return np.sqrt((1 - first**2) * (1 - second**2)) / (1 - first * second)


def _smoothed(values: ndarray, weights: ndarray, neighbours: ndarray) -> ndarray:
    """A local weighted mean of (field, point). Filters that differ from point to point streak."""
    total = np.stack([values * weights, weights])
    for parent in [*neighbours] * 2:
        spread_out = total + total[..., parent]
        np.add.at(spread_out.T, parent, total.T)
        total = spread_out
    return total[0] / np.maximum(total[1], 1e-300)


def _chain(parent: ndarray, correlation: ndarray) -> "scipy.sparse.csr_array":
    """The filter x = ρ x[parent] + √(1 − ρ²) ε, written out as far as its weights matter."""
    own = np.arange(len(parent))
    correlation = np.where(parent == own, 0, correlation)
    fresh = np.sqrt(1 - correlation**2)
    row, source, carried = own, own, np.ones(len(own))
    terms = []
    while len(row):
        terms.append((row, source, carried * fresh[source]))
        carried = carried * correlation[source]
        matters = np.abs(carried) > _NEGLIGIBLE_WEIGHT
        row, source, carried = row[matters], parent[source[matters]], carried[matters]
    rows, columns, weights = map(np.concatenate, zip(*terms, strict=True))
    weights /= np.sqrt(np.bincount(rows, weights**2))[rows]
    return scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(own), len(own)))


def shaped_residual(
    spread: ndarray, lag: ndarray, between: ndarray, beside: ndarray, neighbours: ndarray
) -> Residual:
    """The residual nearest to these standard deviations and correlations.

    `spread` and `lag` are (field, point); `between` is (field, field, point); `beside` is
    (2, field, point), with each point's two `neighbours`.
    """
    fields, points = spread.shape
    memory = np.clip(lag, -_STRONGEST, _STRONGEST)
    between = np.clip(between / _persistence_loss(memory[:, None], memory[None]), -1, 1)
    between[np.arange(fields), np.arange(fields)] = 1
    mixing = matrix_root(between.transpose(2, 0, 1))  # (point, field, field)
    mixing /= np.linalg.norm(mixing, axis=2, keepdims=True)
    offsets = points * np.arange(fields)
    filters = []
    for parent, wanted in zip(neighbours, beside, strict=True):
        kept = _persistence_loss(memory, memory[:, parent])
        kept *= np.maximum(np.einsum("pfg,pfg->fp", mixing, mixing[parent]), 0.1)
        correlation = np.clip(
            _smoothed(wanted / kept, spread**2 * (parent != np.arange(points)), neighbours),
            -0.9,
            _SMOOTHEST,
        )
        filters.append(_chain((offsets[:, None] + parent).ravel(), correlation.ravel()))
    mixing *= (spread * np.sqrt(1 - memory**2)).T[:, :, None]
    index = np.arange(points)[:, None] + offsets
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    filters.append(scipy.sparse.csr_array((mixing.ravel(), (rows.ravel(), columns.ravel()))))
    steps = np.log(FORGOTTEN / np.maximum(spread, FORGOTTEN)) / np.log(np.abs(memory) + 1e-9)
    return Residual(fields * points, tuple(filters), memory.ravel(), int(np.ceil(steps.max())))
