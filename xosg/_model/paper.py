"""The paper's method: Algorithms S1 to S3 of Song, Khalid and Genton (2024)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from xosg._model import runs, tukey
from xosg._model.method import Method, Parameters, Record, Sums, add_sums, ratio
from xosg._model.moments.moment_sums import mean_square
from xosg._model.noise import Noise
from xosg._model.residual import Residual
from xosg._model.sampler import Sampler
from xosg._model.tukey import Tukey
from xosg._model.var import lagged_product, least_squares, regression_gram
from xosg._runtime import threaded_map
from xosg.errors import NotEnoughDataError

# The likelihood of g needs a law with support on the whole line.
_LEAST_H_FOR_LIKELIHOOD = 0.005


@dataclass(frozen=True)
class Projected:
    """Some steps after parts (1) and (2) of Algorithm S1."""

    positions: ndarray
    coefficients: ndarray  # (time, member, field × mode)
    residual_m2: ndarray  # (time, field), summed over points

    def split(self, at: ndarray) -> Iterator["Projected"]:
        parts = (np.split(a, at) for a in (self.positions, self.coefficients, self.residual_m2))
        return (Projected(*part) for part in zip(*parts, strict=True) if len(part[0]))


def power_sums(coefficients: ndarray) -> Sums:
    """The sums behind equation 8. Adding them is equations 12 and 13."""
    s = coefficients.reshape(-1, coefficients.shape[-1])
    square = np.square(s)
    return {
        "mode_s2": square.sum(axis=0, dtype=float),
        "mode_s3": np.einsum("ne,ne->e", square, s),
        "mode_s4": np.einsum("ne,ne->e", square, square),
    }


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


class Paper(Method):
    name = "paper"
    spread_name = "residual_spread"
    stores_whole_spread = False

    def digest(
        self, anomalies: ndarray, positions: ndarray, keep_all: bool
    ) -> tuple[Projected, ndarray]:
        coefficients = self.project(anomalies)
        residual = coefficients.reshape(-1, len(self.basis)) @ self.basis.astype(anomalies.dtype)
        residual -= anomalies.reshape(residual.shape)
        m2 = mean_square(residual.reshape(anomalies.shape))
        return Projected(positions, coefficients, m2.sum(axis=-1, dtype=float)), np.sqrt(m2)

    def intake(self, record: Record, block_starts: ndarray, keep_all: bool) -> "_Blocks":
        return _Blocks(self, record, block_starts)

    def block(self, pieces: list[Projected], before: Record) -> Record:
        """Parts (3) and (4) of Algorithm S1: Gaussianise a block by its own moments, and sum."""
        positions = np.concatenate([piece.positions for piece in pieces])
        sums = add_sums(list(threaded_map(lambda piece: power_sums(piece.coefficients), pieces)))
        sums["steps"] = np.array(float(len(positions)))
        sums["residual_m2"] = np.sum([piece.residual_m2.sum(axis=0) for piece in pieces], axis=0)
        transform = self._transform(sums, self._g_by_moments(sums), self.remarks)
        s = _drain(pieces)
        sums |= self._g_sums(s, transform, before)

        def gaussianise(part: ndarray) -> None:
            part[...] = transform.inverse(part)

        list(threaded_map(gaussianise, np.array_split(s, min(len(s), s.size // 100_000 + 1))))
        later = runs.with_unbroken_past(positions, self.order)
        sums["rows"] = np.array(float(len(later)))
        sums["regression"] = regression_gram(s, later, self._first_row(s, later))
        no_edges = np.empty((0, self.members, self.fields, self.basis.shape[1]), s.dtype)
        return Record(sums, runs.runs_of(positions), positions[:0], no_edges)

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

    def _moments(self, sums: Sums) -> tuple[ndarray, ndarray, ndarray]:
        """Equation 8: γ and κ, and between them the skewness."""
        gamma, third, fourth = (
            sums[f"mode_s{n}"] / (self.members * sums["steps"]) for n in (2, 3, 4)
        )
        return gamma, ratio(third, gamma**1.5), ratio(fourth, gamma**2, 3)

    def _g_by_moments(self, sums: Sums) -> ndarray:
        if self.marginal != "tukey_gh":
            return np.zeros(self.size)
        return tukey.g_by_moments(*self._moments(sums)[1:])

    def _g_sums(self, s: ndarray, own: Tukey, before: Record) -> Sums:
        """Section S3.2: ĝ is Σ β ĝ^{b} / Σ β, each block using the ω and h of those before it."""
        g, weight = own.g, np.zeros(self.size)
        if self.marginal == "tukey_gh":
            plugged = self._pooled_transform(before.sums, []) if before.sums else own
            g, weight = block_g(s.reshape(-1, self.size), plugged, own.g)
        return {"g_weight": weight, "g_weighted": weight * g}

    def _pooled_transform(self, sums: Sums, remarks: list[str]) -> Tukey:
        return self._transform(sums, ratio(sums["g_weighted"], sums["g_weight"]), remarks)

    def _transform(self, sums: Sums, g: ndarray, remarks: list[str]) -> Tukey:
        """Equation 7. The Taylor formula holds for g = 0, so g-and-h inverts exactly."""
        gamma, _, kappa = self._moments(sums)
        h = np.zeros(self.size)
        if self.marginal == "tukey_gh":
            h = tukey.exact_h(kappa, g)
        elif self.marginal == "tukey_h":
            h = _taylor_or_exact_h(kappa, remarks)
        return Tukey.with_variance(gamma, g, h)

    def join(self, first: Record, second: Record, keep_all: bool) -> Record:
        spans = runs.coalesce(np.concatenate([first.runs, second.runs]))
        sums = {
            name: np.asarray(value + first.sums.get(name, 0)) for name, value in second.sums.items()
        }
        return replace(first, sums=sums, runs=spans)

    def restep(self, record: Record, positions: ndarray) -> Record:
        return replace(record, runs=runs.runs_of(positions))

    def shortfall(self, sums: Sums) -> str | None:
        # Anomalies from their own mean have rank R − 1.
        lacking = max(-(-self.size * self.order // (self.members - 1)), 1) - int(sums["rows"])
        if lacking <= 0:
            return None
        return (
            f"The paper's VAR has {self.size * self.order} regressors and too little data: it "
            f"needs {lacking + self.order} more steps, in one block (each block loses its first "
            f"{self.order}). Update the state, or fit with fewer modes, a lower order or "
            'method="moments".'
        )

    def parameters(self, sums: Sums) -> Parameters:
        if shortfall := self.shortfall(sums):
            raise NotEnoughDataError(shortfall)
        remarks: list[str] = []
        transform = self._pooled_transform(sums, remarks)
        var = least_squares(sums["regression"], self.size, self.members * float(sums["rows"]))
        return Parameters(transform, var, tuple(remarks))

    def sampler(self, sums: Sums, pressed: ndarray) -> "PaperSampler":
        fitted = self.parameters(sums)
        remarks = fitted.remarks
        if fitted.var.memory is None:
            remarks += (
                "The paper's VAR is not stable here (spectral radius "
                f"{fitted.var.spectral_radius:.3f}), "
                'so emulations may grow without bound. Add data, or use method="moments".',
            )
        loadings = np.broadcast_to(self.basis, (self.fields, *self.basis.shape))
        residual = Residual(self.fields * self.basis.shape[1])
        return PaperSampler(
            fitted.tukey, fitted.var, loadings, residual, remarks, self.variance_beyond_spread(sums)
        )

    def variance_captured(self, sums: Sums) -> ndarray:
        held = self.variance_beyond_spread(sums).sum(axis=1)
        return ratio(held, held + sums["residual_m2"] / sums["steps"], 1)

    def variance_beyond_spread(self, sums: Sums) -> ndarray:
        """The Slepian part's, taking coefficients to correlate as their normal scores do."""
        modes, covariance = len(self.basis), sums["regression"][: self.size, : self.size]
        size = np.sqrt(self._moments(sums)[0])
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
    record: Record
    starts: ndarray
    pending: list[Projected] = field(default_factory=list)

    def add(self, digest: Projected) -> None:
        for piece in digest.split(np.unique(np.searchsorted(digest.positions, self.starts))):
            if self.pending and self._number(piece) != self._number(self.pending[0]):
                self.finish()
            self.pending.append(piece)

    def _number(self, piece: Projected) -> int:
        return int(np.searchsorted(self.starts, piece.positions[0], side="right"))

    def finish(self) -> Record:
        block = self.method.block(self.pending, self.record)
        self.record = self.method.join(self.record, block, keep_all=False)
        return self.record


def _drain(pieces: list[Projected]) -> ndarray:
    """Move the coefficients into one array, letting go of each piece to save memory."""
    first = pieces[0].coefficients
    stop = sum(len(piece.positions) for piece in pieces)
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
            "A kurtosis is 25.5 or more, where the paper's Taylor formula gives h ≥ 1/2 and no ω. "
            "The exact inverse is used there."
        )
    if (h >= 0.25).any():
        remarks.append(
            "The paper's Taylor formula gives some h ≥ 1/4, a law of infinite kurtosis, so tails "
            'will be too heavy. method="moments" matches the kurtosis.'
        )
    return h


@dataclass(frozen=True)
class PaperSampler(Sampler):
    """Equation 1: a Slepian part of constant variance, and white noise of the stored spread."""

    slepian_variance: ndarray

    def restarts(self, runs: ndarray) -> ndarray:
        return runs

    def denoise(self, spread: ndarray) -> ndarray:
        return spread

    def weather(self, typical: ndarray, noise: Noise, members: ndarray, positions: ndarray) -> None:
        return None

    def mix(self, smooth: ndarray, rough: ndarray | None, spread: ndarray) -> ndarray:
        if rough is not None:
            rough *= spread
            smooth += rough
        return smooth

    def total_spread(self, spread: ndarray) -> ndarray:
        return np.sqrt(np.square(spread) + self.slepian_variance.astype(spread.dtype))
