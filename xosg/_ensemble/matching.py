"""Finding known members and levels in other data, by their labels.

An update is matched to its state, and a file to the first file, by the same two functions:
`member_order` and `align`.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python
from xosg._coords import cf, dates, names, units
from xosg._ensemble.axes import NAMES
from xosg._ensemble.layout import Layout, VariableSpec
from xosg._ensemble.tidy import Ensemble
from xosg.errors import InputError


class Members(NamedTuple):
    """As a Layout holds them."""

    members: int
    labels: list | None
    aliases: Mapping[str, list]


def labels_along(data: xr.Dataset, dim: Hashable) -> list[str]:
    return [str(name) for name, own in data.coords.items() if own.dims == (dim,)]


def _identities(labels: list | None, aliases: Mapping[str, list]) -> list[list[str]]:
    """Each way in which the members are told apart, the most telling first."""
    ways = [names.keys(own) for own in [*([] if labels is None else [labels]), *aliases.values()]]
    return sorted((way for way in ways if len(set(way)) == len(way)), key=names.only_counts)


def member_order(
    layout: Layout | Members,
    count: int,
    labels: list | None,
    aliases: Mapping[str, list],
    what: str,
    *,
    whose: str = "the state",
    held_in: Sequence[str] = (),
) -> ndarray:
    """Where the known members are among these: by label, or else by position.

    `held_in` names the coordinates that a user could drop.
    """
    shared = sorted(layout.aliases.keys() & aliases.keys())
    known, found = (
        [names.keys(side[name]) for name in shared] for side in (layout.aliases, aliases)
    )
    if layout.labels is not None and labels is not None:
        own = names.keys(layout.labels), names.keys(labels)
        # Beside true names, 0, 1, 2, ... may be no more than positions.
        named = len(set(zip(*known, strict=True))) == layout.members
        if not (named and any(map(names.only_counts, own))):
            known, found = [own[0], *known], [own[1], *found]
    if not shared:
        # The same names may be held under another name, or beside the labels.
        ways = [*product(_identities(layout.labels, layout.aliases), _identities(labels, aliases))]
        same = [(ours, theirs) for ours, theirs in ways if {*ours} == {*theirs}]
        others = [] if known else [way for way in ways if not any(map(names.only_counts, way))]
        if pair := next(iter(same + others), None):
            known, found = [pair[0]], [pair[1]]
    if known:
        wanted, given = (
            ["/".join(keys) for keys in zip(*side, strict=True)] for side in (known, found)
        )
        order = names.indices(wanted, given)
        if (order < 0).any() or sorted(wanted) != sorted(given):
            advice = "Give the same members, each with a label of its own."
            if held_in and count == layout.members:
                advice = in_python(
                    f"{advice} If each forecast numbers its members anew, match them by position: "
                    f"ds.drop_vars({[*held_in]})."
                )
            raise InputError(
                "The members of " + what + f" are not {whose}'s: it lacks "
                f"{[*(Counter(wanted) - Counter(given))]} and has in addition "
                f"{[*(Counter(given) - Counter(wanted))]}.",
                advice=advice,
            )
        return order
    if count != layout.members:
        raise InputError(
            f"There are {count} members in " + what + f", but {whose} has {layout.members}.",
            advice="Give the same members.",
        )
    return np.arange(count)


def align(
    array: xr.DataArray,
    spare: Sequence[str],
    levels: Mapping[str, int],
    coords: Mapping[str, xr.Variable],
    what: str,
    whose: str = "the state",
) -> tuple[xr.DataArray, dict[str, str]]:
    """The array at the known levels, in their order; and which of its dimensions is each known one.

    `spare` are its dimensions that may be levels. `levels` are the sizes of the known dimensions,
    and `coords` label those and any lone levels. Names and units may differ, and it may have more.
    """
    lone = [n for n, c in coords.items() if not c.dims and (n in spare or cf.is_level(n, c))]
    found, spare = {}, [*spare]
    for dim in [*levels, *lone]:
        label = _label_of(dim, coords, array)
        wanted = coords.get(label)
        name = _counterpart(label, wanted, array, spare)
        along = next(iter(array[name].dims), None) if name else None
        if along in spare:
            spare.remove(along)
            found[dim] = along
        elif along is not None and dim not in levels:
            continue  # it lies along the grid, as the heights of stations do
        if name is not None and wanted is not None and name in array.coords:
            index = _level_index(array[name].variable, wanted, f"{name} of " + what, whose)
            if along is not None and not np.array_equal(index, np.arange(array.sizes[along])):
                array = array.isel({along: index})
        if array.sizes.get(along, 1) != levels.get(dim, 1):
            raise InputError(
                f"{array.name} of " + what + f" has dimensions {dict(array.sizes)}, but {whose}'s "
                f"has {levels.get(dim, 1)} levels along {dim!r}.",
                advice="Give the same levels.",
            )
    return array, found


def on_levels(
    data: Ensemble, layout: Layout, quantity: VariableSpec, what: str
) -> tuple[xr.Variable, list[str]]:
    """The variable at the state's levels, and its level dimensions in the state's order."""
    spare, subject = data.levels(quantity.name), f"{quantity.name} of " + what
    array, found = align(
        data.data[quantity.name], spare, quantity.levels, layout.level_coords, what
    )
    spare = [dim for dim in spare if dim not in found.values()]
    if extra := [dim for dim in spare if array.sizes[dim] > 1]:
        members = [dim for dim in extra if dim in (layout.member, *NAMES["member"])]
        if members and data.member is None:
            statistic = "std" if what == "spread=" else "mean"
            raise InputError(
                subject + f" has members along {members[0]!r}.",
                advice=in_python(
                    f"Give their {statistic}, as in ds.{statistic}({members[0]!r}, "
                    f"keep_attrs=True)."
                ),
            )
        raise InputError(
            subject + f" has the further dimensions {extra}.",
            advice=in_python("Select along them, or reduce them."),
        )
    return array.variable, [*found.values(), *spare]


def _label_of(dim: str, coords: Mapping[str, xr.Variable], array: xr.DataArray) -> str:
    """The coordinate that best tells the known levels apart, of those that the array has too."""
    keys = {
        name: names.keys(own.values)
        for name, own in coords.items()
        if own.dims == (dim,) and (name == dim or (name in array.coords and array[name].ndim < 2))
    }
    distinct = [name for name, own in keys.items() if len(set(own)) == len(own)]
    if dim in distinct and dim in array.coords and not names.only_counts(keys[dim]):
        return dim
    # A number such as a level's mean pressure may change from block to block. These may not.
    labels = [
        name
        for name in distinct
        if name != dim
        and (
            names.is_text(coords[name].values)
            or cf.is_level(name, coords[name])
            or set(keys[name]) == set(names.keys(array[name].values))
        )
    ]
    return min(labels, default=dim)


def _counterpart(
    dim: str, wanted: xr.Variable | None, array: xr.DataArray, spare: list[str]
) -> str | None:
    """The level's name in this block: the two CDS generations call it level and pressure_level."""
    if dim in array.coords:
        return dim
    if wanted is not None and wanted.dims:
        # The same labels, held under another name.
        for name, own in array.coords.items():
            if (
                own.ndim == 1
                and own.dims[0] in spare
                and {*names.keys(wanted.values)} <= {*names.keys(own.values)}
                and not names.only_counts(names.keys(wanted.values))
            ):
                return str(name)
    pressures = [
        str(n) for n, c in array.coords.items() if c.attrs.get("units") in cf.PRESSURE_UNITS
    ]
    if (
        wanted is not None
        and wanted.attrs.get("units") in cf.PRESSURE_UNITS
        and len(pressures) == 1
    ):
        return pressures[0]
    if dim in spare:
        return dim
    return spare[0] if len(spare) == 1 and (wanted is None or wanted.dims) else None


def _level_index(found: xr.Variable, wanted: xr.Variable, what: str, whose: str) -> ndarray:
    if "m" in (found.dtype.kind, wanted.dtype.kind):
        found, wanted = (
            dates.durations(what, own) if dates.is_encoded_duration(own) else own
            for own in (found, wanted)
        )
    have, need = (cf.storable(np.atleast_1d(own.values)) for own in (found, wanted))
    if have.dtype.kind in "fiu" and need.dtype.kind in "fiu":
        scale, offset = units.conversion(what, found.attrs.get("units"), wanted.attrs.get("units"))
        # Whole numbers may be codes, such as 2020010 and 2020011, which are near but not the same.
        exact = have.dtype.kind != "f" and need.dtype.kind != "f" and scale == 1
        same = np.isclose(
            need[:, None], have * scale + offset, 0 if exact else 1e-5, 0, equal_nan=True
        )
    else:
        same = np.array(names.keys(need))[:, None] == np.array(names.keys(have))
    if len(have) == len(need) and same.diagonal().all():
        return np.arange(len(need))
    if (same.sum(axis=1) != 1).any() or same.sum(axis=0).max() > 1:
        listed = [
            [f"{hours:g} h" for hours in own / np.timedelta64(1, "h")]
            if own.dtype.kind == "m"
            else names.plain_labels(own)
            for own in (have, need)
        ]
        raise InputError(
            "The labels along " + what + f" are {listed[0]}, but {whose}'s are {listed[1]}.",
            advice="Give the same levels, each with a label of its own.",
        )
    return same.argmax(axis=1)
