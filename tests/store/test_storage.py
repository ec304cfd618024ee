import multiprocessing
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_parameters
from storage_cases import FEW_ARRAYS, without_model

import xosg
from xosg._state import containers
from xosg._state.series import Stored
from xosg._store import atomic, columns, storage
from xosg.errors import InputError, StateError, XosgWarning

posix = pytest.mark.skipif(os.name != "posix", reason="uses signals and resource limits")


@pytest.fixture(params=["state.nc", "state.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.fixture(scope="module")
def _small(_small):
    return _small[["u10"]]


@pytest.fixture(scope="module")
def _state(_small):
    return _small.osg.fit(**FEW_ARRAYS)


@pytest.fixture
def early(ds):
    return ds.isel(time=slice(60)).osg.fit(**FEW_ARRAYS)


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(columns, "_CHUNK_BYTES", 16 * 80 * 4)


def stored(path):
    with xosg.open_state(path) as state:
        return without_model(state.load())


def test_save_and_open_give_the_state_back(ds, path):
    (state := ds.assign(v10=ds.u10.roll(time=9)).osg.fit()).osg.save(path)
    xr.testing.assert_identical(stored(path), state)
    with xr.open_dataset(path) as plain:
        xr.testing.assert_identical(plain.osg.emulate(seed=0), state.osg.emulate(seed=0))
    assert [p.name for p in path.parent.iterdir()] == [path.name]


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("blocks", [[slice(60, 70), slice(70, 96)], [slice(70, 96), slice(60, 70)]])
def test_saving_over_the_file_that_a_state_came_from(ds, early, path, blocks):
    early.osg.save(path)
    kept = xosg.open_state(path)
    for block in blocks:
        early, kept = (ds.isel(time=block).osg.update(s) for s in (early, kept))
        kept.osg.save(path)
        xr.testing.assert_identical(stored(path), early)
    xr.testing.assert_identical(kept, early)


@pytest.mark.usefixtures("short_chunks")
def test_a_zarr_state_is_appended_to_without_reading_its_history(
    early, later, tmp_path, monkeypatch
):
    path, read = tmp_path / "state.zarr", []
    early.osg.save(path)
    first = (path / "u10_mean" / "0.0.0").stat().st_ino
    original = Stored.read
    monkeypatch.setattr(
        Stored, "read", lambda self, rows: read.append(rows.min()) or original(self, rows)
    )
    later.osg.update(xosg.open_state(path)).osg.save(path)
    assert min(read) == 48
    assert (path / "u10_mean" / "0.0.0").stat().st_ino == first


def test_a_state_whose_store_was_rewritten_is_not_misread(early, later, tmp_path):
    early.osg.save(tmp_path / "state.zarr")
    stale = xosg.open_state(tmp_path / "state.zarr")
    with pytest.warns(XosgWarning, match="60 steps that this state lacks"):
        later.osg.fit(**FEW_ARRAYS).osg.save(tmp_path / "state.zarr")
    with pytest.raises(StateError, match="rewritten"):
        stale.osg.emulate()


def test_opening_does_not_load_the_history(state, path, monkeypatch):
    state.osg.save(path)
    monkeypatch.setattr(Stored, "read", None)
    with xosg.open_state(path) as opened:
        assert "96 steps" in repr(opened.osg.summary())


def _save_and_die(path, block, nth, count):
    """Be killed at the nth call that changes the disk."""

    def watch(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if writes or event in ("os.rename", "os.link", "os.remove", "os.mkdir", "os.chmod"):
            if count.value == nth:
                os.kill(os.getpid(), signal.SIGKILL)
            count.value += 1

    updated = block.osg.update(xosg.open_state(path))
    sys.dont_write_bytecode = True
    sys.addaudithook(watch)
    updated.osg.save(path)


@posix
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("moments", [5, pytest.param(25, marks=pytest.mark.slow)])
def test_a_killed_writer_leaves_a_whole_state(early, later, path, moments):
    both, context = {60: early, 96: later.osg.update(early)}, multiprocessing.get_context("fork")
    early.osg.save(original := path.with_name(f"original{path.suffix}"))
    count = context.RawValue("i")

    def steps_after(nth):
        # Clearing away a draft would count too, so that is left to the writer that lives.
        for entry in {path} if nth < 0 else {*path.parent.iterdir()} - {original}:
            atomic.remove(entry)
        atomic.link(original, path)
        count.value = 0
        (writer := context.Process(target=_save_and_die, args=(path, later, nth, count))).start()
        writer.join()
        assert writer.exitcode == (0 if nth < 0 else -signal.SIGKILL)
        found = stored(path)
        xr.testing.assert_identical(found, both[found.sizes["time"]])
        return found.sizes["time"]

    assert steps_after(-1) == 96
    last = count.value - 1
    spaced = np.linspace(0, last, moments + 1)[1:] if path.is_dir() else range(last + 1)
    assert {steps_after(int(nth)) for nth in spaced} == {60, 96}
    assert steps_after(-1) == 96
    assert {*path.parent.iterdir()} == {original, path}


def test_without_an_atomic_swap_the_old_store_is_recovered(early, state, tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_exchanged", lambda *_: False)
    for each in (early, state):
        each.osg.save(tmp_path / "state.zarr")
    (tmp_path / "state.zarr").rename(tmp_path / ".state.zarr.previous")
    xr.testing.assert_identical(stored(tmp_path / "state.zarr"), state)


@posix
def test_a_full_disk_leaves_the_old_state(early, state, path):
    early.osg.save(path)
    state.to_netcdf(path.with_name("new"))
    script = f"""
import resource, xarray as xr, xosg
state = xr.load_dataset({str(path.with_name("new"))!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
state.osg.save({str(path)!r})
"""
    # Without -B, the limit would cut short the bytecode that Python caches.
    done = subprocess.run([sys.executable, "-Bc", script], capture_output=True, text=True)
    assert "Is the disk full" in done.stderr
    xr.testing.assert_identical(stored(path), early)
    assert {p.name for p in path.parent.iterdir()} == {"new", path.name}


def test_a_reader_holding_the_file_keeps_the_old_state(early, state, tmp_path):
    early.osg.save(path := tmp_path / "state.nc")
    script = f"""
import netCDF4
file = netCDF4.Dataset({str(path)!r})
print(flush=True)
input()
print(file["u10_mean"][:].shape)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as reader:
        reader.stdout.readline()
        state.osg.save(path)
        assert reader.communicate("\n")[0].strip() == "(60, 8, 10)"
    xr.testing.assert_identical(stored(path), state)


@pytest.mark.parametrize("method", ["moments", pytest.param("paper", marks=pytest.mark.slow)])
def test_a_compact_state_keeps_the_sums_and_nearly_the_members(method, path):
    ds = xosg.tutorial.synthetic_ensemble(1500, box=(0, 7, 0, 7), spacing=1)
    state = ds.osg.fit(method=method)
    state.osg.save(path, compact=True)
    compact = stored(path)
    assert_same_parameters(compact, state, 0)
    change = (compact.osg.emulate(2, seed=0) - state.osg.emulate(2, seed=0)) / ds.std("number")
    assert 0 < np.sqrt((change.u10**2).mean()) < 0.03
    size = sum(p.stat().st_size for p in (path, *path.rglob("*")) if p.is_file())
    with xosg.open_state(path) as with_model:
        assert size < 0.55 * with_model.nbytes
    compact.osg.save(path, compact=True)
    xr.testing.assert_identical(stored(path), compact)


def test_bad_paths_are_explained_and_nothing_is_lost(state, ds, tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "chapter.tex").write_text("...")
    with pytest.raises(InputError, match="is a folder and not a Zarr store"):
        state.osg.save(tmp_path / "thesis")
    with pytest.raises(InputError, match="does not exist"):
        state.osg.save(tmp_path / "nowhere" / "state.nc")
    with pytest.raises(FileNotFoundError, match="no state at"):
        xosg.open_state(tmp_path / "state.nc")
    ds.to_netcdf(tmp_path / "state.nc")
    with pytest.raises(StateError, match="state.nc: This Dataset is not an xosg state"):
        xosg.open_state(tmp_path / "state.nc")
    with pytest.warns(XosgWarning, match="was not a state"):
        state.osg.save(tmp_path / "state.nc")
    (tmp_path / "state.nc").write_bytes((tmp_path / "state.nc").read_bytes()[:-500])
    with pytest.raises(StateError, match="state.nc is damaged"):
        xosg.open_state(tmp_path / "state.nc")


def test_a_store_in_a_folder_with_colons_defines_every_chunk(early, later, tmp_path):
    (folder := tmp_path / "run::1").mkdir()
    early.osg.save(path := folder / "state.zarr")
    later.osg.update(xosg.open_state(path)).osg.save(path)
    storage.write(stored(path).osg.emulate(1), folder / "members.zarr")
    arrays = [*folder.glob("*/*/.zarray")]
    assert {"sum_provisional_steps", "number"} <= {array.parent.name for array in arrays}
    assert all(any(array.parent.glob("[0-9]*")) for array in arrays)


@pytest.mark.skipif(sys.platform != "linux", reason="lists the open files in /proc")
@pytest.mark.parametrize("history", [True, False])
def test_a_file_is_closed_where_it_cannot_be_replaced_while_open(
    ds, tmp_path, monkeypatch, history
):
    def as_on_windows(draft, target, replace=os.replace):
        opened = {os.path.realpath(entry) for entry in os.scandir("/proc/self/fd")}
        if opened & {str(draft), str(target)}:
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    early, path = ds.isel(time=slice(8)).osg.fit(modes=2, history=history), tmp_path / "state.nc"
    early.osg.save(path)
    with xosg.open_state(path) as old:
        new = ds.isel(time=slice(8, 12)).osg.update(old)
        with path.open(), pytest.raises(PermissionError, match="another program.*unchanged"):
            new.osg.save(path)
        new.osg.save(path)
        xr.testing.assert_identical(without_model(old), early)
    assert stored(path).sum_steps == 12


def test_a_draft_that_does_not_open_replaces_nothing(early, state, path, monkeypatch):
    def spoilt(mosaic, to_nodes=containers.to_nodes):
        return {"/": (node := to_nodes(mosaic)["/"]).assign(sum_steps=node.sum_steps + 1)}

    early.osg.save(path)
    monkeypatch.setattr(containers, "to_nodes", spoilt)
    with pytest.raises(StateError, match="is unchanged.*values of sum_steps"):
        state.osg.save(path)
    assert (stored(path).sum_steps, [*path.parent.iterdir()]) == (60, [path])


def test_someone_elses_store_is_not_replaced(ds, state, tmp_path):
    ds.drop_attrs().to_zarr(tmp_path / "data.zarr", zarr_format=2)
    with pytest.raises(InputError, match="that xosg did not write"):
        state.osg.save(tmp_path / "data.zarr")
    with pytest.raises(InputError, match="NetCDF or Zarr, not state.grib"):
        state.osg.save(tmp_path / "state.grib")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "data.zarr"), ds)
