"""Joining files that each hold a period, a member, a level or a variable."""

from collections.abc import Hashable, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._inputs.axes import Axes, Finder
from xosg._inputs.tidy import final_order
from xosg._labels import cf, units
from xosg._labels.times import Calendar
from xosg.errors import InputError


def combined(parts: list[tuple[Path, xr.Dataset]], axes: Axes | None) -> xr.Dataset:
    """Join periods, then members, then levels, then variables."""
    first = parts[0][1]
    finder = Finder(first, None, axes)
    time = finder.time()
    if len(parts) == 1:
        return first if time is None or not finder.dims_of(time) else _joined_periods([first], time)
    if time is None:
        raise InputError(f"Found no time axis in {parts[0][0]}. Name it with axes={{'time': ...}}.")
    member = next(iter(finder.candidates("member")), "member")
    member = (
        str(finder.dims_of(member)[0])
        if member in first.variables and first[member].ndim
        else member
    )
    groups: dict[Hashable, list[xr.Dataset]] = {}
    for path, data in parts:
        data = _conformed(data, first, path, axes)
        for name in data.data_vars:
            if set(data[time].dims) <= set(data[name].dims):
                groups.setdefault(name, []).append(data[[name]])
    merged = _with_own_levels([_joined_levels(files, member, time) for files in groups.values()])
    static = first[[name for name in first.data_vars if name not in groups]]
    return _merged([*merged, static], time).assign_attrs(first.attrs)


def _conformed(data: xr.Dataset, first: xr.Dataset, path: Path, axes: Axes | None) -> xr.Dataset:
    """With the first file's axis names, grid and units."""
    ours, theirs = Finder(first, None, axes), Finder(data, None, axes)
    time = ours.time()
    names = {theirs.time(): time}
    for role in ("member", "lat", "lon"):
        names |= dict(zip(theirs.candidates(role)[:1], ours.candidates(role), strict=False))
    if None in names:
        raise InputError(f"Found no time axis in {path}. Leave it out, or name it with axes=.")
    data = data.rename(
        {old: new for old, new in names.items() if old != new and new not in data.variables}
    )
    if (dims := data[time].dims) != first[time].dims:
        data = data.drop_vars(dims if dims[0] != time else []).swap_dims(
            {dims[0]: first[time].dims[0]}
        )
    calendar = Calendar.of(first[time].values)
    calendar.check_same(Calendar.of(data[time].values), str(path))
    if data[time].dtype.kind != first[time].dtype.kind and calendar.dated:
        times = calendar.adopt(data[time].values)
        data = data.assign_coords({time: (data[time].dims, times, data[time].attrs)})
    for role in ("lat", "lon"):
        for axis in {*ours.candidates(role)[:1]} & data.variables.keys():
            data = _on_same_axis(data, first[axis], path)
    for name in data.data_vars.keys() & first.data_vars.keys():
        wanted = first[name].attrs.get("units")
        scale, offset = units.conversion(f"{name} in {path}", data[name].attrs.get("units"), wanted)
        if (scale, offset) != (1, 0):
            data[name] = (data[name] * scale + offset).assign_attrs(first[name].attrs)
    return data


def _on_same_axis(data: xr.Dataset, wanted: xr.DataArray, path: Path) -> xr.Dataset:
    def apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs((a.astype(float) - b + 180) % 360 - 180) > 1e-4

    name = wanted.name
    if name in data.xindexes and data[name].size >= wanted.size > 0:
        index = apart(data[name].values, wanted.values.reshape(-1, 1)).argmin(axis=1)
        data = (
            data if np.array_equal(index, np.arange(data[name].size)) else data.isel({name: index})
        )
    if data[name].shape != wanted.shape or apart(data[name].values, wanted.values).any():
        raise InputError(
            f"{path} is on another grid than the first file: its {name} differs. Open them apart."
        )
    return data.assign_coords({name: wanted.variable})


def _member_label(
    data: xr.Dataset, member: str, seen: dict[Any, list[xr.Dataset]], time: str
) -> Any:
    """What tells this file's members from other files'."""
    if member in data.dims:
        return tuple(sorted(data[member].values.tolist()))
    if member in data.coords:
        return data[member].item()
    for attribute in ("variant_label", "realization", "realization_index", "member_id"):
        if attribute in data.attrs:
            emulator = data.attrs.get("source_id", data.attrs.get("model_id"))
            return _Named(str(emulator or ""), str(data.attrs[attribute]))
    # With no label at all, a file that repeats times is a further member.
    for label, files in seen.items():
        if not any(np.isin(data[time].values, other[time].values).any() for other in files):
            return label
    return len(seen)


class _Named(tuple):
    def __new__(cls, emulator: str, variant: str) -> "_Named":
        return super().__new__(cls, (emulator, variant))


def _joined_periods(parts: Sequence[xr.Dataset], time: str) -> xr.Dataset:
    dim = parts[0][time].dims[0]
    if any("expver" in part.coords for part in parts):
        parts = [_with_expver_along(part, dim) for part in parts]
    joined = parts[0]
    if len(parts) > 1:
        shared = set.intersection(*(set(part.coords) for part in parts))
        parts = [_like(part.drop_vars(set(part.coords) - shared), parts[0], dim) for part in parts]
        joined = _concatenated(sorted(parts, key=lambda part: part[time].values.min()), dim)
    times = joined[time].values
    order, _ = final_order(joined, time, times)
    return joined if np.array_equal(order, np.arange(len(times))) else joined.isel({dim: order})


def _like(part: xr.Dataset, first: xr.Dataset, along: Hashable) -> xr.Dataset:
    """With members and levels in the first file's order."""
    for name in (part.xindexes.keys() & first.xindexes.keys()) - {along}:
        if set(part[name].values.tolist()) != set(first[name].values.tolist()):
            raise InputError(
                f"The files differ in {name}: {first[name].values.tolist()} and "
                f"{part[name].values.tolist()}. Open them apart, and select what they share."
            )
        if not np.array_equal(part[name].values, first[name].values):
            part = part.sel({name: first[name].values})
    return part


def _with_expver_along(part: xr.Dataset, dim: Hashable) -> xr.Dataset:
    versions = part["expver"].values if "expver" in part.coords else np.array(1)
    return part.assign_coords(
        expver=(dim, np.char.zfill(np.broadcast_to(versions, part.sizes[dim]).astype(str), 4))
    )


def _levels(data: xr.Dataset) -> list[Hashable]:
    return [name for name, c in data.coords.variables.items() if cf.is_level(name, c)]


def _joined_levels(files: list[xr.Dataset], member: str, time: str) -> xr.Dataset:
    """One variable's files, which may each hold some of its levels."""
    for name in _levels(files[0]):
        if any(name not in file.coords for file in files):
            continue
        by_level: dict[frozenset, list[xr.Dataset]] = {}
        for file in files:
            level = frozenset(file[name].values.astype(_comparable(file[name])).flat)
            by_level.setdefault(level, []).append(file)
        disjoint = sum(map(len, by_level)) == len(frozenset().union(*by_level))
        if len(by_level) > 1 and disjoint and files[0][name].dims in ((), (name,)):
            parts = [_joined_members(own, member, time) for own in by_level.values()]
            _check_same_times(parts, time, f"levels ({name})")
            parts = [part if name in part.dims else part.expand_dims(name) for part in parts]
            return _concatenated([_like(part, parts[0], name) for part in parts], name).sortby(name)
    return _joined_members(files, member, time)


def _comparable(coordinate: xr.DataArray) -> np.dtype:
    return np.dtype("f4") if coordinate.dtype.kind in "fiu" else coordinate.dtype


def _with_own_levels(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Where variables disagree about a lone level, each keeps its own, as in height_uas."""
    disputed = {
        name
        for one, other in permutations(parts, 2)
        for name in _levels(one)
        if name in other.coords and not one.variables[name].equals(other.variables[name])
    }
    return [
        part.rename(
            {
                name: f"{name}_{next(iter(part.data_vars))}"
                for name in disputed & {*part.coords}
                if not part[name].ndim
            }
        )
        for part in parts
    ]


def _concatenated(parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    return xr.concat(
        parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact"
    )


def _joined_members(files: list[xr.Dataset], member: str, time: str) -> xr.Dataset:
    by_member: dict[Any, list[xr.Dataset]] = {}
    for file in files:
        by_member.setdefault(_member_label(file, member, by_member, time), []).append(file)
    runs = {label: _joined_periods(parts, time) for label, parts in by_member.items()}
    if len(runs) == 1:
        return next(iter(runs.values()))
    _check_same_times(list(runs.values()), time, "members")
    models = {label[0] for label in runs if isinstance(label, _Named)}
    parts: list[xr.Dataset] = []
    for label, run in runs.items():
        if isinstance(label, _Named):
            label = "_".join(label) if len(models) > 1 else label[1]
        if member not in run.dims:
            run = run.assign_coords({member: run.coords.get(member, label)}).expand_dims(member)
        parts.append(_like(run, parts[0], member) if parts else run)
    return _concatenated(parts, member).sortby(member)


def _check_same_times(parts: list[xr.Dataset], time: str, what: str) -> None:
    for part in parts[1:]:
        if not np.array_equal(part[time].values, parts[0][time].values):
            spans = [
                f"{p[time].size} steps from {p[time].values[0]} to {p[time].values[-1]}"
                for p in (parts[0], part)
            ]
            raise InputError(
                f"The files' {what} cover different times: {spans[0]}, and {spans[1]}. Every file "
                f"needs the same members, and all {what} the same times; is a file missing?"
            )


def _merged(parts: list[xr.Dataset], time: str) -> xr.Dataset:
    _check_same_times(parts[:-1], time, "variables")
    static = parts[-1].drop_vars({*parts[0].coords} & {*parts[-1].coords})
    parts = [parts[0], *(_like(part, parts[0], time) for part in parts[1:-1]), static]
    return xr.merge(parts, compat="override", join="exact", combine_attrs="override")
