"""A bound on the error that holds against every adversary. It reads released values only.

It assumes that the table is a sample of a Gaussian of full rank with at most `outlier_rate` of its
rows replaced, and nothing of the first estimate. docs/proofs/stable.md has the proof.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from dpgauss_jax.estimators.stable.programme import TILT, StableProgramme
from dpgauss_jax.estimators.stable.witness import QUERIES, Witness, on_grid, witness_grid
from dpgauss_jax.symmetric import smat, triangle

# Shared equally by two events of the sample, one of the costs' noise and three of the release's.
FAILURE_CHANCE = 0.01
_DEPTH = math.log(6 / FAILURE_CHANCE)
# The errors to rule out, and the centres c and radii r to try. Finer grids gain under 2%.
_ERRORS = np.geomspace(1e-4, 1e2, 1400)[:, None]
_CENTRES = np.geomspace(0.1, 1e3, 48)[:, None]
_REACHES = np.geomspace(0.71, 16, 16)  # r - c, from just over 1 / sqrt(2)
_RADII = _CENTRES + _REACHES


class Moments(NamedTuple):
    """A mean and a covariance, where the first estimate is standard normal."""

    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]

    @classmethod
    def of(cls, feature_mean: Float[Array, " m"], programme: StableProgramme) -> "Moments":
        d = programme.d
        mean = jnp.zeros(d) if programme.target == "covariance" else feature_mean[:d]
        if programme.target == "mean":
            return cls(mean, jnp.eye(d))
        second = jnp.eye(d) + math.sqrt(2) * smat(feature_mean[-triangle(d) :])
        return cls(mean, second - jnp.outer(mean, mean))


def normal_overshoot(level: Any) -> Any:
    """`E max(y - level, 0)^2` for a standard normal y."""
    density = np.exp(-(level**2) / 2) / math.sqrt(2 * math.pi)
    return (1 + level**2) * special.ndtr(-level) - level * density


def square_overshoot(level: Any) -> Any:
    """The same for `(y^2 - 1) / sqrt(2)`. No quadratic form of variance 1 has more."""
    x = 1 + math.sqrt(2) * level
    first, second, third = (special.chdtrc(k, np.maximum(x, 0)) for k in (1, 3, 5))
    return (3 * third - 2 * x * second + x**2 * first) / 2


def _tail(overshoot: Callable[[Any], Any], level: Any) -> Any:
    """Bounds what `(q - c)^2` loses on one side when it is capped at `r^2`."""
    linear = np.min([overshoot(level - k) / (4 * k) for k in (0.3, 0.5, 0.8, 1.2, 1.5)], axis=0)
    return overshoot(level) + 2 * _RADII * linear


def _least_ruled_out(
    room: Any, width: int, n: int, rate: float, removed: Array, second_moment: Any
) -> Float[Array, ""]:
    """The least error at which the rows kept would break the constraint.

    `room` is what capping loses, and `second_moment` what the constraint allows at each error.
    """
    uniform = math.sqrt((_DEPTH + math.log(_RADII.size)) / (2 * n))
    sampling = 4 * _RADII * math.sqrt(width / n) + _RADII**2 * uniform
    least = jnp.max(1 + _CENTRES**2 - room - sampling - (rate + removed) * _RADII**2, axis=1)
    errors, centres = _ERRORS, _CENTRES[:, 0]
    broken = (errors <= centres) & ((centres - errors) ** 2 / (1 + removed) + second_moment < least)
    return jnp.min(jnp.where(broken, errors, jnp.inf))


def _thinnest(noisy: Moments, noise: Array) -> Float[Array, ""]:
    """A lower bound on the second moment of `(1, z)` under the weights, at most 1."""
    d, lifted = len(noisy.mean), jnp.append(1, noisy.mean)
    moment = jnp.pad(noisy.covariance, (1, 0)) + jnp.outer(lifted, lifted)
    return jnp.maximum(
        jnp.linalg.eigvalsh(moment)[0] - 2 * noise * (math.sqrt(d + 1) + _DEPTH**0.5), 0
    )


def error_bounds(
    programme: StableProgramme,
    rate: float,
    found: Witness,
    noisy: Moments,
    noise: Array,
    answer: Moments,
) -> Float[Array, " 2"]:
    """Limits on `answer`'s Mahalanobis and relative Frobenius errors; 0 for a known part."""
    n, d, bound = programme.n, programme.d, on_grid(witness_grid(programme), found.place)
    has_mean, has_covariance = programme.target != "covariance", programme.target != "mean"
    cost = found.cost - special.ndtri(math.exp(-_DEPTH) / QUERIES) * found.cost_noise
    removed = jnp.maximum(cost, 0) * (1 + TILT) / (TILT * n)
    far, near = _tail(square_overshoot, _RADII + _CENTRES), _tail(square_overshoot, _REACHES)

    stretch: Any = 1.0  # the most that the first estimate's second moment is, in the truth's units
    if has_covariance:
        stretches = (1 + math.sqrt(2) * _ERRORS) / _thinnest(noisy, noise)
        widest = _least_ruled_out(far, triangle(d), n, rate, removed, bound * stretches**2)
        stretch = (1 + math.sqrt(2) * widest) / _thinnest(noisy, noise)
    room = _tail(normal_overshoot, _REACHES) + _tail(normal_overshoot, _RADII + _CENTRES)
    shift = _least_ruled_out(room, d, n, rate, removed, bound * stretch) if has_mean else 0.0
    spread = _least_ruled_out(near + far, triangle(d), n, rate, removed, bound * stretch**2)

    mean_noise, form_noise = (noise * (k**0.5 + (2 * _DEPTH) ** 0.5) for k in (d, triangle(d)))
    mean_gap = jnp.linalg.norm(answer.mean - noisy.mean) + mean_noise
    gap = jnp.linalg.norm(answer.covariance - noisy.covariance) + math.sqrt(2) * form_noise
    gap += has_mean * mean_noise * (2 * jnp.linalg.norm(noisy.mean) + mean_noise)
    bounds = shift + stretch**0.5 * mean_gap, math.sqrt(2) * spread + shift**2 + stretch * gap
    return jnp.where(np.array([has_mean, has_covariance]), jnp.array(bounds), 0)
