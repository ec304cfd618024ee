import numpy as np
import pytest
import xarray as xr
from builders import assert_same_parameters, on_points

import xosg
from xosg.errors import InputError, XosgWarning


def test_the_stored_mean_and_spread_give_the_stored_emulation(ds, state):
    expected = state.osg.emulate(seed=0)
    for ddof in (0, 1):
        supplied = {"mean": ds.mean("number"), "spread": ds.std("number", ddof=ddof), "ddof": ddof}
        xr.testing.assert_allclose(
            state.osg.drop_history().osg.emulate(seed=0, **supplied), expected, atol=1e-4
        )


def test_the_mean_may_be_on_a_larger_grid_in_other_units(ds):
    kelvin = (ds.u10 + 280).assign_attrs(units="K").to_dataset(name="t")
    state = kelvin.osg.fit(xosg.Region.box(-2, 3, 41, 45))
    mean, spread = kelvin.t.mean("number"), kelvin.t.std("number")
    expected = state.osg.emulate(seed=0, mean=mean, spread=spread)
    mean, spread = (
        (1.8 * (mean - 273.15) + 32).assign_attrs(units="degF"),
        (1.8 * spread).assign_attrs(units="degF"),
    )
    found = state.osg.emulate(
        seed=0, mean=mean.sortby("latitude").chunk(time=9), spread=spread, chunks=40
    )
    xr.testing.assert_allclose(found, expected, atol=1e-3)


def cyclic(steps):
    """6-hourly, with a spread that has both cycles and weather too."""
    random, day = np.random.default_rng(0), np.arange(steps)[:, None] / 4
    spread = (1 + 0.5 * np.cos(2 * np.pi * day)) * np.sqrt(
        1 + 0.6 * np.sin(2 * np.pi * day / 365.25)
    )
    weather = np.exp(0.35 * random.normal(size=(steps, 1)) - 0.35**2)
    return *on_points(spread * weather * random.normal(size=(10, steps, 1))), spread.ravel()


def test_the_climatology_has_both_cycles_and_the_weathers_tails():
    ds, basis, spread = cyclic(4 * 1461)
    state = ds.isel(time=slice(3 * 1461)).osg.fit(basis, history=False)
    mean = ds.isel(time=slice(3 * 1461, None)).mean("member")
    drawn = (state.osg.emulate(200, mean=mean, seed=0) - mean).x.values[..., 0, 0] / spread[
        3 * 1461 :
    ]
    assert state.osg.summary().rows["spread cycles"] == ["daily and annual"]
    assert np.abs(drawn.std(axis=0) - 1).mean() < 0.08
    assert (drawn**4).mean() / drawn.var() ** 2 == pytest.approx(3 * np.exp(4 * 0.35**2), rel=0.15)


@pytest.mark.parametrize(
    ("steps", "cycles"), [(slice(6), "none"), (slice(700), "daily"), (slice(0, 1461, 4), "annual")]
)
def test_a_cycle_is_used_only_where_the_record_supports_it(steps, cycles):
    ds, basis, _ = cyclic(1461)
    state = ds.isel(time=steps).osg.fit(basis)
    assert state.osg.summary().rows["spread cycles"] == [cycles]
    mean = ds.isel(time=slice(None, None, steps.step)).mean("member")
    spread = state.osg.emulate(50, mean=mean, seed=0).x.std("member")
    assert 0.2 < spread.min() < spread.max() < 4


@pytest.mark.parametrize("method", ["moments", "paper"])
def test_without_history_the_state_hardly_grows(method, tmp_path):
    ds = xosg.tutorial.synthetic_ensemble(3650, members=4, box=(0, 4, 0, 3), spacing=1, freq="1D")
    year = ds.isel(time=slice(365)).osg.fit(method=method, history=False)
    decade = ds.osg.update(year, overlap="skip")
    for name, state in (("year", year), ("decade", decade)):
        state.osg.save(tmp_path / name)
    # The default method keeps a few sums for each doubling of the record.
    most = 1.01 if method == "paper" else np.log(3650) / np.log(365)
    assert (tmp_path / "decade").stat().st_size < most * (tmp_path / "year").stat().st_size
    assert decade.osg.emulate(2, mean=ds.mean("number"), time="2020").sizes["time"] == 366
    with pytest.raises(InputError, match="no history.*mean="):
        decade.osg.emulate()
    with pytest.raises(InputError, match="overlaps"):
        ds.osg.update(decade)


def test_dropping_the_history_is_fitting_without_it(ds, state):
    xr.testing.assert_identical(state.osg.drop_history(), ds.osg.fit(history=False))
    assert_same_parameters(state.osg.drop_history(), state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda mean: {"mean": mean.isel(time=slice(None, None, 2))},
            "6 hours, but the state's is 3 hours",
        ),
        (lambda mean: {"mean": mean.isel(latitude=slice(4))}, "mean= lacks 40 of the 80 points"),
        (lambda mean: {"mean": mean[["u10"]]}, r"\['v10'\] are needed"),
        (lambda mean: {"mean": mean.where(mean.time != mean.time[3])}, "missing or infinite"),
        (lambda mean: {"mean": mean.expand_dims(number=3)}, "has members along"),
        (
            lambda mean: {"mean": mean, "spread": abs(mean).isel(time=slice(90))},
            "lacks 6 of the mean's steps",
        ),
        (lambda mean: {"mean": mean, "spread": -abs(mean)}, "never negative"),
    ],
)
def test_a_wrong_mean_or_spread_is_refused(ds, state, change, message):
    with pytest.raises(InputError, match=message):
        state.osg.emulate(**change(ds.mean("number")))


def test_the_spread_of_rain_follows_the_supplied_mean():
    random = np.random.default_rng(0)
    expected = random.gamma(0.6, 4, size=(3000, 2))
    ds, basis = on_points(
        random.gamma(np.sqrt(expected) / 2, 2 * np.sqrt(expected), (10, 3000, 2)), "tp"
    )
    real = ds.tp.isel(time=slice(1500, None))
    state = ds.isel(time=slice(1500)).osg.fit(basis, history=False)
    drawn = state.osg.emulate(50, mean=real.mean("member"), seed=0).tp
    for days in (real.mean("member") < 2, real.mean("member") > 5):
        ours, theirs = (x.var("member", ddof=1).where(days).mean() for x in (drawn, real))
        assert float(ours / theirs) == pytest.approx(1, abs=0.3)


def test_a_season_that_was_never_fitted_gives_a_warning(ds, state, recwarn):
    def later(days):
        return ds.mean("number").assign_coords(time=ds.time + np.timedelta64(days, "D"))

    state.osg.emulate(1, mean=later(350))
    assert not [w for w in recwarn if "season" in str(w.message)]
    with pytest.warns(XosgWarning, match="seen nothing of the season of 96 steps"):
        state.osg.emulate(1, mean=later(180))


def test_a_mean_outside_the_bounds_gives_a_warning(ds):
    with pytest.warns(XosgWarning, match="mean of u10 often lies outside its bounds"):
        ds.osg.fit(bounds={"u10": (ds.u10.quantile(0.2).item(), None)})
    state = (ds + 50).osg.fit(bounds={"v10": (0, None)})
    with pytest.warns(XosgWarning, match="mean of v10 often lies outside its bounds"):
        state.osg.emulate(1, mean=ds.mean("number") - 50)


def test_a_state_with_plain_numbers_for_times_takes_a_mean_that_looks_dated(ds):
    state = ds.assign_coords(time=np.arange(96)).osg.fit(modes=3)
    times = 20200101 + np.arange(5)
    mean = ds.isel(time=slice(5)).mean("number").assign_coords(time=times)
    np.testing.assert_array_equal(state.osg.emulate(2, mean=mean, seed=0).time, times)
