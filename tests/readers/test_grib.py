"""What GRIB's messages say of themselves: their product, and the period that they cover."""

import itertools

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xosg
from xosg._coords.times import Timeline
from xosg._ensemble import meaning, tidy
from xosg._ensemble.layout import Layout
from xosg.errors import InputError, XosgWarning

pytestmark = pytest.mark.filterwarnings("error::xosg.errors.XosgWarning")
GRID = {"Ni": 2, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
for corner, lat, lon in (("First", 21, 40), ("Last", 20, 41)):
    GRID[f"latitudeOf{corner}GridPointInDegrees"] = lat
    GRID[f"longitudeOf{corner}GridPointInDegrees"] = lon
VALUES = np.random.default_rng(0).gamma(2, 1, (3, 6, 2, 2))
NCEP = {"deleteLocalDefinition": 1, "centre": "kwbc"}


def add(path, values, edition=2, start="2024-01-01", **keys):
    message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    dated = {"paramId": 130} if edition == 1 else {}
    dated |= {"dataDate": int(start.replace("-", "")), "dataTime": 0, "bitsPerValue": 24}
    for key, value in (GRID | dated | keys).items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, values.ravel())
    with open(path, "ab") as file:
        eccodes.codes_write(message, file)
    eccodes.codes_release(message)


def add_forecast(path, values, template, **keys):
    for step, own in enumerate(values[:2]):
        add(path, own, **NCEP, productDefinitionTemplateNumber=template, **keys, step=6 * step)


@pytest.mark.parametrize("files", [["a", "a", "a"], ["z", "avg", "spr"]])
def test_a_derived_forecast_is_left_out(files, tmp_path):
    for number in range(3):
        add_forecast(tmp_path / files[0], VALUES[number], 1, number=number)
    add_forecast(tmp_path / files[1], VALUES.mean(0), 2, derivedForecast=0)
    add_forecast(tmp_path / files[2], VALUES.std(0), 2, derivedForecast=2)
    with pytest.warns(XosgWarning, match="no members, and are left out: the mean .*the spread"):
        np.testing.assert_allclose(xosg.open_ensemble(tmp_path).t, VALUES[:, :2], atol=1e-5)
    if "avg" in files:
        np.testing.assert_allclose(xosg.open_ensemble(tmp_path / "avg").t, VALUES.mean(0)[:2], 1e-5)
        with pytest.raises(InputError, match="ensemble mean and spread of t, and no members"):
            xosg.open_ensemble([tmp_path / "avg", tmp_path / "spr"])


def test_the_reanalysis_is_not_taken_for_member_0(tmp_path):
    fields = [("oper", "an", 0, VALUES[2]), ("enda", "es", 0, VALUES.std(0))]
    for stream, kind, number, values in [*fields, *(("enda", "an", n, VALUES[n]) for n in (0, 1))]:
        keys = {"localDefinitionNumber": 1, "marsStream": stream, "marsType": kind}
        keys |= {"numberOfForecastsInEnsemble": 10 * (stream == "enda"), "number": number}
        for day in (0, 1):
            add(tmp_path / "a", values[day], 1, f"2024-01-0{day + 1}", **keys)
    with pytest.warns(XosgWarning, match="the reanalysis or deterministic run and the spread"):
        np.testing.assert_allclose(xosg.open_ensemble(tmp_path).t, VALUES[:2, :2], atol=1e-5)


def test_a_forecast_with_no_number_is_the_control(tmp_path):
    add_forecast(tmp_path / "control", VALUES[0], 0)
    for number in (1, 2):
        add_forecast(tmp_path / "perturbed", VALUES[number], 1, number=number)
    with pytest.warns(XosgWarning, match="taken for the control, member 0"):
        np.testing.assert_allclose(xosg.open_ensemble(tmp_path).t, VALUES[:, :2], atol=1e-5)


def add_month(path, values, start, month, number, how):
    hours = ((month + 1).to_timestamp() - pd.Timestamp(start)) // pd.Timedelta("1h")
    if how == "range":
        keys = {"productDefinitionTemplateNumber": 11, "number": number, "stepType": "avg"}
        keys["stepRange"] = f"{hours - 24 * month.days_in_month}-{hours}"
        return add(path, values, 2, start, **NCEP, **keys)
    keys = {"localDefinitionNumber": 16, "verifyingMonth": 100 * month.year + month.month}
    keys |= {"marsStream": "msmm", "marsType": "fcmean", "number": number}
    add(path, values, 1, start, **keys, timeRangeIndicator=10, P1=hours // 256, P2=hours % 256)


@pytest.mark.parametrize("how", ["named", "range"])
@pytest.mark.parametrize("starts", [["2024-01-01"] * 2, ["2024-01-01", "2023-12-25"]])
def test_monthly_means_are_dated_by_their_own_months(how, starts, tmp_path):
    months = pd.period_range("2024-01", periods=3, freq="M")
    for number, start in enumerate(starts):
        for step, month in enumerate(months):
            add_month(tmp_path / "a.grib", VALUES[number, step], start, month, number, how)
    data = xosg.open_ensemble(tmp_path)
    np.testing.assert_array_equal(data.valid_time, months.to_timestamp())
    np.testing.assert_allclose(data.to_dataarray()[0], VALUES[:2, :3], atol=1e-5)
    if how == "named" and starts[0] == starts[1]:
        late = xr.load_dataset(tmp_path / "a.grib", indexpath="", decode_timedelta=True)
        with pytest.warns(XosgWarning, match="January's on 1 February.*open_ensemble"):
            tidy.ensemble(late)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(("starts", "shape"), [(["01", "03"], (2, 4)), (["01", "02"], (2, 2, 2))])
def test_monthly_means_of_several_starts(starts, shape, apart, tmp_path):
    for number, index, lead in np.ndindex(2, 2, 2):
        month = pd.Period(f"2024-{starts[index]}") + lead
        own = VALUES[number, 2 * index + lead]
        add_month(
            tmp_path / f"a{index}{lead}"[: 1 + 2 * apart],
            own,
            f"2024-{starts[index]}-01",
            month,
            number,
            "named",
        )
    found = xosg.open_ensemble(tmp_path).t.transpose("number", *["time"] * (len(shape) > 2), ...)
    np.testing.assert_allclose(found, VALUES[:2, :4].reshape(*shape, 2, 2), atol=1e-5)


def add_bucket(path, number, first, last, how="accum", start="2024-01-01"):
    keys = {"productDefinitionTemplateNumber": 11, "number": number, "parameterCategory": 1}
    keys |= {"parameterNumber": 8 if how == "accum" else 7, "stepType": how}
    values = {"accum": np.sum, "avg": np.mean, "max": np.max}[how](VALUES[number, first:last], 0)
    add(path, values, 2, start, **NCEP, **keys, stepRange=f"{3 * first}-{3 * last}")


@pytest.mark.parametrize(
    ("how", "bucket", "apart"), [("accum", 2, True), ("avg", 2, False), ("accum", 6, False)]
)
def test_buckets_become_the_amount_of_each_step(how, bucket, apart, tmp_path):
    for number, step in np.ndindex(2, 6):
        add_bucket(tmp_path / f"f{step * apart}", number, step - step % bucket, step + 1, how)
    with pytest.warns(XosgWarning, match=r"periods of 3 to \d+ hours.*deaccumulate=\['\w+'\]"):
        (name,) = tidy.ensemble(xosg.open_ensemble(tmp_path)).names
    data = xosg.open_ensemble(tmp_path, deaccumulate=[name] if apart else True)
    np.testing.assert_allclose(data[name], VALUES[:2], atol=1e-4)
    found = tidy.ensemble(data)
    if apart:
        alone = tidy.ensemble(xosg.open_ensemble(tmp_path / "f3"))
        fitted = Timeline.of(found.calendar, found.timestamps)
        with pytest.warns(XosgWarning, match="period of 6 hours, but the state's step is 3 hours"):
            meaning.warn_of_longer_periods(Layout.of(found), fitted, alone)
        with pytest.warns(XosgWarning, match="1 steps are left out, the first at 2024-01-01 12"):
            later = xosg.open_ensemble(tmp_path / "f[345]", deaccumulate=True)
        np.testing.assert_allclose(later[name], VALUES[:2, 4:], atol=1e-4)


@pytest.mark.parametrize("starts", [["2024-01-01"], ["2024-01-01", "2024-01-02"]])
def test_rain_that_lacks_lead_0_beside_a_variable_that_has_it(starts, tmp_path):
    for start, number, step in itertools.product(starts, (0, 1), range(3)):
        path, keys = tmp_path / f"f{step}", {"productDefinitionTemplateNumber": 1, "number": number}
        add(path, VALUES[number, step], 2, start, **NCEP, **keys, step=12 * step)
        if step:
            add_bucket(path, number, 0, 4 * step, start=start)
    found = xosg.open_ensemble(tmp_path, deaccumulate=True).transpose(..., "latitude", "longitude")
    assert found.t.shape == found.tp.shape
    amounts = found.tp.isel(time=-1) if starts[1:] else found.tp
    wanted = [VALUES[:2, :4].sum(1), VALUES[:2, 4:].sum(1)]
    np.testing.assert_allclose(
        amounts.transpose(..., "number", "latitude", "longitude"), wanted, 1e-4
    )


def test_the_maxima_of_buckets_cannot_be_split(tmp_path):
    for number, step in np.ndindex(2, 4):
        add_bucket(tmp_path / "a", number, step - step % 2, step + 1, "max")
    data = xosg.open_ensemble(tmp_path)
    with pytest.warns(XosgWarning, match="Select the steps that have one length of period"):
        (name,) = tidy.ensemble(data).names
    assert len(tidy.ensemble(data.isel(step=data[f"{name}_period"].values == 6)).timestamps) == 2
    with pytest.raises(InputError, match="cannot be split"):
        xosg.open_ensemble(tmp_path, deaccumulate=name)


def test_two_periods_that_end_together_are_not_passed_over(tmp_path):
    for number in (0, 1):
        for first, last in ((0, 1), (1, 2), (0, 2)):
            add_bucket(tmp_path / "a.grib", number, first, last)
    with pytest.raises(InputError, match="filter_by_keys={'startStep': 0}"):
        xosg.open_ensemble(tmp_path / "a.grib")
    xr.load_dataset(tmp_path / "a.grib", filter_by_keys={"startStep": 0}).to_netcdf(tmp_path / "b")
    amounts = xosg.open_ensemble(tmp_path / "b", deaccumulate=True)
    np.testing.assert_allclose(amounts.tp, VALUES[:2, :2], atol=1e-4)
