"""A basis on a footprint, to and from the DataArray that users see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._labels import cf
from xosg._labels.grids import Footprint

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
