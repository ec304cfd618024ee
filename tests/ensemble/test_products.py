"""An ensemble's statistics are known by what their files say, and by their values."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._ensemble import products, tidy
from xosg.errors import InputError, XosgWarning

STATISTICS = {
    "mean": lambda x: x.mean(1),
    "median": lambda x: np.median(x, 1),
    "minimum": lambda x: x.min(1),
    "maximum": lambda x: x.max(1),
    "spread": lambda x: x.std(1),
    "spread, divisor R - 1": lambda x: x.std(1, ddof=1),
    "spread, squared": lambda x: x.var(1),
}


def members(kind, count=6, seed=0, points=40):
    """(time, member, field, point)"""
    random = np.random.default_rng(seed)
    values = random.normal(size=(4, count, 1, points)) + 3 * random.normal(size=(4, 1, 1, points))
    return {"kelvin": 280 + values, "wind": values, "rain": np.maximum(values - 1, 0) ** 2}[kind]


def said(values):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            products.check_values(values[:3], lambda: values[-1:], ["x"], "number")
        except (InputError, XosgWarning) as error:
            return error


@pytest.mark.parametrize("kind", ["kelvin", "wind", "rain"])
@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_statistic_among_the_members_is_found(kind, statistic):
    real = members(kind)
    found = said(np.insert(real, 2, STATISTICS[statistic](real), axis=1).round(3))
    assert f"the one at 2 is the {statistic.partition(',')[0]} of the others." in str(found)
    assert isinstance(found, InputError) == statistic.startswith("spread")


def test_the_mean_and_spread_of_more_members_than_are_there_and_other_units():
    real = members("kelvin", 30)
    both = np.stack([real.mean(1), real.std(1)], axis=1)
    assert "drop_isel({'number': [30, 31]})" in str(said(np.concatenate([real, both], axis=1)))
    assert "at 6 is the spread" in str(said(np.concatenate([real[:, :5], both], axis=1)))
    real[:, 3] -= 273.15
    assert "at 3 is far from the others" in str(said(real))


@given(st.sampled_from(["kelvin", "wind", "rain"]), st.integers(3, 12), st.integers(0, 999))
def test_true_members_pass_though_the_control_starts_at_their_mean(kind, count, seed):
    real = members(kind, count, seed)
    real[:3, 0] = real[:3, 1:].mean(1)
    assert said(real) is None


def test_models_with_biases_of_their_own_are_members():
    assert said(members("kelvin", 5) + 30 * np.arange(5)[:, None, None]) is None


def test_a_spread_at_a_single_site(ds):
    site = ds.u10.isel(latitude=0, longitude=0).drop_vars("number")
    data = xr.concat([site, site.std("number", keep_attrs=True)], "number")
    with pytest.raises(InputError, match=r"at 5 is the spread.*drop_isel\({'number': \[5\]}\)"):
        data.osg.fit()
    state = data.drop_isel({"number": [5]}).osg.fit()
    np.testing.assert_allclose(state.u10_mean, site.mean("number"), atol=1e-5)


@pytest.fixture
def small(ds):
    return ds[["u10"]].isel(time=slice(6), latitude=slice(2), longitude=slice(3), number=slice(3))


@pytest.mark.parametrize(
    ("attrs", "left_out"),
    [
        ({"history": "Mon: cdo -O -f nc -ensstd1 a.nc b.nc c.nc"}, True),
        ({"cell_methods": "time: mean realization: standard_deviation"}, True),
        ({"long_name": "Ensemble spread of wind"}, True),
        ({"GRIB_dataType": "es"}, True),
        ({"history": "cdo sellevel,10 ensmean.nc b.nc", "cell_methods": "time: mean"}, False),
    ],
)
def test_a_file_that_says_it_is_a_statistic_is_left_out(small, attrs, left_out, tmp_path):
    for number in range(3):
        small.u10.isel(number=number, drop=True).assign_attrs(
            attrs if not number else {}
        ).to_netcdf(tmp_path / f"{number}.nc")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(xosg.open_ensemble(tmp_path).u10, small.u10[int(left_out) :])
    assert any("left out" in str(w.message) and "0.nc" in str(w.message) for w in seen) == left_out


def test_a_member_that_is_labelled_as_a_statistic(small):
    small["number"] = ["gep01", "geavg", "gep02"]
    with pytest.raises(InputError, match=r"\['geavg'\] .* ds.drop_isel\({'number': \[1\]}\)"):
        tidy.ensemble(small)
    assert tidy.ensemble(small.drop_isel({"number": [1]})).labels == ["gep01", "gep02"]


@pytest.mark.parametrize("names", [["u_r1", "u_r2", "u_r10"], ["u_CanESM", "u_MIROC", "u_EC"]])
def test_members_that_are_variables(small, names):
    bare = small.u10.drop_attrs(deep=False).assign_attrs(units="m/s")
    ds = xr.Dataset({name: bare.isel(number=i, drop=True) for i, name in enumerate(names)})
    with pytest.raises(InputError, match="and so on are members") as error:
        tidy.ensemble(ds)
    advice = error.value.advice.partition(", fit ")[2].partition(". Otherwise")[0]
    found = tidy.ensemble(eval(advice, {"ds": ds}))
    assert (found.labels, found.data.u.units) == (names, "m/s")
    np.testing.assert_array_equal(found.data.u, small.u10)


def test_a_spread_in_an_update_is_counted_as_it_was_given(early, later):
    later.u10[0] = later.u10[1:].std("number")
    with pytest.raises(InputError, match="the one at 4 is the spread"):
        later.isel(number=slice(None, None, -1)).osg.update(early)


def test_a_mean_and_a_spread_that_are_swapped(state, ds):
    mean, spread = (ds.isel(time=[0]).reduce(of, "number") for of in (np.mean, np.std))
    mean.u10.attrs["GRIB_dataType"], spread.u10.attrs["GRIB_dataType"] = "em", "es"
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        state.osg.emulate(1, mean=mean, spread=spread)
        assert not seen
        state.osg.emulate(1, mean=spread, spread=mean.copy(data=abs(mean)))
    assert [str(w.message).partition(",")[0] for w in seen] == [
        "u10 of mean= is an ensemble's spread",
        "u10 of spread= is an ensemble's mean",
    ]


def test_quantiles_are_not_offered_as_members(small):
    with pytest.raises(InputError, match="no member dimension") as error:
        tidy.ensemble(small.quantile([0.1, 0.5, 0.9], "number"))
    assert "axes" not in error.value.advice
    with pytest.raises(InputError, match=r"\['90%'\] .* are statistics"):
        tidy.ensemble(small.assign_coords(number=["a", "b", "90%"]))
