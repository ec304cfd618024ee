"""Letting final steps take the place of provisional ones.

A step cannot be subtracted from sums exactly. So a state with provisional steps also keeps the
sums of its final steps alone, and the provisional steps' members. After some of those are
replaced, the whole is worked out again from the final sums and the members that remain.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy import ndarray

from xosg._coords.times import Timeline
from xosg._fit.contribution import Contribution, StepLabels
from xosg._model.method import Period, Record
from xosg._model.shared import SharedSums
from xosg._numerics.arrays import remove_mean
from xosg._state.series import Series
from xosg._state.state import Provisional, State
from xosg.errors import InputError


def why_irreplaceable(state: State) -> str:
    if state.method.name == "paper":
        return 'A state of method="paper" cannot replace steps: its estimates depend on each block.'
    return "A state of format 1 cannot replace steps: it does not keep provisional ones apart."


def check_can_replace(state: State) -> None:
    if not state.can_replace:
        raise InputError(
            f'{why_irreplaceable(state)} Pass overlap="skip" to take only the new steps, or fit a '
            "new state with the default method."
        )


def held_among(state: State, timeline: Timeline, timestamps: ndarray) -> ndarray:
    """Whether the state holds a provisional step at each of these times."""
    if state.provisional is None:
        return np.zeros(len(timestamps), bool)
    return np.isin(
        timeline.step_indices(timestamps), timeline.step_indices(state.provisional.timestamps)
    )


def final_part(state: State) -> tuple[Period, SharedSums]:
    """The record and the shared sums of the steps that will not be replaced."""
    if (held := state.provisional) is None:
        return state.period, state.shared
    runs, holes = state.period.runs, state.timeline.step_indices(held.timestamps)
    pieces = np.sort(np.concatenate([runs, np.column_stack([holes + 1, holes - 1])]), axis=0)
    return Period(held.final_record, pieces[pieces[:, 0] <= pieces[:, 1]]), held.final_shared


def restepped(state: State, timeline: Timeline) -> Provisional | None:
    """What an unsettled state holds apart, now that its steps lie on this timeline."""
    held = state.provisional
    if held is None or not held.final_record.steps:
        return held
    step_indices = timeline.step_indices(np.setdiff1d(timeline.spans[:, 0], held.timestamps))
    return replace(held, final_record=state.method.restep(held.final_record, step_indices))


def _held(
    parts: list[tuple[ndarray, Series]], record: Record, shared: SharedSums
) -> Provisional | None:
    """From the stamps and members of any provisional steps, and the sums of the final ones."""
    if not (parts := [part for part in parts if len(part[0])]):
        return None
    timestamps = np.concatenate([timestamps for timestamps, _ in parts])
    members = reduce(Series.followed_by, [members for _, members in parts])
    order = np.argsort(timestamps)
    return Provisional(timestamps[order], members.take(order), record, shared)


def _series(state: State, batches: list[ndarray]) -> Series:
    """From batches of (time, member, field, point)."""
    flat = [batch.reshape(len(batch), -1, batch.shape[-1]) for batch in batches]
    levels = (state.method.members, state.method.fields)
    return Series.of_arrays(flat, state.grid_points, levels, state.layout.dtype)


def _members(held: Provisional, steps: ndarray) -> ndarray:
    """(time, member, field, point)."""
    return held.members.points(steps).reshape(len(steps), *held.members.levels, -1)


def merged(first: State, second: State, order: ndarray) -> Provisional | None:
    """What two states of disjoint periods hold apart. `order` matches the second's members."""
    if first.provisional is None and second.provisional is None:
        return None
    parts = [(held.timestamps, held.members)] if (held := first.provisional) else []
    if held := second.provisional:
        batches = [_members(held, steps)[:, order] for steps in held.members.slabs()]
        parts.append((held.timestamps, _series(first, batches)))
    (ours, our_shared), (theirs, their_shared) = final_part(first), final_part(second)
    theirs, record = replace(theirs, record=theirs.record.with_members(order)), ours.record
    if len(theirs.runs):
        record = first.method.join(ours, theirs, not first.timeline.settled)
    return _held(parts, record, our_shared + their_shared)


@dataclass(frozen=True)
class Parted:
    """A batch, parted into what its final steps give and the members of its provisional ones."""

    final: Contribution | None
    members: ndarray | None = None


class FinalBuilder:
    """Keeps the final steps' sums and the provisional steps' members, as a block is taken in."""

    def __init__(self, state: State, block_starts: ndarray) -> None:
        period, self.shared = final_part(state)
        self.before = state
        self.intake = state.method.intake(period, block_starts, not state.timeline.settled)
        self.members: list[ndarray] = []

    def add(self, batch: Parted) -> None:
        if batch.final is not None:
            self.intake.add(batch.final.digest)
            self.shared += batch.final.shared
        if batch.members is not None:
            self.members.append(batch.members)

    def replaced(self, timestamps: ndarray) -> ndarray:
        """The stamps of the steps held before that these steps take the place of."""
        timeline, held = self.before.timeline, self.before.provisional
        if held is None:
            return timestamps[:0]
        return held.timestamps[
            np.isin(timeline.step_indices(held.timestamps), timeline.step_indices(timestamps))
        ]

    def finish(self, state: State, timestamps: ndarray, provisional: ndarray) -> State:
        """The state that has taken in these steps, with what it must hold apart."""
        parts = []
        if held := self.before.provisional:
            kept = np.flatnonzero(~np.isin(held.timestamps, self.replaced(timestamps)))
            parts.append((held.timestamps[kept], held.members.lasting().take(kept)))
        parts.append((timestamps[provisional], _series(state, self.members)))
        record = self.intake.finish()
        if (held := _held(parts, record, self.shared)) is None:
            return replace(state, record=record, shared=self.shared, provisional=None)
        return replace(state, provisional=held)


def summed_again(state: State) -> State:
    """The state with its sums worked out from the final ones and the provisional members."""
    if (held := state.provisional) is None:
        return state
    timeline, method, (period, shared) = state.timeline, state.method, final_part(state)
    step_indices, keep_all = timeline.step_indices(held.timestamps), not timeline.settled
    labels = StepLabels(
        step_indices, timeline.calendar.phases(held.timestamps), np.ones(len(step_indices), bool)
    )
    intake = method.intake(period, step_indices[:1], keep_all)
    for steps in held.members.slabs():
        values = _members(held, steps)
        mean = remove_mean(values)
        given = Contribution.of(
            method, values, mean, labels[steps], limits=state.limits, keep_all=keep_all
        )
        intake.add(given.digest)
        shared += given.shared
    return replace(state, record=intake.finish(), shared=shared)
