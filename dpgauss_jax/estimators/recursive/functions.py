"""The paper's pure-DP algorithms, one function each.

Each is `epsilon`-DP for all rows, whether or not they keep the promises `kappa` and `radius`. Each
shuffles the rows, counts a row with a non-finite cell for nothing, and declines with NaN rather
than raise over anything in the data. `outlier_rate` bounds the share of rows that are arbitrary.
With no `key` the randomness comes from the operating system.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dpgauss_jax.data.arrays import real_array
from dpgauss_jax.estimators.arguments import MAX_COLUMNS
from dpgauss_jax.estimators.recursive.assembly import (
    GaussianEstimate,
    Goal,
    Problem,
    estimate_gaussian,
)
from dpgauss_jax.estimators.recursive.clipped.oracle import ClippedOracle
from dpgauss_jax.estimators.recursive.oracle import Answer, MeanOracle, Task
from dpgauss_jax.estimators.recursive.preconditioner import (
    Preconditioner,
    best_schedule,
    fixed_schedule,
    precondition,
)
from dpgauss_jax.estimators.recursive.rounds import PAPER_TARGET, Rule, check_rule
from dpgauss_jax.estimators.recursive.slices import shuffled
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import positive_number, public_number
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.release.status import Status, is_ok

Table = Float[ArrayLike, "n d"]
_CLIPPED = ClippedOracle()


def pure_dp_mean(
    x: Table,
    *,
    epsilon: float,
    radius: float,
    outlier_rate: float = 0.0,
    oracle: MeanOracle = _CLIPPED,
    key: PRNGKeyArray | None = None,
) -> Answer:
    """PureDPMean: the mean of any distribution with covariance <= I and |mean| <= radius."""
    x, task, key = _checked(x, epsilon, outlier_rate, oracle, key, radius=radius, matrix=False)
    return _ask(key, x, oracle, task, None)


def pure_dp_matrix_mean(
    x: Table,
    *,
    epsilon: float,
    kappa: float,
    outlier_rate: float = 0.0,
    oracle: MeanOracle = _CLIPPED,
    key: PRNGKeyArray | None = None,
) -> Answer:
    """PureDPMatrixMean: the covariance <= kappa I of centred Gaussian rows, to a share of kappa."""
    x, task, key = _checked(x, epsilon, outlier_rate, oracle, key)
    return _ask(key, x, oracle, task, positive_number("kappa", kappa))


def weak_preconditioner(
    x: Table,
    *,
    epsilon: float,
    kappa: float,
    outlier_rate: float = 0.0,
    rule: Rule = "projection",
    oracle: MeanOracle = _CLIPPED,
    key: PRNGKeyArray | None = None,
) -> Preconditioner:
    """One round on centred Gaussian rows with I <= covariance <= kappa I: it lowers kappa."""
    x, task, key = _checked(x, epsilon, outlier_rate, oracle, key)
    check_rule(rule)
    return _precondition(key, x, oracle, task, _checked_kappa(kappa), rule, recursive=False)


def recursive_preconditioner(
    x: Table,
    *,
    epsilon: float,
    kappa: float,
    outlier_rate: float = 0.0,
    rule: Rule = "whitening",
    oracle: MeanOracle = _CLIPPED,
    key: PRNGKeyArray | None = None,
) -> Preconditioner:
    """Rounds on disjoint slices of centred Gaussian rows, which bring kappa to 20 or less."""
    x, task, key = _checked(x, epsilon, outlier_rate, oracle, key)
    check_rule(rule)
    return _precondition(key, x, oracle, task, _checked_kappa(kappa), rule, recursive=True)


def pure_dp_covariance(
    x: Table,
    *,
    epsilon: float,
    kappa: float,
    outlier_rate: float = 0.0,
    rule: Rule = "whitening",
    oracle: MeanOracle = _CLIPPED,
    key: PRNGKeyArray | None = None,
) -> GaussianEstimate:
    """The covariance of centred Gaussian rows, given I <= covariance <= kappa I."""
    x, task, key = _checked(x, epsilon, outlier_rate, oracle, key)
    return _gaussian(key, x, oracle, task, kappa, "covariance", rule)


def pure_dp_gaussian_mean(
    x: Table,
    *,
    epsilon: float,
    kappa: float,
    radius: float,
    outlier_rate: float = 0.0,
    rule: Rule = "whitening",
    oracle: MeanOracle = _CLIPPED,
    key: PRNGKeyArray | None = None,
) -> GaussianEstimate:
    """The mean of a Gaussian of unknown covariance, in Mahalanobis error."""
    x, task, key = _checked(x, epsilon, outlier_rate, oracle, key, radius=radius)
    return _gaussian(key, x, oracle, task, kappa, "mean", rule)


def pure_dp_gaussian(
    x: Table,
    *,
    epsilon: float,
    kappa: float,
    radius: float,
    outlier_rate: float = 0.0,
    rule: Rule = "whitening",
    oracle: MeanOracle = _CLIPPED,
    key: PRNGKeyArray | None = None,
) -> GaussianEstimate:
    """A Gaussian's mean and covariance, given |mean| <= radius and I <= covariance <= kappa I."""
    x, task, key = _checked(x, epsilon, outlier_rate, oracle, key, radius=radius)
    return _gaussian(key, x, oracle, task, kappa, "both", rule)


def _gaussian(
    key: Array, x: Array, oracle: MeanOracle, task: Task, kappa: float, goal: Goal, rule: Rule
) -> GaussianEstimate:
    check_rule(rule)
    return estimate_gaussian(key, x, Problem(oracle, task, _checked_kappa(kappa), goal, rule))


@in_float64
def _ask(key: Array, x: Array, oracle: MeanOracle, task: Task, kappa: float | None) -> Answer:
    """The oracle's mean or, given `kappa`, its matrix mean."""
    expected = oracle.mean_error(task) if kappa is None else oracle.matrix_error(task)
    if not math.isfinite(expected):
        blank = jnp.full((task.d,) if kappa is None else (task.d, task.d), jnp.nan)
        return Answer(blank, jnp.int32(Status.TOO_FEW_ROWS), jnp.array(jnp.inf))
    shuffle_key, key = jax.random.split(key)
    rows = shuffled(shuffle_key, x)
    if kappa is None:
        value, code, error = oracle.mean(key, rows, task)
    else:
        value, code, error = oracle.matrix_mean(key, rows / math.sqrt(kappa), task)
        value, error = kappa * value, kappa * error
    return Answer(jnp.where(is_ok(code), value, jnp.nan), code, error)


@in_float64
def _precondition(
    key: Array, x: Array, oracle: MeanOracle, task: Task, kappa: float, rule: Rule, recursive: bool
) -> Preconditioner:
    if recursive:
        schedule = best_schedule(oracle, task, kappa, rule)
    else:
        schedule = fixed_schedule(oracle, task, kappa, rule, 1)
    if not (schedule.kappa <= PAPER_TARGET if recursive else schedule.kappa < kappa):
        blank = jnp.full((task.d, task.d), jnp.nan)
        return Preconditioner(blank, math.inf, jnp.int32(Status.TOO_FEW_ROWS))
    shuffle_key, key = jax.random.split(key)
    result = precondition(key, shuffled(shuffle_key, x), oracle, schedule)
    return result._replace(matrix=jnp.where(result.ok, result.matrix, jnp.nan))


def _checked(
    x: Any,
    epsilon: float,
    outlier_rate: float,
    oracle: MeanOracle,
    key: Any,
    radius: float = 0.0,
    matrix: bool = True,
) -> tuple[Any, Task, Array]:
    x = real_array("x", x)
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"x must have one row per record and some columns, got shape {x.shape}")
    if x.shape[1] > MAX_COLUMNS:  # the door's bound on rounding assumes it
        raise ValueError(f"x may have at most {MAX_COLUMNS:,} columns, got shape {x.shape}")
    outlier_rate = public_number("outlier_rate", outlier_rate)
    if not 0 <= outlier_rate < 0.5:
        raise ValueError(f"outlier_rate must be at least 0 and below 0.5, got {outlier_rate}")
    radius = public_number("radius", radius)
    if not 0 <= radius < math.inf:
        raise ValueError(f"radius bounds the norm of the mean and must be finite, got {radius}")
    if not isinstance(oracle, MeanOracle):
        raise TypeError(f"oracle must be a MeanOracle such as ClippedOracle(), got {oracle!r}")
    n, d = x.shape
    oracle.check_dimension(d * (d + 1) // 2 if matrix else d)
    task = Task(n, d, positive_number("epsilon", epsilon), outlier_rate, radius)
    return x, task, member_key(key, x)


def _checked_kappa(kappa: float) -> float:
    kappa = public_number("kappa", kappa)
    if not 1 <= kappa < math.inf:
        raise ValueError(f"kappa promises I <= covariance <= kappa I, so it is >= 1; got {kappa}")
    return kappa
