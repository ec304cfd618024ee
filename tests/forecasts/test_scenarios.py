"""The manual's recipe, on synthetic scenarios whose warming, spread and memory are known."""

import numpy as np
import pytest
import scipy
import xarray as xr

YEARS, SPREAD, AR1 = np.arange(2015, 2101), np.array([0.4, 0.8]), 0.5


def warming(degrees):
    return 288 + degrees * np.linspace(0, 1, len(YEARS))[:, None, None] ** 2


def scenario(degrees, members, seed):
    z = np.random.default_rng(seed).normal(size=(members, len(YEARS) + 20, 2, 2))
    z = scipy.signal.lfilter([np.sqrt(1 - AR1**2)], [1, -AR1], z, axis=1)[:, 20:]
    coords = {"member": range(members), "year": YEARS, "lat": [40.0, 45], "lon": [0.0, 5]}
    return xr.Dataset({"tas": (tuple(coords), warming(degrees) + SPREAD * z)}, coords)


@pytest.mark.parametrize("given", ["two members", "its forced response"])
def test_two_scenarios_give_members_of_a_third(given):
    low, high, middle = scenario(1, 10, 0), scenario(5, 6, 1), scenario(3, 2, 2)
    state = high.assign_coords(year=high.year + 100).osg.update(low.osg.fit())
    if given == "two members":
        drawn = middle.osg.enlarge(200, state, seed=0, denoise=True)
    else:
        forced = 0 * middle.mean("member") + warming(3)
        drawn = state.osg.emulate(200, seed=0, mean=forced)
    np.testing.assert_array_equal(drawn.year, YEARS)
    mean = drawn.tas.mean("member").values
    a = drawn.tas.values - mean
    np.testing.assert_allclose(a.std(axis=(0, 1, 2)), SPREAD, rtol=0.1)
    assert (a[:, 1:] * a[:, :-1]).mean() / a.var() == pytest.approx(AR1, abs=0.05)
    error = mean - warming(3)
    # Noise that is slower than decades cannot be told from warming, and stays.
    assert error.std() < 0.75 * (middle.tas.mean("member") - warming(3)).std()
    assert abs(error[-20:].mean() - error[:20].mean()) < 0.1 * 3
