"""Distances between two values of a statistic."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.privacy import noise
from dpgauss_jax.symmetric import smat

Distance = Callable[[Array, Array], Float[Array, ""]]
Norm = Literal["euclidean", "frobenius", "relative_frobenius", "nuclear", "l1", "max"]
# The norm in which each law of noise hides a change.
COVERED: dict[type, Norm] = {
    noise.GaussianNoise: "euclidean",
    noise.LaplaceNoise: "l1",
    noise.BallNoise: "euclidean",
    noise.CubeNoise: "max",
    noise.WishartNoise: "nuclear",
}


def norm_of(law: noise.Noise, change: Float[np.ndarray, " size"]) -> float:
    """The size of a change in a total, in the norm that `law` covers."""
    norm = COVERED[type(law)]
    if norm == "nuclear":
        return float(np.linalg.norm(smat(change), "nuc"))
    return float(np.linalg.norm(change, {"l1": 1, "euclidean": 2, "max": np.inf}[norm]))


def _euclidean(a: Array, b: Array) -> Array:
    return jnp.sqrt(jnp.sum((a - b) ** 2))


def _nuclear(a: Array, b: Array) -> Array:
    # LAPACK may not return on a matrix that is not finite.
    finite = jnp.isfinite(a - b)
    values = jnp.linalg.svd(jnp.where(finite, a - b, 0), compute_uv=False)
    return jnp.where(finite.all(), jnp.sum(values), jnp.inf)


def _relative_frobenius(a: Array, b: Array) -> Array:
    """The larger, over both orders, of |A^(1/2) B^(-1) A^(1/2) - I|_F."""

    def against(base: Array) -> Array:
        ratio = jnp.linalg.solve(base, a - b)
        return jnp.sqrt(jnp.abs(jnp.sum(ratio * ratio.T)))

    return jnp.maximum(against(a), against(b))


_DISTANCES: dict[str, Distance] = {
    "euclidean": _euclidean,
    "frobenius": _euclidean,
    "relative_frobenius": _relative_frobenius,
    "nuclear": _nuclear,
    "l1": lambda a, b: jnp.sum(jnp.abs(a - b)),
    "max": lambda a, b: jnp.max(jnp.abs(a - b)),
}


def distance_for(norm: Norm | Distance, shape: tuple[int, ...]) -> Distance:
    """The distance for values of this shape, or an error if the norm does not apply to them."""
    if callable(norm):
        return norm
    if norm not in _DISTANCES:
        raise ValueError(f"norm must be a function or one of {list(_DISTANCES)}, got {norm!r}")
    if norm in ("nuclear", "relative_frobenius") and len(shape) != 2:
        raise ValueError(f"the {norm} norm needs a matrix, and the statistic has shape {shape}")
    if norm == "relative_frobenius" and shape[0] != shape[1]:
        raise ValueError(f"the {norm} norm needs a square matrix, got shape {shape}")
    return _DISTANCES[norm]


def separation(distance: Distance, a: Array, b: Array) -> Float[Array, ""]:
    """The distance, which is infinite where only one of the values is NaN: no noise hides that."""
    same = (a == b) | (jnp.isnan(a) & jnp.isnan(b))
    shared = same & ~jnp.isfinite(a)
    found = distance(jnp.where(shared, 0, a), jnp.where(shared, 0, b))
    return jnp.where(same.all(), 0, jnp.where(jnp.isnan(found), jnp.inf, found))
