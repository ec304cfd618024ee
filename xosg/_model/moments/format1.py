"""What the basis leaves over: noise with memory, and correlation between fields and neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.arrays import ratio
from xosg._model.moments.batch import Batch, between_fields, cache_sized, over_rows
from xosg._model.moments.dynamics import SlepianPart
from xosg._model.moments.spread import Spread, attenuation
from xosg._model.noise import SEGMENT, Noise, Use
from xosg._model.sampler import Residual
from xosg._model.sums import Sums, stored
from xosg._model.var import FORGOTTEN, lagged_rows, matrix_root

_STRONGEST = 0.95
_SMOOTHEST = 0.98
_NEGLIGIBLE_WEIGHT = 0.03


@dataclass(frozen=True)
class ChainSums(Sums):
    between: ndarray = stored(
        "sum_point_between", "field field_in point", "sum of covariances between different fields"
    )
    adjacent: ndarray = stored(
        "sum_point_beside", "side field point", "sum of covariances with two neighbours"
    )
    lagged: ndarray = stored("sum_point_lagged", "field point", "sum of covariances at lag 1")
    spread_adjacent: ndarray = stored(
        "sum_spread_beside", "side field point", "sum of products of neighbours' spreads"
    )

    @classmethod
    def of(cls, batch: Batch, neighbours: ndarray) -> Self:
        single, members = batch.single, batch.single.members
        return cls(
            between=between_fields(single.anomalies) / members,
            adjacent=_with_neighbours(single.anomalies, neighbours) / members,
            lagged=over_rows(*lagged_rows(batch.paired.anomalies, *batch.lags[0])) / members,
            spread_adjacent=_with_neighbours(single.spread, neighbours),
        )

    def residual(self, spread: Spread, smooth: SlepianPart, neighbours: ndarray) -> "ChainResidual":
        """Give the residual the correlations that the Slepian part leaves wanting.

        For any two values of e, with residual shares a₁ and a₂,
        (the correlation wanted) = (the Slepian part's covariance) + √(a₁a₂) (the residual's).
        """
        share, gain, basis = smooth.residual_share, smooth.gain, smooth.basis
        fields, size = range(len(share)), np.sqrt(share)
        lag = np.zeros_like(share)
        if len(smooth.covariances) > 1:
            wanted = _wanted(self.lagged, spread.scale_lagged[0], spread.attenuation_lagged[0])
            lag = ratio(wanted - np.stack([smooth.covariance(f, f, lag=1) for f in fields]), share)
        between = _wanted(self.between, spread.scale_between, spread.attenuation_between)
        for i, j in combinations(fields, 2):
            left = between[i, j] - smooth.covariance(i, j)
            between[i, j] = between[j, i] = ratio(left, size[i] * size[j])
        scale, trust = (
            x * x[:, neighbours].swapaxes(0, 1) for x in (np.sqrt(spread.sums.m2), spread.trust)
        )
        adjacent = _wanted(self.adjacent, scale, attenuation(self.spread_adjacent, scale, trust))
        weighted = np.stack([smooth.covariances[0][f, f] @ basis for f in fields])
        for wanted, parent in zip(adjacent, neighbours, strict=True):
            wanted -= np.einsum("fap,ap->fp", weighted, basis[:, parent]) * gain * gain[:, parent]
            wanted[...] = ratio(wanted, size * size[:, parent])
        return shaped_residual(size, lag, between, adjacent, neighbours)


def _with_neighbours(values: ndarray, neighbours: ndarray) -> ndarray:
    """Σ of each point's product with its two neighbours, (2, field, point)."""
    products = np.zeros((2, *values.shape[2:]))
    # The first neighbour is the point before, or none; a shifted view spares the gather.
    products[0, :, 1:] = over_rows(values[..., 1:], values[..., :-1])
    for part in cache_sized(values):
        products[1] += over_rows(part, part.take(neighbours[1], axis=-1, mode="wrap"))
    return products


def _wanted(products: ndarray, scale: ndarray, attenuation: ndarray) -> ndarray:
    """The correlation that e needs for members to have the data's, `products` / `scale`."""
    return np.clip(ratio(products, scale) / attenuation, -1, 1)


@dataclass(frozen=True)
class ChainResidual(Residual):
    """r_t = memory · r_{t−1} + filters(ε_t), on vectors of field × point."""

    size: int
    filters: "tuple[scipy.sparse.csr_array, ...]"
    memory: ndarray
    warm_up: int

    def draw(self, noise: Noise, members: ndarray, positions: ndarray) -> Iterator[ndarray]:
        filters = [matrix.astype(noise.dtype) for matrix in self.filters]
        memory = self.memory.astype(noise.dtype)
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
            for now in values:
                now += carried
                np.multiply(now, memory, out=carried)
            if len(steps):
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
    return ChainResidual(fields * points, tuple(filters), memory.ravel(), int(np.ceil(steps.max())))
