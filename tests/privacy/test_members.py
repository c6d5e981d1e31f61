import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax.estimators.recursive.functions import pure_dp_mean
from dpgauss_jax.privacy import gaussian_sampling, mechanisms, truncated_laplace
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.randomness import secret_key
from dpgauss_jax.privacy.selection import dp_selection

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 6)


def words(value, key=KEY):
    return jax.random.key_data(member_key(key, value))


def in_a_branch(value, key):
    return jax.lax.cond(value < 1, words, lambda *_: jnp.zeros(8, jnp.uint32), value, key)


def under_grad(value):
    return jax.grad(lambda v: (v, words(v)), has_aux=True)(value)[1]


SIX, GRID = np.zeros(6, np.float32), np.zeros((2, 3), np.float32)
SHARING = {
    "vmap": lambda: jax.vmap(words)(SIX),
    "jit inside": lambda: jax.vmap(jax.jit(words))(SIX),
    "nested": lambda: jax.jit(jax.vmap(jax.vmap(words), 1))(GRID),
    "one input a level": lambda: jax.vmap(lambda a: jax.vmap(lambda b: words((a, b)))(GRID[0]))(
        GRID[:, 0]
    ),
    "keys inside": lambda: jax.vmap(lambda v: jax.vmap(words, (None, 0))(v, KEYS[:3]))(SIX[:2]),
    "keys outside": lambda: jax.vmap(lambda k: jax.vmap(words, (0, None))(SIX[:2], k))(KEYS[:3]),
    "repeated keys": lambda: jax.vmap(words)(SIX, KEYS[np.array([0, 1, 0, 2, 1, 0])]),
    "cond": lambda: jax.vmap(in_a_branch, (0, None))(SIX, KEY),
    "grad": lambda: jax.vmap(under_grad)(SIX),
}


@pytest.mark.parametrize("name", SHARING)
def test_six_members_get_six_keys(name):
    assert len(np.unique(np.reshape(SHARING[name](), (6, 8)), axis=0)) == 6


def test_keys_that_differ_are_left_alone():
    expected = [jax.random.key_data(secret_key(key)) for key in KEYS]
    np.testing.assert_array_equal(jax.vmap(words)(SIX, KEYS), expected)
    np.testing.assert_array_equal(jax.jit(words)(0.0, KEYS[1]), expected[1])


@pytest.mark.parametrize("key", [KEY, secret_key()], ids=["seeded", "secret"])
def test_the_type_of_key_is_kept(key):
    assert jax.vmap(lambda v: member_key(key, v))(SIX).dtype == secret_key(key).dtype


PURE = {"sensitivity": 1.0, "epsilon": 1.0, "key": KEY}
BUDGET, ONE = Budget(1.0, 1e-3), np.eye(1, dtype=np.float32)
RELEASES = {
    "additive": lambda v: mechanisms.laplace_mechanism(v, **PURE),
    "exponential": lambda v: mechanisms.exponential_mechanism(jnp.full(4, v), **PURE),
    "selection": lambda v: dp_selection(jnp.full(4, v), threshold=-99, delta=1e-3, **PURE),
    "truncated": lambda v: truncated_laplace.truncated_laplace_mechanism(v, delta=1e-3, **PURE),
    "threshold": lambda v: truncated_laplace.passes_threshold(v, -7.0, 1.0, BUDGET, KEY),
    "moment": lambda v: gaussian_sampling.gaussian_sampling_mechanism(v * ONE, 9, key=KEY),
    "samples": lambda v: gaussian_sampling.gaussian_samples(v * ONE, 1, key=KEY),
    "grid": lambda v: gaussian_sampling.sample_on_grid(v * ONE, 9, 2.0, BUDGET, KEY),
}


@pytest.mark.parametrize("name", RELEASES)
def test_equal_values_with_one_key_get_different_releases(name):
    assert len(np.unique(jax.vmap(RELEASES[name])(np.ones(30, np.float32)))) > 1


def test_the_pure_dp_functions_give_equal_tables_with_one_key_different_releases():
    means = jax.vmap(lambda x: pure_dp_mean(x, epsilon=5.0, radius=2.0, key=KEY).value)
    first, second = means(np.zeros((2, 2000, 1), np.float32))[:, 0]
    assert 0 < abs(first - second) < 1
