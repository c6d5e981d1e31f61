import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution
from scipy import special, stats

from dpgauss_jax.precision import float64_scope, in_float64
from dpgauss_jax.privacy import choice, grid
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.calibration import calibrate
from dpgauss_jax.privacy.mechanisms import (
    _WishartTriangle,
    exponential_mechanism,
    gaussian_mechanism,
    gaussian_sigma,
    k_norm_mechanism,
    laplace_mechanism,
    wishart_mechanism,
)
from dpgauss_jax.privacy.noise import BallNoise, GaussianNoise, LaplaceNoise
from dpgauss_jax.privacy.randomness import Cells
from dpgauss_jax.privacy.truncated_laplace import truncated_laplace_mechanism
from dpgauss_jax.symmetric import triangle

KEYS = jax.random.split(jax.random.key(0), 5000)
VALUE, CLAIM = np.array([[1.0, 5.0], [-3.0, 2.0]]), {"sensitivity": 3.0, "epsilon": 0.5}


def outputs(mechanism, value, **options):
    run = jax.jit(jax.vmap(lambda key: mechanism(value, key=key, **CLAIM, **options)))
    return np.asarray(run(KEYS))


def agrees(values, law):
    return stats.kstest(values.ravel(), law.cdf).pvalue > 1e-3


def test_gaussian_noise_is_what_dp_accounting_asks_for():
    sigma = gaussian_sigma(**CLAIM, delta=1e-5)
    pld = privacy_loss_distribution.from_gaussian_mechanism(sigma, sensitivity=3.0)
    assert pld.get_epsilon_for_delta(1e-5) == pytest.approx(0.5, rel=1e-4)
    assert agrees(outputs(gaussian_mechanism, VALUE, delta=1e-5) - VALUE, stats.norm(0, sigma))


def test_gaussian_sigma_counts_the_blur_where_it_is_large():
    options, size = {"sensitivity": 1.0, "epsilon": 1e-6, "delta": 1e-12}, 20_000
    noise = gaussian_mechanism(np.zeros(size), key=KEYS[0], **options)
    sigma = gaussian_sigma(**options, size=size)
    assert sigma > 1.1 * gaussian_sigma(**options)
    assert noise.std() == pytest.approx(sigma, rel=0.03)
    assert len(np.unique(noise)) > 0.9 * size  # no block repeats another's noise


@pytest.mark.parametrize(
    ("law", "delta", "extras"),
    [
        (GaussianNoise(10**6), 1e-6, (1.5e-4, 0.003)),
        (LaplaceNoise(10**6), 0, (7e-4, 0.014)),
        (BallNoise(10**4), 0, (1e-4, 0.002)),
        (BallNoise(10**5), 0, (5e-4, 0.008)),
        (_WishartTriangle(triangle(141)), 0, (1.4e-4, 0.002)),
        (_WishartTriangle(triangle(447)), 0, (8e-4, 0.015)),
    ],
)
def test_the_grid_costs_what_the_manual_says(law, delta, extras):
    for budget, extra in zip((Budget(1.0, delta), Budget(0.01, delta)), extras, strict=True):
        ideal = law.deviation / (budget.mu if delta else budget.epsilon)
        found = calibrate(law, budget).deviation(1.0, 2.0**-900) / ideal - 1
        assert found == pytest.approx(extra, rel=0.4)


ADDITIVE = {
    "gaussian": lambda v, **k: gaussian_mechanism(v, delta=1e-5, **k),
    "laplace": laplace_mechanism,
    "k_norm": k_norm_mechanism,
    "wishart": wishart_mechanism,
    "truncated": lambda v, **k: truncated_laplace_mechanism(v[0, 1], delta=1e-5, **k),
}


@pytest.mark.parametrize("name", ADDITIVE)
def test_a_release_is_the_value_on_a_grid_plus_noise_that_ignores_it(name):
    def run(value):
        return ADDITIVE[name](np.full((2, 2), value), key=KEYS[0], **CLAIM)

    noise = run(0.0)
    assert (noise != 0).all() and (noise * 2.0**40 % 1 == 0).all()
    for value in (1e-17, -1e-300, np.nan, np.inf, -np.inf):
        np.testing.assert_array_equal(run(value), noise)
    for value in (-3.0, 2.0**40, -(2.0**53), 1e300, np.finfo(float).max):
        np.testing.assert_array_equal(run(value), value + noise)


def test_long_integers_and_symmetric_parts_are_not_rounded_before_the_noise():
    # Each value is half way between two floats, so rounding it first would give always the same.
    options, keys = {"sensitivity": 1.0, "epsilon": 1.0}, KEYS[:400]
    lopsided = np.array([[0, 2.0**61], [256, 0]])
    with float64_scope():
        for run in (
            lambda key: laplace_mechanism(np.int64(2**60 + 128), key=key, **options),
            lambda key: wishart_mechanism(lopsided, key=key, **options)[0, 1],
            lambda key: wishart_mechanism(np.array([[2**60 + 128]]), key=key, **options)[0, 0],
        ):
            found = np.asarray(jax.vmap(run)(keys)) - 2.0**60
            assert set(found) == {0, 256} and 0.4 < np.mean(found > 0) < 0.6


def test_no_python_number_raises():
    found = laplace_mechanism([10**400, -(10**30), None, 1.5], key=KEYS[0], **CLAIM)
    np.testing.assert_allclose(found, [0, -1e30, 0, 1.5], atol=100)
    assert abs(laplace_mechanism(10**400, key=KEYS[0], **CLAIM)) < 100


@pytest.mark.parametrize("name", ADDITIVE)
def test_no_cell_warns_or_raises_under_eager_vmap(name):
    values = np.array([1e300, np.nan, np.inf])[:, None, None] * np.ones((2, 2))
    run = ADDITIVE[name]
    if name == "truncated":  # indexing a batch would convert it before the mechanism does
        values, run = values[:, 0, 0], functools.partial(truncated_laplace_mechanism, delta=1e-5)
    with warnings.catch_warnings(action="error"), jax.debug_nans(True):
        found = jax.vmap(lambda value: run(value, key=KEYS[0], **CLAIM))(values)
    assert np.abs(found[1:]).max() < 200


def test_the_uniform_branch_ignores_the_value(monkeypatch):
    def unlucky(*arguments, draw=grid.draw_cells):
        cells = draw(*arguments)
        return Cells(cells.words.at[0].set(0), cells.zeros)

    monkeypatch.setattr(grid, "draw_cells", unlucky)
    # No other test has this shape, so it is compiled here, and the patch reaches no other.
    low, high = (laplace_mechanism(np.full(37, v), key=KEYS[0], **CLAIM) for v in (0.0, 1e200))
    assert low.tobytes() == high.tobytes() and np.ptp(np.frexp(low)[1]) > 1500


def test_the_derivative_is_that_of_adding_noise():
    with float64_scope():
        slope = jax.grad(lambda v: wishart_mechanism(v, key=KEYS[0], **CLAIM)[0].sum())(VALUE)
    np.testing.assert_array_equal(slope, [[1, 0.5], [0.5, 0]])


def test_laplace_noise():
    assert agrees(outputs(laplace_mechanism, VALUE) - VALUE, stats.laplace(0, 6))


def test_k_norm_noise():
    lengths = np.linalg.norm(outputs(k_norm_mechanism, VALUE) - VALUE, axis=(1, 2))
    assert agrees(lengths, stats.gamma(4, scale=6))


def test_wishart_noise_goes_on_the_symmetric_part():
    found = outputs(wishart_mechanism, VALUE)
    assert (found == found.mT).all()
    law = stats.wishart(3, 3 * np.eye(2), seed=0)
    expected = law.rvs(5000) - law.rvs(5000) + (VALUE + VALUE.T) / 2
    for entry in ((0, 0), (0, 1), (1, 1)):
        assert stats.ks_2samp(found[:, *entry], expected[:, *entry]).pvalue > 1e-3


def test_the_exponential_mechanism_is_a_softmax_even_beside_huge_and_missing_scores():
    gaps = np.array([0.0, -8.0, -16.0, -32.0])
    chosen = outputs(exponential_mechanism, np.append(2.0**55 + gaps, [np.nan, -np.inf]))
    assert stats.chisquare(np.bincount(chosen), 5000 * special.softmax(gaps / 12)).pvalue > 1e-3


def test_long_integer_scores_keep_their_differences():
    gaps = np.array([0, -8, -16, -32])
    chosen = outputs(exponential_mechanism, 2**62 + 513 + gaps)
    assert stats.chisquare(np.bincount(chosen), 5000 * special.softmax(gaps / 12)).pvalue > 1e-3


@pytest.mark.parametrize(("score", "log_chance"), [(-100.5, -100.5), (-1e300, -256)])
def test_a_tiny_chance_is_kept_to_the_bit(monkeypatch, score, log_chance):
    # Index 1 is proposed, then index 0. The exponential is ln 2 times one more than its zero bits.
    def draw(zeros):
        bits = Cells(jnp.array([1, 0, 2**64 - 1, 1], jnp.uint64), jnp.array([0, 0, zeros, 0]))
        monkeypatch.setattr(choice, "draw_cells", lambda *_: bits)
        return choice.choose(KEYS[0], jnp.array([0, score]), 1.0, 2.0)

    enough = int(-log_chance / math.log(2))
    assert in_float64(lambda: (draw(enough - 1), draw(enough)))() == (0, 1)


def test_with_no_key_noise_is_fresh_under_jit_and_vmap():
    run = jax.jit(jax.vmap(lambda value: laplace_mechanism(value, **CLAIM)))
    assert len(np.unique([run(jnp.zeros(3)), run(jnp.zeros(3))])) == 6


def test_a_traced_sensitivity_of_zero_does_not_release_the_value():
    run = jax.jit(lambda s: laplace_mechanism(1.0, sensitivity=s, epsilon=1.0, key=KEYS[0]))
    assert np.isnan([run(0.0), run(-1.0)]).all() and np.isfinite(run(1.0))


@pytest.mark.parametrize(
    ("mechanism", "value", "options", "message"),
    [
        (laplace_mechanism, 1.0, {"sensitivity": 0}, "sensitivity"),
        (k_norm_mechanism, 1.0, {"epsilon": -1}, "epsilon"),
        (laplace_mechanism, 1.0, {"epsilon": 1e-20}, "cover rounding"),
        (laplace_mechanism, 1.0, {"epsilon": 1e-300}, "cover rounding"),
        (laplace_mechanism, [], {}, "real numbers"),
        (laplace_mechanism, [1j], {}, "real numbers"),
        (gaussian_mechanism, 1.0, {"delta": 0}, "pure"),
        (wishart_mechanism, np.ones((2, 3)), {}, "square"),
        (exponential_mechanism, VALUE, {}, "vector"),
    ],
)
def test_bad_arguments_are_named(mechanism, value, options, message):
    with pytest.raises(ValueError, match=message):
        mechanism(value, **{**CLAIM, **options})
