"""Small ensembles and states for the tests of saving and replacing."""

from dataclasses import replace

import numpy as np
import xarray as xr

import xosg
from xosg._legacy.format1_sums import Format1Sums
from xosg._state import containers
from xosg._statistics import climate
from xosg._statistics.geometry import Neighbours
from xosg._statistics.statistics import Statistics

# A save costs by the array, and such a state has fewer than half of the default method's.
FEW_ARRAYS = {"method": "paper", "modes": 2}


def small(steps):
    """Synthetic, in float64 so that sums agree to rounding however they are batched."""
    data = xosg.tutorial.synthetic_ensemble(steps, members=4, box=(0, 3, 40, 42), spacing=1)
    return data.astype(float)


def as_provisional(data, seed=0):
    """Other values, labelled as ERA5T."""
    noise = np.random.default_rng(seed).normal(0.5, 0.3, data.u10.shape)
    changed = data.copy(data={name: data[name].values + noise for name in data})
    return changed.assign_coords(expver=("time", ["0005"] * data.sizes["time"]))


def in_format_1(state):
    """A state or a mosaic, without all that format 1 lacks."""

    def stripped(state):
        sums, history = state.statistics, state.history
        none = climate.empty(state.spec, censoring=False).censoring
        if history:
            means, spreads = (
                [replace(s, checksums=None) for s in kind]
                for kind in (history.means, history.spreads)
            )
            history = replace(history, means=means, spreads=spreads)
        return replace(
            state,
            format=1,
            spec=replace(state.spec, points=Neighbours(state.spec.points.neighbours)),
            statistics=Statistics(
                sums.anomalies
                if state.spec.is_paper
                else Format1Sums(sums.anomalies.products, sums.anomalies.edges),
                replace(sums.climate, censoring=none),
            ),
            history=history,
            provisional=None,
            model=None,
        )

    return containers.to_xarray(replace(containers.from_xarray(state).mapped(stripped), seams=None))


def in_format_2(state):
    """One region's state of the default method, without the sums that format 2 lacks."""

    def stripped(state):
        sums = replace(state.statistics.anomalies, ripples=None, covariates=None)
        return replace(state.with_statistics(replace(state.statistics, anomalies=sums)), format=2)

    return containers.to_xarray(containers.from_xarray(state).mapped(stripped))


def format_1(data, **options):
    """A new state of format 1."""
    return in_format_1(data.osg.fit(**options))


def without_model(state):
    """As it was before a save estimated its model."""
    mosaic = containers.from_xarray(state)
    seams = mosaic.seams and replace(mosaic.seams, model=None)
    return containers.to_xarray(
        replace(mosaic.mapped(lambda s: replace(s, model=None)), seams=seams)
    )


def without_covariates(state):
    """As if its steps had come from a format that had no sums of covariates."""

    def bare(sums):
        return replace(sums, anomalies=replace(sums.anomalies, covariates=None))

    def stripped(own):
        held = own.provisional and replace(own.provisional, final=bare(own.provisional.final))
        return replace(own.with_statistics(bare(own.statistics)), provisional=held)

    return containers.to_xarray(containers.from_xarray(state).mapped(stripped))


def nodes(state):
    return [state] if isinstance(state, xr.Dataset) else [n.to_dataset() for n in state.leaves]


def assert_same_state(first, second, tolerance=1e-8):
    """Every variable but the checksums, which a difference in rounding would change."""
    for ours, theirs in zip(*(nodes(without_model(s)) for s in (first, second)), strict=True):
        ours, theirs = (
            node.drop_vars(["history_checksum", "provisional_checksum"], errors="ignore")
            for node in (ours, theirs)
        )
        xr.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
