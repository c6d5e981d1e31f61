"""The mean of any distribution with covariance at most I: heavy tails and outliers included.

The default estimator cuts outliers against the Gaussian law, which these rows need not follow. The
filter here relies on the covariance bound alone, and so leaves an error of order sqrt(rate).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.estimators.parts.count import count_rows
from dpgauss_jax.estimators.parts.sizes import spectral_factor
from dpgauss_jax.estimators.parts.trim import Trim
from dpgauss_jax.estimators.recursive.clipped.matrix import choose_level, completeness, open_account
from dpgauss_jax.estimators.recursive.clipped.search import SEARCH_STEPS
from dpgauss_jax.estimators.recursive.coarse import coarse_centre, coarse_rows, start_radius
from dpgauss_jax.estimators.recursive.oracle import Answer, Task
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import Moments, VectorSum, View
from dpgauss_jax.release.status import Status

_SEARCH_SHARE, _FILTER_SHARE = 0.25, 0.5
# The search can overlook this many rows beyond the radius, times 1 / epsilon.
_OVERLOOKED = 150.0
# The search leaves this many times the outlier rate outside, and rows are dropped from this many
# times its squared radius.
_OUTSIDE_RATES, _DROP_FACTOR = 1.5, 2.0
# The filter acts on variance this far above 1. A cut then takes at most 2 rate / this good rows.
_LEAST_EXCESS = 0.25
# However high the rate, no cut comes nearer than this many times the good rows' mean score.
_NEAREST_CUT = 4.0
# The error that outliers can cause, over sqrt(rate).
_OUTLIER_ERROR = 2.0
_ANCHOR = 0.25


def _mean_square(task: Task) -> float:
    """A bound on the good rows' mean squared distance from the coarse centre."""
    return task.d + start_radius(task) ** 2


def _filter_rounds(task: Task) -> int:
    """Outliers inside the ball add at most about `_mean_square` of variance; a round halves it."""
    return math.ceil(math.log2(_mean_square(task))) + 1


def error(task: Task) -> float:
    """The worst case over distributions, with the radius that Markov's inequality allows."""
    n, d = task.n - coarse_rows(task), task.d
    if n * task.epsilon <= 2 * (_OVERLOOKED + d):
        return math.inf
    outside = (d + _OVERLOOKED) / (n * task.epsilon)
    squared_radius = _mean_square(task) / max(outside, task.outlier_rate)
    noise = 2 * (d + 4) * math.sqrt(squared_radius) / (n * task.epsilon * (1 - _SEARCH_SHARE))
    clean = noise + math.sqrt(outside) + (math.sqrt(d) + 2) / math.sqrt(n)
    # Variance that hides in the filter's noise lets the outliers move the mean further.
    hidden = (
        4 * (d + 1) * squared_radius * _filter_rounds(task) / (n * task.epsilon * _FILTER_SHARE)
    )
    return clean + math.sqrt(task.outlier_rate * (_OUTLIER_ERROR**2 + hidden))


def mean(key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task) -> Answer:
    """Find a coarse centre on one slice; on the rest choose a radius, filter, and release."""
    coarse_key, key = jax.random.split(key)
    first, d = coarse_rows(task), task.d
    centre = coarse_centre(coarse_key, rows[:first], task)
    table, view = ArrayRows(rows[first:]), View(centre, jnp.eye(d))
    usable, account = count_rows(table, open_account(key, task))

    # Clipping d / epsilon rows costs about as much as the noise. If the promises hold, fewer than
    # that lie beyond the last level but one.
    spare = max(d / task.epsilon, 1.0)
    top = _mean_square(task) * max(table.n / spare, 1)
    levels = np.append(np.geomspace(d / 16, top, 2**SEARCH_STEPS - 1), 2 * top)
    allowed = jnp.full(len(levels), spare + _OUTSIDE_RATES * task.outlier_rate * usable)
    level, account = choose_level(table, view, account, levels, allowed, _SEARCH_SHARE)
    broken = level > top

    if task.outlier_rate > 0:
        level *= _DROP_FACTOR
        view, account = _filter(table, account, task, centre, level)
    statistic = VectorSum(view, jnp.sqrt(level))
    noisy, _ = account.measure(table, statistic, 1.0, "release")
    kept, total = statistic.unpack(noisy.value)
    kept = jnp.maximum(kept, 1)

    noise = statistic.radius * noisy.deviation * (math.sqrt(d) + 3) / kept
    error = noise + jnp.sqrt((spare + _OVERLOOKED / task.epsilon) / kept)
    error += (math.sqrt(d) + 2) / jnp.sqrt(kept)
    code = completeness(usable, table.n, error)
    # The filter takes few good rows, so losing half of them means that their covariance is large.
    broken |= (task.outlier_rate > 0) & (kept < (0.5 - task.outlier_rate) * usable)
    code = jnp.where(broken & (code == Status.OK), jnp.int32(Status.BOUNDS_BROKEN), code)
    return Answer(centre + total / kept, code, error)


def _filter(
    table: ArrayRows, account: Account, task: Task, centre: Array, squared_radius: Array
) -> tuple[View, Account]:
    """Cut where the outliers must lie if they are to explain the variance above 1."""
    d, rounds = task.d, _filter_rounds(task)

    def cut(_: Array, state: tuple[Trim, Account]) -> tuple[Trim, Account]:
        trim, account = state
        view = View(centre, jnp.eye(d), trim)
        statistic = Moments(view, jnp.sqrt(squared_radius), jnp.float64(_ANCHOR))
        noisy, account = account.measure(table, statistic, _FILTER_SHARE / rounds, "outliers")
        kept, first, second = statistic.unpack(noisy.value)
        kept = jnp.maximum(kept, 1)
        middle = first / kept
        values, vectors = jnp.linalg.eigh(second / kept - jnp.outer(middle, middle))
        noise = spectral_factor(d, True) * statistic.units[1] * noisy.deviation / kept
        excess = jnp.where(values - 1 - noise > _LEAST_EXCESS, values - 1 - noise, 0.0)
        # Outliers that survive this limit can account for only half of the excess.
        limit = jnp.maximum(excess @ excess / (2 * task.outlier_rate), _NEAREST_CUT * excess.sum())
        matrix = (vectors * jnp.sqrt(jnp.where(excess > 0, excess / limit, 0.0))).T
        about_middle = jnp.column_stack([-matrix @ middle, matrix])
        return trim.keeping(about_middle.T @ about_middle, -1.0, 1.0), account

    trim = Trim.empty(d, rounds).limited(squared_radius)
    trim, account = jax.lax.fori_loop(0, rounds, cut, (trim, account))
    return View(centre, jnp.eye(d), trim), account
