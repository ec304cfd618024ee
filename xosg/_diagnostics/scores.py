"""Scores and statistics of ensembles. Series are (..., member, time)."""

import numpy as np
from numpy import ndarray

from xosg._numerics.arrays import ratio

RUN_LENGTHS = {"1-4": 1, "5-9": 5, "10-19": 10, "20+": 20}
# From 10 m to a hub at 75 m by the 1/7 power law, and the speeds between which a turbine runs.
HUB_FACTOR, CUT_IN, CUT_OUT = 7.5 ** (1 / 7), 3.0, 25.0


def wasserstein(first: ndarray, second: ndarray) -> ndarray:
    """W₁ between samples along the last axis: the area between their quantile functions."""
    first, second = np.sort(first, axis=-1), np.sort(second, axis=-1)
    n, m = first.shape[-1], second.shape[-1]
    if n == m:
        return np.abs(first - second).mean(axis=-1, dtype=float)
    edges = np.union1d(np.arange(n + 1) * m, np.arange(m + 1) * n)
    apart = np.abs(first.take(edges[:-1] // m, axis=-1) - second.take(edges[:-1] // n, axis=-1))
    return apart @ (np.diff(edges) / (n * m))


def band_depth(series: ndarray) -> ndarray:
    """Modified band depth: the share of times and pairs of members whose band holds each member.

    A pair fails to hold it only if both are below or both above, so counts give it, ties too.
    """
    count, steps = series.shape[-2:]
    below, above = (np.zeros(series.shape, np.min_scalar_type(count**2)) for _ in range(2))
    for member in range(count):
        other = series[..., member : member + 1, :]
        below += (other < series).view(np.uint8)
        above += (other > series).view(np.uint8)
    missed = (below * below - below + above * above - above).sum(axis=-1, dtype=np.int64)
    return 1 - missed / (count * (count - 1) * steps)


def central_region_area(series: ndarray) -> ndarray:
    """The summed width of the envelope of the round(R/2) deepest members."""
    deepest = np.argsort(-band_depth(series), axis=-1, kind="stable")[
        ..., : round(series.shape[-2] / 2)
    ]
    flat = series.reshape(-1, *series.shape[-2:])
    central = flat[np.arange(len(flat))[:, None], deepest.reshape(len(flat), -1)]
    return np.ptp(central, axis=1).sum(axis=-1, dtype=float).reshape(series.shape[:-2])


def quartiles(series: ndarray) -> ndarray:
    """(..., 3, time), interpolated linearly as numpy.quantile does."""
    ordered = np.sort(series, axis=-2)
    where = (series.shape[-2] - 1) * np.array([0.25, 0.5, 0.75])
    low, share = where.astype(int), (where % 1).astype(series.dtype)[:, None]
    return ordered[..., low, :] + share * (ordered[..., low + 1, :] - ordered[..., low, :])


def mean_product(first: ndarray, second: ndarray) -> ndarray:
    return np.vecdot(first, second).sum(axis=-1, dtype=float) / max(
        first.shape[-1] * first.shape[-2], 1
    )


def autocorrelation(standard: ndarray, later: ndarray, lag: int) -> ndarray:
    """Of standardised anomalies, over the pairs whose later step is in `later`."""
    if not len(later):
        return np.full(standard.shape[:-2], np.nan)
    if len(later) == standard.shape[-1] - lag:
        return mean_product(standard[..., lag:], standard[..., :-lag])
    return mean_product(standard[..., later], standard[..., later - lag])


def productive_runs(speed: ndarray, step_indices: ndarray) -> ndarray:
    """(..., length class): the unbroken runs, a member, in which a turbine would turn."""
    hub = speed * HUB_FACTOR
    on = (hub > CUT_IN) & (hub <= CUT_OUT)
    on = np.insert(
        on,
        np.r_[0, np.flatnonzero(np.diff(step_indices) > 1) + 1, len(step_indices)],
        False,
        axis=-1,
    )
    starts, stops = np.flatnonzero(np.diff(on.ravel())).reshape(-1, 2).T
    kind = np.searchsorted(list(RUN_LENGTHS.values()), stops - starts, side="right") - 1
    owner = starts // (on.shape[-1] * on.shape[-2])
    counts = np.bincount(
        owner * len(RUN_LENGTHS) + kind, minlength=speed[..., 0, 0].size * len(RUN_LENGTHS)
    )
    return counts.reshape(*speed.shape[:-2], -1) / speed.shape[-2]


def crps(ordered: ndarray, truth: ndarray) -> ndarray:
    """E|X − y| − ½ E|X − X′| over distinct members, for members sorted along axis 1."""
    count, errors = ordered.shape[1], ordered - truth[:, None]
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(errors).mean(axis=1) - np.einsum("m,tm...->t...", weights, errors)


def rank(members: ndarray, truth: ndarray, random: np.random.Generator) -> ndarray:
    """How many of the members (axis 1) lie below the truth, with ties broken at random."""
    below, equal = (members < truth[:, None]).sum(axis=1), (members == truth[:, None]).sum(axis=1)
    return below + random.integers(equal + 1)


def relative_distance(estimate: ndarray, reference: ndarray, axes: tuple[int, ...]) -> ndarray:
    """RFD(A, B) = ‖A − B‖_F / ‖B‖_F."""
    apart, size = (np.sqrt(np.square(x).sum(axis=axes)) for x in (estimate - reference, reference))
    return np.where(apart == 0, 0, ratio(apart, size, np.nan))


def _given(gram: ndarray, wanted: ndarray, known: ndarray) -> ndarray:
    """The Gram matrix of the wanted columns' residuals, after regression on the known."""
    cross = gram[np.ix_(known, wanted)]
    return gram[np.ix_(wanted, wanted)] - cross.T @ np.linalg.solve(
        gram[np.ix_(known, known)], cross
    )


def partial_autocorrelation(gram: ndarray, size: int, lag: int) -> ndarray:
    """Corr(x_t[i], x_{t−lag}[j]) given all the steps between, from `var.regression_gram`."""
    both = _given(gram, np.r_[:size, lag * size : (lag + 1) * size], np.arange(size, lag * size))
    scale = np.sqrt(both.diagonal())
    return ratio(both[:size, size:], np.outer(scale[:size], scale[size:]))


def bic(gram: ndarray, size: int, order: int, rows: float) -> float:
    """ln |K| + P k² ln(n) / n, for a VAR of k entries on n independent rows."""
    innovation = _given(gram, np.arange(size), np.arange(size, (order + 1) * size)) / rows
    return float(np.linalg.slogdet(innovation)[1] + order * size**2 * np.log(rows) / rows)
