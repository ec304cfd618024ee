import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xosg
from xosg._emulate.anomalies import anomalies_of
from xosg._emulate.target import target_of
from xosg._state import containers
from xosg.errors import StateError


def anomalies(x):
    return (x - x.mean("number")) * np.sqrt(x.sizes["number"] / (x.sizes["number"] - 1))


def across(x, dim):
    """The correlation of each point with the one before it."""
    z = anomalies(x)
    return xr.corr(z, z.roll({dim: 1}), ["number", "time"])


@pytest.fixture(scope="module")
def globe():
    ds = xosg.tutorial.synthetic_ensemble(160, box=(0, 360, -85, 85), spacing=10)[["u10"]]
    return ds, ds.osg.fit_mosaic(6)


@pytest.mark.parametrize("mean_alone", [False, True])
def test_correlation_runs_across_seams_and_the_whole_mean_keeps_its_spread(globe, mean_alone):
    ds, tree = globe
    drawn = tree.osg.emulate(20, seed=0, mean=ds.mean("number") if mean_alone else None).u10
    region = tree["mosaic"].region
    for dim in ("latitude", "longitude"):
        seam = (region != region.roll({dim: 1})) & (region.latitude != region.latitude[0])
        ours, theirs = (across(x, dim).where(seam).mean().item() for x in (drawn, ds.u10))
        assert theirs > 0.7
        assert ours == pytest.approx(theirs, abs=0.05)
    ours, theirs = (
        anomalies(x).weighted(np.cos(np.radians(x.latitude))).mean(region.dims).std()
        for x in (drawn, ds.u10)
    )
    assert ours / theirs == pytest.approx(1, abs=0.1)
    at_points = anomalies(drawn).std(["number", "time"]) / anomalies(ds.u10).std(["number", "time"])
    border = sum(region != region.roll({dim: step}) for dim in region.dims for step in (-1, 1)) > 0
    for points in (border, ~border):
        assert ((at_points.where(points) - 1) ** 2).mean() ** 0.5 < 0.04


def test_stitching_leaves_every_point_its_variance():
    """After a short record, the regressions across a border are far from the regions' own laws."""
    ds = xosg.tutorial.synthetic_ensemble(10, members=6, box=(0, 7, 40, 45), spacing=1)[["u10"]]
    mosaic = containers.from_xarray(ds.osg.fit_mosaic(4, modes=3, order=0, marginal="gaussian"))
    segments = anomalies_of(mosaic, target_of(mosaic)).draw(1, np.arange(16), np.arange(512), None)
    unit = np.concatenate([values for values, _ in segments])
    np.testing.assert_allclose(unit.std(axis=(0, 1)), 1, atol=0.05)


def test_a_stitched_value_does_not_depend_on_the_request(globe):
    whole = globe[1].osg.emulate(3, seed=1)
    part = globe[1].osg.emulate(2, seed=1, time=whole.time[[3, 150]])
    xr.testing.assert_allclose(part, whole.sel(time=part.time, number=[0, 1]), atol=1e-3)


SMALL = xosg.tutorial.synthetic_ensemble(
    40, members=5, box=(0, 5, 40, 43), spacing=1, dtype="float64"
)


@settings(max_examples=4)
@given(
    st.sets(st.integers(1, 39), min_size=1, max_size=4),
    st.randoms(use_true_random=False),
    st.booleans(),
)
def test_any_cut_gives_the_one_block_mosaic(cuts, random, merging):
    pieces = [SMALL.isel(time=part) for part in np.split(np.arange(40), sorted(cuts))]
    random.shuffle(pieces)
    tree = pieces[0].osg.fit_mosaic(3, modes=3)
    for piece in pieces[1:]:
        tree = (
            xosg.merge([tree, piece.osg.fit_mosaic(3, modes=3)])
            if merging
            else piece.osg.update(tree)
        )
    expected = SMALL.osg.fit_mosaic(3, modes=3).osg.emulate(2, seed=0)
    xr.testing.assert_allclose(tree.osg.emulate(2, seed=0), expected, atol=1e-7)


def test_the_seams_are_checked_and_are_no_state_of_their_own(globe):
    tree = globe[1].copy()
    with pytest.raises(StateError, match="Use the whole tree"):
        tree["mosaic/seams"].to_dataset().osg.emulate()
    tree["mosaic"] = tree["mosaic"].drop_nodes("seams")
    with pytest.raises(StateError, match="seams"):
        tree.osg.emulate()


@pytest.mark.parametrize("steps", [1, 30])
def test_regions_of_one_point_or_with_no_spread_stay_finite(steps):
    ds = SMALL.isel(time=slice(steps))
    ds = ds.where(ds.longitude > 0, 1.0)
    lone = (ds.longitude == 3) & (ds.latitude == 41)
    regions = {"still": ds.longitude == 0, "lone": lone, "rest": None}
    drawn = ds.osg.fit_mosaic(regions).osg.emulate(40, seed=0).u10
    assert (drawn.sel(longitude=0) == 1).all()
    assert anomalies(drawn).std() / anomalies(ds.u10).std() == pytest.approx(1, abs=0.25)
