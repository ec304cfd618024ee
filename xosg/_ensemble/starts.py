"""Forecasts from several starts, taken apart into one ensemble for each."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xosg._advice import axis
from xosg._coords import cf, dates, names
from xosg._coords.times import Calendar, Timeline
from xosg._ensemble import tidy
from xosg._ensemble.axes import Axes, Finder
from xosg._ensemble.companions import fields_of
from xosg._ensemble.steps import with_times_decoded
from xosg._ensemble.tidy import Data
from xosg.errors import InputError

# The names of a start that has no leads beside it to show what it is.
_NAMES = ("forecast_reference_time", "init", "init_time", "reftime", "start", "start_time")
_VALID = "valid_time"


@dataclass(frozen=True)
class Forecast:
    data: xr.Dataset  # along one axis of valid times
    time: str
    start: int
    lagged: bool = False  # whether some of its members started earlier

    @property
    def timestamps(self) -> np.ndarray:
        return _timestamps(self.data[self.time].values)

    @property
    def span(self) -> list[int]:
        return [self.start, int(self.timestamps.min()), int(self.timestamps.max())]

    def isel(self, steps: np.ndarray) -> "Forecast":
        return replace(self, data=self.data.isel({self.data[self.time].dims[0]: steps}))


@dataclass(frozen=True)
class Table:
    """Data with a coordinate of starts: on its own dimension, along time, or along the members."""

    data: xr.Dataset
    start: str
    member: Hashable
    axes: Axes

    @property
    def timestamps(self) -> np.ndarray:
        return _timestamps(self.data[self.start].values)

    @property
    def calendar(self) -> Calendar:
        return Calendar.of(self.data[self.start].values)

    @property
    def only_start(self) -> int | None:
        found = np.unique(self.timestamps)
        return int(found[0]) if len(found) == 1 else None

    def forecasts(self) -> list[Forecast]:
        """In order of time. Starts that overlap, and share no member, are one lagged ensemble."""
        groups: list[list[Forecast]] = []
        for forecast in self._by_start():
            group = groups[-1] if groups else []
            taken = {label for one in group for label in self.labels(one)}
            meets = group and np.isin(forecast.timestamps, group[0].timestamps).any()
            if meets and taken.isdisjoint(self.labels(forecast)):
                group.append(forecast)
            else:
                groups.append([forecast])
        if not groups:
            raise InputError("No forecast has any value.", advice="Check the selection.")
        return [self._lagged(group) for group in groups]

    def apart(self) -> list[Forecast]:
        """Its forecasts, if they cannot be one record: they overlap, or differ in their members."""
        try:
            found = self.forecasts() if self.only_start is None else []
        except InputError:
            return []
        if len(found) < 2:
            return [one for one in found if one.lagged]
        if min(len(one.timestamps) for one in found) < 2:
            return []
        timestamps = np.sort(np.concatenate([one.timestamps for one in found]))
        if not np.diff(timestamps).all() or any(one.lagged for one in found):
            return found
        try:
            timeline = Timeline.of(self.calendar, timestamps)
        except InputError:  # some fall between the others' steps
            return found
        # Where starts adjoin, members could continue, and those that are lacking are a fault.
        differ = any(self.labels(one) != self.labels(found[0]) for one in found)
        return found if differ and len(timeline.spans) >= len(found) else []

    def spans(self, timestamps: np.ndarray) -> list[list[int]]:
        """For each start of a record with these times: it, and its first and last valid time.

        None at all if any has a single step, as each of a reanalysis does. No value is read.
        """
        start = self.data.variables[self.start]
        marker = start.dims, self.timestamps.reshape(start.shape)
        bare = self.data.coords.to_dataset().assign_coords(_start=marker)
        try:
            flat, time = tidy.on_one_time_axis(bare, self.axes)
        except InputError:
            return []
        if time is None or not {*flat["_start"].dims} <= {*flat[time].dims}:
            return []
        valid = pd.Series(_timestamps(flat[time].values))
        owners = np.broadcast_to(flat["_start"].values, valid.shape)
        kept = valid.isin(timestamps).to_numpy()
        ends = valid[kept].groupby(owners[kept]).agg(["min", "max"]).reset_index().to_numpy()
        whole = kept.sum() == len(timestamps) and (ends[:, 1] < ends[:, 2]).all()
        return ends.tolist() if whole else []

    def labels(self, forecast: Forecast) -> list[str]:
        if self.member in self.data[self.start].dims:  # each start may number its own from 0
            return [str(forecast.start)]
        return names.keys(forecast.data[self.member].values)

    def _by_start(self) -> Iterator[Forecast]:
        data, starts = self.data, self.data.variables[self.start]
        if self.member not in data.coords:
            data = data.assign_coords({self.member: np.arange(data.sizes[self.member])})
        for start in np.unique(timestamps := self.timestamps).tolist():
            rows, own = np.flatnonzero(timestamps == start), data
            if starts.dims:
                (dim,) = starts.dims
                on_its_own = dim != self.member and len(rows) == 1
                own = data.isel({dim: rows[0] if on_its_own else rows})
                own = own.assign_coords({self.start: starts.to_base_variable()[rows[0]]})
            own, time = tidy.on_one_time_axis(own, self.axes)
            if time is None or own[time].ndim != 1:
                raise InputError(
                    f"Found no leads or valid times beside the starts in {self.start!r}.",
                    advice="Give the leads a coordinate with units, such as days or months.",
                )
            for dim, other in ((self.member, own[time].dims[0]), (own[time].dims[0], self.member)):
                own = _without_padding(own, dim, other)
            if own.sizes[self.member]:
                yield Forecast(own, time, start)

    def _lagged(self, group: list[Forecast]) -> Forecast:
        """At the valid times that all have, with the start and the leads of the latest."""
        if len(group) == 1:
            return group[0]
        shared = group[0].timestamps
        for one in group:
            shared = np.intersect1d(shared, one.timestamps)
        parts = [
            one.isel(np.intersect1d(one.timestamps, shared, return_indices=True)[1]).data
            for one in group[::-1]
        ]
        data = xr.concat(
            parts, self.member, "minimal", "minimal", compat="override", join="override"
        )
        if not data.indexes[self.member].is_unique:
            data = data.assign_coords({self.member: np.arange(data.sizes[self.member])})
        return replace(group[-1], data=data.sortby(self.member), lagged=True)


def _timestamps(times: np.ndarray) -> np.ndarray:
    return Calendar.of(times).timestamps(times.ravel())


def _without_padding(data: xr.Dataset, dim: Hashable, other: Hashable) -> xr.Dataset:
    """Less the places along `dim` that hold no value. One place along `other` clears most."""
    fields = [data.variables[n] for n in fields_of(data) if {dim, other} <= {*data[n].dims}]
    if not fields or not data.sizes[other]:
        return data

    def empty(field: xr.Variable) -> np.ndarray:
        return np.asarray(field.isnull().all([d for d in field.dims if d != dim]).values)

    suspects = np.flatnonzero(empty(fields[0].isel({other: data.sizes[other] // 2})))
    for field in fields:
        suspects = suspects[empty(field.isel({dim: suspects}))] if len(suspects) else suspects
    kept = np.setdiff1d(np.arange(data.sizes[dim]), suspects)
    return data.isel({dim: kept}) if len(suspects) else data


def without_start(axes: Axes | None) -> Axes | None:
    """The roles that remain once the starts are apart."""
    return {k: v for k, v in axes.items() if k != "start"} if names_start(axes) and axes else axes


def names_start(axes: Axes | None) -> bool:
    return hasattr(axes, "items") and "start" in (axes or {})


def table_of(given: Data, axes: Axes | None, hints: Axes | None = None) -> Table | None:
    """None if the data name no start, or if their starts are to be the steps."""
    data, named = tidy.as_dataset(given), (axes or {})["start"] if names_start(axes) else None
    axes, hints = without_start(axes), hints or {}
    finder = Finder(data, axes, {k: v for k, v in hints.items() if k == "member"})
    if not named and (finder.time_is_given or hints.get("start", _VALID) != _VALID):
        return None
    data = _with_years_as_dates(with_times_decoded(data, axes, None))
    coords = data.coords.variables
    leads = dates.leads_among(coords).values()
    starts = [
        str(name)
        for name, own in coords.items()
        if own.ndim <= 1 and own.size and cf.is_dated(own.values) and own.notnull().all()
        and (name == named if named else _may_be_start(name, own, [*leads]))
    ]  # fmt: skip
    if named and not starts:
        raise InputError(
            axis("start", named) + " does not name a coordinate of dates along one dimension. "
            f"The data have {sorted(map(str, coords))}.",
            advice="Name the one that holds the time at which each forecast starts.",
        )
    starts = [name for name in starts if name in data.dims] or starts
    if len(starts) != 1 or (label := finder.member()) is None:
        return None
    return Table(data, starts[0], finder.dims_of(label)[0], axes or {})


def _may_be_start(name: Hashable, own: xr.Variable, leads: list[xr.Variable]) -> bool:
    if name == _VALID:  # as a start plus a lead, it may have kept the start's attributes
        return False
    if name in _NAMES or own.attrs.get("standard_name") == _NAMES[0]:
        return True
    valid = own.attrs.get("standard_name") == "time"
    return not valid and any(lead.ndim == 1 and lead.dims != own.dims for lead in leads)


def _with_years_as_dates(data: xr.Dataset) -> xr.Dataset:
    """climpred takes a start that is a whole number for 1 January of that year."""
    init, leads = data.variables.get("init"), dates.leads_among(data.coords.variables)
    if init is None or init.dtype.kind not in "iuf" or not leads or (init.values % 1).any():
        return data
    first = (init.values.astype(int) - 1970).astype("M8[Y]").astype("M8[s]")
    return data.assign_coords(init=(init.dims, first))
