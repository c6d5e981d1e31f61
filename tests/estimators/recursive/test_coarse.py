import jax
import numpy as np
import pytest
from scipy import stats

from dpgauss_jax.estimators.recursive import Task, coarse
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.randomness import secret_key

KEY = jax.random.key(0)


@in_float64
def centres(rows, task, count):
    keys = jax.random.split(secret_key(KEY), count)
    return jax.lax.map(lambda key: coarse.coarse_centre(key, rows, task), keys)


def test_the_draw_follows_the_exponential_mechanism_over_every_cell():
    cells = np.array([-1000, -20, -0.0, 0, 3, 3, 3, 4, 11, np.nan, 30])
    task = Task(len(cells), 1, 1.0, radius=0.5)
    drawn = np.round(16 * centres(cells[:, None] / 16, task, 6000)[:, 0])
    grid = np.arange(-40, 41)
    clipped = np.clip(cells, -40, 40)
    scores = -np.maximum((clipped < grid[:, None]).sum(1), (clipped > grid[:, None]).sum(1))
    chances = np.exp(Budget(1.0, 0).strength * scores / 2)
    counts = (drawn == grid[:, None]).sum(axis=1)
    assert stats.chisquare(counts, 6000 * chances / chances.sum()).pvalue > 0.01


def test_a_budget_that_rounding_would_use_up_reads_no_row():
    task = Task(3, 1, 1e-12, radius=100.0)
    assert coarse.coarse_centre(KEY, np.full((3, 1), 50.0), task) == 0


def test_the_score_has_the_claimed_sensitivity():
    rng, candidates, moves = np.random.default_rng(0), np.arange(-4.0, 5), []
    for _ in range(30):
        values = rng.choice([-np.inf, -2, 0, 0, 1, 3, np.inf, np.nan], size=7)
        other = np.append(rng.choice([-9, 0, 9, np.nan]), values[1:])
        gap = coarse.median_score(values, candidates) - coarse.median_score(other, candidates)
        moves.append(np.abs(gap).max())
    assert max(moves) == coarse.MEDIAN_SENSITIVITY


def test_rows_grow_with_the_logarithm_of_the_radius():
    few, more, most = (coarse.least_rows(Task(1, 4, 1.0, radius=r)) for r in (1e3, 1e6, 1e9))
    assert most - more == pytest.approx(more - few, abs=2)
    assert few < more < 2 * few


def test_the_least_rows_find_a_far_mean_under_the_loosest_radius():
    task, mean = Task(1, 2, 1.0, 0.05, 1e300), np.array([-3e11, 7.0])
    rows = np.random.default_rng(0).exponential(size=(coarse.least_rows(task), 2)) - 1 + mean
    rows[: len(rows) // 20] = 1e200
    assert np.linalg.norm(centres(rows, task, 50) - mean, axis=1).max() < coarse.start_radius(task)
