"""Run a function in float64 whatever the caller's JAX settings are.

`jax.enable_x64` alone is not enough: an outer `jit` lowers, and an outer `vmap` batches, after the
`with` block has closed, and both then narrow types. So the function sits inside a primitive whose
batching and lowering rules open the block again.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default rules for mixing types and ranks, which a caller may have made strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def float64_scope() -> Iterator[None]:
    """The settings that the library's arithmetic assumes, for this thread and this block only."""
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        usual_promotion(),
        # These would raise or warn on a NaN or an overflow in a private row.
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer of `jit`, `vmap` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def any_tracer(*values: Any) -> bool:
    """As `is_traced`, for a caller's values, which are not looked into: a cell could raise."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def constant(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """The values, with no derivative flowing through those that are traced."""
    with float64_scope():  # outside it, an eager `vmap` would warn of a cell that overflows
        return tuple(
            jax.lax.stop_gradient(value) if any_tracer(value) else value for value in values
        )


def is_staging() -> bool:
    """Whether operations are being recorded for later, as under `jit`, instead of run."""
    return is_traced(jax.device_put(np.int32(0)))


def varying_axes(tree: Any) -> set[str]:
    """The axes of an enclosing `shard_map` along which some leaf differs between devices."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if is_traced(leaf))
    return {axis for each in types for axis in each.manual_axis_type.varying}


def _evaluate(*args: jax.Array, jaxpr: core.ClosedJaxpr) -> list[jax.Array]:
    with float64_scope():
        return core.jaxpr_as_fun(jaxpr)(*args)


def _stage(function: Callable[..., Any], args: Sequence[jax.Array]) -> Any:
    """Call `function` through the primitive. The scope must be open."""
    # Under `shard_map` a loop's state must vary over the same axes from its start. So the function
    # is traced as if nothing varied, and all its results are then marked.
    axes = varying_axes(args)
    plain = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args] if axes else args
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*plain)
    outputs = _float64_call.bind(*args, jaxpr=jaxpr)
    if axes:
        outputs = [jax.lax.pcast(a, tuple(axes - varying_axes(a)), to="varying") for a in outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@functools.lru_cache(maxsize=256)
def _batched(jaxpr: core.ClosedJaxpr, axes: tuple[int | None, ...]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(core.jaxpr_as_fun(jaxpr), in_axes=axes))


def _batch(
    args: Sequence[jax.Array], axes: Sequence[int | None], *, jaxpr: core.ClosedJaxpr
) -> tuple[list[jax.Array], list[int]]:
    with float64_scope():
        # An eager `vmap` calls a float64 NumPy array float32, yet hands it over unconverted.
        args = [
            arg if arg.dtype == aval.dtype else arg.astype(aval.dtype)
            for arg, aval in zip(args, jaxpr.in_avals, strict=True)
        ]
        outputs = _stage(_batched(jaxpr, tuple(axes)), args)
    return outputs, [0] * len(outputs)


def _lower(context: Any, *args: Any, jaxpr: core.ClosedJaxpr) -> Any:
    with float64_scope():
        context = context.replace(avals_in=jaxpr.in_avals, avals_out=jaxpr.out_avals)
        return mlir.lower_fun(core.jaxpr_as_fun(jaxpr), multiple_results=True)(context, *args)


_float64_call = core.Primitive("float64_call")
_float64_call.multiple_results = True
_float64_call.def_impl(_evaluate)
_float64_call.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
# Newer JAX would expand composite operations in the jaxpr with the scope closed. `_lower` does it.
_float64_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]
batching.primitive_batchers[_float64_call] = _batch
mlir.register_lowering(_float64_call, _lower)


def for_caller(tree: T) -> T:
    """Make 64-bit results safe to use under the caller's settings.

    With x64 on nothing changes. With it off, concrete 64-bit arrays become NumPy arrays, which
    keep their digits, and traced ones are narrowed to the 32 bits that the trace works in.
    """
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return tree

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.dtype not in (np.float64, np.int64, np.uint64):
            return leaf
        if not is_traced(leaf):
            return np.asarray(leaf)
        narrow = jax.dtypes.canonicalize_dtype(leaf.dtype)
        with float64_scope():
            return leaf.astype(narrow)

    return cast(T, jax.tree.map(convert, tree))


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Compile `function` to run with x64 on and full-precision matrix products.

    As with `equinox.filter_jit`, arrays are traced and all other arguments are static. Arguments
    keep their types, so the function widens them itself. Results pass through `for_caller`.
    The function must not close over tracers, and cannot be differentiated with x64 off.
    """
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        narrow_caller = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
        shielded = narrow_caller and (is_traced((args, kwargs)) or is_staging())
        shielded = shielded or bool(varying_axes((args, kwargs)))
        with float64_scope():
            result = _shield(compiled, args, kwargs) if shielded else compiled(*args, **kwargs)
        return for_caller(result)

    return wrapper


def _shield(function: Callable[..., T], args: Any, kwargs: Any) -> T:
    arrays, static = eqx.partition((args, kwargs), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    static_results = []

    def on_leaves(*leaves: jax.Array) -> Any:
        args, kwargs = eqx.combine(jax.tree.unflatten(structure, leaves), static)
        results, rest = eqx.partition(function(*args, **kwargs), eqx.is_array)
        static_results.append(rest)
        return results

    # JAX caches a NumPy array's conversion by identity, and would give a later 32-bit `jit` ours.
    views = [leaf.view() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    results = _stage(on_leaves, [jnp.asarray(leaf) for leaf in views])
    return cast(T, eqx.combine(results, static_results[0]))
