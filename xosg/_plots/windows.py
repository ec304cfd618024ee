"""The spread of means over ever longer windows, emulated over real."""

from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy import ndarray

from xosg._diagnostics.medians import emulated_over_reference
from xosg._plots import boxes, style

_NARROWEST = (0.7, 1.4)


def _chance(windows: ndarray, members: list[int]) -> ndarray:
    """(2, length): where 90% of ratios fall, for normal, independent windows of one spread."""
    ours, theirs = (windows * (count - 1) for count in members)
    return np.sqrt(scipy.special.fdtri(ours, theirs, np.array([[0.05], [0.95]])))


def _medians(spread: xr.DataArray) -> list[float]:
    by_window = map(boxes.finite, emulated_over_reference(spread).transpose("window", ...))
    return [float(np.median(values)) if values.size else np.nan for values in by_window]


def draw(ax: Any, scores: xr.Dataset, members: list[int], mapped: bool) -> None:
    """For the scores of one field. At a single point, which is not `mapped`, there is no area."""
    labels = {"window_spread": "points (median)" if mapped else "at the point"}
    labels |= {"area_window_spread": "area"} if mapped else {}
    if not (names := [name for name in labels if name in scores and "window" in scores.dims]):
        ax.text(
            0.5, 0.5, "The scores given lack window_spread.", ha="center", transform=ax.transAxes
        )
        ax.set_axis_off()
        return
    at, ratios = np.arange(scores.sizes["window"]), np.array([_medians(scores[n]) for n in names])
    keys = [
        style.line(ax, at, ratio, style.series(2 * index) | {"label": labels[name]}, {})
        for index, (name, ratio) in enumerate(zip(names, ratios, strict=True))
    ]
    # The band of a few members is very wide at the longest windows, and must not set the scale.
    shown = np.r_[ratios[np.isfinite(ratios)], _NARROWEST]
    limits = max(shown.min() - 0.1, 0), 1.05 * shown.max()
    low, high = _chance(scores["window_count"].values, members).clip(*limits)
    keys.append(ax.fill_between(at, low, high, color="0.88", linewidth=0, label="sampling noise"))
    ax.axhline(1, **style.GUIDE)
    ax.set(ylim=limits, ylabel="emulated / reference", xlabel="mean over")
    style.named_ticks(ax, scores["window_name"].values.tolist())
    style.key(ax, keys)
