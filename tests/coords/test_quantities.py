"""What a variable is, as decided from its name and attributes."""

import pytest

from xosg._coords import cf, quantities
from xosg.errors import XosgWarning


@pytest.mark.parametrize(
    ("name", "attrs", "total"),
    [
        ("tp", {"units": "m"}, True),
        ("tp", {"units": "mm/day"}, False),
        ("e", {"units": "m of water equivalent"}, True),
        ("rain", {}, True),
        ("pr", {"units": "mm"}, True),
        ("pr", {"units": "kg m-2 s-1"}, False),
        ("x", {"units": "kg m-2", "standard_name": "precipitation_amount"}, True),
        ("x", {"units": "J m**-2", "long_name": "Surface solar radiation downwards"}, True),
        ("x", {"units": "m", "long_name": "terrain height"}, False),
        ("pwat", {"units": "kg m-2", "long_name": "Precipitable water"}, False),
        ("tcrw", {"units": "kg m-2", "long_name": "Total column rain water"}, False),
        ("sd", {"units": "m of water equivalent", "long_name": "Snow depth"}, False),
        ("u10", {"units": "m s**-1"}, False),
        ("t2m", {}, False),
        ("ewss", {"units": "N m**-2 s"}, True),
        ("x", {"units": "J m-2", "long_name": "Time-integrated dissipation"}, True),
        ("x", {"units": "kg m-2", "GRIB_stepType": "accum"}, True),
        ("x", {"units": "s", "type_of_statistical_processing": "Accumulation"}, True),
        ("x", {"units": "1", "GRIB_stepType": "accum", "cell_methods": "area: mean"}, True),
        ("x", {"units": "W m-2", "GRIB_stepType": "accum"}, False),
        ("x", {"units": "K", "cell_methods": "area: mean valid_time: sum (interval: 1 h)"}, True),
        ("x", {"units": "kg", "cell_methods": "area: time: sum"}, True),
        ("x", {"units": "kg", "cell_methods": "time: mean area: sum"}, False),
        ("x", {"units": "kg", "cell_methods": "time: mean (comment: time: sum)"}, False),
    ],
)
def test_totals_are_told_from_rates_and_stores(name, attrs, total):
    assert quantities.is_total(name, attrs) == total
    assert quantities.is_total(name, cf.described(name, attrs, "time")) == total


@pytest.mark.parametrize(
    ("name", "attrs", "difference"),
    [
        ("t", {"standard_name": "air_temperature_anomaly"}, True),
        ("t", {"standard_name": "dew_point_depression"}, True),
        ("t", {"standard_name": "air_temperature standard_error"}, True),
        ("t", {"cell_methods": "time: range within days time: mean over days"}, True),
        ("t", {"long_name": "2 metre temperature anomaly"}, True),
        ("t", {"long_name": "Diurnal range"}, True),
        ("tasAnom", {}, True),
        ("t", {"long_name": "Change in near-surface air temperature"}, True),
        ("t", {"long_name": "Temperature relative to 1850-1900"}, True),
        ("tas_anom", {"standard_name": "air_temperature"}, True),
        ("tas_anom", {"units_metadata": "temperature: on_scale"}, False),
        ("t", {"long_name": "Anomaly-corrected temperature"}, False),
        ("t", {"long_name": "Medium-range temperature, bias corrected"}, False),
        ("t", {"long_name": "temperature bias-adjusted for climate change"}, False),
    ],
)
def test_a_difference_has_no_offset_whichever_side_says_so(name, attrs, difference):
    kept = cf.described(name, attrs | {"units": "K"}, "time")
    assert kept["units_metadata"].endswith("difference" if difference else "on_scale")
    offset = 0 if difference else 273.15
    assert quantities.conversion("x", {"units": "degC"}, kept, "") == (1, offset)
    assert quantities.conversion(name, attrs | {"units": "degC"}, kept, "") == (1, offset)
    assert quantities.conversion("x", kept, {"units": "degC"}, "") == (1, -offset)


@pytest.mark.parametrize(
    ("name", "attrs", "bounds"),
    [
        ("cape", {"units": "J/kg", "standard_name": "a_name_of_next_year"}, (0, None)),
        ("x", {"standard_name": "stratiform_snowfall_amount"}, (0, None)),
        ("x", {"units": "%", "standard_name": "high_type_cloud_area_fraction"}, (0, 100)),
        ("x", {"units": "m", "long_name": "Total precipitation"}, (0, None)),
        ("cc", {"units": "(0 - 1)"}, (0, 1)),
        ("ws", {"units": "knots"}, (0, None)),
        ("prcp", {"units": "mm/day"}, (0, None)),
        ("rr", {"units": "K"}, (None, None)),
        ("ws", {}, (None, None)),
        (
            "sf",
            {"units": "m2 s-1", "standard_name": "ocean_barotropic_streamfunction"},
            (None, None),
        ),
        ("pr", {"units": "mm/day", "long_name": "Precipitation anomaly"}, (None, None)),
        ("x", {"standard_name": "tendency_of_specific_humidity"}, (None, None)),
        ("u10", {"units": "m s-1", "standard_name": "eastward_wind"}, (None, None)),
    ],
)
def test_bounds_follow_from_any_of_the_names(name, attrs, bounds):
    assert quantities.natural_bounds(name, cf.described(name, attrs, "time")) == bounds


def test_cell_methods_reach_the_state_and_the_members(ds):
    ds = ds.isel(time=slice(8))
    ds.u10.attrs["cell_methods"] = "time: maximum"
    ds.v10.attrs = {"units": "kg m-2", "GRIB_stepType": "accum"}
    state = ds.osg.fit(modes=2)
    drawn = state.osg.emulate(1)
    assert state.u10_mean.cell_methods == drawn.u10.cell_methods == "time: maximum"
    assert drawn.v10.cell_methods == "time: sum"


@pytest.mark.filterwarnings("error::xosg.errors.XosgWarning")
def test_an_anomaly_that_nothing_marks_is_noticed_when_it_gets_an_offset(ds):
    x = ds.u10.isel(latitude=slice(2), longitude=slice(2)).drop_attrs(deep=False).rename("x")
    state = x[:, :4].assign_attrs(units="K").osg.fit(order=0)
    later = x[:, 4:6].assign_attrs(units="degC")
    with pytest.warns(XosgWarning, match="x is about 2[678].*temperature: difference"):
        later.osg.update(state)
    with pytest.warns(XosgWarning, match="x is about 2[678]"):
        state.osg.emulate(1, mean=later.mean("number", keep_attrs=True))
    for right in (
        later.assign_attrs(units_metadata="temperature: difference"),
        later.copy(data=later - 273.15),
    ):
        assert abs(right.osg.update(state).x_mean[4:] - later.mean("number")).max() < 1e-3
