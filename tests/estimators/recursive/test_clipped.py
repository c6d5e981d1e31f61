import math

import jax
import numpy as np
import pytest

from dpgauss_jax.estimators import recursive
from dpgauss_jax.release.status import Status

N, D, RATE = 100_000, 12, 0.02
MEAN = np.linspace(-1e7, 2e7, D)


def heavy_tailed(law):
    rng = np.random.default_rng(0)
    if law == "student":
        return rng.standard_t(2.5, size=(N, D)) / math.sqrt(5)
    if law == "lognormal":
        return (rng.lognormal(size=(N, D)) - math.exp(0.5)) / math.sqrt(math.e**2 - math.e)
    rare = rng.uniform(size=(N, D)) < 0.001
    return (rare - 0.001) / math.sqrt(0.001)


def ask(x, rate):
    key = jax.random.key(0)
    return recursive.pure_dp_mean(x, epsilon=1, radius=1e8, outlier_rate=rate, key=key)


@pytest.mark.parametrize("law", ["student", "lognormal", "rare"])
def test_heavy_tailed_means_are_found(law):
    answer = ask(heavy_tailed(law) + MEAN, 0.0)
    assert np.linalg.norm(answer.value - MEAN) < min(0.04, answer.error)


@pytest.mark.parametrize("law", ["student", "lognormal"])
@pytest.mark.parametrize("distance", [3, 9, 14, 30, 1e3, 1e308, np.nan])
def test_outliers_cost_about_the_root_of_their_rate(law, distance):
    x = heavy_tailed(law)
    x[: int(RATE * N)] = distance / math.sqrt(D)
    assert np.linalg.norm(ask(x + MEAN, RATE).value - MEAN) < 1.5 * math.sqrt(RATE)


def test_the_filter_removes_outliers_of_ordinary_norm():
    x = np.random.default_rng(0).normal(size=(N, D))
    x[: int(RATE * N)] = 6.5 / math.sqrt(D)  # inside the ball, where they would cost 0.13
    assert np.linalg.norm(ask(x + MEAN, RATE).value - MEAN) < 0.04


@pytest.mark.parametrize("rate", [0.0, RATE])
def test_broken_promises_are_declined(rate):
    x = heavy_tailed("student")
    assert ask(x + 1e3 * MEAN, rate).code == Status.BOUNDS_BROKEN
    assert ask(1e6 * x, rate).code == Status.BOUNDS_BROKEN
    assert ask(np.nan * x, rate).code == Status.TOO_FEW_COMPLETE_ROWS


def test_the_matrix_mean_has_absolute_error_even_for_a_singular_covariance():
    scales = np.sqrt([900, 400, 1, 0])
    x = np.random.default_rng(0).normal(size=(N, 4)) * scales
    answer = recursive.pure_dp_matrix_mean(x, epsilon=1, kappa=1000, key=jax.random.key(0))
    assert np.linalg.norm(answer.value - np.diag(scales**2), 2) < answer.error < 0.05 * 1000


def test_too_few_rows_are_declined():
    answer = recursive.pure_dp_mean(np.zeros((100, 2)), epsilon=1, radius=1e8)
    assert answer.code == Status.TOO_FEW_ROWS and np.isnan(answer.value).all()
