"""Knowing whether a file is still the one that a state was opened from.

A history is read long after its state was opened, by path, and perhaps in another process. By
then the path may lead to another version.
"""

import json
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, ClassVar, Literal

from numpy import ndarray

from xosg._advice import Phrase
from xosg.errors import StateError

# A Zarr store's attribute. It names this version, and says how many leading steps it has in
# common with each of the last few.
_VERSIONS = "xosg_versions"
_MOST_REMEMBERED = 50


def _replaced(path: Path) -> StateError:
    return StateError(
        f"{path} has been rewritten since this state was opened from it, or has been moved.",
        # While a file is open, HDF5 gives what it has cached to whoever opens it again.
        advice=Phrase("Call state.close(), then open it again.", "Run the command again."),
    )


def _signature(path: Path) -> str:
    """Without the device, which differs between hosts that share a disk."""
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return ""
    return f"{found.st_ino}-{found.st_size}-{found.st_mtime_ns}"


def store_attributes(store: Path) -> dict[str, Any]:
    """Those of a Zarr store's root, or none if they cannot be read."""
    try:
        if (store / "zarr.json").exists():
            return dict(json.loads((store / "zarr.json").read_bytes())["attributes"])
        return dict(json.loads((store / ".zattrs").read_bytes()))
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _versions(store: Path) -> dict[str, Any]:
    """What a store says of itself. One that does not is known by its metadata file."""
    attrs = store_attributes(store)
    with suppress(ValueError, KeyError, TypeError):
        return json.loads(attrs[_VERSIONS]) | {}
    found: dict[str, Any] = {
        "this": _signature(store / ".zattrs") or _signature(store / "zarr.json")
    }
    if lineage := attrs.get("xosg_lineage"):  # as xosg 0.1 marked the stores that it saved
        found |= {"earlier": {}, "compact": str(lineage).startswith("compact")}
    return found


def version_of(path: Path) -> str:
    """Something that changes whenever the file or store is saved."""
    return str(_versions(path).get("this")) if path.is_dir() else _signature(path)


@dataclass(frozen=True)
class NetCDFOrigin:
    path: Path
    version: str

    appendable: ClassVar[bool] = False

    def open(self, mode: Literal["r"]) -> Any:
        """xarray calls this again whenever it has closed the file."""
        import netCDF4

        file = netCDF4.Dataset.__new__(netCDF4.Dataset)
        try:
            netCDF4.Dataset.__init__(file, self.path, mode)
        except Exception:
            # Left half open, HDF5 would remember the damage even once the file is restored.
            if file.isopen():
                file.close()
            if _signature(self.path) == self.version:
                raise
            raise _replaced(self.path) from None
        if _signature(self.path) != self.version:
            file.close()
            raise _replaced(self.path)
        return file

    def unchanged(self, dim: str) -> float:
        return inf if _signature(self.path) == self.version else 0

    def steady(self, read: Callable[[], ndarray]) -> ndarray:
        return read()

    def check(self, dim: str, stop: int) -> None:
        """An open file outlives a rename over it, but not a write into it, as by cp."""
        now = _signature(self.path)
        if now != self.version and now.split("-")[0] == self.version.split("-")[0]:
            raise _replaced(self.path)


@dataclass(frozen=True)
class ZarrOrigin:
    path: Path
    version: str

    @property
    def appendable(self) -> bool:
        """Not if plain `to_zarr` wrote the store, and so may well write it again."""
        return "earlier" in _versions(self.path)

    def unchanged(self, dim: str) -> float:
        versions = _versions(self.path)
        if str(versions.get("this")) == self.version:
            return inf
        return int(versions.get("earlier", {}).get(self.version, {}).get(dim, 0))

    def steady(self, read: Callable[[], ndarray]) -> ndarray:
        """A read that a save overlaps may find chunks missing, so it is made again."""
        while True:
            before = version_of(self.path)
            try:
                values = read()
            except StateError:
                if version_of(self.path) == before:
                    raise
            else:
                if version_of(self.path) == before:
                    return values

    def check(self, dim: str, stop: int) -> None:
        if self.unchanged(dim) < stop:
            raise _replaced(self.path)


def is_compact(store: Path) -> bool:
    return bool(_versions(store).get("compact"))


def next_version(
    store: Path, kept: Mapping[str, int], in_use: Iterable[str], compact: bool
) -> dict[str, str]:
    """The attribute of a store that keeps so many of this one's leading steps along each dimension.

    The versions `in_use` by the writer are never forgotten, however often it saves.
    """
    earlier = {version_of(store): kept} | _versions(store).get("earlier", {})
    remembered = dict.fromkeys([*in_use, *earlier])
    common = {
        version: {dim: min(count, kept.get(dim, 0)) for dim, count in earlier[version].items()}
        for version in list(remembered)[:_MOST_REMEMBERED]
        if version in earlier and any(kept.values())
    }
    return {
        _VERSIONS: json.dumps({"this": uuid.uuid4().hex, "compact": compact, "earlier": common})
    }
