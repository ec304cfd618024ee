"""A state as the workflows see it. `schema` turns it to and from the Dataset that users hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from xosg._basis.basis import Basis
from xosg._coords.grids import GridPoints
from xosg._coords.times import Timeline
from xosg._ensemble.layout import Layout
from xosg._model.climatology import Climatology, climatology
from xosg._model.method import Method, Period, Record
from xosg._model.moments.format1 import Format1Moments
from xosg._model.moments.method import Moments
from xosg._model.paper import Paper
from xosg._model.seams import Seams
from xosg._model.shared import SharedSums
from xosg._state.history import History
from xosg._state.series import Series

# The format of new fits. A state keeps the format that it was first fitted in.
FORMAT = 2
# The one place where a method is chosen: by the state's format, and by name.
METHODS: dict[int, dict[str, type[Method]]] = {
    1: {"moments": Format1Moments, "paper": Paper},
    2: {"moments": Moments, "paper": Paper, "seams": Seams},
}
# Those that a user can ask for.
CHOICES = ("moments", "paper")
# The node of a mosaic that maps its regions, and the one that joins them.
MAP, SEAMS = "mosaic", "mosaic/seams"

Bounds = dict[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Provisional:
    """What lets provisional steps be replaced: their members, and the sums without them."""

    timestamps: np.ndarray
    members: Series  # with the levels (member, field)
    final_record: Record
    final_shared: SharedSums

    @property
    def nbytes(self) -> int:
        members = int(np.prod(self.members.shape)) * self.members.dtype.itemsize
        return members + self.final_record.nbytes + self.final_shared.nbytes


@dataclass(frozen=True)
class State:
    layout: Layout
    basis: Basis
    method: Method
    bounds: Bounds
    timeline: Timeline
    record: Record
    shared: SharedSums
    history: History | None
    # Regions of a mosaic draw from separate random streams.
    stream: int = 0
    user_attrs: dict[Any, Any] = field(default_factory=dict)
    format: int = FORMAT
    # None if no step is provisional, or if none can be replaced.
    provisional: Provisional | None = None
    # Stands for the settings and model arrays as they were verified on reading a Dataset. It is
    # None in a state that was made in any other way, such as by `dataclasses.replace`.
    fingerprint: str | None = field(default=None, init=False, compare=False)

    @property
    def can_replace(self) -> bool:
        """The paper's estimates depend on how the steps came in blocks, so none can be redone."""
        return self.format > 1 and not isinstance(self.method, Paper)

    @property
    def grid_points(self) -> GridPoints:
        return self.basis.grid_points

    @property
    def limits(self) -> np.ndarray:
        """The bounds of each field, (field, 2), infinite where there are none."""
        pairs = np.array(self.layout.by_field(self.bounds, (None, None)), dtype=float)
        return np.where(np.isnan(pairs), [-np.inf, np.inf], pairs)

    @property
    def steps(self) -> int:
        return self.record.steps

    @property
    def period(self) -> Period:
        timeline = self.timeline
        return Period(self.record, timeline.runs if len(timeline.spans) else timeline.spans)

    def climatology(self) -> Climatology:
        return climatology(self.shared.climate, self.shared.bounds, self.timeline.steps_a_day)


@dataclass(frozen=True)
class Mosaic:
    """One state, or the named states of a mosaic, which between them hold each point once."""

    states: list[State]
    grid_points: GridPoints
    names: list[str] | None = None
    # The files that it was opened from, each with the version that it had then, if that is known.
    sources: Mapping[str, str | None] = field(default_factory=dict)

    # What joins the regions. It is kept, updated and stored as a state of all their points.
    seams: State | None = None

    @classmethod
    def single(cls, state: State) -> "Mosaic":
        return cls([state], state.grid_points)

    @property
    def first(self) -> State:
        """The states of a mosaic share their layout, settings and times."""
        return self.states[0]

    @property
    def shortfall(self) -> str | None:
        """What a short record means for the first state for which it is short."""
        return next(filter(None, (s.method.shortfall(s.record) for s in self.states)), None)

    def powers(self) -> np.ndarray:
        """The power of each field's law at a bound. All regions share it, so that no seam shows."""
        sums = reduce(add, (state.shared.censoring for state in self.states))
        return sums.powers(self.first.limits)

    def mapped(self, change: Callable[[State], State]) -> "Mosaic":
        return self.with_parts([change(state) for state in self.parts])

    @property
    def parts(self) -> list[State]:
        """The regions' states, and any seams."""
        return [*self.states, *([self.seams] if self.seams else [])]

    @property
    def paths(self) -> list[str]:
        """The node of each of the `parts`."""
        return [f"/{name}" for name in (*(self.names or [""]), *([SEAMS] if self.seams else []))]

    def with_parts(self, parts: list[State]) -> "Mosaic":
        count = len(self.states)
        return replace(self, states=parts[:count], seams=parts[count] if self.seams else None)

    def without_history(self) -> "Mosaic":
        return self.mapped(lambda state: replace(state, history=None))

    def columns(self) -> list[np.ndarray | slice]:
        """Where each state's points are among the model's."""
        return [columns_of(state.grid_points, self.grid_points) for state in self.states]


def columns_of(part: GridPoints, whole: GridPoints) -> np.ndarray | slice:
    if part is whole:
        return slice(None)
    columns = whole.point_at[part.cells_in(whole.grid, "the whole")]
    return slice(None) if np.array_equal(columns, np.arange(len(whole))) else columns
