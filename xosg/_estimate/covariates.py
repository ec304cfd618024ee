"""The slow coefficients of the covariates, and the slow part's seasonal amplitude.

The contrasts are taken to covariates that are orthonormal at each point, scaled by its spread, and
pooled over the points. White noise then gives each band the same covariance. What the slower bands
have beyond that, if it is more than chance gives, is the covariance of the coefficients.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate.bands import Bands, bands_of, components, evidence, variances
from xosg._model import covariates, lattice
from xosg._model.covariates import (
    DRAWN,
    KNOT_DAYS,
    MEAN,
    OFFSET,
    SEASON,
    SlowCoefficients,
    SlowScaling,
)
from xosg._model.model import Model
from xosg._numerics import runs
from xosg._numerics.arrays import matrix_root, ratio
from xosg._statistics.covariates import FINEST, QUARTER_DAYS, CovariateSums, layout
from xosg._statistics.moments import MomentSums

# Fewer days than this hold nothing slow.
FEWEST_DAYS = 48
# The fall in deviance that shows an effect, to which 2 log(the number of series tried) is added.
_EVIDENCE = 8.5
# Once some field has shown an effect, this much will do for each of the others.
_FURTHER_EVIDENCE = 3.0
# No band's variance is taken to be known, or modelled, better than this.
_MISFIT = 0.05
# A harmonic is left out if the record shows less of its variance than this. In full, that is ½.
_LEAST_HARMONIC = 0.1
# A mean that varies by less than this share of its size is rounding.
_LEAST_VARIATION = 3e-5
# What slow offsets leave in the mean's contrasts is only roughly known, so twice that is allowed.
_LEAK_MARGIN = 2.0
# The prior standard deviation of each κ. With |κ| = 3, one season has 20 times another's amplitude.
_USUAL_SEASON = 3.0
# Added to what must be inverted, relative to its diagonal.
_RIDGE = 0.01
# Patterns come from at most this many members, and each slow band gives them at least this weight.
_MOST_MEMBERS, _LEAST_WEIGHT = 16, 0.05
# Near a bound the spread follows the mean, and e is not linear. Beyond this share, there is no β.
_MOST_NEAR_BOUND = 0.2
# A changing spread is taken to leave at least this much of a long mean's variance.
_LEAST_KEPT = 0.25
# The coefficients whose size varies together from point to point.
_GROUPS = [0], [1, 2], [3]


@dataclass(frozen=True)
class Record:
    """What the estimate needs to know beside the sums."""

    step_indices: ndarray
    steps_a_day: float
    spacings: ndarray  # of the plain slow part, in steps
    shares: ndarray  # its share of the variance, (spacing, field)
    attenuation: ndarray  # (E ŝ)² / E ŝ² for each field: what a changing ŝ leaves of long means
    usable: ndarray  # whether each field is far enough from any bound


@dataclass(frozen=True)
class _Contrasts:
    """Of the drawn covariates. A *series* is one covariate of one field."""

    bands: Bands
    transform: ndarray  # (covariate, raw covariate, field, point)
    rows: list[ndarray]  # for each band, (contrast and member, covariate, field, point)
    power: ndarray  # (band, covariate, field): the sum of their squares, averaged over points
    leak: ndarray  # the part of that which slow offsets explain
    freedom: ndarray


def with_covariates(
    model: Model, sums: MomentSums, spread_weight: ndarray, steps_a_day: float
) -> Model:
    """The model, with whatever its sums of covariates show.

    ŝ varies `spread_weight` (field, point) times as much as the ensemble's own spread does.
    """
    if sums.covariates is None:
        return model
    own, slow, none = sums.covariates, model.process.slow, np.zeros((0, len(spread_weight)))
    of_spread = ratio(own.gram[OFFSET, OFFSET] ** 2, own.steps * own.variance, 1)
    record = Record(
        step_indices=runs.steps_in(sums.runs),
        steps_a_day=steps_a_day,
        spacings=slow.spacings if slow else none[:, 0],
        shares=slow.shares if slow else none,
        attenuation=np.maximum(1 - spread_weight**2 * (1 - of_spread), _LEAST_KEPT).mean(axis=1),
        usable=model.near_bound < _MOST_NEAR_BOUND,
    )
    scaling, coefficients = slow_covariates(own, record)
    return replace(
        model, process=replace(model.process, scaling=scaling), coefficients=coefficients
    )


def slow_covariates(
    sums: CovariateSums, record: Record
) -> tuple[SlowScaling | None, SlowCoefficients | None]:
    """Neither, unless some field shows an effect of the hour, the mean or the season."""
    if record.steps_a_day < 1 or sums.steps < FEWEST_DAYS * record.steps_a_day:
        return None, None
    days = ((record.step_indices + 0.5) // record.steps_a_day).astype(np.int64)
    days, steps = np.unique(days[days == days.clip(*sums.span)], return_counts=True)
    angle = 2 * np.pi * (days + 0.5) / sums.days_a_year
    season, steps = np.c_[np.cos(angle), np.sin(angle)], steps * sums.steps / steps.sum()
    found = _contrasts(sums, bands_of(days, steps, season, len(sums.anomalies)))
    varying = (found.power > 1e-6).all(axis=0) & record.usable
    of_fields, of_covariates = _evidence(found, varying)
    season, of_spread, of_seasons = _seasons(sums, found, record, varying[OFFSET])
    if max(of_covariates, of_seasons.max() - 2 * np.log(len(of_seasons))) < _EVIDENCE:
        return None, None
    shown = varying & (of_fields > _FURTHER_EVIDENCE)
    covariance, predicted = _covariances(found, shown)
    season, fitted = season * (of_seasons > _FURTHER_EVIDENCE)[:, None], record.shares.sum(axis=0)
    clock = record.steps_a_day, sums.days_a_year
    scaling = SlowScaling(1 - predicted, season, of_spread, fitted, fitted, *clock)
    scaled = (record.shares * scaling.gains(record.spacings) ** 2).sum(axis=0)
    scaling = replace(scaling, scaled=scaled)
    if not shown.any():
        return scaling, None
    roots = _roots(covariance, found.bands.spacings, scaling, record)[..., shown.ravel()]
    patterns = _patterns(found, shown, len(sums.anomalies))
    at_points = np.einsum("iap,ibp->pab", patterns, patterns, optimize=True)
    by_scale = np.einsum("skfa,pab,slfb->sklfp", roots, at_points, roots, optimize=True)
    gains = _point_gains(found, by_scale)
    # On a straight line between values that correlate by ρ, the mean variance is (2 + ρ) / 3.
    lines = [(2 + lattice.correlation(spacing, KNOT_DAYS)) / 3 for spacing in found.bands.spacings]
    return scaling, SlowCoefficients(
        spacings=found.bands.spacings,
        patterns=patterns.astype(sums.anomalies.dtype),
        roots=roots,
        covariates=(found.transform * gains[:, None]).astype(sums.anomalies.dtype),
        covariance=np.tensordot(lines, by_scale, axes=1).astype(sums.anomalies.dtype),
    )


def _orthonormal(gram: ndarray) -> ndarray:
    """Gram-Schmidt at each point: (covariate, raw covariate, field, point), 0 for any left out.

    The weights are the spread's, since a member's e is multiplied by that. So the coefficients of
    the other covariates add nothing to the record's mean.
    """
    gram = ratio(gram, gram[OFFSET, OFFSET])
    found = np.zeros_like(gram)
    for k, unit in enumerate(np.eye(len(gram))):
        along = np.einsum("jlfp,lfp->jfp", found, gram[k])
        left = unit[:, None, None] - np.einsum("jfp,jlfp->lfp", along, found)
        variance = gram[k, k] - np.square(along).sum(axis=0)
        least = _LEAST_VARIATION**2 * gram[k, k] if k == MEAN else _LEAST_HARMONIC
        found[k] = ratio(left, np.sqrt(np.where(variance > least, variance, 0)))
    return found


def _rows(sums: CovariateSums, bands: Bands, values: ndarray) -> list[ndarray]:
    """From contrasts (contrast, covariate, member, field, point) to `_Contrasts.rows`."""
    values = ratio(values, np.sqrt(sums.variance * (values.shape[2] - 1))).swapaxes(1, 2)
    return [np.tensordot(own, values, 1).reshape(-1, *values.shape[2:]) for own in bands.weights]


def _contrasts(sums: CovariateSums, bands: Bands) -> _Contrasts:
    transform = _orthonormal(sums.gram)[DRAWN]
    rows = _rows(sums, bands, np.einsum("klfp,clmfp->ckmfp", transform, sums.anomalies))
    power = np.stack([np.square(own).sum(axis=0).mean(axis=-1) for own in rows])
    samples = (sums.anomalies.shape[2] - 1) * bands.independent[:, None, None]
    samples = samples * np.stack([_independent_points(own) for own in rows])
    leak = np.zeros_like(power)
    leak[:, -1] = _leak(sums, bands, transform[-1], power)
    return _Contrasts(bands, transform, rows, power, leak, 1 / (1 / samples + _MISFIT**2 / 2))


def _independent_points(rows: ndarray) -> ndarray:
    """(tr C)² / tr C² for the points' covariance C: one over the mean cos² between two maps."""
    maps = np.moveaxis(rows, 0, -2)
    products, apart = maps @ maps.mT, 1 - np.eye(len(rows))
    squares = products.diagonal(axis1=-2, axis2=-1)
    whole = ((squares @ apart) * squares).sum(axis=-1)
    return ratio(whole, (np.square(products) * apart).sum(axis=(-2, -1)), 1)


def _leak(sums: CovariateSums, bands: Bands, centring: ndarray, power: ndarray) -> ndarray:
    """What the mean's contrasts (band, field) gain because both it and the offsets persist.

    A product of independent series lasts as long as the briefer of them. So each band's share of
    the mean's variance counts with the offsets' power in that band or this, whichever is faster.
    """
    centred = np.tensordot(sums.calendar, centring[:MEAN], axes=1) + sums.mean * centring[MEAN]
    squares, (band, _) = np.square(centred).mean(axis=-1), layout(FINEST)
    steps_a_day = sums.steps / (np.ptp(sums.span) + 1)
    window = np.minimum(4 * QUARTER_DAYS[bands.numbers[:-1]] * steps_a_day, sums.steps)
    shares = np.stack([squares[band == number].sum(axis=0) for number in bands.numbers[:-1]])
    shares /= window[:, None] * sums.steps
    shares /= np.maximum(shares.sum(axis=0), 1)
    beyond = np.maximum(power - power[0], 0)
    faster = np.minimum.outer(np.arange(len(power)), np.arange(len(shares)))
    return np.minimum(_LEAK_MARGIN * (shares * beyond[faster, OFFSET]).sum(axis=1), beyond[:, -1])


def _evidence(found: _Contrasts, varying: ndarray) -> tuple[ndarray, float]:
    """Each field's best evidence of slow coefficients; and the best of all, less what trying gains.

    Each series is tried alone, pooled with its field's others, and pooled with all.
    """
    covariate, field = np.nonzero(varying[1:])
    if not len(field):
        return np.zeros(varying.shape[1]), 0
    own = np.unique(field)[:, None] == field
    pools = np.vstack([np.eye(len(field)), own, np.ones(len(field))]).T
    power, leak, freedom = (
        a[:, covariate + 1, field] for a in (found.power, found.leak, found.freedom)
    )
    white = (power * freedom)[:2].sum(axis=0) / freedom[:2].sum(axis=0)
    gain = evidence(
        power / white @ pools, leak / white @ pools, found.bands.response, freedom @ pools
    )
    best = np.zeros(varying.shape[1])
    np.maximum.at(best, np.r_[field, np.unique(field)], gain[:-1])
    return best, gain.max() - 2 * np.log(len(field))


def _circular_mean(season: ndarray) -> ndarray:
    """The mean of (cos, sin) under the weight exp(κ · (cos, sin)), as in von Mises's law."""
    size = np.linalg.norm(season, axis=-1, keepdims=True)
    return ratio(season, size) * scipy.special.i1e(size) / scipy.special.i0e(size)


def _seasons(
    sums: CovariateSums, found: _Contrasts, record: Record, varying: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """κ, the spread's own κ, and the evidence: for fields with a plain slow part, over a year."""
    season, gains = np.zeros((len(varying), 2)), np.zeros(len(varying))
    _, cosine, sine, *_ = sums.calendar[-1] / sums.steps
    fields = np.flatnonzero(varying & record.shares.any(axis=0))
    # Ten months of a year have a mean (cos, sin) of this size.
    if np.hypot(cosine, sine) > 0.2 or not len(fields):
        return season, season, gains
    rows = _rows(sums, found.bands, sums.anomalies[:, : SEASON.stop])
    products = np.stack([(own[:, :1] * own[:, SEASON]).sum(axis=0).mean(axis=-1) for own in rows])
    squares = np.stack([np.square(own[:, SEASON]).sum(axis=0).mean(axis=-1) for own in rows])
    # The spread goes as exp(½ κ · (cos, sin)), whose circular mean is about κ / 4.
    weighted = ratio(sums.gram[OFFSET, SEASON], sums.gram[OFFSET, OFFSET]).mean(axis=-1)
    of_spread = 4 * weighted.T
    power, freedom = found.power[:, OFFSET, fields], found.freedom[:, OFFSET, fields]
    parts = variances(power, 0 * power, found.bands.response, freedom)
    order = np.r_[1, covariates.seasonal_order(found.bands.spacings)]
    for column, field in enumerate(fields):
        shares = found.bands.response * parts[:, column]
        shares /= shares.sum(axis=1, keepdims=True)
        observed = products[..., field] / power[:, column, None]
        observed -= np.einsum("bs,bsw->bw", shares, found.bands.seasons)
        scatter = np.maximum(squares[..., field] / power[:, column, None], 0.5)
        error = np.sqrt(scatter / freedom[:, column, None] + _MISFIT**2)
        season[field], gains[field] = _season(observed, error, shares, order, of_spread[field])
    return season, of_spread, gains


def _season(
    observed: ndarray, error: ndarray, shares: ndarray, order: ndarray, of_spread: ndarray
) -> tuple[ndarray, float]:
    """κ from E z₁ z_season / E z₁² in each band, and how far it lowers χ².

    That ratio is the mean of (cos, sin), weighted by the variance at each season. White noise has
    the spread's season alone, and each slow process has A's too. `shares` is (band, process).
    """
    slow = np.arange(len(order))[:, None] > 0

    def misfit(season: ndarray) -> ndarray:
        expected = shares @ _circular_mean(order[:, None] * (of_spread + slow * season))
        return np.r_[((observed - expected) / error).ravel(), season / _USUAL_SEASON]

    best = scipy.optimize.least_squares(misfit, np.zeros(2), method="lm", xtol=1e-12, ftol=1e-12)
    return best.x, np.square(misfit(np.zeros(2))).sum() - 2 * best.cost


def _covariances(found: _Contrasts, shown: ndarray) -> tuple[ndarray, ndarray]:
    """Those of the coefficients (scale, series, series), and each field's R².

    Of the offsets, only the part that the other coefficients predict is kept: the share R².
    """
    response, (count, fields), chosen = found.bands.response, shown.shape, np.flatnonzero(shown)
    whole = np.zeros((response.shape[1] - 1, count * fields, count * fields))
    if not len(chosen):
        return whole, np.zeros(fields)
    rows = [own[:, shown] for own in found.rows]
    observed = np.stack([np.tensordot(own, own, ([0, 2], [0, 2])) for own in rows])
    observed *= (1 - _RIDGE + _RIDGE * np.eye(len(chosen))) / found.rows[0].shape[-1]
    known = found.leak[:, shown, None] * np.eye(len(chosen))
    freedom = found.freedom[:, shown].mean(axis=1)
    whole[:, chosen[:, None], chosen] = components(observed, known, response, freedom)[1:]
    offsets, others = whole[:, :fields, :fields].copy(), whole[:, fields:, fields:]
    steadied = others * (1 + _RIDGE * np.eye(others.shape[-1]))
    across = whole[:, :fields, fields:]
    whole[:, :fields, :fields] = across @ np.linalg.pinv(steadied, hermitian=True) @ across.mT
    # Each time scale counts by its part in the bands, slow or fast.
    weight = ratio(response[:, 1:, None], found.power[:, None, OFFSET]).sum(axis=0)
    predicted, total = (
        np.einsum("sff,sf->f", x[:, :fields, :fields], weight) for x in (whole, offsets)
    )
    return whole, ratio(predicted, total)


def _roots(covariance: ndarray, spacings: ndarray, scaling: SlowScaling, record: Record) -> ndarray:
    """(scale, covariate, field, shock). The offsets get just what the plain slow part gives up."""
    roots = matrix_root(covariance).reshape(len(spacings), len(DRAWN), -1, covariance.shape[-1])
    given_up = _regrouped(record.spacings / scaling.steps_a_day, spacings) @ record.shares
    factors = np.broadcast_to(1 / record.attenuation, roots.shape[:-1]).copy()
    factors[:, OFFSET] = ratio((1 - scaling.kept) * given_up, np.square(roots[:, OFFSET]).sum(-1))
    factors[:, :-1] *= scaling.restoring(spacings)[:, None]
    factors[:, -1] *= replace(scaling, season=covariates.MEAN_POWER * scaling.season).restoring(
        spacings
    )
    return roots * np.sqrt(factors)[..., None]


def _regrouped(days: ndarray, spacings: ndarray) -> ndarray:
    """(spacing, day): shares out processes among the nearest spacings, keeping variance × spacing.

    That product is what a process adds to the variance of long means.
    """
    finite, units = spacings[:-1], np.eye(len(spacings))
    # Beyond the longest spacing, a process is more and more of a constant.
    known = np.r_[0, finite, 4 * finite.max(initial=1)]
    wanted = np.where(days == lattice.CONSTANT, known[-1], days)
    return np.stack([np.interp(wanted, known, np.r_[0, unit]) for unit in units])


def _patterns(found: _Contrasts, shown: ndarray, count: int) -> ndarray:
    """(pattern, shown series, point): the members' maps in the slow bands, whitened as a whole.

    A band counts by its signal over its noise. Its contrasts are added up to the one that regions
    of every size have. Uniform maps make sure that the patterns span all the series.
    """
    (band, number), points, maps = layout(count), found.rows[0].shape[-1], []
    weights = np.maximum(ratio(found.power - found.leak, found.power[0]) - 1, _LEAST_WEIGHT)
    for index, own in list(enumerate(found.bands.numbers))[1:]:
        shared = number[band == own] % 3 == 0
        rows = found.rows[index][:, shown].reshape(len(shared), -1, shown.sum(), points)
        rows = rows[shared, :_MOST_MEMBERS].sum(axis=0)
        size = np.sqrt(np.square(rows).sum(axis=0).mean(axis=-1, keepdims=True))
        maps.append(ratio(rows, size) * weights[index][shown, None])
    uniform = _RIDGE * _LEAST_WEIGHT * np.eye(shown.sum())[..., None] * np.ones(points)
    patterns = np.concatenate([*maps, uniform])
    covariance = np.tensordot(patterns, patterns, ([0, 2], [0, 2])) / points
    return np.linalg.inv(matrix_root(covariance)) @ patterns


def _point_gains(found: _Contrasts, by_scale: ndarray) -> ndarray:
    """Factors (covariate, field, point) that give each point the strength that it shows.

    That is its power beyond the first band's, over the pooled one. It is shrunk towards 1 by the
    share of its variance between points that sampling explains.
    """
    bands = found.bands
    power = np.stack([np.square(own).sum(axis=0) for own in found.rows])
    members = len(found.rows[-1])
    has = np.einsum("s,skkfp->kfp", bands.independent @ bands.response[:, 1:], by_scale)
    gains = np.ones_like(has)
    for group in _GROUPS:
        own, freedom = power[:, group].sum(axis=1), (members - 1) * len(group) * bands.independent
        pooled = own.mean(axis=-1, keepdims=True)
        weight = ratio(np.maximum(pooled - pooled[0], 0), pooled**2) * freedom[:, None, None]
        weight[0] = -weight.sum(axis=0)
        terms = ratio(weight, (weight * pooled).sum(axis=0)) * own
        noise = np.tensordot(2 / (freedom + 2), np.square(terms).mean(axis=-1), axes=1)
        strength = terms.sum(axis=0)
        real = np.maximum(1 - ratio(noise, strength.var(axis=-1), 1), 0)[:, None]
        strength = np.maximum(1 + real * (strength - 1), 0)
        drawn = has[group].sum(axis=0)
        scale = ratio(drawn.mean(axis=-1), strength.mean(axis=-1))[:, None]
        gains[group] = np.sqrt(ratio(strength * scale, drawn))
    return gains
