"""Taking from a labelled result what a plot needs, or saying what is wrong with it."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xosg import _options as options
from xosg._runtime import warn
from xosg.errors import InputError

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def variable(result: Any, name: str, maker: str) -> xr.DataArray:
    """One variable of what the call `maker` returns."""
    if isinstance(result, xr.Dataset) and name in result.data_vars:
        return result[name]
    found, advice = f"a {type(result).__name__}", ""
    if isinstance(result, xr.Dataset):
        found = "a state" if "xosg_settings" in result.attrs else f"{found} of {list(result)}"
    elif isinstance(result, xr.DataTree):
        regions = [key for key, node in result.children.items() if name in node.data_vars]
        advice = f"First select a region, such as [{regions[0]!r}].dataset." if regions else ""
    raise InputError(
        f"Expected the result of {maker}, with {name!r} in it; got {found}.", advice=advice
    )


def dataset(given: Any, what: str) -> xr.Dataset:
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"Expected a Dataset of scores for the {what}; got a {type(given).__name__}.",
            advice="Pass the result of .osg.evaluate() or .osg.yardstick().",
        )
    return given


def array(given: Any, example: str) -> xr.DataArray:
    if not isinstance(given, xr.DataArray):
        raise InputError(
            f"Expected a DataArray; got a {type(given).__name__}.",
            advice=f"Pass one such as {example}.",
        )
    return given


def along(given: Labelled, *dims: str) -> Labelled:
    """With these dimensions, even where a selection has made them scalars."""
    for dim in dims:
        if dim not in given.coords and dim not in given.dims:
            raise InputError(f"Expected a dimension {dim!r}; found {list(given.dims)}.")
        if dim not in given.dims:
            given = given.expand_dims(dim)
    return given


def check_single(given: xr.DataArray, dims: Sequence[Any]) -> None:
    """Refuse more than one value along any of these."""
    if extra := [dim for dim in dims if given.sizes.get(dim, 1) > 1]:
        raise InputError(
            f"{given.name} has the further dimensions {extra}.",
            advice=f"Select along them first, as with .isel({extra[0]}=0).",
        )


def only(given: xr.DataArray, *dims: str) -> xr.DataArray:
    """On exactly these dimensions, in this order."""
    given = along(given, *dims)
    check_single(given, [dim for dim in given.dims if dim not in dims])
    return given.squeeze([dim for dim in given.dims if dim not in dims]).transpose(*dims)


def field_index(fields: Sequence[str], field: str | None) -> int:
    """Where a field is; by default the first."""
    if field is None:
        return 0
    options.choice("field", field, fields)
    return list(fields).index(field)


def fields_of(given: xr.DataArray | xr.Dataset) -> list[str]:
    return [str(name) for name in given["field"].values.ravel()]


def one_field(given: Labelled, field: str | None) -> Labelled:
    given = along(given, "field")
    return given.isel(field=field_index(fields_of(given), field))


def some_fields(
    given: Labelled, field: str | Sequence[str] | None, most: int | None = 7
) -> Labelled:
    """The fields named; by default all, or the `most` that a plot can tell apart."""
    given = along(given, "field")
    fields = fields_of(given)
    if field is not None:
        names: list[Any] = list(field) if isinstance(field, list | tuple) and field else [field]
        return given.isel(field=[field_index(fields, name) for name in names])
    if most is None or len(fields) <= most:
        return given
    warn(
        f"Only {most} of the {len(fields)} fields are drawn.",
        advice="Choose them with field=[...].",
    )
    return given.isel(field=np.linspace(0, len(fields) - 1, most).round().astype(int))
