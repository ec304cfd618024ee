"""Real files, as they were downloaded."""

import warnings

import numpy as np
import pytest
import xarray as xr
from builders import lag_one

import xosg
from xosg._ensemble import tidy
from xosg._ensemble.fills import FillScreen
from xosg._ensemble.layout import Layout
from xosg._ensemble.meaning import SeriesSample
from xosg.errors import InputError, NotEnoughDataError, ShortRecordWarning, XosgWarning

pytestmark = pytest.mark.filterwarnings("ignore::xosg.errors.XosgWarning")

ENSEMBLES = [
    ("era5_members_point.nc", "number"),
    ("cfs_europe_jul2001.nc", "member"),
    ("system4_iberia_rain.nc", "member"),
    pytest.param("era5_members_old_cds.nc", "number", marks=pytest.mark.slow),
    ("era5_members_new_cds.nc", "number"),
    pytest.param("era5_members_global.grib", "number", marks=pytest.mark.slow),
    pytest.param("era5_members_time_step.grib", "number", marks=pytest.mark.slow),
    ("cosmoe_rotated.nc", "epsd_1"),
    ("bccaq_annual.nc", "member_id"),
]


@pytest.mark.parametrize(("name", "member"), ENSEMBLES)
def test_every_ensemble_is_fitted_saved_reopened_and_emulated(data, name, member, tmp_path):
    with xosg.open_ensemble(data / name) as ds:
        ds.osg.fit(axes={"member": member} if member == "epsd_1" else None).osg.save(
            tmp_path / "state.nc"
        )
        with xosg.open_state(tmp_path / "state.nc") as state:
            drawn = state.osg.emulate(30, seed=0)
        for variable in drawn:
            assert drawn[variable].dims == ds[variable].dims
            ours, theirs = (np.sqrt(x[variable].var(member, ddof=1).mean()) for x in (drawn, ds))
            assert float(ours / theirs) == pytest.approx(1, abs=0.15)


def test_seasonal_totals_are_recognised_and_their_amounts_are_never_negative(data):
    ds = xr.load_dataset(data / "seas5_korea_jan2017.nc").isel(number=slice(10))
    with pytest.warns(XosgWarning) as seen:
        ds.osg.fit()
    totals = [str(w.message) for w in seen if "looks like a total" in str(w.message)]
    assert [message.split()[0] for message in totals] == ["e", "tp"]
    scope = {"ds": ds}
    exec(totals[1][totals[1].index("ds = ") :], scope)
    assert scope["ds"].tp.osg.fit().osg.emulate(seed=0).tp.min() == 0


@pytest.mark.parametrize("name", ["era5_members_point.nc", "system4_iberia_rain.nc"])
def test_real_rain_raises_no_alarm_however_it_is_cut_and_scaled(data, name):
    ds = xr.load_dataset(data / name)
    rain = ds["tp" if "tp" in ds else "precipitation_flux"]
    values = rain.transpose("time", ...).values.reshape(*rain.shape[1::-1], 1, -1)
    layout = Layout.of(tidy.ensemble(rain))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for start in range(0, len(values) - 16, 29):
            for part in (values[start : start + 16], values[start : start + 16, :, :, :1]):
                SeriesSample.of(np.arange(16), part).warn_of_totals(layout)
                FillScreen("rain", "the data")(1e4 * part / values.max())


def test_the_unnamed_member_axis_is_asked_for(data):
    with pytest.raises(InputError, match=r"axes=\{'member': 'epsd_1'\}"):
        xr.load_dataset(data / "cosmoe_rotated.nc").osg.fit()


@pytest.mark.parametrize(
    ("name", "variable", "left"),
    [
        pytest.param("reduced_gaussian.grib", "u10", 0.4, marks=pytest.mark.slow),
        ("pop_curvilinear.nc", "SST", 0.25),
        ("era5_mean_only.nc", "u10", 0.05),
        ("era5_expver_dimension.nc", "u100", 0.05),
    ],
)
def test_single_runs_are_projected_but_not_fitted(data, name, variable, left):
    with xosg.open_ensemble(data / name) as ds:
        smooth = ds.load().slepian.project().slepian.reconstruct()[variable]
    np.testing.assert_array_equal(smooth.isnull(), ds[variable].isnull())
    assert (smooth - ds[variable]).std() < left * ds[variable].std()
    with pytest.raises(InputError, match="no member dimension.*ensemble_members"):
        ds.osg.fit()


@pytest.fixture
def wind(data):
    return xr.load_dataset(data / "era5_members_point.nc")[["u10", "v10"]]


def test_era5_left_out_members_are_covered_in_any_weather(wind):
    ours, papers = (
        wind.osg.cross_validate(leave_out=[1, 5, 9], method=m, seed=0).mean("left_out")
        for m in ("moments", "paper")
    )
    for coverage in (ours.coverage, ours.coverage_by_spread.sel(tenth=[1, 10])):
        np.testing.assert_allclose(coverage, 0.9, atol=0.05)
    assert (papers.coverage_by_spread.sel(tenth=10) < 0.65).all()
    assert (ours.crps < 0.97 * papers.crps).all()


def test_era5_moments_are_kept(wind):
    scores = wind.osg.fit().osg.emulate(seed=0).osg.evaluate(wind)
    ours, theirs = scores.sel(source="emulated"), scores.sel(source="reference")
    np.testing.assert_allclose(ours.spread**2, theirs.spread**2, rtol=0.05)
    np.testing.assert_allclose(ours["kurtosis"], theirs["kurtosis"], rtol=0.25)
    np.testing.assert_allclose(ours.autocorrelation, theirs.autocorrelation, atol=0.03)


def test_era5_members_for_a_year_not_seen(wind):
    state, real = wind.sel(time="2008").osg.fit(history=False), wind.sel(time="2009")
    drawn = state.osg.emulate(40, mean=real.mean("number"), seed=0)
    for name in wind:
        ours, theirs = (
            x[name].var("number", ddof=1).groupby("time.hour").mean() for x in (drawn, real)
        )
        assert float(ours.mean() / theirs.mean()) == pytest.approx(1, abs=0.15)
        assert xr.corr(np.sqrt(ours), np.sqrt(theirs)) > 0.9
    rest = wind.drop_sel(number=4)
    state, rest = rest.sel(time="2008").osg.fit(history=False), rest.sel(time="2009")
    ordered = np.sort(
        state.osg.emulate(
            39, mean=rest.mean("number"), spread=rest.std("number"), seed=0
        ).to_dataarray(),
        axis=1,
    )
    truth = real.sel(number=4).to_dataarray().values
    assert ((ordered[:, 1] <= truth) & (truth <= ordered[:, -2])).mean() == pytest.approx(
        0.9, abs=0.05
    )


def test_cfs_works_where_the_papers_method_has_too_little(data):
    ds = xr.load_dataset(data / "cfs_europe_jul2001.nc")[["tasmax", "tasmin"]]
    with pytest.raises(NotEnoughDataError):
        ds.osg.fit(method="paper").osg.emulate()
    with pytest.warns(ShortRecordWarning):
        drawn = ds.osg.fit().osg.emulate(30, seed=0)
    for name in ds:
        assert lag_one(drawn[name], "member") == pytest.approx(
            lag_one(ds[name], "member"), abs=0.06
        )


def test_cfs_neighbours_stay_correlated_at_a_low_band_limit(data):
    ds = xr.load_dataset(data / "cfs_europe_jul2001.nc")[["tasmax", "tasmin"]]
    drawn = ds.osg.fit(bandlimit=25).osg.emulate(30, seed=0)
    for dim in ("lat", "lon"):
        anomalies = ((x - x.mean("member")).to_dataarray() for x in (drawn, ds))
        ours, theirs = (
            xr.corr(z, z.shift({dim: 1}), ["member", "time"]).mean(["lat", "lon"])
            for z in anomalies
        )
        np.testing.assert_allclose(ours, theirs, atol=0.05)


def test_rain_keeps_its_total_and_its_dry_days(data):
    real = xr.load_dataset(data / "system4_iberia_rain.nc").tp
    drawn = real.osg.fit().osg.emulate(seed=0).tp
    assert drawn.min() == 0
    assert float(drawn.sum() / real.sum()) == pytest.approx(1, abs=0.03)
    assert float((drawn < 0.1).mean()) == pytest.approx(float((real < 0.1).mean()), abs=0.1)


@pytest.mark.slow
def test_the_real_globe_is_tiled(data, tmp_path):
    with xosg.open_ensemble(data / "era5_members_global.grib") as ds:
        ds.osg.fit_mosaic().osg.save(tmp_path / "globe.nc")
        with xosg.open_state(tmp_path / "globe.nc") as tree:
            drawn = tree.osg.emulate(seed=0)
        assert len(tree) == 5
        assert drawn.t.shape == ds.t.shape
        assert float(
            drawn.t.std("number").mean(skipna=False) / ds.t.std("number").mean()
        ) == pytest.approx(1, abs=0.15)
