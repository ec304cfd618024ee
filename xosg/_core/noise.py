"""Standard normals addressed by seed, member and time, so that no request changes a value."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy import ndarray

TILE = 64


class Use(IntEnum):
    """Each use has its own streams. The numbers are part of what a seed means."""

    INNOVATION = 0
    RESIDUAL = 1
    START = 2
    WEATHER = 3


@dataclass(frozen=True)
class Noise:
    seed: int
    region: int
    dtype: np.dtype

    def normals(self, use: Use, member: int, index: int, shape: tuple[int, int]) -> ndarray:
        """Box-Muller on raw bits: faster than NumPy's normals, and fixed across its versions."""
        size = shape[0] * shape[1]
        half = (size + 1) // 2
        key = (self.region, use, int(member), *divmod(int(index) % 2**64, 2**32))
        stream = np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key))
        bits = stream.random_raw(half).astype("<u8", copy=False).view("<i4")
        out = bits.astype(self.dtype).reshape(2, half)
        radius, angle = np.abs(out[0]), out[1] * (np.pi / 2**31)
        radius += 0.5
        radius *= 2.0**-31 * (1 - 2.0**-23)
        np.log(radius, out=radius)
        radius *= -2
        np.sqrt(radius, out=radius)
        np.cos(angle, out=out[0])
        np.sin(angle, out=out[1])
        out *= radius
        return out.reshape(-1)[:size].reshape(shape)

    def tiles(self, use: Use, members: ndarray, tiles: ndarray, size: int) -> ndarray:
        """(member, the steps of these tiles, size)."""
        out = np.empty((len(members), len(tiles), TILE, size), self.dtype)
        for row, member in enumerate(members):
            for column, tile in enumerate(tiles):
                out[row, column] = self.normals(use, member, tile, (TILE, size))
        return out.reshape(len(members), -1, size)


def tile_slices(positions: ndarray) -> list[slice]:
    """The sorted positions, grouped by the tile that holds them."""
    cuts = np.r_[0, np.flatnonzero(np.diff(positions // TILE)) + 1, len(positions)]
    return list(map(slice, cuts[:-1], cuts[1:]))
