import itertools
import math
from collections import Counter
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dpgauss_jax.precision import float64_scope, in_float64
from dpgauss_jax.privacy import grid
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.chacha import Secret
from dpgauss_jax.privacy.noise import BallNoise, GaussianNoise, LaplaceNoise, WishartNoise
from dpgauss_jax.privacy.randomness import Cells, draw_cells, secret_key
from dpgauss_jax.privacy.statistics import moments_sensitivity
from dpgauss_jax.symmetric import triangle

KEY, SIZE = secret_key(jax.random.key(0)), 20_000
SECRET = Secret(np.asarray(jax.random.key_data(KEY)))


def in_numpy(function):
    return float64_scope()(function)


each_library = pytest.mark.parametrize("prepare", [in_float64, in_numpy], ids=["JAX", "NumPy"])


@each_library
def test_the_blur_has_exactly_its_stated_law(prepare):
    bits, depth = 2, 40
    width = 2**bits
    one = [(fine, run) for fine in range(width) for run in range(depth)]
    pairs = np.array([(a, b) for a in one for b in one]).transpose(2, 1, 0).reshape(2, -1)
    # High bits of a word must not matter.
    cells = Cells(pairs[0].astype(np.uint64) + np.uint64(2**63 + 8), pairs[1])
    law = Counter()
    runs = pairs[1].reshape(2, -1).sum(axis=0).tolist()
    for value, run in zip(prepare(grid.blur)(cells, np.asarray(bits)), runs, strict=True):
        law[int(value)] += Fraction(1, 2 ** (run + 2) * width**2)
    for value in range(-30, 31):
        k, rest = divmod(abs(value), width)
        expected = Fraction(2 * width - rest, 2 * width) / 2**k / (3 * width)
        assert abs(law[value] / expected - 1) < 1e-15
        assert 1 / (1 + 1 / width + 1e-12) < law[value] / law[value + 1] < 1 + 1 / width + 1e-12


@each_library
def test_wrapping_is_exact(prepare):
    values = [0.5, -1.5, 2.0**53 + 2, 2.0**63, -(2.0**63), 3 * 2.0**63 + 2.0**20, -(2.0**70), 1e300]
    expected = [(round(value) + 2**63) % 2**64 - 2**63 for value in values]
    assert prepare(grid._wrap)(np.array(values)).tolist() == expected


def perturbed(secret, total, scale, slack):
    return grid.perturb(np.ones(SIZE, np.int64) * total, LaplaceNoise(SIZE), scale, slack, secret)


@pytest.fixture(scope="module", params=[in_float64, in_numpy], ids=["JAX", "NumPy"])
def run(request):
    prepared = request.param(perturbed)
    return lambda *numbers: prepared(SECRET, *map(np.asarray, numbers))


def test_the_noise_has_its_law_and_does_not_depend_on_the_total(run):
    near, far = run(0, 2.0**40, 1e-3), run(2**60 + 1, 2.0**40, 1e-3)
    assert stats.kstest(near / 2.0**40, "laplace").pvalue > 1e-3
    assert (far - near == 2**60 + 1).all()


def test_low_bits_are_uniform_even_where_floats_are_coarser_than_the_grid(run):
    outputs = run(0, 2.0**59, 1e-3)
    assert stats.chisquare(np.bincount(outputs % 64)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("scale", "slack"),
    [(0.0, 1e-3), (-1.0, 1e-3), (np.nan, 1e-3), (np.inf, 1e-3), (1e30, 1e-3), (1.0, 0.0)],
)
def test_outside_the_proof_the_output_ignores_the_total(run, scale, slack):
    outputs = run(0, scale, slack)
    assert (outputs == run(12345, scale, slack)).all()
    assert stats.kstest(outputs / 2.0**64 + 0.5, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("size", [1, 10, 10**6])
def test_energy_is_rarely_above_the_typical(size):
    noise = GaussianNoise(size)
    ratio = noise.typical_energy / noise.cells
    chernoff = noise.cells / 2 * (1 + math.log(ratio) - ratio)
    assert chernoff < -(64 * size + 180) * math.log(2)


@pytest.mark.parametrize("delta", [0.0, 1e-6])
@pytest.mark.parametrize(
    ("d", "epsilon"),
    [*itertools.product([1, 10, 100, 254, 255, 1000], [0.1, 1.0, 10.0]), (2048, 0.5), (2048, 1.0)],
)
def test_safe_noise_costs_under_one_percent_in_the_last_release(d, epsilon, delta, monkeypatch):
    budget, share, step = Budget(epsilon, delta), 0.75, 2.0**-40
    euclidean, noise, own = moments_sensitivity(d + 1)
    if budget.pure:
        scale, ideal = own / (share * budget.strength), own / (share * epsilon)
    else:
        noise = GaussianNoise(noise.size)
        scale, ideal = (euclidean / (math.sqrt(share) * mu) for mu in (budget.strength, budget.mu))
    scale, slack = scale / step, share * budget.rounding_epsilon / 2
    # Add up the variances of the draws that `add_noise` asks for, without making them.
    monkeypatch.setattr(grid, "draw_cells", lambda *_: None)
    monkeypatch.setattr(type(noise), "draw", lambda *_: np.zeros(1))
    monkeypatch.setattr(grid, "perturb", lambda _, __, scale, slack, *___: (scale, slack))
    (last_scale, last_slack), draws = grid.add_noise(0, noise, scale, slack, KEY, 0)
    width = 2 ** int(grid.blur_width(noise, last_scale, last_slack)).bit_length()
    variance = ((draws - 1) * scale**2 + last_scale**2) * noise.deviation**2 + 25 / 6 * width**2
    assert 1 < step * math.sqrt(variance) / (ideal * noise.deviation) < 1.01
    assert grid.added_deviation(noise, scale, slack) == pytest.approx(math.sqrt(variance))


def test_safe_noise_costs_under_one_percent_in_two_million_sums_of_a_ball():
    noise, scale, slack = BallNoise(2 * 10**6), 2.0**41, Budget(1.0, 0.0).rounding_epsilon / 2
    assert grid.added_deviation(noise, scale, slack) < 1.005 * scale * noise.deviation


WIDE = WishartNoise(triangle(256))


def echoed(total, scale, slack, place=np.asarray):
    secret = Secret(place(jax.random.key_data(KEY)))
    with float64_scope():
        scale, slack = np.float64(scale), np.float64(slack)
        run = jax.jit(grid.add_noise) if place is jnp.asarray else grid.add_noise
        steps, draws = run(np.full(WIDE.size, total), WIDE, scale, slack, secret, np.int64(5))
    return np.asarray(steps), int(draws)


def test_an_echo_is_independent_of_the_first_draw_and_counted_in_the_deviation():
    scale, slack = 2.0**40, 4e-7
    steps, draws = echoed(0, scale, slack)
    assert draws == 7 and (echoed(2**60 + 1, scale, slack)[0] - steps == 2**60 + 1).all()
    with float64_scope():
        secret = Secret(np.asarray(jax.random.key_data(KEY)))
        first = WIDE.draw(draw_cells(secret, WIDE.cells, 5))
    assert abs(np.corrcoef(first, steps - scale * first)[0, 1]) < 0.03
    assert steps.std() == pytest.approx(grid.added_deviation(WIDE, scale, slack), rel=0.03)


def test_the_echo_alone_has_the_scale_that_the_proof_needs():
    scale, slack = 2.0**40, 1e-3
    steps, _ = echoed(0, scale, slack)
    with float64_scope():
        secret = Secret(np.asarray(jax.random.key_data(KEY)))
        first = WIDE.draw(draw_cells(secret, WIDE.cells, 5))
        second = WIDE.draw(draw_cells(secret, 1 + 2 * WIDE.size + WIDE.cells, 6).take(-WIDE.cells))
    found = (steps - scale * first) @ second / (second @ second)
    needed = scale * WIDE.echo_error(WIDE.typical_energy) / (slack / 2)
    assert 1 < found / needed < 1.1
    compiled, _ = echoed(0, scale, slack, jnp.asarray)
    assert np.abs(compiled - steps).max() < 1e-12 * scale * WIDE.deviation + 2


@pytest.mark.parametrize(("scale", "slack"), [(0.0, 1e-3), (np.inf, 1e-3), (1.0, 0.0)])
def test_outside_the_proof_an_echoed_output_ignores_the_total(scale, slack):
    assert (echoed(0, scale, slack)[0] == echoed(12345, scale, slack)[0]).all()
