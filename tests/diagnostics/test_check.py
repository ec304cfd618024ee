"""The check: its rows against their definitions, its calibration, its power and its inputs."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xosg
from xosg._diagnostics import check, groups, report, statistics
from xosg._diagnostics.statistics import Row
from xosg._diagnostics.survey import Survey
from xosg._ensemble import tidy
from xosg._state.state import FORMAT
from xosg.errors import InputError

SPACE = ["latitude", "longitude"]
ATTRS = {"method": "moments", "format": FORMAT}


@pytest.fixture(autouse=True)
def _few_groups(monkeypatch):
    monkeypatch.setattr(check, "_MOST_GROUPS", 12)


@pytest.fixture(scope="module")
def real():
    """Synthetic: 5 members of 20 days on 3 x 4 cells."""
    return xosg.tutorial.synthetic_ensemble(80, members=5, box=(0, 3, 40, 42), spacing=1, freq="6h")


@pytest.fixture(scope="module")
def fitted(real):
    return real.osg.fit()


@pytest.fixture(scope="module")
def found(real, fitted):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(check, "_MOST_GROUPS", 12)
        return fitted.osg.check(real, seed=0)


def faults(result):
    return dict(result.verdict[result.verdict != "ok"].to_series())


def scaled(members, factor):
    mean = members.mean("number")
    return (members - mean) * factor + mean


def variances(members):
    survey = Survey.of(tidy.ensemble(members))
    sample = statistics.sample(survey, survey.members[0])
    held = groups.collected(survey.sources[0], sample)[:, None]
    return {
        row.name: value.item() for row, value in statistics.measured(held, survey, sample.pairs)
    }


def pooled(members):
    return members.var("number", ddof=1).mean().item()


def test_rows_match_their_definitions():
    ds = xosg.tutorial.synthetic_ensemble(
        730, members=4, box=(0, 2, 40, 41), spacing=1, freq="12h", dtype="float64"
    )
    u, speed = ds.u10, np.hypot(ds.u10, ds.v10)
    by_step = np.sort(u.var("number", ddof=1).mean(SPACE))
    area = u.weighted(np.cos(np.radians(u.latitude))).mean(SPACE)
    ranges = u.coarsen(time=2).max() - u.coarsen(time=2).min()
    squares = np.square(u - u.mean("number")).values.reshape(2920, -1)
    expected = {
        "single steps of u10": pooled(u),
        "quietest tenth of u10": by_step[:73].mean(),
        "most uncertain tenth of u10": by_step[-73:].mean(),
        "monthly means of u10": pooled(u.coarsen(time=60, boundary="trim").mean()),
        "seasonal means of u10": pooled(u.coarsen(time=182, boundary="trim").mean()),
        "annual means of u10": pooled(u.mean("time")),
        "area means of u10": pooled(area),
        "monthly area means of u10": pooled(area.coarsen(time=60, boundary="trim").mean()),
        "gradients of u10": (3 * pooled(u.diff("latitude")) + 4 * pooled(u.diff("longitude"))) / 7,
        "step-to-step change of u10": pooled(u.diff("time")),
        "tails of u10": np.sort(squares, axis=0)[-29:].mean(),
        "variance in time of u10": u.var("time").mean().item(),
        "daily range of u10": pooled(ranges),
        "annual mean daily range of u10": pooled(ranges.mean("time")),
        "single steps of wind speed": pooled(speed),
        "annual means of wind speed": pooled(speed.mean("time")),
    }
    rows = variances(ds)
    assert {name: rows[name] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_changes_and_days_cross_no_gap(real):
    gappy = real.drop_isel(time=range(8, 12))
    whole = gappy.u10.reindex(time=real.time)
    rows, days = variances(gappy), gappy.u10.coarsen(time=4)
    assert rows["step-to-step change of u10"] == pytest.approx(pooled(whole.diff("time")), 1e-4)
    assert rows["daily range of u10"] == pytest.approx(pooled(days.max() - days.min()), 1e-4)


def test_speed_and_range_are_found_by_name_level_and_units(real):
    daily = real.isel(time=slice(None, None, 4)).drop_attrs()
    u, v = daily.u10.assign_attrs(units="m/s"), (3.6 * daily.v10).assign_attrs(units="km/h")
    levels = xr.Dataset({"ua": u, "va": v, "tasmax": u, "tasmin": v}).expand_dims(level=[850, 500])
    rows = variances(levels)
    speed, difference = np.hypot(u, daily.v10), u - daily.v10
    assert rows["single steps of wind speed (ua_500, va_500)"] == pytest.approx(pooled(speed), 1e-4)
    assert rows["daily range of tasmax_850 and tasmin_850"] == pytest.approx(
        pooled(difference), 1e-4
    )
    assert not [name for name in variances(daily.rename(u10="uvb", v10="vvb")) if "speed" in name]


@given(st.integers(2, 400), st.integers(8, 60))
def test_chance_leaves_about_one_sound_row_in_fifty_outside_its_range(freedom, count):
    draws = np.random.default_rng(freedom).chisquare(freedom, (2000, count + 1))
    ratio, low, high = check.ratio_and_range(draws[:, 0], draws[:, 1:])
    assert 0.003 < np.mean((ratio < low) | (ratio > high)) < 0.04


def test_with_many_groups_the_range_is_that_of_chi_squared():
    draws = np.random.default_rng(0).chisquare(18, (1, 20_000))
    expected = [2, *np.sqrt(18 / stats.chi2.isf([0.01, 0.99], 18))]
    np.testing.assert_allclose(np.ravel(check.ratio_and_range(np.r_[4.5], draws)), expected, 0.02)


def test_a_ratio_near_one_is_ok_however_narrow_its_range():
    ratios = [0.94, 0.96, 1.04, 1.06, 1.3, np.nan]
    numbers = np.array([ratios, [0.999] * 6, [1.001] * 4 + [1.4] * 2])
    rows = [Row("own", str(ratio)) for ratio in ratios]
    verdicts = report.of(rows, numbers, ATTRS, str).verdict.values.tolist()
    assert verdicts == ["too low", "ok", "ok", "too high", "ok", "ok"]


@pytest.mark.parametrize("history", [True, False])
def test_a_states_own_members_pass(fitted, history):
    state = fitted if history else fitted.osg.drop_history()
    results = [state.osg.check(fitted.osg.emulate(4, seed=seed), seed=seed) for seed in range(6)]
    assert np.mean([result.verdict != "ok" for result in results]) <= 0.05
    assert ("about the data's mean and spread" in results[0].notes) != history


def test_new_dates_allow_for_the_noise_in_the_mean_of_a_few_members(real):
    """With no signal, members drawn about the mean of three vary 4/3 as much in time as they do."""
    noise = real.u10.copy(data=np.random.default_rng(0).normal(size=real.u10.shape))[:3]
    state = noise.osg.fit()
    seen, unseen = (
        own.osg.check(noise, seed=0).sel(statistic="variance in time of u10")
        for own in (state, state.osg.drop_history())
    )
    np.testing.assert_allclose([seen.ratio, unseen.ratio], np.sqrt(4 / 3), rtol=0.03)
    assert (seen.verdict, unseen.verdict) == ("too high", "ok")
    assert "denoise=True" in seen.advice.item()
    denoised = state.osg.emulate(20, seed=0, denoise=True).u10
    np.testing.assert_allclose(denoised.var("time").mean(), noise.var("time").mean(), rtol=0.1)


def test_halved_anomalies_of_one_variable_are_found(real, fitted, found):
    result = fitted.osg.check(real.assign(v10=scaled(real.v10, 0.5)), seed=0)
    factors = (result.ratio / found.ratio).where(result.measure != "variance in time")
    linear = ~result.measure.str.contains("range|variance")
    np.testing.assert_allclose(factors[linear & (result.field == "v10")], 2, rtol=1e-3)
    assert faults(result)["single steps of v10"] == "too high"
    assert "single steps of u10" not in faults(result)


def test_quiet_steps_are_not_blamed_for_the_noise_of_a_few_members(real):
    """At one point, the steps where four members happen to agree are far below the true spread."""
    point = real.u10.isel(latitude=0, longitude=0, number=slice(4))
    steady = point + 5 * np.random.default_rng(0).normal(size=point.shape)
    row, state = "quietest tenth of u10", steady.osg.fit()
    assert row not in faults(state.osg.check(steady, seed=0))
    calm = scaled(steady, xr.DataArray(np.r_[[0.1] * 16, [1] * 64], dims="time"))
    assert faults(state.osg.check(calm, seed=0))[row] == "too high"


def test_maps_that_are_too_grainy_are_found(real):
    """The state has seen noise at each point that the real members lack."""
    smooth = real.u10.mean(SPACE) + 0.05 * real.u10
    noise = np.random.default_rng(0).normal(size=smooth.shape) * 0.02
    result = (smooth + noise).osg.fit().osg.check(smooth, seed=0)
    assert faults(result)["gradients of u10"] == "too high"
    assert "single steps of u10" not in faults(result)


def test_a_state_of_format_2_is_found_too_grainy_for_smoother_members():
    with xosg.open_state(Path(__file__).parents[1] / "fixtures" / "format2_moments.nc") as state:
        own = state.osg.emulate(seed=0)
        result = state.osg.check((own + own.mean(SPACE)) / 2, seed=0)
    gradients = result.isel(statistic=result.measure == "gradients")
    np.testing.assert_allclose(gradients.ratio, 2, rtol=0.1)
    assert (gradients.verdict == "too high").all()
    assert gradients.advice.str.contains("Fit again").all()


def test_the_papers_method_makes_downscaled_maps_grainy(data):
    ds = xr.load_dataset(data / "bccaq_annual.nc").isel(lat=slice(8), lon=slice(8))
    result = ds.osg.fit(method="paper").osg.check(ds, seed=0)
    assert faults(result)["gradients of tg_mean"] == "too high"


def test_the_papers_method_misses_the_annual_means_of_era5(data):
    ds = xr.load_dataset(data / "era5_members_point.nc")[["air_temperature"]]
    result = ds.osg.fit(method="paper").osg.check(ds, seed=0)
    row = result.sel(statistic="annual means of air_temperature")
    assert row.verdict == "too low"
    assert 'method="moments"' in row.advice.item()


def test_other_forms_of_the_same_members_give_the_same_report(real, fitted, found):
    other = real.assign(u10=(real.u10 * 3.6).assign_attrs(units="km/h"), extra=real.u10)
    other = other.reindex(latitude=[39.0, 40, 41, 42]).rename(number="run", time="valid_time")
    result = fitted.osg.check(other.transpose("longitude", ...).chunk(valid_time=30), seed=0)
    xr.testing.assert_allclose(result.ratio, found.ratio, rtol=1e-4)


def test_part_of_the_variables_points_and_steps(real, fitted):
    part = real.v10.where(real.longitude > 0)[:, :, :2].copy()
    part[1, 7, 0, 2] = np.nan
    result = fitted.osg.check(part, seed=0)
    assert set(result.field.values) == {"v10"}
    assert result.notes == (
        "The data lack u10. It covers 6 of the 12 points fitted. Steps with missing values are "
        "left out (1)."
    )
    assert result.ratio.sel(statistic="single steps of v10") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["moments", "paper"])
def test_new_dates_of_a_mosaic_in_another_calendar(real, method):
    ds = real.convert_calendar("noleap")
    tree = ds.isel(time=slice(50)).osg.fit_mosaic(2, method=method)
    result = tree.osg.check(ds.isel(time=slice(40, None), number=slice(3)), seed=0)
    assert (result.members, result.steps) == (3, 40)
    assert result.notes.endswith("mean." if method == "paper" else "mean and spread.")
    assert result.ratio.sel(statistic="single steps of u10") == pytest.approx(1, abs=0.2)


def test_rain_with_dry_spells_and_a_field_with_no_spread(real):
    rain = (real.u10 - real.u10.mean()).clip(0).drop_attrs().assign_attrs(units="mm")
    ds = xr.Dataset({"tp": rain, "fixed": 0 * real.u10.drop_attrs() + 0.1})
    result = ds.osg.fit().osg.check(ds, seed=0)
    assert set(result.field.values) == {"tp"}
    assert "quietest tenth of tp" not in faults(result)
    assert np.isfinite(result[["ratio", "low", "high"]].to_array()).all()


def test_a_large_state_is_sampled_and_says_so(real, monkeypatch):
    monkeypatch.setattr(groups, "_GROUP_WORK", 5000)
    monkeypatch.setattr(statistics, "HELD_VALUES", 2000)
    result = real.osg.fit_mosaic(2).osg.check(real, seed=0)
    for words in (f"last {result.steps} steps", "6 of the 12 points", "a sample of"):
        assert words in result.notes
    assert result.steps < 80
    assert result.ratio.sel(statistic="single steps of u10") == pytest.approx(1, abs=0.15)


def energy(members):
    return (np.hypot(members.u10, members.v10) ** 3).coarsen(time=8).mean()


@pytest.mark.parametrize("given_values", [10**6, 1])
def test_a_users_statistics_take_the_place_of_the_others(real, fitted, given_values, monkeypatch):
    monkeypatch.setattr(check, "_GIVEN_VALUES", given_values)

    def spoiling(members):
        members["u10"] *= 0
        return members.u10

    own = {"none": spoiling, "energy": energy, "site": lambda m: m.v10.where(m.longitude == 1)}
    halved = scaled(real, 0.5)
    result = fitted.osg.check(halved, own, 0)
    assert result.statistic.values.tolist() == list(own)
    expected = np.sqrt(pooled(energy(fitted.osg.emulate(60, seed=1))) / pooled(energy(halved)))
    assert result.ratio[1] == pytest.approx(expected, rel=0.05)
    assert result.verdict.values.tolist() == ["ok", "too high", "too high"]
    assert ("a few members at a time" in result.notes) == (given_values == 1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m: m.speed, "'mine' failed on real members: AttributeError.*given a Dataset of"),
        (lambda m: m.u10.mean("number"), "'mine' does not keep the member dimension"),
        (lambda m: m.u10[:2], "'mine' does not keep the member dimension: from 5 members"),
        (lambda m: m.u10.values, "'mine' returned ndarray"),
        (lambda m: m.u10.sel(time=slice("2030", None)), "'mine' has no value"),
        ("mean", "dict of one or more names and functions"),
    ],
)
def test_a_statistic_that_cannot_be_used_is_named(real, fitted, function, message):
    with pytest.raises(InputError, match=message):
        fitted.osg.check(real, statistics={"mine": function})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign_coords(latitude=ds.latitude + 20), "share no point"),
        (lambda ds: ds.rename(u10="a", v10="b"), "are needed"),
        (lambda ds: ds.isel(time=slice(None, None, 2)), "time step of the data is 12 hours"),
        (lambda ds: ds.where(ds.number > 0), "Every step of the data has stray missing"),
        (lambda ds: ds.mean("number"), "no member dimension"),
    ],
)
def test_real_members_that_do_not_fit_are_refused(real, fitted, change, message):
    with pytest.raises(InputError, match=message):
        fitted.osg.check(change(real))


def made_up(ratios, names=None):
    rows = [Row("own", name) for name in names or map(str, range(len(ratios)))]
    numbers = np.array([ratios, *np.outer([0.9, 1.1], np.ones(len(ratios)))])
    return report.of(rows, numbers, ATTRS, str)


def test_the_table_has_the_worst_faults_first_each_with_its_sentence():
    result = made_up([1.0, 1.2, 0.004], ["fine", "<b>wide</b>", "narrow"])
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert lines[0] == "xosg check: 2 faults in 3 statistics"
    assert lines[2] == "narrow 0.004 0.90 to 1.10 too low"
    assert lines[3].startswith("The uncertainty of this statistic is understated. Fit the")
    assert [line.split()[0] for line in lines if " to 1.10" in line][1:] == ["<b>wide</b>", "fine"]
    assert "&lt;b&gt;wide" in result._repr_html_()
    assert "is overstated" in result._repr_html_()


def test_a_long_table_is_cut_but_shows_each_kind_of_fault():
    said = repr(made_up([0.5] * 30 + [1.2] + [1.0] * 20))
    assert "too high" in said
    assert "Not shown: 7 more with faults and 20 ok. to_dataframe() gives" in said


def test_the_report_is_a_dataset_in_every_other_way(found, tmp_path):
    found.to_netcdf(tmp_path / "check.nc")
    pd.testing.assert_frame_equal(
        xr.load_dataset(tmp_path / "check.nc").to_dataframe(), found.to_dataframe(), check_like=True
    )
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert "in 1 statistic\n" in repr(found.isel(statistic=0))
    assert "in 0 statistics\n" in repr(found.isel(statistic=[]))
    for other in (found[["ratio"]], xr.concat([found, found], "run"), found.isnull()):
        assert repr(other).startswith("<xarray.")
        assert "xr-" in other._repr_html_()
