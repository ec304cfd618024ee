"""What keeping to bounds does to each field, and the power of its law there."""

import numpy as np
import scipy
from numpy import ndarray

from xosg._model.bounds import bounded_fields
from xosg._model.censoring import PowerLaw, power_law
from xosg._numerics.arrays import ratio
from xosg._statistics.climate import CLASS_EDGES, CLOSE, CensoringSums, ClimateSums

# The powers that are tried. Daily rain needs about 1.7.
_POWERS = np.array([1, 1.25, 1.5, 1.75, 2, 2.5, 3])
# The power is raised only to mend a miss of more than this share of all values.
_TOLERATED = 0.003


def near_bound(sums: ClimateSums) -> ndarray:
    """The share of each field's values whose range a bound cuts into."""
    return sums.near / (sums.gram[0, 0] * sums.variance.shape[-1])


def powers(sums: CensoringSums, limits: ndarray) -> ndarray:
    """The p that puts as many members close to each field's bound as are. Between two it is 1.

    Of y = max(0, a + Z)^p, a share Φ((c E y)^{1/p} − a) lies below c times its mean.
    """
    found = np.ones(len(limits))
    for field in np.flatnonzero(np.isfinite(limits).sum(axis=1) == 1) if len(sums.count) else ():
        count, expected = sums.count[:, field], []
        for law in map(power_law, _POWERS):
            close = scipy.special.ndtr((CLOSE * law.mean) ** (1 / law.power) - law.a)
            expected.append(count @ _by_class(law, close))
        most = sums.close[:, field].sum() + _TOLERATED * count.sum()
        if expected[0] > most:
            found[field] = np.interp(-most, -np.minimum.accumulate(expected), _POWERS)
    return found


def linear_shares(sums: CensoringSums, limits: ndarray) -> ndarray:
    """The share of each field's variance that stays linear in e, weighted over the classes."""
    shares, fitted = np.ones(len(limits)), powers(sums, limits)
    for field in bounded_fields(limits) if len(sums.count) else ():
        law, variance = power_law(fitted[field]), sums.variance[:, field]
        linear = variance @ _by_class(law, law.linear_share)
        shares[field] = min(ratio(linear, variance.sum(), 1).item(), 1)
    return shares


def _by_class(law: PowerLaw, values: ndarray) -> ndarray:
    """A column of the law's table, at the middle of each class of distance from the bound."""
    middles = np.r_[CLASS_EDGES[0], np.sqrt(CLASS_EDGES[1:] * CLASS_EDGES[:-1]), np.inf]
    return np.interp(np.interp(middles, law.distance, law.a), law.a, values)
