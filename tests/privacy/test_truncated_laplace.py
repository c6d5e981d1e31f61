import jax
import numpy as np
import pytest
from scipy import stats

from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.truncated_laplace import (
    passes_threshold,
    truncated_laplace,
    truncated_laplace_margin,
    truncated_laplace_mechanism,
    truncated_laplace_parameters,
)


def law(location, scale):
    """The distribution function, from SciPy's untruncated one."""
    laplace = stats.laplace(location, scale)
    return lambda y: laplace.cdf(np.minimum(y, 0)) / laplace.cdf(0)


@pytest.mark.parametrize("location, scale", [(-0.5, 2.0), (-30.0, 2.0)])
def test_draws_follow_the_law(location, scale):
    draws = truncated_laplace(jax.random.key(0), location, scale, (20_000,))
    assert draws.max() <= 0
    assert stats.kstest(draws, law(location, scale)).pvalue > 1e-3


@pytest.mark.parametrize("epsilon, delta", [(0.1, 1e-3), (1.0, 1e-6), (5.0, 0.1)])
def test_hockey_stick_divergence_is_within_delta(epsilon, delta):
    cdf = law(*truncated_laplace_parameters(sensitivity=2, epsilon=epsilon, delta=delta))
    edges = np.arange(-400, 3, 1 / 64)
    p, q = np.diff(cdf(edges)), np.diff(cdf(edges - 2))
    worst = max(np.maximum(a - np.exp(epsilon) * b, 0).sum() for a, b in ((p, q), (q, p)))
    assert delta / 25 < worst <= delta


def test_mechanism_and_margin():
    options = {"sensitivity": 3.0, "epsilon": 0.5, "delta": 1e-4}
    cdf = law(*truncated_laplace_parameters(**options))
    keys = jax.random.split(jax.random.key(1), 4000)
    noisy = jax.vmap(lambda key: truncated_laplace_mechanism(7.0, key=key, **options))(keys)
    assert stats.kstest(np.asarray(noisy) - 7, cdf).pvalue > 1e-3
    np.testing.assert_allclose(cdf(-truncated_laplace_margin(0.01, **options)), 0.01)


@pytest.mark.parametrize("epsilon, delta", [(1e-3, 0.9), (1.0, 1e-300), (1e6, 1e-6)])
def test_the_mechanism_keeps_its_law_at_extreme_budgets(epsilon, delta):
    options = {"sensitivity": 3.0, "epsilon": epsilon, "delta": delta}
    keys = jax.random.split(jax.random.key(1), 4000)
    noisy = jax.vmap(lambda key: truncated_laplace_mechanism(0.0, key=key, **options))(keys)
    location, scale = truncated_laplace_parameters(**options)
    assert noisy.max() < 0 and np.mean(noisy > -3) <= delta
    # The grid may deepen the noise by 0.3%, which is a whole scale when delta is tiny.
    fits = [stats.kstest(noisy, law(location * k, scale)) for k in np.linspace(1, 1.003, 61)]
    assert min(fit.statistic for fit in fits) < 0.06


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="cannot give pure DP"):
        truncated_laplace_mechanism(0.0, sensitivity=1, epsilon=1, delta=0)
    with pytest.raises(ValueError, match="one number"):
        truncated_laplace_mechanism([0, 1], sensitivity=1, epsilon=1, delta=1e-6)
    with pytest.raises(ValueError, match="location"):
        truncated_laplace(None, 1.0, 1.0)


def test_chance_of_passing_a_threshold():
    values = np.array([np.nan, 4.999, 5, 8, 11, 14, 20, 1e30], np.float32)
    keys = jax.random.split(jax.random.key(2), 4000)

    def passes(key):
        return jax.vmap(lambda v: passes_threshold(v, 5.0, 2.0, Budget(1.0, 0.1), key))(values)

    chances = np.mean(jax.vmap(passes)(keys), axis=0)
    assert chances[0] == chances[1] == 0 and chances[-1] == 1
    expected = 1 - law(-2 * (1 + np.log(10)), 2)(5 - values[2:])
    np.testing.assert_allclose(chances[2:], expected, atol=0.025)
