"""Replacing a file or a folder so that a crash at any moment leaves the old one or the new."""

import ctypes
import errno
import glob
import os
import re
import shutil
import stat
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from xosg._runtime import warn
from xosg.errors import InputError

_URL = re.compile(r"([\w+.-]+::)*[A-Za-z][\w+.-]+://")
# What network and mounted disks answer if they cannot sync a file or a folder.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EBADF)
_SPECIAL = {
    stat.S_IFIFO: "pipe",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "device",
    stat.S_IFBLK: "device",
}
# The paths that are locked, each with the process and the thread that holds it.
_held: set[tuple[Path, int, int]] = set()


def resolved(path: str | os.PathLike[str]) -> Path:
    """Where a file or folder on a disk is, or would be."""
    if _URL.match(os.fspath(path)):
        raise InputError(
            f"{os.fspath(path)} is a URL, and xosg needs a path on a disk.",
            advice="Work on a local copy, and transfer that.",
        )
    given = Path(path).expanduser()
    if given.exists() and (kind := _SPECIAL.get(stat.S_IFMT(given.stat().st_mode))):
        raise InputError(f"{given} is a {kind}, not a file.", advice="Give a file's name.")
    return given.resolve()


def _hidden_sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


def _check_folder(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist.", advice="Make it first.")


@contextmanager
def lock(path: Path) -> Iterator[None]:
    """Held by whoever reads a state in order to replace it. The system frees it if they die."""
    _check_folder(path)
    if (holder := (path, os.getpid(), threading.get_ident())) in _held:
        yield
        return
    name = _hidden_sibling(path, "lock")
    taken: AbstractContextManager[object] = _flock(name)
    if sys.platform == "win32":
        from filelock import FileLock

        taken = FileLock(name)
    with taken:
        _held.add(holder)
        try:
            yield
        finally:
            _held.remove(holder)


def _open_lock(name: Path) -> int:
    """Open to every user, since any who may write in the folder may save."""
    while True:
        with suppress(FileExistsError):
            handle = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL)
            with suppress(OSError):
                os.fchmod(handle, 0o666)
            return handle
        with suppress(FileNotFoundError):
            try:
                return os.open(name, os.O_RDWR | os.O_NOFOLLOW)
            except PermissionError:
                return os.open(name, os.O_RDONLY | os.O_NOFOLLOW)


@contextmanager
def _flock(name: Path) -> Iterator[None]:
    """filelock would leave its file behind, which a second user then cannot open."""
    import fcntl

    while True:
        with os.fdopen(_open_lock(name)) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError as error:
                # Some cluster disks have no locks. A save still checks what it replaces.
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                    raise
            try:
                if not os.path.samestat(os.fstat(file.fileno()), name.stat()):
                    continue
            except FileNotFoundError:
                continue  # its last holder removed it
            try:
                yield
                return
            finally:
                with suppress(OSError):
                    name.unlink()
                with suppress(OSError):  # closing would not free it, if a child has been forked
                    fcntl.flock(file, fcntl.LOCK_UN)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def link(source: Path, destination: Path) -> None:
    """Copy a file or a folder, by hard links where the disk allows them."""
    if source.is_symlink():
        destination.symlink_to(source.readlink())
    elif source.is_dir():
        destination.mkdir()
        for child in source.iterdir():
            link(child, destination / child.name)
        _copy_rights(source, destination)
    else:
        try:
            os.link(source, destination)
        except OSError:
            shutil.copy2(source, destination)
            _copy_rights(source, destination)


def _copy_rights(old: Path, new: Path) -> None:
    """The mode, access list, group and owner, as far as this user may set them."""
    found = old.stat()
    if hasattr(os, "chown"):
        for owner in (-1, found.st_uid):
            with suppress(OSError):
                os.chown(new, owner, found.st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)
    with suppress(OSError, AttributeError):
        for name in os.listxattr(old):
            os.setxattr(new, name, os.getxattr(old, name))


def _inherit_rights(old: Path, new: Path) -> None:
    """What is new in a folder takes the rights of its like in the old one."""
    if old.is_dir() != new.is_dir():
        return
    if new.is_dir():
        files = (path for path in old.iterdir() if path.is_file())
        like = {True: old, False: next(files, None)}
        for child in new.iterdir():
            twin = old / child.name if (old / child.name).exists() else like[child.is_dir()]
            if twin and _is_fresh(child):
                _inherit_rights(twin, child)
    _copy_rights(old, new)


def _is_fresh(path: Path) -> bool:
    """A file with a second link came from the store before, and is on disk already."""
    found = path.lstat()
    return stat.S_ISDIR(found.st_mode) or (stat.S_ISREG(found.st_mode) and found.st_nlink == 1)


def sync(path: Path) -> None:
    if path.is_dir():
        for child in filter(_is_fresh, path.iterdir()):
            sync(child)
    _flush(path)


def _flush(path: Path) -> None:
    try:
        handle = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError as error:
        # Windows opens no folder, and elsewhere one may be open to writing only.
        closed_folder = isinstance(error, PermissionError) and path.is_dir()
        if not (closed_folder or error.errno in _CANNOT_SYNC):
            raise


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
        with lock(path):  # a writer that is alive holds it
            if not path.exists():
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
            remove(draft)
        except (PermissionError, ValueError):
            pass


@contextmanager
def replacing(path: Path, release: Callable[[Path], None] | None = None) -> Iterator[Path]:
    """Yield a draft path beside `path`; if all goes well, sync it and put it in its place.

    An error means that `path` is as it was. Windows does not replace a file that is open, so
    `release` is then asked to close it.
    """
    _check_folder(path)
    recover(path)
    _clear_abandoned(path)
    host = "" if os.name == "nt" else os.uname().nodename
    draft = _hidden_sibling(path, f"{host}-{os.getpid()}-{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield draft
        if path.exists():
            _inherit_rights(path, draft)
        sync(draft)
        if not (path.is_dir() or (draft.is_dir() and path.exists())):
            try:
                os.replace(draft, path)
            except PermissionError:
                if release is None:
                    raise
                release(path)
                os.replace(draft, path)
        elif not _exchanged(draft, path):
            remove(_hidden_sibling(path, "previous"))
            os.rename(path, _hidden_sibling(path, "previous"))
            os.rename(draft, path)
            remove(_hidden_sibling(path, "previous"))
    finally:
        remove(draft)
        recover(path)
    try:
        _flush(path.parent)
    except OSError as error:
        warn(
            f"{path} was written, but its folder could not be synced ({error.strerror}).",
            advice="A power cut may bring the earlier version back. Check the disk.",
        )
