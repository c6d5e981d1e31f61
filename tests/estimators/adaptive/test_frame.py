import numpy as np
from numpy.testing import assert_allclose

from dpgauss_jax.estimators.adaptive.frame import Frame

CORRELATION = np.array([[1, 0.9, 0.2], [0.9, 1, 0.1], [0.2, 0.1, 1]])
SCALES, CENTRE = np.array([1e-60, 1, 1e60]), np.array([0.0, 2, 3])
COVARIANCE = CORRELATION * np.outer(SCALES, SCALES)
FRAME = Frame.whitening(CENTRE, COVARIANCE, None)


def test_a_covariance_is_whitened_whatever_its_units():
    assert_allclose(FRAME.whiten @ COVARIANCE @ FRAME.whiten.T, np.eye(3), atol=1e-12)
    assert_allclose(FRAME.colour @ FRAME.colour.T, COVARIANCE)
    assert_allclose(FRAME.squared_scales, SCALES**2)
    assert_allclose(FRAME.correlations()[0], np.linalg.eigvalsh(CORRELATION))


def test_a_moved_frame_sees_the_same_row_in_the_new_coordinates():
    rng = np.random.default_rng(0)
    z, mean, forward = rng.normal(size=3), rng.normal(size=3), rng.normal(size=(3, 3))
    row, moved = CENTRE + FRAME.colour @ z, FRAME.moved(mean, forward, np.linalg.inv(forward))
    assert_allclose(moved.whiten @ (row - moved.centre), forward @ (z - mean))
    assert_allclose(moved.centre + moved.colour @ forward @ (z - mean), row)


def test_padding_lifts_a_column_to_its_floor_and_leaves_flat_directions_flat():
    frame = Frame.standardising(CENTRE, np.ones(3), np.array([5.0, 0, 0.5]), None)
    covariance = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    padded = covariance + frame.padding(covariance, 1e-9 * np.eye(3))
    assert_allclose(padded, [[5, 5, 0], [5, 5, 0], [0, 0, 1]], atol=1e-6)
