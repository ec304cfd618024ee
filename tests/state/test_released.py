"""States that earlier releases saved. Their files never change: see fixtures/README.md."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from fixtures import requests_made
from storage_cases import as_provisional, assert_same_state, in_format_1, without_covariates

import xosg
from xosg.errors import XosgWarning

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v, names in requests_made.STATES.items() for name in names]
)
def test_a_saved_state_draws_what_it_drew_for_every_kind_of_request(version, name):
    expected = xr.load_dataset(FIXTURES / f"format{version}_requests.nc")
    for request, values in requests_made.drawn(version, name).items():
        np.testing.assert_allclose(values, expected[request], atol=1e-3, err_msg=request)


def test_format_3s_fixtures_hold_every_part_and_take_more_data():
    with requests_made.opened(3, "year.nc") as state:
        parts = {"model_coefficient_root", "model_whitened_h", "model_slow_scaling_season"}
        assert parts <= {*state}
        assert state.model_slow_scaling_season.any()
    block = xr.load_dataset(FIXTURES / "format3_block.nc")
    with requests_made.opened(3, "provisional.nc") as state:
        assert block.osg.update(state, overlap="replace").sizes["time"] == 167
    with requests_made.opened(3, "hindcasts.nc") as state:
        more = xr.load_dataset(FIXTURES / "format3_forecast.nc").osg.update(state)
        assert more.osg.summary().rows["starts"][0].startswith("3,")


SAVED = ["moments.nc", "paper.nc", "mosaic.nc", "store.zarr"]
CASES = [*((1, name) for name in SAVED), *((2, name) for name in [*SAVED, "provisional.nc"])]


def opened(version, name, folder):
    path = FIXTURES / f"format{version}_{name}"
    if path.suffix == ".zarr":
        shutil.unpack_archive(f"{path}.zip", path := folder / path.name)
    return xosg.open_state(path), xr.load_dataset(FIXTURES / f"{path.stem}_emulated.nc")


@pytest.mark.parametrize(("version", "name"), CASES)
def test_an_old_state_draws_what_it_drew_also_once_saved_again(version, name, tmp_path):
    state, expected = opened(version, name, tmp_path)
    with state:
        before = state.osg.emulate(2, seed=1)
        state.osg.save(tmp_path / f"again_{name}")
    xr.testing.assert_allclose(
        before, expected.sel(stage=0, time=before.time, drop=True), atol=1e-3
    )
    with xosg.open_state(tmp_path / f"again_{name}") as again:
        assert again.attrs["xosg_format"] == version
        xr.testing.assert_equal(again.osg.emulate(2, seed=1), before)


@pytest.mark.parametrize(("version", "name"), CASES)
def test_an_update_makes_it_format_3_with_its_history_and_its_spread(version, name, tmp_path):
    state, expected = opened(version, name, tmp_path)
    block = xr.load_dataset(FIXTURES / f"format{version}_block.nc")
    with state, pytest.warns(XosgWarning) as said:
        updated = block.osg.update(state, overlap="replace" if "provisional" in name else "raise")
    assert sum(f"format {version} has become format 3" in str(w.message) for w in said) == 1
    updated.osg.save(tmp_path / "updated.nc")
    drawn, expected = updated.osg.emulate(12, seed=1), expected.sel(stage=1, drop=True)
    assert updated.attrs["xosg_format"] == 3
    np.testing.assert_array_equal(drawn.time, expected.time)
    if name == "paper.nc":
        xr.testing.assert_allclose(drawn.isel(number=[0, 1]), expected, atol=1e-3)
        return
    state, _ = opened(version, name, tmp_path)
    for old, new in (
        [(state[k].to_dataset(), updated[k].to_dataset()) for k in ("tile_0", "tile_1")]
        if name == "mosaic.nc"
        else [(state, updated)]
    ):
        kept = old.time[~old.time.isin(block.time)]
        for variable in ("u10_mean", "v10_spread"):
            xr.testing.assert_equal(new[variable].sel(time=kept), old[variable].sel(time=kept))
        variance = (
            drawn.u10.reindex_like(new.u10_mean).where(new.u10_mean.notnull()).var("number", ddof=1)
        )
        assert variance.mean() / (new.u10_spread**2).mean() == pytest.approx(1, abs=0.25)
    state.close()
    with xosg.open_state(tmp_path / "updated.nc") as again, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has become")
        later = block.assign_coords(time=block.time + np.timedelta64(30, "D"))
        assert later.osg.update(again).attrs["xosg_format"] == 3


def test_a_block_that_adds_nothing_leaves_the_format():
    old = xr.load_dataset(FIXTURES / "format1_moments.nc")
    empty = xr.load_dataset(FIXTURES / "format1_block.nc").isel(time=[0]) * np.nan
    xr.testing.assert_identical(empty.osg.update(old, missing="skip").u10_mean, old.u10_mean)
    assert empty.osg.update(old, missing="skip").xosg_format == 1


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("method", ["moments", "paper"])
def test_a_merge_with_an_old_state_is_an_update_of_it(version, method):
    block = xr.load_dataset(FIXTURES / f"format{version}_block.nc")
    old = xr.load_dataset(FIXTURES / f"format{version}_{method}.nc")
    options = {"marginal": "tukey_gh"} if method == "paper" else {"bounds": {"v10": (0, None)}}
    with pytest.warns(XosgWarning, match="has become format 3"):
        merged = xosg.merge([block.osg.fit(old.basis, method=method, **options), old])
    updated = block.osg.update(old)
    assert merged.xosg_format == 3
    # The paper's g depends on the blocks before, which a state fitted apart has not seen.
    for name in {*updated} - {"sum_g_weight", "sum_g_weighted", "history_checksum"}:
        xr.testing.assert_allclose(merged[name], updated[name], rtol=1e-3, atol=1e-3)


def window_spread(members, steps):
    return float(members.u10.coarsen(time=steps).mean().var("number", ddof=1).mean()) ** 0.5


def gradients(members):
    return float(members.u10.diff("longitude").var("number", ddof=1).mean()) ** 0.5


@pytest.fixture(scope="module")
def record():
    return xosg.tutorial.synthetic_ensemble(640, box=(0, 7, 40, 45), spacing=1, slow={64: 0.4})[
        ["u10"]
    ]


def test_format_1_gains_a_slow_part_from_its_new_steps(record):
    # The old steps vary more, which must not pass for a lack of slow variance in the new.
    record = record * np.where(np.arange(640) < 128, 2, 1)[:, None, None]
    old = in_format_1(record.isel(time=slice(128)).osg.fit(modes=4))
    assert "An update would add it" in old.osg.summary().rows["slow variability"][0]
    real = record.isel(time=slice(128, None))
    drawn = real.osg.update(old).osg.emulate(30, seed=0, time=real.time)
    assert window_spread(drawn, 64) / window_spread(real, 64) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("new", [0, 1, 40])
def test_few_new_steps_do_not_spoil_format_1s_maps(record, new):
    record = record.isel(time=slice(200 + new))
    first = record.isel(time=slice(100)).osg.fit(modes=4)
    second = record.isel(time=slice(100, 200)).osg.fit(first.basis)
    state = xosg.merge([in_format_1(first), in_format_1(second)])
    state = record.osg.update(state, overlap="skip")
    assert gradients(state.osg.emulate(seed=0)) / gradients(record) == pytest.approx(1, abs=0.2)


def test_a_format_1_mosaic_gains_seams(record, tmp_path):
    record = record.isel(time=slice(160))
    old = in_format_1(record.isel(time=slice(60)).osg.fit_mosaic(2, modes=4))
    found = []
    for steps in (61, 160):
        record.isel(time=slice(60, steps)).osg.update(old).osg.save(tmp_path / "tree.nc")
        with xosg.open_state(tmp_path / "tree.nc") as tree:
            found.append(gradients(tree.osg.emulate(seed=0).isel(longitude=[3, 4])))
    real = gradients(record.isel(longitude=[3, 4]))
    assert found[0] > 1.5 * real
    assert found[1] == pytest.approx(real, rel=0.25)


def test_a_format_1_state_whose_step_is_unknown_lacks_nothing_once_updated(record):
    record = record.isel(time=slice(20)).astype(float)
    first = record.isel(time=[0, 2]).osg.fit(modes=3)
    rest = as_provisional(record).drop_isel(time=[0, 2]).isel(time=slice(1, None))
    states = [rest.osg.update(old) for old in (in_format_1(first), first)]
    # The sums of covariates need the mean, so they cannot be made again from the edges.
    assert states[0].sum_covariate_steps == states[1].sum_covariate_steps - 2
    assert_same_state(*map(without_covariates, states))
