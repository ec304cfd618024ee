"""Records whose members change across a gap, as when 25 of hindcasts give way to 51."""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy import ndarray

from xosg._coords.times import Timeline
from xosg._ensemble.matching import Members, member_order
from xosg._numerics import runs
from xosg._state.state import Era, State
from xosg.errors import InputError


def eras_of(state: State) -> list[Era]:
    """First the steps of the members that it was fitted to, and then any others'."""
    layout, others = state.layout, runs.union(runs.NONE, *(np.array(e.runs) for e in state.eras))
    own = runs.without(state.timeline.runs, others).tolist()
    return [Era(layout.members, layout.labels, layout.aliases, own), *state.eras]


def adjoins(era: Era, spans: ndarray) -> bool:
    """Whether its members could continue into these runs of steps, or be in them."""
    reach = runs.union(spans + np.array([-1, 1]))
    return bool(len(runs.intersection(np.array(era.runs).reshape(-1, 2), reach)))


def may_change(timeline: Timeline, state: State) -> bool:
    """A gap must be known to be one, and only the default method's sums can be recounted."""
    return timeline.settled and not state.spec.is_paper


def matched(first: State, second: State, what: str) -> tuple[ndarray, list[Era], bool]:
    """The order for the second's members, the eras of both, and whether they have the same members.

    Wherever the two adjoin, their members must be the same.
    """
    ours, (theirs, *others) = eras_of(first), eras_of(second)

    def order_of(known: Era, era: Era) -> ndarray:
        return member_order(
            Members(known.members, known.labels, known.aliases),
            era.members,
            era.labels,
            era.aliases,
            what,
        )

    order, named = np.arange(theirs.members), theirs
    for known, era in product(ours, [theirs, *others]):
        if adjoins(known, np.array(era.runs)):
            found = order_of(known, era)
            if era is theirs:
                order, named = found, replace(known, runs=theirs.runs)
    try:
        return order_of(ours[0], theirs), _coalesced([*first.eras, *others]), True
    except InputError:
        if second.provisional or not may_change(first.timeline, first):
            raise
    return order, _coalesced([*first.eras, *others, named]), False


def _coalesced(eras: list[Era]) -> list[Era]:
    """One for each set of members."""
    found: dict[str, Era] = {}
    for era in eras:
        known = found.setdefault(key := repr(replace(era, runs=[])), era)
        found[key] = replace(era, runs=runs.union(np.array(known.runs + era.runs)).tolist())
    return list(found.values())
