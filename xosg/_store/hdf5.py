"""xarray's lock on HDF5, which is not safe in threads.

xarray takes it to read and write values, but not attributes or the layout of a file. This one can
be held around a call into xarray that takes it again.
"""

import threading
from typing import Any

_this_thread = threading.local()


def _xarrays() -> Any:
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    return NETCDF4_PYTHON_LOCK


class _Reentrant:
    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(_this_thread, "depth", 0)
        # Only a finaliser does not wait, and that must not close a file in the middle of a call.
        if not (depth and blocking) and not _xarrays().acquire(blocking):
            return False
        _this_thread.depth = depth + 1
        return True

    def release(self) -> None:
        _this_thread.depth -= 1
        if not _this_thread.depth:
            _xarrays().release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()


LOCK: Any = _Reentrant()
