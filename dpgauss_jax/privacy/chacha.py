"""The ChaCha20 stream cipher (RFC 8439) as a JAX key type, so `jax.random` can draw from it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, UInt32

from dpgauss_jax.backend import on_jax, xp

KEY_WORDS = 8
_BLOCK_WORDS = 16
# NumPy works on this many blocks at a time, which stay in a core's cache through all the rounds.
_CACHED_BLOCKS = 2**12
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
    head = xp.concatenate([_CONSTANTS, key])
    tail = xp.stack([xp.asarray(word).astype(np.uint32) for word in nonce])
    if on_jax((head, tail)):
        return _blocks(head, jnp.arange(blocks, dtype=np.uint32), tail).reshape(-1)[:words]
    counter = np.arange(blocks, dtype=np.uint32)
    stream = np.empty((blocks, _BLOCK_WORDS), np.uint32)
    for first in range(0, blocks, _CACHED_BLOCKS):
        part = slice(first, first + _CACHED_BLOCKS)
        stream[part] = _blocks(head, counter[part], tail)
    return stream.reshape(-1)[:words]  # type: ignore[return-value]


def _blocks(
    head: UInt32[Array, "12"], counter: Any, tail: UInt32[Array, "3"]
) -> UInt32[Array, "blocks 16"]:
    """The cipher's block for each value of the counter."""
    blocks = len(counter)
    start = xp.concatenate(
        [
            xp.broadcast_to(head[:, None], (12, blocks)),
            counter[None],
            xp.broadcast_to(tail[:, None], (3, blocks)),
        ]
    ).reshape(4, 4, blocks)

    # Rounds alternate between columns and diagonals. Turning row i by i places makes the
    # diagonals into columns, and back again, so one small loop body serves all twenty.
    def one_round(state: Array, index: Any) -> Array:
        row, column = np.arange(4, dtype=np.int32)[:, None], np.arange(4, dtype=np.int32)
        turn = xp.where(index % 2 == 0, row, 4 - row)
        return xp.stack(_quarter_round(*state))[row, (column[None] + turn) % 4]

    if on_jax(start):
        end = jax.lax.fori_loop(np.int32(0), np.int32(20), lambda i, s: one_round(s, i), start)
    else:
        end = functools.reduce(one_round, range(20), start)
    return (start + end).reshape(_BLOCK_WORDS, blocks).T


class Secret(NamedTuple):
    """A key's words. Held in NumPy, they give random bits with nothing to compile."""

    words: UInt32[Array, "8"]

    def __repr__(self) -> str:
        return "Secret(...)"  # a traceback that shows locals must not record the key

    def bits(self, count: int) -> UInt32[Array, " count"]:
        """What `jax.random.bits` gives for the key. They are independent of all its cells."""
        return keystream(self.words, (_BITS, 0, 0), count)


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
