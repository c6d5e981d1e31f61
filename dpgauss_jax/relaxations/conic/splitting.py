"""Douglas-Rachford splitting (ADMM) between the cones and the affine set, at one row scaling.

The iterate is v = s - y / step in scaled rows. Its proximal map gives a slack s and a dual y that
are in their cones and complementary; a least-squares solve gives x; and v moves by the primal
residual. The step size does not enter the least-squares matrix, so changing it is free.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dpgauss_jax.relaxations.conic import worklist
from dpgauss_jax.relaxations.conic.anderson import History
from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.measures import Errors, Yardstick
from dpgauss_jax.relaxations.conic.normal_equations import NormalInverse
from dpgauss_jax.relaxations.conic.projection import entropy_prox, project
from dpgauss_jax.relaxations.conic.sparse import transposed_times

_BLOCK = 10  # steps between measurements of the errors
# A longer history saves iterations. It pays where the eigensolver dominates a step (by this many
# side^3 per row) and the history still fits in cache.
_LONG_MEMORY, _LONG_MEMORY_WORK, _LONG_MEMORY_ROWS = 30, 60, 60_000

_RELAXATION = 1.2  # plain ADMM likes 1.5 or more; with acceleration less measured better
# The step size is reviewed each time the iteration count has grown by this share, ...
_REVIEW_SHARE = 0.2
# ... and changed only by a factor within these limits, since a change discards the history.
_MIN_CHANGE, _MAX_CHANGE = 2.0, 10.0
_STEP_RANGE = 1e6  # on an infeasible problem the step size would otherwise run off for ever
_RESIDUAL_EXPONENT, _MAX_IMBALANCE = 0.2, 100.0
_LAG = 10.0  # a residual this many times the other one decides the direction alone
# A solve still going after this many steps is often crawling along a flat valley, which needs
# unequal residuals for a while. So from then on they decide only in every other spell.
_SPELL = 2000
_LONGEST_REVIEW = 200


def lanes(rows: int) -> int:
    """Members of a batch to advance together: enough to fill vector units, few enough for cache."""
    return max(1, min(32, 8192 // rows))


def _memory(cones: Cones) -> int:
    work = sum(side**3 for side in cones.psd) / cones.size
    return _LONG_MEMORY if work >= _LONG_MEMORY_WORK and cones.size <= _LONG_MEMORY_ROWS else _BLOCK


class Operators(NamedTuple):
    """A problem at one row scaling."""

    yardstick: Yardstick
    scale: Float[Array, " m"]
    inverse: NormalInverse

    def fit(self, x: Array, ax: Array, target: Array, cost: Array | float) -> tuple[Array, Array]:
        """Minimise `cost @ x + |scale * (a @ x) - target|^2 / 2`, as a correction to x.

        Rounding in the inverse then slows convergence but cannot move the fixed point.
        """
        a = self.yardstick.problem.a
        x = x - self.inverse(cost + transposed_times(a, self.scale * (self.scale * ax - target)))
        return x, a @ x


class Progress(NamedTuple):
    """Where a solve stands, in the caller's units."""

    x: Float[Array, " n"]
    s: Float[Array, " m"]
    y: Float[Array, " m"]
    step: Array
    errors: Errors
    iterations: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.x.sum() + self.s.sum() + self.y.sum())


class _Point(NamedTuple):
    v: Array
    s: Array
    x: Array
    ax: Array
    residual: Array

    @property
    def image(self) -> Array:
        return self.v + _RELAXATION * self.residual


class _Iteration(NamedTuple):
    point: _Point  # the last one accepted
    candidate: Array
    history: History
    fresh: Array  # the point belongs to an earlier step size


class _State(NamedTuple):
    progress: Progress
    iteration: _Iteration
    reviewed: tuple[Array, Array, Array]  # scaled s and y, and the count, at the last review


class _Round(NamedTuple):
    operators: Operators
    tolerance: Array
    until: Array
    first_step: Array


def _evaluate(operators: Operators, step: Array, v: Array, near: _Point) -> _Point:
    problem, scale = operators.yardstick.problem, operators.scale
    s = project(problem.cones, v)
    if problem.cones.entropy:
        rows = problem.cones.entropy_rows
        s = s.at[rows].set(
            scale[rows] * entropy_prox(v[rows] / scale[rows], step * scale[rows] ** 2)
        )
    x, ax = operators.fit(near.x, near.ax, scale * problem.b - (2 * s - v), problem.c / step)
    return _Point(v, s, x, ax, scale * (problem.b - ax) - s)


def _iterate(operators: Operators, step: Array, slot: Array, state: _Iteration) -> _Iteration:
    old = state.point
    new = _evaluate(operators, step, state.candidate, old)
    # An extrapolation that raised the residual is undone; a plain step never raises it.
    improved = new.residual @ new.residual <= old.residual @ old.residual
    accepted = improved | ~state.history.valid.any()
    point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
    history = state.history.record(slot, point.image - old.image, point.residual - old.residual)
    history = history.forget(state.fresh | ~accepted)
    candidate = history.extrapolate(point.image, point.residual)
    return _Iteration(point, candidate, history, jnp.zeros((), bool))


def _step_change(
    s_moved: Array, y_moved: Array, step: Array, errors: Errors, count: Array
) -> Array:
    """The best step size is the ratio of the distances that y and s have left to go.

    The distances just travelled estimate it. Go half way there on a log scale, and lean towards
    whichever residual lags.
    """
    ratio = jnp.linalg.norm(y_moved) / (step * jnp.linalg.norm(s_moved))
    imbalance = jnp.clip(errors.primal / errors.dual, 1 / _MAX_IMBALANCE, _MAX_IMBALANCE)
    # A residual that is exactly zero was never measured: b or c is zero.
    imbalance = jnp.where((errors.primal > 0) & (errors.dual > 0), imbalance, 1.0)
    change = jnp.sqrt(ratio) * imbalance**_RESIDUAL_EXPONENT
    least = jnp.where(imbalance > _LAG, jnp.sqrt(imbalance / _LAG), 0.0)
    most = jnp.where(imbalance < 1 / _LAG, jnp.sqrt(imbalance * _LAG), jnp.inf)
    change = jnp.where(jnp.isnan(change), 1.0, change)
    change = jnp.where(count // _SPELL % 2 == 0, jnp.clip(change, least, most), change)
    return jnp.clip(change, 1 / _MAX_CHANGE, _MAX_CHANGE)


def _advance(constants: _Round, state: _State) -> _State:
    operators, step = constants.operators, state.progress.step
    memory = len(state.iteration.history.valid)
    # With a short history, members of a batch then share each slot, and writing it is cheap.
    first = 0 if memory == _BLOCK else state.progress.iterations % memory
    iteration = jax.lax.fori_loop(
        0, _BLOCK, lambda k, it: _iterate(operators, step, first + k, it), state.iteration
    )
    point, count = iteration.point, state.progress.iterations + _BLOCK
    y = step * (point.s - point.v)
    unscaled = point.s / operators.scale, y * operators.scale
    errors = operators.yardstick.errors(point.x, point.ax, *unscaled)

    last_s, last_y, last_count = state.reviewed
    due = count - last_count >= jnp.minimum(_REVIEW_SHARE * count, _LONGEST_REVIEW)
    proposed = step * _step_change(point.s - last_s, y - last_y, step, errors, count)
    proposed = jnp.clip(
        proposed, constants.first_step / _STEP_RANGE, constants.first_step * _STEP_RANGE
    )
    changed = due & ((proposed > step * _MIN_CHANGE) | (proposed < step / _MIN_CHANGE))
    step = jnp.where(changed, proposed, step)
    candidate = jnp.where(changed, point.s - y / step, iteration.candidate)
    return _State(
        Progress(point.x, *unscaled, step, errors, count),
        _Iteration(point, candidate, iteration.history.forget(changed), changed),
        jax.tree.map(lambda a, b: jnp.where(due, a, b), (point.s, y, count), state.reviewed),
    )


def _running(constants: Any, state: _State) -> Array:
    progress = state.progress
    done = progress.errors.within(constants.tolerance) | jnp.isnan(progress.errors.primal)
    return ~done & (progress.iterations < constants.until)


def run(
    operators: Operators, progress: Progress, tolerance: Array, until: Array, first_step: Array
) -> Progress:
    """Iterate until the errors are within the tolerance or the count reaches `until`."""
    s, y = progress.s * operators.scale, progress.y / operators.scale
    v = s - y / progress.step
    point = _Point(v, s, progress.x, operators.yardstick.problem.a @ progress.x, jnp.zeros_like(v))
    history = History.empty(_memory(operators.yardstick.problem.cones), len(v))
    iteration = _Iteration(point, v, history, jnp.ones((), bool))
    state = _State(progress, iteration, (s, y, progress.iterations))
    constants = _Round(operators, tolerance, until, first_step)
    return worklist.while_loop(_running, _advance, constants, state, lanes(len(v))).progress
