"""What an accessor shows: what it finds in its object, and what can be called on that.

Only attributes and coordinates are looked at, so showing it reads no data and cannot fail.
"""

import html
import inspect
import json
import textwrap
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xosg._coords import dates
from xosg._ensemble import tidy
from xosg._ensemble.axes import Finder
from xosg.errors import XosgError

Rows = dict[str, str]

_MOST_LISTED, _WIDTH = 12, 98
_DRAWING = "emulate check summary parameters yardstick distance drop_history save"
_ANALYSING = "basis project spectrum"
# The calls that suit each kind of object, most wanted first. Each accessor shows those that it has.
_CALLS = {
    "an ensemble": "fit fit_mosaic update enlarge describe evaluate cross_validate choose_modes "
    f"choose_order approximation_error convergence {_ANALYSING}",
    "maps, but no ensemble": _ANALYSING,
    "a grid": "basis",
    "a state": f"{_DRAWING} to_shcoeffs",
    "a mosaic": _DRAWING,
    "a basis": "to_shcoeffs",
    "coefficients": "reconstruct to_shcoeffs",
    "scores": "medians",
    "nothing to work on": f"fit {_ANALYSING}",
}


def _listed(items: Iterable[object]) -> str:
    texts = [*map(str, items)]
    extra = len(texts) - _MOST_LISTED
    return ", ".join(texts[:_MOST_LISTED]) + (f" and {extra} more" if extra > 0 else "") or "none"


def _variables(data: xr.Dataset, names: Iterable[Hashable]) -> str:
    units = {name: data.variables[name].attrs.get("units") for name in names}
    return _listed(f"{name} [{own}]" if own else name for name, own in units.items())


def _dims(data: xr.Dataset, dims: Iterable[Hashable]) -> str:
    return _listed(f"{dim} ({data.sizes[dim]:,})" for dim in dims)


def _axis(finder: Finder, role: str, name: str | None) -> str:
    if name is None:
        return f"none found; if a dimension holds them, pass axes={{{role!r}: its name}}"
    data, dims = finder.data, finder.dims_of(name)
    text = f"{' x '.join(f'{data.sizes[dim]:,}' for dim in dims) or 1} in {name}"
    if role == "time" and name in data.coords and data[name].size and not data[name].chunks:
        ends = data[name].values.ravel()[[0, -1]]
        if ends.dtype.kind == "M":
            ends = np.datetime_as_string(ends, "m")
        text += ", " + " to ".join(dict.fromkeys(map(str, ends)))
    return text


def _basis(data: xr.Dataset) -> Rows:
    rows = {"modes": f"{data.sizes.get('mode', 1):,}"}
    if "basis" not in data.variables:
        return rows | {"basis": "not here, so pass it to reconstruct"}
    attrs, dims = data["basis"].attrs, [dim for dim in data["basis"].dims if dim != "mode"]
    if "bandlimit" in attrs:
        rows["modes"] += f", band limit {attrs['bandlimit']}"
    return {"region": f"{attrs.get('region', 'given basis')}, on {_dims(data, dims)}"} | rows


def _state(data: xr.Dataset) -> Rows:
    layout, attrs = json.loads(data.attrs["xosg_settings"])["layout"], data.attrs
    time = layout["time"] if layout["time"] in data.coords else None
    return {
        "method": f"{attrs['method']}, format {attrs['xosg_format']}",
        "variables": _listed(variable["name"] for variable in layout["quantities"]),
        "members": str(layout["members"]),
        "history": _axis(Finder(data), "time", time) if time else "none, so emulate needs mean=",
    }


def _data(data: xr.Dataset) -> tuple[str, Rows]:
    """Data that xosg did not make: each axis, or why it was not found."""
    finder = Finder(data)
    try:
        members = _axis(finder, "member", member := finder.member())
        several = member is not None and data.sizes[finder.dims_of(member)[0]] > 1
    except XosgError as error:  # there is more than one candidate
        members, several = str(error), True
    rows = {"members": members, "times": _axis(finder, "time", finder.time())}
    try:
        found = tidy.gridded(finder, list(data.data_vars))
    except XosgError as error:
        held = {"variables": _variables(data, data.data_vars), "dimensions": _dims(data, data.dims)}
        return "nothing to work on", held | rows | {"grid": str(error)}
    names, grid = found.names, found.grid
    rows["grid"] = f"{grid} (in {grid.lon_name}, {grid.lat_name})"
    if not names:
        return "a grid", {"grid": rows["grid"]}
    rows = {"variables": _variables(data, names)} | rows
    if others := [name for name in data.data_vars if name not in names]:
        rows["left out"] = _listed(others)
    known = {*grid.dims, *finder.time_and_member_dims()}
    further = [dim for dim in data[names].dims if dim not in known]
    if leads := [dim for dim in further if dim in dates.leads_among(data.coords.variables)]:
        rows["leads"] = _dims(data, leads)
    if further := [dim for dim in further if dim not in leads]:
        rows["other dimensions"] = _dims(data, further)
    return "an ensemble" if several and finder.time() else "maps, but no ensemble", rows


def _findings(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> tuple[str, Rows]:
    """What kind of object this is, and what it holds."""
    if "xosg_regions" in obj.attrs:
        names = json.loads(obj.attrs["xosg_regions"])
        if not isinstance(obj, xr.DataTree):
            return "nothing to work on", {"found": "a mosaic's root; open it with xosg.open_state"}
        regions = {"regions": f"{len(names)}: {_listed(names)}"}
        return "a mosaic", _state(obj[names[0]].to_dataset()) | regions
    if isinstance(obj, xr.DataTree) and "xosg_settings" not in obj.attrs:
        advice = "take the node that holds the data, as in tree[name].to_dataset()"
        return "nothing to work on", {"found": f"a tree of {_listed(obj.groups)}; {advice}"}
    if isinstance(obj, xr.DataArray):
        name = "data" if obj.name is None else obj.name
        data = obj.drop_vars([name], errors="ignore").to_dataset(name=name)
    else:
        data = obj.to_dataset() if isinstance(obj, xr.DataTree) else obj
    if "xosg_settings" in data.attrs:
        return "a state", _state(data) | _basis(data)
    if "field" in data.coords and "source" in data.coords:
        fields = _listed(data["field"].values.ravel())
        return "scores", {"fields": fields, "scores": _listed(data.data_vars)}
    if "mode" in data.coords and "field" not in data.coords:
        if [*data.data_vars] == ["basis"]:
            return "a basis", _basis(data)
        rows = {"variables": _variables(data, data.data_vars)} | _basis(data)
        if means := [name for name in data.coords if str(name).endswith("_regional_mean")]:
            rows["taken out"] = _listed(means)
        return "coefficients", rows
    return _data(data)


class Displayed:
    """Gives an accessor its text and its HTML."""

    _obj: Any

    def _tables(self) -> dict[str, Rows]:
        try:
            kind, rows = _findings(self._obj)
        except Exception as error:  # anything at all may be shown
            kind = "nothing to work on"
            rows = {"found": f"something damaged or unknown ({type(error).__name__}: {error})"}
        own = type(self)
        calls = [name for name in _CALLS[kind].split() if hasattr(own, name)]
        if "basis" in rows:  # coefficients that have none
            calls = calls[:1]
        uses = {f".{name}()": _first_paragraph(getattr(own, name)) for name in calls}
        if others := [name for name in dir(own) if name[0] != "_" and name not in calls]:
            uses["other calls"] = ", ".join(others)
        title = f".{own.__name__.removesuffix('Accessor').lower()} found {kind}"
        return {title: rows, "Calls": uses}

    def __repr__(self) -> str:
        tables, lines = self._tables(), []
        indent = max(len(label) for rows in tables.values() for label in rows) + 4
        for title, rows in tables.items():
            lines.append(title)
            for label, text in rows.items():
                first, rest = f"  {label}".ljust(indent), " " * indent
                lines += textwrap.wrap(
                    text or "-", _WIDTH, initial_indent=first, subsequent_indent=rest
                )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        style, parts = 'style="text-align:left;vertical-align:top"', []
        for title, rows in self._tables().items():
            parts.append(f'<tr><th colspan="2" {style}>{html.escape(title)}</th></tr>')
            for row in rows.items():
                cells = (f"<td {style}>{html.escape(text)}</td>" for text in row)
                parts.append(f"<tr>{''.join(cells)}</tr>")
        # The classes keep a notebook from setting $...$ as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</table>'


def _first_paragraph(method: Callable[..., Any]) -> str:
    return " ".join((inspect.getdoc(method) or "").partition("\n\n")[0].replace("`", "").split())
