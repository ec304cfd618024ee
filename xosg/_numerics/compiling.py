"""Compiling a kernel with numba, whose cache may save time but never changes or stops a draw."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from xosg._numerics import bits


class _Cache(FunctionCache):
    """numba's own passes on errors of the disk, and watches only the kernel's own file."""

    def _index_key(self, *arguments: Any) -> Any:
        compiled_in = hashlib.sha256(Path(bits.__file__).read_bytes()).hexdigest()
        return super()._index_key(*arguments), compiled_in

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own first imports all that it can compile, which takes longer than a short draw.

        Code that is compiled already needs only the runtime.
        """
        rtsys.initialize(context)
        return self._tried(self._load_overload, signature, context)

    def save_overload(self, *arguments: Any) -> None:
        self._tried(super().save_overload, *arguments)

    def _tried(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            # The index is written before the code, so it may now point to an older version's.
            with suppress(OSError, AttributeError):
                Path(self._cache_file._index_path).unlink()
            return None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel may use constants and functions of its own file and of `bits`."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    kernel: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # there is no folder to cache it in
        kernel._cache = _Cache(function)
    return kernel
