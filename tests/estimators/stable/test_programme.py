"""The claimed sensitivities, on neighbours chosen to stretch them."""

import numpy as np
import pytest

from dpgauss_jax.estimators.stable import (
    StableProgramme,
    covariance_sensitivity,
    feature_mean_sensitivity,
    floored_covariance,
    removal_cost,
    removal_cost_sensitivity,
    weighted_feature_mean,
)
from dpgauss_jax.estimators.stable.programme import VARIANCE_FLOOR

N, D = 400, 2
PROGRAMME = StableProgramme(N, D, "gaussian", bound=1.5)


def neighbours(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(N, D)) * rng.choice([0.3, 1, 1.5], D)
    z[: rng.integers(N)] = rng.uniform(0, 2) * rng.normal(size=D)
    edge = 0.999 * PROGRAMME.radius * np.array([np.cos(seed), np.sin(seed)])
    for row in (edge, -edge, edge[::-1], z[1], 0, 1e300, np.nan):
        z[0] = row
        yield z.copy()


@pytest.mark.parametrize("bound", [1.0, 1.5])
def test_neighbours_stay_within_the_claims(bound):
    worst = np.zeros(3)
    for seed in range(12):
        tables = list(neighbours(seed))
        costs = [removal_cost(z, PROGRAMME, np.asarray(bound)) for z in tables]
        means = np.array([weighted_feature_mean(z, PROGRAMME, np.asarray(bound)) for z in tables])
        matrices = np.array([floored_covariance(mean, D) for mean in means])
        ratios = np.linalg.eigvals(np.linalg.solve(matrices[:, None], matrices)).real
        moved = (
            np.ptp(costs) / removal_cost_sensitivity(PROGRAMME),
            np.linalg.norm(means[:, None] - means, axis=-1).max()
            / feature_mean_sensitivity(PROGRAMME, bound),
            np.linalg.norm(ratios - 1, axis=-1).max() / covariance_sensitivity(PROGRAMME, bound),
        )
        worst = np.maximum(worst, moved)
    assert (worst <= 1).all()
    assert (worst > [0.99, 0.1, 0.04]).all(), "the neighbours are too alike to test anything"


def test_the_extremal_pair_nearly_attains_the_sensitivity():
    """Two groups that the constraint can barely tell apart, so that one row tips their weights."""
    n, bound = 20_001, 1.1
    e = (8 * n) ** -0.5
    corners = [[1 + e, 1 - e], [1 + e, e - 1], [e - 1, 1 + e], [e - 1, -1 - e]]
    programme, size = StableProgramme(n, 2, "mean", bound), np.sqrt(bound * (1 + 4 * e))
    tables = [size * np.vstack([np.resize(corners, (n - 1, 2)), row]) for row in np.eye(2)]
    first, second = (weighted_feature_mean(z, programme) for z in tables)
    assert 0.8 < np.linalg.norm(first - second) / feature_mean_sensitivity(programme) <= 1


@pytest.mark.parametrize("d", [5, 36, 50])
def test_more_rows_mean_less_noise(d):
    moves = [feature_mean_sensitivity(StableProgramme(10**k, d, "gaussian")) for k in range(4, 9)]
    assert (np.diff(moves) < 0).all() and moves[2] < 1.5 * np.sqrt(2 / 10**6)


def test_cost_counts_rows_beyond_the_radius():
    z = np.random.default_rng(0).normal(size=(N, D)) * 0.8
    z[:7] = 1.001 * PROGRAMME.radius, 0
    np.testing.assert_allclose(removal_cost(z, PROGRAMME, np.asarray(1.5)), 7, atol=1e-3)


def test_a_bound_outside_the_proved_range_is_pulled_into_it():
    z = next(neighbours(0))
    for outside, inside in ((np.nan, 1.0), (0.0, 1.0), (9.0, 1.5)):
        costs = [removal_cost(z, PROGRAMME, np.asarray(bound)) for bound in (outside, inside)]
        assert costs[0] == costs[1]


def test_floor_raises_only_small_variances():
    mean = np.array([9, 9, -0.9, 0, 0.5]) / 2**0.5
    np.testing.assert_allclose(floored_covariance(mean, D), np.diag([VARIANCE_FLOOR, 1.5]))


def test_bad_descriptions_are_named():
    with pytest.raises(ValueError, match="target"):
        StableProgramme(N, D, "median")
    with pytest.raises(ValueError, match="bound"):
        StableProgramme(N, D, "mean", bound=1)
    with pytest.raises(ValueError, match="shape"):
        removal_cost(np.zeros((N + 1, D)), PROGRAMME)
