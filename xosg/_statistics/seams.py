"""A mosaic's own statistics: products across its borders, and the sums of its regions' area means.

`_model/stitch.py` explains how they join the regions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics.arrays import in_safe_precision
from xosg._numerics.bits import SEGMENT
from xosg._numerics.stored import Arrays, group, stored
from xosg._sphere import ordering, sphere
from xosg._statistics import moments
from xosg._statistics.geometry import PARENTS, ConditioningSets, Geometry, geometry_of
from xosg._statistics.moments import MomentSums
from xosg._statistics.spec import ModelSpec


@dataclass(frozen=True)
class SeamGeometry(Geometry):
    """Of all a mosaic's points. Here the area mean of region k counts as point P + k."""

    region: ndarray = stored("point_region", "point", "index of the region that holds each point")
    own_parents: ndarray = stored(
        "point_own_parent", "point parent", "the same as point_parent, within each point's region"
    )
    regions: Geometry = group(Geometry, prefix="region_")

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
    def sets(self) -> ConditioningSets:
        """Every point's set, and then the border points' sets within their regions."""
        children = np.r_[np.arange(len(self.region)), self.border]
        parents = np.vstack([self.parents, self.own_parents[self.border]])
        means = len(self.region) + self.region[children]
        return ConditioningSets(np.column_stack([parents, means]), children)


def seam_geometry(whole: Geometry, region: ndarray) -> SeamGeometry:
    vectors, count = whole.vectors, region.max() + 1
    even = ordering.evenly_spaced(vectors)
    own_parents, centres, reach = (
        np.empty_like(whole.parents),
        np.empty((count, 3)),
        np.empty(count),
    )
    for number, points in enumerate(_grouped(whole.order, region)):
        near = ordering.earlier_neighbours(even[points], np.arange(len(points)), PARENTS)
        own_parents[points] = np.where(near < 0, -1, points[near])
        mean = whole.weights[points] @ vectors[points]
        centres[number] = vectors[points[np.argmax(np.round(vectors[points] @ mean, 12))]]
        reach[number] = np.linalg.norm(vectors[points] - centres[number], axis=1).max()
    # Far parents are left to the means, so that a site depends only on the regions about it.
    chords = np.linalg.norm(vectors[whole.parents] - vectors[:, None], axis=-1)
    far = (region[whole.parents] != region[:, None]) & (chords > 0.999 * reach.max())
    neighbours = sphere.upstream_neighbours(centres, np.arange(count))
    return SeamGeometry(
        neighbours=whole.neighbours,
        vectors=vectors,
        weights=whole.weights,
        order=whole.order,
        parents=np.where(far, -1, whole.parents),
        region=region.astype(np.int32),
        own_parents=own_parents,
        regions=geometry_of(centres, np.bincount(region, whole.weights), neighbours),
    )


def _grouped(points: ndarray, region: ndarray) -> list[ndarray]:
    """The points of each region, in the order given."""
    ordered = points[np.argsort(region[points], kind="stable")]
    return np.split(ordered, np.cumsum(np.bincount(region))[:-1])


def means_spec(geometry: SeamGeometry, like: ModelSpec) -> ModelSpec:
    """The area means are modelled as a region is, with a mode for each."""
    return replace(like, basis=np.eye(len(geometry.points_of)), points=geometry.regions)


@dataclass(frozen=True)
class SeamSums(Arrays):
    local: ndarray = stored(
        "sum_seam_local", "field pair", "sum of products between nearby points and area means"
    )
    means: MomentSums = group(MomentSums, prefix="means_")

    def with_members(self, order: ndarray) -> Self:
        return replace(self, means=self.means.with_members(order))


def empty(geometry: SeamGeometry, spec: ModelSpec) -> SeamSums:
    """Here and below, `spec` is the `means_spec`."""
    return SeamSums(np.zeros((spec.fields, len(geometry.sets.pairs))), moments.empty(spec))


def of_batch(
    geometry: SeamGeometry,
    spec: ModelSpec,
    anomalies: ndarray,
    step_indices: ndarray,
    settled: bool,
) -> SeamSums:
    """From the anomalies (time, member, field, point) at all the mosaic's points."""
    anomalies = in_safe_precision(anomalies)
    means = np.empty((*anomalies.shape[:3], len(geometry.points_of)), anomalies.dtype)
    for number, points in enumerate(geometry.points_of):
        weights = geometry.weights[points] / geometry.weights[points].sum()
        means[..., number] = anomalies.take(points, axis=-1) @ weights.astype(means.dtype)
    local = np.zeros((spec.fields, len(geometry.sets.pairs)))
    for start in range(0, len(means), steps := max(2 * SEGMENT // spec.members, 1)):
        both = [values[start : start + steps] for values in (anomalies, means)]
        local += geometry.sets.products(np.concatenate(both, axis=-1))
    return SeamSums(local, moments.of_batch(spec, means, step_indices, settled)[0])


def add(spec: ModelSpec, first: SeamSums, second: SeamSums, settled: bool) -> SeamSums:
    return SeamSums(
        first.local + second.local, moments.add(spec, first.means, second.means, settled)
    )


def restep(spec: ModelSpec, sums: SeamSums, before: ndarray, after: ndarray) -> SeamSums:
    return replace(sums, means=moments.restep(spec, sums.means, before, after))
