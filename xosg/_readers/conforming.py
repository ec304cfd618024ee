"""Giving one file's data the names, order and units of another's, so that the two can be joined."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from xosg._advice import axis, in_python
from xosg._coords import cf, names, units
from xosg._coords.grids import Grid
from xosg._coords.times import Calendar
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.fixed import held_fixed
from xosg._sphere.domains import TOLERANCE
from xosg.errors import InputError

_Coords = dict[Hashable, xr.Variable]


def on_same_axes(data: xr.Dataset, first: xr.Dataset, path: Path, axes: Axes | None) -> xr.Dataset:
    """With the first file's axis names, calendar and grid."""
    ours, theirs = finder_for(first, axes), finder_for(data, axes)
    time = ours.time()
    renames = {theirs.time(): time}
    for role in ("member", "lat", "lon"):
        renames |= dict(zip(theirs.candidates(role)[:1], ours.candidates(role), strict=False))
    if None in renames:
        raise InputError(
            f"Found no time axis in {path}.",
            advice="Leave it out, or name it with " + axis("time") + ".",
        )
    data = data.rename(
        {old: new for old, new in renames.items() if old != new and new not in data.variables}
    )
    if not data[time].size:
        raise InputError(
            f"{path} holds no time steps.", advice="Download it again, or leave it out."
        )
    if (dims := data[time].dims) != first[time].dims:
        data = data.drop_vars(dims if dims[0] != time else [], errors="ignore")
        data = data.drop_vars(
            first[time].dims if first[time].dims[0] != time else [], errors="ignore"
        )
        data = data.swap_dims({dims[0]: first[time].dims[0]})
    calendar = Calendar.of(first[time].values)
    calendar.check_same(Calendar.of(data[time].values), str(path))
    if data[time].dtype.kind != first[time].dtype.kind and calendar.dated:
        times = calendar.adopt(data[time].values)
        data = data.assign_coords({time: (data[time].dims, times, data[time].attrs)})
    _check_same_mapping(data, first, path)
    positions = [n for role in ("lat", "lon") for n in ours.candidates(role)[:1]]
    positions = [name for name in positions if name in data.variables and name in first.variables]
    along = [{dim for name in positions for dim in own[name].dims} for own in (data, first)]
    if len(positions) == 2 and len(along[0]) == 1 and along[0] == along[1]:
        return _on_same_points(data, first, positions[0], positions[1], path)
    for name in positions:
        data = _on_same_axis(data, first[name], path)
    return data


def with_fixed_positions(data: xr.Dataset, axes: Axes | None) -> xr.Dataset:
    """WRF, for one, gives the positions again at every step."""
    finder = finder_for(data, axes)
    for name in [*finder.candidates("lat")[:1], *finder.candidates("lon")[:1]]:
        if name in data.variables:
            data = held_fixed(data.set_coords(name), name, finder.time_and_member_dims(), TOLERANCE)
    return data


def _check_same_mapping(data: xr.Dataset, first: xr.Dataset, path: Path) -> None:
    for name in data.variables.keys() & first.variables.keys():
        ours, theirs = first.variables[name].attrs, data.variables[name].attrs
        for key in ours.keys() & theirs.keys() if "grid_mapping_name" in ours else ():
            one, other = np.asarray(ours[key]), np.asarray(theirs[key])
            defining = one.dtype.kind in "fiu" or key == "grid_mapping_name"
            if defining and names.keys(one) != names.keys(other):
                raise _other_grid(path, f"{name}'s {key}")


def _other_grid(path: Path, what: Hashable) -> InputError:
    return InputError(
        f"{path} is on another grid than the first file: its {what} differs.",
        advice="Open them apart.",
    )


def _on_same_points(
    data: xr.Dataset, first: xr.Dataset, lat: str, lon: str, path: Path
) -> xr.Dataset:
    ours, theirs = (Grid.of(own, lat, lon, own.dims) for own in (first, data))
    found = theirs.find(ours)
    if ours.size == theirs.size:
        found = np.where(ours.known | theirs.known, found, np.arange(ours.size))
    if (found < 0).any():
        raise _other_grid(path, f"list of points along {ours.dims[0]}")
    if not np.array_equal(found, np.arange(theirs.size)):
        data = data.isel({ours.dims[0]: found})
    return data.assign_coords(
        {n: first.variables[n] for n in ours.coords if first[n].dims == ours.dims}
    )


def _on_same_axis(data: xr.Dataset, wanted: xr.DataArray, path: Path) -> xr.Dataset:
    def apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs((a.astype(float) - b + 180) % 360 - 180) > TOLERANCE

    name = wanted.name
    same = data[name].shape == wanted.shape and not apart(data[name].values, wanted.values).any()
    if not same and name in data.xindexes and data[name].size >= wanted.size > 0:
        index = apart(data[name].values, wanted.values.reshape(-1, 1)).argmin(axis=1)
        data = data.isel({name: index})
    found = data.variables[name].transpose(*wanted.dims, ..., missing_dims="ignore")
    if found.shape != wanted.shape or apart(found.values, wanted.values).any():
        raise _other_grid(path, name)
    return data.assign_coords({name: wanted.variable})


def in_same_units(data: xr.Dataset, known: dict[Hashable, dict], path: Path) -> xr.Dataset:
    """Variables and levels in the units that they first came in, which `known` keeps track of."""
    for name, variable in dict(data.variables).items():
        if variable.dtype.kind not in "fiu" or (
            name in data.coords and not cf.is_level(name, variable)
        ):
            continue
        if "units" not in variable.attrs:
            continue
        attrs = known.setdefault(name, variable.attrs)
        scale, offset = units.conversion(
            f"{name} in {path}", variable.attrs["units"], attrs["units"]
        )
        if units.is_difference(variable.attrs):
            offset = 0.0
        if (scale, offset) != (1, 0):
            new = variable.to_base_variable() * scale + offset
            new.attrs, new.encoding = dict(attrs), variable.encoding
            data = (
                data.assign_coords({name: new}) if name in data.coords else data.assign({name: new})
            )
    return data


def in_same_order(data: xr.Dataset, first: xr.Dataset, *skipped: Hashable) -> xr.Dataset:
    """With members, levels and whatever else has labels in the first file's order."""
    for dim in (data.sizes.keys() & first.sizes.keys()) - {*skipped}:
        ours, theirs = (
            {name: c for name, c in own.coords.variables.items() if c.dims == (dim,)}
            for own in (first, data)
        )
        ours = {name: c for name, c in ours.items() if name in theirs}
        if not all(c.equals(theirs[name]) for name, c in ours.items()):
            order = _order(dim, ours, theirs)
            if not np.array_equal(order, np.arange(len(order))):
                data = data.isel({dim: order})
            data = data.assign_coords(ours)
        if data.sizes[dim] != first.sizes[dim]:
            raise _different(f"the length of {dim}", first.sizes[dim], data.sizes[dim])
    return data


def _order(dim: Hashable, ours: _Coords, theirs: _Coords) -> np.ndarray:
    """Where our labels along a dimension are among theirs."""
    keys = {
        name: (names.keys(c.values), names.keys(theirs[name].values)) for name, c in ours.items()
    }
    telling = [
        name
        for name, (one, other) in keys.items()
        if name == dim
        or names.is_naming(name)
        or cf.is_level(name, ours[name])
        or sorted(one) == sorted(other)
    ]
    rest = [name for name in telling if name != dim]
    named = len({*zip(*(keys[name][0] for name in rest), strict=True)}) == len(
        next(iter(keys.values()))[0]
    )
    # Beside true names, 0, 1, 2, ... may be no more than positions.
    if named and dim in keys and any(map(names.only_counts, keys[dim])):
        telling = rest
    for name in telling:
        if sorted(keys[name][0]) != sorted(keys[name][1]):
            raise _different(name, *keys[name])
    if not telling:
        return np.arange(len(next(iter(keys.values()))[1]))
    wanted, found = (
        [*zip(*(keys[name][side] for name in telling), strict=True)] for side in (0, 1)
    )
    order = names.indices(wanted, found)
    if order.min() < 0:
        raise _different(" and ".join(map(str, telling)), wanted, found)
    return order


def _different(what: Hashable, ours: object, theirs: object) -> InputError:
    return InputError(
        f"The files differ in {what}: {ours} and {theirs}.",
        advice=in_python("Open them apart, and select what they share."),
    )
