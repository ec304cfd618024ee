"""Refusing a result that cannot fit in memory, before the system ends the process over it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xosg.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def most_bytes() -> float:
    """The memory of the machine, or of the container. Infinite if the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)


@contextmanager
def room_for(members: int, steps: int, bytes_a_step: int) -> Iterator[None]:
    """Refuse these members at once if they cannot fit, or else when memory runs out."""
    size, most = members * steps * bytes_a_step, most_bytes()

    def refusal(why: str) -> TooLargeError:
        return TooLargeError(
            f"{members:,} members of {steps:,} steps take {size / 1e9:,.1f} GB, {why}. Pass "
            'chunks="auto" to draw them lazily and stream them to a file; or ask for less, with '
            "region=, at=, variables=, time= or fewer members."
        )

    if size > most:
        raise refusal(f"and there are {most / 1e9:,.1f} GB of memory")
    try:
        yield
    except MemoryError as error:
        raise refusal("and memory ran out") from error
