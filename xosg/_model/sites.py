"""A small process with the law that large ones have at a few sites.

Each series (one field at one site) is a weighted sum of the points of some processes. So its
covariances follow from theirs: at each lag for the fast parts, and on each lattice for the slow
ones. Yule-Walker then gives a VAR of the series alone. Only what the Tukey transforms add has no
closed form, and is measured on a probe that is the same for every request.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import scipy
from numpy import ndarray

from xosg._model import tukey
from xosg._model.covariates import SlowScaling
from xosg._model.model import AnomalyProcess
from xosg._model.noise import AddressedNoise, Noise, Use, segment_slices
from xosg._model.residual import LocalResidual, WhiteResidual
from xosg._model.simulate import simulate
from xosg._model.slow import SlowModes
from xosg._model.tukey import Tukey
from xosg._model.var import Var
from xosg._model.yule_walker import LEAST_RIDGE, shortest_var
from xosg._numerics.arrays import matrix_root, ratio

# The VAR looks back at most this many steps, and at most this many values.
_MOST_LAGS, _MOST_REGRESSORS = 32, 1600
# The probe has members of this many steps, and about this many values, within these counts.
_PROBE_SEED, _PROBE_STEPS, _PROBE_VALUES, _PROBE_MEMBERS = 2**64, 128, 15_000_000, (64, 512)
# The normal quantiles at which the tails are matched: out to one value in 1,500.
_QUANTILES = np.linspace(0.5, 3.2, 10)
# Sites so close that a contrast between them has less than this of the variance move as one.
_SAME = 1e-7


@dataclass(frozen=True)
class Source:
    """A process, and what the sites take from it. Sources are independent of one another."""

    process: AnomalyProcess
    stream: int
    weights: ndarray  # (field, site, point)
    scalings: list[SlowScaling | None]  # of the slow part: one for all its points, or one each


@dataclass(frozen=True)
class SiteProcess:
    """y = √(v + A² s + x) · τ((fast + A · slow) / √(v + A² s)), for each series.

    v and s are the variances of the two normal parts, and x is what the transform τ adds.
    """

    var: Var  # of the fast part, whitened
    mixing: ndarray
    slow: SlowModes | None
    scaling: SlowScaling | None  # with each series as a field
    tukey: Tukey
    variances: ndarray  # v, s and x
    fields: int

    def draw(
        self, noise: Noise, members: ndarray, step_indices: ndarray, restarts: ndarray | None
    ) -> Iterator[ndarray]:
        """Each segment's values (time, member, field, site)."""
        amplitude = factor = np.ones((len(step_indices), 1))
        if self.scaling:
            amplitude = self.scaling.at_steps(step_indices)
            factor = self.scaling.normalising(step_indices) / _usual_factor(self.scaling)
        normal = self.variances[0] + amplitude**2 * self.variances[1]
        size = factor * np.sqrt(normal + self.variances[2])
        to_unit = ratio(np.ones(1), np.sqrt(normal))
        amplitude, to_unit, size = (
            x[:, None].astype(noise.dtype) for x in (amplitude, to_unit, size)
        )
        white = simulate(self.var, noise, Use.INNOVATION, members, step_indices, restarts)
        slow = self.slow.draw(noise, members, step_indices) if self.slow else repeat(None)
        for steps, fast, lasting in zip(segment_slices(step_indices), white, slow, strict=False):
            z = (fast.reshape(-1, self.var.size) @ self.mixing).reshape(fast.shape)
            if lasting is not None:
                z += lasting * amplitude[steps]
            z *= to_unit[steps]
            yield (self.tukey.forward(z) * size[steps]).reshape(*z.shape[:2], self.fields, -1)


@dataclass(frozen=True)
class _Law:
    """What some sources give the series. Those of independent sources add."""

    fast: ndarray  # covariances (lag from 0, series, series)
    slow: dict[int, ndarray]  # a covariance for each lattice's spacing
    # On the probe, (time, member, series): the modes' part that is linear in their normals, and
    # what the transforms add to it.
    linear: ndarray | float = 0.0
    added: ndarray | float = 0.0

    def __add__(self, other: "_Law") -> "_Law":
        slow = self.slow | {k: own + self.slow.get(k, 0) for k, own in other.slow.items()}
        return _Law(
            self.fast + other.fast, slow, self.linear + other.linear, self.added + other.added
        )


def site_process(
    sources: list[Source], scaling: SlowScaling | None, point_h: ndarray, dtype: np.dtype
) -> SiteProcess:
    """`scaling` is the sites' own, and `point_h` (field, site) any tails that their points have."""
    series, largest = point_h.size, max(source.process.var.size for source in sources)
    lags = int(np.clip(_MOST_REGRESSORS // series, 2, _MOST_LAGS))
    count = np.clip(_PROBE_VALUES // (_PROBE_STEPS * max(largest, 4 * series)), *_PROBE_MEMBERS)
    law = _Law(np.zeros((lags + 1, series, series)), {})
    for source in sources:
        law = law + _of_modes(source, lags, np.arange(count)) + _of_residual(source, lags)
    slow = sum((own.diagonal() for own in law.slow.values()), np.zeros(series))
    g, h, fast, added = *np.zeros((2, series)), law.fast, np.zeros(series)
    if isinstance(law.linear, ndarray) and isinstance(law.added, ndarray):
        normal = law.fast[0].diagonal() + slow
        g, h = _shape(law.linear, law.added, normal)
        g *= any(source.process.tukey.g.any() for source in sources)
        # Of the variance that the modes' transforms add, the sites' own gives a part.
        lagged = _autocovariances(law.added, lags)
        whole = lagged[0].diagonal()
        added = np.minimum((1 - tukey.linear_share(g, h)) * (normal + whole), whole)
        left = np.sqrt(1 - ratio(added, whole))
        fast = fast + lagged * np.outer(left, left)
    var, mixing = _whitened_var(fast)
    return SiteProcess(
        var=var.astype(dtype),
        mixing=mixing.astype(dtype),
        slow=_slow_modes(law.slow) if slow.any() else None,
        scaling=scaling,
        tukey=Tukey.with_variance(np.ones(series), g, h + point_h.ravel()),
        variances=np.stack([fast[0].diagonal(), slow, added]),
        fields=len(point_h),
    )


def _usual_factor(scaling: SlowScaling) -> ndarray:
    """`SlowScaling.normalising`, where the amplitude is 1."""
    return (1 - scaling.fitted + scaling.scaled) ** -0.5


def _weights(source: Source, spacing: int | None = None) -> ndarray:
    """With the scalings' factors on the fast part, or on the slow part that has this spacing."""
    factors = np.ones((len(source.weights), 1, len(source.scalings)))
    fields = slice(None) if source.process.fields is None else source.process.fields
    for place, scaling in enumerate(source.scalings):
        if scaling and source.process.slow:
            factors[:, 0, place] *= _usual_factor(scaling)[fields]
        if scaling and spacing is not None:
            factors[:, 0, place] *= scaling.gains(np.array([spacing]))[0, fields]
    return source.weights * factors


def _of_modes(source: Source, lags: int, members: ndarray) -> _Law:
    """Series V s of coefficients s = b z + the rest, where b is their regression on the normals z.

    With the VAR's responses M_j to a shock, b V z has the covariances Σ_j M_{j+h}ᵀ M_j.
    """
    process, (fields, sites, _) = source.process, source.weights.shape
    modes, own = process.loadings.shape[1], process.fields

    def to_series(spacing: int | None = None) -> ndarray:
        blocks = np.zeros((process.var.size // modes, modes, fields, sites))
        parts = process.loadings @ _weights(source, spacing).swapaxes(1, 2)
        blocks[np.arange(fields) if own is None else own, :, np.arange(fields)] = parts
        return blocks.reshape(process.var.size, -1)

    vectors, slope = to_series(), process.tukey.omega
    probed = _Law(np.zeros((lags + 1, fields * sites, fields * sites)), {})
    if not vectors.any():
        return probed
    if process.tukey.g.any() or process.tukey.h.any():
        noise = AddressedNoise(_PROBE_SEED, source.stream, process.loadings.dtype)
        z = np.concatenate(list(process.normals(noise, members, np.arange(_PROBE_STEPS))))
        s = process.tukey.forward(z)
        slope = ratio(*(np.einsum("tme,tme->te", z, x).sum(axis=0, dtype=float) for x in (s, z)))
        linear = np.tensordot(z, (slope[:, None] * vectors).astype(z.dtype), 1)
        added = np.tensordot(s, vectors.astype(s.dtype), 1) - linear
        probed = replace(probed, linear=linear, added=added)
    responses, slow = process.var.responses(slope[:, None] * vectors), {}
    rows = responses.reshape(-1, fields * sites)
    for lag, total in enumerate(probed.fast[: len(responses)]):
        total += rows[lag * process.var.size :].T @ rows[: len(rows) - lag * process.var.size]
    for scale, spacing in enumerate(process.slow.spacings.tolist() if process.slow else ()):
        assert process.slow
        slow[spacing] = process.slow.covariance(scale, slope[:, None] * to_series(spacing))
    return replace(probed, slow=slow)


def _of_residual(source: Source, lags: int) -> _Law:
    """Series G u of independent shocks u have the covariances G diag(Var u · ar1^h) Gᵀ."""
    residual, (fields, sites, _) = source.process.residual, source.weights.shape
    fast = np.zeros((lags + 1, fields * sites, fields * sites))
    if isinstance(residual, WhiteResidual):
        fast[0] = scipy.linalg.block_diag(*source.weights @ source.weights.swapaxes(1, 2))
    if not isinstance(residual, LocalResidual):
        return _Law(fast, {})

    def of_shocks(spacing: int | None = None) -> ndarray:
        weights = np.zeros((fields, sites, len(residual.filter.parents)))
        scaled = _weights(source, spacing)[..., : len(residual.points)] * residual.scale[:, None]
        weights[..., residual.points] = scaled
        return residual.filter.on_shocks(weights).reshape(fields * sites, -1)

    ar1, weights = residual.ar1.ravel(), of_shocks()
    variance = residual.fresh.ravel() ** 2 / (1 - ar1**2)
    for lag, total in enumerate(fast):
        total += (weights * (variance * ar1**lag)) @ weights.T
    # A slow part is scaled in the shocks, before their fields are mixed.
    (scaling,), slow = source.scalings[:1], {}
    for spacing, size in zip(residual.spacings.tolist(), residual.slow, strict=True):
        if len(source.scalings) > 1 or scaling is None:
            factor = of_shocks(spacing) * size.ravel()
        else:
            factor = weights * (size * scaling.gains(np.array([spacing])).T).ravel()
        slow[spacing] = factor @ factor.T
    return _Law(fast, slow)


def _shape(linear: ndarray, added: ndarray, variance: ndarray) -> tuple[ndarray, ndarray]:
    """g and h of each series, from its quantiles at ±z (Hoaglin, 1985).

    About the median, their ratio is e^{gz}, and their distance ω · 2 sinh(gz) / g · e^{hz²/2}. Each
    is set against that of the same sample without the transforms, which takes out most noise.
    """
    linear, added = (own.reshape(-1, len(variance)) for own in (linear, added))
    others = Noise(_PROBE_SEED, 0, linear.dtype).normals(Use.PROBE, 0, 0, (len(linear), 1))
    normal = linear + others * np.sqrt(np.maximum(variance - linear.var(axis=0), 0))
    z, levels = _QUANTILES[:, None], scipy.special.ndtr(np.r_[0, _QUANTILES, -_QUANTILES])
    quantiles = np.stack([np.quantile(y, levels, axis=0) for y in (normal + added, normal)])
    up, down = np.split(np.abs(quantiles[:, 1:] - quantiles[:, :1]), 2, axis=1)
    g = (z * np.log(ratio(up[0] * down[1], down[0] * up[1], 1))).sum(axis=0) / (z**2).sum()
    width = np.log(ratio(up[0] + down[0], up[1] + down[1], 1))
    width -= np.log((scipy.special.exprel(g * z) + scipy.special.exprel(-g * z)) / 2)
    h = np.polyfit(_QUANTILES**2 / 2, width, 1)[0]
    return g.clip(-tukey.LARGEST_G, tukey.LARGEST_G), h.clip(0, tukey.LARGEST_H)


def _autocovariances(sample: ndarray, lags: int) -> ndarray:
    """Of (time, member, series). Dividing by all the steps keeps them those of some process."""
    rows, members = sample.reshape(-1, sample.shape[-1]).astype(float), sample.shape[1]
    ahead = range(0, (lags + 1) * members, members)
    return np.stack([rows[n:].T @ rows[: len(rows) - n] for n in ahead]) / len(rows)


def _whitened_var(lagged: ndarray) -> tuple[Var, ndarray]:
    """The VAR of u, and M such that u M has these covariances. Sites may even coincide."""
    size = np.sqrt(lagged[0].diagonal())
    lagged = ratio(lagged, np.outer(size, size))
    values, vectors = np.linalg.eigh(lagged[0])
    whitening = (vectors * np.maximum(values, _SAME) ** -0.5) @ vectors.T
    white = whitening @ lagged @ whitening / (1 + LEAST_RIDGE)
    white[0] = np.eye(len(size))
    return shortest_var(white), matrix_root(lagged[0]) * size


def _slow_modes(covariances: dict[int, ndarray]) -> SlowModes:
    spacings = np.array(sorted(k for k, own in covariances.items() if own.any()))
    roots = matrix_root(np.stack([covariances[k] for k in spacings.tolist()]))
    none = np.zeros((len(spacings), 1))
    return SlowModes(spacings, roots, none[..., None], roots[0, :0], none)
