"""The grid of a variable: from its latitude and longitude, a rotated pole or a projection."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xosg._advice import Phrase, in_python
from xosg._coords import crs, units
from xosg._coords.grids import Grid
from xosg._ensemble.axes import Finder
from xosg._ensemble.fixed import held_fixed
from xosg._numerics.arrays import is_value
from xosg._sphere import sphere
from xosg._sphere.domains import TOLERANCE
from xosg.errors import InputError

_DISTANCE = re.compile(r"(?i)\b(km|(kilo)?met(re|er)s|easting|northing)\b")
_ROTATED = "rotated_latitude_longitude"


def placed(finder: Finder, names: list[str], lat: str, lon: str) -> tuple[xr.Dataset, Grid]:
    """The data with true positions, and the grid of these variables."""
    data, variable = finder.data, names[0]
    for name in (lat, lon):
        if name not in data.variables:
            raise InputError(
                f"The dimension {name} has no values.",
                advice=in_python("Add them with assign_coords."),
            )
        data = held_fixed(data.set_coords(name), name, finder.time_and_member_dims(), TOLERANCE)
    mapping = finder.mapping(variable)
    unused = [
        n for n, v in data.variables.items() if "grid_mapping_name" in v.attrs and n != mapping
    ]
    data = data.drop_vars(unused).set_coords([mapping] if mapping else [])
    kind = data[mapping].attrs.get("grid_mapping_name") if mapping else None
    plane = (lat, lon) == finder.plane(variable) and not _says_latitude(data[lat])
    lengths = [name for name in (lat, lon) if _is_length(data[name])]
    if not lengths and (
        (lat, lon) == finder.rotated(data[variable].dims) or (plane and kind == _ROTATED)
    ):
        data, lat, lon = _unrotated(data, lat, lon, mapping if kind == _ROTATED else None)
    elif (
        mapping
        and (plane or lengths)
        and (positions := crs.grid_positions(data[mapping], data[lon], data[lat]))
    ):
        data, lat, lon = _with_positions(data, *positions)
        # Cells off the Earth, as at the corners of a satellite's view, have no position by right.
        return data, Grid.of(data, lat, lon, data[variable].dims)
    elif lengths:
        raise InputError(
            f"{lengths[0]} is a distance on a projection, not degrees, and no grid_mapping says "
            "which projection.",
            advice=in_python(
                "Add the grid mapping; or add 2-D latitude and longitude with assign_coords, "
                "and leave them out of " + Phrase("axes=.", "--axis.")
            ),
        )
    grid = Grid.of(data, lat, lon, data[variable].dims)
    _check_placed(data, names, grid)
    return _without_repeated_column(data, grid)


def _says_latitude(coordinate: xr.DataArray) -> bool:
    attrs = coordinate.attrs
    return attrs.get("standard_name") == "latitude" or "north" in str(attrs.get("units")).lower()


def _is_length(coordinate: xr.DataArray) -> bool:
    own = str(coordinate.attrs.get("units", ""))
    if own.lower().startswith(("deg", "rad", "°")):
        return False
    on_plane = str(coordinate.attrs.get("standard_name")).startswith("projection_")
    described = not own and _DISTANCE.search(str(coordinate.attrs.get("long_name")))
    return on_plane or bool(described) or units.size_in(own, "m") is not None


def _with_positions(
    data: xr.Dataset, lon: xr.Variable, lat: xr.Variable
) -> tuple[xr.Dataset, str, str]:
    names = ("true_lat", "true_lon") if data.variables.keys() & {"lat", "lon"} else ("lat", "lon")
    return data.assign_coords({names[0]: lat, names[1]: lon}), *names


def _unrotated(
    data: xr.Dataset, lat: str, lon: str, mapping: Hashable | None
) -> tuple[xr.Dataset, str, str]:
    """Add true positions to a rotated-pole grid, if its pole is known."""
    data = data.assign_coords({
        lat: data[lat].assign_attrs(standard_name="grid_latitude"),
        lon: data[lon].assign_attrs(standard_name="grid_longitude"),
    })  # fmt: skip
    attrs = data[mapping].attrs if mapping else {}
    if not {"grid_north_pole_longitude", "grid_north_pole_latitude"} <= attrs.keys():
        return data, lat, lon
    # CF puts the true north pole at this rotated longitude; move_pole puts it at 180.
    turn = 180 - float(attrs.get("north_pole_grid_longitude", 0))
    sizes = {**data[lat].sizes, **data[lon].sizes}
    x, y = (data.variables[name].set_dims(sizes).values for name in (lon, lat))
    pole = float(attrs["grid_north_pole_longitude"]), float(attrs["grid_north_pole_latitude"])
    true_lon, true_lat = sphere.lon_lat(sphere.move_pole(sphere.unit_vectors(x + turn, y), *pole))
    return _with_positions(
        data, xr.Variable(tuple(sizes), true_lon), xr.Variable(tuple(sizes), true_lat)
    )


def _check_placed(data: xr.Dataset, names: list[str], grid: Grid) -> None:
    """Only cells with no data may have no position, as land in some ocean grids."""
    unplaced = ~grid.known
    if not unplaced.any():
        return
    lacking = " and ".join(
        n for n in (grid.lat_name, grid.lon_name) if not np.isfinite(grid.coords[n].values).all()
    )
    problem = f"{lacking} is missing (NaN) at {unplaced.sum()} of {grid.size} cells."
    advice = "Give them their positions, or drop them"
    if grid.rectilinear or unplaced.all():
        raise InputError(
            problem,
            advice=in_python(
                f"{advice}. If a Zarr store has the fill value 0, it turns every 0 into NaN, in "
                "the data too: open it with xarray.open_zarr(path, mask_and_scale=False), and "
                "delete the _FillValue attributes."
            ),
        )
    for variable in (data.variables[name] for name in names if name != "_whole"):
        first = variable.isel({dim: 0 for dim in variable.dims if dim not in grid.dims})
        if variable.dtype.kind == "f" and is_value(grid.flat(first))[unplaced].any():
            raise InputError(
                problem,
                advice=in_python(
                    f"{advice}, as with ds.where(ds.{grid.lat_name}.notnull() & "
                    f"ds.{grid.lon_name}.notnull())."
                ),
            )


def _without_repeated_column(data: xr.Dataset, grid: Grid) -> tuple[xr.Dataset, Grid]:
    """Longitude 360 repeats 0. Stations along one parallel, though, may share a longitude."""
    lon = grid.coords[grid.lon_name]
    if grid.rectilinear and lon.ndim and (len(grid.dims) > 1 or grid.lon_name in data.xindexes):
        _, first = np.unique(np.round(sphere.unroll(lon.values), 4), return_index=True)
        if len(first) < lon.size:
            indexers = {str(lon.dims[0]): np.sort(first)}
            return data.isel(indexers), grid.isel(indexers)
    return data, grid
