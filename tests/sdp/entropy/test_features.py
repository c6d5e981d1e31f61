import itertools
from fractions import Fraction

import jax
import numpy as np

from dpgauss_jax.sdp.entropy import covariance_features, entropy_weights, joint_features
from dpgauss_jax.sdp.entropy.features import factor_form, feature_sum


def test_features_are_orthonormal_under_the_standard_normal():
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    points = np.array(list(itertools.product(nodes, repeat=3)))
    mass = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), axis=1)
    with jax.enable_x64(True):
        f = np.asarray(jax.jit(joint_features)(points))
    np.testing.assert_allclose(mass @ f, 0, atol=1e-14)
    np.testing.assert_allclose((f.T * mass) @ f, np.eye(9), atol=1e-14)


def test_a_square_near_one_keeps_its_relative_accuracy():
    z = 1 + 3.3e-9
    with jax.enable_x64(True):
        feature = float(jax.jit(covariance_features)(np.array([z]))[0])
    np.testing.assert_allclose(feature * 2**0.5, float(Fraction(z) ** 2 - 1), rtol=1e-15)


def test_weights_are_one_up_to_the_tilt():
    weights = entropy_weights(np.array([0, 1, 3, np.inf], np.float32), 1.0)
    np.testing.assert_allclose(weights, [1, 1, np.exp(-2), 0], rtol=1e-6)


def test_forms_and_moments_give_what_the_features_would():
    rng = np.random.default_rng(0)
    z, factor, weights = rng.normal(size=(7, 4)), rng.normal(size=14), rng.normal(size=7)
    lifted = np.column_stack([np.ones(7), z])
    with jax.enable_x64(True):
        f = np.asarray(joint_features(z))
    np.testing.assert_allclose(np.sum(lifted @ factor_form(factor) * lifted, axis=1), f @ factor)
    np.testing.assert_allclose(feature_sum(lifted.T * weights @ lifted), weights @ f)
