"""Objects whose arrays lie in scratch files, and are mapped into memory.

A mapped array is an ordinary array that cannot be written to. It takes memory only where it is
read, and goes to another process as its place in its file. A file is written once. The client
removes it when the last of its arrays there is gone.
"""

import ctypes
import io
import mmap
import os
import pickle
import threading
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any, TypeVar

import numpy as np
from numpy import ndarray

Item = TypeVar("Item")

# A smaller array is pickled as usual.
_LEAST_BYTES, _ALIGNMENT = 1024, 64
_files: weakref.WeakValueDictionary[str, "_File"] = weakref.WeakValueDictionary()
_lock = threading.Lock()


@cache
def _libc() -> ctypes.CDLL:
    """Python's own maps each hold a file open, and a globe has more than a process may."""
    libc = ctypes.CDLL(None, use_errno=True)
    span: list[Any] = [ctypes.c_void_p, ctypes.c_size_t]
    libc.mmap.argtypes = [*span, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
    libc.mmap.restype, libc.munmap.argtypes = ctypes.c_void_p, span
    libc.madvise.argtypes = [*span, ctypes.c_int]
    return libc


class _File:
    """A mapped file, which is the base of its arrays."""

    def __init__(self, path: str) -> None:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            address = _libc().mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
        if address == ctypes.c_void_p(-1).value:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), path)
        self.path, self.address, self.size, self.owned = path, address, size, False
        self.__array_interface__ = {"data": (address, True), "shape": (size,), "typestr": "|u1"}
        weakref.finalize(self, _libc().munmap, address, size).atexit = False

    def forget(self) -> None:
        _libc().madvise(self.address, self.size, mmap.MADV_DONTNEED)


def _mapped(path: str, *, own: bool = False) -> _File:
    with _lock:
        if (file := _files.get(path)) is None:
            file = _files[path] = _File(path)
        if own and not file.owned:
            file.owned = True
            weakref.finalize(file, _remove, path, os.getpid())
    return file


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with suppress(OSError):
            os.unlink(path)


def _file_of(array: object) -> _File | None:
    while isinstance(array, ndarray):
        array = array.base
    return array if isinstance(array, _File) else None


def _array(path: str, offset: int, dtype: np.dtype, shape: tuple, strides: tuple) -> ndarray:
    return ndarray(shape, dtype, np.asarray(_mapped(path)), offset, strides)


@dataclass(frozen=True)
class Parcel:
    """An object in a file: its new arrays, its pickle, and where that starts."""

    path: str
    # The files that it needs, which last as long as this copy of it.
    files: list[_File] = field(default_factory=list, repr=False)

    def __reduce__(self) -> tuple:
        return Parcel, (self.path,)

    def open(self, *, own: bool = False) -> Any:
        """The client takes on what it opens as its `own`, to remove."""
        with open(self.path, "rb") as file:
            file.seek(-8, os.SEEK_END)
            file.seek(int.from_bytes(file.read(8), "little"))
            paths, pickled = pickle.load(file)
        files = [_mapped(path, own=own) for path in paths]
        found = pickle.loads(pickled)
        for one in files:
            one.forget()
        return found


def _reduced(array: ndarray, file: IO[bytes], paths: set[str]) -> tuple:
    """The array as its place in a file: in this one, unless it has one."""
    if held := _file_of(array):
        path, offset = held.path, array.__array_interface__["data"][0] - held.address
    else:
        array = array if array.flags.forc else np.ascontiguousarray(array)
        file.write(bytes(-file.tell() % _ALIGNMENT))
        path, offset = file.name, file.tell()
        file.write(array.ravel("K").view(np.uint8).data)
    paths.add(path)
    return _array, (path, offset, array.dtype, array.shape, array.strides)


def pack(item: object, folder: str, *, own: bool = False) -> Parcel:
    import cloudpickle

    path = os.path.join(folder, uuid.uuid4().hex)
    paths, pickled = {path}, io.BytesIO()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if type(obj) is ndarray and obj.nbytes >= _LEAST_BYTES and obj.dtype.kind in "biufMm":
                return _reduced(obj, file, paths)
            return super().reducer_override(obj)

    try:
        with open(path, "xb") as file:
            Pickler(pickled).dump(item)
            start = file.tell()
            pickle.dump((paths, pickled.getvalue()), file)
            file.write(start.to_bytes(8, "little"))
    except OSError as error:
        _remove(path, os.getpid())
        raise OSError(
            error.errno,
            f"Could not write to the scratch folder {folder} ({error.strerror}). Make room there, "
            "or set dask's temporary-directory to a larger disk that all workers share.",
        ) from error
    return Parcel(path, [_mapped(one, own=own) for one in paths] if own else [])


def stored(item: Item, folder: str, *, own: bool = False) -> Item:
    """The same object, with all its arrays mapped."""
    return pack(item, folder).open(own=own)


def beside(item: Item, array: ndarray) -> Item:
    """Something made from an array. If that is mapped, this comes back mapped too."""
    if (file := _file_of(array)) is None:
        return item
    file.forget()
    return stored(item, os.path.dirname(file.path), own=True) if file.owned else item


def forget(array: object) -> None:
    """Give back the memory that reading a mapped array has taken. It can still be read."""
    if file := _file_of(array):
        file.forget()
