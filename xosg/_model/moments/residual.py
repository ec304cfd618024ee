"""What the basis leaves over: a field with the data's local covariance, and with memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import lattice, vecchia
from xosg._model.moments.geometry import LocalGeometry
from xosg._model.moments.pointwise import Pointwise
from xosg._model.moments.smooth import SlepianPart
from xosg._model.moments.texture import Texture
from xosg._model.noise import SEGMENT, Noise, Use, quantile_table, segment_slices
from xosg._model.sampler import StitchableResidual
from xosg._model.var import FORGOTTEN, matrix_root
from xosg._numerics.arrays import ratio

_STRONGEST = 0.95


@dataclass(frozen=True)
class ResidualFit:
    """The residual of e. In space it is the data's residual.

    In time and between fields, it makes up what the Slepian part lacks. That is too noisy to take
    from one point where the residual is small, so it is pooled over each family.
    """

    texture: Texture
    wanted: Pointwise
    smooth: SlepianPart
    geometry: LocalGeometry

    @property
    def share(self) -> ndarray:
        return self.smooth.residual_share

    def _pooled(self, covariance: ndarray, scale: ndarray) -> ndarray:
        """A correlation, from sums over each point's family. A large residual needs less help."""
        members, own = self.geometry.families.members, 10 * scale**2
        pooled = (x[..., members].mean(axis=-1) + own * x for x in (covariance, scale))
        return np.clip(ratio(next(pooled), next(pooled)), -1, 1)

    @cached_property
    def persistence(self) -> ndarray:
        """The correlation at lag 1."""
        return self._pooled(self.smooth.lacking_in_time(self.wanted), self.share)

    def _filter(self) -> vecchia.Filter:
        """The texture's filter, with shocks that are correlated between the fields.

        Two fields filter their shocks differently, so even the same shocks leave them only so
        alike. The shocks' correlation is raised to make up for that.
        """
        root, texture = np.sqrt(self.share), self.texture
        wanted = self._pooled(self.smooth.lacking_between(self.wanted), root[:, None] * root)
        wanted = wanted.transpose(2, 0, 1)[self.geometry.order] / np.maximum(texture.alike, 0.1)
        mixing = matrix_root(np.clip(wanted, -1, 1) + np.eye(len(root)))
        mixing *= texture.filter.mixing / np.linalg.norm(mixing, axis=2, keepdims=True)
        return replace(texture.filter, mixing=mixing)

    def fast(self, slow: dict[int, ndarray]) -> tuple[ndarray, ndarray]:
        """The share and the memory that are left beside these slow shares, by lattice spacing."""
        share = 1 - sum(slow.values(), np.zeros_like(self.share))
        lag = self.persistence - sum(lattice.correlation(s, 1) * part for s, part in slow.items())
        memory = np.clip(lag / share, -_STRONGEST, _STRONGEST)
        return share, memory * (self.persistence != 0)

    def residual(self, slow: dict[int, ndarray]) -> "LocalResidual":
        """The residual, of whose variance `slow` has these shares."""
        order, (fast, memory) = self.geometry.order, self.fast(slow)
        return LocalResidual(
            filter=self._filter(),
            ids=np.arange(memory.size).reshape(memory.shape)[:, order],
            memory=memory[:, order],
            fresh=np.sqrt(fast * (1 - memory**2))[:, order],
            slow={spacing: np.sqrt(part[:, order]) for spacing, part in slow.items()},
            points=self.geometry.rank,
            scale=np.sqrt(self.share) / self.texture.size[:, self.geometry.rank],
        )


@dataclass(frozen=True)
class LocalResidual(StitchableResidual):
    """Shocks with memory, and perhaps slow parts, that a Vecchia filter then spreads in space.

    Memory comes first so that it may differ from point to point without changing any one map.
    Arrays of (field, point) are in the filter's order, apart from `scale`.
    """

    filter: vecchia.Filter
    ids: ndarray  # what each shock's noise is addressed by
    memory: ndarray
    fresh: ndarray
    slow: dict[int, ndarray]  # standard deviations, by the spacing of their lattice
    points: ndarray  # where the points to give are in the filter's order
    scale: ndarray

    def at(self, fields: ndarray, points: ndarray) -> Self:
        """Only the points that these depend on are drawn."""
        needed = self.filter.ancestors(self.points[points])
        spatial = self.filter.at(needed)
        return type(self)(
            filter=replace(
                spatial, weights=spatial.weights[fields], mixing=spatial.mixing[:, fields]
            ),
            ids=self.ids[:, needed],
            memory=self.memory[:, needed],
            fresh=self.fresh[:, needed],
            slow={spacing: size[:, needed] for spacing, size in self.slow.items()},
            points=np.searchsorted(needed, self.points[points]),
            scale=self.scale[np.ix_(fields, points)],
        )

    def without_memory(self) -> Self:
        return replace(self, memory=0 * self.memory, fresh=np.ones_like(self.fresh), slow={})

    def added_to(
        self, segments: Iterator[ndarray], noise: Noise, members: ndarray, step_indices: ndarray
    ) -> Iterator[ndarray]:
        from xosg._numerics import kernels

        dtype, ids, table = noise.dtype, self.ids.ravel(), quantile_table(noise.dtype)
        spatial, scale = self.filter.astype(dtype), np.ascontiguousarray(self.scale, dtype)
        memory, fresh = (a.astype(dtype).ravel() for a in (self.memory, self.fresh))
        carried = np.zeros((len(members), len(ids)), dtype)
        root = noise.key(Use.LOCAL, members)

        def add(values: ndarray, run: range, steps: ndarray) -> ndarray:
            """For the last of a run of segments. Any others only build up the memory."""
            shocks = np.empty((len(ids), SEGMENT), dtype)
            maps = np.empty((*spatial.weights.shape[:2], SEGMENT), dtype)
            out = values.reshape(len(values), -1, values.shape[-1])
            fours = np.arange(run.start * SEGMENT // 4, run.stop * SEGMENT // 4)
            keys = root.keys(-1, fours).reshape(len(members), len(run), -1)
            if self.slow:
                spacings, groups, sizes, weights = self._slow_nodes(run[-1], dtype)
                slow_keys, nodes = root.keys(spacings, groups), np.empty_like(sizes)
            for column in range(len(members)):
                for own in keys[column]:
                    kernels.addressed_normals(own, ids, table, shocks)
                    kernels.persist(shocks, memory, fresh, carried[column])
                if self.slow:
                    kernels.addressed_normals(slow_keys[column], ids, table, nodes)
                    nodes *= sizes
                    shocks += nodes @ weights
                spatial(shocks.reshape(*self.ids.shape, SEGMENT), out=maps)
                for field, own in enumerate(maps if len(steps) == SEGMENT else maps.take(steps, 2)):
                    kernels.add_by_time(
                        own, self.points, scale[field], out, column * len(maps) + field
                    )
            return values

        done = step_indices[0] // SEGMENT - self._warm_up - 1
        for part in segment_slices(step_indices):
            segment, steps = step_indices[part.start] // SEGMENT, step_indices[part] % SEGMENT
            first, done = max(done + 1, segment - self._warm_up), segment
            yield add(next(segments), range(first, segment + 1), steps)

    @cached_property
    def _warm_up(self) -> int:
        """The segments after which a start from zero is forgotten."""
        steps = np.log(FORGOTTEN) / np.log(np.abs(self.memory).max() + 1e-300)
        return int(np.ceil(round(steps) / SEGMENT))

    def _slow_nodes(self, segment: int, dtype: np.dtype) -> tuple[ndarray, ...]:
        """The lattice nodes that reach a segment, in groups of four, as normals come.

        Returns each group's spacing and index, the nodes' sizes (shock, node), and their weights
        (node, step).
        """
        parts = []
        for spacing, size in self.slow.items():
            nodes, weights = lattice.weights(segment * SEGMENT + np.arange(SEGMENT), spacing)
            groups = np.unique(nodes // 4)
            padded = np.zeros((4 * len(groups), SEGMENT), dtype)
            padded[nodes - 4 * groups[0]] = weights.T
            sizes = np.repeat(size.astype(dtype).reshape(1, -1), len(padded), axis=0)
            parts.append((np.full(len(groups), spacing), groups, sizes, padded))
        spacings, groups, sizes, weights = map(np.concatenate, zip(*parts, strict=True))
        return spacings, groups, np.ascontiguousarray(sizes.T), weights
