"""Tables on which a private estimator tends to fail."""

import jax
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import metrics, synthetic

N, D = 30_000, 4


def fit(x, seed=0, **options):
    return dpg.fit(x, **{"epsilon": 1.0, "delta": 1e-6, "key": jax.random.key(seed), **options})


def normal(seed=0):
    return np.random.default_rng(seed).normal(size=(N, D))


def column_errors(result, x):
    """The largest errors of the mean and the covariance, in each column's own deviations."""
    scale = np.where(x.std(axis=0) > 0, (x - x[0]).std(axis=0), 1.0)
    mean = np.abs(result.mean - x[0] - (x - x[0]).mean(axis=0)) / scale
    covariance = np.abs(result.covariance - np.cov((x - x[0]).T)) / scale / scale[:, None]
    return mean.max(), covariance.max()


def with_column(values, column=1):
    x = normal()
    x[:, column] = values(np.random.default_rng(1), x)
    return x


TABLES = {
    "sorted": lambda: np.sort(normal(), axis=0) + 0.3 * normal(1),
    "constant": lambda: with_column(lambda rng, x: 7.25),
    "zero column": lambda: with_column(lambda rng, x: 0.0),
    "balanced binary": lambda: with_column(lambda rng, x: 5.0 * (np.arange(N) % 2)),
    "signs": lambda: with_column(lambda rng, x: rng.choice([-1.0, 1.0], N)),
    "rare binary": lambda: with_column(lambda rng, x: rng.random(N) < 0.02),
    "mostly tied": lambda: with_column(lambda rng, x: 3 + x[:, 0] * (rng.random(N) < 0.1)),
    "half zeros": lambda: with_column(lambda rng, x: np.maximum(x[:, 0], 0)),
    "collinear": lambda: with_column(lambda rng, x: 2 * x[:, 0] - x[:, 2]),
    "duplicate": lambda: with_column(lambda rng, x: x[:, 0]),
    "mostly collinear": lambda: with_column(lambda rng, x: x[:, 0] + 3 * (rng.random(N) < 0.03)),
    "one-hot": lambda: np.eye(D)[np.random.default_rng(0).choice(D, N, p=[0.6, 0.25, 0.1, 0.05])],
    "units": lambda: normal() * [1e-100, 1e-6, 1e9, 1e100],
    "offset": lambda: normal() + np.array([1e12, -1e9, 0, 1e6]),
    "uniform": lambda: np.random.default_rng(0).random((N, D)),
    "skewed": lambda: np.random.default_rng(0).exponential(size=(N, D)),
    "small counts": lambda: np.random.default_rng(0).poisson([0.3, 1, 4, 100], (N, D)) * 1.0,
}


@pytest.mark.parametrize("name", TABLES)
def test_the_estimate_is_the_tables_own_mean_and_covariance(name):
    x = TABLES[name]()
    results = [fit(x, seed) for seed in range(5)]
    assert all(result.ok for result in results), [result.status for result in results]
    mean, covariance = np.median([column_errors(result, x) for result in results], axis=0)
    assert mean < 0.03
    assert covariance < 0.1


@pytest.mark.parametrize("name", ["constant", "collinear", "duplicate", "one-hot"])
def test_flat_directions_are_reported_and_do_not_drain_the_budget(name):
    result = fit(TABLES[name]())
    assert result.code == dpg.Status.OK_SINGULAR
    assert np.linalg.matrix_rank(result.covariance, tol=1e-9) == D - 1
    assert result.privacy.spent["release"] > 0.45


def test_a_constant_column_is_found_exactly():
    result = fit(TABLES["constant"]())
    assert result.mean[1] == 7.25
    assert not result.covariance[1].any()


def test_a_table_of_one_repeated_row():
    result = fit(np.tile([0.0, -3.5, 1e9, 1e-9], (N, 1)))
    assert result.ok
    np.testing.assert_array_equal(result.mean, [0.0, -3.5, 1e9, 1e-9])
    assert not result.covariance.any()


@pytest.mark.parametrize("variances", [(1, 1e4, 1e8, 1e12), (1, 1e10, 1e10, 1e10), (1, 1, 1, 1e10)])
def test_every_direction_is_resolved_however_badly_conditioned(variances):
    basis = np.linalg.qr(normal()[:D])[0]
    truth = dpg.Gaussian(np.full(D, 1e7), (basis * variances) @ basis.T)
    x = normal() @ (basis * np.sqrt(variances)).T + 1e7
    for seed in range(5):
        result = fit(x, seed)
        assert result.code == dpg.Status.OK
        assert metrics.relative_frobenius_error(result, truth) < 0.08


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e308])
def test_a_row_with_an_unusable_cell_counts_for_nothing(bad):
    x = normal() + 5
    x[::3] += 100
    x[::3, 2] = bad
    mean, covariance = column_errors(fit(x), np.delete(x, np.s_[::3], axis=0))
    assert mean < 0.03
    assert covariance < 0.06


@pytest.mark.parametrize("complete", [0, 200])
def test_too_few_complete_rows_is_a_decline(complete):
    x = normal()
    x[complete:, 0] = np.nan
    result = fit(x)
    assert not result.ok
    assert "complete" in result.status
    assert np.isnan(result.mean).all()
    assert np.isnan(result.covariance).all()


def test_a_few_gross_errors_do_not_inflate_the_radius():
    x = normal()
    x[:5] = 1e12
    assert column_errors(fit(x), x[5:])[1] < 0.05


def test_a_heavy_tail_is_kept():
    x = np.random.default_rng(0).standard_t(5, (N, D))
    assert np.median([column_errors(fit(x, seed), x)[1] for seed in range(5)]) < 0.15


def test_a_very_large_epsilon_gives_the_ordinary_estimate():
    x = np.exp(normal())
    result = fit(x, epsilon=1e9)
    np.testing.assert_allclose(result.mean, x.mean(axis=0), rtol=1e-4)
    np.testing.assert_allclose(result.covariance, np.cov(x.T), atol=2e-3)


def test_no_trial_is_thrown_far_off_by_a_spurious_radius():
    truth = synthetic.random_gaussian(0, D, kappa=1e4, radius=1e3)
    x = synthetic.draw(1, truth, N)
    errors = [metrics.relative_frobenius_error(fit(x, seed), truth) for seed in range(60)]
    assert np.max(errors) < 3 * np.sqrt(D * (D + 1) / N)


def test_clipping_leaves_little_bias_in_gaussian_variances():
    x = normal()
    ratios = [np.trace(fit(x, seed, epsilon=0.15).covariance) for seed in range(100)]
    assert np.mean(ratios) / np.trace(np.cov(x.T)) == pytest.approx(1, abs=0.008)


@pytest.mark.parametrize("kappa", [1e2, 1e12])
def test_a_tight_budget_declines_or_admits_its_noise_or_is_right(kappa):
    truth = synthetic.random_gaussian(0, D, kappa=kappa, radius=1e3)
    x = synthetic.draw(1, truth, N)
    outcomes, missed = set(), []
    for seed, epsilon in enumerate(np.geomspace(0.001, 0.6, 50)):
        result = fit(x, seed, epsilon=epsilon)
        outcomes.add(dpg.Status(int(result.code)) if result.ok else None)
        if result.code == dpg.Status.OK_NOISY:
            bars = result.error_bars()
            missed += [*(np.abs(result.mean - truth.mean) > bars.mean)]
            missed += [*(np.abs(result.std - truth.std) > bars.std)]
        elif result.ok:
            assert metrics.relative_frobenius_error(result, truth) < 0.7, (epsilon, result.status)
        else:
            assert result.rows_needed > N
    assert outcomes >= {None, dpg.Status.OK_NOISY, dpg.Status.OK}
    assert np.mean(missed) < 0.1
