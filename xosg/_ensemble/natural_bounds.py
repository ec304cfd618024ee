"""What a variable's name makes certain about its range."""

import numpy as np
from numpy import ndarray

from xosg._ensemble.layout import VariableSpec
from xosg._numerics.arrays import is_value


def natural_bounds(quantity: VariableSpec) -> tuple[float | None, float | None]:
    return quantity.natural_bounds


def breaks_bounds(sample: ndarray, low: float | None, high: float | None) -> bool:
    """Whether (time, member, field, point) is not what its name says, such as an anomaly of rain.

    Packing leaves dry maps a little below zero, which breaks nothing.
    """
    sample = np.where(is_value(sample), sample, np.nan)
    values = sample[~np.isnan(sample)]
    beyond = np.abs(values - np.clip(values, low, high))
    if not beyond.any():
        return False
    if (values > 0).any() and not beyond.all():
        far = beyond.sum() > 0.25 * np.abs(values).sum() and beyond.max() > 1e-3 * np.ptp(values)
        return bool(far)
    flat_maps = (
        sample.shape[-1] > 1 and not (np.fmax.reduce(sample, -1) > np.fmin.reduce(sample, -1)).any()
    )
    packing = beyond.max() < 1e-3 and (flat_maps or len(np.unique(beyond)) <= 3)
    return bool(beyond.max() > 1e-12 and not packing)
