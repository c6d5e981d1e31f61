import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from dpgauss_jax.metrics import (
    frechet_distance,
    kl_divergence,
    mahalanobis_error,
    relative_frobenius_error,
    total_variation,
)
from dpgauss_jax.release.gaussian import Gaussian
from dpgauss_jax.synthetic import draw, random_gaussian

METRICS = [mahalanobis_error, relative_frobenius_error, kl_divergence, total_variation]
P, Q = (random_gaussian(seed, 3, kappa=3, radius=0.5) for seed in (0, 1))


def mapped(gaussian, matrix):
    return Gaussian(matrix @ gaussian.mean + 5, matrix @ gaussian.covariance @ matrix.T)


def test_closed_forms():
    shift, ratio = P.mean - Q.mean, np.linalg.solve(Q.covariance, P.covariance)
    squared = shift @ np.linalg.solve(Q.covariance, shift)
    assert_allclose(mahalanobis_error(P, Q) ** 2, squared)
    assert_allclose(
        relative_frobenius_error(P, Q) ** 2, ((np.linalg.eigvals(ratio) - 1) ** 2).sum()
    )
    assert_allclose(
        2 * kl_divergence(P, Q), squared + ratio.trace() - 3 - np.log(np.linalg.det(ratio))
    )


@pytest.mark.parametrize("shift", [0, 1e-4, 0.3, 4, 100])
def test_total_variation_of_a_shift(shift):
    found = total_variation(Gaussian([shift, 0], np.eye(2)), Gaussian([0, 0], np.eye(2)))
    assert_allclose(found, 2 * stats.norm.cdf(shift / 2) - 1, atol=1e-7)


@pytest.mark.parametrize("d", [1, 2, 150])
@pytest.mark.parametrize("ratio", [1.001, 1.3, 9, 1e6])
def test_total_variation_of_a_scaling(d, ratio):
    crossing = d * np.log(ratio) / (1 - 1 / ratio)
    expected = stats.chi2.cdf(crossing, d) - stats.chi2.cdf(crossing / ratio, d)
    narrow, wide = Gaussian(np.zeros(d), np.eye(d)), Gaussian(np.zeros(d), ratio * np.eye(d))
    assert_allclose(
        [total_variation(narrow, wide), total_variation(wide, narrow)], expected, atol=3e-5
    )


def test_total_variation_against_monte_carlo():
    x = draw(0, P, 200_000)
    expected = np.maximum(0, 1 - np.exp(Q.log_prob(x) - P.log_prob(x))).mean()
    assert_allclose(total_variation(P, Q), expected, atol=3e-3)


@pytest.mark.parametrize("metric", METRICS)
def test_invariant_under_units_and_embedding(metric):
    units = np.diag([1e-3, 1, 1e40]) @ np.random.default_rng(0).normal(size=(3, 3))
    embedding = np.vstack([np.eye(3), [1, 2, 0], [0, 0, 0]])
    for matrix in (units, embedding):
        assert_allclose(metric(mapped(P, matrix), mapped(Q, matrix)), metric(P, Q), rtol=1e-6)


def test_frechet_distance_against_a_matrix_square_root():
    root = linalg.sqrtm(P.covariance @ Q.covariance)
    squared = ((P.mean - Q.mean) ** 2).sum() + (P.covariance + Q.covariance - 2 * root).trace()
    assert_allclose([frechet_distance(P, Q), frechet_distance(Q, P)], np.sqrt(squared))
    embedding = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 3)))[0]
    singular = frechet_distance(mapped(P, 1e3 * embedding), mapped(Q, 1e3 * embedding))
    assert_allclose(singular, 1e3 * np.sqrt(squared), rtol=1e-6)


def test_frechet_distance_in_closed_form():
    first, second = Gaussian([1, 0, 0], np.diag([9, 0, 1])), Gaussian([0, 0, 0], np.diag([1, 4, 1]))
    assert_allclose(frechet_distance(first, second), 3)
    # Subtracting traces would lose every digit of this one.
    close = Gaussian(P.mean, P.covariance * (1 + 1e-10) ** 2)
    assert_allclose(frechet_distance(P, close), 1e-10 * P.covariance.trace() ** 0.5, rtol=1e-3)


def test_different_supports():
    full, line = Gaussian([0, 0], np.eye(2)), Gaussian([0, 0], np.ones((2, 2)))
    flat = Gaussian([0, 0], np.diag([1, 0]))
    pairs = [(full, line), (line, full), (line, flat), (Gaussian([0, 1], line.covariance), line)]
    for p, q in pairs:
        assert kl_divergence(p, q) == np.inf and total_variation(p, q) == 1


def test_batched_traced_and_declined():
    declined = Gaussian(np.full(3, np.nan), np.full((3, 3), np.nan))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), P, declined)

    def measure(estimate):
        return [metric(estimate, Q) for metric in (*METRICS, frechet_distance)]

    expected = [[value, np.nan] for value in measure(P)]
    assert_allclose(measure(batch), expected)
    assert_allclose(jax.jit(jax.vmap(measure))(batch), expected, rtol=1e-3)
