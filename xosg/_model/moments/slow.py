"""Slow variability: the offsets that members keep for weeks or years.

The normals behind the coefficients are the VAR plus slow processes, on lattices of 4, 16, 32, ...
steps and a constant. Their variance is taken out of the VAR's, so a single step, and its first
lags, stay as the data have them. Three kinds of series are each given their own shares:

- each field's area mean;
- any other broad pattern whose long windows vary more than chance allows;
- all of a field's points, pooled. What those patterns leave of this goes where anomalies persist.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.moments.dynamics import Dynamics, FastPart
from xosg._model.moments.offsets import SlowModes
from xosg._model.moments.residual import ResidualFit
from xosg._model.moments.time_scales import MOST_SLOW, Series, Windowing, bands
from xosg._model.moments.windows import WindowSums
from xosg._model.moments.yule_walker import constant_precision
from xosg._model.noise import Noise, Use
from xosg._model.var import matrix_root
from xosg._numerics.arrays import by_field, ratio

FEWEST_STEPS = 16
# The fall in deviance that shows a slow part. Chance gives it to about one field in a hundred.
_EVIDENCE = 10.0
_PROBES = 16
# Even what does not persist at all may have this share of the slow part's usual strength.
_LEAST_PERSISTENCE = 0.05
# A time scale is not drawn if it adds less than this to the variance of any mean.
_NEGLIGIBLE = 0.003


@dataclass(frozen=True)
class SlowPart:
    modes: SlowModes
    # The shares of the residual's variance (field, point), and of each field's, by spacing.
    residual: dict[int, ndarray]
    shares: dict[int, ndarray]


@dataclass(frozen=True)
class _Memory:
    """The autocovariances that a fast part gives, each (lag from 0, ...), in the data's units."""

    broad: ndarray  # (lag, broad, broad)
    pooled: ndarray  # (lag, field, field), summed over points


@dataclass(frozen=True)
class SlowFit:
    sums: WindowSums
    step_indices: ndarray
    patterns: ndarray  # (pattern, point), orthonormal
    dynamics: Dynamics
    residual: ResidualFit

    def solve(self) -> tuple[FastPart, SlowPart | None]:
        """The fast part and the slow one.

        Shares are fitted with an autoregression in place of each series' fast part. The VAR is
        then fitted again, and the difference between the two corrects the next round.
        """
        series, memory, fields = self._series, self._first_memory, self._fields
        shares = none = np.zeros((len(self._windowing.spacings), len(self._field_of)))
        series = self._corrected(series, memory, none)
        gain = series.evidence()
        # A field's best evidence speaks for all its series, and weak evidence earns only a part.
        best = np.array([gain[self._field_of == field].max() for field in self._field_of])
        if not (shown := 1 - (_EVIDENCE / np.maximum(best, _EVIDENCE)) ** 6).any():
            return self.dynamics.whole, None
        for last in (False, True):
            shares = series.fitted(shares, none)
            named, least = self._named_factors(shares * shown), none.copy()
            least[:, -fields:] = [self._pooled(factor).diagonal() for factor in named]
            shares = series.fitted(shares, ratio(least, shown)) * shown
            slow = self._assembled(named, np.maximum(shares - least, 0)[:, -fields:])
            fast = self.dynamics.without(slow.modes.covariances(self.dynamics.order))
            if not last:
                series = self._corrected(series, self._memory(fast, slow), shares)
        return fast, slow

    def _corrected(self, series: Series, memory: _Memory, shares: ndarray) -> Series:
        actual = series.bands_of(self._autocorrelations(memory))
        return replace(series, correction=np.clip(actual / series.autoregression(shares), 0.5, 2))

    @property
    def _fields(self) -> int:
        return self.sums.pooled.shape[1]

    @cached_property
    def _windowing(self) -> Windowing:
        # What is left of a start after three quarters of the VAR's memory is under a thousandth.
        lags = max(int(0.75 * (self.dynamics.whole.var.memory or 0)), 48, self.dynamics.order + 1)
        return Windowing.of(self.step_indices, self.sums.count, lags)

    def _on_entries(self, patterns: ndarray) -> ndarray:
        """(entry, field × pattern): what each field's patterns take from the normals."""
        functions = self.dynamics.spread.basis @ patterns.T
        size = np.sqrt(self.dynamics.law.variance)
        return size[:, None] * np.kron(np.eye(self._fields), functions)

    @cached_property
    def _probing(self) -> ndarray:
        """The patterns, and a few random ones that stand for all finer ones in a sum of squares."""
        probes = Noise(0, 0, np.dtype(float)).normals(
            Use.PROBE, 0, 0, (_PROBES, self.patterns.shape[1])
        )
        probes -= probes @ self.patterns.T @ self.patterns
        return self._on_entries(np.vstack([self.patterns, probes / np.sqrt(_PROBES)]))

    def _memory(self, fast: FastPart, slow: SlowPart | None) -> _Memory:
        lags, fields, count = self._windowing.by_lag.shape[1], self._fields, len(self.patterns)
        found = fast.autocovariances(self._probing, lags).reshape(
            lags, fields, -1, fields, count + _PROBES
        )
        pooled = np.einsum("lfpgp->lfg", found)
        share, memory = self.residual.fast(slow.residual if slow else {})
        size = self._residual_variance * share
        for lag in range(lags):
            pooled[lag] += np.diag(size.sum(axis=1))
            size = size * memory
        return _Memory(found[:, :, :count, :, :count].reshape(lags, fields * count, -1), pooled)

    @cached_property
    def _first_memory(self) -> _Memory:
        return self._memory(self.dynamics.whole, None)

    @property
    def _samples(self) -> int:
        return (self.dynamics.spread.members - 1) * len(self.step_indices)

    @cached_property
    def _residual_variance(self) -> ndarray:
        spread = self.dynamics.spread
        return self.residual.share * spread.sums.m2 * spread.members / self._samples

    @cached_property
    def _variance(self) -> ndarray:
        """Each field's, summed over the points."""
        spread = self.dynamics.spread
        return spread.sums.m2.sum(axis=1) * spread.members / self._samples

    @cached_property
    def _broad_covariance(self) -> ndarray:
        functions = np.kron(np.eye(self._fields), self.dynamics.spread.basis @ self.patterns.T)
        return functions.T @ self.dynamics.sums.covariance @ functions / self._samples

    @cached_property
    def _telling(self) -> tuple[int, ndarray, ndarray]:
        """The level that shows a slow part best; its broad Q, and the Q that the VAR gives it."""
        windowing = self._windowing
        seen = self.sums.broad[windowing.levels] / self._samples
        due = np.tensordot(windowing.by_lag, self._first_memory.broad, axes=1)
        due = (due + due.swapaxes(1, 2)) / 2
        totals = [
            np.einsum("lii->li", q).reshape(len(q), self._fields, -1).sum(2) for q in (due, seen)
        ]
        slow = np.maximum(1 - ratio(totals[0], totals[1], 1), 1e-3).max(axis=1)
        best = int(np.argmax(slow * windowing.counts[1:] ** 0.25))
        return best, seen[best], due[best]

    @cached_property
    def _directions(self) -> ndarray:
        """(broad, direction): each field's area mean, and the patterns that stand out.

        By chance alone, the variance of the most favoured of p patterns in n samples is about
        (1 + √(p/n))² times its due (Marchenko and Pastur).
        """
        (level, seen, due), count = self._telling, len(self.patterns)
        samples = (self.dynamics.spread.members - 1) * self._windowing.counts[level + 1]
        found = []
        for field in range(self._fields):
            own = (slice(field * count, (field + 1) * count),) * 2
            area, covariance = np.eye(count, 1), self._broad_covariance[own]
            others = np.eye(count) - area * ratio(covariance[0], covariance[0, 0])
            values, vectors = np.linalg.eigh(others.T @ due[own] @ others)
            real = values > 1e-4 * np.trace(due[own])
            white = others @ vectors[:, real] / np.sqrt(values[real])
            excess, vectors = np.linalg.eigh(white.T @ seen[own] @ white)
            chance = 1.3 * (1 + np.sqrt(real.sum() / samples)) ** 2
            chosen = np.hstack([area, white @ vectors[:, excess > chance]])
            largest = chosen[np.abs(chosen).argmax(axis=0), np.arange(chosen.shape[1])]
            found.append(chosen * np.sign(largest))
        directions = scipy.linalg.block_diag(*found)
        return ratio(directions, np.sqrt(np.maximum(_along(directions, self._broad_covariance), 0)))

    @cached_property
    def _field_of(self) -> ndarray:
        """The field of each series: first the directions, and then the pooled points."""
        named = np.abs(self._directions).argmax(axis=0) // len(self.patterns)
        return np.r_[named, np.arange(self._fields)]

    def _autocorrelations(self, memory: _Memory) -> ndarray:
        found = np.hstack(
            [_along(self._directions, memory.broad), np.einsum("lff->lf", memory.pooled)]
        )
        rho = ratio(found, found[0])
        rho[0] = 1
        return rho

    def _independent(self) -> ndarray:
        """(level, series): about how many independent series each one pools.

        For a covariance C that is (tr C)² / tr C². Long windows leave mostly broad patterns.
        """
        count, memory, by_lag = len(self.patterns), self._first_memory, self._windowing.by_lag
        blocks = by_field(self.dynamics.sums.covariance, len(self.dynamics.spread.basis))
        usual = ratio(np.einsum("ffaa->f", blocks) ** 2, np.einsum("ffab,ffab->f", blocks, blocks))
        broad = np.einsum("lfafb->lfab", memory.broad.reshape(-1, *(self._fields, count) * 2))
        broad, whole = np.tensordot(by_lag, broad, 1), by_lag @ np.einsum("lff->lf", memory.pooled)
        fine = whole - np.einsum("lfaa->lf", broad)
        pooled = ratio(whole**2, np.square(broad).sum(axis=(2, 3)) + ratio(fine**2, usual))
        return np.pad(
            np.maximum(pooled / 2, 1), [(0, 0), (self._directions.shape[1], 0)], constant_values=1
        )

    @cached_property
    def _series(self) -> Series:
        windowing, spread, levels = self._windowing, self.dynamics.spread, self._windowing.levels
        pooled = ratio(np.einsum("lff->lf", self.sums.pooled[levels]), self._variance)
        power = (
            np.hstack([_along(self._directions, self.sums.broad[levels]), pooled]) / self._samples
        )
        points, response = self.dynamics.points, self.dynamics.response
        by_lag = np.vstack([np.ones(self._fields), points.attenuation_in_time() * response])
        lags = np.minimum(np.arange(windowing.by_lag.shape[1]), len(by_lag) - 1)
        by_level = (
            spread.attenuation_over(self.sums.spread[levels]) * response * points.linear_share
        )
        reach = [4 * s or np.inf for s in windowing.spacings]
        within = np.minimum.outer(np.arange(len(levels)), np.searchsorted(windowing.lengths, reach))
        # What weakens a broad pattern at one step has been made up for, and is no loss in time.
        at_once = self.residual.smooth.area_attenuation[self._field_of]
        at_once[-self._fields :] = 1
        return Series(
            windowing=windowing,
            observed=bands(power) * power.any(axis=0),
            freedom=self._independent() * (spread.members - 1),
            first_lags=self._autocorrelations(self._first_memory)[1 : self.dynamics.order + 1],
            fast_attenuation=np.minimum(by_lag[lags][:, self._field_of] / at_once, 1),
            slow_attenuation=np.minimum(by_level[within][..., self._field_of] / at_once, 1),
        )

    @cached_property
    def _roots(self) -> tuple[ndarray, ndarray]:
        """The square root of the room that the first lags leave a slow part, and its inverse."""
        values, vectors = np.linalg.eigh(constant_precision(self.dynamics.whole.lagged))
        return (vectors / np.sqrt(values)) @ vectors.T, (vectors * np.sqrt(values)) @ vectors.T

    @cached_property
    def _named(self) -> tuple[ndarray, ndarray]:
        """The directions among whitened normals, made orthonormal; and what makes them so."""
        vectors = self._on_entries(self.patterns) @ self._directions
        size = np.sqrt(_along(vectors, self.dynamics.whole.lagged[0]))
        white = self._roots[0] @ ratio(vectors, size)
        whitening = _inverse_root(white.T @ white)
        return white @ whitening, whitening

    def _named_factors(self, shares: ndarray) -> list[ndarray]:
        """For each spacing, a factor (direction, entry) that gives the directions their shares."""
        (_, seen, due), directions = self._telling, self._directions
        correlation = _slow_correlation(*(directions.T @ q @ directions for q in (seen, due)))
        sizes = np.sqrt(shares[:, : -self._fields])
        white, whitening = self._named
        covariances = whitening @ (sizes[:, :, None] * correlation * sizes[:, None]) @ whitening
        return list(matrix_root(_at_most(covariances, MOST_SLOW)) @ (white.T @ self._roots[0]))

    def _pooled(self, factor: ndarray) -> ndarray:
        """(field, field): what a factor of the normals gives all points, in shares of the whole."""
        modes = len(self._gram)
        size = np.sqrt(ratio(self.dynamics.law.variance, np.repeat(self._variance, modes)))
        scaled = (factor * size).reshape(len(factor), self._fields, modes).swapaxes(0, 1)
        return np.tensordot(scaled @ self._gram, scaled, axes=([1, 2], [1, 2]))

    @cached_property
    def _gram(self) -> ndarray:
        return self.dynamics.spread.basis @ self.dynamics.spread.basis.T

    @cached_property
    def _persistent(self) -> tuple[ndarray, ndarray, float]:
        """Where the rest of the slow variance goes.

        A slow part cannot exceed the covariance at the VAR's last lag, so it is shaped like that.
        Returns a factor (entry, entry), the residual's shares (field, point), and the largest
        share of anything's variance that they take.
        """
        (root, inverse), named = self._roots, self._named[0]
        others = np.eye(len(root)) - named @ named.T
        lasting = others @ inverse @ self.dynamics.whole.lagged[-1] @ inverse @ others
        values, vectors = np.linalg.eigh((lasting + lasting.T) / 2)
        values = np.clip(values, _LEAST_PERSISTENCE, 1)
        residual = np.clip(self.residual.persistence, _LEAST_PERSISTENCE, 1)
        residual = (residual if self.dynamics.order else 1.0) * (self.residual.share > 0)
        factor = (vectors * np.sqrt(values)) @ vectors.T @ others @ root
        return factor, residual, max(values.max(), residual.max())

    def _assembled(self, named: list[ndarray], rest: ndarray) -> SlowPart:
        """From the directions' factors, and the shares (spacing, field) that they leave."""
        windowing, fields = self._windowing, self._fields
        factor, residual, largest = self._persistent
        unit = self._pooled(factor)
        unit += np.diag(ratio((residual * self._residual_variance).sum(axis=1), self._variance))
        level = self._telling[0]
        seen = self.sums.pooled[windowing.levels[level]] / self._samples
        due = np.tensordot(windowing.by_lag[level], self._first_memory.pooled, axes=1)
        scale = ratio(np.ones(fields), np.sqrt(self._variance))
        correlation = _slow_correlation(
            *(q * np.outer(scale, scale) for q in (seen, (due + due.T) / 2))
        )
        wanted, whitening = np.sqrt(rest), _inverse_root(unit)
        strengths = whitening @ (wanted[:, :, None] * correlation * wanted[:, None]) @ whitening
        strengths = _at_most(strengths, MOST_SLOW / largest)
        # The fast part's Q, at each level, against which to judge what a time scale adds.
        usual = windowing.by_lag @ self._autocorrelations(self._first_memory)
        usual = np.maximum(usual.min(axis=1), windowing.by_lag[:, 0] / 4)
        modes, of_residual, shares = SlowModes({}, {}, factor), {}, {}
        for index, spacing in enumerate(windowing.spacings):
            least = _NEGLIGIBLE * (usual / windowing.slow[:, index]).min()
            modes.named[spacing] = named[index]
            if rest[index].max() > least:
                modes.strengths[spacing] = strengths[index]
                of_residual[spacing] = strengths[index].diagonal()[:, None] * residual
            shares[spacing] = self._pooled(named[index]).diagonal() + rest[index]
        return SlowPart(modes, of_residual, shares)


def _along(directions: ndarray, matrices: ndarray) -> ndarray:
    """dᵀ M d for each column d."""
    return (directions * (matrices @ directions)).sum(axis=-2)


def _inverse_root(matrix: ndarray) -> ndarray:
    """Of a covariance whose variances are at most about 1. What has next to none is left out."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.where(values > 1e-5, np.maximum(values, 1e-5) ** -0.5, 0)) @ vectors.T


def _slow_correlation(seen: ndarray, due: ndarray) -> ndarray:
    """The correlation of what a window's covariance has beyond its due.

    Where it has no more than that, a little of the whole stands in.
    """
    scale = ratio(np.ones(len(due)), np.sqrt(np.maximum(due.diagonal(), 0)))
    seen, due = (matrix * np.outer(scale, scale) for matrix in (seen, due))
    whitening, root = _inverse_root(due), matrix_root(due)
    values, vectors = np.linalg.eigh(whitening @ seen @ whitening)
    factor = root @ vectors * np.sqrt(np.maximum(values - 1, 0.1 * np.abs(values)) + 1e-9)
    factor = ratio(factor, np.linalg.norm(factor, axis=1, keepdims=True))
    return factor @ factor.T


def _at_most(covariances: ndarray, most: float) -> ndarray:
    """Covariances (spacing, n, n), cut so that their total has no variance above `most`.

    The longest time scale is served first, since the VAR can stand in for the shortest.
    """
    room, kept = most * np.eye(covariances.shape[-1]), []
    for covariance in covariances[::-1]:
        whitening = _inverse_root(room)
        values, vectors = np.linalg.eigh(whitening @ covariance @ whitening)
        factor = room @ whitening @ vectors * np.sqrt(np.clip(values, 0, 0.999))
        kept.append(factor @ factor.T)
        room = room - kept[-1]
    return np.stack(kept[::-1])
