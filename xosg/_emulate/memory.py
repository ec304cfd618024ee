"""Refusing a result that cannot fit in memory, before the system ends the process over it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xosg._advice import Phrase, option
from xosg._emulate.selection import TIME
from xosg.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# What it takes, at the peak, to place a position and to find its weights; and to plan a chunk.
_BYTES_A_POSITION, _BYTES_A_CHUNK = 1000, 20_000
_FOR_LESS = (
    " for less, with "
    + option("region")
    + ", "
    + option("at")
    + ", "
    + option("variables")
    + ", "
    + TIME
    + " or fewer members."
)


def most_bytes() -> float:
    """The memory of the machine, the container or the process; infinite if none is known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


@contextmanager
def room_for(members: int, steps: int, bytes_a_step: int) -> Iterator[None]:
    """Refuse these members at once if they cannot fit, or else when memory runs out."""
    size, most = members * steps * bytes_a_step, most_bytes()

    def refusal(why: str) -> TooLargeError:
        lazily = 'Pass chunks="auto" to draw them lazily and stream them to a file; or ask'
        return TooLargeError(
            f"{members:,} members of {steps:,} steps take {size / 1e9:,.1f} GB, {why}.",
            advice=Phrase(lazily, "Ask") + _FOR_LESS,
        )

    if size > most:
        raise refusal(f"and there are {most / 1e9:,.1f} GB of memory")
    try:
        yield
    except MemoryError as error:
        raise refusal("and memory ran out") from error


def check_positions(count: int) -> None:
    if (size := count * _BYTES_A_POSITION) > (most := most_bytes()):
        raise TooLargeError(
            option("at")
            + f" has {count:,} positions. Interpolating to them takes about {size / 1e9:,.1f} GB, "
            "and "
            f"there are {most / 1e9:,.1f} GB of memory.",
            advice="Check the grid's step. If it is right, draw it a part at a time, with one "
            "seed.",
        )


def check_chunks(members: int, chunks: int) -> None:
    """Even a lazy result has a label for each member, and tasks for each chunk."""
    size, most = 16 * members + chunks * _BYTES_A_CHUNK, most_bytes()
    if size > most or members >= 2**31:  # the labels have 32 bits
        raise TooLargeError(
            f"{members:,} members make {chunks:,} chunks. Planning them takes about "
            f"{size / 1e9:,.1f} GB, and there are {most / 1e9:,.1f} GB of memory.",
            advice="Ask" + _FOR_LESS,
        )
