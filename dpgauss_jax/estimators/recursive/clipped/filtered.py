"""Second moments of Gaussian rows with outliers, by the default estimator's outlier removal.

That removal re-whitens between cuts, so it is run whole, on the slice and with the slice's epsilon.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.estimators import adaptive
from dpgauss_jax.estimators.parts.sizes import spectral_factor
from dpgauss_jax.estimators.recursive.clipped import matrix
from dpgauss_jax.estimators.recursive.oracle import Accuracy, Answer, Task
from dpgauss_jax.estimators.request import Request
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.release.status import Status, is_ok

# A round adds this variance to its rows, so that the filter never meets a worse condition number
# than its inverse, and takes it off the answer.
_JITTER = 0.01
# The filter's many releases leave each this share of epsilon, and must all be accurate.
_SHARE_PER_RELEASE = 0.02
# An outlier within 1.6 deviations cannot be told from a good row, and has this much more variance.
_UNSEEN_VARIANCE = 1.5


def _relative_error(task: Task) -> float:
    if task.n <= task.d:
        return math.inf
    each = task._replace(epsilon=_SHARE_PER_RELEASE * task.epsilon)
    return sum(matrix.rough_accuracy(each)) + _UNSEEN_VARIANCE * task.outlier_rate


def rough_accuracy(task: Task) -> Accuracy:
    """The filter errs in proportion to the covariance of the jittered rows."""
    relative = _relative_error(task)
    return Accuracy(relative * _JITTER, relative)


def rough(key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task) -> Answer:
    """The second moment, for one round."""
    jitter_key, key = jax.random.split(key)
    rows += math.sqrt(_JITTER) * jax.random.normal(jitter_key, rows.shape, jnp.float32)
    answer = moments(key, rows, task, centred=True)[1]
    return answer._replace(value=answer.value - _JITTER * jnp.eye(task.d))


def error(task: Task, centred: bool) -> float:
    """The spectral error that `moments` seldom exceeds."""
    return _relative_error(task)


def moments(
    key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task, centred: bool
) -> tuple[Answer, Answer]:
    """The mean and covariance of the good rows."""
    request = Request(
        ArrayRows(rows),
        key,
        Budget(task.epsilon, 0),
        task.outlier_rate,
        known_mean=jnp.zeros(task.d) if centred else None,
        kappa=1.0,
    )
    estimate = adaptive.estimate(request)
    mean, covariance, code = map(jnp.asarray, (estimate.mean, estimate.covariance, estimate.code))
    code = jnp.where(is_ok(code), Status.OK, code).astype(jnp.int32)
    noise = estimate.uncertainty
    if noise is None:
        return Answer(mean, code, jnp.array(jnp.inf)), Answer(covariance, code, jnp.array(jnp.inf))
    spread, sampling = jnp.linalg.norm(noise.root, 2), matrix.sampling_error(noise.rows, task.d)
    mean_error = spread * (noise.mean_noise * (math.sqrt(task.d) + 3) + sampling)
    matrix_error = spread**2 * (noise.covariance_noise * spectral_factor(task.d, True) + sampling)
    return Answer(mean, code, mean_error), Answer(covariance, code, matrix_error)
