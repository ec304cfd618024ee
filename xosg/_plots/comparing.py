"""Emulated members beside those of the reference."""

from typing import Any

import numpy as np
from numpy import ndarray

from xosg._boundary.axes import Axes
from xosg._boundary.tidy import Data
from xosg._boundary.times import Calendar
from xosg._core import runs
from xosg._core.model import ratio
from xosg._plots import maps, style
from xosg._plots.cells import Mesh
from xosg._plots.pair import Pair, Sample
from xosg._runtime import require
from xosg._workflows import options

_USUAL_STEPS = 48
LAGS = 8


def _time_axis(ax: Any, calendar: Calendar, stamps: ndarray) -> ndarray:
    """Label the x axis for these times, and give them as matplotlib takes them."""
    times = calendar.times(stamps)
    if not calendar.dated:
        ax.set_xlabel("time [h]" if calendar.name == "durations" else "time")
        return stamps / 3600 if calendar.name == "durations" else times
    if calendar.dtype == "cftime":
        axis = require("nc_time_axis", "plot", f"A time axis in the {calendar.name} calendar")
        ax.xaxis.update_units(times)
        ax.xaxis.set_major_locator(axis.NetCDFTimeDateLocator(3, calendar.name))
        ax.xaxis.set_major_formatter(
            axis.AutoCFTimeFormatter(ax.xaxis.get_major_locator(), calendar.name)
        )
        ax.set_xlabel(f"time ({calendar.name} calendar)")
        return times
    dates = style.matplotlib("dates")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    ax.set_xlabel(f"time, from {calendar.text(stamps[0])}")
    return times


def draw_members(
    ax: Any, pair: Pair, point: Any, time: Any, anomalies: bool, given: dict[str, Any]
) -> list[Any]:
    survey, at = pair.survey, pair.nearest(point)
    steps = pair.steps(time)[: _USUAL_STEPS if time is None else None]
    sides = [side[..., 0] for side in pair.read(steps, np.array([at]))]
    centre = sides[1].mean(axis=1, keepdims=True) if anomalies else 0
    gaps = np.flatnonzero(np.diff(survey.positions[steps]) > 1) + 1
    times = _time_axis(ax, survey.timeline.calendar, survey.stamps[steps])
    times, lines = np.insert(times, gaps, times[gaps]), []
    # A step with a gap on both sides has no line to show it.
    marker = "." if len(steps) < 8 * (len(gaps) + 1) else ""
    for (name, colour), side in zip(style.SIDES.items(), sides, strict=True):
        look = {"color": colour, "linewidth": 0.8, "alpha": 0.65, "marker": marker, "gid": name}
        broken = np.insert(side - centre, gaps, np.nan, axis=0)
        lines += [style.line(ax, times, member, look, given) for member in broken.T]
    grid, cell = survey.footprint.grid, survey.footprint.cells[at]
    ax.set_title(f"{maps.east(round(grid.lon[cell], 2))}, {maps.north(round(grid.lat[cell], 2))}")
    ax.set_ylabel(style.with_units(pair.field + " − reference mean" * anomalies, pair.units))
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
        Anything that `.sel` takes; by default the first 48 shared steps.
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
    footprint, rows = pair.survey.footprint, []
    for side in pair.read(step, np.arange(len(footprint)))[::-1]:
        mean = side[0].mean(axis=0)
        rows.append(
            footprint.scatter(np.vstack([mean, side[0, :count] - mean])).reshape(count + 1, -1)
        )
    return rows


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
        min(options.whole_number("members", members, 1), *pair.members),
        pair.steps(time)[:1],
    )
    values, mesh = np.array(_map_rows(pair, step, count)), Mesh.of(pair.survey.footprint.grid)
    height = 2.4 * np.clip(mesh.shape_ratio, 0.3, 1.3)
    figure = style.figure(
        (2.4 * (count + 1) + 1, 2 * height + 1.5), {"layout": "compressed"} | kwargs
    )
    panels = figure.subplots(2, count + 1, subplot_kw={"projection": projection})
    for columns, center, text in ((slice(1), None, ""), (slice(1, None), 0, " anomaly")):
        part = values[:, columns]
        scale = maps.colour_scale(part, center)
        scale["cmap"] = (
            "PuOr_r" if center is None and scale["cmap"] == style.DIVERGING else scale["cmap"]
        )
        for ax, cells in zip(
            panels[:, columns].flat, part.reshape(-1, part.shape[-1]), strict=True
        ):
            artist = maps.draw(ax, mesh, cells, scale)
            ax.tick_params(labelsize="small")
            ax.label_outer()
        figure.colorbar(
            artist, ax=panels[:, columns], location="bottom", aspect=16 * part.shape[1], pad=0.03,
            label=style.with_units(pair.field + text, pair.units), extend=maps.overflow(artist, part),
        )  # fmt: skip
    for row, name in zip(panels, reversed(style.SIDES), strict=True):
        for column, ax in enumerate(row):
            ax.set_title(f"{name} {f'member {column}' if column else 'mean'}", fontsize="medium")
    when = pair.survey.timeline.calendar.text(pair.survey.stamps[step[0]])
    figure.suptitle(style.literal(f"{pair.field} at {when}"))
    return figure


def draw_qq(ax: Any, pair: Pair, sample: Sample, given: dict[str, Any]) -> Any:
    # Even steps in log odds reach far into the tails, but stop while ten values lie beyond.
    least = np.clip(10 / min(side.size for side in sample.anomalies), 1e-4, 0.1)
    levels = 1 / (1 + np.exp(np.linspace(-1, 1, 61) * np.log(least / (1 - least))))
    ours, theirs = (np.nanquantile(side, levels) for side in sample.anomalies)
    look = {"color": style.SIDES["emulated"], "marker": "o", "markersize": 3.5, "linestyle": ""}
    points = style.line(ax, theirs, ours, look, given)
    ends = [min(ours[0], theirs[0]), max(ours[-1], theirs[-1])]
    ax.plot(ends, ends, **style.GUIDE)
    ax.set_xlabel(style.with_units("reference anomaly", pair.units))
    ax.set_ylabel(style.with_units("emulated anomaly", pair.units))
    ax.set_title(style.literal(pair.field))
    reach = f"quantiles {100 * least:.2g}% to {100 - float(f'{100 * least:.2g}'):g}%"
    ax.text(0.04, 0.96, reach, transform=ax.transAxes, va="top", fontsize="small")
    return points


def qq(
    emulated: Data,
    reference: Data,
    *,
    field: str | None = None,
    axes: Axes | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> Any:
    """Draw the quantiles of emulated anomalies against the reference's, pooled over points.

    Anomalies are from each ensemble's own mean, times √(R/(R−1)), so that the numbers of members
    may differ. A large record is sampled. Arguments are as for `members`.

    Returns
    -------
    matplotlib.lines.Line2D

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(16, spacing=3)
    >>> x, y = xosg.plot.qq(ds, ds).get_data()
    >>> bool((x == y).all())
    True
    """
    pair = Pair.of(emulated, reference, field, axes)
    return draw_qq(style.current(ax), pair, pair.sample(), kwargs)


def _correlations(anomalies: ndarray, positions: ndarray, lags: ndarray) -> ndarray:
    """(lag, point) for the points that vary, over pairs of steps with no gap between them."""
    power = np.square(anomalies).mean(axis=(0, 1))
    anomalies, found = anomalies[..., power > 0], []
    for lag in lags:
        later = runs.with_unbroken_past(positions, lag)
        a, b = anomalies[later], anomalies[later - lag]
        both, first, second = (np.einsum("tmp,tmp->p", *two) for two in ((a, b), (a, a), (b, b)))
        found.append(ratio(both, np.sqrt(first * second), 0))
    return np.array(found)


def draw_autocorrelation(
    ax: Any, pair: Pair, sample: Sample, most: int, given: dict[str, Any]
) -> list[Any]:
    longest = np.diff(runs.runs_of(sample.positions)).max()
    lags, lines, timeline = np.arange(min(most, longest) + 1), [], pair.survey.timeline
    for colour, marker, side in zip(style.SIDES.values(), "os", sample.anomalies, strict=True):
        found = _correlations(side, sample.positions, lags)
        found = found if found.size else np.full((len(lags), 1), np.nan)
        low, middle, high = np.quantile(found, [0.1, 0.5, 0.9], axis=1)
        look = {"color": colour, "marker": marker, "markersize": 4}
        look |= {"linestyle": "--", "markerfacecolor": "none"} if lines else {}
        lines.append(style.line(ax, lags, middle, look, given))
        ax.fill_between(lags, low, high, color=lines[-1].get_color(), alpha=0.18, linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    step = f" of {timeline.step.text(timeline.calendar)}" if timeline.step.size else ""
    ax.set(xlabel=f"lag [steps{step}]", ylabel="autocorrelation of anomalies")
    ax.set_title(style.literal(pair.field))
    style.whole_ticks(ax.xaxis)
    band = "median and 10–90% of points" if len(pair.survey.footprint) > 1 else None
    style.legend(ax, lines, list(style.SIDES), title=band, title_fontsize="small")
    return lines


def autocorrelation(
    emulated: Data,
    reference: Data,
    *,
    field: str | None = None,
    lags: int = LAGS,
    axes: Axes | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> list[Any]:
    """Draw the autocorrelation of both ensembles' anomalies, from lag 0 to `lags` steps.

    Lines are the median over points, and bands hold the middle 80% of them. No lag crosses a gap.
    A large record is sampled. Other arguments are as for `members`.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The emulation's, then the reference's.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(100, spacing=3)
    >>> emulated = ds.osg.fit("ARP").osg.emulate(seed=0)
    >>> xosg.plot.autocorrelation(emulated, ds, lags=3)[0].get_xdata().tolist()
    [0, 1, 2, 3]
    """
    most, pair = options.whole_number("lags", lags, 1), Pair.of(emulated, reference, field, axes)
    return draw_autocorrelation(style.current(ax), pair, pair.sample(most + 1), most, kwargs)
