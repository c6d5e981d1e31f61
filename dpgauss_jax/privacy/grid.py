"""Add floating-point noise to an integer total so that no low bit or missing tail leaks.

The noise is rounded to the total's grid and blurred by a small integer noise that is sampled
exactly. The blur is wide against the sampler's rounding error, so the output's law is within a
factor exp(slack), at every point, of the law with exact real noise. See docs/proofs/default.md.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dpgauss_jax.backend import bitcast, leading_zeros, xp
from dpgauss_jax.once import once
from dpgauss_jax.privacy.chacha import Secret
from dpgauss_jax.privacy.noise import Noise
from dpgauss_jax.privacy.randomness import Cells, draw_cells

# The smallest slack that the tail bound in `Noise.typical_energy` is proved for.
SMALLEST_SLACK = 2.0**-100
# A blur wider than 2^62 steps cannot be drawn from one word.
_WIDEST_BLUR_BITS = 62
# The part of a slack that pays for typical draws. The rest covers the tails, and rounding here.
_TYPICAL_PART = 0.99
# The blur's standard deviation over its width.
BLUR_DEVIATION = math.sqrt(25 / 6)


def blur_width(noise: Noise, scale: ArrayLike, slack: ArrayLike) -> Float[Array, ""]:
    """The least width of blur, in grid steps, that hides the error of noise of this scale."""
    # Rounding to the grid can part two nearby values by one more step in each entry.
    error = xp.asarray(scale) * noise.error(noise.typical_energy) + noise.size
    return error / (_TYPICAL_PART * slack)


def blur(cells: Cells, bits: Int[Array, ""]) -> Int[Array, " half"]:
    """Symmetric integer noise whose chances at neighbouring values differ by at most 1 + 2^-bits.

    Its law joins the points 2^-|k| at multiples k of 2^bits by straight lines.
    """
    width = np.int64(1) << bits
    fine = bitcast(cells.words, np.int64) & (width - 1)
    first, second = (cells.zeros * width + fine).reshape(2, -1)
    return first - second


def _wrap(value: Float[Array, " size"]) -> Int[Array, " size"]:
    """The nearest integers modulo 2^64. Every step is exact."""
    whole = xp.round(value)
    rest = whole - xp.round(whole * 2.0**-64) * 2.0**64
    return xp.where(rest >= 2.0**63, -(2.0**63), rest).astype(np.int64)


def perturb(
    total: Int[Array, " size"],
    noise: Noise,
    scale: ArrayLike,
    slack: ArrayLike,
    key: PRNGKeyArray | Secret,
    draw: ArrayLike = 0,
) -> Int[Array, " size"]:
    """`total` plus noise of the given scale in grid steps, modulo 2^64.

    If the scale and slack are outside what the proof covers (NaN included), the result is uniform
    and says nothing about `total`.
    """
    cells = draw_cells(key, 1 + 2 * noise.size + noise.cells, draw)
    blur_cells = cells.take(1, 1 + 2 * noise.size)
    scale = once(scale)
    width = once(blur_width(noise, scale, slack))
    covered = (scale > 0) & (slack >= SMALLEST_SLACK) & (width < 2.0**_WIDEST_BLUR_BITS)  # type: ignore[operator]
    bits = 64 - leading_zeros(xp.where(covered, width, 1.0).astype(np.int64))
    real = _wrap(noise.draw(cells.take(1 + 2 * noise.size)) * scale)
    # A 2^-64 chance of a uniform output covers the far tails, where rounding error has no bound.
    uniform = bitcast(blur_cells.words[: noise.size], np.int64)
    keep = covered & (cells.words[0] != np.uint64(0))
    return xp.where(keep, total + real + blur(blur_cells, bits), uniform)


def _echo_scale(noise: Noise, scale: Any, slack: Any) -> Any:
    """The scale at which a second draw hides the error of the first, or None if there is none."""
    error = noise.echo_error(noise.typical_energy)
    if error is None:
        return None
    rounding = noise.norm_over_euclidean * math.sqrt(noise.size)
    return xp.where(scale > 0, (scale * error + rounding) / (_TYPICAL_PART * slack / 2), np.nan)


def add_noise(
    total: Int[Array, " size"], noise: Noise, scale: Any, slack: Any, key: Secret, draw: Any
) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """`perturb`, for noise of any width. Also returns the first number after `draw` still unused.

    The blur pays for an error in L1, which for a wide matrix is far more than its nuclear norm. So
    a narrow second draw, the echo, hides the first one's error, and the blur only the echo's.
    """
    echo = _echo_scale(noise, scale, slack)
    if echo is None:
        return perturb(total, noise, scale, slack, key, draw), draw + 1
    first = _wrap(noise.draw(draw_cells(key, noise.cells, draw)) * scale)
    return perturb(total + first, noise, echo, slack / 2, key, draw + 1), draw + 2


def added_deviation(noise: Noise, scale: Any, slack: Any) -> Float[Array, ""]:
    """The standard deviation of all that `add_noise` adds to an entry, in grid steps."""
    echo = _echo_scale(noise, scale, slack)
    if echo is not None:
        return xp.hypot(scale * noise.deviation, _perturbed_deviation(noise, echo, slack / 2))
    return _perturbed_deviation(noise, scale, slack)


def _perturbed_deviation(noise: Noise, scale: Any, slack: Any) -> Float[Array, ""]:
    width = 2.0 ** xp.ceil(xp.log2(blur_width(noise, scale, slack)))
    return xp.hypot(scale * noise.deviation, BLUR_DEVIATION * width)
