"""Tables as people have them: few rows, mixed columns, and sometimes bounds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dpgauss_jax as dpg
from dpgauss_jax.data.streams import from_batches

NAMES = ["member", "year", "income", "visits", "height"]
BOUNDS = np.array([[0, 1980, 0, 0, 120], [1, 2020, 200_000, 40, 220]])
LOOSE = BOUNDS * [[0], [1000]]


def survey(n, seed=0):
    rng = np.random.default_rng(seed)
    z = 0.6 * rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, 5))
    year, visits = np.round(2000 + 6 * z[:, 1]), rng.poisson(4, n) * (z[:, 3] > 0.3)
    columns = z[:, 0] > 0.4, year, 3e4 * np.exp(z[:, 2] / 2), visits, 170 + 9 * z[:, 4]
    return np.clip(np.stack(columns, axis=1), *BOUNDS)


def fit(x, seed=0, **options):
    return dpg.fit(x, **{"epsilon": 1.0, "delta": 1e-6, "key": jax.random.key(seed), **options})


def errors(result, x):
    """Root-mean-square errors of the means and the covariances, in the columns' deviations."""
    scale = x.std(axis=0)
    mean = (result.mean - x.mean(axis=0)) / scale
    covariance = (result.covariance - np.cov(x.T)) / np.outer(scale, scale)
    return [np.sqrt(np.mean(gap**2)) if result.ok else np.inf for gap in (mean, covariance)]


def trials(n, count=12, **options):
    tables = [survey(n, seed) for seed in range(count)]
    return [(fit(x, seed, **options), x) for seed, x in enumerate(tables)]


def median_errors(found):
    return np.median([errors(*trial) for trial in found], axis=0)


def misses(result, x):
    """Which of the means and the deviations lie outside their 95% bars."""
    bars = result.error_bars(sampling=False)
    gaps = result.mean - x.mean(axis=0), result.std - x.std(axis=0, ddof=1)
    return ~(np.abs(gaps) <= np.array([bars.mean, bars.std]))


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (500, {}),
        (500, {"delta": 0.0, "epsilon": 3.0}),
        (1500, {"delta": 0.0}),
        (200, {"bounds": BOUNDS}),
        (500, {"bounds": BOUNDS, "delta": 0.0}),
    ],
)
def test_scarce_rows_get_a_useful_answer_that_does_not_claim_too_much(n, options):
    found = trials(n, **options)
    answered = [(result, x) for result, x in found if result.ok]
    assert len(answered) >= len(found) - 1
    mean, covariance = median_errors(found)
    assert mean < 0.5 and covariance < 0.5
    # With so few rows that the bounds do much of the work, bars miss more often.
    assert np.mean([misses(*trial) for trial in answered]) < (0.2 if n < 500 else 0.12)
    for result, _ in answered:
        assert result.code == dpg.Status.OK_NOISY
        assert np.linalg.eigvalsh(result.correlation)[0] > 0


def test_five_hundred_rows_are_well_estimated_and_better_with_bounds():
    free, bounded = median_errors(trials(500)), median_errors(trials(500, bounds=BOUNDS))
    assert (free < [0.25, 0.3]).all() and (bounded < free).all()


def test_loose_bounds_cost_little():
    tight, loose = (median_errors(trials(2000, bounds=bounds)) for bounds in (BOUNDS, LOOSE))
    assert (loose < 1.5 * tight).all()


@pytest.mark.parametrize("outlier_rate", [0.0, 0.02])
def test_cells_are_clamped_before_anything_else(outlier_rate):
    x = survey(4000)
    x[::10, 2], x[::7, 4], x[::50, 0] = 1e300, -5, np.nan
    options = {"bounds": BOUNDS, "outlier_rate": outlier_rate}
    result, clamped = fit(x, **options).require_ok(), np.clip(x, *BOUNDS)
    assert_array_equal(result.covariance, fit(clamped, **options).covariance)
    if not outlier_rate:
        assert max(errors(result, clamped[~np.isnan(x[:, 0])])) < 0.1


def test_bounds_apply_to_a_stream():
    x, options = survey(500), {"bounds": {4: (160, 175)}}
    result = fit(from_batches(np.split(x, [1, 300])), **options).require_ok()
    assert_array_equal(result.covariance, fit(x, **options).covariance)
    assert result.std[4] <= 7.5


def test_a_decline_names_the_column_and_its_bounds_are_the_remedy():
    x = survey(1000)
    x[:, 2] = 2.0 ** np.random.default_rng(1).uniform(-25, 25, 1000) * (-1) ** np.arange(1000)
    results = [fit(x, seed, columns=NAMES) for seed in range(8)]
    declines = [result for result in results if not result.ok]
    assert {result.unlocated for result in declines} == {("income",)}
    result = declines[0]
    assert result.code == dpg.Status.NOT_LOCATED
    assert "income" in result.status and "bounds" in result.status
    assert np.isnan(result.mean).all() and result.rows_needed > 1000
    result = fit(x, columns=NAMES, bounds={"income": (-1, 1)})
    assert result.ok and result.unlocated == ()


@pytest.mark.parametrize("sigma", [1.0, 1.5])
def test_bars_cover_a_lognormal_columns_mean(sigma):
    missed, widths = [], []
    for seed in range(20):
        x = np.random.default_rng(seed).normal(size=(6000, 3))
        x[:, 0] = np.exp(sigma * x[:, 0])
        result = fit(x, seed).require_ok()
        missed.append(misses(result, x)[0, 0])
        widths.append(result.error_bars(sampling=False).mean[0] / x[:, 0].std())
    assert sum(missed) <= 3 and np.median(widths) < 0.15


def test_sixty_ones_in_six_thousand_rows_are_seen():
    x = np.random.default_rng(0).normal(size=(6000, 3))
    x[:, 1] = np.arange(6000) % 100 == 0
    results = [fit(x, seed).require_ok() for seed in range(10)]
    assert all(0 < result.error_bars(sampling=False).mean[1] < 0.015 for result in results)
    assert sum(result.std[1] == pytest.approx(0.0995, rel=0.3) for result in results) >= 9
    assert np.mean([misses(result, x)[:, 1] for result in results]) <= 0.15


@pytest.mark.parametrize("broken", [1, 5, 30])
def test_a_few_rows_that_break_a_collinearity_do_no_harm(broken):
    x = np.random.default_rng(0).normal(size=(20_000, 4))
    x[broken:, 3] = x[broken:, 0] + x[broken:, 1]
    assert np.max([errors(fit(x, seed), x) for seed in range(6)]) < 0.05


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_a_table_with_no_complete_row_is_declined_as_such(bounds):
    codes = {int(fit(np.full((20_000, 2), np.nan), seed, bounds=bounds).code) for seed in range(8)}
    assert codes == {dpg.Status.TOO_FEW_COMPLETE_ROWS}
