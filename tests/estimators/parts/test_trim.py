import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.estimators.adaptive.filter.reference import refill
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.parts.trim import Trim

pytestmark = pytest.mark.usefixtures("in_scope")

Z, REFERENCE = np.random.default_rng(0).normal(size=(2, 3, 40_000))
SQUARES, EMPTY = np.sum(Z**2, axis=0), Trim.empty(3, factors=2)
FIRST, PRODUCT = np.zeros((2, 4, 4))
FIRST[0, 1] = FIRST[1, 0] = PRODUCT[2, 3] = PRODUCT[3, 2] = 0.5
CUT = EMPTY.keeping(FIRST, -1e3, 1.5).keeping(PRODUCT, -2.0, 3.0)


def test_rows_are_kept_where_every_score_is_in_its_range():
    assert (EMPTY(Z, SQUARES) == 1).all()
    depth = np.max([Z[0] - 1.5, -2 - Z[1] * Z[2], Z[1] * Z[2] - 3], axis=0)
    weights = CUT(Z, SQUARES)
    assert (weights[depth < 0] == 1).all() and weights[depth > 0.01].max() < 1e-9


def test_a_limit_is_replaced_and_a_full_trim_takes_no_more_cuts():
    assert (EMPTY.limited(2.0).limited(9.0)(Z, SQUARES) == (SQUARES <= 9)).all()
    assert (CUT.keeping(FIRST, 0.0, 1.0)(Z, SQUARES) == CUT(Z, SQUARES)).all()


def test_cuts_remove_the_same_rows_in_new_coordinates():
    mean, root = np.array([0.5, -1, 2]), np.eye(3) + np.tri(3)
    moved = np.linalg.solve(root, Z - mean[:, None])
    assert_allclose(CUT.mapped(mean, root)(moved, SQUARES), CUT(Z, SQUARES), atol=1e-6)


def test_refilling_recovers_the_gaussian_that_was_trimmed():
    z = Z * [[1.1], [0.8], [1]] + 0.1
    weights = CUT(z, SQUARES)
    mean, second = z @ weights / weights.sum(), z * weights @ z.T / weights.sum()
    found = refill(Problem(3, 40_000, Bounds.none(3), 0.1), CUT, mean, second, REFERENCE)
    assert mean[0] < -0.05
    assert_allclose(found.mean, z.mean(axis=1), atol=0.02)
    assert_allclose(found.second, z @ z.T / 40_000, atol=0.04)
    assert found.added == pytest.approx(1 / weights.mean() - 1, rel=0.15)
