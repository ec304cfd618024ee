"""The `.slepian` accessor."""

from typing import Any

import xarray as xr

from xosg._accessors.display import Displayed
from xosg._basis import projection, spectrum
from xosg._basis.gridded_region import BasisOptions
from xosg._basis.regions import RegionLike
from xosg._ensemble.axes import Axes


class SlepianAccessor(Displayed):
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
        center: bool = False,
        axes: Axes | None = None,
    ) -> Any:
        """Least-squares coefficients of each variable on the basis, as (..., mode).

        A Dataset keeps the basis as a coordinate. Dask input stays lazy.

        Parameters
        ----------
        region, bandlimit, modes, threshold, axes
            As for `basis`.
        center : bool
            Take out each map's mean over the region, and keep it as a coordinate such as
            `t2m_regional_mean`, which `reconstruct` adds back. Arithmetic leaves a coordinate
            alone. The modes make a constant map only roughly, so without this a large offset,
            such as that of kelvin, gives a warning; with dask, when the result is computed.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(8)
        >>> ds.slepian.project("ARP").u10.shape
        (10, 8, 301)
        >>> ds.slepian.project("ARP", center=True).u10_regional_mean.dims
        ('number', 'time')
        """
        asked = BasisOptions(bandlimit, modes, threshold)
        return projection.project(self._obj, region, asked, center, axes)

    def reconstruct(self, basis: xr.DataArray | None = None) -> Any:
        """From coefficients back to the grid. A DataArray cannot carry its basis, so give it one.

        Examples
        --------
        >>> coefficients = xosg.tutorial.synthetic_ensemble(8).slepian.project("ARP")
        >>> coefficients.isel(mode=slice(100)).slepian.reconstruct().u10.dims
        ('number', 'time', 'latitude', 'longitude')
        """
        return projection.reconstruct(self._obj, basis)

    def spectrum(
        self,
        region: RegionLike = None,
        *,
        bandlimit: int | None = None,
        tapers: int | None = None,
        center: bool = False,
        axes: Axes | None = None,
    ) -> Any:
        """The power of each map in the region by spherical harmonic degree, as (..., degree).

        It is the multitaper estimate of Wieczorek and Simons (2005): the mean over the region's
        best Slepian functions h of the power spectrum of h times the map. Degree l has waves
        360° / l long, and the sum over degrees is about the map's mean square in the region,
        whose edges count for less. Dask input stays lazy.

        Parameters
        ----------
        region, axes
            As for `basis`.
        bandlimit : int, optional
            The tapers have degrees below it (pyshtools' `lwin` is one less), and blur the
            spectrum over as many degrees either way. A higher one gives more tapers, and so less
            noise. By default it gives up to about a dozen, and is 1 for the whole globe.
        tapers : int, optional
            How many. By default, those with 99% of their energy in the region, but at least a
            quarter of the Shannon number.
        center : bool
            Take out each map's mean over the region, which otherwise fills the degrees below
            the band limit.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            In the data's units squared, up to about the degree of a wave two cells long. The
            coordinates `bandlimit`, `tapers` and `concentration` describe the tapers.

        Examples
        --------
        >>> power = xosg.tutorial.synthetic_ensemble(2, spacing=1).u10.slepian.spectrum("ARP")
        >>> power.dims, int(power.bandlimit), int(power.tapers)
        (('number', 'time', 'degree'), 43, 3)
        """
        return spectrum.spectrum(self._obj, region, bandlimit, tapers, center, axes)

    def to_shcoeffs(self, mode: int) -> Any:
        """One function of a basis as orthonormal ``pyshtools.SHCoeffs``; modes count from 0.

        Examples
        --------
        >>> basis = xosg.tutorial.synthetic_ensemble(1).slepian.basis("ARP", bandlimit=40)
        >>> basis.slepian.to_shcoeffs(0).lmax
        39
        """
        return projection.to_shcoeffs(self._obj, mode)
