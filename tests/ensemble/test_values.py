"""Values and units as users bring them."""

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_model

from xosg._coords.units import conversion
from xosg.errors import InputError, XosgWarning


@pytest.mark.parametrize("lazy", [False, True])
def test_cells_always_missing_are_left_out(ds, lazy):
    sea = (ds.longitude + ds.latitude < 48).transpose("latitude", ...)
    masked = ds.where(sea).chunk(time=30) if lazy else ds.where(sea)
    state = masked.isel(time=slice(60, None)).osg.update(masked.isel(time=slice(60)).osg.fit())
    assert_same_model(state, ds.osg.fit(sea))
    np.testing.assert_array_equal(state.osg.emulate(1).u10[0, 0].notnull(), sea)


def test_masks_that_differ_give_their_common_part(ds):
    ds["u10"], ds["v10"] = ds.u10.where(ds.longitude > -4), ds.v10.where(ds.latitude > 40)
    with pytest.warns(
        XosgWarning, match=r"different masks \(u10 72, v10 70 points\); the 63 in common"
    ):
        assert ds.osg.fit().osg.emulate(1).u10.shape[2:] == (7, 9)


def test_a_variable_missing_everywhere_is_named(ds):
    with pytest.raises(InputError, match=r"sst is missing everywhere.*variables="):
        ds.assign(sst=ds.u10 * np.nan).osg.fit()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_stray_missing_values_are_an_error_or_a_gap(ds, lazy, bad):
    expected = ds.drop_isel(time=[10, 70]).osg.fit()
    ds.v10[1, 10, 2, 3:5] = ds.v10[0, 70, 0, 0] = bad
    ds = ds.chunk(time=32) if lazy else ds
    with pytest.raises(
        InputError,
        match='v10 has 3 missing or infinite values, the first at 2014-01-02 06:00.*missing="skip"',
    ):
        ds.osg.fit()
    with pytest.warns(XosgWarning, match="2 steps are skipped"):
        assert_same_model(ds.osg.fit(missing="skip"), expected)


@pytest.mark.parametrize("cells", [0, slice(None)])
def test_cells_missing_only_at_first_are_not_taken_for_land(ds, cells):
    expected = ds.isel(time=slice(9, None)).osg.fit()
    ds.u10[:, :9, cells] = np.nan
    with pytest.raises(InputError, match="the first at 2014-01-01 00:00"):
        ds.osg.fit()
    with pytest.warns(XosgWarning, match="9 steps are skipped"):
        assert_same_model(ds.osg.fit(missing="skip"), expected)


def test_a_block_with_no_whole_step_changes_nothing(later, early):
    with pytest.raises(InputError, match="No step is whole.*fit a new state without them"):
        later.where(later.number != 2).osg.update(early)
    with pytest.warns(XosgWarning, match="36 steps are skipped"):
        xr.testing.assert_identical((later * np.nan).osg.update(early, missing="skip"), early)


@pytest.mark.parametrize("marginal", ["tukey_h", "tukey_gh"])
def test_zero_spread_gives_the_mean(ds, marginal):
    still = (ds.time.dt.hour < 9) | (ds.latitude == 42)
    ds = ds.where(~still, ds.isel(number=0, drop=True) + 0.1).assign(
        flat=xr.full_like(ds.u10, 273.15)
    )
    drawn = ds.osg.fit(marginal=marginal).osg.emulate(20, seed=0)
    assert np.isfinite(drawn.to_dataarray()).all()
    assert (drawn.flat == np.float32(273.15)).all()
    assert abs(drawn.u10 - ds.u10[0]).where(still).max() == 0
    assert float(
        drawn.u10.var("number", ddof=1).mean() / ds.u10.var("number", ddof=1).mean()
    ) == pytest.approx(1, abs=0.05)


def test_the_papers_method_stays_finite_without_spread(ds):
    drawn = (
        ds.assign(flat=xr.full_like(ds.u10, 2)).osg.fit(method="paper", modes=4).osg.emulate(seed=0)
    )
    assert np.isfinite(drawn.u10).all()
    assert (drawn.flat == 2).all()


@pytest.mark.parametrize(
    ("found", "wanted", "scale", "offset"),
    [
        *(
            (text, "m s**-1", 1, 0)
            for text in ("m s-1", "m/s", "ms-1", "m s^-1", "m.s-1", "[m/s]", "ms**-1")
        ),
        ("knots", "m s-1", 1852 / 3600, 0),
        ("kt", "m s-1", 1852 / 3600, 0),
        *(
            (text, "K", 1, 273.15)
            for text in ("°C", "degC", "deg C", "degrees_Celsius", "Celsius", "C")
        ),
        ("mb", "Pa", 100, 0),
        ("millibars", "hPa", 1, 0),
        ("m of water equivalent", "mm", 1000, 0),
        ("kg m-2 s-1", "kg/m2/day", 86400, 0),
        ("m2 s-2", "m**2 s**-2", 1, 0),
        ("%", "(0 - 1)", 0.01, 0),
        ("~", "~", 1, 0),
        ("no such unit", "no such unit", 1, 0),
        (None, "K", 1, 0),
    ],
)
def test_units_are_read_as_climate_files_mean_them(found, wanted, scale, offset):
    assert conversion("x", found, wanted) == pytest.approx((scale, offset), rel=1e-12)


def test_a_later_block_is_converted(later, early, state):
    later["u10"] = (later.u10 * 3600 / 1852).assign_attrs(units="knots")
    later["v10"].attrs = {}
    assert_same_model(later.osg.update(early), state)
    later["v10"].attrs = {"units": "K"}
    with pytest.raises(
        InputError, match=r"v10 of the block is in 'K', which cannot be converted to 'm s\*\*-1'"
    ):
        later.osg.update(early)


def test_a_spread_converts_without_the_offset(ds):
    kelvin = (ds.u10 + 280).assign_attrs(units="K").rename("t")
    celsius = (kelvin - 273.15).assign_attrs(units="°C")
    found = celsius.isel(time=slice(60, None)).osg.update(kelvin.isel(time=slice(60)).osg.fit())
    np.testing.assert_allclose(found.t_mean, kelvin.mean("number"), atol=1e-3)
    np.testing.assert_allclose(found.t_spread, kelvin.std("number", ddof=1), atol=1e-3)


def test_pint_quantified_input(ds, early, later, state):
    import pint_xarray  # noqa: F401

    ds, later = (x.drop_attrs().pint.quantify(u10="m/s", v10="m/s") for x in (ds, later))
    quantified = later.pint.to(u10="km/h")
    assert_same_model(quantified.osg.update(early), state)
    assert_same_model(ds.osg.fit(), state)


def test_integers_are_taken_as_numbers(ds):
    counts = (ds * 1000).round().astype("int16")
    assert_same_model(counts.osg.fit(), counts.astype("float32").osg.fit())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, r"\['moments', 'paper'\]"),
        ({"marginal": "t"}, "tukey_gh"),
        ({"order": -1}, "order is a whole number"),
        ({"modes": 2.5}, "modes is a whole number"),
        ({"threshold": 2}, "least eigenvalue"),
        ({"block": "soon"}, "not a frequency"),
        ({"missing": "fill"}, "'raise', 'skip'"),
        ({"variables": ["w10"]}, r"\['w10'\] are needed, but the data have \['u10', 'v10'\]"),
        ({"axes": {"level": "x"}}, "keys among"),
    ],
)
def test_bad_options_say_what_is_allowed(ds, options, message):
    with pytest.raises(InputError, match=message):
        ds.osg.fit(**options)


def test_netcdfs_own_fill_value_is_missing(ds):
    ds.u10[2, 50, 3, 3] = 9.96921e36
    with pytest.raises(InputError, match="u10 has 1 missing"):
        ds.osg.fit()


def test_data_opened_without_decoding_are_unpacked(ds, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 3.0, "_FillValue": -32767}
    ds.where(ds.latitude < 47).to_netcdf(tmp_path / "in.nc", encoding=dict.fromkeys(ds, packing))
    raw, decoded = (xr.load_dataset(tmp_path / "in.nc", mask_and_scale=m) for m in (False, True))
    assert_same_model(raw.osg.fit(), decoded.osg.fit())


def test_units_may_be_a_number(ds):
    assert ds.u10.assign_attrs(units=1).osg.fit().osg.emulate(1).u10.units == "1"


def test_a_direction_gives_a_warning(ds):
    with pytest.warns(XosgWarning, match="Fit the two components"):
        ds.u10.assign_attrs(standard_name="wind_from_direction").osg.fit()


def test_an_empty_member_is_not_met_with_advice_to_skip(ds):
    with pytest.raises(InputError, match="drop any member that is empty"):
        ds.where(ds.number != 3).osg.fit()
