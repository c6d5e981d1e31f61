"""`missing="pairwise"`, against pandas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dpgauss_jax as dpg
from dpgauss_jax.data.streams import from_batches
from dpgauss_jax.estimators.adaptive.pairwise.unfill import semidefinite
from dpgauss_jax.nn import ClassGaussians
from dpgauss_jax.sklearn import PrivateCovariance

ROOT = np.array([[1, 0.7, -0.5], [0, 0.7, 0.4], [0, 0, 0.8]])
SCALES, CENTRE = np.array([1.0, 100, 0.01]), np.array([0.0, 2000, -1])


def gappy(n, seed=0):
    """Column 1 is mostly absent where column 0 is large, and column 2 half the time."""
    random = np.random.default_rng(seed)
    z = random.normal(size=(n, 3)) @ ROOT
    z[(z[:, 0] > 0) & (random.random(n) < 0.8), 1] = np.nan
    z[random.random(n) < 0.5, 2] = np.nan
    return CENTRE + z * SCALES


def fit(x, seed=0, **options):
    options = {"epsilon": 1.0, "delta": 1e-6, "missing": "pairwise", **options}
    return dpg.fit(x, key=jax.random.key(seed), **options)


def assert_near_pandas(result, x, tolerance):
    table = pd.DataFrame(x)
    assert_allclose((result.mean - table.mean()) / table.std(), 0, atol=tolerance)
    assert_allclose(result.std, table.std(), rtol=tolerance)
    assert_allclose(result.correlation, table.corr(), atol=2 * tolerance)
    assert np.linalg.eigvalsh(result.correlation).min() > 0


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"epsilon": 100.0}, 0.005),
        ({}, 0.02),
        ({"delta": 0.0}, 0.05),
        ({"bounds": {1: (0, 1e4)}}, 0.02),
    ],
    ids=str,
)
def test_the_estimate_is_that_of_pandas(options, tolerance):
    x = gappy(50_000)
    assert_near_pandas(fit(x, **options), x, tolerance)


def test_a_stream_and_a_compiled_fit_give_the_plain_result():
    x = gappy(20_000)
    plain = fit(x)
    stream = fit(from_batches(lambda: np.array_split(x, 7), n=len(x)))
    with jax.enable_x64(True):
        compiled = jax.jit(fit)(x)
    for other in (stream, compiled):
        assert_allclose(other.covariance, plain.covariance, rtol=1e-4)


def test_outliers_are_removed_from_a_table_with_gaps():
    x = gappy(50_000)
    x[:, 1] = np.where(np.arange(len(x)) % 3, CENTRE[1] + 100 * x[:, 0] * 0.5, np.nan)
    x[:, 1] += 100 * np.random.default_rng(1).normal(size=len(x))
    spoilt = x.copy()
    spoilt[:1000] = CENTRE + 30 * SCALES
    assert_near_pandas(fit(spoilt, outlier_rate=0.02), x, 0.06)


def test_bars_count_the_rows_that_each_entry_had():
    x = np.random.default_rng(0).normal(size=(40_000, 4))
    x[1600:, 2] = x[:1600, 3] = np.nan
    result = dpg.Result.from_json(fit(x, epsilon=50.0).to_json())
    bars = result.error_bars()
    assert_allclose(bars.mean[[0, 2]], 1.96 / np.sqrt([40_000, 1600]), rtol=0.15)
    assert_allclose(bars.correlation[0, 1:3], 1.96 / np.sqrt([40_000, 1600]), rtol=0.25)
    assert abs(result.correlation[2, 3]) < 0.1 and bars.correlation[2, 3] > 0.5


def test_bars_hold_the_tables_own_values():
    misses = []
    for seed in range(15):
        table = pd.DataFrame(gappy(4000, seed))
        result = fit(table, seed)
        bars = result.error_bars(sampling=False)
        misses += list(abs(result.mean - table.mean()) > bars.mean)
        misses += list(abs(result.std - table.std()) > bars.std)
        wrong = abs(result.correlation - table.corr().to_numpy()) > bars.correlation
        misses += list(wrong[np.triu_indices(3, 1)])
    assert np.mean(misses) < 0.1


def test_an_empty_column_is_named_in_the_decline():
    table = pd.DataFrame(gappy(20_000), columns=list("abc")).assign(b=np.nan)
    result = fit(table)
    assert not result.ok and result.unlocated == ("b",)


def test_a_known_part_is_returned_as_given():
    x = gappy(20_000)
    table = pd.DataFrame(x)
    about_mean = fit(x, known_mean=table.mean().to_numpy())
    assert_near_pandas(about_mean, x, 0.04)
    assert_near_pandas(fit(x, known_covariance=about_mean.covariance), x, 0.04)
    assert (about_mean.error_bars().mean == 0).all()


def test_the_status_suggests_it_only_when_many_rows_were_dropped():
    x = gappy(20_000)
    assert "about 70% of the rows" in fit(x, missing="drop").status
    assert "pairwise" not in fit(x).status + fit(x[:, :1], missing="drop").status


def test_the_wrappers_pass_it_on():
    x = gappy(40_000)
    estimator = PrivateCovariance(epsilon=1.0, delta=1e-6, missing="pairwise", random_state=0)
    assert_near_pandas(estimator.fit(x).result_, x, 0.03)
    options = {"epsilon": 4.0, "delta": 1e-6, "missing": "pairwise", "key": jax.random.key(0)}
    layer = ClassGaussians.fit(x, np.arange(len(x)) % 2, 2, shared_covariance=True, **options)
    assert_near_pandas(layer.results[1], x[1::2], 0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"missing": "impute"}, "'drop' or 'pairwise'"), ({"method": "stable"}, "complete rows")],
)
def test_what_it_cannot_do_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(gappy(100), **options)


def test_the_repair_moves_the_least_certain_entry():
    target = np.array([[1, 0.9, 0.9], [0.9, 1, -0.5], [0.9, -0.5, 1]])
    variance = np.full((3, 3), 1e-4)
    variance[1, 2] = variance[2, 1] = 1e-2
    found = semidefinite(target, variance, np.float64(0.01))
    assert np.linalg.eigvalsh(found).min() > 0.005
    assert abs(found - target)[1, 2] > 4 * abs(found - target)[0, 1]
