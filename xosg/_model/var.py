"""Vector autoregressions (equation 9), in the two forms in which they are drawn."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics.stored import Arrays, number, stored

# A start is forgotten once this much of it is left, which is near what float32 rounds away.
FORGOTTEN = 5e-5
# A process that takes longer to forget its start is taken to be unstable.
LONGEST_BURN_IN = 4000
UNSTABLE = -1
# Above this size, the eigenvalues of a companion matrix take seconds.
_LARGEST_COMPANION = 800


@dataclass(frozen=True)
class Var(Arrays):
    """x_t = Σ_p Φ_p x_{t−p} + ξ_t, with ξ ~ N(0, K) and K = FᵀF."""

    phi: ndarray = stored("phi", "lag entry entry_in", "VAR coefficient Phi")
    factor: ndarray = stored(
        "innovation_factor",
        "shock entry",
        "upper triangular F, such that the innovation covariance K is F'F",
    )
    burn_in: int = number("burn_in", "steps after which a start is forgotten, or -1 if never")

    @property
    def order(self) -> int:
        return len(self.phi)

    @property
    def size(self) -> int:
        return len(self.factor)

    @cached_property
    def stacked(self) -> ndarray:
        return stacked(self.phi)

    def astype(self, dtype: np.dtype) -> Self:
        phi, factor = (np.ascontiguousarray(a, dtype) for a in (self.phi, self.factor))
        return replace(self, phi=phi, factor=factor)

    def shocks(self, normals: ndarray) -> ndarray:
        """ξ = z F, as (..., entry), from standard normals z."""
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

    def responses(self, vectors: ndarray) -> ndarray:
        """M (lag, shock, vector), such that x_t V = Σ_j z_{t−j} M_j for the normals z.

        M_j = F R_j, with R_0 = V and R_j = Σ_p Φ_pᵀ R_{j−p}.
        """
        found, phi = [vectors], self.phi.astype(vectors.dtype).swapaxes(1, 2)
        for _ in range(self.burn_in if self.order else 0):
            found.append(np.sum([a @ r for a, r in zip(phi, reversed(found), strict=False)], 0))
        return self.factor.astype(vectors.dtype) @ np.stack(found)

    def phi_and_innovation(self) -> tuple[ndarray, ndarray]:
        """Φ and K."""
        factor = self.factor.astype(float)
        return self.phi.astype(float), factor.T @ factor

    @property
    def spectral_radius(self) -> float:
        """The largest |eigenvalue| of the companion matrix. Below 1 the process is stable.

        For a large process it is read off the rate of decay.
        """
        if not self.order:
            return 0.0
        if len(self.stacked) > _LARGEST_COMPANION:
            sizes = decay(self.phi)
            half = (len(sizes) - 1) // 2
            return float((sizes[-1] / sizes[half]) ** (1 / (len(sizes) - 1 - half)))
        companion = np.eye(len(self.stacked), k=self.size)
        companion[-self.size :] = self.stacked.T
        return float(np.abs(np.linalg.eigvals(companion)).max())


def stacked(phi: ndarray) -> ndarray:
    """(lag × entry_in, entry), oldest lag first: a window of past rows times this is x_t."""
    return np.ascontiguousarray(phi[::-1].transpose(0, 2, 1)).reshape(-1, phi.shape[-1])


def decay(phi: ndarray) -> ndarray:
    """The size, step by step, of what is left of a few random starts."""
    order, size = phi.shape[:2]
    past = np.random.default_rng(0).standard_normal((4, order * size), dtype=np.float32)
    matrix, sizes = stacked(phi.astype(np.float32)), [1.0]
    while order and FORGOTTEN < sizes[-1] < 1e9 and len(sizes) <= LONGEST_BURN_IN:
        past = np.hstack([past[:, size:], past @ matrix])
        sizes.append(float(np.sqrt(np.mean(past**2))))
    return np.array(sizes)


@dataclass(frozen=True)
class Mixture(Arrays):
    """x = u M, where each entry of u is an autoregression of its own.

    It is a VAR too, but far cheaper to simulate, and exact however near singular M is.
    """

    phi: ndarray = stored("source_phi", "lag source", "coefficients of independent autoregressions")
    variance: ndarray = stored("source_variance", "source", "variance of their innovations")
    mixing: ndarray = stored("source_mixing", "source entry", "their weights in each entry")

    @property
    def order(self) -> int:
        return len(self.phi)

    @property
    def size(self) -> int:
        return len(self.variance)

    @cached_property
    def spectral_radius(self) -> float:
        """The largest |root| of any z^P − Σ_p φ_p z^{P−p}."""
        distinct = np.unique(self.phi.T, axis=0) if self.order else self.phi
        return float(max((abs(np.roots([1, *-phi])).max(initial=0) for phi in distinct), default=0))

    @property
    def burn_in(self) -> int:
        """A start fades as the spectral radius to the power of the steps."""
        return int(np.log(FORGOTTEN) / np.log(max(self.spectral_radius, 1e-9))) + 2 * self.order

    def astype(self, dtype: np.dtype) -> Self:
        return replace(self, mixing=np.ascontiguousarray(self.mixing, dtype))

    def shocks(self, normals: ndarray) -> ndarray:
        return normals * np.sqrt(self.variance).astype(normals.dtype)

    def advance(self, x: ndarray, start: int, stop: int) -> None:
        oldest_first = self.phi[::-1].astype(x.dtype)
        for step in range(start, stop if self.order else start):
            x[:, step] += (x[:, step - self.order : step] * oldest_first).sum(axis=1)

    def observe(self, x: ndarray) -> ndarray:
        return (x.reshape(-1, self.size) @ self.mixing).reshape(x.shape)

    def responses(self, vectors: ndarray) -> ndarray:
        """As `Var.responses`: each source's own response to a shock, times its part in x V."""
        own = np.zeros((1, self.order + self.burn_in + 1, self.size))
        own[0, self.order] = np.sqrt(self.variance)
        self.advance(own, self.order, own.shape[1])
        return own[0, self.order :, :, None] * (self.mixing @ vectors)

    def phi_and_innovation(self) -> tuple[ndarray, ndarray]:
        """Φ_p = Mᵀ diag(φ_p) M⁻ᵀ and K = Mᵀ diag(σ²) M."""
        mixing = self.mixing.T.astype(float)
        phi = (mixing * self.phi[:, None, :]) @ np.linalg.inv(mixing)
        return phi, (mixing * self.variance) @ mixing.T


Process = Var | Mixture
