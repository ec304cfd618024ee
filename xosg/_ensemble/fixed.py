"""Coordinates that are used as fixed, though joining files may have copied them along time."""

from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from xosg._advice import in_python
from xosg.errors import InputError


def held_fixed(
    data: xr.Dataset, name: Hashable, dims: Iterable[Hashable], tolerance: float = 0.0
) -> xr.Dataset:
    """With a coordinate rid of these dimensions, along which it must not change."""
    variable = data.variables[name]
    if name in data.xindexes or not (along := [dim for dim in variable.dims if dim in {*dims}]):
        return data
    if not variable.size:
        return data
    first = variable.isel(dict.fromkeys(along, 0)).compute()
    with np.errstate(invalid="ignore"):
        same = (variable == first) | (variable.isnull() & first.isnull())
        if tolerance:
            same |= abs((variable - first + 180) % 360 - 180) <= tolerance
    if not same.all():
        raise InputError(
            f"{name} changes along {', '.join(map(str, along))}, but xosg needs it to be the same "
            "at all times and for all members.",
            advice=in_python(
                f"Select a part in which {name} is fixed, or interpolate the data to fixed values "
                f"of it."
            ),
        )
    return data.assign_coords({name: first})
