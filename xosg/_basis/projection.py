"""The .slepian verbs: basis, project, reconstruct and export."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._basis.basis import Basis
from xosg._basis.gridded_region import BasisOptions, GriddedRegion
from xosg._basis.maps import read_basis
from xosg._basis.regions import RegionLike
from xosg._coords import cf
from xosg._coords.grids import Grid
from xosg._ensemble import masks, tidy
from xosg._ensemble.axes import Axes, Finder
from xosg._ensemble.era5t import without_expver
from xosg._ensemble.fills import FillScreen
from xosg._ensemble.steps import with_times_decoded
from xosg._ensemble.tidy import Data, Gridded
from xosg._numerics.arrays import is_value
from xosg._runtime import warn
from xosg._sphere import domains, slepian
from xosg.errors import InputError

_SCREENED_MAPS = 64


def _gridded(data: Data, axes: Axes | None) -> Gridded:
    dataset = without_expver(with_times_decoded(tidy.as_dataset(data), axes, None), flag=False)
    return tidy.gridded(Finder(dataset, axes), list(dataset.data_vars))


def _at_points(variable: xr.Variable, grid: Grid, cells: ndarray) -> xr.Variable:
    """(..., _point), lazily if the variable is."""
    return xr.apply_ufunc(
        lambda x: x.reshape(*x.shape[: x.ndim - len(grid.dims)], grid.size).take(cells, axis=-1),
        variable,
        input_core_dims=[grid.dims],
        output_core_dims=[["_point"]],
        dask="parallelized",
        output_dtypes=[variable.dtype],
        dask_gufunc_kwargs={"output_sizes": {"_point": len(cells)}, "allow_rechunk": True},
        keep_attrs=False,
    )


def _ever_present(points: xr.Variable) -> xr.Variable:
    """Whether each point ever has a value. Of dask data only the first chunk is asked, lazily."""
    others = [dim for dim in points.dims if dim != "_point"]
    if points.chunks:
        points = points.isel({dim: slice(points.chunksizes[dim][0]) for dim in others})
    return xr.apply_ufunc(is_value, points, dask="allowed").any(others)


def _basis(found: Gridded, region: RegionLike, asked: BasisOptions) -> Basis:
    """The basis on the cells that data in memory or in a file have."""
    target = GriddedRegion.of(region, found.grid)
    target.check_size(asked)
    cells, usable = np.flatnonzero(target.inside), found.grid.known
    variables = {name: found.data.variables[name] for name in found.names}
    present = {}
    for name, variable in variables.items():
        if not variable.chunks:
            points = _at_points(variable, found.grid, cells)
            present[name] = _ever_present(points).values
            # Land that holds a fill would pass for part of the region.
            if screen := FillScreen.of(name, variable, "the data"):
                screen(points.values.reshape(-1, 1, 1, len(cells))[:_SCREENED_MAPS])
    empty = [name for name, mask in present.items() if not mask.any()]
    if empty and len(empty) < len(variables):
        warn(
            f"{', '.join(empty)}: missing everywhere in the region, so there is nothing to "
            "project.",
            advice="Leave out such variables with drop_vars, or choose another region.",
        )
        present = {name: mask for name, mask in present.items() if name not in empty}
    if present:
        usable[cells] = masks.common_part(np.stack(list(present.values())), list(present))
    return target.basis(asked, usable)


def basis(data: Data, region: RegionLike, asked: BasisOptions, axes: Axes | None) -> xr.DataArray:
    return _basis(_gridded(data, axes), region, asked).array()


def _all_present(*masks: ndarray) -> ndarray:
    """The common part of the masks that are not empty."""
    return np.all([mask | ~mask.any() for mask in masks], axis=0)


def _projector(values: ndarray, usable: ndarray) -> ndarray:
    matrix = np.zeros(values.shape[::-1])
    matrix[usable] = slepian.projector(values[:, usable])
    return matrix


def _coefficients(
    points: ndarray, matrix: ndarray, name: str, screen: FillScreen | None
) -> ndarray:
    """Least squares over the points that the matrix uses. A map that is wholly missing stays so."""
    dtype = np.result_type(points, np.float32)
    points, used = points.astype(dtype, copy=False), matrix.any(axis=1)
    if screen is not None:
        screen(points.reshape(-1, 1, 1, len(matrix)))
    finite = is_value(points)
    if not finite.all() or not used.all():
        blank = ~finite.any(axis=-1, keepdims=True)
        if count := int((~finite & used & ~blank).sum()):
            raise InputError(
                f"{name} has {count} missing or infinite values at cells that have data elsewhere.",
                advice="Fill them, or leave those cells out with a mask as the region.",
            )
        points = np.where(blank, np.nan, np.where(used, points, 0))
    return (points.reshape(-1, len(matrix)) @ matrix.astype(dtype)).reshape(*points.shape[:-1], -1)


def _lazy(
    function: Any,
    *arguments: xr.Variable,
    core: list[list[str]],
    out: dict[Any, int],
    dtype: Any,
    **kwargs: Any,
) -> xr.Variable:
    return xr.apply_ufunc(
        function,
        *arguments,
        input_core_dims=core,
        output_core_dims=[list(out)],
        kwargs=kwargs,
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": out, "allow_rechunk": True},
        keep_attrs=False,
    )


def _other_coords(
    data: xr.Dataset, dropped: set[Hashable], dims: set[Hashable]
) -> dict[str, xr.Variable]:
    return {
        str(name): cf.coordinate(name, variable)
        for name, variable in data.coords.variables.items()
        if name not in dropped and set(variable.dims) <= dims
    }


def _like(result: xr.Dataset, data: Data) -> Any:
    return (
        result
        if isinstance(data, xr.Dataset)
        else next(iter(result.data_vars.values())).rename(data.name)
    )


def project(data: Data, region: RegionLike, asked: BasisOptions, axes: Axes | None) -> Any:
    found = _gridded(data, axes)
    if not found.names:
        raise InputError(
            "There is no variable on a grid to project.",
            advice="For the functions alone, call .slepian.basis().",
        )
    functions = _basis(found, region, asked)
    grid_points, modes = functions.grid_points, len(functions.values)
    cells = grid_points.cells_in(found.grid, "the data")
    points = {
        name: _at_points(found.data.variables[name], found.grid, cells) for name in found.names
    }
    usable, gridded = xr.Variable("_point", np.ones(len(cells), bool)), functions.variable()
    if masks := [_ever_present(p) for p in points.values() if p.chunks]:
        usable = _lazy(
            _all_present,
            *masks,
            core=[["_point"]] * len(masks),
            out={"_point": len(cells)},
            dtype=bool,
        )
        blanked = _lazy(
            lambda mask: grid_points.scatter(np.where(mask, functions.values, np.nan)),
            usable, core=[["_point"]], out=dict(gridded.sizes), dtype=float,
        )  # fmt: skip
        gridded = gridded.copy(data=blanked.data)
    matrix = _lazy(
        lambda mask: _projector(functions.values, mask),
        usable,
        core=[["_point"]],
        out={"_point": len(cells), "mode": modes},
        dtype=float,
    )
    variables = {}
    for name, values in points.items():
        dtype = np.result_type(values.dtype, np.float32)
        variables[name] = _lazy(
            _coefficients,
            values,
            matrix,
            core=[["_point"], ["_point", "mode"]],
            out={"mode": modes},
            dtype=dtype,
            name=name,
            screen=FillScreen.of(name, found.data.variables[name], "the data"),
        )
        variables[name].attrs = cf.described(name, found.data[name].attrs)
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = _other_coords(found.data, {*found.grid.coords}, dims) | functions.mode_coords()
    if isinstance(data, xr.Dataset):
        coords |= grid_points.grid.coords | {"basis": gridded}
    attrs = cf.global_attributes(f"Slepian coefficients of {', '.join(variables)}", "projected")
    return _like(cf.dataset(variables, coords, attrs), data)


def _synthesis(coefficients: ndarray, functions: ndarray, grid_dims: int) -> ndarray:
    functions = functions.reshape(functions.shape[functions.ndim - grid_dims - 1 :])
    return np.tensordot(
        coefficients, functions.astype(np.result_type(coefficients, np.float32)), axes=1
    )


def reconstruct(data: Data, functions: xr.DataArray | xr.Dataset | None) -> Any:
    coefficients = tidy.as_dataset(data)
    source = coefficients if functions is None else functions
    if isinstance(source, xr.Dataset) and "basis" in source.variables:
        source = source["basis"].drop_vars("basis", errors="ignore")
    if not isinstance(source, xr.DataArray):
        raise InputError(
            "These coefficients carry no basis: a DataArray cannot, and ds[[...]] drops it, "
            "though drop_vars does not.",
            advice="Pass it: .slepian.reconstruct(basis).",
        )
    coefficients = _with_modes(coefficients.drop_vars("basis", errors="ignore"), "coefficients")
    source = _with_modes(source, "basis")
    if (
        "mode" in source.xindexes
        and "mode" in coefficients.xindexes
        and coefficients["mode"].isin(source["mode"].values).all()
    ):
        source = source.sel(mode=coefficients["mode"].values)
    elif source.sizes["mode"] != coefficients.sizes["mode"] or (
        "mode" in source.xindexes and "mode" in coefficients.xindexes
    ):
        raise InputError(
            f"The basis has {source.sizes['mode']} modes, which do not include the coefficients' "
            f"{coefficients.sizes['mode']}.",
            advice="Pass the basis that they were projected on.",
        )
    if all("eigenvalue" in one.coords for one in (source, coefficients)) and not np.allclose(
        source["eigenvalue"].values, coefficients["eigenvalue"].values, rtol=0, atol=1e-5
    ):
        raise InputError(
            "The basis has other eigenvalues than the coefficients, so it is not the one that "
            "they were projected on.",
            advice="Make it with the same region, bandlimit= and modes=.",
        )
    sizes = {str(dim): size for dim, size in source.sizes.items() if dim != "mode"}
    mapping = cf.mapping_encoding(source.coords.variables)
    variables = {}
    for name, variable in coefficients.data_vars.variables.items():
        if "mode" in variable.dims:
            new = _lazy(
                _synthesis, variable, source.variable, core=[["mode"], ["mode", *sizes]], out=sizes,
                dtype=np.result_type(variable.dtype, np.float32), grid_dims=len(sizes),
            )  # fmt: skip
            variables[str(name)] = xr.Variable(
                new.dims, new.data, cf.described(name, variable.attrs), mapping
            )
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = _other_coords(
        source.coords.to_dataset(), {"mode", "eigenvalue"}, dims
    ) | _other_coords(coefficients, {"mode", "eigenvalue"}, dims)
    attrs = cf.global_attributes(
        f"{', '.join(variables)} from {source.sizes['mode']} basis functions", "reconstructed"
    )
    return _like(cf.dataset(variables, coords, attrs), data)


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
