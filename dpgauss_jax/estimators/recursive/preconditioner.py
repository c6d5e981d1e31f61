"""The recursion: each round runs on its own slice of the rows, and so has all of epsilon."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.estimators.recursive.oracle import Accuracy, MeanOracle, Task
from dpgauss_jax.estimators.recursive.rounds import (
    PAPER_CONTRACTION,
    PAPER_TARGET,
    Round,
    Rule,
    plan_round,
    round_matrix,
)
from dpgauss_jax.release.status import Status, describe, is_ok

# More rounds are tried while they lower the final kappa by this factor.
_WORTHWHILE = 0.99
_ROUNDS_GROWTH = 1.15
# A round objects to an eigenvalue that lies this many accuracies outside the promised range.
_OBJECTION = 1.5


class Preconditioner(NamedTuple):
    """A matrix A with I <= A covariance A^T <= `kappa` I, if the promise held and `ok`."""

    matrix: Float[Array, "d d"]
    kappa: float
    code: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the answer can be used."""
        return is_ok(self.code)

    @property
    def status(self) -> str:
        """The outcome in words, with the remedy for a decline."""
        return describe(int(self.code))


class Schedule(NamedTuple):
    """The rounds, each of which gets a slice of `task.n` rows, and the kappa they end with."""

    rule: Rule
    task: Task
    rounds: tuple[Round, ...]
    kappa: float

    @property
    def rows(self) -> int:
        """How many rows the rounds use in all."""
        return self.task.n * len(self.rounds)


def fixed_schedule(
    oracle: MeanOracle, task: Task, kappa: float, rule: Rule, count: int
) -> Schedule:
    """`count` rounds on equal slices of the task's rows."""
    task = task._replace(n=task.n // max(count, 1))
    accuracy = oracle.rough_accuracy(task) if task.n and count else Accuracy(math.inf)
    rounds: list[Round] = []
    while len(rounds) < count and kappa < math.inf:
        rounds.append(plan_round(rule, kappa, accuracy))
        kappa = rounds[-1].kappa
    return Schedule(rule, task, tuple(rounds), kappa)


def best_schedule(oracle: MeanOracle, task: Task, kappa: float, rule: Rule) -> Schedule:
    """The number of rounds that ends with the least kappa: more rounds mean noisier ones."""
    best, count = fixed_schedule(oracle, task, kappa, rule, 0), 1
    if rule == "paper":
        count = max(0, math.ceil(math.log(PAPER_TARGET / kappa, PAPER_CONTRACTION)))
        return min(best, fixed_schedule(oracle, task, kappa, rule, count), key=lambda s: s.kappa)
    while (longer := fixed_schedule(oracle, task, kappa, rule, count)).kappa < (
        _WORTHWHILE * best.kappa
    ):
        best, count = longer, math.ceil(_ROUNDS_GROWTH * count)
    return best


def precondition(
    key: PRNGKeyArray,
    rows: Float[Array, "n d"],
    oracle: MeanOracle,
    schedule: Schedule,
) -> Preconditioner:
    """Run a schedule on centred rows in random order."""
    rule, task, rounds, kappa = schedule
    fine = jnp.asarray(Status.OK, jnp.int32)
    if not rounds:
        return Preconditioner(jnp.eye(task.d), kappa, fine)

    def one_round(matrix: Array, inputs: tuple[Array, Array, Round]) -> tuple[Array, Array]:
        key, rows, plan = inputs
        answer = oracle.rough_matrix_mean(key, rows @ matrix.T, task)
        values = jnp.linalg.eigvalsh(answer.value)
        absolute, relative = _OBJECTION * plan.absolute, _OBJECTION * plan.relative
        kept = values[0] >= (1 - relative) / plan.kappa_before - absolute
        kept &= values[-1] <= 1 + relative + absolute
        code = jnp.where(answer.ok & ~kept, Status.BOUNDS_BROKEN, answer.code).astype(jnp.int32)
        # The product is not symmetric, so each new map goes on the left.
        moved = round_matrix(rule, plan, answer.value) @ matrix
        return jnp.where(jnp.isfinite(moved).all(), moved, matrix), code

    inputs = (
        jax.random.split(key, len(rounds)),
        rows[: schedule.rows].reshape(len(rounds), task.n, task.d),
        Round(*np.array(rounds).T),
    )
    start = jnp.eye(task.d) / math.sqrt(rounds[0].kappa_before)
    matrix, codes = jax.lax.scan(one_round, start, inputs)
    return Preconditioner(math.sqrt(kappa) * matrix, kappa, codes[-1])
