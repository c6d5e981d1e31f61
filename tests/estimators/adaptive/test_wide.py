"""Many columns, and too few rows to whiten them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import dpgauss_jax as dpg
from dpgauss_jax.data.rows import HostRows
from dpgauss_jax.estimators.adaptive.spectrum import denoised, increasing, positive
from dpgauss_jax.estimators.adaptive.together import common_size
from dpgauss_jax.privacy.door import tally
from dpgauss_jax.privacy.pooled import OCTAVES, PooledSizes

N, D = 6000, 100
RNG = np.random.default_rng(0)
AXES = np.linalg.qr(RNG.normal(size=(D, D)))[0]
VARIANCES = np.r_[60, 40, 25, np.geomspace(1.5, 0.3, D - 3)]
X = RNG.normal(size=(N, D)) * VARIANCES**0.5 @ AXES.T + RNG.normal(size=D)


def fit(x, seed=0, **options):
    return dpg.fit(x, **{"epsilon": 1.0, "delta": 1e-6, "key": jax.random.key(seed), **options})


def error(covariance, x):
    return np.linalg.norm(covariance - np.cov(x.T)) / np.linalg.norm(np.cov(x.T))


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-6, 0), (255, 0), (1, 300)])
def test_the_large_components_are_found_and_the_density_is_usable(unit, offset):
    x = unit * X + offset
    result = fit(x)
    assert result.code == dpg.Status.OK_NOISY
    assert error(result.covariance, x) < 0.15
    overlap = result.principal_components(3).axes @ AXES[:, :3]
    assert np.linalg.svd(overlap)[1].min() > 0.97
    assert 0.7 < np.mean(result.whiten(x) ** 2) < 1.4
    assert np.mean(np.abs(result.mean - x.mean(axis=0)) > result.error_bars().mean) < 0.1


def test_pure_privacy_finds_them_too():
    result = fit(X, epsilon=8.0, delta=0.0)
    assert error(result.covariance, X) < 0.2
    assert np.linalg.eigvalsh(result.covariance)[0] > 0


def test_a_known_mean_is_kept():
    assert error(fit(X, known_mean=X.mean(axis=0)).covariance, X) < 0.15


@pytest.mark.parametrize("units", [np.resize([1, 1e4], D), np.r_[1e5, np.ones(D - 1)]])
def test_columns_in_mixed_units_are_located_alone(units):
    result = fit(X * units).require_ok()
    assert error(result.covariance / np.outer(units, units), X) < 0.4


def test_a_traced_fit_gives_the_plain_result():
    with jax.enable_x64(True):
        traced = jax.jit(lambda x: fit(x).covariance)(X)
    assert error(np.asarray(traced), X) == pytest.approx(error(fit(X).covariance, X), rel=0.02)


@pytest.mark.usefixtures("in_scope")
def test_pooled_sizes_count_binary_exponents():
    cells = np.array([[0, -0.75, 1, 1.5], [3, -1e300 * 0, 1e100, 1e-100]])
    (total,) = tally(HostRows(cells), PooledSizes(np.array(-2)))
    expected = np.bincount([0, 1, 2, 2, 3, 0, OCTAVES - 1, 0]) / 4
    assert_allclose(total._steps * total.step, expected)


@pytest.mark.usefixtures("in_scope")
def test_a_pooled_histogram_gives_the_mean_square():
    cells = np.random.default_rng(0).uniform(0, 8, 100_000)
    parts = np.bincount(np.frexp(cells)[1] - 1 + 30, minlength=OCTAVES) / len(cells)
    sizes = common_size(parts, -30)
    assert sizes.alike and sizes.mean_square == pytest.approx(64 / 3, rel=0.02)
    assert not common_size((parts + np.roll(parts, 12)) / 2, -30).alike


def test_increasing_is_isotonic_regression():
    values = np.random.default_rng(0).normal(size=60) + np.linspace(0, 3, 60)
    assert_allclose(increasing(values), isotonic_regression(values).x)


def test_denoising_gives_the_true_variance_along_each_noisy_axis():
    truth, noise = np.diag(np.r_[np.ones(297), 40, 80, 160]), RNG.normal(size=(300, 300))
    values, vectors = np.linalg.eigh(truth + (noise + noise.T) / 2)
    actual, found = np.sum(vectors * (truth @ vectors), axis=0), positive(denoised(values))
    assert_allclose(found[-3:], actual[-3:], rtol=0.08)
    assert np.median(np.abs(found - actual)) < 0.3 and found.min() > 0.5
