"""One field of an emulation and of its reference, read in bounded amounts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._diagnostics.survey import Survey
from xosg._emulate import selection
from xosg._ensemble.axes import Axes
from xosg._ensemble.source import Source, split
from xosg._ensemble.tidy import Data
from xosg._numerics.arrays import remove_mean
from xosg._plots import results
from xosg._runtime import warn
from xosg._sphere import sphere
from xosg.errors import InputError

# Values of one ensemble: read in all, read at once, and kept.
MOST_READ, _MOST_AT_ONCE, MOST_KEPT = 50_000_000, 8_000_000, 2_000_000
_MOST_STEPS, _WINDOWS = 20_000, 8


@dataclass(frozen=True)
class Sample:
    """Anomalies (time, member, point) of each side, scaled to be free of the number of members."""

    anomalies: list[ndarray]
    step_indices: ndarray


@dataclass(frozen=True)
class Pair:
    survey: Survey
    index: int

    @classmethod
    def of(cls, emulated: Data, reference: Data, field: str | None, axes: Axes | None) -> "Pair":
        survey = Survey.comparing(emulated, reference, axes)
        return cls(survey, results.field_index(survey.layout.fields, field))

    @property
    def field(self) -> str:
        return self.survey.layout.fields[self.index]

    @property
    def units(self) -> str:
        return str(self.survey.layout.field_coords()["field_units"][1][self.index])

    def steps(self, time: Any) -> ndarray:
        """The shared steps that `.sel(time=time)` picks."""
        return selection.chosen(self.survey.timeline, self.survey.timestamps, time, advice="")

    def nearest(self, point: Any) -> int:
        """The point nearest to (lon, lat); by default, to the middle of them all."""
        vectors = self.survey.grid_points.vectors
        if point is None:
            return int(np.argmax(vectors @ vectors.mean(axis=0)))
        given = np.asarray(point, dtype=object)
        numbers = given.shape == (2,) and np.array(given.tolist()).dtype.kind in "fiu"
        if not (numbers and np.isfinite(given[0]) and abs(given[1]) <= 90):
            raise InputError(f"point is (longitude, latitude) in degrees; got {point!r}.")
        chords = np.linalg.norm(vectors - sphere.unit_vectors(*given), axis=1)
        away = np.degrees(sphere.arc(chords.min()))
        if away > max(2 * self.survey.grid_points.grid.spacing, 1):
            warn(
                f"point={point!r} is {away:.0f}° from the nearest point with data, which is the "
                "one drawn.",
                advice="Longitude comes before latitude.",
            )
        return int(chords.argmin())

    def read(self, steps: ndarray, points: ndarray) -> list[ndarray]:
        """(time, member, point) of each side."""
        sides = []
        for source in self._narrowed(points):
            parts = split(0, len(steps), max(_MOST_AT_ONCE // source.values_a_step, 1))
            sides.append(np.concatenate([source.read(steps[part])[:, :, 0] for part in parts]))
        return sides

    def sample(self, shortest: int = 1) -> Sample:
        """All of a small record; of a large one, some points in runs of at least `shortest`."""
        points = np.arange(len(self.survey.grid_points))
        cost = max(source.values_a_step for source in self._narrowed(points))
        most = min(MOST_READ // cost, _MOST_STEPS, MOST_KEPT // max(self.survey.members))
        steps = _windows(len(self.survey.timestamps), max(most, shortest), shortest)
        room = max(MOST_KEPT // (len(steps) * max(self.survey.members)), 1)
        if room < len(points):
            points = np.sort(np.random.default_rng(0).choice(points, room, replace=False))
        sides = [side.astype(float) for side in self.read(steps, points)]
        for side, members in zip(sides, self.survey.members, strict=True):
            remove_mean(side)
            side *= np.sqrt(members / (members - 1))
        return Sample(sides, self.survey.step_indices[steps])

    def _narrowed(self, points: ndarray) -> list[Source]:
        return [_narrowed(source, self.index, points) for source in self.survey.sources]


def _windows(length: int, most: int, shortest: int) -> ndarray:
    """At most `most` of the steps, in a few evenly spread runs."""
    if length <= most:
        return np.arange(length)
    count = int(np.clip(most // (4 * shortest), 1, _WINDOWS))
    starts = np.linspace(0, length - most // count, count).astype(int)
    return np.unique(starts[:, None] + np.arange(most // count))


def _narrowed(source: Source, field: int, points: ndarray) -> Source:
    """A source that reads one field, on the smallest block that holds these points."""
    gather = source.gather
    which = next(i for i, fields in enumerate(gather.fields) if field < fields.stop)
    variable, order, fields = source.variables[which], gather.orders[which], gather.fields[which]
    dims, cells = [variable.dims[axis] for axis in order[2:]], gather.cells[points]
    if dims:
        shape = [variable.sizes[dim] for dim in dims]
        a_level = int(np.prod(shape)) // (fields.stop - fields.start)
        indices = np.unravel_index((field - fields.start) * a_level + cells, shape)
        crop = {dim: slice(i.min(), i.max() + 1) for dim, i in zip(dims, indices, strict=True)}
        variable = variable.isel(crop)
        cells = np.ravel_multi_index(
            [i - i.min() for i in indices], [variable.sizes[d] for d in dims]
        )
    one = replace(
        gather,
        orders=[order],
        fields=[slice(0, 1)],
        conversions=[gather.conversions[which]],
        cells=cells,
    )
    return replace(source, variables=[variable], gather=one)
