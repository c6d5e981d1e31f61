"""Damped Newton steps on the factored dual, one pass over the rows for each.

With degree-4 features the dual is nearly flat in many directions, which a quasi-Newton method takes
hundreds of passes to learn. A sample of the rows shows them at once, so the gradient comes from all
rows and the curvature from a sample.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from dpgauss_jax.sdp.entropy.dual import Pass, Point, Programme, Scalar, evaluate, pack, unpack
from dpgauss_jax.sdp.entropy.panels import rank_of, squared_lengths, stacked, summed, times

# The sample is a fifth of the rows, within limits for each entry of M and in all. Fewer miss the
# flat directions' curvature, and more cost more than the passes that they save.
SAMPLED_SHARE, FEWEST_PER_ENTRY, MOST_PER_ENTRY = 0.2, 4, 16
FEWEST_SAMPLED, MOST_SAMPLED = 256, 16_384
# A long table lends one row in this many, if that is more: a better step then saves dear passes.
ROWS_PER_SAMPLED = 128
# The sample's curvature is good to about a tenth, so solving more exactly gains nothing.
RESIDUAL, MOST_ITERATIONS = 0.1, 100
# Levenberg and Marquardt's rule: the damping follows the share of the promised gain that is had.
FIRST_DAMPING, MOST_DAMPING = 0.3, 1e8
# It multiplies a slope that fades, so less gains nothing, and takes many passes to grow back.
LEAST_DAMPING = 0.03
POOR_GAIN, GOOD_GAIN, DAMP_MORE, DAMP_LESS = 0.25, 0.7, 4.0, 1 / 3
# Differences in the objective under this, for each row, are rounding.
UNRESOLVED = 1e-13


def select(condition: Bool[Array, ""], chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _sample_size(n: int, m: int) -> int:
    wanted = min(max(int(SAMPLED_SHARE * n), FEWEST_PER_ENTRY * m**2), MOST_PER_ENTRY * m**2)
    return min(max(wanted, n // ROWS_PER_SAMPLED, FEWEST_SAMPLED), MOST_SAMPLED)


def _sample(programme: Programme, at: Pass) -> tuple[Float[Array, "m rows"], Float[Array, " rows"]]:
    """Features, and weights that stand for all rows of weight under 1. The others add no curvature.

    Rows are picked at even steps through their shares of the curvature's trace.
    """
    blocks, w = programme.blocks, jnp.where(at.weights < 1, at.weights, 0).ravel()
    count = _sample_size(blocks.n, blocks.width)
    if count >= blocks.n:
        return blocks.features(jnp.arange(blocks.n)), w[: blocks.n]
    each = (at.scores * blocks.squares).ravel()
    running = jnp.cumsum(w * each)
    marks = (jnp.arange(count) + 0.5) / count * running[-1]
    index = jnp.searchsorted(running, marks, method="scan_unrolled")
    return blocks.features(index), jnp.where(w[index] > 0, running[-1] / count / each[index], 0)


def _conjugate_gradients(
    product: Callable[[Point], Point], inverse: Callable[[Point], Point], b: Point, small: Scalar
) -> Point:
    """Solve `product(x) = b` until the residual's square, measured by `inverse`, is `small`."""

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, square, count = state
        image = product(direction)
        length = square / (direction @ image)
        residual -= length * image
        solved = inverse(residual)
        new = residual @ solved
        return x + length * direction, residual, solved + new / square * direction, new, count + 1

    def unfinished(state: tuple[Array, ...]) -> Bool[Array, ""]:
        *_, square, count = state
        return (square > small) & (count < MOST_ITERATIONS)

    first = inverse(b)
    start: tuple[Array, ...] = jnp.zeros_like(b), b, first, b @ first, jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, iterate, start)[0]


def _newton_step(programme: Programme, at: Pass, damping: Scalar) -> tuple[Point, Scalar]:
    """The move, and the gain that the quadratic model promises."""
    (factor, root), (f, w) = unpack(at.point), _sample(programme, at)
    m, rank, tiny = len(factor), rank_of(factor), UNRESOLVED * programme.blocks.n
    y = stacked(lambda cut: cut(factor.T) @ f, m, rank)
    # Absolute values keep the model concave where a constraint is broken.
    slack = 2 * jnp.abs(at.excess) + damping * at.steepness + tiny * programme.bound
    slack = (at.directions * slack) @ at.directions.T
    mass_slack = 2 * (1 + damping) * jnp.abs(at.shortfall) + tiny
    cholesky = jnp.linalg.cholesky(
        slack + 2 * (f * (w * summed(lambda cut: cut(y) ** 2, m, rank))) @ f.T
    )
    rough = cho_solve((cholesky, True), jnp.eye(m))

    def pull_back(change: Float[Array, " rows"]) -> Point:
        """How far the gradient falls when the scores rise by `change`."""
        matrix = stacked(lambda cut: (cut(y) * (w * change)) @ f.T, m, rank).T
        return 2 * pack(matrix, -root * (w @ change))

    def product(move: Point) -> Point:
        matrix, last = unpack(move)
        change = 2 * (summed(lambda cut: (cut(matrix.T) @ f) * cut(y), m, rank) - root * last)
        return pull_back(change) + pack(times(slack, matrix, rank), mass_slack * last)

    def inverse(move: Point) -> Point:
        matrix, last = unpack(move)
        return pack(times(rough, matrix, rank), last / (mass_slack + 4 * root**2 * w.sum()))

    gradient = at.gradient
    small = RESIDUAL**2 * (gradient @ inverse(gradient))

    def solve(wanted: Point, _: None) -> tuple[Point, Point]:
        matrix, last = unpack(move := _conjugate_gradients(product, inverse, wanted, small))
        return -pull_back(squared_lengths(matrix, f, rank) - last**2), move

    # A flat valley in M is curved in its factor, so a second solve takes back the scores' own bend.
    _, moves = jax.lax.scan(solve, gradient, length=2)
    return moves.sum(axis=0), gradient @ moves[0] / 2


class _Climb(NamedTuple):
    at: Pass
    damping: Scalar
    passes: Int[Array, ""]
    stuck: Bool[Array, ""]


def ascend(
    programme: Programme, last: Pass, start: Point, max_passes: Int[Array, ""], flat: Scalar
) -> tuple[Pass, Int[Array, ""]]:
    """Climb from `start`, where the first pass is, until finished, stuck or out of passes.

    `last` is an unfinished pass, which the first replaces. The climb is stuck on a saddle when
    the factor's slope is under `flat` times the slope in M.
    """
    unresolved = UNRESOLVED * programme.blocks.n

    def one_pass(state: _Climb) -> _Climb:
        first = state.passes == 0
        move, promised = jax.lax.cond(
            first,
            lambda: (jnp.zeros_like(start), jnp.zeros(())),
            lambda: _newton_step(programme, state.at, state.damping),
        )
        new = evaluate(programme, jnp.where(first, start, state.at.point + move))
        # A gain too small for the objective to show is read off the gradients at both ends.
        by_slopes = (state.at.gradient + new.gradient) @ move / 2
        gain = new.objective - state.at.objective
        gain = jnp.where(jnp.abs(gain) > unresolved, gain, by_slopes) / promised
        at = select(first | (gain > 0) | new.finished, new, state.at)
        change = jnp.where(gain > GOOD_GAIN, DAMP_LESS, jnp.where(gain > POOR_GAIN, 1, DAMP_MORE))
        damping = jnp.maximum(state.damping * jnp.where(first, 1, change), LEAST_DAMPING)
        stuck = (damping > MOST_DAMPING) | (at.steepness < flat * at.excess[-1])
        return _Climb(at, damping, state.passes + 1, stuck)

    state = _Climb(last, jnp.float64(FIRST_DAMPING), max_passes * 0, jnp.array(False))
    state = jax.lax.while_loop(
        lambda state: (state.passes < max_passes) & ~state.at.finished & ~state.stuck,
        one_pass,
        state,
    )
    return state.at, state.passes
