"""Large tables are whitened on a sample, which must not hide what only all the rows show."""

import jax
import numpy as np
import pytest
from scipy import stats

import dpgauss_jax as dpg
from dpgauss_jax.data.rows import HostRows
from dpgauss_jax.estimators.adaptive.estimator import _sample

N, D = 1_200_000, 2


def rare_column(rng, x):
    x[:, 1] = rng.random(N) < 4e-4


def rare_exception(rng, x):
    x[:, 1] = x[:, 0] + 40 * (rng.random(N) < 4e-4)


def heavy_tail(rng, x):
    x[:] = np.exp(x)


def periodic(rng, x):
    x[::10] *= 8


def ordered(rng, x):
    x[:, 0] = np.sort(x[:, 0]) + 1e3 * x[:, 1]


@pytest.mark.parametrize("change", [rare_column, rare_exception, heavy_tail, periodic, ordered])
def test_the_estimate_is_that_of_all_the_rows(change):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, D))
    change(rng, x)
    scale, errors = np.outer(x.std(axis=0), x.std(axis=0)), []
    for seed in range(3):
        result = dpg.fit(x, epsilon=1, delta=1e-6, key=jax.random.key(seed)).require_ok()
        errors.append(np.abs((result.covariance - np.cov(x.T)) / scale).max())
    # Rare values that were missed would leave an error of 1. Their noise is about 0.1.
    assert np.median(errors) < (0.15 if change is rare_column else 0.08)


def test_the_sample_has_one_row_from_anywhere_in_each_run(in_scope, account):
    sample = _sample(HostRows(np.arange(40_000)[:, None]), 4, account)
    runs, places = np.divmod(sample.x[:, 0], 4)
    assert (runs == np.arange(10_000)).all()
    assert stats.chisquare(np.bincount(places, minlength=4)).pvalue > 1e-3
