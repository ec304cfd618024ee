"""Tukey's g-and-h transform of a standard normal, of which Tukey h is the case g = 0."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb, factorial

import numpy as np
import scipy
from numpy import ndarray

from xosg._runtime import threaded_map

# The fourth moment ends at h = 1/4.
_LARGEST_H = 0.2499
LARGEST_G = 1.5


@dataclass(frozen=True)
class Tukey:
    """s = ω (τ(z) − E τ), τ(z) = (e^{gz} − 1)/g · e^{hz²/2}, for each entry of the last axis."""

    omega: ndarray
    g: ndarray
    h: ndarray

    @classmethod
    def with_variance(cls, variance: ndarray, g: ndarray, h: ndarray) -> "Tukey":
        """The transform of this shape and variance; for g = 0, ω² = γ (1 − 2h)^{3/2}."""
        return cls(np.sqrt(variance / _variance(g, h)), g, h)

    @property
    def variance(self) -> ndarray:
        return self.omega**2 * _variance(self.g, self.h)

    def forward(self, z: ndarray) -> ndarray:
        """Equation 5."""
        omega, g, h = (p.astype(z.dtype) for p in (self.omega, self.g, self.h))
        s = np.square(z)
        s *= h / 2
        np.exp(s, out=s)
        if self.g.any():
            s *= _skewed(z, g)
            s -= raw_moment(1, self.g, self.h).astype(z.dtype)
        else:
            s *= z
        s *= omega
        return s

    def inverse(self, s: ndarray) -> ndarray:
        """Equation 6, by Lambert W; by Newton's method if there is skew."""
        u = s * np.divide(
            1, self.omega, out=np.zeros_like(self.omega), where=self.omega > 0
        ).astype(s.dtype)
        if self.g.any():
            return _unskew(u + raw_moment(1, self.g, self.h), self.g, self.h).astype(s.dtype)
        # sgn(u) {W(hu²)/h}^{1/2}, in a form that holds at h = 0.
        shrink = lambert_w(np.square(u) * self.h.astype(s.dtype))
        shrink *= -0.5
        u *= np.exp(shrink, out=shrink)
        return u

    def correlation(self, latent: ndarray) -> ndarray:
        """The correlations (..., entry, entry) that these latent ones give."""
        return self._over_pairs(_correlation, latent)

    def latent_correlation(self, observed: ndarray) -> ndarray:
        """The inverse of `correlation`."""
        return self._over_pairs(_latent_correlation, observed)

    def latent_autocorrelation(self, observed: ndarray) -> ndarray:
        """The same for each entry with itself at another time, (..., entry)."""
        return _latent_correlation(observed, self._shape, self._shape)

    @cached_property
    def _shape(self) -> ndarray:
        """g, h, the mean of τ and one over its standard deviation."""
        return np.stack(
            [self.g, self.h, raw_moment(1, self.g, self.h), _variance(self.g, self.h) ** -0.5]
        )

    def _over_pairs(
        self, function: Callable[[ndarray, ndarray, ndarray], ndarray], matrices: ndarray
    ) -> ndarray:
        """Apply to a few rows at a time, which stay in cache."""
        shape, out = self._shape, np.empty_like(matrices)
        count = max(30_000 // matrices[..., 0, :].size, 1)

        def apply(start: int) -> None:
            rows = slice(start, start + count)
            out[..., rows, :] = function(
                matrices[..., rows, :], shape[:, rows, None], shape[:, None]
            )

        list(threaded_map(apply, range(0, len(self.g), count)))
        return out


def lambert_w(x: ndarray) -> ndarray:
    """The principal branch for x ≥ 0, in x's precision: Winitzki's guess, then Halley's steps."""
    w = np.log1p(x)
    w *= 1 - np.log1p(w) / (2 + w)
    for _ in range(1 if x.dtype == np.float32 else 3):
        miss = w - x * np.exp(-w)
        slope = w + 1
        w -= miss / (slope - (slope + 1) * miss / (2 * slope))
    return w


def _skewed(z: ndarray, g: ndarray) -> ndarray:
    """(e^{gz} − 1)/g."""
    g = np.where(np.abs(g) < 1e-12, 1e-12, g).astype(z.dtype)
    return np.expm1(g * z) / g


def _unskew(x: ndarray, g: ndarray, h: ndarray) -> ndarray:
    """Solve τ(z) = x. With h = 0, τ is bounded on one side, and beyond the bound z stops at 6."""

    def stretched(z: ndarray) -> tuple[ndarray, ndarray]:
        skewed, tail = _skewed(z, g), np.exp(h * z**2 / 2)
        value = skewed * tail
        slope = (1 + skewed * (g + h * z)) * tail
        return np.arcsinh(value), slope / np.sqrt(1 + value**2)

    goal = np.arcsinh(x)
    z = np.clip(goal, -6, 6)
    for _ in range(40):
        value, slope = stretched(z)
        after = np.clip(z + np.clip((goal - value) / slope, -1, 1), -6, 6)
        z, moved = after, np.abs(after - z).max(initial=0)
        if moved < 1e-7:
            break
    return z


def log_likelihood(s: ndarray, tukey: Tukey) -> ndarray:
    """Σ −z²/2 − log τ′(z) over the rows of s: section S3.2, with the Jacobian that it omits.

    For h = 0 the Jacobian adds −Σ s/(1 + gs) to the supplement's score for g.
    """
    z = tukey.inverse(s.astype(float))
    slope = 1 + _skewed(z, tukey.g) * (tukey.g + tukey.h * z)
    return -((1 + tukey.h) * z**2 / 2 + np.log(slope)).sum(axis=0)


@cache
def _series(n: int) -> list[float]:
    """Coefficients of x^k in Σ_i (−1)^i C(n, i) exp((n − i)² x), from the first that is not 0."""
    return [
        sum((-1) ** i * comb(n, i) * (n - i) ** (2 * k) for i in range(n + 1)) / factorial(k)
        for k in range((n + 1) // 2, 16)
    ]


def raw_moment(n: int, g: ndarray, h: ndarray) -> ndarray:
    """E τ(Z)ⁿ for h < 1/n. The closed form cancels for small g, where its series is used."""
    width = 1 - n * h
    x = np.minimum(g**2 / (2 * width), 30)
    small = x < 0.02
    series = np.polynomial.polynomial.polyval(x, _series(n))
    series *= g ** (n % 2) / (2 * width) ** ((n + 1) // 2)
    closed = sum((-1) ** i * comb(n, i) * np.exp((n - i) ** 2 * x) for i in range(n + 1))
    return np.where(small, series, closed / np.where(small, 1, g) ** n) / np.sqrt(width)


def _variance(g: ndarray, h: ndarray) -> ndarray:
    return raw_moment(2, g, h) - raw_moment(1, g, h) ** 2


def skewness(g: ndarray, h: ndarray) -> ndarray:
    m1, m2, m3 = (raw_moment(n, g, h) for n in (1, 2, 3))
    return (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5


def kurtosis(g: ndarray, h: ndarray) -> ndarray:
    """For g = 0 this is 3 (1 − 2h)³ / (1 − 4h)^{5/2}."""
    m1, m2, m3, m4 = (raw_moment(n, g, h) for n in (1, 2, 3, 4))
    return (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / (m2 - m1**2) ** 2


def _correlation(rho: ndarray, first: ndarray, second: ndarray) -> ndarray:
    """Corr(τ₁(Z₁), τ₂(Z₂)). For g = 0, E τ₁τ₂ = ρ / [(1 − h₁)(1 − h₂) − ρ²h₁h₂]^{3/2}."""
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


def _solve(rising: Callable[[ndarray], ndarray], target: ndarray, largest: float) -> ndarray:
    """Where in [0, largest] a rising function meets its target: secants, kept in a bracket."""
    low, high = np.zeros_like(target), np.full_like(target, largest)
    before, error_before = low, rising(low) - target
    done = error_before >= 0
    now = np.where(done, 0, largest / 4)
    for _ in range(100):
        error = rising(now) - target
        low, high = np.where(error < 0, now, low), np.where(error < 0, high, now)
        with np.errstate(divide="ignore", invalid="ignore"):
            guess = now - error * (now - before) / (error - error_before)
        done = done | (np.abs(error) < 1e-13) | (high - low < 1e-14)
        if done.all():
            break
        guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
        before, error_before, now = now, error, np.where(done, now, guess)
    return now


def exact_h(kappa: ndarray, g: ndarray) -> ndarray:
    """The h that gives this kurtosis; 0 where skew alone already gives more."""
    return _solve(lambda h: -(kurtosis(g, h) ** -0.4), -(np.maximum(kappa, 1) ** -0.4), _LARGEST_H)


def taylor_h(kappa: ndarray) -> ndarray:
    """Equation 7, and 0 below a kurtosis of 3."""
    return (np.sqrt(66 * np.maximum(kappa, 3) - 162) - 6) / 66


def g_by_moments(skew: ndarray, kappa: ndarray) -> ndarray:
    """The g that, with `exact_h`, gives this skewness and kurtosis."""
    size = _solve(lambda g: skewness(g, exact_h(kappa, g)), np.abs(skew), LARGEST_G)
    return np.sign(skew) * size
