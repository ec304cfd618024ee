import pickle

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr
from builders import lag_one

import xosg
from xosg._state import cache
from xosg.errors import InputError

HOURS = pd.date_range("2014-01-02", "2014-01-09", freq="1h")


def sites(**places):
    lon, lat = np.array([*places.values()], float).T
    return xr.Dataset(coords={"site": [*places], "lat": ("site", lat), "lon": ("site", lon)})


FARMS = sites(node=(358, 42), hill=(1.3, 44.6), shore=(-3.5, 40.5))


def assert_same(first, second, spread=0.3):
    np.testing.assert_allclose(first, second, atol=1e-3 * spread, rtol=0)


def variance(members, dims=("time",)):
    return members.var("number", ddof=1).mean(dims).values


@pytest.fixture(scope="module")
def states(_small, _state):
    return {
        "moments": _state,
        "paper": _small.osg.fit(method="paper", modes=20),
        "mosaic": _small.osg.fit_mosaic(3, modes=6),
        "bounded": _small.clip(min=0).osg.fit(modes=12, bounds={"u10": (0, None)}),
    }


KINDS = pytest.mark.parametrize("kind", ["moments", "paper", "mosaic", "bounded"])


@KINDS
@pytest.mark.parametrize("supplied", [False, True])
def test_on_a_point_and_a_step_the_value_is_the_wholes(states, ds, kind, supplied):
    state, mean = states[kind], {"mean": abs(ds).mean("number")} if supplied else {}
    whole = state.osg.emulate(3, seed=2, **mean).u10.sel(latitude=42, longitude=-2)
    assert_same(state.osg.emulate(3, at=FARMS, seed=2, **mean).u10.sel(site="node"), whole)
    hourly = state.osg.emulate(3, at=FARMS.assign_coords(time=HOURS), seed=2, **mean)
    assert_same(hourly.u10.sel(site="node")[:, ::3], whole.sel(time=HOURS[::3]))


@KINDS
def test_a_value_does_not_depend_on_the_rest_of_the_request(states, kind):
    state, times = states[kind], HOURS[:30].union([pd.Timestamp("2014-01-08 04:10")])
    many = state.osg.emulate(4, at=FARMS.assign_coords(time=times), seed=0).v10
    for time in (times[[4]], times[[-1, 5, 3]], times[[6]]):
        at = FARMS.sel(site=["hill"]).assign_coords(time=time)
        one = state.osg.emulate(2, at=at, variables="v10", seed=0).v10
        assert_same(one, many.sel(site=["hill"], time=time)[:2])
    alone = state.osg.emulate(4, at=FARMS, seed=0).v10.sel(time=times[:30:3])
    assert_same(alone, many.sel(time=times[:30:3]))


def test_lazy_members_are_the_same_and_can_be_sent_to_workers(state, ds):
    options = {"at": FARMS.assign_coords(time=HOURS), "mean": ds.mean("number"), "seed": 0}
    lazy = state.osg.emulate(3, chunks={"time": 50, "member": 2}, **options)
    assert lazy.u10.chunks[0] == (2, 1)
    assert_same(pickle.loads(pickle.dumps(lazy)).u10, state.osg.emulate(3, **options).u10)


@pytest.mark.parametrize("method", ["moments", "paper"])
def test_cell_centres_have_the_variance_that_was_left_out(method):
    real = xosg.tutorial.synthetic_ensemble(160, box=(0, 6, 40, 46)).u10
    state = real[:, :, ::2, ::2].osg.fit(method=method, modes=20)
    drawn = state.osg.emulate(30, at=real, seed=0).u10
    ratio = variance(drawn) / variance(real)
    for centres in (ratio[1::2, 1::2], ratio[::2, 1::2], ratio[1::2, ::2]):
        assert centres.mean() == pytest.approx(ratio[::2, ::2].mean(), abs=0.04)
    # The paper's method has less than the real variance on its points too.
    assert method == "paper" or ratio[1::2, 1::2].mean() == pytest.approx(1, abs=0.05)


def series(values, freq="1h"):
    time = pd.date_range("2000", periods=values.shape[1], freq=freq)
    coords = {"time": time, "lat": 10.0, "lon": 20.0}
    return xr.DataArray(values, coords, ("number", "time"), name="x")


@pytest.mark.parametrize(("rho", "slow"), [(0.4, 0), (0.85, 0), (0.4, 0.3)])
def test_hours_between_steps_have_the_law_of_the_hourly_process(rho, slow):
    random = np.random.default_rng(0)
    fast = scipy.signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=(40, 2161)))
    real = series(np.sqrt(1 - slow) * fast + np.sqrt(slow) * random.normal(size=(40, 1)))
    drawn = real[:, ::3].osg.fit().osg.emulate(150, at=real, seed=0).x
    for hour in range(3):
        assert variance(drawn[:, hour::3]) == pytest.approx(variance(real), rel=0.05)
    assert lag_one(drawn) == pytest.approx(lag_one(real), abs=0.04)
    for length in (24, 720):
        ours, theirs = (variance(x[:, 1:].coarsen(time=length).mean()) for x in (drawn, real))
        assert np.sqrt(ours / theirs) == pytest.approx(1, abs=0.17)


def test_hours_between_steps_are_as_alike_in_space_as_the_steps(state):
    at = sites(a=(0, 43), b=(1, 43)).assign_coords(time=HOURS)
    drawn = state.osg.emulate(60, at=at, seed=0).u10
    drawn = drawn - drawn.mean("number")
    on, off = (xr.corr(drawn[:, hour::3, 0], drawn[:, hour::3, 1]).item() for hour in (0, 1))
    assert on > 0.25
    assert off == pytest.approx(on, abs=0.06)


def test_matched_members_have_the_interpolated_mean_and_variance(state, ds):
    drawn = state.osg.emulate(at=FARMS.assign_coords(time=HOURS), seed=0, match=True).u10
    where = {"latitude": FARMS.lat, "longitude": (FARMS.lon + 180) % 360 - 180, "time": HOURS}
    assert_same(drawn.mean("number"), ds.u10.mean("number").interp(where))
    assert_same(drawn.var("number"), ds.u10.var("number").interp(where))


def test_members_are_drawn_about_a_finer_run_in_its_own_names(state, ds):
    fine = {"latitude": np.arange(49, 41, -0.5), "longitude": np.arange(0, 3, 0.5), "time": HOURS}
    run = (ds.isel(number=0, drop=True) + 7).interp(fine).fillna(0)
    run = run.rename(time="valid_time", latitude="y", longitude="x")
    options = {"at": run, "mean": run, "axes": {"lat": "y", "lon": "x"}, "seed": 0}
    drawn = state.osg.drop_history().osg.emulate(spread=run * 0 + 2, match=True, **options).u10
    assert drawn.dims == ("number", "valid_time", "y", "x")
    xr.align(drawn, run, join="exact")
    assert drawn.sel(y=slice(49, 48)).isnull().all()
    inside = drawn.sel(y=slice(47.5, None))
    assert_same(inside.mean("number"), run.u10.sel(y=inside.y))
    assert_same(inside.std("number"), 2)
    usual = state.osg.emulate(20, **options).u10
    assert variance(usual, ...) == pytest.approx(
        variance(ds.u10.sel(longitude=slice(0, 3)), ...), rel=0.3
    )


def test_a_given_spread_is_denoised_as_on_the_grid(state, ds):
    given = {"mean": ds.mean("number"), "spread": ds.std("number"), "seed": 0}
    assert_same(
        state.osg.emulate(3, at=FARMS, **given).u10, state.osg.emulate(3, at=FARMS, seed=0).u10
    )


def test_a_mean_at_the_sites_is_matched_by_name(state):
    run = xr.DataArray(
        [[10.0, 20, 30]] * len(HOURS), {"time": HOURS, **FARMS.coords}, ("time", "site")
    )
    options = {"at": FARMS, "variables": "u10", "seed": 0}
    drawn = state.osg.emulate(20, mean=run[:, ::-1], **options).u10
    np.testing.assert_allclose(drawn.mean(["number", "time"]), [10, 20, 30], atol=0.1)
    with pytest.raises(InputError, match="lacks 1 of the 3 points.*shore"):
        state.osg.emulate(mean=run[:, :2], **options)


def test_a_gridded_mean_is_interpolated_but_not_extrapolated(state, ds):
    mean, options = ds.mean("number"), {"at": FARMS, "seed": 0}
    near = state.osg.emulate(2, mean=mean.sel(longitude=slice(None, 2)), **options)
    assert_same(near.u10, state.osg.emulate(2, mean=mean, **options).u10)
    with pytest.raises(InputError, match="no values near 1 of the 3 positions.*longitude 1.3"):
        state.osg.emulate(mean=mean.sel(longitude=slice(None, 0)), **options)
    with pytest.raises(InputError, match="no values near 3 of the 3"):
        state.osg.emulate(mean=mean * np.nan, **options)


def test_bounds_hold_and_the_mean_is_kept(states, ds):
    mean, at = ds.clip(min=0).mean("number"), FARMS.assign_coords(time=HOURS)
    where = {"latitude": FARMS.lat, "longitude": (FARMS.lon + 180) % 360 - 180, "time": HOURS}
    for given in (None, mean):
        drawn = states["bounded"].osg.emulate(60, at=at, mean=given, seed=0).u10
        assert drawn.min() == 0
        assert drawn.mean().item() == pytest.approx(mean.u10.interp(where).mean().item(), rel=0.02)


def test_cells_outside_the_fitted_region_are_nan_and_sites_are_named(ds):
    cap = xosg.Region.cap(0, 43, 2.5)
    state = ds.osg.fit(cap, modes=4)
    lat, lon = np.arange(38, 50, 0.4), np.arange(-8, 8, 0.4)
    drawn = state.osg.emulate(1, at={"lat": lat, "lon": lon}, time="2014-01-01").u10[0, 0]
    np.testing.assert_array_equal(drawn.notnull(), cap._domain.contains(*np.meshgrid(lon, lat)))
    with pytest.raises(InputError, match=r"A site is outside.*'shore' \(longitude -3.5, lat"):
        state.osg.emulate(at=FARMS)
    assert state.osg.emulate(1, at=FARMS, region=cap).site.values.tolist() == ["node", "hill"]
    with pytest.raises(InputError, match="all outside"):
        state.osg.emulate(at={"lat": lat, "lon": lon + 100})


def test_times_in_a_gap_or_beyond_the_record_are_named(ds):
    state = ds.drop_sel(time="2014-01-05 06:00").osg.fit(modes=4)
    with pytest.raises(
        InputError, match="01-05 04:00 is in a gap.*01-05 03:00 and 2014-01-05 09:00"
    ):
        state.osg.emulate(at=HOURS)
    assert state.osg.emulate(1, at=HOURS, time="2014-01-06").sizes["time"] == 24
    with pytest.raises(InputError, match="2013-12-31 23:00 is outside the record"):
        state.osg.emulate(at=HOURS - pd.Timedelta("25h"))
    with pytest.raises(InputError, match="is outside mean="):
        state.osg.emulate(at=HOURS, mean=ds.mean("number").isel(time=slice(20)))


def test_totals_are_refused_between_steps_only(ds):
    state = abs(ds).rename(v10="tp").assign(tp=lambda d: d.tp.drop_attrs()).osg.fit(modes=4)
    with pytest.raises(
        InputError, match=r"tp: a total over a step of 3 hours.*variables=\['u10'\]"
    ):
        state.osg.emulate(at=HOURS)
    assert state.osg.emulate(1, at=HOURS, variables=["u10"]).u10.notnull().all()
    assert state.osg.emulate(1, at=FARMS.assign_coords(time=HOURS[::3])).tp.notnull().all()


def test_positions_and_times_may_be_given_in_many_ways(state, tmp_path):
    expected = state.osg.emulate(2, at=FARMS, seed=0).u10
    table = FARMS.reset_coords().to_dataframe()
    table.to_csv(tmp_path / "farms.csv")
    for at in (
        table.assign(year=[1, 2, 3], number=[4, 5, 6]),
        table.to_xarray(),
        FARMS.lat,
        FARMS.coords,
        tmp_path / "farms.csv",
    ):
        drawn = state.osg.emulate(2, at=at, seed=0).u10
        assert drawn.site.values.tolist() == ["node", "hill", "shore"]
        assert_same(drawn, expected)
    assert_same(state.osg.emulate(2, at={"lat": 44.6, "lon": 1.3}, seed=0).u10, expected[..., 1])
    hourly = state.osg.emulate(1, at=HOURS[:5], seed=0)
    for at in (
        HOURS[:5].tz_localize("UTC").tz_convert("Asia/Riyadh"),
        hourly.time,
        [*map(str, HOURS[:5])],
    ):
        xr.testing.assert_equal(state.osg.emulate(1, at=at, seed=0), hourly)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (3, "at= is a int"),
        ({"height": [1, 2]}, "neither positions nor times"),
        ({"lat": [42.0]}, "no latitude and longitude"),
        ({"time": HOURS, "breite": 42.0, "laenge": 1.0}, r"\['breite', 'laenge'\], but no lat"),
        (FARMS.isel(site=[]), "nothing along 'site'"),
        (FARMS.assign_coords(u10=("site", [1, 2, 3])), r"\['u10'\].*another name"),
        (FARMS.assign_coords(time=("site", HOURS[:3])), "both lie along 'site'"),
        (sites(a=(0, 42), b=(np.nan, 42)), "missing|'b'"),
        ({"time": xr.date_range("2014", periods=3, calendar="noleap")}, "calendar of at="),
    ],
)
def test_what_cannot_be_drawn_at_is_refused(state, at, message):
    with pytest.raises(InputError, match=message):
        state.osg.emulate(at=at)


def test_positions_under_other_names_do_not_pass_for_none(state):
    at = FARMS.assign_coords(time=HOURS[:3])
    renamed = at.rename(lat="breite", lon="laenge")
    with pytest.raises(InputError, match=r"\['breite', 'laenge'\], but no latitude.*axes="):
        state.osg.emulate(2, at=renamed)
    named = state.osg.emulate(2, at=renamed, axes={"lat": "breite", "lon": "laenge"}, seed=0)
    assert_same(named.u10, state.osg.emulate(2, at=at, seed=0).u10)


@pytest.mark.parametrize("kind", ["stations", "curvilinear", "row"])
def test_other_grids_keep_their_values_and_their_variance(ds, kind):
    ds = ds[["u10"]]
    if kind == "stations":
        ds = ds.stack(station=["latitude", "longitude"]).reset_index("station")
    elif kind == "row":
        ds = ds.sel(latitude=[42])
    else:
        lat, lon = xr.broadcast(ds.latitude, ds.longitude)
        ds = ds.assign_coords(lat=lat + 0.1 * (lon + 2), lon=lon)
        ds = ds.drop_vars(["latitude", "longitude"]).rename(latitude="j", longitude="i")
    state = ds.osg.fit(modes=4)
    assert_same(state.osg.emulate(2, at=ds, seed=0).u10, state.osg.emulate(2, seed=0).u10)
    rise = 0.1 * (kind == "curvilinear")
    line = sites(a=(-2, 42), b=(-1.5, 42 + rise / 2), c=(-1, 42 + rise))
    a, b, c = variance(state.osg.emulate(200, at=line, seed=0).u10)
    assert b == pytest.approx((a + c) / 2, rel=0.1)


@pytest.mark.parametrize(
    "times",
    [
        lambda count, step: np.arange(count) * step,
        lambda count, step: pd.to_timedelta(np.arange(count) * step, "h"),
        lambda count, step: xr.date_range(
            "2001-02-29", periods=count, freq=f"{step * 6:g}h", calendar="360_day"
        ),
    ],
)
def test_any_kind_of_time_can_be_refined(ds, times):
    state = ds.assign_coords(time=times(96, 2)).osg.fit(modes=3)
    drawn = state.osg.emulate(2, at={"time": times(41, 0.5)}, seed=0)
    np.testing.assert_array_equal(drawn.time, times(41, 0.5))
    assert_same(drawn.u10[:, ::4], state.osg.emulate(2, seed=0).u10[:, :11])


def test_months_are_not_split(ds):
    state = ds.assign_coords(time=pd.date_range("2000", periods=96, freq="MS")).osg.fit(modes=3)
    middles = pd.to_datetime(["2000-03-16", "2000-04-16"])
    assert_same(
        state.osg.emulate(2, at=middles, seed=0).u10, state.osg.emulate(2, seed=0).u10[:, 2:4]
    )
    with pytest.raises(InputError, match="step is 1 month"):
        state.osg.emulate(at=pd.date_range("2000-03", periods=9))


def test_what_is_remembered_of_one_request_serves_no_other(state):
    requests = [{"at": FARMS}, {"at": sites(a=(0.4, 43.1), b=(1.1, 44.9), c=(-3.3, 41.5))}]
    requests += [{"at": FARMS.assign_coords(time=HOURS[:9])}, {"at": FARMS, "variables": "v10"}]
    in_turn = [state.osg.emulate(2, seed=1, **request) for request in requests]
    for request, drawn in zip(requests, in_turn, strict=True):
        cache._remembered.clear()
        xr.testing.assert_equal(state.osg.emulate(2, seed=1, **request), drawn)


def test_a_grid_past_the_memory_is_refused_from_its_sizes(state):
    grid = {"lat": np.linspace(41, 46, 10**6), "lon": np.linspace(0, 4, 10**6)}
    with pytest.raises(xosg.errors.TooLargeError, match="1,000,000,000,000 positions"):
        state.osg.emulate(1, at=grid, chunks="auto")
