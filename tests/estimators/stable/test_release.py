import jax
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import synthetic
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
from dpgauss_jax.status import Status

N, D = 20_000, 2
BUDGET = {"epsilon": 20.0, "delta": 1e-6}
WHITE = np.random.default_rng(0).normal(size=(N, D))


def with_outliers(share, point):
    z = WHITE.copy()
    z[: int(share * N)] = point
    return z


def test_covariance_estimator():
    def run(z, seed=0):
        return stable_covariance(z, outlier_rate=0.05, key=jax.random.key(seed), **BUDGET)

    release = run(with_outliers(0.05, [4, 0]))  # the plain variance is 1.75
    assert release.ok and np.abs(release.covariance - np.eye(D)).max() < 0.15
    declined = run(with_outliers(0.08, [1e3, 0]))
    assert declined.code == Status.TOO_MANY_OUTLIERS and np.isnan(declined.covariance).all()

    sensitivity = covariance_sensitivity(StableProgramme(N, D, "covariance"), release.bound)
    spent = gaussian_sampling_delta(int(release.samples), sensitivity=sensitivity, epsilon=17.4)
    assert 0.7e-6 < spent <= 0.8e-6
    runs = [run(WHITE, seed) for seed in range(60)]
    noise = [(r.covariance - WHITE.T @ WHITE / N)[0, 1] * np.sqrt(r.samples) for r in runs]
    assert 0.75 < np.sqrt(np.mean(np.square(noise))) < 1.3


@pytest.mark.parametrize("estimator", [stable_mean, stable_covariance, stable_gaussian])
def test_too_few_rows_is_declined_with_the_number_that_would_do(estimator):
    release = estimator(WHITE[:50], **BUDGET)
    assert release.code == Status.TOO_FEW_ROWS and "are needed" in release.status
    assert np.isnan(release.mean).all() and np.isnan(release.covariance).all()
    target, needed = estimator.__name__.removeprefix("stable_"), int(release.rows_needed)
    plans = [Plan(StableProgramme(n, D, target), Budget(**BUDGET)) for n in (needed - 1, needed)]
    assert [plan.has_enough_rows for plan in plans] == [False, True]
    spending = release.privacy.spending
    np.testing.assert_allclose([spending.shares.sum(), spending.delta_shares.sum()], 1)


def test_a_release_says_whether_it_was_seeded():
    keys = None, dpg.secret_key(), jax.random.key(0)
    seeded = [stable_mean(WHITE[:50], key=key, **BUDGET).privacy.seeded for key in keys]
    assert seeded == [False, False, True]


def test_no_number_in_a_list_raises():
    rows = [[10**400, None], *WHITE[:49].tolist()]
    assert stable_mean(rows, **BUDGET).code == Status.TOO_FEW_ROWS
    assert not np.isfinite(StableProgramme(50, D, "mean").checked(rows)[0]).any()


def test_pure_dp_is_a_clear_error():
    for run in (stable_mean, lambda *a, **k: dpg.fit(*a, **k, method="stable")):
        with pytest.raises(ValueError, match="cannot give pure DP"):
            run(WHITE, epsilon=1.0, delta=0.0)


def test_fit_with_no_bounds():
    truth = synthetic.random_gaussian(0, D, kappa=1e6, radius=1e5)
    x = np.asarray(truth.unwhiten(WHITE))

    def fit(x):
        return dpg.fit(x, method="stable", key=jax.random.key(0), **BUDGET)

    incomplete = np.where(np.arange(N)[:, None] % 5 == 0, np.nan, x)
    inverse = np.linalg.inv(np.linalg.cholesky(truth.covariance))
    for result in (fit(x), fit(incomplete)):
        assert result.ok and np.linalg.norm(inverse @ (result.mean - truth.mean)) < 0.1
        assert np.linalg.norm(inverse @ result.covariance @ inverse.T - np.eye(D)) < 0.2
    assert sum(result.privacy.spent.values()) == pytest.approx(1)

    constant = fit(WHITE * [3, 0] + 7)
    assert constant.code == Status.OK_SINGULAR
    np.testing.assert_allclose(constant.covariance, np.diag([9, 0]), rtol=0.2, atol=1e-12)
    assert fit(with_outliers(0.02, [7, 0])).code == Status.TOO_MANY_OUTLIERS
    assert fit(x * np.nan).code == Status.TOO_FEW_COMPLETE_ROWS
    few = fit(x[:100])
    assert few.code == Status.TOO_FEW_ROWS and few.rows_needed > 100


def test_fit_names_the_columns_that_were_not_located():
    result = dpg.fit(WHITE * np.nan, method="stable", key=jax.random.key(0), **BUDGET)
    assert not result.ok and result.unlocated == ("column_1", "column_2")


def test_fit_clamps_to_bounds():
    x = with_outliers(0.02, [7, 0])
    result = dpg.fit(x, method="stable", bounds=(-2, 2), key=jax.random.key(0), **BUDGET)
    np.testing.assert_allclose(result.covariance, np.cov(x.clip(-2, 2).T), atol=0.1)


def test_fit_of_the_mean_under_jit_and_vmap_has_the_noise_it_claims():
    x = (2 * WHITE + 100).astype(np.float32)

    def fit(key):
        return dpg.fit(x, method="stable", known_covariance=4 * np.eye(D), key=key, **BUDGET)

    results = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 50))
    assert results.ok.all()
    sigma = float(results.uncertainty.mean_noise[0])
    noise = (np.asarray(results.mean) - x.mean(axis=0, dtype=float)) / 2
    assert 0.8 < np.sqrt(np.mean(noise**2)) / sigma < 1.25
    programme = StableProgramme(N, D, "mean")
    mu = feature_mean_sensitivity(programme, programme.gaussian_bound) / sigma
    assert 0.4e-6 < gaussian_delta(mu, 20 * 0.7 * 0.87) <= 0.56e-6
