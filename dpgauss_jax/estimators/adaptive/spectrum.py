"""Take the noise out of the eigenvalues of a matrix that has unit noise in its `svec`."""

import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, running_max, xp
from dpgauss_jax.estimators.adaptive.tuning import TUNING

Values = Float[Array, " d"]


def denoised(values: Values) -> Values:
    """The true variance along each eigenvector, given the increasing eigenvalues.

    Noise pushes eigenvalues apart, each pair by about the inverse of their gap. This takes that
    push back: it is the rotation-invariant estimator of Bun, Bouchaud and Potters.
    """
    gaps = values[:, None] - values
    return increasing(values - xp.sum(gaps / (gaps**2 + TUNING.bandwidth**2 / len(values)), axis=1))


def increasing(values: Values) -> Values:
    """The nearest sequence that never falls: a largest of least averages over runs."""
    index = np.arange(len(values))
    lengths = index - index[:, None] + 1
    # Each run has its own sum, or one huge value would cost the others their digits.
    means = xp.cumsum(xp.where(lengths > 0, values, 0.0), axis=1) / np.maximum(lengths, 1)
    least = -running_max(-means[:, ::-1])[:, ::-1]
    return xp.max(xp.where(lengths > 0, least, -np.inf), axis=0)


def positive(values: Values) -> Values:
    """Denoised eigenvalues, with those that the noise hides lifted to what they probably are."""
    d = len(values)
    hidden = xp.abs(values) < (2 * d) ** 0.5 / 2
    typical = xp.sum(values * hidden) / xp.maximum(xp.sum(hidden), 1)
    lifted = (values + xp.hypot(values, TUNING.hidden_variance / (d + 4) ** 0.5)) / 2
    return xp.maximum(lifted, TUNING.hidden_part * xp.minimum(typical, 1.0))
