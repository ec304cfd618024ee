import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from xosg._estimate.law import latent_correlation, population_moments
from xosg._model import tukey
from xosg._model.noise import Noise, Use
from xosg._model.tukey import Tukey

skews, tails = st.floats(-0.7, 0.7), st.floats(0, 0.15)
NODES, WEIGHTS = special.roots_hermitenorm(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def tau(z, g, h):
    return z * special.exprel(g * z) * np.exp(h * z**2 / 2)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-14), ("f4", 1e-5)])
def test_lambert_w_matches_scipy(dtype, tolerance):
    x = np.r_[0, np.logspace(-12, 5, 300)].astype(dtype)
    np.testing.assert_allclose(
        tukey.lambert_w(x), special.lambertw(x).real, rtol=tolerance, atol=tolerance
    )


@given(skews, tails)
def test_the_inverse_undoes_the_transform(g, h):
    transform, z = (
        Tukey(np.array([2.0]), np.array([g]), np.array([h])),
        np.linspace(-4.5, 4.5, 31)[:, None],
    )
    np.testing.assert_allclose(transform.inverse(transform.forward(z)), z, atol=1e-9)


@given(skews, tails)
def test_moments_match_quadrature_and_invert(g, h):
    centred = tau(NODES, g, h) - WEIGHTS @ tau(NODES, g, h)
    m2, m3, m4 = (np.array([WEIGHTS @ centred**n]) for n in (2, 3, 4))
    found = tukey.g_by_moments(m3 / m2**1.5, m4 / m2**2)
    np.testing.assert_allclose([found, tukey.exact_h(m4 / m2**2, found)], [[g], [h]], atol=1e-7)


@given(skews, skews, tails, tails, st.floats(-0.95, 0.95))
def test_latent_correlation_inverts_the_cross_moment(g1, g2, h1, h2, rho):
    first = tau(NODES[:, None], g1, h1) + np.zeros(len(NODES))
    second = tau(rho * NODES[:, None] + np.sqrt(1 - rho**2) * NODES, g2, h2)
    covariance = np.cov(first.ravel(), second.ravel(), aweights=np.outer(WEIGHTS, WEIGHTS).ravel())
    observed = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    latent = latent_correlation(Tukey(np.ones(2), np.array([g1, g2]), np.array([h1, h2])), observed)
    assert latent[0, 1] == pytest.approx(rho, abs=1e-7)


def test_the_taylor_formula_overshoots_as_the_docs_say():
    h = tukey.taylor_h(np.array([2.0, 3.0, 7.0, 25.5]))
    np.testing.assert_allclose(h[[0, 1, 3]], [0, 0, 0.5], atol=2e-3)
    assert tukey.kurtosis(np.zeros(1), h[2:3]) == pytest.approx(15, abs=0.5)


def test_the_corrected_score_for_g_has_mean_zero():
    g, delta = 0.4, 1e-5
    law = Tukey(np.ones(1), np.array([g]), np.array([0.02]))
    near = np.abs(NODES) < 5.8
    s = law.forward(NODES[near, None])
    above, below = (
        np.array(
            [tukey.log_likelihood(row[None], Tukey(law.omega, law.g + d, law.h))[0] for row in s]
        )
        for d in (delta, -delta)
    )
    assert WEIGHTS[near] @ (above - below) / (2 * delta) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("members", [4, 7])
def test_population_moments_are_unbiased(members):
    # Every ensemble of a two-point law, with its exact probability.
    picks = (np.arange(2**members)[:, None] >> np.arange(members)) & 1
    chance = np.where(picks, 0.2, 0.8).prod(axis=1)
    z = picks - picks.mean(axis=1, keepdims=True)
    found = population_moments(
        chance @ (z**2).mean(axis=1) ** 2, chance @ (z**4).mean(axis=1), members
    )
    np.testing.assert_allclose(found, [0.16**2, 0.2 * 0.8**4 + 0.8 * 0.2**4])


def test_the_normals_are_normal_and_independent():
    from scipy import stats

    noise = Noise(0, 0, np.dtype("f4"))
    first, second = (noise.normals(Use.RESIDUAL, member, -3, (2, 100_000)) for member in (0, 1))
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    for power in (1, 2):
        assert np.abs(np.corrcoef(np.vstack([first, second]) ** power) - np.eye(4)).max() < 0.012
