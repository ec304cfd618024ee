"""Variables that only describe others: bounds, grid mappings, cell areas and quality flags."""

import re
from collections.abc import Hashable

import xarray as xr

from xosg._coords.crs import describes_crs
from xosg._ensemble.axes import Finder

_BOUNDS = re.compile(r"(?i)_(bnds|bounds?)$")
# CF's modifiers of a standard name (appendix C), and the standard names of flags.
_DESCRIBING = re.compile(r"(_flag|standard_error|number_of_observations|detection_minimum)$")


def _named_in(variable: xr.Variable, *keys: str) -> list[str]:
    said = variable.encoding | variable.attrs
    return " ".join(str(said[key]) for key in keys if key in said).split()


def companions(data: xr.Dataset) -> set[Hashable]:
    """An ancillary variable with a plain standard name, such as pressure, is a field even so."""
    variables = data.variables
    keys = ("bounds", "climatology", "cell_measures")
    describing = {name for own in variables.values() for name in _named_in(own, *keys)}
    ancillary = {n for own in variables.values() for n in _named_in(own, "ancillary_variables")}
    return {
        name
        for name, own in variables.items()
        if name in describing
        or (name in ancillary and "standard_name" not in own.attrs)
        or "flag_meanings" in own.attrs
        or _BOUNDS.search(str(name))
        or _DESCRIBING.search(str(own.attrs.get("standard_name")))
        or describes_crs(own)
    }


def bounds_of(data: xr.Dataset, name: Hashable) -> str | None:
    """The variable that holds the two ends of each cell of a coordinate."""
    own = data[name].variable
    for key in (*_named_in(own, "bounds"), f"{name}_bnds", f"{name}_bounds"):
        found = data.variables.get(key)
        if found is not None and {*own.dims} < {*found.dims} and found.size == 2 * own.size:
            return key
    return None


def fields_of(data: xr.Dataset) -> list[Hashable]:
    """The variables that are neither companions nor, as a date or a global mean, off the grid."""
    finder = Finder(data)
    horizontal = {
        d for r in ("lat", "lon") for n in finder.candidates(r) for d in finder.dims_of(n)
    }
    variables = data.drop_vars(companions(data) & {*data.data_vars}).data_vars.variables
    most = max((own.ndim for own in variables.values()), default=0)
    floats = any(own.dtype.kind == "f" for own in variables.values())
    return [
        name
        for name, own in variables.items()
        if horizontal & {*own.dims}
        or own.ndim > 2
        or (own.ndim == most and (own.dtype.kind == "f" or not floats))
    ]
