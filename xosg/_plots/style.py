"""What the plots share: axes, colours and wording."""

import re
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import xarray as xr

from xosg._runtime import require

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SIDES = {"emulated": COLOURS[0], "reference": COLOURS[1]}
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
GUIDE: dict[str, Any] = {"color": "0.3", "linestyle": "--", "linewidth": 0.9, "zorder": 1.5}

# The value of each score for a perfect emulator.
IDEALS = {"i_uq": 1, "spread_ratio": 1, "i_rq": 0, "i_wdt": 0, "i_wds": 0}
IDEALS |= {"mean_shift": 0, "spread_shift": 0, "quartile_shift": 0}

_DASHES = ("-", "--", ":", "-.")
_POWER = re.compile(r"(?<=[A-Za-z])(?:\*\*|\^)(-?\d+)|(?<=[a-zK])(-?\d)(?= |$)")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def matplotlib(module: str) -> ModuleType:
    return require(f"matplotlib.{module}", "plot", "Plotting")


def current(ax: Any) -> Any:
    """The axes given, or the current ones; a figure made for them is laid out to clip nothing."""
    if ax is not None:
        return ax
    pyplot = matplotlib("pyplot")
    return pyplot.gca() if pyplot.get_fignums() else figure((6.4, 4.2), {}).add_subplot()


def figure(size: tuple[float, float], given: dict[str, Any]) -> Any:
    return matplotlib("pyplot").figure(**{"figsize": size, "layout": "constrained"} | given)


def literal(text: Any) -> str:
    """Text that matplotlib will not take for mathematics."""
    return str(text).replace("$", r"\$")


def with_units(text: Any, units: Any) -> str:
    if not units or str(units) == "1":
        return literal(text)
    raised = _POWER.sub(lambda found: (found[1] or found[2]).translate(_RAISED), str(units))
    return literal(f"{text} [{raised}]")


def units_of(array: xr.DataArray) -> str:
    """An array's units, which are its fields' own unless it states any."""
    if "units" in array.attrs or "field_units" not in array.coords:
        return str(array.attrs.get("units", ""))
    own = set(array["field_units"].values.ravel().tolist())
    return own.pop() if len(own) == 1 else ""


def name_of(array: xr.DataArray) -> str:
    return str(array.attrs.get("long_name", "" if array.name is None else array.name))


def label_of(array: xr.DataArray) -> str:
    return with_units(name_of(array), units_of(array))


def series(index: int) -> dict[str, Any]:
    """The look of one line among several."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def line(ax: Any, x: Any, y: Any, look: dict[str, Any], given: dict[str, Any]) -> Any:
    """One line, on which the user's keywords win under any of their spellings."""
    spelled = matplotlib("cbook").normalize_kwargs(given, matplotlib("lines").Line2D)
    return ax.plot(x, y, **look | spelled)[0]


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend in the emptiest corner or, if it is long, beside the axes."""
    place: dict[str, Any] = {"loc": "best"}
    if len(labels) > 6:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(labels) // 14)}
    ax.legend(handles, labels, fontsize="small", edgecolor="none", **place | options)


def legend_on_top(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend in room made for it, for plots that leave no corner empty."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.14 * (high - low) * -(-len(labels) // 3))
    legend(ax, handles, labels, loc="upper center", ncols=3, bbox_to_anchor=None, columnspacing=1)


def colour_bar(ax: Any, artist: Any, label: str, **options: Any) -> Any:
    """A colour bar as tall as the axes, whatever their aspect."""
    transforms = matplotlib("transforms")
    bar = ax.inset_axes((1, 0, 0.04, 1))
    inches = ax.get_figure().dpi_scale_trans

    def beside(_: Any, renderer: Any) -> Any:
        box = ax.bbox.transformed(inches.inverted())
        height = max(box.height, 1.2)
        own = transforms.Bbox.from_bounds(
            box.x1 + 0.1, box.y0 + (box.height - height) / 2, 0.13, height
        )
        return own.transformed(inches - ax.get_figure().transSubfigure)

    bar.set_axes_locator(beside)
    return ax.get_figure().colorbar(artist, cax=bar, label=label, **options)


def whole_ticks(axis: Any) -> None:
    locator = matplotlib("ticker").MaxNLocator(
        "auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1
    )
    axis.set_major_locator(locator)


def named_ticks(ax: Any, labels: Sequence[str]) -> None:
    """Names at 0, 1, ... along x, slanted if they would touch."""
    crowded = len(labels) * max(len(part) for text in labels for part in text.split("\n")) > 36
    slant = {"rotation": 90} if len(labels) > 14 else {"rotation": 45, "ha": "right"}
    ax.set_xticks(range(len(labels)), labels, **(slant if crowded else {}))


def letter(panels: Sequence[Any], titles: Sequence[str]) -> None:
    for index, (ax, title) in enumerate(zip(panels, titles, strict=True)):
        ax.set_title("")
        ax.set_title(f"({chr(ord('a') + index)}) {title}", loc="left", fontsize="medium")
