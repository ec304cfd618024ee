"""Long windows as they were observed, beside what a model with no slow part expects of them.

Three kinds of series are compared: each field's area mean; any other broad pattern whose long
windows vary more than chance allows; and all of a field's points, pooled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate.dynamics import FastPart, LatentCorrelations
from xosg._estimate.law import latent_autocorrelation
from xosg._estimate.pointwise import PointCorrelations
from xosg._estimate.processes import autocovariances
from xosg._estimate.residual import SlowShares, fast_residual
from xosg._estimate.slepian_part import SlepianPart
from xosg._estimate.spread import SpreadMoments, attenuation_over
from xosg._estimate.time_scales import Bands, bands
from xosg._estimate.windowing import Windowing, windowing_of
from xosg._model.noise import Noise, Use
from xosg._model.tukey import Tukey
from xosg._numerics import runs
from xosg._numerics.arrays import by_field, ratio
from xosg._statistics import windows
from xosg._statistics.moments import MomentSums
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec

# Three levels of windows, the fewest that can tell a slow part from the VAR.
FEWEST_STEPS = 16
# This many random patterns stand for all the fine ones in a sum of squares (Hutchinson, 1989).
_PROBES = 16
# After this share of the VAR's burn-in, under a thousandth of a correlation is left. The residual
# needs this many lags at least.
_LAGS_A_BURN_IN, _FEWEST_LAGS = 0.75, 48
# Windows are not independent normal samples, so a pattern must beat chance by this factor.
_MARGIN = 1.3
# A pattern with less than this share of the variance is taken to be empty.
_EMPTY = 1e-4


@dataclass(frozen=True)
class InTime:
    """What has been estimated before anything in space."""

    law: Tukey
    spread: SpreadMoments
    wanted: PointCorrelations
    latent: LatentCorrelations
    whole: FastPart  # the VAR that leaves nothing to a slow part


@dataclass(frozen=True)
class FastFit(InTime):
    """The model as it would be with no slow part."""

    spec: ModelSpec
    products: Products
    smooth: SlepianPart
    residual_ar1: ndarray
    drawn_bases: ndarray  # (field, mode, point): what the coefficients give the points

    @cached_property
    def grams(self) -> ndarray:
        """(field, mode, mode): the products of the modes as they are drawn, summed over points."""
        return self.drawn_bases @ self.drawn_bases.swapaxes(1, 2)

    @property
    def variance(self) -> ndarray:
        """Σ m₂ R / (R − 1) T, at each (field, point)."""
        return self.spread.m2 * self.spec.members / self.latent.maps


@dataclass(frozen=True)
class Covariances:
    """In the data's units, at each lag or for each level of windows."""

    broad: ndarray  # (..., field × pattern, field × pattern)
    pooled: ndarray  # (..., field, field), summed over points


def observed_windows(fit: FastFit, sums: MomentSums) -> tuple[Windowing, Covariances, ndarray]:
    """The record's windows; Σ S Sᵀ/n for one map; and the `attenuation` of a constant over them.

    Steps from format 1 are in no window, so each field is scaled up by its share of Σ m₂.
    """
    spec, totals = fit.spec, windows.totals(sums.windows, fit.spec.smooth_patterns)
    step_indices = runs.steps_in(runs.without(sums.runs, sums.inherited.runs))
    lags = max(int(_LAGS_A_BURN_IN * fit.whole.var.burn_in), _FEWEST_LAGS, spec.order + 1)
    # Forecasts with more members count as more steps than they have.
    counted = totals.count * (len(step_indices) / (sums.steps - runs.length(sums.inherited.runs)))
    windowing = windowing_of(step_indices, counted, lags, runs.longest_record(sums.runs))
    m2, levels = fit.spread.m2.sum(axis=1), windowing.levels
    scale = np.sqrt(ratio(m2, m2 - sums.inherited.m2.sum(axis=0), 1))
    by_pattern = np.repeat(scale, len(spec.patterns))
    observed = Covariances(
        totals.broad[levels] * np.outer(by_pattern, by_pattern) / fit.latent.maps,
        totals.pooled[levels] * np.outer(scale, scale) / fit.latent.maps,
    )
    kept = attenuation_over(fit.spread, ratio(totals.spread[levels] * scale**2, m2, 1))
    return windowing, observed, kept


def on_entries(fit: FastFit, functions: ndarray) -> ndarray:
    """(entry, field × pattern): what patterns take from the normals, given what from each mode."""
    return np.sqrt(fit.law.variance)[:, None] * scipy.linalg.block_diag(*functions)


def fast_autocovariances(fit: FastFit, fast: FastPart, slow: SlowShares, lags: int) -> Covariances:
    """Those of this VAR, and of the AR(1) that these slow shares leave of the residual."""
    patterns, fields = fit.spec.patterns, fit.spec.fields
    count, points = patterns.shape
    probes = Noise(0, 0, np.dtype(float)).normals(Use.PROBE, 0, 0, (_PROBES, points))
    probes -= probes @ patterns.T @ patterns
    at_points = fit.drawn_bases @ np.vstack([patterns, probes / np.sqrt(_PROBES)]).T
    vectors = on_entries(fit, np.concatenate([fit.spec.on_patterns, at_points], axis=2))
    found = autocovariances(fast.var, fast.lagged, vectors, lags)
    found = found.reshape(lags, fields, -1, fields, 2 * count + _PROBES)
    pooled = np.einsum("lfpgp->lfg", found[:, :, count:, :, count:])
    share, ar1 = fast_residual(fit.residual_ar1, slow)
    size = fit.smooth.residual_share * fit.variance * share
    for lag in range(lags):
        pooled[lag] += np.diag(size.sum(axis=1))
        size = size * ar1
    return Covariances(found[:, :, :count, :, :count].reshape(lags, fields * count, -1), pooled)


def expected_windows(windowing: Windowing, lagged: Covariances) -> Covariances:
    """Σ_h (the weight of lag h) · (Γ(h) + Γ(h)ᵀ) / 2, at each level."""
    found = (np.tensordot(windowing.by_lag, q, axes=1) for q in (lagged.broad, lagged.pooled))
    return Covariances(*((q + q.swapaxes(1, 2)) / 2 for q in found))


def clearest_level(windowing: Windowing, observed: Covariances, expected: Covariances) -> int:
    """That with the largest (1 − expected / observed) · windows^{1/4}, for any field's patterns."""
    levels, fields = observed.pooled.shape[:2]
    due, found = (
        np.einsum("lii->li", q.broad).reshape(levels, fields, -1).sum(2)
        for q in (expected, observed)
    )
    slow = np.maximum(1 - ratio(due, found, 1), 1e-3).max(axis=1)
    return int(np.argmax(slow * windowing.counts[1:] ** 0.25))


def leading_directions(fit: FastFit, observed: ndarray, expected: ndarray, windows: int) -> ndarray:
    """(field × pattern, direction): each field's area mean, and the patterns that stand out.

    By chance alone, the variance of the most favoured of p patterns in n samples is about
    (1 + √(p/n))² times what is expected (Marchenko and Pastur, 1967). Each has unit variance.
    """
    spec, count, found = fit.spec, len(fit.spec.patterns), []
    functions = scipy.linalg.block_diag(*spec.on_patterns)
    covariance = functions.T @ fit.products.lags.covariance @ functions / fit.latent.maps
    for field in range(spec.fields):
        block, area = (slice(field * count, (field + 1) * count),) * 2, np.eye(count, 1)
        others = np.eye(count) - area * ratio(covariance[block][0], covariance[block][0, 0])
        values, vectors = np.linalg.eigh(others.T @ expected[block] @ others)
        real = values > _EMPTY * np.trace(expected[block])
        white = others @ vectors[:, real] / np.sqrt(values[real])
        excess, vectors = np.linalg.eigh(white.T @ observed[block] @ white)
        chance = (1 + np.sqrt(real.sum() / ((spec.members - 1) * windows))) ** 2
        chosen = np.hstack([area, white @ vectors[:, excess > _MARGIN * chance]])
        largest = chosen[np.abs(chosen).argmax(axis=0), np.arange(chosen.shape[1])]
        found.append(chosen * np.sign(largest))
    directions = scipy.linalg.block_diag(*found)
    return ratio(directions, np.sqrt(np.maximum(along(directions, covariance), 0)))


def along(directions: ndarray, matrices: ndarray) -> ndarray:
    """dᵀ M d for each column d."""
    return (directions * (matrices @ directions)).sum(axis=-2)


def field_of_series(spec: ModelSpec, directions: ndarray) -> ndarray:
    """The series are first the directions, and then each field's pooled points."""
    return np.r_[np.abs(directions).argmax(axis=0) // len(spec.patterns), np.arange(spec.fields)]


def autocorrelations(directions: ndarray, lagged: Covariances) -> ndarray:
    """(lag from 0, series)."""
    found = np.hstack([along(directions, lagged.broad), np.einsum("lff->lf", lagged.pooled)])
    rho = ratio(found, found[0])
    rho[0] = 1
    return rho


def observed_bands(
    fit: FastFit,
    windowing: Windowing,
    observed: Covariances,
    lagged: Covariances,
    directions: ndarray,
    kept_by_level: ndarray,
) -> Bands:
    """Each series' bands, with how much the spread, the law and bounds weaken its correlations."""
    spec, field_of = fit.spec, field_of_series(fit.spec, directions)
    pooled = ratio(np.einsum("lff->lf", observed.pooled), fit.variance.sum(axis=1))
    power = np.hstack([along(directions, observed.broad), pooled])
    response = _weak_response(fit)
    by_lag = np.vstack([np.ones(spec.fields), fit.wanted.attenuation_in_time[1:] * response])
    lags = np.minimum(np.arange(windowing.by_lag.shape[1]), len(by_lag) - 1)
    by_level = kept_by_level * response * fit.wanted.linear_share
    reach = [4 * spacing or np.inf for spacing in windowing.spacings]
    within = np.minimum.outer(np.arange(len(power)), np.searchsorted(windowing.lengths, reach))
    # What weakens a broad pattern at one step has been made up for, and is no loss in time.
    at_once = fit.smooth.area_attenuation[field_of]
    at_once[-spec.fields :] = 1
    fast = np.minimum(by_lag[lags][:, field_of] / at_once, 1)
    if fit.spread.attenuation_lasting is not None:
        # So a pattern loses less than a point does, but at the same pace.
        pace = ratio(1 - by_lag[lags], 1 - by_lag[-1], 1)[:, field_of]
        fast = 1 - pace * (1 - np.minimum(by_lag[-1, field_of] / at_once, 1))
    freedom = np.ones_like(power)
    freedom[:, -spec.fields :] = _independent_points(fit, windowing, lagged)
    return Bands(
        windowing=windowing,
        observed=bands(power) * power.any(axis=0),
        freedom=freedom * (spec.members - 1),
        first_lags=autocorrelations(directions, lagged)[1 : spec.order + 1],
        fast_attenuation=fast,
        slow_attenuation=np.minimum(by_level[within][..., field_of] / at_once, 1),
    )


def _weak_response(fit: FastFit) -> ndarray:
    """dρ_coefficients / dρ_normals at 0, averaged over each field's modes."""
    weights, weak = fit.latent.weights, 1e-3
    latent = latent_autocorrelation(fit.law, np.full(weights.size, weak))
    return (weak / latent.reshape(weights.shape) * weights).sum(axis=1)


def _independent_points(fit: FastFit, windowing: Windowing, lagged: Covariances) -> ndarray:
    """(level, field): about how many independent series a field's points pool.

    For a covariance C that is (tr C)² / tr C² (Bretherton and others, 1999), which is halved here
    for heavy tails. Long windows leave mostly broad patterns.
    """
    spec, by_lag = fit.spec, windowing.by_lag
    blocks = by_field(fit.products.lags.covariance, len(spec.basis))
    blocks = spec.in_modes(np.einsum("ffab->fab", blocks))
    usual = ratio(np.einsum("faa->f", blocks) ** 2, np.square(blocks).sum(axis=(1, 2)))
    shape = (spec.fields, len(spec.patterns)) * 2
    broad = np.tensordot(by_lag, np.einsum("lfafb->lfab", lagged.broad.reshape(-1, *shape)), 1)
    whole = by_lag @ np.einsum("lff->lf", lagged.pooled)
    fine = whole - np.einsum("lfaa->lf", broad)
    pooled = ratio(whole**2, np.square(broad).sum(axis=(2, 3)) + ratio(fine**2, usual))
    return np.maximum(pooled / 2, 1)
