"""A state as the code sees it. `schema` turns it to and from the Dataset that users hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xosg._basis.basis import Basis
from xosg._coords import credits
from xosg._coords.grids import GridPoints
from xosg._coords.times import Timeline
from xosg._ensemble.layout import Layout
from xosg._model.model import Model
from xosg._model.stitch import SeamModel
from xosg._state.history import History
from xosg._state.series import Series
from xosg._statistics.seams import SeamGeometry, SeamSums
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Statistics

# The format of new fits. A state of an older one keeps it until it is updated or merged.
FORMAT = 3
# The node of a mosaic that maps its regions, and the one that joins them.
MAP, SEAMS = "mosaic", "mosaic/seams"

Bounds = dict[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Provisional:
    """What lets provisional steps be replaced: their members, and the statistics without them."""

    timestamps: np.ndarray
    members: Series  # with the levels (member, field)
    final: Statistics

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.members.shape)) * self.members.dtype.itemsize + self.final.nbytes


@dataclass(frozen=True)
class Era:
    """Some members, and the runs of step indices that they cover."""

    members: int
    labels: list | None
    aliases: dict[str, list]
    runs: list[list[int]]


@dataclass(frozen=True)
class State:
    """One region."""

    layout: Layout
    basis: Basis
    spec: ModelSpec
    bounds: Bounds
    timeline: Timeline
    statistics: Statistics
    history: History | None
    # Regions of a mosaic draw from separate random streams.
    stream: int = 0
    user_attrs: dict[Any, Any] = field(default_factory=dict)
    format: int = FORMAT
    # None if no step is provisional, or if none can be replaced.
    provisional: Provisional | None = None
    # If the record is made of forecasts with gaps between: each one's start, first and last time.
    starts: list[list[int]] = field(default_factory=list)
    # The parts of the record that have other members than the layout's.
    eras: list[Era] = field(default_factory=list)
    # None until a save has estimated it. `models.model_of` gives it in either case.
    model: Model | None = None
    # Stands for the settings and arrays as they were verified on reading a Dataset. It is None in
    # a state that was made in any other way, such as by `dataclasses.replace`.
    fingerprint: str | None = field(default=None, init=False, compare=False)

    def with_statistics(self, statistics: Statistics) -> Self:
        """The one way to change them, since the model no longer follows from them."""
        return replace(self, statistics=statistics, model=None)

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
        return self.statistics.anomalies.steps

    def typical_mean(self, name: str) -> float:
        """The median of a variable's first map, or NaN if there is no history."""
        if self.history is None or not len(self.history.times):
            return np.nan
        return float(np.median(self.history.means[self.layout.names.index(name)].points(np.r_[0])))


@dataclass(frozen=True)
class Seams:
    """What joins the regions of a mosaic."""

    geometry: SeamGeometry
    spec: ModelSpec  # of the regions' area means
    sums: SeamSums
    stream: int
    final: SeamSums | None = None  # the sums without the provisional steps, if any are held
    model: SeamModel | None = None
    # As format 2 stores them, to be written back until the mosaic is updated.
    format2_node: xr.Dataset | None = None
    fingerprint: str | None = field(default=None, init=False, compare=False)

    def with_sums(self, sums: SeamSums) -> Self:
        return replace(self, sums=sums, model=None)


@dataclass(frozen=True)
class Mosaic:
    """Named states that between them hold each point once. A lone state is a mosaic of one."""

    states: list[State]
    grid_points: GridPoints
    names: list[str] | None = None
    # The files that it was opened from, each with the version that it had then, if that is known.
    sources: Mapping[str, str | None] = field(default_factory=dict)
    seams: Seams | None = None
    # The `containers.marks` of it and of the states that it was made from, in this process.
    lineage: frozenset[int] = frozenset()

    @property
    def first(self) -> State:
        """The states of a mosaic share their layout, settings and times."""
        return self.states[0]

    @property
    def paths(self) -> list[str]:
        """The node of each state."""
        return [f"/{name}" for name in self.names or [""]]

    def mapped(self, change: Callable[[State], State]) -> Self:
        return replace(self, states=[change(state) for state in self.states])

    def crediting(self, attrs: Mapping[Any, Any]) -> Self:
        """With the source, the licence and such of further data, beside its own."""

        def credited(state: State) -> State:
            own = state.user_attrs
            return replace(state, user_attrs=own | credits.joined(own, attrs, credits.PAPER))

        return self.mapped(credited)

    def without_history(self) -> Self:
        return self.mapped(lambda state: replace(state, history=None))

    def columns(self) -> list[np.ndarray | slice]:
        """Where each state's points are among the mosaic's."""
        return [columns_of(state.grid_points, self.grid_points) for state in self.states]

    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """For each point: the state that holds it, and its place among that state's points."""
        owner, place = np.empty((2, len(self.grid_points)), int)
        for number, columns in enumerate(self.columns()):
            owner[columns] = number
            place[columns] = np.arange(len(self.states[number].grid_points))
        return owner, place


def columns_of(part: GridPoints, whole: GridPoints) -> np.ndarray | slice:
    if part is whole:
        return slice(None)
    columns = whole.point_at[part.cells_in(whole.grid, "the whole")]
    return slice(None) if np.array_equal(columns, np.arange(len(whole))) else columns
