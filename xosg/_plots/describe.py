"""What an ensemble is like, as in the paper's Figure 1."""

from typing import Any

import numpy as np
import xarray as xr

from xosg._basis.maps import on_own_grid
from xosg._ensemble.axes import Axes
from xosg._plots import maps, results, style
from xosg._plots.cells import Mesh

_MAPS = ("mean", "spread", "skewness", "kurtosis")
_CYCLES = {"annual_cycle": "month", "daily_cycle": "hour"}
# The paper's spread is the time mean of a standard deviation with divisor R. It is less than what
# the overview and `evaluate` call the spread, so it does not go by that name alone.
_WORDS = {"mean": "mean", "spread": "mean spread, divisor R"}
_MOST_NAMED_MEMBERS = 20


def _cycle(ax: Any, array: xr.DataArray, dim: str) -> None:
    """The mean over points of a cycle of the mean and, on a second axis, of the spread."""
    array = array.mean([d for d in array.dims if d not in ("statistic", dim)], keep_attrs=True)
    bins, lines = array[dim].values, []
    # A line does not pass over months that the record lacks.
    gaps = np.flatnonzero(np.diff(bins) > 1) + 1 if dim == "month" else np.empty(0, int)
    for index, (name, own) in enumerate((("mean", ax), ("spread", ax.twinx()))):
        values = np.insert(array.sel(statistic=name).values, gaps, np.nan)
        look = style.series(index) | {"markersize": 4}
        lines.append(style.line(own, np.insert(bins, gaps, bins[gaps]), values, look, {}))
        own.set_ylabel(style.with_units(_WORDS[name], style.units_of(array)), color=look["color"])
        own.ticklabel_format(axis="y", useOffset=False)
    ax.set_xticks(bins[:: -(-len(bins) // 12)])
    ax.set_xlabel(dim)
    style.make_room(ax, 1)
    style.legend_on_top(own, lines, list(_WORDS.values()))


def _member_spread(ax: Any, array: xr.DataArray) -> None:
    labels, every = array[array.dims[0]].values, -(-array.size // _MOST_NAMED_MEMBERS)
    ax.bar(np.arange(array.size), array.values, color=style.COLOURS[1], width=0.7)
    style.named_ticks(ax, [style.literal(label) for label in labels[::every]], every)
    ax.set(xlabel="member", ylabel=style.wrapped(style.label_of(array), 24))


def _map(row: Any, index: int, array: xr.DataArray, projection: Any, axes: Axes | None) -> Any:
    ax = row.add_subplot(1, len(_MAPS), index + 1, projection=projection)
    maps.field_map(array, axes=axes, ax=ax).colorbar.set_label("")
    ax.tick_params(labelsize="small")
    return ax


def _spread(result: xr.Dataset) -> xr.DataArray:
    """The spread as the overview has it; or the paper's, from a result that has no other."""
    name, words = (
        ("rms_spread", "spread") if "rms_spread" in result else ("spread", _WORDS["spread"])
    )
    return result[name].rename(words).assign_attrs(long_name=words)


def _in_words(array: xr.DataArray) -> str:
    units = style.units_of(array)
    return f"{array.name} {array.item():.3g} {'' if units == '1' else style.raised(units)}".strip()


def describe(
    result: xr.Dataset,
    *,
    field: str | None = None,
    projection: Any = None,
    axes: Axes | None = None,
    **kwargs: Any,
) -> Any:
    """Draw what an ensemble is like (the paper's Figure 1).

    Above are maps of its mean, spread, skewness and kurtosis. Below are the cycles that the record
    resolves, averaged over points, and each member's own spread, in which a control stands out.

    Parameters
    ----------
    result : Dataset
        From `.osg.describe`.
    field, projection, axes, **kwargs
        As for `overview`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> result = xosg.tutorial.synthetic_ensemble(16, spacing=3).osg.describe()
    >>> xosg.plot.describe(result, field="v10").get_suptitle()
    'v10'
    """
    found = {
        name: results.one_field(results.variable(result, name, ".osg.describe()"), field)
        for name in (*_MAPS, *_CYCLES, "member_spread")
    }
    found["spread"] = results.one_field(_spread(result), field)
    cycles = {name: dim for name, dim in _CYCLES.items() if found[name].sizes.get(dim, 1) > 1}
    heading = style.literal(found["mean"]["field"].item())
    if found["mean"].size == 1:
        # One point makes no maps, so its moments go in the heading.
        figure = below = style.figure((13.5, 3.6), kwargs)
        panels, titles = [], []
        heading += ": " + ", ".join(_in_words(found[name]) for name in _MAPS)
    else:
        shape = Mesh.of(on_own_grid(found["mean"], axes, "mean")[0]).shape_ratio
        height = 2.1 * np.clip(shape, 0.5, 1.3) + 0.8
        figure = style.figure((13.5, height + 3.3), kwargs)
        above, below = figure.subfigures(2, height_ratios=[height, 3])
        panels = [
            _map(above, index, found[name], projection, axes) for index, name in enumerate(_MAPS)
        ]
        titles = [style.label_of(found[name]) for name in _MAPS]
    row = below.subplots(1, len(cycles) + 1, squeeze=False, gridspec_kw={"wspace": 0.06})[0]
    for ax, (name, dim) in zip(row, cycles.items(), strict=False):
        _cycle(ax, found[name], dim)
    _member_spread(row[-1], found["member_spread"])
    titles += [*(name.replace("_", " ") for name in cycles), "each member's spread"]
    style.letter([*panels, *row], [title[0].upper() + title[1:] for title in titles])
    figure.suptitle(heading)
    return figure
