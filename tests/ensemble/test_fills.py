"""Values that are not values: declared missing in any way, or not declared at all."""

import re

import netCDF4
import numpy as np
import pytest
import xarray as xr
from builders import assert_same_model
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._ensemble import tidy
from xosg._ensemble.fills import FillScreen
from xosg.errors import InputError, XosgWarning


@pytest.fixture
def kelvin(ds):
    return (
        (ds.u10[..., :4, :4] + 280)
        .drop_attrs(deep=False)
        .assign_attrs(units="K")
        .to_dataset(name="t")
    )


def masked(values):
    values = values.copy()
    FillScreen("x", "the data", mask=True)(values)
    return np.isnan(values)


@pytest.mark.parametrize("fill", [-9999, -999.9, 999.9, 1e20, -1e34, 32767, -10272.15, 3e18, 0])
@pytest.mark.parametrize("where", [np.s_[7, 2, 0, 5], np.s_[7, :, 0, 5], np.s_[:, :, 0, :25]])
def test_fills_are_found_in_one_member_in_all_and_at_all_times(fill, where):
    values = np.random.default_rng(0).normal(280, 3, (20, 5, 1, 40)).astype("f4")
    values[where] = fill
    np.testing.assert_array_equal(masked(values), values == np.float32(fill))


@pytest.mark.parametrize("points", [1, 40])
@pytest.mark.parametrize("fill", [-9999, 999.9, 1e20])
def test_a_whole_step_of_fills_in_rain_is_found(fill, points):
    values = np.random.default_rng(0).gamma(0.1, 20, (20, 5, 1, points)).astype("f4")
    values[3] = fill
    np.testing.assert_array_equal(masked(values), values == np.float32(fill))


TAILS = {
    "showers": lambda r, n: r.gamma(0.03, 1, n) * (r.random(n) < 0.1),
    "drizzle": lambda r, n: r.gamma(0.03, 1, n),
    "evaporation": lambda r, n: -r.gamma(0.05, 1, n),
    "lognormal": lambda r, n: r.lognormal(0, 3, n),
    "student": lambda r, n: r.standard_t(3, n),
    "capped": lambda r, n: np.minimum(r.gamma(2, 1, n), 0.9999),
}


@pytest.mark.parametrize("name", TAILS)
@pytest.mark.parametrize("shape", [(2000, 2, 1, 1), (2000, 4, 1, 9), (100, 10, 1, 100)])
def test_heavy_tails_are_not_fills(name, shape):
    values = TAILS[name](np.random.default_rng(0), shape)
    for scale in (1e-5, 1, 1e4, 1e7):
        assert not masked((scale * values).astype("f4")).any()


@given(st.integers(0, 99), st.integers(1, 29), st.sampled_from([-9999, -99, 999, 1e20, 5e4]))
def test_the_verdict_does_not_depend_on_the_cut(seed, cut, fill):
    random = np.random.default_rng(seed)
    values = random.normal(size=(30, 4, 2, 12)) * random.lognormal(2, 2, (30, 1, 2, 1))
    values[random.random(values.shape) < 0.01] = fill
    parts = np.concatenate([masked(values[:cut]), masked(values[cut:])])
    np.testing.assert_array_equal(parts, masked(values))


VERBS = {
    "fit": lambda bad, good: bad.chunk(time=30).osg.fit(),
    "update": lambda bad, good: bad.osg.update(good.isel(time=[0]).osg.fit(), overlap="skip"),
    "mean": lambda bad, good: good.osg.fit(modes=2).osg.emulate(1, mean=bad.isel(number=2)),
    "spread": lambda bad, good: good.osg.fit(modes=2).osg.emulate(
        1, mean=good.isel(number=2), spread=bad.isel(number=2)
    ),
    "evaluate": lambda bad, good: good.osg.evaluate(bad),
    "describe": lambda bad, good: bad.osg.describe(),
    "cross_validate": lambda bad, good: bad.osg.cross_validate(),
    "basis": lambda bad, good: bad.isel(number=2).slepian.basis(),
    "project": lambda bad, good: bad.slepian.project(),
}


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_refuses_a_fill(kelvin, verb):
    bad = kelvin.copy(deep=True)
    bad.t[2, 50, 3, 3] = -9999
    with pytest.raises(InputError, match="t of .* holds -9999, far from its other values"):
        VERBS[verb](bad, kelvin)


@pytest.mark.parametrize("fill", [1e20, -10272.15])
def test_the_advice_on_a_fill_gives_the_clean_result(kelvin, fill):
    sea = kelvin.latitude < 46
    with pytest.raises(InputError) as error:
        (bad := kelvin.where(sea, fill)).osg.fit()
    bad.t.attrs["missing_value"] = float(re.search(r"missing_value=(\S+)\. ", str(error.value))[1])
    assert_same_model(bad.osg.fit(), kelvin.osg.fit(sea))


def test_a_fill_in_other_units_is_named_as_it_is_stored(kelvin):
    later = (kelvin.t[:, 60:] - 273.15).assign_attrs(units="degC")
    later[0, 0, 0, 0] = -99.9
    with pytest.raises(InputError, match=r"holds -99\.9,"):
        later.osg.update(kelvin.isel(time=slice(60)).osg.fit())


def test_a_value_within_a_declared_range_is_real(kelvin):
    kelvin.t[2, 50, 3, 3] = 9999
    state = kelvin.t.assign_attrs(valid_range=[0, 9999]).osg.fit(modes=2)
    np.testing.assert_allclose(state.t_mean, kelvin.t.mean("number"), rtol=1e-6)


def test_a_range_that_is_only_that_of_a_type_vouches_for_nothing(kelvin):
    kelvin.t[2, 50, 3, 3] = -9999
    with pytest.raises(InputError, match="holds -9999"):
        kelvin.t.assign_attrs(valid_range=[-32767, 32767]).osg.fit()


PACKED = {"dtype": "i2", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768}
DECLARED = {
    "valid_range": (330, {"valid_range": np.float32([200, 320])}, {}),
    "valid_min": (230, {"valid_min": 240.0}, {}),
    "valid_max as text": (330, {"valid_max": "320"}, {}),
    "packed range": (330, {"valid_range": np.int16([-20000, 20000])}, PACKED),
    "packed downwards": (330, {"valid_min": np.int16(-20000)}, PACKED | {"scale_factor": -0.002}),
    "unpacked range": (330, {"valid_range": np.float32([200, 320])}, PACKED),
    "two missing values": (330, {"missing_value": np.float32([230, 330])}, {}),
    "float64 on float32": (330.1, {"missing_value": 330.1}, {}),
    "missing value as text": (330, {"missing_value": "330.0"}, {}),
}
OPENERS = {
    "xarray": xr.open_dataset,
    "xosg": xosg.open_ensemble,
    "undecoded": lambda path: xr.load_dataset(path, mask_and_scale=False),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("name", DECLARED)
def test_all_that_cf_declares_missing_is_missing(kelvin, name, tmp_path):
    value, attrs, encoding = DECLARED[name]
    kelvin.t[2, 50, 3, 3] = value
    kelvin.to_netcdf(tmp_path / "t.nc", encoding={"t": encoding})
    with netCDF4.Dataset(tmp_path / "t.nc", "a") as file:
        file["t"].setncatts(attrs)
    for opener in OPENERS.values():
        with opener(tmp_path / "t.nc") as data:
            values = tidy.as_dataset(data).t.values
        assert np.argwhere(np.isnan(values)).tolist() == [[2, 50, 3, 3]]


def test_a_value_outside_the_valid_range_is_reported_as_missing(kelvin):
    kelvin.t[2, 50, 3, 3] = 330
    with pytest.raises(InputError, match="t has 1 missing"):
        kelvin.t.chunk(time=40).assign_attrs(valid_max=320).osg.fit(modes=2)


def test_a_range_that_arithmetic_has_outdated_is_not_a_mask(kelvin):
    celsius = (kelvin.t - 273.15).assign_attrs(valid_range=[150.0, 350.0])
    with pytest.warns(XosgWarning, match="outside its valid range, 150 to 350"):
        assert_same_model(celsius.osg.fit(), celsius.drop_attrs(deep=False).osg.fit())


@pytest.mark.parametrize("lazy", [False, True])
def test_skipping_makes_a_gap_of_a_step_with_a_fill(kelvin, lazy):
    expected = kelvin.drop_isel(time=[1, 70]).osg.fit()
    kelvin.t[2, 1, 3, 3], kelvin.t[:, 70] = 1e20, -999
    kelvin = kelvin.chunk(time=25) if lazy else kelvin
    with pytest.warns(XosgWarning, match="1 steps are skipped"):
        first = kelvin.isel(time=slice(60)).osg.fit(missing="skip")
    with pytest.warns(XosgWarning, match="1 steps are skipped"):
        assert_same_model(
            kelvin.isel(time=slice(60, None)).osg.update(first, missing="skip"), expected
        )


@pytest.mark.parametrize(("size", "method"), [(1e30, "moments"), (1e30, "paper")])
def test_values_that_are_all_huge_are_real_and_give_finite_members(ds, size, method):
    drawn = (size * ds.u10).osg.fit(method=method, modes=3).osg.emulate(10, seed=0).u10
    spreads = [x.astype(float).std("number", ddof=1).mean() for x in (drawn, size * ds.u10)]
    assert float(spreads[0] / spreads[1]) == pytest.approx(1, abs=0.15)
