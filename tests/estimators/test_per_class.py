import itertools
from collections import Counter

import jax
import numpy as np
import pytest
from dp_accounting import GaussianDpEvent
from dp_accounting.pld import PLDAccountant
from scipy import stats

from dpgauss_jax.estimators.per_class import (
    capacity,
    class_table,
    fit_per_class,
    split_budget,
)
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.randomness import secret_key, secret_order


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-9), (1, 1e-6), (5, 1e-3), (0.01, 0.3)])
def test_sizes_and_two_fits_compose_to_the_budget(epsilon, delta):
    sizes, fits = split_budget(Budget(epsilon, delta))
    accountant = PLDAccountant(value_discretization_interval=epsilon * 1e-3)
    for part in (sizes, fits, fits):
        accountant.compose(GaussianDpEvent(1 / part.strength))
    reserve = sizes.rounding_epsilon + 2 * fits.rounding_epsilon
    assert accountant.get_delta(epsilon - reserve) * np.exp(reserve / 2) <= delta
    if delta < 0.1:
        assert accountant.get_epsilon(delta) > 0.98 * epsilon


def test_pure_budget_adds_up():
    sizes, fits = split_budget(Budget(2, 0))
    assert sizes.pure and fits.pure and 1.999 < sizes.epsilon + 2 * fits.epsilon <= 2


@pytest.mark.parametrize("room", [2, 4, 9])
def test_a_replaced_row_changes_one_row_in_at_most_two_tables(room):
    rng = np.random.default_rng(0)
    rows, labels = np.arange(1.0, 13)[:, None], np.arange(12) % 3
    priority, slots = rng.permutation(12), rng.permutation(room)

    def contents(rows, labels):
        tables = (class_table(rows, labels == k, priority, slots) for k in range(3))
        return [Counter(np.nan_to_num(table[:, 0])) for table in tables]

    for index, label in itertools.product(range(12), range(4)):
        other_rows, other_labels = rows.copy(), labels.copy()
        other_rows[index], other_labels[index] = 99, label
        pairs = zip(contents(rows, labels), contents(other_rows, other_labels), strict=True)
        changes = [(a - b).total() for a, b in pairs]
        assert max(changes) <= 1 and sum(changes) <= 2


def test_orders_are_uniform():
    keys = jax.random.split(secret_key(jax.random.key(0)), 120)
    counts = Counter(tuple(secret_order(key, 3)) for key in keys)
    assert len(counts) == 6 and stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_capacities_hold_the_class_and_are_mostly_full():
    assert all(need <= capacity(need, 10_000) <= 1.42 * need + 1 for need in range(16, 10_001, 7))
    assert capacity(1e9, 100) == 100 and capacity(0, 5) == 5


def test_bad_public_arguments():
    x, budget = np.zeros((4, 2)), {"epsilon": 1, "delta": 0}
    with pytest.raises(ValueError, match="public list"):
        fit_per_class(x, list("abab"), 2, **budget)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: fit_per_class(x, np.zeros(4), 2, **budget))(x)
    with pytest.raises(TypeError, match="outside jit"):
        jax.vmap(lambda _: fit_per_class(x, np.zeros(4), 2, **budget))(x)


def test_bad_bounds_are_refused_before_the_sizes_are_released(monkeypatch):
    monkeypatch.delattr("dpgauss_jax.estimators.per_class._noisy_sizes")
    with pytest.raises(ValueError, match="reversed"):
        fit_per_class(np.zeros((4, 2)), np.zeros(4), 2, epsilon=1, delta=0, bounds=(1, 0))


def test_classes_fitted_with_no_key_are_not_seeded():
    fits = fit_per_class(np.zeros((4, 2)), np.zeros(4), 2, epsilon=1, delta=0)
    assert [result.privacy.seeded for result in fits.results] == [False, False]
