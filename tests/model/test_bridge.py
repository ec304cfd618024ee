import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xosg._model.bridge import Bridge, Ticks, products


def test_the_bridge_has_the_covariance_of_an_ornstein_uhlenbeck_process():
    """Each copy is given as its loadings on independent normals, so the check is exact."""
    rho, ticks = 0.3, Ticks.of(10_800)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(4), range(4))))

    def copies(tick, steps):
        loadings = np.zeros((len(steps), ticks.count, 4))
        loadings[:, tick] = root[steps]
        return loadings.reshape(len(steps), -1)

    times = np.array([0, 10, 60, 90, 120, 173, 180, 240, 241, 400]) / 180
    drawn = Bridge(ticks, None, np.array(rho), np.array(0.0)).draw(times, copies)
    np.testing.assert_allclose(drawn @ drawn.T, rho ** np.abs(times[:, None] - times), atol=1e-12)


@pytest.mark.parametrize(
    ("step", "finer"), [(10_800, 3600), (21_600, 10_800), (86_400, 3600), (10_800, 600)]
)
def test_a_usual_step_needs_only_its_own_ticks(step, finer):
    tree, count = Ticks.of(step), step // finer
    assert len(tree.needed(*tree.split(np.arange(count) / count))) == count - 1


@given(st.none() | st.integers(1, 10**7), st.floats(0.01, 0.99))
def test_parents_are_drawn_first(seconds, position):
    tree = Ticks.of(seconds)
    drawn = {0, tree.count}
    for tick in tree.needed(*tree.split(np.array([position]))):
        assert {*tree.parents(tick)} <= drawn
        drawn.add(tick)
    assert tree.split(np.array([position]))[1][0] in drawn


def test_the_variance_between_steps_is_that_at_them_beside_a_lasting_offset():
    """The running mean is then only partly taken out, and overlaps with what is left."""

    def process(tick, steps):
        random = np.random.default_rng(tick)
        return (random.normal(size=(100, 4000, 1)) + 0.35 * random.normal(size=(4000, 1)))[steps]

    bridge = Bridge.of(Ticks.of(7200), products(process(9, np.arange(100))), has_slow_part=True)
    drawn = bridge.draw(np.arange(20, 80, 0.5), process)
    assert drawn[1::2].var() / drawn[::2].var() == pytest.approx(1, abs=0.012)
