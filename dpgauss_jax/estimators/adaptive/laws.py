"""The squared norm of a standard Gaussian row, and power laws to continue real norms with."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.estimators.adaptive.tuning import TUNING, WIDE
from dpgauss_jax.estimators.parts.sizes import gaussian_quantile, gaussian_tail

# One at zero, and the rest on either side of the expected squared norm.
KNOTS = 1 + len(range(*TUNING.knot_range))


def ordinary_squared_radius(d: int) -> float:
    """One Gaussian row in a hundred lies beyond it."""
    return float(gaussian_quantile(d, 0.01))


class NormLaws(NamedTuple):
    """Knots for `Norms`, in units of the expected squared norm, and some laws' parts on them."""

    knots: Float[np.ndarray, " knots"]
    gaussian: Float[np.ndarray, " knots"]
    candidates: Float[np.ndarray, "laws knots"]
    log_prior: Float[np.ndarray, " laws"]


def _on_knots(excess: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The part of the rows that `Norms` gives each knot, from their mean excess over each."""
    return np.maximum(np.diff(np.diff(excess) / np.diff(knots), prepend=-1.0, append=0.0), 0.0)


def _chi_square(knots: np.ndarray, degrees: Any, mean: Any) -> np.ndarray:
    levels = degrees * knots / mean
    excess = mean * gaussian_tail(degrees + 2, levels) - knots * gaussian_tail(degrees, levels)
    return _on_knots(excess, knots)


@functools.cache
def norm_laws(d: int) -> NormLaws:
    """Each candidate is a chi-square bulk, with some of the rows in a tail that falls as a power.

    Knots are close near the usual norm, where tails are steep, and ever farther apart beyond: each
    gets the same noise, so few of them must cover the thin end of a long tail.
    """
    spread = math.sqrt(2 / (d + 2))
    steps = np.arange(*TUNING.knot_range)
    gaps = TUNING.knot_gap * spread * np.cosh(TUNING.knot_growth * (steps - 0.5))
    positions = np.cumsum(np.minimum(gaps, TUNING.widest_gap))
    knots = np.append(0.0, np.exp(positions - positions[steps == 0]))
    # A few large components make norms vary as those of far fewer dimensions do.
    bulks = [*(d * np.array(TUNING.bulk_degrees)), *(k for k in WIDE.degrees if k < d / 3)]
    grid = np.meshgrid(TUNING.bulk_shifts, bulks, TUNING.tail_parts, TUNING.tail_powers)
    shift, degrees, part, power = (values.reshape(-1, 1) for values in grid)
    mean = np.exp(shift * spread)
    heavy = _on_knots((1 + knots / mean / power) ** (1 - power) * mean * power / (power - 1), knots)
    candidates = (1 - part) * _chi_square(knots, degrees, mean) + part * heavy
    usual, range_ = TUNING.shift_prior
    log_prior = TUNING.tail_prior * np.log(part) - ((shift - usual) / range_) ** 2 / 2
    return NormLaws(knots, _chi_square(knots, d, 1.0), candidates, log_prior.ravel())
