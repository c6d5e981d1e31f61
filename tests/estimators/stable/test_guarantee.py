"""The proved bound on the error, with a first estimate that the adversary chooses."""

import jax
import numpy as np
import pytest
from scipy import stats

from dpgauss_jax.estimators.request import Estimate
from dpgauss_jax.estimators.stable.guarantee import normal_overshoot, square_overshoot
from dpgauss_jax.estimators.stable.method import _refine, plan_for
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.release.status import Status

N, RATE = 40_000, 0.05
GOOD = np.sort(np.random.default_rng(0).normal(size=N))
BAD = int(RATE * N)


@pytest.mark.parametrize("level", [-1.5, 0.0, 0.7, 3.0])
def test_overshoots(level):
    def overshoot(law):
        return law.expect(lambda q: (q - level) ** 2, lb=max(level, law.support()[0]))

    assert normal_overshoot(level) == pytest.approx(overshoot(stats.norm()))
    forms = [stats.chi2(k, loc=-((k / 2) ** 0.5), scale=(2 * k) ** -0.5) for k in (1, 2, 9)]
    assert square_overshoot(level) == pytest.approx(overshoot(forms[0]))
    others = [*forms[1:], stats.laplace(scale=0.5**0.5)]  # a form with both signs
    assert max(map(overshoot, others)) <= square_overshoot(level) + 1e-6


def attacked():
    """Tables whose lowest, most central or most extreme rows were moved."""
    for victims in (np.arange(N), np.argsort(np.abs(GOOD)), np.argsort(-np.abs(GOOD))):
        for places in ([0.0], [2.0], [2.6], [3.5], [-2.6, 2.6], [1e6]):
            x = GOOD.copy()
            x[victims[:BAD]] = np.resize(places, BAD)
            yield x


@pytest.mark.parametrize("target, nearest", [("mean", [0.5, 0]), ("gaussian", [0.2, 0.15])])
def test_no_attack_passes_the_bound_and_some_come_near(target, nearest):
    plan, ratios, declined = plan_for(N, 1, target, Budget(10.0, 1e-6)), [], 0
    for seed, x in enumerate(attacked()):
        # The first estimate is fooled as far as it can be, or is simply wrong.
        for mean, variance in ((x.mean(), x.var()), (0.4, 1.6), (-0.2, 0.7)):
            first = np.array([mean]), np.array([[1.0 if target == "mean" else variance]])
            rough = Estimate(*first, np.asarray(0), np.asarray(np.nan), plan.spending)
            found = _refine(x[:, None], rough, plan, RATE, jax.random.key(seed))
            if found.code == Status.TOO_MANY_OUTLIERS:
                declined += 1
                continue
            limits = found.protection.mean_bound, found.protection.covariance_bound
            errors = np.abs([found.mean[0], found.covariance[0, 0] - 1])
            assert (errors <= limits).all()
            ratios.append(errors / np.maximum(limits, 1e-9))
    assert declined < len(ratios) and (np.max(ratios, axis=0) >= nearest).all()


def test_a_direction_that_rounding_hides_gets_no_bound():
    plan, thin = plan_for(N, 2, "mean", Budget(4.0, 1e-6)), 1 - np.eye(2)[::-1] * 2e-15
    first = Estimate(np.zeros(2), thin, np.asarray(0), np.asarray(np.nan), plan.spending)
    found = _refine(np.stack([GOOD, GOOD], axis=1), first, plan, RATE, jax.random.key(0))
    assert found.protection.mean_bound == np.inf
    assert "if all but 5% of the rows are Gaussian, then with 99%" in found.protection.describe()
