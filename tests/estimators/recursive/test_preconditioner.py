import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax.estimators import recursive
from dpgauss_jax.estimators.recursive.preconditioner import best_schedule, precondition
from dpgauss_jax.precision import in_float64
from dpgauss_jax.release.status import Status

D = 3


def rows_and_covariance(n, kappa, seed=0):
    rng = np.random.default_rng(seed)
    root = np.linalg.qr(rng.normal(size=(D, D)))[0] * np.sqrt(np.geomspace(1, kappa, D))
    return rng.normal(size=(n, D)) @ root.T, root @ root.T


def spectrum(result, covariance):
    return np.linalg.eigvalsh(result.matrix @ covariance @ result.matrix.T)


def test_one_round_shrinks_the_condition_number():
    for seed in range(10):
        x, covariance = rows_and_covariance(50_000, 1e4, seed)
        result = recursive.weak_preconditioner(x, epsilon=1, kappa=1e4, key=jax.random.key(seed))
        values = spectrum(result, covariance)
        assert values[0] >= 1 and values[-1] <= result.kappa < 0.6 * 1e4


@pytest.mark.parametrize(("rule", "n"), [("whitening", 30_000), ("projection", 600_000)])
def test_the_recursion_ends_between_the_identity_and_twenty_times_it(rule, n):
    for seed in range(5):
        x, covariance = rows_and_covariance(n, 1e6, seed)
        x = x[np.argsort(np.sum(x**2, axis=1))]  # unshuffled, each slice would have its own scale
        result = recursive.recursive_preconditioner(
            x, epsilon=1, kappa=1e6, rule=rule, key=jax.random.key(seed)
        )
        values = spectrum(result, covariance)
        assert values[0] >= 1 and values[-1] <= result.kappa <= 20


@pytest.mark.parametrize(
    ("scale", "cause"), [(1e-4, "bounds"), (1e6, "bounds"), (np.nan, "complete")]
)
def test_rows_that_break_the_promise_are_declined(scale, cause):
    x = scale * rows_and_covariance(30_000, 1e6)[0]
    result = recursive.recursive_preconditioner(
        x, epsilon=1, kappa=1e6, rule="whitening", key=jax.random.key(0)
    )
    assert cause in result.status
    assert np.isnan(result.matrix).all()


def test_too_few_rows_are_declined():
    result = recursive.recursive_preconditioner(np.zeros((300, D)), epsilon=1, kappa=1e6)
    assert result.code == Status.TOO_FEW_ROWS


class OffByOnePercent(recursive.MeanOracle):
    def mean(self, key, rows, task):
        error = jax.random.normal(key, (task.d,))
        error *= self.mean_error(task) / jnp.linalg.norm(error)
        return recursive.Answer(rows.mean(axis=0) + error, jnp.int32(0), jnp.zeros(()))

    def mean_error(self, task):
        return 0.00999 / 2**0.5


def test_the_papers_constants_take_1077_rounds_for_a_million():
    oracle, covariance = OffByOnePercent(), rows_and_covariance(1, 1e6)[1]
    schedule = best_schedule(oracle, recursive.Task(1077 * D, D, 1.0), 1e6, "paper")
    assert len(schedule.rounds) == 1077
    exact_slices = np.tile(D**0.5 * np.linalg.cholesky(covariance).T, (1077, 1))
    run = in_float64(lambda key, rows: precondition(key, rows, oracle, schedule))
    values = spectrum(run(jax.random.key(0), exact_slices), covariance)
    assert values[0] >= 1 and values[-1] <= 20


def test_a_huge_epsilon_does_not_trust_eigenvalues_lost_in_rounding():
    x, covariance = rows_and_covariance(30_000, 100)
    key = jax.random.key(0)
    result = recursive.recursive_preconditioner(x, epsilon=1e300, kappa=1e60, key=key)
    values = spectrum(result, covariance)
    assert values[0] >= 1 and values[-1] <= 20
