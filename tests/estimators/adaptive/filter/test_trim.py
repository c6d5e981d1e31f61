import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.estimators.adaptive.filter.trim import Trim, refill
from dpgauss_jax.estimators.adaptive.problem import Problem

pytestmark = pytest.mark.usefixtures("in_scope")

Z, REFERENCE = np.random.default_rng(0).normal(size=(2, 3, 40_000))
SQUARES, EMPTY = np.sum(Z**2, axis=0), Trim.empty(3)
BAND = EMPTY.banded(np.eye(3)[0], 1.5, 3.0)


def test_rows_are_removed_from_a_band_and_nowhere_else():
    assert (EMPTY(Z, SQUARES) == 1).all()
    weights = BAND(Z, SQUARES)
    assert (weights[(Z[0] <= 1.5) | (Z[0] >= 3)] == 1).all()
    assert weights[np.abs(Z[0] - 2.25) < 0.6].max() < 1e-4


def test_a_shell_only_narrows_and_a_limit_is_replaced():
    trim = EMPTY.narrowed(1.0, 9.0).narrowed(0.0, 20.0).limited(2.0)
    for found, most in ((trim, 2), (trim.limited(50.0), 9)):
        assert (found(Z, SQUARES) == (np.clip(SQUARES, 1, most) == SQUARES)).all()


def test_bands_remove_the_same_rows_in_new_coordinates():
    mean, root = np.array([0.5, -1, 2]), np.eye(3) + np.tri(3)
    moved = np.linalg.solve(root, Z - mean[:, None])
    assert_allclose(BAND.mapped(mean, root)(moved, SQUARES), BAND(Z, SQUARES), atol=1e-9)


def test_refilling_recovers_the_gaussian_that_was_trimmed():
    z = Z * [[1.1], [0.8], [1]] + 0.1
    weights = BAND(z, SQUARES)
    mean, second = z @ weights / weights.sum(), z * weights @ z.T / weights.sum()
    found = refill(Problem(3, 40_000, Bounds.none(3), 0.1), BAND, mean, second, REFERENCE)
    assert mean[0] < -0.05
    assert_allclose(found.mean, z.mean(axis=1), atol=0.02)
    assert_allclose(found.second, z @ z.T / 40_000, atol=0.04)
    assert found.added == pytest.approx(1 / weights.mean() - 1, rel=0.15)
