"""Axes and grids as users bring them."""

import cartopy.crs as ccrs
import numpy as np
import pytest
import xarray as xr
from builders import assert_same_model, assert_same_parameters

import xosg
from xosg import Region
from xosg.errors import InputError


def bare(ds):
    return ds.drop_attrs()


@pytest.mark.parametrize(
    "names",
    [
        {"time": "valid_time", "number": "member", "latitude": "lat", "longitude": "lon"},
        {
            "time": "forecast_reference_time",
            "number": "member_id",
            "latitude": "LAT",
            "longitude": "LON",
        },
        {"number": "realization"},
        {"number": "ens"},
    ],
)
def test_usual_names_need_no_attributes(ds, state, names):
    found = bare(ds).rename(names).osg.fit()
    assert_same_model(found, state)
    assert found.osg.emulate(1).u10.dims == ds.rename(names).u10.dims


def test_cf_attributes_beat_names_and_arguments_beat_both(ds, state):
    odd = ds.rename(number="a", time="b", latitude="c", longitude="d")
    assert_same_model(odd.osg.fit(), state)
    axes = {"member": "a", "time": "b", "lat": "c", "lon": "d"}
    first = bare(odd).isel(b=slice(60)).osg.fit(axes=axes)
    assert_same_model(bare(odd).isel(b=slice(60, None)).osg.update(first), state)


def test_a_sole_unexplained_dimension_is_not_guessed(ds):
    with pytest.raises(InputError, match=r"\['epsd'\], pass axes=\{'member': 'epsd'\}"):
        bare(ds).rename(number="epsd").osg.fit()
    with pytest.raises(InputError, match=r"no latitude and longitude.*axes=\{'lat'"):
        bare(ds).rename(latitude="y", longitude="x").osg.fit()
    with pytest.raises(InputError, match="gives 'run' for member"):
        ds.osg.fit(axes={"member": "run"})


def test_any_order_of_dimensions(ds, state):
    found = ds.transpose("longitude", "time", "latitude", "number").osg.fit()
    xr.testing.assert_allclose(
        found.osg.emulate(seed=0).transpose(*ds.u10.dims), state.osg.emulate(seed=0), atol=1e-4
    )


@pytest.mark.parametrize("with_valid_time", [True, False])
def test_steps_of_one_forecast(ds, state, with_valid_time):
    start = ds.time.values[0]
    forecast = (
        ds.rename(time="valid_time")
        .assign_coords(step=("valid_time", ds.time.values - start), time=start)
        .swap_dims(valid_time="step")
    )
    found = (forecast if with_valid_time else forecast.drop_vars("valid_time")).osg.fit()
    assert_same_model(found, state)
    drawn = found.osg.emulate(1)
    assert drawn.u10.dims == forecast.u10.dims
    np.testing.assert_array_equal(drawn.step, forecast.step)
    np.testing.assert_array_equal(drawn.valid_time, ds.time)


def by_start_and_step(ds, apart):
    step = xr.DataArray(np.arange(4) * np.timedelta64(3, "h"), dims="step")
    start = xr.DataArray(ds.time.values[:92:apart], dims="start")
    picked = ds.rename(time="valid_time").sel(valid_time=start + step).rename(start="time")
    return picked.assign_coords(time=start.values, step=step.values)


def test_time_by_step_is_one_axis_if_valid_times_are_distinct(ds):
    assert_same_model(by_start_and_step(ds, 4).osg.fit(), ds.isel(time=slice(92)).osg.fit())
    assert by_start_and_step(ds, 2).isel(time=slice(3)).osg.fit().forecast_start.size == 3


@pytest.fixture
def layered(ds):
    level = xr.DataArray([850, 500], dims="level", name="level", attrs={"units": "millibars"})
    return (
        xr.concat([ds.u10, ds.v10], level)
        .to_dataset(name="u")
        .transpose("time", "number", "level", ...)
    )


def test_each_level_is_a_field_and_returns(layered, state):
    found = layered.osg.fit()
    assert_same_parameters(found, state, 1e-4)
    assert found.osg.parameters().field.values.tolist() == ["u_850", "u_500"]
    assert found.osg.emulate().u.sizes == layered.u.sizes


def test_levels_are_matched_by_value_across_cds_generations(layered):
    first = layered.isel(time=slice(60)).osg.fit()
    new = layered.isel(time=slice(60, None), level=[1, 0]).rename(
        level="pressure_level", time="valid_time"
    )
    new["pressure_level"] = new.pressure_level.astype(float).assign_attrs(units="hPa")
    assert_same_model(new.osg.update(first), layered.osg.fit())
    with pytest.raises(InputError, match=r"\[500.0\], but the state's are \[850, 500\]"):
        new.isel(pressure_level=[0]).osg.update(first)


def test_a_scalar_level_is_kept_and_checked(layered):
    first = layered.isel(time=slice(60)).sel(level=850).osg.fit()
    assert first.osg.emulate(1).level == 850
    assert_same_model(
        layered.isel(time=slice(60, None)).osg.update(first), layered.sel(level=850).osg.fit()
    )
    with pytest.raises(InputError, match="same levels"):
        layered.isel(time=slice(60, None)).sel(level=500).osg.update(first)


def test_other_dimensions_with_text_labels_return(ds, tmp_path):
    runs = xr.concat(
        [ds, 2 * ds], xr.DataArray(["low", "highest"], dims="scenario", name="scenario")
    )
    runs.osg.fit(modes=3).osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as state:
        spread = (
            state.osg.emulate(20, seed=0).u10.std("number").mean(["time", "latitude", "longitude"])
        )
    assert spread.sel(scenario="highest") / spread.sel(scenario="low") == pytest.approx(2, rel=0.01)


def test_a_single_site_and_a_single_step(ds):
    site = ds.isel(latitude=2, longitude=3)
    state = site.osg.fit()
    assert_same_parameters(state, ds.isel(latitude=[2], longitude=[3]).osg.fit())
    assert state.osg.emulate(3).u10.shape == (3, 96)
    assert state.osg.emulate(3).latitude == site.latitude
    assert site.slepian.project().slepian.reconstruct().u10.values == pytest.approx(site.u10.values)
    assert ds.isel(time=0).osg.fit().osg.emulate(3).u10.shape == (3, 1, 8, 10)
    assert ds.isel(latitude=0).expand_dims(height=[10.0]).osg.fit().osg.emulate(3).u10.shape == (
        1,
        3,
        96,
        10,
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.sortby("latitude"),
        lambda ds: ds.assign_coords(longitude=ds.longitude % 360),
        lambda ds: ds.assign_coords(longitude=ds.longitude % 360).sortby("longitude"),
        lambda ds: ds.assign_coords(latitude=ds.latitude.astype("f4")),
    ],
)
@pytest.mark.parametrize("region", [None, Region.box(-2, 3, 41, 45)])
def test_flips_and_longitude_conventions_give_the_same_members(ds, change, region):
    expected = change(ds.osg.fit(region).osg.emulate(seed=0))
    xr.testing.assert_allclose(change(ds).osg.fit(region).osg.emulate(seed=0), expected, atol=1e-4)


@pytest.fixture(scope="module")
def globe():
    return xosg.tutorial.synthetic_ensemble(12, members=3, box=(0, 360, -90, 90), spacing=10)


def test_a_box_across_the_date_line_is_twenty_degrees_wide(globe):
    centred = globe.assign_coords(longitude=(globe.longitude + 180) % 360 - 180).sortby("longitude")
    drawn = [
        x.osg.fit(Region.box(170, -170, -20, 20)).osg.emulate(seed=0) for x in (globe, centred)
    ]
    assert [x.longitude.values.tolist() for x in drawn] == [[170, 180, 190], [-180, -170, 170]]
    np.testing.assert_allclose(drawn[1].u10[..., [2, 0, 1]], drawn[0].u10, atol=1e-4)


def test_a_repeated_column_and_pole_rows(globe):
    cyclic = xr.concat(
        [globe, globe.isel(longitude=[0]).assign_coords(longitude=[360.0])], "longitude"
    )
    assert_same_model(cyclic.osg.fit(), globe.osg.fit())
    polar = globe.osg.fit(Region.cap(77, 90, 20)).osg.emulate(1).u10
    assert polar.shape[2:] == (3, 36)
    assert polar.notnull().all()


def test_a_later_block_may_be_on_a_larger_flipped_float32_grid(ds):
    ds = ds.assign_coords(longitude=ds.longitude / 10 + 0.7, latitude=ds.latitude / 10 + 40.3)
    inner = ds.isel(latitude=slice(1, 6), longitude=slice(2, 9))
    block = ds.isel(time=slice(60, None)).sortby("latitude")
    block = block.assign_coords(
        latitude=block.latitude.astype("f4"), longitude=block.longitude.astype("f4")
    )
    assert_same_model(block.osg.update(inner.isel(time=slice(60)).osg.fit()), inner.osg.fit())


def test_a_block_on_another_grid_is_refused(later, early):
    with pytest.raises(InputError, match="lacks 80 of the 80 points.*longitudes -3.99 to 5.01"):
        later.assign_coords(longitude=later.longitude + 0.01).osg.update(early)


def curvilinear(ds):
    lat, lon = xr.broadcast(ds.latitude, ds.longitude)
    return (
        ds.assign_coords(TLAT=lat + 0.1 * lon, TLONG=lon)
        .drop_vars(["latitude", "longitude"])
        .rename(latitude="j", longitude="i")
    )


def unstructured(ds):
    cells = ds.stack(cell=["latitude", "longitude"]).reset_index("cell")
    return cells.isel(cell=np.random.default_rng(0).permutation(80)[:70])


def gaussian(ds):
    return ds.assign_coords(
        latitude=np.degrees(np.arcsin(np.polynomial.legendre.leggauss(96)[0]))[69:77]
    )


@pytest.mark.parametrize("regrid", [curvilinear, unstructured, gaussian])
@pytest.mark.parametrize("region", [None, Region.box(-2, 3, 41, 46)])
def test_any_grid_with_positions(ds, regrid, region):
    ds = regrid(bare(ds))
    state = ds.isel(time=slice(60, None)).osg.update(ds.isel(time=slice(60)).osg.fit(region))
    drawn = state.osg.emulate(100, seed=0)
    spread = drawn.osg.evaluate(ds, scores="spread").spread
    assert drawn.u10.dims == ds.u10.dims
    assert float((spread[0] / spread[1]).mean()) == pytest.approx(1, abs=0.05)
    assert state.sizes["mode"] > 4


def test_a_rotated_grid_is_placed_by_its_mapping_or_refused(ds):
    rotated = bare(ds).rename(latitude="rlat", longitude="rlon")
    rotated["rlat"] = rotated.rlat - 43.5
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    mapped = rotated.assign(rotated_pole=((), 0, pole))
    x, y = np.meshgrid(rotated.rlon, rotated.rlat)
    lon, lat, _ = np.moveaxis(
        ccrs.PlateCarree().transform_points(ccrs.RotatedPole(-162, 39.25), x, y), -1, 0
    )
    drawn = mapped.osg.fit().osg.emulate(1)
    np.testing.assert_allclose([drawn.lon, drawn.lat], [lon, lat], atol=1e-6)
    inside = (lon > 15) & (lon < 22) & (lat > 49) & (lat < 53)
    assert mapped.slepian.basis(Region.box(15, 22, 49, 53))[0].count() == inside.sum()
    assert rotated.osg.fit().osg.emulate(1).u10.dims == rotated.u10.dims
    with pytest.raises(InputError, match="cannot be placed on this rotated grid"):
        rotated.osg.fit(Region.box(-2, 2, -2, 2))


def test_bounds_crs_and_other_variables_are_left_out(ds, state):
    cluttered = ds.assign(
        time_bnds=(("number", "time", "bnds"), np.zeros((5, 96, 2))),
        lat_bnds=(("latitude", "bnds"), np.zeros((8, 2)), {"units": "degrees_north"}),
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
        orography=ds.u10[0, 0].drop_vars(["number", "time"]),
    )
    assert_same_model(cluttered.osg.fit(), state)
    assert list(cluttered.osg.fit().osg.emulate(1)) == ["u10", "v10"]


def test_variables_on_different_grids_need_a_choice(ds):
    staggered = ds.assign(
        v10=ds.v10.rename(longitude="slon").assign_coords(slon=lambda x: x.slon + 0.5)
    )
    staggered.slon.attrs = {"units": "degrees_east"}
    with pytest.raises(InputError, match=r"different grids.*variables=\["):
        staggered.osg.fit()
    assert staggered.osg.fit(variables="v10").osg.emulate(1).v10.dims[-1] == "slon"


def test_members_are_matched_by_label_or_else_by_position(ds, state):
    named = ds.assign_coords(number=["r1i1", "r2i1", "r10i1", "r3i1", "r4i1"])
    first, block = named.isel(time=slice(60)).osg.fit(), named.isel(time=slice(60, None))
    assert_same_model(block.isel(number=[3, 0, 4, 1, 2]).osg.update(first), state, 1e-4)
    assert_same_model(
        xosg.merge([first, block.isel(number=[3, 0, 4, 1, 2]).osg.fit()]), state, 1e-4
    )
    assert_same_model(block.drop_vars("number").osg.update(first), state, 1e-4)
    with pytest.raises(InputError, match=r"lacks \['r4i1'\] and has in addition \['r5i1'\]"):
        block.assign_coords(number=["r1i1", "r2i1", "r10i1", "r3i1", "r5i1"]).osg.update(first)
    with pytest.raises(InputError, match="4 members in the block, but the state has 5"):
        block.drop_vars("number").isel(number=slice(4)).osg.update(first)


@pytest.mark.parametrize(("one", "message"), [(0, "no member dimension"), ([0], "only one member")])
def test_a_mean_or_one_member_names_the_cds_product(ds, one, message):
    with pytest.raises(InputError, match=f"{message}.*'ensemble_members'"):
        ds.isel(number=one).osg.fit()


def test_a_dataarray_needs_no_name(ds):
    first = ds.u10.rename(None).isel(time=slice(60)).osg.fit()
    assert_same_model(
        ds.u10.rename(None).isel(time=slice(60, None)).osg.update(first), ds.u10.osg.fit()
    )
