"""The multitaper power spectrum on the sphere (Wieczorek and Simons 2005), from any points.

    S(l) = 1/K Σ_k Σ_m |∫ h_k f Y*_lm dΩ|²

for K tapers h_k of unit norm and orthonormal Y_lm. The integral is a sum over the points. Power by
degree is the same about any pole, so the pole is put amid the points, where few orders m reach
them. Their values are spread onto a regular grid about it, which an FFT and the Legendre functions
then take to harmonics. So the cost follows the number of points, however small the region.
"""

from collections.abc import Iterator

import numpy as np
import scipy
from numpy import ndarray

from xosg._sphere import sphere

# Nodes to the shortest wave, and nodes a point is spread to along each axis. The power is then
# true to 2% at the last degree, and to 0.02% at half of it.
_NODES_A_WAVE, _STENCIL = 4, 8
# Degrees a matrix product. The Legendre functions cannot overflow within so few.
_DEGREES_AT_ONCE = 32
_VALUES_AT_ONCE, _VALUES_KEPT = 4_000_000, 20_000_000
# A point's area is judged from so many neighbours, in a bell that has faded by the last of them.
_NEIGHBOURS = 32


def scattered_areas(everywhere: ndarray, points: ndarray) -> ndarray:
    """Steradians a point: one over the density of all the positions about it."""
    ranks = list(range(1, min(_NEIGHBOURS, len(everywhere)) + 1))
    chords, _ = scipy.spatial.KDTree(everywhere).query(points, ranks)
    width = np.maximum(chords[:, -1:] / 3, 1e-9)
    return 2 * np.pi * width[:, 0] ** 2 / np.exp(-((chords / width) ** 2) / 2).sum(axis=1)


def _stencil(position: ndarray) -> tuple[ndarray, ndarray]:
    """(point, _STENCIL): the whole numbers about each position, and their Lagrange weights."""
    first, offsets = np.floor(position).astype(int) + 1 - _STENCIL // 2, np.arange(_STENCIL)
    lagrange = scipy.interpolate.BarycentricInterpolator(offsets, np.eye(_STENCIL))
    return first[:, None] + offsets, lagrange(position - first)


def legendre(colatitudes: ndarray, orders: int, degrees: int) -> Iterator[ndarray]:
    """Y_lm at longitude 0 as (order, degree, ring), for a few degrees at a time.

    The recurrence in l is the usual one. But sinᵐθ, from which it starts, underflows at the high
    degrees of a fine grid, so each function's size is carried apart, as a logarithm.
    """
    m, cosine, sine = np.arange(orders)[:, None], np.cos(colatitudes), np.sin(colatitudes)
    start = np.sqrt(np.cumprod((2 * m + 1) / np.maximum(2 * m, 1), axis=0) / (4 * np.pi))
    start, log_size = start * np.sign(sine) ** m, m * np.log(np.abs(sine))
    before, now = np.zeros((2, orders, len(colatitudes)))
    for first in range(0, degrees, _DEGREES_AT_ONCE):
        n = np.arange(first, min(first + _DEGREES_AT_ONCE, degrees), dtype=float)[:, None, None]
        a = np.sqrt(np.abs(4 * n**2 - 1) / np.maximum(n**2 - m**2, 1))
        b = np.sqrt(np.maximum((n - 1) ** 2 - m**2, 0) / np.abs(4 * (n - 1) ** 2 - 1))
        block = np.empty((orders, len(n), len(colatitudes)))
        for i in range(len(n)):
            before, now = now, a[i] * (cosine * now - b[i] * before)
            if first + i < orders:
                now[first + i] = start[first + i]
            block[:, i] = now
        yield block * np.exp(log_size)[:, None]
        size = np.maximum(np.abs(now) + np.abs(before), 1)
        before, now, log_size = before / size, now / size, log_size + np.log(size)


class Transform:
    """Σ_p x_p Y*_lm(p) over some points, about a pole amid them."""

    def __init__(self, points: ndarray, degrees: int) -> None:
        turn = sphere.move_pole(np.eye(3), *map(float, sphere.lon_lat(points.mean(axis=0))))
        lon, lat = sphere.lon_lat(points @ turn.T)
        colatitude, step = np.radians(90 - lat), 2 * np.pi / (_NODES_A_WAVE * degrees)
        self._sine, self._degrees = np.sin(min(colatitude.max(), np.pi / 2)), degrees
        self.orders = self._orders_below(degrees)
        self._columns = scipy.fft.next_fast_len(_NODES_A_WAVE * self.orders, real=True)
        # Rings may lie past a pole, where the harmonics go on smoothly, but none lies on one.
        rings, down = _stencil(colatitude / step - 0.5)
        columns, across = _stencil(lon / 360 * self._columns)
        self._colatitudes = (np.arange(rings.min(), rings.max() + 1) + 0.5) * step
        nodes = (columns % self._columns)[:, None] * len(self._colatitudes)
        nodes = nodes.astype(np.int32) + (rings - rings.min()).astype(np.int32)[:, :, None]
        weights = (down[:, :, None] * across[:, None]).astype(np.float32)
        self.size = self._columns * len(self._colatitudes)
        self._spread = scipy.sparse.csc_array(
            (weights.ravel(), nodes.ravel(), np.arange(len(points) + 1) * _STENCIL**2),
            (self.size, len(points)),
        )
        small = self.orders * degrees * len(self._colatitudes) <= _VALUES_KEPT
        self._kept = [*self._functions()] if small else None

    def _orders_below(self, degree: int) -> int:
        """Y_lm is negligible nearer the pole than sin θ = m / l, give or take a fringe."""
        reach = degree * self._sine
        return min(int(reach + 4 * reach ** (1 / 3)) + 2, degree, self._degrees)

    def _functions(self) -> Iterator[ndarray]:
        degree = 0
        for block in legendre(self._colatitudes, self.orders, self._degrees):
            block = block[: self._orders_below(degree := degree + block.shape[1])]
            block[1:] *= np.sqrt(2)
            # Numbers near float32's least would slow the products greatly.
            yield np.where(np.abs(block) < 1e-12, 0, block).astype(np.float32)

    def __call__(self, values: ndarray) -> Iterator[ndarray]:
        """From (point, map) to complex (order, degree, map), a few degrees at a time.

        Each order above 0 has the power of its negative too.
        """
        sizes = np.maximum(np.abs(values).max(axis=0), 1e-300)  # keep them within float32's range
        gridded = self._spread @ (values / sizes).astype(np.float32)
        waves = scipy.fft.rfft(gridded.reshape(self._columns, -1, len(sizes)), axis=0)
        waves = np.ascontiguousarray(waves[: self.orders]).view(np.float32)
        for functions in self._kept or self._functions():
            yield (functions @ waves[: len(functions)]).view(np.complex64) * sizes


class Multitaper:
    """The estimate for maps on these points, with tapers (taper, point) of this band limit.

    A map is taken to equal its regional mean outside the points. So the mean, which may be huge,
    meets whole tapers and stays below their band limit; only the rest meets their cut edges.
    """

    def __init__(
        self, points: ndarray, areas: ndarray, tapers: ndarray, bandlimit: int, degrees: int
    ) -> None:
        self._transform, self._degrees = Transform(points, degrees), degrees
        self._shares = areas / areas.sum()
        self._tapers = (tapers * areas / np.sqrt(tapers**2 @ areas)[:, None]).T
        # Below the band limit, a taper cut to its region has the harmonics of the whole, times λ.
        starts = range(0, bandlimit, _DEGREES_AT_ONCE)
        blocks = zip(starts, self._transform(self._tapers), strict=False)
        own = [block[:, : bandlimit - start] for start, block in blocks]
        norms = np.sqrt(sum((np.abs(block) ** 2).sum(axis=(0, 1)) for block in own))
        self._harmonics = [block / norms for block in own]

    def __call__(self, maps: ndarray, center: bool = False) -> ndarray:
        """From (map, point) to (map, degree)."""
        count, means = self._tapers.shape[1], maps @ self._shares
        power, pairs = np.zeros((len(maps), self._degrees)), len(maps) * count
        at_once = max(_VALUES_AT_ONCE // max(self._transform.size, len(self._shares)), 1)
        for start in range(0, pairs, at_once):
            rows, tapers = np.divmod(np.arange(start, min(start + at_once, pairs)), count)
            tapered = (maps[rows].T - means[rows]) * self._tapers[:, tapers]
            parts = []
            for index, harmonics in enumerate(self._transform(tapered)):
                if index < len(self._harmonics) and not center:
                    low = self._harmonics[index]
                    harmonics[:, : low.shape[1]] += low[..., tapers] * means[rows]
                halves = np.einsum("mlc,mlc->cl", *[harmonics.view(float)] * 2)
                parts.append(halves[::2] + halves[1::2])
            np.add.at(power, rows, np.hstack(parts))
        return power / count
