import jax
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import bounds, synthetic
from dpgauss_jax.estimators.stable import (
    StableProgramme,
    covariance_sensitivity,
    feature_mean_sensitivity,
    stable_covariance,
    stable_gaussian,
    stable_mean,
)
from dpgauss_jax.estimators.stable.plan import Plan
from dpgauss_jax.privacy.budget import Budget, gaussian_delta
from dpgauss_jax.privacy.gaussian_sampling import gaussian_sampling_delta
from dpgauss_jax.release.status import Status

N, D = 2000, 2
BUDGET = {"epsilon": 50.0, "delta": 1e-6}
WHITE = np.random.default_rng(0).normal(size=(N, D))


def with_outliers(share, point):
    z = WHITE.copy()
    z[: int(share * N)] = point
    return z


def test_the_noise_is_as_claimed_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def run(z, key):
        return stable_gaussian(z, outlier_rate=0.05, key=key, **BUDGET)

    calm = 0.9 * WHITE.clip(-2.5, 2.5)  # every weight is 1
    z = np.stack([with_outliers(0.05, [4, 0]), with_outliers(0.08, [1e3, 0]), *[calm] * 200])
    found = jax.device_get(run(z.astype(np.float32), jax.random.split(jax.random.key(0), len(z))))
    assert found.ok[0] and np.abs(found.covariance[0] - np.eye(D)).max() < 0.2  # 0.75 unweighted
    assert found.code[1] == Status.TOO_MANY_OUTLIERS and np.isnan(found.covariance[1]).all()

    sigma, moment = found.mean_noise[2], found.covariance[2:] - calm.T @ calm / N
    for noise in (found.mean[2:] - calm.mean(axis=0), moment[:, 0, 1], moment[:, 0, 0] / 2**0.5):
        assert 0.85 < np.sqrt(np.mean(noise**2)) / sigma < 1.15
    np.testing.assert_allclose(found.samples[2], sigma**-2, rtol=1e-5)
    moves = feature_mean_sensitivity(StableProgramme(N, D, "gaussian"), float(found.bound[2]))
    assert 0.9e-6 < gaussian_delta(float(moves / sigma) / 0.98**0.5, 50) <= 1e-6


def test_the_papers_route():
    def run(z, seed=0):
        options = {"epsilon": 400.0, "delta": 1e-6, "rule": "paper", "key": jax.random.key(seed)}
        return stable_covariance(z, outlier_rate=0.05, **options)

    release = run(with_outliers(0.05, [1e3, 0]))
    assert release.ok and 0.05 <= release.outlier_rate <= 0.13
    assert np.abs(release.covariance - np.eye(D)).max() < 0.15
    assert run(with_outliers(0.15, [1e3, 0])).code == Status.TOO_MANY_OUTLIERS
    spending = release.privacy.spending
    np.testing.assert_allclose([spending.shares.sum(), spending.delta_shares.sum()], 1)

    sensitivity = covariance_sensitivity(StableProgramme(N, D, "covariance"), release.bound)
    spent = gaussian_sampling_delta(int(release.samples), sensitivity=sensitivity, epsilon=348)
    assert 0.6e-6 < spent <= 0.8e-6


@pytest.mark.parametrize("estimator", [stable_mean, stable_covariance, stable_gaussian])
def test_too_few_rows_is_declined_with_the_number_that_would_do(estimator):
    release = estimator(WHITE[:20], **BUDGET)
    assert release.code == Status.TOO_FEW_ROWS and "are needed" in release.status
    assert np.isnan(release.mean).all() and np.isnan(release.covariance).all()
    target, needed = estimator.__name__.removeprefix("stable_"), int(release.rows_needed)
    plans = [Plan(StableProgramme(n, D, target), Budget(**BUDGET)) for n in (needed - 1, needed)]
    assert [plan.has_enough_rows for plan in plans] == [False, True]
    assert not release.privacy.spending.shares.any()


@pytest.mark.parametrize("rule", ["cost", "paper"])
def test_a_programme_too_large_to_certify_is_declined(rule):
    release = stable_gaussian(np.zeros((1000, 300)), rule=rule, **BUDGET)
    assert release.code == Status.TOO_FEW_ROWS


def test_a_release_says_whether_it_was_seeded():
    keys = None, dpg.secret_key(), jax.random.key(0)
    seeded = [stable_mean(WHITE[:20], key=key, **BUDGET).privacy.seeded for key in keys]
    assert seeded == [False, False, True]


def test_no_number_in_a_list_raises():
    rows = [[10**400, None], *WHITE[:19].tolist()]
    assert stable_mean(rows, **BUDGET).code == Status.TOO_FEW_ROWS
    assert not np.isfinite(StableProgramme(20, D, "mean").checked(rows)[0]).any()


def test_pure_dp_is_a_clear_error():
    for run in (stable_mean, lambda *a, **k: dpg.fit(*a, **k, method="stable")):
        with pytest.raises(ValueError, match="cannot give pure DP"):
            run(WHITE, epsilon=1.0, delta=0.0)


def fit(x, seed=0, **options):
    return dpg.fit(
        x, method="stable", outlier_rate=0.05, key=jax.random.key(seed), **BUDGET, **options
    )


def test_fit_with_no_bounds():
    truth = synthetic.random_gaussian(0, D, kappa=1e6, radius=1e5)
    x = np.asarray(truth.unwhiten(WHITE))
    incomplete = np.where(np.arange(N)[:, None] % 5 == 0, np.nan, x)
    inverse = np.linalg.inv(np.linalg.cholesky(truth.covariance))
    for result in (fit(x), fit(incomplete), fit(truth.unwhiten(with_outliers(0.05, [9, 0])))):
        assert result.ok and np.linalg.norm(inverse @ (result.mean - truth.mean)) < 0.1
        assert np.linalg.norm(inverse @ result.covariance @ inverse.T - np.eye(D)) < 0.2
    assert bounds.outlier_floor(0.05) < result.protection.covariance_bound
    assert "the error is at most" in result.status

    # The first estimate's quarter, the witness check and the release make up one Gaussian budget.
    assert list(result.privacy.spent.values()) == pytest.approx([0.25, 0.015, 0.735])
    programme = StableProgramme(N, D, "gaussian")
    moves = feature_mean_sensitivity(programme, programme.gaussian_bound)
    sigma = min(fit(x, seed).uncertainty.mean_noise for seed in range(3))
    assert 0.9e-6 < gaussian_delta(moves / sigma / 0.735**0.5, 50) <= 1e-6

    constant = fit(WHITE * [3, 0] + 7)
    assert constant.code == Status.OK_SINGULAR and constant.protection.covariance_bound == np.inf
    np.testing.assert_allclose(constant.covariance, np.diag([9, 0]), rtol=0.2, atol=1e-12)
    empty = fit(x * np.nan)
    assert empty.code == Status.TOO_FEW_COMPLETE_ROWS and empty.unlocated == (
        "column_1",
        "column_2",
    )
    few = fit(x[:20])
    assert few.code == Status.TOO_FEW_ROWS and few.rows_needed > 20


def test_fit_declines_too_many_outliers_and_clamps_to_bounds():
    x = with_outliers(0.12, [1e3, 0])
    assert not fit(x).ok
    result = fit(x, bounds=(-1.5, 1.5))
    np.testing.assert_allclose(result.covariance, np.cov(x.clip(-1.5, 1.5).T), atol=0.1)


def test_plan_predicts_the_fit():
    found = dpg.plan(n=N, d=D, outlier_rate=0.05, method="stable", **BUDGET)
    results = [fit(np.random.default_rng(seed).normal(size=(N, D)), seed) for seed in range(12)]
    error = np.sqrt(np.mean([np.sum((r.covariance - np.eye(D)) ** 2) for r in results]))
    assert 1 / 1.5 < error / found.covariance_error < 1.5
    assert found.correlation_error == pytest.approx(results[0].uncertainty.mean_noise, rel=0.05)
    assert fit(WHITE[:20]).rows_needed <= found.least_rows
