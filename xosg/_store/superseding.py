"""What would be lost if one state were written over another."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from xosg._numerics import runs
from xosg._state.containers import marks
from xosg._state.history import History
from xosg._state.state import Mosaic, State
from xosg._statistics.statistics import unstored_variance
from xosg._store import quantise
from xosg._store.columns import steps_in_place
from xosg.errors import InputError, StateError

_OTHER = "other values at steps that both have"
# ECMWF's revisions are small. Other weather would change a mean by twice its variance.
_MOST_REVISED, _STEPS_COMPARED = 0.5, 64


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
    for pair in [] if descends else pairs:
        if other := _other_values(*pair, path, new.lineage):
            return Loss(other)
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
        and (old.layout.members == new.layout.members or bool(new.statistics.forecasts))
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
    before, after = old.statistics.forecasts, new.statistics.forecasts
    if before and after and (lost := len(np.setdiff1d(before.starts, after.starts))):
        return Loss(f"{lost:,} start{'s' * int(lost > 1)} that this state lacks")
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


def _other_values(old: State, new: State, path: Path, lineage: frozenset[int]) -> str | None:
    """Unless the new one was fitted to the old one's data, or to a later version of them."""
    unseen = _provisional_stamps(old)
    if held := old.provisional:
        assert held.members.checksums is not None
        unseen = unseen[~np.isin(held.members.checksums, list(lineage))]
    # Of two provisional versions, either may be the later. Final values are later than any.
    still = np.intersect1d(unseen, _provisional_stamps(new))
    if len(unseen) == old.steps and not len(still):
        return None if _is_revision(old, new, unseen[:_STEPS_COMPARED]) else _OTHER
    if old.history and new.history:
        stamps, ours, theirs = np.intersect1d(
            _stamps(old, old.history), _stamps(new, new.history), return_indices=True
        )
        compared = ~old.history.provisional[ours] | np.isin(stamps, still)
        if _other_history(old, new, ours[compared], theirs[compared], path):
            return _OTHER
        if len(ours) == old.steps:
            return None
    if len(still) and held and new.provisional:
        return _OTHER
    if _other_sums(old, new):
        return _OTHER
    same = _same_anomalies(old, new)
    if same is None and not marks(old) <= lineage:
        return "no history by which to tell whether this state has its data"
    return _OTHER if same is False else None


def _means(state: State, timestamps: ndarray) -> ndarray | None:
    """(time, field, point), if the state has them."""
    if (history := state.history) and np.isin(timestamps, own := _stamps(state, history)).all():
        steps = np.searchsorted(own, timestamps)
        return np.concatenate([series.points(steps) for series in history.means], axis=1)
    if (held := state.provisional) and np.isin(timestamps, held.timestamps).all():
        members = held.members.points(np.searchsorted(held.timestamps, timestamps))
        return members.reshape(len(members), *held.members.levels, -1).mean(axis=1)
    return None


def _fields(old: State, new: State) -> list[int]:
    return [new.layout.fields.index(field) for field in old.layout.fields]


def _is_revision(old: State, new: State, timestamps: ndarray) -> bool:
    try:
        before, after = _means(old, timestamps), _means(new, timestamps)
    except StateError:
        return False
    if before is None or after is None:
        return False
    change = np.square(after[:, _fields(old, new)] - before, dtype=float).mean(axis=(0, 2))
    variance = before.var(axis=0) + old.statistics.climate.variance[0] / old.steps
    return bool((change <= _MOST_REVISED * variance.mean(axis=1)).all())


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
    if old.spec.members != new.spec.members:  # a larger forecast has rescaled the sums
        return False
    ours = (old.provisional.final if old.provisional else old.statistics).climate
    theirs = new.statistics.climate
    before, after = ours.variance[0], theirs.variance[0][_fields(old, new)]
    if ours.gram[0, 0] == theirs.gram[0, 0]:
        return not np.allclose(before, after, rtol=1e-4, atol=0)
    return bool((before > after * (1 + 1e-4)).any())


def _same_anomalies(old: State, new: State) -> bool | None:
    """By what keeps their signs: the steps at the ends of runs, or Σ cubes. None if neither can."""
    ours = (old.provisional.final if old.provisional else old.statistics).anomalies
    theirs = new.statistics.anomalies
    if old.spec.is_paper and new.spec.is_paper and ours.steps == theirs.steps:
        before, after = ours.powers.s3, theirs.powers.s3
    elif old.spec.is_paper or new.spec.is_paper or old.timeline.step != new.timeline.step:
        return None
    else:
        _, mine, others = np.intersect1d(
            ours.edges.step_indices, theirs.edges.step_indices, return_indices=True
        )
        before, after = ours.edges.anomalies[mine], theirs.edges.anomalies[others]
        after = after[:, :, _fields(old, new)]
    if not before.size or before.shape != after.shape:
        return None
    return bool(np.abs(after - before).max() <= 1e-3 * np.abs(before).max())
