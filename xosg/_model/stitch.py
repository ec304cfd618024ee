"""Joining the regions of a mosaic, so that no seam shows.

Each region draws its own field. Regressing a point on its region's area mean and on its nearest
earlier points *in that region* leaves a shock. The stitched field takes the same shocks, but adds
them to the regression on the nearest earlier points *of any region*. The area means come from one
more process, whose points are the regions. So large scales are shared through the means, small
ones through the neighbours, and the work is linear in the points.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import vecchia
from xosg._model.model import AnomalyProcess
from xosg._model.noise import Noise
from xosg._numerics.bits import SEGMENT
from xosg._numerics.stored import Arrays, group, stored


@dataclass(frozen=True)
class SeamModel(Arrays):
    """Stitching gives gain · (e + δ), where δ = (the regression on the parents' δ) + a source.

    At a border point, the source is the shock within the region, rescaled, less the shock that
    the unstitched field has across regions. Sources are linear in the *inputs*: all the points,
    then each region's own area mean, and then each one's shared mean.
    """

    means: AnomalyProcess = group(AnomalyProcess, prefix="means_")
    # Over the means, and then the points from coarse to fine.
    filter: vecchia.Filter = group(vecchia.Filter, prefix="stitch_")
    source_weights: ndarray = stored("source_weight", "source", "weight of an input in a source")
    source_inputs: ndarray = stored("source_input", "source", "index of that input")
    source_starts: ndarray = stored("source_start", "row", "first weight of each field and place")
    rank: ndarray = stored("place", "point_or_mean", "place in the order of drawing")
    region: ndarray = stored("region", "point", "index of the region that holds each point")
    # An estimate leaves these NaN until some draw, or a save, needs them.
    gains: ndarray = stored("gain", "field point", "factor that restores each point's variance")

    @cached_property
    def _sources(self) -> "scipy.sparse.csr_array":
        """(field × place in the filter, input)."""
        shape = len(self.source_starts) - 1, 2 * len(self.rank) - len(self.region)
        parts = self.source_weights, self.source_inputs, self.source_starts
        return scipy.sparse.csr_array(parts, shape)

    def at(self, fields: ndarray, points: ndarray, dtype: np.dtype) -> "Stitch":
        size, count = len(self.region), len(self.rank) - len(self.region)
        needed = self.filter.ancestors(self.rank[points])
        sources = [self._sources[field * len(self.rank) + needed] for field in fields]
        inputs = np.unique(np.concatenate([points, *(source.indices for source in sources)]))
        drawn, means = inputs[inputs < size], (inputs[inputs >= size] - size) % count
        regions = np.union1d(self.region[drawn], means)
        by_region = {k: drawn[self.region[drawn] == k] for k in regions.tolist()}
        own = [np.r_[points, size + k] for k, points in by_region.items()]
        side_by_side = np.concatenate([*own, size + count + regions])
        place = np.empty(size + 2 * count, int)
        place[side_by_side] = np.arange(len(side_by_side))
        spatial = self.filter.at(needed)
        return Stitch(
            fields=fields,
            drawn=by_region,
            filters=[replace(spatial, weights=spatial.weights[[f]]).astype(dtype) for f in fields],
            sources=[source[:, side_by_side].astype(dtype) for source in sources],
            columns=place[points],
            rows=np.searchsorted(needed, self.rank[points]),
        )


@dataclass(frozen=True)
class Stitch:
    """Stitching for some fields and points.

    Its inputs are, side by side, each region's `drawn` points and area mean, and then the shared
    means of those regions.
    """

    fields: ndarray
    drawn: dict[int, ndarray]
    filters: list[vecchia.Filter]
    sources: "list[scipy.sparse.csr_array]"
    columns: ndarray  # where the points are among the inputs
    rows: ndarray  # where they are in the filters

    def __call__(self, inputs: ndarray, out: ndarray) -> None:
        """Add δ to `out`. Both are (sample, field, point)."""
        from xosg._numerics import kernels

        by_point = np.empty((inputs.shape[-1], SEGMENT), inputs.dtype)
        ones = np.ones(len(self.rows), inputs.dtype)
        for field, (spatial, source) in enumerate(zip(self.filters, self.sources, strict=True)):
            for start in range(0, len(inputs), SEGMENT):
                kernels.by_point(inputs, start, field, by_point)
                change = spatial((source @ by_point)[None])[0]
                kernels.add_by_time(change, self.rows, ones, out[start : start + SEGMENT], field)

    def on_inputs(self, weights: ndarray) -> ndarray:
        """From weights (field, sum, point) on the stitched points to those on the inputs."""
        found = np.zeros((*weights.shape[:2], self.sources[0].shape[1]))
        found[..., self.columns] = weights
        for field, (spatial, source) in enumerate(zip(self.filters, self.sources, strict=True)):
            on_changes = np.zeros((1, weights.shape[1], len(spatial.parents)))
            on_changes[0][:, self.rows] = weights[field]
            found[field] += spatial.on_shocks(on_changes)[0, :, 0] @ source
        return found


@dataclass(frozen=True)
class StitchedProcess:
    """Draws e for a mosaic. Each process comes with its stream of noise."""

    stitch: Stitch
    processes: list[tuple[AnomalyProcess, int]]  # of the stitch's inputs
    gain: ndarray | float = 1.0

    def unstitched(
        self, seed: int, members: ndarray, step_indices: ndarray
    ) -> Iterator[tuple[ndarray, ndarray]]:
        """For each segment, the points' values and the stitch's inputs: (sample, field, point)."""
        drawn = [
            process.draw(Noise(seed, stream, process.loadings.dtype), members, step_indices)
            for process, stream in self.processes
        ]

        def side_by_side(*parts: ndarray) -> tuple[ndarray, ndarray]:
            inputs = np.concatenate(parts, axis=-1)
            inputs = inputs.reshape(-1, *inputs.shape[2:])
            return inputs.take(self.stitch.columns, axis=-1), inputs

        return map(side_by_side, *drawn)

    def draw(self, seed: int, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        """(time, member, field, point), one segment after another."""

        def stitched(values: ndarray, inputs: ndarray) -> ndarray:
            self.stitch(inputs, values)
            values *= self.gain
            return values.reshape(-1, len(members), *values.shape[1:])

        return starmap(stitched, self.unstitched(seed, members, step_indices))


def stitched_process(
    stitch: Stitch,
    regions: Mapping[int, tuple[AnomalyProcess, int]],
    means: tuple[AnomalyProcess, int],
    places: ndarray,
) -> StitchedProcess:
    """From each process and its stream. `places` is each point's index within its region."""
    (shared, shared_stream), processes = means, []
    sizes = np.zeros_like(shared.loadings[:, :1])
    for number, points in stitch.drawn.items():
        process, stream = regions[number]
        assert process.area_mean
        sizes[:, 0, number] = process.area_mean.spread
        processes.append((process.at(stitch.fields, places[points], with_area_mean=True), stream))
    shared = replace(shared, loadings=shared.loadings * sizes)
    shared = shared.at(stitch.fields, np.array([*stitch.drawn]))
    return StitchedProcess(stitch, [*processes, (shared, shared_stream)])
