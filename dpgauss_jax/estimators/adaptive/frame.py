"""Coordinates in which the rows are thought to look standard."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, eigh, xp
from dpgauss_jax.estimators.adaptive.tuning import TUNING
from dpgauss_jax.estimators.parts.trim import Trim
from dpgauss_jax.precision import is_traced
from dpgauss_jax.privacy.statistics import View

Matrix = Float[Array, "d d"]
Vector = Float[Array, " d"]

# From here on, skipping the product with a diagonal matrix saves more than a new kernel costs.
_MANY_COLUMNS = 256


def from_spectrum(values: Vector, vectors: Matrix) -> Matrix:
    """The symmetric matrix with these eigenvalues and eigenvectors."""
    return (vectors * values) @ vectors.T


class Frame(NamedTuple):
    """A row is `centre + colour @ z`, where `z = whiten @ (row - centre)`.

    No column is stretched as if its variance were under `floor`, which keeps rare values within
    the radius. `trim` removes outliers.
    """

    centre: Vector
    whiten: Matrix
    colour: Matrix
    floor: Vector
    trim: Trim | None
    # Whether the columns are in one unit, so that their scales are not told apart.
    shared: Bool[Array, ""] = np.False_

    @property
    def view(self) -> View:
        """The rows in these coordinates, outliers removed."""
        matrix = self.whiten
        if len(matrix) >= _MANY_COLUMNS and not is_traced(matrix):
            diagonal = np.diagonal(matrix)
            matrix = diagonal if np.count_nonzero(matrix) == np.count_nonzero(diagonal) else matrix
        return View(self.centre, matrix, self.trim)

    def limited(self, squared_radius: Float[Array, ""]) -> "Frame":
        """With rows beyond this radius removed, if outliers are being removed at all."""
        return self if self.trim is None else self._replace(trim=self.trim.limited(squared_radius))

    @property
    def squared_scales(self) -> Vector:
        """The variance that each column would have if z were standard, or their average."""
        variances = xp.sum(self.colour**2, axis=1)
        return xp.where(self.shared, xp.mean(variances), variances)

    def correlations(self) -> tuple[Vector, Matrix]:
        """The eigenvalues of the correlation that the frame undoes, and their directions in z."""
        standard = self.colour / xp.sqrt(self.squared_scales)[:, None]
        return eigh(standard.T @ standard)

    def padding(self, covariance: Matrix, noise: Matrix) -> Matrix:
        """What a covariance of z needs for each column to reach its floor, and beat rounding.

        Adding `noise` to the covariance must make it positive definite.
        """
        variances = xp.maximum(xp.sum(self.colour @ covariance * self.colour, axis=1), 0.0)
        rounding = self.whiten * xp.sqrt(TUNING.thinnest * variances)
        # Other columns move with a rare value as they do with its column, so flat stays flat.
        # If the column's own variance does not show, nor does how they move.
        along = (covariance + noise) @ self.colour.T
        doubt = xp.sum(self.colour @ noise * self.colour, axis=1)
        along = xp.where(variances > doubt, along / (variances + doubt), self.whiten)
        rare = along * xp.sqrt(xp.maximum(self.floor - variances, 0.0))
        return rounding @ rounding.T + rare @ rare.T

    def moved(self, mean: Vector, forward: Matrix, back: Matrix) -> "Frame":
        """The frame with coordinates `forward @ (z - mean)`. `back` is the inverse of `forward`."""
        return Frame(
            self.centre + self.colour @ mean,
            forward @ self.whiten,
            self.colour @ back,
            self.floor,
            None if self.trim is None else self.trim.mapped(mean, back),
            self.shared,
        )

    @classmethod
    def standardising(
        cls, centre: Vector, scales: Vector, floor: Vector, trim: Trim | None
    ) -> "Frame":
        """Each column divided by its scale."""
        return cls(centre, xp.diag(1 / scales), xp.diag(scales), floor, trim)

    @classmethod
    def whitening(cls, centre: Vector, covariance: Matrix, trim: Trim | None) -> "Frame":
        """The frame in which this covariance is the identity."""
        scales = xp.sqrt(xp.diagonal(covariance))
        values, vectors = eigh(covariance / scales / scales[:, None])
        roots = (from_spectrum(values**power, vectors) for power in (-0.5, 0.5))
        zeros = xp.zeros_like(scales)
        return cls.standardising(centre, scales, zeros, trim).moved(zeros, *roots)
