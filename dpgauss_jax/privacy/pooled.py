"""One histogram of all of a wide table's cells, which costs no more than that of one column."""

import numpy as np
from jaxtyping import Float, Int

from dpgauss_jax.backend import Array, bitcast, histogram, xp
from dpgauss_jax.privacy.door import Sensitivity, Statistic
from dpgauss_jax.privacy.statistics import (
    MANTISSA_BITS,
    Block,
    Valid,
    histograms_sensitivity,
    row_shares,
)

OCTAVES = 64


class PooledSizes(Statistic):
    """For each binary exponent from `start` on, the part of a row's cells that have it.

    The first and last bins take all that lies beyond them, so zeros fall in the first.
    """

    start: Int[Array, ""]

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " octaves"]:
        exponents = (bitcast(xp.abs(block), np.int64) >> MANTISSA_BITS) - 1023
        bins = xp.clip(exponents - self.start, 0, OCTAVES - 1)
        # Counting first keeps the sum exact.
        return histogram(bins, row_shares(valid)[:, None], OCTAVES) / block.shape[1]

    @property
    def sensitivity(self) -> Sensitivity:
        return histograms_sensitivity(1, OCTAVES)
