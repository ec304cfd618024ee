import json
import shutil
import sys

import numpy as np
import pytest
import regionmask
import shapely
import xarray as xr

from xosg import Region
from xosg.errors import InputError, MissingExtraError

BOX = shapely.box(-2, 41, 3, 45)
FEATURE = {"type": "Feature", "properties": {}, "geometry": BOX.__geo_interface__}


class Shaped:
    __geo_interface__ = BOX.__geo_interface__


@pytest.mark.parametrize(
    "region",
    [
        BOX,
        shapely.box(358, 41, 363, 45),
        Region.polygon([(358, 41), (3, 41), (3, 45), (-2, 45)]),
        BOX.__geo_interface__,
        FEATURE,
        {"type": "FeatureCollection", "features": [FEATURE]},
        json.dumps(FEATURE),
        Shaped(),
        regionmask.Regions([BOX])[0],
        regionmask.Regions([BOX]),
    ],
)
def test_every_spelling_of_a_box_is_that_box(ds, region):
    expected, found = ds.slepian.basis(Region.box(-2, 3, 41, 45)), ds.slepian.basis(region)
    assert expected.shape[1:] == (5, 6)
    xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_geojson_file_is_read_as_any_editor_saves_it(ds, tmp_path, encoding):
    (tmp_path / "gascogne.geojson").write_text(json.dumps(FEATURE), encoding)
    assert ds.slepian.basis(tmp_path / "gascogne.geojson").shape[1:] == (5, 6)


def test_masks_are_matched_by_position(ds):
    mask = (ds.latitude > 42) & (ds.longitude + ds.latitude < 47)
    expected = ds.slepian.basis(mask)
    assert expected[0].count() == mask.sum()
    for same in (
        mask.values,
        mask.T,
        mask.sortby("latitude").rename(latitude="lat"),
        mask.astype(int),
    ):
        xr.testing.assert_equal(ds.slepian.basis(same), expected)


def test_principal_components_work_as_a_basis(ds):
    anomalies = (ds.u10 - ds.u10.mean("number")).values.reshape(-1, 80)
    patterns = np.linalg.svd(anomalies, full_matrices=False)[2][:6].reshape(6, 8, 10)
    basis = xr.DataArray(
        patterns,
        ds.u10[0, 0].drop_vars(["time", "number"]).coords,
        ("mode", "latitude", "longitude"),
    )
    state = ds.osg.fit(basis)
    np.testing.assert_allclose(state.basis, patterns)
    with pytest.raises(InputError, match="first 2 .* are independent"):
        ds.osg.fit(basis[[0, 1, 1]])


def test_ar6_regions_come_from_regionmask(data, tmp_path):
    cache = tmp_path / f"v{regionmask.__version__}"
    cache.mkdir()
    shutil.copy(data / "IPCC-WGI-reference-regions-v4.zip", cache)
    grid = xr.Dataset(coords={"lat": np.arange(-88.0, 90, 2), "lon": np.arange(0.0, 360, 2)})
    with regionmask.set_options(cache_dir=tmp_path):
        ar6 = regionmask.defined_regions.ar6.all
        for name in ("MED", "RAR", "EAN"):
            ours = (
                grid.slepian.basis(name, bandlimit=12)[0]
                .notnull()
                .reindex_like(grid, fill_value=False)
            )
            theirs = ar6.mask(grid) == ar6[name].number
            # regionmask gives a border point to one side only.
            assert (ours >= theirs).all()
            assert ours.sum() < 1.25 * theirs.sum()
        xr.testing.assert_allclose(grid.slepian.basis(ar6["ARP"]), grid.slepian.basis("ARP"))
        with pytest.raises(InputError, match="no region named 'XYZ'.*MED"):
            grid.slepian.basis("XYZ")


def test_a_missing_extra_is_named(ds, monkeypatch):
    monkeypatch.setitem(sys.modules, "regionmask", None)
    with pytest.raises(MissingExtraError, match=r"regionmask.*xosg\[regions\].*pip install"):
        ds.slepian.basis("MED")


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (lambda: Region.box(0, 10, 50, 40), "west, east, south, north"),
        (lambda: Region.cap(10, 100, 5), "longitude first"),
        (lambda: Region.cap(10, 10, 0), "radius"),
        (lambda: Region.polygon([(0, 0), (1, 1)]), "three or more"),
        (lambda: shapely.box(4e5, 5e6, 5e5, 6e6), "Give degrees"),
        (lambda: shapely.Point(0, 42), "no area"),
        (lambda: (0, 1, 40, 42), "Region.box"),
        (lambda: {"west": 3}, "not valid GeoJSON"),
        (lambda: "ARP", "holds no point of the grid"),
        (lambda: np.ones((3, 3), bool), r"shape \(3, 3\)"),
        (lambda: np.full((8, 10), 3.0), "mask == 3"),
    ],
)
def test_a_bad_region_says_what_to_give(ds, region, message):
    with pytest.raises(InputError, match=message):
        ds.slepian.basis(region())
