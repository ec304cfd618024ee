"""From statistics to a model, for each method."""

import numpy as np
from numpy import ndarray

from xosg._estimate import bounds, modes, paper
from xosg._estimate.climatology import climatology
from xosg._estimate.covariates import with_covariates
from xosg._estimate.dynamics import latent_correlations, stable_process, with_useful_lags
from xosg._estimate.law import tukey_law
from xosg._estimate.local_spread import local_blend
from xosg._estimate.pointwise import point_correlations
from xosg._estimate.residual import local_residual, residual_ar1
from xosg._estimate.seams import seam_model
from xosg._estimate.sharpening import sharpened
from xosg._estimate.slepian_part import SlepianPart, area_mean, slepian_part
from xosg._estimate.slow import slow_part
from xosg._estimate.slow_evidence import FEWEST_STEPS, FastFit, InTime
from xosg._estimate.spread import LEAST_RESIDUAL_SHARE, SpreadMoments, spread_moments, spread_noise
from xosg._estimate.texture import Texture, texture_of
from xosg._model.model import AnomalyProcess, Model
from xosg._model.spread import LocalBlend
from xosg._model.stitch import SeamModel
from xosg._model.tukey import Tukey
from xosg._statistics.moments import MomentSums
from xosg._statistics.seams import SeamGeometry, SeamSums
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Statistics

# Free of ripples, a residual with even this share of the variance shows in a map's curvature.
_LEAST_SHARE = 1e-9


def estimate(
    spec: ModelSpec,
    sums: Statistics,
    limits: ndarray,
    powers: ndarray,
    steps_a_day: float,
    unseen: ndarray | None,
) -> Model:
    """`limits` are the bounds (field, 2), `powers` their laws', and `unseen` the climatology's."""
    near_bound = bounds.near_bound(sums.climate)
    if spec.is_paper:
        process, residual_spread = paper.anomaly_process(spec, sums.anomalies)
        climate = climatology(sums.climate, steps_a_day)[0]
        return Model(process, residual_spread, climate, None, near_bound, powers)
    climate, mean_square = climatology(sums.climate, steps_a_day, unseen)
    linear_share = bounds.linear_shares(sums.climate.censoring, limits)

    def spread_and_time(
        spec: ModelSpec, moments: MomentSums, tails: Tukey | None
    ) -> tuple[LocalBlend, InTime]:
        law = tukey_law(spec, moments.products, near_bound)
        spread = spread_moments(spec, moments.products, law, tails)
        blend, spread = local_blend(spec, moments, sums.climate, climate, spread)
        return blend, in_time(spec, moments, law, spread, linear_share, by_pattern=True)

    # The tails go to the modes, unless that would roughen the maps. Then they go to the points.
    (spec, moments), whitening = modes.without_ripples(spec, sums.anomalies), None
    blend, found = spread_and_time(spec, moments, None)
    if modes.roughens(spec, moments, found.law, found.whole.lagged[0]):
        tails = modes.point_tails(spec, moments.products, near_bound)
        spec, moments, whitening = modes.whitened(spec, moments, tails)
        blend, found = spread_and_time(spec, moments, tails)

    texture, smooth = in_space(spec, moments, found, _LEAST_SHARE)
    size = np.sqrt(found.spread.m2 * spec.members / found.latent.maps)
    drawn_bases = smooth.loadings * size[:, None]
    process = anomaly_process(spec, moments, found, texture, smooth, drawn_bases, prune=True)
    factors = spread_noise(spec, found.spread, found.wanted.attenuation_adjacent, mean_square)
    model = Model(process, blend, climate, factors, near_bound, powers, whitening=whitening)
    return with_covariates(model, moments, found.spread.weight, steps_a_day)


def in_time(
    spec: ModelSpec,
    sums: MomentSums,
    law: Tukey,
    spread: SpreadMoments,
    linear_share: ndarray,
    *,
    by_pattern: bool = False,
) -> InTime:
    """The correlations that e needs at each point and among its normals, and their VAR.

    With `by_pattern`, a short record's leading patterns each have their own persistence.
    """
    wanted = point_correlations(spec, sums.products, spread, linear_share)
    latent = latent_correlations(spec, sums.products, law, wanted, by_pattern)
    whole = stable_process(latent, lags=spec.order if sums.steps >= FEWEST_STEPS else 1)
    return InTime(law, spread, wanted, latent, whole)


def in_space(
    spec: ModelSpec, sums: MomentSums, found: InTime, least_share: float
) -> tuple[Texture, SlepianPart]:
    """The residual's texture and share, and the modes' loadings beside it."""
    law, spread, wanted, latent = found.law, found.spread, found.wanted, found.whole.lagged
    texture = texture_of(spec, sums, spread, law, latent, wanted, least_share)
    smooth = slepian_part(spec, spread, law, latent, texture.share)
    return texture, sharpened(spec, sums, smooth, spread, wanted, texture)


def anomaly_process(
    spec: ModelSpec,
    sums: MomentSums,
    found: InTime,
    texture: Texture,
    smooth: SlepianPart,
    drawn_bases: ndarray,
    *,
    prune: bool = False,
) -> AnomalyProcess:
    """With the residual's memory, and a slow part that takes its variance from it and the VAR.

    To `prune` is to leave out the lags that are of no use.
    """
    ar1 = residual_ar1(spec, smooth, found.wanted)
    fit = FastFit(
        **vars(found),
        spec=spec,
        products=sums.products,
        smooth=smooth,
        residual_ar1=ar1,
        drawn_bases=drawn_bases,
    )
    fast, slow, slow_residual = slow_part(fit, sums)
    of_normals = np.sqrt(found.law.variance).reshape(spec.fields, -1, 1) * smooth.loadings
    process = AnomalyProcess(
        var=with_useful_lags(fast, found.latent.maps, of_normals) if prune else fast.var,
        slow=slow,
        tukey=found.law,
        loadings=smooth.loadings,
        residual=local_residual(spec, texture, smooth, found.wanted, ar1, slow_residual),
        area_mean=area_mean(spec, sums.products, smooth),
        correlation=np.array(found.whole.lagged[0]),
    )
    return process.astype(spec.dtype)


def estimate_seams(geometry: SeamGeometry, spec: ModelSpec, sums: SeamSums) -> SeamModel:
    """`spec` is that of the regions' area means, which have a mode each and no bounds."""
    law = tukey_law(spec, sums.means.products, np.zeros(spec.fields))
    spread = spread_moments(spec, sums.means.products, law)
    found = in_time(spec, sums.means, law, spread, np.ones(spec.fields))
    texture, smooth = in_space(spec, sums.means, found, LEAST_RESIDUAL_SHARE)
    means = anomaly_process(spec, sums.means, found, texture, smooth, spec.bases)
    return seam_model(geometry, spec, sums, means)
