"""Anderson acceleration (type II) of a fixed-point iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Scaled by the steps as well as the residuals (Fu, Zhang and Boyd, 2020), so that extrapolation
# fades when the residual stops changing, as it does on an infeasible problem.
_REGULARISATION = 1e-8
_MAX_ELIMINATION_SIDE = 16  # beyond this LAPACK is the faster even so


def _solve_positive(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination. Under vmap it vectorises, where LAPACK is called per problem."""
    if len(rhs) > _MAX_ELIMINATION_SIDE:
        return jnp.linalg.solve(matrix, rhs)

    def eliminate(k: Any, table: Array) -> Array:
        row = table[k] / table[k, k]
        return jnp.where(jnp.arange(len(rhs))[:, None] == k, row, table - table[:, k, None] * row)

    return jax.lax.fori_loop(0, len(rhs), eliminate, jnp.column_stack([matrix, rhs]))[:, -1]


class History(NamedTuple):
    """Recent changes in the map's image and in its residual. Only `valid` slots count."""

    images: Float[Array, "memory m"]
    residuals: Float[Array, "memory m"]
    gram: Float[Array, "memory memory"]
    sizes: Float[Array, " memory"]
    valid: Bool[Array, " memory"]

    @classmethod
    def empty(cls, memory: int, size: int) -> "History":
        rows, square = jnp.zeros((memory, size)), jnp.zeros((memory, memory))
        return cls(rows, rows, square, jnp.zeros(memory), jnp.zeros(memory, bool))

    def forget(self, condition: Array) -> "History":
        return self._replace(valid=self.valid & ~condition)

    def record(self, slot: Array, image_change: Array, residual_change: Array) -> "History":
        images = jax.lax.dynamic_update_index_in_dim(self.images, image_change, slot, 0)
        residuals = jax.lax.dynamic_update_index_in_dim(self.residuals, residual_change, slot, 0)
        products, here = residuals @ residual_change, jnp.arange(len(residuals)) == slot
        gram = jnp.where(here[:, None], products, jnp.where(here, products[:, None], self.gram))
        sizes = jnp.where(here, products + image_change @ image_change, self.sizes)
        return History(images, residuals, gram, sizes, self.valid | here)

    def extrapolate(self, image: Array, residual: Array) -> Array:
        """The mix of recent images whose residuals come nearest to cancelling."""
        ridge = _REGULARISATION * jnp.sum(self.sizes, where=self.valid)
        gram = jnp.where(self.valid[:, None] & self.valid, self.gram, 0.0)
        gram = gram + jnp.where(ridge > 0, ridge, 1.0) * jnp.eye(len(gram))
        weights = _solve_positive(gram, jnp.where(self.valid, self.residuals @ residual, 0.0))
        return image - weights @ self.images
