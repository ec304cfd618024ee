"""The basis must not show in the members of a smooth field."""

import numpy as np
import pytest
import scipy
import xarray as xr
from storage_cases import in_format_2

from xosg._estimate import modes
from xosg._state import cache


def smooth_ensemble(amplitudes, seed=0):
    """Synthetic: one broad pattern holds nearly all the variance. They are (member, time, 5)."""
    y, x = np.meshgrid(np.linspace(-1, 1, 12), np.linspace(-1, 1, 14), indexing="ij")
    patterns = np.stack([1 + 0 * x, 0.08 * x, 0.08 * y, 0.03 * x * y, 0.03 * np.cos(3 * x)])
    values = np.tensordot(amplitudes, patterns, 1)
    values += np.random.default_rng(seed).normal(scale=0.002, size=values.shape)
    coords = {"member": range(len(values)), "time": range(values.shape[1])}
    coords |= {"lat": 45 + np.arange(12) / 6, "lon": np.arange(14) / 6}
    return xr.DataArray(values.astype("f4"), coords, name="x")


def roughness(members):
    differences = [np.diff(members.values, n, axis) for n in (1, 2) for axis in (2, 3)]
    return np.array([d.var(axis=0, ddof=1).mean() ** 0.5 for d in differences])


NORMALS = np.random.default_rng(1).normal(size=(6, 160, 5))
SMOOTH = smooth_ensemble(NORMALS)


@pytest.mark.parametrize("without", [None, "without_ripples", "roughens"])
def test_gradients_and_curvature_are_the_datas_and_both_parts_are_needed(without, monkeypatch):
    off = {"without_ripples": lambda *given: given, "roughens": lambda *_: False}
    if without:
        monkeypatch.setattr(modes, without, off[without])
    monkeypatch.setattr(cache, "_remembered", type(cache._remembered)())
    ratios = roughness(SMOOTH.osg.fit().osg.emulate(seed=0).x) / roughness(SMOOTH)
    assert (np.abs(ratios - 1).max() < 0.1) == (without is None)


@pytest.mark.parametrize("how", ["sites", "new dates"])
def test_the_maps_stay_smooth(how):
    state = SMOOTH.osg.fit()
    request = {
        "sites": {"at": SMOOTH.isel(member=0, time=0, drop=True)},
        "new dates": {"mean": SMOOTH.mean("member")},
    }
    drawn = state.osg.emulate(seed=0, **request[how]).x
    np.testing.assert_array_less(roughness(drawn) / roughness(SMOOTH), [1.25, 1.25, 1.5, 1.5])


def test_a_smooth_field_keeps_its_tails_at_the_points():
    z = np.random.default_rng(2).normal(size=(10, 400, 5))
    real = smooth_ensemble(z * np.exp(0.1 * z**2 / 2))
    state = real.osg.fit()
    assert state.osg.parameters().point_h.item() == pytest.approx(0.1, abs=0.025)
    drawn = (state.osg.emulate(30, seed=0).x - real.mean("member")).values[..., 5, 5]
    assert scipy.stats.kurtosis(drawn.ravel(), fisher=False) == pytest.approx(5.5, abs=1.3)


def test_the_parameters_of_a_whitened_field_are_those_of_its_modes():
    real = smooth_ensemble(scipy.signal.lfilter([0.8], [1, -0.6], NORMALS, axis=1))
    state = real.osg.fit(order=1)
    found = state.osg.parameters().squeeze()
    assert "point_h" in found
    s = (real - real.mean("member")).slepian.project(state.basis).values
    np.testing.assert_allclose(
        found.omega, s.std(axis=0, ddof=1).__pow__(2).mean(axis=0) ** 0.5, rtol=1e-3
    )
    stationary = scipy.linalg.solve_discrete_lyapunov(
        found.phi.values, found.innovation_covariance.values
    )
    np.testing.assert_allclose(stationary, np.corrcoef(s.reshape(-1, s.shape[-1]).T), atol=0.02)


def test_steps_of_an_older_format_give_way_to_those_with_ripple_sums():
    first, rest = SMOOTH.isel(time=slice(100)), SMOOTH.isel(time=slice(100, None))
    state = rest.osg.update(in_format_2(first.osg.fit()))
    assert state.earlier_sum_residual_steps.sum() == 100
    np.testing.assert_allclose(
        roughness(state.osg.emulate(seed=0).x) / roughness(SMOOTH), 1, atol=0.15
    )
