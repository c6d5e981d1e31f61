"""Make the compiler compute a value once, so that all who read it see the same floats.

XLA may copy a computation into each kernel that uses it, and the copies may round differently: a
row could be measured as one vector and summed as another. `jax.lax.optimization_barrier` does not
prevent that, since the CPU compiler drops barriers before it fuses. The state of a loop, however,
always lives in a buffer.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dpgauss_jax.backend import on_jax

T = TypeVar("T")


def once(values: T) -> T:
    """The same arrays, read back from memory. The first must not be empty."""
    return _through_loop(values) if on_jax(values) else values


@jax.custom_jvp
def _through_loop(values: T) -> T:
    def never(state: T) -> Array:
        # False for every number, which XLA does not work out, so it has to keep the loop.
        first = jax.tree.leaves(state)[0]
        corner = first[(0,) * first.ndim].astype(jnp.float32)
        return (corner > 1) & (corner < 0)

    # XLA would take a part of the state that the body leaves alone out of the loop.
    return jax.lax.while_loop(never, lambda state: jax.tree.map(jnp.zeros_like, state), values)


_through_loop.defjvp(lambda values, tangents: (once(*values), *tangents))
