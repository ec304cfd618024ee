"""Parts of the sphere, and rules for integrating band-limited functions over them."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import scipy
import shapely
from numpy import ndarray
from shapely.affinity import translate

from xosg._sphere.sphere import arc, move_pole, unit_vectors, unroll, wrap

# Degrees within which two positions are the same: float32 holds 360 to 3e-5.
TOLERANCE = 1e-4
# An outline with more distinct latitudes is integrated over this many even strips.
_MOST_STRIPS = 400


@cache
def _legendre(count: int) -> tuple[ndarray, ndarray]:
    return scipy.special.roots_legendre(count)


def _gauss(low: float, high: float, phase: float) -> tuple[ndarray, ndarray]:
    """Gauss-Legendre nodes and weights for a wave that turns `phase` radians in half the span."""
    nodes, weights = _legendre(int(phase / 2 + 3 * phase ** (1 / 3)) + 2)
    half = (high - low) / 2
    return low + half * (nodes + 1), half * weights


@dataclass(frozen=True)
class Cap:
    """Everything within `radius` degrees of a centre."""

    lon: float
    lat: float
    radius: float

    @property
    def area(self) -> float:
        return float(4 * np.pi * np.sin(np.radians(self.radius) / 2) ** 2)

    @property
    def text(self) -> str:
        return f"CAP ({self.lon!r} {self.lat!r} {self.radius!r})"

    @property
    def geometry(self) -> shapely.Geometry:
        """A close polygon, from the cap's half-width at each latitude."""
        south, north = max(self.lat - self.radius, -90), min(self.lat + self.radius, 90)
        lat = south + (north - south) * (1 - np.cos(np.linspace(0, np.pi, 181))) / 2
        here, centre, radius = np.radians(lat), np.radians(self.lat), np.radians(self.radius)
        cosine = (np.cos(radius) - np.sin(here) * np.sin(centre)) / (np.cos(here) * np.cos(centre))
        half = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
        ring = np.column_stack([self.lon + np.r_[half, -half[::-1]], np.r_[lat, lat[::-1]]])
        return Outline.of(shapely.Polygon(ring)).geometry

    def contains(self, lon: ndarray, lat: ndarray) -> ndarray:
        chord = np.linalg.norm(unit_vectors(lon, lat) - unit_vectors(self.lon, self.lat), axis=-1)
        return np.degrees(arc(chord)) <= self.radius + TOLERANCE

    def quadrature(self, bandlimit: int) -> tuple[ndarray, ndarray]:
        """Nodes (node, 3) and weights for products of two functions of this band limit."""
        radius = np.radians(self.radius)
        nodes, weights = [], []
        for angle, weight in zip(*_gauss(0, radius, bandlimit * radius), strict=True):
            waves = 2 * bandlimit * np.sin(angle)
            count = min(int(waves + 6 * waves ** (1 / 3)) + 4, 2 * bandlimit)
            nodes.append(unit_vectors(np.arange(count) * 360 / count, 90 - np.degrees(angle)))
            weights.append(np.full(count, weight * np.sin(angle) * 2 * np.pi / count))
        return move_pole(np.concatenate(nodes), self.lon, self.lat), np.concatenate(weights)


@dataclass(frozen=True)
class Outline:
    """Polygons whose edges are straight in longitude and latitude, cut to -180..180."""

    geometry: shapely.Geometry

    @classmethod
    def of(cls, geometry: shapely.Geometry) -> "Outline":
        """Fold a geometry in any longitudes into one turn, always spelled the same way."""
        pieces = [
            translate(part.intersection(shapely.box(turn - 180, -90, turn + 180, 90)), -turn)
            for part in _polygons(shapely.make_valid(geometry))
            for turn in (-360, 0, 360, 720)
        ]
        whole = shapely.union_all(_polygons(shapely.GeometryCollection(pieces)), grid_size=1e-9)
        # Older GEOS leaves the last bit off that grid.
        whole = shapely.transform(whole, lambda corners: corners.round(9))
        return cls(shapely.MultiPolygon(_polygons(whole.simplify(0))).normalize())

    @property
    def area(self) -> float:
        """Steradians, by Green's theorem: the integral of -sin(lat) d(lon) around the edges."""
        total = 0.0
        for polygon in _polygons(self.geometry):
            for index, ring in enumerate(shapely.get_rings(polygon)):
                lon, lat = np.radians(shapely.get_coordinates(ring)).T
                mean_sine = np.sin((lat[1:] + lat[:-1]) / 2) * np.sinc(np.diff(lat) / (2 * np.pi))
                total += abs(np.diff(lon) @ mean_sine) * (-1 if index else 1)
        return float(total)

    @property
    def text(self) -> str:
        return str(shapely.to_wkt(self.geometry, rounding_precision=-1))

    def contains(self, lon: ndarray, lat: ndarray) -> ndarray:
        """Border points are inside, and so is all of a pole that the outline reaches."""
        grown = self.geometry.buffer(TOLERANCE, quad_segs=2)
        shapely.prepare(grown)
        lon = wrap(lon)
        inside = shapely.intersects_xy(grown, lon, lat)
        seam = np.abs(lon) > 180 - TOLERANCE
        inside[seam] |= shapely.intersects_xy(grown, -lon[seam], lat[seam])
        return inside

    def quadrature(self, bandlimit: int) -> tuple[ndarray, ndarray]:
        """Nodes (node, 3) and weights for products of two functions of this band limit."""
        edges = np.radians(self._edges())
        nodes, weights = [], []
        for lat, height in zip(*_parallels(edges, bandlimit), strict=True):
            for west, east in _crossings(edges, lat).reshape(-1, 2):
                reach = min(1.0, np.cos(lat) + 4 / bandlimit ** (2 / 3))
                lon, width = _gauss(west, east, bandlimit * (east - west) * reach)
                nodes.append(unit_vectors(np.degrees(lon), np.degrees(lat)))
                weights.append(width * height * np.cos(lat))
        return np.concatenate(nodes), np.concatenate(weights)

    def _edges(self) -> ndarray:
        """(edge, 4): the longitude and latitude of each end."""
        rings = [shapely.get_coordinates(r) for r in shapely.get_rings(_polygons(self.geometry))]
        edges = np.concatenate([np.hstack([ring[:-1], ring[1:]]) for ring in rings])
        return edges[edges[:, 1] != edges[:, 3]]


Domain = Cap | Outline


def _polygons(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    if hasattr(geometry, "geoms"):
        return [polygon for part in geometry.geoms for polygon in _polygons(part)]
    return [geometry] if isinstance(geometry, shapely.Polygon) and not geometry.is_empty else []


def _crossings(edges: ndarray, lat: float) -> ndarray:
    """The sorted longitudes at which a parallel crosses the edges."""
    lon0, lat0, lon1, lat1 = edges[(edges[:, 1] <= lat) != (edges[:, 3] <= lat)].T
    return np.sort(lon0 + (lat - lat0) * (lon1 - lon0) / (lat1 - lat0))


def _parallels(edges: ndarray, bandlimit: int) -> tuple[ndarray, ndarray]:
    """Latitudes and weights: Gauss-Legendre between corners, where the width is smooth."""
    corners = np.unique(edges[:, [1, 3]])
    if len(corners) > _MOST_STRIPS:
        corners = np.linspace(corners[0], corners[-1], _MOST_STRIPS)
    rules = []
    for south, north in pairwise(corners):
        middle, height = (south + north) / 2, north - south
        lon0, lat0, lon1, lat1 = edges[(edges[:, 1] <= middle) != (edges[:, 3] <= middle)].T
        # A slanting edge sweeps through the waves in longitude too.
        sweep = np.abs(lon1 - lon0) * np.minimum(1, height / np.abs(lat1 - lat0))
        rules.append(_gauss(south, north, bandlimit * np.hypot(height, sweep.max(initial=0))))
    lat, weight = zip(*rules, strict=True)
    return np.concatenate(lat), np.concatenate(weight)


def parse(text: str) -> Domain:
    """The domain whose `text` this is."""
    if text.startswith("CAP"):
        return Cap(*map(float, text[5:-1].split()))
    return Outline(shapely.from_wkt(text))


def overlap(domain: Domain, covered: Outline) -> Domain:
    """The part of a domain that is covered; the domain itself, exactly, if all of it is."""
    if domain.geometry.difference(covered.geometry).area <= 1e-9 * domain.geometry.area:
        return domain
    return Outline.of(domain.geometry.intersection(covered.geometry))


def _cell_edges(centres: ndarray, spacing: float) -> tuple[ndarray, ndarray]:
    """The low and high edge of each cell. A cell does not stretch over a hole in the axis."""
    steps = np.diff(centres) if len(centres) > 1 else np.array([spacing])
    nearby = np.minimum(np.r_[steps[1:], np.inf], np.r_[np.inf, steps[:-1]])
    steps = np.where(steps > 1.9 * nearby, nearby, steps)
    below, above = np.r_[steps[0], steps][: len(centres)], np.r_[steps, steps[-1]][: len(centres)]
    low, high = centres - below / 2, centres + above / 2
    touching = np.abs(low[1:] - high[:-1]) < TOLERANCE
    low[1:][touching] = high[:-1][touching]
    return np.round(low, 6), np.round(high, 6)


def cell_areas(lon: ndarray, lat: ndarray, spacing: float) -> ndarray:
    """The steradians of each cell of a rectilinear grid, from the position of each."""
    lon, column = np.unique(unroll(lon), return_inverse=True)
    lat, row = np.unique(lat, return_inverse=True)
    west, east = np.radians(_cell_edges(lon, spacing))
    south, north = np.sin(np.radians(np.clip(_cell_edges(lat, spacing), -90, 90)))
    return (east - west)[column] * (north - south)[row]


def cells_outline(lon: ndarray, lat: ndarray, mask: ndarray, spacing: float) -> Outline:
    """The area of the marked cells (lat, lon) of a rectilinear grid, with axes in any order."""
    lon, lat = unroll(lon), np.round(lat, 4)
    mask = mask[np.ix_(np.argsort(lat), np.argsort(lon))]
    west, east = _cell_edges(np.sort(lon), spacing)
    south, north = _cell_edges(np.sort(lat), spacing)
    if east[-1] - west[0] > 360 - 10 * TOLERANCE:
        east[-1] = west[0] + 360
    joined = np.pad(mask[:, 1:] & mask[:, :-1] & (west[1:] == east[:-1]), ((0, 0), (1, 1)))
    row, first = np.nonzero(mask & ~joined[:, :-1])
    _, last = np.nonzero(mask & ~joined[:, 1:])
    runs = shapely.box(west[first], south[row], east[last], north[row])
    return Outline.of(shapely.union_all(runs))


def points_outline(lon: ndarray, lat: ndarray, mask: ndarray, spacing: float) -> Outline:
    """The area nearer to the marked points of any grid than to the others, on a fine raster."""

    south, north = max(lat[mask].min() - spacing, -90), min(lat[mask].max() + spacing, 90)
    margin = spacing / max(np.cos(np.radians(max(-south, north))), 1e-3)
    unrolled = unroll(lon[mask])
    west, width = unrolled.min() - margin, min(np.ptp(unrolled) + 2 * margin, 360)
    step = max(spacing / 3, (north - south) / (_MOST_STRIPS - 1), width / 1500)
    columns, rows = (int(np.ceil(span / step)) for span in (width, north - south))
    x = west + (np.arange(columns) + 0.5) * width / columns
    y = south + (np.arange(rows) + 0.5) * (north - south) / rows
    chord, nearest = scipy.spatial.KDTree(unit_vectors(lon, lat)).query(unit_vectors(x, y[:, None]))
    # The corner of a square cell is 0.71 spacings from its centre.
    near = np.degrees(arc(chord)) <= max(0.75 * spacing, step)
    return cells_outline(x, y, mask[nearest] & near, step)
