"""Adapting the basis to each field, so that it does not show in smooth maps.

Two things would make it show. The modes reproduce a broad pattern only up to ripples, which the
data's residual cancels and an independent one does not. And the coefficients of a smooth field are
so nearly collinear that the least repair to their correlations outweighs its real fine scales.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from xosg._estimate.law import correlation, population_moments
from xosg._model import tukey
from xosg._model.model import Whitening
from xosg._model.tukey import Tukey
from xosg._numerics.arrays import at_points, by_field, ratio
from xosg._statistics.moments import MomentSums
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec
from xosg._statistics.texture import TextureSums

# The residual is regressed on one pattern for this many maps, so chance explains a twentieth.
_MAPS_A_PATTERN = 20
# Steps from format 2 are left out of the texture once the later ones have this many maps.
_FEWEST_MAPS = 60
# Sums of float32 products are good to about this share of their largest eigenvalue.
_ROUNDING = 1e-6
# A field is whitened if the repairs would raise its squared gradients by more than this factor.
_MOST_ROUGHENING = 1.1


@dataclass(frozen=True)
class AdaptedSpec(ModelSpec):
    """Entries u stand for the coefficients s = A u, which are drawn with the functions `drawn`."""

    drawn: ndarray  # (field, mode, point)
    to_modes: ndarray | None = None  # A, (field, mode, mode); None for the identity

    def _of_entries(self, functions: ndarray) -> ndarray:
        return functions if self.to_modes is None else self.to_modes.swapaxes(1, 2) @ functions

    @cached_property
    def bases(self) -> ndarray:
        return self._of_entries(self.drawn)

    @cached_property
    def on_patterns(self) -> ndarray:
        functions = self.basis @ self.patterns.T
        return self._of_entries(np.broadcast_to(functions, (self.fields, *functions.shape)))

    def in_modes(self, covariance: ndarray) -> ndarray:
        a = self.to_modes
        return covariance if a is None else a @ covariance @ a.swapaxes(1, 2)


def _adapted(spec: ModelSpec, drawn: ndarray, to_modes: ndarray | None = None) -> AdaptedSpec:
    given = {member.name: getattr(spec, member.name) for member in fields(ModelSpec)}
    return AdaptedSpec(**given, drawn=drawn, to_modes=to_modes)


def without_ripples(spec: ModelSpec, sums: MomentSums) -> tuple[ModelSpec, MomentSums]:
    """Move from the residual r to the modes what the broad patterns' amplitudes a predict of it.

    By least squares that is a B, with B = (Σ aaᵀ)⁻¹ Σ a r. Since a = s F for the coefficients s,
    the basis gains F B, and the residual's local products lose those of a B.
    """
    if (ripples := sums.ripples) is None:
        return spec, sums
    texture = sums.texture
    if ripples.earlier:
        pairs = zip(texture.arrays().values(), ripples.earlier.arrays().values(), strict=True)
        texture = TextureSums(*(total - earlier for total, earlier in pairs))
    maps = (spec.members - 1) * texture.steps.sum()
    count = min(int(maps // _MAPS_A_PATTERN), len(spec.patterns))
    if not count or (ripples.earlier and maps < _FEWEST_MAPS):
        return spec, sums
    values, vectors = np.linalg.eigh(ripples.amplitudes.sum(axis=0)[:, :count, :count])
    real = values > _ROUNDING**1.5 * values[:, -1:]
    whitening = vectors * ratio(real, np.sqrt(values.clip(0)))[:, None]
    explained = whitening.swapaxes(1, 2) @ ripples.residual.sum(axis=0)[:, :count]
    first, second = spec.geometry.sets.pairs.T
    local = texture.local.sum(axis=0) - (explained[..., first] * explained[..., second]).sum(axis=1)
    local[:, first == second] = local[:, first == second].clip(0)
    texture = TextureSums(
        texture.steps.sum(keepdims=True), texture.m2.sum(axis=0)[None], local[None]
    )
    drawn = spec.basis + spec.on_patterns[..., :count] @ whitening @ explained
    return _adapted(spec, drawn), replace(sums, texture=texture)


def roughens(spec: ModelSpec, sums: MomentSums, law: Tukey, latent: ndarray) -> bool:
    """Whether normals with this correlation give any field steeper maps than the data's modes do.

    With the differences D of the basis between neighbours, a covariance C gives Σ DᵀCD. The
    residual's part, which is the same for both, is what the data's whole has beyond that.
    """
    if spec.marginal == "tukey_gh":  # skew is summed only for the modes
        return False
    products, neighbours, modes = sums.products, spec.geometry.neighbours, len(spec.basis)
    size, maps = np.sqrt(law.variance), (spec.members - 1) * sums.steps
    modelled = by_field(correlation(law, latent) * np.outer(size, size), modes)
    excess = modelled - by_field(products.lags.covariance / maps, modes)
    m2, exists = products.spread.m2, neighbours != np.arange(neighbours.shape[1])
    real = m2 + m2[:, neighbours].swapaxes(0, 1) - 2 * products.points.adjacent
    real = (real * exists[:, None]).sum(axis=(0, 2)) * spec.members / maps
    added = [
        sum(at_points(excess[f, f], basis - basis.take(side, axis=1)).sum() for side in neighbours)
        for f, basis in enumerate(spec.bases)
    ]
    return bool((ratio(np.array(added), real) > _MOST_ROUGHENING - 1).any())


def whitened(
    spec: ModelSpec, sums: MomentSums, tails: Tukey
) -> tuple[ModelSpec, MomentSums, Whitening]:
    """With normal entries that are uncorrelated within each field, so that repairs are relative.

    A = N⁻¹ (N C N + εI)^{1/2}, for the covariance C and the functions' norms N. This symmetric
    root, unlike principal components, changes little when the data do (Kessy and others, 2018).
    """
    lags, modes = sums.products.lags, len(spec.basis)
    norms = np.linalg.norm(spec.basis, axis=1)
    covariance = np.einsum("ffab->fab", by_field(lags.covariance, modes)) * np.outer(norms, norms)
    values, vectors = np.linalg.eigh(covariance)
    largest = np.where(values[:, -1:] > 0, values[:, -1:], 1)
    # Rounding leaves noise, of either sign, where there is no variance.
    real, roots = values > _ROUNDING**1.5 * largest, np.sqrt(values.clip(0) + _ROUNDING * largest)
    to_modes = (vectors * roots[:, None]) @ vectors.swapaxes(1, 2) / norms[:, None]
    inverse = (vectors * (real / roots)[:, None]) @ vectors.swapaxes(1, 2) * norms

    # The lags are rounded too, and in a pattern with next to no variance they would pass for a
    # correlation above 1. So such a pattern keeps only the part of them that is clear of rounding.
    clear = (vectors * (real * np.sqrt(values.clip(0)) / roots**2)[:, None]) @ vectors.mT * norms

    def transformed(matrix: ndarray, inverse: ndarray) -> ndarray:
        blocks = inverse[:, None] @ by_field(matrix, modes) @ inverse.swapaxes(1, 2)
        return blocks.swapaxes(1, 2).reshape(matrix.shape)

    spreads = np.sqrt(lags.covariance.diagonal() / ((spec.members - 1) * sums.steps))
    whitening = Whitening(to_modes, spreads.reshape(spec.fields, modes), tails.h)
    lagged = np.stack([transformed(matrix, clear) for matrix in lags.lagged])
    lags = replace(lags, covariance=transformed(lags.covariance, inverse), lagged=lagged)
    adapted = replace(_adapted(spec, spec.bases, to_modes), marginal="gaussian")
    return adapted, replace(sums, products=replace(sums.products, lags=lags)), whitening


def point_tails(spec: ModelSpec, products: Products, near_bound: ndarray) -> Tukey:
    """The Tukey h of each field's points, pooled, in place of the modes'. See `law.tukey_law`."""
    sums, h = products.spread, np.zeros(spec.fields)
    if spec.marginal != "gaussian" and spec.members > 3:
        scale = ratio(sums.steps, np.square(sums.m2))
        sigma4, mu4 = population_moments(
            (sums.m2_squared * scale).sum(axis=1), (sums.m4 * scale).sum(axis=1), spec.members
        )
        h = tukey.exact_h(ratio(mu4, sigma4, 3), h) * (1 - near_bound)
    return Tukey.with_variance(np.ones(spec.fields), np.zeros(spec.fields), h)
