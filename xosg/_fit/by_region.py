"""Adding batches to a mosaic: here, or on a cluster, where no process may hold all its sums.

Data come cut in time, and sums are kept by region. So one task cuts each batch into regions, in a
scratch file, and sums its seams. After a round of batches, another adds up each region's pieces.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._cluster import scratch
from xosg._cluster.scratch import Parcel
from xosg._cluster.workers import Call, Cluster, cluster_for, received
from xosg._ensemble.source import split
from xosg._fit.batches import BatchJob, MeansAndSpreads, add_batches, batch_job, with_sums
from xosg._fit.block import batch_steps
from xosg._numerics.arrays import remove_mean
from xosg._state.state import Mosaic
from xosg._statistics import seams
from xosg._statistics.seams import SeamGeometry, SeamSums
from xosg._statistics.statistics import Accumulator

# The steps that wait in scratch files. A region's sums are written anew after each such round.
_STEPS_A_ROUND = 512

# Some steps of one region: their indices, timestamps, anomalies and mean.
Piece = tuple[ndarray, ndarray, ndarray, ndarray]
# Gives what a job makes of each batch, in order. Its second argument gives the bytes of that.
Reader = Callable[[Callable[..., Any], Callable[[int], float]], Iterable[Any]]


def summed(
    mosaic: Mosaic, read: Reader, block_starts: ndarray, *, runs_here: bool = True
) -> tuple[Mosaic, list[MeansAndSpreads]]:
    """With the steps that are `read` added to its statistics; and what is new for each history."""
    if cluster := cluster_for(len(mosaic.states)):
        return _summed_on(cluster, mosaic, read, block_starts)
    job = batch_job(mosaic, runs_here=runs_here)
    return add_batches(mosaic, read(job, job.result_bytes), block_starts)


def members_by_region(mosaic: Mosaic, read: Reader) -> list[list[ndarray]]:
    """For each batch that is `read`, each region's members."""
    job = partial(_members, mosaic.columns())
    if cluster := cluster_for(len(mosaic.states)):
        return list(map(received, read(Call(cluster.pack(job)), lambda steps: 0)))
    return list(read(job, lambda steps: 0))


def _members(
    places: list, step_indices: ndarray, stamps: ndarray, values: ndarray
) -> list[ndarray]:
    return [values if isinstance(own, slice) else values.take(own, axis=-1) for own in places]


def _summed_on(
    cluster: Cluster, mosaic: Mosaic, read: Reader, block_starts: ndarray
) -> tuple[Mosaic, list[MeansAndSpreads]]:
    job, joint, first = batch_job(mosaic), mosaic.seams, mosaic.first
    settled, step_values = first.timeline.settled, first.spec.members * first.spec.fields
    if job.seams:
        job = replace(job, seams=(cluster.map(_with_pairs, [job.seams[0]])[0], job.seams[1]))
    cut = Call(cluster.pack(partial(_cut, job)))
    folder = None if first.history is None else cluster.folder
    add = partial(_added, replace(job, regions=[], seams=None), folder)
    totals = [Accumulator(s.spec, s.statistics, block_starts, settled) for s in mosaic.states]
    histories: list[MeansAndSpreads] = [([], []) for _ in mosaic.states]

    def rounds() -> Iterator[list[list[Piece]]]:
        nonlocal joint
        waiting: list[list[Piece]] = []
        for parcel in read(cut, lambda steps: steps * step_values * len(mosaic.grid_points) * 4):
            sums, pieces = received(parcel)
            if joint:
                joint = joint.with_sums(seams.add(joint.spec, joint.sums, sums, settled))
                scratch.forget(sums.local)
            waiting.append(pieces)
            if sum(len(batch[0][0]) for batch in waiting) >= _STEPS_A_ROUND:
                yield waiting
                waiting.clear()
        if waiting:
            yield waiting

    for batches in rounds():
        found = cluster.map(add, zip(totals, *batches, strict=True))
        totals = [total for total, _ in found]
        for (means, spreads), (_, more) in zip(histories, found, strict=True):
            new: MeansAndSpreads = more.open(own=True) if more else ([], [])
            means += new[0]
            spreads += new[1]
    if joint:
        joint = joint.with_sums(cluster.stored(joint.sums))
    return with_sums(mosaic, cluster.map(Accumulator.finish, totals), joint), histories


def _with_pairs(geometry: SeamGeometry) -> SeamGeometry:
    """Once, and not for every batch."""
    assert len(geometry.sets.pairs)
    return geometry


def _cut(
    job: BatchJob, step_indices: ndarray, timestamps: ndarray, values: ndarray
) -> tuple[SeamSums | None, list[Piece]]:
    mean, settled = remove_mean(values), job.timeline.settled
    sums = job.seams and seams.of_batch(*job.seams, values, step_indices, settled)
    cut = partial(_members, [columns for _, columns in job.regions], step_indices, timestamps)
    return sums, [
        (step_indices, timestamps, *own) for own in zip(cut(values), cut(mean), strict=True)
    ]


def _added(job: BatchJob, folder: str | None, given: tuple) -> tuple[Accumulator, Parcel | None]:
    """Any history has a file of its own in the `folder`, which outlasts that of the sums."""
    total, *pieces = given
    history: MeansAndSpreads = [], []
    size = pieces[0][2][0].size
    together = max(batch_steps(size, size) // max(len(piece[0]) for piece in pieces), 1)
    for some in split(0, len(pieces), together):
        batch = job.of_region(total.spec, *map(np.concatenate, zip(*pieces[some], strict=True)))
        for piece in pieces[some]:
            scratch.forget(piece[2])
        total.add(batch)
        if folder:
            history[0].append(batch.mean)
            history[1].append(batch.spread)
    return total, scratch.pack(history, folder) if folder else None
