"""Feature maps whose second moment is the identity for standard normal rows, and the weights.

Every map acts on the last axis, so it takes one row or a block of rows. Each entry it returns has
a relative error of a few units in the last place, which the solver's certificate relies on.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dpgauss_jax.backend import xp
from dpgauss_jax.symmetric import smat, svec


def mean_features(z: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """Degree 2: the centred, whitened rows themselves."""
    return z


def _products(z: Float[Array, "d ..."]) -> Float[Array, "d*(d+1)/2 ..."]:
    """Columns come first here: XLA picks out whole columns several times faster than entries."""
    i, j = np.triu_indices(len(z))
    same = np.reshape(i == j, (-1,) + (1,) * (z.ndim - 1))
    diagonal = jnp.asarray(same, z.dtype)
    scale = jnp.asarray(np.where(same, math.sqrt(0.5), 1), z.dtype)
    # (z - 1)(z + 1) keeps its relative accuracy where z^2 - 1 would cancel.
    return (z[i] - diagonal) * (z[j] + diagonal) * scale


def covariance_features(z: Float[Array, "... d"]) -> Float[Array, "... d*(d+1)/2"]:
    """Degree 4: `svec(z z^T - I) / sqrt(2)`."""
    return _products(z.T).T


def joint_features(z: Float[Array, "... d"]) -> Float[Array, "... d*(d+3)/2"]:
    """The mean features followed by the covariance features."""
    return jnp.concatenate([z.T, _products(z.T)]).T


def factor_form(factor: Float[Array, " d*(d+3)/2"]) -> Float[Array, "d+1 d+1"]:
    """The symmetric W with `(1, z) @ W @ (1, z) == joint_features(z) @ factor` for every z.

    A score then costs one product with a d x d matrix, and no feature is ever formed.
    """
    d = math.isqrt(2 * len(factor) + 2) - 1
    trace = xp.trace(smat(factor[d:]))
    return smat(xp.concatenate([-trace[None], factor])) / math.sqrt(2)


def feature_sum(moments: Float[Array, "d+1 d+1"]) -> Float[Array, " d*(d+3)/2"]:
    """The weighted sum of `joint_features(z)`, given that of `outer((1, z), (1, z))`."""
    return svec(moments - moments[0, 0] * np.eye(len(moments)))[1:] / math.sqrt(2)


def entropy_weights(scores: Float[Array, "..."], tilt: ArrayLike) -> Float[Array, "..."]:
    """`min(1, exp(tilt - scores))`, the weights that minimise the programme's Lagrangian."""
    return xp.exp(xp.minimum(tilt - scores, 0))
