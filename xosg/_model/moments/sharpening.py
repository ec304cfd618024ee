"""Raising e's correlations in space, to make up for the changing spread and for bounds.

Each point has its own ŝ, and perhaps its own censoring, so members are less alike from point to
point than e is: maps are rougher, and area totals vary less. For rain that is a large loss. To make
up for it, the eigenvalues λ of e's correlation are raised to λ^(1 + γ), which moves variance from
fine patterns to broad ones. γ is just enough to restore either the spread of the area mean or the
correlation of neighbours, whichever comes first.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.arrays import ratio
from xosg._model.moments.batch import Batch
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.pointwise import Pointwise, censoring
from xosg._model.moments.smooth import SlepianPart
from xosg._model.moments.spread import attenuation
from xosg._model.sums import Sums, stored
from xosg._model.vecchia import Families

_EXPONENTS = np.array([0, 0.1, 0.25, 0.5, 0.8])
_SAMPLE = 400
# The area mean may gain this much variance for the sake of smoother maps.
_AREA_ALLOWANCE = 1.04


@dataclass(frozen=True)
class CoherenceSums(Sums):
    local: ndarray = stored(
        "sum_spread_local", "field pair", "sum of products of spreads between nearby points"
    )

    @classmethod
    def of(cls, batch: Batch, families: Families) -> Self:
        return cls(families.products(batch.single.spread))

    def attenuation(self, geometry: LocalGeometry, trust: ndarray, chords: ndarray) -> ndarray:
        """(field, *chords.shape). By distance, from the families' pairs, of all lengths."""
        (first, second), apart = geometry.families.pairs.T, geometry.chords
        size = np.sqrt(geometry.families.squares(self.local))
        found = attenuation(
            self.local, size[:, first] * size[:, second], trust[:, first] * trust[:, second], 0.1
        )
        classes = np.unique(np.floor(2 * np.log2(apart + 1e-12) + 0.37), return_inverse=True)[1]

        def by_class(values: ndarray) -> ndarray:
            return np.bincount(classes, values) / np.bincount(classes)

        return np.stack([np.interp(chords, by_class(apart), by_class(field)) for field in found])


@dataclass(frozen=True)
class _Spectrum:
    """One field's Slepian part as independent patterns, each with the variance λ."""

    values: ndarray
    patterns: ndarray  # (pattern, point), orthonormal
    from_modes: ndarray  # (mode, pattern): each pattern's amplitude, from the coefficients
    residual_share: ndarray

    @classmethod
    def of(cls, loadings: ndarray, covariance: ndarray, residual_share: ndarray) -> Self:
        sizes, axes = np.linalg.eigh(loadings @ loadings.T)
        real = sizes > 1e-12 * sizes[-1]
        axes, sizes = axes[:, real], np.sqrt(sizes[real])
        values, vectors = np.linalg.eigh((axes * sizes).T @ covariance @ (axes * sizes))
        patterns = (axes / sizes @ vectors).T @ loadings
        return cls(values.clip(0), patterns, axes * sizes @ vectors, residual_share)

    def raised(self, exponent: float) -> tuple[ndarray, ndarray, ndarray]:
        """Factors on the patterns' variances and on each point's, and the residual's new share."""
        modes, points = self.patterns.shape
        # The residual is spread over the patterns that the basis lacks, though not evenly.
        typical = 2 * self.residual_share.sum() / max(points - modes, 1)
        gains = np.maximum(self.values, min(typical, self.values[-1]) + 1e-4) ** exponent
        residual = self.residual_share * gains.min()
        scale = ratio(np.ones(points), (gains * self.values) @ self.patterns**2 + residual)
        return gains, scale, residual * scale

    def factor(self, exponent: float) -> tuple[ndarray, ndarray]:
        """A root (pattern, point) of the Slepian part's covariance, and the residual's share."""
        gains, scale, share = self.raised(exponent)
        return np.sqrt(gains * self.values)[:, None] * self.patterns * np.sqrt(scale), share


def sharpened(
    smooth: SlepianPart, sums: CoherenceSums, wanted: Pointwise, geometry: LocalGeometry
) -> SlepianPart:
    spread, sample = wanted.spread, geometry.order[:_SAMPLE]
    chords = scipy.spatial.distance.cdist(geometry.vectors[sample], geometry.vectors[sample])
    weakened = sums.attenuation(geometry, spread.trust, chords)
    loadings, shares = smooth.loadings.copy(), smooth.residual_share.copy()
    area = np.ones(len(shares))
    for field, own in enumerate(smooth.loadings):
        if len(own) < 2 or not own.any():
            continue
        spectrum = _Spectrum.of(own, smooth.covariances[0][field, field], shares[field])
        factors = [spectrum.factor(exponent) for exponent in _EXPONENTS]
        size = (geometry.weights * np.sqrt(spread.sums.m2[field]))[sample]
        among = [factor[:, sample].T @ factor[:, sample] for factor, _ in factors]
        kept = [
            size @ (rho * weakened[field] * censoring(wanted.linear_share[field], rho)) @ size
            for rho in among
        ]
        exponent = min(
            _reaching(_AREA_ALLOWANCE * size @ among[0] @ size, np.array(kept)),
            _smoothing(factors, wanted, field),
        )
        area[field] = np.interp(exponent, _EXPONENTS, ratio(np.array(kept), size @ among @ size, 1))
        gains, scale, shares[field] = spectrum.raised(exponent)
        loadings[field] = spectrum.from_modes * np.sqrt(gains) @ spectrum.patterns * np.sqrt(scale)
    return replace(
        smooth, loadings=loadings, residual_share=shares, area_attenuation=area.clip(0.1, 1)
    )


def _smoothing(factors: list[tuple[ndarray, ndarray]], wanted: Pointwise, field: int) -> float:
    """The exponent at which neighbours are as alike as they need to be.

    Roughness is the mean of 1 − ρ. At first it is the data's, so the residual has what the Slepian
    part does not, and keeps that in proportion to its share.
    """
    varies = wanted.spread.sums.m2[field] > 0
    exists = (wanted.neighbours != np.arange(len(varies))) & varies & varies[wanted.neighbours]
    if not exists.any():
        return np.inf
    (_, points), others = np.nonzero(exists), wanted.neighbours[exists]
    smooth = np.array(
        [np.square(f[:, points] - f[:, others]).sum(axis=0).mean() / 2 for f, _ in factors]
    )
    shares = np.array([share.mean() for _, share in factors])
    residual = max(1 - wanted.observed_adjacent[:, field][exists].mean() - smooth[0], 0)
    roughness = smooth + residual * ratio(shares, shares[0])
    return _reaching(wanted.adjacent[:, field][exists].mean(), 1 - roughness)


def _reaching(goal: float, values: ndarray) -> float:
    """The exponent at which values that rise with it meet a goal."""
    return float(np.interp(goal, np.maximum.accumulate(values), _EXPONENTS)) * (goal > values[0])
