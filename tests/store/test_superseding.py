"""A save destroys nothing that it does not supersede, and two writers lose nothing."""

import os
import re
import stat
import threading
from itertools import product

import netCDF4
import numpy as np
import pytest
import xarray as xr
from storage_cases import (
    FEW_ARRAYS,
    as_provisional,
    assert_same_state,
    format_1,
    small,
    without_model,
)

import xosg
from xosg._store import atomic, netcdf, storage
from xosg.errors import InputError, StateError, XosgWarning

pytestmark = pytest.mark.filterwarnings("ignore::xosg.errors.ProvisionalDataWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="uses owners, modes and pipes")

DATA = small(40)[["u10"]]
OTHER = DATA * 2


def steps(*cut, data=DATA):
    return data.isel(time=slice(*cut))


def fit(data, **options):
    return data.osg.fit(**{"modes": 2} | options)


def few_arrays(data):
    return data.osg.fit(**FEW_ARRAYS)


def stored(path):
    with xosg.open_state(path) as state:
        return without_model(state.load())


def copies(path):
    return sorted(path.parent.glob(f"{path.name}.replaced-*"))


@pytest.fixture
def nc(tmp_path):
    return tmp_path / "state.nc"


@pytest.fixture(params=["state.nc", "state.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param


LOSSES = {
    "10 steps that": (lambda: fit(DATA), lambda: fit(steps(30))),
    "history that": (lambda: fit(DATA), lambda: fit(DATA, history=False)),
    "history that this": (lambda: fit(DATA), lambda: steps(5, 40, data=fit(DATA))),
    "other values": (lambda: fit(steps(30)), lambda: fit(OTHER)),
    "other values at": (lambda: format_1(DATA, modes=2), lambda: fit(OTHER)),
    "other values at steps": (lambda: fit(OTHER, history=False), lambda: fit(DATA)),
    "other values at steps that": (
        lambda: fit(as_provisional(steps(8))),
        lambda: fit(as_provisional(steps(8), 1)),
    ),
    "other values at steps that both": (
        lambda: fit(as_provisional(steps(8)), history=False),
        lambda: fit(-steps(12)),
    ),
    "other values at steps that both have": (
        lambda: fit(steps(8), history=False),
        lambda: fit(-steps(12), history=False),
    ),
    "other values.": (
        lambda: fit(steps(12), history=False, method="paper"),
        lambda: fit(-steps(12), history=False, method="paper"),
    ),
    "no history by which": (lambda: fit(steps(8, 16), history=False), lambda: fit(OTHER)),
    "final values at 40": (lambda: fit(DATA), lambda: fit(as_provisional(DATA))),
    "other variables": (lambda: fit(small(40)), lambda: fit(DATA)),
    "other variables, members": (lambda: fit(DATA), lambda: fit(DATA.isel(number=slice(3)))),
    "other variables, members, points": (
        lambda: fit(DATA),
        lambda: fit(DATA.isel(latitude=[0, 1])),
    ),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_state_that_has_more_is_kept(loss, nc):
    old, new = (make() for make in LOSSES[loss])
    old.osg.save(nc)
    with pytest.warns(XosgWarning, match=f"had {loss}.*kept as") as said:
        new.osg.save(nc)
    (copy,) = copies(nc)
    assert str(copy) in str(said[0].message)
    assert said[0].filename == __file__
    xr.testing.assert_identical(stored(copy), old)
    xr.testing.assert_identical(stored(nc), new)


@pytest.mark.parametrize(
    ("old", "compact", "new"),
    [
        (lambda: fit(steps(30)), False, lambda: fit(small(40), modes=3)),
        (lambda: fit(steps(30)), True, lambda: fit(DATA)),
        (lambda: fit(steps(30), history=False), False, lambda: fit(DATA, history=False)),
        (lambda: fit(as_provisional(DATA), history=False), False, lambda: fit(DATA)),
        (lambda: fit(as_provisional(DATA)), False, lambda: fit(DATA)),
        (lambda: format_1(steps(30), modes=2), False, lambda: fit(DATA)),
    ],
)
def test_a_state_that_is_superseded_needs_no_copy(old, compact, new, nc):
    old().osg.save(nc, compact=compact)
    new().osg.save(nc)
    assert [*nc.parent.iterdir()] == [nc]


def test_any_other_file_with_content_is_kept(path):
    path.touch()
    few_arrays(DATA).osg.save(path)
    assert not copies(path)
    atomic.remove(path)
    path.write_text("notes")
    with pytest.warns(XosgWarning, match="was not a state"):
        few_arrays(DATA).osg.save(path)
    assert [copy.read_text() for copy in copies(path)] == ["notes"]
    assert stored(path).sum_steps == 40


def test_real_members_are_kept_and_drawn_ones_are_not(nc):
    DATA.to_netcdf(nc)
    members = few_arrays(DATA).osg.emulate(1)
    with pytest.warns(XosgWarning, match="held something else"):
        storage.write(members, nc)
    storage.write(members, nc)
    (copy,) = copies(nc)
    xr.testing.assert_equal(xr.load_dataset(copy, engine="netcdf4"), DATA)


def test_copies_are_few_and_keep_the_first_and_the_longest(nc):
    nc.write_text("notes")
    for state in [few_arrays(steps(2, 40))] + [few_arrays(steps(k, k + 9)) for k in range(7)]:
        with pytest.warns(XosgWarning, match="kept as") as said:
            state.osg.save(nc)
    assert re.search("older copy state.nc.replaced-5-.* was removed", str(said[-1].message))
    assert [copy.name.split("-")[1] for copy in copies(nc)] == ["1", "2", "6", "7", "8"]
    assert stored(copies(nc)[1]).sum_steps == 38


@posix
def test_pipes_and_urls_are_refused_by_name(nc):
    os.mkfifo(nc)
    for call in (fit(DATA).osg.save, xosg.open_state):
        with pytest.raises(InputError, match="state.nc is a pipe"):
            call(nc)
        with pytest.raises(InputError, match="memory://state.zarr is a URL"):
            call("memory://state.zarr")
    assert nc.is_fifo()


def test_a_store_that_only_mentions_xosg_is_not_ours(tmp_path):
    DATA.assign_attrs(history="cdo mergetime xosg-run/*.nc").to_zarr(
        path := tmp_path / "a.zarr", zarr_format=2
    )
    with pytest.raises(InputError, match="xosg did not write"):
        fit(DATA).osg.save(path)


@pytest.mark.parametrize("mosaic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_users_groups_and_files_survive_an_update(path, mosaic):
    (steps(30).osg.fit_mosaic(2, modes=2) if mosaic else few_arrays(steps(30))).osg.save(path)
    group = "tile_0/obs" if mosaic else "obs/mast"
    notes = xr.Dataset({"speed": ("time", [1.5, np.nan]), "site": ("time", ["a", "bc"])})
    if path.is_dir():
        notes.to_zarr(path, group=group, zarr_format=2)
        (path / "README.txt").write_text("notes")
    else:
        notes.to_netcdf(path, mode="a", group=group)
    with xosg.open_state(path) as state:
        steps(30, 40).osg.update(state).osg.save(path)
    xr.testing.assert_equal(xr.load_dataset(path, group=group), notes)
    assert path.is_file() or (path / "README.txt").read_text() == "notes"
    assert not copies(path)


def test_a_group_on_the_states_time_axis_keeps_its_length(nc):
    few_arrays(steps(30)).osg.save(nc)
    with netCDF4.Dataset(nc, "a") as file:
        file.createGroup("obs").createVariable("speed", "f4", ["time"])[:] = np.arange(30)
    steps(30, 40).osg.update(stored(nc)).osg.save(nc)
    np.testing.assert_array_equal(xr.load_dataset(nc, group="obs").speed, np.arange(30))


def test_a_variable_of_the_users_is_kept_in_a_copy(nc):
    few_arrays(steps(30)).assign(mine=1.0).to_netcdf(nc)
    with pytest.warns(XosgWarning, match="mine"):
        steps(30, 40).osg.update(stored(nc)).osg.save(nc)
    assert xr.load_dataset(*copies(nc), engine="netcdf4").mine == 1


@posix
@pytest.mark.filterwarnings("ignore:A state of format 1")
def test_owner_group_and_mode_survive(path):
    format_1(steps(30), modes=2).osg.save(path)  # the update gives it further arrays
    owner = (1234, 4321) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    for entry in (path, *path.rglob("*")):
        os.chown(entry, *owner)
        entry.chmod(0o770 if entry.is_dir() else 0o660)
    steps(30, 40, data=as_provisional(DATA)).osg.update(stored(path)).osg.save(path)
    for entry in (path, *path.rglob("*")):
        found = entry.stat()
        assert (found.st_uid, found.st_gid) == owner
        assert stat.S_IMODE(found.st_mode) == (0o770 if entry.is_dir() else 0o660)


@posix
def test_the_lock_is_open_to_every_user_and_is_not_left(nc):
    with atomic.lock(nc):
        (lock,) = nc.parent.iterdir()
        assert stat.S_IMODE(lock.stat().st_mode) == 0o666
    assert not lock.exists()


def test_a_save_waits_for_the_lock_and_then_sees_the_other_writers_steps(nc):
    few_arrays(steps(20)).osg.save(nc)
    mine, errors = steps(30, 40).osg.update(stored(nc)), []

    def save():
        with pytest.raises(StateError, match="10 steps that this state lacks") as caught:
            mine.osg.save(nc)
        errors.append(caught)

    with atomic.lock(nc):
        (thread := threading.Thread(target=save)).start()
        steps(20, 30).osg.update(stored(nc)).osg.save(nc)
    thread.join()
    assert len(errors) == 1


@pytest.mark.parametrize("history", [True, False])
def test_a_stale_save_is_an_error_whose_advice_works(nc, history):
    fit(steps(20), history=history).osg.save(nc)
    blocks, opened = [steps(20, 30, data=OTHER), steps(30, 40)], [stored(nc), xr.load_dataset(nc)]
    steps(20, 30).osg.update(opened[0]).osg.save(nc)
    for block, stale in product(blocks, opened):
        with pytest.raises(StateError, match='Open it again.*overlap="skip"'):
            block.osg.update(stale).assign_attrs(comment="mine").osg.save(nc)
    current = stored(nc)
    for block in blocks:
        block.osg.update(current, overlap="skip").osg.save(nc)
        current = stored(nc)
        assert_same_state(current, fit(DATA.sel(time=slice(block.time[-1])), history=history))


@pytest.mark.parametrize("history", [True, False])
def test_a_stale_save_does_not_undo_a_revision_and_a_writer_knows_its_own(nc, history):
    def revised(state, seed, *cut):
        return as_provisional(steps(*cut), seed).osg.update(state, overlap="replace")

    revised(fit(steps(8), history=history), 0, 8, 12).osg.save(nc)
    stale, writer = stored(nc), xr.load_dataset(nc)
    for seed in (1, 2):
        (writer := revised(writer, seed, 8, 12)).osg.save(nc)
    with pytest.raises(StateError, match="now has other values"):
        revised(stale, 0, 12, 16).osg.save(nc)
    revised(stored(nc), 0, 12, 16).osg.save(nc)
    np.testing.assert_array_equal(stored(nc).provisional_members[:4], writer.provisional_members)
    assert not copies(nc)


def test_a_state_without_history_replaces_the_one_that_it_was_updated_from(nc):
    (state := fit(steps(12), history=False, method="paper")).osg.save(nc)
    steps(12, 20).osg.update(state).osg.save(nc)
    assert not copies(nc)


def test_a_stale_mosaic_or_merge_is_noticed_too(nc):
    first, second, third = (steps(k, k + 10).osg.fit_mosaic(2, **FEW_ARRAYS) for k in (0, 10, 20))
    first.osg.save(nc)
    mine = xosg.merge([third, stored(nc)])
    xosg.merge([stored(nc), second]).osg.save(nc)
    with pytest.raises(StateError, match="has been saved since"):
        mine.osg.save(nc)


def test_netcdf_is_written_under_xarrays_lock(nc, monkeypatch):
    from xarray.backends.locks import HDF5_LOCK

    locked, declare, open_dataset = [], netcdf._declare, xr.open_dataset

    def watched(call):
        return lambda *given, **options: (
            locked.append(HDF5_LOCK.locked()) or call(*given, **options)
        )

    few_arrays(DATA).osg.save(nc)
    monkeypatch.setattr(netcdf, "_declare", watched(declare))
    monkeypatch.setattr(xr, "open_dataset", watched(open_dataset))
    few_arrays(DATA).osg.save(nc)
    assert locked == [True] * 4
    assert not HDF5_LOCK.locked()
