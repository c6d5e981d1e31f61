import itertools
import math

import jax
import numpy as np
import pytest

from dpgauss_jax.estimators import recursive
from dpgauss_jax.estimators.recursive.sos.oracle import bucket_means, plan_walk
from dpgauss_jax.precision import in_float64
from dpgauss_jax.release.status import Status

ORACLE = recursive.SumOfSquaresOracle()
N, D, RATE = 60_000, 6, 0.004
# Under 2 sqrt(D), so there is no coarse stage and the walk has to cover the distance.
MEAN, RADIUS = np.array([3.0, -2, 1, 0, 2, 0]), 4.5


def ask(x, seed=0):
    key = jax.random.key(seed)
    return recursive.pure_dp_mean(
        x, epsilon=1.0, radius=RADIUS, outlier_rate=RATE, oracle=ORACLE, key=key
    )


@pytest.mark.parametrize("law", ["student", "lognormal", "constant"])
@pytest.mark.parametrize("outlier", [15.0, 1e308, np.nan])
def test_the_walk_finds_a_heavy_tailed_mean_among_outliers(law, outlier):
    rng = np.random.default_rng(0)
    x = (
        MEAN
        + {
            "student": rng.standard_t(2.5, size=(N, D)) / math.sqrt(5),
            "lognormal": (rng.lognormal(size=(N, D)) - math.exp(0.5))
            / math.sqrt(math.e**2 - math.e),
            "constant": np.zeros((N, D)),
        }[law]
    )
    x[: int(RATE * N)] = outlier
    answer = ask(x)
    assert answer.ok
    assert np.linalg.norm(answer.value - MEAN) < answer.error < 6 * math.sqrt(RATE)


@pytest.mark.parametrize(("scale", "shift"), [(30, 0), (1, 1000), (np.nan, 0)])
def test_broken_promises_are_declined(scale, shift):
    answer = ask(scale * np.random.default_rng(0).normal(size=(N, D)) + shift)
    assert answer.code == Status.BOUNDS_BROKEN
    assert np.isnan(answer.value).all()


def test_a_three_by_three_covariance_runs_through_the_oracle():
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(3, 3)))[0] * np.sqrt([1, 3, 10])
    x = rng.normal(size=(1_000_000, 3)) @ root.T
    result = recursive.pure_dp_covariance(
        x, epsilon=2.0, kappa=10, oracle=ORACLE, key=jax.random.key(0)
    )
    inverse = np.linalg.inv(root)
    assert np.linalg.norm(inverse @ result.covariance @ inverse.T - np.eye(3)) < 0.25


def test_past_its_limit_it_refuses_at_once_and_names_the_other_oracle():
    with pytest.raises(ValueError, match="ClippedOracle"):
        recursive.pure_dp_mean(np.zeros((5, 40)), epsilon=1, radius=1, oracle=ORACLE)
    with pytest.raises(ValueError, match=r"needs 28.*ClippedOracle"):
        recursive.pure_dp_covariance(np.zeros((5, 7)), epsilon=1, kappa=10, oracle=ORACLE)


def test_a_walk_never_costs_more_than_epsilon_or_uses_more_rows_than_there_are():
    for n, d, epsilon, rate in itertools.product([10**6, 10**9], [1, 10], [0.05, 1, 500], [0, 0.1]):
        walk = plan_walk(recursive.Task(n, d, epsilon, rate, 1e6))
        directions = walk.steps * 2 * walk.direction_sharpness
        assert directions + (walk.steps + 1) * walk.distance_epsilon < walk.epsilon < epsilon
        assert walk.buckets * walk.bucket_rows <= n
    assert ORACLE.mean_error(recursive.Task(100, 3, 1.0)) == math.inf


def test_a_row_touches_one_bucket():
    rows = np.random.default_rng(0).normal(size=(21, 2))
    means = in_float64(bucket_means)
    np.testing.assert_allclose(means(rows, 5, 4), rows[:20].reshape(5, 4, 2).mean(axis=1))
    for bad in (np.nan, 1e308):
        changed = means(np.where(np.arange(21)[:, None] == 9, bad, rows), 5, 4)
        assert np.isfinite(changed).all()
        assert list((changed != means(rows, 5, 4)).any(axis=1)) == [0, 0, 1, 0, 0]
