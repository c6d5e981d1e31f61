import math

import jax
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import metrics, synthetic
from dpgauss_jax.cli import main


@pytest.mark.parametrize(("epsilon", "delta"), [(0.2, 1e-6), (1.0, 1e-6), (0.6, 0.0), (3.0, 0.0)])
def test_the_prediction_is_near_the_measured_error(epsilon, delta):
    n, d = 30_000, 4
    rng, errors = np.random.default_rng(0), []
    for seed in range(25):
        truth = synthetic.random_gaussian(rng, d, kappa=1e4)
        x = synthetic.draw(rng, truth, n)
        result = dpg.fit(x, epsilon=epsilon, delta=delta, key=jax.random.key(seed))
        measures = metrics.mahalanobis_error, metrics.relative_frobenius_error
        errors.append([measure(result, truth) if result.ok else np.inf for measure in measures])
    found = dpg.plan(n=n, d=d, epsilon=epsilon, delta=delta)
    ratios = np.median(errors, axis=0) / [found.mean_error, found.covariance_error]
    assert np.all((ratios > 1 / 1.5) & (ratios < 1.5)), ratios


@pytest.mark.parametrize("delta", [0.0, 1e-6])
def test_rows_and_error_invert_each_other_above_their_floors(delta):
    found = dpg.plan(d=10, epsilon=1, delta=delta, error=0.05)
    assert found.covariance_error == pytest.approx(0.05, rel=0.02)
    assert found.non_private_rows == pytest.approx(110 / found.covariance_error**2, abs=1)
    assert found.n > found.non_private_rows
    assert (found.lower_bound_rows is None) == (delta > 0)
    assert (found.lower_bound_rows or 0) < found.n


def test_too_few_rows_predicts_a_decline():
    found = dpg.plan(d=10, epsilon=1, delta=1e-6, n=100)
    assert math.isinf(found.covariance_error)
    assert 100 < found.least_rows < 500 < found.clear_rows


def test_bounds_on_every_column_lower_the_rows_needed():
    options = {"d": 10, "epsilon": 1, "delta": 1e-6, "n": 200}
    none, one, every = (dpg.plan(**options, bounds=b) for b in (None, {"age": (0, 99)}, (0, 99)))
    assert 3 * every.least_rows < one.least_rows <= none.least_rows
    assert math.isfinite(every.correlation_error) and math.isinf(none.correlation_error)


@pytest.mark.parametrize("delta", [0.0, 1e-6])
def test_fits_answer_from_the_least_rows_and_are_clear_from_the_clear_rows(delta):
    budget, rng = {"epsilon": 1.0, "delta": delta}, np.random.default_rng(0)
    found = dpg.plan(d=4, n=1000, kappa=10, **budget)

    def results(n):
        for key in map(jax.random.key, range(10)):
            x = synthetic.draw(rng, synthetic.random_gaussian(rng, 4, kappa=10), n)
            yield dpg.fit(x, key=key, **budget)

    assert sum(result.ok for result in results(found.least_rows)) >= 8
    assert sum(result.code == dpg.Status.OK for result in results(found.clear_rows)) >= 7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either n"),
        ({"n": 10, "error": 0.1}, "either n"),
        ({"error": 1e-9}, "no table"),
        ({"error": 0.01, "outlier_rate": 0.1}, "adversary"),
        ({"n": 0}, "n must"),
        ({"n": 10, "bounds": (1, 0)}, "reversed"),
        ({"n": 10, "bounds": dict.fromkeys("abcd", (0, 1))}, "4 columns"),
    ],
)
def test_bad_questions(options, cause):
    with pytest.raises(ValueError, match=cause):
        dpg.plan(d=3, epsilon=1, delta=0, **options)


def test_the_command_prints_the_prediction_and_both_floors(capsys):
    assert main(["plan", "-d", "10", "--epsilon", "1", "--delta", "0", "-n", "100000"]) == 0
    text, found = capsys.readouterr().out, dpg.plan(d=10, epsilon=1, delta=0, n=100_000)
    for figure in (found.covariance_error, found.non_private_error, found.lower_bound_error):
        assert f"{figure:.3g}" in text
