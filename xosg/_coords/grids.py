"""Grids, and the points of a grid that a model covers."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
import xarray as xr
from numpy import ndarray

from xosg._advice import Phrase, in_python
from xosg._coords import cf, names, stations
from xosg._sphere import domains, sphere
from xosg._sphere.domains import TOLERANCE, Outline
from xosg.errors import InputError

POSITION_AXES = Phrase("axes={'lat': ..., 'lon': ...}", "--axis lat=NAME --axis lon=NAME")
_LONE_CELL = 0.5
_REACH = np.radians(TOLERANCE) * np.sqrt(2)
_DEGREES_IN = {"rad": 180 / np.pi, "radian": 180 / np.pi, "grad": 0.9, "gon": 0.9}


@dataclass(frozen=True)
class Grid:
    """Positions on any number of dimensions. Cells are counted flat, in the order of `dims`."""

    dims: tuple[str, ...]
    coords: dict[str, xr.Variable]
    lat_name: str
    lon_name: str

    @classmethod
    def of(cls, data: xr.Dataset, lat: str, lon: str, order: Iterable[Hashable]) -> "Grid":
        """The grid with these positions, its dimensions in the given order."""
        own = {*data[lat].dims, *data[lon].dims}
        dims = tuple(str(dim) for dim in order if dim in own)
        coords = {
            str(name): cf.coordinate(name, variable)
            for name, variable in data.coords.variables.items()
            if (variable.dims and set(variable.dims) <= own)
            or "grid_mapping_name" in variable.attrs
        }
        for name, standard, units in ((lat, "latitude", "north"), (lon, "longitude", "east")):
            variable = data.variables[name]
            if variable.dtype.kind not in "iuf":
                raise InputError(
                    f"The {standard} {name!r} is not a number.",
                    advice=in_python("Convert it to degrees."),
                )
            if factor := _DEGREES_IN.get(
                str(variable.attrs.get("units")).lower().split("_")[0].rstrip("s")
            ):
                variable = xr.Variable(variable.dims, variable.values * factor)
            if variable.attrs.get("standard_name") != f"grid_{standard}":
                coords[name] = cf.coordinate(
                    name, variable, standard_name=standard, units=f"degrees_{units}"
                )
        grid = cls(dims, coords, lat, lon)
        for name, most in ((lat, 90 + TOLERANCE), (lon, 720)):
            if (far := np.nanmax(np.abs(coords[name].values), initial=0)) > most:
                raise InputError(
                    f"{name!r} reaches {far:g}, which is past the pole or the globe.",
                    advice=in_python(
                        "If that is a fill value, drop those cells, or make it and their data NaN."
                    )
                    + " Otherwise name degrees of latitude and longitude with "
                    + POSITION_AXES
                    + ".",
                )
        return grid

    @cached_property
    def sizes(self) -> dict[str, int]:
        sizes = {**self.coords[self.lat_name].sizes, **self.coords[self.lon_name].sizes}
        return {dim: sizes[dim] for dim in self.dims}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=int))

    def flat(self, variable: xr.Variable) -> ndarray:
        return variable.set_dims(self.sizes).values.ravel()

    @cached_property
    def lat(self) -> ndarray:
        return self.flat(self.coords[self.lat_name]).astype(float)

    @cached_property
    def lon(self) -> ndarray:
        return self.flat(self.coords[self.lon_name]).astype(float)

    @property
    def known(self) -> ndarray:
        """Whether each cell has a position; some ocean grids give land none."""
        return np.isfinite(self.lon + self.lat)

    @property
    def placed(self) -> bool:
        """False for a rotated grid whose pole is not known."""
        return self.coords[self.lat_name].attrs["standard_name"] == "latitude"

    @cached_property
    def rectilinear(self) -> bool:
        lat, lon = self.coords[self.lat_name], self.coords[self.lon_name]
        if len(self.dims) == 1 and len(np.unique(self.lon + 1j * self.lat)) < self.size:
            return False  # stations that share a place
        return max(lat.ndim, lon.ndim) <= 1 and not set(lat.dims) & set(lon.dims)

    @property
    def mapping(self) -> dict[str, str]:
        return cf.mapping_encoding(self.coords)

    @property
    def labels(self) -> dict[str, xr.Variable]:
        """What else is known of each point of a list, such as the names of stations."""
        step_indices = (self.lat_name, self.lon_name)
        listed = len(self.dims) == 1
        return {n: c for n, c in self.coords.items() if listed and c.dims and n not in step_indices}

    def _axis(self, name: str) -> ndarray:
        return np.atleast_1d(self.coords[name].values).astype(float)

    def _cells_by_axes(self) -> ndarray:
        """The flat cell at each (lat, lon) of a rectilinear grid."""
        cells = np.arange(self.size).reshape(self.shape)
        if len(self.dims) == 2 and self.dims[0] in self.coords[self.lon_name].dims:
            cells = cells.T
        return cells.reshape(len(self._axis(self.lat_name)), -1)

    @cached_property
    def _steps(self) -> ndarray:
        """A sample of the distances between neighbours, along the coarser direction."""
        if self.rectilinear:
            axes = np.round(self._axis(self.lat_name), 4), sphere.unroll(self._axis(self.lon_name))
            samples = [np.diff(np.unique(axis)) for axis in axes]
        elif len(self.dims) > 1:
            vectors = sphere.unit_vectors(self.lon, self.lat).reshape(*self.shape, 3)
            chords = (
                np.linalg.norm(np.diff(vectors, axis=a), axis=-1) for a in range(len(self.dims))
            )
            samples = [np.degrees(sphere.arc(chord[np.isfinite(chord)])) for chord in chords]
        else:
            vectors = np.unique(
                sphere.unit_vectors(self.lon[self.known], self.lat[self.known]), axis=0
            )
            samples = [sphere.neighbour_distances(vectors, 4)[:, -1]] if len(vectors) > 1 else []
        return max((s for s in samples if len(s)), key=np.median, default=np.array([_LONE_CELL]))

    @property
    def spacing(self) -> float:
        return float(np.median(self._steps))

    @property
    def areas(self) -> ndarray:
        """Relative areas of cells: by latitude on a rectilinear grid, and equal on any other."""
        if not self.rectilinear:
            return np.ones(self.size)
        return np.maximum(np.cos(np.radians(self.lat)), np.radians(self.spacing) / 8)

    def outline(self, mask: ndarray) -> Outline:
        """The area that these cells stand for."""
        if self.rectilinear:
            lon, lat = self._axis(self.lon_name), self._axis(self.lat_name)
            return domains.cells_outline(lon, lat, mask[self._cells_by_axes()], self.spacing)
        known = self.known
        reach = float(np.quantile(self._steps, 0.95))
        return domains.points_outline(self.lon[known], self.lat[known], mask[known], reach)

    def find(self, other: "Grid") -> ndarray:
        """For each cell of the other grid, the cell of this one at the same place, or -1."""
        listed = len(self.dims) == len(other.dims) == 1
        if self.rectilinear and other.rectilinear and not listed:
            rows, columns = (
                _nearest(
                    sphere.unit_vectors(self._axis(mine), 0),
                    sphere.unit_vectors(other._axis(theirs), 0),
                )
                for mine, theirs in (
                    (self.lat_name, other.lat_name),
                    (self.lon_name, other.lon_name),
                )
            )
            found = np.empty(other.size, int)
            padded = np.pad(self._cells_by_axes(), (0, 1), constant_values=-1)
            found[other._cells_by_axes()] = padded[np.ix_(rows, columns)]
            return found
        mine, theirs = (np.nan_to_num(sphere.unit_vectors(g.lon, g.lat)) for g in (self, other))
        if listed:
            # At a pole, only longitude tells the cells of a stacked grid apart.
            ours, others = (
                g.labels
                | {"": xr.Variable(g.dims, np.round(g.lon % 360, 2) * (np.abs(g.lat) == 90))}
                for g in (self, other)
            )
            mine[~self.known], theirs[~other.known] = 2, -2
            return stations.find(mine, theirs, ours, others, _REACH)
        if mine.shape == theirs.shape and np.allclose(
            mine, theirs, rtol=0, atol=np.radians(TOLERANCE)
        ):
            return np.arange(self.size)
        return _nearest(mine, theirs)

    def isel(self, indexers: dict[str, ndarray]) -> "Grid":
        coords = {name: c.isel(indexers, missing_dims="ignore") for name, c in self.coords.items()}
        return replace(self, coords=coords)

    def __str__(self) -> str:
        lon = sphere.unroll(self.lon[np.isfinite(self.lon)])
        return (
            f"{' x '.join(map(str, self.shape)) or 1} cells, longitudes {lon.min():g} to "
            f"{lon.max():g}, latitudes {np.nanmin(self.lat):g} to {np.nanmax(self.lat):g}"
        )


def _nearest(known: ndarray, wanted: ndarray) -> ndarray:
    chord, index = scipy.spatial.KDTree(known).query(wanted)
    return np.where(chord <= _REACH, index, -1)


@dataclass(frozen=True)
class GridPoints:
    """Some cells of a grid. They are a model's points, in an order that no flip or shift alters."""

    grid: Grid
    cells: ndarray

    @classmethod
    def of(cls, grid: Grid, inside: ndarray) -> "GridPoints":
        """The marked cells, on the smallest part of the grid that holds them."""
        inside = inside.reshape(grid.shape)
        indexers = {dim: _span(grid, dim, inside) for dim in grid.dims}
        grid = grid.isel(indexers)
        cells = np.flatnonzero(inside[np.ix_(*indexers.values())])
        unordered = cls(grid, cells)
        along = sphere.unroll(grid.lon[cells]) if unordered._by_latitude else cells
        texts = [c.values for _, c in sorted(grid.labels.items()) if names.is_text(c.values)]
        by_name = [np.array(names.keys(text))[cells] for text in texts]
        return cls(grid, cells[np.lexsort([*by_name, along, unordered._rows])])

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def _by_latitude(self) -> bool:
        return self.grid.rectilinear or len(self.grid.dims) < 2

    @property
    def _rows(self) -> ndarray:
        if self._by_latitude:
            return np.round(self.grid.lat[self.cells], 3)
        return self.cells // self.grid.shape[-1]

    @cached_property
    def vectors(self) -> ndarray:
        # Rounding makes float32 and float64 spellings of a grid give the same basis.
        lon, lat = (np.round(degrees[self.cells], 9) for degrees in (self.grid.lon, self.grid.lat))
        return sphere.unit_vectors(sphere.wrap(lon), lat)

    @cached_property
    def neighbours(self) -> ndarray:
        return sphere.upstream_neighbours(self.vectors, self._rows)

    @cached_property
    def point_at(self) -> ndarray:
        """For each cell, its point; for a cell outside, one more than the last point."""
        points = np.full(self.grid.size, len(self))
        points[self.cells] = np.arange(len(self))
        return points

    def scatter(self, values: ndarray) -> ndarray:
        """From (..., point) to (..., *grid), with NaN outside."""
        outside = np.full((*values.shape[:-1], 1), np.nan, np.result_type(values, np.float32))
        gridded = np.concatenate([values, outside], axis=-1).take(
            self.point_at, axis=-1, mode="wrap"
        )
        return gridded.reshape((*values.shape[:-1], *self.grid.shape))

    def gather(self, gridded: ndarray) -> ndarray:
        """From (..., *grid) to (..., point)."""
        lead = gridded.shape[: gridded.ndim - len(self.grid.dims)]
        return gridded.reshape(*lead, self.grid.size).take(self.cells, axis=-1)

    def check_same_points(self, other: "GridPoints", what: str) -> None:
        """Stations may share their places with another's, and still be others."""
        if not np.array_equal(self.cells_in(other.grid, what), other.cells):
            raise InputError(
                "The points of " + what + " that share a place are in another order.",
                advice="Fit it with its points in the first one's order.",
            )

    def cells_in(self, grid: Grid, what: str) -> ndarray:
        """Where these points are on another grid, which must have them all."""
        found = grid.find(self.grid)[self.cells]
        if (lacking := self.cells[found < 0]).size:
            texts = (c.values for c in self.grid.labels.values() if names.is_text(c.values))
            name = "".join(f"{names.keys(text)[lacking[0]]!r} at " for text in texts)
            raise InputError(
                "The grid of "
                + what
                + f" lacks {len(lacking)} of the {len(self)} points needed, such "
                f"as {name}longitude {self.grid.lon[lacking[0]]:g}, latitude "
                f"{self.grid.lat[lacking[0]]:g}. It has {grid}; needed are {self.grid}.",
                advice="Give data that cover them, on the same grid and with the same names.",
            )
        return found


def _span(grid: Grid, dim: str, inside: ndarray) -> ndarray:
    """The indices along a dimension that the marked cells need."""
    others = tuple(axis for axis, other in enumerate(grid.dims) if other != dim)
    used = np.flatnonzero(inside.any(axis=others))
    if not grid.rectilinear:
        return used if len(grid.dims) == 1 else np.arange(used[0], used[-1] + 1)
    if dim not in grid.coords[grid.lon_name].dims:
        lat = grid.coords[grid.lat_name].values
        return np.flatnonzero((lat >= lat[used].min()) & (lat <= lat[used].max()))
    lon = grid.coords[grid.lon_name].values.astype(float)
    needed = sphere.unroll(lon[used])
    return np.flatnonzero(
        (lon - needed.min() + 2 * TOLERANCE) % 360 <= np.ptp(needed) + 4 * TOLERANCE
    )
