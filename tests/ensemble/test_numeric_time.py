"""Time held as numbers or text, and tables of starts and leads."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import assert_same_model

import xosg
from xosg._ensemble import tidy
from xosg.errors import InputError

HOURS = pd.date_range("2020-01-31 13:00", periods=24, freq="1h")
MONTHS = pd.date_range("2019-11-01", periods=24, freq="MS")
DAYS = pd.date_range("2020-02-20", periods=24)


@pytest.fixture
def small(ds):
    return ds.isel(time=slice(24), latitude=slice(2), longitude=slice(3))


def times_read(data):
    found = tidy.ensemble(data)
    return found.calendar.times(found.timestamps)


def days_since(origin):
    return ((HOURS - pd.Timestamp(origin)) / pd.Timedelta("1D")).values


def number(times, form):
    return times.strftime(form).astype(int).values


FORMS = {
    "icon": (number(HOURS, "%Y%m%d") + HOURS.hour / 24, "day as %Y%m%d.%f", HOURS),
    "cdo months": (number(MONTHS, "%Y%m") + 0.0, "month as %Y%m.%f", MONTHS),
    "months": (np.arange(24) + 10, "months since 2019-1-1", MONTHS),
    "years": (np.float32((np.arange(24) + 10) / 12), "years since 2019-01-01 00:00:00  ", MONTHS),
    "float32 days": (days_since("1850").astype("f4"), "days since 1850-01-01", HOURS),
    "float32 seconds": (np.float32(86400 * days_since("1970")), "seconds since 1970-01-01", HOURS),
    "zoned origin": (np.arange(24), "hours since 2020-01-31 15:00:00 +02:00", HOURS),
    "short unit": (np.arange(24), "hr since 2020-01-31 13:00", HOURS),
    "digits": (number(DAYS, "%Y%m%d"), None, DAYS),
    "digits with a fraction": (number(HOURS, "%Y%m%d") + HOURS.hour / 24, None, HOURS),
    "digits with hours": (number(HOURS, "%Y%m%d%H"), None, HOURS),
    "text": (np.array(HOURS.strftime("%Y-%m-%d_%H:%M:%S"), "S19"), None, HOURS),
}


@pytest.mark.parametrize("name", FORMS)
def test_times_are_the_same_however_they_are_held_and_opened(small, name, tmp_path):
    values, units, expected = FORMS[name]
    raw = small.assign_coords(time=("time", values, {"units": units} if units else {}))
    raw.to_netcdf(tmp_path / "a.nc")
    opened = [raw, xosg.open_ensemble(tmp_path / "a.nc")]
    if name in ("icon", "months", "float32 days"):
        raw.to_zarr(tmp_path / "a.zarr", zarr_format=2)
        opened.append(xosg.open_ensemble(tmp_path / "a.zarr"))
    if "float32" in name:
        opened.append(xr.load_dataset(tmp_path / "a.nc"))
    for data in opened:
        np.testing.assert_array_equal(times_read(data), expected)


def test_mid_months_of_the_iri_library_go_on_in_a_later_block(small):
    attrs = {"units": "months since 1960-01-01", "calendar": "360"}
    data = small.assign_coords(time=("time", np.arange(24, dtype="f4") + 0.5, attrs))
    state = data.isel(time=slice(9, None)).osg.update(data.isel(time=slice(9)).osg.fit())
    expected = xr.date_range("1960-01-16", periods=24, freq="30D", calendar="360_day")
    np.testing.assert_array_equal(state.time, expected)


@pytest.mark.parametrize(
    ("values", "units", "message"),
    [
        (np.float32(737_000 + np.arange(24) / 24), "days since 0001-01-01", "exact only to 1.5 h"),
        (np.float32(20200101 + np.arange(24)), "day as %Y%m%d.%f", "cannot be read as such dates"),
        (20200220.0 + np.arange(24), "day as %Y%m%d.%f", "cannot be read as such dates"),
        (np.arange(24), "fortnights since the flood", "fortnights since the flood"),
    ],
)
def test_times_that_cannot_be_read_are_refused_by_their_units(small, values, units, message):
    with pytest.raises(InputError, match=message):
        small.assign_coords(time=("time", values, {"units": units})).osg.fit()


@pytest.mark.parametrize(("units", "size"), [("hours", 3), ("h", 3), ("days", np.float32(0.125))])
def test_a_lead_with_units_gives_valid_times(small, units, size, tmp_path):
    forecast = small.rename(time="lead").assign_coords(
        lead=("lead", size * np.arange(24, dtype=type(size)), {"units": units}),
        init=small.time.values[0],
    )
    forecast.to_netcdf(tmp_path / "a.nc")
    for data in (xr.load_dataset(tmp_path / "a.nc"), xosg.open_ensemble(tmp_path / "a.nc")):
        np.testing.assert_array_equal(times_read(data), small.time)


def test_a_lead_in_months_gives_valid_times(small):
    seasonal = small.rename(time="forecastMonth").assign_coords(
        forecastMonth=np.arange(1, 25), forecast_reference_time=MONTHS[0]
    )
    np.testing.assert_array_equal(seasonal.osg.fit(modes=1).valid_time, MONTHS)


def test_times_that_are_a_little_off_are_told_to_be_rounded(small):
    ds = small.assign_coords(time=HOURS + pd.to_timedelta(np.arange(24) % 3 * 70, "s"))
    with pytest.raises(InputError, match="ds.time.dt.round"):
        ds.osg.fit()
    np.testing.assert_array_equal(
        ds.assign_coords(time=ds.time.dt.round("h")).osg.fit().time, HOURS
    )


def test_the_advice_on_another_calendar_works(small):
    state = (
        small.assign_coords(time=DAYS - pd.Timedelta("24D"))
        .convert_calendar("360_day", align_on="year")
        .osg.fit()
    )
    block = small.assign_coords(time=DAYS + pd.Timedelta("100D"))
    with pytest.raises(InputError) as error:
        block.osg.update(state)
    converted = eval("block." + re.search(r"convert_calendar\(.*\)", str(error.value))[0])
    assert (
        converted.osg.update(state).sizes["time"] == state.sizes["time"] + converted.sizes["time"]
    )


def test_levels_and_leads_are_not_offered_as_members(small):
    with pytest.raises(InputError, match="no member dimension") as error:
        small.mean("number").expand_dims(level=[850, 500]).osg.fit()
    assert "axes=" not in str(error.value)


def test_the_period_of_a_wave_is_no_lead(small, tmp_path):
    spectrum = small.drop_attrs().expand_dims(period=[5.0, 10.0])
    spectrum.period.attrs["units"] = "seconds"
    spectrum.to_netcdf(tmp_path / "a.nc")
    assert xosg.open_ensemble(tmp_path / "a.nc").sizes == spectrum.sizes


def test_a_variable_in_days_is_data_even_if_xarray_made_it_a_duration(small, tmp_path):
    frost = (
        abs(small.u10).drop_attrs(deep=False).assign_attrs(units="days").to_dataset(name="frost")
    )
    frost.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", decode_timedelta=True) as decoded:
        assert decoded.frost.dtype.kind == "m"
        assert_same_model(decoded.osg.fit(), frost.osg.fit())


def table(data, starts, leads):
    """Forecasts of the data's values, from these steps and for so many steps."""
    picks = xr.DataArray(np.add.outer(starts, np.arange(leads)), dims=("start", "step"))
    return (
        data.isel(time=picks)
        .drop_vars("time")
        .assign_coords(
            start=data.time.values[starts], step=data.time.values[:leads] - data.time.values[0]
        )
    )


def test_empty_cells_of_a_table_are_no_steps(small):
    padded = table(small, [0, 4, 8], 6)
    padded = padded.where(
        (padded.step < padded.step[4]) & (padded.start + padded.step > small.time[1])
    )
    assert_same_model(
        padded.drop_vars("time", errors="ignore").osg.fit(), small.isel(time=slice(2, 12)).osg.fit()
    )


def test_a_cell_that_only_some_members_lack_is_missing_data(small):
    forecasts = table(small, [0, 4, 8], 4).copy(deep=True)
    forecasts.u10[0, 1, 2] = np.nan
    with pytest.raises(InputError, match="u10 has 6 missing"):
        forecasts.osg.fit()


@pytest.mark.parametrize("files", ["one", "a start each", "a start and a lead each"])
def test_both_pieces_of_advice_on_overlapping_forecasts_work(small, files, tmp_path):
    whole = table(small[["u10"]], [0, 2, 4, 6], 3)
    whole["u10"] = whole.u10 + whole.start.dt.hour.astype("f4")
    parts = [whole] if files == "one" else [whole.isel(start=i) for i in range(4)]
    if "lead" in files:
        parts = [part.isel(step=i) for part in parts for i in range(3)]
    for i, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"{i}.nc")
    data = xosg.open_ensemble(tmp_path).transpose(*whole.u10.dims).load()
    with pytest.raises(InputError, match=r"ds.isel\(start=0\).*axes=\{'time': 'start'\}") as error:
        data.osg.evaluate(data)
    assert "drop_duplicates" not in str(error.value)
    np.testing.assert_array_equal(times_read(data.isel(start=0)), small.time[:3])
    first = data.isel(start=slice(3)).osg.fit(axes={"time": "start"})
    state = data.isel(start=[3], step=[2, 0, 1]).osg.update(first)
    np.testing.assert_allclose(state.u10_mean, whole.u10.mean("number"), atol=1e-5)
    scores = state.osg.emulate(seed=0).osg.evaluate(data, scores="spread", axes={"time": "start"})
    assert scores.field.values.tolist()[:3] == ["u10_0h", "u10_3h", "u10_6h"]


def test_forecasts_laid_end_to_end_are_told_to_choose_a_start(small):
    parts = [
        small.isel(time=slice(i, i + 6)).assign_coords(init=small.time.values[i]) for i in (0, 3)
    ]
    scope = {"ds": xr.concat(parts, "time", coords=["init"])}
    with pytest.raises(InputError, match="The forecasts overlap") as error:
        scope["ds"].osg.evaluate(scope["ds"])
    chosen = eval(re.search(r"ds\.isel.*\)", str(error.value))[0], scope)
    np.testing.assert_array_equal(chosen.osg.fit().time, small.time[:6])
