"""Regions as users name them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from xosg._advice import Phrase, in_python
from xosg._basis.features import Features, features_of
from xosg._coords import crs
from xosg._runtime import require
from xosg._sphere.domains import Cap, Domain, Outline
from xosg._sphere.sphere import wrap
from xosg.errors import InputError

# The Arabian Peninsula of the IPCC's AR6 (Iturbide et al. 2020, CC BY 4.0).
_ARP = [(33, 30), (47.6, 30), (60, 23.5), (60, 19.5), (53, 15), (43.7, 12)]
# An outline is cut into at least this many pieces before it is reprojected, since edges bend.
_RING_PIECES = 2000
_OWN_REGION = Phrase("an xosg.Region.", "a box WEST,EAST,SOUTH,NORTH, or a file.")


@dataclass(frozen=True)
class Region:
    """A part of the globe, made by `box`, `cap` or `polygon`. Points on its border are inside.

    Examples
    --------
    >>> xosg.Region.box(170, -170, -10, 10).bounds
    (170.0, 190.0, -10.0, 10.0)
    """

    _domain: Domain = field(repr=False)
    name: str

    @classmethod
    def box(cls, west: float, east: float, south: float, north: float) -> "Region":
        """The region that runs eastwards from `west` to `east`, in degrees.

        Examples
        --------
        >>> xosg.Region.box(-10, 4, 36, 44)
        Region(name='box(-10, 4, 36, 44)')
        """
        _check_positions(np.array([[west, south], [east, north]], dtype=float))
        if south >= north or west == east:
            raise InputError(
                f"The box west={west}, east={east}, south={south}, north={north} has no area.",
                advice="The order is west, east, south, north.",
            )
        start, width = float(wrap(west)), min(east - west, 360) % 360 or 360
        name = f"box({west:g}, {east:g}, {south:g}, {north:g})"
        return _from_geometry(shapely.box(start, south, start + width, north), name)

    @classmethod
    def cap(cls, lon: float, lat: float, radius: float) -> "Region":
        """Everything within `radius` degrees of arc of a centre.

        Examples
        --------
        >>> xosg.Region.cap(0, 90, 30).bounds
        (-180.0, 180.0, 60.0, 90.0)
        """
        _check_positions(np.array([[lon, lat]], dtype=float))
        if not 0 < radius <= 180:
            raise InputError(
                f"A cap's radius is in degrees; got {radius}.",
                advice="Give one above 0 and at most 180.",
            )
        cap = Cap(float(wrap(lon)), float(lat), float(radius))
        return cls(cap, f"cap({lon:g}, {lat:g}, {radius:g})")

    @classmethod
    def polygon(cls, vertices: ArrayLike, *, holes: Sequence[ArrayLike] = ()) -> "Region":
        """A polygon through (lon, lat) vertices, with edges straight in longitude and latitude.

        Each edge goes the short way round, so it may cross the date line. A ring that circles
        the globe encloses the nearer pole.

        Examples
        --------
        >>> xosg.Region.polygon([(175, 0), (-175, 0), (180, 8)]).bounds
        (175.0, 185.0, 0.0, 8.0)
        """
        geometry = _ring(vertices)
        for hole in holes:
            geometry = geometry.difference(_ring(hole))
        return _from_geometry(geometry, "polygon")

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, east, south and north. Across the date line, east is above 180."""
        parts = shapely.bounds(shapely.get_parts(self._domain.geometry))
        parts = parts[np.argsort(parts[:, 0])]
        reached = np.maximum.accumulate(parts[:, 2])
        after_gap = np.argmax(parts[:, 0] - np.r_[reached[-1] - 360, reached[:-1]])
        east = reached[after_gap - 1] + (360 if after_gap else 0)
        return (
            float(parts[after_gap, 0]),
            float(east),
            float(parts[:, 1].min()),
            float(parts[:, 3].max()),
        )


def _check_positions(positions: np.ndarray) -> None:
    lon, lat = positions.T
    if not (
        np.isfinite(positions).all() and np.abs(lat).max() <= 90 + 1e-6 and np.abs(lon).max() <= 540
    ):
        raise InputError(
            f"The region spans longitudes {lon.min():g} to {lon.max():g} and latitudes "
            f"{lat.min():g} to {lat.max():g}.",
            advice="Give degrees, longitude first; or "
            + Phrase("a GeoDataFrame or ", "")
            + "a file that names its coordinate system.",
        )


def _ring(vertices: ArrayLike) -> shapely.Geometry:
    ring = np.array(vertices, dtype=float)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise InputError(
            f"The polygon's vertices have shape {ring.shape}.",
            advice="Give three or more (lon, lat) pairs.",
        )
    _check_positions(ring)
    lon, lat = np.vstack([ring, ring[0]]).T
    steps = np.diff(lon)
    # An edge of exactly 360° along a parallel, as from -180 to 180, is meant to go all the way.
    whole = (np.abs(steps) == 360) & (np.diff(lat) == 0)
    turns = np.where((np.abs(steps) > 180) & ~whole, -np.round(steps / 360), 0)
    lon = lon + 360 * np.r_[0, np.cumsum(turns)]
    if abs(lon[-1] - lon[0]) > 180:
        pole = 90 if lat.mean() >= 0 else -90
        lon, lat = np.r_[lon, lon[-1], lon[0]], np.r_[lat, pole, pole]
    lon -= 360 * np.floor((lon.min() + 180) / 360)
    return Outline.of(shapely.Polygon(np.column_stack([lon, lat]))).geometry


def _from_geometry(geometry: shapely.Geometry, name: str) -> Region:
    if not geometry.is_empty:
        _check_positions(shapely.get_coordinates(geometry))
    outline = Outline.of(geometry)
    if outline.geometry.is_empty:
        raise InputError(
            f"The region is a {geometry.geom_type} with no area.", advice="Give a polygon."
        )
    return Region(outline, name)


def _in_degrees(features: Features) -> list[shapely.Geometry]:
    """The features' areas, whose edges are straight in their own coordinate system."""
    what = f"the region {features.title}"
    if features.crs is None or crs.is_plain_degrees(system := crs.parsed(features.crs, what)):
        return features.shapes
    transform = crs.to_degrees(system, what)

    def area(ring: shapely.LinearRing) -> shapely.Geometry:
        x, y = shapely.get_coordinates(ring.segmentize(ring.length / _RING_PIECES)).T
        vertices = np.column_stack(transform(x, y))
        if not np.isfinite(vertices).all():
            raise InputError(
                f"Part of {what} is off the Earth in its coordinate system, {system.name}.",
                advice=in_python(
                    "Correct that system, with set_crs(..., allow_override=True).", "to_file"
                ),
            )
        return _ring(vertices[:-1])

    def polygon(own: shapely.Polygon) -> shapely.Geometry:
        holes = shapely.union_all([area(ring) for ring in own.interiors])
        return area(own.exterior).difference(holes)

    parts = (shapely.get_parts(shapely.get_parts(shape)) for shape in features.shapes)
    return [shapely.union_all([polygon(own) for own in some if own.area]) for some in parts]


def separate_regions(source: object) -> dict[str, Region] | None:
    """Each feature of a file, of GeoJSON or of a GeoDataFrame, by name. None for anything else."""
    named = isinstance(source, Mapping) and not isinstance(source.get("type"), str)
    if named or isinstance(source, shapely.Geometry) or (features := features_of(source)) is None:
        return None
    shapes = zip(features.names, _in_degrees(features), strict=True)
    if regions := {name: _from_geometry(shape, name) for name, shape in shapes if shape.area}:
        return regions
    raise InputError(f"{features.title} holds no feature with an area.", advice="Give polygons.")


def _from_ar6(abbreviation: str) -> Region:
    advice = "Give an IPCC AR6 abbreviation such as 'ARP' or 'MED', or " + _OWN_REGION
    if not (abbreviation.isalpha() and 2 <= len(abbreviation) <= 4):
        raise InputError(f"There is no region named {abbreviation!r}.", advice=advice)
    regionmask = require("regionmask", "regions", f"The region {abbreviation!r}")
    try:
        regions = regionmask.defined_regions.ar6.all
    except OSError as error:
        raise InputError(
            f"The region {abbreviation!r} needs the AR6 outlines, which regionmask could not "
            "download.",
            advice="Connect once, or give " + _OWN_REGION,
        ) from error
    if abbreviation.upper() not in regions.abbrevs:
        known = ", ".join(regions.abbrevs)
        raise InputError(
            f"There is no region named {abbreviation!r}.", advice=advice + f" Known: {known}."
        )
    return as_region(regions[abbreviation.upper()])


class GeoInterface(Protocol):
    """Anything that describes itself as GeoJSON, as geopandas' objects do."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


class NamedOutline(Protocol):
    """One region of regionmask."""

    abbrev: str
    polygon: shapely.Geometry


@runtime_checkable
class NamedOutlines(Protocol):
    """regionmask's Regions."""

    abbrevs: list[str]
    polygons: list[shapely.Geometry]

    def __iter__(self) -> Iterator[Any]: ...


# What gives an area on the sphere: a name, a file, GeoJSON or a geometry.
Shape: TypeAlias = (Region | str | os.PathLike[str] | Mapping[str, Any] | shapely.Geometry) | (
    GeoInterface | NamedOutline | NamedOutlines
)
# What may be passed as a region: also a mask, a ready basis, or None for the whole grid.
RegionLike: TypeAlias = Shape | xr.DataArray | xr.Dataset | np.ndarray | None
# The regions of a mosaic, the features of a file, or a number of tiles.
RegionsLike: TypeAlias = (
    Sequence[RegionLike]
    | Mapping[str, RegionLike]
    | NamedOutlines
    | GeoInterface
    | os.PathLike[str]
    | int
    | None
)


def as_region(region: Shape) -> Region:
    """A Region from a name, a file, GeoJSON, a geometry or a regionmask region."""
    if isinstance(region, Region):
        return region
    if isinstance(region, str) and region.upper() == "ARP":
        return _from_geometry(shapely.Polygon(_ARP), "ARP")
    if (features := features_of(region)) is not None:
        shapes = _in_degrees(features)
        whole = shapes[0] if len(shapes) == 1 else shapely.GeometryCollection(shapes)
        return _from_geometry(whole, features.title)
    if isinstance(region, str | os.PathLike):
        return _from_ar6(os.fspath(region))
    if isinstance(region, NamedOutlines):
        return _from_geometry(shapely.GeometryCollection(region.polygons), "+".join(region.abbrevs))
    if hasattr(region, "abbrev") and hasattr(region, "polygon"):
        return _from_geometry(region.polygon, region.abbrev)
    raise InputError(
        f"A {type(region).__name__} is not a region.",
        advice="Give a name such as 'ARP', xosg.Region.box(west, east, south, north), a "
        "geometry, a boolean mask or a basis.",
    )
