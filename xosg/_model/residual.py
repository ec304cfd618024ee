"""What the basis leaves over: a Vecchia field with memory, or the paper's white noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import lattice, vecchia
from xosg._model.covariates import SlowScaling
from xosg._model.noise import Noise, Use, quantile_table, segment_slices
from xosg._model.var import FORGOTTEN
from xosg._numerics.bits import SEGMENT
from xosg._numerics.stored import Arrays, group, number, stored


@dataclass(frozen=True)
class LocalResidual(Arrays):
    """r_t = scale · filter(u_t + slow_t), where u_t = ar1 · u_{t−1} + fresh · ε_t at each point.

    Memory comes first so that it may differ from point to point without changing any one map.
    Arrays of (field, point) are in the filter's order, apart from `scale`.
    """

    filter: vecchia.Filter = group(vecchia.Filter)
    ids: ndarray = stored("address", "field point", "what each shock's noise is addressed by")
    ar1: ndarray = stored("ar1", "field point", "correlation of a shock with the one before")
    fresh: ndarray = stored("fresh", "field point", "standard deviation of what a step adds")
    spacings: ndarray = stored("spacing", "scale", "steps between the nodes of each slow part")
    slow: ndarray = stored("slow", "scale field point", "standard deviation of each slow part")
    points: ndarray = stored("place", "point", "each point's place in the order of drawing")
    scale: ndarray = stored("scale", "field point", "factor that gives the residual its share")

    def at(self, fields: ndarray, points: ndarray) -> Self:
        """The same values, for only these. Only the points that they depend on are drawn."""
        needed = self.filter.ancestors(self.points[points])
        spatial = self.filter.at(needed)
        return type(self)(
            filter=replace(
                spatial, weights=spatial.weights[fields], mixing=spatial.mixing[:, fields]
            ),
            ids=self.ids[:, needed],
            ar1=self.ar1[:, needed],
            fresh=self.fresh[:, needed],
            spacings=self.spacings,
            slow=self.slow[..., needed],
            points=np.searchsorted(needed, self.points[points]),
            scale=self.scale[np.ix_(fields, points)],
        )

    def without_memory(self) -> Self:
        """With the same law at each step, and independent steps."""
        return replace(
            self,
            ar1=0 * self.ar1,
            fresh=np.ones_like(self.fresh),
            spacings=self.spacings[:0],
            slow=self.slow[:0],
        )

    def added_to(
        self,
        segments: Iterator[ndarray],
        noise: Noise,
        members: ndarray,
        step_indices: ndarray,
        scaling: SlowScaling | None = None,
    ) -> Iterator[ndarray]:
        """Each segment's values (time, member, field, point), with the residual added in place.

        They may have further points at the end, which get none.
        """
        from xosg._numerics import kernels

        dtype, ids, table = noise.dtype, self.ids.ravel(), quantile_table(noise.dtype)
        spatial, scale = self.filter.astype(dtype), np.ascontiguousarray(self.scale, dtype)
        ar1, fresh = (a.astype(dtype).ravel() for a in (self.ar1, self.fresh))
        carried = np.zeros((len(members), len(ids)), dtype)
        root = noise.key(Use.LOCAL, members)

        def add(values: ndarray, run: range, steps: ndarray) -> ndarray:
            """For the last of a run of segments. Any others only build up the memory."""
            shocks = np.empty((len(ids), SEGMENT), dtype)
            maps = np.empty((*spatial.weights.shape[:2], SEGMENT), dtype)
            out = values.reshape(len(values), -1, values.shape[-1])
            fours = np.arange(run.start * SEGMENT // 4, run.stop * SEGMENT // 4)
            keys = root.keys(-1, fours).reshape(len(members), len(run), -1)
            if len(self.spacings):
                spacings, groups, sizes, weights = self._slow_nodes(run[-1], dtype, scaling)
                slow_keys, nodes = root.keys(spacings, groups), np.empty_like(sizes)
            for column in range(len(members)):
                for own in keys[column]:
                    kernels.addressed_normals(own, ids, table, shocks)
                    kernels.persist(shocks, ar1, fresh, carried[column])
                if len(self.spacings):
                    kernels.addressed_normals(slow_keys[column], ids, table, nodes)
                    nodes *= sizes
                    shocks += (nodes.reshape(*self.ids.shape, -1) @ weights).reshape(shocks.shape)
                spatial(shocks.reshape(*self.ids.shape, SEGMENT), out=maps)
                for field, own in enumerate(maps if len(steps) == SEGMENT else maps.take(steps, 2)):
                    kernels.add_by_time(
                        own, self.points, scale[field], out, column * len(maps) + field
                    )
            return values

        done = step_indices[0] // SEGMENT - self._burn_in - 1
        for part in segment_slices(step_indices):
            segment, steps = step_indices[part.start] // SEGMENT, step_indices[part] % SEGMENT
            first, done = max(done + 1, segment - self._burn_in), segment
            yield add(next(segments), range(first, segment + 1), steps)

    @cached_property
    def _burn_in(self) -> int:
        """The segments after which a start from zero is forgotten."""
        steps = np.log(FORGOTTEN) / np.log(np.abs(self.ar1).max() + 1e-300)
        return int(np.ceil(round(steps) / SEGMENT))

    def _slow_nodes(
        self, segment: int, dtype: np.dtype, scaling: SlowScaling | None
    ) -> tuple[ndarray, ...]:
        """The lattice nodes that reach a segment, in groups of four, as normals come.

        Returns each group's spacing and index, the nodes' sizes (shock, node), and their weights
        (node, step), or (field, node, step) with a `scaling`.
        """
        parts, steps = [], segment * SEGMENT + np.arange(SEGMENT)
        slow = self.slow * scaling.gains(self.spacings)[..., None] if scaling else self.slow
        for spacing, size in zip(self.spacings.tolist(), slow, strict=True):
            nodes, weights = lattice.weights(steps, spacing)
            groups = np.unique(nodes // 4)
            padded = np.zeros((4 * len(groups), SEGMENT), dtype)
            padded[nodes - 4 * groups[0]] = weights.T
            sizes = np.repeat(size.astype(dtype).reshape(1, -1), len(padded), axis=0)
            parts.append((np.full(len(groups), spacing), groups, sizes, padded))
        spacings, groups, sizes, weights = map(np.concatenate, zip(*parts, strict=True))
        if scaling:
            weights = weights * scaling.at_steps(steps).T[:, None].astype(dtype)
        return spacings, groups, np.ascontiguousarray(sizes.T), weights


@dataclass(frozen=True)
class WhiteResidual(Arrays):
    """The ε of equation 1. Its noise comes in streams, so all is drawn however little is wanted."""

    fields: int = number("fields", "number of fields of white noise")
    points: int = number("points", "number of points of white noise")
    wanted: tuple[ndarray, ndarray] | None = None

    def at(self, fields: ndarray, points: ndarray) -> Self:
        return replace(self, wanted=(fields, points))

    def added_to(
        self, segments: Iterator[ndarray], noise: Noise, members: ndarray, step_indices: ndarray
    ) -> Iterator[ndarray]:
        for values, own in zip(segments, self.draw(noise, members, step_indices), strict=True):
            values += own.take(self.wanted[1], 3).take(self.wanted[0], 2) if self.wanted else own
            yield values

    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        for part in segment_slices(step_indices):
            segments, steps = np.divmod(step_indices[part], SEGMENT)
            values = np.empty((SEGMENT, len(members), self.fields * self.points), noise.dtype)
            for column, member in enumerate(members):
                shape = (values.shape[2], SEGMENT)
                values[:, column] = noise.normals(Use.RESIDUAL, member, segments[0], shape).T
            values = values.reshape(SEGMENT, len(members), self.fields, self.points)
            yield values if len(steps) == SEGMENT else values[steps]
