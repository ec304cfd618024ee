"""Drawing the slow part of the normals behind the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import lattice
from xosg._model.noise import Noise, Use, segment_slices
from xosg._model.sampler import Offsets
from xosg._model.var import matrix_root


@dataclass(frozen=True)
class SlowModes(Offsets):
    """At each node of a lattice, normals times factors. The dicts are by the lattice's spacing.

    The `named` factors (direction, entry) are for single broad patterns. All else has one shape,
    `rest` (entry, entry), whose normals have a covariance (field, field) of `strengths`.
    """

    named: dict[int, ndarray]
    strengths: dict[int, ndarray]
    rest: ndarray

    def covariances(self, lags: int) -> ndarray:
        """(lag from 0, entry, entry)."""
        found = np.zeros((lags + 1, *self.rest.shape))
        for lag, total in enumerate(found):
            kept = {spacing: lattice.correlation(spacing, lag) for spacing in self.named}
            factor = np.vstack([np.sqrt(kept[s]) * own for s, own in self.named.items()])
            total += factor.T @ factor
            if self.strengths:
                strength = np.sum([kept[s] * own for s, own in self.strengths.items()], axis=0)
                mixed = matrix_root(strength) @ self.rest.reshape(len(strength), -1)
                total += mixed.reshape(total.shape).T @ mixed.reshape(total.shape)
        return found

    def lean(self, dtype: np.dtype) -> Self:
        return replace(self, rest=self.rest.astype(dtype))

    def draw(self, noise: Noise, members: ndarray, step_indices: ndarray) -> Iterator[ndarray]:
        nodes = {s: np.unique(lattice.neighbours(step_indices, s)[0]) for s in self.named}
        rest = self.rest.astype(noise.dtype, copy=False)
        values = {s: self._at_nodes(noise, members, s, own, rest) for s, own in nodes.items()}
        for part in segment_slices(step_indices):
            found = [(s, *lattice.weights(step_indices[part], s)) for s in nodes]
            near = np.concatenate(
                [values[s][np.searchsorted(nodes[s], own)] for s, own, _ in found]
            )
            weights = np.hstack([weights for *_, weights in found]).astype(noise.dtype)
            yield (weights @ near.reshape(len(near), -1)).reshape(-1, *near.shape[1:])

    def _at_nodes(
        self, noise: Noise, members: ndarray, spacing: int, nodes: ndarray, rest: ndarray
    ) -> ndarray:
        """(node, member, entry)."""

        def normals(use: Use, size: int) -> ndarray:
            own = noise.key(use, members).normals(spacing, nodes, size)
            return own.swapaxes(0, 1).reshape(-1, size)

        named = self.named[spacing].astype(noise.dtype)
        drawn = normals(Use.SLOW_PATTERNS, len(named)) @ named
        if spacing in self.strengths:
            mixing = matrix_root(self.strengths[spacing]).astype(noise.dtype)
            mixed = mixing @ normals(Use.SLOW_REST, len(rest)).reshape(len(drawn), len(mixing), -1)
            drawn += mixed.reshape(drawn.shape) @ rest
        return drawn.reshape(len(nodes), len(members), -1)
