"""Joining files that each hold a period, a member or a variable."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._boundary import units
from xosg._boundary.axes import Axes, Finder
from xosg.errors import InputError


def combined(parts: list[tuple[Path, xr.Dataset]], axes: Axes | None) -> xr.Dataset:
    """Join periods, then members, then variables."""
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
    groups: dict[Hashable, dict[Any, list[xr.Dataset]]] = {}
    for path, data in parts:
        data = _conformed(data, first, path, axes)
        for name in data.data_vars:
            if set(data[time].dims) <= set(data[name].dims):
                by_member = groups.setdefault(name, {})
                label = _member_label(data, member, path, by_member, time)
                by_member.setdefault(label, []).append(data[[name]])
    merged = [_joined_members(by_member, member, time) for by_member in groups.values()]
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
    data: xr.Dataset, member: str, path: Path, seen: dict[Any, list[xr.Dataset]], time: str
) -> Any:
    """What tells this file's members from other files'."""
    if member in data.dims:
        return tuple(sorted(data[member].values.tolist()))
    if member in data.coords:
        return data[member].item()
    for attribute in ("variant_label", "realization", "realization_index", "member_id"):
        if attribute in data.attrs:
            model = data.attrs.get("source_id", data.attrs.get("model_id"))
            return _Named(str(model or ""), str(data.attrs[attribute]))
    # With no label at all, a file that repeats times is a further member.
    for label, files in seen.items():
        if not any(np.isin(data[time].values, other[time].values).any() for other in files):
            return label
    return len(seen)


class _Named(tuple):
    def __new__(cls, model: str, variant: str) -> "_Named":
        return super().__new__(cls, (model, variant))


def _joined_periods(parts: Sequence[xr.Dataset], time: str) -> xr.Dataset:
    dim = parts[0][time].dims[0]
    if any("expver" in part.coords for part in parts):
        parts = [_with_expver_along(part, dim) for part in parts]
    joined = parts[0]
    if len(parts) > 1:
        shared = set.intersection(*(set(part.coords) for part in parts))
        parts = [_like(part.drop_vars(set(part.coords) - shared), parts[0], dim) for part in parts]
        parts = sorted(parts, key=lambda part: part[time].values.min())
        joined = xr.concat(
            parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact"
        )
    order = np.argsort(joined[time].values, kind="stable")
    return joined if (np.diff(order) == 1).all() else joined.isel({dim: order})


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


def _joined_members(by_member: dict[Any, list[xr.Dataset]], member: str, time: str) -> xr.Dataset:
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
    return xr.concat(
        parts, member, data_vars="minimal", coords="minimal", compat="override", join="exact"
    ).sortby(member)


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
    static = parts[-1].drop_vars(
        [name for name, c in parts[-1].coords.items() if name in parts[0].coords]
    )
    parts = [parts[0], *(_like(part, parts[0], time) for part in parts[1:-1]), static]
    return xr.merge(parts, compat="override", join="exact", combine_attrs="override")
