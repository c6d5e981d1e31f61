"""The coarse stage of PureDPMean: from a ball of any radius to one of radius 2 sqrt(d).

Each coordinate's median is drawn from a grid by the exponential mechanism, so the rows needed grow
with the logarithm of the radius. See docs/proofs/recursive.md.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dpgauss_jax.estimators.recursive.oracle import Task
from dpgauss_jax.once import once
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.choice import ROUNDING_EPSILON, choose

MEDIAN_SENSITIVITY = 1.0
# In deviations. By Cantelli's bound, at most a fifth of the rows lie this far above the mean.
_REACH = 2.0
# Cells are this many deviations wide. Past the even ones they widen with the distance, as floats
# do, so that a float can count the cells of any radius.
_SPACING, _EVEN_CELLS = 2.0**-4, 2.0**42
_BEND = _SPACING * _EVEN_CELLS
# Minus the log of the chance of failure that `least_rows` allows.
_CONFIDENCE = 7.0
# When rows are plenty the stage takes up to this many times its least, within this share of them.
_SPARE_FACTOR, _SPARE_SHARE = 30, 0.03


def start_radius(task: Task) -> float:
    """How far from the mean the coarse centre can be."""
    return min(task.radius, _REACH * math.sqrt(task.d))


def searching(task: Task) -> Task:
    """The task with a radius large enough that the stage is never skipped."""
    return task._replace(radius=max(task.radius, 2 * _REACH * math.sqrt(task.d)))


def least_rows(task: Task) -> int:
    """The rows that the stage needs; none if the ball is small already."""
    if task.radius <= start_radius(task):
        return 0
    # A cell out of reach has four fifths of the good rows on one side, against the median's half.
    margin = max(0.8 * (1 - task.outlier_rate) - 0.5, 0.05)
    log_cells = math.log(2 * task.d * _last_cell(task.radius)) + _CONFIDENCE
    return math.ceil(2 * task.d * log_cells / (margin * task.epsilon) + _CONFIDENCE / margin**2)


def coarse_rows(task: Task) -> int:
    """How many of the task's rows the stage takes."""
    least = least_rows(task)
    return max(least, min(_SPARE_FACTOR * least, int(_SPARE_SHARE * task.n)))


@in_float64
def median_score(values: Float[ArrayLike, " m"], candidates: Float[ArrayLike, " c"]) -> Array:
    """Minus the larger of the counts strictly below and strictly above each candidate.

    NaN values are not counted. The sensitivity is `MEDIAN_SENSITIVITY`. It is not private.
    """
    values, candidates = jnp.asarray(values, jnp.float64), jnp.asarray(candidates, jnp.float64)
    ordered = jnp.sort(jnp.where(jnp.isnan(values), jnp.inf, values))
    below = jnp.searchsorted(ordered, candidates, side="left")
    above = jnp.sum(~jnp.isnan(values)) - jnp.searchsorted(ordered, candidates, side="right")
    return -jnp.maximum(below, above).astype(jnp.float64)


def coarse_centre(key: PRNGKeyArray, rows: Float[Array, "m d"], task: Task) -> Float[Array, " d"]:
    """A centre within `start_radius` of the mean. It is `task.epsilon`-DP."""
    epsilon = Budget(task.epsilon, 0).strength / task.d
    if len(rows) == 0 or epsilon <= ROUNDING_EPSILON:
        return jnp.zeros(task.d)
    last = _last_cell(task.radius)
    cells = jnp.clip(jnp.round(_EVEN_CELLS * jnp.arcsinh(rows.T / _BEND)), -last, last)
    # Two roundings could put a row in two cells.
    columns = jax.random.split(key, task.d), once(cells)
    chosen = jax.lax.map(lambda each: _median_cell(each[0], each[1], last, epsilon), columns)
    return _BEND * jnp.sinh(chosen / _EVEN_CELLS)


def _last_cell(radius: float) -> int:
    return math.ceil(_EVEN_CELLS * math.asinh((radius + _REACH) / _BEND))


def _median_cell(key: PRNGKeyArray, cells: Float[Array, " m"], last: int, epsilon: float) -> Array:
    """The exponential mechanism over -last..last: draw a run of equal scores, then a cell of it."""
    occupied = jnp.sort(jnp.where(jnp.isnan(cells), last + 1, cells))
    edges = jnp.concatenate([jnp.array([-last - 1.0]), occupied, jnp.array([last + 1.0])])
    starts = jnp.concatenate([edges[:-1] + 1, occupied])
    first_of_its_cell = (occupied > edges[:-2]) & (occupied <= last)
    widths = jnp.concatenate([jnp.maximum(jnp.diff(edges) - 1, 0), first_of_its_cell])
    run_key, cell_key = jax.random.split(key)
    run = choose(run_key, median_score(cells, starts), MEDIAN_SENSITIVITY, epsilon, widths)
    start, width = starts[run].astype(jnp.int64), widths[run].astype(jnp.int64)
    return start + _uniform_below(cell_key, width)


def _uniform_below(key: PRNGKeyArray, width: Int[Array, ""]) -> Int[Array, ""]:
    """By rejection: a remainder would favour the low cells of a run, and so reveal its edge."""
    mask = (jnp.int64(1) << (64 - jax.lax.clz(width))) - 1

    def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        bits = jax.random.bits(jax.random.fold_in(key, state[0]), dtype=jnp.uint64)
        return state[0] + 1, bits.astype(jnp.int64) & mask

    return jax.lax.while_loop(lambda state: state[1] >= width, redraw, (jnp.int32(0), width))[1]
