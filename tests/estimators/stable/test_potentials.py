import cvxpy as cp
import numpy as np
import pytest

from dpgauss_jax.estimators.stable import (
    StableProgramme,
    potential,
    potential_table,
    score_sensitivity,
    stability,
    stability_scores,
    unnormalised_entropy,
)

N, LENGTH = 200, 3
PROGRAMME = StableProgramme(N, 1, "mean", bound=1.2)
ROWS = np.random.default_rng(0).normal(size=(N, 1))
ROWS[:30] = 3


def test_entropy_of_uniform_weights():
    np.testing.assert_allclose(unnormalised_entropy(np.append(np.full(8, 1 / 8), 0)), np.log(8) + 1)


def test_equal_entropy_does_not_make_weights_close():
    """The counterexample to the paper's lemma "Sensitivity from potential stability".

    Both vectors lie in [0, 2/n]^n and have the same entropy, so it claims that they are equal.
    They share no row.
    """
    x = np.repeat([2 / N, 0], N // 2)
    entropies = unnormalised_entropy(x), unnormalised_entropy(x[::-1])
    np.testing.assert_allclose(entropies, np.log(N / 2) + 1)


def test_potential_is_the_papers_and_the_table_bounds_it():
    x = cp.Variable(N)
    constraints = [x <= 1 / N, cp.sum(x) >= 0.85, ROWS[:, 0] ** 2 @ x <= 1.2]
    entropy = cp.Problem(cp.Maximize(cp.sum(cp.entr(x) + x)), constraints).solve(solver="CLARABEL")
    np.testing.assert_allclose(potential(ROWS, PROGRAMME, 0.15), -entropy / np.log(N), atol=1e-5)

    table = potential_table(ROWS, PROGRAMME, 80)
    exact = np.array([potential(ROWS, PROGRAMME, tau / N) for tau in range(81)])
    assert exact[0] == np.inf and (table <= exact + 1e-5).all() and (np.diff(table) <= 0).all()
    np.testing.assert_allclose(table[30:], exact[30:], atol=1e-5)
    assert stability_scores(table, N, LENGTH)[np.isinf(exact)].max() < LENGTH / 2


@pytest.mark.parametrize(("drop", "best"), [(0, 40), (1, 20), (3.5, 7), (9, 3), (31, 0)])
def test_the_score_of_a_straight_potential_is_where_two_lines_cross(drop, best):
    """It is the largest min(gamma, 60 - 2 gamma drop), for a whole gamma up to the table's edge."""
    scores = stability_scores(-drop * np.arange(81) / N, N, LENGTH)
    np.testing.assert_allclose(scores, np.minimum(best, 40 - abs(np.arange(81) - 40)), atol=1e-9)


def test_scores_match_their_definition():
    table = np.cumsum(np.random.default_rng(1).exponential(size=81) ** 3)[::-1] / 400
    expected = [
        max(
            min(gamma, 20 * LENGTH - N * (table[tau - gamma] - table[tau + gamma]))
            for gamma in range(min(tau, 80 - tau) + 1)
        )
        for tau in range(81)
    ]
    np.testing.assert_allclose(stability_scores(table, N, LENGTH), expected, atol=1e-9)
    np.testing.assert_array_equal(
        stability(table, np.array([5, 5]), np.array([2, 6])), [table[3] - table[7], np.nan]
    )


def test_score_sensitivity():
    scores = []
    for row in (3, 0, 4.2, np.nan):
        rows = np.vstack([[[row]], ROWS[1:]])
        scores.append(stability_scores(potential_table(rows, PROGRAMME, 80), N, LENGTH))
    assert 0.9 < np.ptp(scores, axis=0).max() <= score_sensitivity(PROGRAMME) < 6
