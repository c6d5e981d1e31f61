"""Secret keys, and samplers whose tails do not end. The samplers need x64 on (`in_float64`)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt64

from dpgauss_jax.backend import bitcast, leading_zeros, on_jax, repeat, xp
from dpgauss_jax.devices import check_device
from dpgauss_jax.fresh import fresh_words
from dpgauss_jax.precision import float64_scope, is_traced
from dpgauss_jax.privacy.chacha import (
    CELLS,
    CHACHA20,
    KEY_WORDS,
    SEEDED_CHACHA20,
    Secret,
    keystream,
)

# A sampled normal is off by at most this times its Box-Muller radius (docs/proofs/default.md).
NORMAL_ERROR = 2.0**-47
_RAW_KINDS = {2: "threefry2x32", 4: "rbg"}


def secret_key(key: PRNGKeyArray | None = None, *, inputs: object = ()) -> PRNGKeyArray:
    """A 256-bit ChaCha20 key that works with all of `jax.random`.

    With no `key` it comes from the operating system: anew each time a compiled program runs, for
    each member of a `vmap`, and in each iteration of a loop. Any other JAX key is stretched to 256
    bits, which makes it no harder to guess, so releases made with it say that they were seeded.
    `inputs` is ignored.
    """
    if key is None:
        return jax.random.wrap_key_data(fresh_words(KEY_WORDS), impl=CHACHA20)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed:
        if getattr(key, "dtype", None) != np.uint32 or key.shape[-1:] not in ((2,), (4,)):
            raise TypeError("key must be None or a JAX key such as jax.random.key(0)")
        # A raw key does not say its kind, and none is needed: only its words are used.
        key = jax.random.wrap_key_data(key, impl=_RAW_KINDS[key.shape[-1]])
    if key.shape != ():
        raise ValueError(f"key must be one key, got an array of shape {key.shape}: use jax.vmap")
    if any(key.dtype == jax.random.key_dtype(kind) for kind in (CHACHA20, SEEDED_CHACHA20)):
        return key
    # Padding costs no compilation. The last word keeps different key types apart.
    words = jax.random.key_data(key)
    last = np.uint32(words.size) * (np.arange(KEY_WORDS) == KEY_WORDS - 1)
    with float64_scope():
        padded = (jnp if is_traced(words) else np).pad(words, (0, KEY_WORDS - words.size)) | last
    return jax.random.wrap_key_data(padded, impl=SEEDED_CHACHA20)


def is_seeded(key: PRNGKeyArray) -> bool:
    """Whether a key is anything but `secret_key()`, or split or folded from one."""
    return key.dtype != jax.random.key_dtype(CHACHA20)


def secret_order(key: PRNGKeyArray, n: int) -> Int[np.ndarray, " n"]:
    """A uniformly random permutation: exactly so, since a draw with a tie is thrown away."""
    while True:
        bits = Secret(jax.device_get(jax.random.key_data(key))).bits(2 * n)
        words = bitcast(bits.reshape(n, 2), np.uint64)
        order = np.argsort(words)
        if np.diff(words[order]).all():
            return order
        key = jax.random.fold_in(key, 1)


class Cells(NamedTuple):
    """Independent random bits: uniform words, and counts with P(k) = 2^-(k+1) for every k >= 0."""

    words: UInt64[Array, " count"]
    zeros: Int[Array, " count"]

    def take(self, start: int, stop: int | None = None) -> "Cells":
        """A run of the cells."""
        return Cells(self.words[start:stop], self.zeros[start:stop])


def draw_cells(key: PRNGKeyArray | Secret, count: int, draw: ArrayLike = 0) -> Cells:
    """`count` cells. Different numbers `draw` give independent cells from one key."""
    secret = key.words if isinstance(key, Secret) else jax.random.key_data(secret_key(key))
    check_device(secret)  # every mechanism draws its noise here

    # A count is the run of zero bits that opens an endless stream, read 64 bits at a time.
    def read(state: tuple[Any, Cells]) -> tuple[Any, Cells]:
        attempt, cells = state
        halves = keystream(secret, (CELLS, draw, attempt), 4 * count).reshape(2, count, 2)
        words, stream = bitcast(halves, np.uint64)
        more = xp.where(cells.zeros == 64 * attempt, leading_zeros(stream), 0)
        return attempt + 1, Cells(xp.where(attempt == 0, words, cells.words), cells.zeros + more)

    def unfinished(state: tuple[Any, Cells]) -> Array:
        return xp.any(state[1].zeros == 64 * state[0])

    loop: Any = jax.lax.while_loop if on_jax((secret, draw)) else repeat
    zeros = (jnp if on_jax((secret, draw)) else np).zeros
    empty = Cells(zeros(count, np.uint64), zeros(count, np.int64))
    return loop(unfinished, read, (np.int64(0), empty))[1]


def uniform_from(cells: Cells) -> Float[Array, " count"]:
    """Uniform on [0, 1), from the top 53 bits of each word."""
    return (cells.words >> np.uint64(11)).astype(np.float64) * 2.0**-53


def exponential_from(cells: Cells) -> Float[Array, " count"]:
    """Standard exponentials, to full relative precision near 0 and arbitrarily far out."""
    # v = mantissa * 2^-octave is uniform on (0, 1/2); a fair bit takes -ln(v) or -ln(1 - v).
    mantissa, octave = 1 + uniform_from(cells), cells.zeros + 2
    power = xp.maximum(1023 - octave, 0).astype(np.uint64) << np.uint64(52)
    v = mantissa * bitcast(power, np.float64)
    # XLA's log1p loses up to seven bits between -0.42 and -0.3, where the plain log loses none.
    small = -xp.where(v < 0.25, xp.log1p(-v), xp.log(1 - v))
    large = octave * math.log(2) - xp.log(mantissa)
    return xp.where(cells.words & np.uint64(1), large, small)


def normal_from(cells: Cells) -> Float[Array, " count"]:
    """Standard normals by Box and Muller's method, from an even number of cells."""
    half = len(cells.words) // 2
    radius = xp.sqrt(2 * exponential_from(cells.take(0, half)))
    angle = 2 * math.pi * uniform_from(cells.take(half))
    return xp.concatenate([radius * xp.cos(angle), radius * xp.sin(angle)])


def exponential(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Standard exponentials with no largest value."""
    return exponential_from(draw_cells(key, math.prod(shape))).reshape(shape)


def normal(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Standard normals with no largest value."""
    count = math.prod(shape)
    return normal_from(draw_cells(key, count + count % 2))[:count].reshape(shape)
