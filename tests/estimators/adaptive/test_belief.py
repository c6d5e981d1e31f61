"""How readings change a belief, the answer that it supports, and whether rounds go on."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpgauss_jax.data.bounds import Bounds, checked_bounds
from dpgauss_jax.estimators.adaptive.belief import Belief
from dpgauss_jax.estimators.adaptive.columns import Columns
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.progress import Progress
from dpgauss_jax.estimators.adaptive.reading import Reading
from dpgauss_jax.estimators.adaptive.shape import shape
from dpgauss_jax.estimators.adaptive.tuning import TUNING
from dpgauss_jax.symmetric import smat

pytestmark = pytest.mark.usefixtures("in_scope")

D = 3
PROBLEM = Problem(D, 20_000, Bounds.none(D))
COLUMNS = Columns.unknown(D)._replace(found=np.ones(D), variance=np.ones(D))
MEAN, COVARIANCE = np.array([0.2, -0.1, 0.3]), np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 2]])
THIN = np.array([[1, 1, 0], [1, 1 + 1e-8, 0], [0, 0, 1]])


def folded(belief, covariance, noise, rng=None, mean=MEAN):
    """After a reading of rows with these moments. Without `rng` its noise happens to be zero."""
    whiten, errors = belief.frame.whiten, noise * rng.normal(size=9) if rng else np.zeros(9)
    moments = whiten @ (mean - belief.frame.centre), whiten @ covariance @ whiten.T
    moments = moments[0] + errors[:D], moments[1] + smat(errors[D:])
    reading = Reading(np.float64(20_000), *moments, np.float64(noise), np.float64(noise))
    return belief.fold(PROBLEM, reading, False)


def after(covariance, noise, rounds, columns=COLUMNS, mean=MEAN):
    belief, rng = Belief.from_columns(PROBLEM, columns), np.random.default_rng(0)
    for _ in range(rounds):
        belief = folded(belief, covariance, noise, rng, mean)
    return belief


def believed(belief):
    """The covariance, and the matrix that its noise follows, in the table's units."""
    colour, noise = belief.frame.colour, belief.axes * belief.noise @ belief.axes.T
    return colour @ belief.covariance @ colour.T, colour @ noise @ colour.T


def answered(belief, problem=PROBLEM, columns=COLUMNS):
    found = shape(problem, belief, columns, False)
    return found, found.root @ found.root.T


def test_a_precise_reading_is_adopted_and_whitened():
    belief = after(COVARIANCE, 1e-6, 1)
    assert_allclose(belief.frame.centre, MEAN, atol=1e-5)
    assert_allclose(believed(belief)[0], COVARIANCE, atol=1e-5)
    assert_allclose(belief.covariance, np.eye(D), atol=1e-5)
    assert belief.settled and belief.change == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(("variance", "expected"), [(1.02, 1.004), (9.0, 9.0)])
def test_readings_combine_by_precision_unless_they_contradict(variance, expected):
    belief = Belief.from_columns(PROBLEM, COLUMNS)._replace(noise=np.full(D, 0.01))
    covariance, noise = believed(folded(belief, variance * np.eye(D), 0.02, mean=0))
    assert_allclose(covariance, expected * np.eye(D), atol=1e-4)
    combined = (0.01**-2 + 0.02**-2) ** -0.5 if variance < 2 else 0.02
    assert_allclose(noise, combined * np.eye(D), atol=1e-6)


def test_rounds_bring_a_thin_direction_out_of_the_noise():
    assert not after(THIN, 0.02, 2).settled
    belief = after(THIN, 0.02, 8)
    assert belief.settled
    assert_allclose(belief.frame.whiten @ THIN @ belief.frame.whiten.T, np.eye(D), atol=0.1)


def test_relaxing_changes_the_frame_and_not_what_is_believed():
    belief = after(COVARIANCE, 1e-4, 1)
    assert_allclose(believed(belief.relaxed(1.0)), believed(belief), atol=1e-12)
    undone = [b.frame.correlations()[0][0] for b in (belief, belief.relaxed(1.0))]
    assert undone[0] == pytest.approx(0.1, rel=0.01) and 0.2 < undone[1] < 0.5
    assert_allclose(belief.standardised().frame.correlations()[0], 1)


def test_a_clear_covariance_is_answered_as_it_is():
    found, covariance = answered(after(COVARIANCE, 1e-4, 1))
    assert_allclose(covariance, COVARIANCE, atol=5e-4)
    assert not found.singular and found.clearance > 100


def test_a_hidden_direction_gets_a_variance_of_about_the_noise():
    found, covariance = answered(after(THIN, 0.02, 1))
    assert 0.002 < np.linalg.eigvalsh(covariance)[0] < 0.04
    assert not found.singular and found.clearance < 1


def test_a_direction_that_stays_hidden_however_far_it_is_stretched_is_flat():
    found, covariance = answered(after(np.round(THIN), 0.002, 8))
    assert found.singular and np.linalg.matrix_rank(covariance, tol=1e-14) == D - 1
    assert_allclose(covariance, THIN, atol=0.01)


def test_a_constant_column_is_exact():
    variance, mean = np.array([1.0, 0, 1]), np.array([0, 7.25, 0])
    columns = COLUMNS._replace(mean=mean, variance=variance, reach=(mean**2))
    found, covariance = answered(after(np.diag(variance), 1e-3, 1, columns, mean), columns=columns)
    assert found.singular and found.mean[1] == 7.25 and not covariance[1].any()


def test_no_answer_is_one_that_the_bounds_rule_out():
    problem = PROBLEM._replace(bounds=checked_bounds({0: (0, 1), 1: (0, 50)}, D))
    found, covariance = answered(after(COVARIANCE, 1e-6, 1), problem)
    assert found.mean[1] == 0
    assert_allclose(np.diag(covariance), [0.2 * 0.8, 0, 2], atol=1e-4)


def test_rounds_go_on_while_there_is_something_to_gain_and_budget_to_spare(account):
    start = Progress.start(PROBLEM, after(np.eye(D), 0.01, 2), account)
    settled = start._replace(rounds=np.int64(1))
    hidden = settled._replace(belief=after(THIN, 0.02, 2))
    moving = settled._replace(belief=after(100 * np.eye(D), 0.01, 1))
    spent = dataclasses.replace(account, shares=np.array([1 - TUNING.reserve]))
    assert all(progress.wants_round(PROBLEM) for progress in (start, hidden, moving))
    assert not settled.wants_round(PROBLEM)
    assert not hidden._replace(account=spent).wants_round(PROBLEM)
    assert not hidden.wants_round(PROBLEM._replace(usable=100))


def test_only_rows_that_are_not_gaussian_make_rounds_dearer_and_only_so_far(account):
    moving = Progress.start(PROBLEM, after(100 * np.eye(D), 0.01, 1), account)
    lumpy, pace = PROBLEM._replace(gaussian=np.False_), moving.pace
    assert moving.paced(PROBLEM, pace, np.False_).pace == pace
    assert pace < moving.paced(lumpy, pace, np.False_).pace < TUNING.dear_round_share
    assert moving.paced(lumpy, 0.9, np.False_).pace == TUNING.dear_round_share
