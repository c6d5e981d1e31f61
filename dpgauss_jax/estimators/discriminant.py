"""Class means and the covariance within classes, from noisy class sums and the total covariance.

All is in coordinates where the noise in the total covariance is the same in every direction.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.estimators.adaptive.spectrum import increasing

# A direction's own variance between classes is believed from this many standard errors.
_EVIDENCE = 3.0
# The least variance within classes, in deviations of the noise.
_LEAST_VARIANCE = 1.0
# However noisy the total, the variance within classes need be no more than this part of it.
_MOST_KEPT = 0.3


class Discriminant(NamedTuple):
    """`ridge` was added to every variance in `within`."""

    means: Float[np.ndarray, "classes d"]
    within: Float[np.ndarray, "d d"]
    ridge: float


def discriminant(
    total: Float[np.ndarray, "d d"],
    means: Float[np.ndarray, "classes d"],
    mean_noise: Float[np.ndarray, " classes"],
    priors: Float[np.ndarray, " classes"],
) -> Discriminant:
    """Shrink the means, given about the overall one, and take their spread from the total."""
    variances, axes = np.linalg.eigh(total)
    seen, noise = means @ axes, mean_noise[:, None] ** 2
    # Classes differ most where the rows vary most, which steadies the estimate of how much.
    between = priors @ (seen**2 - noise)
    doubt = _EVIDENCE * np.sqrt(2 * priors**2 @ noise**2)
    between = np.maximum(increasing(between), between - doubt)
    between = np.clip(between, 0, np.maximum(variances, 0))
    means = seen * between / (between + noise)
    within, ridge = _within(variances, np.sqrt(priors)[:, None] * (means - priors @ means))
    return Discriminant(means @ axes.T, axes @ within @ axes.T, ridge)


def _within(
    variances: Float[np.ndarray, " d"], spread: Float[np.ndarray, "classes d"]
) -> tuple[Float[np.ndarray, "d d"], float]:
    """A diagonal total less the square of `spread`, kept safely positive, and its ridge."""
    # Noise turns the total's axes, so the means may seem to vary more than the rows do along some.
    # Raising only those directions would leave the classifier trusting the turned axes.
    least = np.linalg.eigvalsh(np.diag(variances) - spread.T @ spread)[0]
    ridge = max(_LEAST_VARIANCE - least, 0.0)
    scales = np.sqrt(variances + ridge)
    _, parts, directions = np.linalg.svd(spread / scales, full_matrices=False)
    # A small difference of two large variances is mostly noise.
    noise = np.sqrt(2 * len(scales)) / (directions**2 @ scales**2)
    taken = np.minimum(parts**2, 1 - np.minimum(noise, _MOST_KEPT))
    between = directions * scales
    return np.diag(scales**2) - (between.T * taken) @ between, ridge
