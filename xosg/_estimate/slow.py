"""Slow variability: the offsets that members keep for weeks or years.

The normals behind the coefficients are the VAR plus slow processes, on lattices of 4, 16, 32, ...
steps and a constant. Their variance is taken out of the VAR's, so a single step, and its first
lags, stay as the data have them. The leading patterns each get their own shares. What those leave
of the pooled points' share, the remainder, goes where anomalies persist.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from xosg._estimate import slow_evidence as evidence
from xosg._estimate import time_scales
from xosg._estimate.dynamics import FastPart, without_slow_part
from xosg._estimate.processes import constant_precision
from xosg._estimate.residual import SlowShares
from xosg._estimate.slow_evidence import FEWEST_STEPS, Covariances, FastFit
from xosg._estimate.time_scales import MOST_SLOW, Bands
from xosg._estimate.windowing import Windowing
from xosg._model import lattice
from xosg._model.slow import SlowModes
from xosg._numerics.arrays import matrix_root, ratio
from xosg._statistics.moments import MomentSums

# The fall in deviance that shows a slow part. Chance gives it to about one field in a hundred.
_EVIDENCE = 10.0
# Even what does not persist at all may have this share of the slow part's usual strength.
_LEAST_PERSISTENCE = 0.05
# A time scale is not drawn if it adds less than this to the variance of any mean.
_NEGLIGIBLE = 0.003
# Where windows show no excess, this much of their whole covariance gives the correlation.
_STAND_IN = 0.1
# Eigenvalues below this, of variances near 1, are rounding. No time scale takes quite all the room.
_EMPTY, _NEARLY_ALL = 1e-5, 0.999


@dataclass(frozen=True)
class _Shapes:
    """The slow part's patterns in space, which do not depend on its shares."""

    leading: ndarray  # (direction, entry): independent, and each as large as the first lags allow
    whitening: ndarray  # from the directions to those
    leading_correlation: ndarray  # between the directions
    remainder: ndarray  # (entry, entry)
    residual: ndarray  # (field, point): the residual's shares, at the remainder's unit strength
    remainder_whitening: ndarray  # from shares of the fields' variances to strengths
    remainder_correlation: ndarray  # between the fields
    largest: float  # the largest share of anything's variance at unit strength


def slow_part(fit: FastFit, sums: MomentSums) -> tuple[FastPart, SlowModes | None, SlowShares]:
    """The VAR that is left, the modes' slow part, and the residual's.

    Shares are fitted with an autoregression in place of each series' fast part. The VAR is then
    fitted again, and the difference between the two corrects a second round.
    """
    if sums.length < FEWEST_STEPS:
        return fit.whole, None, {}
    windowing, observed, kept = evidence.observed_windows(fit, sums)
    lags, fields = windowing.by_lag.shape[1], fit.spec.fields
    lagged = evidence.fast_autocovariances(fit, fit.whole, {}, lags)
    expected = evidence.expected_windows(windowing, lagged)
    level = evidence.clearest_level(windowing, observed, expected)
    clearest = [Covariances(q.broad[level], q.pooled[level]) for q in (observed, expected)]
    directions = evidence.leading_directions(
        fit, clearest[0].broad, clearest[1].broad, windowing.counts[level + 1]
    )
    series = evidence.observed_bands(fit, windowing, observed, lagged, directions, kept)
    rho = evidence.autocorrelations(directions, lagged)
    shares = none = np.zeros((len(windowing.spacings), rho.shape[1]))
    series = _corrected(series, rho, none)
    earned = _earned(time_scales.evidence(series), evidence.field_of_series(fit.spec, directions))
    if not earned.any():
        return fit.whole, None, {}

    shapes = _shapes(fit, directions, *clearest)
    for last in (False, True):
        shares = time_scales.fitted_shares(series, shares, none)
        leading, least = _leading_factors(shapes, (shares * earned)[:, :-fields]), none.copy()
        least[:, -fields:] = [_pooled(fit, factor).diagonal() for factor in leading]
        shares = time_scales.fitted_shares(series, shares, ratio(least, earned)) * earned
        left = np.maximum(shares - least, 0)[:, -fields:]
        strengths = _strengths(shapes, left) * _worth_drawing(windowing, rho, left)[:, None, None]
        spacings = np.array(windowing.spacings, np.int64)
        slow = SlowModes(spacings, leading, strengths, shapes.remainder, least[:, -fields:] + left)
        residual = {
            spacing: strength.diagonal()[:, None] * shapes.residual
            for spacing, strength in zip(windowing.spacings, strengths, strict=True)
            if strength.any()
        }
        fast = without_slow_part(fit.latent, fit.whole, _autocovariances(slow, fit.spec.order))
        if not last:
            again = evidence.fast_autocovariances(fit, fast, residual, lags)
            series = _corrected(series, evidence.autocorrelations(directions, again), shares)
    return fast, slow, residual


def _corrected(series: Bands, autocorrelation: ndarray, shares: ndarray) -> Bands:
    """With the ratio of the VAR's bands to the autoregression's, within a factor of two."""
    actual = time_scales.fast_bands(series, autocorrelation)
    stand_in = time_scales.autoregression_bands(series, shares)
    return replace(series, correction=np.clip(actual / stand_in, 0.5, 2))


def _earned(gains: ndarray, field_of: ndarray) -> ndarray:
    """1 − (threshold / evidence)⁶ of each series' shares is kept, so a marginal case moves little.

    A field's best evidence speaks for all its series.
    """
    best = np.array([gains[field_of == field].max() for field in field_of])
    return 1 - (_EVIDENCE / np.maximum(best, _EVIDENCE)) ** 6


def _shapes(
    fit: FastFit, directions: ndarray, observed: Covariances, expected: Covariances
) -> _Shapes:
    """Among the normals, whitened by the room (`constant_precision`) that the first lags leave.

    A slow part cannot exceed the covariance at the VAR's last lag, so the remainder is shaped like
    that, less the leading patterns. In the residual it is shaped like lag 1.
    """
    values, vectors = np.linalg.eigh(constant_precision(fit.whole.lagged))
    root, inverse = (vectors / np.sqrt(values)) @ vectors.T, (vectors * np.sqrt(values)) @ vectors.T
    white = evidence.on_entries(fit, fit.spec.on_patterns) @ directions
    white = root @ ratio(white, np.sqrt(evidence.along(white, fit.whole.lagged[0])))
    whitening = _inverse_root(white.T @ white)
    leading = white @ whitening

    others = np.eye(len(root)) - leading @ leading.T
    lasting = others @ inverse @ fit.whole.lagged[-1] @ inverse @ others
    values, vectors = np.linalg.eigh((lasting + lasting.T) / 2)
    values = np.clip(values, _LEAST_PERSISTENCE, 1)
    remainder = (vectors * np.sqrt(values)) @ vectors.T @ others @ root
    share, variance = fit.smooth.residual_share, fit.variance.sum(axis=1)
    residual = np.clip(fit.residual_ar1, _LEAST_PERSISTENCE, 1) if fit.spec.order else 1.0
    residual = residual * (share > 0)
    unit = _pooled(fit, remainder)
    unit += np.diag(ratio((residual * share * fit.variance).sum(axis=1), variance))
    return _Shapes(
        leading=leading.T @ root,
        whitening=whitening,
        leading_correlation=_excess_correlation(
            *(directions.T @ q.broad @ directions for q in (observed, expected))
        ),
        remainder=remainder,
        residual=residual,
        remainder_whitening=_inverse_root(unit),
        remainder_correlation=_excess_correlation(observed.pooled, expected.pooled),
        largest=max(values.max(), residual.max()),
    )


def _leading_factors(shapes: _Shapes, shares: ndarray) -> ndarray:
    """(spacing, direction, entry): factors that give the directions their shares."""
    covariances = _covariances(shares, shapes.leading_correlation, shapes.whitening)
    return matrix_root(_at_most(covariances, MOST_SLOW)) @ shapes.leading


def _strengths(shapes: _Shapes, shares: ndarray) -> ndarray:
    """(spacing, field, field): those at which the remainder gives the fields these shares."""
    covariances = _covariances(shares, shapes.remainder_correlation, shapes.remainder_whitening)
    return _at_most(covariances, MOST_SLOW / shapes.largest)


def _covariances(shares: ndarray, correlation: ndarray, whitening: ndarray) -> ndarray:
    """W D C D W for each spacing, with D = diag(√shares)."""
    sizes = np.sqrt(shares)
    return whitening @ (sizes[:, :, None] * correlation * sizes[:, None]) @ whitening


def _worth_drawing(windowing: Windowing, autocorrelation: ndarray, shares: ndarray) -> ndarray:
    """Whether each spacing's share · Q is more than negligible beside the fast part's least Q."""
    usual = np.maximum((windowing.by_lag @ autocorrelation).min(axis=1), windowing.by_lag[:, 0] / 4)
    return shares.max(axis=1) > _NEGLIGIBLE * (usual[:, None] / windowing.slow).min(axis=0)


def _pooled(fit: FastFit, factor: ndarray) -> ndarray:
    """(field, field): what a factor of the normals gives all points, in shares of the whole."""
    basis, variance = fit.spec.basis, fit.variance.sum(axis=1)
    size = np.sqrt(ratio(fit.law.variance, np.repeat(variance, len(basis))))
    scaled = (factor * size).reshape(len(factor), fit.spec.fields, len(basis)).swapaxes(0, 1)
    return np.tensordot(scaled @ fit.grams, scaled, axes=([1, 2], [1, 2]))


def _autocovariances(slow: SlowModes, lags: int) -> ndarray:
    """Σ over the spacings of ρ(lag) · (LᵀL + Rᵀ S R), as (lag from 0, entry, entry)."""
    found = np.zeros((lags + 1, *slow.remainder.shape))
    for lag, total in enumerate(found):
        kept = np.array([lattice.correlation(s, lag) for s in slow.spacings])[:, None, None]
        factor = np.vstack(np.sqrt(kept) * slow.leading_patterns)
        total += factor.T @ factor
        if slow.strengths.any():
            root = matrix_root((kept * slow.strengths).sum(axis=0))
            mixed = (root @ slow.remainder.reshape(len(root), -1)).reshape(total.shape)
            total += mixed.T @ mixed
    return found


def _inverse_root(matrix: ndarray) -> ndarray:
    """C^{−1/2}, where variances are at most about 1. What has next to none is left out."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.where(values > _EMPTY, np.maximum(values, _EMPTY) ** -0.5, 0)) @ vectors.T


def _excess_correlation(observed: ndarray, expected: ndarray) -> ndarray:
    """The correlation of what windows have beyond what is expected: of its positive part."""
    scale = ratio(np.ones(len(expected)), np.sqrt(np.maximum(expected.diagonal(), 0)))
    observed, expected = (matrix * np.outer(scale, scale) for matrix in (observed, expected))
    whitening, root = _inverse_root(expected), matrix_root(expected)
    values, vectors = np.linalg.eigh(whitening @ observed @ whitening)
    factor = root @ vectors * np.sqrt(np.maximum(values - 1, _STAND_IN * np.abs(values)) + 1e-9)
    factor = ratio(factor, np.linalg.norm(factor, axis=1, keepdims=True))
    return factor @ factor.T


def _at_most(covariances: ndarray, most: float) -> ndarray:
    """Covariances (spacing, n, n), cut so that their total has no variance above `most`.

    The longest time scale is served first, since the VAR can stand in for the shortest.
    """
    room, kept = most * np.eye(covariances.shape[-1]), []
    for covariance in covariances[::-1]:
        whitening = _inverse_root(room)
        values, vectors = np.linalg.eigh(whitening @ covariance @ whitening)
        factor = room @ whitening @ vectors * np.sqrt(np.clip(values, 0, _NEARLY_ALL))
        kept.append(factor @ factor.T)
        room = room - kept[-1]
    return np.stack(kept[::-1])
