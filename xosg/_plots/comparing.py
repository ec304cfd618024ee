"""The distribution and the memory of emulated anomalies, beside the reference's."""

from typing import Any

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._diagnostics import scores
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._numerics import runs
from xosg._plots import style
from xosg._plots.pair import Pair, Sample

LAGS = 8


def draw_qq(ax: Any, pair: Pair, sample: Sample, given: dict[str, Any]) -> Any:
    # Even steps in log odds reach far into the tails, but stop while ten values lie beyond.
    least = np.clip(10 / min(side.size for side in sample.anomalies), 1e-4, 0.1)
    levels = 1 / (1 + np.exp(np.linspace(-1, 1, 61) * np.log(least / (1 - least))))
    ours, theirs = (np.nanquantile(side, levels) for side in sample.anomalies)
    look = {"color": style.SIDES["emulated"], "marker": "o", "markersize": 3.5, "linestyle": ""}
    points = style.line(ax, theirs, ours, look, given)
    ends = [min(ours[0], theirs[0]), max(ours[-1], theirs[-1])]
    ax.plot(ends, ends, **style.GUIDE)
    for formatter in (axis.get_major_formatter() for axis in (ax.xaxis, ax.yaxis)):
        if hasattr(formatter, "set_powerlimits"):
            formatter.set_powerlimits((-3, 5))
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


def _correlations(anomalies: ndarray, step_indices: ndarray, lags: ndarray) -> ndarray:
    """(lag, point) for the points that vary, as `evaluate` defines it."""
    power = np.square(anomalies).mean(axis=(0, 1))
    standard = np.ascontiguousarray((anomalies[..., power > 0] / np.sqrt(power[power > 0])).T)
    if not len(standard):
        return np.full((len(lags), 1), np.nan)
    later = [
        scores.autocorrelation(standard, runs.with_unbroken_past(step_indices, lag), lag)
        for lag in lags[1:]
    ]
    return np.array([np.ones(len(standard)), *later])


def draw_autocorrelation(
    ax: Any, pair: Pair, sample: Sample, most: int, given: dict[str, Any]
) -> list[Any]:
    longest = np.diff(runs.runs_of(sample.step_indices)).max()
    lags, timeline = np.arange(min(most, longest) + 1), pair.survey.timeline
    lines: list[Any] = []
    for colour, marker, side in zip(style.SIDES.values(), "os", sample.anomalies, strict=True):
        found = _correlations(side, sample.step_indices, lags)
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
    band = "median and 10–90% of points" if len(pair.survey.grid_points) > 1 else None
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
