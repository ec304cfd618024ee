"""The spread that follows the weather: emit mean + ŝ·e, with e of unit variance at each point."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import tukey
from xosg._model.method import Sums, ratio
from xosg._model.moments.moment_sums import population_moments
from xosg._model.noise import Noise, Use
from xosg._model.residual import Residual, shaped_residual
from xosg._model.sampler import Sampler, simulate
from xosg._model.tukey import Tukey
from xosg._model.var import Mixture, Process


@dataclass(frozen=True)
class Pointwise:
    """What the sums say of each (field, point). Steps with no spread at all do not count."""

    sums: Sums
    members: int
    basis: ndarray
    neighbours: ndarray
    transform: Tukey

    @cached_property
    def variance(self) -> ndarray:
        """v, the mean of d²."""
        return ratio(self.sums["point_m2"], self.sums["point_steps"]) * self._bessel

    @property
    def _bessel(self) -> float:
        return self.members / (self.members - 1)

    @cached_property
    def slepian_variance(self) -> ndarray:
        """Σ_t m₂ of the Slepian part alone."""
        blocks = _by_field(self.sums["mode_covariance"], len(self.basis)) / self.members
        return np.stack([_at_points(blocks[f, f], self.basis) for f in range(len(blocks))])

    @cached_property
    def residual_share(self) -> ndarray:
        """The share of e that is residual. Some is kept everywhere, to mend correlations with."""
        whole, held = self.sums["point_m2"], self.slepian_variance
        overall = 1 - ratio(held.sum(axis=1), whole.sum(axis=1), 1)
        share = np.clip(1 - ratio(held, whole, 1), overall[:, None] / 2, 1)
        return np.where(share < 1e-5, 0, share)

    @cached_property
    def sigma4(self) -> ndarray:
        """μ₄ / κ_e: the mean fourth power of the spread that gives each point its kurtosis."""
        steps, fields = self.sums["point_steps"], len(self.variance)
        moments = ratio(self.sums["point_m2_squared"], steps), ratio(self.sums["point_m4"], steps)
        _, mu4 = population_moments(*moments, self.members)
        excess = self.transform.variance**2 * (
            tukey.kurtosis(self.transform.g, self.transform.h) - 3
        )
        cumulant = excess.reshape(fields, -1) @ np.square(self.basis**2)
        held = self.slepian_variance * self._bessel / self.sums["steps"]
        return mu4 / (3 + (1 - self.residual_share) ** 2 * ratio(cumulant, held**2))

    @cached_property
    def trust(self) -> ndarray:
        """w in ŝ² = v + w (d² − v), from w² = (μ₄/κ_e − v²) / Var(d²)."""
        d4 = ratio(self.sums["point_m2_squared"], self.sums["point_steps"]) * self._bessel**2
        scatter = d4 - self.variance**2
        scatter = np.where(scatter > 1e-6 * d4, scatter, 0)
        return np.sqrt(np.clip(ratio(self.sigma4 - self.variance**2, scatter), 0, 1))

    def _scale(self, pair: str) -> tuple[ndarray, ndarray]:
        """For a kind of pair: the product of the two sides' root sums of m₂, and of their w."""
        root, trust = np.sqrt(self.sums["point_m2"]), self.trust
        if pair == "between":
            return root[:, None] * root, trust[:, None] * trust
        if pair == "beside":
            return root * root[:, self.neighbours].swapaxes(0, 1), trust * trust[
                :, self.neighbours
            ].swapaxes(0, 1)
        return root**2 * (self.sums["pairs"] / self.sums["steps"])[:, None, None], trust**2

    def kept(self, pair: str) -> ndarray:
        """The share of a correlation of e that survives multiplying each side by its own ŝ."""
        scale, trust = self._scale(pair)
        kept = np.clip(1 - trust * (1 - ratio(self.sums[f"spread_{pair}"], scale, 1)), 0.5, 1)
        if pair == "between":
            kept[np.arange(len(kept)), np.arange(len(kept))] = 1
        return kept

    def kept_by_fields(self) -> ndarray:
        """`kept`, averaged over points, as (lag from 0, field, field)."""
        in_time = np.vstack([np.ones(len(self.variance)), self.kept("lagged").mean(axis=-1)])
        return self.kept("between").mean(axis=-1) * np.sqrt(in_time[:, :, None] * in_time[:, None])

    def wanted(self, pair: str) -> ndarray:
        """The correlation that e needs for the output to have the data's."""
        first = 0 if pair == "lagged" else ...
        observed = ratio(self.sums[f"point_{pair}"], self._scale(pair)[0][first])
        return np.clip(observed / self.kept(pair)[first], -1, 1)


def _by_field(matrix: ndarray, modes: int) -> ndarray:
    """(field, field, mode, mode)."""
    fields = len(matrix) // modes
    return matrix.reshape(fields, modes, fields, modes).swapaxes(1, 2)


def _at_points(covariance: ndarray, basis: ndarray) -> ndarray:
    """g(x)ᵀ C g(x)."""
    return np.einsum("ap,ap->p", covariance @ basis, basis)


@dataclass(frozen=True)
class FlowSampler(Sampler):
    basis: ndarray
    floor: ndarray  # (1 − w) v
    trust: ndarray
    largest_gain: float
    sigma4: ndarray  # over all steps, those with no spread too
    kept_a_step: ndarray

    def restarts(self, runs: ndarray) -> None:
        return None

    def denoise(self, spread: ndarray) -> ndarray:
        """ŝ² = v + w (d² − v), but no more than d² leaves plausible, so no spread stays none."""
        observed = np.square(spread)
        blended = observed * self.trust.astype(spread.dtype) + self.floor.astype(spread.dtype)
        return np.sqrt(np.minimum(blended, observed * self.largest_gain))

    def weather(
        self, typical: ndarray, noise: Noise, members: ndarray, positions: ndarray
    ) -> Iterator[ndarray]:
        """A lognormal field of mean square 1, smooth in space and time, and each member's own."""
        log_variance = np.log(np.clip(ratio(self.sigma4, typical, 1), 1, 100)) / 4
        # Persistence such that the factors weaken the lag-1 correlation as the real spread does.
        loss = -np.log(self.kept_a_step).sum() / max(log_variance.sum(), 1e-12)
        memory = float(np.clip(1 - loss, 0, 0.95))
        pattern = ratio(self.basis, np.linalg.norm(self.basis, axis=0))
        ones = np.ones(len(pattern))
        process = Mixture(memory * ones[None], (1 - memory**2) * ones, np.eye(len(ones)))
        latent = simulate(process, noise, Use.WEATHER, members, positions, None)
        pattern, log_variance = pattern.astype(noise.dtype), log_variance.astype(noise.dtype)
        for segment in latent:
            field = (segment @ pattern)[:, :, None]
            yield np.exp(np.sqrt(log_variance) * field - log_variance)

    def mix(self, smooth: ndarray, rough: ndarray | None, spread: ndarray) -> ndarray:
        if rough is not None:
            smooth += rough
        smooth *= spread
        return smooth

    def total_spread(self, spread: ndarray) -> ndarray:
        return spread


def flow_sampler(points: Pointwise, var: Process, latent: ndarray) -> FlowSampler:
    """Scale the Slepian part to its share of unit variance; the residual makes up the rest."""
    basis, share, transform = points.basis, points.residual_share, points.transform
    size = np.sqrt(transform.variance)
    covariances = transform.correlation(latent) * np.outer(size, size)
    blocks = [_by_field(covariance, len(basis)) for covariance in covariances]
    weighted = np.stack([blocks[0][f, f] @ basis for f in range(len(share))])
    held = np.einsum("fap,ap->fp", weighted, basis)
    share = np.where((held > 0) | (points.variance == 0), share, 1)
    gain = np.sqrt(ratio(1 - share, held))
    residual = _residual(points, share, gain, blocks, weighted) if share.any() else None
    freedom = points.members - 1
    return FlowSampler(
        transform,
        var,
        gain[:, None] * basis,
        residual,
        remarks=(),
        basis=basis,
        floor=(1 - points.trust) * points.variance,
        trust=points.trust,
        # One ensemble in 100,000 falls this far short of the true variance.
        largest_gain=float(freedom / scipy.special.chdtri(freedom, 1 - 1e-5)),
        sigma4=points.sigma4 * points.sums["point_steps"] / points.sums["steps"],
        kept_a_step=points.kept("lagged")[0],
    )


def _residual(
    points: Pointwise, share: ndarray, gain: ndarray, blocks: list[ndarray], weighted: ndarray
) -> Residual:
    """Give the residual the correlations that the Slepian part leaves wanting."""
    basis, fields, spread = points.basis, len(share), np.sqrt(share)
    lag = np.zeros_like(share)
    if len(blocks) > 1:
        given = np.stack([_at_points(blocks[1][f, f], basis) for f in range(fields)])
        lag = ratio(points.wanted("lagged") - given * gain**2, share)
    between = points.wanted("between")
    for i, j in zip(*np.triu_indices(fields, 1), strict=True):
        between[i, j] -= _at_points(blocks[0][i, j], basis) * gain[i] * gain[j]
        between[i, j] = between[j, i] = ratio(between[i, j], spread[i] * spread[j])
    beside = points.wanted("beside")
    for wanted, parent in zip(beside, points.neighbours, strict=True):
        wanted -= np.einsum("fap,ap->fp", weighted, basis[:, parent]) * gain * gain[:, parent]
        wanted[...] = ratio(wanted, spread * spread[:, parent])
    return shaped_residual(spread, lag, between, beside, points.neighbours)
