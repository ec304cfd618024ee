import os
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_model
from distributed import Client, LocalCluster

from xosg._ensemble import source


@pytest.mark.parametrize("method", ["moments", "paper"])
@pytest.mark.parametrize("chunks", [{"time": 10}, {"time": 40, "number": 2, "latitude": 5}])
def test_each_chunk_is_read_once(ds, method, chunks, monkeypatch):
    monkeypatch.setattr(source, "_WAVE_BYTES", 1)
    reads = Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy = ds.u10.chunk(chunks)
    lazy.data = lazy.data.map_blocks(counted, meta=np.empty((0,) * 4, "f4"))
    found = lazy.osg.fit(method=method, block=20, modes=5)
    assert list(reads.values()) == [1] * lazy.data.npartitions
    assert_same_model(found, ds.u10.osg.fit(method=method, block=20, modes=5))


def test_some_variables_may_be_lazy_and_others_not(ds, state):
    assert_same_model(ds.assign(u10=ds.u10.chunk(time=20)).osg.fit(), state)


@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
def test_a_lazy_emulation_streams_to_disk(state, engine, tmp_path):
    lazy = state.osg.emulate(7, seed=0, chunks={"time": 40, "number": 3})
    assert lazy.u10.chunks[:2] == ((3, 3, 1), (40, 40, 16))
    lazy.to_netcdf(tmp_path / "out") if engine == "netcdf4" else lazy.to_zarr(
        tmp_path / "out", zarr_format=2
    )
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "out", engine=engine), state.osg.emulate(7, seed=0), atol=1e-4
    )


def _die_once(block, marker):
    if not os.path.exists(marker):
        open(marker, "w").close()
        os._exit(1)
    return block


def _fatal(data, marker):
    """The same data, but computing its last steps kills a worker, once."""
    last = data.isel(time=slice(64, None))
    last["u10"] = last.u10.copy(
        data=last.u10.data.map_blocks(_die_once, str(marker), meta=last.u10.data._meta)
    )
    return xr.concat([data.isel(time=slice(64)), last], "time")


def test_a_cluster_gives_the_same_result_even_if_a_worker_dies(ds, state, tmp_path):
    state.osg.save(tmp_path / "state.nc")
    expected, paper = state.osg.emulate(seed=0), ds.osg.fit(method="paper", modes=5)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        xr.open_dataset(tmp_path / "state.nc") as stored,
    ):
        fitted = _fatal(ds.chunk(time=16), tmp_path / "fit").osg.fit(block=16)
        by_paper = ds.chunk(time=16).osg.fit(method="paper", modes=5)
        drawn = _fatal(stored.osg.emulate(seed=0, chunks=16), tmp_path / "emulate").compute()
    assert (tmp_path / "fit").exists()
    assert (tmp_path / "emulate").exists()
    assert_same_model(fitted, state)
    assert_same_model(by_paper, paper)
    xr.testing.assert_allclose(drawn, expected, atol=1e-4)


def test_progress_is_quiet_unless_asked_for(ds, capsys):
    ds.osg.fit().osg.emulate()
    assert capsys.readouterr() == ("", "")
    ds.osg.fit(progress=True).osg.emulate(progress=True)
    shown = capsys.readouterr().err
    assert "Fitting: 100%" in shown
    assert "Emulating: 100%" in shown
