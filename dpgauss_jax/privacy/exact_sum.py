"""Add integer noise to floats of any size, so that the result depends on the exact sum alone.

If it depended on the terms apart, as a chain of rounded additions does, it could reveal the value.
See docs/proofs/mechanisms.md.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dpgauss_jax.once import once
from dpgauss_jax.privacy.values import Parts

# Without this many low bits, a 64-bit integer is exactly a float, with one bit to spare.
DROPPED_BITS = 11


def _two_sum(a: Float[Array, "*shape"], b: Float[Array, "*shape"]) -> Parts:
    """The rounded sum, and exactly what rounding took from it."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _sum_to_odd(a: Float[Array, "*shape"], b: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sum if it is a float, or else the one beside it whose last bit is 1."""
    total, lost = _two_sum(a, b)
    bits = jax.lax.bitcast_convert_type(total, jnp.int64)
    bits += jnp.where((lost != 0) & (bits & 1 == 0), jnp.where((lost > 0) == (total > 0), 1, -1), 0)
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def add_steps(
    parts: Parts, steps: Int[Array, "*shape"], step: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Round each part to a multiple of `step`, a power of two, and add `steps` such multiples.

    The exact total is rounded to a multiple of 2^`DROPPED_BITS` steps, and then to a float.
    """
    stride, wholes = step * 2**DROPPED_BITS, []
    for part in once(parts):
        # A float this large is a multiple of the stride already, and dividing it could overflow.
        whole = jnp.where(jnp.abs(part) < 2.0**52 * stride, jnp.trunc(part / stride) * stride, part)
        steps += jnp.round((part - whole) / step).astype(jnp.int64)
        wholes.append(whole)
    strides = (steps + 2 ** (DROPPED_BITS - 1)) >> DROPPED_BITS
    # XLA regroups sums in which it can see constants.
    first, second, noise = once((*wholes, strides.astype(jnp.float64) * stride))
    high, low = _two_sum(first, second)
    return high + _sum_to_odd(low, noise)
