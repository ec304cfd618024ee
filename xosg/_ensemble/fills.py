"""Fill values that no attribute declares, such as -9999 and 1e20, found as gross outliers.

Only the least and the greatest value of a step are ever suspects, which keeps the search cheap. A
suspect is judged against the other values of its own step, so the verdict does not depend on how
the record is cut. Where a step has too few values for that, those read with it stand in.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python, option
from xosg._ensemble.declared import APPLIED_RANGE
from xosg._numerics.arrays import is_value
from xosg.errors import InputError

_ENOUGH_VALUES = 32
_SAMPLE = 16
# An outlier that is no customary fill lies this many ranges of the other values away from them.
_FAR = 100
_HUGE = 1e15


def _customary_fills() -> ndarray:
    nines = [(10**digits - 1) / 10**point for digits in range(3, 8) for point in range(digits - 2)]
    nines += [10**8 - 1, 10**9 - 1]
    powers = [lead * 10.0**power for power in range(9, 37) for lead in (1, 9.9, 9.99, 9.999)]
    limits = [2**bits - less for bits in (15, 16, 31, 32) for less in (0, 1, 2)]
    either = np.array([*nines, *powers, *limits, 7777, 8888])
    return np.unique([*either, *-either, -99, -99.9, -99.99, -888, -1e3, -1e4, -1e5, -1e6])


_CUSTOMARY = _customary_fills()
_BETWEEN = (_CUSTOMARY[1:] + _CUSTOMARY[:-1]) / 2


def _nearest_customary(values: ndarray) -> ndarray:
    return _CUSTOMARY[np.searchsorted(_BETWEEN, values)]


def _is_customary(values: ndarray) -> ndarray:
    """To within the rounding of float32."""
    return np.abs(values - _nearest_customary(values)) <= 3e-7 * np.abs(values)


def _is_far(value: ndarray, low: ndarray, high: ndarray) -> ndarray:
    """Whether a value that is no customary fill is a gross outlier from the range of the rest."""
    gap, extent = np.maximum(low - value, value - high), high - low
    # A fill that was scaled or shifted along with the data is still large.
    large = (np.abs(value) > 500) & (gap > _FAR * extent) & (gap > np.maximum(-low, high) / 2)
    # Zero is a fill among temperatures in kelvin, or pressures, but not among percentages.
    zero = (value == 0) & (low > 150) & (gap > 4 * extent)
    huge = (np.abs(value) >= _HUGE) & (np.abs(value) > 1e6 * np.maximum(-low, high))
    return ((large | zero) & (extent > 0)) | huge


def _is_fill(value: ndarray, rest: ndarray) -> bool:
    """Whether a value is apart from the rest in a way that no heavy tail is."""
    if not rest.size:
        return bool(_is_customary(value) and not 0 < value < 9999)
    low, high = rest.min(), rest.max()
    if _is_customary(value):
        gap = max(low - value, value - high)
        return bool(gap > abs(value) / 2 and (gap > high - low or value < 0 <= low))
    if not (far := bool(_is_far(value, low, high))) or abs(value) >= _HUGE:
        return far
    # Rain and its like crowd against zero, and their tail on that side can be of any length.
    inner, outer = (low, high) if value > 0 else (-high, -low)
    crowded = abs(inner) < outer / 10 or 50 * np.ptp(np.quantile(rest, [0.25, 0.75])) < high - low
    return rest.size >= _SAMPLE and (not crowded or bool(value < 0 <= low))


def _fills_in(values: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
    """The fills among these values, each with the values that it stands apart from."""
    values = values[is_value(values)]
    ordinary = values[~_is_customary(values)]
    for end in (np.min, np.max):
        while values.size and _is_fill(value := end(values), rest := ordinary[ordinary != value]):
            yield value, rest
            values, ordinary = values[values != value], rest


def extremes(values: ndarray) -> ndarray:
    """From (..., point), the least and the greatest value as (2, ...)."""
    return np.stack([np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)])


@dataclass(frozen=True)
class FillScreen:
    """Looks for fills in one variable. They are an error or, with `mask`, become NaN."""

    name: str
    what: str
    mask: bool = False

    @classmethod
    def of(
        cls, name: str, variable: xr.Variable, what: str, mask: bool = False
    ) -> "FillScreen | None":
        """None for a variable that declares which of its values are valid."""
        limits = np.array(variable.encoding.get(APPLIED_RANGE, (-np.inf, np.inf)))
        # A range such as ±32767 says only what the type can hold.
        vouches = (
            np.isfinite(limits).all() and not (_is_customary(limits) | ~is_value(limits)).all()
        )
        return None if vouches else cls(name, what, mask)

    def __call__(
        self, values: ndarray, scale: float = 1.0, offset: float = 0.0, ends: ndarray | None = None
    ) -> None:
        """`values` are (time, member, field, point): the stored ones times scale plus offset.

        `ends` are their `extremes`, if those are at hand.
        """

        def stored(numbers: ndarray) -> ndarray:
            return (numbers.astype(float) - offset) / scale

        for group in _suspect_groups(values, extremes(values) if ends is None else ends, stored):
            numbers = stored(group)
            for fill, rest in _fills_in(numbers):
                if not self.mask:
                    raise self._error(fill, rest, (scale, offset) != (1, 0))
                group[numbers == fill] = np.nan

    def _error(self, fill: ndarray, rest: ndarray, converted: bool) -> InputError:
        if converted and _is_customary(fill):
            fill = _nearest_customary(fill)
        text = str(np.float32(fill) if np.float32(fill) == fill else float(fill)).removesuffix(".0")
        others = (
            f", far from its other values ({rest.min():g} to {rest.max():g})" if rest.size else ""
        )
        return InputError(
            f"{self.name} of "
            + self.what
            + f" holds {text}{others}, which looks like a fill value that no attribute declares.",
            advice=in_python(
                f"Give {self.name} the attribute missing_value={text}. Cells that always hold it "
                "are then left out; drop any other steps that hold it, as "
                + option("missing", "skip")
                + f" does in a fit or an update. If the value is real, give {self.name} its true "
                "limits as valid_range; a range such as ±9999 or ±10000, whose ends both look like "
                "fills, does not count."
            ),
        )


def _suspect_groups(
    values: ndarray, ends: ndarray, stored: Callable[[ndarray], ndarray]
) -> list[ndarray]:
    """Views of one field's values that need a closer look: a step's, or else all the steps'."""
    steps, members, fields, points = values.shape
    if members * points < _ENOUGH_VALUES or not steps:
        return [values[:, :, field] for field in range(fields)]
    ends = stored(np.stack([np.fmin.reduce(ends[0], axis=1), np.fmax.reduce(ends[1], axis=1)]))
    picks = np.arange(_SAMPLE)
    sample = stored(values[:, picks % members, :, picks * points // _SAMPLE])[:, None]
    sample = np.where(sample == ends, np.nan, sample)
    with np.errstate(invalid="ignore", over="ignore"):
        far = _is_far(ends, np.fmin.reduce(sample), np.fmax.reduce(sample))
        unsampled = (np.abs(ends) >= _HUGE) & np.isnan(sample).all(axis=0)
        suspect = (_is_customary(ends) | far | unsampled).any(axis=0)
    suspect |= (ends[0] == ends[1]) & (np.abs(ends[0]) > 500)
    groups, lacking = [], set()
    for step, field in np.argwhere(suspect):
        group = values[step, :, field]
        numbers = stored(group[is_value(group)])
        ordinary = numbers[~_is_customary(numbers)]
        if ordinary.size >= _SAMPLE and np.ptp(numbers) > 0:
            groups.append(group)
        else:
            lacking.add(field)
    return groups + [values[:, :, field] for field in sorted(lacking)]
