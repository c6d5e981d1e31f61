"""The solver's entry point: rounds of splitting, with the rows rescaled between them."""

import math
import operator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dpgauss_jax.precision import in_float64, is_traced
from dpgauss_jax.relaxations.conic import rays, splitting, worklist
from dpgauss_jax.relaxations.conic.measures import Errors, Yardstick
from dpgauss_jax.relaxations.conic.memory import Size
from dpgauss_jax.relaxations.conic.normal_equations import best_split, factorise
from dpgauss_jax.relaxations.conic.problem import Problem, Solution, SolverError, Status
from dpgauss_jax.relaxations.conic.scaling import diagonal, rebalancing, to_rows
from dpgauss_jax.relaxations.conic.sparse import SparseMatrix
from dpgauss_jax.relaxations.conic.splitting import Operators, Progress

T = TypeVar("T")

# Rounds double in length between these limits, so that refactorising stays a small share.
_FIRST_ROUND, _LONGEST_ROUND = 100, 1000
_EQUALITY_SCALE = 30.0  # an equality always binds, so it starts stiff
_SCALING_RANGE = 1e4  # from the equilibrated scaling; keeps the linear system well conditioned
# A sparse matrix is multiplied as a dense one when it is this small or this full.
_DENSE_ENTRIES, _DENSE_SHARE = 2**13, 0.25
_ROUND_LANES = 16  # in units of the splitting's lanes, so that those stay full within a round


class _Task(NamedTuple):
    yardstick: Yardstick
    tolerance: Array
    max_iterations: Array
    first_scaling: Array
    first_step: Array


class _State(NamedTuple):
    progress: Progress
    scaling: Array
    status: Array


def _running(task: _Task, state: _State) -> Array:
    unsolved = state.status == int(Status.NOT_CONVERGED)
    return unsolved & (state.progress.iterations < task.max_iterations)


def _bounded(task: _Task, scaling: Array) -> Array:
    first = task.first_scaling
    return jnp.clip(scaling, first / _SCALING_RANGE, first * _SCALING_RANGE)


def _round(task: _Task, state: _State) -> _State:
    yardstick, problem = task.yardstick, task.yardstick.problem
    scale = to_rows(problem.cones, state.scaling)
    operators = Operators(yardstick, scale, factorise(problem.a, scale, yardstick.columns))
    length = jnp.clip(state.progress.iterations, _FIRST_ROUND, _LONGEST_ROUND)
    until = jnp.minimum(state.progress.iterations + length, task.max_iterations)
    progress = splitting.run(operators, state.progress, task.tolerance, until, task.first_step)

    optimal = progress.errors.within(task.tolerance)
    ray = rays.search(operators, progress, jnp.where(optimal, 0, length // 2))
    broken = ~progress.finite | jnp.isnan(progress.errors.primal)
    status = jnp.select(
        [broken, optimal, ray.infeasible, ray.unbounded],
        [*map(int, (Status.NOT_FINITE, Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED))],
        int(Status.NOT_CONVERGED),
    ).astype(jnp.int32)
    factor = rebalancing(problem.cones, progress.s * scale, progress.y / scale)
    scaling = jnp.where(optimal, state.scaling, _bounded(task, state.scaling * factor))
    progress = progress._replace(
        x=jnp.where(ray.unbounded, ray.x, progress.x),
        s=jnp.where(ray.unbounded, ray.s, progress.s),
        y=jnp.where(ray.infeasible, ray.y, progress.y),
    )
    return _State(progress, scaling, status)


def _start(task: _Task, warm_start: Solution | None) -> _State:
    problem = task.yardstick.problem
    unknown = Errors(*jnp.full(len(Errors._fields), jnp.inf))
    x, s = jnp.zeros_like(problem.c), jnp.zeros_like(problem.b)
    progress = Progress(x, s, s, task.first_step, unknown, jnp.int32(0))
    data = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(problem)])
    status = jnp.where(jnp.isfinite(data).all(), int(Status.NOT_CONVERGED), int(Status.NOT_FINITE))
    cold = _State(progress, task.first_scaling, status.astype(jnp.int32))
    if warm_start is None:
        return cold
    old = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float64), warm_start)
    # Only the diagonal is read, so whatever the metric holds, the scaling keeps the cones.
    metric = diagonal(problem.cones, old.metric)
    step = jnp.exp(jnp.mean(jnp.log(metric / task.first_scaling**2)))
    progress = progress._replace(x=old.x, s=old.s, y=old.y, step=step)
    warm = _State(progress, _bounded(task, jnp.sqrt(metric / step)), cold.status)
    usable = progress.finite & jnp.isfinite(jnp.log(step))
    return jax.tree.map(lambda a, b: jnp.where(usable, a, b), warm, cold)


def _finish(yardstick: Yardstick, state: _State) -> Solution:
    problem, (x, s, y, step, errors, iterations) = yardstick.problem, state.progress
    infeasible, unbounded, broken = (
        state.status == int(status)
        for status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.NOT_FINITE)
    )
    cases = [infeasible, unbounded, broken]
    # Where b or c is zero, the errors were measured at the zero point.
    primal = jnp.select(cases, [jnp.nan, -1 / (problem.c @ x), jnp.nan], yardstick.b_norm > 0)
    dual = jnp.select(cases, [-1 / (problem.b @ y), jnp.nan, jnp.nan], yardstick.c_norm > 0)
    value, dual_value = (jnp.select(cases, [jnp.inf, -jnp.inf, jnp.nan], v) for v in errors[:2])
    return Solution(
        x=primal * x,
        s=primal * s,
        y=dual * y,
        value=value,
        dual_value=dual_value,
        primal_residual=errors.primal,
        dual_residual=errors.dual,
        gap=errors.gap,
        iterations=iterations,
        status=state.status,
        metric=step * to_rows(problem.cones, state.scaling) ** 2,
    )


def _stays_sparse(a: Any) -> bool:
    cells = math.prod(a.shape)
    return isinstance(a, SparseMatrix) and cells > max(
        _DENSE_ENTRIES, len(a.pattern) / _DENSE_SHARE
    )


@in_float64
def _solve(
    problem: Problem, warm_start: Solution | None, tolerance: Array, max_iterations: Array
) -> Solution:
    problem = jax.tree.map(lambda leaf: leaf.astype(jnp.float64), problem)
    if isinstance(problem.a, SparseMatrix) and not _stays_sparse(problem.a):
        problem = Problem(problem.c, problem.a.dense(), problem.b, problem.cones)
    yardstick = Yardstick.of(problem)
    scaling = yardstick.scaling.at[: problem.cones.zero].multiply(_EQUALITY_SCALE)
    c_norm, b_norm = (jnp.where(v > 0, v, 1.0) for v in (yardstick.c_norm, yardstick.b_norm))
    task = _Task(yardstick, tolerance, max_iterations, scaling, c_norm / b_norm)
    lanes = splitting.lanes(problem.cones.size)
    lanes = 1 if lanes == 1 else _ROUND_LANES * lanes
    return _finish(
        yardstick, worklist.while_loop(_running, _round, task, _start(task, warm_start), lanes)
    )


def _size(problem: Problem) -> Size:
    a, (m, n) = problem.a, problem.a.shape
    side = max(problem.cones.psd, default=0)
    if isinstance(a, SparseMatrix) and _stays_sparse(a):
        return Size(side, n, m, len(a.pattern), best_split(a.pattern).core)
    # A dense entry has no indices, and takes about a fifth of a sparse one's memory.
    return Size(side, n, m, m * n // 5, n)


def raise_unless_optimal(result: T, solution: Solution) -> T:
    """Return `result`, or raise `SolverError`; under a JAX transform, a runtime error instead."""
    if is_traced(solution):
        failures = [status for status in Status if status != Status.OPTIMAL]
        messages = [f"{status.message} Pass throw=False to get the status." for status in failures]
        # A batch reports its largest index, so solved members must not have one above a failure.
        index = jnp.maximum(solution.status - 1, 0)
        return eqx.branched_error_if(result, ~solution.ok, index, messages)
    if not solution.ok:
        raise SolverError(solution)
    return result


def solve(
    problem: Problem,
    *,
    tolerance: float = 1e-6,
    max_iterations: int = 20_000,
    warm_start: Solution | None = None,
    throw: bool = True,
    max_bytes: float | None = None,
) -> Solution:
    """Solve a conic problem in float64. Works under `jit` and `vmap`. Not private.

    Args:
        problem: what to solve.
        tolerance: the largest relative primal residual, dual residual and gap to accept.
        max_iterations: when to give up; rounded up to a multiple of 10.
        warm_start: the solution of a similar problem of the same shape. One that holds a
            certificate or NaN is ignored.
        throw: raise unless the status is `OPTIMAL`. With False, look at `status` yourself.
        max_bytes: refuse a problem estimated to need more; by default half the memory. Under
            `vmap` this is the limit for each member.

    Raises:
        SolverError: the status is not `OPTIMAL`. Under `jit` or `vmap` it is a runtime error.
        TooLargeError: before any array is allocated.
    """
    problem.check_shapes()
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie strictly between 0 and 1, got {tolerance}.")
    if not 0 < operator.index(max_iterations) <= 2**30:
        raise ValueError(f"max_iterations must lie between 1 and 2**30, got {max_iterations}.")
    if warm_start is not None:
        shapes = warm_start.x.shape, warm_start.s.shape
        if shapes != (problem.c.shape, problem.b.shape):
            raise ValueError(
                f"warm_start has x and s of shapes {shapes}, but this problem needs "
                f"{problem.c.shape, problem.b.shape}."
            )
    _size(problem).require_fit(max_bytes, "Use fewer variables, or a sparser matrix.")
    # As arrays, so that a new setting does not compile again.
    settings: Any = np.array(tolerance, np.float64), np.array(max_iterations, np.int32)
    solution = _solve(problem, warm_start, *settings)
    return raise_unless_optimal(solution, solution) if throw else solution
