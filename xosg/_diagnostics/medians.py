"""The result of `evaluate` as a small table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xosg.errors import InputError

_INDICES = ("i_uq", "i_wdt", "i_wds", "i_rq")
# The words for each statistic's ratio, and the dimension along which it has several rows.
_RATIOS = {
    "spread": ("spread ratio", None),
    "kurtosis": ("kurtosis ratio", None),
    "first_difference": ("gradient ratio", "direction"),
    "second_difference": ("curvature ratio", "direction"),
    "window_spread": ("spread ratio of means", "window"),
    "area_window_spread": ("spread ratio of area means", "window"),
}
_FIELDS_A_BLOCK = 6


def emulated_over_reference(statistic: xr.DataArray) -> xr.DataArray:
    ours, theirs = (statistic.sel(source=side, drop=True) for side in ("emulated", "reference"))
    return ours / theirs.where(theirs > 0)


def _rows(scores: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    yield from ((name, scores[name]) for name in _INDICES if name in scores)
    if "autocorrelation" in scores and 1 in scores["lag"]:
        lag_one = scores["autocorrelation"].sel(lag=1)
        yield "lag-1 excess", lag_one.sel(source="emulated") - lag_one.sel(source="reference")
    if "window_spread" in scores and "area_window_spread" in scores:
        # At a single point these are the same.
        lone = scores["window_spread"].size == scores["area_window_spread"].size
        scores = scores.drop_vars(["area_window_spread"] * lone)
    for name in (name for name in _RATIOS if name in scores):
        ratio, (text, dim) = emulated_over_reference(scores[name]), _RATIOS[name]
        if dim is None:
            yield text, ratio
            continue
        labels = np.atleast_1d(ratio["window_name" if dim == "window" else dim])
        yield from ((f"{text}, {label}", ratio.isel({dim: n})) for n, label in enumerate(labels))


def medians(scores: object) -> pd.DataFrame:
    """A row a score and a column a field. Rows with no value at all are left out."""
    if not (
        isinstance(scores, xr.Dataset)
        and "field" in scores.coords
        and {*scores} & {*_INDICES, *_RATIOS, "autocorrelation"}
    ):
        found = list(scores) if isinstance(scores, xr.Dataset) else f"a {type(scores).__name__}"
        raise InputError(
            f"medians takes scores such as 'i_uq' or 'spread'; got {found}.",
            advice="Call it on the result of emulated.osg.evaluate(real) or state.osg.yardstick().",
        )
    selected = {"field", "lag", "direction", "window"} & {*scores.coords} - {*scores.dims}
    scores = scores.expand_dims(sorted(selected))
    fields = scores.indexes["field"]
    rows = {
        label: pd.DataFrame(row.transpose(..., "field").values.reshape(-1, len(fields))).median()
        for label, row in _rows(scores)
    }
    table = pd.DataFrame(rows, range(len(fields)), dtype=float).T.set_axis(fields, axis=1)
    return table.rename_axis("score").dropna(how="all")


def _digits(score: float) -> str:
    """Three decimals, or three digits of a small score, such as one of rain in metres."""
    return f"{score:z.3f}" if abs(score) >= 0.1 else f"{score:z.3g}"


def text(scores: xr.Dataset) -> str:
    """The table as the command line prints it, a few fields at a time."""
    table = medians(scores).rename_axis(index=None, columns=None)
    blocks = (
        table.iloc[:, first : first + _FIELDS_A_BLOCK].to_string(float_format=_digits)
        for first in range(0, table.shape[1], _FIELDS_A_BLOCK)
    )
    heading = (
        "Median scores. Ratios are emulated over real; they and i_uq are ideally 1, the rest 0."
    )
    return heading + "\n" + "\n\n".join(blocks)
