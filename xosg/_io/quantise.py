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
