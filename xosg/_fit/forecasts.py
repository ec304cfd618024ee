"""States of forecasts: each start is fitted as a record of its own, closed, and pooled.

Forecasts that make one record in time stay one, which remembers their starts. It is closed only
when a start comes that cannot join it.
"""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
from numpy import ndarray

from xosg._advice import axis, option
from xosg._cluster.workers import map_regions
from xosg._coords.times import Timeline
from xosg._numerics import runs
from xosg._state.state import Mosaic, State
from xosg._statistics import forecasts, moments, seams
from xosg._statistics.forecasts import ForecastSums
from xosg._statistics.members import Recount
from xosg._statistics.seams import SeamSums
from xosg._statistics.statistics import Statistics
from xosg.errors import InputError

# For each forecast: its start, and its first and last valid time.
Spans = list[list[int]]


def starts_in(state: State) -> ndarray:
    """Those of a state of forecasts, or of a record that is made of forecasts."""
    if sums := state.statistics.forecasts:
        return sums.starts
    return np.array([start for start, *_ in state.starts], np.int64)


def knows_leads(state: State) -> bool:
    """Whether it has the spread by lead, or all that is needed to work that out."""
    whole = state.history and len(state.history.times) == state.steps and not state.provisional
    return bool(state.statistics.forecasts or (state.starts and whole and not state.spec.is_paper))


def _with_gaps(timeline: Timeline, spans: Spans) -> tuple[ndarray, ndarray]:
    """One row for each start, in order of time; and the steps from each to the next."""
    table = np.array(spans)
    own = [table[table[:, 0] == start] for start in np.unique(table[:, 0])]
    table = np.array([[rows[0, 0], rows[:, 1].min(), rows[:, 2].max()] for rows in own])
    table = table[np.argsort(table[:, 1])]
    steps = timeline.step_indices(table[:, 1:])
    return table, steps[1:, 0] - steps[:-1, 1]


def with_starts(mosaic: Mosaic, *parts: Spans) -> Mosaic:
    """A record that remembers its parts' starts, if all have them and gaps lie between them."""
    starts: Spans = []
    if all(parts):
        table, gaps = _with_gaps(mosaic.first.timeline, reduce(add, parts))
        starts = table.tolist() if (gaps > 1).all() and (table[:, 1] < table[:, 2]).all() else []
    if starts == mosaic.first.starts:
        return mosaic
    return mosaic.mapped(lambda state: replace(state, starts=starts))


def must_pool(state: State, others: Spans, same_members: bool) -> bool:
    """Whether these forecasts cannot join a record of others.

    Where they adjoin, members could continue, so other members are a fault and no reason to pool.
    """
    if not knows_leads(state) or {start for start, *_ in others} <= {*starts_in(state).tolist()}:
        return False
    try:
        gaps = _with_gaps(state.timeline, state.starts + others)[1]
    except InputError:  # they fall between its steps
        return True
    return bool((gaps < 1).any() or (not same_members and (gaps > 1).all()))


def cases_of(timeline: Timeline, start: int, timestamps: ndarray) -> ndarray:
    """(time, 3): the start's month and hour, and the lead in steps, whatever day dates a month."""
    size, both = max(timeline.step.size, 1), np.r_[start, timestamps]
    months = timeline.calendar.months_and_days(both)[0]
    counts = months if timeline.step.monthly else both
    leads = (counts[1:] - counts[0] + size // 50) // size  # with the timeline's slack
    return np.column_stack(np.broadcast_arrays(months[0] % 12, start // 3600 % 24, leads))


def by_lead(state: State) -> ForecastSums:
    """Of a state that `knows_leads`."""
    if sums := state.statistics.forecasts:
        return sums
    history, timeline = state.history, state.timeline
    assert history
    timestamps = timeline.calendar.timestamps(history.times)

    def of_one(start: int, first: int, last: int) -> ForecastSums:
        steps = np.flatnonzero((first <= timestamps) & (timestamps <= last))
        spread = history.take(steps).values()[1]
        cases = cases_of(timeline, start, timestamps[steps])
        return forecasts.of_forecast(start, state.spec.members, cases, spread)

    return reduce(add, (of_one(*span) for span in state.starts))


def closed(mosaic: Mosaic) -> Mosaic:
    """A record that is made of forecasts, as a state of forecasts."""
    first, timeline = mosaic.first, mosaic.first.timeline
    if first.statistics.forecasts:
        return mosaic
    if not knows_leads(first):
        raise InputError(
            "Forecasts from several starts cannot be pooled with this state, which is a single "
            "record in time and does not know the spread at each lead.",
            advice="Fit its data again with the default method, and name the coordinate of their "
            "starts with " + axis("start") + ".",
        )
    starts, firsts, _ = np.array(first.starts).T
    firsts = timeline.step_indices(firsts)

    def of_region(state: State) -> State:
        sums = forecasts.closed(state.spec, state.statistics.anomalies, starts, firsts)
        return replace(
            state.with_statistics(Statistics(sums, state.statistics.climate, by_lead(state))),
            layout=replace(state.layout, labels=None, aliases={}, forecast=None),
            timeline=_seen(timeline, timeline.spans),
            history=None,
            starts=[],
        )

    if joint := mosaic.seams:
        means = forecasts.closed(joint.spec, joint.sums.means, starts, firsts)
        joint = joint.with_sums(SeamSums(joint.sums.local, means))
    return replace(
        mosaic, states=map_regions(of_region, mosaic.states, len(mosaic.states)), seams=joint
    )


def _seen(timeline: Timeline, spans: ndarray) -> Timeline:
    """With these spans, which may overlap, moved onto whole steps from 1970. They show seasons."""
    if not timeline.step.monthly:
        spans = spans - spans % max(timeline.step.size, 1)
    spans = spans[np.argsort(spans[:, 0])]
    spans[:, 1] = np.maximum.accumulate(spans[:, 1])
    return replace(timeline, settled=True, spans=runs.NONE).including(spans)


def recounted(mosaic: Mosaic, recount: Recount) -> Mosaic:
    """With its sums in terms of another number of members."""
    if recount.have == recount.want:
        return mosaic

    def of_region(state: State) -> State:
        old = state.statistics
        sums = Statistics(
            recount.moments(old.anomalies), recount.climate(old.climate), old.forecasts
        )
        return replace(
            state.with_statistics(sums),
            spec=replace(state.spec, members=recount.want),
            layout=replace(state.layout, members=recount.want),
        )

    if joint := mosaic.seams:
        spec = replace(joint.spec, members=recount.want)
        joint = replace(joint.with_sums(recount.seams(joint.sums)), spec=spec)
    return replace(
        mosaic, states=map_regions(of_region, mosaic.states, len(mosaic.states)), seams=joint
    )


def pooled(first: Mosaic, second: Mosaic) -> Mosaic:
    """Both, in terms of the most members that any start has, which no order of adding alters."""
    most = max(one.first.spec.members for one in (first, second))
    first, second = (
        recounted(closed(one), Recount.by_freedom(one.first.spec.members, most))
        for one in (first, second)
    )
    ours, theirs = first.first.timeline, second.first.timeline
    check_new(first.first, starts_in(second.first), "the other state")
    advice = "Fit it again, to data with the first one's calendar and time step."
    timeline = _seen(
        ours.meeting(theirs, "a further state", advice), np.r_[ours.spans, theirs.spans]
    )

    def of_region(one: State, other: State) -> State:
        a, b = one.statistics, other.statistics
        assert a.forecasts
        assert b.forecasts
        # Unsettled sums keep their gaps, and here those tell the starts apart.
        sums = moments.add(one.spec, a.anomalies, b.anomalies, settled=False)
        both = Statistics(sums, a.climate + b.climate, a.forecasts + b.forecasts)
        return replace(one.with_statistics(both), timeline=timeline)

    if (joint := first.seams) and second.seams:
        joint = joint.with_sums(seams.add(joint.spec, joint.sums, second.seams.sums, False))
    pairs = zip(first.states, second.states, strict=True)
    states = map_regions(lambda pair: of_region(*pair), pairs, len(first.states))
    sources, lineage = {**first.sources, **second.sources}, first.lineage | second.lineage
    both = replace(first, states=states, seams=joint, sources=sources, lineage=lineage)
    return both.crediting(second.first.user_attrs)


def check_new(state: State, starts: ndarray, what: str) -> None:
    if len(known := np.intersect1d(starts, starts_in(state))):
        text = state.timeline.calendar.text
        which = f"{len(known)} starts, {state.timeline.span_text(known)}, of {what} are"
        raise InputError(
            (which if len(known) > 1 else f"The start {text(known[0])} of {what} is")
            + " in the state already, and would overlap with itself.",
            advice="Leave out what is there, or update with "
            + option("overlap", "skip")
            + " to take only the new starts.",
        )
