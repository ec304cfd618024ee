"""A user's maps at the points of a region, for the .slepian verbs. Dask arrays are never read."""

from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._basis.gridded_region import GriddedRegion
from xosg._coords import cf
from xosg._ensemble import masks, tidy
from xosg._ensemble.axes import Axes, Finder
from xosg._ensemble.era5t import without_expver
from xosg._ensemble.fills import FillScreen
from xosg._ensemble.steps import with_times_decoded
from xosg._ensemble.tidy import Data, Gridded
from xosg._numerics.arrays import is_value
from xosg._runtime import warn
from xosg.errors import InputError

POINT = "_point"
_SCREENED_MAPS = 64


def gridded(data: Data, axes: Axes | None, verb: str = "") -> Gridded:
    """The variables on a grid. With a `verb` to apply to them, there must be some."""
    dataset = without_expver(with_times_decoded(tidy.as_dataset(data), axes, None), flag=False)
    found = tidy.gridded(Finder(dataset, axes), list(dataset.data_vars))
    if verb and not found.names:
        raise InputError(
            f"There is no variable on a grid to {verb}.",
            advice="For the functions alone, call .slepian.basis().",
        )
    return found


def lazily(
    function: Callable[..., Any],
    *variables: xr.Variable,
    over: Collection[Hashable] = (POINT,),
    into: Mapping[Any, int],
    dtype: Any = None,
) -> xr.Variable:
    """Apply a function that takes whole dimensions `over`, and puts those of `into` in their place.

    By default the result has the precision of the first variable.
    """
    return xr.apply_ufunc(
        function,
        *variables,
        input_core_dims=[[dim for dim in over if dim in one.dims] for one in variables],
        output_core_dims=[list(into)],
        dask="parallelized",
        output_dtypes=[dtype or np.result_type(variables[0].dtype, np.float32)],
        dask_gufunc_kwargs={"output_sizes": dict(into), "allow_rechunk": True},
        keep_attrs=False,
    )


def _take(maps: ndarray, cells: ndarray, grid_dims: int, size: int) -> ndarray:
    taken = maps.reshape(*maps.shape[: maps.ndim - grid_dims], size).take(cells, axis=-1)
    return taken.astype(np.result_type(maps, np.float32), copy=False)


def at_cells(found: Gridded, name: str, cells: ndarray) -> xr.Variable:
    """A variable as floats (..., POINT)."""
    grid = found.grid
    take = partial(_take, cells=cells, grid_dims=len(grid.dims), size=grid.size)
    return lazily(take, found.data.variables[name], over=grid.dims, into={POINT: len(cells)})


def first_chunk(points: xr.Variable) -> xr.Variable:
    """The maps that stand for all: of dask data the first chunk's, and otherwise all of them."""
    return points[{d: slice(sizes[0]) for d, sizes in points.chunksizes.items() if d != POINT}]


def _ever_present(points: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(is_value, first_chunk(points), dask="allowed").any(points.dims[:-1])


def usable_cells(found: Gridded, target: GriddedRegion) -> ndarray:
    """Whether each cell of the grid has values, as far as data in memory or in a file can tell."""
    cells, usable, present = np.flatnonzero(target.inside), found.grid.known, {}
    for name in (name for name in found.names if not found.data[name].chunks):
        points = at_cells(found, name, cells)
        present[name] = _ever_present(points).values
        # Land that holds a fill would pass for part of the region.
        if screen := FillScreen.of(name, found.data.variables[name], "the data"):
            screen(points.values.reshape(-1, 1, 1, len(cells))[:_SCREENED_MAPS])
    empty = [name for name, mask in present.items() if not mask.any()]
    if empty and len(empty) < len(found.names):
        warn(
            f"{', '.join(empty)}: missing everywhere in the region, so the result is too.",
            advice="Leave out such variables with drop_vars, or choose another region.",
        )
        present = {name: mask for name, mask in present.items() if name not in empty}
    if present:
        usable[cells] = masks.common_part(np.stack(list(present.values())), list(present))
    return usable


def _common_part(*present: ndarray) -> ndarray:
    return np.all([mask | ~mask.any() for mask in present], axis=0)


def _screened(points: ndarray, used: ndarray, name: str, screen: FillScreen | None) -> ndarray:
    if screen is not None:
        screen(points.reshape(-1, 1, 1, used.size))
    if (finite := is_value(points)).all() and used.all():
        return points
    blank = ~finite.any(axis=-1, keepdims=True)
    if count := int((~finite & used & ~blank).sum()):
        raise InputError(
            f"{name} has {count} missing or infinite values at cells that have data elsewhere.",
            advice="Fill them, or leave those cells out with a mask as the region.",
        )
    return np.where(blank, np.nan, np.where(used, points, 0))


def complete_maps(
    found: Gridded, cells: ndarray, usable: ndarray
) -> tuple[dict[str, xr.Variable], xr.Variable]:
    """Each variable as (..., POINT), and which points are usable and have values in dask arrays.

    Other points hold 0. A map is otherwise complete, or wholly NaN: a stray gap is an error.
    """
    maps, size = {name: at_cells(found, name, cells) for name in found.names}, {POINT: len(cells)}
    used = xr.Variable(POINT, usable[cells])
    if present := [_ever_present(points) for points in maps.values() if points.chunks]:
        used = lazily(_common_part, used, *present, into=size, dtype=bool)
    for name, points in maps.items():
        screen = FillScreen.of(name, found.data.variables[name], "the data")
        maps[name] = lazily(partial(_screened, name=name, screen=screen), points, used, into=size)
    return maps, used


def carried(
    coords: Mapping[Any, xr.Variable], variables: Mapping[str, xr.Variable], *dropped: Hashable
) -> dict[str, xr.Variable]:
    """Fresh copies of those coordinates that still apply to these variables."""
    dims = {dim for variable in variables.values() for dim in variable.dims}
    return {
        str(name): cf.coordinate(name, variable)
        for name, variable in coords.items()
        if name not in dropped and set(variable.dims) <= dims
    }


def like(result: xr.Dataset, data: Data) -> Any:
    """A DataArray, if that is what the user gave."""
    if isinstance(data, xr.Dataset):
        return result
    return next(iter(result.data_vars.values())).rename(data.name)
