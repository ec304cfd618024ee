"""One axis of valid times, from whatever holds time: numbers, text, or starts and leads."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xosg._advice import Phrase, axis, in_python
from xosg._coords import dates
from xosg._coords.cf import is_dated
from xosg._coords.times import Calendar
from xosg._ensemble.axes import Axes, Finder
from xosg._ensemble.companions import companions
from xosg._ensemble.fixed import held_fixed
from xosg.errors import InputError, OverlappingForecastsError

_CHUNK_VALUES = 2**23
_REFERENCE = "forecast_reference_time"


def with_times_decoded(data: xr.Dataset, axes: Axes | None, hints: Axes | None) -> xr.Dataset:
    """Coordinates of time as dates or durations. A data variable in days stays data."""
    named = Finder(data, axes, hints).candidates("time")
    decoded = {}
    for name, variable in data.variables.items():
        if name not in data.coords and (name not in named or variable.ndim > 2):
            continue
        new: xr.Variable | None = None
        if dates.is_encoded_date(variable):
            try:
                new = dates.dates(name, variable)
            except InputError:
                if name in named:
                    raise
        elif dates.is_encoded_duration(variable):
            if name in named or (variable.ndim <= 1 and dates.may_be_lead(name, variable)):
                new = dates.durations(name, variable)
        elif variable.dtype.kind in "Mm" or (
            variable.dtype.kind == "O" and is_dated(variable.values)
        ):
            new = dates.without_rounding_error(name, variable)
        elif name in named and variable.dtype.kind in "OSU":
            new = dates.spelled_out(variable)
        if new is not None and (new is not variable or name not in data.coords):
            decoded[name] = new
    return data.assign_coords(decoded)


def with_digits_as_dates(data: xr.Dataset, axes: Axes | None, hints: Axes | None) -> xr.Dataset:
    """Taken as a count, 20200131 and 20200201 would be 70 steps apart."""
    time = Finder(data, axes, hints).time()
    spelled = dates.from_digits(data.variables[time]) if time in data.variables else None
    return data if spelled is None else data.assign_coords({time: spelled})


def on_valid_times(
    data: xr.Dataset, axes: Axes | None, hints: Axes | None = None
) -> tuple[xr.Dataset, str | None]:
    """The data with valid times on one dimension, and the name of the variable that holds them."""
    finder = Finder(data, axes, hints)
    name = finder.time()
    if name is None or name not in data.variables:
        return data, name
    data = data.set_coords(name)
    if not finder.time_is_given:
        name, data = _valid_time(data, name)
    elif not data[name].ndim and is_dated(data[name].values):
        data = _along_leads(data, name)
    if data[name].ndim > 1:
        others = [
            *finder.candidates("member"),
            *finder.candidates("lat"),
            *finder.candidates("lon"),
        ]
        across = {finder.dims_of(n)[0] for n in others if len(finder.dims_of(n)) == 1}
        if not across.issuperset(data[name].dims):
            data = held_fixed(data, name, across)
    if data[name].ndim > 1:
        return _flattened(data, name), name
    if not data[name].ndim:
        # A lone step goes where time usually is: after the members, if they lead.
        members = finder.candidates("member")
        leading = {
            k: v.dims[0] for k, v in data.data_vars.items() if v.dims and v.dims[0] in members
        }
        data = data.expand_dims(name)
        data = data.assign({key: data[key].transpose(dim, ...) for key, dim in leading.items()})
    return data, name


def _valid_time(data: xr.Dataset, name: str) -> tuple[str, xr.Dataset]:
    """Where times are a forecast's start and lead, prefer or make the time at which it is valid."""
    if name == "valid_time":
        return name, data
    if data[name].attrs.get("standard_name") == "time" and is_dated(data[name].values):
        return name, data
    if "valid_time" in data.coords:
        return "valid_time", data
    coords = data.coords.variables
    leads = dates.leads_among(coords)
    dated = {n: c for n, c in coords.items() if c.ndim <= 1 and is_dated(c.values)}
    starts = [*dated.values()]
    if len(starts) > 1 and name in dated and dated[name].attrs.get("standard_name") == _REFERENCE:
        starts = [dated[name]]
    if len(leads) != 1 or len(starts) != 1:
        return name, data
    ((lead_name, lead),) = leads.items()
    start = starts[0].to_base_variable().set_dims({**starts[0].sizes, **lead.sizes})
    offsets = lead.to_base_variable().set_dims(start.sizes).values
    if lead.dtype.kind != "m":
        # The CDS counts the month in which a forecast starts as its first.
        months = offsets * dates.MONTHS.get(dates.units_of(lead), 1) - (
            lead_name == "forecastMonth"
        )
        valid = dates.add_months(start.values, months)
        if len(set(valid.flat)) < valid.size:
            return name, data
    else:
        # Dates that move in step with the lead are valid times already.
        if (
            lead.size > 1
            and starts[0].dims == lead.dims
            and len(set(dates.add_durations(start.values, -offsets))) == 1
        ):
            return name, data
        valid = dates.add_durations(start.values, offsets)
    return "valid_time", data.assign_coords(valid_time=(start.dims, valid))


def _along_leads(data: xr.Dataset, start: str) -> xr.Dataset:
    """A single forecast by its leads, where it is labelled by its valid times."""
    coords = data.coords.variables
    valid = [n for n, c in coords.items() if n != start and c.ndim <= 1 and is_dated(c.values)]
    if len(valid) != 1 or start == "valid_time" or data[start].attrs.get("standard_name") == "time":
        return data
    own = coords[valid[0]].to_base_variable()
    leads = [name for name, c in coords.items() if c.dtype.kind == "m" and c.dims == own.dims]
    if not leads:
        leads, timestamps = ["step"], Calendar.of(own.values).timestamps
        seconds = timestamps(own.values.ravel()) - timestamps(data[start].values.ravel())
        data = data.assign_coords(step=(own.dims, seconds.astype("m8[s]").reshape(own.shape)))
    return data.swap_dims(dict.fromkeys(own.dims, leads[0])).drop_vars(valid)


def overlapping(problem: str, choose: str, start: str | None) -> OverlappingForecastsError:
    by_start = ", which makes the starts the steps and each lead a field."
    error = OverlappingForecastsError(
        problem,
        advice=choose + " Or, if all have the same leads, pass " + axis("time", start) + by_start,
    )
    error.start = start
    return error


def start_of(data: xr.Dataset, time: str) -> str | None:
    """The coordinate that holds the start of the forecast, beside its valid times."""
    found = [
        str(name)
        for name, c in data.coords.variables.items()
        if name != time
        and c.ndim <= 1
        and {*c.dims} <= {*data[time].dims}
        and c.dtype.kind in "MO"
        and is_dated(c.values)
        and not np.array_equal(c.values, data[time].values)
    ]
    return found[0] if len(found) == 1 else None


def _flattened(data: xr.Dataset, name: str) -> xr.Dataset:
    """A table of starts and leads along one dimension, less its empty cells."""
    dims, valid = data[name].dims, data[name].values.ravel()
    filled = _filled_cells(data, dims).ravel()
    if repeats := filled.sum() - len(set(valid[filled])):
        start = start_of(data, name)
        dim = data[start].dims[0] if start and data[start].ndim else dims[0]
        error = overlapping(
            f"The forecasts overlap: {repeats} valid times are repeated.",
            in_python(
                f"Choose one start, as in ds.isel({dim}=0), or leads whose valid times are "
                f"distinct."
            ),
            start or str(dim),
        )
        error.start = start
        raise error
    orders = {key: variable.dims for key, variable in data.data_vars.items()}
    data = data.drop_vars(dims, errors="ignore").stack(_steps=dims, create_index=False)
    data = (data if filled.all() else data.isel(_steps=filled)).swap_dims(_steps=name)
    for key, order in orders.items():
        data[key] = data[key].transpose(*dict.fromkeys(name if d in dims else d for d in order))
    return data


def _filled_cells(data: xr.Dataset, dims: tuple[Hashable, ...]) -> np.ndarray:
    """Which cells of a table hold any value. cfgrib pads with NaN those that no message fills."""
    sizes = {dim: data.sizes[dim] for dim in dims}
    fields = data.drop_vars(companions(data) & {*data.data_vars}).data_vars.variables
    tables = [v for v in fields.values() if {*dims} < {*v.dims} and v.size]
    if not tables or min(sizes.values()) < 2:
        return np.ones([*sizes.values()], bool)
    # One map of each cell shows most to be filled, and only the others are read whole.
    maps = [dim for dim in tables[0].dims if dim not in dims]
    first = tables[0].isel(dict.fromkeys(maps[:-2] or maps[:-1], 0))
    if not first.chunks and first.size > _CHUNK_VALUES:
        first = first.chunk({dims[0]: max(_CHUNK_VALUES * sizes[dims[0]] // first.size, 1)})
    filled = first.notnull().any([d for d in first.dims if d not in dims]).transpose(*dims).values
    for row, *_ in {tuple(cell[:1]) for cell in np.argwhere(~filled)}:
        for table in tables:
            part = table.isel({dims[0]: row})
            seen = part.notnull().any([dim for dim in part.dims if dim not in dims])
            filled[row] |= seen.transpose(*dims[1:]).values
    return filled if filled.any() else ~filled


def in_order(
    data: xr.Dataset, time: str, provisional: np.ndarray
) -> tuple[xr.Dataset, Calendar, np.ndarray, np.ndarray]:
    """Sort by time. Of a final and a provisional version of a step, keep the final."""
    if not data[time].size:
        raise InputError(f"The data have no steps along {time!r}.", advice="Check the selection.")
    calendar = Calendar.of(data[time].values)
    timestamps, dim = calendar.timestamps(data[time].values), data[time].dims[0]
    order = final_order(timestamps, provisional)
    if (repeated := timestamps[order][1:][np.diff(timestamps[order]) == 0]).size:
        advice = (
            "Files of different members, levels or scenarios may have been joined along time: "
            + Phrase(
                "open them with xosg.open_ensemble", "give the files as they were before joining"
            )
            + ". If they are true copies, keep one of each."
        )
        if (start := start_of(data, time)) and data[start].ndim:
            advice = in_python(
                "The forecasts overlap. Choose one start, as in "
                f"ds.isel({dim}=(ds.{start} == ds.{start}[0]).values)."
            )
        raise InputError(
            f"{len(repeated)} times are repeated, from {calendar.text(repeated[0])} to "
            f"{calendar.text(repeated[-1])}.",
            advice=advice,
        )
    if not np.array_equal(order, np.arange(len(timestamps))):
        data = data.isel({dim: order})
    return data, calendar, timestamps[order], provisional[order]


def final_order(times: np.ndarray, provisional: np.ndarray) -> np.ndarray:
    """The steps in order of time, less those that a final one replaces."""
    order = np.argsort(times, kind="stable")
    if provisional.any():
        order = order[~(provisional & np.isin(times, times[~provisional]))[order]]
    return order
