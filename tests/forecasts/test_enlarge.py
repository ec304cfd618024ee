import numpy as np
import pytest
import xarray as xr
from hindcasts import hindcasts, true_spread

from xosg import Region, open_state
from xosg._cli import main
from xosg.errors import InputError, XosgWarning


@pytest.fixture(scope="module")
def pooled():
    return hindcasts(6, 20, 20, every="6MS").osg.fit(axes={"start": "time"})


@pytest.fixture(scope="module")
def table():
    return hindcasts(2, 3, 20, seed=1, first="2010", every="6MS")


def test_two_members_get_the_spread_of_their_lead_and_season(pooled, table):
    few = table.isel(number=slice(2))
    drawn = few.osg.enlarge(200, pooled, seed=0).t2m
    spread = np.sqrt(drawn.var("number").mean(["latitude", "longitude"]))
    np.testing.assert_allclose(spread / true_spread(table.time.values, 20), 1, atol=0.27)
    assert abs((drawn.mean("number") - few.t2m.mean("number")) / spread).max() < 0.35


def test_many_members_count_for_more_than_the_hindcasts(pooled):
    forecast = hindcasts(1, 50, 20, seed=2).isel(time=0)
    wide = forecast + 2 * (forecast - forecast.mean("number"))

    def spread(members):
        drawn = wide.isel(number=slice(members)).osg.enlarge(100, pooled, seed=0)
        return float(drawn.t2m.isel(step=0).std("number").mean()) / 0.14

    assert spread(2) < 2
    assert spread(50) == pytest.approx(3, rel=0.15)


def test_without_a_state_it_is_a_fit_and_a_draw(ds, state):
    ds.attrs["source"], ds.u10.attrs["comment"] = "a model", "at ten metres"
    drawn = ds.osg.enlarge(3, seed=1, denoise=True)
    expected = state.osg.emulate(3, seed=1, denoise=True)
    xr.testing.assert_allclose(drawn, expected, atol=1e-4)
    xr.testing.assert_allclose(ds.osg.enlarge(3, state, 1, True), expected, atol=1e-4)
    assert drawn.u10.attrs == ds.u10.attrs
    assert drawn.attrs["source"].startswith("a model")
    assert drawn.attrs["seed"] == 1


def test_two_members_of_a_record_keep_its_spread(early, later):
    drawn = later.isel(number=slice(2)).osg.enlarge(30, early, seed=0).u10.var("number", ddof=1)
    real = later.u10.var("number", ddof=1)
    assert float(drawn.mean() / real.mean()) == pytest.approx(1, abs=0.2)
    own = later.u10[:2].var("number", ddof=1)
    narrow = [float((one < 0.1 * real.mean("time")).mean()) for one in (drawn, own)]
    assert narrow[0] < narrow[1] / 4  # two members often agree by chance


def test_members_come_back_as_they_were_given(pooled, table):
    def changed(ds):
        ds = ds.isel(latitude=[1, 0], step=slice(None, None, -1)).transpose("step", ..., "number")
        ds = ds.rename(number="ens", latitude="lat").reindex(longitude=[0.0, 1.0, 2.0])
        return ds.assign(t2m=(ds.t2m - 273.15).assign_attrs(units="degC"))

    expected = changed(table.osg.enlarge(4, pooled, seed=0))
    drawn = changed(table).osg.enlarge(4, pooled, seed=0, chunks={"member": 2})
    assert drawn.t2m.chunks
    xr.testing.assert_allclose(drawn, expected)
    assert drawn.t2m.attrs == {"units": "degC"}


def test_a_value_does_not_depend_on_what_else_is_asked_for(pooled, table):
    whole = table.osg.enlarge(4, pooled, seed=0)
    xr.testing.assert_equal(table.isel(time=1).osg.enlarge(4, pooled, 0), whole.isel(time=1))
    part = table.osg.enlarge(4, pooled, 0, region=Region.box(1.5, 2.5, 39, 42), time="2010-07-03")
    xr.testing.assert_allclose(part, whole.isel(time=[1], step=[1], longitude=[1]))
    sites = {"lat": ("site", [40.0]), "lon": ("site", [2.0])}
    at_site = table.osg.enlarge(4, pooled, 0, at=sites).t2m
    assert at_site.dims == ("number", "time", "step", "site")
    np.testing.assert_allclose(at_site[..., 0], whole.t2m[..., 1, 1])


def test_times_between_the_steps_keep_their_own_axis(pooled, table):
    times = xr.date_range("2010-01-03", periods=5, freq="6h")
    assert table.isel(time=0).osg.enlarge(4, pooled, 0, at=times).t2m.shape == (4, 5, 2, 2)
    with pytest.raises(InputError, match="several starts"):
        hindcasts(2, first="2010", every="D").osg.enlarge(4, pooled, 0, at=times)


def test_starts_that_overlap_get_independent_members():
    table = hindcasts(2, every="D")
    drawn = table.osg.enlarge(100, seed=0).t2m
    a = (drawn - drawn.mean("number")).values
    assert abs(np.corrcoef(a[:, 0, 11:].ravel(), a[:, 1, 10:-1].ravel())[0, 1]) < 0.1


def test_rain_stays_above_zero_and_keeps_its_mean():
    table = hindcasts(3, 10).rename(t2m="tp")
    table["tp"] = ((table.tp - 280).clip(0) ** 2).assign_attrs(units="mm")
    few = table.isel(time=0, number=slice(3))
    drawn = few.osg.enlarge(200, table.osg.fit(), seed=0).tp
    assert drawn.min() == 0
    assert float(drawn.mean() / few.tp.mean()) == pytest.approx(1, abs=0.05)


def test_some_of_a_states_variables_are_enough(ds, state):
    expected = ds.osg.enlarge(3, state, 0)[["v10"]]
    xr.testing.assert_allclose(ds.v10.osg.enlarge(3, state, 0), expected)
    with pytest.raises(InputError, match=r"\['u10'\] are needed"):
        ds.v10.osg.enlarge(3, state, variables="u10")


def test_matched_members_have_the_forecasts_own_spread(pooled, table):
    drawn = table.osg.enlarge(3, pooled, 0, match=True)
    xr.testing.assert_allclose(drawn.std("number"), table.std("number"))


def test_bad_requests_are_refused(pooled, table):
    with pytest.raises(InputError, match="only one member"):
        table.isel(number=[0]).osg.enlarge(4, pooled)
    with pytest.raises(InputError, match="members"):
        table.osg.enlarge(pooled)
    with pytest.raises(InputError, match="this is a state"):
        pooled.osg.enlarge(4)
    with pytest.raises(InputError, match="not among the steps"):
        table.osg.enlarge(4, pooled, time="1999")
    with pytest.raises(InputError, match="takes no mean="):
        table.osg.enlarge(4, pooled, mean=table.mean("number"))
    with pytest.raises(TypeError, match="'sites'"):
        table.osg.enlarge(4, pooled, sites=[])
    with pytest.raises(InputError, match=r"holds no mean.*enlarge\(members, state\)"):
        pooled.osg.emulate()
    with pytest.warns(XosgWarning, match="same spread at every lead"):
        pooled.osg.emulate(mean=table.isel(time=0).mean("number"))


def test_a_record_of_forecasts_lends_its_spread_by_lead(table):
    record = hindcasts(4, 20, 20, every="YS").osg.fit()
    assert "t2m_mean" in record
    drawn = table.isel(time=0, number=slice(2)).osg.enlarge(200, record, seed=0).t2m
    spread = np.sqrt(drawn.var("number").mean(["latitude", "longitude"]))
    np.testing.assert_allclose(spread / true_spread(table.time.values[:1], 20)[0], 1, atol=0.25)


def test_a_check_finds_the_leads_at_which_a_state_is_wrong(pooled):
    real = hindcasts(2, 6, 20, seed=3, first="2010", every="6MS")
    mean = real.mean("number")
    narrow = real.where(real.step > real.step[3], mean + (real - mean) / 3)
    rows = [f"{days} of t2m" for days in ("day 1", "days 2 to 4", "days 5 to 10", "days 11 to 30")]
    verdicts = [pooled.osg.check(one, seed=0).verdict.sel(statistic=rows) for one in (real, narrow)]
    assert verdicts[0].values.tolist() == ["ok"] * 4
    assert verdicts[1].values.tolist() == ["too high", "too high", "ok", "ok"]


def test_a_forecast_fitted_alone_is_checked_by_lead_too(table):
    forecast = table.isel(time=0)
    assert "days 2 to 4" in forecast.osg.fit().osg.check(forecast, seed=0).measure


def test_the_summary_and_the_check_say_when_to_denoise():
    table = hindcasts(2, 4, 64)
    state = table.osg.fit()
    noisy = (table - 0.99 * (table.mean("number") - 280)).isel(time=0)
    wild = noisy + 5 * (table.mean("number") - 280).isel(time=0)
    assert "denoise=True" in state.osg.summary().rows["notes"][0]
    peak = {"peak": lambda members: members.t2m.max("step")}
    notes = [state.osg.check(one, peak, seed=0).attrs["notes"] for one in (noisy, wild)]
    assert ["denoise=True" in text for text in notes] == [True, False]


def test_from_a_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = hindcasts(3)
    for i in range(3):
        table.isel(time=i, number=slice(4 + i)).to_netcdf(f"{i}.nc")
    for line in (
        "fit 0.nc 1.nc -o state.nc --axis start=time",
        "update state.nc 2.nc",
        "enlarge 1.nc 2.nc --state state.nc --members 7 --seed 1 --denoise -o more.nc",
        "enlarge 0.nc --members 7 -o alone.nc",
    ):
        assert not main(line.split())
    assert "Added 1 starts to state.nc, which has 3 starts" in capsys.readouterr().out
    with open_state("state.nc") as state:
        expected = table.isel(time=2).osg.enlarge(7, state, 1, True).t2m
    more = xr.load_dataset("more.nc", decode_timedelta=True).t2m
    np.testing.assert_allclose(more.isel(time=1), expected)
    assert main(["enlarge", "0.nc", "--members", "7", "-o", "0.nc"])
