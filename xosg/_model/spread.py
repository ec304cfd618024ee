"""From an ensemble's own spread d, or from the climatology's, to the scale to draw with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.climatology import Climatology
from xosg._model.noise import Noise, Use
from xosg._model.simulate import simulate
from xosg._model.var import Mixture
from xosg._numerics.stored import Arrays, number, stored

# This many random waves give a correlation to within about a tenth.
_WAVES = 48
# A forecast's variance grows exponentially at first, and a window overstates that. Reaching a
# third of the way to the start leaves about 5% of spread, where the whole way left 50%.
_TAPER = 3


@dataclass(frozen=True)
class LocalBlend(Arrays):
    """The default method's member is mean + ŝ·e, with e of unit variance.

    A few members measure d poorly, so ŝ² = L + w (d² − L). The local level is L = c Σ k d² / Σ k c,
    over the steps nearby with the weights k of `window`, where c is the usual variance.
    """

    weight: ndarray = stored("weight", "field point", "weight w of the ensemble's own variance")
    largest_gain: float = number("largest_gain", "most by which that variance is multiplied")
    mean: ndarray = stored("mean", "field point", "mean of that variance over time")
    cycle_weight: ndarray = stored("cycle_weight", "field", "weight of its daily and annual cycles")
    reach: int = number("reach", "steps to either side from which its local level is taken")

    def usual_variance(self, climatology: Climatology, phases: ndarray, dtype: np.dtype) -> ndarray:
        """c, as (time, field, point): the mean, and as much of the cycles as is not noise."""
        usual, weight = climatology.variance(phases, dtype), self.cycle_weight[:, None]
        usual *= weight.astype(dtype)
        usual += ((1 - weight) * self.mean).astype(dtype)
        return usual

    def scale(self, spread: ndarray, level: ndarray | None) -> ndarray:
        """ŝ from d and √L, each (..., field, point)."""
        assert level is not None
        floor = level * np.sqrt(1 - self.weight).astype(level.dtype)
        return blended(spread, floor, self.weight, self.largest_gain)

    def total_spread(self, scale: ndarray) -> ndarray:
        """The standard deviation of anomalies that are drawn with this scale."""
        return scale

    def at(self, fields: ndarray, points: ndarray) -> Self:
        cells = np.ix_(fields, points)
        return replace(
            self,
            weight=self.weight[cells],
            mean=self.mean[cells],
            cycle_weight=self.cycle_weight[fields],
        )


def blended(spread: ndarray, floor: ndarray, weight: ndarray, largest_gain: float) -> ndarray:
    """√(floor² + w d²), but no more than d leaves plausible, so that no spread stays none."""
    # As a ratio, since the square of a float32 may be out of its range.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gain = np.square(floor.astype(spread.dtype, copy=False) / spread)
    gain += weight.astype(spread.dtype)
    return spread * np.sqrt(np.fmin(gain, largest_gain, out=gain), out=gain)


def window(wanted: ndarray, known: ndarray, reach: int) -> tuple[slice, ndarray]:
    """The known steps near those that are wanted, and their weights k = 1 − |lag| / h.

    All are sorted step indices. h is the reach, but narrows to one step towards the record's ends
    and gaps longer than that. So it is symmetric, and follows a forecast's growth from its start.
    """
    first, stop = np.searchsorted(known, wanted[[0, -1]] + np.array([-1, 1]) * _TAPER * reach)
    first, stop = max(first - 1, 0), min(stop + 1, len(known))
    near = known[first:stop]
    breaks = np.flatnonzero(np.diff(near) > reach)
    starts, ends = near[np.r_[0, breaks + 1]], near[np.r_[breaks, -1]]
    stretch = np.maximum(np.searchsorted(starts, wanted, side="right") - 1, 0)
    room = np.minimum(wanted - starts[stretch], ends[stretch] - wanted)
    lags = np.abs(wanted[:, None] - near)
    # Known steps may be further apart than the state's, and the nearest must still count.
    half = np.maximum(np.minimum(1 + room / _TAPER, reach), lags.min(axis=1) + 0.5)
    weights = (1 - lags / half[:, None]).clip(0)
    used = np.flatnonzero(weights.any(axis=0))
    return slice(first + used[0], first + used[-1] + 1), weights[:, used[0] : used[-1] + 1]


@dataclass(frozen=True)
class ResidualSpread(Arrays):
    """Equation 1: a Slepian part of constant variance, and white noise of the stored spread σ."""

    slepian_variance: ndarray = stored("slepian", "field point", "variance of the Slepian part")
    reach = 0  # it needs no local level

    def scale(self, spread: ndarray, level: ndarray | None) -> ndarray:
        return spread

    def total_spread(self, scale: ndarray) -> ndarray:
        """√(σ² + the Slepian part's variance), since the two parts are independent."""
        return np.sqrt(np.square(scale) + self.slepian_variance.astype(scale.dtype))

    def at(self, fields: ndarray, points: ndarray) -> Self:
        return type(self)(self.slepian_variance[np.ix_(fields, points)])


@dataclass(frozen=True)
class SpreadNoise(Arrays):
    """Random factors on a climatological spread, which restore the tails that weather would add.

    A factor is exp(√λ z − λ), for a normal field z that is smooth in space and time, and each
    member's own. By the lognormal's moments, its mean square is 1 and its mean fourth power is
    exp(4λ); and two factors whose z correlate by ρ weaken a correlation by exp(−λ (1 − ρ)).
    """

    log_variance: ndarray = stored("log_variance", "field point", "variance of a factor's log")
    ar1: float = number("ar1", "correlation of that log from step to step")
    length: float = number("length", "chord over which it is correlated, on the unit sphere")
    vectors: ndarray = stored("position", "point axis", "position on the unit sphere")

    @cached_property
    def patterns(self) -> ndarray:
        """(pattern, point): cos k·x and sin k·x, for k ~ N(0, I / length²).

        By Bochner's theorem, points a chord c apart correlate by about exp(−c² / 2 length²).
        """
        wave_numbers = Noise(0, 0, np.dtype(float)).normals(Use.PROBE, 1, 0, (_WAVES, 3))
        phases = wave_numbers @ self.vectors.T / self.length
        return np.vstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)

    def at(self, fields: ndarray, points: ndarray) -> Self:
        log_variance = self.log_variance[np.ix_(fields, points)]
        return replace(self, log_variance=log_variance, vectors=self.vectors[points])

    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        """(time, member, field, point), one segment after another."""
        ones = np.ones(len(self.patterns))
        process = Mixture(self.ar1 * ones[None], (1 - self.ar1**2) * ones, np.diag(ones))
        process = process.astype(noise.dtype)
        patterns, log_variance = (a.astype(noise.dtype) for a in (self.patterns, self.log_variance))
        for segment in simulate(process, noise, Use.SPREAD, members, step_indices, None):
            z = (segment.reshape(-1, len(ones)) @ patterns).reshape(*segment.shape[:2], 1, -1)
            yield np.exp(np.sqrt(log_variance) * z - log_variance)
