"""The table of median scores."""

import numpy as np
import pytest
import xarray as xr

from xosg._diagnostics import medians
from xosg.errors import InputError


@pytest.fixture
def scores(ds):
    """Of members whose v10 anomalies are half the real ones."""
    return ds.assign(v10=(ds.v10 + ds.v10.mean("number")) / 2).osg.evaluate(ds)


def test_halved_anomalies_halve_every_ratio_of_sizes(scores):
    table = scores.osg.medians()
    sizes = table.filter(regex="spread|gradient|curvature", axis=0)
    assert {"curvature ratio, zonal", "spread ratio of area means, whole record"} < {*sizes.index}
    np.testing.assert_allclose(sizes, np.broadcast_to([1, 0.5], sizes.shape), rtol=1e-3)
    np.testing.assert_allclose(table.v10[["kurtosis ratio", "lag-1 excess"]], [1, 0], atol=1e-4)
    assert table.loc["i_wds", "v10"] == pytest.approx(np.median(scores.i_wds[1]))


def test_a_selection_and_a_saved_copy_give_their_part_of_the_table(scores, tmp_path):
    scores.to_netcdf(tmp_path / "scores.nc")
    part = xr.load_dataset(tmp_path / "scores.nc").sel(field="v10", window=8, lag=1)
    table = part[["window_spread", "autocorrelation"]].osg.medians()
    assert table.equals(
        scores.osg.medians().loc[["lag-1 excess", "spread ratio of means, 1 day"], ["v10"]]
    )


def test_one_point_has_no_rows_for_roughness_or_the_area(ds):
    point = ds.isel(latitude=0, longitude=0)
    said = medians.text(point.osg.evaluate(point))
    assert "spread ratio of means, 1 week" in said
    assert "gradient" not in said
    assert "area" not in said


def test_many_fields_are_all_printed_in_short_lines(scores):
    names = [f"field_{n}" for n in range(14)]
    said = medians.text(scores.isel(field=[0, 1] * 7).assign_coords(field=names))
    assert set(names) < set(said.split())
    assert max(map(len, said.splitlines())) <= 100


def test_a_small_score_keeps_its_digits(scores):
    small = scores[["i_wdt"]] * 0 + 1.234e-5
    assert medians.text(small).split()[-2:] == ["1.23e-05"] * 2


def test_what_is_not_scores_is_refused(ds):
    for given in (ds, ds.u10):
        with pytest.raises(InputError, match="Call it on the result of emulated.osg.evaluate"):
            given.osg.medians()
