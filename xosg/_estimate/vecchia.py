"""Each point's regression on its parents, from products within its conditioning set."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from xosg._model.noise import Noise, Use
from xosg._model.vecchia import Filter
from xosg._numerics.arrays import ratio
from xosg._numerics.bits import SEGMENT
from xosg._statistics.geometry import PARENTS, ConditioningSets

# Keeps the regressions well within what float32 can carry.
_RIDGE = 1e-4
# With fewer independent maps than this, four for each parent, regressions fit noise.
FEWEST_MAPS = 4 * PARENTS
# exp(−(d/ℓ)^1.5) is a valid correlation, between the rough exponential and the smooth Gaussian.
_SMOOTHNESS = 1.5
# Its ℓ comes from this closest share of the pairs, which are about a cell apart.
_CLOSEST = 0.2
# This many draws measure a variance to within 4%.
_MOST_PROBES = 1536


def correlations(sets: ConditioningSets, products: ndarray) -> ndarray:
    """Σ x_i x_j / √(Σ x_i² Σ x_j²), for each pair."""
    size = np.sqrt(sets.squares(products))
    return ratio(products, size[..., sets.pairs[:, 0]] * size[..., sets.pairs[:, 1]])


def regressions(sets: ConditioningSets, correlations: ndarray) -> tuple[ndarray, ndarray]:
    """For one field: each point's weights on its parents, and the standard deviation left.

    They are C⁻¹c and √(1 − cᵀC⁻¹c), where C is among the parents and c with them (Vecchia, 1988).
    """
    found = [
        _regressions(sets.parents[own], correlations[sets.pair_numbers[own]])
        for own in sets.slabs()
    ]
    weights, left = map(np.concatenate, zip(*found, strict=True))
    return weights, left


def _regressions(parents: ndarray, values: ndarray) -> tuple[ndarray, ndarray]:
    size = parents.shape[1] + 1
    matrices = np.empty((len(parents), size, size))
    rows, columns = np.triu_indices(size)
    matrices[:, rows, columns] = matrices[:, columns, rows] = values
    # A parent that is lacking is taken as uncorrelated, and so gets no weight.
    exists = np.pad(parents >= 0, [(0, 0), (0, 1)], constant_values=True)
    matrices *= exists[:, :, None] & exists[:, None]
    matrices[:, np.arange(size), np.arange(size)] = 1 + _RIDGE
    weights = np.linalg.solve(matrices[:, :-1, :-1], matrices[:, :-1, -1:])[..., 0]
    left = 1 + _RIDGE - np.vecdot(weights, matrices[:, :-1, -1])
    return weights, np.sqrt(np.maximum(left, _RIDGE))


def by_distance(typical: ndarray, relative_chords: ndarray) -> ndarray:
    """ρ^(c^1.5): a correlation (field, pair) that is `typical` at a relative chord c of 1."""
    return np.clip(typical, 1e-3, 0.999)[:, None] ** (relative_chords**_SMOOTHNESS)


def shrink(correlations: ndarray, chords: ndarray, maps: float) -> ndarray:
    """Correlations (field, pair) of few maps, shrunk `by_distance`: wholly, with one a parent."""
    weight = np.clip((FEWEST_MAPS - maps) / (FEWEST_MAPS - PARENTS), 0, 1)
    if not weight or not (chords > 0).any():
        return correlations
    # The thousandth more keeps together the equal chords of a regular grid.
    close = (chords > 0) & (chords <= 1.001 * np.quantile(chords[chords > 0], _CLOSEST))
    prior = by_distance(correlations[:, close].mean(axis=1), chords / chords[close].mean())
    return correlations + weight * (prior - correlations)


def covariances(spatial: Filter, others: ndarray, dtype: np.dtype) -> tuple[ndarray, ndarray]:
    """The covariances that independent shocks of unit variance give.

    They are those between fields, (point, field, field), and those of each point with its
    `others` (side, point), as (field, side, point). They are exact on up to `_MOST_PROBES`
    points, and on more are estimated from as many draws.
    """
    colour, (points, fields, inputs) = spatial.astype(dtype), spatial.mixing.shape
    between, across = np.zeros((points, fields, fields)), np.zeros((fields, *others.shape))
    for shocks in _probes(inputs, points, dtype):
        response = colour(shocks)
        between += response.swapaxes(0, 1) @ response.transpose(1, 2, 0)
        for field, total in zip(response, across, strict=True):
            total += np.vecdot(field, field[others])
    return between, across


def _probes(fields: int, points: int, dtype: np.dtype) -> Iterator[ndarray]:
    """Arrays (field, point, SEGMENT) whose columns' outer products sum to about the identity."""
    size = fields * points
    for start in range(0, min(size, _MOST_PROBES), SEGMENT):
        if size <= _MOST_PROBES:
            shocks = np.eye(size, SEGMENT, -start, dtype)
        else:
            shocks = Noise(0, 0, dtype).normals(Use.PROBE, 0, start, (size, SEGMENT))
            shocks /= np.sqrt(_MOST_PROBES)
        yield shocks.reshape(fields, points, SEGMENT)
