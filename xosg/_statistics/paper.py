"""The paper's sums: Algorithms S1 and S3 of Song, Khalid and Genton (2024).

Each block is made normal by its own moments before it is summed, so the cut into blocks matters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import tukey
from xosg._model.tukey import Tukey
from xosg._numerics import runs
from xosg._numerics.arrays import at_points, by_field, in_safe_precision, mean_square, ratio
from xosg._numerics.stored import Sums, group, stored
from xosg._runtime import threaded_map
from xosg._statistics.batch import lagged_product
from xosg._statistics.spec import ModelSpec

# The likelihood of g needs a law with support on the whole line.
_LEAST_H_FOR_LIKELIHOOD = 0.005


@dataclass(frozen=True)
class Projected:
    """Some steps after parts (1) and (2) of Algorithm S1."""

    step_indices: ndarray
    coefficients: ndarray  # (time, member, field × mode)
    residual_m2: ndarray  # (time, field), summed over points

    def split(self, at: ndarray) -> Iterator["Projected"]:
        parts = (np.split(a, at) for a in (self.step_indices, self.coefficients, self.residual_m2))
        return (Projected(*part) for part in zip(*parts, strict=True) if len(part[0]))


@dataclass(frozen=True)
class PowerSums(Sums):
    """The sums behind equation 8. Adding them is equations 12 and 13."""

    steps: ndarray = stored("sum_steps", "", "number of time steps")
    s2: ndarray = stored("sum_mode_s2", "entry", "sum of squared coefficients")
    s3: ndarray = stored("sum_mode_s3", "entry", "sum of cubed coefficients")
    s4: ndarray = stored("sum_mode_s4", "entry", "sum of fourth powers of coefficients")
    residual_m2: ndarray = stored("sum_residual_m2", "field", "sum of the residual's second moment")

    def moments(self, members: int) -> tuple[ndarray, ndarray, ndarray]:
        """Equation 8: γ and κ, and between them the skewness."""
        gamma, third, fourth = (s / (members * self.steps) for s in (self.s2, self.s3, self.s4))
        return gamma, ratio(third, gamma**1.5), ratio(fourth, gamma**2, 3)


@dataclass(frozen=True)
class PaperSums(Sums):
    powers: PowerSums = group(PowerSums)
    rows: ndarray = stored("sum_rows", "", "number of steps in the regression")
    regression: ndarray = stored(
        "sum_regression",
        "regressor regressor_in",
        "sum of products of normal scores and their lags",
    )
    g_weight: ndarray = stored("sum_g_weight", "entry", "sum of the blocks' information about g")
    g_weighted: ndarray = stored(
        "sum_g_weighted", "entry", "sum of the blocks' g times their information"
    )

    @property
    def steps(self) -> int:
        return int(self.powers.steps)

    def with_members(self, order: ndarray) -> Self:
        return self


def of_batch(
    spec: ModelSpec, anomalies: ndarray, step_indices: ndarray
) -> tuple[Projected, ndarray]:
    """Parts (1) and (2) of Algorithm S1: the coefficients, and the residual's spread σ."""
    coefficients = spec.project(anomalies)
    residual = coefficients.reshape(-1, len(spec.basis)) @ spec.basis.astype(anomalies.dtype)
    residual -= anomalies.reshape(residual.shape)
    m2 = mean_square(residual.reshape(anomalies.shape))
    return Projected(step_indices, coefficients, m2.sum(axis=-1, dtype=float)), np.sqrt(m2)


@dataclass
class Blocks:
    """Algorithm S3: hold a block's coefficients until it is whole, then add its sums."""

    spec: ModelSpec
    sums: PaperSums
    starts: ndarray  # the step index at which each block starts
    pending: list[Projected] = field(default_factory=list)

    def add(self, batch: Projected) -> None:
        for piece in batch.split(np.unique(np.searchsorted(batch.step_indices, self.starts))):
            if self.pending and self._number(piece) != self._number(self.pending[0]):
                self.finish()
            self.pending.append(piece)

    def _number(self, piece: Projected) -> int:
        return int(np.searchsorted(self.starts, piece.step_indices[0], side="right"))

    def finish(self) -> PaperSums:
        if self.pending:
            self.sums += _block_sums(self.spec, self.pending, self.sums)
        return self.sums


def _block_sums(spec: ModelSpec, pieces: list[Projected], before: PaperSums) -> PaperSums:
    """Parts (3) and (4) of Algorithm S1: make a block normal by its own moments, and sum."""
    step_indices = np.concatenate([piece.step_indices for piece in pieces])
    powers = sum(threaded_map(_power_sums, pieces), PowerSums.zeros(spec.sizes))
    skewed, g = spec.marginal == "tukey_gh", np.zeros(spec.entries)
    if skewed:
        g = tukey.g_by_moments(*powers.moments(spec.members)[1:])
    transform, s, weight = _transform(spec, powers, g), _drain(pieces), np.zeros(spec.entries)
    if skewed:
        # Section S3.2: each block uses the ω and h of those before it.
        plugged = pooled_transform(spec, before) if before.steps else transform
        g, weight = block_g(s.reshape(-1, spec.entries), plugged, g)

    def make_normal(part: ndarray) -> None:
        part[...] = transform.inverse(part)

    list(threaded_map(make_normal, np.array_split(s, min(len(s), s.size // 100_000 + 1))))
    later = runs.with_unbroken_past(step_indices, spec.order)
    return PaperSums(
        powers=powers,
        rows=np.array(float(len(later))),
        regression=_regression_gram(s, later, _lagged_products(s, later, spec.order)),
        g_weight=weight,
        g_weighted=weight * g,
    )


def _power_sums(piece: Projected) -> PowerSums:
    s = in_safe_precision(piece.coefficients).reshape(-1, piece.coefficients.shape[-1])
    square = np.square(s)
    return PowerSums(
        steps=np.array(float(len(piece.step_indices))),
        s2=square.sum(axis=0, dtype=float),
        s3=np.einsum("ne,ne->e", square, s),
        s4=np.einsum("ne,ne->e", square, square),
        residual_m2=piece.residual_m2.sum(axis=0),
    )


def _drain(pieces: list[Projected]) -> ndarray:
    """Move the coefficients into one array, letting go of each piece to save memory."""
    first = pieces[0].coefficients
    stop = sum(len(piece.step_indices) for piece in pieces)
    joined = np.empty((stop, *first.shape[1:]), np.result_type(*(p.coefficients for p in pieces)))
    while pieces:
        last = pieces.pop().coefficients
        joined[stop - len(last) : stop] = last
        stop -= len(last)
    return joined


def pooled_transform(spec: ModelSpec, sums: PaperSums) -> Tukey:
    """That of all blocks, with ĝ = Σ β ĝ^{b} / Σ β (section S3.2)."""
    return _transform(spec, sums.powers, ratio(sums.g_weighted, sums.g_weight))


def _transform(spec: ModelSpec, powers: PowerSums, g: ndarray) -> Tukey:
    """Equation 7. Its Taylor formula needs g = 0 and h < 1/2; otherwise h is the exact inverse."""
    gamma, _, kappa = powers.moments(spec.members)
    h = np.zeros(spec.entries)
    if spec.marginal == "tukey_gh":
        h = tukey.exact_h(kappa, g)
    elif spec.marginal == "tukey_h":
        h = tukey.taylor_h(kappa)
        if (undefined := h >= 0.5).any():
            h[undefined] = tukey.exact_h(kappa[undefined], g[undefined])
    return Tukey.with_variance(gamma, g, h)


def score_for_g(s: ndarray, transform: Tukey) -> tuple[ndarray, ndarray]:
    """The corrected score Ψ of section S3.2 at this g, and β = −dΨ/dg, by central differences."""
    delta = 0.01
    parts = np.array_split(s, s.size // 100_000 + 1)

    def likelihoods(part: ndarray) -> list[ndarray]:
        shifted = (replace(transform, g=transform.g + d) for d in (-delta, 0, delta))
        return [tukey.log_likelihood(part, one) for one in shifted]

    below, at, above = np.sum(list(threaded_map(likelihoods, parts)), axis=0)
    # The information about g is about 3/2 a row; chance can make the curvature far less.
    return (above - below) / (2 * delta), np.maximum(
        (2 * at - above - below) / delta**2, len(s) / 2
    )


def block_g(s: ndarray, plugged: Tukey, start: ndarray) -> tuple[ndarray, ndarray]:
    """The root ĝ^{b} of a block's score, with ω and h plugged in, and its weight β^{b}."""
    transform = replace(plugged, g=start, h=np.maximum(plugged.h, _LEAST_H_FOR_LIKELIHOOD))
    for _ in range(6):
        score, weight = score_for_g(s, transform)
        step = np.clip(score / weight, -0.2, 0.2)
        g = np.clip(transform.g + step, -tukey.LARGEST_G, tukey.LARGEST_G)
        transform = replace(transform, g=g)
        if (np.abs(step) * np.sqrt(weight)).max() < 0.3:
            break
    return transform.g, weight


def _lagged_products(x: ndarray, later: ndarray, order: int) -> ndarray:
    """Σ x_t x_{t−p}ᵀ for p from 0 to the order."""

    def products(steps: ndarray) -> list[ndarray]:
        return [lagged_product(x, steps, lag) for lag in range(order + 1)]

    total = np.zeros((order + 1, x.shape[-1], x.shape[-1]))
    for part in threaded_map(products, np.array_split(later, len(later) * x.shape[1] // 4000 + 1)):
        for lag, product in enumerate(part):
            total[lag] += product
    return total


def _regression_gram(x: ndarray, later: ndarray, first_row: ndarray) -> ndarray:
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


def lacking_rows(spec: ModelSpec, sums: PaperSums) -> int:
    """How many more steps the regression needs. Anomalies from their own mean have rank R − 1."""
    needed = max(-(-spec.entries * spec.order // (spec.members - 1)), 1)
    return max(needed - int(sums.rows), 0)


def slepian_variance(spec: ModelSpec, sums: PaperSums) -> ndarray:
    """(field, point), taking coefficients to correlate as their normal scores do."""
    covariance = by_field(sums.regression[: spec.entries, : spec.entries], len(spec.basis))
    sizes = np.sqrt(sums.powers.moments(spec.members)[0]).reshape(spec.fields, -1, 1)
    variances = []
    for index, size in enumerate(sizes):
        norm = np.sqrt(covariance[index, index].diagonal())
        correlation = ratio(covariance[index, index], np.outer(norm, norm))
        np.fill_diagonal(correlation, 1)
        variances.append(at_points(correlation, spec.basis * size))
    return np.stack(variances)
