"""Where a column's histogram looks, and which of its bins are likely to hold rows beforehand."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dpgauss_jax.backend import Array, bitcast, choose, leading_zeros, xp
from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.estimators.adaptive.tuning import LOCATE
from dpgauss_jax.privacy.door import LARGEST_CELL
from dpgauss_jax.privacy.statistics import MAGNITUDE_BINS, MANTISSA_BITS, WINDOW_STEPS

PerBin = Float[Array, "d bins"]

# The bins of `Magnitudes`: each one's sign, and its distance from the bin for zero.
SIGN = np.sign(np.arange(MAGNITUDE_BINS) - MAGNITUDE_BINS // 2)
_OUTWARD = np.abs(np.arange(MAGNITUDE_BINS) - MAGNITUDE_BINS // 2)
_BELOW, _ABOVE = _OUTWARD == 1, _OUTWARD[0] == _OUTWARD
# Whether a bin holds one float alone.
EXACT = (_OUTWARD % 2 == 0) & ~_ABOVE
_OCTAVE = 1 << MANTISSA_BITS


def rank(magnitude: Float[Array, "..."]) -> Int[Array, "..."]:
    """A float's position among those that are not negative."""
    return bitcast(xp.minimum(xp.abs(magnitude), LARGEST_CELL), np.int64)


_TOP = rank(np.float64(LARGEST_CELL))


class Extents(NamedTuple):
    """The least and greatest value in each bin. They are reversed if it can hold none."""

    low: PerBin
    high: PerBin


class Span(NamedTuple):
    """The least and greatest rank of a column's magnitudes, and which of the three signs occur."""

    inner: Int[Array, " d"]
    outer: Int[Array, " d"]
    signs: Bool[Array, "d 3"]

    @classmethod
    def of(cls, extents: Extents, chosen: Bool[Array, "d bins"]) -> "Span":
        """That of the chosen bins."""
        ranks, sized = (rank(extents.low), rank(extents.high)), chosen & (SIGN != 0)
        outer = xp.max(xp.where(sized, xp.maximum(*ranks), 0), axis=1)
        inner = xp.min(xp.where(sized, xp.minimum(*ranks), outer[:, None]), axis=1)
        signs = xp.stack([xp.any(chosen & (sign == SIGN), axis=1) for sign in (-1, 0, 1)], axis=1)
        return cls(inner, outer, signs)


class Window(NamedTuple):
    """For each column, `Magnitudes`' settings and the prior chance that each bin holds rows.

    The bins below and above the window are taken to reach `margin` ranks beyond it.
    """

    start: Int[Array, " d"]
    shift: Int[Array, " d"]
    margin: Int[Array, " d"]
    prior: PerBin

    def extents(self, bounds: Bounds) -> Extents:
        start, shift, margin = self.start[:, None], self.shift[:, None], self.margin[:, None]
        edge = start + ((_OUTWARD // 2 - 1).clip(0) << shift)
        edge = xp.minimum(edge, _TOP)
        far = xp.where(_ABOVE, xp.minimum(margin, _TOP - edge), (1 << shift) - 1)
        inner = xp.where(_BELOW, xp.maximum(edge - margin, 1), edge + ~(EXACT | _ABOVE))
        outer = xp.where(_BELOW, edge - 1, xp.where(EXACT, edge, edge + far))
        inner, outer = (bitcast(xp.clip(end, 0, _TOP), np.float64) for end in (inner, outer))
        low, high = SIGN * xp.where(SIGN < 0, outer, inner), SIGN * xp.where(SIGN < 0, inner, outer)
        return Extents(xp.maximum(low, bounds.low[:, None]), xp.minimum(high, bounds.high[:, None]))


def first_window(bounds: Bounds, usual_size: float | None, steps: Array) -> Window:
    """A step for each binary exponent. Narrow bounds are looked into at once, in `steps` steps."""
    bounded = np.isfinite(bounds.low)
    usual = LOCATE.usual_octave if usual_size is None else math.log2(usual_size)
    largest = np.maximum(np.abs(bounds.low), np.abs(bounds.high))
    centred = rank(np.float64(2.0**usual)) - WINDOW_STEPS // 2 * _OCTAVE
    # Loose bounds must not push the usual sizes out of the window.
    start = np.minimum(centred, rank(largest) - (WINDOW_STEPS - 2) * _OCTAVE) & -_OCTAVE
    d = len(start)
    window = Window(start, np.full(d, MANTISSA_BITS), np.full(d, _TOP), np.zeros((d, 1)))

    low, high = window.extents(bounds)
    size = np.maximum(np.abs(low), np.abs(high))
    octave = np.log2(np.maximum(size, 1 / LARGEST_CELL))
    prior = LOCATE.usual_bin_chance / (1 + ((octave - usual) / LOCATE.octave_spread) ** 2) ** 2
    prior = np.where(_BELOW | _ABOVE, 0.0, prior) * np.where(SIGN < 0, LOCATE.negative_odds, 1)
    end = np.abs(np.where(SIGN < 0, bounds.low[:, None], bounds.high[:, None]))
    prior = np.maximum(prior, LOCATE.neighbour_chance * LOCATE.bound_decay ** np.log2(end / size))
    prior = np.where(EXACT, LOCATE.round_odds * prior, prior)
    for value, chance in enumerate((LOCATE.zero_chance, *LOCATE.small_code_chances)):
        prior = np.where(EXACT & (low == value), chance, prior)
    window = window._replace(prior=np.fmax(prior, LOCATE.stray_chance))

    least = np.minimum(np.abs(bounds.low), np.abs(bounds.high))
    narrow = bounded & (bounds.low * bounds.high > 0) & (largest < LOCATE.zoom_ratio * least)
    inside = closer_window(
        Span(rank(least), rank(largest), np.sign(bounds.low)[:, None] == [-1, 0, 1]), steps
    )
    window = choose(narrow, inside, window)
    # A bound is often a value that many rows hold.
    low, high = window.extents(bounds)
    at_bound = (
        EXACT & (low == high) & ((low == bounds.low[:, None]) | (low == bounds.high[:, None]))
    )
    return window._replace(prior=xp.maximum(window.prior, at_bound * LOCATE.zero_chance))


def closer_window(span: Span, steps: Array) -> Window:
    """A window that splits the span into at most about `steps` steps."""
    inner, outer, signs = span.inner, span.outer, span.signs[:, SIGN + 1]
    steps = xp.clip(steps, 4, WINDOW_STEPS).astype(np.int64)
    shift = 64 - leading_zeros((outer - inner) // steps)
    first, used = inner >> shift, (outer >> shift) - (inner >> shift) + 1
    # Spare steps go on both sides, where there may be rows that were too few to show.
    spare = xp.clip((WINDOW_STEPS - used) // 2, 0, first)
    step = _OUTWARD // 2 - 1 - spare[:, None]
    expected = signs & (step >= 0) & (step < used[:, None]) & ~_BELOW
    # Whole numbers fill the exact bins alone, once the steps are fine enough.
    chance = xp.minimum(1 / used, LOCATE.neighbour_chance)[:, None]
    prior = xp.where(expected, chance, LOCATE.stray_chance)
    prior = xp.where(SIGN == 0, xp.where(signs, LOCATE.belief, LOCATE.stray_chance), prior)
    return Window(first - spare << shift, shift, xp.minimum(outer - inner, _OCTAVE), prior)
