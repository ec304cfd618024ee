"""What stitches a mosaic's regions, from its seams' sums. `_model/stitch.py` has the idea."""

from dataclasses import replace

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate import vecchia
from xosg._estimate.processes import upper_factor
from xosg._model.model import AnomalyProcess
from xosg._model.residual import LocalResidual
from xosg._model.stitch import SeamModel, StitchedProcess
from xosg._model.var import Var
from xosg._model.vecchia import Filter
from xosg._numerics.arrays import ratio
from xosg._statistics.seams import SeamGeometry, SeamSums
from xosg._statistics.spec import ModelSpec

# This many independent maps measure a gain, as a ratio on the same maps, to about a per cent.
_PROBES, _PROBES_AT_ONCE = 2048, 256
# Weights below this are dropped, so that a site depends only on the regions about it.
_NEGLIGIBLE = 0.01
# A mixture of area means that the sources at the means move less than this is not held.
_RCOND = 0.02
_MEANS_AT_ONCE = 16


def seam_model(
    geometry: SeamGeometry, spec: ModelSpec, sums: SeamSums, means: AnomalyProcess
) -> SeamModel:
    """A border point's source is σ_across / σ_within · its shock within − its shock across."""
    sets, border = geometry.sets, geometry.border
    points, count = len(geometry.region), len(geometry.points_of)
    order = np.r_[points + np.arange(count), geometry.order]
    rank = np.argsort(order)
    parents = np.where(sets.parents < 0, -1, rank[sets.parents])[geometry.order]
    parents = np.pad(parents, [(count, 0), (0, 0)], constant_values=-1)
    columns = np.hstack([sets.members[points:], sets.members[border]])
    rows = np.repeat(rank[border], columns.shape[1])
    weights, sources = [], []
    for products, correlations in zip(sums.local, _correlations(geometry, spec, sums), strict=True):
        fitted, left = vecchia.regressions(sets, correlations)
        weights.append(np.pad(fitted[geometry.order], [(count, 0), (0, 0)]))
        shock = np.column_stack([-fitted, np.ones(len(fitted))])
        rescaled = shock[points:] * (left[border] / left[points:])[:, None]
        values = np.hstack([rescaled, -shock[border]]).ravel()
        at_borders = scipy.sparse.csr_array(
            (values, (rows, columns.ravel())), (points + count, points + 2 * count)
        )
        averaging = _averaging(geometry, np.sqrt(sets.squares(products)))[:, order]
        sources.append(_with_means_held(at_borders, averaging, parents, weights[-1]))
    stacked = scipy.sparse.vstack(sources, format="csr")
    return SeamModel(
        means=means,
        filter=Filter(parents, np.stack(weights), np.ones((len(order), 1, 1))),
        source_weights=stacked.data,
        source_inputs=stacked.indices,
        source_starts=stacked.indptr,
        rank=rank,
        region=geometry.region,
        gains=np.full((spec.fields, points), np.nan),
    )


def _correlations(geometry: SeamGeometry, spec: ModelSpec, sums: SeamSums) -> ndarray:
    pairs = geometry.sets.pairs
    axes = np.vstack([geometry.vectors, geometry.regions.vectors]).T
    chords = np.sqrt(sum(np.square(axis[pairs[:, 0]] - axis[pairs[:, 1]]) for axis in axes))
    # A mean lies nowhere in particular; this keeps it apart from the point at its centre.
    with_mean = (pairs >= len(geometry.region)).sum(axis=1) == 1
    chords[with_mean] = np.hypot(chords[with_mean], np.median(chords[with_mean]))
    maps = (spec.members - 1) * sums.means.steps
    return vecchia.shrink(vecchia.correlations(geometry.sets, sums.local), chords, maps)


def _averaging(geometry: SeamGeometry, size: ndarray) -> "scipy.sparse.csr_array":
    """(region, point or mean): each area mean from its points, all in units of their `size`."""
    region, area = geometry.region, geometry.weights
    points = np.arange(len(region))
    shares = area / np.bincount(region, area)[region]
    weights = shares * ratio(size[points], size[len(region) + region])
    return scipy.sparse.csr_array((weights, (region, points)), (region.max() + 1, len(size)))


def _with_means_held(
    at_borders: "scipy.sparse.csr_array",
    averaging: "scipy.sparse.csr_array",
    parents: ndarray,
    weights: ndarray,
) -> "scipy.sparse.csr_array":
    """Add sources at the means, such that each region's area mean becomes the shared one.

    With δ = H s and the area means A δ, the sources at the means solve
    (A H)_means s_means = shared − own − (A H)_borders s_borders.
    """
    count, size = averaging.shape
    # SciPy 1.14's triangular solver takes only 32-bit indices.
    parents = parents.astype(np.int32)
    rows, exists = np.indices(parents.shape, np.int32)[0], parents >= 0
    regress = scipy.sparse.csr_array(
        (weights[exists], (parents[exists], rows[exists])), (size, size)
    )
    system = scipy.sparse.csr_array(scipy.sparse.eye_array(size) - regress)
    responses, leaks = [], []
    for start in range(0, count, _MEANS_AT_ONCE):
        wanted = averaging[start : start + _MEANS_AT_ONCE].toarray().T
        response = scipy.sparse.linalg.spsolve_triangular(system, wanted, lower=False).T
        responses.append(response[:, :count].copy())
        leaks.append(_without_small(response @ at_borders, _NEGLIGIBLE / 30))
    identity = scipy.sparse.eye_array(count)
    change = scipy.sparse.hstack(
        [scipy.sparse.csr_array((count, size - count)), -identity, identity]
    )
    inverse = _without_small(np.linalg.pinv(np.vstack(responses), rcond=_RCOND), _NEGLIGIBLE)
    at_means = inverse @ (change - scipy.sparse.vstack(leaks))
    return scipy.sparse.vstack([at_means, at_borders[count:]], format="csr")


def _without_small(matrix: ndarray, least: float) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array(matrix * (np.abs(matrix) > least))


def variances(stitched: StitchedProcess) -> ndarray:
    """E e², E e e′ and E e′² at each (field, point), where e′ is e once it is stitched.

    They are measured on independent maps, with a fixed seed.
    """
    maps = replace(stitched, processes=[(_without_memory(p), n) for p, n in stitched.processes])
    found = np.zeros((3, 1, 1))
    windows = np.arange(_PROBES).reshape(-1, _PROBES_AT_ONCE)
    for values, inputs in (one for own in windows for one in maps.unstitched(0, np.arange(1), own)):
        before = values.copy()
        stitched.stitch(inputs, values)
        pairs = (before, before), (before, values), (values, values)
        found = found + [np.einsum("sfp,sfp->fp", *pair) for pair in pairs]
    return found / _PROBES


def restoring_gain(stitched: StitchedProcess) -> ndarray:
    """What gives back the unit variance, since the regressions are only close to the regions' laws.

    The sample's error in E e′² is ρ² times that in E e², which is known: a control variate. Taking
    all of it would give each region of a smooth field its own error, and so a seam.
    """
    before, both, after = variances(stitched)
    paired = ratio(both**2, before * after)
    return np.sqrt(ratio(1 + paired * (before - 1), after)) * (before > 0)


def _without_memory(process: AnomalyProcess) -> AnomalyProcess:
    """With the same law at each step, and independent steps."""
    correlation, residual = process.correlation, process.residual
    assert correlation is not None
    assert isinstance(residual, LocalResidual | None)
    var = Var(np.empty((0, *correlation.shape)), upper_factor(correlation.astype(float)), 0)
    return replace(
        process,
        var=var.astype(correlation.dtype),
        slow=None,
        residual=residual and residual.without_memory(),
    )
