"""What the two methods share: the fixed design, the record of sums, and the seam between them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy import ndarray

from xosg._model.sampler import Sampler
from xosg._model.tukey import Tukey
from xosg._model.var import Process
from xosg._slepian import slepian

Sums = dict[str, ndarray]
MARGINALS = ("tukey_h", "tukey_gh", "gaussian")


@dataclass(frozen=True)
class Record:
    """All that is kept of the members. Sums add; edges let lags run across a later join."""

    sums: Sums
    runs: ndarray  # (run, 2)
    edge_positions: ndarray
    edges: ndarray  # anomalies (edge, member, field, point)


@dataclass(frozen=True)
class Parameters:
    tukey: Tukey
    var: Process
    remarks: tuple[str, ...] = ()


class Intake(Protocol):
    def add(self, digest: Any) -> None:
        """Take the next digest in order of time."""

    def finish(self) -> Record: ...


@dataclass(frozen=True)
class Method(ABC):
    """A way to learn from anomalies (time, member, field, point) and to draw new ones."""

    basis: ndarray  # (mode, point)
    neighbours: ndarray  # (2, point)
    fields: int
    members: int
    order: int
    marginal: str
    remarks: list[str] = field(default_factory=list, compare=False)

    name: ClassVar[str]
    # What `digest` gives as the spread, for the state's history.
    spread_name: ClassVar[str]
    stores_whole_spread: ClassVar[bool]

    @property
    def size(self) -> int:
        """The entries of the VAR."""
        return self.fields * len(self.basis)

    @cached_property
    def projectors(self) -> dict[np.dtype, ndarray]:
        exact = slepian.projector(self.basis)
        return {np.dtype("f8"): exact, np.dtype("f4"): exact.astype("f4")}

    def project(self, anomalies: ndarray) -> ndarray:
        """Least-squares coefficients, (time, member, field × mode)."""
        flat = anomalies.reshape(-1, anomalies.shape[-1]) @ self.projectors[anomalies.dtype]
        return flat.reshape(*anomalies.shape[:2], self.size)

    @abstractmethod
    def digest(self, anomalies: ndarray, positions: ndarray, keep_all: bool) -> tuple[Any, ndarray]:
        """The part of the work that batches do independently: a digest, and the spread to store."""

    @abstractmethod
    def intake(self, record: Record, block_starts: ndarray, keep_all: bool) -> Intake:
        """Something that adds digests to this record, leaving the record itself as it was."""

    @abstractmethod
    def join(self, first: Record, second: Record, keep_all: bool) -> Record:
        """The record of two disjoint periods."""

    @abstractmethod
    def restep(self, record: Record, positions: ndarray) -> Record:
        """A record made with `keep_all`, now that its steps are known to lie at these positions."""

    @abstractmethod
    def shortfall(self, sums: Sums) -> str | None:
        """What a short record means for this model, if it is short."""

    @abstractmethod
    def parameters(self, sums: Sums) -> Parameters:
        """The Tukey transform and the VAR."""

    @abstractmethod
    def sampler(self, sums: Sums, pressed: ndarray) -> Sampler:
        """All that is needed to draw anomalies. `pressed` is each field's share near a bound."""

    @abstractmethod
    def variance_captured(self, sums: Sums) -> ndarray:
        """The share of each field's variance that the basis holds."""

    @abstractmethod
    def variance_beyond_spread(self, sums: Sums) -> ndarray:
        """About how much variance (field, point) members have beyond the stored spread."""


def add_sums(parts: Sequence[Sums], into: Sums | None = None) -> Sums:
    """Add in float64, leaving the parts as they were."""
    total = {} if into is None else into
    for part in parts:
        for name, value in part.items():
            if name in total:
                total[name] += value
            else:
                total[name] = np.array(value, dtype=float)
    return total


def is_value(values: ndarray) -> ndarray:
    """False for NaN, infinity and the 9.97e36 that NetCDF gives for what was never written."""
    return np.abs(values) < 9e36


def remove_mean(values: ndarray) -> ndarray:
    """Turn members (time, member, ...) into anomalies, in place, and return their mean."""
    # Going by way of the first member keeps precision, and makes equal members exactly zero.
    first = values[:, 0].copy()
    values -= first[:, None]
    shift = values.sum(axis=1)
    shift /= values.shape[1]
    values -= shift[:, None]
    return first + shift


def in_safe_precision(anomalies: ndarray) -> ndarray:
    """Go to float64 where fourth powers would leave the range of float32."""
    if anomalies.dtype == np.float32:
        size = np.abs(anomalies[:, 0]).max(axis=(0, 2))
        if ((size > 1e6) | ((size > 0) & (size < 1e-6))).any():
            return anomalies.astype(float)
    return anomalies


def ratio(above: ndarray, below: ndarray | float, otherwise: float = 0.0) -> ndarray:
    """above / below, or `otherwise` where there is nothing below."""
    above, below = np.broadcast_arrays(above, below)
    out = np.full(above.shape, otherwise, dtype=np.result_type(above, np.float32))
    return np.divide(above, below, out=out, where=below > 0)
