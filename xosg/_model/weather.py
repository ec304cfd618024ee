"""Random factors on a climatological spread, which restore the tails that weather would add."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.noise import Noise, Use
from xosg._model.process import simulate
from xosg._model.var import Mixture

_WAVES = 48


@dataclass(frozen=True)
class Weather:
    """exp(√λ z − λ), for a normal field z that is smooth in space and time, and each member's own.

    Its mean square is 1, and its mean fourth power is exp(4λ). Two factors whose z correlate by ρ
    weaken a correlation by exp(−λ (1 − ρ)).
    """

    log_variance: ndarray  # λ, (field, point)
    memory: float  # of z, from step to step
    patterns: ndarray  # (pattern, point), whose squares sum to 1 at each point
    # If the patterns are `waves`: their length, and the points' positions.
    length: float = 0.0
    vectors: ndarray | None = None

    def like(self, other: Self) -> Self:
        """With the other's z, so that two regions that share their noise have one weather."""
        assert self.vectors is not None
        patterns = waves(self.vectors, other.length)
        return replace(self, memory=other.memory, patterns=patterns, length=other.length)

    def at(self, fields: ndarray, points: ndarray) -> Self:
        return type(self)(
            self.log_variance[np.ix_(fields, points)], self.memory, self.patterns[:, points]
        )

    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        """(time, member, field, point), one segment after another."""
        ones, memory = np.ones(len(self.patterns)), self.memory
        process = Mixture(memory * ones[None], (1 - memory**2) * ones, np.eye(len(ones)))
        patterns, log_variance = (a.astype(noise.dtype) for a in (self.patterns, self.log_variance))
        for segment in simulate(process, noise, Use.WEATHER, members, step_indices, None):
            z = (segment.reshape(-1, len(ones)) @ patterns).reshape(*segment.shape[:2], 1, -1)
            yield np.exp(np.sqrt(log_variance) * z - log_variance)


def waves(vectors: ndarray, length: float) -> ndarray:
    """Patterns that give points a chord d apart a correlation of about exp(−d² / 2 length²)."""
    numbers = Noise(0, 0, np.dtype(float)).normals(Use.PROBE, 1, 0, (_WAVES, 3))
    phases = numbers @ vectors.T / length
    return np.vstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)


def persistence(attenuation: ndarray, log_variance: ndarray) -> float:
    """The correlation of z at which the factors weaken other correlations as much as this."""
    return float(1 + np.log(attenuation).sum() / max(log_variance.sum(), 1e-12))


def wave_weather(
    log_variance: ndarray,
    memory: float,
    *,
    vectors: ndarray,
    neighbours: ndarray,
    attenuation: ndarray,
) -> Weather:
    """Weather that weakens the correlation of neighbours by `attenuation` (side, field, point)."""
    exists = neighbours != np.arange(len(vectors))
    chords = np.linalg.norm(vectors[neighbours] - vectors, axis=-1)[exists]
    alike = persistence(
        attenuation.swapaxes(0, 1)[:, exists], log_variance[:, np.nonzero(exists)[1]]
    )
    step = max(np.median(chords), 1e-9) if len(chords) else 1.0
    length = float(step / np.sqrt(-2 * np.log(np.clip(alike, 0.05, 0.9999))))
    return Weather(log_variance, memory, waves(vectors, length), length, vectors)
