"""The ChaCha20 stream cipher (RFC 8439) as a JAX key type, so `jax.random` can draw from it."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, UInt32

KEY_WORDS = 8
_BLOCK_WORDS = 16
_CONSTANTS = np.frombuffer(b"expand 32-byte k", "<u4")
# The first nonce word keeps the uses of one key apart.
_BITS, _SPLIT, _FOLD, CELLS = range(4)


def _quarter_round(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    def rotate(word: Array, bits: int) -> Array:
        return (word << np.uint32(bits)) | (word >> np.uint32(32 - bits))

    for first, second in ((16, 12), (8, 7)):
        a = a + b
        d = rotate(d ^ a, first)
        c = c + d
        b = rotate(b ^ c, second)
    return a, b, c, d


def keystream(
    key: UInt32[Array, "8"], nonce: Sequence[ArrayLike], words: int
) -> UInt32[Array, " words"]:
    """The first `words` 32-bit words of the stream for a key and a nonce of three words."""
    blocks = -(-words // _BLOCK_WORDS)
    if blocks > 2**32:
        raise ValueError("one key gives at most 256 GiB of random bits: split it")
    head = jnp.concatenate([_CONSTANTS, key])
    tail = jnp.stack([jnp.asarray(word).astype(jnp.uint32) for word in nonce])
    start = jnp.concatenate(
        [
            jnp.broadcast_to(head[:, None], (12, blocks)),
            jnp.arange(blocks, dtype=jnp.uint32)[None],
            jnp.broadcast_to(tail[:, None], (3, blocks)),
        ]
    ).reshape(4, 4, blocks)

    # Rounds alternate between columns and diagonals. Turning row i by i places makes the
    # diagonals into columns, and back again, so one small loop body serves all twenty.
    def one_round(index: Array, state: Array) -> Array:
        mixed = jnp.stack(_quarter_round(*state))
        row, column = jnp.arange(4, dtype=jnp.int32)[:, None], jnp.arange(4, dtype=jnp.int32)
        turn = jnp.where(index % 2 == 0, row, 4 - row)
        return mixed.at[row, (column[None] + turn) % 4].get(mode="promise_in_bounds")

    end = jax.lax.fori_loop(np.int32(0), np.int32(20), one_round, start)
    return (start + end).reshape(_BLOCK_WORDS, blocks).T.reshape(-1)[:words]


def _seed(seed: Array) -> Array:
    return jnp.zeros(KEY_WORDS, jnp.uint32).at[0].set(seed.astype(jnp.uint32))


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return keystream(key, (_SPLIT, 0, 0), math.prod(shape) * KEY_WORDS).reshape(*shape, KEY_WORDS)


def _fold_in(key: Array, data: Array) -> Array:
    return keystream(key, (_FOLD, data, 0), KEY_WORDS)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width == 64:
        words = keystream(key, (_BITS, 0, 0), 2 * math.prod(shape))
        return jax.lax.bitcast_convert_type(words.reshape(*shape, 2), jnp.uint64)
    return keystream(key, (_BITS, 0, 0), math.prod(shape)).reshape(shape).astype(f"uint{width}")


_define = functools.partial(
    define_prng_impl,
    key_shape=(KEY_WORDS,),
    seed=_seed,
    split=jax.jit(_split, static_argnums=1),
    random_bits=jax.jit(_random_bits, static_argnums=(1, 2)),
    fold_in=jax.jit(_fold_in),
)
CHACHA20 = _define(name="chacha20", tag="chacha20")
# The same cipher for keys that came from a seed. A type survives splitting, folding and tracing.
SEEDED_CHACHA20 = _define(name="seeded_chacha20", tag="seeded_chacha20")
