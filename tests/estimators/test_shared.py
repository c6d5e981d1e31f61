import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.estimators.shared import BudgetExceededError, SharedBudget
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.randomness import secret_key

X, KEY = np.random.default_rng(0).normal(size=(4000, 3)), jax.random.key(0)


class Untouchable:
    def __getattr__(self, name):
        raise AssertionError("the rows were touched") if name == "__array__" else AttributeError


def test_fits_are_charged_until_one_is_refused_unread():
    shared = SharedBudget(4.0, 2e-6)
    first, second = (shared.fit(X, epsilon=2.0, delta=1e-6, key=KEY) for _ in range(2))
    assert first.ok and second.ok and first.privacy.epsilon == 2
    assert first.privacy.seeded
    assert (first.mean != second.mean).all()
    with pytest.raises(BudgetExceededError):
        shared.fit(Untouchable(), epsilon=0.01, delta=0)
    again = SharedBudget(4.0, 2e-6).fit(X, epsilon=2.0, delta=1e-6, key=KEY)
    assert_array_equal(again.mean, first.mean)


def test_each_method_is_charged_what_it_spends_even_if_it_declines():
    shared, few = SharedBudget(10.0, 1e-4, gaussian_share=0.5), X[:5]
    for options in ({}, {"method": "stable"}, {"method": "recursive", "kappa": 2, "radius": 1}):
        assert not shared.fit(few, epsilon=0.5, delta=1e-6, **options).ok
    assert not SharedBudget(1, 0).fit(few, epsilon=1, delta=0, key=secret_key()).privacy.seeded
    adaptive, stable, recursive = shared.charges
    assert adaptive.mu == pytest.approx(Budget(0.5, 1e-6).mu, rel=0.01)
    assert stable.mu is None and stable.budget == Budget(0.5, 1e-6)
    assert recursive.budget == Budget(0.5, 0) and recursive.mu > 0.5


def test_a_mistake_in_public_arguments_is_free_unless_a_source_may_have_been_read():
    shared = SharedBudget(1.0, 0.0)
    for options in ({"outlier_rate": 5}, {"method": "best"}, {"key": 1}, {"typo": 1}):
        with pytest.raises((TypeError, ValueError)):
            shared.fit(X, epsilon=1.0, delta=0, **options)
    assert shared.charges == ()
    with pytest.raises(ValueError, match="outlier_rate"):
        shared.fit(ArrayRows(X), epsilon=1.0, delta=0, outlier_rate=5)
    assert len(shared.charges) == 1


@pytest.mark.parametrize("x", [X, ArrayRows(X)], ids=["array", "source"])
def test_bad_bounds_are_free_and_good_ones_are_used(x):
    shared, options = SharedBudget(2.0, 1e-6), {"epsilon": 2.0, "delta": 1e-6, "columns": [*"abc"]}
    for bounds in ((1, 0), {"a": (0, np.inf)}, {"z": (0, 1)}):
        with pytest.raises(ValueError, match="bounds"):
            shared.fit(x, bounds=bounds, **options)
    assert shared.charges == ()
    assert 20 <= shared.fit(x, bounds={"b": (20, 21)}, key=KEY, **options).mean[1] <= 21


def test_fits_that_cannot_be_counted_are_refused():
    shared = SharedBudget(1.0, 0.0)

    def fit(x=X, key=None):
        return shared.fit(x, epsilon=0.1, delta=0, key=key)

    for attempt in (
        jax.jit(fit),
        lambda: jax.vmap(fit)(X[None]),
        lambda: jax.vmap(lambda _: fit())(np.ones(2)),
        lambda: jax.vmap(lambda _: shared.charge(epsilon=0.1, delta=0).times)(np.ones(2)),
        lambda: jax.vmap(lambda key: fit(key=key))(jax.random.split(KEY)),
    ):
        with pytest.raises(TypeError, match="times"):
            attempt()
    assert shared.charges == ()
