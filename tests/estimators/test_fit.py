import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpgauss_jax as dpg
from dpgauss_jax import metrics, synthetic
from dpgauss_jax.data.arrays import real_array

N, D = 4000, 3
BUDGET = {"epsilon": 3.0, "delta": 1e-6}
TRUTH = synthetic.random_gaussian(0, D, kappa=100, radius=50)
X = synthetic.draw(1, TRUTH, N)
KEY = jax.random.key(0)


def fit(x=X, **options):
    return dpg.fit(x, **{**BUDGET, "key": KEY, **options})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"epsilon": bad}, "epsilon") for bad in (0, -1, np.nan, np.inf, "1", None, True)),
        *(({"delta": bad}, "delta") for bad in (-1e-6, 1, 2, np.nan, None)),
        *(({"outlier_rate": bad}, "outlier_rate") for bad in (-0.1, 0.3, 5, np.nan)),
        ({"x": X[:, 0]}, "shape"),
        ({"x": X[None]}, "vmap"),
        ({"x": X[:0]}, "at least one row"),
        ({"x": X + 0j}, "complex"),
        ({"x": X.astype(str)}, "real numbers"),
        ({"x": np.full((9, 2), "word", object)}, "real numbers"),
        ({"x": [[1.0, 2.0], [3.0]]}, "rectangular"),
        ({"x": "table.csv"}, "read the file"),
        ({"method": "best"}, "method"),
        ({"key": 0}, "key"),
        ({"key": jax.random.split(KEY)}, "one key"),
        ({"kappa": 0.5}, "kappa"),
        ({"radius": -1}, "radius"),
        ({"known_mean": np.zeros(2)}, "known_mean"),
        ({"known_mean": [0, np.nan, 0]}, "finite"),
        ({"known_covariance": np.ones((D, D))}, "positive definite"),
        ({"known_covariance": np.triu(np.ones((D, D)))}, "symmetric"),
        ({"known_mean": np.zeros(D), "known_covariance": np.eye(D)}, "nothing to estimate"),
        ({"columns": ["a", "a", "b"]}, "distinct"),
        ({"bounds": (1, 0)}, "reversed"),
        ({"bounds": (0, np.inf)}, "finite"),
        ({"bounds": {"age": (0, 1)}}, "not a column"),
    ],
)
def test_a_public_fault_raises_and_names_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit(**options)


def test_a_key_repeats_and_no_key_does_not():
    np.testing.assert_array_equal(fit().covariance, fit().covariance)
    np.testing.assert_array_equal(fit(key=jax.random.PRNGKey(0)).mean, fit().mean)
    assert not np.array_equal(fit(key=None).mean, fit(key=None).mean)


def test_a_release_says_whether_it_was_seeded():
    stretched, fresh = dpg.secret_key(KEY), jax.random.split(dpg.secret_key())[0]
    for key, seeded in ((KEY, True), (stretched, True), (None, False), (fresh, False)):
        result = fit(key=key)
        assert dpg.Result.from_json(result.to_json()).privacy.seeded is seeded
        assert ("seeded" in repr(result)) is seeded
        assert jax.eval_shape(lambda key: fit(X[:50], key=key), key).privacy.seeded is seeded


def test_the_release_is_symmetric_positive_and_within_budget():
    result = fit()
    np.testing.assert_array_equal(result.covariance, result.covariance.T)
    assert np.linalg.eigvalsh(result.covariance)[0] > 0
    steps = "count", "locate", "radius", "precondition", "outliers", "release"
    assert tuple(result.privacy.spent) == steps
    assert 0.999 < sum(result.privacy.spent.values()) <= 1
    assert metrics.relative_frobenius_error(result, TRUTH) < 0.15


def test_new_rows_keys_and_budgets_reuse_the_compiled_program(caplog):
    fit()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        fit(X * 3, key=jax.random.key(5), epsilon=2.5, delta=1e-7)
        fit(key=None)
    assert "Compiling" not in caplog.text


def test_jit_and_vmap_give_the_plain_result():
    keys = jax.random.split(KEY, 3)
    batch = jax.jit(jax.vmap(lambda key: fit(key=key)))(keys)
    assert batch.ok.all()
    for index, key in enumerate(keys):
        np.testing.assert_allclose(batch.covariance[index], fit(key=key).covariance, rtol=1e-5)


def test_tracing_with_no_key_draws_afresh_for_each_call_and_each_member():
    release = jax.jit(jax.vmap(lambda x: fit(x, key=None).mean))
    tables = jnp.stack([jnp.asarray(X, jnp.float32)] * 2)
    means = np.concatenate([release(tables), release(tables)])
    assert len(np.unique(means[:, 0])) == 4
    np.testing.assert_allclose(means, np.tile(TRUTH.mean, (4, 1)), atol=1)


def test_members_that_share_a_key_do_not_share_noise():
    first, second = jax.vmap(lambda x: fit(x, key=KEY).mean)(np.stack([X, X]))
    assert (first != second).all()


@pytest.mark.parametrize("x64", [False, True])
def test_a_huge_offset_keeps_its_digits(x64):
    with jax.enable_x64(x64):
        result = fit(X + 1e12)
    assert jax.config.jax_enable_x64 is False
    np.testing.assert_allclose(np.asarray(result.mean) - 1e12, X.mean(axis=0), atol=0.3)
    np.testing.assert_allclose(np.diag(result.covariance), X.var(axis=0), rtol=0.1)


@pytest.mark.parametrize("dtype", [np.int8, np.bool_, jnp.bfloat16, ">f8"])
def test_a_narrow_type_gives_what_its_values_give(dtype):
    x = (np.round(X - TRUTH.mean) * (1 if dtype != np.bool_ else TRUTH.mean < X)).astype(dtype)
    np.testing.assert_allclose(fit(x).covariance, fit(x.astype(float)).covariance, rtol=1e-6)
    np.testing.assert_allclose(np.diag(fit(x).covariance), x.astype(float).var(axis=0), rtol=0.15)


@pytest.mark.parametrize("cell", [None, 10**400, float("nan")])
def test_no_number_in_a_list_raises(cell):
    rows, missing = X.tolist(), X.copy()
    rows[0][0], missing[0, 0] = cell, np.nan
    np.testing.assert_array_equal(fit(rows).mean, fit(missing).mean)


def test_no_cell_raises_under_vmap_or_the_strictest_settings():
    tables = np.stack([X, X])
    tables[0, :3, 0] = np.nan, 1e300, 1e-320
    with jax.debug_nans(True), jax.debug_infs(True), np.errstate(all="raise"):
        assert fit(tables[0], key=None).ok
        assert jax.vmap(lambda x: fit(x, key=None))(tables).ok.all()


def test_an_integer_beyond_the_floats_keeps_its_sign():
    assert real_array("x", [10**400, -(10**400)]).tolist() == [np.inf, -np.inf]


def test_masked_cells_are_missing():
    hidden = np.ma.masked_array(X, np.arange(N * D).reshape(N, D) % 50 == 0)
    np.testing.assert_array_equal(fit(hidden).mean, fit(hidden.filled(np.nan)).mean)


def test_one_column():
    result = fit(X[:, :1])
    assert result.mean[0] == pytest.approx(X[:, 0].mean(), abs=0.05 * X[:, 0].std())
    assert result.covariance[0, 0] == pytest.approx(X[:, 0].var(), rel=0.06)


def test_too_few_rows_is_decided_from_public_numbers_and_says_how_many():
    result = fit(X[:10])
    assert result.code == dpg.Status.TOO_FEW_ROWS
    assert np.isnan(result.covariance).all()
    assert sum(result.privacy.spent.values()) == 0
    assert 10 < result.rows_needed < 200
    assert "are needed" in result.status


def test_bounds_lower_the_rows_needed():
    pure = {"x": X[:3], "delta": 0}
    assert fit(**pure, bounds=(-100, 100)).rows_needed < fit(**pure).rows_needed / 2


def test_bounds_clamp_under_jit_as_in_a_plain_call():
    bounds = {0: (TRUTH.mean[0], TRUTH.mean[0] + 1)}
    result = jax.jit(lambda key: fit(key=key, bounds=bounds))(KEY)
    np.testing.assert_allclose(result.covariance, fit(bounds=bounds).covariance, rtol=1e-5)
    assert result.std[0] == pytest.approx(np.clip(X[:, 0], *bounds[0]).std(), rel=0.05)


def test_a_hint_saves_looking_for_cells_of_an_unusual_size():
    x = X[:1000] * 1e40
    result = fit(x, radius=1e42).require_ok()
    np.testing.assert_allclose(result.std, x.std(axis=0), rtol=0.2)
    assert result.privacy.spent["locate"] < fit(x).privacy.spent["locate"]


def test_a_known_mean_is_returned_and_centres_the_covariance():
    centre = TRUTH.mean + np.array([20.0, 0, 0])
    result = fit(known_mean=centre)
    np.testing.assert_array_equal(result.mean, centre)
    about = dpg.Gaussian(centre, (X - centre).T @ (X - centre) / N)
    assert metrics.relative_frobenius_error(result, about) < 0.1


@pytest.mark.parametrize("kappa", [100, 1e12])
def test_a_known_covariance_is_returned_and_measures_the_mean(kappa):
    truth = synthetic.random_gaussian(0, D, kappa=kappa, radius=1e9)
    result = fit(synthetic.draw(1, truth, N), known_covariance=truth.covariance)
    np.testing.assert_allclose(result.covariance, truth.covariance)
    assert metrics.mahalanobis_error(result, truth) < 0.08


def test_false_hints_still_give_the_right_answer():
    hints = {"kappa": 100, "radius": 60, "epsilon": 1.0}
    result = fit(**hints)
    assert metrics.relative_frobenius_error(result, TRUTH) < 0.2
    for scale, shift in [(1e3, 0), (1e-4, 0), (1, 1e4), (1, 1e12), (1e30, 0)]:
        result = fit(X * scale + shift, **hints)
        truth = dpg.Gaussian(TRUTH.mean * scale + shift, TRUTH.covariance * scale**2)
        assert metrics.relative_frobenius_error(result, truth) < 0.3
        assert metrics.mahalanobis_error(result, truth) < 0.3


@pytest.mark.parametrize("centre", [0.0, -0.0, 1e-3, -5.0])
def test_a_known_mean_of_any_sign_leaves_gaussian_rows_fully_whitened(centre):
    truth = dpg.Gaussian(np.full(8, centre), synthetic.random_gaussian(0, 8, kappa=1e8).covariance)
    result = fit(synthetic.draw(1, truth, 12_000), epsilon=1.0, known_mean=truth.mean)
    assert result.code == dpg.Status.OK
    assert metrics.relative_frobenius_error(result, truth) < 0.2
