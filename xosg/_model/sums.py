"""Arrays that a state stores, declared where they are computed. The schema reads these."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy import ndarray


@dataclass(frozen=True)
class Declaration:
    """How an array appears in a file. An *entry*, as a dimension, is one mode of one field."""

    name: str
    dims: tuple[str, ...]
    long_name: str


def stored(name: str, dims: str, long_name: str) -> Any:
    """Declare an array. A name that has been released stays for good."""
    return field(metadata={"array": Declaration(name, tuple(dims.split()), long_name)})


def group(kind: "type[Arrays]") -> Any:
    """Declare a member that is itself a set of `Arrays`."""
    return field(metadata={"group": kind})


@dataclass(frozen=True)
class Arrays:
    """A dataclass whose members are all declared by `stored` or `group`."""

    @classmethod
    def declarations(cls) -> Iterator[Declaration]:
        for member in fields(cls):
            if "group" in member.metadata:
                yield from member.metadata["group"].declarations()
            else:
                yield member.metadata["array"]

    def arrays(self) -> dict[Declaration, ndarray]:
        found: dict[Declaration, ndarray] = {}
        for member in fields(self):
            value = getattr(self, member.name)
            found |= (
                value.arrays() if "group" in member.metadata else {member.metadata["array"]: value}
            )
        return found

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ndarray]) -> Self:
        """From arrays by their stored names."""
        return cls(
            **{
                member.name: member.metadata["group"].from_arrays(arrays)
                if "group" in member.metadata
                else arrays[member.metadata["array"].name]
                for member in fields(cls)
            }
        )

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays().values())


@dataclass(frozen=True)
class Sums(Arrays):
    """Arrays that add, in float64: those of two periods give those of both."""

    @classmethod
    def zeros(cls, sizes: Mapping[str, int]) -> Self:
        """The sums over no steps. A dimension such as entry_in has the size of entry."""
        return cls.from_arrays(
            {
                one.name: np.zeros([sizes[dim.removesuffix("_in")] for dim in one.dims])
                for one in cls.declarations()
            }
        )

    def __add__(self, other: Self) -> Self:
        pairs = ((m.name, getattr(self, m.name), getattr(other, m.name)) for m in fields(self))
        return type(self)(
            **{
                name: a + b if isinstance(a, Sums) else np.asarray(np.add(a, b, dtype=float))
                for name, a, b in pairs
            }
        )
