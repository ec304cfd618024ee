"""The seam between the two methods: what a method is given, and what it must give back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
from numpy import ndarray

from xosg._model.bounds import BoundEffects
from xosg._model.sampler import Sampler
from xosg._model.tukey import Tukey
from xosg._model.var import Process
from xosg._numerics import runs
from xosg._numerics.stored import Arrays, Declaration, stored
from xosg._sphere import slepian

MARGINALS = ("tukey_h", "tukey_gh", "gaussian")


@dataclass(frozen=True)
class Geometry(Arrays):
    """What a method knows of where its points lie. It is fixed at the first fit."""

    neighbours: ndarray = stored(
        "point_neighbour", "side point", "index of each point's two neighbours"
    )

    @classmethod
    def of(cls, vectors: ndarray, areas: ndarray, neighbours: ndarray) -> Self:
        """From each point's position on the unit sphere, its relative area and its neighbours."""
        return cls(neighbours)

    def matches(self, other: "Geometry") -> bool:
        """Whether sums made with the two, on the same points, can be added."""
        return True


@dataclass(frozen=True)
class Record(Arrays, ABC):
    """All that a method keeps of the members."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """The number of steps summed."""

    def with_members(self, order: ndarray) -> Self:
        """The same, with whatever is kept of single members put in this order."""
        return self


@dataclass(frozen=True)
class Parameters:
    tukey: Tukey
    var: Process
    remarks: tuple[str, ...] = ()
    # Each field's share of slow variance, by the spacing of its lattice.
    slow: dict[int, ndarray] = field(default_factory=dict)


class Digest:
    """What a method makes of one batch of steps, before it knows of any other."""


RecordT = TypeVar("RecordT", bound=Record)
DigestT = TypeVar("DigestT", bound=Digest)
_Given = TypeVar("_Given", bound=Digest, contravariant=True)
_Made = TypeVar("_Made", bound=Record, covariant=True)


class Intake(Protocol[_Given, _Made]):
    def add(self, digest: _Given) -> None:
        """Take the next digest in order of time."""

    def finish(self) -> _Made: ...


@dataclass(frozen=True)
class Period(Digest, Generic[RecordT]):
    """A record, and the unbroken runs of steps (run, 2) that it was made from."""

    record: RecordT
    runs: ndarray


@dataclass(frozen=True)
class Method(ABC, Generic[RecordT, DigestT]):
    """A way to learn from anomalies (time, member, field, point) and to draw new ones.

    `keep_all` says that the time step is not yet known, so that no step may be let go.
    """

    basis: ndarray  # (mode, point)
    geometry: Geometry
    fields: int
    members: int
    order: int
    marginal: str
    remarks: list[str] = field(default_factory=list, compare=False)

    name: ClassVar[str]
    geometry_type: ClassVar[type[Geometry]] = Geometry
    record_type: ClassVar[type[Record]]
    # What `digest` gives as the spread, for the state's history.
    spread_name: ClassVar[str]
    stores_whole_spread: ClassVar[bool]
    fits_law_at_bounds: ClassVar[bool] = False

    @classmethod
    def declarations(cls) -> list[Declaration]:
        """Every array that a state of this method may hold for it."""
        return [*cls.geometry_type.declarations(), *cls.record_type.declarations()]

    @property
    def size(self) -> int:
        """The entries of the VAR."""
        return self.fields * len(self.basis)

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of the dimensions that declarations name."""
        return {
            "entry": self.size,
            "field": self.fields,
            "member": self.members,
            "point": self.basis.shape[1],
        }

    @cached_property
    def projectors(self) -> dict[np.dtype, ndarray]:
        exact = slepian.projector(self.basis)
        return {np.dtype("f8"): exact, np.dtype("f4"): exact.astype("f4")}

    def project(self, anomalies: ndarray) -> ndarray:
        """Least-squares coefficients, (time, member, field × mode)."""
        flat = anomalies.reshape(-1, anomalies.shape[-1]) @ self.projectors[anomalies.dtype]
        return flat.reshape(*anomalies.shape[:2], self.size)

    @abstractmethod
    def empty_record(self, dtype: np.dtype) -> RecordT:
        """The record of no steps, for anomalies of this type."""

    def read_record(self, arrays: Mapping[str, ndarray], dtype: np.dtype) -> Record:
        """The record in a state's arrays. Those with no values are not stored."""
        empty = {d.name: a for d, a in self.empty_record(dtype).arrays().items() if not a.size}
        return self.record_type.from_arrays({**empty, **arrays})

    @abstractmethod
    def digest(
        self, anomalies: ndarray, step_indices: ndarray, keep_all: bool
    ) -> tuple[DigestT, ndarray]:
        """The part of the work that batches do independently: a digest, and the spread to store."""

    @abstractmethod
    def intake(
        self, before: Period[RecordT], block_starts: ndarray, keep_all: bool
    ) -> Intake[DigestT, RecordT]:
        """Something that adds digests to this period's record, leaving that as it was."""

    @abstractmethod
    def join(self, first: Period[RecordT], second: Period[RecordT], keep_all: bool) -> RecordT:
        """The record of two disjoint periods."""

    @abstractmethod
    def restep(self, record: RecordT, step_indices: ndarray) -> RecordT:
        """A record made with `keep_all`, now that its steps are known to lie at these positions."""

    @abstractmethod
    def shortfall(self, record: RecordT) -> str | None:
        """What a short record means for this model, if it is short."""

    @abstractmethod
    def parameters(self, period: Period[RecordT]) -> Parameters:
        """The Tukey transform and the VAR."""

    @abstractmethod
    def sampler(self, period: Period[RecordT], bounds: BoundEffects) -> Sampler:
        """All that is needed to draw anomalies."""

    @abstractmethod
    def variance_captured(self, record: RecordT) -> ndarray:
        """The share of each field's variance that the basis holds."""

    @abstractmethod
    def variance_beyond_spread(self, record: RecordT) -> ndarray:
        """About how much variance (field, point) members have beyond the stored spread."""


@dataclass
class Total(Generic[RecordT]):
    """The intake of a method whose sums add, so that blocks play no part."""

    method: Method[RecordT, Period[RecordT]]
    period: Period[RecordT]
    keep_all: bool

    def add(self, digest: Period[RecordT]) -> None:
        spans = runs.coalesce(np.concatenate([self.period.runs, digest.runs]))
        self.period = Period(self.method.join(self.period, digest, self.keep_all), spans)

    def finish(self) -> RecordT:
        return self.period.record
