import itertools

import numpy as np
import pytest

from dpgauss_jax.relaxations.conic import SolverError, TooLargeError, svec
from dpgauss_jax.relaxations.moments import certify_hypercontractive, certify_subgaussian

# Five Gauss-Hermite nodes a side have the moments of a Gaussian up to degree 9.
NODES, MASSES = np.polynomial.hermite_e.hermegauss(5)
GAUSSIAN = np.array(list(itertools.product(NODES, repeat=2)))
WEIGHTS = np.outer(MASSES, MASSES).ravel()


def sample(seed):
    rng = np.random.default_rng(seed)
    return rng.standard_t(4, size=(25, 2)) @ rng.normal(size=(2, 2)), rng.random(25)


def largest_kurtosis(rows, weights):
    angles = np.linspace(0, np.pi, 20_000)
    centred = rows - np.average(rows, 0, weights)
    whitened = np.linalg.solve(np.linalg.cholesky(np.cov(rows.T, aweights=weights)), centred.T).T
    along = whitened @ [np.cos(angles), np.sin(angles)]
    return np.max(np.average(along**4, 0, weights) / np.average(along**2, 0, weights) ** 2)


def test_gaussian_constants_in_any_coordinates():
    rows = GAUSSIAN @ [[1e6, 1e-6], [3e5, 2e-6]] + [1e9, 0]
    subgaussian = certify_subgaussian(rows, WEIGHTS)
    assert (subgaussian.ratio, subgaussian.constant) == pytest.approx((3, np.sqrt(3) / 2), 1e-5)
    # The fourth central moment of chi-squared on one degree of freedom is 60.
    fourth = certify_hypercontractive(rows, WEIGHTS, order=2)
    assert (fourth.ratio, fourth.constant) == pytest.approx((60, 60**0.25 / 2), 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_in_the_plane_the_certificate_is_the_true_maximum(seed):
    # Every non-negative binary form is a sum of squares.
    rows, weights = sample(seed)
    expected = largest_kurtosis(rows, weights)
    assert certify_subgaussian(rows, weights).ratio == pytest.approx(expected, rel=1e-5)


def test_hypercontractivity_at_order_one_is_an_eigenvalue():
    rows, weights = sample(0)
    certificate = certify_hypercontractive(rows, weights)
    z = (rows - np.average(rows, 0, weights)) @ certificate.whitening
    np.testing.assert_allclose(np.cov(z.T, aweights=weights, ddof=0), np.eye(2), atol=1e-12)
    features = np.cov(svec(z[:, :, None] * z[:, None]).T, aweights=weights, ddof=0)
    assert certificate.constant**2 == pytest.approx(np.linalg.eigvalsh(features)[-1])


def test_the_proof_holds_even_when_the_solver_stops_early():
    rows, weights = sample(1)
    early = {"max_iterations": 1, "tolerance": 1e-15}
    with pytest.raises(SolverError):
        certify_subgaussian(rows, weights, **early)
    certificate = certify_subgaussian(rows, weights, throw=False, **early)
    assert np.linalg.eigvalsh(certificate.gram)[0] > -1e-12
    z = (rows - np.average(rows, 0, weights)) @ certificate.whitening
    for v in np.random.default_rng(0).normal(size=(6, 2)):
        m = np.array([v[0] ** 2, np.sqrt(2) * v[0] * v[1], v[1] ** 2])
        slack = certificate.ratio * (v @ v) ** 2 - np.average((z @ v) ** 4, 0, weights)
        assert m @ certificate.gram @ m == pytest.approx(slack, abs=1e-10)


def test_degenerate_samples():
    rows, weights = sample(2)
    centred = rows[:, 0] - np.average(rows[:, 0], 0, weights)
    kurtosis = np.average(centred**4, 0, weights) / np.average(centred**2, 0, weights) ** 2
    for second in (np.full(25, 0.1), 1e6 + rows[:, 0] / 3):
        flat = np.column_stack([rows[:, 0], second])
        assert certify_subgaussian(flat, weights).ratio == pytest.approx(kurtosis, rel=1e-5)
    assert certify_subgaussian(np.ones((25, 2)), weights).ratio == 0
    weights[0] = 0
    expected = largest_kurtosis(rows, weights)
    rows[0] = 1e300
    assert certify_subgaussian(rows, weights).ratio == pytest.approx(expected, rel=1e-5)


def test_bad_input_names_the_cause():
    with pytest.raises(ValueError, match="non-negative"):
        certify_subgaussian(GAUSSIAN, -WEIGHTS)
    with pytest.raises(ValueError, match="one weight for each"):
        certify_subgaussian(GAUSSIAN, WEIGHTS[1:])
    with pytest.raises(ValueError, match="order"):
        certify_subgaussian(GAUSSIAN, order=0)
    with pytest.raises(TooLargeError, match="Lower the order"):
        certify_hypercontractive(np.zeros((10, 50)), order=2)
