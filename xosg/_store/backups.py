"""Keeping what a save would otherwise destroy, beside it, without letting copies pile up."""

import glob
import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from xosg._store import atomic

_MOST_KEPT = 5
# The name does not end in .nc or .zarr, so that no pattern for those picks a copy up.
_ENDING = re.compile(r"\.replaced-(?P<number>\d+)-\d{8}T\d{6}Z(-(?P<steps>\d+)steps)?")


def _copies(target: Path) -> dict[Path, re.Match[str]]:
    """Oldest first."""
    found = [
        (path, match)
        for path in target.parent.glob(f"{glob.escape(target.name)}.replaced-*")
        if (match := _ENDING.fullmatch(path.name, len(target.name)))
    ]
    return dict(sorted(found, key=lambda pair: int(pair[1]["number"])))


def set_aside(target: Path, steps: int | None) -> Path:
    """Give the target a second name. `steps` is its length, if it is a state."""
    number = 1 + max((int(match["number"]) for match in _copies(target).values()), default=0)
    ending = f"{number}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}" + (f"-{steps}steps" if steps else "")
    copy = target.with_name(f"{target.name}.replaced-{ending}")
    with atomic.replacing(copy) as draft:
        atomic.link(target, draft)
    return copy


def _size(path: Path) -> int:
    with suppress(OSError):  # the save is done by now, and must not seem to have failed
        return sum(p.lstat().st_size for p in (path, *path.rglob("*")) if p.is_file())
    return 0


def prune(target: Path) -> list[Path]:
    """Remove copies beyond a few, and name them.

    A job that overwrites a long state every week must not push that state out, so the first copy,
    the longest and the largest always stay. The other places go to the newest.
    """
    copies = _copies(target)
    if len(copies) <= _MOST_KEPT:
        return []
    longest = max(copies, key=lambda path: int(copies[path]["steps"] or 0))
    by_worth = dict.fromkeys(
        [next(iter(copies)), longest, max(copies, key=_size), *reversed(copies)]
    )
    removed = list(by_worth)[_MOST_KEPT:]
    for path in removed:
        atomic.remove(path)
    return removed
