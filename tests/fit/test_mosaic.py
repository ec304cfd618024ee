import numpy as np
import pytest
import regionmask
import shapely
import xarray as xr
from builders import assert_same_parameters

import xosg
from xosg import Region
from xosg.errors import InputError, StateError, XosgWarning

HALVES = {"west": Region.box(-4, 0, 40, 47), "east": Region.box(0, 5, 40, 45)}


def test_each_point_goes_to_the_first_region_that_holds_it(ds):
    tree = ds.osg.fit_mosaic(HALVES)
    assert [tree[name].basis[0].count() for name in HALVES] == [5 * 8, 5 * 6]
    assert_same_parameters(tree["west"], ds.osg.fit(HALVES["west"]), 1e-4)
    drawn = tree.osg.emulate(seed=0, match=True)
    covered = tree["mosaic"].region.notnull()
    assert covered.sum() == 70
    xr.testing.assert_allclose(drawn.mean("number"), ds.mean("number").where(covered), atol=1e-5)
    assert list(tree.osg.parameters()) == list(HALVES)
    assert "east: 30 points" in repr(tree.osg.summary())


@pytest.mark.parametrize(("method", "least", "most"), [("paper", -0.05, 0.05), ("moments", 0.9, 1)])
def test_only_the_default_method_joins_regions(ds, method, least, most):
    twins = xr.concat([ds, ds.assign_coords(longitude=ds.longitude + 10)], "longitude")
    drawn = twins.osg.fit_mosaic(2, method=method, modes=8).osg.emulate(60, seed=0).u10
    anomalies = (drawn - drawn.mean("number")).values
    west, east = (half.mean(axis=(2, 3)).ravel() for half in np.split(anomalies, 2, axis=3))
    assert least < np.corrcoef(west, east)[0, 1] < most


@pytest.mark.parametrize("name", ["globe.nc", pytest.param("globe.zarr", marks=pytest.mark.slow)])
def test_a_globe_is_tiled_updated_saved_and_emulated(name, tmp_path):
    ds = xosg.tutorial.synthetic_ensemble(120, members=4, box=(0, 360, -90, 90), spacing=10)
    first, rest = ds.isel(time=slice(70)), ds.isel(time=slice(70, None))
    first.chunk(time=30).osg.fit_mosaic(3).osg.save(tmp_path / name)
    with xosg.open_state(tmp_path / name) as tree:
        rest.osg.update(tree).osg.save(tmp_path / name)
    whole = ds.osg.fit_mosaic(3)
    expected = whole.osg.emulate(seed=0)
    assert expected.u10.shape == ds.u10.shape
    assert expected.u10.notnull().all()
    assert sum(whole[f"tile_{i}"].basis[0].count().item() for i in range(3)) == 19 * 36
    with xosg.open_state(tmp_path / name) as tree:
        xr.testing.assert_allclose(
            tree.osg.emulate(seed=0, chunks=50).compute(), expected, atol=2e-3
        )
    merged = xosg.merge([part.osg.fit_mosaic(3) for part in (rest, first)])
    assert merged.osg.distance(whole).phi.max() < 1e-3
    supplied = merged.osg.drop_history().osg.emulate(
        seed=0, mean=ds.mean("number"), spread=ds.std("number")
    )
    xr.testing.assert_allclose(supplied, expected, atol=2e-3)


def test_a_plain_tree_round_trip(ds, tmp_path):
    tree = ds.osg.fit_mosaic(list(HALVES.values()))
    tree.to_netcdf(tmp_path / "tree.nc")
    with xr.open_datatree(tmp_path / "tree.nc") as plain:
        xr.testing.assert_identical(plain.osg.emulate(seed=0), tree.osg.emulate(seed=0))
    with pytest.raises(StateError, match="only the root of a mosaic"):
        xr.load_dataset(tmp_path / "tree.nc").osg.emulate()
    with pytest.raises(StateError, match=r"\['region_1'\] are missing"):
        tree.drop_nodes("region_1").osg.emulate()


def test_tiles_of_land_alone_are_left_out(ds):
    tree = ds.where(ds.longitude > 0).osg.fit_mosaic(HALVES)
    assert list(tree) == ["mosaic", "east"]
    assert tree.osg.emulate(1).u10.shape[2:] == (6, 5)


def test_bad_regions_are_explained(ds):
    with pytest.warns(XosgWarning, match=r"\['ARP'\] hold no point"):
        ds.osg.fit_mosaic([HALVES["west"], "ARP"])
    with pytest.raises(InputError, match="no slash"):
        ds.osg.fit_mosaic({"../x": None})
    with pytest.raises(InputError, match="list of regions"):
        ds.osg.fit_mosaic("ARP")
    with pytest.raises(TypeError, match="ordre"):
        ds.osg.fit_mosaic(2, ordre=1)


def test_regionmask_regions_may_share_an_abbreviation(ds):
    outlines = [shapely.box(-4, 40, 0, 47), shapely.box(0, 40, 5, 47)]
    tree = ds.osg.fit_mosaic(regionmask.Regions(outlines, abbrevs=["N", "N"]))
    assert list(tree) == ["mosaic", "N_0", "N_1"]
    assert tree.osg.emulate(1).u10.notnull().all()
