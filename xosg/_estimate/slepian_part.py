"""The Slepian part of e: what the coefficients give at each point."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy import ndarray

from xosg._estimate.law import correlation
from xosg._estimate.pointwise import PointCorrelations
from xosg._estimate.spread import SpreadMoments
from xosg._model.model import AreaMean
from xosg._model.tukey import Tukey
from xosg._numerics.arrays import at_points, by_field, ratio
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec


@dataclass(frozen=True)
class SlepianPart:
    """Each point is scaled so that, with the residual, it has unit variance."""

    loadings: ndarray  # (field, mode, point)
    covariances: list[ndarray]  # of the coefficients at lags 0 and 1, (field, field, mode, mode)
    residual_share: ndarray  # (field, point)
    # The share of the variance of each field's area mean that members keep, if it is known.
    area_attenuation: ndarray


def slepian_part(
    spec: ModelSpec, spread: SpreadMoments, law: Tukey, latent: ndarray, residual_share: ndarray
) -> SlepianPart:
    """From the normals' autocorrelations, as the model has them.

    A point's loadings are g √((1 − share) / gᵀCg), for the basis g and the covariance C.
    """
    bases, size = spec.bases, np.sqrt(law.variance)
    covariances = correlation(law, latent[:2]) * np.outer(size, size)
    blocks = [by_field(covariance, len(spec.basis)) for covariance in covariances]
    held = np.stack([at_points(blocks[0][f, f], bases[f]) for f in range(spec.fields)])
    share = np.where((held > 0) | (spread.variance == 0), residual_share, 1)
    loadings = np.sqrt(ratio(1 - share, held))[:, None] * bases
    return SlepianPart(loadings, blocks, share, np.ones(spec.fields))


def area_mean(spec: ModelSpec, products: Products, smooth: SlepianPart) -> AreaMean:
    """Σ_x area(x) √v(x) loadings(x), over the standard deviation of the data's area mean."""
    weights = spec.geometry.weights
    functions = spec.bases @ weights
    data = by_field(products.lags.covariance, len(spec.basis)) / spec.members
    size = np.sqrt(np.einsum("fa,ffab,fb->f", functions, data, functions).clip(0))
    loadings = np.einsum("fap,fp->fa", smooth.loadings, weights * np.sqrt(products.spread.m2))
    loadings = ratio(loadings, size[:, None])
    variance = np.einsum("fa,ffab,fb->f", loadings, smooth.covariances[0], loadings)
    return AreaMean(loadings, np.sqrt(variance.clip(0)))


def lacking_in_time(smooth: SlepianPart, wanted: PointCorrelations) -> ndarray:
    """What the residual must add at lag 1, (field, point). A model of order 0 has no memory."""
    if len(smooth.covariances) == 1:
        return np.zeros_like(smooth.residual_share)
    return wanted.lagged - [_covariance(smooth, f, f, lag=1) for f in range(len(smooth.loadings))]


def lacking_between(smooth: SlepianPart, wanted: PointCorrelations) -> ndarray:
    """What the residual must add between fields, (field, field, point)."""
    lacking = wanted.between.copy()
    for i, j in combinations(range(len(lacking)), 2):
        lacking[i, j] = lacking[j, i] = lacking[i, j] - _covariance(smooth, i, j, lag=0)
    return lacking


def lacking_adjacent(
    smooth: SlepianPart, wanted: PointCorrelations, neighbours: ndarray
) -> ndarray:
    """What the residual must add between neighbours, (side, field, point)."""
    weighted = np.einsum("ffab->fab", smooth.covariances[0]) @ smooth.loadings
    given = [np.einsum("fap,fap->fp", weighted, smooth.loadings[..., n]) for n in neighbours]
    return wanted.adjacent - given


def _covariance(smooth: SlepianPart, first: int, second: int, lag: int) -> ndarray:
    """l₁ᵀ C₁₂ l₂: between two fields at each point, for their loadings l."""
    weighted = smooth.covariances[lag][first, second] @ smooth.loadings[second]
    return np.einsum("ap,ap->p", weighted, smooth.loadings[first])
