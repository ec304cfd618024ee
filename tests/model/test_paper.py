import re
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_parameters, known_ensemble, on_points, unit_variance_var
from scipy.special import lambertw
from statsmodels.tsa.api import VAR

import xosg
from xosg.errors import NotEnoughDataError, XosgWarning


def test_it_matches_the_authors_own_output(data):
    authors = xr.load_dataset(data / "authors_result_cfs.nc")
    ds = xr.load_dataset(data / "cfs_europe_jul2001.nc")[["tasmax", "tp"]].astype(float)
    state = ds.isel(time=slice(15)).osg.fit(authors.basis, method="paper")
    state = ds.isel(time=slice(15, None)).osg.update(state, block=8)
    ours, trusted = state.osg.parameters(), authors.kurtosis_raised.values == 0
    for name in ("phi", "innovation_covariance"):
        np.testing.assert_allclose(ours[name], authors[name], rtol=0, atol=1e-11)
    for name in ("omega", "h"):
        np.testing.assert_allclose(
            ours[name].values[trusted], authors[name].values[trusted], rtol=0, atol=1e-11
        )
    spread = [state.tasmax_residual_spread, state.tp_residual_spread]
    np.testing.assert_allclose(spread, authors.residual_spread, rtol=0, atol=1e-5)


def equation_7(gamma, kappa):
    h = np.maximum(np.sqrt(np.maximum(66 * kappa - 162, 0)) - 6, 0) / 66
    return np.sqrt(gamma * (1 - 2 * h) ** 1.5), h


def block_estimates(s, order):
    """γ, κ, X, Φ, K and the rows of one block (member, time, mode), as section 3.3 has them."""
    gamma = (s**2).mean(axis=(0, 1))
    kappa = (s**4).mean(axis=(0, 1)) / gamma**2
    omega, h = equation_7(gamma, kappa)
    h = np.maximum(h, 1e-300)
    z = np.sign(s) * np.sqrt(lambertw(h * (s / omega) ** 2).real / h)
    now = z[:, order:].reshape(-1, 3)
    past = np.hstack([z[:, order - p : -p].reshape(-1, 3) for p in range(1, order + 1)])
    x = past.T @ past
    phi = np.linalg.pinv(x) @ past.T @ now
    return gamma, kappa, x, phi, (now.T @ now - phi.T @ x @ phi) / len(now), len(now)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_running_sums_equal_equations_12_to_15(order):
    ds, basis = known_ensemble(members=4, steps=150, h=0.1)
    s, edges = (ds.x - ds.x.mean("member")).values[:, :, 0], [0, 60, 64, 110, 150]
    state = ds.isel(time=slice(60)).osg.fit(basis, method="paper", order=order)
    gamma, kappa, x, phi, k, rows = block_estimates(s[:, :60], order)
    for seen, stop in pairwise(edges[1:]):
        state = ds.isel(time=slice(seen, stop)).osg.update(state)
        gamma_b, kappa_b, x_b, phi_b, k_b, rows_b = block_estimates(s[:, seen:stop], order)
        gamma_new = seen / stop * gamma + (stop - seen) / stop * gamma_b  # (12)
        kappa = (seen * gamma**2 * kappa + (stop - seen) * gamma_b**2 * kappa_b) / (
            stop * gamma_new**2
        )  # (13)
        phi_new = np.linalg.inv(x + x_b) @ (x @ phi + x_b @ phi_b)  # (14)
        k = rows * k + phi.T @ x @ phi + rows_b * k_b + phi_b.T @ x_b @ phi_b  # (15)
        k = (k - phi_new.T @ (x + x_b) @ phi_new) / (rows + rows_b)
        gamma, x, phi, rows = gamma_new, x + x_b, phi_new, rows + rows_b
    ours = state.osg.parameters().squeeze(["field", "field_in"])
    np.testing.assert_allclose([ours.omega, ours.h], equation_7(gamma, kappa), atol=1e-10)
    np.testing.assert_allclose(np.hstack(ours.phi.values), phi.T, atol=1e-10)
    np.testing.assert_allclose(ours.innovation_covariance, k, atol=1e-10)


def test_the_one_block_var_agrees_with_statsmodels():
    # Two members are mirror images about their mean, so they are one series.
    ds, basis = known_ensemble(members=2, steps=400)
    ours = ds.osg.fit(basis, method="paper", marginal="gaussian").osg.parameters()
    series = (ds.x - ds.x.mean("member")).values[0, :, 0]
    theirs = VAR(series / np.sqrt((series**2).mean(axis=0))).fit(2, trend="n")
    np.testing.assert_allclose(ours.phi.squeeze(), theirs.coefs, atol=1e-10)
    np.testing.assert_allclose(ours.innovation_covariance.squeeze(), theirs.sigma_u_mle, atol=1e-10)


@pytest.mark.parametrize("block", [None, 300])
@pytest.mark.parametrize("marginal", ["tukey_h", "tukey_gh"])
@pytest.mark.parametrize("method", ["paper", "moments"])
def test_known_parameters_are_recovered(method, marginal, block):
    omega, h = np.array([1, 2, 0.5]), np.array([0.08, 0.0, 0.04])
    g = np.array([0.25, -0.3, 0.0]) * (marginal == "tukey_gh")
    ds, basis = known_ensemble(members=80, steps=1500, omega=omega, g=g, h=h)
    state = ds.isel(time=slice(block)).osg.fit(basis, method=method, marginal=marginal)
    found = ds.osg.update(state, block=block, overlap="skip").osg.parameters().squeeze()
    phi, innovation = unit_variance_var(2)
    np.testing.assert_allclose(found.omega, omega, rtol=0.03)
    np.testing.assert_allclose([found.g, found.h], [g, h], atol=0.02)
    np.testing.assert_allclose(found.phi, phi, atol=0.015)
    np.testing.assert_allclose(found.innovation_covariance, innovation, atol=0.02)


def test_blocks_are_the_users_not_the_machines(ds):
    ds = ds.astype(float)
    whole, daily = (ds.osg.fit(method="paper", modes=5, block=block) for block in (None, "4D"))
    assert_same_parameters(ds.chunk(time=7).osg.fit(method="paper", modes=5), whole)
    assert_same_parameters(ds.chunk(time=7).osg.fit(method="paper", modes=5, block=32), daily)
    parts = [ds.isel(time=slice(i, i + 32)).osg.fit(method="paper", modes=5) for i in (64, 0, 32)]
    assert_same_parameters(xosg.merge(parts), daily)
    assert whole.osg.distance(daily).phi.min() > 0.01


def test_a_gap_costs_its_first_steps_as_a_block_does(ds):
    state = ds.drop_isel(time=[30, 33]).osg.fit(method="paper", modes=5)
    assert state.sum_rows == 28 + 0 + 60


def test_too_little_data_says_exactly_how_many_more_steps(ds):
    state = ds.isel(time=slice(5)).osg.fit(method="paper", modes=10)
    with pytest.raises(NotEnoughDataError, match=r"needs \d+ more steps") as caught:
        state.osg.emulate()
    more = int(re.search(r"needs (\d+)", str(caught.value))[1])
    assert more == 2 * 10 * 2 // 4 - 3 + 2
    assert "more steps" in repr(state.osg.summary())
    with pytest.raises(NotEnoughDataError):
        ds.isel(time=slice(5, 4 + more)).osg.update(state).osg.parameters()
    assert np.isfinite(
        ds.isel(time=slice(5, 5 + more)).osg.update(state).osg.parameters().phi
    ).all()


@pytest.mark.parametrize(
    ("outlier", "message", "least", "most"),
    [(14, "h ≥ 1/4", 0.25, 0.5), (40, "exact inverse", 0.15, 0.25)],
)
def test_the_taylor_formulas_limits_are_reported(outlier, message, least, most):
    values = np.random.default_rng(0).normal(size=(10, 200, 1))
    values[0, 0] = outlier
    ds, basis = on_points(values)
    with pytest.warns(XosgWarning, match=message):
        h = ds.osg.fit(basis, method="paper").osg.parameters().h.item()
    assert least < h < most


def test_emulation_starts_from_the_innovation_law_after_each_gap():
    ds, basis = known_ensemble(order=1, steps=600)
    state = ds.drop_isel(time=300).osg.fit(basis, method="paper", marginal="gaussian", order=1)
    fitted = state.osg.parameters().squeeze()
    phi, k = fitted.phi.values, fitted.innovation_covariance.values
    drawn = (
        state.osg.emulate(3000, seed=0, time=state.time[[0, 299, 300]]).x - state.x_mean
    ).values[:, :, 0]
    drawn /= fitted.omega.values
    for first in (0, 2):
        np.testing.assert_allclose(np.cov(drawn[:, first].T), phi @ k @ phi.T + k, atol=0.07)
    assert abs(np.corrcoef(drawn[:, 1, 0], drawn[:, 2, 0])[0, 1]) < 0.06


def test_the_residual_is_white_with_its_stored_spread(ds):
    state = ds.osg.fit(method="paper", modes=5)
    anomaly = state.osg.emulate(200, seed=0).u10 - state.u10_mean
    residual = anomaly - anomaly.slepian.project(state.basis).slepian.reconstruct(state.basis)
    assert xr.corr(residual.std("number"), state.u10_residual_spread) > 0.95
    assert abs((residual * residual.shift(time=1)).mean() / (residual**2).mean()) < 0.01
