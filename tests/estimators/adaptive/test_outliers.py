import jax
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import metrics, synthetic
from dpgauss_jax.data.rows import HostRows
from dpgauss_jax.estimators import adaptive
from dpgauss_jax.estimators.request import Request
from dpgauss_jax.privacy.door import Portion

N, D, RATE = 60_000, 6, 0.05
TRUTH = synthetic.random_gaussian(0, D, kappa=1e4, radius=1e3)
CLEAN = synthetic.draw(1, TRUTH, N)


def fit(x, seed=0, **options):
    options = {"epsilon": 1.0, "delta": 1e-6, "outlier_rate": RATE, **options}
    return dpg.fit(x, key=jax.random.key(seed), **options)


def errors(x, **options):
    """The errors of the mean and the covariance."""
    result = fit(x, **options).require_ok()
    return metrics.mahalanobis_error(result, TRUTH), metrics.relative_frobenius_error(result, TRUTH)


@pytest.mark.parametrize("attack", synthetic.ATTACKS)
def test_attacks_cost_little(attack):
    mean, covariance = errors(synthetic.contaminate(2, CLEAN, TRUTH, RATE, attack))
    assert mean < 0.05
    assert covariance < 0.12


@pytest.mark.parametrize("distance", [2.5, 3, 4, 6, 20, 1e3, 1e9, 1e100])
def test_a_cluster_at_any_distance_and_place(distance):
    where = "first" if distance < 5 else "last"
    x = synthetic.contaminate(2, CLEAN, TRUTH, RATE, "near", distance=distance, where=where)
    mean, covariance = errors(x)
    assert mean < 0.05
    assert covariance < 0.12


def test_outliers_whose_norms_look_ordinary_after_whitening():
    z = np.random.default_rng(3).normal(size=(int(RATE * N), D)) * 0.1
    z[:, 0] = np.sqrt(D / (1 - RATE * D))
    assert errors(replaced(z))[1] < 0.1


def replaced(z):
    return np.concatenate([TRUTH.unwhiten(z), CLEAN[len(z) :]])


def test_outliers_that_no_single_direction_gives_away():
    z = np.random.default_rng(3).normal(size=(int(RATE * N), D))
    z *= np.linalg.norm(z, axis=1, keepdims=True) / np.linalg.norm(z[:, :2], axis=1, keepdims=True)
    z[:, 2:] = 0
    assert errors(replaced(z))[1] < 0.09  # np.cov has 0.17


def test_deleting_a_tail_leaves_no_more_error_than_the_ordinary_estimate_has():
    x = synthetic.contaminate(2, CLEAN, TRUTH, RATE, "flip", distance=2.8)
    plain = metrics.relative_frobenius_error(dpg.Gaussian(x.mean(0), np.cov(x.T)), TRUTH)
    assert errors(x)[1] < plain < 0.15


@pytest.mark.parametrize("rate", [0.01, RATE, 0.15])
def test_the_stated_bias_covers_slabs_that_have_a_gaussian_kurtosis(rate):
    z = np.random.default_rng(3).normal(size=(int(rate * N), D))
    z[:, 0] = np.sign(z[:, 0]) * np.sqrt(np.roots([1 - 3 * rate, 6 * rate - 6, 3 - 3 * rate]).max())
    result = fit(replaced(z), outlier_rate=rate)
    bias = rate * (z[0, 0] ** 2 - 1)
    assert metrics.relative_frobenius_error(result, TRUTH) < result.protection.covariance_bias
    assert bias < result.protection.covariance_bias < 8 * bias
    assert f"{result.protection.covariance_bias:.2g} in the covariance" in result.status


@pytest.mark.parametrize("rate", [0.01, RATE, 0.25])
def test_declaring_a_rate_on_clean_rows_leaves_no_bias(rate):
    results = [fit(CLEAN, seed, outlier_rate=rate) for seed in range(8)]
    average = dpg.Gaussian(TRUTH.mean, np.mean([r.covariance for r in results], axis=0))
    sample = dpg.Gaussian(TRUTH.mean, np.cov(CLEAN.T))
    assert metrics.relative_frobenius_error(average, sample) < 0.015
    assert all(r.code == dpg.Status.OK for r in results)
    assert np.median([r.protection.removed for r in results]) < 0.003


def test_the_largest_rate_holds():
    x = synthetic.contaminate(2, CLEAN, TRUTH, 0.25, "mirror")
    assert errors(x, outlier_rate=0.25)[1] < 0.2


@pytest.mark.parametrize("law", ["student", "lognormal", "mixed"])
def test_heavy_tails_lose_about_the_declared_rate(law):
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, (N, D)) if law == "student" else rng.lognormal(size=(N, D))
    if law == "mixed":
        x[:, 0], x[:, 1], x[:, 2] = rng.random(N) < 0.3, rng.random(N) < 0.02, 4.0
    assert 0.5 * RATE < fit(x).require_ok().protection.removed < 3 * RATE


@pytest.mark.parametrize("attack", ["cluster", "gross", "mirror"])
def test_more_outliers_than_declared_is_never_a_plain_ok(attack):
    result = fit(synthetic.contaminate(2, CLEAN, TRUTH, 0.2, attack))
    assert result.code != dpg.Status.OK
    assert "outlier_rate" in result.status


def test_the_status_says_when_noise_hides_ordinary_outliers():
    assert "noise hides" not in fit(CLEAN).status
    x = synthetic.contaminate(2, CLEAN, TRUTH, 0.002, "gross")
    result = fit(x, epsilon=0.25, outlier_rate=0.002)
    assert "noise hides" in result.status
    assert metrics.relative_frobenius_error(result, TRUTH) < 0.25


@pytest.mark.parametrize("attack", ["gross", "near", "point", "scales"])
def test_a_mean_under_a_known_covariance_with_pure_dp(attack):
    x = synthetic.contaminate(2, CLEAN, TRUTH, RATE, attack)
    assert errors(x, known_covariance=TRUTH.covariance, delta=0, epsilon=2.0)[0] < 0.06


def test_a_frame_that_was_just_stretched_is_not_taken_for_outliers(in_scope):
    """With this seed, a search in such a frame cuts a quarter of the rows, and is off by 0.1."""
    rng = np.random.default_rng(0)
    truth = synthetic.random_gaussian(rng, 5, kappa=1e4, radius=1e3)
    rows = HostRows(synthetic.draw(rng, truth, 10**6))
    key = jax.random.split(dpg.secret_key(jax.random.key(0)))[0]
    found = adaptive.estimate(Request(rows, key, Portion(dpg.Budget(1, 1e-6), 0.25), 0.05))
    estimate = dpg.Gaussian(found.mean, found.covariance)
    assert metrics.relative_frobenius_error(estimate, truth) < 0.02
    assert found.protection.removed < 0.01
