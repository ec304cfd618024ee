"""What an error of judging or tuning advises gives the right result."""

import re

import numpy as np
import pytest
import xarray as xr

from xosg.errors import InputError, NotEnoughDataError, XosgWarning

QUICK = {"leave_out": [1], "seed": 0, "modes": 3}


@pytest.fixture
def short(ds):
    return ds.isel(time=slice(24))


def test_cross_validation_skips_steps_missing_from_the_member_left_out(short):
    expected = short.drop_isel(time=5).osg.cross_validate(**QUICK)
    short.u10[1, 5, 2, 2] = np.nan
    with pytest.raises(InputError, match='first at 2014-01-01 15:00. Pass missing="skip"'):
        short.osg.cross_validate(**QUICK)
    with pytest.warns(XosgWarning, match="skipped"):
        xr.testing.assert_allclose(short.osg.cross_validate(missing="skip", **QUICK), expected)


def test_cross_validation_without_an_empty_member(short):
    short.u10[1] = np.nan
    with pytest.raises(InputError, match="Drop any member that is empty"):
        short.osg.cross_validate(**QUICK)
    found = short.drop_isel(number=1).osg.cross_validate(**QUICK | {"leave_out": [2]})
    assert 0.6 < found.coverage.mean() < 1


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ({"interval": 90}, "such as 0.9", {"interval": 0.9}),
        ({"members": 4}, "more with members=", {"members": 19}),
        ({"members": 9, "interval": 0.99}, "narrow it", {"members": 9, "interval": 0.8}),
        ({"members": 9, "interval": 0.01}, "widen it", {"members": 9, "interval": 0.6}),
    ],
)
def test_an_interval_that_the_members_can_mark(short, wrong, advice, right):
    with pytest.raises(InputError, match=advice):
        short.osg.cross_validate(**QUICK, **wrong)
    coverage = short.osg.cross_validate(**QUICK, **right).coverage.mean()
    assert coverage == pytest.approx(right.get("interval", 0.9), abs=0.15)


def test_a_yardstick_without_history(ds, state):
    bare, mean = state.osg.drop_history(), ds.mean("number")
    with pytest.raises(InputError, match="Emulate twice with mean= and different seeds"):
        bare.osg.yardstick()
    first, second = (bare.osg.emulate(mean=mean, seed=seed) for seed in (0, 1))
    assert first.osg.evaluate(second, scores="i_uq").i_uq.median() == pytest.approx(1, abs=0.1)


def test_a_reference_at_other_points_or_times(ds, early, later):
    members = early.osg.emulate(seed=0)
    with pytest.raises(InputError, match="ensemble mean as mean="):
        members.osg.evaluate(later)
    drawn = early.osg.emulate(seed=0, mean=later.mean("number"))
    assert drawn.osg.evaluate(later, scores="i_uq").i_uq.median() == pytest.approx(1, abs=0.2)
    moved = ds.isel(time=slice(60), longitude=slice(-1))
    moved["longitude"] = moved.longitude + 0.1
    with pytest.raises(InputError, match="passing it as at="):
        members.osg.evaluate(moved)
    scores = early.osg.emulate(seed=0, at=moved).osg.evaluate(moved, scores="i_uq")
    assert scores.i_uq.median() == pytest.approx(1, abs=0.2)


def test_a_missing_value_in_the_reference_is_found_by_its_date(ds, state):
    members = state.osg.emulate(seed=0, time=slice("2014-01-05", None))
    expected = members.osg.evaluate(ds.drop_isel(time=90), scores="i_uq")
    ds.u10[0, 90, 1, 1] = np.nan
    with pytest.raises(InputError, match="Leave out the steps") as caught:
        members.osg.evaluate(ds)
    date = np.datetime64(re.search(r"first at (.*?)\.", str(caught.value))[1])
    xr.testing.assert_equal(members.osg.evaluate(ds.drop_sel(time=date), scores="i_uq"), expected)


def test_two_real_members_are_not_to_be_matched_with_two(ds, state):
    with pytest.raises(InputError, match="three or more") as caught:
        state.osg.emulate(seed=0).osg.evaluate(ds.isel(number=[0, 1]), scores="i_uq")
    assert "Emulate" not in str(caught.value)


@pytest.mark.parametrize("steps", [3, 6])
def test_choosing_an_order_needs_just_the_steps_that_it_asks_for(ds, steps):
    def choose(count):
        return ds.isel(time=slice(count)).osg.choose_order(modes=3)

    with pytest.raises(NotEnoughDataError) as caught:
        choose(steps)
    enough = steps + int(re.search(r"(\d+) more steps", str(caught.value))[1])
    with pytest.raises(NotEnoughDataError, match="1 more steps"):
        choose(enough - 1)
    assert all(np.isfinite(values).any() for values in choose(enough).values())


@pytest.mark.parametrize(
    ("verb", "options"), [("describe", {}), ("approximation_error", {"modes": [2], "seed": 0})]
)
def test_a_stray_missing_value_is_found_by_its_date(short, verb, options):
    expected = getattr(short.drop_isel(time=20).osg, verb)(**options)
    short.u10[0, 20, 1, 1] = np.nan
    with pytest.raises(InputError, match="as at 2014-01-03 12:00. Leave out the steps"):
        getattr(short.osg, verb)(**options)
    whole = short.drop_sel(time=np.datetime64("2014-01-03 12:00"))
    xr.testing.assert_equal(getattr(whole.osg, verb)(**options), expected)


def test_a_yardstick_does_not_advise_a_mean_that_it_cannot_take(state):
    with pytest.raises(InputError, match=r"such as '2014-01-01 00:00'\.$"):
        state.osg.yardstick(time="2020")
