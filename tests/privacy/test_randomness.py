import math
import os

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from dpgauss_jax.precision import float64_scope, in_float64
from dpgauss_jax.privacy import randomness
from dpgauss_jax.privacy.chacha import Secret
from dpgauss_jax.privacy.randomness import Cells, draw_cells, secret_key

KEY, COUNT = secret_key(jax.random.key(0)), 100_000
SECRET = Secret(np.asarray(jax.random.key_data(KEY)))


def in_numpy(function):
    return float64_scope()(function)


each_library = pytest.mark.parametrize("prepare", [in_float64, in_numpy], ids=["JAX", "NumPy"])


def words(key=None):
    return jax.random.key_data(secret_key(key))


def test_with_no_key_all_256_bits_come_from_the_operating_system(monkeypatch):
    monkeypatch.setattr(os, "urandom", lambda size: bytes(range(size)))
    for found in (words(), jax.jit(words)()):
        assert np.asarray(found).tobytes() == bytes(range(32))
    assert "chacha20" in str(secret_key().dtype)


def draw(*_):
    return (words()[:1] >> 1).astype(jnp.float32)[0]


def weighted_sum(weights):
    """Its gradient is the draws."""
    return jax.lax.scan(lambda total, w: (total + w * jax.jit(draw)(), None), 0.0, weights)[0]


@pytest.mark.parametrize(
    "run",
    [
        lambda x: [draw(), draw()],
        jax.jit(lambda x: [draw(), draw()]),
        jax.vmap(jax.vmap(draw)),
        jax.jit(jax.vmap(draw)),
        jax.vmap(lambda _: jax.jit(draw)()),
        jax.vmap(lambda _: jax.lax.map(draw, jnp.ones(2))),
        lambda x: jax.grad(weighted_sum)(x[0]),
        jax.jit(jax.vmap(jax.grad(weighted_sum))),
        jax.grad(lambda x: jax.lax.map(weighted_sum, x).sum()),
    ],
)
def test_with_no_key_every_call_member_and_iteration_is_fresh(run):
    draws = np.ravel([run(jnp.ones((2, 2))) for _ in range(2)])
    assert len(np.unique(draws)) == len(draws) >= 4


def test_a_backward_pass_that_would_draw_again_is_refused():
    with pytest.raises(NotImplementedError, match="checkpoint"):
        jax.grad(jax.checkpoint(weighted_sum))(jnp.ones(2))


@pytest.mark.parametrize("seed", [None, jax.random.key(0), jax.random.PRNGKey(0)])
def test_a_seed_marks_every_key_that_comes_from_it(seed):
    def descendant(key):
        return secret_key(jax.random.fold_in(jax.random.split(secret_key(key))[1], 7))

    for key in (descendant(seed), jax.jit(descendant)(seed)):
        assert randomness.is_seeded(key) == (seed is not None)


def test_a_given_key_is_reproducible_and_key_types_are_kept_apart():
    assert_array_equal(words(jax.random.key(3)), words(jax.random.PRNGKey(3)))
    assert_array_equal(words(jax.random.key(3)), jax.jit(words)(jax.random.key(3)))
    assert_array_equal(words(KEY), jax.random.key_data(KEY))
    longer = jax.random.wrap_key_data(np.array([0, 3, 0, 0], np.uint32), impl="rbg")
    assert not np.array_equal(words(longer), words(jax.random.key(3)))


@pytest.mark.parametrize("bad", [0, "secret", np.uint32(1), np.zeros(2)])
def test_a_seed_is_not_a_key(bad):
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        secret_key(bad)


def test_a_batch_of_keys_is_refused():
    with pytest.raises(ValueError, match="vmap"):
        secret_key(jax.random.split(jax.random.key(0)))


@in_float64
def samples(key, draw):
    cells = draw_cells(key, COUNT, draw)
    laws = randomness.uniform_from, randomness.exponential_from, randomness.normal_from
    return cells.zeros, *(law(cells) for law in laws)


def test_each_sampler_has_its_law():
    zeros, uniform, exponential, normal = samples(KEY, np.asarray(0))
    for values, law in ((uniform, "uniform"), (exponential, "expon"), (normal, "norm")):
        assert stats.kstest(values, law).pvalue > 1e-3
    chances = 0.5 ** np.minimum(np.arange(1, 13), 11)
    assert stats.chisquare(np.bincount(np.minimum(zeros, 11)), COUNT * chances).pvalue > 1e-3
    # Box and Muller's two halves share a radius, and must still be independent.
    assert abs(np.corrcoef(normal.reshape(2, -1) ** 2)[0, 1]) < 4 / math.sqrt(COUNT / 2)


def test_draws_from_one_key_are_unrelated():
    first, second = (samples(KEY, np.asarray(draw))[1] for draw in (0, 1))
    assert not np.intersect1d(first, second).size
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / math.sqrt(COUNT)


def test_numpy_draws_the_cells_that_jax_does():
    cells, expected = draw_cells(SECRET, 999, 5), in_float64(draw_cells)(KEY, 999, 5)
    assert isinstance(cells.words, np.ndarray)
    assert_array_equal(cells.words, expected.words)
    assert_array_equal(cells.zeros, expected.zeros)


@pytest.mark.parametrize(("key", "xp"), [(KEY, jnp), (SECRET, np)], ids=["JAX", "NumPy"])
def test_a_run_of_zeros_goes_on_past_one_word(monkeypatch, key, xp):
    def silent_at_first(key, nonce, count):
        return xp.full(count, xp.where(nonce[2] < 3, 0, 2**26), np.uint32)

    monkeypatch.setattr(randomness, "keystream", silent_at_first)
    with float64_scope():
        assert draw_cells(key, 2).zeros.tolist() == [3 * 64 + 5] * 2


@each_library
def test_exponentials_keep_their_precision_in_both_far_tails(prepare):
    zeros = np.repeat([0, 1, 60, 900, 10**6], 40)
    bits = np.random.default_rng(0).integers(2**64, size=len(zeros), dtype=np.uint64)
    found = prepare(randomness.exponential_from)(Cells(bits, zeros))
    assert found.max() > 6e5
    with mpmath.workdps(40):
        for value, word, run in zip(found, bits.tolist(), zeros.tolist(), strict=True):
            v = mpmath.ldexp(1 + mpmath.mpf(word) / 2**64, -run - 2)
            exact = -mpmath.log(v) if word % 2 else -mpmath.log1p(-v)
            assert abs(value - exact) <= 2.0**-50 * exact + 2.0**-1020


@each_library
def test_every_normal_is_within_the_error_that_the_proof_assumes(prepare):
    # A dense sweep of the widest octaves, since a library's log can be poor on a short stretch.
    count, rng = 2000, np.random.default_rng(1)
    bits = rng.integers(2**64, size=2 * count, dtype=np.uint64)
    zeros = rng.geometric(0.8, 2 * count) - 1
    found = prepare(randomness.normal_from)(Cells(bits, zeros)).reshape(2, count)
    with mpmath.workdps(30):
        uniform = [mpmath.mpf(word) / 2**64 for word in bits.tolist()]
        for i in range(count):
            v = mpmath.ldexp(1 + uniform[i], -int(zeros[i]) - 2)
            radius = mpmath.sqrt(-2 * mpmath.log(v if int(bits[i]) % 2 else 1 - v))
            error = mpmath.mpc(*found[:, i]) / radius - mpmath.expjpi(2 * uniform[count + i])
            assert abs(error) <= randomness.NORMAL_ERROR / 2
