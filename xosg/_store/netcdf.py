"""Writing a state as a NetCDF file."""

import posixpath
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._coords import cf
from xosg._state import containers
from xosg._state.checks import composed, spelled
from xosg._state.state import Mosaic
from xosg._store import hdf5
from xosg._store.columns import Column, columns_of, compacted


class _Writes:
    """Takes the place of xarray's writer of arrays, and only notes what it would write."""

    def __init__(self) -> None:
        self.pending: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any, region: None = None) -> None:
        self.pending.append((source, target))


def write(mosaic: Mosaic, draft: Path, compact: bool) -> None:
    import netCDF4

    if compact:
        mosaic = mosaic.mapped(lambda state: compacted(state, 0))
    nodes = {
        composed(group): _storable(data) for group, data in containers.to_nodes(mosaic).items()
    }
    columns = [Column(composed(c.group), spelled(c.name), c.series) for c in columns_of(mosaic)]
    packing = {"zlib": True, "shuffle": True, "complevel": 6} if compact else {}
    with hdf5.LOCK:
        file = netCDF4.Dataset(draft, "w")
    try:
        # All is declared first: NetCDF goes over the whole file whenever a write follows that.
        with hdf5.LOCK:
            writes = _Writes()
            for group, data in nodes.items():
                rest = data.drop_vars([c.name for c in columns if c.group == group]).copy()
                unlimited = set(data.encoding.get("unlimited_dims", ())) & set(rest.dims)
                for variable in rest.data_vars.variables.values():
                    variable.encoding |= packing if variable.size > 1000 else {}
                store = xr.backends.NetCDF4DataStore(
                    xr.backends.DummyFileManager(file), group, mode="a", lock=hdf5.LOCK
                )
                rest.dump_to_store(store, writer=writes, unlimited_dims=unlimited)
            declared = [_declare(column, nodes[column.group], file, packing) for column in columns]
            for source, target in writes.pending:
                target[...] = source
        for column, new in zip(columns, declared, strict=True):
            for steps, values in column.slabs():  # reading them may need the lock too
                with hdf5.LOCK:
                    new[steps] = values
    finally:
        with hdf5.LOCK:
            file.close()


def _storable(data: xr.Dataset) -> xr.Dataset:
    """With its names as NetCDF will spell them, and the user's attributes as it can hold them."""
    names = map(str, {*data.variables, *data.dims})
    new = data.rename({name: spelled(name) for name in names if spelled(name) != name})
    new.attrs = {key: cf.attribute(value) for key, value in data.attrs.items()}
    new.encoding = {"unlimited_dims": {*map(spelled, data.encoding.get("unlimited_dims", ()))}}
    return new


def _declare(column: Column, data: xr.Dataset, file: Any, packing: dict[str, Any]) -> Any:
    node, old = (file if column.group == "/" else file[column.group]), data[column.name]
    for dim in set(old.dims) - {*node.dimensions, *(node.parent.dimensions if node.parent else ())}:
        node.createDimension(str(dim), old.sizes[dim])
    new = node.createVariable(
        column.name,
        old.dtype.newbyteorder("="),
        list(map(str, old.dims)),
        fill_value=np.nan,
        chunksizes=(max(min(column.chunks[0], len(old)), 1), *column.chunks[1:]),
        **packing,
    )
    mapping = {key: old.encoding[key] for key in old.encoding.keys() & {"grid_mapping"}}
    auxiliary = " ".join(sorted(map(str, set(old.coords) - {*old.dims, *mapping.values()})))
    new.setncatts(old.attrs | mapping | ({"coordinates": auxiliary} if auxiliary else {}))
    return new


def attributes_and_flatness(path: Path) -> tuple[dict[str, Any], bool]:
    """The attributes of any file that is NetCDF, and whether it is without groups."""
    import netCDF4

    try:
        with hdf5.LOCK, netCDF4.Dataset(path) as file:
            return dict(file.__dict__), not file.groups
    except (OSError, RuntimeError):
        return {}, False


def carry_over(old: Path, draft: Path, nodes: Collection[str]) -> bool:
    """Copy the groups that are not among the old state's nodes. Say whether all could be."""
    import netCDF4

    nodes = [*map(composed, nodes)]
    with hdf5.LOCK, netCDF4.Dataset(old) as source:
        parents = [source if node == "/" else source[node] for node in nodes]
        groups = [g for parent in parents for g in parent.groups.values() if g.path not in nodes]
        if not groups:
            return True
        with netCDF4.Dataset(draft, "a") as file:
            copied = [
                _copy_group(group, file.createGroup(posixpath.dirname(group.path)))
                for group in groups
            ]
    return all(copied)


def _copy_group(group: Any, parent: Any) -> bool:
    if group.name in {*parent.groups, *parent.variables, *parent.dimensions}:
        return False
    new, whole = parent.createGroup(group.name), True
    new.setncatts(group.__dict__)
    # A dimension that it had from the state, such as time, may have another length now.
    used = [dim for variable in group.variables.values() for dim in variable.get_dims()]
    for name, dim in ({dim.name: dim for dim in used} | group.dimensions).items():
        new.createDimension(name, None if dim.isunlimited() else len(dim))
    for variable in group.variables.values():
        if variable.dtype is str or isinstance(variable.datatype, np.dtype):
            _copy_variable(variable, new)
        else:
            whole = False  # a type of the user's own making
    return all([whole, *(_copy_group(child, new) for child in group.groups.values())])


def _copy_variable(variable: Any, group: Any) -> None:
    attrs, filters = dict(variable.__dict__), variable.filters() or {}
    new = group.createVariable(
        variable.name,
        variable.dtype,
        variable.dimensions,
        fill_value=attrs.pop("_FillValue", None),
        **{key: filters[key] for key in filters.keys() & {"zlib", "shuffle", "complevel"}},
    )
    new.setncatts(attrs)
    for one in (variable, new):
        one.set_auto_maskandscale(False)
        one.set_auto_chartostring(False)
    if variable.size:
        new[...] = variable[...]
