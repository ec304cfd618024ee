"""A mosaic's anomalies at any of its points, whether it has one region or many."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from numpy import ndarray

from xosg._emulate.target import Target, assembled, by_region
from xosg._model.covariates import Terms, no_terms
from xosg._model.model import Model
from xosg._model.noise import Noise
from xosg._model.spread import LocalBlend
from xosg._model.stitch import StitchedProcess
from xosg._state import models
from xosg._state.state import Mosaic


@dataclass(frozen=True)
class _Region:
    model: Model  # at the points that are asked for
    columns: ndarray | slice  # where those are among all that are asked for
    stream: int
    spread_stream: int


@dataclass(frozen=True)
class Anomalies:
    """Draws some fields at some points. A value does not depend on which others are drawn.

    Arrays are (time, member, field, point), and come one segment of time after another.
    """

    regions: list[_Region]
    size: int  # the number of points
    dtype: np.dtype
    limits: ndarray  # (field, 2)
    stitched: StitchedProcess | None

    @property
    def powers(self) -> ndarray:
        """Of each field's law at a bound, which all regions share."""
        return self.regions[0].model.powers

    def _assembled(self, parts: Sequence[ndarray]) -> ndarray:
        return assembled(parts, [region.columns for region in self.regions])

    def draw(
        self, seed: int, members: ndarray, step_indices: ndarray, runs: ndarray
    ) -> Iterator[tuple[ndarray, ndarray | None]]:
        """As `Model.draw`: what the spread scales, and any part that it does not."""
        if self.stitched:
            stitched = _with_scaled_means(self.stitched).draw(seed, members, step_indices)
            yield from zip(map(self._with_tails, stitched), repeat(None))
            return
        drawn = [
            one.model.draw(Noise(seed, one.stream, self.dtype), members, step_indices, runs)
            for one in self.regions
        ]
        for parts in zip(*drawn, strict=True):
            scaled, steady = zip(*parts, strict=True)
            values = self._with_tails(self._assembled(scaled))
            yield values, None if steady[0] is None else self._assembled(steady)

    def terms(self, seed: int, members: ndarray, segments: list[ndarray]) -> Iterator[Terms] | None:
        """What slow coefficients add at each segment's timestamps, if any region has them."""

        def of_region(region: _Region) -> Iterator[Terms]:
            process, noise = region.model.process, Noise(seed, region.spread_stream, self.dtype)
            if (coefficients := region.model.coefficients) and process.scaling:
                return coefficients.draw(noise, members, process.scaling, segments)
            shape = len(members), len(self.limits), process.loadings.shape[-1]
            return (no_terms(timestamps, shape, self.dtype) for timestamps in segments)

        if not any(region.model.coefficients for region in self.regions):
            return None
        drawn = zip(*map(of_region, self.regions), strict=True)
        return (Terms(*map(self._assembled, zip(*parts, strict=True))) for parts in drawn)

    def _with_tails(self, values: ndarray) -> ndarray:
        for region in self.regions:
            if whitening := region.model.whitening:
                values[..., region.columns] = whitening.with_tails(values[..., region.columns])
        return values

    @property
    def reach(self) -> int:
        """The steps to either side from which the spread's local level is taken, if it has one."""
        return self.regions[0].model.spread.reach

    def usual_variance(self, phases: ndarray, dtype: np.dtype) -> ndarray:
        """(time, field, point), for the local level."""
        models = [region.model for region in self.regions]
        blends = [(m.spread, m.climatology) for m in models if isinstance(m.spread, LocalBlend)]
        return self._assembled([b.usual_variance(climate, phases, dtype) for b, climate in blends])

    def climatological_variance(self, phases: ndarray) -> ndarray:
        """Of the stored spread, (time, field, point)."""
        return self._assembled([r.model.climatology.variance(phases) for r in self.regions])

    def scale(self, spread: ndarray, level: ndarray | None) -> ndarray:
        """The scale to draw with, from an ensemble's own spread and its local level."""
        return self._assembled(
            [
                one.model.spread.scale(
                    spread[..., one.columns], None if level is None else level[..., one.columns]
                )
                for one in self.regions
            ]
        )

    def with_spread_at(self, points: ndarray, *, usual: bool = False) -> "Anomalies":
        """Good only for `scale`, and any `usual` ones, at these points, which may repeat."""
        regions, fields = [], np.arange(len(self.limits))
        for region in self.regions:
            place = np.full(self.size, -1)
            place[region.columns] = np.arange(len(place[region.columns]))
            columns = np.flatnonzero(place[points] >= 0)
            model, own = region.model, place[points[columns]]
            model = replace(
                model,
                spread=model.spread.at(fields, own),
                climatology=model.climatology.at(fields, own) if usual else model.climatology,
                spread_noise=model.spread_noise.at(fields, own)
                if usual and model.spread_noise
                else None,
            )
            regions.append(replace(region, model=model, columns=columns))
        return replace(self, regions=regions, size=len(points))

    def usual_scales(
        self, seed: int, members: ndarray, step_indices: ndarray, phases: ndarray, mean: ndarray
    ) -> Iterator[ndarray]:
        """Each segment's scale where no spread is known, about a mean (time, field, point)."""
        scales = (
            one.model.usual_scales(
                Noise(seed, one.spread_stream, self.dtype),
                members,
                step_indices,
                phases,
                mean[..., one.columns],
                self.limits,
            )
            for one in self.regions
        )
        return map(self._assembled, zip(*scales, strict=True))

    def total_spread(self, scale: ndarray) -> ndarray:
        """The standard deviation of anomalies that are drawn with this scale."""
        return self._assembled(
            [r.model.spread.total_spread(scale[..., r.columns]) for r in self.regions]
        )


def _with_scaled_means(stitched: StitchedProcess) -> StitchedProcess:
    """Each region's shared area mean has its slow part scaled as the region's own is."""
    *regions, (shared, stream) = stitched.processes
    if not any(process.scaling for process, _ in regions):
        return stitched
    fields = np.arange(len(shared.loadings))
    means = [
        replace(shared.at(fields, np.array([place])), fields=shared.fields, scaling=process.scaling)
        for place, (process, _) in enumerate(regions)
    ]
    return replace(stitched, processes=[*regions, *zip(means, repeat(stream))])


def _like(model: Model, middle: Model) -> Model:
    """With the spread's factors and any tails of the middle region, so that no seam shows."""
    factors, shared = model.spread_noise, middle.spread_noise
    if factors and shared:
        model = replace(model, spread_noise=replace(factors, ar1=shared.ar1, length=shared.length))
    if model.whitening and middle.whitening:
        model = replace(model, whitening=replace(model.whitening, h=middle.whitening.h))
    return model


def anomalies_of(mosaic: Mosaic, target: Target) -> Anomalies:
    """At the fields and points that the target needs. Only their regions' models are estimated."""
    first, fields, needed = mosaic.first, target.fields, by_region(mosaic, target)
    found, stitched, shared = models.models_of(mosaic, needed), None, None
    if seams := models.seam_model(mosaic):
        stitched = models.stitched(mosaic, seams, found, fields, target.points)
        middle = len(mosaic.states) // 2
        shared = found.get(middle) or models.model_of(mosaic, middle)
    regions, all_fields = [], np.array_equal(fields, np.arange(first.spec.fields))
    for number, (columns, places) in needed.items():
        model, state = found[number], mosaic.states[number]
        spread_stream = state.stream
        if shared:
            model, spread_stream = _like(model, shared), mosaic.states[middle].stream
        if places is not None or not all_fields:
            model = model.at(
                fields, np.arange(len(state.grid_points)) if places is None else places
            )
        regions.append(_Region(model, columns, state.stream, spread_stream))
    return Anomalies(regions, len(target.points), first.spec.dtype, first.limits[fields], stitched)
