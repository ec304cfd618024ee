"""What an error of fitting or merging advises gives the state that was wanted."""

import re

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_model
from storage_cases import without_model

import xosg
from xosg.errors import InputError, ModelSizeError, StateError, XosgWarning


def advised_call(caught, **names):
    """The result of the call on `data` that the message spells out."""
    return eval(re.search(r"data\.osg\.\w+\(.*?\)(?=\.)", str(caught.value))[0], names)


def test_mosaics_on_different_bases(ds, later):
    first = ds.isel(time=slice(60)).osg.fit_mosaic(2, modes=4)
    other = later.osg.fit_mosaic(2, modes=3)
    for call in (lambda: first.osg.distance(other), lambda: xosg.merge([first, other])):
        with pytest.raises(InputError, match="different bases") as caught:
            call()
    merged = xosg.merge([first, advised_call(caught, data=later, first=first)])
    expected = later.osg.update(first).osg.emulate(1, seed=0)
    xr.testing.assert_allclose(merged.osg.emulate(1, seed=0), expected, atol=1e-3)


def test_states_that_are_missing_at_different_points(ds, early, later):
    land = (ds.latitude > 46) & (ds.longitude > 3)
    with pytest.raises(InputError, match="first mask those points in them all"):
        xosg.merge([early, later.where(~land).osg.fit(early.basis)])
    first = ds.isel(time=slice(60)).where(~land).osg.fit(modes=3)
    merged = xosg.merge([first, later.where(~land).osg.fit(first.basis)])
    assert_same_model(merged, ds.where(~land).osg.fit(first.basis))


def test_states_that_overlap(ds, early):
    block = ds.isel(time=slice(50, None))
    with pytest.raises(InputError, match="overlap") as caught:
        xosg.merge([early, block.osg.fit(early.basis)])
    assert_same_model(advised_call(caught, data=block, state=early), ds.osg.fit(early.basis))


def test_states_at_different_steps(early, later):
    with pytest.raises(InputError, match="Fit it again, to data with the first one's"):
        xosg.merge([early, later.isel(time=slice(0, None, 2)).osg.fit(early.basis)])
    assert_same_model(xosg.merge([early, later.osg.fit(early.basis)]), later.osg.update(early))


def test_too_many_fields_are_not_blamed_on_the_modes(ds):
    levels = ds.isel(time=slice(4)).expand_dims(level=np.arange(1500))
    with pytest.raises(ModelSizeError, match="Choose fewer variables or levels"):
        levels.osg.fit(modes=20)
    assert levels.isel(level=[0, 1]).osg.fit(modes=20).sizes["mode"] == 20


def test_a_state_that_was_copied_over_is_closed_and_opened_again(early, state, tmp_path):
    early.osg.save(path := tmp_path / "state.nc")
    state.osg.save(tmp_path / "other.nc")
    opened = xosg.open_state(path)
    path.write_bytes((tmp_path / "other.nc").read_bytes())
    with pytest.raises(InputError, match=r"Call state.close\(\), then open it again"):
        opened.osg.emulate()
    opened.close()
    with xosg.open_state(path) as again:
        xr.testing.assert_equal(again.osg.emulate(1, seed=0), state.osg.emulate(1, seed=0))


def test_a_folder_is_not_taken_for_a_state_that_has_moved(state, tmp_path):
    state.osg.save(tmp_path / "state.nc")
    with pytest.raises(StateError, match="is a folder.*Give the file"):
        xosg.open_state(tmp_path)
    with xosg.open_state(tmp_path / "state.nc") as opened:
        xr.testing.assert_equal(without_model(opened), state)


def test_a_percentage_that_is_labelled_as_a_fraction(ds):
    cloud = (50 + ds.u10.isel(time=slice(24))).drop_attrs().rename("tcc")
    with pytest.warns(XosgWarning, match="Correct its units attribute, or give its true limits"):
        cloud.assign_attrs(units="(0 - 1)").osg.fit(modes=3)
    relabelled = cloud.assign_attrs(units="%").osg.fit(modes=3)
    assert_same_model(relabelled, cloud.osg.fit(modes=3, bounds={"tcc": (0, 100)}))
