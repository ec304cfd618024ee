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
from xosg._model.noise import Key, Noise, Use
from xosg._numerics.arrays import ratio
from xosg._numerics.stored import Arrays, number, stored

DAY = 86_400
# β is linear between knots this many days apart, which is the spacing of its briefest process.
KNOT_DAYS = 2
# The covariates, in order. Those of the season have no coefficient: they centre the mean and fit A.
COVARIATES = 6
OFFSET, SEASON, HOUR, MEAN = 0, slice(1, 3), slice(3, 5), 5
DRAWN = [0, 3, 4, 5]
# However far the mean lies from any that was fitted, β q takes no more of the variance than this.
_MOST_SHARE = 0.9
# A is measured on the offsets alone. The mean's coefficient may share it or not, so it gets A to
# this power. On ERA5's winds 1 left annual energy a seventh too narrow, and 0 winters too wide.
MEAN_POWER = 0.5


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


def knots_of(timestamps: ndarray) -> ndarray:
    """The days of the knots on either side of these times."""
    before = (timestamps // (KNOT_DAYS * DAY)).astype(np.int64)
    return np.union1d(before, before + 1) * KNOT_DAYS


class Terms(NamedTuple):
    """What is added to e, as a function of the mean, so that it can be interpolated in space.

    With x = mean − centre, that is offset + slope · x, whose variance is v₀ + 2 v₁ x + v₂ x². Each
    is slow, or slow times the hour's waves, so it is held at knots, as
    (knot, wave, member or 1, field, point).
    """

    offset: ndarray
    slope: ndarray
    centre: ndarray
    v0: ndarray
    v1: ndarray
    v2: ndarray

    def add_to(self, values: ndarray, mean: ndarray, timestamps: ndarray, phases: ndarray) -> None:
        """Turn e (time, member, field, point) into e′, in place."""
        lines = np.maximum(
            1 - np.abs(timestamps[:, None] / DAY - knots_of(timestamps)) / KNOT_DAYS, 0
        )
        hour = calendar_covariates(phases)[:, DRAWN[:-1]]
        waves = {1: hour[:, :1], 3: hour, 9: (hour[:, :, None] * hour[:, None]).reshape(-1, 9)}
        offset, total, centre, v0, v1, v2 = (
            np.tensordot(
                (lines[:, :, None] * waves[maps.shape[1]][:, None]).astype(maps.dtype), maps
            )
            for maps in self
        )
        x = mean - centre
        added = np.maximum(v0 + x * (2 * v1 + x * v2), 0)
        total *= x
        total += offset
        if (added > _MOST_SHARE).any():
            total *= np.sqrt(_MOST_SHARE / np.maximum(added, _MOST_SHARE))
        values *= np.sqrt(1 - np.minimum(added, _MOST_SHARE))
        values += total


def no_terms(timestamps: ndarray, shape: tuple[int, int, int], dtype: np.dtype) -> Terms:
    """Those that leave e as it is, for this (member, field, point)."""
    knots, sizes = (
        len(knots_of(timestamps)),
        [(3, shape[0]), (1, shape[0]), (3, 1), (9, 1), (3, 1), (1, 1)],
    )
    return Terms(*(np.zeros((knots, *own, *shape[1:]), dtype) for own in sizes))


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
        self, noise: Noise, members: ndarray, scaling: SlowScaling, segments: list[ndarray]
    ) -> Iterator[Terms]:
        """The terms for each segment's timestamps."""
        knots = [knots_of(timestamps) for timestamps in segments]
        drawn = self._at_knots(noise.key(Use.COEFFICIENTS, members), knots)
        for days, beta in zip(knots, drawn, strict=True):
            year_phases = days / scaling.days_a_year
            amplitude = scaling.amplitude(year_phases)
            yield self._terms(
                beta,
                amplitude if self.fields is None else amplitude[:, self.fields],
                calendar_covariates(np.c_[0 * days, year_phases])[:, : SEASON.stop],
            )

    def _at_knots(self, key: Key, knots: list[ndarray]) -> Iterator[ndarray]:
        """β (knot, member, coefficient, field, point), for each segment's knots in turn.

        Each scale's nodes take turns in rows of one array, so that none is drawn or copied twice.
        """
        patterns, roots = (a.astype(key.dtype, copy=False) for a in (self.patterns, self.roots))
        spacings, shape = self.spacings.tolist(), (len(key.bits), *roots.shape[1:3], -1)
        found = [[lattice.weights(days, spacing) for spacing in spacings] for days in knots]
        sizes = np.max([[np.ptp(nodes) + 1 for nodes, _ in own] for own in found], axis=0)
        starts, roots = np.cumsum(sizes) - sizes, roots.reshape(len(roots), -1, roots.shape[-1])
        values = np.zeros((sizes.sum(), shape[0], roots.shape[1], patterns.shape[-1]), key.dtype)
        held = np.full(len(values), np.nan)
        for days, own in zip(knots, found, strict=True):
            weights = np.zeros((len(days), len(values)), key.dtype)
            for scale, (nodes, shares) in enumerate(own):
                rows = starts[scale] + nodes % sizes[scale]
                if (new := held[rows] != nodes).any():
                    normals = key.normals(spacings[scale], nodes[new], len(patterns))
                    white = np.tensordot(normals.swapaxes(0, 1), patterns, axes=1)
                    for row, maps in zip(rows[new], white, strict=True):
                        np.matmul(roots[scale], maps, out=values[row])
                held[rows], weights[:, rows] = nodes, shares
            yield np.tensordot(weights, values, axes=1).reshape(len(days), *shape)

    def _terms(self, beta: ndarray, amplitude: ndarray, season: ndarray) -> Terms:
        """`season` (knot, wave) is 1, a cosine and a sine, as the hour's waves are."""
        dtype, covariance = beta.dtype, self.covariance.astype(beta.dtype, copy=False)
        # Each covariate, less any part of the mean, as (knot, wave of the hour, coefficient, ...).
        q = np.empty((len(season), 3, *covariance.shape[1:]), dtype)
        q[:, 0] = np.tensordot(season, self.covariates[:, : SEASON.stop], axes=(1, 1))
        q[:, 1:] = self.covariates[:, HOUR].swapaxes(0, 1)
        of_mean = self.covariates[-1, MEAN].astype(dtype)
        centre = ratio(-q[:, :, -1], of_mean)
        amplitude = amplitude.astype(dtype)[:, None, :, None]
        q, gain = q[:, :, :-1] * amplitude[:, None], of_mean * amplitude**MEAN_POWER
        with_each = np.einsum("nwkfp,klfp->nwlfp", q, covariance[:-1])
        squares = np.einsum("nwkfp,nvkfp->nwvfp", with_each[:, :, :-1], q)
        return Terms(
            offset=np.einsum("nwkfp,nmkfp->nwmfp", q, beta[:, :, :-1]),
            slope=(beta[:, :, -1] * gain)[:, None],
            centre=centre[:, :, None],
            v0=squares.reshape(len(q), -1, 1, *q.shape[-2:]),
            v1=(with_each[:, :, -1] * gain)[:, :, None],
            v2=(covariance[-1, -1] * gain**2)[:, None],
        )
