"""An ensemble read once into a temporary file, from which it comes by time or by point."""

import tempfile
import threading
from collections.abc import Callable
from types import TracebackType

import numpy as np
from numpy import ndarray

from xosg._ensemble.source import Source
from xosg._numerics.arrays import is_value
from xosg.errors import InputError

SLAB_VALUES = 2_000_000


def _by_point(values: ndarray) -> ndarray:
    return np.ascontiguousarray(values.transpose(3, 2, 1, 0))


class Spill:
    """Every read gives (point, field, member, time)."""

    def __init__(self, source: Source, what: str, time_of: Callable[[int], str]) -> None:
        gather = source.gather
        self.shape = (len(gather.cells), gather.fields[-1].stop, len(gather.members), len(source))
        self._dtype, self._edges = gather.dtype, [0]
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        size = int(np.prod(self.shape[:-1]))
        batch = max(SLAB_VALUES // size, 1)
        for values in source.map(_by_point, (), batch, batch * size * self._dtype.itemsize):
            if not (whole := is_value(values)).all():
                self._file.close()
                step = self._edges[-1] + np.nonzero(~whole)[3].min()
                raise InputError(
                    "There are missing values in " + what + f", first at {time_of(step)}.",
                    advice="Leave out the steps that hold them.",
                )
            self._file.write(values.data)
            self._edges.append(self._edges[-1] + values.shape[-1])

    def __enter__(self) -> "Spill":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

    def read(self, points: slice, steps: slice) -> ndarray:
        per_point = self.shape[1] * self.shape[2]
        out = np.empty(
            (points.stop - points.start, *self.shape[1:3], steps.stop - steps.start), self._dtype
        )
        first, last = np.searchsorted(self._edges, [steps.start, steps.stop - 1], side="right")
        for start, stop in zip(self._edges[first - 1 : last], self._edges[first:], strict=False):
            batch = np.empty((*out.shape[:3], stop - start), self._dtype)
            with self._lock:
                self._file.seek(
                    (start * self.shape[0] + points.start * (stop - start))
                    * per_point
                    * batch.itemsize
                )
                self._file.readinto(batch.data.cast("B"))
            low, high = max(start, steps.start), min(stop, steps.stop)
            out[..., low - steps.start : high - steps.start] = batch[
                ..., low - start : high - start
            ]
        return out
