"""Standard normals addressed by seed, member and time, so that no request changes a value."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np
import scipy
from numpy import ndarray

from xosg._numerics.bits import FAR_BINS, GOLDEN, SEGMENT, scrambled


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
    SPREAD = 3
    LOCAL = 4
    SLOW_PATTERNS = 5
    SLOW_REMAINDER = 6
    PROBE = 7
    COEFFICIENTS = 8


@dataclass(frozen=True)
class Key:
    """Some members' noise for one use, of which any value can be had without those before it."""

    bits: ndarray  # (member, 1)
    dtype: np.dtype

    def keys(self, stream: ndarray | int, indices: ndarray) -> ndarray:
        """For `kernels.addressed_normals`: the keys (member, index) of a numbered stream."""
        own = scrambled(self.bits + np.atleast_1d(stream).astype(np.uint64) * GOLDEN)
        return scrambled(own + indices.astype(np.uint64) * GOLDEN)

    def normals(self, stream: int, indices: ndarray, size: int) -> ndarray:
        """(member, index, size)."""
        from xosg._numerics import kernels

        keys, ids = self.keys(stream, np.arange(-(-size // 4))), indices.astype(np.int64)
        out = np.empty((len(keys), len(ids), 4 * keys.shape[1]), self.dtype)
        for own, values in zip(keys, out, strict=True):
            kernels.addressed_normals(own, ids, quantile_table(self.dtype), values)
        return out[..., :size]


@dataclass(frozen=True)
class Noise:
    seed: int
    region: int
    dtype: np.dtype

    def normals(self, use: Use, member: int, index: int, shape: tuple[int, int]) -> ndarray:
        return self._blocks(use, member, [index], shape[0] * shape[1]).reshape(shape)

    def segments(self, use: Use, member: int, segments: ndarray, size: int) -> ndarray:
        """(the steps of these segments, size)."""
        return self._blocks(use, member, segments.tolist(), SEGMENT * size).reshape(-1, size)

    def _blocks(self, use: Use, member: int, indices: list[int], size: int) -> ndarray:
        """The normal quantile of 16 raw bits, by table, with 48 more bits in the far tails.

        This is several times faster than NumPy's normals and, unlike them, fixed across versions.
        """
        out, tails = np.empty((len(indices), size), self.dtype), []
        for row, index in enumerate(indices):
            stream = np.random.SFC64(self._seeds(use, member, *divmod(int(index) % 2**64, 2**32)))
            bins = stream.random_raw(-(-size // 4)).astype("<u8", copy=False).view("<u2")[:size]
            quantile_table(self.dtype).take(bins, mode="wrap", out=out[row])
            (far,) = (bins < FAR_BINS).nonzero()
            tails.append((far + row * size, bins[far], stream.random_raw(len(far))))
        far, bins, bits = map(np.concatenate, zip(*tails, strict=True))
        out.put(far, _quantile(bins, ((bits >> 16) + 0.5) / 2**48))
        return out

    def key(self, use: Use, members: ndarray) -> Key:
        bits = [self._seeds(use, member).generate_state(1, np.uint64) for member in members]
        return Key(np.stack(bits), self.dtype)

    def _seeds(self, use: Use, member: int, *place: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(self.region, use, int(member), *place))


class AddressedNoise(Noise):
    """For a small process, where seeding a stream for each segment would be most of the work."""

    def segments(self, use: Use, member: int, segments: ndarray, size: int) -> ndarray:
        steps = (segments[:, None] * SEGMENT + np.arange(SEGMENT)).ravel()
        return self.key(use, np.array([member])).normals(0, steps, size)[0]


def segment_slices(step_indices: ndarray) -> list[slice]:
    """The sorted positions, grouped by the segment that holds them."""
    cuts = np.r_[0, np.flatnonzero(np.diff(step_indices // SEGMENT)) + 1, len(step_indices)]
    return list(map(slice, cuts[:-1], cuts[1:]))
