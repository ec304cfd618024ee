"""Applying the seams' regressions to what the regions have drawn. See `seams` for the idea."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import vecchia
from xosg._model.noise import SEGMENT, Noise
from xosg._model.sampler import Sampler
from xosg._numerics.arrays import ratio

_PROBES = 2048
# Weights below this are dropped, so that a site depends only on the regions about it.
_NEGLIGIBLE = 0.01


def with_means_held(
    at_borders: "scipy.sparse.csr_array",
    averaging: "scipy.sparse.csr_array",
    parents: ndarray,
    weights: ndarray,
) -> "scipy.sparse.csr_array":
    """Add sources at the means, such that each region's area mean becomes the shared one.

    With δ = H s and the area means A δ, the sources at the means solve
    (A H)_means s_means = shared − own − (A H)_borders s_borders.
    """
    count, size = averaging.shape
    # SciPy 1.14's triangular solver takes only 32-bit indices.
    parents = parents.astype(np.int32)
    rows, exists = np.indices(parents.shape, np.int32)[0], parents >= 0
    regress = scipy.sparse.csr_array(
        (weights[exists], (parents[exists], rows[exists])), (size, size)
    )
    system = scipy.sparse.csr_array(scipy.sparse.eye_array(size) - regress)
    responses, leaks = [], []
    for start in range(0, count, SEGMENT):
        wanted = averaging[start : start + SEGMENT].toarray().T
        response = scipy.sparse.linalg.spsolve_triangular(system, wanted, lower=False).T
        responses.append(response[:, :count])
        leaks.append(_without_small(response @ at_borders, _NEGLIGIBLE / 30))
    identity = scipy.sparse.eye_array(count)
    change = scipy.sparse.hstack(
        [scipy.sparse.csr_array((count, size - count)), -identity, identity]
    )
    inverse = _without_small(np.linalg.pinv(np.vstack(responses), rcond=0.02), _NEGLIGIBLE)
    at_means = inverse @ (change - scipy.sparse.vstack(leaks))
    return scipy.sparse.vstack([at_means, at_borders[count:]], format="csr")


def _without_small(matrix: ndarray, least: float) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array(matrix * (np.abs(matrix) > least))


@dataclass(frozen=True)
class Stitching:
    """The change δ that stitching makes: δ = (the regression on the parents' δ) + a source.

    At a border point, the source is the shock within the region, rescaled, less the shock that
    the unstitched field has across regions. Sources are linear in the *inputs*: all the points,
    then each region's own area mean, and then each one's shared mean.
    """

    filter: vecchia.Filter  # over the means, and then the points from coarse to fine
    sources: "list[scipy.sparse.csr_array]"  # for each field, (place in the filter, input)
    rank: ndarray  # each point's place in the filter
    region: ndarray

    def at(self, fields: ndarray, points: ndarray, dtype: np.dtype) -> "Stitch":
        size, count = len(self.region), len(self.rank) - len(self.region)
        needed = self.filter.ancestors(self.rank[points])
        sources = [self.sources[field][needed] for field in fields]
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


@dataclass(frozen=True)
class StitchedSampler:
    """Draws e for a mosaic. Each sampler comes with its stream of noise."""

    stitch: Stitch
    samplers: list[tuple[Sampler, int]]  # of the stitch's inputs
    dtype: np.dtype
    gain: ndarray | float = 1.0

    def _segments(
        self, seed: int, members: ndarray, step_indices: ndarray
    ) -> Iterator[tuple[ndarray, ndarray]]:
        """The points' values before stitching, and the stitch's inputs."""
        drawn = [
            sampler.draw(Noise(seed, stream, self.dtype), members, step_indices, step_indices[:0])
            for sampler, stream in self.samplers
        ]

        def side_by_side(*parts: tuple[ndarray, ndarray | None]) -> tuple[ndarray, ndarray]:
            inputs = np.concatenate([values for values, _ in parts], axis=-1)
            inputs = inputs.reshape(-1, *inputs.shape[2:])
            return inputs.take(self.stitch.columns, axis=-1), inputs

        return map(side_by_side, *drawn)

    def draw(self, seed: int, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        """(time, member, field, point), one segment after another."""

        def stitched(values: ndarray, inputs: ndarray) -> ndarray:
            self.stitch(inputs, values)
            values *= self.gain
            return values.reshape(-1, len(members), *values.shape[1:])

        return starmap(stitched, self._segments(seed, members, step_indices))

    def restoring_gain(self) -> ndarray:
        """The factor (field, point) that gives back the variance which stitching has changed.

        The regressions are only close to the regions' own laws, least so after a short record.
        The change is measured on independent maps, with a fixed seed.
        """
        maps = replace(self, samplers=[(one.without_memory(), n) for one, n in self.samplers])
        before = after = np.zeros(1)
        for values, inputs in maps._segments(0, np.arange(1), np.arange(_PROBES)):
            before = before + np.einsum("sfp,sfp->fp", values, values)
            self.stitch(inputs, values)
            after = after + np.einsum("sfp,sfp->fp", values, values)
        return np.sqrt(ratio(before, after))
