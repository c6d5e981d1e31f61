"""The proofs' assumption that a row is measured and summed as one and the same vector."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpgauss_jax.estimators.stable import StableProgramme
from dpgauss_jax.once import once
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.statistics import Moments, View
from dpgauss_jax.privacy.traced_budget import TracedBudget


def compiled_text(function, *arguments):
    with float64_scope():
        return jax.jit(function).lower(*arguments).compile().as_text()


def copies_of(operation, text):
    return len(re.findall(rf"= f64\S* {operation}\(", text))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap], ids=["plain", "vmap"])
def test_a_value_with_two_readers_is_computed_once(wrap):
    def two_readers(keep):
        def run(x, centre):
            z = keep(x - centre)
            return z * z, jnp.sin(z)

        return wrap(run)

    x = np.ones((5, 300))
    assert copies_of("subtract", compiled_text(two_readers(lambda z: z), x, x)) > 1
    assert copies_of("subtract", compiled_text(two_readers(once), x, x)) == 1


@pytest.mark.parametrize("d", [1, 2, 7])
def test_rows_are_whitened_once_and_their_norms_kept(d):
    def total(block, centre, matrix):
        statistic = Moments(View(centre, matrix), jnp.float64(2), jnp.float64(0))
        return statistic.block_sum(block, jnp.ones(len(block), bool))

    text = compiled_text(total, np.ones((300, d)), np.ones(d), np.eye(d))
    assert copies_of("subtract", text) == 1
    assert len(re.findall(r" while\(", text)) >= 2


def test_the_stable_method_keeps_the_row_that_it_measured():
    programme, x = StableProgramme(1000, 2, "mean"), np.ones((1000, 2))
    text = compiled_text(lambda x, y: programme.within_radius(x - y), x, x)
    assert copies_of("subtract", text) == 1


def test_a_traced_epsilon_is_one_number_for_all_its_readers():
    def readers(total, spent):
        budget = TracedBudget(total - spent, 0.0)
        return budget.valid, budget.rounding_epsilon, budget.epsilon

    assert copies_of("subtract", compiled_text(jax.vmap(readers), np.ones(9), np.ones(9))) == 1


def test_values_and_gradients_pass_through():
    values = np.array([np.nan, np.inf, -1.0, 0.5, 2.0], np.float32)
    for shift in range(len(values)):
        rolled = np.roll(values, shift)
        np.testing.assert_array_equal(jax.jit(once)((rolled, rolled > 0))[0], rolled)
    assert jax.grad(lambda x: once(x) ** 2)(3.0) == 6.0
