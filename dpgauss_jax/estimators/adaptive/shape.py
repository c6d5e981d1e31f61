"""The covariance that a belief supports: denoised, regularised, and flat where the rows are."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, eigh, xp
from dpgauss_jax.estimators.adaptive.belief import Belief
from dpgauss_jax.estimators.adaptive.columns import Columns, rare_distance
from dpgauss_jax.estimators.adaptive.frame import Matrix, Vector, from_spectrum
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.spectrum import denoised, positive
from dpgauss_jax.estimators.adaptive.tuning import TUNING
from dpgauss_jax.estimators.parts.sizes import spectral_factor

# Flat directions are moved this many times the noise below the others, so as not to push them.
_ASIDE = 1e3


class Shape(NamedTuple):
    """A mean and a root of the covariance, and what was found in making them."""

    mean: Vector
    root: Matrix
    singular: Bool[Array, ""]
    # The least variance that is not flat, over the spectral norm of the noise.
    clearance: Float[Array, ""]


def shape(problem: Problem, belief: Belief, columns: Columns, pure: bool) -> Shape:
    """The best guess at the mean and covariance."""
    mean, no = xp.clip(belief.frame.centre, *problem.bounds), np.zeros((), bool)
    if problem.known_covariance is not None:
        mean_noise = belief.mean_noise * xp.sqrt(xp.max(belief.noise))
        return Shape(mean, belief.frame.colour, no, 1 / mean_noise)

    # In these coordinates the noise is 1 in every entry.
    basis, edge = belief.axes / xp.sqrt(belief.noise), spectral_factor(problem.d, pure)
    colour, whiten = belief.frame.colour @ (basis * belief.noise), basis.T @ belief.frame.whiten
    covariance, noise = basis.T @ belief.covariance @ basis, xp.sum(colour**2, axis=1)
    variances = xp.sum(colour @ covariance * colour, axis=1)
    rare = TUNING.rarest * rare_distance(problem, columns.mean, columns.found) ** 2
    constant = (columns.variance == 0) & (noise < rare)
    constant &= variances < xp.minimum(TUNING.constant_evidence * noise, rare)

    scales = xp.sqrt(xp.where(constant, noise / TUNING.thinnest, xp.maximum(variances, noise)))
    live = _live(covariance, whiten * scales, edge)
    values, vectors = eigh(live @ covariance @ live - _ASIDE * edge * (np.eye(problem.d) - live))
    flat, cleaned = values < -_ASIDE * edge / 2, denoised(values)
    cleaned = xp.where(flat, 0.0, positive(cleaned))
    root = xp.where(constant[:, None], 0.0, colour @ (vectors * xp.sqrt(cleaned)))
    mean = xp.where(constant, columns.mean, mean)
    least = xp.min(xp.where(flat, np.inf, values))
    return Shape(mean, _within_bounds(problem, mean, root, noise), xp.any(flat), least / edge)


def _live(covariance: Matrix, stretch: Matrix, edge: float) -> Matrix:
    """The projector off the directions that show nothing, though stretched as far as floats go."""
    values, vectors = eigh(covariance)
    stretch = from_spectrum((values < 2 * edge) * 1.0, vectors) @ stretch
    thinness, directions = eigh(stretch @ stretch.T)
    return from_spectrum((thinness * TUNING.flat <= 1) * 1.0, directions)


def _within_bounds(problem: Problem, mean: Vector, root: Matrix, noise: Vector) -> Any:
    """No column varies more than one that has all its cells at its two bounds."""
    variances, (low, high) = xp.sum(root**2, axis=1), problem.bounds
    if problem.known_mean is not None:
        return root
    most = xp.maximum((high - mean) * (mean - low), xp.minimum(noise, (high - low) ** 2 / 4))
    return root * xp.sqrt(xp.where(variances > most, most / variances, 1.0))[:, None]
