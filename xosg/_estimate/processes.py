"""Scalar autoregressions, and the covariances of any process (Brockwell and Davis, 1991)."""

from dataclasses import replace

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.var import Mixture, Process
from xosg._model.yule_walker import joint_factor
from xosg._numerics.arrays import matrix_root

# A scalar process' partial correlation at lag 1 is at most this, so it forgets in 500 steps.
_STRONGEST_FIRST = 0.98


def constant_precision(lagged: ndarray) -> ndarray:
    """The inverse of the largest covariance that a constant part of this process could have.

    A constant of covariance S leaves the consecutive steps T − JSJᵀ, where J stacks identities.
    That is still a covariance as long as S ≤ (JᵀT⁻¹J)⁻¹.
    """
    stacked = np.tile(np.eye(lagged.shape[-1]), (len(lagged), 1))
    factor = joint_factor(lagged)[0]
    white = scipy.linalg.solve_triangular(factor, stacked, trans="T", check_finite=False)
    return white.T @ white


def scalar_processes(
    autocorrelation: ndarray, later_cap: float
) -> tuple[ndarray, ndarray, ndarray]:
    """Durbin-Levinson for each column of (lag from 1, process), with partial correlations capped.

    The partial correlation at lag p is (ρ_p − Σ φ_j ρ_{p−j}) / σ², with φ and σ² of order p − 1.
    Any values within ±1 give a stable process, so capping them is all the repair that is needed.

    Returns the autocorrelations (from lag 0) as capped, the coefficients and innovation variances.
    """
    rho = np.vstack([np.ones(autocorrelation.shape[1]), autocorrelation])
    phi, variance = np.zeros((0, rho.shape[1])), rho[0].copy()
    for lag in range(1, len(rho)):
        expected = (phi * rho[lag - 1 : 0 : -1]).sum(axis=0)
        cap = _STRONGEST_FIRST if lag == 1 else later_cap
        partial = np.clip(np.nan_to_num((rho[lag] - expected) / variance), -cap, cap)
        rho[lag] = expected + partial * variance
        phi = np.vstack([phi - partial * phi[::-1], partial])
        variance = variance * (1 - partial**2)
    return rho, phi, variance


def scaled(process: Process, size: ndarray) -> Process:
    """With each entry times this: Φ becomes S Φ S⁻¹ and F becomes F S, for S = diag(size)."""
    if isinstance(process, Mixture):
        return replace(process, mixing=process.mixing * size)
    return replace(
        process, phi=process.phi * np.outer(size, 1 / size), factor=process.factor * size
    )


def autocovariances(process: Process, first: ndarray, vectors: ndarray, count: int) -> ndarray:
    """Vᵀ Γ(h) V for h below `count`. From the `first` Γ on, Γ(h) = Σ_p Φ_p Γ(h − p)."""
    if isinstance(process, Mixture):
        return _mixed_autocovariances(process, vectors, count)
    found = [(lagged @ vectors).T for lagged in first[:count]]
    out = np.zeros((count, vectors.shape[1], vectors.shape[1]))
    for lag in range(count if process.order else 1):
        if lag >= len(first):
            found = [*found[1:], np.hstack(found[-process.order :]) @ process.stacked]
        out[lag] = (found[min(lag, len(found) - 1)] @ vectors).T
    return out


def _mixed_autocovariances(process: Mixture, vectors: ndarray, count: int) -> ndarray:
    """Each source has γ(h) = σ² Σ_j ψ_j ψ_{j+h}, where ψ is its response to one shock."""
    distinct, kind = np.unique(
        np.vstack([process.variance, process.phi]), axis=1, return_inverse=True
    )
    order, burn_in, weights = process.order, process.burn_in, process.mixing @ vectors
    responses = np.zeros((1, order + count + burn_in, distinct.shape[1]))
    responses[0, order] = 1
    replace(process, phi=distinct[1:]).advance(responses, order, responses.shape[1])
    out = np.zeros((count, vectors.shape[1], vectors.shape[1]))
    for index, response in enumerate(responses[0, order:].T):
        gamma = (
            np.correlate(response, response[: burn_in + 1], "valid")[:count] * distinct[0, index]
        )
        alike = weights[kind.ravel() == index]  # NumPy 2.0.0 gives kind a second axis
        out += gamma[:, None, None] * (alike.T @ alike)
    return out


def upper_factor(covariance: ndarray) -> ndarray:
    """Upper triangular F with FᵀF the covariance: Cholesky's, or by QR if it is singular."""
    factor, failed = scipy.linalg.lapack.dpotrf(covariance)
    if failed:
        factor = scipy.linalg.qr(matrix_root(covariance), mode="r")[0]
        factor *= np.where(factor.diagonal() < 0, -1, 1)[:, None]
    return factor
