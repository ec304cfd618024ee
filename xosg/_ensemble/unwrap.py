"""Bringing xarray's many kinds of array and index down to plain decoded NumPy ones, lazily."""

import numpy as np
import pandas as pd
import xarray as xr

from xosg._coords.names import is_text
from xosg._ensemble.declared import as_numbers, decoded
from xosg.errors import InputError


def plain(data: xr.Dataset) -> xr.Dataset:
    if odd := [name for name in (*data.variables, *data.dims) if not isinstance(name, str)]:
        raise InputError(f"The names {odd} are not text.", advice="Rename them.")
    return _with_values_decoded(_with_plain_coords(_dequantified(data)))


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
        else:
            continue
        data = data.assign_coords({name: (old.dims, values, old.attrs)})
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
