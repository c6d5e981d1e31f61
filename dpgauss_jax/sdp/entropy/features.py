"""Feature maps whose second moment is the identity for standard normal rows, and the weights.

Every map acts on the last axis, so it takes one row or a block of rows. Each entry it returns has
a relative error of a few units in the last place, which the solver's certificate relies on.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dpgauss_jax.backend import xp


def mean_features(z: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """Degree 2: the centred, whitened rows themselves."""
    return z


def covariance_features(z: Float[Array, "... d"]) -> Float[Array, "... d*(d+1)/2"]:
    """Degree 4: `svec(z z^T - I) / sqrt(2)`."""
    i, j = np.triu_indices(z.shape[-1])
    diagonal = jnp.asarray(i == j, z.dtype)
    scale = jnp.asarray(np.where(i == j, math.sqrt(0.5), 1), z.dtype)
    # (z - 1)(z + 1) keeps its relative accuracy where z^2 - 1 would cancel.
    return (z[..., i] - diagonal) * (z[..., j] + diagonal) * scale


def joint_features(z: Float[Array, "... d"]) -> Float[Array, "... d*(d+3)/2"]:
    """The mean features followed by the covariance features."""
    return jnp.concatenate([z, covariance_features(z)], axis=-1)


def entropy_weights(scores: Float[Array, "..."], tilt: ArrayLike) -> Float[Array, "..."]:
    """`min(1, exp(tilt - scores))`, the weights that minimise the programme's Lagrangian."""
    return xp.exp(xp.minimum(tilt - scores, 0))
