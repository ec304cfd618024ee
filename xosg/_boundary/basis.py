"""A basis on a footprint, to and from the DataArray that users see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._boundary import cf, tidy
from xosg._boundary.axes import Axes, Finder
from xosg._boundary.grids import Footprint, Grid
from xosg.errors import InputError

_DESCRIPTION = ("region", "bandlimit", "shannon_number", "domain")


@dataclass(frozen=True)
class Basis:
    footprint: Footprint
    values: ndarray  # (mode, point)
    modes: ndarray
    eigenvalues: ndarray | None
    attrs: dict[str, Any]

    @classmethod
    def of(cls, array: xr.DataArray, footprint: Footprint, values: ndarray) -> "Basis":
        """These values, labelled as the array is."""
        labels = array["mode"].values
        modes = labels if labels.dtype.kind in "iu" else np.arange(len(labels))
        eigenvalues = array["eigenvalue"].values if "eigenvalue" in array.coords else None
        attrs = {key: array.attrs[key] for key in _DESCRIPTION if key in array.attrs}
        return cls(
            footprint,
            np.ascontiguousarray(values, float),
            modes,
            eigenvalues,
            {"region": "given basis"} | attrs,
        )

    @classmethod
    def read(cls, array: xr.DataArray, axes: Axes | None = None) -> "Basis":
        """From any DataArray on modes and a grid that is NaN where it does not apply."""
        grid, values = on_own_grid(array, axes, "basis", "mode")
        inside = np.isfinite(values).all(axis=0)
        if not inside.any():
            raise InputError("The basis has no point at which all its modes are finite.")
        footprint = Footprint.of(grid, inside)
        return cls.of(array, footprint, values[:, footprint.cells_in(grid, "the basis")])

    def mode_coords(self) -> dict[str, xr.Variable]:
        coords = {"mode": cf.index("mode", self.modes, "basis function")}
        if self.eigenvalues is not None:
            attrs = {"long_name": "share of the function's energy inside the region", "units": "1"}
            coords["eigenvalue"] = xr.Variable(
                "mode", self.eigenvalues, attrs, {"_FillValue": None}
            )
        return coords

    def variable(self) -> xr.Variable:
        grid = self.footprint.grid
        attrs = {"long_name": "basis function", "units": "1"} | self.attrs
        return xr.Variable(
            ("mode", *grid.dims), self.footprint.scatter(self.values), attrs, grid.mapping
        )

    def array(self) -> xr.DataArray:
        coords = self.mode_coords() | self.footprint.grid.coords
        return cf.dataset({"basis": self.variable()}, coords, {})["basis"].assign_attrs(
            cf.global_attributes(f"Basis functions on {self.attrs['region']}", "computed")
        )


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
        raise InputError(f"The {what} has the further dimensions {extra}. Select along them first.")
    values = array.transpose(*leading, ..., *found.grid.dims).values
    return found.grid, values.reshape(*values.shape[: len(leading)], found.grid.size)
