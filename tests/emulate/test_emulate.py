import numpy as np
import pytest
import xarray as xr
from builders import on_points
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xosg
from xosg._model import bounds
from xosg.errors import InputError, XosgWarning

LONG = xosg.tutorial.synthetic_ensemble(400, members=4, box=(0, 5, 40, 44), spacing=1).drop_isel(
    time=[150, *range(200, 290)]
)
STATES = {method: LONG.osg.fit(method=method) for method in ("moments", "paper")}


@pytest.mark.parametrize("method", STATES)
@given(
    st.integers(1, 7),
    st.integers(0, 300),
    st.integers(1, 150),
    st.sampled_from([None, 37, {"number": 2, "time": 100}]),
    st.booleans(),
)
def test_a_value_depends_only_on_seed_member_and_time(
    method, members, start, length, chunks, match
):
    state, match = STATES[method], match and method == "moments"
    whole = state.osg.emulate(8, seed=5, match=match)
    part = state.osg.emulate(
        members, seed=5, time=state.time[start : start + length], chunks=chunks, match=match
    )
    assert (part.u10.chunks is None) == (chunks is None)
    xr.testing.assert_allclose(
        part,
        whole.isel(number=slice(members), time=slice(start, start + length)),
        rtol=0,
        # Matching divides by a group's own spread, which magnifies rounding where that is small.
        atol=1e-3 if match else 1e-4,
    )


def test_an_unseeded_call_records_its_seed(state):
    first, second = state.osg.emulate(2), state.osg.emulate(2)
    assert not first.equals(second)
    xr.testing.assert_identical(state.osg.emulate(2, seed=first.attrs["seed"]), first)


def test_a_huge_seed_can_be_written(state, tmp_path):
    state.osg.emulate(1, seed=2**100).to_netcdf(tmp_path / "out.nc")
    assert int(xr.load_dataset(tmp_path / "out.nc").attrs["seed"]) == 2**100


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_members_come_back_as_the_data_were(ds, dtype):
    ds = ds.astype(dtype).transpose("time", "longitude", "number", "latitude")
    drawn = ds.osg.fit().osg.emulate(seed=0)
    assert (drawn.u10.dims, drawn.u10.dtype, drawn.u10.units) == (ds.u10.dims, dtype, ds.u10.units)
    xr.testing.assert_equal(drawn.coords.to_dataset(), ds.coords.to_dataset())


def test_match_gives_each_group_the_stored_mean_and_spread(ds, state):
    drawn = state.osg.emulate(12, seed=0, match=True)
    for group in (drawn.isel(number=slice(5)), drawn.isel(number=slice(5, 10))):
        xr.testing.assert_allclose(group.mean("number"), ds.mean("number"), atol=1e-5)
        xr.testing.assert_allclose(group.std("number"), ds.std("number"), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 0}, "members is a whole number"),
        ({"seed": -1}, "seed is a whole number"),
        ({"time": "1999"}, "run from 2014-01-01.*pass their mean="),
        ({"chunks": {"latitude": 2}}, "Rechunk"),
        ({"spread": xr.Dataset()}, "goes with the mean"),
    ],
)
def test_bad_options_say_what_to_do(state, options, message):
    with pytest.raises(InputError, match=message):
        state.osg.emulate(**options)


def test_the_papers_method_has_no_spread_to_match():
    with pytest.raises(InputError, match="match=True needs"):
        STATES["paper"].osg.emulate(match=True)


@given(
    st.floats(0.02, 0.98),
    st.floats(0.05, 0.8),
    st.sampled_from([(0, 1), (0, np.inf), (-np.inf, 1)]),
)
def test_censoring_keeps_the_mean_and_the_spread(mean, share, limits):
    spread = share * min(np.sqrt(mean * (1 - mean)), 3 * mean, 3 * (1 - mean))
    normals = stats.norm.ppf((np.arange(40_000) + 0.5) / 40_000)[None, :, None]
    values = bounds.censored(
        spread * normals, np.full((1, 1, 1), mean), np.full((1, 1, 1), spread), *limits, 10
    )
    assert limits[0] <= values.min() <= values.max() <= limits[1]
    np.testing.assert_allclose([values.mean(), values.std()], [mean, spread], atol=3e-3 * spread)


@pytest.fixture
def rain(ds):
    wet = np.maximum(ds.u10 - ds.u10.mean("number") + 0.1 * ds.v10.mean("number"), 0) * 8
    return wet.drop_attrs(deep=False).assign_attrs(units="mm").to_dataset(name="tp")


@pytest.mark.parametrize("method", ["moments", "paper"])
def test_rain_is_bounded_by_default_and_keeps_its_total(rain, method):
    state = rain.osg.fit(method=method)
    drawn = state.osg.emulate(1000, seed=0).tp
    assert "tp ≥ 0" in repr(state.osg.summary())
    assert drawn.min() == 0
    assert float(drawn.mean()) == pytest.approx(float(rain.tp.mean()), rel=0.03)
    assert rain.osg.fit(method=method, bounds={"tp": None}).osg.emulate(seed=0).tp.min() < 0


def test_matching_holds_within_bounds(rain):
    drawn = rain.osg.fit().osg.emulate(seed=0, match=True)
    assert drawn.tp.min() == 0
    xr.testing.assert_allclose(drawn.mean("number"), rain.mean("number"), atol=1e-4)
    xr.testing.assert_allclose(drawn.std("number"), rain.std("number"), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("pr", {"standard_name": "precipitation_flux"}, "pr ≥ 0"),
        ("tcc", {"units": "(0 - 1)", "standard_name": "unknown"}, "tcc ≥ 0 and ≤ 1"),
        ("clt", {"units": "%", "standard_name": "cloud_area_fraction"}, "clt ≥ 0 and ≤ 100"),
        ("q", {"units": "kg kg**-1"}, "q ≥ 0"),
        ("q", {"units": "W m-2"}, None),
    ],
)
def test_natural_bounds_need_certainty(name, attrs, expected):
    ds, basis = on_points(np.random.default_rng(0).uniform(size=(5, 20, 2)), name)
    ds[name].attrs = attrs
    assert ds.osg.fit(basis).osg.summary().rows.get("bounds") == (expected and [expected])


def test_an_anomaly_of_rain_is_not_bounded(rain):
    with pytest.warns(XosgWarning, match="not applied"):
        state = (rain - rain.mean("time")).osg.fit()
    assert state.osg.emulate(seed=0).tp.min() < 0


@pytest.mark.parametrize("given", [{"tp": (1, 0)}, {"tp": 0}, {"rain": (0, None)}, (0, None)])
def test_bad_bounds_are_refused(rain, given):
    with pytest.raises(InputError, match=r"\(low, high\)"):
        rain.osg.fit(bounds=given)
