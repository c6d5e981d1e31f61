"""Choose the grid on which a stand-alone mechanism releases, from public numbers.

`fit` knows how large its totals are. Here the value may be of any size, so the grid follows the
noise, which must fit in 64 bits even far into its tails. See docs/proofs/mechanisms.md.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.once import once
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import LARGEST_EPSILON, Budget
from dpgauss_jax.privacy.exact_sum import DROPPED_BITS
from dpgauss_jax.privacy.grid import BLUR_DEVIATION, SMALLEST_SLACK, blur_width
from dpgauss_jax.privacy.noise import GaussianNoise, LaplaceNoise, Noise

# Independent entries are drawn this many at a time, since the tails that must fit grow with a draw.
_BLOCK = 256
# Rounding two neighbours to the grid, two parts each, parts an entry by at most this many steps.
_ROUNDING_STEPS = 3
# The shares of min(epsilon, 1) that may pay for the blur, and the steps in a unit of noise.
_RESERVES, _RESOLUTIONS = 2.0 ** -np.arange(1, 24, 2), 2.0 ** np.arange(12, 49)
# The noise and the blur each stay under this, which leaves room in a word for an offset.
_MOST_STEPS = 2.0**61
# With a wider unit, a word of steps could overflow a float.
_WIDEST_UNIT = 2.0**900
# Covers rounding in the budget that is left, and in the scale.
_MARGIN = 1 - 2.0**-40


class Calibration(NamedTuple):
    """How to draw noise for one budget. The numbers are arrays, so a new one compiles nothing."""

    noise: Noise  # the law of one block
    blocks: int
    strength: Float[Array, ""]  # what the reserve leaves: mu, or epsilon under pure DP
    slack: Float[Array, ""]  # of each block
    rounding: Float[Array, ""]  # what the grid adds to the sensitivity, in steps
    resolution: Float[Array, ""]

    def grid(
        self, sensitivity: Float[Array, ""], finest: float
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The step, and the noise's scale in steps: NaN for a sensitivity that is out of range."""
        sensitivity = sensitivity.astype(jnp.float64)
        unit = jnp.maximum(sensitivity / self.strength, finest * self.resolution)
        usable = (sensitivity > 0) & (unit <= _WIDEST_UNIT)
        # Carrying out of the mantissa rounds up to a power of two.
        bits = (jax.lax.bitcast_convert_type(unit, jnp.int64) + (2**52 - 1)) & -(2**52)
        step = once(jax.lax.bitcast_convert_type(bits, jnp.float64) / self.resolution)
        scale = (sensitivity / step + self.rounding) / self.strength
        return step, once(jnp.where(usable, scale, jnp.nan))

    def deviation(self, sensitivity: float, finest: float) -> float:
        """The standard deviation of all that is added to an entry."""
        with jax.ensure_compile_time_eval(), float64_scope():
            step, scale = map(float, _grid(self, np.asarray(sensitivity), finest))
            width = float(blur_width(self.noise, scale, self.slack))
        return step * float(_deviation(self.noise, scale, 2.0 ** math.frexp(width)[1]))


_grid: Any = eqx.filter_jit(Calibration.grid)


def _deviation(noise: Noise, scale: Any, width: Any) -> Any:
    dropped = 4.0**DROPPED_BITS / 12
    return np.sqrt((scale * noise.deviation) ** 2 + (BLUR_DEVIATION * width) ** 2 + dropped)


def _strength(budget: Budget, reserve: float) -> float:
    epsilon = (min(budget.epsilon, LARGEST_EPSILON) - reserve) * _MARGIN
    return _MARGIN * (epsilon if budget.pure else Budget(epsilon, budget.delta * (1 - reserve)).mu)


@functools.lru_cache(maxsize=1024)
def calibrate(law: Noise, budget: Budget) -> Calibration:
    """The reserve and the resolution that add the least noise, among those that are proved."""
    independent = isinstance(law, GaussianNoise | LaplaceNoise)
    noise = type(law)(min(law.size, _BLOCK)) if independent else law
    blocks = -(-law.size // noise.size)
    rounding = _ROUNDING_STEPS * law.norm_over_euclidean * math.sqrt(law.size)
    reserves = _RESERVES[:, None] * min(budget.epsilon, 1.0)
    slacks = reserves / (2 * blocks)
    if slacks.max() < SMALLEST_SLACK:
        raise _too_fine(law, budget)
    strengths = np.array([[_strength(budget, reserve)] for reserve in reserves[:, 0]])
    scales = _RESOLUTIONS + rounding / strengths
    with jax.ensure_compile_time_eval(), float64_scope():
        widths = 2 * np.asarray(blur_width(noise, scales, slacks))  # rounded up to a power of two
    # These many scales and widths are exceeded with chance under 2^-(64 size + 180).
    energy, reach = noise.typical_energy, 64 * noise.size + 220
    fits = (np.maximum(scales * energy, widths * reach) <= _MOST_STEPS) & (slacks >= SMALLEST_SLACK)
    if not fits.any():
        raise _too_fine(law, budget)
    costs = np.where(fits, _deviation(noise, scales, widths) / (_RESOLUTIONS * strengths), np.inf)
    row, column = np.unravel_index(np.argmin(costs), costs.shape)
    numbers = strengths[row, 0], slacks[row, 0], rounding, _RESOLUTIONS[column]
    arrays: Any = map(np.asarray, numbers)
    return Calibration(noise, blocks, *arrays)


def _too_fine(law: Noise, budget: Budget) -> ValueError:
    return ValueError(
        f"epsilon = {budget.epsilon:g} is too small to cover rounding in {law.size:,} entries: "
        "use a larger budget, or release fewer entries at once"
    )
