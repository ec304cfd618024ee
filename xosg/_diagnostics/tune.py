"""Choosing the number of modes and the order, as in the paper's sections 4.1 and S4.1."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._advice import option
from xosg._basis.basis import Basis
from xosg._basis.gridded_region import BasisOptions, GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._diagnostics import scores
from xosg._diagnostics.evaluate import evaluate
from xosg._diagnostics.parameters import labelled
from xosg._diagnostics.survey import Survey, check_whole
from xosg._emulate import emulate
from xosg._ensemble.tidy import Ensemble
from xosg._fit import fit
from xosg._numerics.arrays import remove_mean
from xosg._runtime import warn
from xosg._sphere import slepian
from xosg.errors import HeavyTailWarning, InputError, NotEnoughDataError, ShortRecordWarning

# A partial autocorrelation smaller than this is not worth a lag, however significant it is.
_WORTH_A_LAG = 0.05
_SAMPLE_VALUES = 60_000_000


def _bases(
    survey: Survey,
    data: Ensemble,
    region: RegionLike,
    modes: Sequence[int] | None,
    asked: BasisOptions,
) -> list[Basis]:
    """A basis for each candidate: by default 1/3 to 4/3 of the usual count, as the paper tries."""
    target, usable = GriddedRegion.of(region, data.grid), data.grid.known
    usable[target.inside] = False
    usable[survey.grid_points.cells_in(data.grid, "the data")] = True
    if modes is None:
        target.check_size(asked)
        usual = len(target.basis(asked, usable).values)
        most = len(survey.grid_points) if target.ready is None else usual
        modes = [min(max(round(usual * thirds / 3), 1), most) for thirds in (1, 2, 3, 4)]
    candidates = [replace(asked, modes=count) for count in np.unique(modes).tolist()]
    for candidate in candidates:
        target.check_size(candidate)
    bases = {len(basis.values): basis for basis in (target.basis(c, usable) for c in candidates)}
    if not bases:
        raise InputError(option("modes") + " lists the numbers of modes to try; it is empty.")
    return list(bases.values())


def _mode_coords(bases: list[Basis]) -> dict[str, Any]:
    return {
        "modes": (
            "modes",
            [len(basis.values) for basis in bases],
            {"long_name": "number of modes"},
        ),
        "bandlimit": ("modes", [basis.attrs.get("bandlimit", np.nan) for basis in bases]),
    }


def choose_modes(
    data: Ensemble,
    region: RegionLike,
    modes: Sequence[int] | None,
    seed: int | None,
    settings: fit.Settings,
) -> xr.Dataset:
    survey, seed = Survey.of(data, region), options.seed(seed)
    bases, results = _bases(survey, data, region, modes, settings.basis), []
    for basis in bases:
        mosaic = fit.fit_regions(
            data,
            [GriddedRegion.of(basis.array(), data.grid)],
            None,
            replace(settings, history=True, bandlimit=None),
        )
        drawn = emulate.emulate(mosaic, seed=seed, chunks="auto")
        pair = Survey.comparing(drawn, data.data, mosaic.first.layout.hints(data.grid))
        results.append(evaluate(pair, ["i_uq", "i_wdt", "i_wds", "i_rq"], settings.progress))
    evidence = xr.concat(results, "modes").assign_coords(_mode_coords(bases))
    grid = survey.grid_points.grid.dims
    uq, rq = (
        abs(evidence["i_uq"].mean("field") - 1).sum(grid),
        abs(evidence["i_rq"].mean("field")).sum(grid),
    )
    excess = uq / max(uq.min().item(), 1e-300) + rq / max(rq.min().item(), 1e-300)
    return evidence.assign(
        uq_error=uq.drop_attrs(deep=False).assign_attrs(long_name="Σ |I_uq − 1| over points"),
        rq_error=rq.drop_attrs(deep=False).assign_attrs(long_name="Σ |I_rq| over points"),
        recommended=xr.Variable(
            (),
            evidence["modes"].values[np.argmax(excess.values <= 1.02 * excess.values.min())],
            {"long_name": "number of modes"},
        ),
    ).assign_attrs(seed=options.seed_attribute(seed))


def _stands_out(correlations: ndarray, rows: float) -> bool:
    """Whether these are together significant at 0.1%, and large enough to matter."""
    statistic = rows * np.square(correlations).sum()
    size = np.sqrt(max(statistic / len(correlations) - 1, 0) / rows)
    return bool(statistic > scipy.special.chdtri(len(correlations), 1e-3) and size > _WORTH_A_LAG)


def choose_order(
    data: Ensemble, region: RegionLike, max_order: int, settings: fit.Settings
) -> xr.Dataset:
    most = options.whole_number("max_order", max_order, 1)
    with warnings.catch_warnings():
        # Only the Gram matrix of the paper's method is used, so its faults are beside the point.
        warnings.simplefilter("ignore", ShortRecordWarning)
        warnings.simplefilter("ignore", HeavyTailWarning)
        state = fit.fit_regions(
            data,
            [GriddedRegion.of(region, data.grid)],
            None,
            replace(settings, method="paper", order=most, history=False),
        ).first
    gram, size = state.statistics.anomalies.regression, state.spec.entries
    rows = (data.members - 1) * float(state.statistics.anomalies.rows)
    if rows <= len(gram):
        lacking = int((len(gram) - rows) // (data.members - 1)) + 1
        # The first steps of a run serve only as the past of later ones.
        first, last = state.timeline.runs[-1]
        lacking += max(most - int(last - first + 1), 0)
        raise NotEnoughDataError(
            f"Comparing orders up to {most} needs {lacking} more steps.",
            advice="Or lower " + option("modes") + " or max_order=.",
        )
    gram = gram + 1e-10 * rows * np.eye(len(gram))
    partial = np.stack(
        [scores.partial_autocorrelation(gram, size, lag) for lag in range(1, most + 1)]
    )
    bic = np.array([scores.bic(gram, size, order, rows) for order in range(most + 1)])
    lasting = [
        lag
        for lag, matrix in enumerate(partial, 1)
        if _stands_out(matrix.diagonal(), rows - lag * size)
    ]
    by_partial, by_bic = max(lasting, default=0), int(bic.argmin())
    if max(by_partial, by_bic) == most:
        warn(
            f"Lag {most}, the longest tried, still matters.",
            advice="Raise max_order= to see where that ends.",
        )
    shape, pair = (
        (state.spec.fields, len(state.basis.values)),
        ("field", "mode", "field_in", "mode_in"),
    )
    variables = {
        "partial_autocorrelation": (
            ("lag", *pair),
            partial.reshape(most, *shape, *shape),
            "partial autocorrelation",
        ),
        "bic": ("order", bic, "Bayesian information criterion per row"),
        "by_partial_autocorrelation": (
            (),
            by_partial,
            "last lag at which modes still depend on their own past",
        ),
        "by_bic": ((), by_bic, "order of least BIC"),
        "recommended": ((), max(by_partial, by_bic), "order"),
    }
    return labelled(state, variables).assign_coords(order=np.arange(most + 1))


def approximation_error(
    data: Ensemble,
    region: RegionLike,
    modes: Sequence[int] | None,
    steps: int,
    seed: int | None,
    asked: BasisOptions,
) -> xr.Dataset:
    survey = Survey.of(data, region)
    bases, source = _bases(survey, data, region, modes, asked), survey.sources[0]
    most = max(
        _SAMPLE_VALUES // (data.members * len(survey.layout.fields) * len(survey.grid_points)), 1
    )
    count = min(options.whole_number("steps", steps, 1), len(source), most)
    chosen = np.sort(
        np.random.default_rng(options.seed(seed)).choice(len(source), count, replace=False)
    )
    anomalies = np.concatenate(list(source.isel(chosen).map(np.asarray, (), 64)))
    check_whole(survey.timeline.calendar, survey.timestamps[chosen], anomalies)
    remove_mean(anomalies)
    errors = [
        _errors(field.reshape(-1, field.shape[-1]).astype(float), bases)
        for field in anomalies.transpose(2, 0, 1, 3)
    ]
    rmse = np.stack(errors, axis=2)
    dims = ("functions", "modes", "field")
    variables = {
        "rmse": survey.variable((*dims, "point"), rmse, "root mean square residual"),
        "overall_rmse": survey.variable(
            dims, np.sqrt(np.square(rmse).mean(axis=-1)), "root mean square residual"
        ),
    }
    return survey.dataset(
        variables, functions=["slepian", "principal components"], **_mode_coords(bases)
    )


def _errors(anomalies: ndarray, bases: list[Basis]) -> ndarray:
    """(2, basis, point): what each basis leaves of the rows, and what as many PCs do."""
    rows = len(anomalies)
    # Each row of this is a principal component, scaled by its standard deviation.
    if rows > anomalies.shape[1]:
        variances, vectors = np.linalg.eigh(anomalies.T @ anomalies / rows)
        patterns = (vectors * np.sqrt(np.maximum(variances, 0))).T[::-1]
    else:
        patterns = np.linalg.eigh(anomalies @ anomalies.T)[1].T[::-1] @ anomalies / np.sqrt(rows)
    left = [patterns - patterns @ slepian.projector(basis.values) @ basis.values for basis in bases]
    dropped = [patterns[len(basis.values) :] for basis in bases]
    return np.array([[np.linalg.norm(part, axis=0) for part in kind] for kind in (left, dropped)])
