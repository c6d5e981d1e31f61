import functools
import math

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy import noise as laws
from dpgauss_jax.privacy.noise import (
    BallNoise,
    CubeNoise,
    GaussianNoise,
    LaplaceNoise,
    WishartNoise,
)
from dpgauss_jax.privacy.randomness import Cells
from dpgauss_jax.symmetric import smat

LAWS = [law(6) for law in (GaussianNoise, LaplaceNoise, BallNoise, CubeNoise, WishartNoise)]
TRIALS, CHECKED = 20_000, 30
each_law = pytest.mark.parametrize("noise", LAWS, ids=lambda law: type(law).__name__)


@functools.cache
def drawn(noise):
    rng, shape = np.random.default_rng(1), (TRIALS, noise.cells)
    cells = Cells(rng.integers(2**64, size=shape, dtype=np.uint64), rng.geometric(0.5, shape) - 1)
    # The first few reach tails that no run would.
    cells.zeros[: CHECKED // 2] *= 500
    return cells, in_float64(jax.vmap(noise.draw))(cells)


def draws(noise):
    return drawn(noise)[1][CHECKED:]


def agrees(values, *law):
    return stats.kstest(np.ravel(values), *law).pvalue > 1e-3


@each_law
def test_entries_are_uncorrelated_with_the_stated_deviation(noise):
    values = draws(noise) / noise.deviation
    assert np.abs(values.T @ values / len(values) - np.eye(6)).max() < 0.08


def test_gaussian_and_laplace_entries():
    assert agrees(draws(GaussianNoise(6)), "norm")
    assert agrees(draws(LaplaceNoise(6)), "laplace")


@pytest.mark.parametrize(("noise", "order"), [(LAWS[1], 1), (LAWS[2], 2), (LAWS[3], np.inf)])
def test_a_density_that_falls_with_a_norm_makes_that_norm_gamma(noise, order):
    assert agrees(np.linalg.norm(draws(noise), order, axis=1), stats.gamma(6).cdf)


def test_directions_are_uniform_on_the_sphere_and_on_the_cube():
    ball, cube = draws(BallNoise(6)), draws(CubeNoise(6))
    assert agrees((1 + ball[:, 0] / np.linalg.norm(ball, axis=1)) / 2, stats.beta(2.5, 2.5).cdf)
    on_face = cube / np.abs(cube).max(axis=1, keepdims=True)
    assert agrees(on_face[np.abs(on_face) < 1], stats.uniform(-1, 2).cdf)


def test_wishart_noise_is_a_difference_of_two_with_one_more_column_than_rows():
    law = stats.wishart(4, np.eye(3) / 2, seed=0)
    assert law.logpdf(np.diag([1, 2, 4])) - law.logpdf(np.eye(3)) == pytest.approx(-4)
    expected = np.linalg.eigvalsh(law.rvs(TRIALS) - law.rvs(TRIALS))
    found = np.linalg.eigvalsh(smat(draws(WishartNoise(6))))
    assert all(agrees(found[:, i], expected[:, i]) for i in range(3))


def exact_draw(noise, words, zeros):
    """The draw with real arithmetic and every bit of each word, and its normals' energy."""
    uniforms = [mpmath.mpf(word) / 2**64 for word in words]
    skipped = noise.size if isinstance(noise, CubeNoise) else 0
    half = (len(words) - skipped) // 2
    pairs = []
    for i in range(skipped, skipped + half):
        v = mpmath.ldexp(1 + uniforms[i], -zeros[i] - 2)
        radius = mpmath.sqrt(-2 * (mpmath.log(v) if words[i] % 2 else mpmath.log1p(-v)))
        pairs.append([radius * f(2 * uniforms[i + half]) for f in (mpmath.cospi, mpmath.sinpi)])
    z = np.array(pairs).T.ravel()
    if isinstance(noise, LaplaceNoise):
        value = z[:6] * z[6:12] + z[12:18] * z[18:]
    elif isinstance(noise, BallNoise):
        value = z[:6] * mpmath.norm(z[7:].tolist())
    elif isinstance(noise, CubeNoise):
        value = (2 * np.array(uniforms[:6]) - 1) * (z @ z) / 2
    elif isinstance(noise, WishartNoise):
        g, h = z.reshape(2, 3, 4)
        entries = zip(*np.triu_indices(3), strict=True)
        value = [(g[i] @ g[j] - h[i] @ h[j]) / mpmath.sqrt(4 - 2 * int(i != j)) for i, j in entries]
    else:
        value = z
    return np.array(value), z @ z


@each_law
def test_the_error_bound_holds_against_exact_arithmetic(noise):
    cells, found = drawn(noise)
    with mpmath.workdps(40):
        for i in range(CHECKED):
            exact, energy = exact_draw(noise, cells.words[i].tolist(), cells.zeros[i].tolist())
            in_numpy = noise.draw(Cells(cells.words[i], cells.zeros[i]))
            assert isinstance(in_numpy, np.ndarray)
            for values in (found[i], in_numpy):
                assert 0 < sum(abs(exact - values)) <= noise.error(float(energy))


def test_the_nuclear_error_bound_holds_against_exact_arithmetic(monkeypatch):
    monkeypatch.setattr(laws, "_ECHO_FROM_SIDE", 3)
    noise = WishartNoise(6)
    cells, found = drawn(noise)
    with mpmath.workdps(40):
        for i in range(CHECKED):
            exact, energy = exact_draw(noise, cells.words[i].tolist(), cells.zeros[i].tolist())
            error = smat((exact - found[i]).astype(float))
            assert 0 < np.linalg.norm(error, "nuc") <= noise.echo_error(float(energy))


@pytest.mark.parametrize("wrap", [lambda f: f, in_float64], ids=["NumPy", "XLA"])
def test_long_sums_of_products_are_rounded_only_once(wrap):
    # Terms of one sign, which a plain product sums with an error of several last places.
    whole = np.random.default_rng(0).integers(2**52, 2**53, (2, 4, 5000))
    whole[1] >>= 3
    g, h = whole.astype(object)
    exact = g @ g.T - h @ h.T
    found = wrap(laws._difference_of_grams)(whole * 2.0**-52) * 2.0**104
    for value, expected in zip(found.ravel(), exact.ravel(), strict=True):
        assert abs(int(value) - expected) <= 0.501 * np.spacing(value)


@pytest.mark.parametrize("count", [64, 65, 64**2 + 1, 300_000])
def test_a_staged_sum_is_within_its_stated_roundings(count):
    values = np.random.default_rng(0).normal(size=count)
    error = laws._sum_of_squares(values) / math.fsum(values**2) - 1
    assert abs(error) <= laws._roundings(count) * 2.0**-53 <= 200 * 2.0**-53


def test_norms_exceed_the_euclidean_by_no_more_than_stated():
    assert LaplaceNoise(6).norm_over_euclidean == pytest.approx(6 / math.sqrt(6))
    identity = np.eye(3)
    expected = np.linalg.norm(identity, "nuc") / np.linalg.norm(identity)
    assert WishartNoise(6).norm_over_euclidean == pytest.approx(expected)
