"""The loops that NumPy cannot vectorise, compiled by numba. Import this only where it is used.

Arrays here are point by point, with time or some other sample along the last axis. Callers make
all the arrays, since a kernel that allocates takes twice as long to compile.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from xosg._numerics.bits import FAR_BINS, GOLDEN, SEGMENT, scrambled
from xosg._numerics.compiling import compiled as _compiled

_BIN = np.uint64(0xFFFF)
# The points that are transposed together, so that their segments stay in the fastest cache.
_TILE = 64


_scrambled = numba.njit(inline="always")(scrambled)


@intrinsic
def _row_like(_: Any, array: Any) -> Any:
    """Room for a segment's values on the stack, from where the compiler moves them to registers.

    That is three times as fast as an array, which for all it knows overlaps the others.
    """

    def allocate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(array.dtype), size=SEGMENT)

    return numba.types.CPointer(array.dtype)(array), allocate


@_compiled
def addressed_normals(keys: ndarray, ids: ndarray, table: ndarray, out: ndarray) -> None:
    """Fill out[i, 4k : 4k + 4] with normals that depend only on ids[i] and keys[k].

    `table` is `noise.quantile_table`.
    """
    for i in range(len(ids)):
        offset = np.uint64(ids[i]) * GOLDEN
        for k in range(len(keys)):
            bits = _scrambled(keys[k] + offset)
            for lane in range(4):
                index = (bits >> np.uint64(16 * lane)) & _BIN
                if index < FAR_BINS:
                    finer = _scrambled(bits + np.uint64(lane + 1)) >> np.uint64(55)
                    index = np.uint64(2**16) + (finer * np.uint64(FAR_BINS) + index)
                out[i, 4 * k + lane] = table[index]


@_compiled
def persist(x: ndarray, memory: ndarray, fresh: ndarray, carried: ndarray) -> None:
    """In each row, x_t ← memory · x_{t−1} + fresh · x_t. `carried` holds the last x."""
    for i in range(len(x)):
        a, b, last = memory[i], fresh[i], carried[i]
        for t in range(0, SEGMENT, 2):
            # Two steps at a time halve the chain of values that must wait for one another.
            first = b * x[i, t]
            second = a * first + b * x[i, t + 1]
            x[i, t] = a * last + first
            last = (a * a) * last + second
            x[i, t + 1] = last
        carried[i] = last


@_compiled
def colour(
    shocks: ndarray, mixing: ndarray, parents: ndarray, weights: ndarray, x: ndarray
) -> None:
    """x[f, p] = Σ_g mixing[p, f, g] shocks[g, p] + Σ_j weights[f, p, j] x[f, parents[p, j]].

    Points are taken in order. Each one's parents come before it, or are −1.
    """
    row: ndarray = _row_like(x)  # type: ignore[call-arg]
    for f in range(x.shape[0]):
        for p in range(x.shape[1]):
            for t in range(SEGMENT):
                row[t] = 0
            for g in range(shocks.shape[0]):
                weight = mixing[p, f, g]
                for t in range(SEGMENT):
                    row[t] += weight * shocks[g, p, t]
            for j in range(parents.shape[1]):
                parent, weight = parents[p, j], weights[f, p, j]
                if parent >= 0:
                    for t in range(SEGMENT):
                        row[t] += weight * x[f, np.uint64(parent), t]
            for t in range(SEGMENT):
                x[f, p, t] = row[t]


@_compiled
def add_by_time(x: ndarray, rows: ndarray, scale: ndarray, out: ndarray, middle: int) -> None:
    """out[t, middle, i] += scale[i] x[rows[i], t]."""
    for start in range(0, len(rows), _TILE):
        stop = start + _TILE if start + _TILE < len(rows) else len(rows)
        for t in range(len(out)):
            for i in range(np.uint64(start), np.uint64(stop)):
                out[t, middle, i] += scale[i] * x[np.uint64(rows[i]), t]


@_compiled
def by_point(values: ndarray, first: int, middle: int, x: ndarray) -> None:
    """x[i, t] = values[first + t, middle, i], or 0 past their end."""
    count = len(values) - first
    for start in range(0, len(x), _TILE):
        stop = start + _TILE if start + _TILE < len(x) else len(x)
        for t in range(x.shape[1]):
            for i in range(np.uint64(start), np.uint64(stop)):
                x[i, t] = values[np.uint64(first + t), middle, i] if t < count else 0


@_compiled
def pair_products(x: ndarray, pairs: ndarray, out: ndarray, zero: float) -> None:
    """Add x[i] · x[j] to out[k], for each pair k = (i, j), summing in the precision of `zero`."""
    for k in range(len(pairs)):
        i, j, total = np.uint64(pairs[k, 0]), np.uint64(pairs[k, 1]), zero
        for t in range(2 * SEGMENT):
            total += x[i, t] * x[j, t]
        out[k] += total


@_compiled
def neighbour_products(rows: ndarray, neighbours: ndarray, out: ndarray) -> None:
    """For rows (sample, field, point), add Σ x[p] x[p − 1] to out[0], and Σ x[p] x[n[p]] to out[1].

    `neighbours` are runs of points (first, first one's n, length), along which n rises by one.
    """
    for sample in range(len(rows)):
        for field in range(rows.shape[1]):
            x, before, other = rows[sample, field], out[0, field], out[1, field]
            for p in range(np.uint64(1), np.uint64(len(x))):
                before[p] += x[p] * x[p - np.uint64(1)]
            for run in range(len(neighbours)):
                own, n = np.uint64(neighbours[run, 0]), np.uint64(neighbours[run, 1])
                for i in range(np.uint64(neighbours[run, 2])):
                    other[own + i] += x[own + i] * x[n + i]


@_compiled
def lay_out(
    values: ndarray, member: int, field: int, runs: ndarray, step: int, out: ndarray
) -> None:
    """out[m, step + t, l] = values[t, member + m, field + l], on a grid.

    Each run of cells is (its first cell, its first point or −1 for NaN, its length).
    """
    for m in range(len(out)):
        for t in range(len(values)):
            for level in range(out.shape[2]):
                source, row = values[t, member + m, field + level], out[m, step + t, level]
                for run in range(len(runs)):
                    cell, point = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
                    if runs[run, 1] < 0:
                        for i in range(np.uint64(runs[run, 2])):
                            row[cell + i] = np.nan
                    else:
                        for i in range(np.uint64(runs[run, 2])):
                            row[cell + i] = source[point + i]
