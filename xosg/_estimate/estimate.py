"""From statistics to a model, for each method."""

import numpy as np
from numpy import ndarray

from xosg._estimate import bounds, paper
from xosg._estimate.climatology import climatology
from xosg._estimate.covariates import with_covariates
from xosg._estimate.dynamics import latent_correlations, stable_process
from xosg._estimate.law import tukey_law
from xosg._estimate.pointwise import point_correlations
from xosg._estimate.residual import local_residual, residual_ar1
from xosg._estimate.seams import seam_model
from xosg._estimate.sharpening import sharpened
from xosg._estimate.slepian_part import area_mean, slepian_part
from xosg._estimate.slow import slow_part
from xosg._estimate.slow_evidence import FEWEST_STEPS, FastFit
from xosg._estimate.spread import spread_blend, spread_moments, spread_noise
from xosg._estimate.texture import texture_of
from xosg._model.model import AnomalyProcess, Model
from xosg._model.stitch import SeamModel
from xosg._statistics.moments import MomentSums
from xosg._statistics.seams import SeamGeometry, SeamSums
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Statistics


def estimate(
    spec: ModelSpec, sums: Statistics, *, limits: ndarray, powers: ndarray, steps_a_day: float
) -> Model:
    """`limits` are the bounds (field, 2), and `powers` those of `bounds.powers`."""
    near_bound = bounds.near_bound(sums.climate)
    climate, mean_square = climatology(sums.climate, steps_a_day)
    if spec.is_paper:
        process, residual_spread = paper.anomaly_process(spec, sums.anomalies)
        return Model(process, residual_spread, climate, None, near_bound, powers)
    linear_share = bounds.linear_shares(sums.climate.censoring, limits)
    process, fit = anomaly_process(spec, sums.anomalies, near_bound, linear_share)
    factors = spread_noise(spec, fit.spread, fit.wanted.attenuation_adjacent, mean_square)
    model = Model(process, spread_blend(spec, fit.spread), climate, factors, near_bound, powers)
    return with_covariates(model, sums.anomalies, fit.spread.weight, steps_a_day)


def anomaly_process(
    spec: ModelSpec, sums: MomentSums, near_bound: ndarray, linear_share: ndarray
) -> tuple[AnomalyProcess, FastFit]:
    """The default method's process e, and what was found on the way to it."""
    products = sums.products
    # At one step and one point: the tails of the coefficients, and how far to believe d.
    law = tukey_law(spec, products, near_bound)
    spread = spread_moments(spec, products, law)
    # The correlations that e needs at each point, and those of the normals behind its modes.
    wanted = point_correlations(spec, products, spread, linear_share)
    latent = latent_correlations(spec, products, law, wanted)
    whole = stable_process(latent, lags=spec.order if sums.steps >= FEWEST_STEPS else 1)
    # In space: the residual's texture and share, and the modes' loadings beside it.
    texture = texture_of(spec, sums, spread, law, whole.lagged, wanted)
    smooth = slepian_part(spec, spread, law, whole.lagged, texture.share)
    smooth = sharpened(spec, sums, smooth, spread, wanted, texture)
    # In time: the residual's memory, and a slow part that takes its variance from both.
    ar1 = residual_ar1(spec, smooth, wanted)
    fit = FastFit(spec, products, law, spread, wanted, latent, whole, smooth, ar1)
    fast, slow, slow_residual = slow_part(fit, sums)
    process = AnomalyProcess(
        var=fast.var,
        slow=slow,
        tukey=law,
        loadings=smooth.loadings,
        residual=local_residual(spec, texture, smooth, wanted, ar1, slow_residual),
        area_mean=area_mean(spec, products, smooth),
        correlation=np.array(whole.lagged[0]),
    )
    return process.astype(spec.dtype), fit


def estimate_seams(geometry: SeamGeometry, spec: ModelSpec, sums: SeamSums) -> SeamModel:
    """`spec` is that of the regions' area means, which no bound cuts into."""
    means, _ = anomaly_process(spec, sums.means, np.zeros(spec.fields), np.ones(spec.fields))
    return seam_model(geometry, spec, sums, means)
