"""`Wanted.of` reads a file of sites itself, since it knows the axes."""

from typing import Any


def read_sites(path: Any) -> Any:
    return path
