"""The `.slepian` accessor."""

from typing import Any

import xarray as xr

from xosg._basis import projection
from xosg._basis.gridded_region import BasisOptions
from xosg._basis.regions import RegionLike
from xosg._ensemble.axes import Axes


class SlepianAccessor:
    """Slepian functions on the grid of a Dataset or DataArray, as ``obj.slepian``."""

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj

    def basis(
        self,
        region: RegionLike = None,
        *,
        bandlimit: int | None = None,
        modes: int | None = None,
        threshold: float = 0.01,
        axes: Axes | None = None,
    ) -> xr.DataArray:
        """The smooth patterns, or modes, that are best concentrated on a region.

        They maximise λ = ‖g‖²_region / ‖g‖²_sphere (the paper's equation 3), and have unit norm
        on the sphere. Only coordinates are needed. Cells at which the data never have a value
        are left out, unless the data are dask arrays, which are not read.

        Parameters
        ----------
        region : optional
            None for the whole grid; "ARP" or another IPCC AR6 abbreviation; an `xosg.Region`; a
            shapely geometry, GeoJSON, a shapefile, a GeoPackage, a GeoDataFrame or a regionmask
            region; a boolean mask; or a ready basis.
        bandlimit : int, optional
            How fine the modes are: they resolve features about 180° / bandlimit across, with
            spherical harmonics of degree below it. By default 90 over the grid spacing, plus 1,
            lowered with a warning if that gives over about 1,000 modes.
        modes : int, optional
            How many functions. Given alone, it picks the band limit at which the last one's
            eigenvalue is near `threshold`.
        threshold : float
            The least eigenvalue λ to keep: the share of a mode that lies inside the region.
        axes : dict, optional
            Names for "lat" and "lon", where they cannot be worked out.

        Returns
        -------
        xarray.DataArray
            On `mode` (from 0) and the smallest part of the grid that holds the region, NaN
            outside it, with the coordinate `eigenvalue`. The attribute `shannon_number` is about
            how many modes lie mostly inside.

        Examples
        --------
        >>> basis = xosg.tutorial.synthetic_ensemble(1).slepian.basis("ARP")
        >>> basis.sizes["mode"], round(basis.shannon_number, 1)
        (301, 219.0)
        """
        return projection.basis(self._obj, region, BasisOptions(bandlimit, modes, threshold), axes)

    def project(
        self,
        region: RegionLike = None,
        *,
        bandlimit: int | None = None,
        modes: int | None = None,
        threshold: float = 0.01,
        axes: Axes | None = None,
    ) -> Any:
        """Least-squares coefficients of each variable on the basis, as (..., mode).

        The options are those of `basis`. A Dataset keeps the basis as a coordinate. Dask input
        stays lazy. The modes reproduce a constant map only roughly, so take any large offset,
        such as that of kelvin, away first.

        Examples
        --------
        >>> xosg.tutorial.synthetic_ensemble(8).slepian.project("ARP").u10.shape
        (10, 8, 301)
        """
        return projection.project(
            self._obj, region, BasisOptions(bandlimit, modes, threshold), axes
        )

    def reconstruct(self, basis: xr.DataArray | None = None) -> Any:
        """From coefficients back to the grid. A DataArray cannot carry its basis, so give it one.

        Examples
        --------
        >>> coefficients = xosg.tutorial.synthetic_ensemble(8).slepian.project("ARP")
        >>> coefficients.isel(mode=slice(100)).slepian.reconstruct().u10.dims
        ('number', 'time', 'latitude', 'longitude')
        """
        return projection.reconstruct(self._obj, basis)

    def to_shcoeffs(self, mode: int) -> Any:
        """One function of a basis as orthonormal ``pyshtools.SHCoeffs``; modes count from 0.

        Examples
        --------
        >>> basis = xosg.tutorial.synthetic_ensemble(1).slepian.basis("ARP", bandlimit=40)
        >>> basis.slepian.to_shcoeffs(0).lmax
        39
        """
        return projection.to_shcoeffs(self._obj, mode)
