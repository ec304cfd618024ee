import numpy as np
import pytest
import scipy
from builders import on_points


def test_uncertain_spells_last_on_dates_whose_spread_is_not_given():
    random = np.random.default_rng(0)
    log_spread = scipy.signal.lfilter([0.5 * 0.19**0.5], [1, -0.9], random.normal(size=1500))
    ds, basis = on_points(np.exp(log_spread)[:, None] * random.normal(size=(10, 1500, 1)))
    drawn = ds.osg.fit(basis).osg.emulate(20, seed=0, mean=0 * ds.mean("member")).x

    def lag_one_of_sizes(anomalies):
        sizes = np.abs(anomalies.values)
        return np.corrcoef(sizes[:, 1:].ravel(), sizes[:, :-1].ravel())[0, 1]

    real = lag_one_of_sizes(ds.x - ds.x.mean("member"))
    assert real > 0.2
    assert lag_one_of_sizes(drawn) == pytest.approx(real, abs=0.1)
