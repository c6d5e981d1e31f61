"""Turn a released sum into moments, with what clipping or trimming took put back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.filter.reference import refill
from dpgauss_jax.estimators.adaptive.frame import Matrix, Vector
from dpgauss_jax.estimators.adaptive.problem import Problem, Scalar
from dpgauss_jax.estimators.adaptive.tails import Loss
from dpgauss_jax.estimators.adaptive.tuning import LOCATE, TUNING, WIDE
from dpgauss_jax.estimators.parts.trim import Trim
from dpgauss_jax.privacy.door import Noisy
from dpgauss_jax.privacy.statistics import Moments, VectorSum
from dpgauss_jax.symmetric import triangle


class Reading(NamedTuple):
    """Noisy moments of z, with the standard errors of one entry of the mean and of the `svec`."""

    rows: Float[Array, ""]
    mean: Vector
    covariance: Matrix
    mean_noise: Float[Array, ""]
    noise: Float[Array, ""]
    # The error that it may have left in a variance, as a part of that variance.
    distortion: Scalar = np.float64(0)
    # How many good rows were put back for each one kept.
    refilled: Scalar = 0.0

    @property
    def mean_signal(self) -> Float[Array, ""]:
        """The part of the mean's square that is clearly not noise."""
        d = len(self.mean)
        noise = (d + TUNING.contradiction * (2 * d) ** 0.5) * self.mean_noise**2
        return xp.fmax(1 - noise / (self.mean @ self.mean), 0.0)


def read(
    problem: Problem,
    statistic: Moments | VectorSum,
    noisy: Noisy,
    loss: Loss,
    reference: Float[Array, "d simulated"] | None,
) -> Reading:
    """What a release says of the rows' moments. `reference` stands in for trimmed good rows."""
    d, rows = problem.d, xp.maximum(noisy.value[0], 2.0)
    if not problem.robust:
        agrees = xp.abs(rows - problem.usable) < LOCATE.evidence * noisy.deviation
        rows = xp.where(agrees, problem.usable, rows)
    if isinstance(statistic, VectorSum):
        noise = xp.hypot(statistic.radius * noisy.deviation / rows, loss.residue / d**0.5)
        return Reading(rows, statistic.unpack(noisy.value)[1] / rows, xp.eye(d), noise, noise)

    mean, second = (total / rows for total in statistic.unpack(noisy.value)[1:])
    mean_noise, noise = (unit * noisy.deviation / rows for unit in statistic.units)
    lost = loss.even + TUNING.restored * xp.minimum(loss.heavy, 1.0)
    lost = xp.where(problem.shared, loss.even + loss.heavy, lost)
    growth = 1 + lost / xp.maximum(xp.trace(second), xp.maximum(lost, noise * d**0.5))
    mean, mean_noise, second = mean * growth**0.5, mean_noise * growth**0.5, second * growth
    refilled: Scalar = 0.0
    if isinstance(trim := statistic.view.trim, Trim) and reference is not None:
        mean, second, refilled = refill(problem, trim, mean, second, reference)
    size = xp.maximum(xp.trace(second), noise * d**0.5)
    causes = xp.stack([loss.even / size, loss.heavy / size, noise * ~problem.gaussian])
    distortion = causes @ xp.asarray(TUNING.distortions)
    distortion *= xp.where(problem.shared, WIDE.distortion, 1.0)
    # An error in the mean enters the covariance in proportion to the mean itself.
    noise = xp.sqrt(
        (growth * noise) ** 2
        + 2 * d * mean_noise**2 * xp.maximum(mean @ mean - d * mean_noise**2, 0.0) / triangle(d)
    )
    covariance = second - xp.outer(mean, mean)
    if problem.known_mean is None:
        covariance *= rows / (rows - 1)
    return Reading(rows, mean, covariance, mean_noise, noise, distortion, refilled)
