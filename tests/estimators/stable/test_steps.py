"""Outlier-rate selection and the witness check."""

import jax
import numpy as np

from dpgauss_jax.estimators.stable import (
    StableProgramme,
    select_outlier_rate,
    witness_check,
    witness_grid,
)

N = 2000
PROGRAMME = StableProgramme(N, 1, "mean")
KEYS = jax.random.split(jax.random.key(0), 5)


def rows(outlier_share):
    z = np.random.default_rng(0).normal(size=(N, 1))
    z[: int(outlier_share * N)] = 1e9
    return z


def test_selected_rate_covers_the_outliers_or_is_declined():
    def select(z, key):
        return select_outlier_rate(z, PROGRAMME, 0.05, epsilon=20, delta=1e-6, key=key)

    for key in KEYS:
        assert 0.05 <= select(rows(0.05), key) <= 0.052
        assert np.isnan(select(rows(0.053), key))


def test_witness_is_the_least_constant_that_fits():
    def check(z, rate, key=KEYS[0], epsilon=50.0):
        return witness_check(z, PROGRAMME, rate, epsilon=epsilon, key=key)

    # With rows of one length the weights are all C / length^2, so the cost has a closed form.
    grid, z = witness_grid(PROGRAMME), np.full((N, 1), 1.2)
    w = grid / 1.44
    costs = (w * np.log(w) + 2 * (1 - w)) / 2
    for index in (0, 5, 14):
        assert check(z, costs[index] + 1e-3) == grid[index]
    assert np.isnan(check(z, costs[-1] - 1e-3)) and np.isnan(check(z, np.nan))

    # The noise is Laplace of scale 4 / 50 rows: this margin is lost with chance 1 / (2 e).
    keys = jax.random.split(KEYS[1], 300)
    failed = [np.isnan(check(z, costs[-1] + 0.08 / N, key)) for key in keys]
    assert 0.12 < np.mean(failed) < 0.25
