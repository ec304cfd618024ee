"""Slow processes of unit variance, drawn on coarse lattices of time.

Independent normals sit on nodes `spacing` steps apart. A step takes its four nearest, weighted by
a Hann window, whose squares always sum to the same. So any step can be drawn alone, and the
process is forgotten after four spacings. A spacing of `CONSTANT` never changes.
"""

import numpy as np
from numpy import ndarray

CONSTANT = 0


def neighbours(step_indices: ndarray, spacing: int) -> tuple[ndarray, ndarray]:
    """The four nodes of each step and their weights, both (time, 4).

    A node that is x spacings away has the weight √(2/3) cos²(πx/4).
    """
    if spacing == CONSTANT:
        return np.tile(np.arange(4), (len(step_indices), 1)), np.full((len(step_indices), 4), 0.5)
    before, past = np.divmod(step_indices[:, None], spacing)
    offsets = np.arange(-1, 3)
    return before + offsets, np.sqrt(2 / 3) * np.cos(np.pi / 4 * (past / spacing - offsets)) ** 2


def weights(step_indices: ndarray, spacing: int) -> tuple[ndarray, ndarray]:
    """The distinct nodes of these steps, and the weights (time, node)."""
    nodes, own = neighbours(step_indices, spacing)
    distinct, columns = np.unique(nodes, return_inverse=True)
    matrix = np.zeros((len(step_indices), len(distinct)))
    np.put_along_axis(matrix, columns.reshape(nodes.shape), own, axis=1)
    return distinct, matrix


def correlation(spacing: int, lag: int) -> float:
    """The autocorrelation, averaged over a step's place between the nodes.

    It is the Hann window's: (1 − x)(2 + cos 2πx)/3 + sin(2πx)/2π, for x = lag / (4 · spacing).
    """
    x = 0 if spacing == CONSTANT else min(lag / (4 * spacing), 1)
    return float((1 - x) * (2 + np.cos(2 * np.pi * x)) / 3 + np.sin(2 * np.pi * x) / (2 * np.pi))
