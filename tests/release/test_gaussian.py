import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dpgauss_jax.release.gaussian import Gaussian
from dpgauss_jax.synthetic import draw, random_gaussian

TRUTH = random_gaussian(0, 4)
ROWS = draw(1, TRUTH, 6)


def test_agrees_with_scipy_and_numpy():
    inverse = np.linalg.inv(TRUTH.covariance)
    centred = ROWS - TRUTH.mean
    reference = stats.multivariate_normal(TRUTH.mean, TRUTH.covariance)
    assert_allclose(TRUTH.log_prob(ROWS), reference.logpdf(ROWS))
    assert_allclose(TRUTH.log_prob(ROWS[0]), reference.logpdf(ROWS[0]))
    assert_allclose(TRUTH.precision, inverse)
    assert_allclose(TRUTH.mahalanobis(ROWS) ** 2, ((centred @ inverse) * centred).sum(1))
    assert_allclose(TRUTH.correlation * np.outer(TRUTH.std, TRUTH.std), TRUTH.covariance)
    assert_allclose(TRUTH.unwhiten(TRUTH.whiten(ROWS)), ROWS)


def test_units_change_nothing():
    units = np.array([1e-120, 1.0, 1e9, 1e130])
    scaled = Gaussian(TRUTH.mean * units, TRUTH.covariance * np.outer(units, units))
    assert_allclose(scaled.whiten(ROWS * units), TRUTH.whiten(ROWS))
    assert_allclose(scaled.log_prob(ROWS * units), TRUTH.log_prob(ROWS) - np.log(units).sum())


@pytest.mark.parametrize("variance", [1e-8, 1e8])
def test_determinant_of_many_columns_does_not_overflow(variance):
    wide = Gaussian(np.zeros(150), variance * np.eye(150))
    assert_allclose(wide.log_prob(np.zeros(150)), -75 * np.log(2 * np.pi * variance))


def test_constant_and_collinear_columns():
    x = np.column_stack([draw(2, TRUTH, 500), np.full(500, 7.0), np.zeros(500)])
    x[:, 5] = 3 * x[:, 0] - x[:, 1]
    singular = Gaussian(x.mean(0), np.cov(x.T))
    reference = stats.multivariate_normal(singular.mean, singular.covariance, allow_singular=True)
    assert_allclose(singular.log_prob(x), reference.logpdf(x))
    assert_allclose(np.linalg.eigvalsh(np.cov(singular.whiten(x).T)), [0, 0, 1, 1, 1, 1], atol=1e-9)
    assert_allclose(singular.correlation[4], np.eye(6)[4])
    drawn = singular.sample(50, key=jax.random.key(0))
    assert (drawn[:, 4] == 7).all()
    assert_allclose(drawn[:, 5], 3 * drawn[:, 0] - drawn[:, 1], atol=1e-9)


def test_huge_offset_keeps_its_digits():
    far = Gaussian([1e12 + 0.25], [[1.0]])
    assert far.whiten([1e12 + 1.25]) == 1
    assert abs(far.sample(2000, key=jax.random.key(0)).std() - 1) < 0.1
    near = Gaussian([2.0**24 + 0.5], [[1.0]])
    assert jax.jit(lambda x: near.whiten(x))(jnp.array([2.0**24 + 2])) == 1.5


def test_samples_have_the_moments_and_fresh_ones_differ():
    white = TRUTH.whiten(TRUTH.sample(20_000, key=jax.random.key(1)))
    assert_allclose(white.T @ white / len(white), np.eye(4), atol=0.04)
    assert not np.array_equal(TRUTH.sample(2), TRUTH.sample(2))
    with pytest.raises(ValueError, match="key"):
        jax.jit(lambda: TRUTH.sample(2))()
    with pytest.raises(ValueError, match="key"):
        jax.vmap(lambda _: TRUTH.sample(2))(np.ones(2))


def test_gradients_in_the_rows():
    expected = -(ROWS[0] - TRUTH.mean) @ TRUTH.precision
    row = jnp.asarray(ROWS[0])
    assert_allclose(jax.grad(lambda x: TRUTH.log_prob(x))(row), expected, rtol=1e-3)
    traced = jax.jit(jax.grad(Gaussian.log_prob, argnums=1))
    assert_allclose(traced(TRUTH, row), expected, rtol=1e-3)
    standard = Gaussian(np.zeros(4), np.eye(4))
    assert_allclose(jax.grad(lambda x: standard.mahalanobis(x))(jnp.zeros(4)), 0)


def test_batches_and_declined_members():
    declined = Gaussian(np.full(4, np.nan), np.full((4, 4), np.nan))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), TRUTH, declined)
    for scores in (batch.log_prob(ROWS), jax.jit(Gaussian.log_prob)(batch, ROWS)):
        assert_allclose(scores[0], TRUTH.log_prob(ROWS), rtol=1e-4)
        assert np.isnan(scores[1]).all()
    assert batch.mahalanobis(ROWS[0]).shape == (2,)
    assert batch.sample(2).shape == (2, 2, 4)
    assert np.isnan(declined.correlation).all() and np.isnan(declined.precision).all()


def test_bad_rows_give_nan_or_infinity_without_a_warning():
    rows = np.array([[np.nan, 0, 0, 0], [np.inf, -np.inf, 0, 0], [1e308, 0, 0, 0]])
    assert not np.isfinite(TRUTH.log_prob(rows)).any()
    assert not np.isfinite(TRUTH.mahalanobis(rows)).any()


def test_wrong_shapes_and_types_are_named():
    with pytest.raises(ValueError, match=r"\(2,\) and \(3, 3\)"):
        Gaussian(np.zeros(2), np.eye(3))
    with pytest.raises(ValueError, match="4 columns"):
        TRUTH.whiten(np.zeros((4, 1)))
    with pytest.raises(TypeError, match="real numbers"):
        TRUTH.whiten(np.zeros(4, complex))
