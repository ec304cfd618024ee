import warnings

import numpy as np
import pytest
import xarray as xr
from builders import known_ensemble, on_points
from scipy import stats
from statsmodels.tsa.api import VAR, pacf

import xosg
from xosg.errors import HeavyTailWarning, InputError, NotEnoughDataError


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_known_order_is_recovered(order):
    ds, basis = known_ensemble(order=order, steps=800, h=0.05)
    found = ds.osg.choose_order(basis, max_order=5)
    assert found.by_bic == found.by_partial_autocorrelation == found.recommended == order


def test_partial_autocorrelations_and_bic_agree_with_statsmodels():
    ds, basis = known_ensemble(order=3, members=2, steps=4000)
    series = (ds.x - ds.x.mean("member")).values[0, :, 0]
    single, one = on_points(ds.x.values[:, :, 0, :1])
    ours = single.osg.choose_order(one, marginal="gaussian").partial_autocorrelation
    np.testing.assert_allclose(
        ours.values.ravel(), pacf(series[:, 0], 4, method="ols")[1:], atol=2e-3
    )
    theirs = VAR(series).select_order(4, trend="n").ics["bic"]
    np.testing.assert_allclose(
        np.diff(ds.osg.choose_order(basis, marginal="gaussian").bic[1:]), np.diff(theirs), atol=1e-7
    )


def test_too_short_a_record_for_the_orders_says_so(ds):
    with pytest.raises(NotEnoughDataError, match=r"needs \d+ more steps"):
        ds.isel(time=slice(20)).osg.choose_order()


def test_choose_modes_applies_the_papers_criteria(ds):
    found = ds.osg.choose_modes(modes=[2, 12], method="paper", seed=3)
    direct = ds.osg.fit(modes=12, method="paper").osg.emulate(seed=3).osg.evaluate(ds)
    assert found.uq_error.sel(modes=12) == pytest.approx(
        abs(direct.i_uq.mean("field") - 1).sum().item(), rel=1e-3
    )
    assert found.rq_error.sel(modes=12) == pytest.approx(
        abs(direct.i_rq.mean("field")).sum().item(), rel=1e-3
    )
    excess = found.uq_error / found.uq_error.min() + found.rq_error / found.rq_error.min()
    assert found.recommended == found.modes[excess <= 1.02 * excess.min()].min()
    assert len(ds.osg.choose_modes(seed=0).modes) == 4


@pytest.mark.parametrize("steps", [8, 96])
def test_approximation_error_beside_principal_components(ds, steps):
    ds = ds.isel(time=slice(steps))
    found = ds.osg.approximation_error(modes=[4, 15]).sel(field="u10", modes=15)
    z = (ds.u10 - ds.u10.mean("number")).astype(float)
    basis = ds.slepian.basis(modes=15)
    left = z - z.slepian.project(basis).slepian.reconstruct(basis)
    np.testing.assert_allclose(
        found.rmse.sel(functions="slepian"), np.sqrt((left**2).mean(["number", "time"])), rtol=1e-3
    )
    singular = np.linalg.svd(z.values.reshape(-1, 80), compute_uv=False)
    assert found.overall_rmse[1] == pytest.approx(
        np.sqrt((singular[15:] ** 2).sum() / z.size), rel=1e-3
    )


def test_distance_is_relative_frobenius(early, state, ds):
    ours, theirs = early.osg.parameters().phi[1], state.osg.parameters().phi[1]
    assert early.osg.distance(state).phi.sel(lag=2) == pytest.approx(
        np.sqrt(((ours - theirs) ** 2).sum() / (theirs**2).sum()).item()
    )
    with pytest.raises(InputError, match="different bases"):
        ds.osg.fit(modes=3).osg.distance(state)


def test_the_default_converges_exactly_and_the_papers_nearly():
    ds, basis = known_ensemble(steps=600, h=0.05)
    ours, papers = (
        ds.osg.convergence(basis, block=100, method=m).phi.sel(lag=1) for m in ("moments", "paper")
    )
    assert ours.steps.values.tolist() == [100, 200, 300, 400, 500, 600]
    assert ours[-1] < 1e-10 < papers[-1] < papers[0] / 3


def test_a_description_matches_xarray_and_shows_a_control():
    ds = xosg.tutorial.synthetic_ensemble(400, box=(0, 3, 0, 2), spacing=1)
    ds = xr.concat(
        [(ds.isel(number=0) + ds.mean("number")) / 2, *(ds.isel(number=i) for i in range(1, 10))],
        "number",
    )
    found, u = ds.chunk(time=90).osg.describe().sel(field="u10"), ds.u10.astype(float)
    rows = (u - u.mean("number")).values.reshape(-1, 3, 4)
    for value, expected in [
        (found["mean"], u.mean(["number", "time"])),
        (found.spread, u.std("number").mean("time")),
        (found.skewness, stats.skew(rows)),
        (found["kurtosis"], stats.kurtosis(rows, fisher=False)),
        (found.annual_cycle.sel(statistic="mean"), u.mean("number").groupby("time.month").mean()),
        (found.daily_cycle.sel(statistic="spread"), u.std("number").groupby("time.hour").mean()),
    ]:
        np.testing.assert_allclose(value, expected, atol=1e-8)
    assert found.member_spread[0] < 0.7 * found.member_spread[1:].min()


def test_a_recommendation_can_be_passed_to_a_fit_as_it_is(ds):
    modes = ds.osg.choose_modes(modes=[3, 5], seed=0).recommended
    order = ds.osg.choose_order(modes=modes, max_order=3).recommended
    state = ds.osg.fit(modes=modes, order=order)
    assert (state.sizes["mode"], state.order) == (modes.item(), order.item())


def test_choosing_the_order_keeps_quiet_about_the_papers_tails():
    ds, basis = known_ensemble(h=0.35, steps=600)
    with pytest.warns(HeavyTailWarning):
        ds.osg.fit(basis, method="paper")
    with warnings.catch_warnings():
        warnings.simplefilter("error", HeavyTailWarning)
        ds.osg.choose_order(basis, max_order=3)
