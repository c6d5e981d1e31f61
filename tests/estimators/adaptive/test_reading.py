import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.reading import read
from dpgauss_jax.estimators.adaptive.tails import Loss, Tail
from dpgauss_jax.privacy.door import Noisy
from dpgauss_jax.privacy.statistics import Moments, VectorSum, View
from dpgauss_jax.symmetric import svec

pytestmark = pytest.mark.usefixtures("in_scope")

N, D = 20_000, 3
PROBLEM, VIEW = Problem(D, N, Bounds.none(D)), View(np.zeros(D), np.eye(D))
Z = np.random.default_rng(0).normal(size=(N, D))
WIDE = Moments(VIEW, np.float64(8), np.float64(0.1))


def exact(statistic, z):
    return Noisy(statistic.block_sum(z, np.ones(N, bool)), np.float64(1))


def test_with_no_noise_and_no_clipping_the_moments_are_the_ordinary_ones():
    z = Z * [1, 0.5, 0.1] + 0.3
    found = read(PROBLEM, WIDE, exact(WIDE, z), Loss.none(), None)
    assert_allclose(found.mean, z.mean(axis=0))
    assert_allclose(found.covariance, np.cov(z.T))
    vector = VectorSum(VIEW, np.float64(8))
    assert_allclose(read(PROBLEM, vector, exact(vector, z), Loss.none(), None).mean, found.mean)


def test_what_clipping_takes_from_a_gaussian_is_put_back():
    tail = Tail.expected(D, D)
    level = tail.knots[np.searchsorted(tail.knots, D)]
    statistic = Moments(VIEW, np.sqrt(level), np.float64(0.1))
    clipped, restored = (
        read(PROBLEM, statistic, exact(statistic, Z), loss, None).covariance
        for loss in (Loss.none(), tail.loss(PROBLEM, level))
    )
    assert np.trace(clipped) < 0.85 * D
    assert_allclose(restored, np.cov(Z.T), atol=0.02)


def test_the_stated_errors_are_those_of_simulated_noise():
    rng, value = np.random.default_rng(1), exact(WIDE, Z).value
    releases = (Noisy(rng.normal(value, 5), np.float64(5)) for _ in range(300))
    found = [read(PROBLEM, WIDE, noisy, Loss.none(), None) for noisy in releases]
    assert_allclose(np.std([r.mean for r in found], axis=0), found[0].mean_noise, rtol=0.15)
    assert_allclose(np.std([svec(r.covariance) for r in found], axis=0), found[0].noise, rtol=0.15)
