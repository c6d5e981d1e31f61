"""Project symmetric matrices onto the semidefinite cone.

LAPACK takes small matrices one at a time and slowly. A stack of them is faster by matrix
products alone: the positive part of A is (A + A sign(A)) / 2, and the Newton-Schulz iteration
gives the sign. Its result is checked, and LAPACK takes over where it is not exact to rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Where matrix products measured faster than LAPACK.
_MIN_STACK, _MAX_SIDE = 8, 24
# Up to this side, elementwise products along the stack beat a batched matmul.
_MAX_ELEMENTWISE_SIDE = 7
# Eigenvalues down to this share of the norm get their sign. Ten times less costs 2.4 more steps.
_SMALLEST_EIGENVALUE = 1e-5
_ROUNDING = 1e-13


def _gains(low: float) -> list[float]:
    """Scalings that lift [low, 1] to 1 fastest under x -> g x (3 - (g x)^2) / 2."""
    gains = []
    while 1 - low > _ROUNDING / 10:
        gains.append(math.sqrt(3 / (1 + low + low**2)))
        low = gains[-1] * low * (3 - (gains[-1] * low) ** 2) / 2
    return gains


def _by_eigenvectors(matrices: Float[Array, "b k k"]) -> Float[Array, "b k k"]:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return (vectors * jnp.maximum(values, 0)[:, None, :]) @ vectors.mT


def _times_with_stack_last(a: Float[Array, "k k b"], b: Float[Array, "k k b"]) -> Any:
    return sum(a[:, j, None] * b[j] for j in range(len(a)))


def _magnitude(unit: Array, times: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """A sign(A) for matrices of norm at most 1, and the largest error in A sign(A)^2 = A."""

    def improve(x: Array, gain: Array) -> tuple[Array, None]:
        return 1.5 * gain * x - 0.5 * gain**3 * times(x, times(x, x)), None

    sign = jax.lax.scan(improve, unit, jnp.array(_gains(_SMALLEST_EIGENVALUE)))[0]
    magnitude = times(unit, sign)
    return magnitude, jnp.abs(times(sign, magnitude) - unit).max()


def _by_products(matrices: Float[Array, "b k k"]) -> Float[Array, "b k k"]:
    norms = jnp.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    unit = matrices / jnp.where(norms > 0, norms, 1.0)
    if matrices.shape[1] <= _MAX_ELEMENTWISE_SIDE:
        magnitude, error = _magnitude(jnp.moveaxis(unit, 0, 2), _times_with_stack_last)
        magnitude = jnp.moveaxis(magnitude, 2, 0)
    else:
        magnitude, error = _magnitude(unit, jnp.matmul)
    result = (matrices + norms * magnitude) / 2
    return jax.lax.cond(error <= _ROUNDING, lambda: result, lambda: _by_eigenvectors(matrices))


@jax.custom_batching.custom_vmap
def positive_part(matrices: Float[Array, "b k k"]) -> Float[Array, "b k k"]:
    """Each matrix with its negative eigenvalues set to zero."""
    if len(matrices) >= _MIN_STACK and matrices.shape[1] <= _MAX_SIDE:
        return _by_products(matrices)
    return _by_eigenvectors(matrices)


@positive_part.def_vmap
def _as_one_stack(_size: int, _batched: Any, matrices: Array) -> tuple[Array, bool]:
    return positive_part(matrices.reshape(-1, *matrices.shape[2:])).reshape(matrices.shape), True
