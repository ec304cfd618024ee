"""A reader sees one whole version, or a clear error. Format 1 has no checksums to help it."""

import pickle
import shutil

import pytest
import xarray as xr
from storage_cases import FEW_ARRAYS, as_provisional, format_1, small, without_model

import xosg
from xosg._store import columns, opening, origins
from xosg.errors import StateError, XosgWarning

DATA = small(40)[["u10"]]
pytestmark = pytest.mark.filterwarnings(
    "error::xosg.errors.XosgWarning",
    "ignore::xosg.errors.ShortRecordWarning",
    "ignore:A state of format 1 has become",
    "ignore::xosg.errors.ProvisionalDataWarning",
)


def steps(*cut):
    return DATA.isel(time=slice(*cut))


def add(path, block):
    with xosg.open_state(path) as state:
        block.osg.update(state).osg.save(path)


@pytest.fixture
def first():
    return format_1(steps(10, 30), **FEW_ARRAYS)


@pytest.fixture
def store(first, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_CHUNK_BYTES", 4 * 12 * 8)
    first.osg.save(tmp_path / "state.zarr")
    return tmp_path / "state.zarr"


def test_a_netcdf_file_is_not_reopened_as_another_version(first, tmp_path):
    first.osg.save(path := tmp_path / "state.nc")
    state = xosg.open_state(path)
    for_a_worker = pickle.dumps(state.osg.emulate(1, seed=0, chunks=5))
    xr.testing.assert_identical(pickle.loads(for_a_worker), first.osg.emulate(1, seed=0, chunks=5))
    add(path, steps(10))
    xr.testing.assert_identical(state.u10_mean, first.u10_mean)
    state.close()
    for reopened in (state, pickle.loads(for_a_worker)):
        with pytest.raises(StateError, match="rewritten since.*open it again"):
            reopened.load()


def test_a_netcdf_file_that_is_copied_over_is_not_misread(first, tmp_path):
    first.osg.save(tmp_path / "state.nc")
    format_1(steps(20) + 1, **FEW_ARRAYS).osg.save(tmp_path / "other.nc")
    with xosg.open_state(tmp_path / "state.nc") as state:
        shutil.copyfile(tmp_path / "other.nc", tmp_path / "state.nc")
        with pytest.raises(StateError, match="rewritten"):
            state.load()


def test_a_store_stays_readable_until_its_steps_move(first, store):
    state = xosg.open_state(store)
    add(store, steps(30, 35))
    add(store, steps(35, 40))
    xr.testing.assert_identical(state.u10_mean, first.u10_mean)
    add(store, steps(10))
    with pytest.raises(StateError, match="rewritten"):
        state.load()


def test_a_writer_that_never_reopens_is_not_forgotten(store, monkeypatch):
    monkeypatch.setattr(origins, "_MOST_REMEMBERED", 2)
    state = xosg.open_state(store)
    for step in range(30, 34):
        (state := steps(step, step + 1).osg.update(state)).osg.save(store)
    xr.testing.assert_allclose(state.u10_mean, steps(10, 34).u10.mean("number"))


def test_replacing_in_a_store_is_not_damage_to_those_who_have_it_open(tmp_path):
    early = as_provisional(DATA).osg.fit(modes=2)
    early.osg.save(path := tmp_path / "state.zarr")
    writer, reader = xosg.open_state(path), xosg.open_state(path)
    replaced = steps(10, 20).osg.update(writer, overlap="replace")
    replaced.osg.save(path)
    xr.testing.assert_identical(without_model(writer), early)
    xr.testing.assert_identical(replaced, without_model(xosg.open_state(path)))
    xr.testing.assert_identical(reader.u10_mean[20:], early.u10_mean[20:])
    for variable in (reader.u10_mean, reader.provisional_members):
        with pytest.raises(StateError, match="rewritten"):
            variable.load()


def test_a_copy_of_a_store_is_not_taken_for_it(store):
    shutil.copytree(store, backup := store.with_name("backup.zarr"))
    add(store, steps(30, 40) + 100)
    add(backup, steps(30, 40))
    spoilt = xosg.open_state(store)
    with pytest.warns(XosgWarning, match="other values"):
        xosg.open_state(backup).osg.save(store)
    xr.testing.assert_allclose(xosg.open_state(store).u10_mean, steps(10, 40).u10.mean("number"))
    with pytest.raises(StateError, match="rewritten"):
        spoilt.load()


def test_a_save_in_the_middle_of_opening_is_not_damage(store, monkeypatch):
    longer, original = [steps(30, 40).osg.update(xosg.open_state(store))], opening._nodes

    def interrupted(*arguments):
        nodes = original(*arguments)
        if longer:
            longer.pop().osg.save(store)
        return nodes

    monkeypatch.setattr(opening, "_nodes", interrupted)
    xr.testing.assert_allclose(xosg.open_state(store).u10_mean, steps(10, 40).u10.mean("number"))
