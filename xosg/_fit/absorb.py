"""Taking in a block: a map over batches of time, and a merge of what they give."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._coords.times import Timeline
from xosg._ensemble.layout import Layout
from xosg._ensemble.meaning import SeriesSample
from xosg._ensemble.source import Source
from xosg._ensemble.tidy import Ensemble
from xosg._fit.contribution import Contribution, StepLabels
from xosg._fit.provisional import (
    FinalBuilder,
    Parted,
    held_among,
    restepped,
    summed_again,
    why_irreplaceable,
)
from xosg._fit.short_record import warn_if_short
from xosg._model.bounds import count_beyond
from xosg._model.method import Intake, Method
from xosg._model.shared import SharedSums
from xosg._numerics.arrays import is_value, remove_mean
from xosg._runtime import progress_bar, release_memory, threaded_map, warn
from xosg._state.history import History
from xosg._state.state import Mosaic, State
from xosg.errors import InputError, ProvisionalDataWarning

_BATCH_VALUES = 6_000_000
_LARGEST_BATCH_VALUES = 32_000_000
_FEW_REGIONS = 4
_REPLACEABLE = 'It keeps their members until an update with overlap="replace" brings final ones.'


class MaskWasWrongError(Exception):
    """A cell that was missing at first has values later."""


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
                f"block={self.block!r} is not a frequency of this time axis. Give a "
                "number of steps or, for dates, a frequency such as '1YS', '1MS' or '7D'."
            ) from error
        return first.dropna("time").values.astype(int)


Given = tuple[Contribution, Parted]


@dataclass(frozen=True)
class BatchResult:
    whole: ndarray  # whether each step has all its values
    missing: ndarray  # (time, field) counts
    beyond: ndarray  # for each field, the means that are out of bounds
    # For each state, or a call that works it out.
    contributions: list[Given | Callable[[], Given]]
    series: SeriesSample


@dataclass(frozen=True)
class BatchJob:
    """All that a batch needs to know, on whichever thread or worker it runs."""

    methods: list[Method]
    columns: list[ndarray | slice]
    absent: ndarray | None  # (field, point) taken to be always missing
    limits: ndarray
    keep_all: bool
    holds_provisional: bool
    # Leave each state's part to whoever adds it, so that many regions' digests are never all held.
    defers: bool

    def __call__(
        self, step_indices: ndarray, phases: ndarray, provisional: ndarray, values: ndarray
    ) -> BatchResult:
        if self.absent is not None:
            if is_value(values[:, :, self.absent]).any():
                raise MaskWasWrongError
            values[..., self.absent.any(axis=0)] = 0
        missing = np.zeros((len(values), values.shape[2]), int)
        with np.errstate(over="ignore", invalid="ignore"):
            suspect = ~is_value(np.einsum("tn->t", values.reshape(len(values), -1)))
        missing[suspect] = (~is_value(values[suspect])).sum(axis=(1, 3))
        whole: ndarray = missing.sum(axis=1) == 0
        labels = StepLabels(step_indices, phases, provisional)
        if not whole.all():
            values, labels = values[whole], labels[whole]
        series = SeriesSample.of(labels.step_indices, values)
        if not len(values):
            return BatchResult(whole, missing, np.zeros(len(self.limits), int), [], series)
        held = labels.provisional & self.holds_provisional
        members = values[held]
        mean = remove_mean(values)

        def given(method: Method, columns: ndarray | slice) -> Given:
            own = values if isinstance(columns, slice) else values.take(columns, axis=-1)
            centre = mean[..., columns]
            of = partial(Contribution.of, method, limits=self.limits, keep_all=self.keep_all)
            everything = of(own, centre, labels)
            if not held.any():
                return everything, Parted(everything)
            final = None if held.all() else of(own[~held], centre[~held], labels[~held])
            return everything, Parted(final, members[..., columns])

        contributions: list[Given | Callable[[], Given]] = [
            partial(given, *pair) if self.defers else given(*pair)
            for pair in zip(self.methods, self.columns, strict=True)
        ]
        return BatchResult(whole, missing, count_beyond(mean, self.limits), contributions, series)


@dataclass
class StateBuilder:
    """What the batches have given one state so far."""

    state: State
    intake: Intake | None  # None if steps are being replaced, which sums cannot take in
    shared: SharedSums
    final: FinalBuilder | None
    means: list[ndarray] = field(default_factory=list)
    spreads: list[ndarray] = field(default_factory=list)

    @classmethod
    def of(cls, state: State, block_starts: ndarray, holding: bool, replacing: bool) -> Self:
        intake = state.method.intake(state.period, block_starts, not state.timeline.settled)
        final = FinalBuilder(state, block_starts) if holding else None
        return cls(state, None if replacing else intake, state.shared, final)

    def add(self, given: Given | Callable[[], Given]) -> None:
        contribution, parted = given() if callable(given) else given
        if self.intake is not None:
            self.intake.add(contribution.digest)
            self.shared += contribution.shared
        if self.final is not None:
            self.final.add(parted)
        if self.state.history is not None:
            self.means.append(contribution.mean)
            self.spreads.append(contribution.spread)

    def finish(self, timeline: Timeline, timestamps: ndarray, provisional: ndarray) -> State:
        state, history, calendar = self.state, self.state.history, timeline.calendar
        if history is not None:
            if self.final is not None:
                history = history.without(self.final.replaced(timestamps), calendar)
            times = calendar.times(timestamps)
            new = History.of(
                state.layout, state.grid_points, times, provisional, self.means, self.spreads
            )
            history = history.joined(new, calendar)
        state = replace(state, timeline=timeline, history=history)
        if self.intake is not None:
            state = replace(state, record=self.intake.finish(), shared=self.shared)
        if self.final is not None:
            state = self.final.finish(state, timestamps, provisional)
        return summed_again(state) if self.intake is None else state


def on_timeline(state: State, timeline: Timeline) -> State:
    """The state on a timeline whose step it may not have known."""
    if state.timeline.settled or not len(state.timeline.spans):
        return replace(state, timeline=replace(timeline, spans=state.timeline.spans))
    timeline = replace(timeline, spans=state.timeline.spans)
    record = state.method.restep(state.record, timeline.step_indices(timeline.spans[:, 0]))
    return replace(state, timeline=timeline, record=record, provisional=restepped(state, timeline))


def _batch_steps(source: Source, block: int | str | None) -> int:
    """Enough steps for large matrix products, and few enough to bound the memory."""
    used = len(source.gather.cells) * len(source.gather.members) * source.gather.fields[-1].stop
    steps = min(
        max(_BATCH_VALUES // used, 128), max(_LARGEST_BATCH_VALUES // source.values_a_step, 1)
    )
    return min(steps, max(block, 16)) if isinstance(block, int) else steps


def absorb(
    mosaic: Mosaic,
    data: Ensemble,
    source: Source,
    *,
    steps: ndarray,
    reading: UpdateOptions,
    columns: list[ndarray | slice],
    absent: ndarray | None = None,
) -> Mosaic:
    """The model with these steps of the data added. Its timeline has the data's step already.

    Any of the steps that it holds as provisional are replaced.
    """
    timeline, timestamps = mosaic.first.timeline, data.timestamps[steps]
    step_indices, phases = timeline.step_indices(timestamps), timeline.calendar.phases(timestamps)
    starts = step_indices[reading.block_starts(data.data[data.time].values[steps])]
    methods = [state.method for state in mosaic.parts]
    first, replacing = mosaic.first, held_among(mosaic.first, timeline, timestamps)
    holding = first.can_replace and bool(first.provisional or data.provisional[steps].any())
    job = BatchJob(
        methods=methods,
        columns=columns,
        absent=absent,
        limits=first.limits,
        keep_all=not timeline.settled,
        holds_provisional=holding,
        defers=len(methods) > _FEW_REGIONS and source.runs_here,
    )
    builders = [StateBuilder.of(s, starts, holding, bool(replacing.any())) for s in mosaic.parts]
    batch = _batch_steps(source, reading.block)
    size = sum(
        8 * (m.order + 1) * m.size**2
        + 4 * batch * (m.members * m.size + 2 * m.fields * m.basis.shape[1])
        for m in methods
    )
    batches: Iterator[BatchResult] = source.isel(steps).map(
        job, (step_indices, phases, data.provisional[steps]), batch, size
    )
    whole, missing, beyond = [], [], np.zeros(len(job.limits), int)
    series = None
    with progress_bar(len(steps), "Fitting", reading.progress) as bar:
        for done in batches:
            whole.append(done.whole)
            missing.append(done.missing)
            beyond += done.beyond
            series = done.series.after(series)
            # The last is the largest if it is the seams, and so is begun first.
            pairs = list(zip(builders, done.contributions, strict=False))[::-1]
            list((threaded_map if job.defers else map)(lambda p: p[0].add(p[1]), pairs))
            bar.update(len(done.whole))
    if job.defers:
        release_memory()
    accepted = np.concatenate(whole)
    if not accepted.all():
        kept = int((replacing & ~accepted).sum())
        _report_missing(np.concatenate(missing), timestamps, first, reading.missing == "skip", kept)
        if not accepted.any():
            return mosaic
    timestamps, provisional = timestamps[accepted], data.provisional[steps][accepted]
    timeline = timeline.including(np.column_stack([timestamps, timestamps])[~replacing[accepted]])
    mosaic = mosaic.with_parts(
        [builder.finish(timeline, timestamps, provisional) for builder in builders]
    )
    warn_if_beyond(mosaic.first.layout.fields, beyond / (accepted.sum() * len(mosaic.grid_points)))
    if series is not None:
        series.warn_of_totals(mosaic.first.layout)
    if provisional.any():
        warn(
            f"{provisional.sum()} steps ({timeline.span_text(timestamps[provisional])}) are "
            "provisional ERA5T data, which ECMWF may revise. They are flagged in the state. "
            + (_REPLACEABLE if first.can_replace else why_irreplaceable(first)),
            ProvisionalDataWarning,
        )
    report(mosaic, new_fit=not first.steps)
    return mosaic


def warn_if_beyond(fields: list[str], shares: ndarray) -> None:
    if names := [name for name, share in zip(fields, shares, strict=True) if share > 0.01]:
        warn(
            f"The mean of {', '.join(names)} often lies outside its bounds. Members keep to them, "
            "so they will not have that mean. Check the units, or the bounds."
        )


def report(mosaic: Mosaic, *, new_fit: bool = False) -> None:
    """Pass on, once each, what the methods have to say."""
    for remark in dict.fromkeys(
        remark for state in mosaic.states for remark in state.method.remarks
    ):
        warn(remark)
    warn_if_short(mosaic, new_fit=new_fit)


def _report_missing(
    counts: ndarray, timestamps: ndarray, state: State, skip: bool, kept: int
) -> None:
    """`kept` of the steps that are not whole were to replace provisional ones."""
    layout: Layout = state.layout
    text = state.timeline.calendar.text
    found = "; ".join(
        f"{quantity.name} has {counts[:, fields].sum()} missing or infinite values, the first at "
        f"{text(timestamps[counts[:, fields].any(axis=1)][0])}"
        for quantity, fields in layout.slices()
        if counts[:, fields].any()
    )
    lost = counts.any(axis=1).sum()
    if lost == len(timestamps) and not len(state.timeline.spans):
        raise InputError(
            f"{found}. No step is whole: drop any member that is empty, fill the values, or mask "
            "those cells at all times."
        )
    if lost == len(timestamps) > 1 and not skip:
        raise InputError(
            f"{found}. No step is whole. If a file is truncated, download it again. If those cells "
            "or members are missing for good, fit a new state without them. "
            'missing="skip" would leave out every step.'
        )
    if not skip:
        raise InputError(
            f'{found}. If a file is truncated, download it again; missing="skip" leaves out the '
            f"steps that hold them ({lost} of {len(timestamps)})."
        )
    outcomes = [f"{lost - kept} as a gap in the record"] * int(lost > kept)
    outcomes += [f"{kept} with the provisional values kept"] * bool(kept)
    warn(f"{found}. In all, {lost} steps are skipped: {', and '.join(outcomes)}.")
