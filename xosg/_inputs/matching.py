"""Finding a state's members and levels in later data, by their labels."""

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._inputs.layout import Layout, Quantity
from xosg._inputs.tidy import Ensemble
from xosg._labels import cf, units
from xosg.errors import InputError


def member_order(layout: Layout, count: int, labels: list | None, what: str) -> ndarray:
    """Where the state's members are among these: by label, or else by position."""
    known = layout.labels
    if known is not None and labels is not None and labels != known:
        if len(labels) == len(set(labels)) == len(known) and set(labels) == set(known):
            return np.array([labels.index(label) for label in known])
        raise InputError(
            f"The members of {what} are not the state's: it lacks "
            f"{[m for m in known if m not in labels]} and has in addition "
            f"{[m for m in labels if m not in known]}. Select or relabel them."
        )
    if count != layout.members:
        raise InputError(
            f"There are {count} members in {what}, but the state has {layout.members}. Give the "
            "same members."
        )
    return np.arange(count)


def on_levels(
    data: Ensemble, layout: Layout, quantity: Quantity, what: str
) -> tuple[xr.Variable, list[str]]:
    """The variable at the state's levels, and its level dimensions in the state's order."""
    array, spare = data.data[quantity.name], data.levels(quantity.name)
    fixed = [
        name
        for name, c in layout.level_coords.items()
        if not c.dims and (name in spare or cf.is_level(name, c))
    ]
    levels = []
    for dim in [*quantity.levels, *fixed]:
        wanted = layout.level_coords.get(dim)
        name = _counterpart(dim, wanted, array, spare)
        if name in spare:
            spare.remove(name)
            levels.append(name)
        if name is not None and wanted is not None and name in array.coords:
            index = _level_index(array[name].variable, wanted, f"{name} of {what}")
            if name in array.dims and not np.array_equal(index, np.arange(array.sizes[name])):
                array = array.isel({name: index})
        if array.sizes.get(name, 1) != quantity.levels.get(dim, 1):
            raise InputError(
                f"{quantity.name} of {what} has dimensions {dict(array.sizes)}, but the state's "
                f"has {quantity.levels[dim]} levels along {dim!r}. Give the same levels."
            )
    if extra := [dim for dim in spare if array.sizes[dim] > 1]:
        raise InputError(
            f"{quantity.name} of {what} has the further dimensions {extra}. Select along them, or "
            "reduce them."
        )
    return array.variable, [*levels, *spare]


def _counterpart(
    dim: str, wanted: xr.Variable | None, array: xr.DataArray, spare: list[str]
) -> str | None:
    """The level's name in this block: the two CDS generations call it level and pressure_level."""
    if dim in spare or dim in array.coords:
        return dim
    pressures = [
        str(n) for n, c in array.coords.items() if c.attrs.get("units") in cf.PRESSURE_UNITS
    ]
    if (
        wanted is not None
        and wanted.attrs.get("units") in cf.PRESSURE_UNITS
        and len(pressures) == 1
    ):
        return pressures[0]
    return spare[0] if len(spare) == 1 and (wanted is None or wanted.dims) else None


def _level_index(found: xr.Variable, wanted: xr.Variable, what: str) -> ndarray:
    have, need = np.atleast_1d(found.values), np.atleast_1d(wanted.values)
    if have.dtype.kind in "fiu" and need.dtype.kind in "fiu":
        scale, offset = units.conversion(what, found.attrs.get("units"), wanted.attrs.get("units"))
        same = np.isclose(need[:, None], have * scale + offset, rtol=1e-5, atol=0)
    else:
        same = need[:, None].astype(str) == have.astype(str)
    if not same.any(axis=1).all():
        raise InputError(
            f"The levels {what} are {have.tolist()}, but the state's are {need.tolist()}. Give the "
            "same levels."
        )
    return same.argmax(axis=1)
