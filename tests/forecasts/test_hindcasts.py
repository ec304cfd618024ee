import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import assert_same_parameters
from hindcasts import AR1, assert_same_sums, hindcasts

import xosg
from xosg.errors import InputError

BY_START = {"start": "time"}


@pytest.fixture(scope="module")
def table():
    return hindcasts(3)


@pytest.fixture(scope="module")
def pooled(table):
    return table.osg.fit()


def test_the_sums_are_those_within_each_start(table, pooled):
    a = (table.t2m - table.t2m.mean("number")).values[..., ::-1, :].reshape(6, 3, 40, 4)
    np.testing.assert_array_equal(pooled.sum_pairs, [3 * 39, 3 * 38])
    lagged = (a[:, :, 1:] * a[:, :, :-1]).mean(axis=0).sum(axis=(0, 1))
    np.testing.assert_allclose(pooled.sum_point_lagged[0], lagged)
    np.testing.assert_allclose(
        5 * pooled.sum_lead_spread[:, 0] ** 2, (a**2).sum(axis=0).reshape(-1, 4)
    )
    assert "t2m_mean" not in pooled
    rows = pooled.osg.summary().rows
    assert rows["members"] + rows["leads"] == ["6 in 3 starts", "1 to 40 steps of 1 day"]
    assert rows["starts"][0].endswith("in Jan, Feb, Mar")


def cds(ds):
    ds = ds.rename(time="forecast_reference_time", step="forecast_period")
    hours = ds.forecast_period.values / np.timedelta64(1, "h")
    return ds.assign_coords(forecast_period=("forecast_period", hours, {"units": "hours"}))


def climpred(ds):
    ds = ds.drop_vars("valid_time").rename(time="init", step="lead", number="member")
    ds = ds.assign_coords(init=ds.init.values, lead=("lead", np.arange(1, 41), {"units": "days"}))
    return ds.transpose("init", "lead", "member", ...)


def end_to_end(ds):
    flat = ds.stack(row=["time", "step"], create_index=False).drop_vars("step")
    return flat.swap_dims(row="valid_time").rename(time="init")


@pytest.mark.parametrize("layout", [cds, climpred, end_to_end, lambda ds: ds.isel(time=[2, 0, 1])])
def test_every_layout_gives_the_same_state_and_gets_its_own_back(table, pooled, layout):
    given = layout(table)
    assert_same_sums(given.osg.fit(), pooled)
    expected = layout(table.osg.enlarge(6, pooled, seed=1))
    xr.testing.assert_allclose(given.osg.enlarge(6, pooled, seed=1), expected)


@pytest.mark.parametrize("units", ["months", "years"])
def test_leads_may_be_months_or_years(table, units):
    given = climpred(table).isel(lead=slice(10))
    given["lead"] = given.lead.assign_attrs(units=units)
    given = given.assign_coords(init=[2001, 2002, 2003]) if units == "years" else given
    state = given.osg.fit(axes={"start": "init"})
    assert state.osg.summary().rows["leads"] == [f"1 to 10 steps of 1 {units[:-1]}"]
    drawn = given.osg.enlarge(4, state, seed=0)
    xr.testing.assert_identical(drawn.init, given.init)
    assert abs(drawn.t2m - given.t2m.mean("member")).isel(lead=0).max() < 0.8


def test_starts_add_in_any_order_with_any_members(table, tmp_path):
    parts = [table.isel(time=[i], number=slice(n)) for i, n in enumerate((6, 4, 5))]
    whole = xr.concat(parts, "time", coords="different", compat="equals", join="outer").osg.fit()
    assert whole.forecast_members.values.tolist() == [6, 4, 5]
    assert float(whole.sum_steps) * 5 == pytest.approx(40 * (5 + 3 + 4))
    # The first is fitted as a record in time, and turns out to be one forecast of several.
    parts[2].osg.fit().osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as first:
        updated = parts[1].osg.update(parts[0].osg.update(first, overlap="skip")).load()
    a, b, c = (part.osg.fit(axes=BY_START) for part in parts)
    for other in (updated, xosg.merge([b, c, a]), xosg.merge([p.osg.fit() for p in parts])):
        assert_same_sums(other, whole)
    assert_same_parameters(updated, whole, 1e-5)


def test_a_record_of_forecasts_is_pooled_when_a_start_overlaps_it(table, pooled):
    first, second, third = (table.isel(time=i) for i in range(3))
    records = table.isel(time=[0, 2]).osg.fit(), first.osg.update(third.osg.fit())
    assert [len(record.t2m_mean) for record in records] == [80, 80]
    assert_same_sums(second.osg.update(records[0]), pooled)
    assert_same_sums(xosg.merge([second.osg.fit(), records[1]]), pooled)


def test_a_splice_that_cannot_be_avoided_is_told(table):
    state = table.isel(time=0).osg.fit(history=False)
    with pytest.warns(xosg.errors.XosgWarning, match="spliced"):
        table.isel(time=1).osg.update(state, overlap="skip")


def test_a_start_is_added_only_once(table, pooled):
    with pytest.raises(InputError, match="The start 2001-02-01 00:00 of the block is in the state"):
        table.isel(time=1).osg.update(pooled)
    first = table.isel(time=[0, 1]).osg.fit()
    with pytest.raises(InputError, match="2 starts, 2001-01-01 .* in the state already"):
        xosg.merge([pooled, first])
    assert_same_sums(table.osg.update(first, overlap="skip"), pooled)


def test_starts_that_make_one_record_stay_so_unless_asked(table):
    apart = table.isel(step=slice(10))
    assert apart.osg.fit().sizes["valid_time"] == 30
    assert apart.osg.fit(axes=BY_START).forecast_start.size == 3
    uneven = apart.where((apart.number < 4) | (apart.time > apart.time[0]))
    assert uneven.osg.fit().forecast_members.values.tolist() == [4, 6, 6]


def test_a_forecast_that_does_not_say_its_start_begins_at_the_first_lead(table, pooled):
    last = table.isel(time=2, drop=True).swap_dims(step="valid_time").drop_vars("step")
    state = table.isel(time=[0, 1]).osg.fit()
    assert_same_sums(last.osg.update(state), pooled)
    with pytest.warns(xosg.errors.XosgWarning, match="taken to start at 2001-03-06"):
        last.isel(valid_time=slice(5, None)).osg.update(state)


def test_shorter_forecasts_may_be_padded(table):
    padded = table.where((table.step < table.step[25]) | (table.time > table.time[0]))
    padded = padded.assign_coords(time=pd.date_range("2001", periods=3, freq="12h"))
    state = padded.drop_vars("valid_time").osg.fit()
    assert float(state.sum_steps) == 105
    drawn = padded.drop_vars("valid_time").osg.enlarge(6, state, seed=0)
    xr.testing.assert_equal(drawn.isnull(), padded.drop_vars("valid_time").isnull())


@pytest.mark.parametrize("layout", ["padded", "along members"])
def test_time_lagged_members_are_one_ensemble(table, layout):
    whole = table.isel(time=0).drop_vars("valid_time")
    day = np.timedelta64(1, "D")
    late = whole.isel(number=slice(3, None), step=slice(2, None))
    late = late.assign_coords(time=late.time + 2 * day, step=late.step - 2 * day)
    parts = [whole.isel(number=slice(3), step=slice(38)), late]
    if layout == "padded":
        lagged = xr.concat(parts, "time", coords="different", compat="equals", join="outer")
    else:
        lagged = xr.concat(parts, "number", coords=["time"])
    state = lagged.osg.fit()
    np.testing.assert_allclose(state.t2m_mean, whole.t2m.mean("number")[2:38])
    drawn = lagged.osg.enlarge(4, seed=0)
    assert drawn.t2m.notnull().sum() == 4 * 36 * 4


@pytest.mark.parametrize(
    "part",
    [
        lambda ds, i: ds,
        lambda ds, i: ds.isel(step=slice(35 + i)),
        lambda ds, i: ds.isel(number=slice(4 + i)).swap_dims(step="valid_time").drop_vars("step"),
        lambda ds, i: ds.isel(number=slice(4 + i), step=slice(20)),
    ],
    ids=["alike", "other leads", "other members by valid time", "other members across gaps"],
)
def test_a_file_for_each_start(table, tmp_path, part):
    parts = [part(table.isel(time=i), i) for i in range(3)]
    for i, one in enumerate(parts):
        one.to_netcdf(tmp_path / f"{i}.nc")
    with xosg.open_ensemble(tmp_path) as opened:
        assert_same_sums(opened.osg.fit(), xosg.merge([one.osg.fit() for one in parts]))


@pytest.mark.parametrize("offset", [0, 0.3])
def test_memory_within_a_forecast_is_learned(offset):
    table = hindcasts(8, 40, 64, offset=offset).isel(step=slice(6, None))
    drawn = table.isel(time=0).osg.enlarge(300, table.osg.fit(), seed=0).t2m
    a = (drawn - drawn.mean("number")) / drawn.std("number")
    lagged = float((a * a.shift(step=1)).mean())
    assert lagged == pytest.approx(offset + (1 - offset) * AR1, abs=0.04)
    rho = offset + (1 - offset) * AR1 ** np.abs(np.subtract.outer(range(58), range(58)))
    assert float(a.mean("step").std()) == pytest.approx(np.sqrt(rho.mean()), rel=0.13)


@pytest.mark.parametrize("name", ["state.nc", "state.zarr"])
def test_a_mosaic_of_forecasts_is_saved_and_updated(name, tmp_path):
    table = xr.concat([hindcasts(3, seed=i) for i in range(2)], "longitude", coords="minimal")
    table = table.assign_coords(longitude=np.arange(4.0))
    tree, last = table.isel(time=[0, 1]).osg.fit_mosaic(2), table.isel(time=2, number=slice(4))
    tree.osg.save(tmp_path / name)
    with xosg.open_state(tmp_path / name) as opened:
        xr.testing.assert_equal(last.osg.enlarge(3, opened, 0), last.osg.enlarge(3, tree, 0))
        updated = last.osg.update(opened)
        xr.testing.assert_allclose(
            last.osg.enlarge(3, updated, 0), last.osg.enlarge(3, last.osg.update(tree), 0)
        )
    assert updated.osg.summary().rows["members"] == ["4 in 1 start", "6 in 2 starts"]


def test_a_save_loses_no_start_and_takes_a_larger_forecast(table, tmp_path):
    path = tmp_path / "state.nc"
    table.isel(time=[0, 1], number=slice(4)).osg.fit().osg.save(path)
    with xosg.open_state(path) as opened:
        state = opened.load()
    table.isel(time=0, step=slice(9)).pipe(later, 3).osg.update(state).osg.save(path)
    assert not list(tmp_path.glob("*replaced*"))
    with pytest.raises(xosg.errors.StateError, match="1 start that this state lacks"):
        table.isel(time=0, step=slice(9)).pipe(later, 5).osg.update(state).osg.save(path)


def later(forecast, days):
    return forecast.drop_vars("valid_time").assign_coords(
        time=forecast.time + pd.Timedelta(days=days)
    )


def test_what_cannot_be_pooled_is_refused(table, pooled, ds):
    with pytest.raises(InputError, match="cannot pool forecasts"):
        table.osg.fit(method="paper")
    with pytest.raises(InputError, match="give each a number of its own"):
        table.isel(number=[0]).osg.fit()
    with pytest.raises(InputError, match="does not name a coordinate of dates"):
        table.osg.fit(axes={"start": "step"})
    with pytest.raises(InputError, match="single record in time"):
        xosg.merge([pooled, table.isel(step=slice(10)).osg.fit(history=False)])
    with pytest.raises(InputError, match="time step of the start 2005-01-01 00:00 is 2 days"):
        hindcasts(1, first="2005").isel(step=slice(0, None, 2)).osg.update(pooled)
