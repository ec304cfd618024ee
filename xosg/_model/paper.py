"""The paper's method: Algorithms S1 to S3 of Song, Khalid and Genton (2024)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import tukey
from xosg._model.bounds import BoundEffects
from xosg._model.method import Digest, Method, Parameters, Period, Record
from xosg._model.noise import SEGMENT, Noise, Use, segment_slices
from xosg._model.sampler import Sampler, Scaling, WholeResidual
from xosg._model.tukey import Tukey
from xosg._model.var import lagged_product, least_squares, regression_gram
from xosg._numerics import runs
from xosg._numerics.arrays import in_safe_precision, mean_square, ratio
from xosg._numerics.stored import Sums, group, stored
from xosg._runtime import threaded_map
from xosg.errors import NotEnoughDataError

# The likelihood of g needs a law with support on the whole line.
_LEAST_H_FOR_LIKELIHOOD = 0.005


@dataclass(frozen=True)
class Projected(Digest):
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

    @classmethod
    def of(cls, piece: Projected) -> Self:
        s = in_safe_precision(piece.coefficients).reshape(-1, piece.coefficients.shape[-1])
        square = np.square(s)
        return cls(
            steps=np.array(float(len(piece.step_indices))),
            s2=square.sum(axis=0, dtype=float),
            s3=np.einsum("ne,ne->e", square, s),
            s4=np.einsum("ne,ne->e", square, square),
            residual_m2=piece.residual_m2.sum(axis=0),
        )

    def moments(self, members: int) -> tuple[ndarray, ndarray, ndarray]:
        """Equation 8: γ and κ, and between them the skewness."""
        gamma, third, fourth = (s / (members * self.steps) for s in (self.s2, self.s3, self.s4))
        return gamma, ratio(third, gamma**1.5), ratio(fourth, gamma**2, 3)


@dataclass(frozen=True)
class PaperRecord(Record, Sums):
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


class Paper(Method[PaperRecord, Projected]):
    name = "paper"
    record_type = PaperRecord
    spread_name = "residual_spread"
    stores_whole_spread = False

    def empty_record(self, dtype: np.dtype) -> PaperRecord:
        return PaperRecord.zeros(self.sizes | {"regressor": (self.order + 1) * self.size})

    def digest(
        self, anomalies: ndarray, step_indices: ndarray, keep_all: bool
    ) -> tuple[Projected, ndarray]:
        coefficients = self.project(anomalies)
        residual = coefficients.reshape(-1, len(self.basis)) @ self.basis.astype(anomalies.dtype)
        residual -= anomalies.reshape(residual.shape)
        m2 = mean_square(residual.reshape(anomalies.shape))
        return Projected(step_indices, coefficients, m2.sum(axis=-1, dtype=float)), np.sqrt(m2)

    def intake(
        self, before: Period[PaperRecord], block_starts: ndarray, keep_all: bool
    ) -> "_Blocks":
        return _Blocks(self, before.record, block_starts)

    def block(self, pieces: list[Projected], before: PaperRecord) -> PaperRecord:
        """Parts (3) and (4) of Algorithm S1: Gaussianise a block by its own moments, and sum."""
        step_indices = np.concatenate([piece.step_indices for piece in pieces])
        powers = sum(threaded_map(PowerSums.of, pieces), PowerSums.zeros(self.sizes))
        transform = self._transform(powers, self._g_by_moments(powers), self.remarks)
        s = _drain(pieces)
        g, weight = self._block_g(s, transform, before)

        def gaussianise(part: ndarray) -> None:
            part[...] = transform.inverse(part)

        list(threaded_map(gaussianise, np.array_split(s, min(len(s), s.size // 100_000 + 1))))
        later = runs.with_unbroken_past(step_indices, self.order)
        return PaperRecord(
            powers=powers,
            rows=np.array(float(len(later))),
            regression=regression_gram(s, later, self._first_row(s, later)),
            g_weight=weight,
            g_weighted=weight * g,
        )

    def _first_row(self, latent: ndarray, later: ndarray) -> ndarray:
        def products(steps: ndarray) -> list[ndarray]:
            return [lagged_product(latent, steps, lag) for lag in range(self.order + 1)]

        total = np.zeros((self.order + 1, self.size, self.size))
        for part in threaded_map(
            products, np.array_split(later, len(later) * self.members // 4000 + 1)
        ):
            for lag, product in enumerate(part):
                total[lag] += product
        return total

    def _g_by_moments(self, powers: PowerSums) -> ndarray:
        if self.marginal != "tukey_gh":
            return np.zeros(self.size)
        return tukey.g_by_moments(*powers.moments(self.members)[1:])

    def _block_g(self, s: ndarray, own: Tukey, before: PaperRecord) -> tuple[ndarray, ndarray]:
        """Section S3.2: ĝ is Σ β ĝ^{b} / Σ β, each block using the ω and h of those before it."""
        if self.marginal != "tukey_gh":
            return own.g, np.zeros(self.size)
        plugged = self._pooled_transform(before, []) if before.steps else own
        return block_g(s.reshape(-1, self.size), plugged, own.g)

    def _pooled_transform(self, record: PaperRecord, remarks: list[str]) -> Tukey:
        return self._transform(record.powers, ratio(record.g_weighted, record.g_weight), remarks)

    def _transform(self, powers: PowerSums, g: ndarray, remarks: list[str]) -> Tukey:
        """Equation 7. The Taylor formula holds for g = 0, so g-and-h inverts exactly."""
        gamma, _, kappa = powers.moments(self.members)
        h = np.zeros(self.size)
        if self.marginal == "tukey_gh":
            h = tukey.exact_h(kappa, g)
        elif self.marginal == "tukey_h":
            h = _taylor_or_exact_h(kappa, remarks)
        return Tukey.with_variance(gamma, g, h)

    def join(
        self, first: Period[PaperRecord], second: Period[PaperRecord], keep_all: bool
    ) -> PaperRecord:
        return first.record + second.record

    def restep(self, record: PaperRecord, step_indices: ndarray) -> PaperRecord:
        return record

    def shortfall(self, record: PaperRecord) -> str | None:
        # Anomalies from their own mean have rank R − 1.
        lacking = max(-(-self.size * self.order // (self.members - 1)), 1) - int(record.rows)
        if lacking <= 0:
            return None
        return (
            f'The record is too short for method="paper" to learn how {self.size} spatial '
            f"patterns (modes) change in time. It needs {lacking + self.order} more steps, given "
            f"in one block, since each block loses its first {self.order}; and usually several "
            "times as many, or members grow without bound. Update the state, or "
            'fit again with fewer modes=, a lower order= or method="moments".'
        )

    def parameters(self, period: Period[PaperRecord]) -> Parameters:
        record = period.record
        if shortfall := self.shortfall(record):
            raise NotEnoughDataError(shortfall)
        remarks: list[str] = []
        transform = self._pooled_transform(record, remarks)
        var = least_squares(record.regression, self.size, self.members * float(record.rows))
        return Parameters(transform, var, tuple(remarks))

    def sampler(self, period: Period[PaperRecord], bounds: BoundEffects) -> Sampler:
        fitted = self.parameters(period)
        remarks = fitted.remarks
        if fitted.var.memory is None:
            remarks += (
                'The model in time that method="paper" has fitted is not stable: departures grow '
                f"by a factor of {fitted.var.spectral_radius:.3f} a step, so members may grow "
                'without bound. Fit a longer record, or use method="moments".',
            )
        return Sampler(
            tukey=fitted.tukey,
            var=fitted.var,
            loadings=np.broadcast_to(self.basis, (self.fields, *self.basis.shape)),
            residual=WhiteResidual(self.fields, self.basis.shape[1]),
            scaling=ResidualScaling(self.variance_beyond_spread(period.record)),
            restarts=True,
            remarks=remarks,
        )

    def variance_captured(self, record: PaperRecord) -> ndarray:
        held = self.variance_beyond_spread(record).sum(axis=1)
        return ratio(held, held + record.powers.residual_m2 / record.steps, 1)

    def variance_beyond_spread(self, record: PaperRecord) -> ndarray:
        """The Slepian part's, taking coefficients to correlate as their normal scores do."""
        modes, covariance = len(self.basis), record.regression[: self.size, : self.size]
        size = np.sqrt(record.powers.moments(self.members)[0])
        variance = np.empty((self.fields, self.basis.shape[1]))
        for index in range(self.fields):
            own = slice(index * modes, (index + 1) * modes)
            norm = np.sqrt(covariance[own, own].diagonal())
            correlation = ratio(covariance[own, own], np.outer(norm, norm))
            np.fill_diagonal(correlation, 1)
            scaled = self.basis * size[own, None]
            variance[index] = np.einsum("ap,ap->p", correlation @ scaled, scaled)
        return variance


@dataclass
class _Blocks:
    """Algorithm S3: hold a block's coefficients until it is whole, then add its sums."""

    method: Paper
    record: PaperRecord
    starts: ndarray
    pending: list[Projected] = field(default_factory=list)

    def add(self, digest: Projected) -> None:
        for piece in digest.split(np.unique(np.searchsorted(digest.step_indices, self.starts))):
            if self.pending and self._number(piece) != self._number(self.pending[0]):
                self.finish()
            self.pending.append(piece)

    def _number(self, piece: Projected) -> int:
        return int(np.searchsorted(self.starts, piece.step_indices[0], side="right"))

    def finish(self) -> PaperRecord:
        self.record += self.method.block(self.pending, self.record)
        return self.record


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


def _taylor_or_exact_h(kappa: ndarray, remarks: list[str]) -> ndarray:
    h = tukey.taylor_h(kappa)
    undefined = h >= 0.5
    if undefined.any():
        h[undefined] = tukey.exact_h(kappa[undefined], np.zeros(undefined.sum()))
        remarks.append(
            "Some spatial patterns have tails too heavy for the paper's approximate formula for "
            "the tail weight h (a kurtosis of 25.5 or more). Its exact inverse is used for those."
        )
    if (h >= 0.25).any():
        remarks.append(
            "The members' tails will be too heavy: the paper's approximate formula gives some "
            'spatial patterns a tail weight h ≥ 1/4. Use method="moments", which matches them.'
        )
    return h


@dataclass(frozen=True)
class WhiteResidual(WholeResidual):
    fields: int
    points: int

    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        for part in segment_slices(step_indices):
            segments, steps = np.divmod(step_indices[part], SEGMENT)
            values = np.empty((SEGMENT, len(members), self.fields * self.points), noise.dtype)
            for column, member in enumerate(members):
                shape = (values.shape[2], SEGMENT)
                values[:, column] = noise.normals(Use.RESIDUAL, member, segments[0], shape).T
            values = values.reshape(SEGMENT, len(members), self.fields, self.points)
            yield values if len(steps) == SEGMENT else values[steps]


@dataclass(frozen=True)
class ResidualScaling(Scaling):
    """Equation 1: a Slepian part of constant variance, and white noise of the stored spread."""

    slepian_variance: ndarray
    residual_only = True

    def denoise(self, spread: ndarray) -> ndarray:
        return spread

    def total_spread(self, scale: ndarray) -> ndarray:
        return np.sqrt(np.square(scale) + self.slepian_variance.astype(scale.dtype))

    def weather(self, typical: ndarray) -> None:
        return None

    def at(self, fields: ndarray, points: ndarray) -> Self:
        return type(self)(self.slepian_variance[np.ix_(fields, points)])
