"""How the user's variables are laid out, so that results can be given back the same way."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xosg._coords import cf, dates, quantities
from xosg._coords.grids import Grid
from xosg._coords.times import Calendar
from xosg._ensemble.tidy import Ensemble


@dataclass(frozen=True)
class VariableSpec:
    """One of the user's variables. Each combination of its `levels` is a field."""

    name: str
    dims: list[str]
    levels: dict[str, int]
    dtype: str
    attrs: dict[str, str]

    @property
    def fields(self) -> int:
        return int(np.prod(list(self.levels.values()), dtype=int))

    @property
    def is_total(self) -> bool:
        return quantities.is_total(self.name, self.attrs)

    @property
    def natural_bounds(self) -> tuple[float | None, float | None]:
        return quantities.natural_bounds(self.name, self.attrs)


@dataclass(frozen=True)
class Layout:
    quantities: list[VariableSpec]
    member: str
    members: int
    labels: list | None
    time: str
    time_dim: str
    time_attrs: dict[str, str]
    # A forecast's own coordinate (its start or its lead) is the valid time less this many stamps.
    forecast: dict[str, Any] | None
    level_coords: dict[str, xr.Variable]
    aliases: dict[str, list] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Ensemble) -> "Layout":
        source = data.data
        time, forecast = _time_names(data)
        specs = [
            VariableSpec(
                name,
                [str(dim) for dim in source[name].dims],
                {dim: source.sizes[dim] for dim in data.levels(name)},
                cf.float_type(source[name].dtype).name,
                cf.described(name, source[name].attrs, time),
            )
            for name in data.names
        ]
        levels = {dim for quantity in specs for dim in quantity.levels}
        level_coords = {
            str(name): cf.coordinate(name, variable)
            for name, variable in source.coords.variables.items()
            if set(variable.dims) <= levels
            and name not in {*data.grid.coords, "expver"}
            and (variable.dims or variable.dtype.kind in "fiuU")
        }
        attrs = cf.described(time, source[data.time].attrs)
        return cls(
            specs, data.member or "member", data.members, data.labels, time, data.time_dim,
            attrs, forecast, level_coords, data.aliases,
        )  # fmt: skip

    @property
    def names(self) -> list[str]:
        return [quantity.name for quantity in self.quantities]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(quantity.dtype for quantity in self.quantities))

    def hints(self, grid: Grid) -> dict[str, str]:
        leads = any(
            c.dims and (c.dtype.kind == "m" or dates.is_encoded_duration(c))
            for c in self.level_coords.values()
        )
        by_start = leads or self.time_attrs.get("standard_name") == "forecast_reference_time"
        return ({"start": self.time} if by_start else {}) | {
            "member": self.member,
            "time": self.time,
            "lat": grid.lat_name,
            "lon": grid.lon_name,
        }

    def slices(self) -> Iterator[tuple[VariableSpec, slice]]:
        """Each variable with its fields."""
        stop = 0
        for quantity in self.quantities:
            stop += quantity.fields
            yield quantity, slice(stop - quantity.fields, stop)

    @cached_property
    def fields(self) -> list[str]:
        """Labels such as u10 and t_850."""
        return [
            "_".join([quantity.name, *filter(None, labels)])
            for quantity in self.quantities
            for labels in itertools.product(
                *(self._labels(*level) for level in quantity.levels.items())
            )
        ]

    def _labels(self, dim: str, size: int) -> list[str]:
        values = self.level_coords[dim].values if dim in self.level_coords else np.arange(size)
        if values.dtype.kind == "m":
            return [f"{hours:g}h" for hours in values.astype("m8[s]").astype(float) / 3600]
        if size == 1 and values.dtype.kind == "f" and np.isnan(values[0]):
            return [""]
        return [f"{value:g}" if values.dtype.kind == "f" else str(value) for value in values]

    def by_field(self, values: Mapping[str, Any], default: Any = None) -> list:
        """From one value a variable to one a field."""
        return [values.get(q.name, default) for q in self.quantities for _ in range(q.fields)]

    def field_coords(self) -> dict[str, Any]:
        units = self.by_field({q.name: q.attrs.get("units", "") for q in self.quantities})
        return {
            "field": ("field", self.fields, {"long_name": "variable and level"}),
            "field_units": ("field", units, {"long_name": "units of the field"}),
        }

    def time_coordinate(self, times: np.ndarray, dim: str) -> xr.Variable:
        return cf.coordinate(self.time, xr.Variable(dim, times, self.time_attrs))

    def time_coords(self, times: np.ndarray, calendar: Calendar) -> dict[str, xr.Variable]:
        """The valid times on the user's dimension, and that dimension's own coordinate."""
        coords = {self.time: self.time_coordinate(times, self.time_dim)}
        if self.forecast:
            own = Calendar(*self.forecast["calendar"]).times(
                calendar.timestamps(times) - self.forecast["offset"]
            )
            coords[self.time_dim] = cf.coordinate(
                self.time_dim, xr.Variable(self.time_dim, own, self.forecast["attrs"])
            )
        return coords


def _time_names(data: Ensemble) -> tuple[str, dict[str, Any] | None]:
    """What to call the valid times, and how the dimension's own coordinate follows from them."""
    own = data.data.variables.get(data.time_dim)
    if data.time == data.time_dim or own is None or own.dtype.kind not in "MmO":
        return data.time, None
    calendar = Calendar.of(own.values)
    offsets = np.unique(data.timestamps - calendar.timestamps(own.values))
    if len(offsets) > 1:
        return data.time, None
    if calendar.dated and not offsets[0]:
        return data.time_dim, None
    attrs = cf.described(data.time_dim, own.attrs)
    return data.time, {
        "calendar": [calendar.name, calendar.dtype],
        "offset": int(offsets[0]),
        "attrs": attrs,
    }
