"""The running sums of the default method. Any cut of the data into blocks adds up the same."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from xosg._model.method import Sums
from xosg._model.var import lagged_product, lagged_rows


def _over_rows(first: ndarray, second: ndarray) -> ndarray:
    """Σ first · second over time and member."""
    return np.einsum("tm...,tm...->...", first, second)


def _total(values: ndarray) -> ndarray:
    return values.sum(axis=0, dtype=float)


def mean_square(anomalies: ndarray) -> ndarray:
    """The ensemble's second central moment m₂, (time, ...)."""
    return np.einsum("tm...,tm...->t...", anomalies, anomalies) / anomalies.shape[1]


def _between_fields(values: ndarray) -> ndarray:
    """Σ of the products of each two different fields of (time, member, field, point)."""
    fields, points = values.shape[2:]
    if fields > 4:
        by_point = np.ascontiguousarray(values.reshape(-1, fields, points).transpose(2, 1, 0))
        return (by_point @ by_point.swapaxes(1, 2)).transpose(1, 2, 0) * ~np.eye(
            fields, dtype=bool
        )[..., None]
    products = np.zeros((fields, fields, points))
    for i, j in zip(*np.triu_indices(fields, 1), strict=True):
        products[i, j] = products[j, i] = _over_rows(values[:, :, i], values[:, :, j])
    return products


def _with_neighbours(values: ndarray, neighbours: ndarray) -> ndarray:
    """Σ of each point's product with its two neighbours, (2, field, point)."""
    products = np.zeros((2, *values.shape[2:]))
    # The first neighbour is the point before, or none; a shifted view spares the gather.
    products[0, :, 1:] = _over_rows(values[..., 1:], values[..., :-1])
    for part in _cache_sized(values):
        products[1] += _over_rows(part, part.take(neighbours[1], axis=-1, mode="wrap"))
    return products


def _cache_sized(values: ndarray) -> list[ndarray]:
    steps = max(1, 200_000 // values[0].size)
    return [values[start : start + steps] for start in range(0, len(values), steps)]


def _fourth_powers(anomalies: ndarray) -> ndarray:
    squares = map(np.square, _cache_sized(anomalies))
    return np.sum([_over_rows(square, square) for square in squares], axis=0, dtype=float)


def instant_sums(
    anomalies: ndarray, coefficients: ndarray, m2: ndarray, neighbours: ndarray
) -> Sums:
    """The sums in which each step stands alone. `m2` is the anomalies' `mean_square`."""
    steps, members = anomalies.shape[:2]
    spread = np.sqrt(m2)[:, None]
    return {
        "steps": np.array(float(steps)),
        "mode_covariance": lagged_product(coefficients, np.arange(steps), 0),
        "mode_m2_squared": _total(np.square(mean_square(coefficients))),
        "mode_m3": _over_rows(np.square(coefficients), coefficients) / members,
        "mode_m4": _fourth_powers(coefficients) / members,
        "point_steps": np.count_nonzero(m2, axis=0).astype(float),
        "point_m2": _total(m2),
        "point_m2_squared": _total(np.square(m2)),
        "point_m4": _fourth_powers(anomalies) / members,
        "point_between": _between_fields(anomalies) / members,
        "point_beside": _with_neighbours(anomalies, neighbours) / members,
        "spread_between": _between_fields(spread),
        "spread_beside": _with_neighbours(spread, neighbours),
    }


def lag_sums(
    anomalies: ndarray, coefficients: ndarray, m2: ndarray, later: Sequence[ndarray]
) -> Sums:
    """The sums over pairs of steps; later[p − 1] indexes the later step of each pair at lag p."""
    spread = np.sqrt(m2)[:, None]
    lags = list(enumerate(later, start=1))
    return {
        "pairs": np.array([float(len(steps)) for steps in later]),
        "mode_lagged": np.stack([lagged_product(coefficients, steps, lag) for lag, steps in lags]),
        "point_lagged": _over_rows(*lagged_rows(anomalies, later[0], 1)) / anomalies.shape[1],
        "spread_lagged": np.stack([_over_rows(*lagged_rows(spread, s, lag)) for lag, s in lags]),
    }


def population_moments(m2_squared: ndarray, m4: ndarray, members: int) -> tuple[ndarray, ndarray]:
    """σ⁴ and μ₄ of the law that members are drawn from, from means of their m₂² and m₄.

    E m₂² = (R−1)/R³ [(R−1) μ₄ + (R²−2R+3) σ⁴] and E m₄ = (R−1)/R³ [(R²−3R+3) μ₄ + 3(2R−3) σ⁴].
    Below four members the two say the same, and the law is taken to have a normal's kurtosis.
    """
    r = members
    if r < 4:
        sigma4 = m2_squared * r**2 / (r**2 - 1)
        return sigma4, 3 * sigma4
    system = (
        (r - 1) / r**3 * np.array([[r**2 - 2 * r + 3, r - 1], [3 * (2 * r - 3), r**2 - 3 * r + 3]])
    )
    sigma4, mu4 = np.tensordot(np.linalg.inv(system), np.stack([m2_squared, m4]), axes=1)
    return sigma4, mu4
