"""Search for the two versions of one row that move a statistic the most."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from dpgauss_jax.audit.candidates import hostile_rows, location_and_spread, structured_rows
from dpgauss_jax.audit.norms import Distance, Norm, distance_for, separation
from dpgauss_jax.precision import in_float64, is_traced
from dpgauss_jax.privacy.budget import positive_number

# Steps are relative to a row's own length, and shrink so that the ascent can settle on a kink.
_FIRST_STEP, _LAST_STEP = 0.2, 0.002
# Without derivatives, slopes are read along at most this many directions at a time.
_PROBES = 4
# The distance is itself rounded, so a bound that is met exactly may be passed by a few last places.
_LAST_PLACES = 8

Pair = Float[Array, "2 d"]


class WorstPair(eqx.Module):
    """The largest change found, and the two versions of row `index` that give it."""

    found: Float[Array, ""]
    claimed: Float[Array, ""]
    first: Float[Array, " d"]
    second: Float[Array, " d"]
    index: int = eqx.field(static=True)

    @property
    def ratio(self) -> Float[Array, ""]:
        """Found over claimed. Above 1 is a bug; far below 1 may be accuracy to win back."""
        return self.found / self.claimed

    @property
    def violated(self) -> Bool[Array, ""]:
        """Whether the claim is false."""
        return ~(self.ratio <= 1 + _LAST_PLACES * float(jnp.finfo(self.found.dtype).eps))


def check_sensitivity(
    statistic: Callable[[Array], ArrayLike],
    rows: Float[ArrayLike, "n d"],
    *,
    bound: ArrayLike,
    norm: Norm | Distance = "euclidean",
    index: int = 0,
    candidates: Float[ArrayLike, "count d"] | None = None,
    hostile: bool = True,
    starts: int = 4,
    steps: int = 40,
    differentiable: bool | None = None,
    key: PRNGKeyArray | None = None,
) -> WorstPair:
    """Try to break the claim that replacing a row moves `statistic(rows)` by at most `bound`.

    All pairs of some structured rows are tried first, then Adam climbs from the best few. It works
    under `jit` and `vmap`, in the type of `rows`; a float64 NumPy array stays float64 with x64 off.

    Args:
        statistic: A JAX function from the table to one array.
        rows: The rest of the table, which stays fixed. Make it awkward: the search is no proof.
        bound: The claimed sensitivity.
        norm: "euclidean", "frobenius", "relative_frobenius", "nuclear", "l1", "max", or a function
            of two values that returns their distance.
        index: The row to replace.
        candidates: More rows to try.
        hostile: Whether to try NaN, infinite, huge and tiny rows too.
        starts: How many pairs to climb from.
        steps: The length of each climb.
        differentiable: Whether to use `jax.grad` or finite differences. None uses it if it traces.
        key: Seeds the search, which needs no secrecy.
    """
    table: Any = rows if hasattr(rows, "dtype") else np.asarray(rows, np.float64)
    if table.ndim != 2 or table.size == 0 or not jnp.issubdtype(table.dtype, jnp.floating):
        raise ValueError(f"rows must be floats of shape (n, d), got {table.dtype} of {table.shape}")
    if not -len(table) <= operator.index(index) < len(table):
        raise ValueError(f"index must be a position among {len(table)} rows, got {index}")
    if operator.index(starts) < 1 or operator.index(steps) < 0:
        raise ValueError(f"starts must be at least 1 and steps at least 0, got {starts}, {steps}")
    extra: Any = np.zeros((0, table.shape[1])) if candidates is None else candidates
    extra = extra if hasattr(extra, "dtype") else np.asarray(extra, np.float64)
    if extra.shape[1:] != table.shape[1:]:
        raise ValueError(f"candidates must have shape (count, {table.shape[1]}), got {extra.shape}")
    claimed = bound if is_traced(bound) else np.asarray(positive_number("bound", bound))
    key = jax.random.key(0) if key is None else key
    search = _wide_search if table.dtype == np.float64 else _search
    options = norm, index % len(table), hostile, starts, steps, differentiable
    return search(statistic, table, claimed, extra, key, *options)


def _run(
    statistic: Callable[[Array], Any],
    rows: Array,
    claimed: Any,
    extra: Array,
    key: PRNGKeyArray,
    norm: Norm | Distance,
    index: int,
    hostile: bool,
    starts: int,
    steps: int,
    differentiable: bool | None,
) -> WorstPair:
    rows = jnp.asarray(rows)

    @jax.jit
    def value(row: Array) -> Array:
        result = jnp.asarray(statistic(rows.at[index].set(row)))
        return result.astype(jnp.result_type(float))

    distance = distance_for(norm, jax.eval_shape(value, rows[index]).shape)
    direction_key, climb_key = jax.random.split(key)
    pool = [rows[index][None], extra.astype(rows.dtype), structured_rows(rows, direction_key)]
    ordinary = sum(map(len, pool))
    tried = jnp.concatenate([*pool, hostile_rows(rows.shape[1], rows.dtype)] if hostile else pool)
    values = jax.lax.map(value, tried)
    table = jax.lax.map(lambda a: jax.vmap(lambda b: separation(distance, a, b))(values), values)
    best = jnp.stack(jnp.unravel_index(jnp.argmax(table), table.shape))
    found, pair = jnp.max(table), tried[best]

    if steps:
        within = jnp.triu(table[:ordinary, :ordinary], 1)
        firsts = jax.lax.top_k(within.max(axis=1), min(starts, ordinary))[1]
        pairs = jnp.stack([tried[firsts], tried[within.argmax(axis=1)[firsts]]], axis=1)
        if differentiable is None:
            differentiable = _has_gradient(value, rows[index])
        climb = _climber(value, distance, location_and_spread(rows), steps, differentiable)
        heights, ends = jax.lax.map(climb, (pairs, jax.random.split(climb_key, len(pairs))))
        pair = jnp.where(heights.max() > found, ends[jnp.argmax(heights)], pair)
        found = jnp.maximum(heights.max(), found)
    return WorstPair(found, jnp.asarray(claimed, found.dtype), pair[0], pair[1], index)


_search, _wide_search = eqx.filter_jit(_run), in_float64(_run)


def _has_gradient(value: Callable[[Array], Array], row: Array) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda row: jnp.sum(value(row))), row)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _climber(
    value: Callable[[Array], Array],
    distance: Distance,
    frame: tuple[Array, Array],
    steps: int,
    differentiable: bool,
) -> Callable[[tuple[Pair, PRNGKeyArray]], tuple[Array, Pair]]:
    """A function from a starting pair to the greatest distance on its climb, and the pair there."""
    centre, spread = frame
    pace = optax.exponential_decay(_FIRST_STEP, steps, _LAST_STEP / _FIRST_STEP)
    # Little momentum, since slopes change abruptly; and slopes may be of any size.
    optimiser = optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-30)

    def apart(a: Array, b: Array) -> Array:
        return separation(distance, a, b)

    def by_gradient(pair: Pair, _stride: Array, _key: PRNGKeyArray) -> tuple[Array, Pair]:
        return jax.value_and_grad(lambda pair: apart(*jax.lax.map(value, pair)))(pair)

    def by_differences(pair: Pair, stride: Array, key: PRNGKeyArray) -> tuple[Array, Pair]:
        d = pair.shape[1]
        probes = jnp.eye(d) if d <= _PROBES else jax.random.normal(key, (_PROBES, d)) / d**0.5
        moves = jnp.concatenate([jnp.zeros((1, d)), probes]).astype(pair.dtype)
        points = pair[:, None] + stride[:, None] / 2 * moves[None]
        values = jax.lax.map(value, points.reshape(-1, d))
        a, b = values[: len(moves)], values[len(moves) :]
        moved = jnp.stack(
            [jax.vmap(apart, (0, None))(a, b[0]), jax.vmap(apart, (None, 0))(a[0], b)]
        )
        return moved[0, 0], ((moved - moved[0, 0]) @ moves.astype(moved.dtype)).astype(pair.dtype)

    def advance(carry: tuple, inputs: tuple[Array, PRNGKeyArray]) -> tuple[tuple, tuple]:
        (pair, state), (count, key) = carry, inputs
        length = jnp.maximum(jnp.linalg.norm(pair - centre[None], axis=1, keepdims=True), spread)
        stride = jnp.asarray(pace(count), pair.dtype) * length
        height, slope = (by_gradient if differentiable else by_differences)(pair, stride, key)
        update, state = optimiser.update(jnp.where(jnp.isfinite(slope), slope, 0), state)
        update = jnp.where(jnp.isfinite(update), jnp.clip(update, -1, 1), 0).astype(pair.dtype)
        return (pair + stride * update, state), (height, pair)

    def climb(start: tuple[Pair, PRNGKeyArray]) -> tuple[Array, Pair]:
        pair, key = start
        inputs = jnp.arange(steps + 1), jax.random.split(key, steps + 1)
        heights, pairs = jax.lax.scan(advance, (pair, optimiser.init(pair)), inputs)[1]
        return heights.max(), pairs[jnp.argmax(heights)]

    return climb
