"""How much the spread varies, what that does to correlations, and factors to stand in for it."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate.law import population_moments
from xosg._model import tukey
from xosg._model.spread import SpreadNoise
from xosg._model.tukey import Tukey
from xosg._numerics.arrays import at_points, by_field, ratio
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec

# A residual with less of the variance than this is rounding, and is not drawn.
LEAST_RESIDUAL_SHARE = 1e-5
# One ensemble in this many falls so far short of the true variance that ŝ is capped.
_RARE = 100_000
# Stronger attenuation than this comes of a few outliers, and cannot be made up for anyway.
_LEAST_ATTENUATION, LEAST_DISTANT_ATTENUATION = 0.5, 0.1
# The factors raise the kurtosis at most this many times, and forget in about 200 steps.
_MOST_KURTOSIS_GAIN, _STRONGEST_FACTOR_AR1 = 100, 0.95
# The correlation of neighbours' factors is kept within what a wave's length can express.
_FACTOR_CORRELATIONS = 0.05, 0.9999


@dataclass(frozen=True)
class SpreadMoments:
    """What the sums say of each (field, point). Steps with no spread at all do not count in v."""

    m2: ndarray  # Σ_t m₂
    slepian_m2: ndarray  # the same, of the Slepian part alone
    residual_share: ndarray
    variance: ndarray  # v, the mean of d²
    scatter: ndarray  # Var(d²)
    weight: ndarray  # w = √(Var(ŝ²) / Var(d²))
    slow_share: ndarray  # for each field, the share of Var(d²) that ŝ² follows in full
    fourth_moment: ndarray  # E ŝ⁴ over all steps
    attenuation_lagged: ndarray  # `attenuation` in time, (lag from 1, field, point)
    attenuation_lasting: ndarray | None = None  # each field's between distant steps, if it is known


def spread_moments(
    spec: ModelSpec, products: Products, law: Tukey, tails: Tukey | None = None
) -> SpreadMoments:
    """ŝ gives each point its kurtosis: E ŝ⁴ = v² + w² Var(d²), which is solved for w.

    `tails` are any that each field is given at its points.
    """
    sums, bessel = products.spread, spec.members / (spec.members - 1)
    variance = ratio(sums.m2, sums.steps) * bessel
    blocks = by_field(products.lags.covariance, len(spec.basis)) / spec.members
    slepian_m2 = np.stack([at_points(blocks[f, f], spec.bases[f]) for f in range(spec.fields)])
    residual_share = _residual_share(sums.m2, slepian_m2)
    sigma4 = _fourth_moment(spec, products, law, slepian_m2, residual_share)
    if tails:
        sigma4 *= 3 / tukey.kurtosis(tails.g, tails.h)[:, None]
    d4 = ratio(sums.m2_squared, sums.steps) * bessel**2
    scatter = d4 - variance**2
    scatter = np.where(scatter > 1e-6 * d4, scatter, 0)  # less is rounding
    weight = np.sqrt(np.clip(ratio(sigma4 - variance**2, scatter), 0, 1))
    return SpreadMoments(
        m2=sums.m2,
        slepian_m2=slepian_m2,
        residual_share=residual_share,
        variance=variance,
        scatter=scatter,
        weight=weight,
        slow_share=np.zeros(spec.fields),
        fourth_moment=sigma4 * sums.steps / products.steps,
        attenuation_lagged=attenuation(sums.lagged, lagged_scale(products), weight**2),
    )


def _residual_share(whole: ndarray, held: ndarray) -> ndarray:
    """1 − held / whole: what the Slepian part leaves over of each point's variance.

    By chance it can exceed the whole at a point, so none gets less than half its field's share.
    """
    overall = 1 - ratio(held.sum(axis=1), whole.sum(axis=1), 1)
    share = np.clip(1 - ratio(held, whole, 1), overall[:, None] / 2, 1)
    return np.where(share < LEAST_RESIDUAL_SHARE, 0, share)


def _fourth_moment(
    spec: ModelSpec, products: Products, law: Tukey, slepian_m2: ndarray, residual_share: ndarray
) -> ndarray:
    """The E ŝ⁴ that gives each point its fourth moment μ₄ = E ŝ⁴ · κ_e.

    The kurtosis of e is κ_e = 3 + (its fourth cumulant). Taking the modes as independent, their
    cumulants add, each times the fourth power of its function; the residual has none.
    """
    sums = products.spread
    moments = ratio(sums.m2_squared, sums.steps), ratio(sums.m4, sums.steps)
    _, mu4 = population_moments(*moments, spec.members)
    excess = law.variance**2 * (tukey.kurtosis(law.g, law.h) - 3)
    cumulant = np.einsum("fa,fap->fp", excess.reshape(spec.fields, -1), np.square(spec.bases**2))
    held = slepian_m2 * spec.members / (spec.members - 1) / products.steps
    return mu4 / (3 + (1 - residual_share) ** 2 * ratio(cumulant, held**2))


def lagged_scale(products: Products) -> ndarray:
    """What the sums at each lag would be if steps were all alike, (lag, field, point)."""
    return products.spread.m2 * (products.lags.pairs / products.steps)[:, None, None]


def attenuation(
    products: ndarray, scale: ndarray, weights: ndarray, least: float = _LEAST_ATTENUATION
) -> ndarray:
    """The share of a correlation of e that survives multiplying each side by its own ŝ.

    It is E ŝ₁ŝ₂ / √(v₁v₂). For the raw spreads d that is `products` / `scale`. To first order each
    ŝ varies w times as much as its d, so the loss is `weights` = w₁w₂ times theirs.
    """
    return np.clip(1 - weights * (1 - ratio(products, scale, 1)), least, 1)


def fast_weights(spread: SpreadMoments) -> ndarray:
    """(w² − f) / (1 − f): the share that ŝ² has of what d² varies by, beyond its slow share f."""
    slow = spread.slow_share[:, None]
    return ratio(spread.weight**2 - slow, 1 - slow, 1).clip(0)


def attenuation_over(spread: SpreadMoments, power: ndarray) -> ndarray:
    """`attenuation` of a constant over windows, from Σ (Σ d)²/n over Σ d² as (level, field).

    Of the loss 1 − power, the fast share counts with `fast_weights`, and the slow share in full.
    """
    weights = ratio((fast_weights(spread) * spread.m2).sum(axis=1), spread.m2.sum(axis=1))
    fast = np.minimum(1 - power, (1 - spread.slow_share) * (1 - power.min(axis=0)))
    return np.clip(power + (1 - weights) * fast, LEAST_DISTANT_ATTENUATION, 1)


def largest_gain(spec: ModelSpec) -> float:
    """(R − 1) d² / σ² is χ² for normal members, and its lowest quantile caps ŝ² / d²."""
    freedom = spec.members - 1
    return float(freedom / scipy.special.chdtri(freedom, 1 - 1 / _RARE))


def factors_in_time(spread: SpreadMoments, mean_square: ndarray) -> tuple[ndarray, float]:
    """λ and lag 1 for `SpreadNoise`, on a climatological variance with this mean square.

    exp(4λ) = E ŝ⁴ / mean square gives ŝ its fourth moment, and lag 1 is weakened as by the real ŝ.
    """
    gain = np.clip(ratio(spread.fourth_moment, mean_square, 1), 1, _MOST_KURTOSIS_GAIN)
    log_variance = np.log(gain) / 4
    ar1 = _factor_correlation(spread.attenuation_lagged[0], log_variance)
    return log_variance, float(np.clip(ar1, 0, _STRONGEST_FACTOR_AR1))


def spread_noise(
    spec: ModelSpec, spread: SpreadMoments, attenuation_adjacent: ndarray, mean_square: ndarray
) -> SpreadNoise:
    """Factors that also weaken the correlation of neighbours as the real ŝ does.

    If those a chord c apart must correlate by ρ, the waves' length is c / √(−2 log ρ).
    """
    log_variance, ar1 = factors_in_time(spread, mean_square)
    vectors, neighbours = spec.geometry.vectors, spec.geometry.neighbours
    exists = neighbours != np.arange(len(vectors))
    chords = np.linalg.norm(vectors[neighbours] - vectors, axis=-1)[exists]
    alike = _factor_correlation(
        attenuation_adjacent.swapaxes(0, 1)[:, exists], log_variance[:, np.nonzero(exists)[1]]
    )
    step = max(np.median(chords), 1e-9) if len(chords) else 1.0
    length = float(step / np.sqrt(-2 * np.log(np.clip(alike, *_FACTOR_CORRELATIONS))))
    return SpreadNoise(log_variance, ar1, length, vectors)


def _factor_correlation(attenuation: ndarray, log_variance: ndarray) -> float:
    """Solves attenuation = exp(−λ (1 − ρ)) for ρ, pooled over all that is given."""
    return float(1 + np.log(attenuation).sum() / max(log_variance.sum(), 1e-12))
