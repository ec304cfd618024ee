"""Emulated members beside those of the reference."""

from typing import Any

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._coords.times import Calendar
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._plots import maps, style
from xosg._plots.cells import Mesh
from xosg._plots.pair import Pair, Sample
from xosg._runtime import require

_USUAL_STEPS = 48


def _time_axis(ax: Any, calendar: Calendar, timestamps: ndarray) -> ndarray:
    """Label the x axis for these times, and give them as matplotlib takes them."""
    times = calendar.times(timestamps)
    if not calendar.dated:
        ax.set_xlabel("time [h]" if calendar.name == "durations" else "time")
        return timestamps / 3600 if calendar.name == "durations" else times
    if calendar.dtype == "cftime":
        axis = require("nc_time_axis", "plot", f"A time axis in the {calendar.name} calendar")
        ax.xaxis.update_units(times)
        ax.xaxis.set_major_locator(axis.NetCDFTimeDateLocator(4, calendar.name))
        ax.xaxis.set_major_formatter(
            axis.AutoCFTimeFormatter(ax.xaxis.get_major_locator(), calendar.name)
        )
        ax.set_xlabel(f"time ({calendar.name} calendar)")
        return times
    dates = style.matplotlib("dates")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    ax.set_xlabel(f"time, from {calendar.text(timestamps[0])}")
    return times


def _usual_steps(step_indices: ndarray) -> ndarray:
    """The first few steps; not those beyond a long gap, which would squeeze the rest."""
    return np.flatnonzero(step_indices < step_indices[0] + _USUAL_STEPS)


def draw_members(
    ax: Any, pair: Pair, point: Any, time: Any, anomalies: bool, given: dict[str, Any]
) -> list[Any]:
    survey, at = pair.survey, pair.nearest(point)
    steps = _usual_steps(survey.step_indices) if time is None else pair.steps(time)
    sides = [side[..., 0] for side in pair.read(steps, np.array([at]))]
    centre = sides[1].mean(axis=1, keepdims=True) if anomalies else 0
    gaps = np.flatnonzero(np.diff(survey.step_indices[steps]) > 1) + 1
    times = _time_axis(ax, survey.timeline.calendar, survey.timestamps[steps])
    times, lines = np.insert(times, gaps, times[gaps]), []
    # A step with a gap on both sides has no line to show it.
    marker = "." if len(steps) < 8 * (len(gaps) + 1) else ""
    for (name, colour), side in zip(style.SIDES.items(), sides, strict=True):
        look = {"color": colour, "linewidth": 0.8, "alpha": 0.65, "marker": marker, "gid": name}
        broken = np.insert(side - centre, gaps, np.nan, axis=0)
        lines += [style.line(ax, times, member, look, given) for member in broken.T]
    grid, cell = survey.grid_points.grid, survey.grid_points.cells[at]
    ax.set_title(f"{maps.east(round(grid.lon[cell], 2))}, {maps.north(round(grid.lat[cell], 2))}")
    ax.set_ylabel(
        style.wrapped(style.with_units(pair.field + " − reference mean" * anomalies, pair.units))
    )
    style.legend_on_top(ax, [lines[0], lines[-1]], list(style.SIDES))
    return lines


def members(
    emulated: Data,
    reference: Data,
    *,
    field: str | None = None,
    point: tuple[float, float] | None = None,
    time: Any = None,
    anomalies: bool = False,
    axes: Axes | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> list[Any]:
    """Draw every member of both ensembles through time at one point. Lines break at gaps.

    Parameters
    ----------
    emulated, reference : Dataset or DataArray
        As for `.osg.evaluate`. Either may be lazy: only what is drawn is read.
    field : str, optional
        By default the first.
    point : (longitude, latitude), optional
        The nearest shared point is drawn; by default, the one in the middle.
    time : optional
        Anything that `.sel` takes; by default 48 steps from the first shared time.
    anomalies : bool
        Whether to take the reference's ensemble mean from both, to show a small spread.
    axes : dict, optional
        As for `.osg.fit`.
    ax : matplotlib axes, optional
        By default the current ones.
    **kwargs
        For `plot`.

    Returns
    -------
    list of matplotlib.lines.Line2D
        A line a member, the emulated first.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(100, spacing=3)
    >>> emulated = ds.osg.fit("ARP").osg.emulate(5, seed=0)
    >>> len(xosg.plot.members(emulated, ds, point=(45, 21), time="2014-01-03"))
    15
    """
    pair = Pair.of(emulated, reference, field, axes)
    return draw_members(style.current(ax), pair, point, time, anomalies, kwargs)


def _map_rows(pair: Pair, step: ndarray, count: int) -> list[ndarray]:
    """(1 + count, cell) for the reference, then the emulation: the mean, then some anomalies."""
    grid_points, rows = pair.survey.grid_points, []
    for side in pair.read(step, np.arange(len(grid_points)))[::-1]:
        mean = side[0].mean(axis=0)
        rows.append(
            grid_points.scatter(np.vstack([mean, side[0, :count] - mean])).reshape(count + 1, -1)
        )
    return rows


def _map_columns(
    figure: Any, panels: ndarray, mesh: Mesh, values: ndarray, center: float | None, label: str
) -> None:
    """Maps of (row, column, cell) on one scale, with its bar below."""
    scale = maps.colour_scale(values, center)
    # Means of both signs must not look like the anomalies beside them.
    if center is None and scale["cmap"] == style.DIVERGING:
        scale["cmap"] = "PuOr_r"
    for ax, cells in zip(panels.flat, values.reshape(panels.size, -1), strict=True):
        artist = maps.draw(ax, mesh, cells, scale)
        ax.tick_params(labelsize="small")
        ax.label_outer()
    below = {"location": "bottom", "aspect": 16 * panels.shape[1], "pad": 0.03}
    figure.colorbar(artist, ax=panels, label=label, extend=maps.overflow(artist, values), **below)


def draw_anomalies(panels: list[Any], pair: Pair, sample: Sample) -> str:
    """Map one anomaly of the reference, then one of the emulation, on one scale. Gives the time.

    The step is a fairly lively one, since a forecast's start or a dry day would show nothing.
    Each side shows its member of middling size, which a control is not.
    """
    survey, grid_points = pair.survey, pair.survey.grid_points
    by_power = np.argsort(np.square(sample.anomalies[1]).sum(axis=(1, 2)))
    step = np.searchsorted(
        survey.step_indices, sample.step_indices[by_power[[3 * len(by_power) // 4]]]
    )
    chosen = []
    for side in pair.read(step, np.arange(len(grid_points)))[::-1]:
        count = side.shape[1]
        anomalies = (side[0] - side[0].mean(axis=0, dtype=float)) * np.sqrt(count / (count - 1))
        chosen.append(anomalies[np.argsort(np.square(anomalies).sum(axis=1))[count // 2]])
    values, mesh = grid_points.scatter(np.array(chosen)).reshape(2, -1), Mesh.of(grid_points.grid)
    for ax, cells in zip(panels, values, strict=True):
        artist = maps.draw(ax, mesh, cells, maps.colour_scale(values, 0))
    label = style.with_units("member − mean", pair.units)
    style.colour_bar(ax, artist, label, extend=maps.overflow(artist, values))
    return survey.timeline.calendar.text(survey.timestamps[step[0]])


def member_maps(
    emulated: Data,
    reference: Data,
    *,
    field: str | None = None,
    time: Any = None,
    members: int = 3,
    projection: Any = None,
    axes: Axes | None = None,
    **kwargs: Any,
) -> Any:
    """Map both ensembles at one time: a row each, of its mean and some members' anomalies.

    Parameters
    ----------
    time : optional
        Anything that `.sel` takes. The first step that it selects is drawn.
    members : int
        The most members to show of each.
    projection : cartopy projection, optional
        For the maps.
    emulated, reference, field, axes
        As for `members`.
    **kwargs
        For `matplotlib.pyplot.figure`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(100, spacing=3)
    >>> emulated = ds.osg.fit("ARP").osg.emulate(seed=0)
    >>> xosg.plot.member_maps(emulated, ds, time="2014-01-03", members=2).get_suptitle()
    'u10 at 2014-01-03 00:00'
    """
    pair = Pair.of(emulated, reference, field, axes)
    count, step = (
        min(options.whole_number("members", members, 1), *pair.survey.members),
        pair.steps(time)[:1],
    )
    values, mesh = np.array(_map_rows(pair, step, count)), Mesh.of(pair.survey.grid_points.grid)
    height = 2.4 * np.clip(mesh.shape_ratio, 0.3, 1.3)
    figure = style.figure(
        (2.4 * (count + 1) + 1, 2 * height + 1.5), {"layout": "compressed"} | kwargs
    )
    panels = figure.subplots(2, count + 1, subplot_kw={"projection": projection})
    _map_columns(
        figure, panels[:, :1], mesh, values[:, :1], None, style.with_units(pair.field, pair.units)
    )
    anomaly = style.with_units(f"{pair.field}, member − ensemble mean", pair.units)
    _map_columns(figure, panels[:, 1:], mesh, values[:, 1:], 0, anomaly)
    for row, name in zip(panels, reversed(style.SIDES), strict=True):
        for column, ax in enumerate(row):
            ax.set_title(f"{name} {f'anomaly {column}' if column else 'mean'}", fontsize="medium")
    when = pair.survey.timeline.calendar.text(pair.survey.timestamps[step[0]])
    figure.suptitle(style.literal(f"{pair.field} at {when}"))
    return figure
