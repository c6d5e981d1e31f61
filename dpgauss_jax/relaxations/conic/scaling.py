"""Row scalings that keep the cones: a matrix block is scaled as D S D, with D diagonal.

A scaling is held as one number for each linear row and each diagonal entry of a block.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.sparse import Matrix, SparseMatrix, max_into, take

_EQUILIBRATION_PASSES = 10
# One rebalancing changes a row by at most this factor; bolder steps measured slower.
_MAX_REBALANCE = 2.0
# Entries below this share of the average say nothing about their scale.
_NEGLIGIBLE_SHARE = 1e-2


class _Layout(NamedTuple):
    first: Any  # each row is scaled by the geometric mean of these two numbers
    second: Any
    diagonal: Any  # the row that each number scales alone


@lru_cache(maxsize=32)
def _layout(cones: Cones) -> _Layout:
    count = cones.zero + cones.nonnegative
    parts = [np.tile(np.arange(count), (2, 1))]
    for side in cones.psd:
        parts.append(count + np.array(np.triu_indices(side)))
        count += side
    parts.append(np.tile(count + np.arange(cones.entropy), (2, 1)))
    first, second = np.concatenate(parts, axis=1)
    return _Layout(first, second, np.flatnonzero(first == second))


def to_rows(cones: Cones, scaling: Float[Array, " k"]) -> Float[Array, " m"]:
    layout, root = _layout(cones), jnp.sqrt(scaling)
    return take(root, layout.first) * take(root, layout.second)


def diagonal(cones: Cones, rows: Float[Array, " m"]) -> Float[Array, " k"]:
    """The linear rows and the diagonal entries; the inverse of `to_rows`."""
    return take(rows, _layout(cones).diagonal)


def largest_entries(a: Matrix, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The largest magnitude in each row and each column of the scaled matrix."""
    if isinstance(a, SparseMatrix):
        i, j = a.pattern.rows, a.pattern.columns
        sizes = jnp.abs(a.values) * take(rows, i) * take(columns, j)
        return max_into(sizes, i, a.shape[0]), max_into(sizes, j, a.shape[1])
    sizes = jnp.abs(a) * rows[:, None] * columns
    return sizes.max(axis=1), sizes.max(axis=0)


def equilibrate(a: Matrix, cones: Cones) -> tuple[Float[Array, " k"], Float[Array, " n"]]:
    """Ruiz's iteration: a scaling and column factors that bring the largest entries near 1."""
    layout = _layout(cones)
    count = len(layout.diagonal)

    def shrink(scale: Array, size: Array) -> Array:
        return scale / jnp.sqrt(jnp.where(size > 0, size, 1.0))

    def improve(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scaling, columns = state
        by_row, by_column = largest_entries(a, to_rows(cones, scaling), columns)
        size = jnp.maximum(*(max_into(by_row, side, count) for side in layout[:2]))
        return shrink(scaling, size), shrink(columns, by_column)

    start = jnp.ones(count), jnp.ones(a.shape[1])
    return jax.lax.fori_loop(0, _EQUILIBRATION_PASSES, improve, start)


def rebalancing(cones: Cones, s: Float[Array, " m"], y: Float[Array, " m"]) -> Float[Array, " k"]:
    """A further scaling that moves the diagonals of the scaled slack and dual towards each other.

    It stiffens constraints that bind and relaxes those that do not, and it finds bad scaling
    that lies in the solution, where equilibrating the matrix cannot see it.
    """
    # Their overall balance is the step size's job; the two would pull against each other.
    tiny = jnp.finfo(s.dtype).tiny
    s, y = (jnp.abs(diagonal(cones, v)) / (jnp.linalg.norm(v) + tiny) for v in (s, y))
    floor = _NEGLIGIBLE_SHARE * jnp.mean(s + y) + tiny
    factor = jnp.clip(jnp.sqrt((y + floor) / (s + floor)), 1 / _MAX_REBALANCE, _MAX_REBALANCE)
    index = jnp.arange(len(s))
    return jnp.where((index >= cones.zero) & (index < len(s) - cones.entropy), factor, 1.0)
