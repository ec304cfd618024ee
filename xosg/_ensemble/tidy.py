"""Making a user's data tidy, once, for both accessors. It reads next to none of the values."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xosg._advice import Phrase, in_python, option
from xosg._coords import cf, credits
from xosg._coords.grids import Grid
from xosg._coords.names import is_naming, plain_labels
from xosg._coords.times import Calendar
from xosg._ensemble import periods, products
from xosg._ensemble.axes import NAMES, Axes, Finder
from xosg._ensemble.companions import companions
from xosg._ensemble.era5t import provisional_steps, without_expver
from xosg._ensemble.fixed import held_fixed
from xosg._ensemble.lacking import ASK_FOR_MEMBERS, refuse_without
from xosg._ensemble.positions import placed
from xosg._ensemble.steps import in_order, on_valid_times, with_digits_as_dates, with_times_decoded
from xosg._ensemble.unwrap import plain
from xosg.errors import InputError

Data = xr.Dataset | xr.DataArray


def as_dataset(data: Data, what: str = "the data") -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="data" if data.name is None else data.name)
    if not isinstance(data, xr.Dataset):
        raise InputError(
            "Expected a Dataset or DataArray for " + what + f"; got a {type(data).__name__}.",
            advice="Take the node that holds them, as in tree[name].to_dataset()."
            if isinstance(data, xr.DataTree)
            else "Open it with xosg.open_ensemble, or with xarray.",
        )
    return plain(data)


def named_like(data: Data, names: Sequence[str], what: str) -> xr.Dataset:
    """As a Dataset. An array without a name is taken for the only variable that is wanted."""
    if isinstance(data, xr.DataArray) and data.name is None and len(names) == 1:
        data = data.rename(names[0])
    return as_dataset(data, what)


def check_not_a_state(data: xr.Dataset) -> None:
    if "xosg_format" in data.attrs and "basis" in data:
        raise InputError(
            "Expected data, but this is a state.",
            advice=Phrase(
                "To add data to it, call data.osg.update(state); to score it, emulate from it "
                "first.",
                "To add data to it, run xosg update STATE FILES; to score it, run xosg emulate "
                "first.",
            ),
        )


@dataclass(frozen=True)
class Gridded:
    """Variables that share a grid."""

    data: xr.Dataset
    names: list[str]
    grid: Grid


def gridded(finder: Finder, names: Sequence[Hashable], chosen: bool = False) -> Gridded:
    """The variables that have positions, and their grid. With none, the coordinates' grid."""
    data = finder.data
    axes = {
        name
        for role in ("lat", "lon")
        for name in finder.candidates(role)
        if name.lower() in NAMES[role] or name in finder.given.values()
    }
    numeric = [n for n in names if data[n].dtype.kind in "fiub" and (chosen or n not in axes)]
    # A flag or an area that is given alone is meant.
    if not chosen and (fields := set(numeric) - companions(data)):
        numeric = [name for name in numeric if name in fields]
    by_grid: dict[tuple[str, str] | None, list[str]] = {}
    for name in numeric:
        by_grid.setdefault(finder.position(name), []).append(str(name))
    if not names:
        whole = xr.Variable(tuple(data.dims), np.broadcast_to(False, tuple(data.sizes.values())))
        data = data.assign(_whole=whole)
        finder = Finder(data, finder.given)
        by_grid = {finder.position("_whole"): ["_whole"]}
    if not chosen:
        by_grid.pop(None, None)
        by_grid = {
            k: v for k, v in by_grid.items() if k and data[k[0]].ndim + data[k[1]].ndim
        } or by_grid
    if len(by_grid) > 1:
        groups = "; ".join(
            f"{', '.join(group)} on {position}" for position, group in by_grid.items()
        )
        raise InputError(
            f"The variables are on different grids: {groups}.",
            advice="Choose some, with "
            + Phrase("ds[[...]] or a fit's variables=[...].", "a fit's --variables."),
        )
    position, kept = next(iter(by_grid.items()), (None, []))
    if position is None:
        raise InputError(
            f"Found no latitude and longitude among {sorted(map(str, data.coords))}.",
            advice=in_python(
                "If some of these are degrees, name them with "
                + Phrase("axes={'lat': ..., 'lon': ...}", "--axis lat=NAME --axis lon=NAME")
                + ". Otherwise add them with assign_coords, or add the grid_mapping of a "
                "projection."
            ),
        )
    data, grid = placed(finder, kept, *position)
    return Gridded(data, kept if names else [], grid)


@dataclass(frozen=True)
class Ensemble(Gridded):
    """Variables on a member dimension, sorted distinct times and a grid."""

    member: str | None
    labels: list | None
    # Other coordinates that name the members, such as the model of each.
    aliases: dict[str, list]
    time: str
    calendar: Calendar
    timestamps: np.ndarray
    provisional: np.ndarray

    @property
    def time_dim(self) -> str:
        return str(self.data[self.time].dims[0])

    @property
    def members(self) -> int:
        return self.data.sizes[self.member] if self.member else 1

    @property
    def credits(self) -> dict[str, str]:
        return credits.of(self.data[self.names])

    def isel(self, steps: slice | np.ndarray) -> "Ensemble":
        data = self.data.isel({self.time_dim: steps})
        return replace(
            self, data=data, timestamps=self.timestamps[steps], provisional=self.provisional[steps]
        )

    def levels(self, name: str) -> list[str]:
        """A variable's further dimensions."""
        known = {self.member, self.time_dim, *self.grid.dims}
        return [str(dim) for dim in self.data[name].dims if dim not in known]


def on_one_time_axis(
    data: xr.Dataset, axes: Axes | None, hints: Axes | None = None, *, digits: bool = True
) -> tuple[xr.Dataset, str | None]:
    """The steps of tidying that each file takes too, before files are joined; and time's name.

    With `digits`, numbers such as 20200131 are dates.
    """
    data = with_times_decoded(data, axes, hints)
    data = with_digits_as_dates(data, axes, hints) if digits else data
    data = without_expver(data, flag=True)
    return on_valid_times(data, axes, hints)


def ensemble(
    data: Data,
    *,
    axes: Axes | None = None,
    hints: Axes | None = None,
    variables: str | Sequence[str] | None = None,
    has_members: bool = True,
    undated: bool = False,
) -> Ensemble:
    """Find the axes and the variables of an ensemble, or of a field such as its mean.

    The steps, in order: plain decoded arrays; one axis of valid times; labels that are fixed in
    time; the members; the variables and their grid; the order of time; each value's period.

    With `undated`, times that are plain numbers stay so, to go with a state that has such times.
    """
    data = as_dataset(data)
    check_not_a_state(data)
    names = chosen_names(data, variables)
    if undated:
        data, time = on_valid_times(without_expver(data, flag=True), axes, hints)
    else:
        data, time = on_one_time_axis(data, axes, hints)
    axes = {role: name for role, name in (axes or {}).items() if role != "time"}
    hints = {**(hints or {}), **({"time": time, "start": time} if time else {})}
    if time is not None and time in data.variables:
        data = _with_fixed_labels(Finder(data, axes, hints), time)
    finder = Finder(data, axes, hints)
    names = [name for name in names if name in data.data_vars]
    label = finder.member() if has_members else None
    if has_members and label is None:
        refuse_without("member", finder, names, time)
    if time is None:
        refuse_without("time", finder, names, label)
    if time not in data.variables:
        data = data.assign_coords({time: np.arange(data.sizes[time])})
    member = str(finder.dims_of(label)[0]) if label else None
    needed = {*data[time].dims, *([member] if member else [])}
    lacking = [name for name in names if not needed <= set(data[name].dims)]
    if (variables is not None and lacking) or len(lacking) == len(names):
        raise InputError(
            f"The variables {lacking} do not lie along {sorted(map(str, needed))}.",
            advice="Choose others with " + option("variables") + ".",
        )
    if member in data[time].dims:
        raise InputError(
            f"Members and times both lie along {member!r}.",
            advice=in_python("Give each a dimension of its own, as with set_index and unstack."),
        )
    if member and data.sizes[member] < 2:
        raise InputError(f"The data have only one member along {member!r}.", advice=ASK_FOR_MEMBERS)
    found = gridded(
        Finder(data, finder.given), [n for n in names if n not in lacking], variables is not None
    )
    labels, aliases = member_labels(data, label)
    products.check_labels(labels or [], str(member))
    provisional = provisional_steps(
        found.data[[*found.names, *found.data.data_vars.keys() & {"expver"}]], time
    )
    data, calendar, timestamps, provisional = in_order(found.data, time, provisional)
    periods.warn_of_periods(data, found.names, time, timestamps)
    return Ensemble(
        data,
        found.names,
        found.grid,
        member,
        labels,
        aliases,
        time,
        calendar,
        timestamps,
        provisional,
    )


def _with_fixed_labels(finder: Finder, time: str) -> xr.Dataset:
    """Labels and lone levels that were copied along time, as joining files does, on their own."""
    data, dim = finder.data, finder.dims_of(time)[0]
    for name, own in finder.data.coords.variables.items():
        if dim not in own.dims or name in (time, "expver"):
            continue
        labels = own.ndim == 2 and (
            name in finder.candidates("member") or (own.dtype.kind in "OSU" and is_naming(name))
        )
        if labels or (own.ndim == 1 and cf.is_named_as_level(name, own)):
            data = held_fixed(data, name, [dim])
    return data


def member_labels(data: xr.Dataset, label: str | None) -> tuple[list | None, dict[str, list]]:
    """The members' own labels, and any others that say who they are."""
    if label is None:
        return None, {}
    dims = data[label].dims
    if label in data.variables and data[label].isnull().any():
        raise InputError(
            f"Some labels of {label} are missing (NaN).",
            advice=in_python("Give each member a label."),
        )
    aliases = {
        str(name): plain_labels(own.values)
        for name, own in data.variables.items()
        if own.dims == dims
        and name != label
        and own.dtype.kind in "iuOSU"
        and (name in dims or is_naming(name))
    }
    return plain_labels(data[label].values) if label in data.variables else None, aliases


def chosen_names(data: xr.Dataset, variables: str | Sequence[str] | None) -> list[str]:
    present = [str(name) for name in data.data_vars]
    if not present:
        raise InputError(
            "The data have no variables.",
            advice=in_python(
                "If their file has groups, open one: xarray.open_datatree(path) shows them."
            ),
        )
    if variables is None:
        return present
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    if not names or set(names) - set(present):
        raise InputError(
            f"The variables {[n for n in names if n not in present]} are needed, but the data have "
            f"{present}.",
            advice="Check the spelling; or add them, or rename what is there.",
        )
    return names
