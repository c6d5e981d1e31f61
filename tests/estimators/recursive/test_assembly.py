import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.estimators import recursive
from dpgauss_jax.estimators.recursive import assembly
from dpgauss_jax.estimators.request import Request
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.randomness import secret_key
from dpgauss_jax.release.status import Status

N, D = 100_000, 3
BOUNDS = {"kappa": 1e4, "radius": 1e3}
KEY = jax.random.key(0)
MEAN = np.array([600.0, -500, 40])
ROOT = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0] * [1, 10, 100]


def standard(n=N):
    return np.random.default_rng(1).normal(size=(n, D))


def errors(mean, covariance, root=ROOT):
    inverse = np.linalg.inv(root)
    gap = inverse @ np.asarray(covariance, float) @ inverse.T - np.eye(D)
    return np.array([np.linalg.norm(inverse @ (np.asarray(mean) - MEAN)), np.linalg.norm(gap)])


def whole(x, key=KEY):
    return recursive.pure_dp_gaussian(x, epsilon=1.0, key=key, **BOUNDS)


def method(x, rate=0.0, **options):
    with float64_scope():
        rows = ArrayRows(jnp.asarray(x))
        result = recursive.estimate(Request(rows, secret_key(KEY), Budget(1, 0), rate, **options))
        return jax.tree.map(np.asarray, result)


def test_the_whole_gaussian_is_estimated_from_sorted_rows_with_gaps():
    x = standard() @ ROOT.T + MEAN
    x = x[np.argsort(x[:, 0])]
    x[::20, 1], x[1::50, 2] = np.nan, 1e308
    result = whole(x)
    assert result.status == "ok"
    assert np.all(errors(result.mean, result.covariance) < [0.025, 0.06])


@pytest.mark.parametrize("scale", [1e-4, 0.05, 0.5, 3, 30, 1e6])
@pytest.mark.parametrize("shift", [0, 1e3, 1e7])
def test_broken_promises_give_a_good_answer_or_none(scale, shift):
    result = whole(scale * standard() @ ROOT.T + MEAN + shift)
    if result.ok:
        assert np.all(errors(result.mean - shift, result.covariance, scale * ROOT) < 0.4)
    else:
        assert result.code == Status.BOUNDS_BROKEN and np.isnan(result.covariance).all()
    assert result.ok or shift or not 0.5 <= scale <= 3


def test_constant_and_empty_tables_are_declined():
    assert whole(np.ones((N, D))).code == Status.BOUNDS_BROKEN
    assert whole(np.full((N, D), np.nan)).code == Status.TOO_FEW_COMPLETE_ROWS


def test_heavy_tails_are_not_clipped_away():
    x = np.random.default_rng(0).standard_t(5, size=(N, D)) @ ROOT.T + MEAN
    result = whole(x)
    assert errors(result.mean, result.covariance, ROOT * math.sqrt(5 / 3))[1] < 0.15


def test_it_runs_under_jit_and_vmap_with_a_known_mean():
    x = (standard() @ ROOT.T).astype(np.float32)

    def one(key):
        return recursive.pure_dp_covariance(x, epsilon=1.0, kappa=1e4, key=key)

    results = jax.jit(jax.vmap(one))(jax.random.split(KEY, 2))
    assert results.mean is None and results.ok.all()
    assert all(errors(MEAN, covariance)[1] < 0.05 for covariance in results.covariance)
    assert not np.array_equal(*results.covariance)


def test_a_known_covariance_needs_no_kappa_and_may_be_small():
    root = 1e-5 * ROOT
    result = method(standard() @ root.T + MEAN, known_covariance=root @ root.T, radius=1e3)
    assert np.all(errors(result.mean, result.covariance, root) < [0.02, 1e-9])


def test_a_cluster_that_fills_a_small_direction_is_removed():
    z = standard(700_000)
    z[:21_000] = z[:21_000] * [0, 1, 1] + [20, 0, 0]
    result = method(z @ ROOT.T + MEAN, 0.03, **BOUNDS)
    assert result.code == Status.OK
    assert np.all(errors(result.mean, result.covariance) < [0.03, 0.06])


def test_too_few_rows_are_declined_with_the_number_needed():
    result = method(standard(1000), **BOUNDS)
    assert result.code == Status.TOO_FEW_ROWS

    def excess(n):
        task = recursive.Task(int(n), D, 1.0, 0.0, 1e3)
        problem = assembly.Problem(recursive.ClippedOracle(), task, 1e4, "both")
        return assembly.plan_split(problem).excess

    assert excess(result.rows_needed) <= 1 < excess(0.9 * result.rows_needed)


@pytest.mark.parametrize("goal", ["mean", "covariance", "both"])
def test_over_any_oracle_a_row_is_charged_epsilon_at_most(goal):
    """An oracle that is not private, and records the epsilon of each call that saw the bad row."""
    charges = []

    class Spy(recursive.MeanOracle):
        def mean(self, key, rows, task):
            seen = jnp.isnan(rows).any(axis=1).sum()
            jax.debug.callback(lambda seen: charges.append(int(seen) * task.epsilon), seen)
            return recursive.Answer(jnp.nanmean(rows, axis=0), jnp.int32(0), jnp.zeros(()))

        def mean_error(self, task):
            return 6 / math.sqrt(task.n)

    function = {
        "mean": recursive.pure_dp_gaussian_mean,
        "covariance": recursive.pure_dp_covariance,
        "both": recursive.pure_dp_gaussian,
    }[goal]
    bounds, centre = ({"kappa": 1e4}, 0) if goal == "covariance" else (BOUNDS, MEAN)
    x, oracle, totals, callers = standard() @ ROOT.T + centre, Spy(), [], set()
    x[0] = np.nan
    for seed in range(8):
        charges.clear()
        result = function(x, epsilon=0.7, oracle=oracle, key=jax.random.key(seed), **bounds)
        jax.effects_barrier()
        totals.append(sum(charges))
        callers.add(int(np.argmax(charges)))
    assert 0.699 < max(totals) <= 0.7
    assert len(callers) > 1
    mean = MEAN if result.mean is None else result.mean
    covariance = ROOT @ ROOT.T if result.covariance is None else result.covariance
    assert np.all(errors(mean, covariance) < 0.06)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "kappa.*and radius"),
        ({"kappa": 10.0}, "needs radius"),
        ({"radius": 1.0}, "needs kappa"),
    ],
)
def test_missing_bounds_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        method(standard(10), **options)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": np.zeros(5)}, "shape"),
        ({"x": np.zeros((1, 10_001))}, "at most 10,000 columns"),
        ({"x": np.zeros((5, 2), complex)}, "real"),
        ({"epsilon": 0}, "epsilon"),
        ({"kappa": 0.5}, "kappa"),
        ({"radius": math.inf}, "radius"),
        ({"outlier_rate": 0.5}, "outlier_rate"),
        ({"outlier_rate": 0.3}, "no table is large enough"),
        ({"rule": "other"}, "rule"),
        ({"oracle": "clipped"}, "MeanOracle"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        recursive.pure_dp_gaussian(**{"x": np.zeros((5, 2)), "epsilon": 1, **BOUNDS, **change})


def test_no_number_in_a_list_raises():
    assert not recursive.pure_dp_gaussian([[10**400, None]] * 5, epsilon=1, **BOUNDS).ok
