"""A while loop that, under vmap, spends no time on members that have finished.

A plain batched loop runs every member until the slowest stops, and iteration counts have a long
tail. This one repeatedly takes a few unfinished members, advances them and puts them back.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

State = TypeVar("State")


def while_loop(
    running: Callable[[Any, State], Array],
    advance: Callable[[Any, State], State],
    constants: Any,
    state: State,
    lanes: int,
) -> State:
    """Apply `advance` while `running`, to `lanes` members of a batch at a time.

    Neither function may close over traced values: those go in `constants`.
    """

    @jax.custom_batching.custom_vmap
    def loop(constants: Any, state: State) -> State:
        return jax.lax.while_loop(
            lambda s: running(constants, s), lambda s: advance(constants, s), state
        )

    @loop.def_vmap
    def batched(size: int, is_batched: Any, constants: Any, state: State) -> tuple[State, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched[0])
        state = jax.tree.map(
            lambda flag, leaf: leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            is_batched[1],
            state,
        )

        def unfinished(state: State) -> Array:
            return jax.vmap(running, (axes, 0))(constants, state)

        def advance_some(state: State) -> State:
            (chosen,) = jnp.nonzero(unfinished(state), size=min(lanes, size), fill_value=size)
            # Spare lanes repeat the first member, and their results are dropped.
            source = jnp.where(chosen < size, chosen, chosen[0])
            picked = jax.tree.map(
                lambda flag, leaf: leaf[source] if flag else leaf, is_batched[0], constants
            )
            new = jax.vmap(advance, (axes, 0))(picked, jax.tree.map(lambda s: s[source], state))
            return jax.tree.map(lambda s, update: s.at[chosen].set(update, mode="drop"), state, new)

        if size:
            state = jax.lax.while_loop(lambda s: unfinished(s).any(), advance_some, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(constants, state)
