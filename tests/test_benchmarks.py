"""The instruments of benchmarks/fidelity.py, against results that are known."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.distance import cdist, pdist

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import ensembles
import generators
import left_out
import measures
import proper_scores


def test_the_scores_follow_their_definitions():
    drawn, real = np.split(np.random.default_rng(0).normal(280, 1, (9, 6, 3)), [7])

    def fair(x, y):
        x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
        return cdist(x, y).mean() - pdist(x).mean() / 2

    crps = [np.mean([fair(drawn[:, t, p], real[:, t, p]) for p in range(3)]) for t in range(6)]
    energy = [fair(drawn[:, run], real[:, run]) for run in (slice(4), slice(4, 6))]
    np.testing.assert_allclose(proper_scores.crps(drawn, real), crps)
    np.testing.assert_allclose(proper_scores.energy(drawn, real), energy)


@pytest.mark.parametrize("shared", [(8, 1), (1, 200), (8, 200)])
def test_standard_errors_allow_for_correlation_in_time_and_between_folds(shared):
    random = np.random.default_rng(0)
    slow = lfilter([0.1], [1, -0.7], random.standard_normal((300, *shared)))
    differences = slow + 0.1 * random.standard_normal((300, 8, 200))
    shares, errors = np.transpose([proper_scores.excess(1 + d, 1 + 0 * d) for d in differences])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(shares.std(), rel=0.2)


@pytest.mark.parametrize("name", ["combination", "bootstrap", "ar1-pcs"])
def test_a_baseline_has_the_spread_the_memory_and_the_smoothness_of_the_data(ds, name):
    real = ensembles.tidied(ds.isel(latitude=slice(3), longitude=slice(3)))
    drawn = generators.GENERATORS[name](real, 200, 0)
    for statistic in (lambda x: x, lambda x: x.diff("time"), lambda x: x.diff("lon")):
        ours, theirs = (measures.spread(statistic(x.u10)).mean() for x in (drawn, real))
        assert ours / theirs == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("fitted", [None, 10])
def test_each_member_but_the_control_is_left_out_once_and_never_fitted_then(fitted):
    kept, left = zip(*left_out.folds(51, controls=1, fitted=fitted), strict=True)
    assert np.concatenate(left).tolist() == [*range(1, 51)]
    for some, others in zip(kept, left, strict=True):
        assert len({*some} - {*others}) == len(some) == (fitted or 46)


def test_periods_that_the_record_does_not_fill_are_dropped(ds):
    u10 = ensembles.tidied(ds).u10
    expected = u10.resample(time="1D").mean()[:, 1:]
    np.testing.assert_allclose(measures.over("day", u10[:, 3:], "mean"), expected, atol=1e-5)
