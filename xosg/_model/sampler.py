"""Drawing one region's anomalies: Algorithm S2, in pieces that do not depend on one another."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.noise import Noise, Use, segment_slices
from xosg._model.process import simulate
from xosg._model.tukey import Tukey
from xosg._model.var import Process, Recursion, Var
from xosg._model.weather import Weather


class Residual(ABC):
    """What the basis leaves over."""

    @abstractmethod
    def added_to(
        self, segments: Iterator[ndarray], noise: Noise, members: ndarray, step_indices: ndarray
    ) -> Iterator[ndarray]:
        """Each segment's values (time, member, field, point), with the residual added in place.

        They may have further points at the end, which get none.
        """

    @abstractmethod
    def at(self, fields: ndarray, points: ndarray) -> "Residual":
        """The same values, for only these fields and points."""


class StitchableResidual(Residual):
    """One that a region of a seamless mosaic may have."""

    @abstractmethod
    def without_memory(self) -> Self:
        """With the same law at each step, and independent steps."""


@dataclass(frozen=True)
class WholeResidual(Residual):
    """One whose noise comes in streams, so that all of it is drawn however little is wanted."""

    wanted: tuple[ndarray, ndarray] | None = field(default=None, kw_only=True)

    @abstractmethod
    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        """(time, member, field, point) at the sorted positions, one segment after another."""

    def added_to(
        self, segments: Iterator[ndarray], noise: Noise, members: ndarray, step_indices: ndarray
    ) -> Iterator[ndarray]:
        for values, own in zip(segments, self.draw(noise, members, step_indices), strict=True):
            values += own.take(self.wanted[1], 3).take(self.wanted[0], 2) if self.wanted else own
            yield values

    def at(self, fields: ndarray, points: ndarray) -> Self:
        return replace(self, wanted=(fields, points))


class Offsets(ABC):
    """What is added to the VAR to make the normals behind the coefficients."""

    @abstractmethod
    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        """(time, member, entry) at the sorted positions, one segment after another."""

    @abstractmethod
    def lean(self, dtype: np.dtype) -> Self:
        """With its large arrays in this precision."""


class Scaling(ABC):
    """How the stored spread enters a member."""

    # Whether it scales the residual alone, and not the whole anomaly.
    residual_only = False

    @abstractmethod
    def denoise(self, spread: ndarray) -> ndarray:
        """The scale to draw with, given an ensemble's own spread (..., field, point)."""

    @abstractmethod
    def total_spread(self, scale: ndarray) -> ndarray:
        """The standard deviation of anomalies drawn with this scale."""

    @abstractmethod
    def weather(self, typical: ndarray) -> Weather | None:
        """Any factors on a climatological spread whose mean fourth power is `typical`."""

    @abstractmethod
    def at(self, fields: ndarray, points: ndarray) -> Self:
        """For only these fields and points."""


@dataclass(frozen=True)
class Sampler:
    """The chain from normals to anomalies."""

    tukey: Tukey
    var: Process | Recursion
    loadings: ndarray  # (field, mode, point)
    residual: Residual | None
    scaling: Scaling
    slow: Offsets | None = None
    # For stitching a mosaic: the area mean's loadings (field, mode) and standard deviation, and the
    # correlation of the normals at one step.
    area_mean: tuple[ndarray, ndarray] | None = None
    correlation: ndarray | None = None
    # Whether the VAR starts afresh at each unbroken run, and is not stationary.
    restarts: bool = False
    remarks: tuple[str, ...] = ()
    # What to draw, if not all fields and points; and whether the area mean is one more point.
    wanted: tuple[ndarray, ndarray] | None = None
    with_area_mean: bool = False

    def lean(self, dtype: np.dtype) -> Self:
        """With its large arrays in the precision of the draws."""
        return replace(
            self,
            var=self.var.runnable(dtype),
            loadings=self.loadings.astype(dtype),
            slow=self.slow.lean(dtype) if self.slow else None,
            correlation=None if self.correlation is None else self.correlation.astype(dtype),
        )

    def at(self, fields: ndarray, points: ndarray, *, with_area_mean: bool = False) -> Self:
        """The same values, for only these fields and points. The VAR still needs all its modes."""
        return replace(
            self,
            residual=self.residual.at(fields, points) if self.residual else None,
            scaling=self.scaling.at(fields, points),
            wanted=(fields, points),
            with_area_mean=with_area_mean,
        )

    def without_memory(self) -> Self:
        """With the same law at each step, and independent steps."""
        assert self.correlation is not None
        assert isinstance(self.residual, StitchableResidual | None)
        var = Var(np.empty((0, *self.correlation.shape)), self.correlation.astype(float))
        residual = self.residual.without_memory() if self.residual else None
        return replace(self, var=var.runnable(self.correlation.dtype), slow=None, residual=residual)

    def _wanted_loadings(self, dtype: np.dtype) -> ndarray:
        loadings = self.loadings
        if self.wanted:
            fields, points = self.wanted
            loadings = loadings.take(points, axis=2)[fields]
            if self.area_mean and self.with_area_mean:
                mean = self.area_mean[0][fields, :, None]
                loadings = np.concatenate([loadings, mean], axis=2, dtype=dtype)
        return loadings.astype(dtype, copy=False)

    def draw(
        self, noise: Noise, members: ndarray, step_indices: ndarray, runs: ndarray
    ) -> Iterator[tuple[ndarray, ndarray | None]]:
        """Each segment's values (time, member, field, point), and any residual to scale apart."""
        loadings = self._wanted_loadings(noise.dtype)
        fields, modes, points = loadings.shape

        def on_points(normals: ndarray) -> ndarray:
            coefficients = self.tukey.forward(normals).reshape(-1, self.var.size // modes, modes)
            if self.wanted:
                coefficients = coefficients.take(self.wanted[0], axis=1)
            smooth = np.empty((len(coefficients), fields, points), noise.dtype)
            np.matmul(coefficients.swapaxes(0, 1), loadings, out=smooth.swapaxes(0, 1))
            return smooth.reshape(-1, len(members), fields, points)

        starts = runs if self.restarts else None
        latent = simulate(self.var, noise, Use.INNOVATION, members, step_indices, starts)
        if self.slow:
            latent = map(np.add, latent, self.slow.draw(noise, members, step_indices))
        values: Iterator[ndarray] = map(on_points, latent)
        if self.residual and self.scaling.residual_only:
            shapes = (
                (s.stop - s.start, len(members), fields, points)
                for s in segment_slices(step_indices)
            )
            zeros = (np.zeros(shape, noise.dtype) for shape in shapes)
            return zip(
                values, self.residual.added_to(zeros, noise, members, step_indices), strict=True
            )
        if self.residual:
            values = self.residual.added_to(values, noise, members, step_indices)
        return zip(values, repeat(None))
