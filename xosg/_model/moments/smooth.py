"""The Slepian part of e: what the coefficients give at each point."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.moments.pointwise import Pointwise
from xosg._model.moments.spread import Spread
from xosg._numerics.arrays import at_points, by_field, ratio


@dataclass(frozen=True)
class SlepianPart:
    """Each point is scaled so that, with the residual, it has unit variance."""

    loadings: ndarray  # (field, mode, point)
    covariances: list[ndarray]  # of the coefficients at lags 0 and 1, (field, field, mode, mode)
    residual_share: ndarray  # (field, point)
    # The share of the variance of each field's area mean that members keep, if it is known.
    area_attenuation: ndarray

    @classmethod
    def of(cls, spread: Spread, latent: ndarray, residual_share: ndarray) -> Self:
        """From the autocorrelations of the normals, as the model has them."""
        basis, size = spread.basis, np.sqrt(spread.law.variance)
        covariances = spread.law.correlation(latent[:2]) * np.outer(size, size)
        blocks = [by_field(covariance, len(basis)) for covariance in covariances]
        held = np.stack([at_points(blocks[0][f, f], basis) for f in range(len(blocks[0]))])
        share = np.where((held > 0) | (spread.variance == 0), residual_share, 1)
        return cls(
            np.sqrt(ratio(1 - share, held))[:, None] * basis, blocks, share, np.ones(len(share))
        )

    def covariance(self, first: int, second: int, lag: int = 0) -> ndarray:
        """Between two fields at each point."""
        weighted = self.covariances[lag][first, second] @ self.loadings[second]
        return np.einsum("ap,ap->p", weighted, self.loadings[first])

    def area_mean(self, spread: Spread, weights: ndarray) -> tuple[ndarray, ndarray]:
        """The loadings (field, mode) of the area mean, and its standard deviation in the model.

        Both are in units of its standard deviation in the data.
        """
        functions = spread.basis @ weights
        data = by_field(spread.mode_covariance, len(functions)) / spread.members
        size = np.sqrt(np.einsum("a,ffab,b->f", functions, data, functions).clip(0))
        loadings = np.einsum("fap,fp->fa", self.loadings, weights * np.sqrt(spread.sums.m2))
        loadings = ratio(loadings, size[:, None])
        variance = np.einsum("fa,ffab,fb->f", loadings, self.covariances[0], loadings)
        return loadings, np.sqrt(variance.clip(0))

    # What the residual's covariances must be, for e to have the correlations that it needs.

    def lacking_in_time(self, wanted: Pointwise) -> ndarray:
        """At lag 1, (field, point). A model of order 0 has no memory."""
        if len(self.covariances) == 1:
            return np.zeros_like(self.residual_share)
        return wanted.lagged - [self.covariance(f, f, lag=1) for f in range(len(self.loadings))]

    def lacking_between(self, wanted: Pointwise) -> ndarray:
        """(field, field, point)."""
        lacking = wanted.between.copy()
        for i, j in combinations(range(len(lacking)), 2):
            lacking[i, j] = lacking[j, i] = lacking[i, j] - self.covariance(i, j)
        return lacking

    def lacking_adjacent(self, wanted: Pointwise) -> ndarray:
        """(side, field, point)."""
        weighted = np.einsum("ffab->fab", self.covariances[0]) @ self.loadings
        given = [
            np.einsum("fap,fap->fp", weighted, self.loadings[..., n]) for n in wanted.neighbours
        ]
        return wanted.adjacent - given
