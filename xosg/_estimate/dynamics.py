"""The default method's VAR: always stable, however short the record."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate.law import latent_autocorrelation, latent_correlation
from xosg._estimate.persistence import Observed, sources
from xosg._estimate.pointwise import PointCorrelations
from xosg._estimate.processes import scalar_processes, scaled
from xosg._model.tukey import Tukey
from xosg._model.var import UNSTABLE, Mixture, Process, Var
from xosg._model.yule_walker import LEAST_RIDGE, long_variances, yule_walker
from xosg._numerics.arrays import ratio
from xosg._statistics.moments import short_record_weight
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec

# The shares of white noise that are tried, in turn, to mend what the Tukey inversion bent.
_RIDGES = (0.0, LEAST_RIDGE, 1e-3, 4e-3, 0.01, 0.02, 0.04, 0.08)
# Noise beyond this share would show, so each per cent more also leans a tenth on the simple model.
_UNSEEN_RIDGE, _LEANING = 0.01, 10
# A short record's partial correlations past lag 1 are mostly noise, and are capped at this.
_STRONGEST_LATER = 0.3
# Unmixing the fields' persistence exactly would overshoot. This much of the identity steadies it.
_STEADYING = 0.1
# A VAR with fewer entries costs next to nothing to draw, so it keeps all its lags.
_COSTLY = 100
# Lags are left out only if long means keep their variance to this share: at points, and over areas.
_AT_POINTS, _OVER_AREAS = 0.04, 0.1


@dataclass(frozen=True)
class LatentCorrelations:
    """Those of the normals behind the coefficients."""

    lagged: ndarray  # (lag from 0, entry, entry); only lag 0 if the simple model is all
    diagonal: ndarray  # each entry's with itself, (lag from 1, entry); NaN with no evidence
    weights: ndarray  # each mode's share of its field's variance, (field, mode)
    maps: int  # the independent maps that they come from
    simple_weight: float  # how far to shrink them towards the simple model
    observed: Observed | None = None  # for that model, unless all of a field's modes persist alike


@dataclass(frozen=True)
class FastPart:
    var: Process
    lagged: ndarray  # its own autocovariances, from lag 0


def latent_correlations(
    spec: ModelSpec,
    products: Products,
    law: Tukey,
    wanted: PointCorrelations,
    by_pattern: bool = False,
) -> LatentCorrelations:
    """The coefficients' correlations, raised for attenuation, and then taken through the law.

    At lag p they are (Σ s_t s_{t−p}ᵀ / pairs) over the standard deviations. Fields f and g keep
    a_fg √(a_f(p) a_g(p)) of them, with the attenuations a of `wanted`.
    """
    sums, modes = products.lags, len(spec.basis)
    in_time = wanted.attenuation_in_time[: spec.lags + 1]
    kept = wanted.attenuation_between * np.sqrt(in_time[:, :, None] * in_time[:, None])
    allowance = np.r_[1, ratio(sums.steps, sums.pairs)][:, None, None] / kept
    simple_weight = short_record_weight(spec, products)

    by_pattern = by_pattern and simple_weight > 0
    lags = spec.order * (by_pattern or simple_weight < 1)
    lagged = np.concatenate([sums.covariance[None], sums.lagged[:lags]])
    scale = ratio(np.ones(spec.entries), np.sqrt(lagged[0].diagonal()))
    lagged *= np.outer(scale, scale)
    blocks = lagged.reshape(len(lagged), spec.fields, modes, spec.fields, modes)
    blocks *= allowance[: len(lagged), :, None, :, None]
    np.fill_diagonal(lagged[0], 1)
    observed = None
    if by_pattern and spec.order and sums.pairs.all():
        bases = np.sqrt(law.variance).reshape(-1, modes, 1) * spec.bases
        observed = Observed(lagged, bases @ bases.swapaxes(1, 2), in_time[1:])
    lagged = latent_correlation(law, lagged[: None if simple_weight < 1 else 1])
    np.fill_diagonal(lagged[0], 1)

    diagonal = ratio(sums.lagged.diagonal(axis1=1, axis2=2), sums.covariance.diagonal())
    diagonal *= np.repeat(allowance[1:].diagonal(axis1=1, axis2=2), modes, axis=1)
    diagonal = np.where(sums.pairs[:, None] > 0, latent_autocorrelation(law, diagonal), np.nan)
    weights = law.variance.reshape(-1, modes) * (spec.bases**2).sum(axis=2)
    return LatentCorrelations(
        lagged=lagged,
        diagonal=diagonal[: spec.order],
        weights=ratio(weights, weights.sum(axis=1, keepdims=True), 1 / modes),
        maps=(spec.members - 1) * products.steps,
        simple_weight=simple_weight,
        observed=observed,
    )


def stable_process(latent: LatentCorrelations, lags: int) -> FastPart:
    """Yule-Walker, repaired as little as makes it stable, and its autocorrelations to `lags`.

    For a ridge r and a weight b, the correlations become ((1 − b) Γ + b Γ_simple + r I) / (1 + r).
    """
    lagged, simple = latent.lagged, None
    for ridge in _RIDGES if latent.simple_weight < 1 else ():
        mended, leaning = lagged.copy(), max(0.0, _LEANING * (ridge - _UNSEEN_RIDGE))
        if weight := latent.simple_weight + (1 - latent.simple_weight) * leaning:
            simple = simple or _simple_model(latent, len(lagged) - 1)
            mended += weight * (simple.lagged - lagged)
        mended[0] += ridge * np.eye(lagged.shape[-1])
        mended /= 1 + ridge
        var = yule_walker(mended)
        if var is not None and var.burn_in != UNSTABLE:
            return FastPart(var, mended)
    return _simple_model(latent, lags)


def without_slow_part(latent: LatentCorrelations, whole: FastPart, slow: ndarray) -> FastPart:
    """The VAR of Γ − Γ_slow, for a slow part with these autocovariances from lag 0."""
    size, is_simple = np.sqrt(1 - slow[0].diagonal()), latent.simple_weight == 1
    scale, weights = np.outer(size, size), latent.weights * size.reshape(latent.weights.shape) ** 2
    left = replace(
        latent,
        lagged=(whole.lagged[:1] - slow[:1] if is_simple else whole.lagged - slow) / scale,
        diagonal=(latent.diagonal - slow[1:].diagonal(axis1=1, axis2=2)) / size**2,
        weights=weights / weights.sum(axis=1, keepdims=True),
        simple_weight=float(is_simple),
    )
    if observed := latent.observed:
        by_mode = size.reshape(weights.shape)
        grams = observed.grams * by_mode[:, :, None] * by_mode[:, None]
        observed = replace(observed, lagged=(observed.lagged - slow) / scale, grams=grams)
        left = replace(left, observed=observed)
    fast = stable_process(left, len(slow) - 1)
    return FastPart(scaled(fast.var, size), fast.lagged * scale)


def with_useful_lags(fast: FastPart, maps: int, loadings: ndarray) -> Process:
    """The VAR of lag 1 alone, if the others neither predict better nor matter to long means.

    By Akaike's criterion, p more coefficients for each entry must lower log det K by 2p / maps an
    entry. `loadings` (field, mode, point) are what the normals give the points.
    """
    full = fast.var
    if not isinstance(full, Var) or full.order < 2 or full.size < _COSTLY:
        return full
    first = yule_walker(fast.lagged[:2])
    if first is None or first.burn_in == UNSTABLE:
        return full
    gain = 2 * np.mean(np.log(first.factor.diagonal() / full.factor.diagonal()))
    if gain > 2 * (full.order - 1) * full.size / maps:
        return full
    # A triangular factor of each field's loadings gives the same sum over the points.
    pooled = np.swapaxes(np.linalg.qr(loadings.mT, mode="r"), 1, 2)
    for vectors, most in ((pooled, _AT_POINTS), (loadings.sum(2, keepdims=True), _OVER_AREAS)):
        ours, theirs = (
            long_variances(var, scipy.linalg.block_diag(*vectors)).reshape(len(vectors), -1).sum(1)
            for var in (first, full)
        )
        if (np.abs(ours - theirs) > most * theirs).any():
            return full
    return first


def _simple_model(latent: LatentCorrelations, lags: int) -> FastPart:
    """x = u M, where MᵀM is the correlation and the entries of u are independent autoregressions.

    Its autocovariances are Mᵀ diag(ρ(p)) M.
    """
    values, vectors = _leading_eigenpairs(latent.lagged[0], latent.maps)
    mixing, correlation = (_power(values, vectors, exponent) for exponent in (0.5, 1))
    if latent.observed:
        mixing, persistence = sources(latent.observed, mixing, latent.maps)
    else:
        persistence = _by_field(latent, mixing)
    rho, phi, variance = scalar_processes(persistence, _STRONGEST_LATER)
    later = [(mixing.T * one) @ mixing for one in rho[1 : lags + 1]]
    return FastPart(Mixture(phi, variance, mixing), np.stack([correlation, *later]))


def _by_field(latent: LatentCorrelations, root: ndarray) -> ndarray:
    """The sources' autocorrelations (lag from 1, source), if those of a field are all alike.

    The root mixes fields: field f of x has the persistence Σ_g shares[f, g] · (that of field g of
    u), which is solved for u's.
    """
    fields, modes = latent.weights.shape
    shares = (root**2).reshape(fields, modes, fields, modes).sum(axis=3)
    shares = np.einsum("fm,fmg->fg", latent.weights, shares / shares.sum(axis=2, keepdims=True))
    persistence = (latent.diagonal.reshape(-1, fields, modes) * latent.weights).sum(axis=2)
    common = persistence.mean(axis=1, keepdims=True)
    unmix = np.linalg.inv((1 - _STEADYING) * shares + _STEADYING * np.eye(fields))
    return np.repeat(common + (persistence - common) @ unmix.T, modes, axis=-1)


def _power(values: ndarray, vectors: ndarray, exponent: float) -> ndarray:
    """V Λ^exponent Vᵀ, with the least eigenvalues, and any not given, raised to the ridge."""
    floor = LEAST_RIDGE**exponent
    factor = vectors * np.sqrt(np.maximum(values, LEAST_RIDGE) ** exponent - floor)
    return factor @ factor.T + floor * np.eye(len(vectors))


def _leading_eigenpairs(matrix: ndarray, rank: int) -> tuple[ndarray, ndarray]:
    """All of them, or, where the matrix is of about this far lower rank, those that matter.

    Multiplying random vectors by the matrix turns them towards its range, which is then small
    enough to solve in (Halko, Martinsson and Tropp, 2011).
    """
    if 4 * (rank + 50) > len(matrix):
        return np.linalg.eigh(matrix)
    span = np.random.default_rng(0).standard_normal((len(matrix), rank + 50))
    for _ in range(2):
        span = np.linalg.qr(matrix @ span)[0]
    values, vectors = np.linalg.eigh(span.T @ matrix @ span)
    return values, span @ vectors
