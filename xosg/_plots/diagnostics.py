"""The evidence for an emulator's settings, and the convergence of its parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xosg._plots import boxes, results, style

Fields = str | Sequence[str] | None


def choose_modes(
    result: xr.Dataset, *, name: str = "i_uq", field: Fields = None, ax: Any = None, **kwargs: Any
) -> list[dict[str, Any]]:
    """Draw box plots of an index for each number of modes (the paper's Figure S2).

    Parameters
    ----------
    result : Dataset
        From `.osg.choose_modes`. The number that it recommends is shaded.
    name : {"i_uq", "i_rq", "i_wdt", "i_wds"}
        The index.
    field, ax, **kwargs
        As for `score_boxes`, but by default there are at most seven fields.

    Returns
    -------
    list of dict
        What `boxplot` returns, for each field.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(60, spacing=3)
    >>> result = ds.osg.choose_modes("ARP", modes=[3, 6, 9], seed=0)
    >>> len(xosg.plot.choose_modes(result, name="i_rq")[0]["boxes"])
    3
    """
    array = results.along(results.variable(result, name, ".osg.choose_modes()"), "modes")
    array, ax = (
        results.some_fields(array, field).transpose("field", "modes", ...),
        style.current(ax),
    )
    groups, counts = [[boxes.finite(part) for part in row] for row in array], array["modes"].values
    ticks = [str(count) for count in counts]
    drawn = boxes.draw(ax, groups, style.field_labels(array), ticks, style.IDEALS.get(name), kwargs)
    for index in np.flatnonzero(counts == np.asarray(result.get("recommended"))):
        ax.axvspan(index - 0.5, index + 0.5, color="0.93", zorder=0)
        ax.set_title(f"recommended: {counts[index]} mode{'s' * int(counts[index] > 1)}")
    ax.set(xlabel="number of modes", ylabel=style.wrapped(style.label_of(array)))
    return drawn


def choose_order(result: xr.Dataset, *, ax: Any = None, **kwargs: Any) -> list[Any]:
    """Draw the evidence for each order: modes' partial autocorrelation with themselves, and BIC.

    The first is the median over modes and fields, in a band that holds the middle 80%. BIC is on
    a second axis. For the whole matrices (the paper's Figure S3), use `var_matrix`.

    Parameters
    ----------
    result : Dataset
        From `.osg.choose_order`. The order that it recommends is shaded.
    ax, **kwargs
        As for `rank_histogram`.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The partial autocorrelation, then BIC.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(100, spacing=3)
    >>> partial, bic = xosg.plot.choose_order(ds.osg.choose_order("ARP", max_order=3))
    >>> bic.get_xdata().tolist()
    [0, 1, 2, 3]
    """
    bic, partial, best = (
        results.variable(result, name, ".osg.choose_order()")
        for name in ("bic", "partial_autocorrelation", "recommended")
    )
    partial = results.only(partial, "lag", "field", "mode", "field_in", "mode_in")
    own = np.einsum("lfmfm->lfm", partial.values).reshape(len(partial), -1)
    (low, middle, high), lags = np.quantile(own, [0.1, 0.5, 0.9], axis=1), partial["lag"].values
    ax = style.current(ax)
    twin = ax.twinx()
    lines = [
        style.line(
            ax, lags, middle, style.series(0) | {"label": "partial autocorrelation"}, kwargs
        ),
        style.line(
            twin, bic["order"].values, bic.values, style.series(1) | {"label": "BIC"}, kwargs
        ),
    ]
    ax.fill_between(lags, low, high, color=lines[0].get_color(), alpha=0.18, linewidth=0)
    ax.axhline(0, **style.GUIDE | {"color": lines[0].get_color()})
    ax.axvspan(best.item() - 0.3, best.item() + 0.3, color="0.93", zorder=0)
    ax.set(xlabel="order, or lag", title=f"recommended: order {best.item()}")
    ax.set_ylabel(
        "partial autocorrelation of a mode\n(median and 10–90%)", color=lines[0].get_color()
    )
    twin.set_ylabel("BIC per row", color=lines[1].get_color())
    style.whole_ticks(ax.xaxis)
    style.make_room(ax, 1)
    style.key(twin, lines)
    return lines


def approximation_error(
    result: xr.Dataset, *, field: str | None = None, ax: Any = None, **kwargs: Any
) -> list[Any]:
    """Draw what Slepian functions and principal components leave, against their number.

    For the maps of the paper's Figure 3, pass a selection of `rmse` to `field_map`.

    Parameters
    ----------
    result : Dataset
        From `.osg.approximation_error`.
    field : str, optional
        By default the first.
    ax, **kwargs
        As for `rank_histogram`.

    Returns
    -------
    list of matplotlib.lines.Line2D
        One for each kind of function.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(40, spacing=3)
    >>> result = ds.osg.approximation_error("ARP", modes=[5, 10, 20])
    >>> [line.get_label() for line in xosg.plot.approximation_error(result)]
    ['Slepian functions', 'principal components']
    """
    array = results.variable(result, "overall_rmse", ".osg.approximation_error()")
    array, ax = (
        results.only(results.one_field(array, field), "functions", "modes"),
        style.current(ax),
    )
    names = [{"slepian": "Slepian functions"}.get(n, n) for n in array["functions"].values.tolist()]
    lines = [
        style.line(
            ax, array["modes"].values, row, style.series(i) | {"label": style.literal(name)}, kwargs
        )
        for i, (name, row) in enumerate(zip(names, array.values, strict=True))
    ]
    ax.set(xlabel="number of modes", ylabel=style.wrapped(style.label_of(array)), ylim=(0, None))
    ax.set_title(style.literal(array["field"].item()))
    style.whole_ticks(ax.xaxis)
    style.key(ax, lines)
    return lines


def _traces(result: Any, field: Fields) -> dict[str, xr.DataArray]:
    """Each parameter's distance along `update`; of the Tukey ones, the furthest field's."""
    names = ("omega", "h", "g", "phi", "innovation_covariance")
    found = {
        n: results.along(results.variable(result, n, ".osg.convergence()"), "update") for n in names
    }
    traces = {
        label: results.some_fields(found[name], field, None).max("field")
        for name, label in (("omega", "ω"), ("h", "h"), ("g", "g"))
    }
    for phi in results.along(found["phi"], "lag").transpose("lag", ...):
        traces[f"Φ, lag {phi['lag'].item()}"] = phi
    return traces | {"K": found["innovation_covariance"]}


def convergence(
    result: xr.Dataset, *, field: Fields = None, ax: Any = None, **kwargs: Any
) -> list[Any]:
    """Draw each parameter's distance from the one-block fit as data arrive (the paper's Table S1).

    For ω, h and g, a line follows the furthest of the fields. One that is always zero, as g is
    for a Tukey h model, is left out. If any passes 5, the axis is logarithmic above 1.

    Parameters
    ----------
    result : Dataset
        From `.osg.convergence`.
    field : str or list of str, optional
        By default all.
    ax, **kwargs
        As for `rank_histogram`.

    Returns
    -------
    list of matplotlib.lines.Line2D

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(120, spacing=3)
    >>> xosg.plot.convergence(ds.osg.convergence("ARP", block=40))[0].get_xdata().tolist()
    [40, 80, 120]
    """
    traces, ax = _traces(result, field), style.current(ax)
    moving = {label: trace for label, trace in traces.items() if (trace > 0).any()} or traces
    size = {"markersize": 4 if traces["K"].size < 30 else 0}
    lines = [
        style.line(
            ax, t["steps"].values, t.values, style.series(i) | size | {"label": label}, kwargs
        )
        for i, (label, t) in enumerate(moving.items())
    ]
    if any((trace > 5).any() for trace in moving.values()):
        ax.set_yscale("symlog", linthresh=1)
        style.plain_log_ticks(ax.yaxis)
        if (top := ax.dataLim.y1) < 100:  # where powers of ten alone are too few
            ax.set_yticks([tick for tick in (0, 0.5, 1, 2, 5, 10, 20, 50) if tick <= top])
    ax.set(xlabel="time steps seen", ylabel="relative Frobenius distance", ylim=(0, None))
    style.whole_ticks(ax.xaxis)
    style.key(ax, lines)
    return lines
