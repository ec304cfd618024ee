"""The spread that follows the weather: a member is mean + ŝ·e, with e of unit variance.

At each point, d is the ensemble's standard deviation at one time, and v is the mean of d² over
time. A few members measure d poorly, so the spread to draw with is a blend, ŝ² = v + w (d² − v).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import tukey
from xosg._model.moments.batch import Batch, between_fields, fourth_powers, over_rows, over_time
from xosg._model.moments.law import population_moments
from xosg._model.sampler import Scaling
from xosg._model.tukey import Tukey
from xosg._model.var import lagged_rows
from xosg._model.weather import Weather, persistence
from xosg._numerics.arrays import at_points, by_field, ratio
from xosg._numerics.stored import Sums, stored

# Gives the weather its patterns, from its log variance and its memory.
WeatherInSpace = Callable[[ndarray, float], Weather]


@dataclass(frozen=True)
class SpreadSums(Sums):
    steps: ndarray = stored("sum_point_steps", "field point", "number of steps with any spread")
    m2: ndarray = stored("sum_point_m2", "field point", "sum of the second moment")
    m2_squared: ndarray = stored(
        "sum_point_m2_squared", "field point", "sum of the squared second moment"
    )
    m4: ndarray = stored("sum_point_m4", "field point", "sum of the fourth moment")
    between: ndarray = stored(
        "sum_spread_between", "field field_in point", "sum of products of different fields' spreads"
    )
    lagged: ndarray = stored(
        "sum_spread_lagged", "lag field point", "sum of products of spreads at each lag"
    )

    @classmethod
    def of(cls, batch: Batch) -> Self:
        single, spread = batch.single, batch.paired.spread
        return cls(
            steps=np.count_nonzero(single.m2, axis=0).astype(float),
            m2=over_time(single.m2),
            m2_squared=over_time(np.square(single.m2)),
            m4=fourth_powers(single.anomalies) / single.members,
            between=between_fields(single.spread),
            lagged=np.stack([over_rows(*lagged_rows(spread, *lag)) for lag in batch.lags]),
        )


@dataclass(frozen=True)
class Spread:
    """What the sums say of each (field, point). Steps with no spread at all do not count."""

    sums: SpreadSums
    members: int
    steps: int
    pairs: ndarray  # of steps, at each lag
    basis: ndarray
    mode_covariance: ndarray  # Σ of products of coefficients
    law: Tukey

    @property
    def _bessel(self) -> float:
        return self.members / (self.members - 1)

    @cached_property
    def variance(self) -> ndarray:
        """v, the mean of d²."""
        return ratio(self.sums.m2, self.sums.steps) * self._bessel

    @cached_property
    def slepian_m2(self) -> ndarray:
        """Σ_t m₂ of the Slepian part alone."""
        blocks = by_field(self.mode_covariance, len(self.basis)) / self.members
        return np.stack([at_points(blocks[f, f], self.basis) for f in range(len(blocks))])

    @cached_property
    def residual_share(self) -> ndarray:
        """The share of the variance that the Slepian part leaves over.

        By chance the Slepian part can exceed the whole at a point, so no point gets less than
        half its field's overall share.
        """
        whole, held = self.sums.m2, self.slepian_m2
        overall = 1 - ratio(held.sum(axis=1), whole.sum(axis=1), 1)
        share = np.clip(1 - ratio(held, whole, 1), overall[:, None] / 2, 1)
        return np.where(share < 1e-5, 0, share)

    @cached_property
    def sigma4(self) -> ndarray:
        """The E ŝ⁴ that gives each point its fourth moment μ₄ = E ŝ⁴ · κ_e.

        The kurtosis of e is κ_e = 3 + (its fourth cumulant). Taking the modes as independent,
        their cumulants add, each times the fourth power of its function; the residual has none.
        """
        sums, law = self.sums, self.law
        moments = ratio(sums.m2_squared, sums.steps), ratio(sums.m4, sums.steps)
        _, mu4 = population_moments(*moments, self.members)
        excess = law.variance**2 * (tukey.kurtosis(law.g, law.h) - 3)
        cumulant = excess.reshape(len(mu4), -1) @ np.square(self.basis**2)
        held = self.slepian_m2 * self._bessel / self.steps
        return mu4 / (3 + (1 - self.residual_share) ** 2 * ratio(cumulant, held**2))

    @cached_property
    def trust(self) -> ndarray:
        """w. Since E ŝ⁴ = v² + w² Var(d²), it follows from `sigma4`."""
        d4 = ratio(self.sums.m2_squared, self.sums.steps) * self._bessel**2
        scatter = d4 - self.variance**2
        scatter = np.where(scatter > 1e-6 * d4, scatter, 0)
        return np.sqrt(np.clip(ratio(self.sigma4 - self.variance**2, scatter), 0, 1))

    @property
    def scale_between(self) -> ndarray:
        """What a sum of products between fields would be if they were perfectly correlated."""
        root = np.sqrt(self.sums.m2)
        return root[:, None] * root

    @property
    def scale_lagged(self) -> ndarray:
        """The same for each lag, (lag, field, point)."""
        return self.sums.m2 * (self.pairs / self.steps)[:, None, None]

    @cached_property
    def attenuation_between(self) -> ndarray:
        """`attenuation` between fields, (field, field, point)."""
        trust = self.trust[:, None] * self.trust
        share = attenuation(self.sums.between, self.scale_between, trust)
        share[np.arange(len(share)), np.arange(len(share))] = 1
        return share

    @cached_property
    def attenuation_lagged(self) -> ndarray:
        """`attenuation` in time, (lag, field, point)."""
        return attenuation(self.sums.lagged, self.scale_lagged, self.trust**2)

    def attenuation_over(self, window_power: ndarray) -> ndarray:
        """`attenuation` of a constant over windows, from Σ (Σ √m₂)² / n as (level, field)."""
        whole = self.sums.m2.sum(axis=1)
        trust = ratio((self.trust**2 * self.sums.m2).sum(axis=1), whole)
        return attenuation(window_power, whole, trust, least=0.1)

    def scaling(self, weather_in_space: WeatherInSpace) -> "WeatherScaling":
        freedom = self.members - 1
        return WeatherScaling(
            weather_in_space=weather_in_space,
            floor=(1 - self.trust) * self.variance,
            trust=self.trust,
            # One ensemble in 100,000 falls this far short of the true variance.
            largest_gain=float(freedom / scipy.special.chdtri(freedom, 1 - 1e-5)),
            sigma4=self.sigma4 * self.sums.steps / self.steps,
            attenuation_a_step=self.attenuation_lagged[0],
        )


def attenuation(products: ndarray, scale: ndarray, trust: ndarray, least: float = 0.5) -> ndarray:
    """The share of a correlation of e that survives multiplying each side by its own ŝ.

    It is E ŝ₁ŝ₂ / √(v₁v₂). For the raw spreads d that is `products` / `scale`. Each ŝ varies w
    times as much as its d, so the loss is `trust` = w₁w₂ times theirs.
    """
    return np.clip(1 - trust * (1 - ratio(products, scale, 1)), least, 1)


@dataclass(frozen=True)
class WeatherScaling(Scaling):
    """The whole anomaly is scaled by ŝ."""

    weather_in_space: WeatherInSpace
    floor: ndarray  # (1 − w) v
    trust: ndarray
    largest_gain: float
    sigma4: ndarray  # over all steps, those with no spread too
    attenuation_a_step: ndarray

    def denoise(self, spread: ndarray) -> ndarray:
        """ŝ² = v + w (d² − v), but no more than d² leaves plausible, so no spread stays none."""
        # As a ratio, since the square of a float32 may be out of its range.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            gain = np.square(np.sqrt(self.floor).astype(spread.dtype) / spread)
        gain += self.trust.astype(spread.dtype)
        return spread * np.sqrt(np.fmin(gain, self.largest_gain, out=gain), out=gain)

    def total_spread(self, scale: ndarray) -> ndarray:
        return scale

    def weather(self, typical: ndarray) -> Weather:
        """The factors give ŝ its fourth moment, and weaken lag 1 as the real spread does."""
        log_variance = np.log(np.clip(ratio(self.sigma4, typical, 1), 1, 100)) / 4
        memory = float(np.clip(persistence(self.attenuation_a_step, log_variance), 0, 0.95))
        return self.weather_in_space(log_variance, memory)

    def at(self, fields: ndarray, points: ndarray) -> Self:
        own = np.ix_(fields, points)
        return replace(self, floor=self.floor[own], trust=self.trust[own])
