import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest

from dpgauss_jax.relaxations.conic import Status, TooLargeError, smat
from dpgauss_jax.relaxations.moments import (
    covariance_system,
    mean_system,
    pairwise_system,
    relax,
    variables,
)

SYSTEMS = [mean_system, covariance_system, pairwise_system]
ROWS = np.array([[9.0], [0.3], [-1.1], [0.8], [0.1]])


def subsets(n, least):
    return [np.array(w) for w in itertools.product([False, True], repeat=n) if sum(w) >= least]


def mixture_value(feasible, tilt):
    """The least potential of a true distribution over feasible subsets."""
    p = cp.Variable(len(feasible), nonneg=True)
    w = p @ np.array(feasible, float)
    cost = cp.sum(-cp.entr(w) + (1 + tilt) * (1 - w))
    return cp.Problem(cp.Minimize(cost), [cp.sum(p) == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize(("bound", "rate"), [(1.0, 0.2), (0.3, 0.4), (8.0, 0.2)])
def test_mean_system_bounds_brute_force_and_drops_the_outlier(bound, rate):
    # The best replacement for a dropped row is the mean of the kept ones.
    feasible = [w for w in subsets(5, 5 * (1 - rate)) if ROWS[w].var() * w.mean() <= bound]
    system = mean_system(ROWS, bound=bound, outlier_rate=rate)
    result = system.minimise_potential()
    assert result.value <= mixture_value(feasible, np.log(5)) + 1e-2
    assert result.weights[0] < 0.05 and result.weights.sum() > 5 * (1 - rate) - 1e-2
    assert result.value == pytest.approx(5 * (np.log(5) * (result.potential + 1) + 1), abs=1e-2)

    w, x, expect = system.w, system.x[:, 0], result.distribution.expectation
    np.testing.assert_allclose(expect(w * (x - ROWS[:, 0])), 0, atol=1e-9)
    assert expect(((x - x.sum() / 5) ** 2).sum() / 5) <= bound * 1.001


def test_mean_system_on_clean_far_and_hopeless_rows():
    def weigh(rows, bound):
        return mean_system(rows, bound=bound, outlier_rate=0.2).minimise_potential(throw=False)

    np.testing.assert_allclose(weigh(1e9 + 1e3 * ROWS, 2e7).weights, 1, atol=1e-3)
    far = weigh(np.vstack([[1e4], ROWS[1:]]), 1.0)
    np.testing.assert_allclose(far.weights, [0, 1, 1, 1, 1], atol=1e-2)
    hopeless = weigh(ROWS, 0.01)
    assert hopeless.status == Status.INFEASIBLE and hopeless.potential == np.inf


def test_mean_system_equals_the_system_as_printed(by_clarabel):
    rows, n = np.array([[2.0], [0.3], [-0.6]]), 3
    w, x = variables("w", n), variables("x", n)
    printed = relax(
        degree=4,
        equalities=[w**2 - w / n, w * (x - rows[:, 0])],
        inequalities=[w.sum() - 0.5, 0.8 - ((x - x.sum() / n) ** 2).sum() / n],
        products=True,
    )
    system = mean_system(rows, bound=0.8, outlier_rate=0.5)
    gains = np.array([3.0, 1, 2])
    ours = by_clarabel(system.relaxation, -gains @ system.w, parameters=system.parameters)
    assert ours == pytest.approx(by_clarabel(printed, -n * gains @ w), abs=1e-2)
    assert ours > -gains.sum() + 0.5


@pytest.mark.parametrize("build", [mean_system, covariance_system])
def test_the_matrix_constraint_at_a_true_solution(build):
    rng = np.random.default_rng(0)
    rows, free = rng.normal(size=(4, 2)), rng.normal(size=2)
    system = build(rows, bound=1.7, outlier_rate=0.25, degree=4)
    point = {"w[1]": 1, "w[2]": 1, "w[3]": 1, "z[0,0]": free[0], "z[0,1]": free[1]}
    monomials = system.relaxation._basis.monomials[1:]
    moments = np.array([np.prod([point.get(name, 0) for name in m]) for m in monomials])
    problem, _ = system.relaxation.conic_problem(parameters=system.parameters)
    slack, pattern = problem.b.copy(), problem.a.pattern
    np.subtract.at(slack, pattern.rows, problem.a.values * moments[pattern.columns])
    block = problem.cones.blocks(slack)[-1]

    repaired = np.vstack([free, system.parameters["rows"][1:]])
    centred = repaired - repaired.mean(axis=0)
    sigma = centred.T @ centred / 4
    if build is mean_system:
        side = len(block) // 2
        np.testing.assert_allclose(block[::side, ::side], np.eye(2) - sigma)
        return
    for v in rng.normal(size=(6, 3)):
        q = smat(v)
        variance = np.einsum("ia,ab,ib->i", centred, q, centred).var()
        assert v @ block @ v == pytest.approx(1.7 * np.trace(sigma @ q @ sigma @ q) - variance)


def test_covariance_system_bounds_brute_force():
    rows, bound = np.array([[8.0], [0.3], [-1.1], [0.8]]), 0.3

    def repairable(w):
        tables = np.where(w, rows[:, 0], np.linspace(-20, 20, 4001)[:, None])
        squares = (tables - tables.mean(axis=1, keepdims=True)) ** 2
        return np.any(squares.var(axis=1) <= bound * squares.mean(axis=1) ** 2)

    feasible = [w for w in subsets(4, 3) if repairable(w)]
    result = covariance_system(rows, bound=bound, outlier_rate=0.25).minimise_potential(
        tolerance=1e-2
    )
    assert 0.5 < result.value <= mixture_value(feasible, np.log(4)) + 1e-2


@pytest.fixture(scope="module")
def pairwise_batch():
    def weigh(rows, bound, tilt):
        system = pairwise_system(rows, bound=bound, outlier_rate=0.25)
        return system.minimise_potential(tilt, tolerance=1e-7)

    tables = np.random.default_rng(0).normal(size=(3, 12, 2)).astype(np.float32)
    tables[:, :2] += [7, 3]
    inputs = tables, np.float32([1.5, 2, 1]), np.float32([1, 3, 0])
    return inputs, jax.jit(jax.vmap(weigh))(*inputs)


@pytest.mark.parametrize("member", range(3))
def test_pairwise_agrees_with_cvxpy_and_bounds_brute_force(pairwise_batch, member):
    (rows, bound, tilt), result = jax.tree.map(lambda v: np.array(v, float)[member], pairwise_batch)
    n, kept = 12, 9
    gaps = (rows[:, None] - rows).reshape(-1, 2)
    spreads = np.einsum("ka,kb->kab", gaps, gaps).reshape(-1, 4) / (2 * n**2)

    moment = cp.Variable((n + 1, n + 1), PSD=True)
    w, pair = moment[0, 1:], moment[1:, 1:]
    first = cp.outer(w, np.ones(n))
    off = np.nonzero(1 - np.eye(n))
    constraints = [moment[0, 0] == 1, cp.diag(pair) == w, pair >= 0, (first - pair)[off] >= 0]
    constraints += [pair >= first + first.T - 1, cp.sum(w) >= kept, cp.sum(pair, 1) >= kept * w]
    spread = cp.reshape(cp.vec(pair, order="C") @ spreads, (2, 2), order="C")
    cost = cp.sum(-cp.entr(w) + (1 + tilt) * (1 - w))
    expected = cp.Problem(cp.Minimize(cost), [*constraints, spread << bound * np.eye(2)])
    expected.solve(cp.SCS, eps=1e-7)

    assert result.value == pytest.approx(expected.value, abs=1e-4)
    np.testing.assert_allclose(result.weights, w.value, atol=1e-3)
    pairs = result.distribution.expectation(np.outer(*[variables("w", n)] * 2))
    assert np.linalg.eigvalsh((pairs.ravel() @ spreads).reshape(2, 2))[-1] == pytest.approx(
        bound, 1e-4
    )

    def top(w):
        return np.linalg.eigvalsh((np.outer(w, w).ravel() @ spreads).reshape(2, 2))[-1]

    assert result.value <= mixture_value([w for w in subsets(n, kept) if top(w) <= bound], tilt)


@pytest.mark.parametrize("build", SYSTEMS)
def test_a_large_table_is_refused_from_its_shape(build):
    with pytest.raises(TooLargeError, match=r"GB.*side.*dpgauss_jax\.sdp\.entropy"):
        build(np.zeros((100_000, 3)), bound=1, outlier_rate=0.1)


def test_the_refusal_states_the_true_size():
    relaxation = mean_system(ROWS, bound=1, outlier_rate=0.2).relaxation
    with pytest.raises(
        TooLargeError, match=f"side {relaxation.side}, {relaxation.moments} variables"
    ):
        mean_system(ROWS, bound=1, outlier_rate=0.2, max_bytes=1000)


@pytest.mark.parametrize("build", SYSTEMS)
@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("shape", {"rows": ROWS[:, 0]}),
        ("NaN", {"rows": ROWS * np.nan}),
        ("bound", {"bound": 0}),
        ("outlier_rate", {"outlier_rate": 1.5}),
    ],
)
def test_bad_input_names_the_cause(build, message, change):
    with pytest.raises(ValueError, match=message):
        build(**{"rows": ROWS, "bound": 1, "outlier_rate": 0.2} | change)
