"""Statistics of a table's empty cells. They read rows in which `filled` has put `ABSENT`."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.once import once
from dpgauss_jax.privacy.door import LARGEST_CELL, Sensitivity, Statistic
from dpgauss_jax.privacy.noise import LaplaceNoise
from dpgauss_jax.privacy.statistics import (
    ABSENT,
    Block,
    Valid,
    ball_sensitivity,
    into_unit_ball,
    row_shares,
)

# A standardised cell is clamped here first, so that the square of its square is finite.
_FARTHEST = 2.0**200


def filled(values: Any, block: Shaped[Array, "rows d"]) -> Block:
    """The block with `values` in the cells that the door would find unusable."""
    block = block.astype(np.float64)
    return xp.where(xp.abs(block) < LARGEST_CELL, block, values)


def _signs(block: Block, wanted: Bool[Array, " d"]) -> Float[Array, "d+1 rows"]:
    """1, and then for each wanted column 1 if the cell is present and -1 if not. Others are 0."""
    signs = xp.where(block.T == ABSENT, -1.0, 1.0) * wanted[:, None]
    return xp.concatenate([xp.ones_like(signs[:1]), signs])


def pairs_sensitivity(columns: Any, d: int) -> Sensitivity:
    """Of k signs' products, at most k^2 / 4 differ between two rows, each by 2."""
    signs = columns + 1.0
    return Sensitivity(signs, LaplaceNoise(d * (d + 1) // 2), signs**2 / 2)


class Pairs(Statistic):
    """The products of distinct signs. They count the rows that have any two wanted cells."""

    wanted: Bool[Array, " d"]

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        signs = _signs(block, self.wanted)
        return ((signs * row_shares(valid)) @ signs.T)[np.triu_indices(len(signs), 1)]

    @property
    def sensitivity(self) -> Sensitivity:
        return pairs_sensitivity(xp.sum(self.wanted), len(self.wanted))

    def unpack(self, value: Float[Array, " size"]) -> tuple[Array, Array]:
        """The sum of each column's sign, and of each product of two. The diagonal means nothing."""
        side = len(self.wanted) + 1
        places = np.zeros((side, side), np.int64)
        places[np.triu_indices(side, 1)] = np.arange(len(value))
        sums = xp.take(value, places + places.T)
        return sums[0, 1:], sums[1:, 1:]


def shifts_sensitivity(d: int) -> Sensitivity:
    """For the outer product of two vectors in the unit ball."""
    return ball_sensitivity(2 * d * (d + 1))


class Shifts(Statistic):
    """Each column's first two moments, summed with the sign of each wanted column.

    With z the standardised cells, a row's features are z and (z^2 - 1) / 2, or 0 where a cell is
    absent. Together they are clipped to `radius` and divided by it.
    """

    centre: Float[Array, " d"]
    inverse_scale: Float[Array, " d"]
    wanted: Bool[Array, " d"]
    radius: Float[Array, ""]

    @property
    def unit(self) -> Float[Array, ""]:
        """What one unit of the sum is worth in a sum of features."""
        return self.radius * self._length

    @property
    def _length(self) -> Float[Array, ""]:
        return xp.sqrt(1.0 + xp.sum(self.wanted))

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        z = ((block - self.centre) * self.inverse_scale).T
        z, present = xp.fmin(xp.fmax(z, -_FARTHEST), _FARTHEST), block.T != ABSENT
        features = once(xp.concatenate([z * present, (z * z - 1) / 2 * present]))
        u = into_unit_ball(features, once(xp.sum(features**2, axis=0)), self.radius)
        signs = _signs(block, self.wanted) * row_shares(valid) / self._length
        return (u @ signs.T).ravel()

    @property
    def sensitivity(self) -> Sensitivity:
        return shifts_sensitivity(len(self.wanted))

    def unpack(self, value: Float[Array, " size"]) -> tuple[Array, Array]:
        """The two features' sums for column j: over all rows, and over those that have cell k."""
        d = len(self.wanted)
        sums = value.reshape(2, d, d + 1) * self.unit
        return sums[..., :1], (sums[..., :1] + sums[..., 1:]) / 2

    @property
    def pair_noise(self) -> Float[Array, ""]:
        """The noise in the second of those, for each unit of noise in the release."""
        return self.unit / math.sqrt(2)
