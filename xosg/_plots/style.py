"""What the plots share: axes, colours and wording."""

import re
import textwrap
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
_MARKERS = "os^Dv"
_MOST_IN_A_LEGEND = 6
_FINISHED = "xosg"
_POWER = re.compile(r"(?<=[A-Za-z])(?:\*\*|\^)(-?\d+)|(?<=[a-zK])(-?\d)(?= |$)")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def matplotlib(module: str) -> ModuleType:
    return require(f"matplotlib.{module}", "plot", "Plotting")


def current(ax: Any) -> Any:
    """The axes given, or the current ones, unless those are a panel of a finished figure."""
    if ax is not None:
        return ax
    pyplot = matplotlib("pyplot")
    if pyplot.get_fignums() and pyplot.gcf().get_gid() != _FINISHED:
        return pyplot.gca()
    return pyplot.figure(layout="constrained").add_subplot()


def figure(size: tuple[float, float], given: dict[str, Any]) -> Any:
    """A figure for several panels, on which later plots will not draw."""
    made = matplotlib("pyplot").figure(**{"figsize": size, "layout": "constrained"} | given)
    made.set_gid(_FINISHED)
    return made


def literal(text: Any) -> str:
    """Text that matplotlib will not take for mathematics."""
    return str(text).replace("$", r"\$")


def raised(units: Any) -> str:
    """Units with their powers raised: m s⁻¹ for m s-1 or m s**-1."""
    return literal(_POWER.sub(lambda found: (found[1] or found[2]).translate(_RAISED), str(units)))


def with_units(text: Any, units: Any) -> str:
    return literal(text) + (f" [{raised(units)}]" if units and str(units) != "1" else "")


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


def field_labels(array: xr.DataArray) -> list[str]:
    """The fields' names, with their units where these differ."""
    fields = [array.isel(field=index) for index in range(array.sizes["field"])]
    return [
        with_units(one["field"].item(), "" if units_of(array) else units_of(one)) for one in fields
    ]


def wrapped(label: str, width: int = 36) -> str:
    """A label in lines short enough for the side of a panel, with its units kept whole."""
    glued = re.sub(r"\[.*\]$", lambda units: units[0].replace(" ", "\0"), label)
    even = len(glued) // max(-(-len(glued) // width), 1) + 6
    return textwrap.fill(glued, even, break_long_words=False).replace("\0", " ")


def series(index: int) -> dict[str, Any]:
    """The look of one line among several."""
    turn, colour = divmod(index, len(COLOURS))
    marker = _MARKERS[index % len(_MARKERS)]
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)], "marker": marker}


def line(ax: Any, x: Any, y: Any, look: dict[str, Any], given: dict[str, Any]) -> Any:
    """One line, on which the user's keywords win under any of their spellings."""
    spelled = matplotlib("cbook").normalize_kwargs(given, matplotlib("lines").Line2D)
    return ax.plot(x, y, **look | spelled)[0]


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    ax.legend(handles, labels, fontsize="small", columnspacing=1, **{"frameon": False} | options)


def make_room(ax: Any, rows: int) -> None:
    """Raise the top of the y axis, to clear some rows of text."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    top = scale.inverted().transform([high + (0.05 + 0.08 * rows) * (high - low)])[0]
    # What is drawn later may still move the limits.
    ax.set_ylim(top=top, auto=None)


def legend_on_top(ax: Any, handles: Sequence[Any], labels: Sequence[str], columns: int = 3) -> None:
    """A legend in room made for it above the data or, if it is long, beside the axes."""
    if len(labels) > _MOST_IN_A_LEGEND:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        legend(ax, handles, labels, ncols=-(-len(labels) // 14), **beside)
        return
    columns = max(min(columns, 48 // max(1, *map(len, labels))), 1)
    make_room(ax, -(-len(labels) // columns))
    legend(ax, handles, labels, loc="upper center", ncols=columns)


def key(ax: Any, artists: Sequence[Any]) -> None:
    """A legend of these artists under their own labels."""
    legend_on_top(ax, artists, [artist.get_label() for artist in artists])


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


def plain_log_ticks(axis: Any) -> None:
    """Ticks such as 0.2 and 50, in place of powers of ten."""
    ticker = matplotlib("ticker")
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    low, high = axis.get_data_interval()
    if axis.get_scale() == "log" and high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_minor_formatter(ticker.NullFormatter())


def named_ticks(ax: Any, labels: Sequence[str], every: int = 1) -> None:
    """Names at even steps from 0 along x, slanted if they would touch."""
    crowded = len(labels) * max(len(part) for text in labels for part in text.split("\n")) > 40
    slant = (
        {"rotation": 90}
        if len(labels) > 14
        else {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    )
    ax.set_xticks(range(0, every * len(labels), every), labels, **(slant if crowded else {}))


def letter(panels: Sequence[Any], titles: Sequence[str]) -> None:
    for index, (ax, title) in enumerate(zip(panels, titles, strict=True)):
        ax.set_title("")
        ax.set_title(f"({chr(ord('a') + index)}) {title}", loc="left", fontsize="medium")
