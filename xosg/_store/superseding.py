"""What would be lost if one state were written over another."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from xosg._numerics import runs
from xosg._state.history import History
from xosg._state.state import Mosaic, State
from xosg._statistics.statistics import unstored_variance
from xosg._store import quantise
from xosg._store.columns import steps_in_place
from xosg.errors import InputError, StateError


@dataclass(frozen=True)
class Loss:
    what: str  # completes "the old state has ..."
    of_steps: bool = True  # and not only of their history


def loss(old: Mosaic, new: Mosaic, path: Path, descends: bool) -> Loss | None:
    """What the state at the path has and the new one lacks, if anything.

    The new one `descends` from it if it was opened from this very version.
    """
    if len(old.states) != len(new.states) or not all(map(_alike, old.states, new.states)):
        return Loss("other variables, members, points or kinds of time")
    if lacking := _lacking_steps(old.first, new.first):
        return lacking
    pairs = list(zip(old.states, new.states, strict=True))
    if not descends and any(_other_values(*pair, path) for pair in pairs):
        return Loss("other values at steps that both have")
    if (ours := old.first.history) and len(ours.times):
        theirs = new.first.history
        timestamps = old.first.timeline.calendar.timestamps(ours.times)
        if theirs is None or not np.isin(timestamps, _stamps(new.first, theirs)).all():
            return Loss("history that this state lacks", of_steps=False)
    return None


def _alike(old: State, new: State) -> bool:
    try:
        new.timeline.meeting(old.timeline, "the old state")
    except InputError:
        return False
    ours, theirs = old.grid_points.vectors, new.grid_points.vectors
    return (
        set(old.layout.fields) <= set(new.layout.fields)
        and old.layout.members == new.layout.members
        and ours.shape == theirs.shape
        and np.allclose(ours, theirs, rtol=0, atol=3e-6)
    )


def _stamps(state: State, history: History) -> ndarray:
    return state.timeline.calendar.timestamps(history.times)


def _provisional_stamps(state: State) -> ndarray:
    """As far as the state knows them."""
    history, none = state.history, np.empty(0, np.int64)
    flagged = _stamps(state, history)[history.provisional] if history else none
    return np.union1d(flagged, state.provisional.timestamps if state.provisional else none)


def _lacking_steps(old: State, new: State) -> Loss | None:
    timeline = new.timeline.meeting(old.timeline, "the old state")
    ours = timeline.step_indices(old.timeline.spans)
    step_indices = np.concatenate([np.arange(first, last + 1) for first, last in ours])
    if count := (~runs.within(timeline.runs, step_indices)).sum():
        return Loss(f"{count:,} step{'s' * int(count > 1)} that this state lacks")
    stale = timeline.step_indices(np.setdiff1d(_provisional_stamps(new), _provisional_stamps(old)))
    # A state that knows only how many of its steps are provisional may have these among them.
    unknown = int(old.statistics.climate.provisional_steps) - len(_provisional_stamps(old))
    if (count := runs.within(ours, stale).sum() - unknown) > 0:
        return Loss(f"final values at {count:,} steps that are provisional in this state")
    return None


def _other_values(old: State, new: State, path: Path) -> bool:
    """Whether they were fitted to different data, at the steps that the old one has as final."""
    if old.history and new.history:
        _, ours, theirs = np.intersect1d(
            _stamps(old, old.history), _stamps(new, new.history), return_indices=True
        )
        final = ~old.history.provisional[ours]
        if _other_history(old, new, ours[final], theirs[final], path):
            return True
        if len(ours) == old.steps:
            return False
    return _other_sums(old, new)


def _other_history(old: State, new: State, ours: ndarray, theirs: ndarray, path: Path) -> bool:
    """Steps known to be the same are not read. Others may differ as by a compact save."""
    assert old.history
    assert new.history
    unstored = unstored_variance(old.spec, old.statistics)
    for index, (quantity, fields) in enumerate(old.layout.slices()):
        twin = new.layout.names.index(quantity.name)
        before = old.history.means[index], old.history.spreads[index]
        after = new.history.means[twin], new.history.spreads[twin]
        if before[0].levels != after[0].levels:
            return True
        same = np.ones(len(ours), bool)
        for first, second in zip(before, after, strict=True):
            if first.checksums is not None and second.checksums is not None:
                same &= first.checksums[ours] == second.checksums[theirs]
            else:
                same &= (ours == theirs) & (theirs < steps_in_place(second, path))
        for slab in before[0].slabs():
            steps = ~same & np.isin(ours, slab)
            values = [series.points(theirs[steps]) for series in after]
            try:
                stored = [series.points(ours[steps]) for series in before]
            except StateError:
                return True
            if not quantise.within_rounding(stored, values, unstored[fields]):
                return True
    return False


def _other_sums(old: State, new: State) -> bool:
    """Without a history, the evidence is Σ spread² at each point, which more steps only add to."""
    ours = (old.provisional.final if old.provisional else old.statistics).climate
    theirs = new.statistics.climate
    fields = [new.layout.fields.index(field) for field in old.layout.fields]
    before, after = ours.variance[0], theirs.variance[0][fields]
    if ours.gram[0, 0] == theirs.gram[0, 0]:
        return not np.allclose(before, after, rtol=1e-4, atol=0)
    return bool((before > after * (1 + 1e-4)).any())
