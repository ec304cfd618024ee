"""Vector autoregressions (equation 9): least squares from sums, stability, and simulation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

# A start is forgotten once this much of it is left.
FORGOTTEN = 5e-5
LONGEST_MEMORY = 4000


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
        """Upper triangular F with Fᵀ F the innovation covariance."""
        factor, failed = scipy.linalg.lapack.dpotrf(self.innovation)
        if failed:
            factor = scipy.linalg.qr(matrix_root(self.innovation), mode="r")[0]
            factor *= np.where(factor.diagonal() < 0, -1, 1)[:, None]
        return factor

    @property
    def size(self) -> int:
        return len(self.innovation)

    def runnable(self, dtype: np.dtype) -> "Recursion":
        return Recursion(
            self.stacked.astype(dtype), self.factor.astype(dtype, order="C"), self.memory
        )

    def as_var(self) -> "Var":
        return self

    def scaled(self, size: ndarray) -> "Var":
        """The process with each entry times this."""
        return Var(self.phi * np.outer(size, 1 / size), self.innovation * np.outer(size, size))

    def autocovariances(self, first: ndarray, vectors: ndarray, count: int) -> ndarray:
        """Vᵀ Γ(h) V for h below `count`. From the `first` Γ on, Γ(h) = Σ_p Φ_p Γ(h − p)."""
        found = [(lagged @ vectors).T for lagged in first[:count]]
        out = np.zeros((count, vectors.shape[1], vectors.shape[1]))
        for lag in range(count if self.order else 1):
            if lag >= len(first):
                found = [*found[1:], np.hstack(found[-self.order :]) @ self.stacked]
            out[lag] = (found[min(lag, len(found) - 1)] @ vectors).T
        return out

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
class Recursion:
    """No more of a `Var` than simulating it needs, in the precision of the draws."""

    stacked: ndarray
    factor: ndarray
    memory: int | None

    @property
    def size(self) -> int:
        return len(self.factor)

    @property
    def order(self) -> int:
        return len(self.stacked) // self.size

    def runnable(self, dtype: np.dtype) -> "Recursion":
        return self

    def shocks(self, normals: ndarray) -> ndarray:
        """Innovations (..., entry) from standard normals."""
        flat = normals.reshape(-1, self.size)
        out, width = np.empty_like(flat), max(self.size // 4, 128)
        for start in range(0, self.size, width):
            # The factor is triangular, so most columns need only some of the rows.
            stop = start + width
            np.matmul(flat[:, :stop], self.factor[:stop, start:stop], out=out[:, start:stop])
        return out.reshape(normals.shape)

    def advance(self, x: ndarray, start: int, stop: int) -> None:
        """Turn innovations (series, time, entry) into the process, in place, over these steps."""
        for step in range(start, stop if self.order else start):
            x[:, step] += x[:, step - self.order : step].reshape(len(x), -1) @ self.stacked

    def observe(self, x: ndarray) -> ndarray:
        return x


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
        return (x.reshape(-1, self.size) @ self.mixing).reshape(x.shape)

    def runnable(self, dtype: np.dtype) -> "Mixture":
        return (
            self if self.mixing.dtype == dtype else replace(self, mixing=self.mixing.astype(dtype))
        )

    def scaled(self, size: ndarray) -> "Mixture":
        return Mixture(self.phi, self.variance, self.mixing * size)

    def autocovariances(self, first: ndarray, vectors: ndarray, count: int) -> ndarray:
        """Vᵀ Γ(h) V for h below `count`, from each autoregression's response to one shock."""
        distinct, kind = np.unique(
            np.vstack([self.variance, self.phi]), axis=1, return_inverse=True
        )
        weights, responses = (
            self.mixing @ vectors,
            np.zeros((1, self.order + count + self.memory, distinct.shape[1])),
        )
        responses[0, self.order] = 1
        replace(self, phi=distinct[1:]).advance(responses, self.order, responses.shape[1])
        out = np.zeros((count, vectors.shape[1], vectors.shape[1]))
        for index, (variance, response) in enumerate(
            zip(distinct[0], responses[0, self.order :].T, strict=True)
        ):
            own = np.correlate(response, response[: self.memory + 1], "valid")[:count] * variance
            alike = weights[kind.ravel() == index]  # NumPy 2.0.0 gives kind a second axis
            out += own[:, None, None] * (alike.T @ alike)
        return out

    def as_var(self) -> Var:
        phi = (self.mixing.T * self.phi[:, None, :]) @ np.linalg.inv(self.mixing.T)
        return Var(phi, (self.mixing.T * self.variance) @ self.mixing)


Process = Var | Mixture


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
