import numpy as np
import pytest
import xarray as xr
from builders import assert_same_parameters, known_ensemble, lag_one, on_points
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.regression.linear_model import yule_walker

import xosg
from xosg.errors import InputError, ShortRecordWarning

# Runs of 14, 1 and 13 steps.
RECORD = xosg.tutorial.synthetic_ensemble(
    32, members=5, box=(0, 3, 40, 42), spacing=1, dtype="float64"
).drop_isel(time=[14, 16, 17, 18])


@st.composite
def blocks(draw):
    cuts = draw(st.sets(st.integers(1, 27), max_size=8) | st.just(set(range(1, 28))))
    parts = np.split(np.arange(28), sorted(cuts))
    return draw(st.just(parts) | st.just(parts[::-1]) | st.permutations(parts))


@pytest.mark.parametrize("marginal", [pytest.param("tukey_h", marks=pytest.mark.slow), "tukey_gh"])
@settings(max_examples=7)
@given(blocks(), st.booleans(), st.integers(1, 3))
def test_any_cut_in_any_order_gives_the_one_block_fit(marginal, parts, merging, order):
    options = {"marginal": marginal, "order": order, "modes": 3}
    whole, pieces = RECORD.osg.fit(**options), [RECORD.isel(time=part) for part in parts]
    state = pieces[0].osg.fit(**options)
    if merging:
        others = [piece.osg.fit(state.basis, **options) for piece in pieces[1:]]
        half = len(others) // 2
        state = xosg.merge([xosg.merge([state, *others[:half]]), *others[half:]])
    else:
        for piece in pieces[1:]:
            state = piece.osg.update(state)
    assert_same_parameters(state, whole)
    xr.testing.assert_allclose(
        state.osg.emulate(2, seed=0), whole.osg.emulate(2, seed=0), atol=1e-7
    )


def test_lags_run_across_joins_and_never_across_gaps():
    state = RECORD.isel(time=slice(6, None)).osg.update(RECORD.isel(time=slice(6)).osg.fit(modes=3))
    s = (
        (RECORD - RECORD.mean("number"))
        .slepian.project(state.basis)
        .drop_vars("basis")
        .to_dataarray("field")
    )
    s = s.transpose("time", "number", "field", "mode").values.reshape(28, 5, 6)
    for lag in (1, 2):
        expected = sum(
            np.einsum("tmi,tmj->ij", run[lag:], run[:-lag]) for run in np.split(s, [14, 15])
        )
        np.testing.assert_allclose(state.sum_mode_lagged[lag - 1], expected, atol=1e-12)


def test_a_gap_that_is_filled_later_leaves_no_trace(ds):
    ds = ds.astype(float)
    state = ds.isel(time=[40]).osg.update(ds.drop_isel(time=40).osg.fit())
    assert_same_parameters(state, ds.osg.fit())
    assert state.sizes["osg_edge"] == 4


def test_one_mode_is_statsmodels_yule_walker():
    series = known_ensemble(members=1, steps=500)[0].x.values[0, :, 0, :1]
    ds, basis = on_points(np.stack([series, -series]))
    ours = ds.osg.fit(basis, marginal="gaussian").osg.parameters()
    theirs = yule_walker(series[:, 0], 2, method="adjusted", demean=False)[0]
    # The two differ by the allowance for a changing spread, which here is only noise.
    np.testing.assert_allclose(ours.phi.values.ravel(), theirs, atol=0.01)


@given(
    st.integers(2, 6),
    st.integers(1, 30),
    st.integers(0, 3),
    st.sampled_from([0, 1, 2]),
    st.integers(0, 99),
)
def test_the_var_is_always_stable(members, steps, order, integrations, seed):
    values = np.random.default_rng(seed).standard_t(2, size=(members, steps, 3))
    for _ in range(integrations):
        values = values.cumsum(axis=1)
    ds, basis = on_points(values)
    state = ds.osg.fit(basis, order=order)
    assert np.isfinite(state.osg.emulate(2, seed=0).x).all()
    if order:
        companion = np.eye(3 * order, k=-3)
        companion[:3] = np.hstack(state.osg.parameters().phi.values[:, 0, :, 0])
        assert np.abs(np.linalg.eigvals(companion)).max() < 1


def test_emulation_is_stationary_from_the_start_and_after_a_gap():
    ds, basis = known_ensemble(steps=1000)
    state = ds.drop_isel(time=range(500, 700)).osg.fit(basis)
    calm = xr.zeros_like(ds.isel(member=0, time=[0, 1, 700], drop=True))
    drawn = state.osg.emulate(3000, seed=0, mean=calm, spread=calm + 1, ddof=1).x
    np.testing.assert_allclose(drawn.std("member"), 1, atol=0.06)


def test_the_spread_follows_the_weather_without_doubling_the_tails():
    random = np.random.default_rng(0)
    weather = np.exp(0.5 * random.normal(size=(3000, 1)))
    ds, basis = on_points(weather * random.normal(size=(10, 3000, 1)))
    state = ds.osg.fit(basis)
    drawn = state.osg.emulate(40, seed=0).x - state.x_mean
    assert state.osg.parameters().h.item() < 0.03
    assert np.corrcoef(drawn.std("member").values.ravel(), weather.ravel())[0, 1] > 0.8
    real = ds.x - ds.x.mean("member")
    assert float((drawn**4).mean() / (drawn**2).mean() ** 2) == pytest.approx(
        3 * (weather**4).mean() / (weather**2).mean() ** 2, rel=0.12
    )
    assert float(drawn.var()) == pytest.approx(float(real.var()) * 10 / 9, rel=0.03)


def test_it_is_true_to_a_synthetic_ensemble():
    ds = xosg.tutorial.synthetic_ensemble(1000, spacing=1.5)
    scores = ds.osg.fit("ARP").osg.emulate(seed=0).osg.evaluate(ds)
    ours, theirs = scores.sel(source="emulated"), scores.sel(source="reference")
    ratio, excess = ((x.median(["latitude", "longitude"])) for x in (ours / theirs, ours - theirs))
    np.testing.assert_allclose(ratio.spread**2, 1, atol=0.03)
    np.testing.assert_allclose(ratio["kurtosis"], 1, atol=0.1)
    np.testing.assert_allclose(ratio.area_mean_spread, 1, atol=0.05)
    np.testing.assert_allclose(scores.i_uq.median(["latitude", "longitude"]), 1, atol=0.03)
    for name in ("autocorrelation", "cross_correlation", "neighbour_correlation"):
        np.testing.assert_allclose(excess[name], 0, atol=0.03)


@pytest.mark.parametrize("unstructured", [False, True])
def test_the_residual_keeps_correlations_when_the_basis_is_poor(unstructured):
    ds = xosg.tutorial.synthetic_ensemble(300, box=(0, 14, 30, 42), spacing=1)
    if unstructured:
        ds = ds.stack(cell=["latitude", "longitude"]).reset_index("cell")
    scores = ds.osg.fit(modes=4).osg.emulate(seed=0).osg.evaluate(ds)
    for name in ("autocorrelation", "cross_correlation", "neighbour_correlation"):
        ours, theirs = scores[name].sel(lag=1) if name == "autocorrelation" else scores[name]
        assert abs((ours - theirs).mean()) < 0.03
        assert theirs.mean() > 0.3


def test_a_short_record_is_shrunk_with_a_warning_that_ends(ds):
    with pytest.warns(ShortRecordWarning, match="shrunk 100%"):
        state = ds.isel(time=slice(8)).osg.fit()
    assert "shrunk" in repr(state.osg.summary())
    assert lag_one(state.osg.emulate(100, seed=0).u10) == pytest.approx(
        lag_one(ds.u10[:, :8]), abs=0.06
    )
    assert "shrunk" not in repr(ds.osg.update(state, overlap="skip").osg.summary())


@pytest.mark.parametrize("members", [2, 3])
@pytest.mark.parametrize("marginal", ["tukey_h", "tukey_gh"])
def test_two_or_three_members(members, marginal):
    ds, basis = known_ensemble(members=members, steps=3000, h=0.05)
    state = ds.osg.fit(basis, marginal=marginal)
    assert (state.osg.parameters().h == 0).all()
    assert "Fewer than four members" in repr(state.osg.summary())
    variances = (
        float(x.var("member", ddof=1).mean()) for x in (state.osg.emulate(20, seed=0).x, ds.x)
    )
    assert next(variances) == pytest.approx(next(variances), rel=0.04)


@pytest.mark.parametrize("method", ["moments", "paper"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_size_of_a_users_basis_does_not_matter(ds, method, scale):
    basis = ds.slepian.basis(modes=5)
    usual, scaled = (
        ds.osg.fit(own, method=method).osg.emulate(2, seed=0) for own in (basis, basis * scale)
    )
    xr.testing.assert_allclose(scaled, usual, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1e11])
def test_float32_data_of_any_size_keep_their_tails(ds, state, scale):
    np.testing.assert_allclose(
        (ds * np.float32(scale)).osg.fit().osg.parameters().h, state.osg.parameters().h, atol=1e-4
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda ds: ds.isel(time=slice(50, None)),
            {},
            "overlap, from 2014-01-07 06:00 to 2014-01-08 09:00",
        ),
        (lambda ds: ds.isel(time=slice(60, None)), {"order": 1}, "differ in order"),
        (lambda ds: ds.isel(time=slice(60, None)), {"modes": 4}, "different bases"),
        (lambda ds: ds.isel(time=slice(60, None, 2)), {}, "6 hours"),
        (lambda ds: ds[["u10"]].isel(time=slice(60, None)), {}, "differ in variables"),
    ],
)
def test_unlike_states_are_not_merged(ds, early, change, options, message):
    with pytest.raises(InputError, match=message):
        xosg.merge([early, change(ds).osg.fit(**options)])
