"""The residual in space: its share of each point's variance, and a filter with its texture."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from xosg._estimate import vecchia
from xosg._estimate.pointwise import PointCorrelations
from xosg._estimate.slepian_part import lacking_adjacent, slepian_part
from xosg._estimate.spread import SpreadMoments
from xosg._model.tukey import Tukey
from xosg._model.vecchia import Filter
from xosg._numerics import runs
from xosg._numerics.arrays import ratio
from xosg._statistics.moments import MomentSums
from xosg._statistics.spec import ModelSpec

# What steps from format 1 say of the texture, by two neighbours, counts as this many maps.
_INHERITED_MAPS = 40


@dataclass(frozen=True)
class Texture:
    share: ndarray  # of the variance at each (field, point). The Slepian part has the rest
    adjacent: ndarray  # (side, field, point): the correlation that the filter gives neighbours
    # These have the points in the filter's order.
    filter: Filter  # in which all fields take the same shocks
    size: ndarray  # (field, point): the standard deviation of what it gives
    alike: ndarray  # (point, field, field): the correlation that it gives the fields


def texture_of(
    spec: ModelSpec,
    sums: MomentSums,
    spread: SpreadMoments,
    law: Tukey,
    latent: ndarray,
    wanted: PointCorrelations,
    least_share: float,
) -> Texture:
    """The share is r / (r + s), for the second moments r of the residual and s of the modes.

    r is from a sample of the steps, and is scaled up by that sample's share of the whole moment.
    Below `least_share` it is not drawn.
    """
    geometry, steps = spec.geometry, sums.texture.steps.sum()
    local = sums.texture.local.sum(axis=0)
    m2 = geometry.sets.squares(local) / spec.members
    m2 *= ratio(spread.m2, sums.texture.m2.sum(axis=0), sums.steps / max(steps, 1))
    share = ratio(m2, m2 + spread.slepian_m2)
    correlations = vecchia.correlations(geometry.sets, local)
    if fallback := inherited_weight(spec, sums):
        share += fallback * (spread.residual_share - share)
        correlations += fallback * (
            _from_neighbours(spec, spread, law, latent, wanted) - correlations
        )
    else:
        correlations = vecchia.shrink(correlations, geometry.chords, (spec.members - 1) * steps)

    order, rank = geometry.order, geometry.rank
    weights, left = zip(*(vecchia.regressions(geometry.sets, c) for c in correlations), strict=True)
    spatial = Filter(
        geometry.ordered_parents, np.stack(weights)[:, order], np.stack(left).T[order, :, None]
    )
    others = rank[geometry.neighbours[:, order]]
    between, across = vecchia.covariances(spatial, others, spec.dtype)
    size = np.sqrt(between.diagonal(axis1=1, axis2=2))
    across /= size.T[:, None] * size.T[:, others]
    return Texture(
        share=np.where(share < least_share, 0, share),
        adjacent=across.swapaxes(0, 1)[..., rank],
        filter=spatial,
        size=size.T,
        alike=between / (size[:, :, None] * size[:, None]),
    )


def inherited_weight(spec: ModelSpec, sums: MomentSums) -> float:
    """How far to fall back on what format 1 summed. It fades as steps with local products come."""
    if not len(sums.inherited.runs):
        return 0.0
    maps = (spec.members - 1) * (sums.steps - runs.length(sums.inherited.runs))
    return 1 / (1 + (maps / _INHERITED_MAPS) ** 2)


def _from_neighbours(
    spec: ModelSpec, spread: SpreadMoments, law: Tukey, latent: ndarray, wanted: PointCorrelations
) -> ndarray:
    """Correlations (field, pair) by distance, that give neighbours what the modes lack."""
    geometry, size = spec.geometry, np.sqrt(spread.residual_share)
    smooth = slepian_part(spec, spread, law, latent, spread.residual_share)
    apart = np.linalg.norm(geometry.vectors[geometry.neighbours] - geometry.vectors, axis=-1)
    exists = (apart > 0)[:, None]
    lacking = (lacking_adjacent(smooth, wanted, geometry.neighbours) * exists).sum(axis=(0, 2))
    possible = (size * size[:, geometry.neighbours].swapaxes(0, 1) * exists).sum(axis=(0, 2))
    usual = apart[apart > 0].mean() if exists.any() else 1
    return vecchia.by_distance(ratio(lacking, possible), geometry.chords / usual)
