import numpy as np
import pytest
import xarray as xr

import xosg
from xosg._emulate import members, memory
from xosg._state import models
from xosg._state.series import Series
from xosg.errors import InputError, StateError, XosgError

FARM = xosg.Region.box(-1, 2, 42, 44)


@pytest.mark.parametrize("chunks", [None, {"time": 40, "member": 3}])
@pytest.mark.parametrize("kind", ["moments", "paper", "mosaic", "bounded", "match"])
def test_a_part_equals_the_whole_there(ds, state, kind, chunks):
    if kind in ("paper", "mosaic", "bounded"):
        state = {
            "paper": lambda: ds.osg.fit(method="paper", modes=6),
            "mosaic": lambda: ds.osg.fit_mosaic(3, modes=4),
            "bounded": lambda: ds.clip(min=0).osg.fit(modes=6, bounds={"v10": (0, None)}),
        }[kind]()
    options = {"seed": 1, "match": kind == "match"}
    whole = state.osg.emulate(7, **options)
    part = state.osg.emulate(7, region=FARM, variables="v10", chunks=chunks, **options)
    assert list(part) == ["v10"]
    assert part.v10.shape == (7, 96, 3, 4)
    xr.testing.assert_allclose(part.v10, whole.v10.reindex_like(part), atol=1e-4)


def test_batches_change_nothing(state, monkeypatch):
    usual = state.osg.emulate(7, region=FARM, seed=0, match=True)
    monkeypatch.setattr(members, "_BATCH_VALUES", 100)
    batched = state.osg.emulate(7, region=FARM, seed=0, match=True)
    assert (abs(batched - usual) / usual.std("number").mean()).to_array().max() < 1e-3


def test_a_mean_need_cover_only_the_part(ds, state):
    mean, spread = ds.mean("number"), ds.std("number")
    whole = state.osg.emulate(2, mean=mean, spread=spread, seed=0)
    near = {"latitude": [42, 43, 44], "longitude": [-1, 0, 1, 2]}
    part = state.osg.emulate(
        2,
        region=FARM,
        variables=["v10"],
        mean=mean.v10.sel(near),
        spread=spread.v10.sel(near),
        seed=0,
    )
    xr.testing.assert_allclose(part.v10, whole.v10.reindex_like(part), atol=1e-4)


def test_only_the_regions_and_variables_needed_are_read(ds, monkeypatch):
    tree, read, derived = ds.osg.fit_mosaic(16, modes=2), [], []
    points, derive = Series.points, models._estimated
    monkeypatch.setattr(Series, "points", lambda s, *rest: read.append(s) or points(s, *rest))
    monkeypatch.setattr(models, "_estimated", lambda *key: derived.append(key) or derive(*key))
    tree.osg.emulate(2, region=xosg.Region.box(-4.2, -3.8, 39.8, 40.2), variables="u10")
    assert len(read) == 2  # one mean and one spread
    assert 1 <= len(derived) <= 8  # its own region, and those that it is joined to


def test_cells_of_the_part_that_were_not_fitted_are_nan(ds):
    state = ds.osg.fit(xosg.Region.cap(0, 43, 2.5), modes=4)
    part = state.osg.emulate(2, region=xosg.Region.box(0, 9, 43, 50), seed=0)
    assert part.u10.isnull().any()
    xr.testing.assert_allclose(part, state.osg.emulate(2, seed=0).reindex_like(part), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["u10", "t2m"]}, r"t2m.*the state has \['u10', 'v10'\]"),
        ({"variables": []}, "the state has"),
        ({"region": xosg.Region.box(0.2, 0.4, 42.2, 42.4)}, "holds none of the points.*at="),
    ],
)
def test_a_part_that_the_state_lacks_is_refused(state, options, message):
    with pytest.raises(InputError, match=message):
        state.osg.emulate(**options)


@pytest.mark.parametrize("mosaic", [False, True])
@pytest.mark.parametrize(
    "cut",
    [
        {"latitude": slice(44, 42)},
        {"latitude": 42, "longitude": 1, "method": "nearest", "drop": True},
    ],
)
def test_a_state_cut_in_space_is_told_of_region_and_at(ds, state, mosaic, cut):
    with pytest.raises(StateError, match="cut in space.*region=.*at="):
        (ds.osg.fit_mosaic(2, modes=2) if mosaic else state).sel(**cut).osg.emulate()


def test_a_request_too_large_for_memory_is_refused_with_the_ways_out(state, monkeypatch):
    with pytest.raises(MemoryError, match=r"61,440\.0 GB.*chunks=.*region=, at=") as caught:
        state.osg.emulate(10**9)
    assert isinstance(caught.value, XosgError)
    monkeypatch.setattr(memory, "most_bytes", lambda: 1e5)
    with pytest.raises(MemoryError):
        state.osg.emulate(5)
    assert state.osg.emulate(5, chunks="auto").u10.chunks
    assert state.osg.emulate(5, region=FARM).nbytes < 1e5


def test_memory_that_runs_out_is_explained_too():
    with pytest.raises(XosgError, match="memory ran out"), memory.room_for(1, 1, 8):
        np.empty(2**60, "u1")
