"""Lazy members on a cluster: in blocks of the grid, so that each task needs few regions."""

import uuid
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from math import prod
from operator import getitem
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._cluster.scratch import Parcel
from xosg._cluster.workers import Cluster
from xosg._coords.grids import Grid, GridPoints
from xosg._emulate import scheduling
from xosg._emulate.mean_and_spread import MeanAndSpread
from xosg._emulate.members import MemberGenerator
from xosg._emulate.target import Target
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import split
from xosg._runtime import each_warning_once, release_memory, single_threaded_blas
from xosg._state import models, notes
from xosg._state.state import Mosaic
from xosg.errors import ShortRecordWarning

# The most cells in a block. Stitching draws the regions about it too, so smaller ones cost more.
_BLOCK_CELLS = 20_000
_MEMBERS_AT_ONCE = 3

Prepare = Callable[[Mosaic, Target], tuple[MemberGenerator, MeanAndSpread]]


def draw_in_blocks(
    cluster: Cluster,
    mosaic: Mosaic,
    target: Target,
    prepare: Prepare,
    chunks: Any,
    shape: tuple[int, int],
) -> list[Any]:
    """For each variable, (member, time, level, *grid), with a `shape` of members and steps."""
    import dask.array

    layout, grid = target.layout, target.grid_points.grid
    spans = _spans(grid, chunks if isinstance(chunks, Mapping) else {})
    blocks = {index: _within(target, own) for index, own in _blocks(spans).items()}
    largest = blocks[min(blocks)].grid_points.grid
    edges = scheduling.chunk_edges(chunks, layout, largest, *shape, in_blocks=True)
    if len(blocks) > 1 or 2 * len(target.points) > len(mosaic.grid_points):
        mosaic = models.with_models(mosaic)
    held = {index: block for index, block in blocks.items() if len(block.points)}
    notes.warn_if_short(mosaic)
    with each_warning_once(), warnings.catch_warnings(action="ignore", category=ShortRecordWarning):
        prepared = cluster.map(partial(prepare, mosaic), held.values())
    parcels = dict(zip(held, map(cluster.pin, prepared), strict=True))

    token, graph = uuid.uuid4().hex, {}
    for (i, members), (j, steps) in product(*(enumerate(pairwise(own)) for own in edges)):
        for index, block in blocks.items():
            draw = partial(_drawn, parcels.get(index), layout, block.grid_points.grid.shape)
            graph[f"draw-{token}", i, j, 0, *index] = (draw, *members, *steps)
    arrays = []
    for number, quantity in enumerate(layout.quantities):
        name = f"emulate-{number}-{token}"
        own = {(name, *key[1:]): (getitem, key, number) for key in graph}
        sizes = [tuple(np.diff(one).tolist()) for one in (*edges, [0, quantity.fields], *spans)]
        arrays.append(dask.array.Array(graph | own, name, tuple(sizes), dtype=quantity.dtype))
    return arrays


def _spans(grid: Grid, chunks: Mapping[str, Any]) -> list[list[int]]:
    """The blocks' edges along each dimension of the grid. One that `chunks` names stays whole."""
    counts = dict.fromkeys(grid.dims, 1)

    def length(dim: str) -> int:
        return -(-grid.sizes[dim] // counts[dim])

    free = [dim for dim in grid.dims if dim not in chunks]
    while prod(map(length, grid.dims)) > _BLOCK_CELLS and max(map(length, free), default=1) > 1:
        counts[max(free, key=length)] += 1
    return [[*range(0, grid.sizes[dim], length(dim)), grid.sizes[dim]] for dim in grid.dims]


def _blocks(spans: list[list[int]]) -> dict[tuple[int, ...], list[ndarray]]:
    return {
        index: [np.arange(own[i], own[i + 1]) for own, i in zip(spans, index, strict=True)]
        for index in np.ndindex(*(len(own) - 1 for own in spans))
    }


def _within(target: Target, indices: list[ndarray]) -> Target:
    whole = target.grid_points
    points = whole.point_at.reshape(whole.grid.shape)[np.ix_(*indices)].ravel()
    cells = np.argsort(points, kind="stable")[: (points < len(whole)).sum()]
    grid = whole.grid.isel(dict(zip(whole.grid.dims, indices, strict=True)))
    return replace(target, grid_points=GridPoints(grid, cells), points=target.points[points[cells]])


def _drawn(
    parcel: Parcel | None, layout: Layout, shape: tuple[int, ...], *ends: int
) -> list[ndarray]:
    """`ends` are those of the members and then of the steps. A block of no points has no parcel."""
    first, last, start, stop = ends
    sizes = [(last - first, stop - start, q.fields, *shape) for q in layout.quantities]
    if parcel is None:
        return [
            np.full(size, np.nan, q.dtype) for size, q in zip(sizes, layout.quantities, strict=True)
        ]
    generator, about = parcel.open()
    drawn = generator.empty(last - first, stop - start)
    # Each region about the block holds its own draw, so the members are taken a few at a time.
    for some in split(0, last - first, last - first if generator.match else _MEMBERS_AT_ONCE):
        with single_threaded_blas():
            generator.fill(
                [array[some] for array in drawn], about, first + some.start, slice(start, stop)
            )
        release_memory()
    return list(map(np.reshape, drawn, sizes))
