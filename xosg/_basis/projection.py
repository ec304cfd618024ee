"""The .slepian verbs: basis, project, reconstruct and export."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._basis import regional_maps
from xosg._basis.basis import Basis
from xosg._basis.gridded_region import BasisOptions, GriddedRegion
from xosg._basis.maps import read_basis
from xosg._basis.regional_maps import POINT, carried, lazily, like
from xosg._basis.regions import RegionLike
from xosg._coords import cf
from xosg._ensemble import tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data, Gridded
from xosg._runtime import warn
from xosg._sphere import domains, slepian
from xosg.errors import InputError

# Ends the name of the coordinate that holds a variable's means. Also the attribute that names
# that coordinate, and the attribute of `mode` that says that there should be one.
_MEAN = "regional_mean"
# A mean of so many standard deviations is an offset: of many maps, and of one, which may well be
# a broad anomaly. A temperature nearer 0 than the third is taken for an anomaly, however even.
_OFFSET, _LONE_OFFSET, _DEGREES_OF_ANOMALY = 3, 10, 10
_SAMPLED_MAPS = 256


def _basis(found: Gridded, region: RegionLike, asked: BasisOptions) -> Basis:
    target = GriddedRegion.of(region, found.grid)
    target.check_size(asked)
    return target.basis(asked, regional_maps.usable_cells(found, target))


def basis(data: Data, region: RegionLike, asked: BasisOptions, axes: Axes | None) -> xr.DataArray:
    return _basis(regional_maps.gridded(data, axes), region, asked).array()


def _projector(used: ndarray, functions: Basis, center: bool) -> ndarray:
    """(point, mode) for least squares. To `center`, one more column takes the mean out."""
    matrix = np.zeros(functions.values.shape[::-1])
    matrix[used] = slepian.projector(functions.values[:, used])
    if not center:
        return matrix
    areas = functions.grid_points.grid.areas[functions.grid_points.cells] * used
    shares = areas / areas.sum()
    return np.column_stack([matrix - np.outer(shares, matrix.sum(axis=0)), shares])


def _warn_of_offset(
    maps: ndarray, matrix: ndarray, functions: Basis, name: str, least: float
) -> ndarray:
    """Hands the matrix on, so that with dask data this is done when they are computed."""
    used, maps = matrix.any(axis=1), maps.reshape(-1, len(matrix))
    sample = maps[:: len(maps) // _SAMPLED_MAPS + 1, used].astype(float)
    if (sample := sample[np.isfinite(sample)]).size:
        mean, deviation = sample.mean(), sample.std()
        least = max(least, deviation * max(_OFFSET, _LONE_OFFSET / len(maps) ** 0.25))
        error = abs(mean) * np.abs(matrix.sum(axis=0) @ functions.values - 1)[used].max()
        if abs(mean) > least and error > max(deviation / 10, 1e-5 * abs(mean)):
            warn(
                f"{name} has a mean of {mean:.3g}, and the modes cannot make a constant map, so "
                f"it would come back up to {float(f'{error:.2g}'):g} wrong.",
                advice="Pass center=True, or project anomalies.",
            )
    return matrix


def _product(values: ndarray, matrix: ndarray, trailing: int = 1) -> ndarray:
    """The last axis of the values, against that of the matrix before its `trailing` ones."""
    dtype = np.result_type(values, np.float32)
    return np.tensordot(values, matrix.reshape(matrix.shape[-trailing - 1 :]).astype(dtype), 1)


def _blanked(used: ndarray, functions: Basis) -> ndarray:
    return functions.grid_points.scatter(np.where(used, functions.values, np.nan))


def project(
    data: Data, region: RegionLike, asked: BasisOptions, center: bool, axes: Axes | None
) -> Any:
    found = regional_maps.gridded(data, axes, "project")
    functions, center = _basis(found, region, asked), bool(center)
    cells = functions.grid_points.cells_in(found.grid, "the data")
    maps, used = regional_maps.complete_maps(found, cells, found.grid.known)
    columns = {"mode": len(functions.modes) + center}
    shape = {POINT: len(cells)} | columns
    matrix = lazily(
        partial(_projector, functions=functions, center=center), used, into=shape, dtype=float
    )
    variables, coords = {}, functions.mode_coords()
    for name, points in maps.items():
        own, attrs = matrix, cf.described(name, found.data[name].attrs)
        if not center:
            least = _DEGREES_OF_ANOMALY * ("temperature" in attrs.get("units_metadata", ""))
            check = partial(_warn_of_offset, functions=functions, name=name, least=least)
            if matrix.chunks:
                sample, over = regional_maps.first_chunk(points), [*points.dims, "mode"]
                own = lazily(check, sample, matrix, over=over, into=shape, dtype=float)
            else:  # called from here, the warning points at the user's line
                check(points.values, matrix.values)
        result = lazily(_product, points, own, over=shape, into=columns)
        if center:
            mean = attrs | {"long_name": f"regional mean of {attrs['long_name']}"}
            coords[f"{name}_{_MEAN}"] = xr.Variable(result.dims[:-1], result.data[..., -1], mean)
            coords["mode"].attrs[_MEAN] = "taken out"
            result, attrs = result[..., :-1], attrs | {_MEAN: f"{name}_{_MEAN}"}
        variables[name] = xr.Variable(result.dims, result.data, attrs)
    coords = carried(found.data.coords.variables, variables, *found.grid.coords) | coords
    if isinstance(data, xr.Dataset):
        gridded = functions.variable()
        blank = partial(_blanked, functions=functions)
        gridded.data = lazily(blank, used, into=gridded.sizes, dtype=float).data
        coords |= functions.grid_points.grid.coords | {"basis": gridded}
    attrs = cf.global_attributes(f"Slepian coefficients of {', '.join(variables)}", "projected")
    return like(cf.dataset(variables, coords, attrs), data)


def _matching(functions: xr.DataArray, coefficients: xr.Dataset) -> xr.DataArray:
    """The functions that these coefficients are of."""
    labelled = "mode" in functions.xindexes and "mode" in coefficients.xindexes
    if labelled and coefficients["mode"].isin(functions["mode"].values).all():
        functions = functions.sel(mode=coefficients["mode"].values)
    elif labelled or functions.sizes["mode"] != coefficients.sizes["mode"]:
        raise InputError(
            f"The basis has {functions.sizes['mode']} modes, which do not include the "
            f"coefficients' {coefficients.sizes['mode']}.",
            advice="Pass the basis that they were projected on.",
        )
    if all("eigenvalue" in one.coords for one in (functions, coefficients)) and not np.allclose(
        functions["eigenvalue"].values, coefficients["eigenvalue"].values, rtol=0, atol=1e-5
    ):
        raise InputError(
            "The basis has other eigenvalues than the coefficients, so it is not the one that they "
            "were projected on.",
            advice="Make it with the same region, bandlimit= and modes=.",
        )
    return functions


def _regional_mean(coefficients: xr.Dataset, name: str) -> xr.Variable | None:
    attrs = coefficients[name].attrs
    mean = coefficients.variables.get(attrs.get(_MEAN, f"{name}_{_MEAN}"))
    if mean is None and _MEAN in attrs | coefficients["mode"].attrs:
        warn(
            f"{name} was projected with center=True but has lost its coordinate {name}_{_MEAN}, as "
            "happens in averaging or subtracting. Its maps come back without their regional mean.",
            advice="Average or subtract the maps, before projecting or after reconstructing.",
        )
    return mean


def reconstruct(data: Data, functions: xr.DataArray | xr.Dataset | None) -> Any:
    coefficients = tidy.as_dataset(data)
    source = coefficients if functions is None else functions
    if isinstance(source, xr.Dataset) and "basis" in source.variables:
        source = source["basis"].drop_vars("basis", errors="ignore")
    if not isinstance(source, xr.DataArray):
        raise InputError(
            "These coefficients carry no basis: a DataArray cannot, and ds[[...]] drops it, though "
            "drop_vars does not.",
            advice="Pass it: .slepian.reconstruct(basis).",
        )
    coefficients = _with_modes(coefficients.drop_vars("basis", errors="ignore"), "coefficients")
    source = _matching(_with_modes(source, "basis"), coefficients)
    sizes = {dim: size for dim, size in source.sizes.items() if dim != "mode"}
    mapping, variables = cf.mapping_encoding(source.coords.variables), {}
    for name, own in coefficients.data_vars.variables.items():
        if "mode" in own.dims:
            synthesis = partial(_product, trailing=len(sizes))
            maps = lazily(synthesis, own, source.variable, over=["mode", *sizes], into=sizes)
            if (mean := _regional_mean(coefficients, str(name))) is not None:
                maps = maps + mean
            attrs = cf.described(name, own.attrs)
            variables[str(name)] = xr.Variable(maps.dims, maps.data, attrs, mapping)
    coords = {**source.coords.variables, **coefficients.coords.variables}
    means = [name for name in coords if str(name).endswith(_MEAN)]
    title = f"{', '.join(variables)} from {source.sizes['mode']} basis functions"
    coords = carried(coords, variables, "mode", "eigenvalue", *means)
    return like(cf.dataset(variables, coords, cf.global_attributes(title, "reconstructed")), data)


def _with_modes(data: Any, what: str) -> Any:
    if "mode" not in data.dims and "mode" not in data.coords:
        raise InputError(
            f"The {what} have no dimension 'mode', only {list(data.dims)}.",
            advice="Get them from .slepian.project or .basis.",
        )
    return data if "mode" in data.dims else data.expand_dims("mode")


def to_shcoeffs(data: Data, mode: int) -> Any:
    """Solve the problem again, and express the stored function in its solutions."""
    from pyshtools import SHCoeffs

    array = data["basis"] if isinstance(data, xr.Dataset) and "basis" in data.variables else data
    if not (
        isinstance(array, xr.DataArray)
        and {"domain", "bandlimit"} <= array.attrs.keys()
        and "mode" in array.dims
    ):
        raise InputError(
            "This is not a Slepian basis with its attributes.",
            advice="Call to_shcoeffs on the result of .slepian.basis().",
        )
    stored = read_basis(array)
    if mode not in stored.modes:
        raise InputError(
            f"There is no mode {mode!r}: they run from {stored.modes.min()} to "
            f"{stored.modes.max()}.",
            advice="Pass one of those.",
        )
    functions = slepian.concentrate(
        domains.parse(array.attrs["domain"]), int(array.attrs["bandlimit"])
    )
    # Functions of nearly equal eigenvalue may have come out mixed on another machine.
    count = int((functions.eigenvalues >= functions.eigenvalues[mode] * (1 - 1e-4)).sum())
    values, wanted = (
        functions.evaluate(stored.grid_points.vectors, count),
        stored.values[stored.modes == mode][0],
    )
    mixture = np.zeros(count)
    mixture[mode] = np.sign(values[mode] @ wanted)
    mixture += np.linalg.lstsq(values.T, wanted - mixture @ values, rcond=1e-6)[0]
    return SHCoeffs.from_array(functions.harmonics(mixture), normalization="ortho")
