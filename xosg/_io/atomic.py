"""Replacing a file or a folder so that a crash at any moment leaves the old one or the new."""

import ctypes
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from xosg.errors import InputError


def resolved(path: str | os.PathLike[str]) -> Path:
    return Path(path).expanduser().resolve()


def _hidden_sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


def _check_folder(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it first.")


def lock(path: Path) -> FileLock:
    """Held by whoever reads a state in order to replace it. The system frees it if they die."""
    _check_folder(path)
    return FileLock(_hidden_sibling(path, "lock"))


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    if path.is_dir():
        for child in path.iterdir():
            # A file with a second link came from the store before, and is on disk already.
            if child.is_dir() or child.stat().st_nlink == 1:
                _sync(child)
    _flush(path)


def _flush(path: Path) -> None:
    if path.is_dir() and os.name == "nt":
        return
    handle = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def _exchanged(first: Path, second: Path) -> bool:
    """Swap two paths in one step, where the system can (Linux and macOS, on local disks)."""
    names, swap, here = (os.fsencode(first), os.fsencode(second)), 2, -100
    with suppress(OSError, AttributeError, TypeError):
        library = ctypes.CDLL(None)
        if hasattr(library, "renameat2"):
            return bool(library.renameat2(here, names[0], here, names[1], swap) == 0)
        return bool(library.renamex_np(*names, swap) == 0)
    return False


def recover(path: Path) -> None:
    """Put back a folder that was moved aside by a writer that died before it could finish."""
    if not path.exists() and _hidden_sibling(path, "previous").exists():
        with suppress(FileNotFoundError):
            os.rename(_hidden_sibling(path, "previous"), path)


def _clear_abandoned(path: Path) -> None:
    """Remove the drafts of writers on this machine that are no longer running."""
    if os.name == "nt":
        return
    for draft in path.parent.glob(
        glob.escape(_hidden_sibling(path, f"{os.uname().nodename}-").name) + "*.tmp"
    ):
        try:
            os.kill(int(draft.name.split("-")[-2]), 0)
        except ProcessLookupError:
            _remove(draft)
        except (PermissionError, ValueError):
            pass


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft path beside `path`; if all goes well, sync it and put it in its place."""
    _check_folder(path)
    recover(path)
    _clear_abandoned(path)
    host = "" if os.name == "nt" else os.uname().nodename
    draft = _hidden_sibling(path, f"{host}-{os.getpid()}-{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        _sync(draft)
        if not path.is_dir():
            os.replace(draft, path)
        elif not _exchanged(draft, path):
            _remove(_hidden_sibling(path, "previous"))
            os.rename(path, _hidden_sibling(path, "previous"))
            os.rename(draft, path)
            _remove(_hidden_sibling(path, "previous"))
        _flush(path.parent)
    finally:
        _remove(draft)
        recover(path)
