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

    def with_prefix(self, prefix: str) -> "Declaration":
        dims = tuple(prefix + dim for dim in self.dims)
        return Declaration(prefix + self.name, dims, prefix.replace("_", ": ") + self.long_name)


def stored(name: str, dims: str, long_name: str) -> Any:
    """Declare an array. A name that has been released stays for good."""
    return field(metadata={"array": Declaration(name, tuple(dims.split()), long_name)})


def group(kind: "type[Arrays]", prefix: str = "") -> Any:
    """Declare a member that is itself a set of `Arrays`. A prefix keeps its names apart."""
    return field(metadata={"group": kind, "prefix": prefix})


@dataclass(frozen=True)
class Arrays:
    """A dataclass whose members are all declared by `stored` or `group`."""

    @classmethod
    def declarations(cls) -> Iterator[Declaration]:
        for member in fields(cls):
            if "group" in member.metadata:
                inner = member.metadata["group"].declarations()
                yield from (one.with_prefix(member.metadata["prefix"]) for one in inner)
            else:
                yield member.metadata["array"]

    def arrays(self) -> dict[Declaration, ndarray]:
        found: dict[Declaration, ndarray] = {}
        for member in fields(self):
            value = getattr(self, member.name)
            if "group" in member.metadata:
                prefix = member.metadata["prefix"]
                found |= {one.with_prefix(prefix): array for one, array in value.arrays().items()}
            else:
                found[member.metadata["array"]] = value
        return found

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ndarray]) -> Self:
        """From arrays by their stored names."""

        def read(metadata: Mapping[str, Any]) -> "Arrays | ndarray":
            if "array" in metadata:
                return arrays[metadata["array"].name]
            prefix = metadata["prefix"]
            own = {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}
            return metadata["group"].from_arrays(own)

        return cls(**{member.name: read(member.metadata) for member in fields(cls)})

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
