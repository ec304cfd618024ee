"""Drawing one region's anomalies: Algorithm S2, in pieces that do not depend on one another."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.noise import Noise, Use
from xosg._model.process import simulate
from xosg._model.tukey import Tukey
from xosg._model.var import Process, Var
from xosg._model.weather import Weather


class Residual(ABC):
    """What the basis leaves over."""

    @abstractmethod
    def draw(self, noise: Noise, members: ndarray, positions: ndarray) -> Iterator[ndarray]:
        """(time, member, field, point) at the sorted positions, one segment after another."""

    def at(self, fields: ndarray, points: ndarray) -> "Residual":
        """The same values, for only these fields and points."""
        return _Selected(self, fields, points)

    def without_memory(self) -> "Residual":
        """For stitching, which only the default method's own residual takes part in."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Selected(Residual):
    whole: Residual
    fields: ndarray
    points: ndarray

    def draw(self, noise: Noise, members: ndarray, positions: ndarray) -> Iterator[ndarray]:
        for values in self.whole.draw(noise, members, positions):
            yield values.take(self.points, axis=3).take(self.fields, axis=2)


class Offsets(ABC):
    """What is added to the VAR to make the normals behind the coefficients."""

    @abstractmethod
    def draw(self, noise: Noise, members: ndarray, positions: ndarray) -> Iterator[ndarray]:
        """(time, member, entry) at the sorted positions, one segment after another."""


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
    var: Process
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
    # The fields that the loadings are of, if not all.
    fields: ndarray | None = None

    def at(self, fields: ndarray, points: ndarray) -> Self:
        """The same values, for only these fields and points. The VAR still needs all its modes."""
        return replace(
            self,
            loadings=self.loadings[fields].take(points, axis=2),
            residual=self.residual.at(fields, points) if self.residual else None,
            scaling=self.scaling.at(fields, points),
            fields=fields,
        )

    def without_memory(self) -> Self:
        """With the same law at each step, and independent steps."""
        assert self.correlation is not None
        var = Var(np.empty((0, *self.correlation.shape)), self.correlation)
        residual = self.residual.without_memory() if self.residual else None
        return replace(self, var=var, slow=None, residual=residual)

    def with_area_mean(self) -> Self:
        """With one more point, which is the area mean of the Slepian part of all the region."""
        assert self.area_mean is not None
        mean = self.area_mean[0][slice(None) if self.fields is None else self.fields]
        return replace(self, loadings=np.concatenate([self.loadings, mean[..., None]], axis=2))

    def draw(
        self, noise: Noise, members: ndarray, positions: ndarray, runs: ndarray
    ) -> Iterator[tuple[ndarray, ndarray | None]]:
        """Each segment's values (time, member, field, point), and any residual to scale apart."""
        fields, modes, points = self.loadings.shape
        starts = runs if self.restarts else None
        latent = simulate(self.var, noise, Use.INNOVATION, members, positions, starts)
        if self.slow:
            latent = map(np.add, latent, self.slow.draw(noise, members, positions))
        loadings = self.loadings.astype(noise.dtype)
        rough = self.residual.draw(noise, members, positions) if self.residual else None
        for normals in latent:
            coefficients = self.tukey.forward(normals).reshape(-1, self.var.size // modes, modes)
            if self.fields is not None:
                coefficients = coefficients.take(self.fields, axis=1)
            smooth = np.empty((len(coefficients), fields, points), noise.dtype)
            np.matmul(coefficients.swapaxes(0, 1), loadings, out=smooth.swapaxes(0, 1))
            smooth = smooth.reshape(-1, len(members), fields, points)
            if rough and not self.scaling.residual_only:
                values = next(rough)
                smooth[..., : values.shape[-1]] += values
            yield smooth, next(rough) if rough and self.scaling.residual_only else None
