"""The slow part that depends on the hour, the season and the weather.

For months on end, a real member is a little windier than the mean whatever the direction, or
warmer by day. So the anomaly e of unit variance becomes

    e′ = c(t) · e + A(t) · Σ_k β_k(t) q_k(t).

The covariates q are 1, a cosine and a sine of the hour, and the field's own ensemble mean. Their
coefficients β are slow processes, A is a seasonal amplitude, and c keeps the variance at 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import lattice
from xosg._model.noise import Noise, Use
from xosg._numerics.stored import Arrays, number, stored

DAY = 86_400
# The covariates, in order. Those of the season have no coefficient: they centre the mean and fit A.
COVARIATES = 6
OFFSET, SEASON, HOUR, MEAN = 0, slice(1, 3), slice(3, 5), 5
DRAWN = [0, 3, 4, 5]
# However far the mean lies from any that was fitted, β q takes no more of the variance than this.
_MOST_SHARE = 0.9


def calendar_covariates(phases: ndarray) -> ndarray:
    """(time, covariate), all but the mean, for phases (time, 2) of the day and the year."""
    day, year = 2 * np.pi * phases.T
    return np.stack([np.ones(len(day)), np.cos(year), np.sin(year), np.cos(day), np.sin(day)], 1)


def seasonal_order(days: ndarray) -> ndarray:
    """The p for which long means of A · (a process with this spacing) go as (mean of A²ᵖ)^(1/p).

    Brief processes add up in variance, so p = 1. Those that last a year add up in amplitude, ½.
    The values between are from smoothing A with the lattice's window, for |κ| near 2.
    """
    spacing = np.log2(np.where(days == lattice.CONSTANT, np.inf, days))
    return np.interp(spacing, np.log2([16, 32, 64, 128]), [1, 0.9, 0.75, 0.5])


@dataclass(frozen=True)
class SlowScaling(Arrays):
    """The amplitude A = exp(½ κ · (cos, sin) of the season), which all slow parts have.

    Of the plain slow part in e, only the share `kept` is drawn. The rest is β for the covariate 1,
    which goes with the other coefficients. A year's phase is 0 at step 0, to within a step.
    """

    kept: ndarray = stored("kept", "field", "share of the plain slow part that is still drawn")
    season: ndarray = stored("season", "field wave", "cosine and sine in the log of its variance")
    spread_season: ndarray = stored("spread_season", "field wave", "the same, of all the variance")
    fitted: ndarray = stored("fitted", "field", "share of the variance that it has unscaled")
    scaled: ndarray = stored("scaled", "field", "share that it has where the amplitude is 1")
    steps_a_day: float = number("steps_a_day", "number of steps in a day")
    days_a_year: float = number("days_a_year", "number of days in a year")

    def amplitude(self, year_phases: ndarray) -> ndarray:
        """A (time, field)."""
        angle = 2 * np.pi * year_phases[:, None]
        return np.exp((np.cos(angle) * self.season[:, 0] + np.sin(angle) * self.season[:, 1]) / 2)

    def at_steps(self, step_indices: ndarray) -> ndarray:
        return self.amplitude(step_indices / (self.steps_a_day * self.days_a_year))

    def normalising(self, step_indices: ndarray) -> ndarray:
        """The factors (time, field) that bring e, with its slow part scaled, to unit variance."""
        return (1 - self.fitted + self.scaled * self.at_steps(step_indices) ** 2) ** -0.5

    def restoring(self, days: ndarray) -> ndarray:
        """The factors (spacing, field) on a variance that undo what A does to long means.

        Over a year, the mean of exp(κ · (cos, sin)) is the Bessel function I₀(|κ|).
        """
        order = seasonal_order(days)[:, None]
        before, after = (
            scipy.special.i0(order * np.linalg.norm(season, axis=1))
            for season in (self.spread_season, self.spread_season + self.season)
        )
        return (before / after) ** (1 / order)

    def gains(self, spacings: ndarray) -> ndarray:
        """The factors (spacing, field) on the plain slow part, whose spacings are in steps."""
        return np.sqrt(self.kept * self.restoring(spacings / self.steps_a_day))


class Terms(NamedTuple):
    """What is added to e at some steps, as a function of the mean, so that it can be interpolated.

    With x = mean − centre, that is offset + slope · x, whose variance is v₀ + 2 v₁ x + v₂ x².
    """

    offset: ndarray  # (time, member, field, point)
    slope: ndarray
    centre: ndarray  # (time, 1, field, point), as are the rest
    v0: ndarray
    v1: ndarray
    v2: ndarray

    def add_to(self, values: ndarray, mean: ndarray) -> None:
        """Turn e into e′, in place. The terms are used up."""
        x = mean - self.centre
        added = np.maximum(self.v0 + x * (2 * self.v1 + x * self.v2), 0)
        total = np.multiply(self.slope, x, out=self.slope)
        total += self.offset
        if (added > _MOST_SHARE).any():
            total *= np.sqrt(_MOST_SHARE / np.maximum(added, _MOST_SHARE))
        values *= np.sqrt(1 - np.minimum(added, _MOST_SHARE))
        values += total


def no_terms(shape: tuple[int, int, int, int], dtype: np.dtype) -> Terms:
    """Those that leave e (time, member, field, point) as it is."""
    zeros = np.zeros((shape[0], 1, *shape[2:]), dtype)
    return Terms(np.zeros(shape, dtype), np.zeros(shape, dtype), *[zeros] * 4)


@dataclass(frozen=True)
class SlowCoefficients(Arrays):
    """β: a sum over time scales of `lattice` processes. A node's value is root · (z · patterns).

    The patterns are the real members' own maps of coefficients, whitened. A mosaic's regions share
    z, and their patterns are parts of the same maps, so β shows no seam.
    """

    spacings: ndarray = stored("spacing", "scale", "days between nodes, or 0 for a constant")
    patterns: ndarray = stored("pattern", "pattern shock point", "maps of unit covariance")
    roots: ndarray = stored(
        "root", "scale coefficient field shock", "root of the covariance of the coefficients"
    )
    covariates: ndarray = stored(
        "covariate", "coefficient term field point", "each covariate, from the raw ones"
    )
    covariance: ndarray = stored(
        "covariance", "coefficient coefficient_in field point", "covariance of the coefficients"
    )
    # The fields to give, if not all.
    fields: ndarray | None = None

    def at(self, fields: ndarray, points: ndarray) -> Self:
        """The same values, for only these fields and points."""
        return replace(
            self,
            patterns=self.patterns[..., points],
            roots=self.roots[:, :, fields],
            covariates=self.covariates[..., points][:, :, fields],
            covariance=self.covariance[..., points][:, :, fields],
            fields=fields,
        )

    def draw(
        self,
        noise: Noise,
        members: ndarray,
        scaling: SlowScaling,
        timestamps: ndarray,
        phases: ndarray,
        segments: list[slice],
    ) -> Iterator[Terms]:
        """The terms for each segment of these times."""
        amplitude = scaling.amplitude(phases[:, 1]).astype(noise.dtype)
        amplitude = amplitude if self.fields is None else amplitude[:, self.fields]
        calendar = calendar_covariates(phases)
        drawn = self._coefficients(noise, members, timestamps, segments)
        for steps, coefficients in zip(segments, drawn, strict=True):
            yield self._terms(coefficients, calendar[steps], amplitude[steps, None, :, None])

    def _terms(self, coefficients: ndarray, calendar: ndarray, amplitude: ndarray) -> Terms:
        """From β (coefficient, time, member, field, point), which is used up."""
        dtype, weights = coefficients.dtype, self.covariates
        (*of_calendar, of_mean), covariance = coefficients, self.covariance.astype(dtype)
        q = np.tensordot(calendar, weights[:, :MEAN], axes=(1, 1)).swapaxes(0, 1)[:, :, None]
        centre = -np.divide(q[-1], weights[-1, MEAN], where=weights[-1, MEAN] > 0, out=0 * q[-1])
        q, gain = q[:-1].astype(dtype) * amplitude, weights[-1, MEAN].astype(dtype) * amplitude
        offset = np.multiply(of_calendar[0], q[0], out=of_calendar[0])
        for coefficient, covariate in zip(of_calendar[1:], q[1:], strict=True):
            offset += np.multiply(coefficient, covariate, out=coefficient)
        with_each = np.einsum("ktmfp,klfp->ltmfp", q, covariance[:-1])
        return Terms(
            offset=offset,
            slope=np.multiply(of_mean, gain, out=of_mean),
            centre=centre.astype(dtype),
            v0=np.einsum("k...,k...->...", with_each[:-1], q),
            v1=with_each[-1] * gain,
            v2=covariance[-1, -1] * gain**2,
        )

    def _coefficients(
        self, noise: Noise, members: ndarray, timestamps: ndarray, segments: list[slice]
    ) -> Iterator[ndarray]:
        """β (coefficient, time, member, field, point). A node is kept while segments need it."""
        key, spacings = noise.key(Use.COEFFICIENTS, members), self.spacings.tolist()
        patterns, roots = (a.astype(noise.dtype, copy=False) for a in (self.patterns, self.roots))
        shape = (roots.shape[1], -1, len(members), roots.shape[2], patterns.shape[-1])
        held: list[dict[int, ndarray]] = [{} for _ in spacings]
        for steps in segments:
            weights = []
            for scale, spacing in enumerate(spacings):
                nodes, own = lattice.weights(timestamps[steps], spacing * DAY)
                if new := [node for node in nodes.tolist() if node not in held[scale]]:
                    normals = key.normals(spacing, np.array(new), len(patterns)).swapaxes(0, 1)
                    white = np.tensordot(normals, patterns, axes=1)[:, None]
                    held[scale] |= zip(new, roots[scale][:, None] @ white, strict=True)
                held[scale] = {node: held[scale][node] for node in nodes.tolist()}
                weights.append(own)
            near = np.stack([value for nodes in held for value in nodes.values()], axis=1)
            mixed = np.hstack(weights).astype(noise.dtype) @ near.reshape(*near.shape[:2], -1)
            yield mixed.reshape(shape)
