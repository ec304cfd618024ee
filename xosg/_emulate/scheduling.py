"""Sharing out an emulation among threads, or among dask tasks."""

import uuid
from collections.abc import Mapping
from itertools import pairwise, product
from operator import getitem
from typing import Any

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._coords.grids import Grid
from xosg._emulate import memory
from xosg._emulate.mean_and_spread import MeanAndSpread
from xosg._emulate.members import MemberGenerator
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import split
from xosg._numerics.bits import SEGMENT
from xosg._runtime import (
    core_count,
    progress_bar,
    release_memory,
    single_threaded_blas,
    threaded_map,
)
from xosg.errors import InputError

# A unit of work is a few members over a window of time, of at most about this many values.
_UNIT_VALUES = 40_000_000
# Each chunk warms the VAR up anew, so long ones are cheaper. A large model needs the memory more.
_CHUNK_VALUES, _LARGE_MODEL_CHUNK_VALUES = 64_000_000, 32_000_000
_LEAST_CHUNK_VALUES = 1_000_000
_LARGE_STEP_VALUES = 50_000


def _group_size(layout: Layout, values_a_step: int, match: bool) -> int:
    """Members drawn together: enough to make the VAR's products large."""
    group = int(np.clip(400_000 // values_a_step, 1, max(12, 20_000 // values_a_step)))
    return layout.members * max(group // layout.members, 1) if match else group


def draw_now(
    generator: MemberGenerator, about: MeanAndSpread, count: int, progress: bool | None
) -> list[ndarray]:
    steps = len(about.timestamps)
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
        generator.fill([array[some] for array in out], about, some.start, part, part.start)
        return (part.stop - part.start) * (some.stop - some.start)

    with progress_bar(count * steps, "Emulating", progress) as bar:
        for done in threaded_map(
            draw, list(product(split(0, steps, -(-steps // windows)), groups))
        ):
            bar.update(done)
    return out


def chunk_edges(
    chunks: Any, layout: Layout, grid: Grid, count: int, steps: int, *, in_blocks: bool = False
) -> tuple[list[int], list[int]]:
    given = {} if chunks == "auto" else chunks if isinstance(chunks, Mapping) else {"time": chunks}
    roles = {"member": "member", "time": "time", layout.member: "member", layout.time_dim: "time"}
    if unknown := [k for k in given.keys() - roles.keys() if given[k] != -1]:
        raise InputError(
            f"An emulation is chunked along {layout.member!r} and {layout.time_dim!r}, not "
            f"{unknown}.",
            advice="Rechunk it afterwards.",
        )
    asked = {roles[key]: size for key, size in given.items() if key in roles and size != "auto"}
    size = len(layout.fields) * grid.size
    members = asked.get("member", min(count, _group_size(layout, size, False)))
    members = count if members == -1 else options.whole_number("A chunk of members", members, 1)
    values = _LARGE_MODEL_CHUNK_VALUES if in_blocks or size > _LARGE_STEP_VALUES else _CHUNK_VALUES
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
    memory.check_chunks(count, -(-count // members) * -(-steps // window))
    return [*range(0, count, members), count], [*range(0, steps, window), steps]


def draw_lazily(
    generator: MemberGenerator, about: MeanAndSpread, members: list[int], steps: list[int]
) -> list[Any]:
    import dask.array

    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {f"generator-{token}": generator, f"about-{token}": about}
    blocks = list(product(enumerate(pairwise(members)), enumerate(pairwise(steps))))
    for (i, (first, last)), (j, window) in blocks:
        graph[f"draw-{token}", i, j] = (
            draw_chunk,
            f"generator-{token}",
            f"about-{token}",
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


def draw_chunk(
    generator: MemberGenerator, about: MeanAndSpread, first: int, count: int, start: int, stop: int
) -> list[ndarray]:
    if generator.values_a_step > _LARGE_STEP_VALUES:
        release_memory()
    out = generator.empty(count, stop - start)
    with single_threaded_blas():
        generator.fill(out, about, first, slice(start, stop))
    return out
