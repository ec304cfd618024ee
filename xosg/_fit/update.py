"""A block's path into a state: tidy it, align it to the state, and add its statistics."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._advice import option, sentences
from xosg._coords.times import Timeline
from xosg._ensemble import meaning, tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import Source
from xosg._ensemble.tidy import Ensemble
from xosg._fit import provisional
from xosg._fit.batches import MeansAndSpreads
from xosg._fit.block import Block, Screen, UpdateOptions
from xosg._fit.by_region import members_by_region, summed
from xosg._numerics import runs
from xosg._runtime import emit, progress_bar, warn
from xosg._state import migration, notes
from xosg._state.history import History
from xosg._state.state import Mosaic, Seams, State
from xosg._statistics import seams, statistics
from xosg._statistics.seams import SeamSums
from xosg.errors import InputError, ProvisionalDataWarning

_SKIP, _REPLACE = option("overlap", "skip"), option("overlap", "replace")


def check_overlap(state: State, overlap: str) -> None:
    options.choice("overlap", overlap, ("raise", "skip", "replace"))
    if overlap == "replace" and state.spec.is_paper:
        raise InputError(
            notes.why_irreplaceable(state),
            advice="Pass "
            + _SKIP
            + " to take only the new steps, or fit a new state with the default method.",
        )


def tidied(mosaic: Mosaic, data: xr.Dataset, axes: Axes | None, *, some: bool = False) -> Ensemble:
    """With the state's variables, or `some` of them. Axes are looked for under its names."""
    layout = mosaic.first.layout
    present = [name for name in layout.names if some and name in data.data_vars]
    return tidy.ensemble(
        data,
        axes=axes,
        hints=layout.hints(mosaic.grid_points.grid),
        variables=present or layout.names,
        undated=mosaic.first.timeline.calendar.name == "numbers",
    )


def extended(mosaic: Mosaic, ensemble: Ensemble, overlap: str, how: UpdateOptions) -> Mosaic:
    """With those of the ensemble's steps that it lacks, or that replace provisional ones."""
    first, skips = mosaic.first, how.missing == "skip"
    source = Source.of(ensemble, first.layout, mosaic.grid_points, "the block", mask_fills=skips)
    own = Timeline.of(ensemble.calendar, ensemble.timestamps)
    timeline = first.timeline.meeting(own, "the block")
    meaning.warn_of_longer_periods(first.layout, timeline, ensemble)
    if not len(steps := steps_to_add(first, timeline, ensemble.timestamps, overlap)):
        return mosaic
    aligned = on_timeline(migration.upgraded(mosaic), timeline)
    block = block_of(ensemble, source).isel(steps)
    block.source.warn_of_offsets(first.layout, first.typical_mean)
    updated = add_block(aligned, replace(block, source=block.source.checked(first.layout)[0]), how)
    if updated is aligned:
        return mosaic
    report(updated)
    migration.announce([first])
    return updated.crediting(ensemble.credits)


def alone(
    mosaic: Mosaic, ensemble: Ensemble, how: UpdateOptions, what: str
) -> tuple[Layout, Timeline, Block]:
    """An ensemble that does not continue the state: it has its own members, and its own times."""
    first = mosaic.first
    layout = replace(
        first.layout,
        quantities=[q for q in first.layout.quantities if q.name in ensemble.names],
        members=ensemble.members,
        labels=ensemble.labels,
        aliases=ensemble.aliases,
    )
    source = Source.of(ensemble, layout, mosaic.grid_points, what, mask_fills=how.missing == "skip")
    own = Timeline.of(ensemble.calendar, ensemble.timestamps)
    # It needs the state's step, but may fall between its steps.
    settled = bool(first.timeline.step.size)
    timeline = replace(first.timeline, settled=settled, spans=own.spans[:1]).meeting(own, what)
    meaning.warn_of_longer_periods(layout, timeline, ensemble)
    source.warn_of_offsets(layout, first.typical_mean)
    block = block_of(ensemble, source.checked(layout)[0])
    block = replace(block, provisional=np.zeros(len(source), bool))
    return layout, replace(timeline, spans=runs.NONE), block


def summed_apart(mosaic: Mosaic, ensemble: Ensemble, how: UpdateOptions, what: str) -> Mosaic:
    """The ensemble `alone`, with a history, on the mosaic's bases."""
    (layout, timeline, block), count = alone(mosaic, ensemble, how, what), ensemble.members

    def emptied(state: State) -> State:
        spec = state.spec if count == state.spec.members else replace(state.spec, members=count)
        history = History.of(
            layout, state.grid_points, timeline.calendar.times(runs.NONE[:, 0]), [], []
        )
        sums = statistics.empty(spec)
        return State(layout, state.basis, spec, state.bounds, timeline, sums, history, state.stream)

    if joint := mosaic.seams:
        spec = replace(joint.spec, members=count)
        joint = Seams(joint.geometry, spec, seams.empty(joint.geometry, spec), joint.stream)
    own_sums = add_block(replace(mosaic.mapped(emptied), seams=joint), block, how)
    return own_sums.crediting(ensemble.credits)


def block_of(ensemble: Ensemble, source: Source, present: ndarray | None = None) -> Block:
    times = ensemble.data[ensemble.time].values
    return Block(source, times, ensemble.timestamps, ensemble.provisional, present)


def steps_to_add(state: State, timeline: Timeline, timestamps: ndarray, overlap: str) -> ndarray:
    known = runs.within(timeline.runs, timeline.step_indices(timestamps))
    held = provisional.held_among(state, timeline, timestamps)
    if known.any() and overlap == "raise":
        replacing = _REPLACE + " also replaces the provisional ones." if held.any() else ""
        raise InputError(
            f"The block overlaps the state: {known.sum()} of its steps, "
            f"{timeline.span_text(timestamps[known])}, are in it already.",
            advice=sentences(
                "Leave them out, or pass " + _SKIP + " to take only the new steps.", replacing
            ),
        )
    if overlap != "replace":
        return np.flatnonzero(~known)
    if history := state.history:
        flagged = state.timeline.calendar.timestamps(history.times[history.provisional])
        if count := (np.isin(timestamps, flagged) & ~held).sum():
            problem = f"{count} provisional steps stay as they are. " + notes.why_irreplaceable(
                state
            )
            warn(problem, ProvisionalDataWarning, advice="To be rid of them, fit the record again.")
    return np.flatnonzero(~known | held)


def on_timeline(mosaic: Mosaic, timeline: Timeline) -> Mosaic:
    """With the time step of this timeline, which it may not have known."""
    old = mosaic.first.timeline
    timeline = replace(timeline, spans=old.spans)
    mosaic = mosaic.mapped(lambda state: replace(state, timeline=timeline))
    if old.settled or not len(old.spans):
        return mosaic
    moves = old.step_indices(old.spans[:, 0]), timeline.step_indices(old.spans[:, 0])

    def moved(state: State) -> State:
        held = state.provisional
        held = held and replace(held, final=statistics.restep(state.spec, held.final, *moves))
        state = state.with_statistics(statistics.restep(state.spec, state.statistics, *moves))
        return replace(state, provisional=held)

    if joint := mosaic.seams:
        final: SeamSums | None = joint.final and seams.restep(joint.spec, joint.final, *moves)
        joint = replace(joint.with_sums(seams.restep(joint.spec, joint.sums, *moves)), final=final)
    return replace(mosaic.mapped(moved), seams=joint)


def add_block(mosaic: Mosaic, block: Block, how: UpdateOptions) -> Mosaic:
    """The mosaic has the block's time step already. It comes back itself if no step is whole."""
    first, timeline = mosaic.first, mosaic.first.timeline
    starts = timeline.step_indices(block.timestamps)[how.block_starts(block.times)]
    # The default method holds provisional steps apart. The paper's cannot, and only flags them.
    holds = block.provisional & (not first.spec.is_paper)
    with progress_bar(len(block.times), "Fitting", how.progress) as bar:
        screen = Screen(block, first, how, bar)
        final, histories = summed(
            provisional.final_part(mosaic),
            partial(screen.map, ~holds),
            starts,
            runs_here=block.source.runs_here,
        )
        members = members_by_region(mosaic, partial(screen.map, holds)) if holds.any() else []
    replacing, whole = provisional.held_among(first, timeline, block.timestamps), screen.whole
    screen.report(replacing, len(mosaic.grid_points))
    if not whole.any():
        return mosaic

    added, gone = block.timestamps[whole], provisional.replaced(first, block.timestamps[whole])
    timeline = timeline.including(np.column_stack([added, added])[~replacing[whole]])
    unheld = int((block.provisional & whole & ~holds).sum())
    final = final.mapped(
        lambda state: replace(provisional.counted(state, unheld), timeline=timeline)
    )
    final = _with_history(final, gone, block.timestamps[whole & ~holds], histories, added)

    held, new = [], block.timestamps[whole & holds]
    for number, state in enumerate(mosaic.states):
        series = provisional.series_of(state, [batch[number] for batch in members])
        held.append([*provisional.still_held(state, gone), (new, series)])
    updated, histories = provisional.with_held(final, held)
    if len(new) and updated.first.provisional:
        updated = _with_history(
            updated, new[:0], updated.first.provisional.timestamps, histories, new
        )
    return _flagged(updated, block.timestamps[whole & block.provisional])


def _with_history(
    mosaic: Mosaic, gone: ndarray, timestamps: ndarray, found: list[MeansAndSpreads], new: ndarray
) -> Mosaic:
    """Without the steps that are `gone`, and with those of the `timestamps` that are `new`."""
    calendar, states = mosaic.first.timeline.calendar, []
    for state, maps in zip(mosaic.states, found, strict=True):
        history = state.history and state.history.without(gone, calendar)
        if history and len(timestamps):
            more = History.of(state.layout, state.grid_points, calendar.times(timestamps), *maps)
            history = history.joined(more.take(np.flatnonzero(np.isin(timestamps, new))), calendar)
        states.append(replace(state, history=history))
    return replace(mosaic, states=states)


def _flagged(mosaic: Mosaic, timestamps: ndarray) -> Mosaic:
    """With these steps flagged as provisional in its history, and the user told of them."""
    first = mosaic.first
    if not len(timestamps):
        return mosaic
    keeps = "It keeps their members until an update with " + _REPLACE + " brings final ones."
    warn(
        f"{len(timestamps)} steps ({first.timeline.span_text(timestamps)}) are provisional ERA5T "
        "data, which ECMWF may revise. They are flagged in the state.",
        ProvisionalDataWarning,
        advice=notes.why_irreplaceable(first) if first.spec.is_paper else keeps,
    )
    if first.history is None:
        return mosaic
    flags = np.isin(first.timeline.calendar.timestamps(first.history.times), timestamps)
    flags |= first.history.provisional
    return mosaic.mapped(
        lambda s: replace(s, history=s.history and replace(s.history, provisional=flags))
    )


def report(mosaic: Mosaic, *, new_fit: bool = False) -> None:
    for fault in notes.faults(mosaic.states, []):
        emit(fault)
    notes.warn_if_short(mosaic, new_fit=new_fit)
