import math

import jax
import numpy as np
import pytest

from dpgauss_jax.audit import checks
from dpgauss_jax.audit.catalogue import replays
from dpgauss_jax.audit.replay import replay
from dpgauss_jax.data.rows import HostRows
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import Count

CHECKS = {(check.group, check.name): check for check in checks()}
FULL, SPOILT = np.zeros((9, 1)), np.array([[np.nan]] + [[0.0]] * 8)


@pytest.mark.parametrize("name", replays.SETUPS)
def test_every_kind_of_fit_stays_within_its_budget_and_its_planted_bug_does_not(name):
    found = CHECKS["replays", name].run()
    # The stable method's noise allows for a far worse table than this one.
    assert (0.05 if name == "stable" else 0.25) * found.allowed < found.loss <= found.allowed
    assert CHECKS["planted", f"{replays.SETUPS[name].bug.name}, in {name}"].run().violated


def two_counts(budget, reuse=False, peek=False, static=False):
    def run(x):
        with float64_scope():
            account = Account.open(budget, jax.random.key(0), ("count",))
            first, after = account.measure(HostRows(x), Count(), 0.36, "count")
            second, _ = (account if reuse else after).measure(HostRows(x), Count(), 0.25, "count")
        name = str(x[0]) if static else "count"
        return {name: first.value}, second.value + (np.isnan(x).sum() if peek else 0)

    return replay(run, FULL, SPOILT, budget)


def test_the_loss_is_the_closed_form_for_two_counts():
    assert two_counts(Budget(2, 0)).loss == pytest.approx(2 * 0.61, rel=3e-3)
    budget = Budget(2, 1e-6)
    assert two_counts(budget).loss == pytest.approx(budget.mu * math.sqrt(0.61), rel=3e-3)


@pytest.mark.parametrize("fault", ["reuse", "peek", "static"])
def test_shared_noise_or_a_look_outside_the_door_is_an_infinite_loss(fault):
    assert two_counts(Budget(2, 0), **{fault: True}).loss == math.inf
