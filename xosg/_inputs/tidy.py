"""Making a user's data tidy, once, for both accessors. Nothing here reads the values."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import xarray as xr

from xosg._inputs.axes import NAMES, Axes, Finder
from xosg._inputs.unwrap import plain
from xosg._labels.cf import is_dated
from xosg._labels.grids import Grid
from xosg._labels.times import Calendar
from xosg._slepian import sphere
from xosg.errors import InputError

Data = xr.Dataset | xr.DataArray
_ASK_FOR_MEMBERS = (
    "xosg learns from how members differ, so it needs two or more. If this is ERA5, it is the "
    "reanalysis or the ensemble mean: ask the CDS for product_type 'ensemble_members'."
)


def as_dataset(data: Data, what: str = "the data") -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="data" if data.name is None else data.name)
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Expected a Dataset or DataArray for {what}; got a {type(data).__name__}."
        )
    return plain(data)


def named_like(data: Data, names: Sequence[str], what: str) -> xr.Dataset:
    """As a Dataset. An array without a name is taken for the only variable that is wanted."""
    if isinstance(data, xr.DataArray) and data.name is None and len(names) == 1:
        data = data.rename(names[0])
    return as_dataset(data, what)


def check_not_a_state(data: xr.Dataset) -> None:
    if "xosg_format" in data.attrs and "basis" in data:
        raise InputError(
            "Expected data, but this is a state. To add data to it, call data.osg.update(state); "
            "to score it, emulate from it first."
        )


def without_expver(data: xr.Dataset, flag: bool) -> xr.Dataset:
    """Fold ERA5's `expver` dimension, final data first; if `flag`, into a label along time."""
    if "expver" not in data.dims:
        return data
    versions = np.atleast_1d(data["expver"].values).astype(int)
    layers = [data.isel(expver=index, drop=True) for index in np.argsort(versions)]
    folded = layers[0].copy()
    names = [name for name, variable in data.data_vars.items() if "expver" in variable.dims]
    for layer in layers[1:]:
        folded.update({name: folded[name].fillna(layer[name]) for name in names})
    finder = Finder(folded)
    if not flag or (time := finder.time()) is None:
        return folded
    late = xr.Variable((), versions.min() != 1)
    for name in names:
        filled = layers[0][name].variable.isnull() & folded[name].variable.notnull()
        late = late | filled.any([dim for dim in filled.dims if dim not in finder.dims_of(time)])
    return folded.assign_coords(expver=(late.dims, np.where(late.values, "0005", "0001")))


def on_valid_times(
    data: xr.Dataset, axes: Axes | None, hints: Axes | None = None
) -> tuple[xr.Dataset, str | None]:
    """The data with valid times on one dimension, and the name of the variable that holds them."""
    finder = Finder(data, axes, hints)
    name = finder.time()
    if name is None or name not in data.variables:
        return data, name
    if " since " in str(data[name].attrs.get("units")):
        data = data.assign_coords(
            {name: xr.decode_cf(xr.Dataset({name: data[name].variable}))[name].variable}
        )
    name, data = _valid_time(data.set_coords(name), name, explicit="time" in (axes or {}))
    dims = data[name].dims
    if not dims:
        # A lone step goes where time usually is: after the members, if they lead.
        members, orders = (
            finder.candidates("member"),
            {key: v.dims for key, v in data.data_vars.items()},
        )
        data = data.expand_dims(name)
        return data.assign(
            {k: data[k].transpose(o[0], ...) for k, o in orders.items() if o and o[0] in members}
        ), name
    if len(dims) > 1:
        orders = {key: variable.dims for key, variable in data.data_vars.items()}
        data = data.drop_vars(dims, errors="ignore").stack(_steps=dims, create_index=False)
        data = data.swap_dims(_steps=name)
        for key, order in orders.items():
            data[key] = data[key].transpose(*dict.fromkeys(name if d in dims else d for d in order))
    return data, name


def _valid_time(data: xr.Dataset, name: str, explicit: bool) -> tuple[str, xr.Dataset]:
    """Where times are a forecast's start and lead, prefer or make the time at which it is valid."""
    if name == "valid_time" or data[name].attrs.get("standard_name") == "time":
        return name, data
    if "valid_time" in data.coords and not explicit:
        return "valid_time", data
    coords = data.coords.variables
    leads = [c for c in coords.values() if c.dtype.kind == "m"]
    starts = [
        c for c in coords.values() if c.ndim <= 1 and c.dtype.kind in "MO" and is_dated(c.values)
    ]
    if explicit or len(leads) != 1 or len(starts) != 1:
        return name, data
    lead = leads[0].to_base_variable()
    start = starts[0].to_base_variable().set_dims({**starts[0].sizes, **lead.sizes})
    offsets = lead.set_dims(start.sizes).values
    valid = start.values + (
        offsets if start.dtype.kind == "M" else offsets.astype("m8[us]").astype(object)
    )
    return "valid_time", data.assign_coords(valid_time=(start.dims, valid))


@dataclass(frozen=True)
class Gridded:
    """Variables that share a grid."""

    data: xr.Dataset
    names: list[str]
    grid: Grid


def gridded(finder: Finder, names: Sequence[Hashable], chosen: bool = False) -> Gridded:
    """The variables that have positions, and their grid. With none, the coordinates' grid."""
    data = finder.data
    axes = {
        name
        for role in ("lat", "lon")
        for name in finder.candidates(role)
        if name.lower() in NAMES[role] or name in finder.given.values()
    }
    numeric = [
        n for n in names if data[n].dtype.kind in "fiub" and (chosen or _is_field(data, n, axes))
    ]
    by_grid: dict[tuple[str, str] | None, list[str]] = {}
    for name in numeric:
        by_grid.setdefault(finder.position(name), []).append(str(name))
    if not names:
        whole = xr.Variable(tuple(data.dims), np.broadcast_to(False, tuple(data.sizes.values())))
        data = data.assign(_whole=whole)
        by_grid = {Finder(data, finder.given).position("_whole"): ["_whole"]}
    if not chosen:
        by_grid.pop(None, None)
        by_grid = {
            k: v for k, v in by_grid.items() if k and data[k[0]].ndim + data[k[1]].ndim
        } or by_grid
    if len(by_grid) > 1:
        groups = "; ".join(
            f"{', '.join(group)} on {position}" for position, group in by_grid.items()
        )
        raise InputError(
            f"The variables are on different grids: {groups}. Choose with variables=[...]."
        )
    position, kept = next(iter(by_grid.items()), (None, []))
    if position is None:
        raise InputError(
            "Found no latitude and longitude among "
            f"{sorted(map(str, {*data.coords, *data.dims}))}. "
            "Name them with axes={'lat': ..., 'lon': ...}, or add them with assign_coords."
        )
    data, grid = _grid(finder, data, kept[0], *position)
    return Gridded(data, kept if names else [], grid)


def _is_field(data: xr.Dataset, name: Hashable, axes: set[str]) -> bool:
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in data.variables.values()}
    described = "grid_mapping_name" in data[name].attrs or str(name).endswith(("_bnds", "_bounds"))
    return not described and name not in bounds | axes


def _grid(
    finder: Finder, data: xr.Dataset, variable: str, lat: str, lon: str
) -> tuple[xr.Dataset, Grid]:
    # Joining files can copy positions along time or members.
    time = finder.time()
    repeats = {*(finder.dims_of(time) if time else ()), *finder.candidates("member")}
    data = data.assign_coords({
        name: data[name].variable.isel(dict.fromkeys(repeats, 0), missing_dims="ignore")
        for name in (lat, lon)
        if name not in data.xindexes
    })  # fmt: skip
    mappings = [name for name, v in data.variables.items() if "grid_mapping_name" in v.attrs]
    rotated = [
        m for m in mappings if data[m].attrs["grid_mapping_name"] == "rotated_latitude_longitude"
    ]
    declared = data[variable].attrs.get("grid_mapping", data[variable].encoding.get("grid_mapping"))
    mapping = [declared] if declared in mappings else rotated[:1]
    data = data.drop_vars(set(mappings) - set(mapping)).set_coords(mapping)
    if (lat, lon) == finder.rotated(data[variable].dims):
        data, lat, lon = _unrotated(data, lat, lon, [m for m in mapping if m in rotated])
    grid = Grid.of(data, lat, lon, data[variable].dims)
    if grid.rectilinear and data[lon].ndim:
        _, first = np.unique(np.round(sphere.unroll(data[lon].values), 4), return_index=True)
        if len(first) < data[lon].size:
            indexers = {str(data[lon].dims[0]): np.sort(first)}
            data, grid = data.isel(indexers), grid.isel(indexers)
    return data, grid


def _unrotated(
    data: xr.Dataset, lat: str, lon: str, mappings: list[Hashable]
) -> tuple[xr.Dataset, str, str]:
    """Add true positions to a rotated-pole grid, if its pole is known."""
    data = data.assign_coords({
        lat: data[lat].assign_attrs(standard_name="grid_latitude"),
        lon: data[lon].assign_attrs(standard_name="grid_longitude"),
    })  # fmt: skip
    attrs = data[mappings[0]].attrs if mappings else {}
    if not {"grid_north_pole_longitude", "grid_north_pole_latitude"} <= attrs.keys():
        return data, lat, lon
    # CF puts the true north pole at this rotated longitude; move_pole puts it at 180.
    turn = 180 - float(attrs.get("north_pole_grid_longitude", 0))
    vectors = sphere.unit_vectors(data[lon].values + turn, data[lat].values[:, None])
    pole = float(attrs["grid_north_pole_longitude"]), float(attrs["grid_north_pole_latitude"])
    true_lon, true_lat = sphere.lon_lat(sphere.move_pole(vectors, *pole))
    names = ("lat", "lon") if lat != "lat" else ("true_lat", "true_lon")
    return data.assign_coords(
        {names[0]: ((lat, lon), true_lat), names[1]: ((lat, lon), true_lon)}
    ), *names


@dataclass(frozen=True)
class Ensemble(Gridded):
    """Variables on a member dimension, sorted distinct times and a grid."""

    member: str | None
    labels: list | None
    time: str
    calendar: Calendar
    stamps: np.ndarray
    provisional: np.ndarray

    @property
    def time_dim(self) -> str:
        return str(self.data[self.time].dims[0])

    @property
    def members(self) -> int:
        return self.data.sizes[self.member] if self.member else 1

    def isel(self, steps: slice) -> "Ensemble":
        data = self.data.isel({self.time_dim: steps})
        return replace(
            self, data=data, stamps=self.stamps[steps], provisional=self.provisional[steps]
        )

    def levels(self, name: str) -> list[str]:
        """A variable's further dimensions."""
        known = {self.member, self.time_dim, *self.grid.dims}
        return [str(dim) for dim in self.data[name].dims if dim not in known]


def ensemble(
    data: Data,
    *,
    axes: Axes | None = None,
    hints: Axes | None = None,
    variables: str | Sequence[str] | None = None,
    has_members: bool = True,
) -> Ensemble:
    """Find the axes and the variables of an ensemble, or of a field such as its mean."""
    data = without_expver(as_dataset(data), flag=True)
    check_not_a_state(data)
    data, time = on_valid_times(data, axes, hints)
    finder = Finder(
        data, {role: name for role, name in (axes or {}).items() if role != "time"}, hints
    )
    names = _chosen(data, variables)
    label = finder.member() if has_members else None
    if has_members and label is None:
        _refuse_without("member", finder, names, time)
    if time is None:
        _refuse_without("time", finder, names, label)
    if time not in data.variables:
        data = data.assign_coords({time: np.arange(data.sizes[time])})
    member = str(finder.dims_of(label)[0]) if label else None
    needed = {*data[time].dims, *([member] if member else [])}
    lacking = [name for name in names if not needed <= set(data[name].dims)]
    if (variables is not None and lacking) or len(lacking) == len(names):
        raise InputError(
            f"The variables {lacking} do not lie along {sorted(map(str, needed))}. Choose others "
            "with variables=."
        )
    if member and data.sizes[member] < 2:
        raise InputError(f"The data have only one member along {member!r}. {_ASK_FOR_MEMBERS}")
    found = gridded(
        Finder(data, finder.given), [n for n in names if n not in lacking], variables is not None
    )
    labels = [_plain(x) for x in data[label].values] if label in data.variables else None
    data, calendar, stamps, provisional = _in_order(found.data, time)
    return Ensemble(
        data, found.names, found.grid, member, labels, time, calendar, stamps, provisional
    )


def _plain(label: object) -> object:
    label = label.item() if isinstance(label, np.number) else label
    if isinstance(label, bytes):
        return label.decode()
    return label if isinstance(label, int | float) else str(label)


def _chosen(data: xr.Dataset, variables: str | Sequence[str] | None) -> list[str]:
    present = [str(name) for name in data.data_vars]
    if variables is None:
        return present
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    if not names or set(names) - set(present):
        raise InputError(
            f"The variables {[n for n in names if n not in present]} are needed, but the data have "
            f"{present}. Add them, or rename what is there."
        )
    return names


def _refuse_without(role: str, finder: Finder, names: list[str], other: str | None) -> NoReturn:
    known = [*finder.candidates("lat"), *finder.candidates("lon"), *([other] if other else [])]
    explained = {dim for name in known for dim in finder.dims_of(name)} | {
        *(finder.rotated(finder.data.dims) or ())
    }
    used = {
        dim
        for name in names
        if _is_field(finder.data, name, set())
        for dim in finder.data[name].dims
    }
    unexplained = sorted(str(dim) for dim in used - explained)
    message = f"Found no {role} dimension in {dict(finder.data.sizes)}."
    if unexplained:
        message += f" If it is one of {unexplained}, pass axes={{{role!r}: {unexplained[0]!r}}}."
    advice = (
        _ASK_FOR_MEMBERS if role == "member" else "A single step needs a scalar time coordinate."
    )
    raise InputError(f"{message} {advice}")


def final_order(data: xr.Dataset, time: str, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps sorted by `keys`, less those that a final one replaces; and the provisional."""
    provisional = np.zeros(len(keys), bool)
    if "expver" in data.variables:
        versions = data["expver"].variable
        labels = np.char.lstrip(versions.values.astype(str), "0 ")
        late = xr.Variable(versions.dims, np.isin(labels, ["5", "5.0"]))
        provisional |= late.any([dim for dim in late.dims if dim not in data[time].dims]).values
    order = np.argsort(keys, kind="stable")
    if provisional.any():
        order = order[~(provisional & np.isin(keys, keys[~provisional]))[order]]
    return order, provisional


def _in_order(data: xr.Dataset, time: str) -> tuple[xr.Dataset, Calendar, np.ndarray, np.ndarray]:
    """Sort by time. Of a final and a provisional version of a step, keep the final."""
    if not data[time].size:
        raise InputError(f"The data have no steps along {time!r}. Check the selection.")
    calendar = Calendar.of(data[time].values)
    stamps = calendar.stamps(data[time].values)
    order, provisional = final_order(data, time, stamps)
    if (repeated := stamps[order][1:][np.diff(stamps[order]) == 0]).size:
        raise InputError(
            f"{len(repeated)} times are repeated, from {calendar.text(repeated[0])} to "
            f"{calendar.text(repeated[-1])}. Keep one of each, for instance with drop_duplicates; "
            "of overlapping forecasts, select steps whose valid times are distinct."
        )
    if not np.array_equal(order, np.arange(len(stamps))):
        data = data.isel({data[time].dims[0]: order})
    return data, calendar, stamps[order], provisional[order]
