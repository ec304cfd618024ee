"""Joining the regions of a mosaic, so that no seam shows.

Each region draws its own field. Regressing a point on its region's area mean and on its nearest
earlier points *in that region* leaves a shock. The stitched field takes the same shocks, but adds
them to the regression on the nearest earlier points *of any region*. The area means come from one
more generator, whose points are the regions. So large scales are shared through the means, small
ones through the neighbours, and the work is linear in the points.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import vecchia
from xosg._model.bounds import BoundEffects
from xosg._model.method import Geometry, Method, Parameters, Period, Record, Total
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.method import MomentRecord, Moments
from xosg._model.noise import SEGMENT
from xosg._model.sampler import Sampler
from xosg._model.stitch import Stitching, with_means_held
from xosg._numerics.arrays import mean_square, ratio
from xosg._numerics.stored import group, stored
from xosg._sphere import ordering, sphere


@dataclass(frozen=True)
class SeamGeometry(LocalGeometry):
    """Of all a mosaic's points. Here the area mean of region k counts as point P + k."""

    region: ndarray = stored("point_region", "point", "index of the region that holds each point")
    own_parents: ndarray = stored(
        "point_own_parent", "point parent", "the same as point_parent, within each point's region"
    )
    regions: LocalGeometry = group(LocalGeometry, prefix="region_")

    @classmethod
    def over(cls, whole: LocalGeometry, region: ndarray) -> Self:
        vectors, count = whole.vectors, region.max() + 1
        even = ordering.evenly_spaced(vectors)
        own_parents, centres, reach = (
            np.empty_like(whole.parents),
            np.empty((count, 3)),
            np.empty(count),
        )
        for number, points in enumerate(_grouped(whole.order, region)):
            near = ordering.earlier_neighbours(
                even[points], np.arange(len(points)), vecchia.PARENTS
            )
            own_parents[points] = np.where(near < 0, -1, points[near])
            mean = whole.weights[points] @ vectors[points]
            centres[number] = vectors[points[np.argmax(np.round(vectors[points] @ mean, 12))]]
            reach[number] = np.linalg.norm(vectors[points] - centres[number], axis=1).max()
        # Far parents are left to the means, so that a site depends only on the regions about it.
        chords = np.linalg.norm(vectors[whole.parents] - vectors[:, None], axis=-1)
        far = (region[whole.parents] != region[:, None]) & (chords > 0.999 * reach.max())
        neighbours = sphere.upstream_neighbours(centres, np.arange(count))
        return cls(
            neighbours=whole.neighbours,
            vectors=vectors,
            weights=whole.weights,
            order=whole.order,
            parents=np.where(far, -1, whole.parents),
            region=region.astype(np.int32),
            own_parents=own_parents,
            regions=LocalGeometry.of(centres, np.bincount(region, whole.weights), neighbours),
        )

    def matches(self, other: Geometry) -> bool:
        return isinstance(other, SeamGeometry) and (
            super().matches(other)
            and self.regions.matches(other.regions)
            and np.array_equal(self.own_parents, other.own_parents)
        )

    @cached_property
    def points_of(self) -> list[ndarray]:
        return _grouped(np.arange(len(self.region)), self.region)

    @cached_property
    def border(self) -> ndarray:
        """The points whose parents are not those that they have within their region."""
        return np.flatnonzero((self.parents != self.own_parents).any(axis=1))

    @cached_property
    def families(self) -> vecchia.Families:
        """Every point's family, and then the border points' families within their regions."""
        children = np.r_[np.arange(len(self.region)), self.border]
        parents = np.vstack([self.parents, self.own_parents[self.border]])
        means = len(self.region) + self.region[children]
        return vecchia.Families(np.column_stack([parents, means]), children)


def _grouped(points: ndarray, region: ndarray) -> list[ndarray]:
    """The points of each region, in the order given."""
    ordered = points[np.argsort(region[points], kind="stable")]
    return np.split(ordered, np.cumsum(np.bincount(region))[:-1])


@dataclass(frozen=True)
class SeamRecord(Record):
    local: ndarray = stored(
        "sum_seam_local", "field pair", "sum of products between nearby points and area means"
    )
    means: MomentRecord = group(MomentRecord, prefix="means_")

    @property
    def steps(self) -> int:
        return self.means.steps

    def with_members(self, order: ndarray) -> Self:
        return replace(self, means=self.means.with_members(order))


SeamPeriod = Period[SeamRecord]


def _of_means(period: SeamPeriod) -> Period[MomentRecord]:
    return Period(period.record.means, period.runs)


class Seams(Method[SeamRecord, SeamPeriod]):
    """Learns from all of a mosaic's points. Its parameters and sampler are the area means'."""

    name = "seams"
    geometry: SeamGeometry
    geometry_type = SeamGeometry
    record_type = SeamRecord
    spread_name = "spread"
    stores_whole_spread = True

    @cached_property
    def _means(self) -> Moments:
        regions = self.geometry.regions
        return Moments(
            basis=np.eye(len(regions.order)),
            geometry=regions,
            fields=self.fields,
            members=self.members,
            order=self.order,
            marginal=self.marginal,
        )

    def empty_record(self, dtype: np.dtype) -> SeamRecord:
        local = np.zeros((self.fields, len(self.geometry.families.pairs)))
        return SeamRecord(local, self._means.empty_record(dtype))

    def digest(
        self, anomalies: ndarray, step_indices: ndarray, keep_all: bool
    ) -> tuple[SeamPeriod, ndarray]:
        geometry = self.geometry
        means = np.empty((*anomalies.shape[:3], len(geometry.points_of)), anomalies.dtype)
        for number, points in enumerate(geometry.points_of):
            weights = geometry.weights[points] / geometry.weights[points].sum()
            means[..., number] = anomalies.take(points, axis=-1) @ weights.astype(means.dtype)
        local = np.zeros((self.fields, len(geometry.families.pairs)))
        for start in range(0, len(means), steps := max(2 * SEGMENT // self.members, 1)):
            both = [values[start : start + steps] for values in (anomalies, means)]
            local += geometry.families.products(np.concatenate(both, axis=-1))
        period = self._means.digest(means, step_indices, keep_all)[0]
        spread = np.sqrt(mean_square(anomalies) * (self.members / (self.members - 1)))
        return Period(SeamRecord(local, period.record), period.runs), spread

    def intake(
        self, before: SeamPeriod, block_starts: ndarray, keep_all: bool
    ) -> Total[SeamRecord]:
        return Total(self, before, keep_all)

    def join(self, first: SeamPeriod, second: SeamPeriod, keep_all: bool) -> SeamRecord:
        means = self._means.join(_of_means(first), _of_means(second), keep_all)
        return SeamRecord(first.record.local + second.record.local, means)

    def restep(self, record: SeamRecord, step_indices: ndarray) -> SeamRecord:
        return replace(record, means=self._means.restep(record.means, step_indices))

    def shortfall(self, record: SeamRecord) -> None:
        return None

    def parameters(self, period: SeamPeriod) -> Parameters:
        return self._means.parameters(_of_means(period))

    def sampler(self, period: SeamPeriod, bounds: BoundEffects) -> Sampler:
        return self._means.sampler(
            _of_means(period), replace(bounds, near_bound=0 * bounds.near_bound)
        )

    def variance_captured(self, record: SeamRecord) -> ndarray:
        return np.ones(self.fields)

    def variance_beyond_spread(self, record: SeamRecord) -> ndarray:
        return np.zeros((self.fields, len(self.geometry.region)))

    def stitching(self, record: SeamRecord) -> Stitching:
        geometry, families = self.geometry, self.geometry.families
        points, count, border = len(geometry.region), len(geometry.points_of), geometry.border
        order = np.r_[points + np.arange(count), geometry.order]
        rank = np.argsort(order)
        parents = np.where(families.parents < 0, -1, rank[families.parents])[geometry.order]
        parents = np.pad(parents, [(count, 0), (0, 0)], constant_values=-1)
        columns = np.hstack([families.members[points:], families.members[border]])
        rows = np.repeat(rank[border], columns.shape[1])
        weights, sources = [], []
        for products, correlations in zip(record.local, self._correlations(record), strict=True):
            fitted, left = families.regressions(correlations)
            weights.append(np.pad(fitted[geometry.order], [(count, 0), (0, 0)]))
            shock = np.column_stack([-fitted, np.ones(len(fitted))])
            rescaled = shock[points:] * (left[border] / left[points:])[:, None]
            values = np.hstack([rescaled, -shock[border]]).ravel()
            at_borders = scipy.sparse.csr_array(
                (values, (rows, columns.ravel())), (points + count, points + 2 * count)
            )
            averaging = self._averaging(np.sqrt(families.squares(products)))[:, order]
            sources.append(with_means_held(at_borders, averaging, parents, weights[-1]))
        spatial = vecchia.Filter(parents, np.stack(weights), np.ones((len(order), 1, 1)))
        return Stitching(spatial, sources, rank, geometry.region)

    def _correlations(self, record: SeamRecord) -> ndarray:
        geometry, pairs = self.geometry, self.geometry.families.pairs
        first, second = np.vstack([geometry.vectors, geometry.regions.vectors])[pairs.T]
        chords = np.linalg.norm(first - second, axis=1)
        # A mean lies nowhere in particular; this keeps it apart from the point at its centre.
        with_mean = (pairs >= len(geometry.region)).sum(axis=1) == 1
        chords[with_mean] = np.hypot(chords[with_mean], np.median(chords[with_mean]))
        samples = (self.members - 1) * record.steps
        return vecchia.steadied(geometry.families.correlations(record.local), chords, samples)

    def _averaging(self, size: ndarray) -> "scipy.sparse.csr_array":
        """(region, point or mean): each area mean from its points, all in units of their `size`."""
        region, area = self.geometry.region, self.geometry.weights
        points = np.arange(len(region))
        shares = area / np.bincount(region, area)[region]
        weights = shares * ratio(size[points], size[len(region) + region])
        return scipy.sparse.csr_array((weights, (region, points)), (region.max() + 1, len(size)))
