"""Simulating a VAR over any steps, so that a value does not depend on which were asked for."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from xosg._model.noise import SEGMENT, Noise, Use, segment_slices
from xosg._model.var import UNSTABLE, Process, Var
from xosg._numerics.runs import run_holding

# With fewer rows than this, a matrix product runs well below the processor's speed.
_ROWS_A_PRODUCT = 80


def _lane_starts(step_indices: ndarray, length: int) -> ndarray:
    """The starts of the fewest spans of this length that hold all the sorted positions."""
    starts = [step_indices[0]]
    while (following := np.searchsorted(step_indices, starts[-1] + length)) < len(step_indices):
        starts.append(step_indices[following])
    return np.array(starts)


def simulate(
    var: Process,
    noise: Noise,
    use: Use,
    members: ndarray,
    step_indices: ndarray,
    runs: ndarray | None,
) -> Iterator[ndarray]:
    """The process (time, member, entry) at sorted positions, one segment after another.

    Time is cut into lanes that advance together, in one large product a step. Each lane begins
    early enough to forget that it began at zero, so the process is stationary everywhere. If
    `runs` are given, it instead starts afresh from N(0, K) at the start of each.
    """
    order, size = var.order, var.size
    lead = var.burn_in
    if lead == UNSTABLE:
        assert runs is not None, "only a process that restarts may be unstable"
        lead = int((step_indices - run_holding(runs, step_indices)[:, 0]).max())
    span = int(step_indices[-1] - step_indices[0]) + 1
    lanes = min(span // max(SEGMENT, 4 * lead), -(-_ROWS_A_PRODUCT // len(members)))
    length = -(-span // max(lanes, 1))
    starts = _lane_starts(step_indices, length)
    steps = starts[:, None] + np.arange(-lead - order, length)  # (lane, step)
    segments = np.unique(steps // SEGMENT)
    rows = np.searchsorted(segments, steps // SEGMENT) * SEGMENT + steps % SEGMENT
    x = np.empty((len(members), *steps.shape, size), noise.dtype)
    for own, member in zip(x, members, strict=True):
        var.shocks(noise.segments(use, member, segments, size)).take(
            rows, axis=0, out=own, mode="wrap"
        )
    series, done = x.reshape(-1, *x.shape[2:]), order
    restarts = np.isin(steps[:, order:], [] if runs is None or not order else runs[:, 0])
    for step, lane in np.argwhere(restarts.T) + np.array([order, 0]):
        assert isinstance(var, Var), "only the paper's VAR restarts"
        var.advance(series, done, step)
        done = step
        start = [noise.normals(Use.START, m, steps[lane, step], (order, size)) for m in members]
        _restart(x[:, lane], step, var.shocks(np.stack(start)), var.stacked)
    var.advance(series, done, x.shape[2])
    lane = np.searchsorted(starts, step_indices, side="right") - 1
    place = step_indices - starts[lane] + lead + order
    for part in segment_slices(step_indices):
        yield var.observe(x.transpose(1, 2, 0, 3)[lane[part], place[part]])


def _restart(x: ndarray, step: int, start: ndarray, stacked: ndarray) -> None:
    """Go on from `step` as if `start` had come before. The steps before may be wanted, and stay."""
    order = start.shape[1]
    change = start - x[:, step - order : step]
    for ahead in range(min(order, x.shape[1] - step)):
        reach = change[:, ahead:].reshape(len(x), -1)
        x[:, step + ahead] += reach @ stacked[: reach.shape[1]]
