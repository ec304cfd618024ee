import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
from builders import assert_same_model

import xosg
from xosg.errors import InputError


@pytest.fixture
def ds(ds):
    return ds.isel(latitude=slice(3), longitude=slice(3, 6))


def write(folder, parts):
    for index, part in enumerate(parts):
        part.to_netcdf(folder / f"part{len(parts) - index}.nc")
    return folder / "part*.nc"


def periods(ds):
    return [ds.isel(time=slice(start, start + 32)) for start in (0, 32, 64)]


@pytest.mark.parametrize(
    "cut",
    [
        periods,
        lambda ds: [ds.isel(number=i) for i in range(5)],
        lambda ds: [ds.isel(number=[0, 3]), ds.isel(number=[1, 2, 4])],
        lambda ds: [p[[name]].isel(number=i) for p in periods(ds) for name in ds for i in range(5)],
        lambda ds: [ds.isel(time=0), ds.isel(time=slice(1, 95)), ds.isel(time=95)],
    ],
)
def test_files_of_periods_members_and_variables_are_joined(ds, cut, tmp_path):
    with xosg.open_ensemble(write(tmp_path, cut(ds))) as opened:
        assert opened.u10.chunks
        xr.testing.assert_equal(opened.transpose(*ds.u10.dims), ds)


@pytest.mark.parametrize("attribute", ["variant_label", None])
def test_one_file_a_member_with_no_member_coordinate(ds, attribute, tmp_path):
    labels = ["r1i1p1f1", "r2i1p1f1", "r10i1p1f1"]
    runs = [
        ds.isel(number=i, drop=True).assign_attrs({attribute: label} if attribute else {})
        for i, label in enumerate(labels)
    ]
    with xosg.open_ensemble(write(tmp_path, runs)) as opened:
        assert sorted(opened.member.values.tolist()) == (sorted(labels) if attribute else [0, 1, 2])
        assert_same_model(opened.osg.fit(), ds.isel(number=slice(3)).osg.fit())


def test_both_cds_generations_join_and_packing_is_forgotten(ds, tmp_path):
    old = ds.isel(time=slice(60)).transpose("time", ...)
    old = old.assign_coords(latitude=old.latitude.astype("f4") + 1e-5)
    old.to_netcdf(
        tmp_path / "a.nc",
        encoding={
            name: {"dtype": "int16", "scale_factor": 4e-4, "_FillValue": -32767} for name in ds
        },
    )
    new = (ds.isel(time=slice(60, None)) + 18).sortby("latitude").rename(time="valid_time")
    new.assign_coords(expver=("valid_time", ["0001"] * 36)).to_netcdf(tmp_path / "b.nc")
    with xosg.open_ensemble(tmp_path) as opened:
        opened.to_netcdf(tmp_path / "joined.nc")
    joined = xr.load_dataset(tmp_path / "joined.nc").u10.transpose(*ds.u10.dims)
    np.testing.assert_allclose(joined, ds.u10 + 18 * (ds.time > ds.time[59]), atol=1e-3)


def test_units_are_made_the_first_files(ds, tmp_path):
    first, *others = periods(ds)
    others[0]["u10"] = (others[0].u10 * 3.6).assign_attrs(units="km/h")
    with xosg.open_ensemble(write(tmp_path, [*others, first])) as opened:
        xr.testing.assert_allclose(opened.compute(), ds, atol=1e-5)


def test_a_zip_named_nc_and_zarr(ds, tmp_path):
    with zipfile.ZipFile(tmp_path / "download.nc", "w") as archive:
        for name in ds:
            ds[[name]].to_netcdf(tmp_path / name)
            archive.write(tmp_path / name, f"data_{name}.nc")
    ds.to_zarr(tmp_path / "ds.zarr", zarr_format=2)
    for name in ("download.nc", "ds.zarr"):
        with xosg.open_ensemble(tmp_path / name) as opened:
            xr.testing.assert_equal(opened, ds)


def test_grib_named_nc_leaves_no_index(data, tmp_path):
    shutil.copy(data / "era5_members_time_step.grib", tmp_path / "download.nc")
    with xosg.open_ensemble(tmp_path / "download.nc") as opened:
        assert opened.t.dims == ("number", "valid_time", "isobaricInhPa", "latitude", "longitude")
    assert [path.name for path in tmp_path.iterdir()] == ["download.nc"]


def test_a_truncated_grib_is_never_misread(data, tmp_path):
    whole = (data / "era5_members_global.grib").read_bytes()
    message = len(whole) // 160
    (tmp_path / "torn.grib").write_bytes(whole[: 150 * message + 1000])
    with pytest.raises(InputError, match="truncated"):
        xosg.open_ensemble(tmp_path / "torn.grib")
    (tmp_path / "short.grib").write_bytes(whole[: 150 * message])
    with pytest.raises(InputError, match=r"t has \d+ missing .* first at 2017-01-02 12:00"):
        xosg.open_ensemble(tmp_path / "short.grib").osg.fit("ARP")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("lost", [100, 10_000])
def test_a_truncated_netcdf_is_never_misread(ds, form, lost, tmp_path):
    ds.to_netcdf(tmp_path / "ds.nc", format=form, unlimited_dims=[])
    (tmp_path / "ds.nc").write_bytes((tmp_path / "ds.nc").read_bytes()[:-lost])
    with pytest.raises(InputError, match="ds.nc could not be read.*truncated"):
        xosg.open_ensemble(tmp_path / "ds.nc")


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        (
            lambda ds: [ds.isel(number=0), ds.isel(number=1, time=slice(90))],
            "members cover different times",
        ),
        (
            lambda ds: [
                ds.isel(time=slice(9)),
                ds.isel(time=slice(9, 20)).assign_coords(longitude=ds.longitude + 0.5),
            ],
            "another grid",
        ),
        (lambda ds: [], "No file matches"),
    ],
)
def test_files_that_do_not_fit_are_refused(ds, cut, message, tmp_path):
    with pytest.raises(InputError, match=message):
        xosg.open_ensemble(write(tmp_path, cut(ds)))


def test_an_error_page_is_not_data(tmp_path):
    (tmp_path / "era5.nc").write_text("<html>503</html>")
    with pytest.raises(InputError, match="not NetCDF, GRIB, Zarr or a zip"):
        xosg.open_ensemble(tmp_path / "era5.nc")


@pytest.mark.parametrize("label", [lambda x: x, lambda x: [x]])
def test_one_file_a_level(ds, tmp_path, label):
    whole = xr.concat([ds, 2 * ds], xr.DataArray([500, 850], dims="level", name="level"))
    parts = [p.sel(level=label(level)) for level in (850, 500) for p in periods(whole)]
    xr.testing.assert_equal(xosg.open_ensemble(write(tmp_path, parts)), whole)


def test_periods_at_different_levels_are_refused(ds, tmp_path):
    parts = [p.assign_coords(height=h) for p, h in zip(periods(ds), (10, 10, 100), strict=True)]
    with pytest.raises(InputError, match=r"levels \(height\) cover different times"):
        xosg.open_ensemble(write(tmp_path, parts))
    low, high = parts[0].osg.fit(), parts[2].osg.fit()
    with pytest.raises(InputError, match=r"differ in levels: \[10\] and \[100\]"):
        xosg.merge([low, high])
    with pytest.raises(InputError, match="Give the same levels"):
        parts[2].osg.update(low)


def test_variables_keep_their_own_heights(ds, tmp_path):
    parts = [ds[["u10"]].assign_coords(height=10), ds[["v10"]].assign_coords(height=2)]
    opened = xosg.open_ensemble(write(tmp_path, parts))
    state = opened.osg.update(opened.isel(time=slice(50)).osg.fit(), overlap="skip")
    drawn = state.osg.emulate(1)
    assert (drawn.height_u10, drawn.height_v10) == (10, 2)


def test_files_in_two_calendars_are_refused(ds, tmp_path):
    first, second, _ = periods(ds)
    with pytest.raises(InputError, match="The calendar of .*part2.nc is 'standard'"):
        xosg.open_ensemble(write(tmp_path, [first, second.convert_calendar("noleap")]))


def test_a_final_file_replaces_a_provisional_one(ds, tmp_path):
    late = (ds + 1).isel(time=slice(50, None)).assign_coords(expver="0005")
    final = ds.isel(time=slice(70)).assign_coords(expver="0001")
    opened = xosg.open_ensemble(write(tmp_path, [final, late]))
    np.testing.assert_allclose((opened - ds).u10[0, :, 0, 0], np.arange(96) >= 70, atol=1e-5)
