"""The Tukey law of each coefficient: its tails and skew within an ensemble at one time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model import tukey
from xosg._model.moments.batch import Batch, fourth_powers, over_rows, over_time
from xosg._model.tukey import Tukey
from xosg._numerics.arrays import in_safe_precision, mean_square, ratio
from xosg._numerics.stored import Sums, stored


@dataclass(frozen=True)
class LawSums(Sums):
    m2_squared: ndarray = stored(
        "sum_mode_m2_squared", "entry", "sum of the coefficients' squared second moment"
    )
    m3: ndarray = stored("sum_mode_m3", "entry", "sum of the coefficients' third moment")
    m4: ndarray = stored("sum_mode_m4", "entry", "sum of the coefficients' fourth moment")

    @classmethod
    def of(cls, batch: Batch) -> Self:
        coefficients, members = in_safe_precision(batch.single.coefficients), batch.single.members
        return cls(
            m2_squared=over_time(np.square(mean_square(coefficients))),
            m3=over_rows(np.square(coefficients), coefficients) / members,
            m4=fourth_powers(coefficients) / members,
        )

    def law(self, variance: ndarray, *, steps: int, members: int, marginal: str) -> Tukey:
        """Fit the shape within an ensemble at one time; the changing spread adds its own tails."""
        r = members
        sigma4, mu4 = population_moments(self.m2_squared / steps, self.m4 / steps, r)
        # A lone outlier in a small ensemble can drive the estimate of σ⁴ to nothing.
        sigma4 = np.maximum(sigma4, variance**2 / 2)
        kappa = ratio(mu4, sigma4, 3)
        g = h = np.zeros(len(variance))
        if marginal == "tukey_gh" and r > 2:
            mu3 = self.m3 / steps * r**2 / ((r - 1) * (r - 2))
            # E σ³ from E σ² and E σ⁴, as for a lognormal spread.
            g = tukey.g_by_moments(ratio(mu3, variance**0.75 * sigma4**0.375), kappa)
        if marginal != "gaussian" and r > 3:
            h = tukey.exact_h(kappa, g)
        return Tukey.with_variance(variance, g, h)


def within_bounds(law: Tukey, near_bound: ndarray) -> Tukey:
    """The law to draw from, given the share of each field's values that lie near a bound.

    Censoring at a bound makes skew and tails of its own, which must not be added twice.
    """
    free = np.repeat(1 - near_bound, len(law.g) // len(near_bound))
    return Tukey.with_variance(law.variance, law.g * free, law.h * free)


def population_moments(m2_squared: ndarray, m4: ndarray, members: int) -> tuple[ndarray, ndarray]:
    """σ⁴ and μ₄ of the law that members are drawn from, from means of their m₂² and m₄.

    E m₂² = (R−1)/R³ [(R−1) μ₄ + (R²−2R+3) σ⁴] and E m₄ = (R−1)/R³ [(R²−3R+3) μ₄ + 3(2R−3) σ⁴].
    Below four members the two say the same, and the law is taken to have a normal's kurtosis.
    """
    r = members
    if r < 4:
        sigma4 = m2_squared * r**2 / (r**2 - 1)
        return sigma4, 3 * sigma4
    system = (
        (r - 1) / r**3 * np.array([[r**2 - 2 * r + 3, r - 1], [3 * (2 * r - 3), r**2 - 3 * r + 3]])
    )
    sigma4, mu4 = np.tensordot(np.linalg.inv(system), np.stack([m2_squared, m4]), axes=1)
    return sigma4, mu4
