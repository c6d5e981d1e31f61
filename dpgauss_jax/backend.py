"""One text for NumPy and for JAX.

A fit outside any trace works on small arrays, for which compiling takes far longer than computing.
So the estimator and the door are written with `xp`, which uses JAX only when it is handed a JAX
array. Under a trace, whatever follows from plain numbers alone is then worked out while tracing.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dpgauss_jax.devices import on_accelerator
from dpgauss_jax.precision import is_staging, is_traced

# An array of either library. Their stubs disagree too often for a type checker to use the union.
if TYPE_CHECKING:
    Array = Any
else:
    Array = jax.Array | np.ndarray

P = ParamSpec("P")
T = TypeVar("T")

# Ruling these out first halves the time of a small fit.
_PLAIN = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool})
# Thinner or more bands of a product lose more in efficiency than they save.
_BAND_ROWS, _MOST_BANDS = 128, 4


def on_jax(tree: Any) -> bool:
    """Whether any leaf is a JAX array, traced or not."""
    return not _PLAIN.issuperset(map(type, leaves := jax.tree.leaves(tree))) and any(
        isinstance(leaf, jax.Array) for leaf in leaves
    )


class _Either:
    """The functions that two modules share. Each call picks its module from its arguments."""

    def __init__(self, plain: Any, traced: Any) -> None:
        self._plain, self._traced = plain, traced

    def __getattr__(self, name: str) -> Any:
        plain, traced = getattr(self._plain, name), getattr(self._traced, name)

        def call(*args: Any, **options: Any) -> Any:
            return (traced if on_jax(args) else plain)(*args, **options)

        setattr(self, name, call)
        return call


xp = _Either(np, jnp)
linalg = _Either(np.linalg, jnp.linalg)


def bitcast(array: Any, dtype: Any) -> Any:
    """The same bits read as another type. A wider type takes up the last axis."""
    if on_jax(array):
        return jax.lax.bitcast_convert_type(array, dtype)
    array = np.asarray(array)
    if np.dtype(dtype).itemsize == array.itemsize:
        return array.view(dtype)
    return np.ascontiguousarray(array).view(dtype)[..., 0]


def leading_zeros(words: Any) -> Int[Array, "..."]:
    """How many zero bits open each 64-bit word."""
    if on_jax(words):
        return jax.lax.clz(words).astype(jnp.int64)
    words, shifted = np.array(words), np.empty_like(words)
    for shift in 2 ** np.arange(6, dtype=words.dtype):
        words |= np.right_shift(words, shift, out=shifted)
    return 64 - np.bitwise_count(words).astype(np.int64)


def histogram(bins: Int[Array, "..."], weights: Any, size: int) -> Float[Array, " size"]:
    """The total weight in each bin, or the count if `weights` is None. Bins are under `size`."""
    if weights is not None:
        weights = xp.broadcast_to(weights, bins.shape).astype(np.float64)
    if not on_jax((bins, weights)):
        return np.bincount(bins.ravel(), None if weights is None else weights.ravel(), size).astype(
            np.float64
        )
    weights = np.int32(1) if weights is None else weights
    found = jnp.zeros(size, weights.dtype).at[bins].add(weights, wrap_negative_indices=False)
    return found.astype(np.float64)


def count_below(edges: Float[Array, " k"], values: Float[Array, " n"]) -> Int[Array, " n"]:
    """How many of the edges each value exceeds, from 0 to k whatever they are."""
    # XLA sums up to 32 terms in one loop, and stores any more first.
    runs = (edges[start : start + 32, None] for start in range(0, len(edges), 32))
    return sum(xp.sum(values > run, axis=0, dtype=np.int32) for run in runs)


def upper_product(
    left: Float[Array, "k n"], right: Float[Array, "k n"], thinnest: int, most: int
) -> Float[Array, "k k"]:
    """`left @ right.T` on and above the diagonal. What lies below is not to be read.

    XLA does not use a product's symmetry, so bands leave out most of the lower triangle.
    """
    step = max(thinnest, -(-len(left) // most))
    bands = {top: left[top : top + step] @ right[top:].T for top in range(0, len(left), step)}
    return jnp.concatenate([jnp.pad(band, ((0, 0), (top, 0))) for top, band in bands.items()])


def gram(vectors: Float[Array, "k n"]) -> Float[Array, "k k"]:
    """`vectors @ vectors.T`, of which only the upper triangle may be used."""
    if len(vectors) < _BAND_ROWS * 2 or not on_jax(vectors):
        return vectors @ vectors.T
    return upper_product(vectors, vectors, _BAND_ROWS, _MOST_BANDS)


def running_max(values: Float[Array, "... k"]) -> Float[Array, "... k"]:
    """The largest so far, along the last axis."""
    if on_jax(values):
        return jax.lax.cummax(values, values.ndim - 1)
    return np.maximum.accumulate(values, axis=-1)


def eigh(matrix: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Increasing eigenvalues, and eigenvectors. A matrix that is not finite gives NaN values."""
    matrix = matrix / 2 + matrix.T / 2
    finite = xp.all(xp.isfinite(matrix))
    try:
        values, vectors = linalg.eigh(xp.where(finite, matrix, 0.0))
    except np.linalg.LinAlgError:  # an error after a release would look like a fault in an argument
        return np.full(len(matrix), np.nan), np.eye(len(matrix))
    return xp.where(finite, values, np.nan), vectors


def to_host(tree: T) -> T:
    """The pytree with NumPy arrays, unless it is traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def compiled_for_jax(function: Callable[P, T]) -> Callable[P, T]:
    """Compile `function` if it is given a JAX array, and otherwise let NumPy run it."""
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        return (compiled if on_jax((args, kwargs)) else function)(*args, **kwargs)

    return wrapper


def repeat(go_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """A while loop, which Python drives unless a program is being traced."""
    if is_staging():
        return jax.lax.while_loop(go_on, body, state)
    while go_on(state):
        state = body(state)
    return state


def branch(condition: Any, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """An if statement. Outside a trace, the branch not taken is never compiled."""
    if is_traced(condition):
        return (_in_loops if on_accelerator() else jax.lax.cond)(condition, then, otherwise)
    return then() if condition else otherwise()


def _in_loops(condition: Any, *sides: Callable[[], T]) -> T:
    """Under `vmap`, `cond` would copy all that its sides read for each member. A loop does not."""
    result: Any = None
    for wanted, side in zip((condition, ~condition), sides, strict=True):
        run = jax.jit(side)  # so that it is traced once
        result = jax.tree.map(jnp.zeros_like, run.eval_shape()) if result is None else result
        once = functools.partial(lambda run, _: (np.False_, run()), run)
        result = jax.lax.while_loop(lambda state: state[0], once, (wanted, result))[1]
    return cast(T, result)


def choose(condition: Any, then: T, otherwise: T) -> T:
    """`where` over two pytrees. A vector of conditions runs along their first axes."""

    def pick(a: Any, b: Any) -> Any:
        shape = np.shape(condition) + (1,) * (np.ndim(a) - np.ndim(condition))
        return xp.where(xp.reshape(condition, shape), a, b)

    return jax.tree.map(pick, then, otherwise)
