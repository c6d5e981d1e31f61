"""Give each member of a `vmap` batch its own key, even if the caller passed them all one.

Members with one key get the same noise, which cancels in the difference of their releases. A key
that is batched may still be shared: `lax.cond` on a batched condition copies it to every member.
So keys are compared, over all nested `vmap`s at once, and only the repeats are replaced.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, PRNGKeyArray, UInt32

from dpgauss_jax.precision import float64_scope, is_traced, varying_axes
from dpgauss_jax.privacy.chacha import CHACHA20, KEY_WORDS, keystream
from dpgauss_jax.privacy.randomness import secret_key

# A nonce word of its own, so that no `split` or `fold_in` of the key gives a member's key.
_MEMBER = np.frombuffer(b"vmap", "<u4")[0]


def member_key(key: Any, inputs: Any) -> PRNGKeyArray:
    """`secret_key(key)`, but different for each member of a batch that `inputs` or the key is in.

    A member keeps its key unless an earlier one has the same. The values of `inputs` are not read.
    """
    secret = secret_key(key)
    with float64_scope():  # outside it, an eager `vmap` would warn of a cell that overflows
        ties = [jax.lax.stop_gradient(leaf) for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    if not ties and not is_traced(secret):
        return secret
    words = _set_apart(jax.random.key_data(secret), ties)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(secret))


def _set_apart(words: UInt32[Array, "*batch 8"], ties: Sequence[Any]) -> UInt32[Array, "*batch 8"]:
    """Under `shard_map`, one key for inputs that differ between devices becomes one for each.

    Keys that JAX says may differ are not compared between devices: that exchange would hang in a
    loop or a branch that only some of them take.
    """
    for axis in sorted(varying_axes(ties) - varying_axes(words)):
        keys = jax.random.wrap_key_data(words.reshape(-1, KEY_WORDS), impl=CHACHA20)
        for number in (_MEMBER, jax.lax.axis_index(axis)):
            keys = jax.vmap(jax.random.fold_in, (0, None))(keys, number)
        words = jax.random.key_data(keys).reshape(words.shape)
    return _distinct_keys.bind(words, *ties)


@jax.jit
def _replace_repeats(words: UInt32[Array, "*batch 8"]) -> UInt32[Array, "*batch 8"]:
    keys = words.reshape(-1, KEY_WORDS)
    if len(keys) < 2:
        return words
    places = jax.lax.iota(np.uint32, len(keys))
    *columns, order = jax.lax.sort((*keys.T, places), num_keys=KEY_WORDS)
    ordered = jnp.stack(columns, axis=1)
    follows_its_like = jnp.pad(jnp.all(ordered[1:] == ordered[:-1], axis=1), (1, 0))
    repeated = jnp.zeros(len(keys), bool).at[order].set(follows_its_like)
    own = jax.vmap(lambda key, place: keystream(key, (_MEMBER, place, 0), KEY_WORDS))(keys, places)
    return jnp.where(repeated[:, None], own, keys).reshape(words.shape)


def _evaluate(words: Array, *_: Any) -> Array:
    layout = jax.typeof(words).sharding
    if not any(layout.spec):
        return _replace_repeats(words)
    # Keys on different devices are compared too.
    together = jax.reshard(words, layout.update(spec=PartitionSpec()))
    return jax.reshard(_replace_repeats(together), layout)


def _batch(args: Sequence[Any], axes: Sequence[int | None]) -> tuple[Array, int]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    words, *ties = args
    if axes[0] is None:
        words = jnp.broadcast_to(words, (size, *words.shape))
    else:
        words = jnp.moveaxis(words, axes[0], 0)
    # Binding again lets an outer `vmap` add its axis before any keys are compared.
    return _set_apart(words, [*filter(is_traced, ties)]), 0


_distinct_keys = core.Primitive("distinct_keys")
_distinct_keys.def_impl(_evaluate)
_distinct_keys.def_abstract_eval(lambda words, *_: words)
batching.primitive_batchers[_distinct_keys] = _batch
mlir.register_lowering(_distinct_keys, mlir.lower_fun(_evaluate, multiple_results=False))
