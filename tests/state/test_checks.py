"""What format 2 checks: its settings, labels, time axis and history."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from storage_cases import as_provisional, format_1, small, without_model

import xosg
from xosg._state.schema import from_dataset
from xosg._state.series import Stored
from xosg._store import columns
from xosg.errors import StateError

pytestmark = pytest.mark.filterwarnings("ignore::xosg.errors.ProvisionalDataWarning")
DATA = small(30)[["u10"]]


@pytest.fixture(scope="module")
def state():
    return as_provisional(DATA).osg.update(
        DATA.isel(time=slice(26)).osg.fit(modes=2), overlap="skip"
    )


@pytest.mark.parametrize(("name", "flips"), [("state.nc", 40), ("state.zarr", 12)])
def test_a_changed_bit_is_harmless_or_an_error(state, name, flips, tmp_path):
    state.osg.save(path := tmp_path / name)
    files = sorted(file for file in (path, *path.rglob("*")) if file.is_file())
    sizes, random, refused = (
        np.array([f.stat().st_size for f in files]),
        np.random.default_rng(0),
        0,
    )
    for index in random.choice(len(files), flips, p=sizes / sizes.sum()):
        changed = bytearray(original := files[index].read_bytes())
        changed[random.integers(len(changed))] ^= 1 << random.integers(8)
        files[index].write_bytes(changed)
        try:
            with xosg.open_state(path) as opened:
                xr.testing.assert_equal(without_model(opened.load()), state)
        except StateError:
            refused += 1
        files[index].write_bytes(original)
    assert refused > flips / 4
    xr.testing.assert_identical(without_model(xosg.open_state(path)), state)


def with_attrs(state, name, **attrs):
    return state.assign({name: state[name].assign_attrs(attrs)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda s: s.assign_attrs(xosg_settings=s.xosg_settings.replace("10800", "10900")),
            "xosg_settings has changed",
        ),
        (lambda s: s.assign_attrs(xosg_format=1), "xosg_settings has changed"),
        (lambda s: s.assign_coords(time=s.time + np.timedelta64(3, "h")), "values of time or"),
        (lambda s: s.assign(provisional=1 - s.provisional), "or provisional have changed"),
        (lambda s: s.assign(u10_mean=s.u10_mean.roll(time=1)), "at step 0.*has changed"),
        (lambda s: s.drop_vars("history_checksum"), "history_checksum is missing"),
        (lambda s: s.assign_coords(eigenvalue=s.eigenvalue / 2), "values of eigenvalue"),
        (lambda s: with_attrs(s, "basis", bandlimit=7), "basis:bandlimit"),
        (lambda s: with_attrs(s, "latitude", units="radians"), "latitude:units"),
        (lambda s: s.assign(final_sum_steps=s.final_sum_steps + 1), "values of final_sum_steps"),
    ],
)
def test_a_change_is_refused_by_name(state, change, message):
    with pytest.raises(StateError, match=message):
        change(state).osg.emulate(1)


def test_both_copies_of_a_stores_settings_are_checked(state, tmp_path):
    state.osg.save(tmp_path / "state.zarr")
    copy = tmp_path / "state.zarr" / ".zmetadata"
    copy.write_text(copy.read_text().replace("10800", "10900", 1))
    with pytest.raises(StateError, match="xosg_settings has changed"):
        xosg.open_state(tmp_path / "state.zarr")


def test_the_map_of_a_mosaic_is_checked():
    tree = DATA.osg.fit_mosaic(2, modes=2)
    tree["mosaic/region"].values[0, 0] = np.nan
    with pytest.raises(StateError, match="values of region"):
        tree.osg.summary()


def test_a_window_or_an_append_reads_only_its_own_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_CHUNK_BYTES", 4 * 12 * 8)
    early, read, original = as_provisional(DATA), set(), Stored.read
    first = early.isel(time=slice(22, 26)).osg.update(DATA.isel(time=slice(22)).osg.fit(modes=2))
    first.osg.save(path := tmp_path / "state.zarr")

    def watched(piece, rows):
        read.update(rows.tolist() if piece.dim == "time" else ["members"])
        return original(piece, rows)

    monkeypatch.setattr(Stored, "read", watched)
    xosg.open_state(path).osg.emulate(1, time=DATA.time[10:12])
    assert {10, 11} <= read <= {*range(6, 16)}  # with the steps that give the spread's local level
    read.clear()
    DATA.isel(time=[23]).osg.update(xosg.open_state(path), overlap="replace").osg.save(path)
    assert read - {"members"} == {*range(20, 26)}


def test_a_format_1_history_may_still_be_edited():
    old = format_1(DATA, modes=2)
    shifted = old.assign(u10_mean=old.u10_mean + 1).osg.emulate(1, seed=0)
    xr.testing.assert_allclose(shifted, old.osg.emulate(1, seed=0) + 1)


@pytest.mark.parametrize("name", ["moments", "paper"])
def test_format_1_is_written_with_the_settings_that_earlier_releases_wrote(name):
    path = Path(__file__).parents[1] / "fixtures" / f"format1_{name}.nc"
    with xosg.open_state(path) as ours, xr.open_dataset(path) as theirs:
        assert json.loads(ours.xosg_settings) == json.loads(theirs.xosg_settings)
        assert set(ours.variables) == set(theirs.variables)


def test_the_fingerprint_follows_the_model_and_not_the_history(state):
    read = from_dataset(state)
    assert read.fingerprint == from_dataset(state.isel(time=slice(5))).fingerprint is not None
    assert read.fingerprint != from_dataset(DATA.osg.update(state, overlap="replace")).fingerprint
    assert replace(read, stream=1).fingerprint is None


def test_the_repr_points_to_the_summary(state):
    assert ".osg.summary()" in repr(state)
    assert ".osg.summary()" in DATA.osg.fit_mosaic(2, modes=2).xosg_help
