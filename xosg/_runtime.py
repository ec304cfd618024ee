"""How xosg behaves in its host process: warnings, optional imports, progress and threads."""

import ctypes
import importlib
import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

from xosg.errors import MissingExtraError, XosgWarning

Item = TypeVar("Item")
Result = TypeVar("Result")

_PACKAGE = os.path.dirname(__file__) + os.sep
_blas_lock = threading.Lock()
_blas_users: list[Any] = []
_said: ContextVar[set[str]] = ContextVar("said")
_task_warnings: ContextVar[list[XosgWarning] | None] = ContextVar("task_warnings", default=None)


def warn(problem: str, category: type[XosgWarning] = XosgWarning, *, advice: str = "") -> None:
    emit(category(problem, advice=advice))


def emit(warning: XosgWarning) -> None:
    """Warn, pointing at the user's line rather than at ours."""
    if (kept := _task_warnings.get()) is not None:
        kept.append(warning)
        return
    said = _said.get(set())
    if str(warning) in said:
        return
    said.add(str(warning))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For a call that fits many times. Python's own memory of warnings is lost whenever a library
    changes a filter."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


@contextmanager
def as_task() -> Iterator[list[XosgWarning]]:
    """Work as a task on a cluster: on one core, and keeping warnings for the client to give."""
    kept: list[XosgWarning] = []
    token = _task_warnings.set(kept)
    try:
        with single_threaded_blas():
            yield kept
    finally:
        _task_warnings.reset(token)


def in_task() -> bool:
    return _task_warnings.get() is not None


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed.",
            advice=f"Install the extra xosg[{extra}]: in a clone of xosg, run pip install "
            f"'.[{extra}]'.",
        ) from error


def progress_bar(total: int, label: str, show: bool | None, unit: str = "step") -> Any:
    """A bar that by default appears only for long work, on a terminal or in a notebook."""
    from tqdm import tqdm

    if show is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return tqdm(total=total, desc=label, unit=unit, disable=not watched, delay=2, leave=False)
    return tqdm(total=total, desc=label, unit=unit, disable=not show)


def release_memory() -> None:
    """Hand back what threads have freed. glibc otherwise keeps it for those threads alone."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@cache
def core_count() -> int:
    """The cores that this process may use, within its affinity and a container's quota."""
    from dask.system import cpu_count

    return cpu_count()


@cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _let_others_set_blas() -> None:
    """From threadpoolctl 3.8, the thread that set a limit is the only one that can, and others are
    silently ignored, until it leaves a `with` block."""
    with _blas_controller().limit():
        pass


def _limit_blas() -> Any:
    limiter = _blas_controller().limit(limits=1, user_api="blas")
    _let_others_set_blas()
    return limiter


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    The setting may be each thread's, so every user makes it; or the process's, so only the last
    user restores it.
    """
    with _blas_lock:
        _blas_users.append(_limit_blas())
    try:
        yield
    finally:
        with _blas_lock:
            earliest = _blas_users.pop()
            if not _blas_users:
                earliest.restore_original_limits()
                _let_others_set_blas()


def blas_for(size: int) -> AbstractContextManager[None]:
    """One BLAS thread for matrices this small.

    NumPy and SciPy each bring a BLAS whose threads spin after a call, and so starve the other's.
    """
    return single_threaded_blas() if size < 1000 else nullcontext()


def threaded_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map in order, one thread an item, running only a little ahead of the consumer."""
    workers = min(core_count(), len(items)) if isinstance(items, Sized) else core_count()
    if workers < 2 or in_task():
        yield from map(function, items)
        return

    def limited(item: Item) -> Result:
        with single_threaded_blas():
            return function(item)

    with single_threaded_blas(), ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(limited, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def dask_progress(label: str, show: bool | None) -> Iterator[None]:
    """A `progress_bar` over the tasks of whatever dask computes in this process."""
    from dask.callbacks import Callback

    def begin(graph: Any, state: dict[str, Any]) -> None:
        bar.total += len(state["ready"]) + len(state["waiting"])

    with (
        progress_bar(0, label, show, unit="task") as bar,
        Callback(start_state=begin, posttask=lambda *_: bar.update()),
    ):
        yield
