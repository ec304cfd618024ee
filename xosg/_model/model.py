"""One region's model, and its path from normals to anomalies: Algorithm S2."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from operator import iadd, imul
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import bounds
from xosg._model.climatology import Climatology
from xosg._model.covariates import SlowCoefficients, SlowScaling
from xosg._model.noise import Noise, Use, segment_slices
from xosg._model.residual import LocalResidual, WhiteResidual
from xosg._model.simulate import simulate
from xosg._model.slow import SlowModes
from xosg._model.spread import LocalBlend, ResidualSpread, SpreadNoise
from xosg._model.tukey import Tukey
from xosg._model.var import Mixture, Process, Var
from xosg._numerics.stored import Arrays, group, optional, stored


@dataclass(frozen=True)
class AreaMean(Arrays):
    """What stitching needs of a region. Both are in units of the data's area mean."""

    loadings: ndarray = stored("loading", "field mode", "each mode's part in the area mean")
    spread: ndarray = stored("spread", "field", "standard deviation of the area mean")


@dataclass(frozen=True)
class AnomalyProcess(Arrays):
    """e_t = loadings · tukey(VAR_t + slow_t) + residual_t: equations 1, 2, 5 and 9."""

    var: Process = group(Var, Mixture)
    slow: SlowModes | None = group(SlowModes, None, prefix="slow_")
    tukey: Tukey = group(Tukey)
    loadings: ndarray = stored("loading", "field mode point", "each mode's part in each point")
    residual: LocalResidual | WhiteResidual | None = group(
        LocalResidual, WhiteResidual, None, prefix="residual_"
    )
    area_mean: AreaMean | None = group(AreaMean, None, prefix="area_")
    scaling: SlowScaling | None = optional(SlowScaling, "slow_scaling_")
    # The normals' correlation at one step. Only estimating a mosaic's gains needs it.
    correlation: ndarray | None = None
    # The fields to give, if not all.
    fields: ndarray | None = None

    def astype(self, dtype: np.dtype) -> Self:
        """With its large arrays in the precision of the draws."""
        slow = self.slow and replace(self.slow, remainder=self.slow.remainder.astype(dtype))
        return replace(
            self,
            var=self.var.astype(dtype),
            slow=slow,
            loadings=np.ascontiguousarray(self.loadings, dtype),
            correlation=None if self.correlation is None else self.correlation.astype(dtype),
        )

    def at(self, fields: ndarray, points: ndarray, *, with_area_mean: bool = False) -> Self:
        """The same values for only these fields and points, and perhaps the area mean as one more.

        The VAR still needs all its modes.
        """
        loadings = self.loadings.take(points, axis=2)[fields]
        if with_area_mean:
            assert self.area_mean
            mean = self.area_mean.loadings[fields, :, None]
            loadings = np.concatenate([loadings, mean], axis=2, dtype=loadings.dtype)
        residual = self.residual and self.residual.at(fields, points)
        return replace(self, loadings=loadings, residual=residual, fields=fields)

    def draw(
        self, noise: Noise, members: ndarray, step_indices: ndarray, restarts: ndarray | None = None
    ) -> Iterator[ndarray]:
        """Each segment's values (time, member, field, point).

        The VAR is stationary, unless it is to start afresh at each of the runs `restarts`.
        """
        normals = self.normals(noise, members, step_indices, restarts)
        values: Iterator[ndarray] = map(self._on_points, map(self.tukey.forward, normals))
        if isinstance(self.residual, LocalResidual):
            values = self.residual.added_to(values, noise, members, step_indices, self.scaling)
        elif self.residual:
            values = self.residual.added_to(values, noise, members, step_indices)
        if self.slow and self.scaling:
            factors = self.scaling.normalising(step_indices).astype(noise.dtype)[:, None, :, None]
            factors = factors if self.fields is None else factors[:, :, self.fields]
            values = map(imul, values, (factors[steps] for steps in segment_slices(step_indices)))
        return values

    def normals(
        self, noise: Noise, members: ndarray, step_indices: ndarray, restarts: ndarray | None = None
    ) -> Iterator[ndarray]:
        """Those behind the coefficients, (time, member, entry): the VAR and any slow part."""
        fast = simulate(self.var, noise, Use.INNOVATION, members, step_indices, restarts)
        if not self.slow:
            return fast
        return map(iadd, fast, self.slow.draw(noise, members, step_indices, self.scaling))

    def _on_points(self, coefficients: ndarray) -> ndarray:
        """Equation 2, from (time, member, entry)."""
        (fields, modes, points), leading = self.loadings.shape, coefficients.shape[:2]
        by_field = coefficients.reshape(-1, self.var.size // modes, modes)
        if self.fields is not None:
            by_field = by_field.take(self.fields, axis=1)
        values = np.empty((len(by_field), fields, points), coefficients.dtype)
        np.matmul(by_field.swapaxes(0, 1), self.loadings, out=values.swapaxes(0, 1))
        return values.reshape(*leading, fields, points)


@dataclass(frozen=True)
class Whitening(Arrays):
    """A smooth field's entries are normal mixtures of modes, and its tails are at the points."""

    to_modes: ndarray = stored("to_modes", "field mode entry", "each entry's part in each mode")
    spreads: ndarray = stored("spread", "field mode", "standard deviation of each mode")
    h: ndarray = stored("h", "field", "Tukey tail weight h at each point")

    def with_tails(self, values: ndarray) -> ndarray:
        """Of e (..., field, point), keeping its variance."""
        h = self.h[:, None]
        return Tukey.with_variance(np.ones_like(h), 0 * h, h).forward(values) if h.any() else values


@dataclass(frozen=True)
class Model(Arrays):
    """All that is needed to draw one region's members about a mean."""

    process: AnomalyProcess = group(AnomalyProcess)
    spread: LocalBlend | ResidualSpread = group(LocalBlend, ResidualSpread, prefix="spread_")
    climatology: Climatology = group(Climatology, prefix="climate_")
    spread_noise: SpreadNoise | None = group(SpreadNoise, None, prefix="factor_")
    near_bound: ndarray = stored("near_bound", "field", "share of values that lie near a bound")
    powers: ndarray = stored("bound_power", "field", "power of the censored normal at a bound")
    coefficients: SlowCoefficients | None = optional(SlowCoefficients, "coefficient_")
    whitening: Whitening | None = optional(Whitening, "whitened_")

    def at(self, fields: ndarray, points: ndarray) -> Self:
        """The same values, for only these fields and points."""
        return type(self)(
            process=self.process.at(fields, points),
            spread=self.spread.at(fields, points),
            climatology=self.climatology.at(fields, points),
            spread_noise=self.spread_noise and self.spread_noise.at(fields, points),
            near_bound=self.near_bound[fields],
            powers=self.powers[fields],
            coefficients=self.coefficients and self.coefficients.at(fields, points),
            whitening=self.whitening and replace(self.whitening, h=self.whitening.h[fields]),
        )

    def draw(
        self, noise: Noise, members: ndarray, step_indices: ndarray, runs: ndarray
    ) -> Iterator[tuple[ndarray, ndarray | None]]:
        """For each segment: what the spread scales, and any part that it does not.

        Only the paper's method has the second, its Slepian part, whose VAR starts afresh at each
        of the record's `runs`.
        """
        if not isinstance(self.spread, ResidualSpread):
            return zip(self.process.draw(noise, members, step_indices), repeat(None))
        residual, (fields, _, points) = self.process.residual, self.process.loadings.shape
        assert residual
        zeros = (
            np.zeros((steps.stop - steps.start, len(members), fields, points), noise.dtype)
            for steps in segment_slices(step_indices)
        )
        slepian = replace(self.process, residual=None).draw(noise, members, step_indices, runs)
        return zip(residual.added_to(zeros, noise, members, step_indices), slepian, strict=True)

    def usual_scales(
        self,
        noise: Noise,
        members: ndarray,
        step_indices: ndarray,
        phases: ndarray,
        mean: ndarray,
        limits: ndarray,
    ) -> Iterator[ndarray]:
        """Each segment's scale where no spread is known, about a mean (time, field, point)."""
        factors: Iterator[ndarray] = repeat(np.ones(1, noise.dtype))
        if self.spread_noise:
            factors = self.spread_noise.draw(noise, members, step_indices)
        for steps, factor in zip(segment_slices(step_indices), factors, strict=False):
            scale = self.climatology.spread(phases[steps])[:, None].astype(noise.dtype) * factor
            if self.near_bound.any():
                expected = bounds.variance_function(mean[steps], limits)
                scale = self.climatology.near_bounds(scale, expected[:, None], self.near_bound)
            yield scale
