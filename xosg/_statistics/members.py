"""Sums of one number of members, put in terms of another so that the two can be added.

Each sum is multiplied by the ratio of its expectations. R anomalies about their own mean have
R − 1 degrees of freedom, so a sum over members goes as R − 1, and a moment as (R − 1) / R.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from xosg._numerics.stored import Arrays
from xosg._statistics.climate import ClimateSums
from xosg._statistics.moments import MomentSums
from xosg._statistics.products import Products
from xosg._statistics.seams import SeamSums
from xosg._statistics.texture import TextureSums

Part = TypeVar("Part", bound=Arrays)


def population_moments(m2_squared: ndarray, m4: ndarray, members: int) -> tuple[ndarray, ndarray]:
    """σ⁴ and μ₄ of the law that members are drawn from, from means of their m₂² and m₄.

    Below four members the two say the same, and the law is taken to have a normal's kurtosis.
    """
    if members < 4:
        sigma4 = m2_squared * members**2 / (members**2 - 1)
        return sigma4, 3 * sigma4
    inverse = np.linalg.inv(_sample_moments(members))
    sigma4, mu4 = np.tensordot(inverse, np.stack([m2_squared, m4]), axes=1)
    return sigma4, mu4


def _sample_moments(r: int) -> ndarray:
    """From (σ⁴, μ₄) to (E m₂², E m₄), by expanding the powers of R independent values.

    E m₂² = (R−1)/R³ [(R²−2R+3) σ⁴ + (R−1) μ₄] and E m₄ = (R−1)/R³ [3(2R−3) σ⁴ + (R²−3R+3) μ₄].
    """
    terms = [[r**2 - 2 * r + 3, r - 1], [3 * (2 * r - 3), r**2 - 3 * r + 3]]
    return (r - 1) / r**3 * np.array(terms)


def _times(part: Part, usual: float, **factors: float) -> Part:
    """With each of its own arrays multiplied by the usual factor, or by the one named for it."""
    own = {m.name: getattr(part, m.name) for m in fields(part) if "array" in m.metadata}
    scaled: dict[str, Any] = {k: np.asarray(a * factors.get(k, usual)) for k, a in own.items()}
    return replace(part, **scaled)


@dataclass(frozen=True)
class Recount:
    """From sums of `have` members to those that `want` would give, with `weight` for each step."""

    have: int
    want: int
    weight: float = 1.0

    @classmethod
    def by_freedom(cls, have: int, want: int) -> "Recount":
        """With as many steps of `want` members as have the same degrees of freedom."""
        return cls(have, want, (have - 1) / (want - 1))

    @property
    def _of_sums(self) -> float:
        return self.weight * (self.want - 1) / (self.have - 1)

    @property
    def _of_moments(self) -> float:
        return self._of_sums * self.have / self.want

    def _fourth(self, m2_squared: ndarray, m4: ndarray) -> dict[str, Any]:
        population = np.stack(population_moments(m2_squared, m4, self.have))
        found = self.weight * np.tensordot(_sample_moments(self.want), population, axes=1)
        return {"m2_squared": found[0], "m4": found[1]}

    def _products(self, sums: Products) -> Products:
        """E m₃ goes as (R − 1)(R − 2) / R². Products of spreads are taken to go as m₂ does."""
        weight, moment, law, spread = self.weight, self._of_moments, sums.law, sums.spread
        third = moment * (1 - 2 / self.want) / (1 - 2 / self.have) if self.have > 2 else 0
        return Products(
            lags=_times(sums.lags, self._of_sums, steps=weight, pairs=weight),
            law=replace(law, m3=law.m3 * third, **self._fourth(law.m2_squared, law.m4)),
            spread=replace(
                _times(spread, moment, steps=weight), **self._fourth(spread.m2_squared, spread.m4)
            ),
            points=_times(sums.points, moment),
        )

    def _texture(self, sums: TextureSums) -> TextureSums:
        return _times(sums, self._of_sums, steps=self.weight, m2=self._of_moments)

    def _anomalies(self, values: ndarray, axis: int = 1) -> ndarray:
        """Those of the first members; or all, made up with zeros, with the variance of as many."""
        values = np.moveaxis(values, axis, 0)[: self.want]
        kept = (values - values.mean(axis=0)) * ((self.want - 1) / (len(values) - 1)) ** 0.5
        zeros = np.zeros((self.want - len(kept), *kept.shape[1:]), kept.dtype)
        return np.ascontiguousarray(np.moveaxis(np.concatenate([kept, zeros]), 0, axis))

    def moments(self, sums: MomentSums) -> MomentSums:
        """What is kept of single members cannot be weighted: only closed sums take a weight."""
        if self.have == self.want:
            return sums
        moment, windows, ripples, held = self._of_moments, sums.windows, sums.ripples, sums.edges
        still_open = replace(
            windows.open,
            anomalies=self._anomalies(windows.open.anomalies),
            spreads=windows.open.spreads * moment**0.5,
        )
        counted = _times(windows.sums, self._of_sums, count=self.weight, spread=moment)
        if ripples:
            earlier = ripples.earlier and self._texture(ripples.earlier)
            ripples = replace(_times(ripples, self._of_sums), earlier=earlier)
        if covariates := sums.covariates:
            covariates = replace(covariates, anomalies=self._anomalies(covariates.anomalies, 2))
        return MomentSums(
            products=self._products(sums.products),
            edges=replace(held, anomalies=self._anomalies(held.anomalies)),
            texture=self._texture(sums.texture),
            local_spread=sums.local_spread * moment,
            windows=replace(windows, sums=counted, open=still_open),
            covered=sums.covered,
            inherited=replace(sums.inherited, m2=sums.inherited.m2 * moment),
            covariates=covariates,
            ripples=ripples,
            runs=sums.runs,
        )

    def climate(self, sums: ClimateSums) -> ClimateSums:
        """The spread has the divisor R − 1 already. Only counts of members depend on R."""
        counts = self.weight * self.want / self.have
        censoring = _times(sums.censoring, counts, variance=self.weight)
        return replace(_times(sums, self.weight, provisional_steps=1), censoring=censoring)

    def seams(self, sums: SeamSums) -> SeamSums:
        return SeamSums(sums.local * self._of_sums, self.moments(sums.means))
