"""Sites drawn from a process of their own have the law that they have within their region."""

import numpy as np
import pytest
import scipy
import xarray as xr
from builders import known_ensemble, unit_variance_var
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._emulate import standalone
from xosg._model import sites, tukey, vecchia
from xosg._model.var import Mixture
from xosg._model.yule_walker import shortest_var, var_of
from xosg.errors import InputError

# The second and third coincide, and the last two lie across a border of the mosaic.
SITES = {"lon": ("site", [-2, 1.3, 1.3, 0.4, 0.6]), "lat": ("site", [42, 43.6, 43.6, 42.5, 42.5])}


@pytest.fixture(scope="module")
def lasting():
    box = (-2, 3, 41, 44)
    return xosg.tutorial.synthetic_ensemble(512, box=box, spacing=1, slow={64: 0.15})


def law(members, spread):
    """Spreads of means over 1, 8 and 128 steps and of changes; and correlations between series."""
    e = ((members - members.mean("number")) / spread).to_stacked_array("s", ["number", "time"])
    e = e.transpose("number", "time", "s").values
    means = [e.reshape(len(e), -1, n, e.shape[-1]).mean(axis=2) for n in (1, 8, 128)]
    spreads = np.array([x.std(axis=(0, 1)) for x in (*means, np.diff(e, axis=1))])
    return spreads, np.corrcoef(e.reshape(-1, e.shape[-1]).T)


@pytest.mark.parametrize("kind", ["moments", "mosaic", "paper"])
def test_the_law_is_that_of_the_joint_draw(lasting, kind):
    if kind == "mosaic":
        state = lasting.osg.fit_mosaic(3, modes=4)
    else:
        state = lasting.osg.fit(modes=8, method=kind)
    steps = lasting.time.values[:128]
    joint, alone = (
        state.osg.emulate(600, at=SITES, time=steps, seed=0, standalone=s) for s in (False, True)
    )
    (ours, between), (theirs, joint_between) = (law(x, joint.std("number")) for x in (alone, joint))
    assert (np.abs(ours / theirs - 1).max(axis=1) < [0.035, 0.06, 0.1, 0.02]).all()
    np.testing.assert_allclose(between, joint_between, atol=0.04)
    np.testing.assert_allclose(alone.u10[..., 1], alone.u10[..., 2], atol=2e-3)
    assert abs(alone.u10 - joint.u10).mean() > 0.1


@pytest.mark.parametrize(("g", "h", "marginal"), [(0, 0.12, "tukey_h"), (0.4, 0.03, "tukey_gh")])
def test_tails_and_skew_carry_over(g, h, marginal):
    ds, basis = known_ensemble(steps=600, g=g, h=h)
    state = ds.osg.fit(basis, marginal=marginal)
    at = {"lon": ("site", [0, 1.5]), "lat": ("site", [10, 10])}
    levels, found = [0.002, 0.1, 0.9, 0.998], []
    for alone in (False, True):
        x = state.osg.emulate(400, at=at, seed=0, standalone=alone).x
        found.append((x - x.mean("member")).quantile(levels, ("member", "time")))
    np.testing.assert_allclose(*found, rtol=0.04)


def test_any_window_or_member_is_drawn_alone(state):
    def draw(count, **options):
        return state.osg.emulate(count, at=SITES, seed=3, standalone=True, **options)

    whole = draw(6)
    part = draw(2, time=whole.time.values[60:70])
    xr.testing.assert_allclose(part, whole.isel(number=[0, 1], time=slice(60, 70)), atol=3e-4)
    xr.testing.assert_allclose(draw(6, chunks={"time": 40, "number": 4}).load(), whole, atol=3e-4)


def test_sites_drawn_in_turn_with_one_seed_do_not_move_as_one(state):
    places = ({"lon": ("site", [lon]), "lat": ("site", [lat])} for lon, lat in ((-4, 40), (5, 47)))
    first, second = (state.osg.emulate(40, at=at, seed=0, standalone=True).u10 for at in places)
    assert abs(xr.corr(*((x - x.mean("number")).squeeze(drop=True) for x in (first, second)))) < 0.2


def test_between_steps_and_on_new_dates(ds, state):
    mean = ds.mean("number").assign_coords(time=ds.time + np.timedelta64(365, "D"))
    hours = mean.time.values[8] + np.arange(48) * np.timedelta64(1, "h")
    at = xr.Dataset(coords=SITES | {"time": hours})
    joint, alone = (
        state.osg.emulate(300, at=at, mean=mean, seed=0, standalone=s).u10 for s in (False, True)
    )
    for derived in (lambda x: x, lambda x: x.diff("time")):
        spreads = (derived(x).var("number").mean("time") ** 0.5 for x in (alone, joint))
        np.testing.assert_allclose(*spreads, rtol=0.07)


def test_very_many_sites_are_drawn_with_their_region(state, monkeypatch):
    monkeypatch.setattr(standalone, "MOST_SERIES", 3)
    at = {"lon": ("site", [0.25, 2]), "lat": ("site", [41, 42])}
    xr.testing.assert_equal(
        *(state.osg.emulate(2, at=at, seed=0, standalone=s) for s in (False, True))
    )


def test_it_needs_sites(state):
    with pytest.raises(InputError, match="none are given.*at="):
        state.osg.emulate(standalone=True)


def test_responses_give_the_covariance_of_the_lyapunov_equation():
    phi, innovation = unit_variance_var(2)
    responses = var_of(phi, np.linalg.cholesky(innovation).T).responses(np.eye(3)).reshape(-1, 3)
    np.testing.assert_allclose((responses.T @ responses).diagonal(), 1, atol=1e-6)
    responses = Mixture(np.array([[0.6]]), np.array([0.64]), np.array([[2.0]])).responses(np.eye(1))
    np.testing.assert_allclose(np.sum(responses[1:] * responses[:-1]), 4 * 0.6, atol=1e-6)


def test_a_persistent_process_under_noise_keeps_its_long_means():
    """One lag is enough for an AR(1), and far too few for an AR(1) plus white noise."""
    lags = 0.9 ** np.arange(33)[:, None, None]
    assert shortest_var(lags).order == 1
    var = shortest_var(np.r_[lags[:1], lags[1:] / 2])
    assert var.factor.item() ** 2 / (1 - var.phi.sum()) ** 2 == pytest.approx(10, rel=0.01)


@given(st.integers(0, 1000))
def test_weights_on_shocks_give_what_the_filter_gives(seed):
    random = np.random.default_rng(seed)
    parents = np.array([[-1, -1], [0, -1], [0, 1], [2, 0], [3, 1]])
    spatial = vecchia.Filter(parents, random.normal(size=(2, 5, 2)), random.normal(size=(5, 2, 2)))
    weights, shocks = random.normal(size=(2, 3, 5)), random.normal(size=(2, 5, 64))
    np.testing.assert_allclose(
        np.tensordot(spatial.on_shocks(weights), shocks),
        weights @ spatial.astype(float)(shocks),
        atol=1e-9,
    )


def test_quantiles_give_back_a_known_shape():
    g, h = np.array([0, 0.3, -0.2]), np.array([0.1, 0, 0.05])
    z = np.random.default_rng(0).standard_normal((200, 200, 3))
    found = sites._shape(z, tukey.Tukey(np.ones(3), g, h).forward(z) - z, np.ones(3))
    np.testing.assert_allclose(found, [g, h], atol=0.012)
    y = tukey.Tukey(np.ones(3), g, h).forward(z).reshape(-1, 3)
    linear = scipy.stats.pearsonr(y, z.reshape(-1, 3)).statistic ** 2
    np.testing.assert_allclose(tukey.linear_share(g, h), linear, atol=0.005)
