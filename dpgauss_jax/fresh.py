"""Random words from the operating system, drawn anew for every run of the code that asks.

JAX takes an operation with no operands to have one value: `vmap` shares it among the members, and
`grad` moves it out of a `scan`. It does so even to a callback, so the draw is a primitive with its
own rules for both.
"""

import functools
import math
import os
from typing import Any

import jax
import numpy as np
from jax.experimental import io_callback
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array, UInt32

from dpgauss_jax.precision import is_traced


def fresh_words(count: int) -> UInt32[Array, " count"]:
    """New words for each call, each run of a program, each member of a batch and each iteration."""
    words, axes = _fresh.bind(shape=(count,)), jax.sharding.get_abstract_mesh().manual_axes
    # Each device of a `shard_map` draws its own, so what follows must not pass for one value.
    return jax.lax.pcast(words, axes, to="varying") if axes else words


def may_repeat() -> bool:
    """Whether this one Python call stands for many runs, as under `jit`, `vmap` or `scan`."""
    return is_traced(fresh_words(1))


def _draw(*_: Any, shape: tuple[int, ...]) -> UInt32[np.ndarray, "..."]:
    return np.frombuffer(os.urandom(4 * math.prod(shape)), np.uint32).reshape(shape)


def _callback(*_: Any, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    draw = functools.partial(_draw, shape=shape)
    return io_callback(draw, jax.ShapeDtypeStruct(shape, np.uint32))


def _abstract(*_: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    # The callback's effect makes JAX refuse where it would draw again, as in `checkpoint`.
    jaxpr = jax.make_jaxpr(lambda: _callback(shape=shape))()
    return jaxpr.out_avals[0], set(map(_explained, jaxpr.effects))


@functools.cache
def _explained(effect: Any) -> Any:
    """The same kind of effect. JAX quotes it when it refuses, so its text gives the remedy."""
    text = "key=None draws fresh randomness, which must not run twice: pass a secret_key() in"
    return type("FreshKey", (type(effect),), {"__repr__": lambda _: text})()


def _batch(axis: Any, *_: Any, shape: tuple[int, ...]) -> tuple[UInt32[Array, "..."], int]:
    return _fresh.bind(shape=(axis.size, *shape)), 0


def _stay_in_place(trace: Any, *_: Any, shape: tuple[int, ...]) -> Any:
    # Partial evaluation runs early whatever has only known operands, so add an unknown one.
    unknown = trace.new_instantiated_const(np.zeros((), np.uint32))
    return trace.default_process_primitive(_fresh, [unknown], {"shape": shape})


_fresh = core.Primitive("fresh_words")
_fresh.def_impl(_draw)
_fresh.def_effectful_abstract_eval(_abstract)
# Unlike a plain rule, a fancy one is called when no operand is batched.
batching.fancy_primitive_batchers[_fresh] = _batch
partial_eval.custom_partial_eval_rules[_fresh] = _stay_in_place
mlir.register_lowering(_fresh, mlir.lower_fun(_callback, multiple_results=False), cacheable=False)
