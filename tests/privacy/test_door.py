import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats

from dpgauss_jax.audit.catalogue.statistics import door_statistics
from dpgauss_jax.data.rows import ArrayRows, HostRows
from dpgauss_jax.precision import float64_scope, in_float64
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account, Portion, Sensitivity, as_total, screen, tally
from dpgauss_jax.privacy.noise import CubeNoise, LaplaceNoise, WishartNoise
from dpgauss_jax.privacy.randomness import secret_key
from dpgauss_jax.privacy.statistics import Moments, TailCounts, VectorSum, View
from dpgauss_jax.symmetric import smat

KEY, STEPS, SIZE = secret_key(jax.random.key(0)), ("first", "second"), 4000
PURE, APPROXIMATE = Budget(1.0, 0.0), Budget(1.0, 1e-6)
ROWS = np.random.default_rng(0).normal(size=(50, 3))
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
# No row exceeds a level, so a release is all noise.
NOTHING = TailCounts(View(np.zeros(1), np.eye(1)), np.ones(SIZE))


@in_float64
def spend(account, x, shares):
    def step(account, inputs):
        noisy, account = account.measure(ArrayRows(x), NOTHING, *inputs)
        return account, noisy

    account, noisy = jax.lax.scan(step, account, (shares, jnp.arange(len(shares))))
    return account.shares, noisy


def released(budget, shares, fill=0.0):
    account = Account.open(budget, KEY, STEPS)
    return spend(account, np.full((2, 1), fill), np.asarray(shares, float))


@pytest.mark.parametrize("fill", [0.0, np.nan, 1e308])
def test_noise_follows_the_share_whatever_the_table_holds(fill):
    shares = np.array([0.1, 0.2, 0.3, 0.4])
    _, noisy = released(APPROXIMATE, shares, fill)
    expected = math.sqrt(SIZE) / (APPROXIMATE.strength * np.sqrt(shares))
    assert_allclose(noisy.deviation, expected, rtol=1e-5)
    standard = noisy.value / expected[:, None]
    assert all(stats.kstest(step, "norm").pvalue > 1e-3 for step in standard)


@pytest.mark.parametrize("budget", [PURE, APPROXIMATE])
def test_numpy_releases_and_charges_what_jax_does(budget):
    shares = [0.1, 0.2, 0.9, 0.4]
    spent, expected = released(budget, shares)
    account = Account.open(budget, KEY, STEPS)
    for step, share in enumerate(shares):
        with float64_scope():
            noisy, account = account.measure(HostRows(np.zeros((2, 1))), NOTHING, share, step)
        assert isinstance(noisy.value, np.ndarray)
        assert_allclose(noisy.value, expected.value[step], rtol=1e-9, atol=1e-8)
    assert_allclose(account.shares, spent)


def test_pure_noise_follows_the_share():
    shares = np.array([0.1, 0.2, 0.3, 0.4])
    _, noisy = released(PURE, shares)
    # The largest entry is Gamma(SIZE), which is within 5% of SIZE. The blur adds a little.
    assert_allclose(np.abs(noisy.value).max(axis=1) * shares / SIZE, 1.05, atol=0.1)


@pytest.mark.parametrize("budget", [PURE, APPROXIMATE])
def test_noise_is_independent_across_steps(budget):
    values = released(budget, [0.2] * 4)[1].value
    for transformed in (values, np.abs(values)):
        assert np.abs(np.corrcoef(transformed) - np.eye(4)).max() < 4 / math.sqrt(SIZE)


@seeded
@given(
    shares=arrays(float, 4, elements=st.floats() | st.floats(0, 1)),
    fill=st.floats(),
    budget=st.sampled_from([PURE, APPROXIMATE]),
)
def test_no_requests_overspend_and_no_noise_is_less_than_was_paid_for(shares, fill, budget):
    spent, noisy = released(budget, shares, fill)
    assert (spent >= 0).all() and spent.sum() <= 1
    answered = ~np.isnan(noisy.value).all(axis=1)
    unit = CubeNoise(SIZE).deviation if budget.pure else math.sqrt(SIZE)
    implied = (unit / (noisy.deviation[answered] * budget.strength)) ** (1 if budget.pure else 2)
    assert implied.sum() <= spent.sum()


def test_portions_add_up_to_the_budget_and_a_whole_value_is_clipped():
    for budget, power in ((PURE, 1), (APPROXIMATE, 2)):
        parts = [Portion(budget, share) for share in (0.25, 0.75)]
        assert_allclose(sum(part.strength**power for part in parts), budget.strength**power)
        assert_allclose(sum(part.rounding_epsilon for part in parts), budget.rounding_epsilon)
    total = as_total(np.array([0.3, 1e30]), 2, Sensitivity(1e-6, LaplaceNoise(2), 1e-6))
    with float64_scope():
        noisy, _ = Account.open(parts[0], KEY, STEPS).release(total, 1.0, "first")
    assert_allclose(noisy.value, [0.3, 2], atol=1e-4)
    assert_allclose(noisy.deviation, 2e-6 / APPROXIMATE.strength, rtol=0.01)


def test_an_empty_account_answers_nan_and_charges_the_named_steps():
    spent, noisy = released(APPROXIMATE, [0.7, 0.7, 0.7, 0.1])
    assert_allclose(spent, [0.7, 0.3], atol=1e-8)
    assert np.isnan(noisy.value).all(axis=1).tolist() == [False, False, True, True]


def summed(rows, statistics):
    return [(t._steps, t.step, t.bound(False), t.bound(True)) for t in tally(rows, *statistics)]


@in_float64
def jax_totals(x, statistics):
    return summed(ArrayRows(x), statistics)


def numpy_totals(x, statistics):
    with float64_scope():
        return summed(HostRows(x), statistics)


each_library = pytest.mark.parametrize("totals", [jax_totals, numpy_totals])


def assert_within_sensitivity(totals, first, second, statistics):
    for statistic, a, b in zip(
        statistics, totals(first, statistics), totals(second, statistics), strict=True
    ):
        change, noise = (a[0] - b[0]) * a[1], statistic.sensitivity.noise
        assert np.linalg.norm(change) <= a[2]
        if isinstance(noise, WishartNoise):
            assert np.linalg.norm(smat(change), "nuc") <= a[3]
        else:
            order = {LaplaceNoise: 1, CubeNoise: np.inf}.get(type(noise), 2)
            assert np.linalg.norm(change, order) <= a[3]


STATISTICS = tuple(s for name, s in door_statistics().items() if name != "class sizes")
numbers = st.floats() | st.floats(-5, 5) | st.sampled_from([1e-170, 1e150, 1e155, 5e-324])


@each_library
@seeded
@given(pair=arrays(float, (2, 3), elements=numbers), factors=st.lists(numbers, max_size=3))
def test_any_rows_and_any_public_values_stay_within_the_sensitivity(totals, pair, factors):
    leaves, structure = jax.tree.flatten(STATISTICS)
    with np.errstate(all="ignore"):
        for start, factor in enumerate(factors):
            leaves[start::3] = [
                np.asarray(leaf * factor) if leaf.dtype == float else leaf
                for leaf in leaves[start::3]
            ]
    tables = (np.vstack([row, ROWS]) for row in pair)
    assert_within_sensitivity(totals, *tables, jax.tree.unflatten(structure, leaves))


def moments(scale=1.0, radius=1.0):
    view = View(np.zeros(3), scale * np.eye(3))
    return Moments(view, np.asarray(radius), np.asarray(0.1)), VectorSum(view, np.asarray(radius))


@each_library
@pytest.mark.parametrize(
    ("cell", "scale", "radius"),
    [(1e150, 1e10, 1.0), (1e200, 1.0, 1.0), (1e-170, 1.0, 1e-200), (1e-162, 1.0, 0.0)],
)
def test_squared_norms_that_overflow_or_underflow_do_not_escape_clipping(
    totals, cell, scale, radius
):
    tables = (np.vstack([cell * row, 0 * ROWS]) for row in np.eye(3)[:2])
    assert_within_sensitivity(totals, *tables, moments(scale, radius))


@each_library
def test_float32_rows_are_summed_without_float32_rounding(totals):
    first = np.full((300_000, 3), 0.7, np.float32)
    second = first.copy()
    first[0], second[0] = [9, 0, 0], [-9, 0, 0]
    assert_within_sensitivity(totals, first, second, moments(radius=2.0))
    steps, step, *_ = totals(first, moments(radius=2.0))[1]
    exact = (len(first) - 1) * float(np.float32(0.7)) / 2
    assert_allclose(steps[1:] * step, [exact + 1, exact, exact], rtol=0, atol=1e-6)
    assert abs(np.cumsum(first[1:, 1] / 2)[-1] - exact) > 2  # as a float32 total would be


def test_a_row_counts_only_if_its_squares_are_far_from_overflow():
    rows = np.array([[0, np.nextafter(2.0**500, 0)], [0, 2.0**500], [-1e300, 0], [np.nan, 0]])
    block, valid = screen(rows)
    assert valid.tolist() == [True, False, False, False]
    assert_allclose(block, [rows[0], *np.zeros((3, 2))])
