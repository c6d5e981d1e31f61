import numpy as np
import pytest

from dpgauss_jax import synthetic
from dpgauss_jax.sdp.entropy import robust_covariance, robust_mean

N, D, RATE = 2000, 3, 0.05
TRUTH = synthetic.random_gaussian(0, D, kappa=1e6, radius=1e3)
CLEAN = synthetic.draw(1, TRUTH, N)


def errors(estimate):
    inverse = np.linalg.inv(np.linalg.cholesky(TRUTH.covariance))
    gap = inverse @ estimate.covariance @ inverse.T - np.eye(D)
    return np.linalg.norm(inverse @ (estimate.mean - TRUTH.mean)), np.linalg.norm(gap)


@pytest.mark.parametrize("attack", ["gross", "cluster", "mirror", "scales", "missing"])
def test_outliers_barely_move_the_estimates(attack):
    x = synthetic.contaminate(2, CLEAN, TRUTH, RATE, attack)
    both, mean = robust_covariance(x, RATE), robust_mean(x, RATE, TRUTH.covariance)
    assert both.ok and mean.ok
    assert max(errors(both)[0], errors(mean)[0]) < 0.12 and errors(both)[1] < 0.22
    assert both.weights.mean() > 1 - 2.1 * RATE


@pytest.mark.parametrize("columns", [[1, 1, 1], [1, 1, 0]])
def test_clean_rows_give_the_ordinary_estimate(columns):
    x = CLEAN * columns
    estimate = robust_covariance(x, RATE)
    assert estimate.ok
    np.testing.assert_allclose(estimate.mean, x.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(estimate.covariance, np.cov(x.T, ddof=0), rtol=1e-6)


def test_a_table_with_no_complete_row_is_not_ok():
    assert not robust_mean(CLEAN * np.nan, RATE, TRUTH.covariance).ok


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="outlier_rate"):
        robust_mean(CLEAN, 0.4)
    with pytest.raises(ValueError, match="positive definite"):
        robust_mean(CLEAN, RATE, -np.eye(D))
    with pytest.raises(ValueError, match="`mean` must have shape"):
        robust_covariance(CLEAN, RATE, np.zeros(2))
