import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dpgauss_jax.privacy.chacha import CHACHA20, Secret, keystream

WORDS = np.frombuffer(bytes(range(32)), "<u4")
KEY = jax.random.wrap_key_data(WORDS, impl=CHACHA20)


def reference_block(key, counter, nonce):
    """The block function with Python integers."""
    start = [0x61707865, 0x3320646E, 0x79622D32, 0x6B206574, *map(int, key), counter, *nonce]
    x = list(start)
    columns = [(i, 4 + i, 8 + i, 12 + i) for i in range(4)]
    diagonals = [(i, 4 + (i + 1) % 4, 8 + (i + 2) % 4, 12 + (i + 3) % 4) for i in range(4)]
    for a, b, c, d in 10 * (columns + diagonals):
        for p, q, r, bits in ((a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)):
            x[p] = (x[p] + x[q]) % 2**32
            mixed = x[r] ^ x[p]
            x[r] = (mixed << bits | mixed >> 32 - bits) % 2**32
    return [(u + v) % 2**32 for u, v in zip(x, start, strict=True)]


def forty_words(key, nonce):
    return keystream(key, tuple(nonce), 40)


each_library = pytest.mark.parametrize(
    "stream", [jax.jit(forty_words), forty_words], ids=["JAX", "NumPy"]
)


@each_library
def test_the_block_of_rfc_8439_section_2_3_2(stream):
    words = stream(WORDS, np.array([0x09000000, 0x4A000000, 0], np.uint32))
    assert np.asarray(words[16:32], "<u4").tobytes().hex() == (
        "10f1e7e4d13b5915500fdd1fa32071c4c7d1f4c733c068030422aa9ac3d46c4e"
        "d2826446079faa0914c2d705d98b02a2b5129cd1de164eb9cbd083e8a2503c4e"
    )


@each_library
def test_random_keys_and_nonces_match_a_plain_implementation(stream):
    for words in np.random.default_rng(0).integers(2**32, size=(5, 11), dtype=np.uint32):
        key, nonce = words[:8], words[8:]
        blocks = [reference_block(key, counter, nonce.tolist()) for counter in range(3)]
        assert_array_equal(stream(key, nonce), np.ravel(blocks)[:40])


def test_a_secret_held_in_numpy_gives_the_keys_bits():
    found = Secret(WORDS).bits(16)
    assert isinstance(found, np.ndarray)
    assert_array_equal(found, jax.random.bits(KEY, (16,)))


def uses(key):
    children = [jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
    return [jax.random.bits(key, (16,)), *(jax.random.key_data(k).ravel() for k in children)]


def test_bits_splits_and_folds_of_one_key_share_no_word():
    words = np.concatenate([WORDS, *jax.jit(uses)(KEY)])
    assert len(set(words.tolist())) == len(words) == 56


def test_keys_work_under_the_strictest_settings():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = jax.jit(uses).lower(KEY).as_text()
    assert "stablehlo.while" in text


def test_the_counter_never_wraps():
    with pytest.raises(ValueError, match="split"):
        keystream(WORDS, (0, 0, 0), 16 * 2**32 + 1)
