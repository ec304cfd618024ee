"""Bringing xarray's many kinds of array and index down to plain decoded NumPy ones, lazily."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xosg._coords import cf
from xosg._coords.names import is_text, text
from xosg._ensemble.declared import as_numbers, decoded
from xosg.errors import InputError

_LOST_SIGNS = {"\ufffd(?= ?[CFKNE]$)|^\ufffd$": "°", "\ufffd(?=g|m)": "µ"}


def plain(data: xr.Dataset) -> xr.Dataset:
    if odd := [name for name in (*data.variables, *data.dims) if not isinstance(name, str)]:
        raise InputError(f"The names {odd} are not text.", advice="Rename them.")
    return _with_values_decoded(_with_plain_coords(_with_attributes_as_text(_dequantified(data))))


def _dequantified(data: xr.Dataset) -> xr.Dataset:
    """Plain arrays with a units attribute, in place of pint quantities."""
    # Variable.data would read a lazily opened file.
    held = [variable._data for variable in data.variables.values()] + list(data.xindexes.values())
    if not any(type(array).__module__.startswith("pint") for array in held):
        return data
    import pint_xarray  # noqa: F401

    return data.pint.dequantify(format="D")


def _with_plain_coords(data: xr.Dataset) -> xr.Dataset:
    """No MultiIndex, times in UTC, and labels as coordinates of NumPy text."""
    labels = [
        name
        for name, own in data.data_vars.variables.items()
        if own.ndim == 1
        and ("cf_role" in own.attrs or (own.dtype.kind in "OSUT" and is_text(own[:1].values)))
    ]
    data = data.set_coords(labels)
    if stacked := [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]:
        data = data.reset_index(stacked)
    for name, old in dict(data.coords.variables).items():
        if isinstance(old.dtype, pd.DatetimeTZDtype) and old.ndim == 1:
            values = old.to_index().tz_convert(None).values
        elif isinstance(old.dtype, pd.CategoricalDtype):
            values = np.array(old.values.tolist())
        elif old.dtype.kind == "T":
            values = old.values.astype(object).astype(str)
        elif old.dtype.kind in "OSU" and is_text(old.values) and not _is_utf8(old.values):
            values = cf.storable(old.values)
        else:
            continue
        data = data.assign_coords({name: (old.dims, values, old.attrs)})
    return data


def _is_utf8(labels: np.ndarray) -> bool:
    try:
        for label in labels.flat:
            label.decode() if isinstance(label, bytes) else str(label).encode()
    except UnicodeError:
        return False
    return True


def _with_attributes_as_text(data: xr.Dataset) -> xr.Dataset:
    """netCDF4 turns the Latin-1 signs of °C and µg into U+FFFD, and h5py leaves them bytes."""
    data = data.copy()
    for variable in data.variables.values():
        attrs = {k: text(v) for k, v in variable.attrs.items() if isinstance(v, str | bytes)}
        for pattern, sign in _LOST_SIGNS.items() if "units" in attrs else ():
            attrs["units"] = re.sub(pattern, sign, attrs["units"])
        # A character variable's fill stays a byte.
        variable.attrs = variable.attrs | {k: v for k, v in attrs.items() if k != "_FillValue"}
    return data


def _with_values_decoded(data: xr.Dataset) -> xr.Dataset:
    for name, variable in dict(data.variables).items():
        if name in data.coords:
            # A coordinate's range is often one of convention, such as 0 to 360, and no mask.
            if (new := decoded(name, variable, ranges=False)) is not variable:
                data = data.assign_coords({name: new})
        elif variable.dtype.kind == "m" and variable.ndim > 1:
            data = data.assign({name: as_numbers(variable)})
        elif (new := decoded(name, variable)) is not variable:
            data = data.assign({name: new})
    return data
