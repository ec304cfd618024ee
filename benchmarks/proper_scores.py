"""Fair scores of an ensemble, and the standard error of a comparison, in plain NumPy.

Ensembles are (member, time, point). A score is of the m drawn members x against each real one y,
averaged over the real ones. Lower is better, and being fair, it does not depend on m on average.
"""

import numpy as np

# How many consecutive maps make one vector of the energy score.
RUN = 4
# About how many differences between drawn members an energy score may take.
PAIRED_VALUES = 1_000_000
# The record is cut into this many blocks, each long enough to outlast the weather's memory.
BLOCKS = 10


def crps(drawn, real):
    """Σ_i |x_i − y| / m − Σ_ij |x_i − x_j| / (2m (m − 1)) at each time, averaged over points."""
    count = len(drawn)
    x, y = (np.moveaxis(side - real[0], 0, -1).copy() for side in (drawn, real))
    x.sort()
    error = np.mean([np.abs(x - y[..., [r]]).mean(axis=(1, 2)) for r in range(len(real))], axis=0)
    weights = np.arange(1 - count, count, 2, dtype=x.dtype) / (count * (count - 1))
    return error - (x @ weights).mean(axis=1)


def energy(drawn, real):
    """The same with Euclidean distances, for each run of maps: it sees their correlations too.

    Of a large ensemble, only some pairs of drawn members are taken, which adds noise but no bias.
    """
    count, steps, points = drawn.shape
    run = min(RUN, steps)
    # (entry, member, run). Zeros fill the last run, and add nothing to a distance.
    x, y = (
        np.pad(side, ((0, 0), (0, -steps % run), (0, 0)))
        .reshape(len(side), -1, run * points)
        .transpose(2, 0, 1)
        for side in (drawn, real)
    )
    if points < RUN:  # sums are quick only if they run over long rows
        x, y = x.copy(), y.copy()

    def distance(one, other):
        difference = one - other
        return np.sqrt(np.einsum("emt,emt->mt", difference, difference)).mean(axis=0)

    error = np.mean([distance(x, y[:, [r]]) for r in range(len(real))], axis=0)
    shifts = range(1, min(count, 2 + PAIRED_VALUES // x.size))
    return error - np.mean([distance(x, np.roll(x, shift, 1)) for shift in shifts], axis=0) / 2


def excess(scores, reference):
    """By what share scores (fold, time) exceed the reference's in sum, and its standard error.

    Points are already averaged, so their correlation does no harm. Scores of one fold are related
    at all times, by slow anomalies; and scores of one time in all folds, by the weather and by the
    members that the folds share. So the variance is clustered both ways, V_fold + V_block − V_cell,
    and never taken as less than either alone.
    """
    ratio = scores.sum() / reference.sum()
    influence = (scores - ratio * reference) / reference.sum()
    blocks = np.array_split(influence, min(BLOCKS, influence.shape[1]), axis=1)
    cells = np.column_stack([block.sum(axis=1) for block in blocks])
    by_fold, by_block, by_cell = (
        (sums**2).sum() * sums.size / max(sums.size - 1, 1)
        for sums in (cells.sum(axis=1), cells.sum(axis=0), cells)
    )
    return ratio - 1, np.sqrt(max(by_fold + by_block - by_cell, by_fold, by_block))
