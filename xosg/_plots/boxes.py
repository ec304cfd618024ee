"""Box plots of scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._diagnostics.medians import emulated_over_reference
from xosg._plots import results, style
from xosg.errors import InputError

# Values along these are different quantities, which one box must not pool.
_UNPOOLED = ("lag", "quartile", "field_in", "run_length", "window", "direction", "modes", "region")
_MOST_FIELDS = 20


def score(scores: Any, name: str) -> xr.DataArray:
    """A variable of `evaluate`, or "spread_ratio", which follows from its `spread`."""
    if name != "spread_ratio":
        return results.variable(scores, name, ".osg.evaluate()")
    found = emulated_over_reference(results.variable(scores, "spread", ".osg.evaluate()")).rename(
        name
    )
    return found.assign_attrs(long_name="spread, emulated / reference", units="1")


def finite(array: xr.DataArray) -> ndarray:
    values = array.values.ravel()
    return values[np.isfinite(values)]


def draw(
    ax: Any,
    groups: Sequence[Sequence[ndarray]],
    names: Sequence[str],
    ticks: Sequence[str],
    ideal: float | None,
    given: dict[str, Any],
) -> list[dict[str, Any]]:
    """A colour a group, and in each a box a tick. Whiskers reach the 5th and 95th percentiles."""
    width, drawn, keys = 0.7 / max(len(groups), 1.5), [], []
    for index, group in enumerate(groups):
        colour = style.series(index)["color"] if names[index] != "yardstick" else "0.45"
        at = np.arange(len(ticks)) + (index - (len(groups) - 1) / 2) * width
        box = {"facecolor": (colour, 0.4), "edgecolor": colour}
        look = {
            "positions": at, "widths": 0.8 * width, "whis": (5, 95), "showfliers": False,
            "patch_artist": True, "manage_ticks": False, "boxprops": box,
            "medianprops": {"color": "black"}, "whiskerprops": {"color": colour},
            "capprops": {"color": colour},
        }  # fmt: skip
        drawn.append(ax.boxplot(list(group), **look | given))
        keys.append(style.matplotlib("patches").Patch(**box))
        # The box of a single value is only a line, which shows no colour.
        if lone := [(x, part[0]) for x, part in zip(at, group, strict=True) if len(part) == 1]:
            ax.plot(*zip(*lone, strict=True), "o", color=colour, zorder=3)
    ax.set_xlim(-0.5, len(ticks) - 0.5)
    style.named_ticks(ax, ticks)
    if ideal is not None:
        ax.axhline(ideal, **style.GUIDE)
    if any(names):
        style.legend_on_top(ax, keys, names)
    return drawn


def _named_arrays(scores: Any, name: str) -> dict[str, xr.DataArray]:
    """The score of each result, and of each side where it is given for both."""
    named = (
        scores
        if isinstance(scores, Mapping) and not isinstance(scores, xr.Dataset)
        else {"": scores}
    )
    if not named:
        raise InputError("The dict of results is empty.", advice="Give one or more, by name.")
    arrays = {}
    for key, result in named.items():
        array = score(result, name)
        results.check_single(array, _UNPOOLED)
        if "source" not in array.dims:
            arrays[str(key)] = array
            continue
        for side in array["source"].values:
            arrays[f"{key}: {side}" if key else str(side)] = array.sel(source=side)
    return arrays


def score_boxes(
    scores: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    name: str = "i_uq",
    field: str | Sequence[str] | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> list[dict[str, Any]]:
    """Draw a box for each field of a score's values over points, or over times.

    Whiskers reach the 5th and 95th percentiles, and a dashed line marks the ideal value.

    Parameters
    ----------
    scores : Dataset, or dict of them by name
        From `.osg.evaluate` or `.osg.yardstick`.
    name : str
        A score, or "spread_ratio": the emulation's `spread` over the reference's.
    field : str or list of str, optional
        By default all, up to 20.
    ax : matplotlib axes, optional
        By default the current ones.
    **kwargs
        For `boxplot`.

    Returns
    -------
    list of dict
        What `boxplot` returns, for each colour.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(100, spacing=3)
    >>> state = ds.osg.fit("ARP")
    >>> scores = state.osg.emulate(seed=0).osg.evaluate(ds)
    >>> both = {"emulation": scores, "yardstick": state.osg.yardstick(seed=1)}
    >>> len(xosg.plot.score_boxes(both, name="i_wdt"))
    2
    """
    arrays = _named_arrays(scores, name)
    first, ax = (
        results.some_fields(next(iter(arrays.values())), field, _MOST_FIELDS),
        style.current(ax),
    )
    fields = results.fields_of(first)
    groups = [[finite(results.one_field(a, one)) for one in fields] for a in arrays.values()]
    names, ticks = [style.literal(key) for key in arrays], style.field_labels(first)
    ax.set_ylabel(style.wrapped(style.label_of(first)))
    return draw(ax, groups, names, ticks, style.IDEALS.get(name), kwargs)
