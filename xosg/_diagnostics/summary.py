"""What a state holds, for a terminal or a notebook."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np

from xosg._advice import option, sentences
from xosg._emulate.denoise import DENOISE, cycle_of
from xosg._model.model import Model
from xosg._model.var import UNSTABLE
from xosg._numerics import runs
from xosg._numerics.arrays import by_field, ratio
from xosg._state import notes
from xosg._state.models import models_of
from xosg._state.state import FORMAT, Mosaic, State
from xosg._statistics.statistics import unstored_variance
from xosg.errors import NotEnoughDataError

_MOST_LISTED = 24
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
# With more members than this, their mean's noise adds under 3% to the variance.
_MANY_MEMBERS = 33
# The mean's noise is judged on this many steps, and not in a record of fewer days.
_FEWEST_CYCLES = 30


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


def _variance_captured(state: State) -> np.ndarray:
    """The share of each field's variance that the basis holds."""
    spec, sums = state.spec, state.statistics.anomalies
    if spec.is_paper:
        held = unstored_variance(spec, state.statistics).sum(axis=1)
        return ratio(held, held + sums.powers.residual_m2 / sums.steps, 1)
    blocks = by_field(sums.products.lags.covariance, len(spec.basis))
    held = np.einsum("ffab,ab->f", blocks, spec.basis @ spec.basis.T) / spec.members
    return np.minimum(ratio(held, sums.products.spread.m2.sum(axis=1), 1), 1)


def _slow(mosaic: Mosaic, models: list[Model]) -> str:
    first = mosaic.first
    if first.spec.is_paper:
        return "none in this method, so means over weeks or years have too little spread"
    if first.format == 1:
        return (
            "none in a state of format 1, so means over weeks or years have too little spread. An "
            "update would add it, with truer maps, a better law for rain and no seams in a mosaic"
        )
    parts = (model.process.slow for model in models)
    shares = [slow.shares.sum(axis=0) if slow else np.zeros(first.spec.fields) for slow in parts]
    return f"{_by_variable(mosaic, shares)} of the variance" if np.any(shares) else "none found"


def _stability(models: list[Model]) -> str:
    if not (processes := [model.process.var for model in models]):
        return "not yet known"
    verdict = "NOT stable" if any(var.burn_in == UNSTABLE for var in processes) else "stable"
    return f"{verdict} (spectral radius {max(var.spectral_radius for var in processes):.3f})"


def mean_noise(state: State) -> str:
    """The advice to denoise, if it is wanted."""
    members, timeline, sums = state.layout.members, state.timeline, state.statistics.forecasts
    if sums and state.history is None:
        long = timeline.step.monthly or sums.leads[-1] > _FEWEST_CYCLES * timeline.steps_a_day
        noisy = "After about two weeks, the mean of a few members is largely sampling noise."
        return (noisy + " Enlarge with " + DENOISE + " to take it out.") if long else ""
    if members > _MANY_MEMBERS or not _mean_is_noisy(state):
        return ""
    return (
        "From step to step, the mean is largely sampling noise. New members share it, and so "
        f"vary up to {1 / members:.0%} too much in time. Draw with " + DENOISE + " to take it out."
    )


def _mean_is_noisy(state: State) -> bool:
    """Whether σ²/R is over a third of the mean's variance from one day, or year, to the next."""
    history, members = state.history, state.layout.members
    if history is None or state.spec.is_paper:
        return False
    cycle, count = cycle_of(state.timeline), len(history.times)
    if count < _FEWEST_CYCLES * cycle:
        return False
    later = np.linspace(cycle, count - 1, _FEWEST_CYCLES).astype(int)
    for means, spreads in zip(history.means, history.spreads, strict=True):
        change = np.square(means.points(later) - means.points(later - cycle), dtype=float) / 2
        if change.mean() < 3 * np.square(spreads.points(later), dtype=float).mean() / members:
            return True
    return False


def _notes(mosaic: Mosaic) -> list[str]:
    first, held = mosaic.first, mosaic.first.provisional
    found = [notes.first_short_record(mosaic), *notes.faults(mosaic.states, [])]
    texts = [sentences(note.problem, note.advice) for note in found if note]
    if count := int(first.statistics.climate.provisional_steps):
        texts.append(f"{count} steps are provisional ERA5T data, which ECMWF may revise.")
        if held:
            span = first.timeline.span_text(held.timestamps)
            replacing = option("overlap", "replace") + " puts final ones in their place."
            texts[-1] += f" They run from {span}, and " + replacing
        if not held or len(held.timestamps) < count:
            texts[-1] += " " + notes.why_irreplaceable(first)
    texts += filter(None, [mean_noise(first)])
    if not first.spec.is_paper and first.spec.members < 4 and first.spec.marginal != "gaussian":
        texts.append(
            "Fewer than four members are too few to show how heavy the tails are, so the tail "
            "weight h is set to 0. Extremes come only from the changing spread."
        )
    return texts


def _size(mosaic: Mosaic, models: list[Model]) -> str:
    first = mosaic.first
    values = len(first.layout.fields) * first.layout.dtype.itemsize
    fixed = sum(
        s.statistics.nbytes + 8 * len(s.basis.values) * s.grid_points.grid.size
        for s in mosaic.states
    )
    fixed += mosaic.seams.sums.nbytes if mosaic.seams else 0
    fixed += sum(model.nbytes for model in models) if first.format == FORMAT else 0
    history = sum(
        2 * values * len(s.history.times) * s.grid_points.grid.size
        for s in mosaic.states
        if s.history
    )
    raw = values * first.layout.members * first.steps * len(mosaic.grid_points)
    if sums := first.statistics.forecasts:
        raw = values * (sums.freedom.sum() + runs.length(first.statistics.anomalies.runs))
        raw *= len(mosaic.grid_points)
    parts = f"model {_bytes(fixed)}, " + (
        f"history {_bytes(history)}" if first.history else "no history"
    )
    held = sum(s.provisional.nbytes for s in mosaic.states if s.provisional)
    parts += f", provisional steps {_bytes(held)}" if held else ""
    total = _bytes(fixed + history + held)
    return f"{total} ({parts}), against {_bytes(raw)} of members in the region"


def _of_record(state: State) -> dict[str, list[str]]:
    timeline = state.timeline
    others = [f"{e.members} others at {runs.length(np.array(e.runs)):,} steps" for e in state.eras]
    return {
        "members": _listed([str(state.spec.members), *others]),
        "time": [
            f"{state.steps:,} steps, {timeline.span_text(timeline.spans)}, step "
            f"{timeline.step.text(timeline.calendar)}"
        ],
        "gaps": _listed(timeline.gaps()) or ["none"],
    }


def _of_forecasts(state: State) -> dict[str, list[str]]:
    sums, timeline = state.statistics.forecasts, state.timeline
    assert sums
    sizes, counts = np.unique(sums.members, return_counts=True)
    months = np.unique(sums.cases[:, 0]).tolist()
    seasons = "every month" if len(months) == 12 else ", ".join(_MONTHS[m] for m in months)
    return {
        "members": [
            f"{r} in {n:,} start{'s' * int(n > 1)}" for r, n in zip(sizes, counts, strict=True)
        ],
        "starts": [f"{len(sums.starts):,}, {timeline.span_text(sums.starts)}, in {seasons}"],
        "leads": [
            f"{sums.leads[0]} to {sums.leads[-1]} steps of {timeline.step.text(timeline.calendar)}"
        ],
    }


def summary(mosaic: Mosaic) -> Summary:
    first = mosaic.first
    spec = first.spec
    try:
        models = list(models_of(mosaic).values())
    except NotEnoughDataError:
        models = []
    names = mosaic.names or [""]
    rows = {
        "method": [f"{spec.method}, marginal {spec.marginal}, VAR order {spec.order}"],
        "variables": _listed(_variables(first)),
        "bounds": _bounds(first),
        "region": _listed(
            [_region(state, name) for state, name in zip(mosaic.states, names, strict=True)]
        ),
        **(_of_forecasts(first) if first.statistics.forecasts else _of_record(first)),
        "variance captured": [_by_variable(mosaic, [_variance_captured(s) for s in mosaic.states])],
        "slow variability": [_slow(mosaic, models)],
        "stability": [_stability(models)],
        "spread cycles": [" and ".join(model.climatology.cycles) or "none" for model in models[:1]],
        "size": [_size(mosaic, models)],
        "notes": _notes(mosaic),
    }
    return Summary({label: items for label, items in rows.items() if items})
