"""Ways to draw new members, for fidelity.py to score.

A generator is a function (real, members, seed) from a Dataset on (member, time, lat, lon) to one
like it. To score another, add it to GENERATORS. The baselines use nothing from xosg.
"""

from functools import partial, wraps

import numpy as np
import xarray as xr
from measures import DIMS
from scipy.signal import lfilter

import xosg


def emulated(real, members, seed, **options):
    return real.osg.fit(**options).osg.emulate(members, seed=seed).transpose(*DIMS)


def paper(real, members, seed):
    """The published method needs a long record for each mode. A short one gets only 20 modes."""
    try:
        return emulated(real, members, seed, method="paper")
    except xosg.errors.NotEnoughDataError:
        return emulated(real, members, seed, method="paper", modes=20)


def about_the_mean(draw):
    """Make a generator of a function that draws anomalies (member, time, entry).

    It is given the real anomalies, scaled to have the members' unbiased variance, and the number
    of steps in a day. Rain is cut off at zero, as any user would do.
    """

    @wraps(draw)
    def generator(real, members, seed):
        values = np.stack([real[name].values for name in real], axis=2)
        count, steps = values.shape[:2]
        mean = values.mean(axis=0)
        z = (values - mean).reshape(count, steps, -1) * (count / (count - 1)) ** 0.5
        steps_a_day = max(np.timedelta64(1, "D") // np.diff(real.time.values).min(), 1)
        new = draw(z, members, np.random.default_rng(seed), steps_a_day)
        new = mean + new.reshape(members, *mean.shape).astype(mean.dtype)
        ds = xr.Dataset(
            {name: (DIMS, new[:, :, index]) for index, name in enumerate(real)},
            {dim: real[dim] for dim in DIMS[1:]},
        )
        return ds.assign(tp=ds.tp.clip(0)) if "tp" in ds else ds

    return generator


@about_the_mean
def combination(z, members, random, steps_a_day):
    """Σ_r w_r z_r / √R, with standard normal weights that a member keeps for the whole record."""
    return np.tensordot(random.standard_normal((members, len(z)), z.dtype) / len(z) ** 0.5, z, 1)


@about_the_mean
def bootstrap(z, members, random, steps_a_day):
    """Blocks of about √T steps, each from a random member and from up to a block earlier or later.

    Blocks move by whole days and not far, which keeps the daily cycle and the season of the spread.
    """
    count, steps = z.shape[:2]
    days = max(round(steps**0.5 / steps_a_day), 1)
    step = np.arange(steps)
    # Each member's blocks start elsewhere, so that their joints do not fall together.
    block = (step + random.integers(days * steps_a_day, size=(members, 1))) // (days * steps_a_day)
    shape, rows = (members, block.max() + 1), np.arange(members)[:, None]
    shift = steps_a_day * random.integers(-days, days + 1, shape)[rows, block]
    shift = np.where((step + shift < 0) | (step + shift >= steps), -shift, shift)
    return z[random.integers(count, size=shape)[rows, block], step + shift]


@about_the_mean
def principal_components(z, members, random, steps_a_day):
    """An independent Gaussian AR(1) for each principal component of the standardised anomalies."""
    scale = z.std(axis=(0, 1)) + np.finfo(z.dtype).tiny
    rows = (z / scale).reshape(-1, z.shape[2])
    series, sizes, patterns = np.linalg.svd(rows, full_matrices=False)
    series = series.reshape(*z.shape[:2], -1)
    lag_one = (series[:, 1:] * series[:, :-1]).sum(axis=(0, 1))  # each series has unit norm
    new = random.standard_normal((len(sizes), members, z.shape[1]), z.dtype)
    for noise, phi in zip(new, lag_one, strict=True):
        noise[:, 1:] *= np.sqrt(1 - phi**2)
        noise[:] = lfilter([1], [1, -phi], noise)
    return np.tensordot(new, patterns * scale * sizes[:, None] / len(rows) ** 0.5, (0, 0))


GENERATORS = {
    "xosg": emulated,
    "paper": paper,
    "combination": combination,
    "bootstrap": bootstrap,
    "ar1-pcs": principal_components,
}
# These are scored only when they are asked for by name.
VARIANTS = {
    "order-1": partial(emulated, order=1),
    "gaussian": partial(emulated, marginal="gaussian"),
}
