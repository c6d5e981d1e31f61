"""Sums over the rows' features, a block at a time, with a known rounding error."""

import math
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dpgauss_jax.backend import upper_product
from dpgauss_jax.once import once
from dpgauss_jax.sdp.entropy.panels import squared_lengths

FeatureMap = Callable[[Array], Array]

# A block of features this long stays in cache, and is long enough for a fast matrix product.
BLOCK_ROWS = 512
# Up to this many rows are one block: picking some out would cost more than it saves.
SMALL_TABLE = 2048
# The lower triangle is skipped in strips: thinner ones, or more, save little and slow compilation.
THINNEST_STRIP, MOST_STRIPS = 64, 8
# The base's trace is at most this times `m C n`, which bounds what cancels when rows leave it.
BASE_TRACE = 2


def block_shape(n: int) -> tuple[int, int, int]:
    """The number of blocks, the rows in each, and the blocks that are added up as one group."""
    count = 1 if n <= SMALL_TABLE else -(-n // BLOCK_ROWS)
    return count, -(-n // count), math.isqrt(count - 1) + 1


class Blocks(eqx.Module):
    """Rows in equal blocks. Absent ones (padding, or not finite) have features of zero.

    Most weights are usually 1. So the second moment of the `base` rows is formed once, and each
    later one adds only the rows whose weight differs. It serves any constant from `bound` up.
    """

    rows: Float[Array, "n d"]
    present: Bool[Array, "blocks size"]
    squares: Float[Array, "blocks size"]  # |f_i|^2
    base: Float[Array, "blocks size"]  # 0 or 1
    base_moment: Float[Array, "m m"]
    feature_map: FeatureMap = eqx.field(static=True)

    def __init__(self, rows: Float[Array, "n d"], features: FeatureMap, bound: ArrayLike) -> None:
        self.rows, self.feature_map = rows, features
        (count, size, _), n = block_shape(len(rows)), len(rows)

        def measure(index: Array) -> Array:
            usable = jnp.isfinite(self._rows(index)).all(axis=-1) & (index < n)
            return jnp.where(usable, jnp.sum(once(self._columns(index)) ** 2, axis=0), jnp.inf)

        squares = jax.lax.map(measure, jnp.arange(count * size).reshape(count, size))
        self.present = jnp.isfinite(squares)
        self.squares = jnp.where(self.present, squares, 0)
        m = jax.eval_shape(features, jax.ShapeDtypeStruct((size, rows.shape[1]), float)).shape[-1]
        self.base, self.base_moment = jnp.zeros((count, size)), jnp.zeros((m, m))
        if count > 1:
            longest = BASE_TRACE * m * bound
            short = (self.squares.sum() <= longest * n) | (self.squares <= longest)
            base = once((self.present & short).astype(jnp.float64))
            self.base_moment, self.base = self.second_moment(base), base

    @property
    def n(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.base_moment)

    @property
    def positions(self) -> Int[Array, "blocks size"]:
        return jnp.arange(self.present.size).reshape(self.present.shape)

    def _rows(self, index: Int[Array, " rows"]) -> Float[Array, "rows d"]:
        return jnp.take(self.rows, index, axis=0, mode="clip").astype(jnp.float64)

    def _columns(self, index: Int[Array, " rows"]) -> Float[Array, "m rows"]:
        """Features with the rows side by side in memory, so that they are built many at a time."""
        return self.feature_map(once(self._rows(index).T).T).T

    def features(self, index: Int[Array, " rows"] | None) -> Float[Array, "m rows"]:
        """The features of the rows at these positions, or of all."""
        if index is None:
            return jnp.where(self.present, self.feature_map(self.rows.astype(jnp.float64)).T, 0)
        return once(jnp.where(self.present.ravel()[index], self._columns(index), 0))

    def total(self, term: Callable[[Array], Array], count: ArrayLike | None = None) -> Array:
        """The sum of `term(block)` over all blocks or the first `count`, a group at a time."""
        blocks, _, group = block_shape(self.n)
        if blocks == 1:
            return term(jnp.zeros((), int))
        last = jnp.asarray(blocks if count is None else count, int)
        zero = jnp.zeros(jax.eval_shape(term, last).shape)

        def add_group(index: Array, total: Array) -> Array:
            first, end = index * group, jnp.minimum((index + 1) * group, last)
            return total + jax.lax.fori_loop(first, end, lambda i, part: part + term(i), zero)

        return jax.lax.fori_loop(0, -(-last // group), add_group, zero)

    def scores(self, factor: Float[Array, "m m"], rank: Array) -> Float[Array, "blocks size"]:
        """`|factor^T f_i|^2`."""

        def of(index: Array | None) -> Array:
            return squared_lengths(factor, self.features(index), rank)

        return of(None)[None] if len(self.base) == 1 else jax.lax.map(of, self.positions)

    def second_moment(self, weights: Float[Array, "blocks size"]) -> Float[Array, "m m"]:
        """`sum_i w_i f_i f_i^T`."""
        if len(weights) == 1:
            f = self.features(None)
            return (f * weights) @ f.T
        change, size = (weights - self.base).ravel(), weights.shape[1]
        picked, count = jnp.flatnonzero(change, size=len(change)), jnp.count_nonzero(change)

        def term(block: Array) -> Array:
            index = picked.reshape(weights.shape)[block]
            wanted = block * size + jnp.arange(size) < count
            f, weight = self.features(index), jnp.where(wanted, change[index], 0)
            return cast(Array, upper_product(f * weight, f, THINNEST_STRIP, MOST_STRIPS))

        upper = self.total(term, -(-count // size))
        return self.base_moment + jnp.triu(upper) + jnp.triu(upper, 1).T

    def feature_mean(self, weights: Float[Array, "blocks size"]) -> Float[Array, " m"]:
        """`(1/n) sum_i w_i f_i`."""
        positions = self.positions
        return self.total(lambda block: self.features(positions[block]) @ weights[block]) / self.n
