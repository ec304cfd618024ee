import dask
import numpy as np
import pytest
import xarray as xr

from xosg._accessors.osg import OSGAccessor


def shown(accessor):
    """The text on one line, worked out with dask forbidden to compute."""
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert accessor._repr_html_().startswith("<table")
        return " ".join(repr(accessor).split())


def test_an_ensemble_shows_its_axes_and_what_suits_it(ds):
    ds = ds.chunk().assign(height=2.0)
    text = shown(OSGAccessor(ds))
    assert text.startswith(".osg found an ensemble variables u10 [m s**-1], v10 [m s**-1]")
    assert "members 5 in number times 96 in time, 2014-01-01T00:00 to 2014-01-12T21:00" in text
    assert "8 x 10 cells, longitudes -4 to 5, latitudes 40 to 47" in text
    assert "left out height" in text
    assert ".fit() Learn how" in text
    assert ".emulate()" not in text
    assert ".spectrum() The power" in shown(ds.u10.slepian)


def test_a_forecasts_leads_are_told_from_other_dimensions(ds):
    table = ds.expand_dims(step=np.array([1, 2], "m8[D]").astype("m8[ns]"), level=[500, 700, 850])
    assert "leads step (2) other dimensions level (3)" in shown(OSGAccessor(table))


def test_what_is_missing_is_said_with_the_way_to_name_it(ds):
    text = shown(OSGAccessor(ds.drop_vars("number").rename(number="run")))
    assert "maps, but no ensemble" in text
    assert "pass axes={'member': its name}" in text
    assert "other dimensions run (5)" in text
    assert "could lie along any of" in shown(OSGAccessor(ds.expand_dims(member=2)))


def test_states_mosaics_and_scores(ds, state):
    text = shown(OSGAccessor(state.chunk()))
    assert "found a state method moments" in text
    assert "variables u10, v10 members 5 history 96 in time" in text
    assert ".emulate() Draw" in text
    assert ".fit()" not in text
    assert "emulate needs mean=" in shown(OSGAccessor(state.osg.drop_history()))
    few = ds.isel(time=slice(8), latitude=slice(2), longitude=slice(2))
    assert "regions 2: tile_0, tile_1" in shown(OSGAccessor(few.osg.fit_mosaic(2)))
    assert ".medians()" in shown(OSGAccessor(few.osg.evaluate(few)))


def test_coefficients_and_bases(ds):
    coefficients = ds.chunk().slepian.project(modes=4, center=True)
    text = shown(coefficients.slepian)
    assert "region whole grid, on latitude (8), longitude (10) modes 4, band limit" in text
    assert "taken out u10_regional_mean, v10_regional_mean" in text
    assert "pass it to reconstruct" in shown(coefficients.u10.slepian)
    assert "found a basis" in shown(coefficients.basis.slepian)
    assert "found a grid" in shown(ds.coords.to_dataset().slepian)


@pytest.mark.parametrize(
    "obj",
    [
        xr.Dataset(),
        xr.DataTree(),
        xr.DataArray(np.zeros((2, 0))),
        xr.Dataset({3: ("time", ["a"])}),
        xr.Dataset(attrs={"xosg_settings": "{"}),
        xr.Dataset(attrs={"xosg_regions": "[]"}),
    ],
)
def test_anything_can_be_shown(obj):
    assert "found nothing to work on" in shown(OSGAccessor(obj))


def test_names_stay_text(ds):
    page = ds.rename(u10="<script>").slepian._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
