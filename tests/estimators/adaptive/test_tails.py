"""The laws of the norms, and the radius and loss that are read from a histogram of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.estimators.adaptive import laws
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.radius import squared_radius_for
from dpgauss_jax.estimators.adaptive.tails import Tail
from dpgauss_jax.privacy.door import Noisy

pytestmark = pytest.mark.usefixtures("in_scope")

N, D = 20_000, 5
PROBLEM, GAUSSIAN = Problem(D, N, Bounds.none(D)), Tail.expected(D, D)
SQUARES = stats.chi2(D).ppf((np.arange(N) + 0.5) / N)
HEAVY = D * stats.f(D, 6).ppf((np.arange(N) + 0.5) / N)


def parts_of(squares, knots=GAUSSIAN.knots):
    return np.array([np.interp(squares, knots, tent).mean() for tent in np.eye(len(knots))])


def seen(squares, account, seed=0, problem=PROBLEM):
    counts = N * parts_of(squares) + 10 * np.random.default_rng(seed).normal(size=laws.KNOTS)
    return GAUSSIAN.seen(problem, Noisy(counts, np.float64(10)), account)


@pytest.mark.parametrize("d", [1, 5, 200])
def test_the_laws_are_probabilities_and_the_gaussians_is_chi_square(d):
    found, law = laws.norm_laws(d), stats.chi2(d)
    assert laws.gaussian_tail(d, 1.3 * d) == pytest.approx(law.sf(1.3 * d))
    assert laws.gaussian_quantile(d, 1e-4) == pytest.approx(law.isf(1e-4))
    assert (np.diff(found.knots) > 0).all()
    assert_allclose(found.candidates.sum(axis=1), 1, rtol=1e-6)
    squares = law.ppf((np.arange(2000) + 0.5) / 2000) / d
    assert_allclose(found.gaussian, parts_of(squares, found.knots), atol=1e-3)


def test_a_gaussian_loses_evenly_what_the_integral_says():
    level = GAUSSIAN.knots[np.searchsorted(GAUSSIAN.knots, 8)]
    loss = GAUSSIAN.loss(PROBLEM, level)
    assert loss.even == pytest.approx(stats.chi2(D).expect(lambda s: s - level, lb=level))
    assert loss.heavy == pytest.approx(0, abs=1e-12)


def test_the_loss_from_a_few_far_rows_is_heavy():
    squares = np.where(np.arange(N) % 100 == 0, 1000.0, SQUARES)
    level = GAUSSIAN.knots[np.searchsorted(GAUSSIAN.knots, 20)]
    loss = GAUSSIAN._replace(parts=parts_of(squares)).loss(PROBLEM, level)
    assert loss.even + loss.heavy == pytest.approx(np.maximum(squares - level, 0).mean())
    assert loss.heavy > 50 * loss.even


@pytest.mark.parametrize("part", [0.5, 0.1, 0.01])
def test_levels_are_near_the_quantiles(part):
    assert GAUSSIAN.level_above(part) == pytest.approx(stats.chi2(D).isf(part), rel=0.2)


@pytest.mark.parametrize("squares", [SQUARES, HEAVY, 300 * SQUARES], ids=["normal", "t", "wide"])
def test_noise_at_the_far_knots_does_not_swamp_the_mean_square(squares, account):
    found = [seen(squares, account, seed).bulk_square(PROBLEM) for seed in range(20)]
    assert_allclose(found, squares.mean(), rtol=0.1)


def test_a_far_cluster_is_believed_though_no_law_has_one(account):
    tail = seen(np.where(np.arange(N) % 100 == 0, 1e6, SQUARES), account)
    assert tail.parts[tail.knots > 1e5].sum() == pytest.approx(0.01, rel=0.25)


def test_the_radius_widens_with_the_budget_and_with_the_tail(account):
    small, large = (squared_radius_for(GAUSSIAN, PROBLEM, account, share) for share in (0.001, 0.8))
    assert D < small < large < squared_radius_for(seen(HEAVY, account), PROBLEM, account, 0.8)
    assert 1e-7 < stats.chi2(D).sf(large) < 0.05


def test_a_good_guess_is_kept_and_a_bad_one_is_not(account):
    good = 1.001 * squared_radius_for(GAUSSIAN, PROBLEM, account, 0.8)
    assert squared_radius_for(GAUSSIAN, PROBLEM, account, 0.8, good) == good
    for bad in (good / 10, good * 10):
        assert 0.5 < squared_radius_for(GAUSSIAN, PROBLEM, account, 0.8, bad) / good < 2


def test_declared_outliers_stay_outside_the_radius(account):
    problem = PROBLEM._replace(outlier_rate=0.05)
    tail = seen(np.where(np.arange(N) % 20 == 0, 1e6, SQUARES), account, problem=problem)
    assert stats.chi2(D).isf(1e-3) < squared_radius_for(tail, problem, account, 0.1) < 100
