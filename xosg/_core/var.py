"""Vector autoregressions (equation 9): estimation from sums, stability, and simulation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

# A start is forgotten once this much of it is left.
FORGOTTEN = 5e-5
LONGEST_MEMORY = 4000
# Correlations nearer to singular than this give coefficients that float32 cannot carry.
_LEAST_RIDGE = 1e-4


@dataclass(frozen=True)
class Var:
    """x_t = Σ_p phi[p − 1] x_{t−p} + ξ_t, with ξ ~ N(0, innovation)."""

    phi: ndarray  # (lag, entry, entry_in)
    innovation: ndarray

    @property
    def order(self) -> int:
        return len(self.phi)

    @cached_property
    def stacked(self) -> ndarray:
        """(lag × entry_in, entry), oldest lag first: a window of past rows times this is x_t."""
        return np.ascontiguousarray(self.phi[::-1].transpose(0, 2, 1)).reshape(
            -1, len(self.innovation)
        )

    @cached_property
    def factor(self) -> ndarray:
        """F with Fᵀ F the innovation covariance."""
        factor, failed = scipy.linalg.lapack.dpotrf(self.innovation)
        return matrix_root(self.innovation) if failed else factor

    @property
    def size(self) -> int:
        return len(self.innovation)

    def shocks(self, normals: ndarray) -> ndarray:
        """Innovations (..., entry) from standard normals."""
        return _times(normals, self.factor)

    def advance(self, x: ndarray, start: int, stop: int) -> None:
        """Turn innovations (series, time, entry) into the process, in place, over these steps."""
        stacked = self.stacked.astype(x.dtype)
        for step in range(start, stop if self.order else start):
            x[:, step] += x[:, step - self.order : step].reshape(len(x), -1) @ stacked

    def observe(self, x: ndarray) -> ndarray:
        return x

    def as_var(self) -> "Var":
        return self

    @cached_property
    def _decay(self) -> ndarray:
        """The size, step by step, of what is left of a few random starts."""
        size = len(self.innovation)
        past = np.random.default_rng(0).standard_normal((4, self.order * size), dtype=np.float32)
        stacked, sizes = self.stacked.astype(np.float32), [1.0]
        while self.order and FORGOTTEN < sizes[-1] < 1e9 and len(sizes) <= LONGEST_MEMORY:
            past = np.hstack([past[:, size:], past @ stacked])
            sizes.append(float(np.sqrt(np.mean(past**2))))
        return np.array(sizes)

    @property
    def memory(self) -> int | None:
        """The steps after which a start is forgotten, or None if it never is."""
        if self.order and self._decay[-1] > FORGOTTEN:
            return None
        return len(self._decay) - 1

    @property
    def spectral_radius(self) -> float:
        """Below 1 the process is stable. For a large one, it is read off the rate of decay."""
        size = len(self.innovation)
        if not self.order:
            return 0.0
        if len(self.stacked) > 800:
            half = (len(self._decay) - 1) // 2
            return float(
                (self._decay[-1] / self._decay[half]) ** (1 / (len(self._decay) - 1 - half))
            )
        companion = np.eye(len(self.stacked), k=size)
        companion[-size:] = self.stacked.T
        return float(np.abs(np.linalg.eigvals(companion)).max())


@dataclass(frozen=True)
class Mixture:
    """x = u · mixing, where each entry of u is an autoregression of its own.

    It is a VAR too, but far cheaper to simulate, and exact however near singular the mixing is.
    """

    phi: ndarray  # (lag, entry)
    variance: ndarray  # of each innovation
    mixing: ndarray

    @property
    def order(self) -> int:
        return len(self.phi)

    @property
    def size(self) -> int:
        return len(self.variance)

    @cached_property
    def spectral_radius(self) -> float:
        roots = (
            [np.roots([1, *-phi]) for phi in np.unique(self.phi.T, axis=0)] if self.order else []
        )
        return float(max((np.abs(r).max(initial=0) for r in roots), default=0))

    @property
    def memory(self) -> int:
        return int(np.log(FORGOTTEN) / np.log(max(self.spectral_radius, 1e-9))) + 2 * self.order

    def shocks(self, normals: ndarray) -> ndarray:
        return normals * np.sqrt(self.variance).astype(normals.dtype)

    def advance(self, x: ndarray, start: int, stop: int) -> None:
        oldest_first = self.phi[::-1].astype(x.dtype)
        for step in range(start, stop if self.order else start):
            x[:, step] += (x[:, step - self.order : step] * oldest_first).sum(axis=1)

    def observe(self, x: ndarray) -> ndarray:
        return _times(x, self.mixing)

    def as_var(self) -> Var:
        phi = (self.mixing.T * self.phi[:, None, :]) @ np.linalg.inv(self.mixing.T)
        return Var(phi, (self.mixing.T * self.variance) @ self.mixing)


Process = Var | Mixture


def _times(rows: ndarray, matrix: ndarray) -> ndarray:
    flat = rows.reshape(-1, len(matrix)) @ matrix.astype(rows.dtype)
    return flat.reshape(*rows.shape[:-1], -1)


def matrix_root(covariance: ndarray) -> ndarray:
    """The symmetric square root, with negative eigenvalues taken as 0."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def lagged_product(x: ndarray, later: ndarray, lag: int) -> ndarray:
    """Σ x_t x_{t−lag}ᵀ over members and the steps `later` of x (time, member, entry)."""
    now, then = (rows.reshape(-1, x.shape[-1]) for rows in lagged_rows(x, later, lag))
    return now.T @ then


def lagged_rows(x: ndarray, later: ndarray, lag: int) -> tuple[ndarray, ndarray]:
    """x at the steps `later` and `lag` steps before: views, if there is no break."""
    if len(later) and later[-1] - later[0] == len(later) - 1:
        first, stop = later[0], later[-1] + 1
        return x[first:stop], x[first - lag : stop - lag]
    return x[later], x[later - lag]


def regression_gram(x: ndarray, later: ndarray, first_row: ndarray) -> ndarray:
    """Σ y yᵀ for y = (x_t, x_{t−1}, ..., x_{t−P}) over the steps `later`, from its first block row.

    One block down the diagonal is the same sum a step earlier, so only the ends of runs change.
    """
    terms, size = len(first_row), x.shape[-1]
    gram = np.empty((terms, size, terms, size))
    gram[0] = first_row.transpose(1, 0, 2)
    gained, lost = np.setdiff1d(later - 1, later), np.setdiff1d(later, later - 1)
    for i in range(terms):
        for j in range(i, terms):
            if i:
                now = np.concatenate([x[gained - i + 1], -x[lost - i + 1]]).reshape(-1, size)
                then = np.concatenate([x[gained - j + 1], x[lost - j + 1]]).reshape(-1, size)
                np.add(gram[i - 1, :, j - 1], now.T @ then, out=gram[i, :, j])
            if i < j:
                gram[j, :, i] = gram[i, :, j].T
    return gram.reshape(terms * size, terms * size)


def least_squares(gram: ndarray, size: int, rows: float) -> Var:
    """Equations 10 and 11 from `regression_gram`; on summed Gram matrices, equations 14 and 15."""
    own, cross, past = gram[:size, :size], gram[size:, :size], gram[size:, size:]
    solution = cross
    if len(past):
        factor, failed = scipy.linalg.lapack.dpotrf(past)
        solution = (
            scipy.linalg.pinvh(past) @ cross
            if failed
            else scipy.linalg.cho_solve((factor, False), cross)
        )
    innovation = (own - cross.T @ solution) / rows
    phi = solution.reshape(-1, size, size).transpose(0, 2, 1)
    return Var(phi, (innovation + innovation.T) / 2)


def block_toeplitz(lagged: ndarray) -> ndarray:
    """The covariance of (x_t, ..., x_{t−P}) from lagged[p] = E x_t x_{t−p}ᵀ."""
    terms = range(len(lagged))
    return np.block([[lagged[j - i] if j >= i else lagged[i - j].T for j in terms] for i in terms])


def yule_walker(lagged: ndarray) -> Var | None:
    """The VAR with these autocorrelations, or None if no process has them (by a margin)."""
    size = lagged.shape[-1]
    # With the oldest step first, the last block row of the factor regresses x_t on its past.
    joint = block_toeplitz(lagged.transpose(0, 2, 1))
    factor, failed = scipy.linalg.lapack.dpotrf(joint.T, overwrite_a=True)
    if failed or factor.diagonal().min() ** 2 < _LEAST_RIDGE / 2:
        return None
    solution = factor[:-size, -size:]
    if len(solution):
        solution = scipy.linalg.solve_triangular(
            factor[:-size, :-size], solution, check_finite=False
        )
    own = factor[-size:, -size:]
    return Var(solution.reshape(-1, size, size)[::-1].transpose(0, 2, 1), own.T @ own)


def _scalar_processes(autocorrelation: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Durbin-Levinson for each column of (lag from 1, process), with partial correlations capped.

    Returns the autocorrelations (from lag 0) as capped, the coefficients and innovation variances.
    """
    rho = np.vstack([np.ones(autocorrelation.shape[1]), autocorrelation])
    phi, variance = np.zeros((0, rho.shape[1])), rho[0].copy()
    for lag in range(1, len(rho)):
        expected = (phi * rho[lag - 1 : 0 : -1]).sum(axis=0)
        cap = 0.98 if lag == 1 else 0.3
        partial = np.clip(np.nan_to_num((rho[lag] - expected) / variance), -cap, cap)
        rho[lag] = expected + partial * variance
        phi = np.vstack([phi - partial * phi[::-1], partial])
        variance = variance * (1 - partial**2)
    return rho, phi, variance


class SimpleModel:
    """x = C₀^{1/2} u, where the entries of u are independent and those of a field persist alike.

    `persistence` (lag from 1, field) is the autocorrelation to keep, averaged with `weights`
    (field, mode); NaN where there is no evidence.
    """

    def __init__(self, correlation: ndarray, persistence: ndarray, weights: ndarray) -> None:
        fields, modes = weights.shape
        values, vectors = np.linalg.eigh(correlation)
        roots = np.sqrt(np.maximum(values, _LEAST_RIDGE))
        self._root = (vectors * roots) @ vectors.T
        # The root mixes fields, so each field's u must overshoot to give the persistence asked.
        shares = (self._root**2).reshape(fields, modes, fields, modes).sum(axis=3)
        shares = np.einsum("fm,fmg->fg", weights, shares / shares.sum(axis=2, keepdims=True))
        common = persistence.mean(axis=1, keepdims=True)
        unmix = np.linalg.inv(0.9 * shares + 0.1 * np.eye(fields))
        processes = _scalar_processes(common + (persistence - common) @ unmix.T)
        self._rho, self._phi, self._variance = (np.repeat(p, modes, axis=-1) for p in processes)

    def lagged(self, count: int) -> ndarray:
        """The first autocorrelations, from lag 0."""
        return np.stack([(self._root * rho) @ self._root for rho in self._rho[:count]])

    def process(self) -> Mixture:
        return Mixture(self._phi, self._variance, self._root)


def shrinkage(rows: float, regressors: int) -> float:
    """The weight of the simple model: 1 up to half a row a regressor, and 0 from two rows on."""
    return float(np.clip((2 - rows / regressors) / 1.5, 0, 1)) if regressors else 0.0


def stable_var(
    lagged: ndarray, persistence: ndarray, weights: ndarray, shrink: float
) -> tuple[Process, ndarray]:
    """Yule-Walker, repaired as little as makes it stable, and its autocorrelations at lags 0 and 1.

    The repair adds white noise, which mends what the Tukey inversion bent, and past a few per
    cent of it also leans on the simple model, which is always stable.
    """
    simple = None
    for ridge in (0.0, _LEAST_RIDGE, 1e-3, 4e-3, 0.01, 0.02, 0.04, 0.08):
        weight = shrink + (1 - shrink) * max(0.0, 10 * (ridge - 0.01))
        if weight == 1:
            break
        mended = lagged.copy()
        if weight:
            simple = simple or SimpleModel(lagged[0], persistence, weights)
            mended += weight * (simple.lagged(len(lagged)) - lagged)
        mended[0] += ridge * np.eye(lagged.shape[-1])
        mended /= 1 + ridge
        var = yule_walker(mended)
        if var is not None and var.memory is not None:
            return var, mended[:2]
    simple = simple or SimpleModel(lagged[0], persistence, weights)
    return simple.process(), simple.lagged(2)
