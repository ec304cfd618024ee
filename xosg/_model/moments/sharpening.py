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
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.moments.batch import Batch
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.pointwise import Pointwise, censoring
from xosg._model.moments.smooth import SlepianPart
from xosg._model.moments.spread import attenuation
from xosg._model.moments.texture import Texture
from xosg._model.vecchia import Families
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Sums, stored

_EXPONENTS = np.array([0, 0.1, 0.25, 0.5, 0.8])
_SAMPLE = 400
# The residual keeps at least this much of its share.
_LEAST_RESIDUAL = 0.75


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

    @cached_property
    def _squares(self) -> ndarray:
        return np.square(self.patterns)

    def raised(self, exponent: float) -> "_Raised":
        modes, points = self.patterns.shape
        # The residual is spread over the patterns that the basis lacks, though not evenly.
        typical = 2 * self.residual_share.sum() / max(points - modes, 1)
        gains = np.maximum(self.values, min(typical, self.values[-1]) + 1e-4) ** exponent
        held, residual = (gains * self.values) @ self._squares, self.residual_share * gains.min()
        scale = ratio(np.ones(points), held + residual)
        return _Raised(gains, gains * self.values, scale, residual * scale)

    def among(self, raised: "_Raised", points: ndarray) -> ndarray:
        """The Slepian part's covariances between these points."""
        own = self.patterns[:, points] * np.sqrt(raised.scale[points])
        return (own.T * raised.variances) @ own


@dataclass(frozen=True)
class _Raised:
    gains: ndarray  # on the patterns' variances
    variances: ndarray
    scale: ndarray  # on each point's variance, which makes it 1 again
    share: ndarray  # of the residual


def sharpened(
    smooth: SlepianPart,
    *,
    sums: CoherenceSums,
    wanted: Pointwise,
    texture: Texture,
    geometry: LocalGeometry,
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
        trials = [spectrum.raised(exponent) for exponent in _EXPONENTS]
        size = (geometry.weights * np.sqrt(spread.sums.m2[field]))[sample]
        among = [spectrum.among(trial, sample) for trial in trials]
        kept = [
            size @ (rho * weakened[field] * censoring(wanted.linear_share[field], rho)) @ size
            for rho in among
        ]
        pairs = _Neighbours.of(wanted, texture, field, spectrum.patterns)
        smoothness = np.array([-np.sum(pairs.roughness(trial)) for trial in trials])
        exponent = min(
            _reaching(size @ among[0] @ size, np.array(kept)),
            _reaching(-pairs.wanted.sum(), smoothness) if pairs.exists.any() else np.inf,
        )
        area[field] = np.interp(exponent, _EXPONENTS, ratio(np.array(kept), size @ among @ size, 1))
        raised = spectrum.raised(exponent)
        shares[field] = raised.share * pairs.residual_factor(raised, geometry.families)
        scale = raised.scale * ratio(1 - shares[field], 1 - raised.share)
        loadings[field] = spectrum.from_modes * np.sqrt(raised.gains) @ spectrum.patterns
        loadings[field] *= np.sqrt(scale)
    return replace(
        smooth, loadings=loadings, residual_share=shares, area_attenuation=area.clip(0.1, 1)
    )


@dataclass(frozen=True)
class _Neighbours:
    """One field's roughness, 1 − ρ, between each point and its two neighbours: (side, point)."""

    neighbours: ndarray
    exists: ndarray
    wanted: ndarray
    of_residual: ndarray
    products: ndarray  # (side, pattern, point): of each pattern at a point and at its neighbour

    @classmethod
    def of(cls, wanted: Pointwise, texture: Texture, field: int, patterns: ndarray) -> Self:
        varies, neighbours = wanted.spread.sums.m2[field] > 0, wanted.neighbours
        exists = (neighbours != np.arange(len(varies))) & varies & varies[neighbours]
        own = (
            exists * (1 - correlation[:, field])
            for correlation in (wanted.adjacent, texture.adjacent)
        )
        return cls(
            neighbours,
            exists,
            next(own),
            next(own),
            np.stack([patterns * patterns.take(n, axis=1) for n in neighbours]),
        )

    def roughness(self, raised: _Raised) -> tuple[ndarray, ndarray]:
        """What the Slepian part gives, and what the residual does: half the variance of a step."""

        def step(variance: ndarray, covariance: ndarray) -> ndarray:
            return ((variance + variance[self.neighbours]) / 2 - covariance) * self.exists

        scale, share = (np.sqrt(x * x[self.neighbours]) for x in (raised.scale, raised.share))
        smooth = step(1 - raised.share, raised.variances @ self.products * scale)
        return smooth, step(raised.share, share * (1 - self.of_residual))

    def residual_factor(self, raised: _Raised, families: Families) -> ndarray:
        """On the residual's share, for about the wanted roughness over each point's family."""
        (smooth, rough), share = self.roughness(raised), raised.share
        # What the residual gives up goes to the Slepian part, which has a roughness too.
        saved = rough - smooth * ratio(share, 1 - share)
        pooled = [x.sum(axis=0) for x in (smooth + rough - self.wanted, saved)]
        for _ in range(2):
            pooled = [x[families.members].sum(axis=1) for x in pooled]
        # A point that the basis misses has no Slepian part to take its place.
        return np.clip(1 - ratio(pooled[0], pooled[1]), np.maximum(_LEAST_RESIDUAL, share), 1)


def _reaching(goal: float, values: ndarray) -> float:
    """The exponent at which values that rise with it meet a goal."""
    return float(np.interp(goal, np.maximum.accumulate(values), _EXPONENTS)) * (goal > values[0])
