"""Small ensembles and states for the tests of saving and replacing."""

from unittest import mock

import numpy as np
import xarray as xr

import xosg
from xosg._fit import fit
from xosg._state import state as state_module


def small(steps):
    """Synthetic, in float64 so that sums agree to rounding however they are batched."""
    data = xosg.tutorial.synthetic_ensemble(steps, members=4, box=(0, 3, 40, 42), spacing=1)
    return data.astype(float)


def as_provisional(data, seed=0):
    """Other values, labelled as ERA5T."""
    noise = np.random.default_rng(seed).normal(0.5, 0.3, data.u10.shape)
    changed = data.copy(data={name: data[name].values + noise for name in data})
    return changed.assign_coords(expver=("time", ["0005"] * data.sizes["time"]))


def format_1(data, **options):
    """A new state of format 1."""

    def empty(**parts):
        return state_module.State(**parts | {"format": 1})

    with mock.patch.object(fit, "FORMAT", 1), mock.patch.object(fit, "State", empty):
        return data.osg.fit(**options)


def nodes(state):
    return [state] if isinstance(state, xr.Dataset) else [n.to_dataset() for n in state.leaves]


def assert_same_state(first, second, tolerance=1e-8):
    """Every variable but the checksums, which a difference in rounding would change."""
    for ours, theirs in zip(nodes(first), nodes(second), strict=True):
        ours, theirs = (
            node.drop_vars(["history_checksum", "provisional_checksum"], errors="ignore")
            for node in (ours, theirs)
        )
        xr.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
