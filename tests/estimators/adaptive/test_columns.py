"""From noisy histograms to the bins that hold rows, and on to each column's centre and spread."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.estimators.adaptive.columns import read_columns
from dpgauss_jax.estimators.adaptive.occupancy import masses
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.window import first_window
from dpgauss_jax.privacy.statistics import Magnitudes

pytestmark = pytest.mark.usefixtures("in_scope")

# The columns are copies of one, so each is a trial with noise of its own.
N, TRIALS = 2000, 40
PROBLEM = Problem(TRIALS, N, Bounds.none(TRIALS))
WINDOW = first_window(PROBLEM.bounds, None, np.float64(16))
EXTENTS = WINDOW.extents(PROBLEM.bounds)
NORMAL = np.random.default_rng(0).normal(size=N)


def parts_of(cells):
    statistic = Magnitudes(WINDOW.start[:1], WINDOW.shift[:1], np.array([True]))
    return statistic.block_sum(cells[:, None], np.ones(N, bool)) / N


def noisy(parts, noise, pure):
    rng, shape = np.random.default_rng(1), WINDOW.prior.shape
    unit = rng.laplace(0, 0.5**0.5, shape) if pure else rng.normal(size=shape)
    return parts + noise * unit, np.full(TRIALS, noise)


def bins(parts, noise, pure=False, problem=PROBLEM):
    return masses(problem, *noisy(parts, noise, pure), WINDOW.prior, EXTENTS, pure)


def columns(cells, noise=0.003, problem=PROBLEM):
    return read_columns(problem, WINDOW, *noisy(parts_of(cells), noise, False), False)


@pytest.mark.parametrize("pure", [False, True])
def test_full_bins_are_certain_and_empty_ones_are_not(pure):
    parts = parts_of(20 + 5 * NORMAL)
    found = bins(parts, 0.01, pure)
    assert found.certain[:, parts > 0.15].all() and not found.certain[:, parts == 0].any()
    assert_allclose(found.weights.sum(axis=1), 1)
    assert np.abs(found.weights - parts).sum(axis=1).mean() < 0.08


def test_the_same_count_is_believed_beside_a_full_bin_and_not_far_from_it():
    full, beside, far = (parts_of(np.full(N, cell)) for cell in (10.0, 20.0, 1e7))
    found = bins(0.86 * full + 0.07 * (beside + far), 0.02)
    assert np.mean(found.seen @ beside > 0) > 0.7 and np.mean(found.seen @ far > 0) < 0.1


def test_declared_outliers_get_no_weight():
    cells = np.where(np.arange(N) < 0.05 * N, 1e6, NORMAL)
    assert (columns(cells).variance > 1e10).all()
    assert (columns(cells, problem=PROBLEM._replace(outlier_rate=0.05)).variance < 2).all()


@pytest.mark.parametrize(("centre", "scale"), [(0, 1), (-3e-4, 2e-4), (5e5, 3e5)])
def test_a_gaussian_column_is_placed_roughly_and_not_called_lumpy(centre, scale):
    found = columns(centre + scale * NORMAL)
    assert_allclose(found.mean, centre, atol=0.25 * scale)
    ratios = np.sqrt(found.variance) / scale
    assert 0.9 < ratios.min() <= np.median(ratios) < 1.3 and ratios.max() < 2
    assert not (found.vague | found.crowded).any() and found.lumpy.mean() < 0.1


def test_an_indicator_has_its_own_moments_and_its_ones_stay_within_reach():
    found = columns(1.0 * (np.arange(N) < 0.1 * N))
    assert_allclose(np.median([found.mean, found.variance], axis=1), [0.1, 0.09], rtol=0.03)
    assert_allclose(np.median(found.reach), 0.81, rtol=0.02)
    assert found.lumpy.all() and not found.crowded.any()


def test_years_call_for_a_closer_look_at_their_octave():
    found = columns(np.round(2000 + 5 * NORMAL))
    assert found.crowded.mean() > 0.9
    assert_allclose(found.span.inner.view(float), 1024)
    assert_allclose(found.span.outer.view(float), 2048)


def test_a_column_that_the_noise_hides_is_vague():
    assert columns(1e5 * NORMAL, noise=0.2).vague.mean() > 0.7


def test_the_spread_is_taken_about_a_known_mean():
    found = columns(np.full(N, 4.0), problem=PROBLEM._replace(known_mean=np.ones(TRIALS)))
    assert_allclose(np.median(found.variance), 9)
