import jax
import mpmath
import numpy as np
import pytest

from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.traced_budget import TracedBudget

EPSILONS = np.concatenate([np.geomspace(1e-9, 1e14, 47), [0.3, 1.0, 1.001, 2.0]])


def traced(epsilons, delta):
    def numbers(epsilon):
        budget = TracedBudget(epsilon, delta)
        return budget.strength, budget.rounding_epsilon, budget.valid

    with jax.enable_x64(True):
        return map(np.asarray, jax.jit(jax.vmap(numbers))(epsilons))


def exact_delta(mu, epsilon):
    with mpmath.workdps(80):
        mu, epsilon = mpmath.mpf(mu), mpmath.mpf(epsilon)
        low, high = -epsilon / mu - mu / 2, -epsilon / mu + mu / 2
        return mpmath.ncdf(high) - mpmath.exp(epsilon) * mpmath.ncdf(low)


@pytest.mark.parametrize("delta", [0.0, 1e-30, 1e-6, 0.3])
def test_a_traced_budget_is_never_stronger_than_the_hosts_and_hardly_weaker(delta):
    strengths, reserves, _ = traced(EPSILONS, delta)
    for epsilon, strength, reserve in zip(EPSILONS, strengths, reserves, strict=True):
        host = Budget(epsilon, delta)
        assert reserve == host.rounding_epsilon and strength <= host.strength
        assert epsilon < 1e-4 or strength > 0.988 * host.strength
        assert not delta or exact_delta(strength, epsilon - reserve) <= delta * (1 - reserve)


def test_an_invalid_epsilon_is_flagged_and_still_gives_finite_numbers():
    strengths, _, valid = traced(np.array([0, -1, np.nan, np.inf, 1e-320, 1]), 1e-6)
    assert valid.tolist() == [False] * 5 + [True] and np.isfinite(strengths).all()
