"""The Tukey law of each coefficient, and what it does to their correlations."""

from collections.abc import Callable

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import tukey
from xosg._model.tukey import Tukey
from xosg._numerics.arrays import ratio
from xosg._runtime import threaded_map
from xosg._statistics.members import population_moments
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec


def tukey_law(spec: ModelSpec, products: Products, near_bound: ndarray) -> Tukey:
    """The shape within an ensemble at one time, since the changing spread adds its own tails.

    h matches κ = μ₄/σ⁴, and g the skewness, with μ₃ = E m₃ · R² / (R − 1)(R − 2) (Fisher's k₃).
    Censoring makes skew and tails too, so both are scaled by the share of values clear of a bound.
    """
    r, steps, sums = spec.members, products.steps, products.law
    variance = products.lags.covariance.diagonal() / (steps * (r - 1))
    sigma4, mu4 = population_moments(sums.m2_squared / steps, sums.m4 / steps, r)
    # A lone outlier in a small ensemble can drive the estimate of σ⁴ to nothing.
    sigma4 = np.maximum(sigma4, variance**2 / 2)
    kappa = ratio(mu4, sigma4, 3)
    g = h = np.zeros(len(variance))
    if spec.marginal == "tukey_gh" and r > 2:
        mu3 = sums.m3 / steps * r**2 / ((r - 1) * (r - 2))
        # E σ³ = (E σ²)^{3/4} (E σ⁴)^{3/8}, as for a lognormal spread.
        g = tukey.g_by_moments(ratio(mu3, variance**0.75 * sigma4**0.375), kappa)
    if spec.marginal != "gaussian" and r > 3:
        h = tukey.exact_h(kappa, g)
    free = np.repeat(1 - near_bound, len(spec.basis))
    return Tukey.with_variance(variance, g * free, h * free)


def correlation(law: Tukey, latent: ndarray) -> ndarray:
    """The coefficients' correlations (..., entry, entry) that these of the normals give."""
    return _over_pairs(_correlation, law, latent)


def latent_correlation(law: Tukey, observed: ndarray) -> ndarray:
    """The inverse of `correlation`."""
    return _over_pairs(_latent_correlation, law, observed)


def latent_autocorrelation(law: Tukey, observed: ndarray) -> ndarray:
    """The same for each entry with itself at another time, (..., entry)."""
    shape = _shape(law)
    return _latent_correlation(observed, shape, shape)


def _shape(law: Tukey) -> ndarray:
    """g, h, the mean of τ and one over its standard deviation."""
    g, h = law.g, law.h
    return np.stack([g, h, tukey.raw_moment(1, g, h), tukey.unit_variance(g, h) ** -0.5])


def _over_pairs(
    function: Callable[[ndarray, ndarray, ndarray], ndarray], law: Tukey, matrices: ndarray
) -> ndarray:
    """Apply to a few rows at a time, which stay in cache."""
    shape, out = _shape(law), np.empty_like(matrices)
    count = max(30_000 // matrices[..., 0, :].size, 1)

    def apply(start: int) -> None:
        rows = slice(start, start + count)
        out[..., rows, :] = function(matrices[..., rows, :], shape[:, rows, None], shape[:, None])

    list(threaded_map(apply, range(0, len(law.g), count)))
    return out


def _correlation(rho: ndarray, first: ndarray, second: ndarray) -> ndarray:
    """Corr(τ₁(Z₁), τ₂(Z₂)), by completing the square in the bivariate normal's integral.

    For g = 0, E τ₁τ₂ = ρ / [(1 − h₁)(1 − h₂) − ρ²h₁h₂]^{3/2}.
    """
    (g1, h1, mean1, scale1), (g2, h2, mean2, scale2) = first, second
    delta = (1 - h1) * (1 - h2) - rho**2 * (h1 * h2)
    moment = rho / delta
    if g1.any() or g2.any():
        a = g1 * (1 - h2 * (1 - rho**2)) / (2 * delta)
        b = g2 * (1 - h1 * (1 - rho**2)) / (2 * delta)
        moment *= np.exp(g1 * a + g2 * b) * scipy.special.exprel(g1 * g2 * moment)
        moment += a * b * scipy.special.exprel(g1 * a) * scipy.special.exprel(g2 * b)
    return (moment / np.sqrt(delta) - mean1 * mean2) * (scale1 * scale2)


def _latent_correlation(observed: ndarray, first: ndarray, second: ndarray) -> ndarray:
    """Invert `_correlation` by secants from 0. What no ρ can give is taken to ±1."""
    target = np.clip(observed, -1, 1)
    before, error_before, now = np.zeros_like(target), -target, target
    for _ in range(40):
        error = _correlation(now, first, second) - target
        change = error - error_before
        change[np.abs(change) < 1e-14] = np.inf
        after = np.clip(now - error * (now - before) / change, -1, 1)
        if np.abs(after - now).max(initial=0) < 1e-9:
            break
        before, error_before, now = now, error, after
    return after
