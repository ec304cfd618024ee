"""The default method as states of format 1 have it.

It has no slow part, and its residual is smoothed along two chains of neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate import bounds
from xosg._estimate.climatology import climatology
from xosg._estimate.dynamics import latent_correlations, stable_process
from xosg._estimate.law import tukey_law
from xosg._estimate.pointwise import point_correlations
from xosg._estimate.slepian_part import (
    lacking_adjacent,
    lacking_between,
    lacking_in_time,
    slepian_part,
)
from xosg._estimate.spread import factors_in_time, spread_moments
from xosg._legacy.format2 import steady_blend
from xosg._model.model import AnomalyProcess, Model
from xosg._model.noise import Noise, Use
from xosg._model.residual import WhiteResidual
from xosg._model.spread import SpreadNoise
from xosg._model.var import FORGOTTEN
from xosg._numerics.arrays import matrix_root, ratio
from xosg._numerics.bits import SEGMENT
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Statistics

_STRONGEST = 0.95
_SMOOTHEST = 0.98
_NEGLIGIBLE_WEIGHT = 0.03


def estimate(
    spec: ModelSpec, sums: Statistics, limits: ndarray, powers: ndarray, steps_a_day: float
) -> Model:
    products, neighbours = sums.anomalies.products, spec.points.neighbours
    near_bound = bounds.near_bound(sums.climate)
    climate, mean_square = climatology(sums.climate, steps_a_day)
    law = tukey_law(spec, products, near_bound)
    spread = spread_moments(spec, products, law)
    wanted = point_correlations(spec, products, spread, np.ones(spec.fields))
    whole = stable_process(latent_correlations(spec, products, law, wanted), lags=1)
    smooth = slepian_part(spec, spread, law, whole.lagged, spread.residual_share)
    size, residual = np.sqrt(smooth.residual_share), None
    if size.any():
        adjacent = lacking_adjacent(smooth, wanted, neighbours)
        residual = shaped_residual(
            spread=size,
            lag=ratio(lacking_in_time(smooth, wanted), smooth.residual_share),
            between=ratio(lacking_between(smooth, wanted), size[:, None] * size),
            adjacent=ratio(adjacent, size * size[:, neighbours].swapaxes(0, 1)),
            neighbours=neighbours,
        )
    process = AnomalyProcess(whole.var, None, law, smooth.loadings, residual, None)
    patterns = ratio(spec.basis, np.linalg.norm(spec.basis, axis=0))
    factors = BasisNoise(*factors_in_time(spread, mean_square), length=0.0, vectors=patterns.T)
    blend = steady_blend(spec, spread)
    return Model(process.astype(spec.dtype), blend, climate, factors, near_bound, powers)


class BasisNoise(SpreadNoise):
    """Its patterns are the basis, which takes the place of the positions."""

    @cached_property
    def patterns(self) -> ndarray:
        return self.vectors.T


@dataclass(frozen=True, kw_only=True)
class ChainResidual(WhiteResidual):
    """r_t = memory · r_{t−1} + filters(ε_t), on vectors of field × point."""

    size: int
    filters: "tuple[scipy.sparse.csr_array, ...]"
    memory: ndarray
    warm_up: int

    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        filters = [matrix.astype(noise.dtype) for matrix in self.filters]
        memory = self.memory.astype(noise.dtype)
        carried = np.zeros((len(members), self.size), noise.dtype)
        wanted = step_indices // SEGMENT
        for segment in np.unique(wanted[:, None] - np.arange(-(-self.warm_up // SEGMENT) + 1)):
            steps = step_indices[wanted == segment] - segment * SEGMENT
            if (segment + 1) * SEGMENT <= step_indices[0] - self.warm_up:
                continue
            values = np.empty((SEGMENT, len(members), self.size), noise.dtype)
            for column, member in enumerate(members):
                shocks = noise.normals(Use.RESIDUAL, member, segment, (self.size, SEGMENT))
                for matrix in filters:
                    shocks = matrix @ shocks
                values[:, column] = shocks.T
            for now in values:
                now += carried
                np.multiply(now, memory, out=carried)
            if len(steps):
                values = values.reshape(SEGMENT, len(members), self.fields, -1)
                yield values if len(steps) == SEGMENT else values[steps]


def _persistence_loss(first: ndarray, second: ndarray) -> ndarray:
    """The share of their shocks' correlation that two AR(1) processes keep.

    With memories a and b, their covariance is that of the shocks over 1 − ab, and their variances
    are those of the shocks over 1 − a² and 1 − b².
    """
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
    spread: ndarray, lag: ndarray, between: ndarray, adjacent: ndarray, neighbours: ndarray
) -> ChainResidual:
    """The residual nearest to these standard deviations and correlations.

    `spread` and `lag` are (field, point); `between` is (field, field, point); `adjacent` is
    (2, field, point), with each point's two `neighbours`.

    White noise is smoothed along each kind of neighbour, then mixed between fields, and then given
    memory. Each stage weakens the correlations that those before it made, so they are raised first.
    """
    fields, points = spread.shape
    memory = np.clip(lag, -_STRONGEST, _STRONGEST)
    between = np.clip(between / _persistence_loss(memory[:, None], memory[None]), -1, 1)
    between[np.arange(fields), np.arange(fields)] = 1
    mixing = matrix_root(between.transpose(2, 0, 1))  # (point, field, field)
    mixing /= np.linalg.norm(mixing, axis=2, keepdims=True)
    offsets = points * np.arange(fields)
    filters = []
    for parent, wanted in zip(neighbours, adjacent, strict=True):
        surviving = _persistence_loss(memory, memory[:, parent])
        surviving *= np.maximum(np.einsum("pfg,pfg->fp", mixing, mixing[parent]), 0.1)
        correlation = np.clip(
            _smoothed(wanted / surviving, spread**2 * (parent != np.arange(points)), neighbours),
            -0.9,
            _SMOOTHEST,
        )
        filters.append(_chain((offsets[:, None] + parent).ravel(), correlation.ravel()))
    mixing *= (spread * np.sqrt(1 - memory**2)).T[:, :, None]
    index = np.arange(points)[:, None] + offsets
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    filters.append(scipy.sparse.csr_array((mixing.ravel(), (rows.ravel(), columns.ravel()))))
    steps = np.log(FORGOTTEN / np.maximum(spread, FORGOTTEN)) / np.log(np.abs(memory) + 1e-9)
    return ChainResidual(
        fields,
        points,
        size=fields * points,
        filters=tuple(filters),
        memory=memory.ravel(),
        warm_up=int(np.ceil(steps.max())),
    )
