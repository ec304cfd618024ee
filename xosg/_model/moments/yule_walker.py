"""A VAR from autocorrelations that is always stable, however short the record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.var import Mixture, Process, Var

# Correlations nearer to singular than this give coefficients that float32 cannot carry.
_LEAST_RIDGE = 1e-4


def _joint_factor(lagged: ndarray) -> tuple[ndarray, int]:
    """The upper Cholesky factor for consecutive steps, oldest first, and whether there is none."""
    size = lagged.shape[-1]
    blocks = np.zeros((len(lagged), size, len(lagged), size))
    for row, column in zip(*np.tril_indices(len(lagged)), strict=True):
        blocks[row, :, column] = lagged[row - column]
    joint = blocks.reshape(len(lagged) * size, -1)
    return scipy.linalg.lapack.dpotrf(joint.T, overwrite_a=True, clean=False)


def constant_precision(lagged: ndarray) -> ndarray:
    """The inverse of the largest covariance that a constant part of this process could have.

    A constant of covariance S leaves the consecutive steps T − JSJᵀ, where J stacks identities.
    That is still a covariance as long as S ≤ (JᵀT⁻¹J)⁻¹.
    """
    stacked = np.tile(np.eye(lagged.shape[-1]), (len(lagged), 1))
    factor = _joint_factor(lagged)[0]
    white = scipy.linalg.solve_triangular(factor, stacked, trans="T", check_finite=False)
    return white.T @ white


def yule_walker(lagged: ndarray) -> Var | None:
    """The VAR with these autocorrelations, or None if no process has them (by a margin).

    The correlation of (x_{t−P}, ..., x_t) is block Toeplitz. If its Cholesky factor is
    [[A, B], [0, C]], with C for x_t, then A⁻¹B regresses x_t on its past and CᵀC is what is left.
    """
    size = lagged.shape[-1]
    factor, failed = _joint_factor(lagged)
    if failed or factor.diagonal().min() ** 2 < _LEAST_RIDGE / 2:
        return None
    solution = factor[:-size, -size:]
    if len(solution):
        solution = scipy.linalg.solve_triangular(
            factor[:-size, :-size], solution, check_finite=False
        )
    own = np.triu(factor[-size:, -size:])
    return Var(solution.reshape(-1, size, size)[::-1].transpose(0, 2, 1), own.T @ own)


def scalar_processes(
    autocorrelation: ndarray, later_cap: float = 0.3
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
        cap = 0.98 if lag == 1 else later_cap
        partial = np.clip(np.nan_to_num((rho[lag] - expected) / variance), -cap, cap)
        rho[lag] = expected + partial * variance
        phi = np.vstack([phi - partial * phi[::-1], partial])
        variance = variance * (1 - partial**2)
    return rho, phi, variance


def _leading_eigenpairs(matrix: ndarray, rank: int) -> tuple[ndarray, ndarray]:
    """All of them, or, where the matrix is of about this far lower rank, those that matter.

    Multiplying random vectors by the matrix turns them towards its range, which is then small
    enough to solve in.
    """
    if 4 * (rank + 50) > len(matrix):
        return np.linalg.eigh(matrix)
    span = np.random.default_rng(0).standard_normal((len(matrix), rank + 50))
    for _ in range(2):
        span = np.linalg.qr(matrix @ span)[0]
    values, vectors = np.linalg.eigh(span.T @ matrix @ span)
    return values, span @ vectors


@dataclass(frozen=True)
class SimpleModel:
    """x = C₀^{1/2} u, where the entries of u are independent and those of a field persist alike.

    `persistence` (lag from 1, field) is the autocorrelation to keep, averaged with `weights`
    (field, mode); NaN where there is no evidence.
    """

    correlation: ndarray
    rank: int
    persistence: ndarray
    weights: ndarray

    @cached_property
    def _eigenpairs(self) -> tuple[ndarray, ndarray]:
        return _leading_eigenpairs(self.correlation, self.rank)

    def _power(self, exponent: float) -> ndarray:
        """Of C₀, with its least eigenvalues raised to the ridge."""
        (values, vectors), floor = self._eigenpairs, _LEAST_RIDGE**exponent
        scaled = vectors * np.sqrt(np.maximum(values, _LEAST_RIDGE) ** exponent - floor)
        return scaled @ scaled.T + floor * np.eye(len(vectors))

    @cached_property
    def _root(self) -> ndarray:
        return self._power(0.5)

    @cached_property
    def _processes(self) -> tuple[ndarray, ...]:
        """The autocorrelations, coefficients and innovation variance of each entry of u.

        The root mixes fields: field f of x has the persistence Σ_g shares[f, g] (that of field g
        of u). Solving for u's makes each overshoot, and a tenth of the identity steadies that.
        """
        fields, modes = self.weights.shape
        shares = (self._root**2).reshape(fields, modes, fields, modes).sum(axis=3)
        shares = np.einsum("fm,fmg->fg", self.weights, shares / shares.sum(axis=2, keepdims=True))
        common = self.persistence.mean(axis=1, keepdims=True)
        unmix = np.linalg.inv(0.9 * shares + 0.1 * np.eye(fields))
        processes = scalar_processes(common + (self.persistence - common) @ unmix.T)
        return tuple(np.repeat(part, modes, axis=-1) for part in processes)

    def lagged(self, count: int) -> ndarray:
        """The first autocorrelations, from lag 0."""
        later = [(self._root * rho) @ self._root for rho in self._processes[0][1:count]]
        return np.stack([self._power(1), *later])

    def process(self) -> Mixture:
        _, phi, variance = self._processes
        return Mixture(phi, variance, self._root)


def shrinkage(rows: float, regressors: int) -> float:
    """The weight of the simple model, for so many independent samples and VAR regressors.

    It falls from 1, with half as many samples as regressors, to 0, with twice as many.
    """
    return float(np.clip((2 - rows / regressors) / 1.5, 0, 1)) if regressors else 0.0


def stable_var(
    lagged: ndarray, simple: SimpleModel, shrink: float, lags: int
) -> tuple[Process, ndarray]:
    """Yule-Walker, repaired as little as makes it stable, and its autocorrelations to `lags`.

    The repair adds white noise, which mends what the Tukey inversion bent, and past one per cent
    of it also leans on the simple model, which is always stable.
    """
    for ridge in (0.0, _LEAST_RIDGE, 1e-3, 4e-3, 0.01, 0.02, 0.04, 0.08) if shrink < 1 else ():
        mended = lagged.copy()
        if weight := shrink + (1 - shrink) * max(0.0, 10 * (ridge - 0.01)):
            mended += weight * (simple.lagged(len(lagged)) - lagged)
        mended[0] += ridge * np.eye(lagged.shape[-1])
        mended /= 1 + ridge
        var = yule_walker(mended)
        if var is not None and var.memory is not None:
            return var, mended
    return simple.process(), simple.lagged(lags + 1)
