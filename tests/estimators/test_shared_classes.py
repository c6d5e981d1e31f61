import jax
import numpy as np
import pytest
from dp_accounting import GaussianDpEvent
from dp_accounting.pld import PLDAccountant
from numpy.testing import assert_allclose, assert_array_equal

from dpgauss_jax import DeclinedError, Result
from dpgauss_jax.data.rows import HostRows
from dpgauss_jax.estimators.discriminant import discriminant
from dpgauss_jax.estimators.per_class import budget_part
from dpgauss_jax.estimators.shared_classes import SHARES
from dpgauss_jax.nn import ClassGaussians
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.class_sums import ClassSums
from dpgauss_jax.privacy.door import tally
from dpgauss_jax.privacy.statistics import View


def fit(x, labels, classes, **options):
    options = {"epsilon": 1.0, "delta": 1e-6, "key": jax.random.key(0), **options}
    return ClassGaussians.fit(x, labels, classes, shared_covariance=True, **options)


def blobs(n, d, classes, spread, rank=None):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0][: rank or d]
    means, labels = spread * rng.normal(size=(classes, len(axes))) @ axes, np.arange(n) % classes
    return means[labels] + rng.normal(size=(n, d)), labels, means


def best_error(x, labels, means):
    return np.mean((x @ means.T - (means**2).sum(1) / 2).argmax(1) != labels)


def test_the_two_runs_compose_to_the_budget():
    parts = [budget_part(Budget(1.0, 1e-6), share) for share in SHARES.values()]
    accountant = PLDAccountant(value_discretization_interval=1e-3)
    for part in parts:
        accountant.compose(GaussianDpEvent(1 / part.strength))
    reserve = sum(part.rounding_epsilon for part in parts)
    assert 0.5e-6 < accountant.get_delta(1 - reserve) * np.exp(reserve / 2) <= 1e-6


@pytest.mark.parametrize("delta", [0.0, 1e-6])
def test_means_and_the_covariance_within_classes_are_found_in_any_units(delta):
    x, labels, means = blobs(30_000, 3, 4, 1.0)
    units = np.array([1e-3, 1, 1e6])
    model = fit(x * units + 5 * units, labels, 4, delta=delta)
    assert_allclose([result.mean / units - 5 for result in model.results], means, atol=0.12)
    assert_allclose(model.results[0].covariance / np.outer(units, units), np.eye(3), atol=0.15)
    assert_allclose(model.sizes, 7500, atol=150)
    assert model.privacy.spent == pytest.approx(SHARES)
    saved = Result.from_json(model.results[2].to_json())
    assert_array_equal(saved.mean, model.results[2].mean)


def test_wide_rows_are_classified():
    x, labels, means = blobs(20_000, 100, 10, 1.5, rank=8)
    model, best = fit(x.astype(np.float32), labels, 10), best_error(x, labels, means)
    assert best_error(x, labels, np.array([result.mean for result in model.results])) < 1.4 * best
    assert np.mean(model.predict(x) != labels) < 3 * best


def test_a_thousand_classes_share_one_matrix():
    x, labels, means = blobs(200_000, 8, 1000, 4.0)
    model = fit(x, labels, 1000, epsilon=4.0)
    assert len({id(result.covariance) for result in model.results}) == 1
    x, labels = x[:2000], labels[:2000]
    assert np.mean(model.predict(x) != labels) < best_error(x, labels, means) + 0.05


def test_a_row_with_another_label_counts_for_nothing_and_an_empty_class_is_declined():
    x, labels, _ = blobs(6000, 3, 3, 1.0)
    labels = np.where(labels == 2, np.resize([-1, 0.5, np.nan, 1e300], 6000), labels)
    model, other = (
        fit(
            np.where((labels % 1 == 0)[:, None] & (abs(labels - 0.5) < 1)[:, None], x, fill),
            labels,
            3,
        )
        for fill in (0, 1e9)
    )
    assert model.ok.tolist() == [True, True, False]
    assert_array_equal(model.results[0].covariance, other.results[0].covariance)
    assert set(model.predict(x).tolist()) == {0, 1}


def test_too_few_rows_raises():
    with pytest.raises(DeclinedError, match="too few"):
        fit(np.zeros((5, 3)), np.zeros(5), 2)


def test_without_noise_the_spread_of_the_means_is_taken_from_the_total():
    means, within = 1e3 * np.array([[1.0, 2], [-1, -2]]), 1e6 * np.array([[2.0, 1], [1, 3]])
    found = discriminant(within + means.T @ means / 2, means, np.full(2, 1e-6), np.full(2, 0.5))
    assert_allclose(found.means, means, rtol=1e-6)
    assert_allclose(found.within, within, rtol=1e-5)
    assert found.ridge == 0


@pytest.mark.parametrize(("label", "euclidean", "l1"), [(0, 2, 2 * 3**0.5), (1, 2, 2 + 2 * 3**0.5)])
def test_the_class_sums_attain_their_sensitivity(label, euclidean, l1):
    statistic = ClassSums(View(np.zeros(3), np.eye(3)), np.ones(()), 2)
    with float64_scope():
        rows = np.array([[9.0, 9, 9, 0]]), np.array([[-9.0, -9, -9, label]])
        first, second = (tally(HostRows(row), statistic)[0] for row in rows)
    change = (first._steps - second._steps) * first.step
    assert np.linalg.norm(change) == pytest.approx(euclidean) == first.bound(False)
    assert np.abs(change).sum() == pytest.approx(l1) and np.abs(change).sum() <= first.bound(True)
