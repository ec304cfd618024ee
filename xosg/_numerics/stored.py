"""Arrays that a state stores, declared where they are computed. The schema reads these."""

from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields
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


def number(name: str, long_name: str) -> Any:
    """Declare a Python number, which a file holds as an array of one."""
    return field(metadata={"array": Declaration(name, ("one",), long_name), "number": True})


def group(*kinds: "type[Arrays] | None", prefix: str = "") -> Any:
    """Declare a member that is itself a set of `Arrays`. A prefix keeps its names apart.

    Of several kinds, the first is read whose arrays are all there. None may be the last.
    """
    return field(metadata={"kinds": kinds, "prefix": prefix})


def optional(kind: "type[Arrays]", prefix: str = "") -> Any:
    """Declare a group that is None unless it is given, as in states from before it was added."""
    return field(default=None, kw_only=True, metadata={"kinds": (kind, None), "prefix": prefix})


@dataclass(frozen=True)
class Arrays:
    """A dataclass that is stored. Members that are not declared have a default, and are not."""

    @classmethod
    def _declared(cls) -> list[Field]:
        return [member for member in fields(cls) if member.metadata]

    @classmethod
    def declarations(cls) -> Iterator[Declaration]:
        for member in cls._declared():
            if "array" in member.metadata:
                yield member.metadata["array"]
            for kind in filter(None, member.metadata.get("kinds", ())):
                yield from (
                    one.with_prefix(member.metadata["prefix"]) for one in kind.declarations()
                )

    def arrays(self) -> dict[Declaration, ndarray]:
        found: dict[Declaration, ndarray] = {}
        for member in self._declared():
            value, about = getattr(self, member.name), member.metadata
            if "array" in about:
                found[about["array"]] = np.array([value]) if "number" in about else value
            elif value is not None:
                found |= {one.with_prefix(about["prefix"]): a for one, a in value.arrays().items()}
        return found

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ndarray]) -> Self:
        """From arrays by their stored names. A KeyError names one that is lacking."""
        return cls(**{member.name: _read(member.metadata, arrays) for member in cls._declared()})

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays().values())


def _read(about: Mapping[str, Any], arrays: Mapping[str, ndarray]) -> Any:
    if "array" in about:
        array = arrays[about["array"].name]
        return array.item() if "number" in about else array
    prefix, (*others, last) = about["prefix"], about["kinds"]
    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    for kind in others:
        try:
            return kind.from_arrays(own)
        except KeyError:
            continue
    return last and last.from_arrays(own)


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
