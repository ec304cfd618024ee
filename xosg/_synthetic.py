"""A made-up wind ensemble, built so that it shares no assumption with the generator.

Every random number is a hash of the seed and of a node of a lattice fixed in space and time.
Any window of the ensemble can therefore be made alone, and agrees with every other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from xosg._runtime import threaded_map

# An anomaly is a sum of octaves, with nodes this many grid cells apart and a power law of variance.
_OCTAVES = np.array([1, 2, 4, 8, 16, 32])
_OCTAVE_SHARES = _OCTAVES**-0.2 / np.sum(_OCTAVES**-0.2)
_MEMORY = 7  # steps; one less than a power of two, for _advect
_DECAY = 0.66
_UV_CORRELATION = 0.35

# The weather's nodes: degrees apart, hours apart, and the standard deviation in m/s.
_WEATHER = ((3.0, 12.0, 0.9), (6.0, 24.0, 1.6), (12.0, 48.0, 1.7))
_TYPICAL_SPREAD = 0.28
_HOURS_A_YEAR = 365.2425 * 24

# Slow offsets have a kernel as wide as their nodes are apart. That makes their correlation
# exp(-(distance / two gaps)²) wherever the nodes fall, to within 0.001.
_SLOW_WIDTH, _SLOW_GAP, _SLOW_UV_CORRELATION = 1.0, 15.0, -0.5

_KERNEL_WIDTH = 0.6  # in node spacings
_KERNEL_REACH = 2.5 / 0.6  # in kernel widths
_ANOMALY_STREAM, _WEATHER_STREAM, _STORM_STREAM, _SLOW_STREAM = range(4)
_BATCH_VALUES = 2**17


def _scramble(keys: NDArray) -> NDArray:
    """SplitMix64's finaliser, in place."""
    keys ^= keys >> np.uint64(30)
    keys *= np.uint64(0xBF58476D1CE4E5B9)
    keys ^= keys >> np.uint64(27)
    keys *= np.uint64(0x94D049BB133111EB)
    keys ^= keys >> np.uint64(31)
    return keys


def _hash(key: NDArray, *labels: int | NDArray) -> NDArray:
    """One key for each combination of integer labels, which broadcast."""
    for label in labels:
        key = _scramble(key + np.asarray(label).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15))
    return key


def _noise(time_keys: NDArray, node_keys: NDArray) -> NDArray:
    """Two independent uniform fields of unit variance, as (2, time, row, column)."""
    bits = _scramble(time_keys[:, None, None] + node_keys)
    noise = np.empty((2, *bits.shape), np.float32)
    noise[0] = bits.astype(np.int32)
    noise[1] = (bits >> np.uint64(32)).astype(np.int32)
    noise *= np.float32(3**0.5 / 2**31)
    return noise


def _smoother(
    positions: NDArray, gap: float, width: float, periodic: bool = False
) -> tuple[NDArray, NDArray]:
    """The nodes near some positions, and weights (position, node) that keep unit variance."""
    count = max(round(360 / gap), 1)
    scaled = positions / (360 / count if periodic else gap)
    reach = int(_KERNEL_REACH * width)
    near = np.rint(scaled).astype(np.int64)[:, None] + np.arange(-reach, reach + 1)
    nodes = np.unique(near % count if periodic else near)
    distance = scaled[:, None] - nodes
    if periodic:
        distance = (distance + count / 2) % count - count / 2
    bell = np.exp(-0.5 * (distance / width) ** 2)
    weights = np.maximum(bell - np.exp(-0.5 * _KERNEL_REACH**2), 0)
    return nodes, (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


class _Lattice:
    """Random nodes `gap` degrees apart, and the smoothing that carries them to a grid."""

    def __init__(
        self, key: NDArray, lat: NDArray, lon: NDArray, gap: float, width: float = _KERNEL_WIDTH
    ) -> None:
        self.width = width
        rows, self.to_lat = _smoother(lat, gap, width)
        columns, self.to_lon = _smoother(lon, gap, width, periodic=True)
        self.keys = _hash(key, rows[:, None], columns)

    def rows(self, time_keys: NDArray) -> NDArray:
        """Noise smoothed along longitude only, as (2, time, row of nodes, lon)."""
        noise = _noise(time_keys, self.keys)
        smooth = noise.reshape(-1, noise.shape[-1]) @ self.to_lon.T
        return smooth.reshape(*noise.shape[:-1], -1)

    def evolving(self, key: NDArray, times: NDArray, gap: float) -> NDArray:
        """Two unit fields (2, time, lat, lon) that change smoothly between times `gap` apart."""
        nodes, to_time = _smoother(times, gap, self.width)
        maps = self.to_lat @ self.rows(_hash(key, nodes))
        return (to_time @ maps.reshape(2, len(nodes), -1)).reshape(2, -1, *maps.shape[2:])


def _advect(noise: NDArray) -> NDArray:
    """Sum the last draws, each faded and moved a cell east for every step of its age.

    The time and longitude axes of (2, time, lat, lon) each lose their first `_MEMORY` entries.
    """
    age = 1
    while age <= _MEMORY:
        older = noise[:, :-age, :, :-age] * np.float32(_DECAY**age)
        older += noise[:, age:, :, age:]
        noise, age = older, 2 * age
    return noise


def _correlate(pair: NDArray, correlation: float) -> NDArray:
    """Give two independent unit fields this correlation, in place."""
    pair[1] *= (1 - correlation**2) ** 0.5
    pair[1] += correlation * pair[0]
    return pair


def _terrain(lat: NDArray, lon: NDArray) -> NDArray:
    """Ridges and basins between -1 and 1, as (lat, lon)."""
    y, x = np.radians(lat)[:, None], np.radians(lon)
    return (0.65 * np.sin(13 * x + 9 * y) + 0.35 * np.cos(23 * y - 7 * x)).astype(np.float32)


def _cycle(turns: NDArray) -> NDArray:
    return np.cos(2 * np.pi * turns).astype(np.float32)


@dataclass(frozen=True, eq=False)
class SyntheticWinds:
    """The ensemble of one seed on one grid, whose longitudes rise by `spacing`.

    A time is given twice: in `hours` since 1970, which the weather follows, and as a whole
    number of steps since then, `ticks`, which the anomalies follow. Ticks are consecutive.
    `slow` holds the time scale in steps and the standard deviation of each slow offset.
    """

    lat: NDArray
    lon: NDArray
    spacing: float
    members: int
    seed: int
    dtype: DTypeLike
    slow: tuple[tuple[float, float], ...]

    def block(self, ticks: NDArray, hours: NDArray, threaded: bool = False) -> NDArray:
        """Both components, as (2, member, time, lat, lon)."""
        winds = np.empty((2, self.members, len(ticks), len(self.lat), len(self.lon)), self.dtype)
        length = int(np.clip(_BATCH_VALUES // (len(self.lat) * len(self.lon)), 16, 256))
        batches = [slice(first, first + length) for first in range(0, len(ticks), length)]

        def fill(batch: slice) -> None:
            mean, spread = self._mean_and_spread(hours[batch])
            for member in range(self.members):
                anomaly = self._anomaly(member, ticks[batch])
                anomaly *= spread
                for steps, size in self.slow:
                    anomaly += size * self._offset(member, ticks[batch], steps)
                np.add(mean, anomaly, out=winds[:, member, batch])

        list(threaded_map(fill, batches) if threaded else map(fill, batches))
        return winds

    @cached_property
    def _key(self) -> NDArray:
        return np.random.SeedSequence(self.seed).generate_state(1, np.uint64)

    @cached_property
    def _octaves(self) -> list[_Lattice]:
        upwind = self.lon[0] - self.spacing * np.arange(_MEMORY, 0, -1)
        lon = np.concatenate([upwind, self.lon])
        return [_Lattice(_hash(self._key, n), self.lat, lon, n * self.spacing) for n in _OCTAVES]

    @cached_property
    def _octaves_to_lat(self) -> NDArray:
        """Weights that smooth along latitude and sum the octaves in one product."""
        advected_variance = np.sum(_DECAY ** (2 * np.arange(_MEMORY + 1)))
        scales = np.sqrt(_OCTAVE_SHARES / advected_variance).astype(np.float32)
        return np.hstack([s * o.to_lat for s, o in zip(scales, self._octaves, strict=True)])

    @cached_property
    def _systems(self) -> list[_Lattice]:
        # On a coarse grid the weather is stretched, so that it still spans several cells.
        stretch = max(1.0, self.spacing / 1.5)
        return [_Lattice(self._key, self.lat, self.lon, gap * stretch) for gap, _, _ in _WEATHER]

    @cached_property
    def _slow_lattice(self) -> _Lattice:
        return _Lattice(self._key, self.lat, self.lon, _SLOW_GAP, _SLOW_WIDTH)

    def _offset(self, member: int, ticks: NDArray, steps: float) -> NDArray:
        """One member's slow offset at unit variance, as (2, time, lat, lon)."""
        key = _hash(self._key, _SLOW_STREAM, member, np.array(steps).view(np.uint64))
        return _correlate(self._slow_lattice.evolving(key, ticks, steps / 2), _SLOW_UV_CORRELATION)

    def _anomaly(self, member: int, ticks: NDArray) -> NDArray:
        """One member's departure at unit variance, as (2, time, lat, lon)."""
        remembered = np.arange(ticks[0] - _MEMORY, ticks[-1] + 1)
        keys = _hash(self._key, _ANOMALY_STREAM, member, remembered)
        rows = np.concatenate([octave.rows(keys) for octave in self._octaves], axis=2)
        return _correlate(_advect(self._octaves_to_lat @ rows), _UV_CORRELATION)

    def _mean_and_spread(self, hours: NDArray) -> tuple[NDArray, NDArray]:
        """What all members share, each as (2, time, lat, lon)."""
        weather = self._weather(hours)
        terrain = _terrain(self.lat, self.lon)
        afternoon = (hours[:, None, None] - 15) / 24 + self.lon / 360  # 0 at 15:00 local time
        summer = hours[:, None, None] / _HOURS_A_YEAR - 0.54  # 0 in mid-July
        u = 1.0 + 0.8 * terrain + 0.9 * _cycle(afternoon) + 1.2 * _cycle(summer)
        v = -0.8 - 0.5 * terrain + 0.6 * _cycle(afternoon - 0.25) + 0.9 * _cycle(summer - 0.1)
        log_spread = 0.3 * self._storminess(hours, weather) + 0.35 * terrain
        log_spread += 0.15 * _cycle(afternoon)
        return weather + np.stack([u, v]), _TYPICAL_SPREAD * np.exp(log_spread)

    def _weather(self, hours: NDArray) -> NDArray:
        parts = [
            size * self._systems[n].evolving(_hash(self._key, _WEATHER_STREAM, n), hours, gap)
            for n, (_, gap, size) in enumerate(_WEATHER)
        ]
        return sum(parts[1:], parts[0])

    def _storminess(self, hours: NDArray, weather: NDArray) -> NDArray:
        """A unit field a component: part westerly wind, part shared storms, part its own."""
        westerly = weather[0] / sum(size**2 for _, _, size in _WEATHER) ** 0.5
        shared, own = self._systems[1].evolving(_hash(self._key, _STORM_STREAM), hours, 24.0)
        common = 0.5 * westerly + 0.83 * shared
        return np.stack([common + 0.25 * own, common - 0.25 * own])
