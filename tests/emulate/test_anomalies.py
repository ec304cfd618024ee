from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xosg
from xosg._emulate import anomalies
from xosg._emulate.target import target_of
from xosg._state import containers
from xosg._state.models import model_of

FIXTURES = Path(__file__).parents[1] / "fixtures"


def anomalies_of(source, phases):
    members, positions = np.arange(2), np.arange(50, 140)
    parts = source.draw(0, members, positions, np.array([[0, 200]]))
    mean = np.ones((90, len(source.limits), source.size), "f4")
    scales = source.usual_scales(0, members, positions, phases, mean)
    return np.concatenate(
        [a * s + (0 if b is None else b) for (a, b), s in zip(parts, scales, strict=True)]
    )


@pytest.mark.parametrize("kind", ["moments", "paper", "mosaic", "format 1"])
def test_some_fields_and_points_are_those_of_the_whole(kind):
    ds = xosg.tutorial.synthetic_ensemble(
        200, members=6, box=(0, 9, 40, 47), spacing=1, slow={np.inf: 0.3}
    )
    if kind == "format 1":
        state = xr.load_dataset(FIXTURES / "format1_moments.nc")
    else:
        state = (
            ds.osg.fit_mosaic(3, modes=4) if kind == "mosaic" else ds.osg.fit(method=kind, modes=5)
        )
    mosaic, phases = containers.from_xarray(state), np.zeros((90, 2))
    fields, points = np.array([1]), np.array([7, 2, 7, len(mosaic.grid_points) - 1])
    whole = anomalies_of(anomalies.anomalies_of(mosaic, target_of(mosaic)), phases)
    part = anomalies_of(
        anomalies.anomalies_of(mosaic, replace(target_of(mosaic), fields=fields, points=points)),
        phases,
    )
    np.testing.assert_allclose(part, whole[:, :, fields][..., points], atol=1e-4)


def test_a_model_is_estimated_once_for_the_same_sums(state, ds):
    first, again = (model_of(containers.from_xarray(s), 0) for s in (state, state.copy(deep=True)))
    assert first is again
    assert model_of(containers.from_xarray((2 * ds).osg.fit()), 0) is not first
