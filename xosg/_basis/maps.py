"""Masks and bases that users bring, each on a grid of its own."""

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._basis.basis import Basis
from xosg._coords.grids import Grid, GridPoints
from xosg._ensemble import tidy
from xosg._ensemble.axes import Axes, Finder
from xosg.errors import InputError


def read_basis(array: xr.DataArray, axes: Axes | None = None) -> Basis:
    """From any DataArray on modes and a grid that is NaN where it does not apply."""
    grid, values = on_own_grid(array, axes, "basis", "mode")
    inside = np.isfinite(values).all(axis=0)
    if not inside.any():
        raise InputError(
            "The basis has no point at which all its modes are finite.",
            advice="Drop the modes that are empty, or that lie in another region.",
        )
    grid_points = GridPoints.of(grid, inside)
    return Basis.of(array, grid_points, values[:, grid_points.cells_in(grid, "the basis")])


def on_own_grid(
    array: xr.DataArray, hints: Axes | None, what: str, *leading: str
) -> tuple[Grid, ndarray]:
    """The grid of a mask or a basis, and its values as (*leading, cell)."""
    data = tidy.as_dataset(
        array.drop_vars("basis", errors="ignore").rename(what).drop_attrs(deep=False)
    )
    found = tidy.gridded(Finder(data, None, hints), [what], chosen=True)
    array = found.data[what]
    if extra := [
        d for d in array.dims if d not in (*leading, *found.grid.dims) and array.sizes[d] > 1
    ]:
        raise InputError(
            f"The {what} has the further dimensions {extra}.", advice="Select along them first."
        )
    values = array.transpose(*leading, ..., *found.grid.dims).values
    return found.grid, values.reshape(*values.shape[: len(leading)], found.grid.size)
