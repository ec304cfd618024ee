"""Sharing out an emulation among threads, or among dask tasks, and labelling the result."""

import uuid
from collections.abc import Mapping
from functools import partial
from itertools import pairwise, product
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._coords import cf
from xosg._coords.grids import Grid
from xosg._emulate import memory
from xosg._emulate.drawing import LARGE_STEP_VALUES, MemberGenerator, generator_of
from xosg._emulate.forcing import Forcing
from xosg._emulate.part import Part
from xosg._emulate.request import Request
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import split
from xosg._model.noise import SEGMENT
from xosg._runtime import core_count, progress_bar, threaded_map
from xosg._state.state import Mosaic
from xosg.errors import InputError

# A unit of work is a few members over a window of time, of at most about this many values.
_UNIT_VALUES = 40_000_000
# Each chunk warms the VAR up anew, so long ones are cheaper. A large model needs the memory more.
_CHUNK_VALUES, _LARGE_MODEL_CHUNK_VALUES = 64_000_000, 32_000_000
_LEAST_CHUNK_VALUES = 1_000_000


def emulate(
    mosaic: Mosaic,
    members: int | None = None,
    *,
    seed: int | None = None,
    match: bool = False,
    chunks: Any = None,
    progress: bool | None = None,
    **where: Any,
) -> xr.Dataset:
    """The arguments are those of the accessor's `emulate`."""
    unset: dict[str, Any] = dict.fromkeys(
        ["region", "variables", "at", "time", "mean", "spread", "axes"]
    )
    request = Request.of(mosaic, **unset | dict[str, Any](ddof=0) | where)
    return request.in_order(
        _emulate(
            mosaic,
            request.dates,
            part=request.part,
            members=members,
            seed=seed,
            match=match,
            chunks=chunks,
            progress=progress,
        )
    )


def _emulate(
    mosaic: Mosaic,
    forcing: Forcing,
    *,
    part: Part | None = None,
    members: int | None = None,
    seed: int | None = None,
    match: bool = False,
    chunks: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    layout, grid = (part or mosaic.first).layout, (part or mosaic).grid_points.grid
    count = layout.members if members is None else options.whole_number("members", members, 1)
    seed = options.seed(seed)
    generator = partial(generator_of, mosaic, forcing, seed=seed, match=match, part=part)
    if chunks is None:
        size = grid.size * sum(q.fields * np.dtype(q.dtype).itemsize for q in layout.quantities)
        with memory.room_for(count, len(forcing.timestamps), size):
            arrays = _draw_now(generator(), forcing, count, progress)
    else:
        edges = _chunk_edges(chunks, layout, grid, count, len(forcing.timestamps))
        arrays = _draw_lazily(generator(), forcing, *edges)
    return _as_dataset(arrays, layout, grid, forcing, mosaic.first.method.name, seed)


def _group_size(layout: Layout, values_a_step: int, match: bool) -> int:
    """Members drawn together: enough to make the VAR's products large."""
    group = int(np.clip(400_000 // values_a_step, 1, max(12, 20_000 // values_a_step)))
    return layout.members * max(group // layout.members, 1) if match else group


def _draw_now(
    generator: MemberGenerator, forcing: Forcing, count: int, progress: bool | None
) -> list[ndarray]:
    steps = len(forcing.timestamps)
    out = generator.empty(count, steps)
    size = len(generator.layout.fields) * len(generator.grid_points)
    group = _group_size(generator.layout, size, generator.match)
    worth_sharing = generator.values_a_step * count * steps > 1e6
    if worth_sharing and steps < 256 * core_count() and not generator.match:
        group = min(group, max(-(-count // core_count()), 12))
    groups = (
        [slice(i, min(i + group, count)) for i in range(0, count, group)]
        if generator.match
        else split(0, count, group)
    )
    windows = -(-steps // max(_UNIT_VALUES // (size * min(group, count)), 256))
    if len(groups) * windows % core_count() and steps >= 256 * core_count() and worth_sharing:
        windows = -(-windows // core_count()) * core_count()

    def draw(unit: tuple[slice, slice]) -> int:
        part, some = unit
        generator.fill([array[some, part] for array in out], forcing, some.start, part)
        return (part.stop - part.start) * (some.stop - some.start)

    with progress_bar(count * steps, "Emulating", progress) as bar:
        for done in threaded_map(
            draw, list(product(split(0, steps, -(-steps // windows)), groups))
        ):
            bar.update(done)
    return out


def _chunk_edges(
    chunks: Any, layout: Layout, grid: Grid, count: int, steps: int
) -> tuple[list[int], list[int]]:
    given = {} if chunks == "auto" else chunks if isinstance(chunks, Mapping) else {"time": chunks}
    roles = {"member": "member", "time": "time", layout.member: "member", layout.time_dim: "time"}
    if unknown := [k for k in given.keys() - roles.keys() if given[k] != -1]:
        raise InputError(
            f"An emulation is chunked along {layout.member!r} and {layout.time_dim!r}, not "
            f"{unknown}. Rechunk it afterwards."
        )
    asked = {roles[key]: size for key, size in given.items() if key in roles and size != "auto"}
    size = len(layout.fields) * grid.size
    members = asked.get("member", min(count, _group_size(layout, size, False)))
    members = count if members == -1 else options.whole_number("A chunk of members", members, 1)
    values = _LARGE_MODEL_CHUNK_VALUES if size > LARGE_STEP_VALUES else _CHUNK_VALUES
    most = max(values // (size * members) // SEGMENT, 1) * SEGMENT
    windows, groups = -(-steps // most), -(-count // members)
    # As many chunks as keep every core busy to the end, if each is still worth its start.
    while (
        groups * windows % core_count()
        and size * members * steps > (windows + 1) * _LEAST_CHUNK_VALUES
    ):
        windows += 1
    window = asked.get("time", -(-steps // (windows * SEGMENT)) * SEGMENT)
    window = steps if window == -1 else options.whole_number("A chunk of steps", window, 1)
    return [*range(0, count, members), count], [*range(0, steps, window), steps]


def _draw_lazily(
    generator: MemberGenerator, forcing: Forcing, members: list[int], steps: list[int]
) -> list[Any]:
    import dask.array

    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {f"generator-{token}": generator, f"forcing-{token}": forcing}
    blocks = list(product(enumerate(pairwise(members)), enumerate(pairwise(steps))))
    for (i, (first, last)), (j, window) in blocks:
        graph[f"draw-{token}", i, j] = (
            MemberGenerator.draw,
            f"generator-{token}",
            f"forcing-{token}",
            first,
            last - first,
            *window,
        )
    arrays = []
    for index, quantity in enumerate(generator.layout.quantities):
        name = f"emulate-{index}-{token}"
        own = {
            (name, i, j, 0, 0): (getitem, (f"draw-{token}", i, j), index)
            for (i, _), (j, _) in blocks
        }
        sizes = (
            tuple(np.diff(members).tolist()),
            tuple(np.diff(steps).tolist()),
            (quantity.fields,),
            (generator.grid_points.grid.size,),
        )
        arrays.append(dask.array.Array(graph | own, name, sizes, dtype=quantity.dtype))
    return arrays


def _as_dataset(
    arrays: list[Any], layout: Layout, grid: Grid, forcing: Forcing, method: str, seed: int
) -> xr.Dataset:
    calendar = forcing.timeline.calendar
    variables = {}
    for quantity, array in zip(layout.quantities, arrays, strict=True):
        dims = (layout.member, layout.time_dim, *quantity.levels, *grid.dims)
        shaped = array.reshape((*array.shape[:2], *quantity.levels.values(), *grid.shape))
        variables[quantity.name] = xr.Variable(
            dims, shaped, quantity.attrs, grid.mapping
        ).transpose(*quantity.dims)
    member = cf.index(
        layout.member,
        np.arange(len(arrays[0])),
        "emulated member",
        standard_name="realization",
        units="1",
    )
    coords = {layout.member: member} | layout.time_coords(
        calendar.times(forcing.timestamps), calendar
    )
    attrs = cf.global_attributes(
        f"Emulated members of {', '.join(layout.names)}",
        f"drawn with method {method}",
    )
    attrs["seed"] = options.seed_attribute(seed)
    return cf.dataset(variables, coords | layout.level_coords | grid.coords, attrs)
