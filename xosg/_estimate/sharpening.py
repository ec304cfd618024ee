"""Raising e's correlations in space, to make up for the changing spread and for bounds.

Each point has its own ŝ, and perhaps its own censoring, so members are less alike from point to
point than e is: maps are rougher, and area totals vary less. For rain that is a large loss. To make
up for it, the eigenvalues λ of e's correlation are raised to λ^(1 + γ), which moves variance from
fine patterns to broad ones. γ is just enough to restore either the spread of the area mean or the
correlation of neighbours, whichever comes first.

The Slepian part and the residual are drawn apart, whereas in the data the residual cancels some of
the basis' ripples. So where maps are still too rough, the residual is made smaller.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate.pointwise import PointCorrelations, censoring
from xosg._estimate.slepian_part import SlepianPart
from xosg._estimate.spread import LEAST_DISTANT_ATTENUATION, SpreadMoments, attenuation
from xosg._estimate.texture import Texture, inherited_weight
from xosg._numerics.arrays import ratio
from xosg._statistics.geometry import Geometry
from xosg._statistics.moments import MomentSums
from xosg._statistics.spec import ModelSpec

# The γ that are tried. Between them it is interpolated.
_EXPONENTS = np.array([0, 0.1, 0.25, 0.5, 0.8])
# The area mean is judged on this many of the coarsest points, which bounds the work.
_SAMPLE = 400
# The residual keeps at least this much of its share, or its texture would be lost.
_LEAST_RESIDUAL = 0.75
# No pattern gains less than one of this variance, so that an empty one gains something finite.
_LEAST_VARIANCE = 1e-4
# Classes of distance are half an octave wide. This offset keeps a grid's own off their edges.
_CLASS_OFFSET = 0.37


@dataclass(frozen=True)
class _Trial:
    """One field with its eigenvalues raised."""

    gains: ndarray  # on the patterns' variances
    variances: ndarray
    scale: ndarray  # on each point's variance, which makes it 1 again
    share: ndarray  # of the residual


def sharpened(
    spec: ModelSpec,
    sums: MomentSums,
    smooth: SlepianPart,
    spread: SpreadMoments,
    wanted: PointCorrelations,
    texture: Texture,
) -> SlepianPart:
    geometry, neighbours = spec.geometry, spec.geometry.neighbours
    sample = geometry.order[:_SAMPLE]
    weakened = _attenuation_among(spec, sums, spread, wanted, sample)
    loadings, shares = smooth.loadings.copy(), smooth.residual_share.copy()
    area = np.ones(spec.fields)
    for field in np.flatnonzero(loadings.any(axis=(1, 2))) if len(spec.basis) > 1 else ():
        values, patterns, from_modes = _spectrum(
            loadings[field], smooth.covariances[0][field, field]
        )
        squares, beside = (
            np.square(patterns),
            np.stack([patterns * patterns.take(n, 1) for n in neighbours]),
        )
        trials = [_trial(values, squares, shares[field], exponent) for exponent in _EXPONENTS]

        # The variance of the area mean, before and after attenuation.
        size = (geometry.weights * np.sqrt(spread.m2[field]))[sample]
        among = np.stack([_covariance_among(patterns, trial, sample) for trial in trials])
        drawn = size @ among @ size
        kept = (
            size @ (among * weakened[field] * censoring(wanted.linear_share[field], among)) @ size
        )
        exponent = _reaching(drawn[0], kept)

        # The roughness, 1 − ρ, between each point and its two neighbours.
        varies = spread.m2[field] > 0
        exists = (neighbours != np.arange(len(varies))) & varies & varies[neighbours]
        goal = exists * (1 - wanted.adjacent[:, field])
        of_pairs = beside, texture.adjacent[:, field], neighbours, exists
        if exists.any():
            smoothness = np.array([-np.sum(_roughness(trial, *of_pairs)) for trial in trials])
            exponent = min(exponent, _reaching(-goal.sum(), smoothness))

        chosen = _trial(values, squares, shares[field], exponent)
        area[field] = np.interp(exponent, _EXPONENTS, ratio(kept, drawn, 1))
        shares[field] = _smaller_share(geometry, chosen.share, *_roughness(chosen, *of_pairs), goal)
        loadings[field] = from_modes * np.sqrt(chosen.gains) @ patterns
        loadings[field] *= np.sqrt(chosen.scale * ratio(1 - shares[field], 1 - chosen.share))
    area = area.clip(LEAST_DISTANT_ATTENUATION, 1)
    return replace(smooth, loadings=loadings, residual_share=shares, area_attenuation=area)


def _attenuation_among(
    spec: ModelSpec,
    sums: MomentSums,
    spread: SpreadMoments,
    wanted: PointCorrelations,
    points: ndarray,
) -> ndarray:
    """`attenuation` (field, point, point), by distance, from the sets' pairs of all lengths."""
    geometry, weight = spec.geometry, spread.weight
    (first, second), apart = geometry.sets.pairs.T, geometry.chords
    size = np.sqrt(geometry.sets.squares(sums.local_spread))
    scale, weights = (x[:, first] * x[:, second] for x in (size, weight))
    found = attenuation(sums.local_spread, scale, weights, LEAST_DISTANT_ATTENUATION)
    if fallback := inherited_weight(spec, sums):
        adjacent = wanted.attenuation_adjacent.mean(axis=(0, 2))[:, None]
        found += fallback * (np.where(apart > 0, adjacent, 1) - found)
    classes = np.unique(np.floor(2 * np.log2(apart + 1e-12) + _CLASS_OFFSET), return_inverse=True)[
        1
    ]

    def by_class(values: ndarray) -> ndarray:
        return np.bincount(classes, values) / np.bincount(classes)

    chords = scipy.spatial.distance.cdist(geometry.vectors[points], geometry.vectors[points])
    return np.stack([np.interp(chords, by_class(apart), by_class(field)) for field in found])


def _spectrum(loadings: ndarray, covariance: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The eigenvalues and eigenvectors (pattern, point) of LᵀCL, for loadings L.

    Also each pattern's amplitude from the coefficients, (mode, pattern).
    """
    sizes, axes = np.linalg.eigh(loadings @ loadings.T)
    real = sizes > 1e-12 * sizes[-1]
    axes, sizes = axes[:, real], np.sqrt(sizes[real])
    values, vectors = np.linalg.eigh((axes * sizes).T @ covariance @ (axes * sizes))
    return values.clip(0), (axes / sizes @ vectors).T @ loadings, axes * sizes @ vectors


def _trial(values: ndarray, squares: ndarray, share: ndarray, exponent: float) -> _Trial:
    """λ → λ^(1 + γ), for patterns with these squares. The residual gains as the least one does."""
    modes, points = squares.shape
    # The residual is spread over the patterns that the basis lacks, though not evenly.
    typical = 2 * share.sum() / max(points - modes, 1)
    gains = np.maximum(values, min(typical, values[-1]) + _LEAST_VARIANCE) ** exponent
    held, residual = (gains * values) @ squares, share * gains.min()
    scale = ratio(np.ones(points), held + residual)
    return _Trial(gains, gains * values, scale, residual * scale)


def _covariance_among(patterns: ndarray, trial: _Trial, points: ndarray) -> ndarray:
    """Σ_k λ_k p_k(x) p_k(y): the Slepian part's, between these points."""
    scaled = patterns[:, points] * np.sqrt(trial.scale[points])
    return (scaled.T * trial.variances) @ scaled


def _roughness(
    trial: _Trial, beside: ndarray, residual: ndarray, neighbours: ndarray, exists: ndarray
) -> tuple[ndarray, ndarray]:
    """Half the variance of a step to each neighbour: from the Slepian part, and from the residual.

    `beside` is each pattern's product with itself there, and `residual` the residual's correlation.
    """

    def step(variance: ndarray, covariance: ndarray) -> ndarray:
        return ((variance + variance[neighbours]) / 2 - covariance) * exists

    scale, share = (np.sqrt(x * x[neighbours]) for x in (trial.scale, trial.share))
    smooth = step(1 - trial.share, trial.variances @ beside * scale)
    return smooth, step(trial.share, share * residual)


def _smaller_share(
    geometry: Geometry, share: ndarray, smooth: ndarray, rough: ndarray, goal: ndarray
) -> ndarray:
    """The residual's share times 1 − (excess roughness) / (what dropping all of it would save)."""
    # What the residual gives up goes to the Slepian part, which has a roughness too.
    saved = rough - smooth * ratio(share, 1 - share)
    pooled = [x.sum(axis=0) for x in (smooth + rough - goal, saved)]
    for _ in range(2):
        pooled = [x[geometry.sets.members].sum(axis=1) for x in pooled]
    # A point that the basis misses has no Slepian part to take its place.
    return share * np.clip(1 - ratio(pooled[0], pooled[1]), np.maximum(_LEAST_RESIDUAL, share), 1)


def _reaching(goal: float, values: ndarray) -> float:
    """The exponent at which values that rise with it meet a goal."""
    return float(np.interp(goal, np.maximum.accumulate(values), _EXPONENTS)) * (goal > values[0])
