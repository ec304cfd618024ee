"""From other coordinate systems to degrees of longitude and latitude, by pyproj."""

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python
from xosg._coords import units
from xosg._runtime import require
from xosg.errors import InputError

if TYPE_CHECKING:
    import pyproj

# The attributes in which CF, GDAL and PROJ spell a system out, and those that give it by a code.
_SPELLED = ("crs_wkt", "spatial_ref")
_CODED = ("proj4", "proj4_string", "proj4string", "proj4_params", "proj4text", "epsg_code")
_FALSE_ORIGIN = ("false_easting", "false_northing")


def describes_crs(variable: xr.Variable) -> bool:
    return (variable.ndim == 0 and bool(variable.attrs.keys() & {*_SPELLED, *_CODED})) or (
        "grid_mapping_name" in variable.attrs
    )


def parsed(system: object, what: str) -> "pyproj.CRS":
    """From anything that pyproj takes for a system, or from the attributes of a grid mapping."""
    require("pyproj", "geo", "Placing " + what)
    import pyproj

    try:
        return (
            pyproj.CRS.from_cf(dict(system))
            if isinstance(system, Mapping)
            else pyproj.CRS.from_user_input(system)
        )
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            "The coordinate system of " + what + f" cannot be read ({error}).",
            advice="Correct it, or give degrees of longitude and latitude.",
        ) from error


def is_plain_degrees(crs: "pyproj.CRS") -> bool:
    return bool(crs.equals("OGC:CRS84", ignore_axis_order=True))


def to_degrees(
    crs: "pyproj.CRS", what: str
) -> Callable[[ndarray, ndarray], tuple[ndarray, ndarray]]:
    """The function from (x, y) to WGS 84's (lon, lat). It gives infinity off the Earth."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True).transform
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            "The coordinate system of " + what + f", {crs.name}, is not tied to the Earth.",
            advice="Give degrees of longitude and latitude.",
        ) from error


def _of_mapping(attrs: Mapping[Hashable, object], metres: float | None, what: str) -> "pyproj.CRS":
    """A grid mapping's system, for coordinates whose unit is so many metres."""
    coded = [attrs[key] for key in _CODED if key in attrs]
    if coded and not attrs.keys() & {"grid_mapping_name", *_SPELLED}:
        return parsed(coded[0], what)
    # CF gives a false origin in the unit of the coordinates; some files keep to metres anyway.
    origin = {
        key: float(np.asarray(attrs[key])) * (metres or 1) for key in _FALSE_ORIGIN if key in attrs
    }
    plausible = all(abs(value) < 4e7 for value in origin.values())
    return parsed(dict([*attrs.items(), *origin.items()]) if plausible else attrs, what)


def grid_positions(
    mapping: xr.DataArray, x: xr.DataArray, y: xr.DataArray
) -> tuple[xr.Variable, xr.Variable] | None:
    """The longitude and latitude of projected coordinates. None if they are those already."""
    what, attrs = f"the grid of {mapping.name}", mapping.attrs
    crs = _of_mapping(attrs, units.size_in(x.attrs.get("units"), "m"), what)
    unit = crs.axis_info[0].unit_conversion_factor
    meridian = crs.prime_meridian.longitude if crs.prime_meridian else 0
    if crs.is_geographic and not (crs.is_derived or meridian) and np.isclose(unit, np.radians(1)):
        return None
    axes = []
    for axis in (x, y):
        own = axis.attrs.get("units")
        size = units.size_in(own, "radian" if crs.is_geographic else "m")
        if (
            size is None
            and "perspective_point_height" in attrs
            and (angle := units.size_in(own, "rad"))
        ):
            size = angle * float(attrs["perspective_point_height"])
        if not own and (crs.is_geographic or attrs.keys() & {*_SPELLED, *_CODED}):
            size = unit
        if size is None:
            raise InputError(
                f"{axis.name} has units {own!r}, which do not suit the projection of "
                f"{mapping.name} ({attrs.get('grid_mapping_name', crs.name)}).",
                advice=in_python("Set its units attribute, such as 'm' or 'km'."),
            )
        axes.append(axis.variable.to_base_variable().astype(float) * (size / unit))
    sizes = {**y.sizes, **x.sizes}
    lon, lat = to_degrees(crs, what)(*(np.array(axis.set_dims(sizes).values) for axis in axes))
    on_earth = np.isfinite(lon) & np.isfinite(lat)
    return (
        xr.Variable(tuple(sizes), np.where(on_earth, lon, np.nan)),
        xr.Variable(tuple(sizes), np.where(on_earth, lat, np.nan)),
    )
