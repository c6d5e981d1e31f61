"""Products with a square factor that cost only as much as its rank, which is traced.

Only the first `rank` columns of a factor are not zero. They are read a panel at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# A product with fewer columns than this is no quicker.
PANEL = 16
# A factor this narrow is one panel: a loop would save little, and slows compilation.
NARROW = 32

Cut = Callable[[Array], Array]


def rank_of(factor: Float[Array, "m m"]) -> Int[Array, ""]:
    """The number of columns up to the last that is not zero."""
    return jnp.max(jnp.where((factor != 0).any(axis=0), jnp.arange(len(factor)) + 1, 0))


def stacked(part: Callable[[Cut], Array], m: int, rank: Array) -> Float[Array, "m k"]:
    """`part(cut)` for each panel, one under another. `cut` takes the panel's rows of an array."""
    if m <= NARROW:
        return part(lambda whole: whole)

    def fill(index: Array, result: Array) -> Array:
        rows = part(lambda whole: jax.lax.dynamic_slice_in_dim(whole, index * PANEL, PANEL))
        return jax.lax.dynamic_update_slice_in_dim(result, rows, index * PANEL, 0)

    width = jax.eval_shape(lambda: part(lambda whole: whole)).shape[1]
    return jax.lax.fori_loop(0, -(-rank // PANEL), fill, jnp.zeros((m, width)))


def summed(part: Callable[[Cut], Array], m: int, rank: Array) -> Float[Array, " k"]:
    """The sum of the rows of `stacked(part, m, rank)`, which is never formed."""
    if m <= NARROW:
        return part(lambda whole: whole).sum(axis=0)

    def add(index: Array, total: Array) -> Array:
        first = jnp.minimum(index * PANEL, m - PANEL)  # the last panel overlaps the one before
        new = first + jnp.arange(PANEL)[:, None] >= index * PANEL
        rows = part(lambda whole: jax.lax.dynamic_slice_in_dim(whole, first, PANEL))
        return total + jnp.where(new, rows, 0).sum(axis=0)

    width = jax.eval_shape(lambda: part(lambda whole: whole)).shape[1]
    return jax.lax.fori_loop(0, -(-rank // PANEL), add, jnp.zeros(width))


def times(left: Float[Array, "m m"], factor: Float[Array, "m m"], rank: Array) -> Array:
    """`left @ factor`."""
    return stacked(lambda cut: cut(factor.T) @ left.T, len(factor), rank).T


def squared_lengths(factor: Float[Array, "m m"], f: Float[Array, "m rows"], rank: Array) -> Array:
    """`|factor^T f_i|^2` for each column of `f`."""
    return summed(lambda cut: (cut(factor.T) @ f) ** 2, len(factor), rank)
