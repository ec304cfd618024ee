import numpy as np
import pandas as pd
import pytest
import scipy
from builders import on_points
from hypothesis import given
from hypothesis import strategies as st

from xosg._model.spread import window
from xosg.errors import XosgWarning


def test_uncertain_spells_last_on_dates_whose_spread_is_not_given():
    random = np.random.default_rng(0)
    log_spread = scipy.signal.lfilter([0.5 * 0.19**0.5], [1, -0.9], random.normal(size=1500))
    ds, basis = on_points(np.exp(log_spread)[:, None] * random.normal(size=(10, 1500, 1)))
    drawn = ds.osg.fit(basis).osg.emulate(20, seed=0, mean=0 * ds.mean("member")).x

    def lag_one_of_sizes(anomalies):
        sizes = np.abs(anomalies.values)
        return np.corrcoef(sizes[:, 1:].ravel(), sizes[:, :-1].ravel())[0, 1]

    real = lag_one_of_sizes(ds.x - ds.x.mean("member"))
    assert real > 0.2
    assert lag_one_of_sizes(drawn) == pytest.approx(real, abs=0.1)


def ensemble(spread, freq="D", seed=0):
    """Synthetic: ten members at three points, with this true spread at each step."""
    normals = np.random.default_rng(seed).normal(size=(10, len(spread), 3))
    ds, basis = on_points(spread[:, None] * normals)
    return ds.assign_coords(time=pd.date_range("1950", periods=len(spread), freq=freq)), basis


def ratios(drawn, real, cuts):
    variances = (np.split(x.x.var("member", ddof=1).values, cuts) for x in (drawn, real))
    return [np.sqrt(ours.mean() / theirs.mean()) for ours, theirs in zip(*variances, strict=True)]


def test_a_forecasts_spread_grows_from_its_first_day():
    real, basis = ensemble(np.minimum(0.05 * 1.35 ** np.arange(120), 1))
    drawn = real.osg.fit(basis).osg.emulate(400, seed=0)
    np.testing.assert_allclose(ratios(drawn, real, [1, 4, 10]), 1, atol=0.15)


@pytest.mark.parametrize("freq", ["YS", "MS"])
def test_a_spread_that_falls_fourfold_is_followed_on_new_dates_too(freq):
    real, basis = ensemble(np.geomspace(4, 1, 120), freq)
    drawn = real.osg.fit(basis).osg.emulate(100, seed=0)
    np.testing.assert_allclose(ratios(drawn, real, [20, 50, 100]), 1, atol=0.06)
    new = real.isel(time=slice(100, None))
    given = {"mean": new.mean("member"), "spread": new.std("member")}
    drawn = real.isel(time=slice(50)).osg.fit(basis).osg.emulate(100, seed=0, **given)
    np.testing.assert_allclose(ratios(drawn, new, []), 1, atol=0.06)


def test_the_spread_keeps_its_daily_cycle_and_loses_its_sampling_noise():
    true = np.tile([0.5, 1, 2, 1], 100)
    real, basis = ensemble(true, "6h")
    drawn = (
        real.osg.fit(basis).osg.emulate(400, seed=0).x.std("member").values[:, 0] / true[:, None]
    )
    np.testing.assert_allclose(drawn.reshape(100, -1, 3).mean(axis=(0, 2)), 1, atol=0.05)
    assert drawn.std() < 0.5 * (real.x.std("member").values[:, 0] / true[:, None]).std()


def test_the_same_part_of_several_years_gives_a_seasonal_spread():
    season = np.linspace(4, 1.5, 200)
    real, basis = ensemble(np.tile(season, 3))
    years = [pd.date_range(f"{year}", periods=200) for year in (2011, 2012, 2013)]
    state = real.assign_coords(time=np.concatenate(years)).osg.fit(basis)
    mean = real.isel(member=0, time=slice(365), drop=True).assign_coords(
        time=pd.date_range("2017", periods=365)
    )
    with pytest.warns(XosgWarning, match="seen nothing of the season"):
        spread = (
            state.osg.emulate(100, mean=0 * mean, seed=0).x.std("member").values.mean(axis=(1, 2))
        )
    np.testing.assert_allclose((spread[:200] / season).reshape(5, -1).mean(axis=1), 1, atol=0.1)
    assert 1 < spread[200:].min() < spread[200:].max() < 4.5


@given(st.sets(st.integers(0, 200), min_size=1), st.integers(2, 9), st.data())
def test_a_window_is_the_same_whichever_other_steps_are_asked_for(steps, reach, data):
    known = np.array(sorted(steps), float)
    step = data.draw(st.integers(0, len(known) - 1))
    found = np.zeros((2, len(known)))
    for row, wanted, index in ((0, known, step), (1, known[[step]], 0)):
        near, weights = window(wanted, known, reach)
        found[row, near] = weights[index]
    np.testing.assert_array_equal(*found)
    assert found[0, step] == 1
