"""Finding the member, time and position axes: by argument, by CF attribute, then by name."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property

import xarray as xr

from xosg._advice import Phrase, axis
from xosg._coords import dates, units
from xosg._coords.cf import is_dated
from xosg._coords.crs import describes_crs
from xosg.errors import InputError

Axes = Mapping[str, str]

NAMES = {
    "member": (
        *("number", "member", "member_id", "realization", "realisation", "ens", "ensemble"),
        *("ensemble_member", "ens_member", "members", "mem", "variant_label"),
    ),
    "time": ("valid_time", "time", "forecast_reference_time", "date", "year", "times", "step"),
    "lat": ("lat", "latitude", "lats", "nav_lat", "xlat", "tlat"),
    "lon": ("lon", "longitude", "lons", "long", "nav_lon", "xlong", "tlong"),
}
_CF_KEYS = {"time": "time", "lat": "latitude", "lon": "longitude"}
_PLANE = {"y": ("y", "yc", "ygrid", "northing"), "x": ("x", "xc", "xgrid", "easting")}
_ROTATED = ("grid_latitude", "grid_longitude")


class Finder:
    """Looks for axes in one Dataset. `hints` are names that were right for earlier data."""

    def __init__(
        self, data: xr.Dataset, axes: Axes | None = None, hints: Axes | None = None
    ) -> None:
        self.data = data
        present = {*data.variables, *data.dims}
        if axes is not None and (not isinstance(axes, Mapping) or axes.keys() - NAMES.keys()):
            raise InputError(
                Phrase("axes= is a dict with keys among", "The ROLE of --axis is one of")
                + f" {list(NAMES)}; got {axes!r}.",
                advice="Give one of those roles, as in " + axis("member", "run") + ".",
            )
        for role, name in (axes or {}).items():
            if name not in present:
                raise InputError(
                    Phrase("axes=", "--axis")
                    + f" gives {name!r} for {role}, but the data have only "
                    f"{sorted(map(str, {*data.coords, *data.dims}))}.",
                    advice="Give one of those names.",
                )
        self.given = {role: name for role, name in (hints or {}).items() if name in present}
        self.given |= axes or {}
        # A hinted time gives way to valid times, unless it was a forecast's start by choice.
        by_start = self.given.pop("start", None) is not None
        self.time_is_given = by_start or "time" in (axes or {})

    @cached_property
    def _by_attribute(self) -> dict[str, list[Hashable]]:
        """By cf-xarray's criteria. Its accessor tries every axis, which is slow over many files."""
        from cf_xarray.criteria import coordinate_criteria

        criteria = {role: coordinate_criteria[key] for role, key in _CF_KEYS.items()}
        criteria["member"] = {"standard_name": ("realization",)}
        variables = sorted(self.data.variables.items(), key=lambda item: str(item[0]))
        return {
            role: [
                name
                for name, own in variables
                if any(key in own.attrs and str(own.attrs[key]) in signs[key] for key in signs)
            ]
            for role, signs in criteria.items()
        }

    def dims_of(self, name: Hashable) -> tuple[Hashable, ...]:
        return self.data.variables[name].dims if name in self.data.variables else (name,)

    def candidates(self, role: str) -> list[str]:
        """The names that may be this axis, likeliest first."""
        if role in self.given:
            return [self.given[role]]
        present = dict.fromkeys((*self.data.variables, *self.data.dims))
        named = [name for usual in NAMES[role] for name in present if str(name).lower() == usual]
        found = dict.fromkeys([*self._by_attribute[role], *named])
        return [str(name) for name in found if self._standard_name(name) not in _ROTATED]

    def _standard_name(self, name: Hashable) -> str | None:
        variable = self.data.variables.get(name)
        return None if variable is None else variable.attrs.get("standard_name")

    def rotated(self, dims: Iterable[Hashable]) -> tuple[str, str] | None:
        """The latitude and longitude about a rotated pole, among these dimensions."""
        found = {self._standard_name(name) or name: str(name) for name in dims}
        lat, lon = (
            found.get(_ROTATED[0], found.get("rlat")),
            found.get(_ROTATED[1], found.get("rlon")),
        )
        return (lat, lon) if lat and lon else None

    def time(self) -> str | None:
        """The variable that holds valid times, or else whatever counts the steps."""
        if "time" in self.given and (
            self.time_is_given or self.given["time"] in self.data.variables
        ):
            return self.given["time"]
        dated = [
            str(name)
            for name, variable in self.data.coords.variables.items()
            if variable.ndim == 1 and variable.dtype.kind in "MO" and is_dated(variable[:1].values)
        ]
        names = [*self.candidates("time"), *(dated if len(dated) == 1 else [])]
        names = [name for name in names if not name.endswith(("_bnds", "_bounds"))]
        leads = [
            str(n) for n, c in dates.leads_among(self.data.coords.variables).items() if c.ndim == 1
        ]
        names = names or (leads if len(leads) == 1 else [])

        def preference(name: str) -> tuple[bool, ...]:
            valid = name == "valid_time" or self._standard_name(name) == "time"
            is_reference = self._standard_name(name) == "forecast_reference_time"
            return not self.dims_of(name), not valid, name not in dated, is_reference

        return min(names, key=preference, default=None)

    def member(self) -> str | None:
        """The coordinate, or bare dimension, along which members lie."""
        along = [name for name in self.candidates("member") if len(self.dims_of(name)) == 1]
        dims = {self.dims_of(name)[0] for name in along}
        if len(dims) > 1:
            raise InputError(
                f"Members could lie along any of {sorted(map(str, dims))}.",
                advice="Say which, with " + axis("member", along[0]) + ".",
            )
        return along[0] if along else None

    def position(self, variable: Hashable) -> tuple[str, str] | None:
        """The latitude and longitude of a variable."""
        array = self.data.variables[variable]
        declared = str(array.attrs.get("coordinates", array.encoding.get("coordinates"))).split()
        found = []
        for role in ("lat", "lon"):
            names = [
                name
                for name in self.candidates(role)
                if name in self.data.variables and set(self.dims_of(name)) <= set(array.dims)
            ]
            names = [name for name in names if self.dims_of(name)] or names
            # Arithmetic with a coordinate passes its attributes on to the result.
            names = [name for name in names if name in self.data.coords] or names
            names = [name for name in names if name in declared] or names
            if not all(
                _same(self.data.variables[names[0]], self.data.variables[n]) for n in names[1:]
            ):
                raise InputError(
                    f"The {role} of {variable} could be any of {names}.",
                    advice="Say which, with " + axis(role, names[0]) + ".",
                )
            found += names[:1]
        if len(found) == 2:
            return found[0], found[1]
        return self.rotated(array.dims) or self.plane(variable)

    def mapping(self, variable: Hashable) -> str | None:
        """The variable that describes this one's coordinate system."""
        array, variables = self.data.variables[variable], self.data.variables
        declared = str(array.attrs.get("grid_mapping", array.encoding.get("grid_mapping")))
        mappings = [str(name) for name, own in variables.items() if describes_crs(own)]
        if named := [word for word in declared.replace(":", " ").split() if word in mappings]:
            return named[0]
        # Arithmetic can drop the attribute. Plain degrees then need no mapping.
        kinds = {name: variables[name].attrs.get("grid_mapping_name") for name in mappings}
        rotated = [name for name, kind in kinds.items() if kind == "rotated_latitude_longitude"]
        needed = mappings if len(mappings) == 1 and self._xy(variable) else []
        return next(iter(rotated or needed), None)

    def _xy(self, variable: Hashable) -> tuple[str, str] | None:
        dims, found = {*self.dims_of(variable)}, []
        for letter, spellings in _PLANE.items():
            found += [
                str(name)
                for name, own in self.data.coords.variables.items()
                if {*own.dims} <= dims
                and (
                    str(self._standard_name(name)).startswith(f"projection_{letter}_")
                    or str(name).lower() in spellings
                    or (own.attrs.get("axis") == letter.upper() and name not in self._degrees)
                )
            ][:1]
        return (found[0], found[1]) if len(found) == 2 else None

    @cached_property
    def _degrees(self) -> set[Hashable]:
        return {
            name
            for role in ("lat", "lon")
            for name in self.data.coords
            if name in self._by_attribute[role] or str(name).lower() in NAMES[role]
        }

    def plane(self, variable: Hashable) -> tuple[str, str] | None:
        """The y and x of a variable, if a grid mapping or their units say what they are."""
        found = self._xy(variable)
        if found is None or self.mapping(variable):
            return found
        own = self.data.variables[found[0]].attrs
        return found if units.size_in(own.get("units"), "m") else None

    def time_and_member_dims(self) -> set[Hashable]:
        time = self.time()
        members = [name for name in self.candidates("member") if len(self.dims_of(name)) == 1]
        return {dim for name in [*members, *([time] if time else [])] for dim in self.dims_of(name)}


def finder_for(data: xr.Dataset, axes: Axes | None) -> Finder:
    """A Finder that is told those of the axes which the data have."""
    if isinstance(axes, Mapping):
        axes = {role: name for role, name in axes.items() if name in {*data.variables, *data.dims}}
    return Finder(data, axes)


def _same(first: xr.Variable, second: xr.Variable) -> bool:
    return bool(not (abs(first - second) > 1e-4).any())
