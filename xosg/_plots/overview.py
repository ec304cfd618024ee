"""One figure that says whether an emulator is good."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xosg._diagnostics.evaluate import evaluate
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._plots import boxes, comparing, maps, results, style, windows
from xosg._plots.members import draw_anomalies, draw_members
from xosg._plots.pair import Pair

_MOST_FIELDS = 6
_COMPARED = {"i_uq": "I_uq", "i_rq": "I_rq", "i_wdt": "I_wdt", "i_wds": "I_wds"}
_OF_EACH = {
    "spread": "spread",
    "area_mean_spread": "area-mean spread",
    "kurtosis": "kurtosis",
    "autocorrelation": "lag-1 correlation",
    "neighbour_correlation": "neighbour correlation",
    "first_difference": "gradient",
    "second_difference": "curvature",
}
_BY_WINDOW = ["window_spread", "area_window_spread"]


def _scores(pair: Pair) -> xr.Dataset:
    enough = min(pair.survey.members) > 2
    names = [name for name in _COMPARED | _OF_EACH if name != "i_uq" or enough]
    return evaluate(pair.survey, names + _BY_WINDOW)


def _median(array: xr.DataArray) -> str:
    values = boxes.finite(array.isel(lag=0, missing_dims="ignore"))
    if not values.size:
        return "–"
    median = float(np.median(values))
    text = f"{median:.0f}" if 100 <= abs(median) < 1e5 else f"{median:#.3g}"
    return (f"{median:.1e}" if 0 < abs(median) < 1e-3 else text).replace("-", "−")


def _statistics(scores: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Those that are given for each side. Directions stay apart, since streaks run along one."""
    for name in (name for name in _OF_EACH if name in scores):
        text, array = _OF_EACH[name], scores[name]
        if "direction" in array.dims:
            yield from (
                (f"{way} {text}", array.sel(direction=way)) for way in array.direction.values
            )
        else:
            yield text, array


def _rows(scores: xr.Dataset, yardstick: xr.Dataset | None) -> list[list[str]]:
    """Each score's median, beside what it should be. A star marks those in the field's units."""
    rows = [["", "emulated", "ideal", "yardstick"]]
    for name, text in _COMPARED.items():
        if name in scores:
            noise = _median(yardstick[name]) if yardstick is not None and name in yardstick else ""
            label = text + "*" * (style.units_of(scores[name]) not in ("", "1"))
            rows.append([label, _median(scores[name]), str(style.IDEALS[name]), noise])
    if any(name in scores for name in _OF_EACH):
        rows.append(["", "emulated", "reference", ""])
    for text, array in _statistics(scores):
        if boxes.finite(array).size:
            label = text + "*" * (style.units_of(array) not in ("", "1"))
            rows.append([label, *(_median(array.sel(source=s)) for s in style.SIDES), ""])
    return rows if yardstick is not None else [row[:3] for row in rows]


def _table(ax: Any, rows: list[list[str]]) -> None:
    widths = [2.4, 1, 1.1, 1.1][: len(rows[0])]
    height = min(len(rows) / 11, 1)
    table = ax.table(rows, colWidths=widths, bbox=(0, 1 - height, 1, height), edges="open")
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    for (row, column), cell in table.get_celld().items():
        cell.PAD = 0.02
        cell.set_text_props(ha="right" if column else "left")
        if not rows[row][0]:
            cell.visible_edges = "B"
            cell.set(linewidth=0.6)
            cell.set_text_props(style="italic")
    ax.set_axis_off()


def _nearby_fields(named: dict[str, xr.Dataset], field: str) -> list[str]:
    """A few of the fields that all the results have, this one among them."""
    each = [results.fields_of(result) for result in named.values()]
    fields = [name for name in each[0] if all(name in other for other in each)]
    start = min(fields.index(field), max(len(fields) - _MOST_FIELDS, 0))
    return fields[start : start + _MOST_FIELDS]


def _boxes(ax: Any, named: dict[str, xr.Dataset], name: str, fields: list[str]) -> None:
    needed = "spread" if name == "spread_ratio" else name
    having = {key: result for key, result in named.items() if needed in result}
    boxes.score_boxes(
        having if len(having) > 1 else named["emulation"], name=name, field=fields, ax=ax
    )


def _heading(pair: Pair) -> str:
    survey, (ours, theirs) = pair.survey, pair.survey.members
    points, steps = len(survey.grid_points), len(survey.timestamps)
    sizes = f"{points:,} point{'s' * (points > 1)}, {steps:,} step{'s' * (steps > 1)}"
    span = survey.timeline.span_text(survey.timestamps)
    return style.literal(
        f"{pair.field}: {ours} emulated and {theirs} reference members, {sizes}, {span}"
    )


def _panels(figure: Any, projection: Any, mapped: bool, gridded: bool) -> list[Any]:
    """Three rows of three; without a grid, the last row is one panel."""
    places = figure.add_gridspec(3, 3, width_ratios=[1, 1, 1.2], wspace=0.03, hspace=0.05)
    spots = list(places) if gridded else [*list(places)[:6], places[2, :]]
    kinds = dict.fromkeys([3] * mapped + [6, 7] * gridded, projection)
    return [figure.add_subplot(spot, projection=kinds.get(i)) for i, spot in enumerate(spots)]


def overview(
    emulated: Data,
    reference: Data,
    *,
    scores: xr.Dataset | None = None,
    yardstick: xr.Dataset | None = None,
    field: str | None = None,
    projection: Any = None,
    axes: Axes | None = None,
    **kwargs: Any,
) -> Any:
    """Draw one figure that says whether an emulator is good.

    It shows the members at a point, the quantiles and autocorrelation of their anomalies, a map
    and box plots of I_uq, and the median of each score beside its ideal value. Below are the spread
    of means over windows up to the whole record, and a real and an emulated map of anomalies. Where
    there is no I_uq, as for two members, the ratio of spreads stands in.

    Parameters
    ----------
    emulated, reference : Dataset or DataArray
        As for `.osg.evaluate`.
    scores : Dataset, optional
        From `.osg.evaluate`, with "i_uq" or "spread" at least. By default they are worked out.
    yardstick : Dataset, optional
        From `.osg.yardstick`, to show how much of each score is sampling noise.
    field : str, optional
        By default the first. The box plots show up to six.
    projection : cartopy projection, optional
        For the maps.
    axes : dict, optional
        As for `.osg.fit`.
    **kwargs
        For `matplotlib.pyplot.figure`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(100, spacing=3)
    >>> state = ds.osg.fit("ARP")
    >>> figure = xosg.plot.overview(state.osg.emulate(seed=0), ds, field="v10")
    >>> figure.savefig("overview.png")
    """
    pair = Pair.of(emulated, reference, field, axes)
    named = {"emulation": _scores(pair) if scores is None else scores}
    named |= {} if yardstick is None else {"yardstick": yardstick}
    own = {key: results.one_field(results.dataset(r, key), pair.field) for key, r in named.items()}
    name = "i_uq" if "i_uq" in own["emulation"] else "spread_ratio"
    headline, sample = boxes.score(own["emulation"], name), pair.sample(comparing.LAGS + 1)
    # One point makes no maps, so it shows a score over time instead of the headline's.
    gridded = len(pair.survey.grid_points) > 1
    mapped = gridded or "i_wds" not in own["emulation"]

    figure = style.figure((14, 11.5), kwargs)
    panels = _panels(figure, projection, mapped, gridded)
    draw_members(panels[0], pair, None, None, True, {})
    comparing.draw_qq(panels[1], pair, sample, {})
    comparing.draw_autocorrelation(panels[2], pair, sample, comparing.LAGS, {})
    if mapped:
        hints = pair.survey.layout.hints(pair.survey.grid_points.grid)
        maps.field_map(headline, axes={role: hints[role] for role in ("lat", "lon")}, ax=panels[3])
        panels[3].collections[0].colorbar.set_label("")
    else:
        _boxes(panels[3], named, "i_wds", [pair.field])
    _boxes(panels[4], named, name, _nearby_fields(named, pair.field))
    _table(panels[5], _rows(own["emulation"], own.get("yardstick")))
    short = "I_uq" if name == "i_uq" else "Ratio of spreads"
    titles = [f"Members at {panels[0].get_title()}", "Distribution", "Memory"]
    titles += [f"{short} (ideal 1)" if mapped else "I_wds over time (ideal 0)"]
    note = f" (* in {style.raised(pair.units)})" if pair.units not in ("", "1") else ""
    titles += [f"{short} by field", f"Median scores{note}"]
    if gridded:
        when = draw_anomalies(panels[6:8], pair, sample)
        titles += [f"A reference member at {when}", "An emulated member at the same time"]
    windows.draw(panels[-1], own["emulation"], pair.survey.members, gridded)
    style.letter(panels, [*titles, "Spread of means (ideal 1)"])
    figure.suptitle(_heading(pair))
    return figure
