"""From autocorrelations to a VAR (Brockwell and Davis, 1991)."""

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.var import FORGOTTEN, UNSTABLE, Var, decay

# Correlations nearer to singular than this give coefficients that float32 cannot carry.
LEAST_RIDGE = 1e-4
# Further lags are left out once they change no long mean's variance by more than this share.
_CLOSE = 0.01


def var_of(phi: ndarray, factor: ndarray) -> Var:
    """With the number of steps after which it forgets a start."""
    sizes = decay(phi)
    return Var(phi, factor, UNSTABLE if len(phi) and sizes[-1] > FORGOTTEN else len(sizes) - 1)


def joint_factor(lagged: ndarray) -> tuple[ndarray, int]:
    """The upper Cholesky factor for consecutive steps, oldest first, and whether there is none."""
    size = lagged.shape[-1]
    blocks = np.zeros((len(lagged), size, len(lagged), size))
    for row, column in zip(*np.tril_indices(len(lagged)), strict=True):
        blocks[row, :, column] = lagged[row - column]
    joint = blocks.reshape(len(lagged) * size, -1)
    return scipy.linalg.lapack.dpotrf(joint.T, overwrite_a=True, clean=False)


def yule_walker(lagged: ndarray) -> Var | None:
    """The VAR with these autocorrelations, or None if no process has them (by a margin).

    The correlation of (x_{t−P}, ..., x_t) is block Toeplitz. If its Cholesky factor is
    [[A, B], [0, C]], with C for x_t, then A⁻¹B regresses x_t on its past and CᵀC is what is left.
    """
    size = lagged.shape[-1]
    factor, failed = joint_factor(lagged)
    if failed or factor.diagonal().min() ** 2 < LEAST_RIDGE / 2:
        return None
    solution = factor[:-size, -size:]
    if len(solution):
        solution = scipy.linalg.solve_triangular(
            factor[:-size, :-size], solution, check_finite=False
        )
    phi = solution.reshape(-1, size, size)[::-1].transpose(0, 2, 1)
    return var_of(phi, np.triu(factor[-size:, -size:]))


def shortest_var(lagged: ndarray) -> Var:
    """That of order 1, 2, 4, ... whose long means vary as they do with all these lags.

    The correlations are those of a process, but may need a little white noise to be solved.
    """
    eye = np.eye(lagged.shape[-1])
    for ridge in (0, *LEAST_RIDGE * 10.0 ** np.arange(1, 5)):
        mended = np.concatenate([lagged[:1] + ridge * eye, lagged[1:]]) / (1 + ridge)
        if (longest := yule_walker(mended)) and longest.burn_in != UNSTABLE:
            break
    assert longest, "as much noise as signal leaves any process stable"
    for order in 2 ** np.arange(np.log2(longest.order), dtype=int):
        var = yule_walker(mended[: order + 1])
        if var is None or var.burn_in == UNSTABLE:
            continue
        if np.abs(long_variances(var, eye) / long_variances(longest, eye) - 1).max() < _CLOSE:
            return var
    return longest


def long_variances(var: Var, vectors: ndarray) -> ndarray:
    """n times the variance of x V's mean over very many steps n. For x it is (I − Σ Φ_p)⁻¹ ξ's."""
    responses = np.linalg.solve(np.eye(var.size) - var.phi.sum(axis=0).T, vectors)
    return np.square(var.factor @ responses).sum(axis=0)
