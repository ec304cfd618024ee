"""The slow part of the normals behind the coefficients: offsets that last for weeks or years."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from xosg._model import lattice
from xosg._model.covariates import SlowScaling
from xosg._model.noise import Noise, Use, segment_slices
from xosg._numerics.arrays import matrix_root
from xosg._numerics.stored import Arrays, stored


@dataclass(frozen=True)
class SlowModes(Arrays):
    """A sum over time scales of `lattice` processes. A node's value is z L + (S^{1/2} z′) R.

    L is for a few leading patterns. All else has one shape R, the remainder, whose normals z′ have
    a covariance S between the fields.
    """

    spacings: ndarray = stored("spacing", "scale", "steps between nodes, or 0 for a constant")
    leading_patterns: ndarray = stored("pattern", "scale pattern entry", "leading patterns L")
    strengths: ndarray = stored("strength", "scale field field_in", "covariance S of the remainder")
    remainder: ndarray = stored("remainder", "shock entry", "shape R of the remainder")
    shares: ndarray = stored("share", "scale field", "share of each field's variance")

    def draw(
        self,
        noise: Noise,
        members: ndarray,
        step_indices: ndarray,
        scaling: SlowScaling | None = None,
    ) -> Iterator[ndarray]:
        """(time, member, entry) at the sorted steps, one segment after another."""
        spacings = self.spacings.tolist()
        nodes = [np.unique(lattice.neighbours(step_indices, spacing)[0]) for spacing in spacings]
        values = [self._at_nodes(noise, members, scale, own) for scale, own in enumerate(nodes)]
        for own, gains in zip(
            values, scaling.gains(self.spacings) if scaling else (), strict=False
        ):
            own *= self._by_entry(gains)
        for part in segment_slices(step_indices):
            used, weights = zip(
                *(lattice.weights(step_indices[part], spacing) for spacing in spacings), strict=True
            )
            near = np.concatenate(
                [v[np.searchsorted(n, u)] for v, n, u in zip(values, nodes, used, strict=True)]
            )
            mixed = np.hstack(weights).astype(noise.dtype) @ near.reshape(len(near), -1)
            mixed = mixed.reshape(-1, *near.shape[1:])
            if scaling:
                mixed *= self._by_entry(scaling.at_steps(step_indices[part]))[:, None]
            yield mixed

    def covariance(self, scale: int, vectors: ndarray) -> ndarray:
        """Vᵀ (LᵀL + Rᵀ S R) V, for one time scale and vectors V (entry, vector)."""
        mixing = matrix_root(self.strengths[scale])
        mixed = mixing @ (self.remainder @ vectors).reshape(len(mixing), -1)
        factor = np.vstack(
            [self.leading_patterns[scale] @ vectors, mixed.reshape(-1, vectors.shape[1])]
        )
        return factor.T @ factor

    def _by_entry(self, factors: ndarray) -> ndarray:
        """From (..., field) to (..., entry)."""
        modes = self.remainder.shape[1] // factors.shape[-1]
        return np.repeat(factors.astype(self.remainder.dtype), modes, axis=-1)

    def _at_nodes(self, noise: Noise, members: ndarray, scale: int, nodes: ndarray) -> ndarray:
        """(node, member, entry)."""

        def normals(use: Use, size: int) -> ndarray:
            own = noise.key(use, members).normals(int(self.spacings[scale]), nodes, size)
            return own.swapaxes(0, 1).reshape(-1, size)

        patterns = self.leading_patterns[scale].astype(noise.dtype)
        drawn = normals(Use.SLOW_PATTERNS, len(patterns)) @ patterns
        if self.strengths[scale].any():
            mixing = matrix_root(self.strengths[scale]).astype(noise.dtype)
            white = normals(Use.SLOW_REMAINDER, len(self.remainder))
            mixed = mixing @ white.reshape(len(drawn), len(mixing), -1)
            drawn += mixed.reshape(drawn.shape) @ self.remainder
        return drawn.reshape(len(nodes), len(members), -1)
