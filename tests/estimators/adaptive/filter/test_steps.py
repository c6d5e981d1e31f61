import numpy as np
import pytest

from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.data.rows import HostRows
from dpgauss_jax.estimators.adaptive.filter.hidden import hidden_bias
from dpgauss_jax.estimators.adaptive.filter.steps import Scene, ascend
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.privacy.statistics import View
from dpgauss_jax.sdp.entropy import joint_features

pytestmark = pytest.mark.usefixtures("in_scope")

N, D = 100_000, 6
PROBLEM = Problem(D, N, Bounds.none(D), 0.05)
Z, REFERENCE = np.random.default_rng(0).normal(size=(2, N, D))


def climbed(z, account):
    """What the steps find in whitened rows, and the full matrix that they never form."""
    z = (z - z.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T))).T
    view, reference = View(np.zeros(D), np.eye(D)), REFERENCE[:20_000].T
    scene = Scene(HostRows(z), PROBLEM, view, np.eye(D), reference, np.zeros(20_000), N)
    features = np.asarray(joint_features(z))
    return ascend(scene, Z[:5].ravel()[: D * (D + 3) // 2], account), features.T @ features / N


def test_the_steps_reach_the_top_eigenvector_of_the_features_second_moment(account):
    z = Z.copy()
    z[: N // 20] *= [2.2, 2.2, 0.2, 0.2, 0.2, 0.2]
    z[: N // 20, :2] *= 3.3 / np.linalg.norm(z[: N // 20, :2], axis=1, keepdims=True)
    z[: N // 20, 0] = np.abs(z[: N // 20, 0])
    found, second = climbed(z, account)
    top = np.linalg.eigvalsh(second)[-1] - 1
    assert found.factor @ second @ found.factor - 1 > 0.6 * top > 0.1
    assert found.account.remaining < account.remaining


def test_on_gaussian_rows_the_excess_that_could_hide_covers_the_true_one(account):
    found, second = climbed(Z, account)
    assert np.abs(np.linalg.eigvalsh(second) - 1).max() < found.excess < 0.2


def test_with_no_noise_what_hides_is_the_pair_of_slabs_with_a_gaussian_kurtosis():
    hidden = hidden_bias(PROBLEM, 1e-9, np.inf)
    distance = np.sqrt(np.roots([1 - 3 * 0.05, -6 + 6 * 0.05, 3 - 3 * 0.05]).max())
    assert hidden.visible_from == pytest.approx(distance, rel=0.02)
    assert hidden.covariance_bias > 0.05 * (distance**2 - 1)


def test_with_no_search_the_radius_alone_limits_the_bias():
    hidden = hidden_bias(PROBLEM._replace(known_covariance=np.eye(D)), np.inf, 5.0)
    assert hidden.visible_from == np.inf and hidden.covariance_bias == 0
    assert 0.05 * 5 < hidden.mean_bias < 0.1 * 5
