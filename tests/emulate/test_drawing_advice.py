"""What an error of emulating advises gives the members that were wanted."""

import numpy as np
import pytest
import xarray as xr

from xosg.errors import InputError, XosgWarning

SITES = {"lat": ("site", [42.5, 44.0]), "lon": ("site", [1.5, -2.0])}


@pytest.fixture(scope="module")
def numbered(_small):
    return _small.isel(time=slice(24)).assign_coords(time=np.arange(24)).osg.fit(modes=3)


@pytest.mark.parametrize(("given", "statistic"), [("mean", "mean"), ("spread", "std")])
def test_members_in_place_of_their_mean_or_spread(ds, state, given, statistic):
    right = {
        "mean": ds.mean("number", keep_attrs=True),
        "spread": ds.std("number", keep_attrs=True),
    }
    with pytest.raises(InputError, match=rf"ds.{statistic}\('number', keep_attrs=True\)"):
        state.osg.emulate(**right | {given: ds})
    found = state.osg.emulate(2, seed=0, **right)
    xr.testing.assert_allclose(found, state.osg.emulate(2, seed=0), atol=1e-3)


def test_numbered_times_are_chosen_with_text_as_numbers(numbered):
    with pytest.raises(InputError, match="with text such as '0'"):
        numbered.osg.emulate(time=50)
    whole = numbered.osg.emulate(1, seed=0)
    for text, numbers in (("0", [0]), (slice("2", "10"), slice(2, 10))):
        xr.testing.assert_allclose(
            numbered.osg.emulate(1, seed=0, time=text), whole.sel(time=numbers), atol=1e-4
        )


@pytest.mark.parametrize("form", [list, np.array, lambda t: xr.DataArray(t, dims="time")])
def test_numbered_times_as_at(numbered, form):
    with pytest.raises(InputError, match="Give it numbers as its times"):
        numbered.osg.emulate(at=np.array(["2014-01-01"], "datetime64[ns]"))
    found = numbered.osg.emulate(1, seed=0, at=form([3, 4]))
    xr.testing.assert_allclose(found, numbered.osg.emulate(1, seed=0, time=[3, 4]), atol=1e-5)


def test_times_of_at_in_another_calendar(ds):
    state = ds.isel(time=slice(24)).convert_calendar("noleap").osg.fit(modes=3)
    with pytest.raises(InputError, match=r"xarray.date_range\(..., calendar='noleap'\)"):
        state.osg.emulate(at=ds.time[:8])
    times = xr.date_range("2014-01-01", periods=8, freq="3h", calendar="noleap")
    expected = state.osg.emulate(1, seed=0, time="2014-01-01")
    xr.testing.assert_allclose(state.osg.emulate(1, seed=0, at=times), expected, atol=1e-5)


def test_a_time_that_is_not_among_those_of_at(ds, state):
    with pytest.raises(InputError, match="add them to at="):
        state.osg.emulate(at=ds.time[:8], time="2014-01-02")
    found = state.osg.emulate(1, seed=0, at=ds.time[:16], time="2014-01-02")
    xr.testing.assert_allclose(found, state.osg.emulate(1, seed=0, time="2014-01-02"), atol=1e-5)


@pytest.mark.parametrize("name", ["number", "u10"])
def test_sites_with_a_name_that_the_members_need(state, name):
    with pytest.raises(InputError, match=f"such as 'site_{name}'"):
        state.osg.emulate(at=SITES | {name: ("site", [7, 9])})
    found = state.osg.emulate(1, seed=0, at=SITES | {f"site_{name}": ("site", [7, 9])})
    np.testing.assert_array_equal(found[f"site_{name}"], [7, 9])
    np.testing.assert_array_equal(found.u10, state.osg.emulate(1, seed=0, at=SITES).u10)


def test_axes_named_for_the_sites_are_not_asked_of_the_mean(ds, state):
    odd, mean = {"north": SITES["lat"], "east": SITES["lon"]}, ds.mean("number")
    with pytest.raises(InputError, match="axes={'lat': ..., 'lon': ...}"):
        state.osg.emulate(at=odd, mean=mean)
    found = state.osg.emulate(1, seed=0, at=odd, mean=mean, axes={"lat": "north", "lon": "east"})
    np.testing.assert_array_equal(found.u10, state.osg.emulate(1, seed=0, at=SITES, mean=mean).u10)


def test_a_mean_at_another_step(ds, state):
    mean = ds.mean("number")
    coarse = mean.isel(time=slice(0, None, 2))
    with pytest.raises(InputError, match="or give its times as at= too"):
        state.osg.emulate(mean=coarse)
    expected = state.osg.emulate(1, seed=0, mean=mean).sel(time=coarse.time)
    found = state.osg.emulate(1, seed=0, mean=coarse, at=coarse.time)
    xr.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_spread_is_advised_only_where_it_is_taken(ds):
    paper = ds.osg.fit(method="paper", modes=3)
    summer = ds.mean("number").assign_coords(time=ds.time + np.timedelta64(180, "D"))
    with pytest.warns(XosgWarning, match=r"more of the year\.$"):
        paper.osg.emulate(1, mean=summer)
    with pytest.raises(InputError, match="Leave it out"):
        paper.osg.emulate(spread=ds.std("number"))


def test_the_mean_and_spread_of_a_state_are_given_back_to_it(state):
    mean = state[["u10_mean", "v10_mean"]].rename(u10_mean="u10", v10_mean="v10")
    spread = state[["u10_spread", "v10_spread"]]
    with pytest.raises(InputError, match="names that were fitted.*also pass ddof=1"):
        state.osg.emulate(mean=mean, spread=spread)
    spread = spread.rename(u10_spread="u10", v10_spread="v10")
    found = state.osg.emulate(1, seed=0, mean=mean, spread=spread, ddof=1)
    xr.testing.assert_allclose(found, state.osg.emulate(1, seed=0), atol=1e-4)


def test_a_missing_value_in_the_mean_is_found_by_its_date(ds, state):
    mean = ds.mean("number")
    expected = state.osg.emulate(1, seed=0, mean=mean, time="2014-01-02").drop_isel(time=2)
    mean.v10[10, 1, 1] = np.nan
    with pytest.raises(InputError, match="in v10 at 2014-01-02 06:00"):
        state.osg.emulate(mean=mean, time="2014-01-02")
    whole = mean.drop_sel(time=np.datetime64("2014-01-02 06:00"))
    found = state.osg.emulate(1, seed=0, mean=whole, time="2014-01-02")
    xr.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_date_given_as_at(state):
    with pytest.raises(InputError, match="to choose dates, use time="):
        state.osg.emulate(at="2014-01-02")
    assert state.osg.emulate(1, time="2014-01-02").time.dt.day.values.tolist() == [2] * 8
