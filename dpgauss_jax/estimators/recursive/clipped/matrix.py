"""Second moments of Gaussian rows with covariance at most I and no outliers."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.estimators.parts.count import count_rows
from dpgauss_jax.estimators.parts.sizes import (
    anchor,
    gaussian_quantile,
    gaussian_tail,
    spectral_factor,
)
from dpgauss_jax.estimators.recursive.clipped.search import SEARCH_STEPS, search_level
from dpgauss_jax.estimators.recursive.coarse import coarse_centre, coarse_rows, searching
from dpgauss_jax.estimators.recursive.oracle import Accuracy, Answer, Task
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account, tally
from dpgauss_jax.privacy.statistics import Moments, TailCounts, View, moments_sensitivity
from dpgauss_jax.release.status import Status

_STEPS = ("count", "radius", "precondition", "outliers", "release")
# With fewer usable rows than this share, missing cells are named as the cause of a large error.
_COMPLETE_SHARE = 0.5
_LARGE_ERROR = 0.25
# The last release clips later than a round does, so its noise is about this much larger.
_FINAL_NOISE = 2.0
_SEARCH_SHARE = 0.2
# Bias adds up over a covariance's whole diagonal, so the last release weighs it above noise.
_FINAL_BIAS_WEIGHT = 5.0
# A Gaussian's tail may look this much heavier than it is before the radius is widened.
_TAIL_SLACK = 1.5


def open_account(key: PRNGKeyArray, task: Task) -> Account:
    """An account that holds the whole of one call's epsilon."""
    return Account.open(Budget(task.epsilon, 0), key, _STEPS)


def choose_level(
    table: ArrayRows, view: View, account: Account, levels: np.ndarray, allowed: Array, share: float
) -> tuple[Array, Account]:
    """Privately, the least squared radius that leaves about `allowed` rows outside."""
    statistic = TailCounts(view, jnp.asarray(levels))
    (tails,) = tally(table, statistic)
    return search_level(account, tails, statistic.levels, allowed, jnp.float64(share))


def completeness(usable: Array, n: int, error: Array) -> Array:
    """The status of a release from `usable` noisy rows out of n."""
    short = (usable < _COMPLETE_SHARE * n) & ~(error < _LARGE_ERROR)
    return jnp.where(short, Status.TOO_FEW_COMPLETE_ROWS, Status.OK).astype(jnp.int32)


def sampling_error(n: Any, d: int) -> Any:
    """A high quantile of the sample covariance's relative error in spectral norm."""
    return (1 + (math.sqrt(d) + 1.5) / n**0.5) ** 2 - 1


@functools.cache
def _clipping(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Squared radii, and the share of a standard Gaussian's variance that clipping there loses."""
    squared = np.linspace(d, gaussian_quantile(d, 1e-12), 200)
    outside = gaussian_tail(d, squared)
    return squared, gaussian_tail(d + 2, squared) - squared / d * outside


def _plan_clip(task: Task, bias_weight: float = 1.0) -> tuple[float, Accuracy]:
    """The squared radius that balances noise against clipping, and the accuracy that results."""
    sensitivity = moments_sensitivity(task.d + 1)
    deviation = sensitivity.noise.deviation * np.asarray(sensitivity.in_noise_norm) / task.epsilon
    squared, lost = _clipping(task.d)
    noise = deviation * spectral_factor(task.d, pure=True) * squared / task.n
    best = np.argmin(noise + bias_weight * lost)
    relative = lost[best] + sampling_error(task.n, task.d)
    return float(squared[best]), Accuracy(float(noise[best]), float(relative))


def rough_accuracy(task: Task) -> Accuracy:
    """Noise is absolute; clipping and sampling err in proportion to the covariance."""
    return _plan_clip(task)[1]


def rough(key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task) -> Answer:
    """One release, clipped at a radius that was fixed beforehand."""
    squared_radius, accuracy = _plan_clip(task)
    view = View(jnp.zeros(task.d), jnp.eye(task.d))
    statistic = Moments(view, jnp.sqrt(squared_radius), jnp.zeros(()))
    noisy, _ = open_account(key, task).measure(ArrayRows(rows), statistic, 1.0, "precondition")
    usable, _, total = statistic.unpack(noisy.value)
    usable = jnp.clip(usable, 1, task.n)
    error = accuracy.absolute * task.n / usable + accuracy.relative
    return Answer(total / usable, completeness(usable, task.n, error), error)


def error(task: Task, centred: bool) -> float:
    """The spectral error that `moments` seldom exceeds."""
    rows = task.n - (0 if centred else coarse_rows(searching(task)))
    if rows <= task.d:
        return math.inf
    absolute, relative = rough_accuracy(task._replace(n=rows))
    return _FINAL_NOISE * absolute + relative


def moments(
    key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task, centred: bool
) -> tuple[Answer, Answer]:
    """One release round a coarse centre, at a radius that widens if the rows' tails ask for it."""
    coarse_key, key = jax.random.split(key)
    first, d = 0 if centred else coarse_rows(searching(task)), task.d
    centre = coarse_centre(coarse_key, rows[:first], searching(task))
    table, view = ArrayRows(rows[first:]), View(centre, jnp.eye(d))
    usable, account = count_rows(table, open_account(key, task))

    # Fine steps near the Gaussian radius, and long ones far out.
    index = np.linspace(0, 1, 2**SEARCH_STEPS)
    levels = _plan_clip(task, bias_weight=_FINAL_BIAS_WEIGHT)[0] * 2 ** (6 * index + 30 * index**4)
    # Clipping about as many rows as the matrix has entries costs no more than the noise.
    allowed = d * (d + 1) / task.epsilon + _TAIL_SLACK * usable * gaussian_tail(d, levels)
    level, account = choose_level(table, view, account, levels, allowed, _SEARCH_SHARE)

    statistic = Moments(view, jnp.sqrt(level), jnp.float64(0 if centred else anchor(d)))
    noisy, _ = account.measure(table, statistic, 1.0, "release")
    kept, total, squares = statistic.unpack(noisy.value)
    kept = jnp.maximum(kept, 1)
    mean = total / kept
    covariance = squares / kept - jnp.outer(mean, mean)

    mean_noise, entry_noise = (unit * noisy.deviation / kept for unit in statistic.units)
    noise = spectral_factor(d, True) * (entry_noise + mean_noise * jnp.linalg.norm(mean))
    sampling, spread = sampling_error(kept, d), jnp.abs(jnp.linalg.eigvalsh(covariance)[-1])
    mean_error = mean_noise * (math.sqrt(d) + 3) + sampling * jnp.sqrt(spread)
    matrix_error = noise + sampling * spread
    code = completeness(usable, table.n, matrix_error)
    return Answer(centre + mean, code, mean_error), Answer(covariance, code, matrix_error)
