"""The Slepian concentration problem (equations 3 and 4), solved in space rather than in degree.

With the kernel D(x, y) = Σ_{q<Q} (2q+1)/(4π) P_q(x·y), a few hundred functions D(·, x_p) span
all that a band-limited function can do inside a region. Pivoted Cholesky finds them and makes
them orthonormal, and the eigenproblem is solved among them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from numpy import ndarray

from xosg._runtime import blas_for, threaded_map
from xosg._sphere.domains import Domain, parse
from xosg._sphere.sphere import arc, lon_lat

# The share of the kernel that may be left out at any node, which bounds the eigenvalues' error.
_TRUNCATION = 1e-9
LEAST_EIGENVALUE = 1e-7
# Past this condition number on the grid, coefficients grow large and cancel one another.
_WORST_CONDITION = 30.0


class Kernel:
    """D(x, y) / D(x, x), tabulated against distance out to `reach` radians."""

    def __init__(self, bandlimit: int, reach: float) -> None:
        self._step = 0.004 / bandlimit
        angles = np.arange(-8, reach / self._step + 8) * self._step
        # Christoffel-Darboux: the sum over degrees is a single Jacobi polynomial.
        values = scipy.special.eval_jacobi(bandlimit - 1, 1, 0, np.cos(angles)) / bandlimit
        self._cubics = scipy.interpolate.CubicSpline(np.arange(len(angles)), values).c[:, 8:].copy()

    def __call__(self, x: ndarray, y: ndarray) -> ndarray:
        offset = arc(scipy.spatial.distance.cdist(x, y)) / self._step
        index = offset.astype(np.intp)
        offset -= index
        value = self._cubics[0].take(index)
        for coefficient in self._cubics[1:]:
            value *= offset
            value += coefficient.take(index)
        return value


def _reach(points: ndarray) -> float:
    """A bound on the angle between any two of the points."""
    from_middle = arc(np.linalg.norm(points - points[len(points) // 2], axis=1))
    return float(min(2 * from_middle.max(), np.pi))


@dataclass(frozen=True)
class Slepian:
    """Functions g(x) = Σ_p weights[p] D(x, pivots[p]) / D(x, x), of unit norm on the sphere."""

    bandlimit: int
    eigenvalues: ndarray
    pivots: ndarray
    weights: ndarray  # (pivot, mode)

    def evaluate(self, points: ndarray, modes: int) -> ndarray:
        """The leading functions at unit vectors, (mode, point)."""
        kernel = Kernel(self.bandlimit, _reach(np.concatenate([points, self.pivots])))
        weights = np.ascontiguousarray(self.weights[:, :modes].T)
        batches = np.array_split(points, len(points) // 1024 + 1)
        return np.hstack([weights @ kernel(self.pivots, batch) for batch in batches])

    def harmonics(self, mixture: ndarray) -> ndarray:
        """Orthonormal real coefficients (2, Q, Q) of a mixture of the leading functions."""
        from pyshtools.expand import spharm

        weights = self.weights[:, : len(mixture)] @ mixture * 4 * np.pi / self.bandlimit**2
        total = np.zeros((2, self.bandlimit, self.bandlimit))
        for weight, lon, lat in zip(weights, *lon_lat(self.pivots), strict=True):
            total += weight * spharm(self.bandlimit - 1, 90 - lat, lon, normalization="ortho")
        return total


def shannon_number(domain: Domain, bandlimit: int) -> float:
    """N = Q² area / 4π, the sum of all eigenvalues."""
    return bandlimit**2 * domain.area / (4 * np.pi)


def expected_modes(domain: Domain, bandlimit: int) -> float:
    """About how many eigenvalues pass 0.01: the Shannon number and a fringe along the border."""
    shannon = shannon_number(domain, bandlimit)
    border = 1 - domain.area / (4 * np.pi)
    return min(shannon + 5.6 * np.sqrt(shannon * max(border, 0)) + 1, bandlimit**2)


def _pivoted_cholesky(kernel: Kernel, nodes: ndarray) -> tuple[ndarray, list[ndarray]]:
    """Pivots, and row blocks of F (pivot, node) with Fᵀ F the kernel among the nodes.

    Candidates are drawn a block at a time where most is left, so the work is matrix products.
    """
    random = np.random.default_rng(0)
    left = np.ones(len(nodes))
    pivots, blocks = [], []  # type: list[ndarray], list[ndarray]
    while (worst := left.max()) > _TRUNCATION:
        priority = np.maximum(left, 0) / random.exponential(size=len(nodes))
        priority[left.argmax()] = np.inf
        drawn = np.argsort(-priority)[:256]
        among = kernel(nodes[drawn], nodes[drawn])
        among -= sum(block[:, drawn].T @ block[:, drawn] for block in blocks)
        # Pivots far smaller than the worst residual would magnify rounding.
        least = max(worst / 100, _TRUNCATION / 2)
        with blas_for(len(among)):
            corner, order, rank, _ = scipy.linalg.lapack.dpstrf(among, tol=least, lower=1)
        chosen = drawn[order[:rank] - 1]
        rows = np.vstack(
            list(
                threaded_map(
                    lambda few: kernel(nodes[few], nodes),
                    np.array_split(chosen, 32 if len(nodes) > 2000 else 1),
                )
            )
        )
        for block in blocks:
            rows -= block[:, chosen].T @ block
        rows = np.linalg.inv(np.tril(corner[:rank, :rank])) @ rows
        left -= np.einsum("pn,pn->n", rows, rows)
        left[chosen] = 0
        pivots.append(chosen)
        blocks.append(rows)
    return np.concatenate(pivots), blocks


def concentrate(domain: Domain, bandlimit: int) -> Slepian:
    """The functions of this band limit that are best concentrated on the domain, best first."""
    return _concentrate(domain.text, bandlimit)


@lru_cache(maxsize=4)
def _concentrate(text: str, bandlimit: int) -> Slepian:
    nodes, weights = parse(text).quadrature(bandlimit)
    pivots, blocks = _pivoted_cholesky(Kernel(bandlimit, _reach(nodes)), nodes)
    peak = bandlimit**2 / (4 * np.pi)
    energy = np.zeros((len(pivots), len(pivots)))
    for start in range(0, len(nodes), 4096):
        part = slice(start, start + 4096)
        scaled = np.vstack([block[:, part] for block in blocks]) * np.sqrt(peak * weights[part])
        energy += scaled @ scaled.T
    eigenvalues, vectors = np.linalg.eigh(energy)
    keep = np.flatnonzero(eigenvalues >= min(LEAST_EIGENVALUE, eigenvalues[-1]))[::-1]
    triangle = np.vstack([block[:, pivots] for block in blocks])
    mixing = scipy.linalg.solve_triangular(triangle, vectors[:, keep]) * np.sqrt(peak)
    return Slepian(bandlimit, np.minimum(eigenvalues[keep], 1), nodes[pivots], mixing)


def bandlimit_for(domain: Domain, modes: int, threshold: float) -> int:
    """The least band limit at which the eigenvalue of mode number `modes` reaches `threshold`."""

    def count(bandlimit: int) -> int:
        return int((concentrate(domain, bandlimit).eigenvalues >= threshold).sum())

    low, high = 0, None  # type: int, int | None
    guess = largest_bandlimit(domain, modes)
    while high is None or high - low > 1:
        found = count(guess)
        low, high = (low, guess) if found >= modes else (guess, high)
        # The count goes nearly as the square of the band limit; bisect once that stops helping.
        guess = round(guess * ((modes - 0.5) / max(found, 0.25)) ** 0.6)
        guess = max(guess, low + 1) if high is None else min(max(guess, low + 1), high - 1)
    return high


def largest_bandlimit(domain: Domain, modes: float) -> int:
    """The largest band limit that is expected to give no more than this many modes."""
    low, high = 1, 2**24
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if expected_modes(domain, middle) <= modes else (low, middle)
    return low


def resolvable(values: ndarray, worst: float = _WORST_CONDITION) -> int:
    """How many of the leading functions (mode, point) these points can tell apart."""
    values = values[: values.shape[1]]
    with blas_for(len(values)):
        gram = values @ values.T
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        # Cholesky stops at the first leading block with an eigenvalue under the shift.
        shifted = gram / np.outer(norms, norms) - np.eye(len(gram)) / worst**2
        _, failed = scipy.linalg.lapack.dpotrf(shifted)
        return failed - 1 if failed else len(gram)


def fix_signs(values: ndarray) -> ndarray:
    """Make each function positive at the first point where it passes half its largest size."""
    size = np.abs(values)
    first = (size >= size.max(axis=1, keepdims=True) / 2).argmax(axis=1)
    return values * np.where(values[np.arange(len(values)), first] < 0, -1, 1)[:, None]


def projector(values: ndarray) -> ndarray:
    """The matrix (point, mode) that takes fields to their least-squares coefficients."""
    with blas_for(len(values)):
        gram = values @ values.T
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        gram /= np.outer(norms, norms)
        factor, failed = scipy.linalg.lapack.dpotrf(gram)
        if failed or scipy.linalg.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] < 1e-7:
            return np.linalg.pinv(values, rcond=1e-10)
        inverse = scipy.linalg.cho_solve((factor, False), np.eye(len(gram)), check_finite=False)
        return values.T @ (inverse / np.outer(norms, norms))
