import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from builders import on_points

import xosg
from xosg._estimate import estimate
from xosg.errors import NotEnoughDataError, StateError

DS = xosg.tutorial.synthetic_ensemble(
    80, members=5, box=(0, 5, 40, 43), spacing=1, slow={np.inf: 0.4}
)
FITS = {
    "moments": lambda: DS.osg.fit(modes=4, bounds={"v10": (-30, None)}),
    "order 0": lambda: DS.osg.fit(modes=4, order=0),
    "short": lambda: DS.isel(time=slice(2)).osg.fit(),
    "paper": lambda: DS.osg.fit(modes=4, method="paper"),
    "mosaic": lambda: DS.osg.fit_mosaic(2, modes=3),
}
MEAN = DS.mean("number").isel(time=slice(4))


@pytest.mark.parametrize("kind", FITS)
def test_a_saved_state_draws_the_same_whatever_becomes_of_the_estimator(
    kind, tmp_path, monkeypatch
):
    state = FITS[kind]()
    requests = [{}, {"mean": MEAN, "at": {"lat": [41.3], "lon": [2.2]}}]
    expected = [state.osg.emulate(2, seed=0, **request) for request in requests]
    state.osg.save(tmp_path / "state.nc")
    monkeypatch.delattr(estimate, "estimate")
    monkeypatch.delattr(estimate, "estimate_seams")
    with xosg.open_state(tmp_path / "state.nc") as opened:
        opened.osg.save(tmp_path / "again.zarr")
    with xosg.open_state(tmp_path / "again.zarr") as opened:
        for request, members in zip(requests, expected, strict=True):
            xr.testing.assert_allclose(opened.osg.emulate(2, seed=0, **request), members, atol=1e-5)
        bare = opened.osg.drop_history().osg.emulate(2, seed=0, **requests[1])
        xr.testing.assert_allclose(bare, expected[1], atol=1e-5)


def test_opening_and_drawing_import_no_estimator(tmp_path):
    FITS["mosaic"]().osg.save(tmp_path / "state.nc")
    script = f"""
import sys, xosg
state = xosg.open_state({str(tmp_path / "state.nc")!r})
members = state.osg.emulate(2)
state.osg.emulate(2, mean=members.mean("number"), at={{"lat": [41.3], "lon": [2.2]}})
state.osg.summary(), state.osg.parameters()
print([name for name in sys.modules if name.startswith(("xosg._estimate", "xosg._legacy"))])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout == "[]\n"


def test_the_model_is_labelled_checked_and_dropped_by_an_update(tmp_path):
    DS.isel(time=slice(60)).osg.fit(modes=4).osg.save(tmp_path / "state.nc")
    state = xr.load_dataset(tmp_path / "state.nc")
    stored = [state[name] for name in state if name.startswith("model_")]
    assert all(variable.dims and variable.long_name for variable in stored)
    parameters, factor = state.osg.parameters(), state.model_innovation_factor.values
    np.testing.assert_array_equal(state.model_h, parameters.h.values.ravel())
    np.testing.assert_array_equal(state.model_phi, parameters.phi.values.reshape(2, 8, 8))
    np.testing.assert_allclose(
        factor.T @ factor, parameters.innovation_covariance.values.reshape(8, 8), atol=1e-6
    )
    with pytest.raises(StateError, match="values of model_phi have changed"):
        state.assign(model_phi=0 * state.model_phi).osg.emulate()
    with pytest.raises(StateError, match="model_slow_pattern is missing"):
        state.drop_vars("model_slow_pattern").osg.emulate()
    later = DS.isel(time=slice(60, None))
    for changed in (later.osg.update(state), xosg.merge([state, later.osg.fit(state.basis)])):
        assert not [name for name in changed if name.startswith("model_")]


def test_a_state_with_too_few_steps_for_a_model_is_still_saved(tmp_path):
    DS.isel(time=slice(3)).osg.fit(modes=8, method="paper").osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as state:
        with pytest.raises(NotEnoughDataError):
            state.osg.emulate()
        assert DS.osg.update(state, overlap="skip").osg.emulate(1).u10.notnull().all()


def test_parameters_are_those_that_are_drawn_near_a_bound():
    """The tails that a bound makes are not put in the Tukey law as well."""
    rain = np.maximum(np.random.default_rng(0).normal(size=(10, 400, 1)), 0) ** 2
    ds, basis = on_points(rain, "tp")
    free, bounded = (ds.osg.fit(basis, bounds={"tp": pair}) for pair in (None, (0, None)))
    assert free.osg.parameters().h.item() > 0.1
    assert bounded.osg.parameters().h.item() < 0.01
