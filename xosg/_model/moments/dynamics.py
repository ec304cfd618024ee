"""The VAR of the default method: sums of lagged products, and the process that has them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.moments.batch import Batch
from xosg._model.moments.pointwise import Pointwise
from xosg._model.moments.spread import Spread
from xosg._model.moments.yule_walker import SimpleModel, shrinkage, stable_var
from xosg._model.tukey import Tukey
from xosg._model.var import Process, lagged_product
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Sums, stored


@dataclass(frozen=True)
class LagSums(Sums):
    steps: ndarray = stored("sum_steps", "", "number of time steps")
    pairs: ndarray = stored("sum_pairs", "lag", "number of pairs of steps at each lag")
    covariance: ndarray = stored(
        "sum_mode_covariance", "entry entry_in", "sum of products of coefficients"
    )
    lagged: ndarray = stored(
        "sum_mode_lagged", "lag entry entry_in", "sum of products of coefficients at each lag"
    )

    @classmethod
    def of(cls, batch: Batch) -> Self:
        single, paired = batch.single.contrasts, batch.paired.contrasts
        return cls(
            steps=np.array(float(len(single))),
            pairs=np.array([float(len(later)) for later in batch.later]),
            covariance=lagged_product(single, np.arange(len(single)), 0),
            lagged=np.stack([lagged_product(paired, *lag) for lag in batch.lags]),
        )

    def variance(self, members: int) -> ndarray:
        return self.covariance.diagonal() / (self.steps * (members - 1))

    def shrinkage(self, members: int, order: int) -> float:
        """How far the lags are shrunk towards the simple model."""
        return shrinkage((members - 1) * self.pairs[-1], len(self.covariance) * order)


@dataclass(frozen=True)
class Dynamics:
    """The correlations that the normals behind the coefficients need, and a VAR that has them."""

    sums: LagSums
    points: Pointwise
    order: int
    # Whether the autocovariances past lag 1 are needed, which cost a large simple model much.
    all_lags: bool = False

    @property
    def spread(self) -> Spread:
        return self.points.spread

    @property
    def law(self) -> Tukey:
        return self.spread.law

    @property
    def shrinkage(self) -> float:
        return self.sums.shrinkage(self.spread.members, self.order)

    @cached_property
    def _allowance(self) -> ndarray:
        """(lag from 0, field, field): makes up for the pairs lost to gaps, and for the spread."""
        per_pair = np.r_[1, ratio(self.sums.steps, self.sums.pairs)]
        return per_pair[:, None, None] / self.points.attenuation_by_fields()

    @cached_property
    def latent(self) -> ndarray:
        """(lag from 0, entry, entry). A fully shrunk model has no use for the later lags."""
        sums, fields = self.sums, self._allowance.shape[1]
        lags = self.order if self.shrinkage < 1 else 0
        lagged = np.concatenate([sums.covariance[None], sums.lagged[:lags]])
        scale = ratio(np.ones(len(sums.covariance)), np.sqrt(lagged[0].diagonal()))
        lagged *= np.outer(scale, scale)
        blocks = lagged.reshape(len(lagged), fields, -1, fields, len(self.spread.basis))
        blocks *= self._allowance[: len(lagged), :, None, :, None]
        np.fill_diagonal(lagged[0], 1)
        latent = self.law.latent_correlation(lagged)
        np.fill_diagonal(latent[0], 1)
        return latent

    @cached_property
    def weights(self) -> ndarray:
        """Each mode's share of its field's variance, (field, mode)."""
        basis = self.spread.basis
        weights = self.law.variance.reshape(-1, len(basis)) * (basis**2).sum(axis=1)
        return ratio(weights, weights.sum(axis=1, keepdims=True), 1 / len(basis))

    @cached_property
    def own_lags(self) -> ndarray:
        """Each entry's own latent autocorrelation, (lag from 1, entry); NaN with no evidence."""
        sums = self.sums
        own = ratio(sums.lagged.diagonal(axis1=1, axis2=2), sums.covariance.diagonal())
        allowance = self._allowance[1:].diagonal(axis1=1, axis2=2)
        own *= np.repeat(allowance, len(self.spread.basis), axis=1)
        own = self.law.latent_autocorrelation(own)
        return np.where(sums.pairs[:, None] > 0, own, np.nan)[: self.order]

    @property
    def response(self) -> ndarray:
        """The share of a weak correlation of each field's normals that its coefficients keep."""
        weak = 1e-3
        latent = self.law.latent_autocorrelation(np.full(self.weights.size, weak))
        return (weak / latent.reshape(self.weights.shape) * self.weights).sum(axis=1)

    def _stable(self, latent: ndarray, own: ndarray, size: ndarray, shrink: float) -> "FastPart":
        """The VAR of these correlations, for entries with standard deviations `size`."""
        weights = self.weights * np.square(size).reshape(self.weights.shape)
        weights /= weights.sum(axis=1, keepdims=True)
        persistence = (own.reshape(-1, *weights.shape) * weights).sum(axis=2)
        rank = (self.spread.members - 1) * self.spread.steps
        simple = SimpleModel(latent[0], rank, persistence, weights)
        return FastPart(*stable_var(latent, simple, shrink, self.order if self.all_lags else 1))

    @cached_property
    def whole(self) -> "FastPart":
        """The VAR that leaves nothing to a slow part."""
        return self._stable(self.latent, self.own_lags, np.ones(self.weights.size), self.shrinkage)

    def without(self, slow: ndarray) -> "FastPart":
        """The VAR that is left beside a slow part with these autocovariances, from lag 0."""
        size = np.sqrt(1 - slow[0].diagonal())
        scale, simple = np.outer(size, size), self.shrinkage == 1
        own = (self.own_lags - slow[1:].diagonal(axis1=1, axis2=2)) / size**2
        left = self.whole.lagged[:1] - slow[:1] if simple else self.whole.lagged - slow
        fast = self._stable(left / scale, own, size, shrink=float(simple))
        return FastPart(fast.var.scaled(size), fast.lagged * scale)


@dataclass(frozen=True)
class FastPart:
    var: Process
    lagged: ndarray  # its own autocovariances, from lag 0

    def autocovariances(self, vectors: ndarray, count: int) -> ndarray:
        """(lag from 0, vector, vector) for the columns of `vectors`."""
        return self.var.autocovariances(self.lagged, vectors, count)
