"""Members that respect bounds and keep their mean: a censored normal, and exact matching."""

from functools import cache

import numpy as np
import scipy
from numpy import ndarray

from xosg._numerics.arrays import ratio
from xosg._runtime import warn

# Beyond this many standard deviations from the mean, a bound changes neither mean nor spread.
OUT_OF_REACH = 5.0
# Between two bounds, this share of the largest possible spread is the most that is asked for.
# Beyond it nearly all members lie on a bound, and Newton's method does not converge.
_MOST_TWO_SIDED = 0.85
# Packing to 16 bits, or interpolation, can take a mean this share of its range past a bound.
_PACKING_SLACK = 0.01
# More means than this share out of bounds are no accident.
_OFTEN = 0.01


def _censored_moments(a: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """P(a + Z > 0) and the first two moments of max(0, a + Z).

    By parts, they are Φ(a), aΦ(a) + φ(a) and (1 + a²)Φ(a) + aφ(a).
    """
    chance, density = scipy.special.ndtr(a), np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
    return chance, a * chance + density, (1 + a**2) * chance + a * density


@cache
def _table() -> tuple[ndarray, ndarray, ndarray]:
    """Against mean / spread: the μ and σ, in spreads, for which max(0, μ + σZ) has both."""
    a = np.linspace(-4, OUT_OF_REACH + 1, 1001)
    _, first, second = _censored_moments(a)
    spread = np.sqrt(second - first**2)
    return first / spread, a / spread, 1 / spread


def _one_sided(room: ndarray, spread: ndarray) -> tuple[ndarray, ndarray]:
    """μ and σ for a mean that is `room` above zero."""
    distance, location, scale = _table()
    x = room / spread
    return np.interp(x, distance, location) * spread, np.interp(x, distance, scale) * spread


def _two_sided(room: ndarray, spread: ndarray, width: float) -> tuple[ndarray, ndarray]:
    """The same with a second bound at `width`, by Newton's method from the one-sided answer."""
    mu, sigma = _one_sided(room, spread)
    both = np.flatnonzero(mu + OUT_OF_REACH * sigma > width)
    a, size = mu[both] / sigma[both], sigma[both]
    for _ in range(12):
        chance, first, second = _censored_moments(a)
        chance_over, first_over, second_over = _censored_moments(a - width / size)
        mean = size * (first - first_over)
        square = size**2 * (second - second_over) - 2 * width * size * first_over
        # Sums over the uncensored part of y = size (a + Z): of 1, y and y².
        n0, n1 = chance - chance_over, mean - width * chance_over
        n2 = square - width**2 * chance_over
        miss1, miss2 = room[both] - mean, (spread[both] ** 2 + room[both] ** 2 - square) / 2
        determinant = np.maximum(n0 * n2 - n1**2, 1e-300)
        # Steps are kept short, since far from the root they overshoot.
        a += np.clip((n2 * miss1 - n1 * miss2) / (determinant * size), -0.5, 0.5)
        size *= 1 + np.clip((n0 * miss2 - n1 * miss1) / determinant, -0.3, 0.5)
    mu[both], sigma[both] = a * size, size
    return mu, sigma


def bounded_fields(limits: ndarray) -> ndarray:
    return np.flatnonzero(np.isfinite(limits).any(axis=1))


def room_of(mean: ndarray, low: float, high: float) -> ndarray:
    return np.minimum(mean - float(low), float(high) - mean)


def variance_function(mean: ndarray, limits: ndarray) -> ndarray:
    """What the variance near a bound is proportional to: the mean's room, to the power 3/2.

    That is the variance function of a compound Poisson-gamma law, the usual one for rain.
    `mean` is (time, field, point), and `limits` is (field, 2).
    """
    result = np.zeros_like(mean)
    for field in bounded_fields(limits):
        room = np.maximum(room_of(mean[:, field], *limits[field]), 0)
        result[:, field] = room * np.sqrt(room)
    return result


def count_beyond(mean: ndarray, limits: ndarray) -> ndarray:
    """For each field, the means that are out of bounds by more than packing could explain."""
    counts = np.zeros(len(limits), int)
    for field in bounded_fields(limits):
        own = mean[:, field]
        if slack := _PACKING_SLACK * np.ptp(own):
            counts[field] = np.count_nonzero(room_of(own, *limits[field]) < -slack)
    return counts


def warn_if_beyond(fields: list[str], shares: ndarray) -> None:
    if names := [name for name, share in zip(fields, shares, strict=True) if share > _OFTEN]:
        warn(
            f"The mean of {', '.join(names)} often lies outside its bounds. Members keep to them, "
            "so they will not have that mean.",
            advice="Check the units, or the bounds.",
        )


def censored(
    anomalies: ndarray, mean: ndarray, spread: ndarray, low: float, high: float, members: int
) -> ndarray:
    """clip(μ + σe) for e = anomalies / spread, with μ and σ such that mean and spread are kept.

    Near a bound the spread is held to the most that `members` members with that mean can have.
    """
    centre, spread = np.broadcast_arrays(np.clip(mean, low, high), spread)
    room = np.minimum(centre - low, high - centre)
    location, gain = centre.copy(), (room > 0).astype(centre.dtype)
    near = (room > 0) & (room < OUT_OF_REACH * spread)
    free, held = room[near].astype(float), spread[near].astype(float)
    wanted = np.minimum(held, np.sqrt(members) * free)
    if np.isfinite(width := high - low):
        mu, sigma = _two_sided(
            free, np.minimum(wanted, _MOST_TWO_SIDED * np.sqrt(free * (width - free))), width
        )
    else:
        mu, sigma = _one_sided(free, wanted)
    location[near] = np.where(centre[near] - low <= high - centre[near], low + mu, high - mu)
    gain[near] = sigma / held
    return np.clip(location + gain * anomalies, low, high)


def matched(values: ndarray, mean: ndarray, spread: ndarray, low: float, high: float) -> ndarray:
    """Give an ensemble (time, member, point) exactly this mean and spread (time, 1, point)."""
    anomalies = values - values.mean(axis=1, keepdims=True)
    anomalies *= ratio(spread, anomalies.std(axis=1, ddof=1, keepdims=True))
    mean = np.clip(mean, low, high)
    values = mean + anomalies
    time, point = np.nonzero(((values < low) | (values > high)).any(axis=1))
    if len(time):
        cells = (array[time, :, point].astype(float) for array in (anomalies, mean, spread))
        values[time, :, point] = _matched_within(*cells, low=low, high=high)
    return values


def _matched_within(
    e: ndarray, mean: ndarray, spread: ndarray, *, low: float, high: float
) -> ndarray:
    """Rows clip(μ + σe) of this mean, and of this spread if the bounds allow it.

    Once it is known which members sit on a bound, μ and σ follow in closed form; stretching
    only ever puts more of them there.
    """
    count = e.shape[1]
    values = mean + e
    for _ in range(2 * count):
        free = (low < values) & (values < high)
        if ((values == np.clip(values, low, high)) | ~free.any(axis=1, keepdims=True)).all():
            break
        fixed = np.where(free, 0, np.clip(values, low, high) - mean)
        number = free.sum(axis=1, keepdims=True)
        shift = ratio(-fixed.sum(axis=1, keepdims=True), number)
        shape = np.where(free, e - ratio((e * free).sum(axis=1, keepdims=True), number), 0)
        left = (count - 1) * spread**2 - (fixed**2).sum(axis=1, keepdims=True) - number * shift**2
        gain = np.sqrt(ratio(np.maximum(left, 0), (shape**2).sum(axis=1, keepdims=True)))
        values = np.where(free, mean + shift + gain * shape, np.clip(values, low, high))
    values = np.clip(values, low, high)
    # Where bounds left no way to have both, the mean wins: draw all members towards one bound.
    reached = values.mean(axis=1, keepdims=True)
    bound = np.where(reached > mean, low, high)
    bound = np.where(np.isfinite(bound), bound, mean + 1e6 * (mean - reached))
    return bound + (values - bound) * ratio(np.abs(mean - bound), np.abs(reached - bound), 1)
