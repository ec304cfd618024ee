import warnings

import numpy as np
import pytest
import scipy
from builders import on_points

import xosg
from xosg._state import notes
from xosg.errors import ShortRecordWarning


@pytest.fixture
def count():
    """How many warnings of a short record have come so far."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        yield lambda: sum(w.category is ShortRecordWarning for w in seen)


def test_a_state_and_its_descendants_warn_once(ds, count, tmp_path):
    state = ds.isel(time=slice(6)).osg.fit()
    assert count() == 1
    state = ds.isel(time=slice(6, 9)).osg.update(state)
    state.osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as reopened:
        reopened.osg.emulate(2, seed=0)
        reopened.osg.yardstick(seed=0, scores="spread")
        assert "record is short" in repr(reopened.osg.summary())
    assert count() == 1


def test_each_new_fit_warns_and_their_merge_does_not(ds, count):
    first = ds.isel(time=slice(6)).osg.fit()
    second = ds.isel(time=slice(6, 12)).osg.fit(first.basis)
    assert "record is short" in repr(xosg.merge([first, second]).osg.summary())
    assert count() == 2


def test_states_from_another_process_each_warn_at_their_first_use(ds, count, monkeypatch):
    states = [ds.isel(time=slice(6)).osg.fit(variables=name) for name in ds]
    monkeypatch.setattr(notes, "_told", set())
    for state in 2 * states:
        state.osg.emulate(2, seed=0)
    assert count() == 2 + 2


def test_cross_validation_warns_once_a_call(ds, count):
    for calls in (1, 2):
        ds.isel(time=slice(6)).osg.cross_validate(leave_out=[0, 1, 2], seed=0)
        assert count() == calls


@pytest.mark.parametrize("smooth", [False, True])
def test_a_broad_pattern_outlasts_the_fine_ones(smooth):
    """Fourteen steps of 80 points: an AR(1) of 0.9 over all, and white noise at each.

    With little noise, the coefficients are whitened, and the pattern is one entry among many.
    """
    random = np.random.default_rng(0)
    broad = scipy.signal.lfilter([0.19**0.5], [1, -0.9], random.normal(size=(8, 60)))[:, -14:]
    x = broad[..., None] + random.normal(size=(8, 14, 80)) * (0.003 if smooth else 1)
    ds, basis = on_points(x)
    drawn = ds.osg.fit(basis).osg.emulate(400, seed=0).x
    for reduced in (lambda x: x.mean("time"), lambda x: x.mean("lon").diff("time")):
        ours, theirs = (
            float(reduced(x).var("member", ddof=1).mean()) ** 0.5 for x in (drawn, ds.x)
        )
        assert ours == pytest.approx(theirs, rel=0.15)
