"""Regions and grids in other coordinate systems, against cartopy and direct tests of points."""

import json
import zipfile

import cartopy.crs as ccrs
import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely

from xosg._basis.regions import as_region
from xosg._ensemble import tidy
from xosg.errors import InputError, XosgWarning

LON, LAT = (a.ravel() for a in np.meshgrid(np.arange(-179.3, 180, 2), np.arange(-89.3, 90, 2)))


def inside(region):
    return as_region(region)._domain.contains(LON, LAT)


@pytest.mark.parametrize(
    ("crs", "shape"),
    [
        (3035, shapely.box(2e6, 1e6, 7e6, 5e6)),
        (4807, shapely.box(0, 40, 20, 60)),
        (3413, shapely.box(-3e6, -2e6, 2e6, 3e6) - shapely.box(-9e5, -8e5, 7e5, 6e5)),
        (3031, shapely.box(-2e6, -2e6, 2e6, 2e6)),
        (3832, shapely.box(2e6, -2e6, 5e6, 2e6) | shapely.box(0, 0, 1e6, 1e6)),
        (4269, shapely.box(-170, 10, 170, 40)),
    ],
)
def test_a_region_holds_the_points_that_it_holds_in_its_own_system(crs, shape):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(LON, LAT)
    expected = shapely.contains_xy(shape, x, y)
    assert expected.sum() > 50
    np.testing.assert_array_equal(inside(gpd.GeoSeries([shape], crs=crs)), expected)
    np.testing.assert_array_equal(inside(shapely.set_srid(shape, crs)), expected)


@pytest.fixture
def halves():
    boxes = [shapely.box(-4.5, 39.5, 0.5, 47.5), shapely.box(0.5, 39.5, 5.5, 47.5)]
    return gpd.GeoDataFrame(
        {"kind": ["land"] * 2, "NAME": ["Léon", "East/Sea"]}, geometry=boxes, crs=4326
    )


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.zip", ""])
def test_files_are_reprojected(halves, name, tmp_path):
    projected = halves.assign(geometry=halves.segmentize(0.1)).to_crs(3035)
    projected.to_file(tmp_path / (name.replace("zip", "shp") or "a.shp"))
    if name == "a.zip":
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for path in {*tmp_path.iterdir()} - {tmp_path / name}:
                archive.write(path, f"folder/{path.name}")
    np.testing.assert_array_equal(inside(tmp_path / name), inside(halves))


def test_the_features_of_a_file_give_a_mosaic(ds, halves, tmp_path):
    halves.to_crs(3857).to_file(tmp_path / "a.gpkg")
    for regions in (str(tmp_path / "a.gpkg"), halves):
        tree = ds.isel(time=slice(8)).osg.fit_mosaic(regions, modes=2)
        assert tree["Léon"].longitude.values.tolist() == [-4, -3, -2, -1, 0]
        assert tree["East-Sea"].longitude.values.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(("name", "code_page"), [("Léon", "cp1252"), ("十勝", "cp932")])
def test_geojson_in_a_legacy_code_page(halves, name, code_page, tmp_path):
    text = json.dumps(json.loads(halves.assign(NAME=name).to_json()), ensure_ascii=False)
    (tmp_path / "a.json").write_bytes(text.encode(code_page))
    np.testing.assert_array_equal(inside(tmp_path / "a.json"), inside(halves))


def test_files_that_are_ambiguous_say_so(halves, tmp_path):
    for layer in ("coast", "farms"):
        halves.to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(InputError, match=r"layers \['coast', 'farms'\]"):
        as_region(tmp_path / "a.gpkg")
    halves.to_crs(3035).to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    with (
        pytest.warns(XosgWarning, match="set_crs"),
        pytest.raises(InputError, match="Give degrees"),
    ):
        as_region(tmp_path / "a.shp")
    (tmp_path / "a.shx").unlink()
    with pytest.raises(InputError, match="needs its .shx"):
        as_region(tmp_path / "a.shp")


SPHERE = ccrs.Globe(semimajor_axis=6371229, semiminor_axis=6371229, ellipse=None)
LAMBERT = ccrs.LambertConformal(10, 50, 4e5, 3e5, (45, 55), SPHERE)
CF = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [45.0, 55.0],
    "longitude_of_central_meridian": 10.0,
    "latitude_of_projection_origin": 50.0,
    "earth_radius": 6371229.0,
}


def projected(ds, units, size, mapping):
    data = ds[["u10"]].isel(time=slice(8)).drop_attrs().rename(latitude="y", longitude="x")
    attrs = {"units": units} if units else {}
    coords = {dim: (dim, 9e3 * np.arange(data.sizes[dim]) / size, attrs) for dim in "xy"}
    data.u10.attrs["grid_mapping"] = "crs"
    return data.assign_coords(coords).assign({"crs": ((), 0, mapping)} if mapping else {})


@pytest.mark.parametrize(
    ("units", "size", "mapping", "axes"),
    [
        ("m", 1, CF | {"false_easting": 4e5, "false_northing": 3e5}, None),
        ("km", 1e3, CF | {"false_easting": 400, "false_northing": 300}, {"lat": "y", "lon": "x"}),
        ("km", 1e3, CF | {"false_easting": 4e5, "false_northing": 3e5}, None),
        (None, 1, {"spatial_ref": LAMBERT.to_wkt()}, None),
        ("km", 1e3, {"proj4": LAMBERT.proj4_init}, None),
    ],
)
def test_a_grid_is_placed_by_its_mapping(ds, units, size, mapping, axes):
    data = projected(ds, units, size, mapping)
    grid = tidy.ensemble(data, axes=axes).grid
    x, y = np.meshgrid(size * data.x, size * data.y)
    lon, lat, _ = np.moveaxis(ccrs.PlateCarree(globe=SPHERE).transform_points(LAMBERT, x, y), -1, 0)
    np.testing.assert_allclose([grid.lon, grid.lat], [lon.ravel(), lat.ravel()], atol=1e-6)


def test_a_projected_grid_is_updated_and_comes_back_in_kilometres(ds):
    data = projected(ds, "km", 1e3, {"spatial_ref": LAMBERT.to_wkt()})
    first = data.isel(time=slice(4)).osg.fit(modes=2)
    state = data.isel(time=slice(4, None), y=slice(None, None, -1)).osg.update(first)
    np.testing.assert_allclose(state.u10_mean, data.u10.mean("number"), atol=1e-5)
    assert state.osg.emulate(1).x.units == "km"


def test_a_mask_along_x_alone(ds):
    data = projected(ds, "m", 1, CF)
    assert data.slepian.basis((data.x > 5e4)[::-1], modes=2).x.values.tolist() == [
        54e3,
        63e3,
        72e3,
        81e3,
    ]


def test_x_and_y_in_a_geographic_system_are_longitude_and_latitude(ds):
    data = ds.isel(time=slice(8)).drop_attrs().rename(latitude="y", longitude="x")
    basis = data.assign_coords(spatial_ref=((), 0, pyproj.CRS(4326).to_cf())).slepian.basis(modes=2)
    np.testing.assert_allclose(basis, ds.slepian.basis(modes=2))


@pytest.mark.parametrize("axes", [None, {"lat": "y", "lon": "x"}])
def test_kilometres_are_never_degrees(ds, axes):
    with pytest.raises(InputError, match="y is a distance on a projection"):
        projected(ds, "km", 1e3, None).osg.fit(axes=axes)
    with pytest.raises(InputError, match="Set its units attribute"):
        projected(ds, None, 1e3, CF).osg.fit(axes=axes)
