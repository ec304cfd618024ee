"""Standard normals addressed by seed, member and time, so that no request changes a value."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np
import scipy
from numpy import ndarray

SEGMENT = 64
# The bins beyond 3.1 standard deviations, which are too wide to be stood for by their middles.
_FAR_BINS = 128


def _quantile(bins: ndarray, within: ndarray | float) -> ndarray:
    """Bins count in from the tails, and their last bit is the sign."""
    return scipy.special.ndtri(((bins >> 1) + within) / 2**16) * (1.0 - 2 * (bins & 1))


@cache
def _quantiles(dtype: np.dtype) -> ndarray:
    return _quantile(np.arange(2**16), 0.5).astype(dtype)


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
        """The normal quantile of 16 raw bits, by table, with 48 more bits in the far tails.

        This is several times faster than NumPy's normals and, unlike them, fixed across versions.
        """
        size = shape[0] * shape[1]
        key = (self.region, use, int(member), *divmod(int(index) % 2**64, 2**32))
        stream = np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key))
        bins = stream.random_raw(-(-size // 4)).astype("<u8", copy=False).view("<u2")[:size]
        out = _quantiles(self.dtype).take(bins, mode="wrap")
        far = np.flatnonzero(bins < _FAR_BINS)
        within = ((stream.random_raw(len(far)) >> 16) + 0.5) / 2**48
        out[far] = _quantile(bins[far], within)
        return out.reshape(shape)

    def segments(self, use: Use, member: int, segments: ndarray, size: int) -> ndarray:
        """(the steps of these segments, size)."""
        return np.concatenate(
            [self.normals(use, member, segment, (SEGMENT, size)) for segment in segments]
        )


def segment_slices(positions: ndarray) -> list[slice]:
    """The sorted positions, grouped by the segment that holds them."""
    cuts = np.r_[0, np.flatnonzero(np.diff(positions // SEGMENT)) + 1, len(positions)]
    return list(map(slice, cuts[:-1], cuts[1:]))
