"""A block of steps, and reading it in batches that are screened for what is wrong with them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._advice import option
from xosg._ensemble.meaning import SeriesSample
from xosg._ensemble.source import Source
from xosg._model.bounds import bounded_fields, count_beyond, warn_if_beyond
from xosg._numerics.arrays import is_value
from xosg._runtime import warn
from xosg._state.state import State
from xosg.errors import InputError, _MaskWasWrongError

Result = TypeVar("Result")

# A batch has about this many values, but enough steps for large matrix products.
_BATCH_VALUES, _FEWEST_STEPS, _LARGEST_BATCH_VALUES = 6_000_000, 128, 32_000_000


@dataclass(frozen=True)
class UpdateOptions:
    """How to take in a block."""

    block: int | str | None
    missing: str
    progress: bool | None

    def __post_init__(self) -> None:
        options.choice("missing", self.missing, ("raise", "skip"))
        if self.block is not None and not isinstance(self.block, str):
            options.whole_number("block", self.block, 1)

    def block_starts(self, times: ndarray) -> ndarray:
        """The index of each block's first step."""
        if not isinstance(self.block, str):
            return np.arange(0, len(times), self.block or len(times))
        try:
            first = (
                xr.DataArray(np.arange(len(times)), {"time": times}).resample(time=self.block).min()
            )
        except (ValueError, TypeError) as error:
            raise InputError(
                option("block", self.block) + " is not a frequency of this time axis.",
                advice="Give a number of steps or, for dates, a frequency such as '1YS', '1MS' or "
                "'7D'.",
            ) from error
        return first.dropna("time").values.astype(int)


@dataclass(frozen=True)
class Block:
    """The steps that a user hands over in one call, as far as they are to be added."""

    source: Source
    times: ndarray
    timestamps: ndarray
    provisional: ndarray
    # If the source has more points than the state: whether each (field, point) has any value.
    present: ndarray | None = None

    def isel(self, steps: ndarray) -> Self:
        if len(steps) == len(self.times):
            return self
        return replace(
            self,
            source=self.source.isel(steps),
            times=self.times[steps],
            timestamps=self.timestamps[steps],
            provisional=self.provisional[steps],
        )


def batch_steps(values_a_step: int, read_a_step: int) -> int:
    """Of which this many values are used, out of so many that are read."""
    wanted = max(_BATCH_VALUES // values_a_step, _FEWEST_STEPS)
    return min(wanted, max(_LARGEST_BATCH_VALUES // read_a_step, 1))


@dataclass(frozen=True)
class _Findings:
    missing: ndarray  # (time, field) counts
    beyond: ndarray  # for each field, the means that are out of bounds
    series: SeriesSample


def _screened(
    work: Callable[[ndarray, ndarray, ndarray], Result],
    present: ndarray | None,
    limits: ndarray,
    step_indices: ndarray,
    timestamps: ndarray,
    values: ndarray,
) -> tuple[_Findings, Result | None]:
    """What is wrong with a batch, and the `work` on those of its steps that are whole."""
    if present is not None:
        if is_value(values[:, :, ~present]).any():
            raise _MaskWasWrongError
        values = values.compress(present.all(axis=0), axis=-1)
    missing, beyond = np.zeros((len(values), len(limits)), int), np.zeros(len(limits), int)
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = ~is_value(np.einsum("tn->t", values.reshape(len(values), -1)))
    missing[suspect] = (~is_value(values[suspect])).sum(axis=(1, 3))
    if not (whole := ~missing.any(axis=1)).all():
        values, step_indices, timestamps = values[whole], step_indices[whole], timestamps[whole]
    for field in bounded_fields(limits) if len(values) else ():
        beyond[field] = count_beyond(values[:, :, field, None].mean(axis=1), limits[[field]])[0]
    findings = _Findings(missing, beyond, SeriesSample.of(step_indices, values))
    return findings, work(step_indices, timestamps, values) if len(values) else None


class Screen:
    """Reads a block for a state, a batch at a time, and remembers what was wrong with it."""

    def __init__(self, block: Block, state: State, how: UpdateOptions, bar: Any) -> None:
        self._block, self._state, self._how, self._bar = block, state, how, bar
        self._missing = np.zeros((len(block.times), state.spec.fields), int)
        self._beyond = np.zeros(state.spec.fields, int)
        self._series: SeriesSample | None = None

    @property
    def whole(self) -> ndarray:
        """Whether each step that has been read has all its values."""
        return self._missing.sum(axis=1) == 0

    def map(
        self,
        chosen: ndarray,
        work: Callable[[ndarray, ndarray, ndarray], Result],
        result_bytes: Callable[[int], float],
    ) -> Iterator[Result]:
        """`work(step_indices, timestamps, values)` on the chosen steps, in order of time.

        It runs on threads or on dask's workers, and gives so many bytes for so many steps.
        """
        if not len(steps := np.flatnonzero(chosen)):
            return
        block, timeline, spec = self._block.isel(steps), self._state.timeline, self._state.spec
        labels = timeline.step_indices(block.timestamps), block.timestamps
        used = len(block.source.gather.cells) * spec.members * spec.fields
        size = batch_steps(used, block.source.values_a_step)
        size = min(size, max(self._how.block, 16)) if isinstance(self._how.block, int) else size
        job = partial(_screened, work, block.present, self._state.limits)
        series = None
        for found, result in block.source.map(job, labels, size, result_bytes(size)):
            done, steps = np.split(steps, [len(found.missing)])
            self._missing[done] = found.missing
            self._beyond += found.beyond
            series = found.series.after(series)
            if result is not None:
                yield result
            self._bar.update(len(done))
        if self._series is None or len(self._series.values) < chosen.sum() > len(chosen) / 2:
            self._series = series

    def report(self, replacing: ndarray, points: int) -> None:
        """Raise or warn. `replacing` marks the steps that were to replace provisional ones."""
        layout, whole = self._state.layout, self.whole
        if not whole.all():
            self._report_missing(kept=int((replacing & ~whole).sum()))
        if whole.any() and self._series is not None:
            warn_if_beyond(layout.fields, self._beyond / (whole.sum() * points))
            self._series.warn_of_totals(layout)

    def _report_missing(self, kept: int) -> None:
        counts, timestamps, timeline = self._missing, self._block.timestamps, self._state.timeline
        found = "; ".join(
            f"{variable.name} has {counts[:, fields].sum()} missing or infinite values, the first "
            f"at {timeline.calendar.text(timestamps[counts[:, fields].any(axis=1)][0])}"
            for variable, fields in self._state.layout.slices()
            if counts[:, fields].any()
        )
        lost, skip, skipping = (
            counts.any(axis=1).sum(),
            self._how.missing == "skip",
            option("missing", "skip"),
        )
        if lost == len(timestamps) and not len(timeline.spans):
            raise InputError(
                f"{found}. No step is whole:",
                advice="drop any member that is empty, fill the values, or mask those cells at all "
                "times.",
            )
        if lost == len(timestamps) > 1 and not skip:
            raise InputError(
                f"{found}. No step is whole.",
                advice="If a file is truncated, download it again. If those cells or members are "
                "missing for good, fit a new state without them. "
                + skipping
                + " would leave out every step.",
            )
        if not skip:
            raise InputError(
                f"{found}.",
                advice="If a file is truncated, download it again; "
                + skipping
                + f" leaves out the steps that hold them ({lost} of {len(timestamps)}).",
            )
        outcomes = [f"{lost - kept} as a gap in the record"] * int(lost > kept)
        outcomes += [f"{kept} with the provisional values kept"] * bool(kept)
        warn(f"{found}. In all, {lost} steps are skipped: {', and '.join(outcomes)}.")
