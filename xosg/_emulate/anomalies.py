"""An emulator's anomalies at any of its points, whether it is one region or a mosaic."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._emulate.derived import Derived, derived, derived_seams
from xosg._model import bounds
from xosg._model.noise import Noise, segment_slices
from xosg._model.stitch import StitchedSampler
from xosg._runtime import release_memory, threaded_map
from xosg._state.state import Mosaic


@dataclass(frozen=True)
class _Region:
    """What one state gives, and where its points are among those asked for."""

    model: Derived
    columns: ndarray | slice


@dataclass(frozen=True)
class Anomalies:
    """Draws some fields at some points. A value does not depend on which others are drawn.

    Arrays are (time, member, field, point), and come one segment of time after another. An
    anomaly is `mix(smooth, rough, scale)`, and its standard deviation is `total_spread(scale)`.
    """

    regions: list[_Region]
    size: int  # the number of points
    dtype: np.dtype
    limits: ndarray  # (field, 2)
    powers: ndarray  # of each field's law at a bound
    stitched: StitchedSampler | None = None

    @classmethod
    def of(
        cls, mosaic: Mosaic, fields: ndarray | None = None, points: ndarray | None = None
    ) -> Self:
        """For these of the emulator's fields and points, in this order; by default, for all.

        A point may be asked for more than once. Only the regions that are needed are derived.
        """
        first, count = mosaic.first, len(mosaic.grid_points)
        whole = fields is None and points is None
        fields = np.arange(first.method.fields) if fields is None else fields
        points = np.arange(count) if points is None else points
        owner, place = np.empty((2, count), int)
        for number, columns in enumerate(mosaic.columns()):
            owner[columns] = number
            place[columns] = np.arange(len(mosaic.states[number].grid_points))

        needed, stitched = np.unique(owner[points]).tolist(), None
        models = _derived(mosaic, needed)
        if mosaic.seams:
            stitched = _stitched(mosaic, models, fields=fields, points=points, place=place)
            middle = models[len(mosaic.states) // 2]
            models = {number: models[number].with_weather_of(middle) for number in needed}

        def region(number: int) -> _Region:
            if whole and mosaic.names is None:
                return _Region(models[number], slice(None))
            columns = np.flatnonzero(owner[points] == number)
            return _Region(models[number].at(fields, place[points[columns]]), columns)

        return cls(
            regions=[region(number) for number in needed],
            size=len(points),
            dtype=first.layout.dtype,
            limits=first.limits[fields],
            powers=mosaic.powers()[fields],
            stitched=stitched,
        )

    @property
    def remarks(self) -> list[str]:
        return list(dict.fromkeys(r for one in self.regions for r in one.model.sampler.remarks))

    def _assembled(self, parts: Sequence[ndarray]) -> ndarray:
        """From each region's points to all."""
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((*parts[0].shape[:-1], self.size), parts[0].dtype)
        for region, part in zip(self.regions, parts, strict=True):
            whole[..., region.columns] = part
        return whole

    def parts(
        self, seed: int, members: ndarray, step_indices: ndarray, runs: ndarray
    ) -> Iterator[tuple[slice, ndarray, ndarray | None]]:
        """Each segment's steps, and its `smooth` and `rough` parts.

        Only the paper's method has a rough part apart; otherwise `smooth` is e, of unit variance.
        `runs` are those of the record, at whose starts the paper's VAR starts afresh.
        """

        if self.stitched:
            values = self.stitched.draw(seed, members, step_indices)
            yield from zip(segment_slices(step_indices), values, repeat(None))
            return
        drawn = [
            one.model.sampler.draw(
                Noise(seed, one.model.stream, self.dtype), members, step_indices, runs
            )
            for one in self.regions
        ]
        for steps, *parts in zip(segment_slices(step_indices), *drawn, strict=True):
            smooth, rough = zip(*parts, strict=True)
            yield (
                steps,
                self._assembled(smooth),
                None if rough[0] is None else self._assembled(rough),
            )

    def denoised(self, spread: ndarray) -> ndarray:
        """The scale to draw with, given an ensemble's own spread (..., field, point)."""
        return self._assembled(
            [one.model.sampler.scaling.denoise(spread[..., one.columns]) for one in self.regions]
        )

    def usual_scales(
        self, seed: int, members: ndarray, step_indices: ndarray, phases: ndarray, mean: ndarray
    ) -> Iterator[ndarray]:
        """Each segment's scale where no spread is known, about a mean (time, field, point)."""

        def of_region(model: Derived, columns: ndarray | slice) -> Iterator[ndarray]:
            noise, factors = (
                Noise(seed, model.weather_stream, self.dtype),
                repeat(np.ones(1, self.dtype)),
            )
            weather = model.weather.draw(noise, members, step_indices) if model.weather else factors
            for steps, factor in zip(segment_slices(step_indices), weather, strict=False):
                scale = model.climate.spread(phases[steps])[:, None].astype(self.dtype) * factor
                if model.near_bound.any():
                    expected = bounds.variance_function(mean[steps][..., columns], self.limits)
                    scale = model.climate.near_bounds(scale, expected[:, None], model.near_bound)
                yield scale

        scales = (of_region(one.model, one.columns) for one in self.regions)
        return map(self._assembled, zip(*scales, strict=True))

    def mix(self, smooth: ndarray, rough: ndarray | None, scale: ndarray) -> ndarray:
        """The anomalies, made in place of `smooth`."""
        if rough is None:
            return np.multiply(smooth, scale, out=smooth)
        rough *= scale
        return np.add(smooth, rough, out=smooth)

    def total_spread(self, scale: ndarray) -> ndarray:
        return self._assembled(
            [
                one.model.sampler.scaling.total_spread(scale[..., one.columns])
                for one in self.regions
            ]
        )


def _derived(mosaic: Mosaic, numbers: list[int]) -> dict[int, Derived]:
    models = list(threaded_map(derived, [mosaic.states[number] for number in numbers]))
    if len(models) > 1:
        release_memory()
    return dict(zip(numbers, models, strict=True))


def _stitched(
    mosaic: Mosaic,
    models: dict[int, Derived],
    *,
    fields: ndarray,
    points: ndarray,
    place: ndarray,
) -> StitchedSampler:
    """`place` is each point's index in its region. `models` gains the further regions needed.

    Those are the ones that the points lean on, and the middle one, whose weather all share.
    """
    assert mosaic.seams
    seams, dtype = derived_seams(mosaic.seams, mosaic.states), mosaic.first.layout.dtype
    stitch = seams.stitching.at(fields, points, dtype)
    models |= _derived(mosaic, sorted({*stitch.drawn, len(mosaic.states) // 2} - models.keys()))
    regions = [
        (models[number].sampler.at(fields, place[own], with_area_mean=True), models[number].stream)
        for number, own in stitch.drawn.items()
    ]
    sizes = np.zeros((len(seams.means.loadings), 1, len(mosaic.states)), dtype)
    for number, (own_sampler, _) in zip(stitch.drawn, regions, strict=True):
        assert own_sampler.area_mean
        sizes[:, 0, number] = own_sampler.area_mean[1]
    means = replace(seams.means, loadings=seams.means.loadings * sizes)
    shared = means.at(fields, np.array([*stitch.drawn])), mosaic.seams.stream
    sampler, own = StitchedSampler(stitch, [*regions, shared], dtype), np.ix_(fields, points)
    if np.isnan(seams.gains[own]).any():
        seams.gains[own] = sampler.restoring_gain()
    return replace(sampler, gain=seams.gains[own].astype(dtype))
