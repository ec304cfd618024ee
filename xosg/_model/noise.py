"""Standard normals addressed by seed, member and time, so that no request changes a value."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np
import scipy
from numpy import ndarray

SEGMENT = 64
# The bins beyond 3.1 standard deviations, which are too wide to be stood for by their middles.
FAR_BINS = 128
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scrambled(bits: Any) -> Any:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), on 64 bits or arrays."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _quantile(bins: ndarray, within: ndarray | float) -> ndarray:
    """Bins count in from the tails, and their last bit is the sign."""
    return scipy.special.ndtri(((bins >> 1) + within) / 2**16) * (1.0 - 2 * (bins & 1))


@cache
def quantile_table(dtype: np.dtype) -> ndarray:
    """The middles of 2¹⁶ equally likely bins, and then of each far bin cut into 512."""
    within = (np.arange(512)[:, None] + 0.5) / 512
    finer = _quantile(np.arange(FAR_BINS), within).ravel()
    return np.concatenate([_quantile(np.arange(2**16), 0.5), finer]).astype(dtype)


class Use(IntEnum):
    """Each use has its own streams. The numbers are part of what a seed means."""

    INNOVATION = 0
    RESIDUAL = 1
    START = 2
    WEATHER = 3
    LOCAL = 4
    SLOW_PATTERNS = 5
    SLOW_REST = 6
    PROBE = 7


@dataclass(frozen=True)
class Key:
    """One member's noise for one use, of which any value can be had without those before it."""

    bits: np.uint64
    dtype: np.dtype

    def keys(self, stream: ndarray | int, indices: ndarray) -> ndarray:
        """For `kernels.addressed_normals`: a key for each index of a numbered stream."""
        own = scrambled(self.bits + np.atleast_1d(stream).astype(np.uint64) * GOLDEN)
        return scrambled(own + indices.astype(np.uint64) * GOLDEN)

    def normals(self, stream: int, indices: ndarray, size: int) -> ndarray:
        """(index, size)."""
        from xosg._model import kernels

        keys = self.keys(stream, np.arange(-(-size // 4)))
        out = np.empty((len(indices), 4 * len(keys)), self.dtype)
        kernels.addressed_normals(keys, indices.astype(np.int64), quantile_table(self.dtype), out)
        return out[:, :size]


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
        out = quantile_table(self.dtype).take(bins, mode="wrap")
        far = np.flatnonzero(bins < FAR_BINS)
        within = ((stream.random_raw(len(far)) >> 16) + 0.5) / 2**48
        out[far] = _quantile(bins[far], within)
        return out.reshape(shape)

    def key(self, use: Use, member: int) -> Key:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.region, use, int(member)))
        return Key(sequence.generate_state(1, np.uint64)[0], self.dtype)

    def segments(self, use: Use, member: int, segments: ndarray, size: int) -> ndarray:
        """(the steps of these segments, size)."""
        return np.concatenate(
            [self.normals(use, member, segment, (SEGMENT, size)) for segment in segments]
        )


def segment_slices(positions: ndarray) -> list[slice]:
    """The sorted positions, grouped by the segment that holds them."""
    cuts = np.r_[0, np.flatnonzero(np.diff(positions // SEGMENT)) + 1, len(positions)]
    return list(map(slice, cuts[:-1], cuts[1:]))
