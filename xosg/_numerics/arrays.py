"""Small operations on arrays that every part of the model needs."""

import numpy as np
from numpy import ndarray


def is_value(values: ndarray) -> ndarray:
    """False for NaN, infinity and the 9.97e36 that NetCDF gives for what was never written."""
    return np.abs(values) < 9e36


def remove_mean(values: ndarray) -> ndarray:
    """Turn members (time, member, ...) into anomalies, in place, and return their mean."""
    # Going by way of the first member keeps precision, and makes equal members exactly zero.
    first = values[:, 0].copy()
    values -= first[:, None]
    shift = values.sum(axis=1)
    shift /= values.shape[1]
    values -= shift[:, None]
    return first + shift


def in_safe_precision(anomalies: ndarray) -> ndarray:
    """Go to float64 where fourth powers would leave the range of float32.

    The array is (time, member, field, point) or, for coefficients, (time, member, entry).
    """
    if anomalies.dtype == np.float32:
        size = np.abs(anomalies[:, 0]).max(axis=(0, *range(2, anomalies.ndim - 1)), initial=0)
        if ((size > 1e6) | ((size > 0) & (size < 1e-6))).any():
            return anomalies.astype(float)
    return anomalies


def ratio(above: ndarray, below: ndarray | float, otherwise: float = 0.0) -> ndarray:
    """above / below, or `otherwise` where there is nothing below."""
    above, below = np.broadcast_arrays(above, below)
    out = np.full(above.shape, otherwise, dtype=np.result_type(above, np.float32))
    return np.divide(above, below, out=out, where=below > 0)


def mean_square(anomalies: ndarray) -> ndarray:
    """The second central moment m₂ of anomalies (time, member, ...), as (time, ...)."""
    return np.einsum("tm...,tm...->t...", anomalies, anomalies) / anomalies.shape[1]


def by_field(matrix: ndarray, modes: int) -> ndarray:
    """A matrix of entries, as (field, field, mode, mode)."""
    fields = len(matrix) // modes
    return matrix.reshape(fields, modes, fields, modes).swapaxes(1, 2)


def at_points(covariance: ndarray, basis: ndarray) -> ndarray:
    """What a covariance C of modes gives at each point x: g(x)ᵀ C g(x), for the basis g."""
    return np.einsum("ap,ap->p", covariance @ basis, basis)


def matrix_root(covariance: ndarray) -> ndarray:
    """The symmetric square root V √Λ Vᵀ, with negative eigenvalues taken as 0."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def consecutive(indices: ndarray) -> ndarray:
    """Runs (first place, first index, length) along which indices rise by one, or are all −1."""
    follows = np.where(indices[:-1] < 0, -1, indices[:-1] + 1)
    starts = np.flatnonzero(np.r_[True, indices[1:] != follows])
    return np.column_stack([starts, indices[starts], np.diff(np.r_[starts, len(indices)])])
