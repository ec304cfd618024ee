"""Totals, directions and bounds: variables whose numbers need more than their face value."""

import warnings

import numpy as np
import pytest
import xarray as xr

from xosg.errors import ShortRecordWarning, XosgWarning


@pytest.fixture
def rain(ds):
    return (ds.u10 - ds.u10.median()).clip(min=0).drop_attrs(deep=False).rename("tp")


def said(data, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        data.osg.fit(modes=2, **options)
    return [str(w.message) for w in seen if w.category is not ShortRecordWarning]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("length", [96, 8])
def test_totals_are_recognised_and_the_remedy_gives_the_amounts(rain, length, sign):
    amounts = (sign * (rain + 0.5)).rename("e")
    totals = amounts.values.reshape(5, -1, length, 8, 10).cumsum(axis=2)
    scope = {"ds": amounts.copy(data=totals.reshape(amounts.shape)).to_dataset()}
    (message,) = said(scope["ds"].chunk(time=7))
    assert message.startswith("e looks like a total accumulated")
    exec(message[message.index("ds = ") :], scope)
    xr.testing.assert_allclose(scope["ds"].e, amounts[:, 1:], atol=1e-3)
    assert not said(scope["ds"])


def test_totals_are_recognised_at_one_site_and_in_a_later_block(rain):
    totals = rain.cumsum("time")
    assert said(totals[..., 3, 3].assign_attrs(units="m"))
    with pytest.warns(XosgWarning, match="tp looks like a total"):
        totals[:, 60:].osg.update(totals[:, :2].osg.fit(modes=2))


def test_rain_sunshine_and_trends_are_not_totals(ds, rain):
    steps = xr.DataArray(np.arange(96.0), dims="time")
    cloud = np.exp(0.1 * ds.u10.drop_attrs(deep=False))
    noise = rain.copy(data=np.random.default_rng(0).normal(size=rain.shape))
    for ordinary in (
        rain,
        cloud * steps.copy(data=np.tile([0, 0, 400, 700], 24)),
        cloud * np.sin(np.pi * steps / 4).clip(min=0),
        400 + 2 * steps + 0.1 * noise[:, 0].drop_vars("time") + 0 * noise,
        3 * steps + noise,
    ):
        assert not said(ordinary.rename("x").assign_coords(time=ds.time))


@pytest.mark.parametrize(
    ("name", "attrs", "circular"),
    [
        ("DD_10M", {}, True),
        ("wd100", {"units": "deg"}, True),
        ("x", {"units": "degrees_true"}, True),
        ("x", {"units": "radians", "long_name": "mean wave direction"}, True),
        ("x", {"long_name": "Wind Direction at hub height"}, True),
        ("fdir", {"units": "J m**-2"}, False),
        ("u", {"long_name": "wind in x direction"}, False),
        ("x", {"units": "degrees_C"}, False),
        ("x", {"units": "degrees", "long_name": "air temperature"}, False),
        ("sza", {"units": "degree"}, False),
    ],
)
def test_directions_are_known_by_units_and_names(rain, name, attrs, circular):
    messages = said(rain[:, :8].rename(name).assign_attrs(attrs))
    assert any("a direction" in message for message in messages) == circular


def test_era5_water_vapour_is_never_negative(rain):
    name = "lwe_thickness_of_atmosphere_mass_content_of_water_vapor"
    state = rain.rename("tcwv").assign_attrs(standard_name=name).osg.fit(modes=3)
    assert state.osg.emulate(20, seed=0).tcwv.min() == 0


@pytest.mark.parametrize(
    "change",
    [
        lambda rain: np.log(1e-4 * (rain + 1)),
        lambda rain: -1e-8 * rain,
        lambda rain: (1.1 + rain / 100).rename("tcc").assign_attrs(units="1"),
    ],
)
def test_a_bound_that_all_the_data_break_is_lifted(rain, change):
    with pytest.warns(XosgWarning, match="They are not applied"):
        state = (real := change(rain)).osg.fit(modes=3)
    drawn = state.osg.emulate(20, seed=0)[real.name]
    assert float(drawn.mean() / real.mean()) == pytest.approx(1, abs=0.05)


def test_a_dry_start_that_packing_left_negative_keeps_its_bound(rain):
    rain[:, :6] = -1e-9
    assert rain.osg.fit(modes=3).osg.emulate(20, seed=0).tp.min() == 0


@pytest.mark.parametrize(("units", "expected"), [("dbar", None), ("hPa", "air_pressure")])
def test_only_the_air_has_air_pressure(ds, units, expected):
    layered = ds.expand_dims(p=[10.0, 50.0])
    layered.p.attrs["units"] = units
    drawn = layered.osg.fit(modes=2).osg.emulate(1)
    assert (drawn.p.attrs.get("standard_name"), drawn.p.positive) == (expected, "down")


def test_a_temperature_difference_converts_with_no_offset(ds):
    attrs = {"units": "K", "units_metadata": "temperature: difference"}
    first = ds.u10[:, :60].assign_attrs(attrs).osg.fit(modes=2)
    state = ds.u10[:, 60:].assign_attrs(attrs, units="degC").osg.update(first)
    np.testing.assert_allclose(state.u10_mean, ds.u10.mean("number"), atol=1e-4)
