"""`fit` inside other people's JAX programs. Compiling is slow, so most are only traced."""

import re
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpgauss_jax as dpg
from dpgauss_jax import backend, devices

X = np.random.default_rng(0).normal(size=(3000, 2)).astype(np.float32)
KEY = jax.random.key(0)


def fit(x=X, key=KEY, epsilon=1.0, **options):
    return dpg.fit(x, epsilon=epsilon, delta=1e-6, key=key, **options)


def test_one_program_sweeps_budgets_and_declines_those_that_cannot_work():
    epsilons = np.array([0.5, 4, 4, 1e-4, 1e-20, 0, -1, np.nan, np.inf], np.float32)
    batch = jax.jit(jax.vmap(lambda epsilon: fit(epsilon=epsilon)))(epsilons)
    codes = [dpg.Status.TOO_FEW_ROWS] * 2 + [dpg.Status.INVALID_EPSILON] * 4
    assert batch.ok[:3].all() and batch.code[3:].tolist() == codes
    assert_array_equal(batch.privacy.epsilon, epsilons)
    plain = fit(epsilon=0.5)
    assert_allclose(batch[0].covariance, plain.covariance, atol=1e-3)
    assert_allclose(batch[0].error_bars().mean, plain.error_bars().mean, rtol=0.01)
    assert batch.rows_needed[3] == pytest.approx(fit(epsilon=1e-4).rows_needed, rel=0.02)
    assert (batch.mean[1] != batch.mean[2]).all()
    assert dpg.Result.from_json(batch[1].to_json()).privacy.epsilon == 4
    assert "epsilon = 0.5 to 4," in repr(batch[:3])
    for leaf in jax.tree.leaves((batch[3:].uncertainty, batch[3:].privacy.spending)):
        assert not np.nan_to_num(leaf).any()


def test_a_traced_epsilon_is_refused_where_it_would_set_a_shape():
    with pytest.raises(TypeError, match="plain number"):
        jax.eval_shape(lambda epsilon: fit(epsilon=epsilon, method="stable"), 1.0)
    with pytest.raises(TypeError, match="one real number"):
        jax.eval_shape(lambda epsilon: fit(epsilon=epsilon), np.ones(2))


def test_a_fit_is_a_constant_to_grad():
    gradient = jax.grad(lambda x: jnp.sum((x - fit(x).mean) ** 2) / 2)(jnp.asarray(X))
    assert_allclose(gradient, X - fit().mean, atol=1e-5)


def test_a_jitted_fit_has_no_nan_for_debug_nans_to_find():
    with jax.debug_nans(True):
        assert jax.jit(fit)(X).ok


def test_a_result_works_under_strict_promotion():
    result = fit()

    def answers(result, x):
        bars, line = result.error_bars().mean, result.regress(0).predict(x[:, 1:])
        return result.log_prob(x), result.precision, bars, line, result.clear_components

    expected = answers(result, X[:5])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = jax.jit(answers)(jax.tree.map(jnp.asarray, result), X[:5])
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-3), found, expected)


class Exchanged:
    def __init__(self, array):
        self.__dlpack_device__, self.array = array.__dlpack_device__, array

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)


class Tensor(Exchanged):
    """Like PyTorch's, it cannot be read while it has a gradient."""

    def __array__(self, *_, **__):
        raise RuntimeError("call detach")

    def detach(self):
        return self

    cpu = detach
    is_floating_point, element_size = (lambda _: True), (lambda _: 4)


@pytest.mark.parametrize("kind", [Exchanged, Tensor])
def test_rows_may_come_by_dlpack(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(Tensor=Tensor))
    assert_array_equal(fit(kind(X)).mean, fit().mean)


def test_a_raw_key_of_any_kind_is_its_typed_one():
    raw, typed = jax.random.PRNGKey(3, impl="rbg"), jax.random.key(3, impl="rbg")
    assert_array_equal(fit(key=raw).mean, fit(key=typed).mean)


def test_a_fresh_key_under_checkpoint_is_refused_with_the_remedy():
    loss = jax.checkpoint(lambda w: jnp.sin(w * jax.random.normal(dpg.secret_key())))
    with pytest.raises(NotImplementedError, match=r"pass a secret_key\(\) in"):
        jax.grad(loss)(1.0)


def test_trials_on_an_accelerator_do_not_each_copy_the_table(monkeypatch):
    monkeypatch.setattr(devices, "_default_platform", lambda: "gpu")
    table = jax.ShapeDtypeStruct((1_000_001, 3), jnp.float32)
    trials = jax.vmap(lambda x, key: fit(x, key).mean, (None, 0))
    text = jax.jit(trials).lower(table, jax.random.split(KEY, 16)).as_text()
    assert "1000001x3x" in text and not re.search("16x1000001x|1000001x16x", text)


def test_a_branch_on_an_accelerator_gives_each_member_its_own_side(monkeypatch):
    monkeypatch.setattr(devices, "_default_platform", lambda: "gpu")
    signed = jax.vmap(lambda v: backend.branch(v > 0, lambda: (v, 1), lambda: (-v, 2)))
    assert_array_equal(signed(jnp.array([-3, 4])), [[3, 4], [2, 1]])
