import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_parameters
from hypothesis import given
from hypothesis import strategies as st

import xosg
from xosg._state.extent import Extent
from xosg.errors import InputError, StateError


@pytest.mark.parametrize("method", ["moments", "paper"])
@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
def test_a_plain_round_trip_is_the_same_as_never_stopping(ds, method, engine, tmp_path):
    ds = ds.assign_coords(number=["r1", "r2", "r3", "r4", "r10i1"])
    ds.u10.encoding = {"dtype": "int16", "scale_factor": 1e-6}
    stopped = running = ds.isel(time=[0]).osg.fit(method=method, modes=4)
    for index, block in enumerate((slice(1, 50), slice(50, None))):
        path = tmp_path / f"state{index}"
        stopped.to_netcdf(path) if engine == "netcdf4" else stopped.to_zarr(path, zarr_format=2)
        with xr.open_dataset(path, engine=engine) as reopened:
            stopped = ds.isel(time=block).osg.update(reopened)
        running = ds.isel(time=block).osg.update(running)
    xr.testing.assert_identical(stopped, running)
    xr.testing.assert_identical(stopped.osg.emulate(seed=0), running.osg.emulate(seed=0))


def test_an_updated_state_can_be_written_over_its_own_file(early, later, tmp_path):
    early.to_netcdf(tmp_path / "state.nc")
    with xr.open_dataset(tmp_path / "state.nc") as reopened:
        updated = later.osg.update(reopened)
    updated.to_netcdf(tmp_path / "state.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "state.nc"), later.osg.update(early))


def test_time_units_let_a_one_step_store_be_appended_to(ds, tmp_path):
    for step in (0, 1):
        drawn = ds.isel(time=[step]).osg.fit().osg.emulate(1)
        drawn.to_zarr(
            tmp_path / "out.zarr", zarr_format=2, **({"append_dim": "time"} if step else {})
        )
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").time, ds.time[:2])


def test_the_history_is_a_map_at_each_time(ds, state):
    xr.testing.assert_allclose(state.u10_mean, ds.u10.mean("number"), atol=1e-5)
    picked = {"time": [5, 2], "latitude": 3, "longitude": slice(None, None, -2)}
    xr.testing.assert_allclose(
        state.v10_spread.isel(picked), ds.v10.std("number", ddof=1).isel(picked), atol=1e-5
    )


def test_no_call_changes_its_inputs(early, later):
    before, block = early.copy(deep=True).load(), later.copy(deep=True)
    branches = [(later * factor).osg.update(early) for factor in (1, 2)]
    xosg.merge([early, later.osg.fit()]).osg.emulate(match=True)
    xr.testing.assert_identical(later, block)
    later.u10[0, -1] = np.nan
    with pytest.raises(InputError):
        later.osg.update(early, block=16)
    xr.testing.assert_identical(early, before)
    xr.testing.assert_allclose(2 * branches[0].u10_mean[60:], branches[1].u10_mean[60:])


def test_a_state_may_be_cut_in_time_and_annotated(early, later):
    cut = early.isel(time=slice(10, 20)).assign_attrs(comment="mine")
    updated = later.osg.update(cut)
    assert_same_parameters(updated, later.osg.update(early))
    assert (updated.osg.emulate(1).sizes["time"], updated.comment) == (46, "mine")


def poisoned(state, name):
    values = state[name].values.copy()
    values.flat[7] = np.nan
    return state.assign({name: state[name].copy(data=values)})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s.isel(mode=slice(3)), "basis has length 3 along mode"),
        (lambda s: s.isel(mode=slice(None, None, -1)), "values of basis have changed"),
        (lambda s: s.isel(latitude=slice(3)), r"grid \(latitude, longitude\)"),
        (lambda s: s.isel(longitude=0), r"grid \(latitude, longitude\)"),
        (lambda s: s.isel(osg_entry=slice(3)), "along osg_entry"),
        (lambda s: s.drop_vars("sum_point_m4"), "sum_point_m4 is missing"),
        (lambda s: s.drop_vars("v10_mean"), "v10_mean is missing"),
        (lambda s: poisoned(s, "sum_mode_lagged"), "values of sum_mode_lagged"),
        (lambda s: poisoned(s, "u10_spread"), "spread has missing values"),
        (lambda s: s.assign_attrs(xosg_settings="{"), "cannot be read"),
        (lambda s: s.assign_attrs(xosg_format=4), "format 4.*upgrade xosg"),
        (lambda s: s.drop_attrs(), "not an xosg state"),
    ],
)
def test_a_damaged_cut_or_newer_state_is_refused_by_name(state, damage, message):
    with pytest.raises(StateError, match=message):
        damage(state).osg.emulate()


def test_swapped_arguments_are_explained(ds, state):
    with pytest.raises(InputError, match=r"data.osg.update\(state\)"):
        state.osg.update(ds)
    with pytest.raises(StateError, match="got a str"):
        ds.osg.update("state.nc")


def test_the_summary_keeps_users_text_as_text(ds):
    ds = ds.rename(u10="<b>u")
    ds.v10.attrs["units"] = "<script>&"
    summary = ds.osg.fit().osg.summary()
    assert "v10 [<script>&]" in repr(summary)
    assert "v10 [&lt;script&gt;&amp;]" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(0, 2)), min_size=1, max_size=30))
def test_recurring_spans_are_stored_without_loss(pattern):
    spans = np.cumsum(pattern).reshape(-1, 2) - 20
    np.testing.assert_array_equal(Extent.of(np.arange(1), spans).spans, spans)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_a_model_far_too_large_is_refused_within_a_memory_cap():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import dask.array, numpy as np, xarray as xr, xosg
coords = {"number": range(10), "time": range(3000)}
coords |= {"lat": np.linspace(90, -90, 721), "lon": np.arange(1440) / 4}
ds = xr.DataArray(dask.array.zeros((10, 3000, 721, 1440), chunks=-1), coords)
for call in (ds.osg.fit, ds.slepian.basis, ds.slepian.project):
    try:
        call(bandlimit=721)
    except xosg.errors.ModelSizeError as error:
        print(error)
"""
    said = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert (
        said.count("519,841 modes")
        == said.count("GB of memory")
        == said.count("fewer modes")
        == said.count("fit_mosaic")
        == 3
    )
