"""A basis on a footprint, to and from the DataArray that users see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._cluster import scratch
from xosg._coords import cf
from xosg._coords.grids import GridPoints

_DESCRIPTION = ("region", "bandlimit", "shannon_number", "domain")


@dataclass(frozen=True)
class Basis:
    grid_points: GridPoints
    values: ndarray  # (mode, point)
    modes: ndarray
    eigenvalues: ndarray | None
    attrs: dict[str, Any]

    @classmethod
    def of(cls, array: xr.DataArray, grid_points: GridPoints, values: ndarray) -> "Basis":
        """These values, labelled as the array is."""
        labels = array["mode"].values
        modes = labels if labels.dtype.kind in "iu" else np.arange(len(labels))
        eigenvalues = array["eigenvalue"].values if "eigenvalue" in array.coords else None
        attrs = {key: array.attrs[key] for key in _DESCRIPTION if key in array.attrs}
        return cls(
            grid_points,
            np.ascontiguousarray(values, float),
            modes,
            eigenvalues,
            {"region": "given basis"} | attrs,
        )

    def mode_coords(self) -> dict[str, xr.Variable]:
        coords = {"mode": cf.index("mode", self.modes, "basis function")}
        if self.eigenvalues is not None:
            attrs = {"long_name": "share of the function's energy inside the region", "units": "1"}
            coords["eigenvalue"] = xr.Variable(
                "mode", self.eigenvalues, attrs, {"_FillValue": None}
            )
        return coords

    def variable(self) -> xr.Variable:
        grid = self.grid_points.grid
        attrs = {"long_name": "basis function", "units": "1"} | self.attrs
        gridded = scratch.beside(self.grid_points.scatter(self.values), self.values)
        return xr.Variable(("mode", *grid.dims), gridded, attrs, grid.mapping)

    def array(self) -> xr.DataArray:
        coords = self.mode_coords() | self.grid_points.grid.coords
        return cf.dataset({"basis": self.variable()}, coords, {})["basis"].assign_attrs(
            cf.global_attributes(f"Basis functions on {self.attrs['region']}", "computed")
        )
