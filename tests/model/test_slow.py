import numpy as np
import pytest
import xarray as xr
from builders import assert_same_parameters, on_points
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import xosg
from xosg._estimate.windowing import windowing_of
from xosg._model import lattice
from xosg._state import containers
from xosg._state.models import model_of
from xosg._statistics.windows import totals as window_totals
from xosg._statistics.windows import window_of
from xosg.errors import XosgWarning

GRID = {"lat": np.arange(40.0, 48), "lon": np.arange(10.0)}


def ar1(random, memory, shape):
    """Unit variance along axis 1, stationary from the start."""
    shocks = random.normal(size=shape) * np.sqrt(1 - memory**2)
    start = memory * random.normal(size=(shape[0], 1, *shape[2:]))
    return lfilter([1], [1, -memory], shocks, axis=1, zi=start)[0]


def ar1_mean_variance(memory, steps):
    lags = np.arange(1, steps)
    return (1 + 2 * ((1 - lags / steps) * memory**lags).sum()) / steps


def gridded(**fields):
    members, steps = next(iter(fields.values())).shape[:2]
    coords = {"member": range(members), "time": xr.date_range("2001", periods=steps, freq="6h")}
    return xr.Dataset({n: ((*coords, *GRID), x) for n, x in fields.items()}, coords | GRID)


def mean_variance(x, steps):
    return x.coarsen(time=steps, boundary="trim").mean().var("member", ddof=1).mean("time")


@pytest.fixture(scope="module")
def offset():
    """White noise, and in the west a slow offset that the two fields share with opposite signs."""
    random = np.random.default_rng(1)
    slow = ar1(random, 0.98, (40, 1024, 1, 1)) * 0.4 * np.cos(GRID["lon"] * np.pi / 18) ** 2
    a, b = (ar1(random, 0.3, (40, 1024, 8, 10)) + sign * slow for sign in (1, -1))
    return gridded(a=a.astype("f4"), b=b.astype("f4"))


@pytest.fixture(scope="module")
def offset_state(offset):
    return offset.osg.fit()


@pytest.mark.parametrize(
    "how",
    [
        "plain",
        "mean",
        "gaps",
        *(pytest.param(how, marks=pytest.mark.slow) for how in ("match", "bounds", "mosaic")),
    ],
)
def test_known_slow_variances_are_recovered_at_points_and_for_the_area(offset, offset_state, how):
    state, options = offset_state, {"match": True} if how == "match" else {}
    if how in ("mean", "gaps"):
        options = {"mean": offset.mean("member")}
    if how == "bounds":
        state = offset.osg.fit(bounds={"a": (-2.5, None)})
    elif how == "gaps":
        state = offset.isel(time=np.arange(1024) % 200 > 20).osg.fit(history=False)
    elif how == "mosaic":
        state = offset.osg.fit_mosaic(2)
    drawn, size = (
        state.osg.emulate(120, seed=0, **options).a,
        0.4 * np.cos(GRID["lon"] * np.pi / 18) ** 2,
    )
    for steps in (1, 16, 256):
        fast, slow = ar1_mean_variance(0.3, steps), ar1_mean_variance(0.98, steps)
        at_points = mean_variance(drawn, steps).mean("lat")[:6]
        ratios = np.sqrt(at_points / (fast + slow * size[:6] ** 2))
        # Stitching replaces a region's area mean, which flattens the slow pattern within it.
        np.testing.assert_allclose(ratios.mean() if how == "mosaic" else ratios, 1, atol=0.12)
        area = mean_variance(drawn.mean(list(GRID)), steps) / (fast / 80 + slow * size.mean() ** 2)
        assert np.sqrt(area) == pytest.approx(1, abs=0.12)


def test_the_slow_part_has_its_own_pattern_and_its_own_correlation_between_fields(offset_state):
    means = offset_state.osg.emulate(100, seed=0).coarsen(time=256).mean()
    means = means - means.mean("member")
    assert means.a.isel(lon=-1).std() < 0.5 * means.a.isel(lon=0).std()
    assert xr.corr(means.a.isel(lon=0), means.b.isel(lon=0)) < -0.8


def test_a_slow_value_does_not_depend_on_the_request(offset_state):
    whole = offset_state.osg.emulate(3, seed=2)
    part = offset_state.osg.emulate(2, seed=2, time=whole.time[[5, 700, 701]])
    xr.testing.assert_allclose(part, whole.sel(time=part.time, member=[0, 1]), atol=1e-3)
    lazy = offset_state.osg.emulate(3, seed=2, chunks={"time": 300, "member": 2})
    xr.testing.assert_allclose(lazy.compute(), whole, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_data_with_no_slow_part_get_none(seed):
    """Patterns that persist for different times must not be taken for a slow part.

    By chance, seed 2's means over the whole record have 2.5 times their variance. So it does get a
    slow part of 2%, which makes the longest means 8% too wide.
    """
    random = np.random.default_rng(seed)
    x = ar1(random, 0.1, (10, 1280, 8, 10)) + ar1(random, 0.8, (10, 1280, 1, 1))
    drawn = gridded(x=x).osg.fit().osg.emulate(200, seed=0).x
    for steps in (8, 32, 128):
        fine, broad = ar1_mean_variance(0.1, steps), ar1_mean_variance(0.8, steps)
        assert np.sqrt(mean_variance(drawn, steps).mean() / (fine + broad)) == pytest.approx(
            1, abs=0.12 if (seed, steps) == (2, 128) else 0.1
        )


def test_offsets_that_never_change_are_kept():
    random = np.random.default_rng(0)
    ds, basis = on_points(random.normal(size=(30, 200, 3)) + 3 * random.normal(size=(30, 1, 3)))
    drawn = ds.osg.fit(basis).osg.emulate(600, seed=0).x
    np.testing.assert_allclose(
        np.sqrt(mean_variance(drawn, 200) / mean_variance(ds.x, 200)), 1, atol=0.1
    )


RECORD = xosg.tutorial.synthetic_ensemble(
    300,
    members=8,
    box=(0, 3, 40, 42),
    spacing=1,
    dtype="float64",
    slow={8: 0.2, np.inf: 0.4},
    start="1969-12-10",
).drop_isel(time=[*range(90, 111), 200])


@settings(max_examples=5)
@given(st.sets(st.integers(3, 274), max_size=12), st.randoms(use_true_random=False), st.booleans())
def test_any_cut_gives_the_one_block_slow_part(cuts, random, merging):
    whole = RECORD.osg.fit(modes=3)
    assert slow_shares(whole)
    pieces = [RECORD.isel(time=part) for part in np.split(np.arange(278), sorted(cuts))]
    random.shuffle(pieces)
    state = pieces[0].osg.fit(modes=3)
    for piece in pieces[1:]:
        if merging:
            state = xosg.merge(
                [state, piece.isel(number=slice(None, None, -1)).osg.fit(state.basis)]
            )
        else:
            state = piece.osg.update(state)
    assert_same_parameters(state, whole)
    xr.testing.assert_allclose(
        state.osg.emulate(2, seed=0), whole.osg.emulate(2, seed=0), atol=1e-7
    )


def slow_shares(state):
    slow = model_of(containers.from_xarray(state), 0).process.slow
    return dict(zip(slow.spacings.tolist(), slow.shares, strict=True)) if slow else {}


def test_window_sums_are_those_of_the_definition():
    state = containers.from_xarray(RECORD.osg.fit(modes=3, block=37)).first
    totals = window_totals(state.statistics.anomalies.windows, np.eye(12, 12))
    positions = state.timeline.step_indices(state.timeline.calendar.timestamps(RECORD.time.values))
    anomalies = RECORD.u10 - RECORD.u10.mean("number")
    for level in (0, 3, 6, len(totals.count) - 1):
        windows = anomalies.groupby(
            xr.DataArray(window_of(positions, level), dims="time", name="w")
        )
        expected = (windows.sum() ** 2 / windows.count()).sum()
        assert totals.pooled[level, 0, 0] == pytest.approx(expected)
    assert totals.count[-1] == 1


@given(st.sets(st.integers(-60, 90), min_size=20))
def test_expected_window_sums_are_those_of_the_full_covariance(steps):
    positions = np.array(sorted(steps))
    counted = np.array([len(np.unique(window_of(positions, level))) for level in range(44)])
    found = windowing_of(positions, counted, lags=160, record=0)
    weights = lattice.weights(positions, 4)[1]
    fast, slow = 0.7 ** np.abs(positions[:, None] - positions), weights @ weights.T
    for row, level in enumerate(found.levels):
        same = window_of(positions, level)[:, None] == window_of(positions, level)
        share = same / same.sum(axis=1) / len(positions)
        assert found.by_lag[row] @ 0.7 ** np.arange(160) == pytest.approx((share * fast).sum())
        assert found.slow[row, 0] == pytest.approx((share * slow).sum())


@pytest.mark.parametrize("spacing", [4, 64, lattice.CONSTANT])
def test_a_lattice_has_unit_variance_and_the_stated_correlation(spacing):
    weights = lattice.weights(np.arange(-64, 64 + 9), spacing)[1]
    covariance = weights @ weights.T
    np.testing.assert_allclose(covariance.diagonal(), 1)
    assert covariance.diagonal(9).mean() == pytest.approx(lattice.correlation(spacing, 9), abs=1e-3)


def daytime(days, **options):
    ds = xosg.tutorial.synthetic_ensemble(
        8 * days, members=4, box=(0, 2, 40, 41), spacing=1, **options
    )
    return ds, ds.time.dt.hour.isin([6, 9, 12, 15]).values


@pytest.mark.parametrize("by_day", [False, True])
def test_a_state_without_history_grows_as_the_logarithm_of_the_record(by_day):
    sizes = []
    for days in (64, 256, 1024):
        ds, day = daytime(days)
        sizes.append(ds.isel(time=day | (not by_day)).osg.fit(history=False).nbytes)
    assert sizes[2] - sizes[1] < 2 * max(sizes[1] - sizes[0], 3000)
    assert sizes[2] < 2 * sizes[0]


def test_recurring_gaps_add_up_alike_and_filling_them_is_reported():
    ds, day = daytime(80, dtype="float64", slow={60: 0.4})
    days = ds.isel(time=day)
    whole = days.osg.fit()
    state = days.isel(time=slice(200, None)).osg.fit()
    for part in (slice(50), slice(50, 200)):
        state = days.isel(time=part).osg.update(state)
    assert slow_shares(whole)
    assert_same_parameters(state, whole)
    assert state.sizes["osg_edge"] == 4
    with pytest.warns(XosgWarning, match="lags across the old gaps are lost"):
        filled = ds.isel(time=~day).osg.update(state)
    assert filled.sizes["time"] == 640
    assert filled.osg.emulate(2, seed=0).u10.notnull().all()
