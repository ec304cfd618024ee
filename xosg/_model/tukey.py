"""Tukey's g-and-h transform of a standard normal, of which Tukey h is the case g = 0.

Equation numbers are those of Song, Khalid and Genton (2024), the paper, here as everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import comb, factorial

import numpy as np
from numpy import ndarray

from xosg._numerics.stored import Arrays, stored

MARGINALS = ("tukey_h", "tukey_gh", "gaussian")
# The fourth moment ends at h = 1/4.
LARGEST_H = 0.2499
# A skewness of 33, which no mode of a real field has come near.
LARGEST_G = 1.5
# Below this g²/2(1 − nh), the closed form of a moment cancels, and its series is used.
_SERIES_BELOW = 0.02
# A normal exceeds this once in a billion, so the inverse need look no further.
_LARGEST_Z = 6


@dataclass(frozen=True)
class Tukey(Arrays):
    """s = ω (τ(z) − E τ), τ(z) = (e^{gz} − 1)/g · e^{hz²/2}, for each entry of the last axis."""

    omega: ndarray = stored("omega", "entry", "Tukey scale omega")
    g: ndarray = stored("g", "entry", "Tukey skew g")
    h: ndarray = stored("h", "entry", "Tukey tail weight h")

    @classmethod
    def with_variance(cls, variance: ndarray, g: ndarray, h: ndarray) -> "Tukey":
        """The transform of this shape and variance; for g = 0, ω² = γ (1 − 2h)^{3/2}."""
        return cls(np.sqrt(variance / unit_variance(g, h)), g, h)

    @property
    def variance(self) -> ndarray:
        return self.omega**2 * unit_variance(self.g, self.h)

    def forward(self, z: ndarray) -> ndarray:
        """s = ω (τ(z) − E τ): equation 5."""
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
        """z = sgn(u) {W(hu²)/h}^{1/2} for u = s/ω (equation 6); by Newton's method with skew."""
        u = s * np.divide(
            1, self.omega, out=np.zeros_like(self.omega), where=self.omega > 0
        ).astype(s.dtype)
        if self.g.any():
            return _unskew(u + raw_moment(1, self.g, self.h), self.g, self.h).astype(s.dtype)
        # As u exp(−W/2), which holds at h = 0 too.
        shrink = lambert_w(np.square(u) * self.h.astype(s.dtype))
        shrink *= -0.5
        u *= np.exp(shrink, out=shrink)
        return u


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
    z = np.clip(goal, -_LARGEST_Z, _LARGEST_Z)
    for _ in range(40):
        value, slope = stretched(z)
        after = np.clip(z + np.clip((goal - value) / slope, -1, 1), -_LARGEST_Z, _LARGEST_Z)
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
    """E τ(Z)ⁿ for h < 1/n, from the normal's moment generating function.

    It is Σ_i (−1)^i C(n, i) exp((n − i)² g² / 2(1 − nh)) / (gⁿ √(1 − nh)).
    """
    width = 1 - n * h
    x = np.minimum(g**2 / (2 * width), 30)
    small = x < _SERIES_BELOW
    series = np.polynomial.polynomial.polyval(x, _series(n))
    series *= g ** (n % 2) / (2 * width) ** ((n + 1) // 2)
    closed = sum((-1) ** i * comb(n, i) * np.exp((n - i) ** 2 * x) for i in range(n + 1))
    return np.where(small, series, closed / np.where(small, 1, g) ** n) / np.sqrt(width)


def unit_variance(g: ndarray, h: ndarray) -> ndarray:
    """Var τ(Z). For g = 0 this is (1 − 2h)^{−3/2}."""
    return raw_moment(2, g, h) - raw_moment(1, g, h) ** 2


def linear_share(g: ndarray, h: ndarray) -> ndarray:
    """Corr(τ(Z), Z)², where E Z τ(Z) = exp(g² / 2(1 − h)) / (1 − h)^{3/2}."""
    return np.exp(g**2 / (1 - h)) / (1 - h) ** 3 / unit_variance(g, h)


def skewness(g: ndarray, h: ndarray) -> ndarray:
    """μ₃ / σ³ of τ(Z)."""
    m1, m2, m3 = (raw_moment(n, g, h) for n in (1, 2, 3))
    return (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5


def kurtosis(g: ndarray, h: ndarray) -> ndarray:
    """μ₄ / σ⁴ of τ(Z). For g = 0 this is 3 (1 − 2h)³ / (1 − 4h)^{5/2}."""
    m1, m2, m3, m4 = (raw_moment(n, g, h) for n in (1, 2, 3, 4))
    return (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / (m2 - m1**2) ** 2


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
    """The h that gives this kurtosis; 0 where skew alone already gives more.

    κ^(−2/5) is solved for, since by `kurtosis` it is nearly linear in h.
    """
    return _solve(lambda h: -(kurtosis(g, h) ** -0.4), -(np.maximum(kappa, 1) ** -0.4), LARGEST_H)


def taylor_h(kappa: ndarray) -> ndarray:
    """h = (√(66κ − 162) − 6) / 66 (equation 7), and 0 below a kurtosis of 3."""
    return (np.sqrt(66 * np.maximum(kappa, 3) - 162) - 6) / 66


def g_by_moments(skew: ndarray, kappa: ndarray) -> ndarray:
    """The g that, with `exact_h`, gives this skewness and kurtosis."""
    size = _solve(lambda g: skewness(g, exact_h(kappa, g)), np.abs(skew), LARGEST_G)
    return np.sign(skew) * size
