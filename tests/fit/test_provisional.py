"""Final steps in the place of provisional ones. The truth is always one fit to the same values."""

import itertools

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_parameters
from storage_cases import as_provisional, assert_same_state, format_1, small

import xosg
from xosg._state import containers
from xosg.errors import InputError, ProvisionalDataWarning, StateError, XosgWarning

pytestmark = pytest.mark.filterwarnings("ignore::xosg.errors.ProvisionalDataWarning")

FINAL = small(60)
EARLY = as_provisional(FINAL)


def steps(data, *cut):
    return data.isel(time=slice(*cut))


def mixed(provisional, data=FINAL, early=EARLY):
    """The final data, but for these steps."""
    late = xr.DataArray(np.isin(np.arange(data.sizes["time"]), provisional), {"time": data.time})
    labels = ("time", np.where(late, "0005", "0001"))
    return data.where(~late, early.drop_vars("expver")).assign_coords(expver=labels)


@pytest.mark.parametrize(
    ("fit", "name"),
    [
        (lambda data: data.osg.fit(modes=3, bounds={"u10": (-9, None)}), "history.zarr"),
        (lambda data: data.osg.fit(modes=3, history=False, order=3), "none.nc"),
        pytest.param(
            lambda data: data.osg.fit_mosaic(2, modes=2), "mosaic.nc", marks=pytest.mark.slow
        ),
    ],
)
def test_uneven_portions_with_saves_between_end_as_one_fit(fit, name, tmp_path):
    path, remaining = tmp_path / name, set(range(25, 50))
    fit(steps(mixed([*remaining]), 50)).osg.save(path)
    for start, stop in [(31, 32), (20, 29), (44, 60), (0, 60)]:
        with xosg.open_state(path) as state:
            steps(FINAL, start, stop).osg.update(state, overlap="replace").osg.save(path)
        remaining -= set(range(start, stop))
        if start == 44:
            with xosg.open_state(path) as state:
                assert_same_state(state, fit(mixed([*remaining])))
    with xosg.open_state(path) as state:
        assert_same_state(state, fit(FINAL))
    assert [*tmp_path.iterdir()] == [path]


def test_the_sums_describe_every_step():
    state = mixed(range(40, 60)).osg.fit(modes=3)
    unflagged = mixed(range(40, 60)).drop_vars("expver").osg.fit(modes=3)
    assert (state.sum_steps, state.final_sum_steps, state.sum_provisional_steps) == (60, 40, 20)
    assert_same_parameters(state, unflagged)
    assert "provisional_members" not in unflagged
    assert "provisional steps" in state.osg.summary().rows["size"][0]


def test_final_steps_that_are_held_are_never_replaced():
    state = steps(FINAL, 40).osg.fit(modes=3)
    assert_same_state((steps(FINAL, 40) + 5).osg.update(state, overlap="replace"), state)
    assert_same_state(
        EARLY.osg.update(state, overlap="replace"), mixed(range(40, 60)).osg.fit(modes=3)
    )


def test_a_revised_provisional_step_replaces_the_one_before():
    revised = as_provisional(FINAL, seed=1)
    state = steps(revised, 50, 60).osg.update(
        mixed(range(50, 60)).osg.fit(modes=3), overlap="replace"
    )
    assert_same_state(state, mixed(range(50, 60), early=revised).osg.fit(modes=3))
    assert_same_state(FINAL.osg.update(state, overlap="replace"), FINAL.osg.fit(modes=3))


def test_skip_and_raise_leave_provisional_steps_alone():
    state = mixed(range(50, 60)).osg.fit(modes=3)
    assert_same_state(FINAL.osg.update(state, overlap="skip"), state)
    with pytest.raises(InputError, match='overlap="replace" also replaces'):
        FINAL.osg.update(state)


def test_a_final_step_with_missing_values_leaves_the_provisional_one():
    holed = FINAL.copy(deep=True)
    holed.u10[0, 55, 0, 0] = np.nan
    with pytest.warns(XosgWarning, match="skipped: 1 with the provisional values kept"):
        state = holed.osg.update(EARLY.osg.fit(modes=3), overlap="replace", missing="skip")
    assert_same_state(state, mixed([55]).osg.fit(modes=3))


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
def test_steps_are_replaced_before_the_time_step_is_known(order):
    blocks = [mixed([4, 0]).isel(time=[step]) for step in (0, 4, 2)]
    state = blocks[order[0]].osg.fit(modes=3)
    for index in order[1:]:
        state = blocks[index].osg.update(state)
    state = FINAL.isel(time=[4]).osg.update(state, overlap="replace")
    state = steps(FINAL, 1, 60).osg.update(state, overlap="replace")
    assert_same_state(state, mixed([0]).osg.fit(modes=3))


def test_merged_states_can_be_replaced_in_whatever_the_order_of_members():
    data = mixed([*range(10, 20), *range(38, 60)])
    first, second, third = (steps(data, *cut) for cut in ((20, 30), (30, 60), (0, 20)))
    parts = [first, second.isel(number=[2, 0, 3, 1]), third]
    state = xosg.merge([part.osg.fit(modes=3) for part in parts])
    assert_same_state(state, data.osg.fit(modes=3))
    state = steps(FINAL, 45).osg.update(state, overlap="replace")
    assert_same_state(state, mixed(range(45, 60)).osg.fit(modes=3))


def test_dropping_or_cutting_the_history_keeps_what_replacing_needs():
    state, whole = mixed(range(30, 60)).osg.fit(modes=3), FINAL.osg.fit(modes=3)
    dropped = FINAL.osg.update(state.osg.drop_history(), overlap="replace")
    assert_same_state(dropped, whole.osg.drop_history())
    cut = FINAL.osg.update(steps(state, 20, 40), overlap="replace")
    assert_same_state(cut, steps(whole, 20, 60))


@pytest.mark.parametrize("name", ["state.nc", pytest.param("state.zarr", marks=pytest.mark.slow)])
def test_a_compact_save_keeps_provisional_members_exact(name, tmp_path):
    mixed(range(30, 60)).osg.fit(modes=3).osg.save(tmp_path / name, compact=True)
    with xosg.open_state(tmp_path / name) as opened:
        state = steps(FINAL, 45).osg.update(opened, overlap="replace")
        state.osg.save(tmp_path / name, compact=True)
    with xosg.open_state(tmp_path / name) as opened:
        assert_same_parameters(opened.load(), mixed(range(45, 60)).osg.fit(modes=3))


def test_lazy_blocks_replace_as_well():
    state = FINAL.chunk(time=7).osg.update(EARLY.chunk(time=9).osg.fit(modes=3), overlap="replace")
    assert_same_state(state, FINAL.osg.fit(modes=3))


def test_changed_provisional_members_are_refused_when_used():
    state = EARLY.osg.fit(modes=3).load()
    state.provisional_members.values[50, 0, 0] += 1
    state.osg.emulate(1)
    with pytest.raises(StateError, match="at step 50, a member.* has changed"):
        steps(FINAL, 10).osg.update(state, overlap="replace")


def test_the_papers_method_cannot_replace_and_says_so():
    reason = 'method="paper" cannot'
    with pytest.warns(ProvisionalDataWarning, match=reason):
        state = steps(EARLY, 30, 60).osg.update(steps(FINAL, 30).osg.fit(modes=3, method="paper"))
    assert containers.from_xarray(state).first.provisional is None
    assert reason in " ".join(state.osg.summary().rows["notes"])
    with pytest.raises(InputError, match=f'{reason}.*overlap="skip"'):
        FINAL.osg.update(state, overlap="replace")


def test_format_1_keeps_its_own_provisional_steps_and_replaces_later_ones():
    state = steps(EARLY, 30, 60).osg.update(format_1(steps(EARLY, 30), modes=3))
    with pytest.warns(ProvisionalDataWarning, match="30 provisional steps stay.*format 1"):
        state = steps(FINAL, 60).osg.update(state, overlap="replace")
    np.testing.assert_array_equal(state.provisional, np.arange(60) < 30)
    expected = steps(FINAL, 30, 60).osg.update(
        steps(EARLY, 30).drop_vars("expver").osg.fit(modes=3)
    )
    xr.testing.assert_allclose(state.sum_mode_lagged, expected.sum_mode_lagged)
    assert "30 steps are provisional" in " ".join(state.osg.summary().rows["notes"])
