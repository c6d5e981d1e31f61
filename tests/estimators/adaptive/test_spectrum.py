import numpy as np
import pytest

from dpgauss_jax.estimators.adaptive.spectrum import denoised
from dpgauss_jax.symmetric import smat, triangle


@pytest.mark.parametrize("truth", [np.full(60, 20.0), np.repeat([5.0, 25.0], 30)])
def test_eigenvalues_come_near_the_true_variance_along_their_vectors(truth):
    noise = smat(np.random.default_rng(0).normal(size=triangle(len(truth))))
    values, vectors = np.linalg.eigh(np.diag(truth) + noise)
    best = truth @ vectors**2
    assert np.linalg.norm(denoised(values) - best) < 0.65 * np.linalg.norm(values - best)
    assert denoised(values).sum() == pytest.approx(values.sum())


def test_distant_eigenvalues_lose_the_push_of_second_order_perturbation():
    values = np.array([0.0, 1000.0])
    np.testing.assert_allclose(denoised(values) - values, [1e-3, -1e-3], rtol=1e-3)
