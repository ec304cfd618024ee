from dataclasses import replace

import numpy as np
import pytest
from builders import on_points
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._numerics import runs
from xosg._state.containers import from_xarray
from xosg._statistics.members import Recount


def sums_of(values):
    return from_xarray(on_points(values)[0].osg.fit(modes=2)).first.statistics.anomalies


@pytest.fixture(scope="module")
def skewed():
    z = np.random.default_rng(0).gamma(6, size=(12, 6001, 1, 2))
    return (z[:, 1:] + z[:, :-1])[..., 0, :] @ [[1, 0.6, 0.3, 0.1, 1], [0.2, 0.5, 1, 0.8, -0.4]]


def test_the_sums_of_twelve_members_recounted_are_about_those_of_four(skewed):
    found, direct = Recount(12, 4).moments(sums_of(skewed)), sums_of(skewed[:4])
    single = ("edge_", "window_", "sum_contrast", "sum_window")
    for declared, values in direct.arrays().items():
        ours = found.arrays()[declared]
        assert ours.shape == values.shape
        if values.size and not declared.name.startswith(single):
            # Products of spreads convert only roughly, and third moments are noisy.
            slack = 0.2 if "spread" in declared.name or "m3" in declared.name else 0.05
            limit = slack * np.abs(values).max()
            np.testing.assert_allclose(ours, values, atol=limit, err_msg=declared.name)
    ours, theirs = (sums.windows.sums for sums in (found, direct))
    np.testing.assert_allclose(ours.pooled[:2], theirs.pooled[:2], rtol=0.08)
    np.testing.assert_allclose(ours.broad[:2, 0, 0], theirs.broad[:2, 0, 0], rtol=0.08)
    np.testing.assert_allclose(found.edges.anomalies, direct.edges.anomalies, atol=1e-9)


def test_no_part_of_the_sums_is_forgotten(skewed):
    sums = sums_of(skewed[:, :40])
    found = Recount(12, 5, 2.0).moments(replace(sums, covariates=None)).arrays()
    same = {
        declared.name
        for declared, values in found.items()
        if values.any() and np.array_equal(values, sums.arrays()[declared])
    }
    assert same == {"edge_step", "window_place", "covered_run"}


@given(st.lists(st.integers(4, 60), min_size=3, max_size=3))
def test_recounting_in_two_steps_is_as_in_one(counts):
    have, between, want = counts
    m2_squared, m4 = np.array([1.3]), np.array([3.4])
    halfway = Recount.by_freedom(have, between)._fourth(m2_squared, m4)
    found = Recount.by_freedom(between, want)._fourth(**halfway)
    for name, values in Recount.by_freedom(have, want)._fourth(m2_squared, m4).items():
        np.testing.assert_allclose(found[name], values)


def test_the_longest_record_spans_gaps_but_not_starts():
    spans = np.array([[0, 4], [10, 19], [runs.APART, runs.APART + 6]])
    assert [runs.longest_record(spans[:n]) for n in range(4)] == [0, 5, 20, 20]


def parts(ds):
    return ds.isel(time=slice(30), number=slice(3)), ds.isel(time=slice(40, None))


def test_other_members_follow_a_gap_and_go_on(ds, tmp_path):
    few, many = parts(ds)
    state = many.isel(time=slice(20)).osg.update(few.osg.fit())
    state.osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as opened:
        last = many.isel(time=slice(19, None), number=[4, 2, 0, 1, 3])
        state = last.osg.update(opened, overlap="skip").load()
    assert state.osg.summary().rows["members"] == ["3", "5 others at 56 steps"]
    merged = xosg.merge([few.osg.fit(), many.osg.fit()])
    np.testing.assert_array_equal(state.sum_pairs, [84, 82])
    np.testing.assert_allclose(state.sum_point_m2, merged.sum_point_m2, rtol=1e-4)
    np.testing.assert_allclose(state.sum_point_lagged, merged.sum_point_lagged, atol=0.25)
    np.testing.assert_allclose(state.u10_spread[30:], many.u10.std("number", ddof=1), atol=1e-5)
    real = many.u10.var("number", ddof=1).mean()
    drawn = state.osg.emulate(30, seed=0).u10[:, 30:].var("number", ddof=1).mean()
    assert float(drawn / real) == pytest.approx(1, abs=0.1)


def test_fewer_members_follow_a_gap_in_a_mosaic(ds):
    few, many = parts(ds)
    tree = few.osg.update(many.osg.fit_mosaic(2))
    real = few.u10.var("number", ddof=1).mean()
    drawn = tree.osg.emulate(30, seed=0).u10[:, :30].var("number", ddof=1).mean()
    assert float(drawn / real) == pytest.approx(1, abs=0.15)


def test_members_that_could_continue_must_be_the_same(ds):
    few, many = parts(ds)
    state = many.isel(time=slice(20)).osg.update(few.osg.fit())
    for block in (
        ds.isel(time=slice(30, 35)),
        ds.isel(time=slice(60, 70), number=slice(3)),
        ds.isel(time=slice(30, 40), number=slice(3)),
    ):
        with pytest.raises(xosg.errors.InputError, match="members of the block are not"):
            block.osg.update(state)
    with pytest.raises(xosg.errors.InputError, match="members of the block are not"):
        many.osg.update(few.osg.fit(method="paper", modes=3))
