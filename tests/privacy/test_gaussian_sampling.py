import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy import gaussian_sampling
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.gaussian_sampling import (
    gaussian_samples,
    gaussian_sampling_count,
    gaussian_sampling_delta,
    gaussian_sampling_mechanism,
    grid_sampling_count,
    sample_on_grid,
)
from dpgauss_jax.privacy.randomness import draw_cells, normal_from, secret_key

ROOT = np.array([[1e-4, 0, 0], [2, 1, 0], [-3e5, 1e5, 2e5]])
BATCH = np.broadcast_to(ROOT @ ROOT.T, (4000, 3, 3))


def exact_delta(degrees, ratio, epsilon):
    """Between normals in `degrees` dimensions whose variances are `ratio` and 1."""
    edge = (2 * epsilon + degrees * np.log(ratio)) / (ratio - 1)
    tail = stats.chi2(degrees).sf if ratio > 1 else stats.chi2(degrees).cdf
    return tail(edge) - np.exp(epsilon) * tail(edge * ratio)


@pytest.mark.parametrize(
    "sensitivity, epsilon, delta",
    [(0.005, 1, 1e-6), (1e-5, 0.1, 1e-9), (0.02, 0.5, 1e-4), (0.2, 8, 1e-6)],
)
def test_count_against_exact_chi_square_values(sensitivity, epsilon, delta):
    k = gaussian_sampling_count(sensitivity=sensitivity, epsilon=epsilon, delta=delta)

    def worst(k):
        return max(
            exact_delta(k * d, 1 + sign * sensitivity / d**0.5, epsilon)
            for d in (1, 2, 10)
            for sign in (1, -1)
        )

    bound = gaussian_sampling_delta(k, sensitivity=sensitivity, epsilon=epsilon)
    assert worst(k) <= bound <= delta < worst(2 * k)
    assert gaussian_sampling_delta(k + 1, sensitivity=sensitivity, epsilon=epsilon) > delta


@pytest.mark.parametrize("sensitivity", [0.009, 0.005, 1e-4])
def test_tight_count_is_eight_times_the_papers(sensitivity):
    options = {"sensitivity": sensitivity, "epsilon": 1, "delta": 1e-6}
    paper = gaussian_sampling_count(**options, accounting="paper")
    assert paper == int(1 / (8 * sensitivity**2 * np.log(1e6)))
    assert gaussian_sampling_count(**options) >= 8 * paper


def test_counts_outside_the_range():
    assert gaussian_sampling_count(sensitivity=1, epsilon=50, delta=0.1) == 0
    assert gaussian_sampling_count(sensitivity=0.3, epsilon=1, delta=1e-6) == 0
    assert gaussian_sampling_count(sensitivity=0.01, epsilon=1, delta=1e-6, accounting="paper") == 0
    assert gaussian_sampling_count(sensitivity=1e-300, epsilon=1, delta=1e-6) == 2**40
    with pytest.raises(ValueError, match="epsilon <= 1"):
        gaussian_sampling_count(sensitivity=0.01, epsilon=2, delta=1e-6, accounting="paper")
    with pytest.raises(ValueError, match="more rows"):
        gaussian_sampling_mechanism(np.eye(2), 0)


@pytest.mark.parametrize("k", [1, 2, 7, 10**9])
def test_release_is_wishart(k):
    released = gaussian_sampling_mechanism(BATCH, k, key=jax.random.key(k))
    np.testing.assert_array_equal(released, released.mT)
    inverse = np.linalg.inv(ROOT)
    white = k * inverse @ released @ inverse.T
    for v in (np.array([0, 0, 1.0]), np.array([0.6, -0.8, 0])):
        assert stats.kstest(white @ v @ v, stats.chi2(k).cdf).pvalue > 1e-3
    assert stats.kstest(np.trace(white, axis1=1, axis2=2), stats.chi2(3 * k).cdf).pvalue > 1e-3
    assert np.linalg.matrix_rank(white[0], tol=1e-9) == min(k, 3)


def test_samples_have_the_covariance():
    samples = gaussian_samples(BATCH[:2], 5000, key=jax.random.key(0))
    assert samples.shape == (2, 5000, 3)
    white = np.hstack(samples @ np.linalg.inv(ROOT).T)
    np.testing.assert_allclose(white.T @ white / 5000, np.eye(6), atol=0.06)


def test_samples_do_not_show_the_low_bits_of_their_scale():
    # An unrounded sample is a float times the true deviation, which few other deviations can give.
    samples = gaussian_samples([[1.013]], 5000, key=jax.random.key(0))
    other = np.sqrt(1.017)
    fraction, octave = np.frexp(samples / other * other)
    np.testing.assert_array_equal(np.ldexp(np.round(fraction * 2**30), octave - 30), samples)


def test_entries_that_are_not_finite_are_read_as_zero():
    spoilt, clean = np.array([[2, np.inf], [np.nan, 1]]), np.diag([2.0, 1])
    first, second = (
        gaussian_sampling_mechanism(s, 9, key=jax.random.key(0)) for s in (spoilt, clean)
    )
    np.testing.assert_array_equal(first, second)


def test_every_output_is_reachable_from_a_neighbour(monkeypatch):
    # With no rounding, about a third of the outputs could not have come from the neighbour.
    k, variance, neighbour = 3637, 1.013, 1.017
    released = gaussian_sampling_mechanism(np.full((400, 1, 1), variance), k, key=jax.random.key(1))
    logs = np.log(released * k / (2 * neighbour))
    logs = logs + np.spacing(logs) * np.arange(-6, 7)[:, None]
    monkeypatch.setattr(jax.random, "chisquare", lambda *_: 2 * jnp.exp(logs))
    nearest = gaussian_sampling_mechanism(
        np.full((400, 13, 1, 1), neighbour), k, key=jax.random.key(0)
    )
    assert (nearest[..., 0] == released).any(axis=1).all()


def test_grid_release_is_wishart_and_blurred_beyond_its_error():
    covariance = np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.8]])
    k, largest, budget, upper = 4200, 3.0, Budget(1.0, 1e-6), np.triu_indices(3)
    with float64_scope():
        root = gaussian_sampling._root(jnp.asarray(covariance))

        def run(key):
            samples = jax.random.split(key)[0]
            normals = [normal_from(draw_cells(samples, 4 * 4096, block)) for block in (0, 1)]
            return (
                sample_on_grid(covariance, k, largest, budget, key),
                gaussian_sampling._second_moment(root, jnp.int64(k), samples),
                jnp.hstack([block.reshape(4, -1) for block in normals])[:3, :k],
            )

        keys = jax.random.split(secret_key(jax.random.key(0)), 100)
        released, computed, normals = map(np.asarray, jax.lax.map(run, keys))
        error = float(gaussian_sampling._moment_error(3, k, largest))

    np.testing.assert_array_equal(released, released.mT)
    traces = k * np.trace(np.linalg.solve(covariance, released), axis1=1, axis2=2)
    assert stats.kstest(traces, stats.chi2(3 * k).cdf).pvalue > 1e-3
    samples = np.asarray(root, np.longdouble) @ normals
    assert np.abs(computed - samples @ samples.mT / k)[:, *upper].sum(axis=1).max() < error

    # The blur reaches every grid point, and is flat to within the reserve across the error.
    steps = released[:, *upper] / gaussian_sampling._grid_step(3, largest)
    assert (steps % 1 == 0).all()
    assert stats.chisquare(np.bincount((steps % 4).astype(int).ravel())).pvalue > 1e-3
    width = 2 * error / (budget.rounding_epsilon / 2)
    assert 1.8 * width < (released - computed)[:, *upper].std() < min(5 * width, 1e-3 / k**0.5)


def test_grid_count_pays_for_rounding():
    k, reserve = grid_sampling_count(0.005, Budget(1.0, 1e-6)), 2.0**-9
    spent = gaussian_sampling_delta(k, sensitivity=0.005, epsilon=1 - reserve)
    assert k > 0.995 * 3637 and spent * np.exp(reserve / 2) <= 1e-6
