"""Where left-out members fall among the emulated ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xosg._plots import results, style

Fields = str | Sequence[str] | None


def _by_field(
    ax: Any, x: Any, array: xr.DataArray, look: dict[str, Any], given: dict[str, Any]
) -> list[Any]:
    """A labelled line for each field of (field, x)."""
    rows = enumerate(zip(results.fields_of(array), array.values, strict=True))
    return [
        style.line(ax, x, row, style.series(i) | look | {"label": style.literal(name)}, given)
        for i, (name, row) in rows
    ]


def _left_out(result: Any, name: str, dim: str, field: Fields) -> xr.DataArray:
    """(field, dim): a result of cross-validation, averaged over the members left out."""
    array = results.some_fields(results.variable(result, name, ".osg.cross_validate()"), field)
    return results.only(array, "field", "left_out", dim).mean("left_out")


def rank_histogram(
    result: xr.Dataset, *, field: Fields = None, ax: Any = None, **kwargs: Any
) -> list[Any]:
    """Draw how often a left-out member takes each rank among the emulated ones.

    Flat is ideal. A U shows too little spread, a dome too much, and a slope a bias.

    Parameters
    ----------
    result : Dataset
        From `.osg.cross_validate`. The members left out are pooled.
    field : str or list of str, optional
        By default all, up to seven.
    ax : matplotlib axes, optional
        By default the current ones.
    **kwargs
        For `plot`.

    Returns
    -------
    list of matplotlib.lines.Line2D
        One a field.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(60, spacing=3)
    >>> result = ds.osg.cross_validate("ARP", leave_out=[1], seed=0)
    >>> [line.get_label() for line in xosg.plot.rank_histogram(result)]
    ['u10', 'v10']
    """
    counts, ax = _left_out(result, "rank_histogram", "rank", field), style.current(ax)
    ranks, shares = counts["rank"].values, counts / counts.mean("rank")
    # Each rank is drawn as a level from one edge of its bin to the other.
    edges = (ranks[:, None] + [-0.5, 0.5]).ravel()
    levels = shares.isel(rank=np.arange(len(ranks)).repeat(2))
    lines = _by_field(ax, edges, levels, {"marker": ""}, kwargs)
    ax.axhline(1, **style.GUIDE)
    ax.set(xlabel="rank of the left-out member", ylabel="frequency, relative to flat")
    ax.set(xlim=edges[[0, -1]], ylim=(0, None))
    style.whole_ticks(ax.xaxis)
    style.key(ax, lines)
    return lines


def coverage(
    result: xr.Dataset, *, field: Fields = None, ax: Any = None, **kwargs: Any
) -> list[Any]:
    """Draw how often the emulated range holds a left-out member, from low spread to high.

    A fall to the right shows a spread that does not follow the weather. Arguments and the
    result are as for `rank_histogram`.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(60, spacing=3)
    >>> result = ds.osg.cross_validate("ARP", leave_out=[1], seed=0)
    >>> xosg.plot.coverage(result, field="u10")[0].axes.get_ylabel()
    'coverage of the central 90% range'
    """
    shares, ax = _left_out(result, "coverage_by_spread", "tenth", field), style.current(ax)
    lines = _by_field(ax, shares["tenth"].values, shares, {"markersize": 4}, kwargs)
    interval = result.attrs.get("interval")
    if interval is not None:
        ax.axhline(interval, **style.GUIDE)
        # A tight axis would make a point or two of noise look like misfit.
        ax.update_datalim([(1, interval - 0.1), (1, min(interval + 0.1, 1))])
        ax.autoscale_view()
    ax.set_xticks(shares["tenth"].values)
    ax.set_xlabel("tenth of the ensemble's spread, least to greatest")
    ax.set_ylabel(
        "coverage" if interval is None else f"coverage of the central {interval:.0%} range"
    )
    ax.yaxis.set_major_formatter(lambda y, _: f"{100 * y:.4g}%" if y < 1.0001 else "")
    style.key(ax, lines)
    return lines
