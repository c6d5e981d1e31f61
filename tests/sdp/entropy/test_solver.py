import itertools
from fractions import Fraction

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from dpgauss_jax.sdp.entropy import SolverStatus, attainable_gap, joint_features, solve
from dpgauss_jax.sdp.entropy.restarts import next_digits

N, D = 515, 3


def rows(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(N, D))
    z[:40] += rng.uniform(1.5, 4) * rng.normal(size=D)
    return z


def objective(w, tilt=1.0):
    return np.sum(special.xlogy(w, w) + (1 + tilt) * (1 - w))


def moment_constraint(f, w, bound):
    m = f.shape[1]
    outer = np.einsum("ij,ik->jki", f, f).reshape(m * m, N) / N
    return bound * np.eye(m) - cp.reshape(outer @ w, (m, m), order="C") >> 0


def clarabel(f, bound, tilt=1.0, max_removed=None):
    w = cp.Variable(N)
    constraints = [w <= 1, moment_constraint(f, w, bound)]
    if max_removed is not None:
        constraints.append(cp.sum(w) >= N - max_removed)
    problem = cp.Problem(cp.Minimize(cp.sum(-cp.entr(w) + (1 + tilt) * (1 - w))), constraints)
    problem.solve(solver="CLARABEL")
    # `problem.value` is infinite when a weight comes back a hair under zero.
    return problem.solution.opt_val, w.value


def least_removed(f, bound):
    w = cp.Variable(N)
    constraints = [w >= 0, w <= 1, moment_constraint(f, w, bound)]
    return cp.Problem(cp.Minimize(N - cp.sum(w)), constraints).solve(solver="CLARABEL")


def check_certificate(solution, f, bound, tilt, tolerance):
    """Recompute feasibility and both bounds from the weights and M alone."""
    w, moments = solution.weights, solution.moments
    assert solution.ok and solution.gap <= tolerance
    assert w.min() >= 0 and w.max() <= 1
    assert np.linalg.eigvalsh((f.T * w) @ f)[-1] <= bound * len(f)
    assert solution.value - 1e-6 <= objective(w, tilt) <= solution.value
    scores = np.sum(f @ moments * f, axis=1)
    terms = np.minimum(scores, tilt) + 1 - np.exp(np.minimum(tilt - scores, 0))
    assert (
        objective(w, tilt) - (terms.sum() - bound * len(f) * np.trace(moments)) <= 1.1 * tolerance
    )


@pytest.mark.parametrize("seed, bound, tilt", [(0, 1.1, 1.0), (1, 0.6, 0.0), (2, 1.0, 6.0)])
def test_agrees_with_clarabel(seed, bound, tilt):
    z = rows(seed)
    solution = solve(z, bound, tilt=tilt, tolerance=1e-6)
    value, weights = clarabel(z, bound, tilt)
    check_certificate(solution, z, bound, tilt, 1e-6)
    np.testing.assert_allclose(solution.value, value, atol=2e-4)
    np.testing.assert_allclose(solution.weights, weights, atol=2e-3)
    np.testing.assert_allclose(solution.feature_mean, solution.weights @ z / N, atol=1e-14)


WIDE = {
    "cluster": lambda z: np.where(np.arange(len(z))[:, None] < 200, 1 + z / 9, z),
    "too wide": lambda z: 1.6 * z,
    "nearly binary": lambda z: 1.5 * np.sign(z) + 0.05 * z[::-1],
    "far rows": lambda z: z * np.where(np.arange(len(z)) % 50, 1, 1e3)[:, None],
}


@pytest.mark.parametrize("kind", WIDE)
def test_degree_four_in_blocks_and_panels_takes_few_passes(kind):
    z = WIDE[kind](np.random.default_rng(3).normal(size=(4001, 11)))  # the last block is padded
    i, j = np.triu_indices(11)
    f = np.hstack([z, (z[:, i] * z[:, j] - (i == j)) / np.where(i == j, 2**0.5, 1)])
    solution = solve(z, 1.3, features=joint_features, max_passes=100)
    check_certificate(solution, f, 1.3, 1.0, 1e-2)
    np.testing.assert_allclose(solution.feature_mean, solution.weights @ f / len(f), atol=1e-13)


def test_steps_converge_where_the_objective_cannot_show_their_gain():
    z = np.random.default_rng(0).normal(size=(20_000, 10))
    z[:1000] *= 6.3 / np.linalg.norm(z[:1000], axis=1, keepdims=True)  # a shell: M has full rank
    assert solve(z, 1.05, tolerance=1e-5, max_passes=30, throw=False).ok


@pytest.mark.parametrize("room", [100, 1, 1e-2])
def test_mass_constraint_agrees_with_clarabel(room):
    z = rows(4)
    allowed = least_removed(z, 0.9) + room
    solution = solve(z, 0.9, max_removed=allowed, tolerance=1e-4)
    assert solution.ok and np.sum(1 - solution.weights) <= allowed
    assert (solution.multiplier > 1e-3) == (room < 100)
    np.testing.assert_allclose(solution.value, clarabel(z, 0.9, 1.0, allowed)[0], atol=2e-3)


@pytest.mark.parametrize("shortfall", [10, 1e-2])
def test_infeasibility_comes_with_a_certificate(shortfall):
    z = rows(4)
    allowed = least_removed(z, 0.9) - shortfall
    solution = solve(z, 0.9, max_removed=allowed)
    assert solution.status == SolverStatus.INFEASIBLE and solution.value == np.inf
    ray = solution.moments / solution.multiplier
    assert np.minimum(1, np.sum(z @ ray * z, axis=1)).sum() - 0.9 * N * np.trace(ray) > allowed


def test_removing_nothing_is_feasible_when_nothing_need_go():
    solution = solve(rows(0), 100.0, max_removed=0)
    assert solution.ok and (solution.weights == 1).all()


HARD = {
    "zero": lambda z: 0 * z,
    "identical": lambda z: 0 * z + 1e3,
    "rank one": lambda z: z[:, :1] * [1.0, -20, 3],
    "column scales": lambda z: z * [1e-4, 1, 1e3],
    "row scales": lambda z: z * np.logspace(-3, 5, N)[:, None],
    "heavy tails": lambda z: z / np.roll(z, 1),
    "binary": lambda z: 5.0 * (z > 1),
    "barely over": lambda z: z / np.sqrt(np.linalg.eigvalsh(z.T @ z / N)[-1]) * (1 + 1e-7),
}


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("tilt", [0.0, 1.0, 8.0])
def test_reaches_the_gap_on_degenerate_rows(kind, tilt):
    z = HARD[kind](rows(5))
    check_certificate(solve(z, 1.0, tilt=tilt, tolerance=1e-3), z, 1.0, tilt, 1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_reaches_the_attainable_gap_and_is_feasible_in_exact_arithmetic(seed):
    z = np.zeros((N, D))
    z[:, 0] = 1.5 * rows(seed)[:, 0]
    solution = solve(z, 1.0, tolerance=attainable_gap(N, D, 1.0, 1.0, np.abs(z).max()))
    used = sum(
        Fraction(w) * Fraction(f) ** 2 for w, f in zip(solution.weights, z[:, 0], strict=True)
    )
    assert N * (1 - 1e-6) < used <= N


def test_identical_rows_have_a_closed_form():
    solution = solve(np.full((N, D), 2.0), 3.0, tolerance=1e-6)
    np.testing.assert_allclose(solution.weights, 3 / 12, atol=1e-6)
    assert solution.lower_bound <= objective(np.full(N, 0.25)) <= solution.value


def test_unusable_rows_get_no_weight_and_cost_one_plus_the_tilt():
    z = np.zeros((N, D))
    z[:4, 0] = np.nan, np.inf, 1e200, -1e100
    solution = solve(z, 1.0, tolerance=1e-4)
    np.testing.assert_array_equal(solution.weights, np.arange(N) >= 4)
    np.testing.assert_allclose(solution.value, 8, atol=1e-4)
    np.testing.assert_array_equal(solution.feature_mean, 0)


def test_warm_start():
    z = rows(0)
    cold = solve(z, 1.1)
    assert solve(z, 1.1, initial=cold).passes == 1 < cold.passes
    # M = 0 is a saddle point of the factored problem, which a restart must leave.
    for start in (cold, solve(z, 100.0)):
        check_certificate(solve(z, 0.7, initial=start), z, 0.7, 1.0, 1e-2)
    with pytest.raises(ValueError, match="start cold"):
        solve(z[:, :2], 1.0, initial=cold)


def test_jit_and_vmap_in_single_precision():
    z, bounds = rows(0).astype(np.float32), jnp.array([0.8, 1.1, -1.0])
    batch = jax.jit(jax.vmap(lambda c: solve(z, c, throw=False)))(bounds)
    assert batch.ok.tolist() == [True, True, False]
    expected = [solve(z.astype(float), bound).value for bound in (0.8, 1.1)]
    np.testing.assert_allclose(batch.value[:2], expected, atol=1e-2)


def test_running_out_of_passes_raises_unless_told_not_to():
    z = rows(0)
    with pytest.raises(RuntimeError, match="max_passes"):
        solve(z, 1.1, max_passes=2)
    solution = solve(z, 1.1, max_passes=2, throw=False)
    assert solution.status == SolverStatus.OUT_OF_PASSES and solution.passes == 2
    assert np.linalg.eigvalsh((z.T * solution.weights) @ z)[-1] <= 1.1 * N


@pytest.mark.parametrize(
    "options",
    [{"bound": 0}, {"bound": [1, 2]}, {"tilt": -1}, {"tolerance": np.nan}, {"max_passes": 0}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        solve(rows(0), **{"bound": 1.0, **options})


def test_the_odometer_visits_the_whole_lattice():
    digits, seen, tick = jnp.zeros(3, int), set(), jax.jit(lambda digits: next_digits(digits, 1))
    for _ in range(27):
        digits = tick(digits)
        seen.add(tuple(digits.tolist()))
    assert seen == set(itertools.product((-1, 0, 1), repeat=3))
