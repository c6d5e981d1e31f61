import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax.relaxations.conic import (
    Cones,
    Problem,
    SolverError,
    Status,
    TooLargeError,
    smat,
    solve,
    svec,
)
from dpgauss_jax.relaxations.conic.solver import raise_unless_optimal

# Two shapes serve every test here, so the solver compiles only a few times.
MIXED = Cones(zero=2, nonnegative=3, psd=(3, 2, 3), entropy=2)
SIDE_5 = Cones(psd=(5,))
VARIABLES = 6


def interior(cones, rng):
    blocks = [svec(g @ g.T + np.eye(len(g))) for g in (rng.normal(size=(k, k)) for k in cones.psd)]
    linear, entropic = rng.uniform(0.5, 2, cones.nonnegative), rng.uniform(0.5, 2, cones.entropy)
    return np.concatenate([np.zeros(cones.zero), linear, *blocks, entropic])


def solvable(seed, cones=MIXED):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(cones.size, VARIABLES))
    return -a.T @ interior(cones, rng), a, a @ rng.normal(size=VARIABLES) + interior(cones, rng)


def infeasible(seed, cones=MIXED):
    rng = np.random.default_rng([seed, 1])
    _, a, b = solvable(seed, cones)
    y = interior(cones, rng)
    a = a - np.outer(y, y @ a) / (y @ y)
    return -a.T @ interior(cones, rng), a, b - y * (b @ y + 3) / (y @ y)


def unbounded(seed, cones=MIXED):
    rng = np.random.default_rng([seed, 1])
    c, a, _ = solvable(seed, cones)
    x, s = rng.normal(size=VARIABLES), interior(cones, rng)
    s[cones.entropy_rows] = 0
    a = a - np.outer(a @ x + s, x) / (x @ x)
    return c - x * (c @ x + 3) / (x @ x), a, interior(cones, rng)


def reference(c, a, b, cones=MIXED):
    x = cp.Variable(len(c))
    s, linear = b - a @ x, cones.zero + cones.nonnegative
    constraints = [s[: cones.zero] == 0, s[cones.zero : linear] >= 0]
    for rows, side in zip(cones.psd_rows, cones.psd, strict=True):
        unpack = smat(np.eye(rows.stop - rows.start)).reshape(-1, side * side)
        constraints.append(cp.reshape(s[rows] @ unpack, (side, side), order="C") >> 0)
    entropic = s[cones.entropy_rows]
    problem = cp.Problem(cp.Minimize(c @ x - cp.sum(cp.entr(entropic) + entropic)), constraints)
    return problem.solve(cp.CLARABEL), x.value


def lowest(cones, vector):
    linear = vector[cones.zero : cones.zero + cones.nonnegative]
    return min([*linear, *(np.linalg.eigvalsh(block)[0] for block in cones.blocks(vector))])


def cycle_edges():
    return [np.eye(5)[[i]].T @ np.eye(5)[[(i + 1) % 5]] for i in range(5)]


def test_lovasz_number_of_the_pentagon():
    a = -np.column_stack([svec(np.eye(5)), *(svec(e + e.T) for e in cycle_edges())])
    solution = solve(Problem(np.eye(6)[0], a, -svec(np.ones((5, 5))), SIDE_5), tolerance=1e-10)
    assert solution.value == pytest.approx(np.sqrt(5), abs=1e-9)
    assert solution.x.dtype == np.float64


def test_max_cut_of_the_pentagon_with_a_variable_that_appears_nowhere():
    adjacency = sum(e + e.T for e in cycle_edges())
    a = -np.column_stack([*(svec(np.diag(e)) for e in np.eye(5)), np.zeros(15)])
    problem = Problem(np.r_[np.ones(5), 0], a, -svec(2 * np.eye(5) - adjacency) / 4, SIDE_5)
    solution = solve(problem)
    assert solution.value == pytest.approx(2.5 * (1 + np.cos(np.pi / 5)), rel=1e-5)
    np.testing.assert_allclose(np.diag(smat(solution.y)), 1, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_cvxpy(seed):
    c, a, b = solvable(seed)
    solution = solve(Problem(c, a, b, MIXED), tolerance=1e-9)
    value, x = reference(c, a, b)
    assert solution.value == pytest.approx(value, abs=1e-5)
    assert solution.dual_value == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(solution.x, x, atol=2e-3)
    np.testing.assert_allclose(a @ solution.x + solution.s, b, atol=1e-7)
    np.testing.assert_allclose(a.T @ solution.y, -c, atol=1e-7)
    assert min(lowest(MIXED, solution.s), lowest(MIXED, solution.y)) > -1e-12


@pytest.mark.parametrize("seed", range(4))
def test_units_of_rows_and_variables_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    c, a, b = solvable(seed)
    columns = 10 ** rng.uniform(-5, 5, VARIABLES)
    sides = [10 ** rng.uniform(-2.5, 2.5, side) for side in MIXED.psd]
    blocks = [np.outer(d, d)[np.triu_indices(len(d))] for d in sides]
    rows = np.concatenate([10 ** rng.uniform(-5, 5, 5), *blocks, np.ones(2)])
    solution = solve(Problem(c * columns, a * np.outer(rows, columns), b * rows, MIXED))
    assert solution.value == pytest.approx(reference(c, a, b)[0], abs=1e-3)


@pytest.mark.parametrize(("cost", "size"), [(1e-9, 1), (1, 1e-9), (1e9, 1e9), (1e-9, 1e9)])
def test_tiny_or_huge_data_are_not_mistaken_for_solved_or_infeasible(cost, size):
    c, a, b = solvable(0, SIDE_5)
    scaled = solve(Problem(cost * c, a, size * b, SIDE_5))
    assert scaled.value / (cost * size) == pytest.approx(
        solve(Problem(c, a, b, SIDE_5)).value, 1e-4
    )


def test_repeated_variables():
    c, a, b = solvable(1)
    c[5], a[:, 5] = c[4], a[:, 4]
    b = a.sum(axis=1) + interior(MIXED, np.random.default_rng(0))
    assert solve(Problem(c, a, b, MIXED)).value == pytest.approx(reference(c, a, b)[0], abs=1e-3)


def test_zero_cost_or_zero_constants():
    c, a, b = solvable(2, SIDE_5)
    feasible = solve(Problem(0 * c, a, b, SIDE_5))
    assert feasible.value == 0 and lowest(SIDE_5, b - a @ feasible.x) > -1e-4
    homogeneous = solve(Problem(c, a, 0 * b, SIDE_5))
    assert homogeneous.value == 0
    np.testing.assert_allclose(a.T @ homogeneous.y, -c, atol=1e-3)
    _, a, b = infeasible(2, SIDE_5)
    assert solve(Problem(0 * c, a, b, SIDE_5), throw=False).status == Status.INFEASIBLE
    c, a, _ = unbounded(2, SIDE_5)
    assert solve(Problem(c, a, 0 * b, SIDE_5), throw=False).status == Status.UNBOUNDED


@pytest.mark.parametrize("seed", range(4))
def test_infeasibility_comes_with_a_certificate(seed):
    c, a, b = infeasible(seed)
    with pytest.raises(SolverError, match="cannot all hold") as caught:
        solve(Problem(c, a, b, MIXED))
    solution = caught.value.solution
    assert solution.value == np.inf and np.isnan(solution.x).all()
    assert b @ solution.y == pytest.approx(-1)
    np.testing.assert_allclose(a.T @ solution.y, 0, atol=1e-7)
    assert min(lowest(MIXED, solution.y), *solution.y[MIXED.entropy_rows]) > -1e-12


@pytest.mark.parametrize("seed", range(4))
def test_unboundedness_comes_with_a_ray(seed):
    c, a, b = unbounded(seed)
    solution = solve(Problem(c, a, b, MIXED), throw=False)
    assert solution.status == Status.UNBOUNDED and solution.value == -np.inf
    assert c @ solution.x == pytest.approx(-1)
    assert lowest(MIXED, -a @ solution.x) > -1e-7
    np.testing.assert_allclose((a @ solution.x)[[0, 1, -2, -1]], 0, atol=1e-7)


@pytest.mark.parametrize("part", range(3))
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_data(part, bad):
    data = solvable(0)
    data[part].flat[3] = bad
    solution = solve(Problem(*data, MIXED), throw=False)
    assert solution.status == Status.NOT_FINITE and np.isnan(solution.value)


def test_giving_up_is_loud_and_can_be_continued():
    c, a, b = solvable(3)
    problem = Problem(c, a, b, MIXED)
    with pytest.raises(SolverError, match=r"did not converge.*After 10 iterations") as caught:
        solve(problem, max_iterations=10)
    resumed = solve(problem, warm_start=caught.value.solution)
    assert resumed.value == pytest.approx(reference(c, a, b)[0], abs=1e-3)


def test_warm_start():
    c, a, b = solvable(4)
    nearby = Problem(c, a, b + 1e-4, MIXED)
    cold = solve(nearby)
    warm = solve(nearby, warm_start=solve(Problem(c, a, b, MIXED)))
    assert warm.iterations < cold.iterations
    assert warm.value == pytest.approx(cold.value, abs=1e-3)
    certificate = solve(Problem(*infeasible(0), MIXED), throw=False)
    assert solve(nearby, warm_start=certificate).value == pytest.approx(cold.value, abs=1e-3)


def test_a_batch_with_mixed_outcomes_matches_single_solves():
    makers = [infeasible, unbounded, *[solvable] * 38]
    problems = [maker(seed, SIDE_5) for seed, maker in enumerate(makers)]
    c, a, b = (np.array(part, np.float32) for part in zip(*problems, strict=True))
    b[2, 0] = np.nan
    batch = jax.jit(jax.vmap(lambda *data: solve(Problem(*data, SIDE_5), throw=False)))(c, a, b)
    singles = [solve(Problem(*data, SIDE_5), throw=False) for data in problems[3:]]
    np.testing.assert_array_equal(batch.status, [1, 2, 4, *[0] * 37])
    np.testing.assert_allclose(batch.value[3:], [s.value for s in singles], rtol=1e-4, atol=1e-3)

    guarded = jax.jit(jax.vmap(lambda solution: raise_unless_optimal(solution.value, solution)))
    assert jnp.isfinite(guarded(jax.tree.map(lambda leaf: leaf[3:5], batch))).all()
    with pytest.raises((RuntimeError, ValueError), match="dual is infeasible"):
        guarded(jax.tree.map(lambda leaf: leaf[1:4:2], batch)).block_until_ready()


def test_bad_arguments_name_the_cause():
    c, a, b = solvable(0)
    problem = Problem(c, a, b, MIXED)
    for message, call in [
        ("cones take 15 rows", lambda: Problem(c, a, b, SIDE_5)),
        ("Expected c of shape", lambda: Problem(c[1:], a, b, MIXED)),
        ("real numbers", lambda: Problem(1j * c, a, b, MIXED)),
        ("sides at least 1", lambda: Cones(psd=(0,))),
        ("tolerance", lambda: solve(problem, tolerance=0)),
        ("max_iterations", lambda: solve(problem, max_iterations=0)),
        (
            "warm_start",
            lambda: solve(problem, warm_start=solve(Problem(*solvable(0, SIDE_5), SIDE_5))),
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TooLargeError, match="block of side 3"):
        solve(problem, max_bytes=1000)
