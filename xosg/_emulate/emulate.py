"""The path to members: what to draw, the mean and spread there, drawing, and labelling."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xosg import _options as options
from xosg._basis.regions import RegionLike
from xosg._cluster.workers import cluster_for
from xosg._coords import cf, credits
from xosg._emulate import memory, scheduling
from xosg._emulate.blocks import draw_in_blocks
from xosg._emulate.mean_and_spread import MeanAndSpread, mean_and_spread
from xosg._emulate.members import MemberGenerator, generator_of
from xosg._emulate.target import Target, target_of
from xosg._ensemble.axes import Axes
from xosg._ensemble.sites import At
from xosg._ensemble.tidy import Data
from xosg._runtime import as_task
from xosg._state.state import FORMAT, Mosaic, State


def emulate(
    mosaic: Mosaic,
    members: int | None = None,
    *,
    region: RegionLike = None,
    variables: str | Sequence[str] | None = None,
    at: At | None = None,
    standalone: bool = False,
    time: Any = None,
    seed: int | None = None,
    match: bool = False,
    mean: Data | None = None,
    spread: Data | None = None,
    ddof: int = 0,
    denoise: bool = False,
    chunks: Any = None,
    progress: bool | None = None,
    axes: Axes | None = None,
) -> xr.Dataset:
    """The arguments are those of the accessor's `emulate`."""
    target = target_of(mosaic, region, variables, at, axes)
    # Sites need few regions, and an older format's seams have no stored model to share.
    in_blocks = chunks is not None and not target.weights and mosaic.first.format == FORMAT
    cluster = cluster_for(len(mosaic.states)) if in_blocks else None
    given = partial(mean_and_spread, time=time, mean=mean, spread=spread, ddof=ddof, axes=axes)
    denoised = partial(given, denoise=target.layout.members * bool(denoise))
    about = (given if cluster else denoised)(mosaic, target)
    layout, grid, steps = target.layout, target.grid_points.grid, len(about.timestamps)
    count = layout.members if members is None else options.whole_number("members", members, 1)
    seed = options.seed(seed)
    generator = partial(
        generator_of, mosaic, target, about, seed=seed, match=match, standalone=standalone
    )
    if chunks is None:
        size = grid.size * sum(q.fields * np.dtype(q.dtype).itemsize for q in layout.quantities)
        with memory.room_for(count, steps, size):
            arrays = scheduling.draw_now(generator(), about, count, progress)
    elif cluster:
        prepare = partial(_prepared, denoised, seed, match)
        arrays = draw_in_blocks(cluster, mosaic, target, prepare, chunks, (count, steps))
    else:
        edges = scheduling.chunk_edges(chunks, layout, grid, count, steps)
        arrays = scheduling.draw_lazily(generator(), about, *edges)
    drawn = _labelled(arrays, target, about, mosaic.first, seed)
    drawn.attrs |= credits.joined(mosaic.first.user_attrs, credits.of(mean, spread), credits.PAPER)
    return _in_order(drawn, target, about)


def _prepared(
    find: Callable[..., MeanAndSpread], seed: int, match: bool, mosaic: Mosaic, block: Target
) -> tuple[MemberGenerator, MeanAndSpread]:
    with as_task():  # its warnings have been given for the whole target
        about = find(mosaic, block)
    return generator_of(mosaic, block, about, seed=seed, match=match), about


def _labelled(
    arrays: list[Any], target: Target, about: MeanAndSpread, state: State, seed: int
) -> xr.Dataset:
    layout, grid, calendar = target.layout, target.grid_points.grid, about.timeline.calendar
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
        calendar.times(about.timestamps), calendar
    )
    attrs = cf.global_attributes(
        f"Emulated members of {', '.join(layout.names)}",
        f"drawn with method {state.spec.method}",
    )
    attrs["seed"] = options.seed_attribute(seed)
    return cf.dataset(variables, coords | layout.level_coords | grid.coords, attrs)


def _in_order(members: xr.Dataset, target: Target, about: MeanAndSpread) -> xr.Dataset:
    """Members are drawn in order of time, and at= may list its times in any."""
    if target.times is None:
        return members
    listed = about.timeline.calendar.timestamps(target.times)
    rows = np.searchsorted(about.timestamps, listed[np.isin(listed, about.timestamps)])
    return members if (np.diff(rows) == 1).all() else members.isel({target.layout.time_dim: rows})
