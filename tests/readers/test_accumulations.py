"""Totals since a start become the amounts from which they were summed."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._cli.arguments import parse
from xosg._ensemble import tidy
from xosg._readers.accumulations import deaccumulated
from xosg.errors import InputError, XosgWarning

pytestmark = pytest.mark.filterwarnings("error::xosg.errors.XosgWarning")
HOUR = np.timedelta64(1, "h")


def rain(steps=24, seed=0):
    values = np.random.default_rng(seed).gamma(2, 1, (3, steps, 3, 4))
    coords = {
        "number": range(3),
        "time": pd.date_range("2020-01-01 06:00", periods=steps, freq="6h"),
    }
    coords |= {"lat": [1.0, 2, 3], "lon": [1.0, 2, 3, 4]}
    return xr.Dataset({"tp": (tuple(coords), values, {"units": "mm"})}, coords)


def summed(amounts, bucket=10**6):
    total = amounts.tp.values.copy()
    for step in range(total.shape[1]):
        total[:, step] += total[:, step - 1] * bool(step % bucket)
    return amounts.assign(tp=amounts.tp.copy(data=total))


@given(st.integers(2, 9) | st.just(100), st.booleans(), st.integers(0, 99))
def test_totals_that_start_again_on_any_schedule(bucket, with_starts, seed):
    amounts = rain(30, seed)
    totals = summed(amounts, bucket)
    if with_starts:
        totals.coords["init"] = (
            "time",
            totals.time.values[np.arange(30) // bucket * bucket] - 6 * HOUR,
        )
    np.testing.assert_allclose(deaccumulated(totals, "tp", None).tp, amounts.tp)


def test_a_restart_after_a_dry_day_shows_no_fall():
    amounts = rain()
    amounts.tp[:, 8:12] *= 0.01
    np.testing.assert_allclose(deaccumulated(summed(amounts, 4), "tp", None).tp, amounts.tp)


def test_only_running_totals_are_found_and_files_are_joined_first(tmp_path):
    amounts = rain()
    data = summed(amounts).assign(t2m=(280 + amounts.tp).assign_attrs(units="K"))
    data["e"] = -data.tp.assign_attrs(units="m of water equivalent")
    for part in (0, 1):
        data.isel(time=slice(12 * part, 12 * part + 12)).to_netcdf(tmp_path / f"{part}.nc")
    found = xosg.open_ensemble(tmp_path, deaccumulate=True)
    assert found.tp.chunks
    assert {*found.coords} == {*data.coords}
    xr.testing.assert_allclose(found, data.assign(tp=amounts.tp, e=-amounts.tp))


@pytest.mark.parametrize("start", [True, False])
def test_a_first_total_of_many_steps_is_left_out(start):
    amounts = rain()
    later = summed(amounts).isel(time=slice(9, None))
    if start:
        later.coords["init"] = amounts.time.values[0] - 6 * HOUR
    with pytest.warns(XosgWarning, match="1 steps are left out.*open the step before"):
        np.testing.assert_allclose(deaccumulated(later, True, None).tp, amounts.tp[:, 10:])


@pytest.mark.parametrize("first", [0, np.nan, 3])
def test_a_table_is_differenced_along_its_leads_less_lead_0(first, tmp_path):
    amounts = [rain(5, seed).rename(time="step") for seed in (0, 1)]
    starts = xr.DataArray(pd.date_range("2020-01-01", periods=2, freq="12h"), dims="time")
    table = xr.concat(amounts, starts).assign_coords(step=np.arange(5) * 6 * HOUR)
    table.tp[:, :, 0] = 0
    totals = table.copy(data={"tp": table.tp.values.cumsum(2)})
    totals.tp[:] += np.nan_to_num(first)
    totals.tp[:, :, 0] = first
    totals.to_netcdf(tmp_path / "a.nc")
    found = xosg.open_ensemble(tmp_path, deaccumulate=True)
    np.testing.assert_allclose(found.tp, table.tp[:, :, 1:])


def test_bounds_give_the_periods():
    amounts = rain(6)
    totals = summed(amounts, 2)
    starts = totals.time.values[np.arange(6) // 2 * 2] - 6 * HOUR
    totals["time_bnds"] = ("time", "nv"), np.column_stack([starts, totals.time])
    with pytest.warns(XosgWarning, match="periods of 6 to 12 hours, and many hold the one before"):
        tidy.ensemble(totals)
    np.testing.assert_allclose(tidy.ensemble(deaccumulated(totals, True, None)).data.tp, amounts.tp)


def test_steps_that_lengthen_are_warned_of():
    totals = summed(rain()).isel(time=[0, 1, 2, 3, 5, 7, 9])
    with pytest.warns(XosgWarning, match="periods of 6 to 12 hours, but"):
        tidy.ensemble(deaccumulated(totals, "tp", None))


def test_packing_leaves_no_negative_rain():
    totals = summed(rain())
    totals.tp[:, 5] = totals.tp[:, 4] - 1e-4
    assert deaccumulated(totals, True, None).tp.min() == 0


@pytest.mark.parametrize(
    ("data", "which", "message"),
    [
        (rain(), True, r"None of \['tp'\] looks like a running total"),
        (rain(), "tp", "so it is no running total"),
        (rain(), ["pr"], r"names \['pr'\], but the variables are \['tp'\]"),
        (rain(1), "tp", "there is only one"),
    ],
)
def test_what_is_no_running_total_is_refused(data, which, message):
    with pytest.raises(InputError, match=message):
        deaccumulated(data, which, None)


@pytest.mark.filterwarnings("ignore::xosg.errors.ShortRecordWarning")
def test_totals_over_another_step_are_no_mean_for_a_state():
    state, mean = rain().osg.fit(modes=1), rain().mean("number", keep_attrs=True)
    assert state.osg.emulate(2, mean=mean, at=mean).tp.shape == (2, 24, 3, 4)
    daily = mean.resample(time="1D").sum(keep_attrs=True)
    with pytest.raises(InputError, match="a total over 1 day, but .* totals over 6 hours"):
        state.osg.emulate(2, mean=daily, at=daily)


def test_real_totals_since_the_start(data):
    path = data / "seas5_korea_jan2017.nc"
    totals, amounts = (
        xosg.open_ensemble(path).load(),
        xosg.open_ensemble(path, deaccumulate=True).load(),
    )
    (time,) = totals[tidy.ensemble(totals).time].dims
    xr.testing.assert_equal(amounts.t2m, totals.t2m)
    assert amounts.tp.min() >= 0
    for name in ("tp", "e"):
        np.testing.assert_allclose(amounts[name].sum(time), totals[name].isel({time: -1}), 5e-3)


@pytest.mark.parametrize(
    ("words", "which"),
    [
        ("a.nc --deaccumulate", True),
        ("--deaccumulate a.nc", True),
        ("--deaccumulate tp a.nc", ["tp"]),
    ],
)
def test_the_flag_may_come_before_the_files(words, which):
    found = parse(f"fit {words} -o state.nc".split())
    assert (found["files"], found["deaccumulate"]) == (["a.nc"], which)


def test_files_of_totals_are_fitted_on_a_cluster(tmp_path):
    distributed, amounts = pytest.importorskip("distributed"), rain(30)
    for name, part in {"a.nc": slice(9), "b.nc": slice(9, None)}.items():
        summed(amounts).isel(time=part).to_netcdf(tmp_path / name)
    data = pickle.loads(pickle.dumps(xosg.open_ensemble(tmp_path, deaccumulate=True)))
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.Client(n_workers=1, threads_per_worker=1, processes=False, **local):
        state = data.isel(time=slice(20)).osg.fit(modes=2)
        state = data.isel(time=slice(20, None)).osg.update(state)
    np.testing.assert_allclose(state.tp_mean, amounts.tp.mean("number"))
