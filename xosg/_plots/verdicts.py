"""The report of a check."""

from typing import Any

import numpy as np
import xarray as xr

from xosg._diagnostics import report
from xosg._plots import results, style

_LOOKS: dict[str, dict[str, Any]] = {
    "too low": {"color": style.COLOURS[1], "marker": "<"},
    "ok": {"color": "black", "marker": "o", "markersize": 4},
    "too high": {"color": style.COLOURS[0], "marker": ">"},
}
_MOST_ROWS = 60
# The axis reaches at least the first of these factors from 1, and at most the second.
_REACH = (1.25, 10)


def check(result: xr.Dataset, *, ax: Any = None, **kwargs: Any) -> Any:
    """Draw each statistic's ratio on the range that chance allows it, with the faults on top.

    Parameters
    ----------
    result : Dataset
        From `.osg.check`. Of more than 60 statistics, the worst are drawn.
    ax : matplotlib axes, optional
        By default a new figure is made, as tall as the rows need.
    **kwargs
        For `plot`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(16, spacing=9)
    >>> xosg.plot.check(ds.osg.fit().osg.check(ds, seed=0)).axes[0].get_xlabel()
    'spread, emulated / real'
    """
    for name in report.COLUMNS:
        results.variable(result, name, ".osg.check()")
    whole = report.table(result)
    rows, rest = report.shortened(whole, _MOST_ROWS)
    if ax is None:
        ax = style.figure((8, 1.5 + 0.22 * len(rows)), {}).add_subplot()
    numbers, at = rows[["ratio", "low", "high"]].to_numpy(), np.arange(len(rows))
    shown = np.r_[numbers[~np.isnan(numbers)], _REACH[0], 1 / _REACH[0]]
    limits = np.clip([shown.min(), shown.max()], 1 / _REACH[1], _REACH[1])
    ratio, low, high = numbers.clip(*limits).T
    # An axis that is shared must go on showing the faults of the other panels.
    if any(other.has_data() for other in ax.get_shared_x_axes().get_siblings(ax)):
        left, right = ax.get_xlim()
        limits = np.array([min(limits[0], left / 0.95), max(limits[1], right / 1.05)])
    near = 1 - report.TOLERANCE, 1 + report.TOLERANCE
    keys = [
        ax.barh(at, high - low, 0.6, low, color="0.72", label="by chance", zorder=1.2),
        ax.axvspan(*near, color="0.92", label=f"within {report.TOLERANCE:.0%}", zorder=1),
    ]
    for verdict, look in _LOOKS.items():
        if (own := rows["verdict"].to_numpy() == verdict).any():
            look = look | {"linestyle": "", "label": verdict}
            keys.append(style.line(ax, ratio[own], at[own], look, kwargs))
    ax.axvline(1, **style.GUIDE)
    ax.set(xscale="log", xlim=limits * [0.95, 1.05], ylim=(len(rows) - 0.4, -1.8))
    ticks = [0.1, 0.2, 0.5, 1, 2, 5, 10] if limits[1] > 6 * limits[0] else [0.5, 0.7, 1, 1.4, 2, 3]
    ticks = [0.8, 0.9, 1, 1.1, 1.25, 1.5] if limits[1] < 2 * limits[0] else ticks
    ticks = [tick for tick in ticks if limits[0] <= tick <= limits[1]]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_yticks(at, list(map(style.literal, rows["statistic"])), fontsize="small")
    # The numbers also tell of a ratio that lies off the axis.
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(at, list(map(report.number, rows["ratio"])), fontsize="small")
    ax.set_xlabel("spread, emulated / real")
    ax.set_title(f"{report.headline(whole)}. {rest}".strip(" ."))
    # In an empty row of its own, so that a title which is set later does not cover it.
    row = {"loc": "upper center", "ncols": 5, "handletextpad": 0.3, "borderaxespad": 0.1}
    opaque = {"frameon": True, "framealpha": 1, "edgecolor": "none"}
    style.legend(ax, keys, [key.get_label() for key in keys], **row, **opaque)
    return ax.figure
