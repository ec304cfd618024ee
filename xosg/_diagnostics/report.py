"""The result of a check: its verdicts, what each means, and the table that it shows as."""

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from xosg._advice import Phrase, option, sentences
from xosg._diagnostics.statistics import Row
from xosg._state.state import FORMAT

# A ratio this near 1 is "ok", however narrow its range.
TOLERANCE = 0.05
COLUMNS = ("ratio", "low", "high", "verdict", "advice")
# A table of more rows than the first shows only faults, and at most the second.
_WHOLE_TABLE, _MOST_FAULTS, _WIDTH = 32, 24, 96

_MATCH = "Draw with " + option("match", True) + ", which gives each step the real mean and spread."
_ITSELF = "Work out {} from the real members first, and fit that."
_MODES = Phrase("modes= (see choose_modes)", "--modes")
_GAUSSIAN = option("marginal", "gaussian")
# By topic: what a fault means, the words for a ratio too low and too high, and what to try.
_SENTENCES = {
    "steps": ("The uncertainty at any one time is {}.", "understated", "overstated", _MATCH),
    "quiet": ("Members differ too {} when the real ones agree.", "little", "much", _MATCH),
    "uncertain": ("Members differ too {} when the real ones part.", "little", "much", _MATCH),
    "lead": (
        "The uncertainty at these leads is {}.",
        *("understated", "overstated"),
        "Fit hindcasts of the same system and season, and enlarge with that state.",
    ),
    "means": (
        "The uncertainty of means and totals over such periods is {}.",
        *("understated", "overstated"),
        _ITSELF.format("those means"),
    ),
    "area": (
        "The uncertainty of regional means and totals is {}.",
        *("understated", "overstated"),
        _ITSELF.format("the area mean"),
    ),
    "gradients": (
        "Maps are too {}, and so is whatever comes of differences between points.",
        *("smooth", "grainy"),
        "Fit with another " + _MODES + " or, if they are grainy, with " + _GAUSSIAN + ".",
    ),
    "changes": (
        "Members change too {} between steps, which matters for ramps and spells.",
        *("little", "much"),
        "Fit with a higher " + Phrase("order= (see choose_order)", "--order") + ".",
    ),
    "tails": ("The largest departures from the mean are too {}.", "small", "large", _MATCH),
    "in time": (
        "Each member varies too {} in time, and so has the wrong number of extremes.",
        *("little", "much"),
        _MATCH,
    ),
    "range": (
        "The uncertainty of the daily range is {}.",
        *("understated", "overstated"),
        _ITSELF.format("the range"),
    ),
    "speed": (
        "The uncertainty of wind speed, and of energy from it, is {}.",
        *("understated", "overstated"),
        _ITSELF.format("the speed"),
    ),
    "own": (
        "The uncertainty of this statistic is {}.",
        *("understated", "overstated"),
        "Fit the quantity that it is made of, or divide its anomalies by the ratio.",
    ),
}
_INSTEAD = {
    ("in time", "too high"): "Draw with " + option("denoise", True) + ", which takes the sampling "
    "noise out of the mean.",
}
_NOT_THE_PAPER = "Fit with " + option("method", "moments") + ", which models more of this."
_NOT_AN_OLD_STATE = "Fit again: an earlier release made this state, and it modelled less of this."


class Report(xr.Dataset):
    """A Dataset that shows as a table, for as long as it has the table's columns."""

    __slots__ = ()

    def __repr__(self) -> str:
        return text(self) if is_report(self) else super().__repr__()

    def _repr_html_(self) -> str:
        return _html(self) if is_report(self) else super()._repr_html_()


def is_report(given: Any) -> bool:
    return (
        isinstance(given, xr.Dataset)
        and "statistic" in given.coords
        and set(given.data_vars) == set(COLUMNS)
        and set(given.dims) <= {"statistic"}
        and given["verdict"].dtype.kind in "OUT"
    )


def _advice(row: Row, verdict: str, attrs: dict[str, Any]) -> str:
    if verdict == "ok":
        return ""
    meaning, low, high, remedy = _SENTENCES[row.topic]
    meaning = meaning.format(low if verdict == "too low" else high)
    if attrs["method"] == "paper":
        remedy = _NOT_THE_PAPER
    elif attrs["format"] < FORMAT:
        remedy = _NOT_AN_OLD_STATE
    return sentences(meaning, _INSTEAD.get((row.topic, verdict), remedy))


def of(
    rows: Sequence[Row], found: ndarray, attrs: dict[str, Any], spell: Callable[[str], str]
) -> Report:
    """From the ratios and the ends of their ranges, (3, row)."""
    ratio, low, high = found
    faults = [ratio < np.minimum(low, 1 - TOLERANCE), ratio > np.maximum(high, 1 + TOLERANCE)]
    verdicts = np.select(faults, ["too low", "too high"], "ok")
    advice = [spell(_advice(*pair, attrs)) for pair in zip(rows, verdicts, strict=True)]

    def column(values: Any, long_name: str) -> xr.Variable:
        numbers = isinstance(values, ndarray) and values.dtype.kind == "f"
        described = {"long_name": long_name} | ({"units": "1"} if numbers else {})
        return xr.Variable("statistic", values if numbers else np.array(values, str), described)

    variables = {
        "ratio": column(ratio, "ratio of spreads, emulated over real"),
        "low": column(low, "least ratio that chance allows"),
        "high": column(high, "greatest ratio that chance allows"),
        "verdict": column(verdicts, "verdict"),
        "advice": column(advice, "what a fault means, and what to try"),
    }
    coords = {
        "statistic": column([row.name for row in rows], "statistic"),
        "measure": column([row.measure for row in rows], "what is measured"),
        "field": column([row.field for row in rows], "what it is measured of"),
    }
    return Report(variables, coords, attrs)


def table(report: xr.Dataset) -> pd.DataFrame:
    """The rows, with the worst faults first, and those that share their advice together."""
    frame = pd.DataFrame({name: np.atleast_1d(report[name]) for name in ("statistic", *COLUMNS)})
    with np.errstate(divide="ignore"):
        size = np.abs(np.log(frame["ratio"])).where(frame["verdict"] != "ok", 0)
    keys = pd.DataFrame({"worst": size.groupby(frame["advice"]).transform("max"), "size": size})
    return frame.loc[keys.sort_values(["worst", "size"], ascending=False, kind="stable").index]


def shortened(frame: pd.DataFrame, most: int) -> tuple[pd.DataFrame, str]:
    """The worst rows of a `table`, and a sentence on the rest."""
    faulty = frame["verdict"] != "ok"
    # Each kind of fault is shown before any is shown twice.
    turn = frame.groupby("advice").cumcount().where(faulty, len(frame)).to_numpy()
    shown = frame.iloc[np.sort(np.argsort(turn, kind="stable")[:most])]
    rest = faulty.drop(shown.index)
    counts = {"more with faults": rest.sum(), "ok": (~rest).sum()}
    told = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return shown, f"Not shown: {told}." if told else ""


def headline(frame: pd.DataFrame) -> str:
    faults, rows = int((frame["verdict"] != "ok").sum()), len(frame)
    return f"{faults or 'No'} fault{'s' * (faults != 1)} in {rows} statistic{'s' * (rows != 1)}"


def _footnote(report: xr.Dataset, rest: str) -> str:
    attrs = report.attrs
    how = (
        f"{attrs['groups']} emulated groups were set against {attrs['members']} real members, "
        f"over {attrs['steps']:,} steps ({attrs['period']})."
        if {"groups", "members", "steps", "period"} <= attrs.keys()
        else ""
    )
    return sentences(rest, _HOW_TO_READ, how, attrs.get("notes", ""))


def number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2f}" if 0.1 <= value < 100 else f"{value:.2g}"


def _lines(frame: pd.DataFrame) -> list[tuple[list[str], str]]:
    """Each row's cells, and its advice unless the next row has the same."""
    last = frame["advice"] != frame["advice"].shift(-1)
    return [
        ([name, number(ratio), f"{number(low)} to {number(high)}", verdict], advice * ends)
        for (name, ratio, low, high, verdict, advice), ends in zip(frame.values, last, strict=True)
    ]


_HOW_TO_READ = "A ratio is of spreads, emulated over real. Chance flags up to one sound row in 50."
_HEADINGS = ["statistic", "ratio", "by chance", "verdict"]


def _shown(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    if len(frame) <= _WHOLE_TABLE:
        return frame, ""
    shown, rest = shortened(frame, min((frame["verdict"] != "ok").sum(), _MOST_FAULTS))
    every_row = Phrase("to_dataframe()", "--json") + " gives every row."
    return shown, sentences(rest, every_row) if rest else ""


def text(report: xr.Dataset, spell: Callable[[str], str] = str) -> str:
    frame = table(report)
    shown, rest = _shown(frame)
    lines = [(_HEADINGS, ""), *_lines(shown)]
    name, ratio, chance = (max(len(cells[i]) for cells, _ in lines) for i in range(3))
    out = [f"xosg check: {headline(frame)}"]
    for cells, advice in lines:
        out.append(f"  {cells[0]:{name}}  {cells[1]:>{ratio}}  {cells[2]:{chance}}  {cells[3]}")
        out += textwrap.wrap(advice, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join(out + textwrap.wrap(spell(_footnote(report, rest)), _WIDTH))


def _html(report: xr.Dataset) -> str:
    frame = table(report)
    shown, rest = _shown(frame)

    def row(tag: str, cells: list[str], span: int = 1) -> str:
        opening = f'<{tag} colspan="{span}" style="text-align:left">'
        return f"<tr>{''.join(f'{opening}{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = [row("th", _HEADINGS)]
    for cells, advice in _lines(shown):
        rows.append(row("td" if cells[3] == "ok" else "th", cells))
        rows.append(row("td", [advice], 4) if advice else "")
    rows.append(row("td", [_footnote(report, rest)], 4))
    return f"<table><caption>xosg check: {headline(frame)}</caption>{''.join(rows)}</table>"
