"""What a state holds, for a terminal or a notebook."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np

from xosg._fit.provisional import why_irreplaceable
from xosg._model.method import Parameters
from xosg._state.state import Mosaic, State
from xosg.errors import NotEnoughDataError

_MOST_LISTED = 24


@dataclass(frozen=True, repr=False)
class Summary:
    """A table that prints as text and shows in a notebook as HTML."""

    rows: dict[str, list[str]]

    def __repr__(self) -> str:
        width = max(map(len, self.rows)) + 2
        lines = ["xosg state"]
        for label, items in self.rows.items():
            wrapped = [
                line
                for item in items
                for line in textwrap.wrap(item, 96 - width, break_on_hyphens=False)
            ]
            lines += [f"  {'' if i else label:{width}}{line}" for i, line in enumerate(wrapped)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        style = 'style="text-align:left;vertical-align:top"'
        rows = (
            f"<tr><th {style}>{label}</th><td "
            f"{style}>{'<br>'.join(map(html.escape, items))}</td></tr>"
            for label, items in self.rows.items()
        )
        return f"<table><caption>xosg state</caption>{''.join(rows)}</table>"


def _listed(items: list[str]) -> list[str]:
    extra = len(items) - _MOST_LISTED
    return items[:_MOST_LISTED] + ([f"and {extra} more"] if extra > 0 else [])


def _bytes(count: float) -> str:
    unit = min(int(np.log10(max(count, 1)) // 3), 4)
    return f"{count / 1000**unit:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[unit]}"


def _region(state: State, name: str) -> str:
    attrs = state.basis.attrs
    points, modes = len(state.grid_points), len(state.basis.values)
    text = f"{name or attrs['region']}: {points:,} point{'s' * (points > 1)}, {modes} mode"
    text += "s" * (modes > 1)
    # With a mode for every point, no detail is lost to the band limit.
    if "bandlimit" in attrs and modes < points:
        text += f", band limit {attrs['bandlimit']}, Shannon number {attrs['shannon_number']:.1f}"
    return text


def _variables(state: State) -> list[str]:
    texts = []
    for quantity in state.layout.quantities:
        text = quantity.name + (
            f" [{quantity.attrs['units']}]" if "units" in quantity.attrs else ""
        )
        text += "".join(f", {size} x {dim}" for dim, size in quantity.levels.items())
        texts.append(text)
    return texts


def _bounds(state: State) -> list[str]:
    return [
        " ".join(
            [
                name,
                " and ".join(
                    f"{sign} {x:g}"
                    for sign, x in zip(("≥", "≤"), pair, strict=True)
                    if x is not None
                ),
            ]
        )
        for name, pair in state.bounds.items()
    ]


def _by_variable(mosaic: Mosaic, shares: list[np.ndarray]) -> str:
    """From each region's share for each field."""
    share = np.average(shares, axis=0, weights=[len(state.grid_points) for state in mosaic.states])
    texts = []
    for quantity, fields in mosaic.first.layout.slices():
        texts.append(
            f"{quantity.name} "
            + " to ".join(dict.fromkeys(f"{f(share[fields]):.1%}" for f in (np.min, np.max)))
        )
    return ", ".join(texts)


def _parameters(mosaic: Mosaic) -> list[Parameters]:
    """Each region's, or none if there are too few data to tell."""
    try:
        return [state.method.parameters(state.period) for state in mosaic.states]
    except NotEnoughDataError:
        return []


def _slow(mosaic: Mosaic, fits: list[Parameters]) -> list[str]:
    first = mosaic.first
    if first.method.name == "paper":
        return ["none in this method, so means over weeks or years have too little spread"]
    if first.format == 1:
        return [
            "none in a state of format 1, so means over weeks or years have too little spread. A "
            "new fit would add it, with truer maps, a better law for rain and no seams in a mosaic"
        ]
    shares = [sum(fit.slow.values(), np.zeros(first.method.fields)) for fit in fits]
    if not np.any(shares):
        return ["none found"]
    return [f"{_by_variable(mosaic, shares)} of the variance"]


def _stability(mosaic: Mosaic, fits: list[Parameters]) -> tuple[str, list[str]]:
    """Whether the VAR is stable, and what else the methods have to say."""
    notes = [mosaic.shortfall] if mosaic.shortfall else []
    if not fits:
        return "not yet known", notes
    verdict = "stable" if all(fit.var.memory is not None for fit in fits) else "NOT stable"
    remarks = dict.fromkeys(remark for fit in fits for remark in fit.remarks)
    return f"{verdict} (spectral radius {max(fit.var.spectral_radius for fit in fits):.3f})", [
        *notes,
        *remarks,
    ]


def _size(mosaic: Mosaic) -> str:
    first = mosaic.first
    values = len(first.layout.fields) * first.layout.dtype.itemsize
    fixed = sum(
        s.record.nbytes + s.shared.nbytes + 8 * len(s.basis.values) * s.grid_points.grid.size
        for s in mosaic.parts
    )
    history = sum(
        2 * values * len(s.history.times) * s.grid_points.grid.size
        for s in mosaic.states
        if s.history
    )
    raw = values * first.layout.members * first.steps * len(mosaic.grid_points)
    parts = f"model {_bytes(fixed)}, " + (
        f"history {_bytes(history)}" if first.history else "no history"
    )
    held = sum(s.provisional.nbytes for s in mosaic.parts if s.provisional)
    parts += f", provisional steps {_bytes(held)}" if held else ""
    total = _bytes(fixed + history + held)
    return f"{total} ({parts}), against {_bytes(raw)} of members in the region"


def summary(mosaic: Mosaic) -> Summary:
    first = mosaic.first
    method, timeline = first.method, first.timeline
    fits = _parameters(mosaic)
    stability, notes = _stability(mosaic, fits)
    if count := int(first.shared.provisional_steps):
        notes.append(
            f"{count} steps are provisional ERA5T data, which ECMWF may revise. "
            + (
                f"They run from {timeline.span_text(first.provisional.timestamps)}, and "
                'overlap="replace" puts final ones in their place.'
                if first.provisional
                else why_irreplaceable(first)
            )
        )
    if method.stores_whole_spread and method.members < 4 and method.marginal != "gaussian":
        notes.append(
            "Fewer than four members are too few to show how heavy the tails are, so the tail "
            "weight h is set to 0. Extremes come only from the changing spread."
        )
    climate = first.climatology()
    cycles = [name for name in ("daily", "annual") if getattr(climate, name)]
    names = mosaic.names or [""]
    rows = {
        "method": [f"{method.name}, marginal {method.marginal}, VAR order {method.order}"],
        "variables": _listed(_variables(first)),
        "bounds": _bounds(first),
        "region": _listed(
            [_region(state, name) for state, name in zip(mosaic.states, names, strict=True)]
        ),
        "members": [str(method.members)],
        "time": [
            f"{first.steps:,} steps, {timeline.span_text(timeline.spans)}, step "
            f"{timeline.step.text(timeline.calendar)}"
        ],
        "gaps": _listed(timeline.gaps()) or ["none"],
        "variance captured": [
            _by_variable(mosaic, [s.method.variance_captured(s.record) for s in mosaic.states])
        ],
        "slow variability": _slow(mosaic, fits),
        "stability": [stability],
        "spread cycles": [" and ".join(cycles) or "none"],
        "size": [_size(mosaic)],
        "notes": notes,
    }
    return Summary({label: items for label, items in rows.items() if items})
