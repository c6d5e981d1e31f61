"""Read each column's centre and spread from its noisy histogram. Nothing here reaches a row."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.occupancy import Masses, masses
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tuning import GAPS, LOCATE
from dpgauss_jax.estimators.adaptive.window import SIGN, Extents, PerBin, Span, Window

PerColumn = Float[Array, " d"]


class Columns(NamedTuple):
    """What the histograms say of each column."""

    # The part of the rows that lies in believed bins. With none, a column is not located.
    found: PerColumn
    mean: PerColumn
    variance: PerColumn
    # The squared error of the mean, as a part of the variance.
    offset: PerColumn
    # The squared distance of rare values that the frame must keep within its radius, or 0.
    reach: PerColumn
    # The skewness that comes from bins of more than one value, which may continue into a tail.
    skew: PerColumn
    # Whether some value recurs, some rows lie far out, or a sign is missing, as in no Gaussian.
    lumpy: Bool[Array, " d"]
    # Whether too many rows are unaccounted for to tell the column's scale.
    vague: Bool[Array, " d"]
    # Whether the rows may lie much closer together than the bins show, and where to look then.
    crowded: Bool[Array, " d"]
    span: Span
    # The noisy part of the rows in which the cell is absent, if gaps are counted, and its noise.
    absent: PerColumn
    absent_noise: PerColumn

    @classmethod
    def unknown(cls, d: int) -> "Columns":
        """Before any histogram."""
        zeros = np.zeros(d)
        no, ranks = zeros > 0, zeros.astype(np.int64)
        span = Span(ranks, ranks, no[:, None].repeat(3, 1))
        return cls(
            zeros, zeros, zeros, zeros, zeros, zeros, no, no, no, span, zeros, zeros + np.inf
        )


class _Histogram(NamedTuple):
    """Bins with their rows. `noise` is that of a count, over the number of rows."""

    extents: Extents
    bins: Masses
    noise: PerColumn

    @property
    def fullest(self) -> Bool[Array, "d bins"]:
        return np.arange(len(SIGN)) == xp.argmax(self.bins.weights, axis=1)[:, None]

    def in_fullest(self, values: PerBin) -> PerColumn:
        return xp.sum(xp.where(self.fullest, values, 0.0), axis=1)

    def average(self, values: PerBin) -> PerColumn:
        weights = self.bins.weights
        return xp.sum(xp.where(weights > 0, weights * values, 0.0), axis=1)

    def nearest(self, centre: PerColumn) -> PerBin:
        """The least squared distance from `centre` to each believed bin, and 0 for the others."""
        gaps = xp.maximum(self.extents.low - centre[:, None], centre[:, None] - self.extents.high)
        return xp.where((self.bins.seen * self.bins.weights > 0) & (gaps > 0), gaps**2, 0.0)


def read_columns(
    problem: Problem, window: Window, parts: PerBin, noise: PerColumn, pure: bool
) -> Columns:
    """Summarise histograms. `parts` and `noise` are counts over the number of rows."""
    extents = window.extents(problem.bounds)
    possible = extents.low <= extents.high
    extents = Extents(*(xp.where(possible, end, 0.0) for end in extents))
    bins = masses(problem, parts, noise, xp.where(possible, window.prior, 0.0), extents, pure)
    histogram = _Histogram(extents, bins, noise)
    middles, halves = (extents.low + extents.high) / 2, (extents.high - extents.low) / 2

    # Measuring from the fullest bin keeps a constant exact, and a huge offset's digits.
    origin = histogram.in_fullest(extents.low)
    mean = origin + histogram.average(middles - origin[:, None])
    mean = mean if problem.known_mean is None else problem.known_mean
    variance = histogram.average((middles - mean[:, None]) ** 2 + halves**2 / 3)

    standard = xp.where(halves > 0, (middles - mean[:, None]) / xp.sqrt(variance)[:, None], 0.0)
    skew = xp.where(variance > 0, histogram.average(standard**3), 0.0)
    nearest = histogram.nearest(mean)
    far = nearest > (LOCATE.gaussian_reach - 2 * xp.log(bins.weights)) * variance[:, None]
    recurs = xp.any(bins.certain & (halves == 0), axis=1)
    reach = xp.max(
        xp.where(recurs[:, None] | (far & bins.certain & (not problem.robust)), nearest, 0.0),
        axis=1,
    )
    lumpy = (reach > 0) | _one_sided(histogram, mean, variance)
    # A column that is nearly all one value may have others that are too rare to show.
    lone = (xp.sum(bins.certain, axis=1) == 1) & recurs & (origin != 0)
    lone &= histogram.in_fullest(bins.weights) > LOCATE.enough_found
    found, sized = xp.sum(bins.seen, axis=1), xp.any(bins.certain & (SIGN != 0), axis=1)
    rare = xp.where(lone | (variance == 0), rare_distance(problem, mean, found), 0.0)
    reach = xp.maximum(reach, rare**2)

    enough = xp.minimum(1 - LOCATE.evidence * noise, LOCATE.enough_found)
    vague = found < xp.maximum(LOCATE.least_found, ~sized * enough)
    span = Span.of(extents, histogram.fullest | bins.certain)
    crowded = _crowded(problem, histogram, mean, variance)
    crowded &= (found > LOCATE.least_found) & (span.outer > span.inner)
    offset = np.full(problem.d, LOCATE.offset)
    shown = found, mean, variance, offset, reach, skew, lumpy, vague, crowded, span
    return Columns(*shown, np.zeros(problem.d), np.full(problem.d, np.inf))


def believed_absent(absent: PerColumn, noise: PerColumn) -> PerColumn:
    """Most columns have no gaps, so a count that noise could explain is taken to be none."""
    doubt = (GAPS.evidence * noise / absent) ** 4
    return xp.where(absent > GAPS.evidence * noise, xp.minimum(absent * (1 - doubt), 1.0), 0.0)


def rare_distance(problem: Problem, mean: PerColumn, found: PerColumn) -> PerColumn:
    """How far unseen values most likely lie from a column that looks constant: 1, or its size."""
    low, high = problem.bounds
    # Many rows at 1 would have shown, so if many are unseen they are of the usual size.
    many = (found < LOCATE.enough_found) & np.isfinite(low)
    guess = xp.minimum(
        xp.maximum(xp.abs(mean), xp.where(many, 2**LOCATE.usual_octave, 1.0)), high - low
    )
    return xp.where(guess > 0, guess, 1.0)


def _one_sided(histogram: _Histogram, mean: PerColumn, variance: PerColumn) -> Bool[Array, " d"]:
    """Whether a Gaussian like this would show rows beyond zero, and the histogram shows none."""
    beyond = xp.exp(-((LOCATE.overrated * mean) ** 2) / variance / 2) * LOCATE.first_bin_beyond
    far_side = xp.where(mean < 0, 1, -1)[:, None]  # a known mean may be exactly zero
    shown = xp.any((histogram.bins.seen > 0) & (far_side == SIGN), axis=1)
    return ~shown & (beyond > LOCATE.zoom_evidence * histogram.noise)


def _crowded(
    problem: Problem, histogram: _Histogram, mean: PerColumn, variance: PerColumn
) -> Bool[Array, " d"]:
    """Whether the rows could all lie in the fullest bin, or gather at one of its ends."""
    low, high = map(histogram.in_fullest, histogram.extents)
    nearly_all = 1 - LOCATE.evidence * histogram.noise - problem.outlier_rate
    alone = (histogram.in_fullest(histogram.bins.seen) > nearly_all) & (high > low)

    def gathered(point: PerColumn) -> Bool[Array, " d"]:
        return LOCATE.zoom_ratio * histogram.average(histogram.nearest(point)) < variance

    crowded = alone | gathered(low) | gathered(high)
    return crowded if problem.known_mean is None else crowded & gathered(mean)
