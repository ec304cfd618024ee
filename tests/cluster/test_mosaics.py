"""Mosaics that a cluster holds. Here three regions count as many, and forty cells as a block."""

import gc
import os
import signal
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xosg
from xosg._cluster import scratch, workers
from xosg._emulate import blocks
from xosg._fit import by_region
from xosg._state import containers, models
from xosg._store import zarr_store
from xosg.errors import InputError, StateError, XosgWarning

LOCAL = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "MANY_REGIONS", 3)
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 40)
    monkeypatch.setattr(by_region, "_STEPS_A_ROUND", 40)
    monkeypatch.setattr(models, "_GAINS_AT_ONCE", 100)
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"


@pytest.fixture
def client():
    with Client(n_workers=1, processes=False, **LOCAL) as client:
        yield client


def here():
    return dask.config.set(scheduler="threads")


def fit(data, **options):
    return data.osg.fit_mosaic(3, modes=8, **options)


def assert_mapped(tree):
    for state in containers.from_xarray(tree).states:
        for array in (state.basis.values, state.statistics.climate.variance):
            assert scratch._file_of(array)


def assert_same_sums(found, expected):
    for node in expected.subtree:
        own = found[node.path].to_dataset()
        for name, variable in (
            node.to_dataset().drop_vars("history_checksum", errors="ignore").items()
        ):
            if "checksum" not in name:
                size = np.nanmax(np.abs(variable.values), initial=0)
                np.testing.assert_allclose(own[name], variable, atol=1e-4 * size, err_msg=name)


@pytest.mark.parametrize("loses_a_worker", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_whole_path_gives_what_one_process_does(ds, tmp_path, monkeypatch, loses_a_worker):
    early, later, path = ds.isel(time=slice(60)), ds.isel(time=slice(60, None)), tmp_path / "s.zarr"
    expected = later.osg.update(fit(early))
    with Client(n_workers=2, processes=loses_a_worker, **LOCAL):
        assert_mapped(tree := fit(early.chunk(time=16)))
        tree.osg.save(path)
        assert_mapped(opened := xosg.open_state(path))
        tree = later.chunk(time=16).osg.update(opened)
        with monkeypatch.context() as patch:
            if loses_a_worker:
                patch.setattr(zarr_store._Group, "write_apart", _Dying(tmp_path / "died"))
            tree.osg.save(path)
        lazy = xosg.open_state(path).osg.emulate(3, seed=0, chunks={"time": 64})
        assert lazy.u10.chunks[1:] == ((64, 32), (8,), (5, 5))
        drawn = lazy.compute()
    assert (tmp_path / "died").exists() == loses_a_worker
    assert {entry.name for entry in tmp_path.iterdir()} <= {"died", "s.zarr", "scratch"}
    xr.testing.assert_allclose(drawn, expected.osg.emulate(3, seed=0), atol=5e-3)
    # What was made on the cluster outlives it, and the store that it was opened from.
    assert_same_sums(tree, expected)
    assert_same_sums(xosg.open_state(path), expected)
    assert opened.osg.emulate(1, seed=0).sizes["time"] == 60


class _Dying:
    """Writes a node, and the first time leaves it half done and kills its worker."""

    def __init__(self, marker):
        self.marker, self.client = marker, os.getpid()

    def __call__(self, group, within):
        assert os.getpid() != self.client
        written = zarr_store._Group.write_apart(group, within)
        if not self.marker.exists():
            self.marker.touch()
            next(written.glob("*/0*")).write_bytes(b"half")
            os.kill(os.getpid(), signal.SIGKILL)
        return written


@pytest.mark.parametrize("options", [{"method": "paper", "block": 48}, {"history": False}])
def test_other_kinds_of_fit(ds, client, options):
    assert_mapped(found := fit(ds.chunk(time=16), **options))
    with here():
        assert_same_sums(found, fit(ds, **options))


def test_missing_and_provisional_steps_and_merging(ds, client):
    ds.u10[0, 10, 0, 0] = np.nan
    marked = ds.assign_coords(expver=("time", ["0001"] * 50 + ["0005"] * 46))

    def path():
        with warnings.catch_warnings(record=True, action="always") as said:
            first = fit(marked.isel(time=slice(70)), missing="skip")
            first = ds.isel(time=slice(50, 60)).osg.update(first, overlap="replace")
            both = xosg.merge([first, fit(ds.isel(time=slice(70, None)))])
        return both, {str(one.message) for one in said if isinstance(one.message, XosgWarning)}

    found, said = path()
    assert_mapped(found)
    with here():
        expected, usual = path()
    assert_same_sums(found, expected)
    assert said == usual
    assert any("provisional" in text for text in said)
    with pytest.raises(InputError, match="1 missing"):
        fit(ds.chunk(time=16))


def test_blocks_hold_the_members_of_any_request(ds, client):
    ds["u10"], ds["v10"] = (ds[name].where((ds.longitude > 0) | (ds.latitude > 43)) for name in ds)
    tree, mean = fit(ds), ds.mean("number")
    for request in (
        {"mean": mean, "variables": "v10", "denoise": True},
        {"region": xosg.Region.box(1, 4, 41, 45), "match": True, "time": "2014-01-03"},
    ):
        found = tree.osg.emulate(5, seed=1, chunks="auto", **request).compute()
        with here():
            xr.testing.assert_allclose(found, tree.osg.emulate(5, seed=1, **request), atol=1e-3)


def test_a_failed_save_loses_nothing_and_damage_is_found(ds, client, tmp_path, monkeypatch):
    tree, path = fit(ds, method="paper"), tmp_path / "s.zarr"
    tree.osg.save(path, compact=True)
    before = {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}
    with monkeypatch.context() as patch:
        patch.setattr(zarr_store.atomic, "sync", lambda folder: (folder / "no" / "room").touch())
        with pytest.raises(OSError, match="What was there is unchanged"):
            tree.osg.save(path)
    assert before == {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}
    assert {entry.name for entry in tmp_path.iterdir()} == {"s.zarr", "scratch"}
    # A cluster's fault is not the file's, which a save would then set aside.
    with monkeypatch.context() as patch:
        patch.setattr(scratch, "pack", lambda *_, **__: (tmp_path / "no" / "room").touch())
        with pytest.raises(OSError, match="room"):
            xosg.open_state(path)
    chunk = "basis/0.0.0"
    (path / "tile_1" / chunk).write_bytes(before[path / "tile_1" / chunk][:-9])
    with pytest.raises(StateError, match="damaged"):
        xosg.open_state(path)


def test_workers_warnings_reach_the_user_and_scratch_files_go_with_the_state(ds, client, folder):
    with pytest.warns(XosgWarning, match="resolve only") as said:
        tree = ds.chunk(time=48).osg.fit_mosaic(3, modes=30)
    assert Path(said[0].filename).name == "test_mosaics.py"
    assert list(folder.glob("xosg-*/*"))
    del tree, said
    client.run(gc.collect)
    assert not list(folder.glob("xosg-*/*"))


def test_without_a_shared_folder_the_regions_are_gathered(ds, client, monkeypatch):
    monkeypatch.setattr(client, "run", lambda *_, **__: {"a worker": False})
    with pytest.warns(XosgWarning, match="cannot reach the scratch folder"):
        tree = fit(ds.chunk(time=48))
    assert not scratch._file_of(tree["tile_0"].basis.values)


def test_forecasts_are_pooled_on_the_workers(ds, client):
    leads = (ds.time[:16] - ds.time[0]).values
    table = xr.concat(
        [
            ds.isel(time=slice(first, first + 16)).assign_coords(time=leads).rename(time="step")
            for first in (0, 32)
        ],
        xr.DataArray(ds.time.values[[0, 8]], dims="time", name="time"),
    )
    assert_mapped(found := fit(table, axes={"start": "time"}))
    with here():
        assert_same_sums(found, fit(table, axes={"start": "time"}))
