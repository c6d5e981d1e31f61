"""A pass's two large matrix products without float64, which most GPUs run many times slower."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.once import once

# A signed slice fits an int8, and a block's sum of products of two fits an int32.
_SLICE_BITS = 7
_SLICES = 3
# Entries in (-1, 1) become whole multiples of this.
QUANTUM = 2.0 ** -(_SLICE_BITS * _SLICES)
# Rounding to float32 moves a whitened row by about 2^-24 over the least singular value of the
# matrix with unit columns. This keeps that near 2^-14 of the row's length.
_LEAST_SINGULAR_VALUE = 2.0**-10
# Stands in for the size of a row of zeros. Its reciprocal is finite.
_SMALLEST_SIZE = 2.0**-1000


class SingleMatrix(NamedTuple):
    """A public matrix as float32 columns of length 1, and their lengths in float64."""

    columns: Float[Array, "k d"]
    lengths: Float[Array, " d"]
    # Whether the matrix is conditioned well enough for float32, or None once that is known to hold.
    accurate: Bool[Array, ""] | None

    def times(self, rows: Float[Array, "rows d"]) -> Float[Array, "k rows"]:
        """`matrix @ rows.T` in float64, to float32's precision. No row affects another's result."""
        scaled = rows * self.lengths
        # Each row gets a scale of its own, so float32's narrow range loses none of them.
        sizes = xp.maximum(xp.max(xp.abs(scaled), axis=1), _SMALLEST_SIZE)
        single = (scaled * (1 / sizes)[:, None]).astype(np.float32)
        return (self.columns @ single.T).astype(np.float64) * sizes


@jax.jit
def in_single(matrix: Float[Array, "k d"]) -> SingleMatrix:
    """The matrix made ready for float32 products."""
    largest = jnp.max(jnp.abs(matrix), axis=0).astype(jnp.float64)
    empty = largest == 0
    columns = matrix / jnp.where(empty, 1.0, largest)
    norms = jnp.where(empty, 1.0, jnp.linalg.norm(columns, axis=0))
    columns = columns / norms
    # The factorisation gives NaN if a singular value is too small.
    margin = columns.T @ columns + jnp.diag(empty - _LEAST_SINGULAR_VALUE**2)
    accurate = jnp.all(jnp.isfinite(jnp.linalg.cholesky(margin)))
    return SingleMatrix(columns.astype(jnp.float32), largest * norms, accurate)


def quantised(values: Float[Array, "k rows"]) -> Int[Array, "k rows"]:
    """Entries of at most about 1 in size, as counts of `QUANTUM`. None grows."""
    most = 1 / QUANTUM - 1
    return once(xp.trunc(xp.clip(values / QUANTUM, -most, most)).astype(np.int32))


def exact_gram(counts: Int[Array, "k rows"]) -> Int[Array, "k k"]:
    """`counts @ counts.T` in int64, from six int8 products. For at most a block of rows."""
    sizes, signs, mask = jnp.abs(counts), jnp.sign(counts), 2**_SLICE_BITS - 1
    slices = [
        (signs * ((sizes >> _SLICE_BITS * place) & mask)).astype(jnp.int8)
        for place in range(_SLICES)
    ]
    total = jnp.zeros((len(counts), len(counts)), jnp.int64)
    for i, j in itertools.combinations_with_replacement(range(_SLICES), 2):
        product = jnp.matmul(slices[i], slices[j].T, preferred_element_type=jnp.int32)
        both = product if i == j else product + product.T
        total += both.astype(jnp.int64) << _SLICE_BITS * (i + j)
    return total
