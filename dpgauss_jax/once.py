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

T = TypeVar("T")


@jax.custom_jvp
def once(values: T) -> T:
    """The same arrays, read back from memory. The first must not be empty."""

    def never(state: T) -> Array:
        # False for every number, which XLA does not work out, so it has to keep the loop.
        first = jax.tree.leaves(state)[0]
        corner = first[(0,) * first.ndim].astype(jnp.float32)
        return (corner > 1) & (corner < 0)

    # XLA would take a part of the state that the body leaves alone out of the loop.
    return jax.lax.while_loop(never, lambda state: jax.tree.map(jnp.zeros_like, state), values)


once.defjvp(lambda values, tangents: (once(*values), *tangents))
