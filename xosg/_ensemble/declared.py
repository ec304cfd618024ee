"""Everything by which CF packs values or declares them missing, honoured lazily."""

import warnings
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray
from xarray.coding.variables import lazy_elemwise_func
from xarray.core.indexing import LazilyIndexedArray

from xosg._advice import in_python
from xosg._runtime import warn

_PACKING = ("scale_factor", "add_offset")
_FILLS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
# Where the range goes once it has been applied, in the units of the decoded values.
APPLIED_RANGE = "xosg_valid_range"
_SAMPLE_VALUES = 100_000


def decoded(name: Hashable, variable: xr.Variable, ranges: bool = True) -> xr.Variable:
    """Unpacked, with NaN for all that is declared missing. The same object if it is so already."""
    if variable.dtype.kind not in "iuf":
        return variable
    variable = _unpacked(variable)
    fills = _fills_left(variable)
    low, high = _valid_range(variable) if ranges else (-np.inf, np.inf)
    if not fills.size and (low, high) == (-np.inf, np.inf):
        return variable
    if _is_outdated(variable, low, high):
        warn(
            f"Most values of {name} are outside its valid range, {low:g} to {high:g}, so that is "
            "ignored: arithmetic keeps such attributes.",
            advice=in_python("Delete or correct them."),
        )
        low, high = -np.inf, np.inf
    dtype = np.result_type(variable.dtype, np.float32)
    mask = partial(_masked, fills=fills, low=low, high=high, dtype=dtype)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _LIMITS + _FILLS}
    encoding = {key: value for key, value in variable.encoding.items() if key not in _FILLS}
    return _mapped(variable, mask, dtype, attrs, {APPLIED_RANGE: (low, high)} | encoding)


def as_numbers(variable: xr.Variable) -> xr.Variable:
    """Durations, such as frost days, in the units that they had before xarray decoded them."""
    units = variable.encoding.get("units", "days")
    stored = np.dtype(variable.encoding.get("dtype", float))
    dtype = np.result_type(stored if stored.kind in "iuf" else float, np.float32)
    count = partial(_counted, unit=pd.Timedelta(1, units).to_timedelta64(), dtype=dtype)
    return _mapped(variable, count, dtype, variable.attrs | {"units": units}, {})


def _counted(values: ndarray, unit: np.timedelta64, dtype: np.dtype) -> ndarray:
    return (np.asarray(values) / unit).astype(dtype)


def _mapped(
    variable: xr.Variable,
    function: Callable[[ndarray], ndarray],
    dtype: np.dtype,
    attrs: dict,
    encoding: dict,
) -> xr.Variable:
    """As lazy as the variable is."""
    # Variable.data would read a lazily opened file.
    held = variable._data
    if variable.chunks:
        values = lazy_elemwise_func(held, function, dtype)
    elif isinstance(held, ndarray) or variable.ndim < 2:
        values = function(variable.values)
    else:
        values = LazilyIndexedArray(lazy_elemwise_func(held, function, dtype))
    return xr.Variable(variable.dims, values, attrs, encoding)


def _masked(values: ndarray, fills: ndarray, low: float, high: float, dtype: np.dtype) -> ndarray:
    values = np.asarray(values, dtype)
    with np.errstate(over="ignore"):
        limits = np.array([low, high]).astype(dtype)
    missing = (values < limits[0]) | (values > limits[1]) | np.isin(values, fills.astype(dtype))
    return np.where(missing, np.nan, values) if missing.any() else values


def _numbers(attribute: object) -> ndarray:
    """An attribute's numbers, which some files hold as text."""
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    try:
        if isinstance(attribute, str):
            words = attribute.strip("[]() ").replace(",", " ").split()
            return np.array([word.rstrip("f") for word in words], float)
        numbers = np.ravel(np.asarray(() if attribute is None else attribute))
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """Unpack and mask integers that were opened with mask_and_scale=False."""
    if variable.dtype.kind == "f" or not variable.attrs.keys() & {*_FILLS, *_PACKING, "_Unsigned"}:
        return variable
    raw = variable.copy(deep=False)
    raw.encoding = {}
    if "missing_value" in raw.attrs:
        raw.attrs = raw.attrs | {"missing_value": _numbers(raw.attrs["missing_value"])}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values")
        result = xr.decode_cf(
            xr.Dataset({"raw": raw}),
            decode_times=False,
            decode_coords=False,
            decode_timedelta=False,
        ).variables["raw"]
    result.encoding = variable.encoding | result.encoding
    return result


def _fills_left(variable: xr.Variable) -> ndarray:
    """Declared fills that are still among the values.

    xarray misses a missing_value that is text, or that is float64 on float32 data.
    """
    fills = [_numbers(variable.attrs.get(key)) for key in _FILLS]
    if (own := variable.encoding.get("missing_value")) is not None:
        numbers = _numbers(own).astype(float)
        with np.errstate(over="ignore"):
            missed = isinstance(own, str | bytes) | (numbers.astype(variable.dtype) != numbers)
        fills.append(_unpack(numbers[missed], variable))
    joined = np.concatenate(fills)
    return joined[~np.isnan(joined)]


def _unpack(numbers: ndarray, variable: xr.Variable) -> ndarray:
    scale = np.float64(variable.encoding.get("scale_factor", 1))
    return numbers * scale + variable.encoding.get("add_offset", 0)


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """The declared range in the units of the decoded values."""
    attrs, encoding = variable.attrs, variable.encoding
    pair = _numbers(attrs.get("valid_range"))
    ends = [pair[:1], pair[1:]] if len(pair) == 2 else [_numbers(attrs.get(k)) for k in _LIMITS[1:]]
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    packed = bool(encoding.keys() & {*_PACKING})
    limits = [-np.inf, np.inf]
    for side, end in enumerate(ends):
        if len(end) != 1:
            continue
        # CF gives the range as it is stored. Some files give it unpacked, which its type shows.
        if packed and (end.dtype.kind in "iu") == (stored.kind in "iu"):
            if str(encoding.get("_Unsigned")).lower() == "true" and end[0] < 0:
                end = end + 2.0 ** (8 * stored.itemsize)
            slack = (side - 0.5) * (stored.kind in "iu")
            turned = encoding.get("scale_factor", 1) < 0
            limits[side ^ bool(turned)] = float(_unpack(end + slack, variable)[0])
        else:
            limits[side] = float(end[0])
    return limits[0], limits[1]


def _is_outdated(variable: xr.Variable, low: float, high: float) -> bool:
    """Fills are a few values, so a range that most distinct values break is of other data."""
    if low == -np.inf and high == np.inf:
        return False
    room = _SAMPLE_VALUES
    corner: dict[Hashable, slice] = {}
    for dim in variable.dims[::-1]:
        corner[dim] = slice(max(room, 1) if corner else None)
        room //= max(variable.sizes[dim], 1)
    values = np.unique(variable.isel(corner).values)
    outside = ((values < low) | (values > high)).sum()
    return bool(outside > max(4, np.isfinite(values).sum() / 2))
