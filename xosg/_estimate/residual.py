"""The residual of e. In space it is the data's; in time and between fields, what the modes lack."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from xosg._estimate.pointwise import PointCorrelations
from xosg._estimate.slepian_part import SlepianPart, lacking_between, lacking_in_time
from xosg._estimate.texture import Texture
from xosg._model import lattice
from xosg._model.residual import LocalResidual
from xosg._model.vecchia import Filter
from xosg._numerics.arrays import matrix_root, ratio
from xosg._statistics.spec import ModelSpec

# A stronger memory would take over three segments to build up before each window.
_STRONGEST = 0.95
# A point that is all residual counts this many times its whole set, since it needs no help.
_OWN_WEIGHT = 10
# Fields whose filters are less alike than this cannot be correlated through their shocks.
_LEAST_ALIKE = 0.1

# Shares (field, point) of the residual's variance, by the spacing of their lattice.
SlowShares = dict[int, ndarray]


def residual_ar1(spec: ModelSpec, smooth: SlepianPart, wanted: PointCorrelations) -> ndarray:
    """The residual's correlation at lag 1, (field, point)."""
    return _pooled(spec, lacking_in_time(smooth, wanted), smooth.residual_share)


def _pooled(spec: ModelSpec, covariance: ndarray, scale: ndarray) -> ndarray:
    """Σ covariance / Σ scale over each point's conditioning set. One point alone is noisy."""
    members, weight = spec.geometry.sets.members, _OWN_WEIGHT * scale**2
    above, below = (x[..., members].mean(axis=-1) + weight * x for x in (covariance, scale))
    return np.clip(ratio(above, below), -1, 1)


def fast_residual(ar1: ndarray, slow: SlowShares) -> tuple[ndarray, ndarray]:
    """The share f and the lag 1 that slow shares s leave: 1 − Σ s, and (ar1 − Σ s ρ_s(1)) / f."""
    share = 1 - sum(slow.values(), np.zeros_like(ar1))
    lag = ar1 - sum(lattice.correlation(spacing, 1) * part for spacing, part in slow.items())
    return share, np.clip(lag / share, -_STRONGEST, _STRONGEST) * (ar1 != 0)


def local_residual(
    spec: ModelSpec,
    texture: Texture,
    smooth: SlepianPart,
    wanted: PointCorrelations,
    ar1: ndarray,
    slow: SlowShares,
) -> LocalResidual | None:
    """An AR(1) of variance f and lag 1 φ needs fresh noise of √(f (1 − φ²))."""
    if not smooth.residual_share.any():
        return None
    order, rank, (share, phi) = spec.geometry.order, spec.geometry.rank, fast_residual(ar1, slow)
    return LocalResidual(
        filter=_mixed_filter(spec, texture, smooth, wanted),
        ids=np.arange(phi.size).reshape(phi.shape)[:, order],
        ar1=phi[:, order],
        fresh=np.sqrt(share * (1 - phi**2))[:, order],
        spacings=np.array([*slow], np.int64),
        slow=np.sqrt(np.reshape([*slow.values()], (-1, *phi.shape)))[..., order],
        points=rank,
        scale=np.sqrt(smooth.residual_share) / texture.size[:, rank],
    )


def _mixed_filter(
    spec: ModelSpec, texture: Texture, smooth: SlepianPart, wanted: PointCorrelations
) -> Filter:
    """The texture's filter, with shocks that are correlated between the fields.

    Two fields filter their shocks differently, so even the same shocks leave them only so alike.
    The shocks' correlation is the wanted one over that.
    """
    root = np.sqrt(smooth.residual_share)
    between = _pooled(spec, lacking_between(smooth, wanted), root[:, None] * root)
    between = between.transpose(2, 0, 1)[spec.geometry.order] / texture.alike.clip(_LEAST_ALIKE)
    mixing = matrix_root(np.clip(between, -1, 1) + np.eye(spec.fields))
    mixing *= texture.filter.mixing / np.linalg.norm(mixing, axis=2, keepdims=True)
    return replace(texture.filter, mixing=mixing)
