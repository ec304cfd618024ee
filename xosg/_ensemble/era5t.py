"""ERA5T: the provisional data, of experiment version 5, that ECMWF later makes final."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._coords import names
from xosg._ensemble.axes import Finder

# What cfgrib calls the version, when it is asked for it as a coordinate or as an attribute.
_COORDINATES = ("expver", "experimentVersionNumber")
_ATTRIBUTES = ("GRIB_expver", "GRIB_experimentVersionNumber")


def is_provisional(versions: object) -> ndarray:
    given = np.asarray(versions)
    return np.reshape([key.lstrip("0") == "5" for key in names.keys(given)], given.shape).astype(
        bool
    )


def provisional_steps(data: xr.Dataset, time: str) -> ndarray:
    """Whether any variable, member or level of each step is provisional."""
    late = np.zeros(data[time].shape, bool)
    for versions in (data.variables[name] for name in _COORDINATES if name in data.variables):
        own = xr.Variable(versions.dims, is_provisional(versions.values))
        late |= own.any([dim for dim in own.dims if dim not in data[time].dims]).values
    stated = [
        v.attrs[key] for v in data.data_vars.values() for key in v.attrs.keys() & {*_ATTRIBUTES}
    ]
    # An attribute tells only of a file's first message, so a coordinate overrules it.
    return late if data.variables.keys() & {*_COORDINATES} else late | is_provisional(stated).any()


def flagged(data: xr.Dataset, dims: Sequence[Hashable], late: ndarray) -> xr.Dataset:
    """With the version as the CDS gives it, as a label along time."""
    return data.assign_coords(expver=(tuple(dims), np.where(late, "0005", "0001")))


def without_expver(data: xr.Dataset, flag: bool) -> xr.Dataset:
    """Fold ERA5's `expver` dimension, final data first; if `flag`, into a label along time."""
    if "expver" not in data.dims:
        return data
    versions = np.atleast_1d(data["expver"].values).astype(int)
    layers = [data.isel(expver=index, drop=True) for index in np.argsort(versions)]
    folded = layers[0].copy()
    layered = [name for name, variable in data.data_vars.items() if "expver" in variable.dims]
    for layer in layers[1:]:
        folded.update({name: folded[name].fillna(layer[name]) for name in layered})
    finder = Finder(folded)
    if not flag or (time := finder.time()) is None:
        return folded
    late = xr.Variable((), versions.min() != 1)
    for name in layered:
        filled = layers[0][name].variable.isnull() & folded[name].variable.notnull()
        late = late | filled.any([dim for dim in filled.dims if dim not in finder.dims_of(time)])
    return flagged(folded, late.dims, late.values)
