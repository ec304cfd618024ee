"""Describing results in CF-1.11, with fresh attributes and encodings: inherited ones corrupt."""

import re
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xosg._coords import names, quantities

_KEPT = ("long_name", "standard_name", "units", "units_metadata", "positive", "axis")
# Attributes that a reader would act on, and then drop.
ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates")
_NO_BYTE = "[\ud800-\udc7f\udd00-\udfff]"
_TEMPERATURE = re.compile(
    r"K|[kK]elvin|°\s?[CF]|(deg(ree)?s?[_ ]?)([KCF]|Celsius|Fahrenheit)|[cC]elsius"
)
_AIR_PRESSURE_UNITS = {"Pa", "hPa", "mb", "mbar", "millibar", "millibars"}
# Oceanographers give depth in these.
PRESSURE_UNITS = _AIR_PRESSURE_UNITS | {"bar", "dbar", "decibar", "decibars"}
_OF_WATER = re.compile(r"(?i)sea[ _]?(water|pressure)|ocean")
_LEVELS = {"level", "lev", "plev", "pressure_level", "air_pressure", "height", "altitude", "depth"}
_AXES = {"time": "T", "latitude": "Y", "longitude": "X", "height": "Z", "depth": "Z"}


def global_attributes(title: str, action: str) -> dict[str, Any]:
    from xosg import __version__

    return {"Conventions": "CF-1.11", "title": title, "history": f"xosg {__version__}: {action}"}


def described(
    name: Hashable, attrs: Mapping[Hashable, Any], time: str | None = None
) -> dict[str, str]:
    """The attributes that say what a variable is, and that stay true of what is made from it.

    A variable that keeps its `time` axis, of this name, keeps its cell_methods too.
    """
    keys = (*_KEPT, "cell_methods") if time else _KEPT
    kept = {key: text(attrs[key]) for key in keys if attrs.get(key) is not None}
    kept = {key: value for key, value in kept.items() if value not in ("", "unknown")}
    kept.setdefault("long_name", str(name))
    if _TEMPERATURE.fullmatch(kept.get("units", "")):
        kept.setdefault("units_metadata", "temperature: on_scale")
        if quantities.is_difference(name, attrs):
            kept["units_metadata"] = "temperature: difference"
    if time and quantities.was_accumulated(attrs) and not quantities.is_summed(kept):
        kept["cell_methods"] = f"{time}: sum {kept.get('cell_methods', '')}".strip()
    return kept


def text(value: object) -> str:
    """As any file can hold it: up to its first zero byte, and with no lone surrogates."""
    own = value if isinstance(value, bytes) else re.sub(_NO_BYTE, "\ufffd", str(value))
    return names.text(own).partition("\0")[0]


def storable(values: np.ndarray) -> np.ndarray:
    """Labels as every file gives them back: numbers, dates or text. Missing text is empty."""
    if values.dtype.kind == "f":
        return values.astype(float_type(values.dtype), copy=False)
    if values.dtype.kind in "iubMm" or all(hasattr(x, "calendar") for x in values.flat):
        return values
    flat, missing = values.ravel().tolist(), np.ravel(pd.isna(values))
    if all(isinstance(x, Real | np.bool_) or gone for x, gone in zip(flat, missing, strict=True)):
        numbers = np.array([np.nan if gone else x for x, gone in zip(flat, missing, strict=True)])
        if numbers.dtype != object:
            return storable(numbers.reshape(values.shape))
    texts = ["" if gone else text(x) for x, gone in zip(flat, missing, strict=True)]
    spelled = [own.encode() for own in texts] if values.dtype.kind == "S" else texts
    if not missing.any() and flat == spelled:
        return values
    return np.array(texts, object).reshape(values.shape)


def float_type(dtype: np.dtype) -> np.dtype:
    """The one of the two that files hold which suits this type."""
    return np.dtype("f4" if np.result_type(dtype, np.float32).itemsize == 4 else "f8")


def attribute(value: Any) -> Any:
    """As NetCDF can hold it: a number, a text, or a list of either."""
    items = np.ravel(np.array(value, object))
    if all(isinstance(x, Real | np.bool_) for x in items):
        given, numbers = np.asarray(value), storable(np.ravel(value))
        if numbers.dtype.kind in "iuf" and given.dtype == numbers.dtype and given.ndim < 2:
            return value
        if numbers.dtype != object:
            return (numbers.astype(np.int8) if numbers.dtype == bool else numbers).squeeze()[()]
    texts = [text(x) for x in items]
    return texts[0] if len(texts) == 1 else texts


def as_difference(attrs: Mapping[str, str], long_name: str) -> dict[str, str]:
    """Attributes for a spread, or another difference, of a described variable."""
    result = {"long_name": long_name} | {key: attrs[key] for key in attrs.keys() & {"units"}}
    if "units_metadata" in attrs:
        result["units_metadata"] = "temperature: difference"
    return result


def is_vertical(coordinate: xr.Variable) -> bool:
    attrs = coordinate.attrs
    return "positive" in attrs or attrs.get("axis") == "Z" or attrs.get("units") in PRESSURE_UNITS


def is_named_as_level(name: Hashable, coordinate: xr.Variable) -> bool:
    return bool({str(name).lower(), coordinate.attrs.get("standard_name")} & _LEVELS)


def is_level(name: Hashable, coordinate: xr.Variable) -> bool:
    """Vertical by its attributes, or by its name."""
    return coordinate.ndim <= 1 and (is_vertical(coordinate) or is_named_as_level(name, coordinate))


def is_dated(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" or (values.size > 0 and hasattr(values.flat[0], "calendar"))


def coordinate(name: Hashable, variable: xr.Variable, **attrs: str) -> xr.Variable:
    """A fresh copy of a coordinate, with `attrs` laid over its own."""
    if "grid_mapping_name" in variable.attrs:
        own = {k: attribute(v) for k, v in variable.attrs.items() if k not in ENCODING}
        return xr.Variable((), np.int32(0), own)
    values = storable(np.array(variable.values))
    kept = described(name, variable.attrs) | attrs
    encoding: dict[str, Any] = {"_FillValue": None}
    if is_dated(values):
        calendar = getattr(values.flat[0], "calendar", "proleptic_gregorian")
        # Fixed units let a later, finer step be appended to what was written.
        encoding |= {"units": "seconds since 1970-01-01", "calendar": calendar, "dtype": "float64"}
        kept = {key: kept[key] for key in kept.keys() - {"units", "units_metadata"}}
        kept.setdefault("standard_name", "time")
        if calendar in ("standard", "proleptic_gregorian", "julian"):
            kept["units_metadata"] = "leap_seconds: none"
    elif values.dtype.kind in "OUT" and variable.dims == (name,):
        # A CF coordinate variable is numeric; as characters, these are labels.
        encoding["dtype"] = "S1"
    elif values.dtype.kind == "m":
        encoding |= {"units": "seconds", "dtype": "float64"}
        kept.pop("units", None)
    elif kept.get("units") in PRESSURE_UNITS and "standard_name" not in kept:
        kept["positive"] = "down"
        if kept["units"] in _AIR_PRESSURE_UNITS and not _OF_WATER.search(
            f"{name} {kept['long_name']}"
        ):
            kept["standard_name"] = "air_pressure"
    return xr.Variable(variable.dims, values, dict(sorted(kept.items())), encoding)


def mapping_encoding(coords: Mapping[Any, xr.Variable]) -> dict[str, str]:
    """The encoding that ties a variable to the grid mapping, if there is one."""
    found = [name for name, c in coords.items() if "grid_mapping_name" in c.attrs]
    return {"grid_mapping": found[0]} if found else {}


def index(name: str, values: np.ndarray, long_name: str, **attrs: str) -> xr.Variable:
    """A coordinate that only counts."""
    return xr.Variable(name, np.asarray(values, "int32"), {"long_name": long_name, **attrs})


def dataset(
    variables: Mapping[str, xr.Variable],
    coords: Mapping[str, xr.Variable],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """A Dataset that is valid CF in any order of dimensions.

    CF wants time, level, latitude and longitude last and in that order, but lets a record
    dimension lead. Any of them that the user's order puts too early is made one.
    """
    data = xr.Dataset(variables, coords, attrs)
    # xarray names the positions of data variables only, not those of other coordinates.
    positions = [
        n
        for n, c in coords.items()
        if c.attrs.get("standard_name") in ("latitude", "longitude") and c.dims != (n,)
    ]
    for name in coords.keys() - {*positions, *data.dims}:
        variable = data.variables[name]
        if (
            positions
            and variable.dims
            and all({*coords[p].dims} <= {*variable.dims} for p in positions)
        ):
            variable.encoding["coordinates"] = " ".join(sorted(positions))
    ranks = {dim: _rank(data.variables[dim]) for dim in data.dims if dim in data.variables}
    early = {
        dim
        for variable in data.variables.values()
        for i, dim in enumerate(variable.dims)
        if ranks.get(dim)
        and any(ranks.get(later, 0) <= ranks[dim] for later in variable.dims[i + 1 :])
    }
    if early:
        last = {
            v.dims[i]
            for v in data.variables.values()
            for d in early & {*v.dims}
            for i in range(v.dims.index(d))
        }
        data.encoding["unlimited_dims"] = early | {dim for dim in last if ranks.get(dim)}
    return data


def _rank(variable: xr.Variable) -> int:
    """1 to 4 for T, Z, Y and X; 0 for any other axis."""
    axis = variable.attrs.get("axis") or _AXES.get(variable.attrs.get("standard_name", ""))
    axis = axis or ("T" if is_dated(variable.values) else "Z" if is_vertical(variable) else "")
    return " TZYX".find(axis) if axis in tuple("TZYX") else 0
