"""Rounding a history so that it compresses, while it stays plain floating point."""

import numpy as np
from numpy import ndarray

_SPREAD_BITS = 5
_STEPS_A_SPREAD = 12


def round_spread(spread: ndarray) -> ndarray:
    """To five significant bits, which is within 3.2%."""
    fraction, exponent = np.frexp(spread)
    return np.ldexp(np.round(fraction * 2**_SPREAD_BITS), exponent - _SPREAD_BITS)


def round_mean(mean: ndarray, spread: ndarray) -> ndarray:
    """To a power of two no larger than a twelfth of the local spread; exact where there is none."""
    _, exponent = np.frexp(spread / _STEPS_A_SPREAD)
    quantum = np.ldexp(0.5, exponent)
    return np.where(spread > 0, np.round(mean / quantum) * quantum + 0.0, mean).astype(mean.dtype)


def within_rounding(first: list[ndarray], second: list[ndarray], unstored: ndarray) -> bool:
    """Whether two pairs of a mean and a spread could be one, rounded or not.

    `unstored` is the variance that members have beyond the spread.
    """
    (mean, spread), (other_mean, other_spread) = first, second
    slack = np.sqrt(spread**2.0 + unstored) / _STEPS_A_SPREAD + 1e-6 * np.abs(mean)
    return bool((np.abs(mean - other_mean) <= slack).all()) and np.allclose(
        spread, other_spread, rtol=1.1 * 2.0**-_SPREAD_BITS, atol=0
    )
