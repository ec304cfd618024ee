import numpy as np
import pytest
import xarray as xr
from builders import on_points
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from xosg._model import censoring
from xosg._state import containers
from xosg._state.models import model_of

NORMALS = stats.norm.ppf((np.arange(40_000) + 0.5) / 40_000)[None, :, None]


@given(st.floats(0.4, 8), st.floats(1.1, 2.5), st.sampled_from([(2, np.inf), (-np.inf, 2)]))
def test_the_power_law_keeps_the_mean_and_the_spread(distance, power, limits):
    mean = np.full((1, 1, 1), 2 + 3 * distance * (1 if limits[0] == 2 else -1))
    spread = np.full((1, 1, 1), 3.0)
    values = censoring.bounded(3 * NORMALS, mean, spread, np.array(limits), power=power, members=10)
    assert limits[0] <= values.min() <= values.max() <= limits[1]
    assert (np.diff(values, axis=1) >= 0).all()
    np.testing.assert_allclose([values.mean(), values.std()], [mean.item(), 3], atol=0.03)


@pytest.mark.parametrize("power", [1, 1.5, 2.2])
def test_a_known_power_is_recovered_and_with_it_the_dry_share(power):
    random = np.random.default_rng(0)
    latent = random.uniform(-1, 1.5, (1, 300, 2)) + random.normal(size=(200, 300, 2))
    ds, basis = on_points(np.maximum(latent, 0) ** power, "tp")
    state = ds.osg.fit(basis, order=0)
    assert model_of(containers.from_xarray(state), 0).powers[0] == pytest.approx(power, abs=0.12)
    drawn = state.osg.emulate(seed=0).tp
    assert (drawn < 0.05).mean() == pytest.approx((ds.tp < 0.05).mean().item(), abs=0.015)


def test_showers_keep_the_spread_of_their_area_total():
    """Synthetic rain, in which the wet area moves from step to step."""
    random = np.random.default_rng(0)

    def smooth(members):
        x = ndimage.gaussian_filter(
            random.normal(size=(members, 300, 14, 14)), (0, 0, 2, 2), mode="wrap"
        )
        return x / x.std()

    coords = {"member": range(6), "time": range(300), "lat": range(14), "lon": range(14)}
    real = xr.DataArray(np.maximum(smooth(1) + 0.7 * smooth(6), 0) ** 1.7, coords, name="tp")
    drawn = real.osg.fit().osg.emulate(20, seed=0).tp
    ours, theirs = (x.mean(["lat", "lon"]).var("member", ddof=1).mean() for x in (drawn, real))
    assert np.sqrt(ours / theirs) == pytest.approx(1, abs=0.08)
    assert drawn.mean() / real.mean() == pytest.approx(1, abs=0.03)
