import numpy as np
import pytest
import xarray as xr

import xosg
from xosg._statistics import texture


@pytest.mark.parametrize(("steps", "samples"), [(100, 2), (200, 1)])
def test_sampling_a_long_record_does_not_depend_on_the_blocks(monkeypatch, steps, samples):
    ds = xosg.tutorial.synthetic_ensemble(steps, box=(0, 7, 40, 45), spacing=1, dtype="float64")
    every_step = ds.osg.fit(modes=3).osg.emulate(seed=0)
    monkeypatch.setattr(texture, "_LARGE_BASIS", 0)
    whole = ds.osg.fit(modes=3)
    cut = ds.isel(time=slice(30)).osg.update(
        ds.isel(time=slice(30, None)).osg.fit(modes=3, block=20)
    )
    assert whole.sizes["osg_sample"] == samples
    assert whole.sum_residual_steps[0].item() == pytest.approx(steps / 4, abs=2)
    drawn = whole.osg.emulate(seed=0)
    xr.testing.assert_allclose(cut.osg.emulate(seed=0), drawn, atol=1e-7)
    ours, theirs = (x.u10.diff("longitude").std("number").mean() for x in (drawn, every_step))
    np.testing.assert_allclose(ours, theirs, rtol=0.03)
