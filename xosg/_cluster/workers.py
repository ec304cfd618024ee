"""Sharing out the work on a mosaic's regions among the workers of a `distributed` cluster.

A task reads files and writes a new one, and holds nothing between calls. So whatever a lost worker
was doing, dask can give to another.
"""

import os
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from xosg._cluster import scratch
from xosg._cluster.scratch import Parcel
from xosg._runtime import as_task, emit, in_task, release_memory, threaded_map, warn

Item = TypeVar("Item")
Result = TypeVar("Result")

# A mosaic of fewer regions is held in memory.
MANY_REGIONS = 8
# For each client: the folders that its workers were found to share, or not to.
_shared: weakref.WeakKeyDictionary[Any, dict[str, bool]] = weakref.WeakKeyDictionary()
# For each client: what lazy results need, whose tasks may outlive them.
_pinned: weakref.WeakKeyDictionary[Any, list[Parcel]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Call:
    """A function as a task runs it. It gives a parcel of its result and its warnings."""

    function: Parcel

    def __call__(self, *arguments: Any) -> Parcel:
        with as_task() as said:
            given = [one.open() if isinstance(one, Parcel) else one for one in arguments]
            result = self.function.open()(*given)
        parcel = scratch.pack((result, said), os.path.dirname(self.function.path))
        del given, result
        release_memory()
        return parcel


def received(parcel: Parcel) -> Any:
    """What a `Call` gave, in the client."""
    result, said = parcel.open(own=True)
    for warning in said:
        emit(warning)
    return result


@dataclass(frozen=True)
class Cluster:
    client: Any
    folder: str  # for scratch files

    def pack(self, item: object) -> Parcel:
        return scratch.pack(item, self.folder, own=True)

    def stored(self, item: Item) -> Item:
        return scratch.stored(item, self.folder, own=True)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """In order. No task is still running when this returns, or raises a task's error."""
        from distributed import wait

        call, parcels = Call(self.pack(function)), list(map(self.pack, items))
        futures = self.client.map(call, parcels, key="xosg", pure=False) if parcels else []
        try:
            wait(futures)
            # Even if one has failed, since only the files that are received are removed.
            found = [received(one.result()) for one in futures if one.status != "error"]
            return found if len(found) == len(futures) else self.client.gather(futures)
        finally:
            for future in futures:
                future.release()

    def pin(self, item: object) -> Parcel:
        """A parcel that lasts at least until the client has no futures left."""
        _pinned.setdefault(self.client, []).append(parcel := self.pack(item))
        return parcel

    def shares(self, folder: str | Path, mode: int = os.W_OK) -> bool:
        """Whether the workers may write in this folder, or use it in another `mode`."""
        known, folder = _shared.setdefault(self.client, {}), str(folder)
        if folder not in known:
            # A task waits for the first worker, and one that is being lost gives no answer.
            found = [self.client.submit(os.access, folder, mode, pure=False).result()]
            found += self.client.run(os.access, folder, mode, on_error="ignore").values()
            known[folder] = all(found)
        return known[folder]


@cache
def _scratch_folder(parent: str | None) -> tempfile.TemporaryDirectory:
    """It is this user's alone, and is removed when the process ends."""
    if parent:
        os.makedirs(parent, exist_ok=True)
    return tempfile.TemporaryDirectory(prefix="xosg-", dir=parent, ignore_cleanup_errors=True)


def cluster_for(regions: int) -> Cluster | None:
    """The cluster that is to hold a mosaic of so many regions, if there is one that can."""
    if regions < MANY_REGIONS or "distributed" not in sys.modules or os.name != "posix":
        return None
    import dask
    from distributed import Client
    from distributed.utils import thread_state

    if in_task() or hasattr(thread_state, "key"):
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not isinstance(client, Client) or client.asynchronous:
        return None
    if not client.futures:
        _pinned.pop(client, None)
    folder = os.path.abspath(_scratch_folder(dask.config.get("temporary-directory", None)).name)
    cluster, asked = Cluster(client, folder), folder in _shared.get(client, {})
    if cluster.shares(folder):
        return cluster
    if not asked:
        warn(
            f"The workers cannot reach the scratch folder {folder}, so this process will hold all "
            f"{regions} regions in memory.",
            advice="Set dask's temporary-directory to a folder that they share with it, as in "
            'dask.config.set({"temporary-directory": "/shared/scratch"}).',
        )
    return None


def map_regions(
    function: Callable[[Item], Result], items: Iterable[Item], regions: int
) -> list[Result]:
    """Work on a mosaic of so many regions: on its cluster, or else on threads."""
    cluster = cluster_for(regions)
    return cluster.map(function, items) if cluster else list(threaded_map(function, list(items)))
