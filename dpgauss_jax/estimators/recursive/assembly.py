"""The paper's Gaussian estimators: precondition on some rows, then ask the oracle on the rest."""

import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from dpgauss_jax.estimators.recursive.oracle import Answer, MeanOracle, Task
from dpgauss_jax.estimators.recursive.preconditioner import Schedule, best_schedule, precondition
from dpgauss_jax.estimators.recursive.rounds import Rule
from dpgauss_jax.estimators.recursive.slices import pair_differences, shuffled
from dpgauss_jax.precision import in_float64
from dpgauss_jax.release.status import Status, describe, is_ok

# What is wanted. For "covariance" alone, the rows are centred already.
Goal = Literal["mean", "covariance", "both"]

# A fit declines if its error may reach this share of the variance in some direction.
_LARGEST_ERROR = 0.5
# A mean alone may be off by this many deviations, since the bound allows for any heavy tail.
_LARGEST_MEAN_ERROR = 1.0
# Heavy tails are blamed for an error up to this many times the planned one, and the bounds beyond.
_HEAVIEST_TAILS = 30.0
# The shares of the rows that a plan may give to preconditioning.
_SHARES = (*np.geomspace(1e-4, 0.3, 9), 0.45, 0.6, 0.75, 0.9)
# A map that whitens a covariance above I has norm at most 1, up to the noise in finding it.
_RADIUS_SLACK = 2.0
# A known covariance may whiten the mean to any norm. Searching this far costs few rows.
_WHITENED_RADIUS = 2.0**44
_MOST_ROWS = 2**44


class GaussianEstimate(NamedTuple):
    """A release, or NaN and the cause. A part that was not asked for is None."""

    mean: Float[Array, " d"] | None
    covariance: Float[Array, "d d"] | None
    code: Int[Array, ""]
    rows_needed: Float[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the answer can be used."""
        return is_ok(self.code)

    @property
    def status(self) -> str:
        """The outcome in words, with the remedy for a decline."""
        return describe(int(self.code), float(self.rows_needed))


class Problem(NamedTuple):
    """Everything public about a fit."""

    oracle: MeanOracle
    task: Task
    kappa: float
    goal: Goal
    rule: Rule = "whitening"


class Split(NamedTuple):
    """How the rows are divided, and the error that this promises, over the largest allowed."""

    schedule: Schedule
    final: Task
    excess: float


def plan_split(problem: Problem) -> Split:
    """Divide the rows so that the final error, which grows with the kappa left over, is least."""
    oracle, task, kappa, goal, rule = problem
    rows_each = 1 if goal == "covariance" else 2
    rough = task._replace(outlier_rate=1 - (1 - task.outlier_rate) ** rows_each, radius=0.0)
    radius = min(_RADIUS_SLACK * task.radius, np.finfo(float).max)

    def split(share: float) -> Split:
        count = int(share * task.n) // rows_each
        schedule = best_schedule(oracle, rough._replace(n=count), kappa, rule)
        final = task._replace(n=task.n - rows_each * schedule.rows, radius=float(radius))
        if goal == "mean":
            error = math.sqrt(schedule.kappa) * oracle.mean_error(final)
            return Split(schedule, final, error / _LARGEST_MEAN_ERROR)
        error = oracle.matrix_error(final) if goal == "covariance" else oracle.moments_error(final)
        return Split(schedule, final, schedule.kappa * error / _LARGEST_ERROR)

    return min(map(split, _SHARES), key=lambda split: split.excess)


def rows_needed(problem: Problem) -> float:
    """About the fewest rows for which `estimate_gaussian` goes ahead."""

    @functools.cache
    def enough(n: int) -> bool:
        task = problem.task._replace(n=n)
        return plan_split(problem._replace(task=task)).excess <= 1

    _, _, epsilon, outlier_rate, _ = problem.task
    low, high = 1, 64
    while not enough(high):
        if high > _MOST_ROWS:
            raise ValueError(
                f"no table is large enough for the recursive method at epsilon = {epsilon:g} and "
                f"outlier_rate = {outlier_rate:g}: lower the rate, or use method='adaptive'"
            )
        low, high = high, 8 * high
    while high > 1.03 * low + 1:
        middle = round(math.sqrt(low * high))
        low, high = (low, middle) if enough(middle) else (middle, high)
    return float(high)


@in_float64
def estimate_gaussian(
    key: PRNGKeyArray,
    x: Shaped[Array, "n d"],
    problem: Problem,
    known_mean: Float[Array, " d"] | None = None,
    known_covariance: Float[Array, "d d"] | None = None,
) -> GaussianEstimate:
    """Each row reaches one oracle call, so the whole is `problem.task.epsilon`-DP."""
    if known_covariance is not None:
        task = problem.task._replace(radius=max(problem.task.radius, _WHITENED_RADIUS))
        problem = problem._replace(task=task, kappa=1.0)
    oracle, task, _, goal, _ = problem
    schedule, final, excess = plan_split(problem)
    if not excess <= 1:
        blank = jnp.zeros(task.d), jnp.zeros((task.d, task.d))
        return _finish(goal, *blank, Status.TOO_FEW_ROWS, rows_needed(problem))

    shuffle_key, rough_key, final_key = jax.random.split(key, 3)
    rows = shuffled(shuffle_key, x)
    if known_mean is not None:
        rows -= known_mean.astype(jnp.float64)
    early, late = jnp.split(rows, [task.n - final.n])
    centred = early if goal == "covariance" else pair_differences(early)
    preconditioner = precondition(rough_key, centred, oracle, schedule)
    matrix = preconditioner.matrix / math.sqrt(schedule.kappa)
    if known_covariance is not None:
        matrix = jnp.linalg.inv(jnp.linalg.cholesky(known_covariance.astype(jnp.float64)))
    z, inverse = late @ matrix.T, jnp.linalg.inv(matrix)

    if goal == "mean":
        mean = oracle.mean(final_key, z, final)
        noisy = mean.ok & ~(mean.error * math.sqrt(schedule.kappa) <= _LARGEST_MEAN_ERROR)
        code = jnp.where(noisy, Status.TOO_NOISY, mean.code)
        code = jnp.where(preconditioner.ok, code, preconditioner.code)
        return _finish(goal, inverse @ mean.value, jnp.eye(task.d), code, jnp.nan)
    if goal == "covariance":
        second = oracle.matrix_mean(final_key, z, final)
        centre, code = jnp.zeros(task.d), _judge(second, schedule.kappa, excess)
    else:
        mean, second = oracle.moments(final_key, z, final)
        centre, code = mean.value, _judge(second, schedule.kappa, excess)
        code = jnp.where(mean.ok, code, mean.code)
    root = inverse @ jnp.linalg.cholesky(second.value)
    return _finish(goal, inverse @ centre, root @ root.T, code, jnp.nan)


def _judge(answer: Answer, kappa: float, excess: float) -> Int[Array, ""]:
    """The last release decides: a broken promise that the rounds have mended does no harm."""
    values = jnp.linalg.eigvalsh(answer.value)
    clear = answer.error <= _LARGEST_ERROR * values[0]
    promised = (values[0] + answer.error >= 1 / kappa) & (values[-1] - answer.error <= 1)
    promised &= answer.error * kappa <= _HEAVIEST_TAILS * excess * _LARGEST_ERROR
    cause = jnp.where(promised, Status.TOO_NOISY, Status.BOUNDS_BROKEN)
    return jnp.where(answer.ok & ~clear, cause, answer.code)


def _finish(
    goal: Goal, mean: Array, covariance: Array, code: Array | int, needed: float
) -> GaussianEstimate:
    finite = jnp.isfinite(mean).all() & jnp.isfinite(covariance).all()
    code = jnp.where(is_ok(code) & ~finite, Status.OUT_OF_RANGE, code).astype(jnp.int32)
    blank = jnp.where(is_ok(code), 0.0, jnp.nan)
    return GaussianEstimate(
        None if goal == "covariance" else mean + blank,
        None if goal == "mean" else (covariance + covariance.T) / 2 + blank,
        code,
        jnp.asarray(needed, jnp.float64),
    )
