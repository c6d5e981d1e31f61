"""Read a cut from noisy histograms of scores, by comparing each with the Gaussian that fits it.

Outliers bend the frame, so the good rows are not standard in it. But the bend is along the score
that shows the outliers, and a standard Gaussian tilted by exp(score) is just such a Gaussian.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.tuning import FILTER

BINS = FILTER.bins
_STEPS = np.linspace(-FILTER.reach, FILTER.reach, BINS - 1)
_CHANCES = np.diff(special.ndtr(_STEPS), prepend=0, append=1)
# The means and deviations that a linear score may have on the good rows. Outliers widen the
# whitening by any amount, and narrow it by little.
_MEANS = np.linspace(-0.6, 0.6, 49)[:, None]
_SPREADS = np.concatenate([np.geomspace(0.05, 0.5, 16), 1.02 ** np.arange(-33, 12)])
_LINEAR, _NORM = np.eye(3, dtype=bool)[1:]
# The lower tail, then the upper one.
_OUTWARD = np.array([-1, 1])

PerBin = Float[Array, "histograms bins"]


def edges_for(scores: Float[Array, "histograms simulated"]) -> Float[Array, "histograms bins-1"]:
    """The edges between bins, from the scores of standard Gaussian rows."""
    ranks = (special.ndtr(_STEPS) * scores.shape[1]).astype(int)
    return xp.sort(scores, axis=1)[:, ranks]


class Histograms(NamedTuple):
    """A release of `Profiles`, with the good rows that were already removed put back.

    Its scores are a factor's, those along one direction, and the squared norm.
    """

    edges: Float[Array, "histograms bins-1"]
    counts: PerBin
    refilled: PerBin
    # The variance of the noise in a count, and that of sampling and simulating, for each row.
    noise: Float[Array, ""]
    scatter: Float[Array, ""]


class Verdict(NamedTuple):
    """Which scores to cut and the range of each to keep; and the most rows in plain excess."""

    cutting: Bool[Array, " histograms"]
    kept: Float[Array, "histograms 2"]
    surplus: Float[Array, ""]


def _fitted(seen: Histograms, rate: float) -> PerBin:
    """The counts of good rows that fit each histogram with least total variation."""
    padded = xp.concatenate([seen.edges[:, :1], seen.edges, seen.edges[:, -1:]], axis=1)
    scores = (padded[:, None, 1:] + padded[:, None, :-1]) / 2
    slopes, bends = np.broadcast_arrays(_MEANS / _SPREADS**2, (1 - _SPREADS**-2) / 2)
    # A tilt by the square of a linear score is Gaussian too.
    bends = _LINEAR[:, None, None] * bends.reshape(-1, 1)
    tilts = scores * (slopes.reshape(-1, 1) + bends * scores)
    laws = _CHANCES * xp.exp(tilts - xp.max(tilts, axis=2, keepdims=True))
    laws *= xp.sum(seen.counts, axis=1)[:, None, None] / xp.sum(laws, axis=2, keepdims=True)
    laws = xp.concatenate([laws * (1 - part * rate) for part in (0, 0.5, 1)], axis=1)
    best = xp.argmin(xp.sum(xp.abs(laws - seen.counts[:, None]), axis=2), axis=1)
    return xp.take_along_axis(laws, best[:, None, None], 1)[:, 0]


def _tails(values: PerBin) -> Float[Array, "histograms 2 bins-1"]:
    """The sums below each edge, and above it."""
    below = xp.cumsum(values, axis=1)
    return xp.stack([below[:, :-1], below[:, -1:] - below[:, :-1]], axis=1)


def _both(tails: Float[Array, "histograms 2 bins-1"]) -> Float[Array, "histograms bins*bins"]:
    """The sum for each pair of a lower tail and an upper one. The first of each is empty."""
    tails = xp.pad(tails, ((0, 0), (0, 0), (1, 0)))
    return (tails[:, 0, :, None] + tails[:, 1, None, :]).reshape(len(tails), -1)


def _gains(wrong: Array, good: Array, variance: Array) -> Float[Array, "histograms 2 bins-1"]:
    """What cutting each tail is worth, given the rows in it that should not be, and the good."""
    clear = wrong > FILTER.evidence * xp.sqrt(variance) + FILTER.misfit * good
    farther = np.arange(BINS - 1) + _OUTWARD[:, None] * np.arange(FILTER.margin + 1)[:, None, None]
    sure = xp.mean(wrong[:, np.arange(2)[:, None], np.clip(farther, 0, BINS - 2)], axis=1)
    return xp.where(clear, sure - FILTER.good_row_cost * good, 0.0)


def cut(seen: Histograms, room: Float[Array, "2"], rate: float) -> Verdict:
    """The best cuts for which there is `room`, in outliers and in good rows."""
    expected = _fitted(seen, rate)
    gaps, variance = seen.counts - expected, seen.noise + seen.scatter * expected
    allowed = FILTER.misfit * expected + FILTER.evidence * xp.sqrt(variance)
    excess, good = _tails(gaps), _tails(xp.maximum(expected - seen.refilled, 0.0))
    # A tail that was deleted is cut too, so as to be refilled, unless no Gaussian is near at all.
    misfits = xp.sum(xp.maximum(xp.abs(gaps) - allowed, 0.0), axis=1)
    near = misfits < 2 * FILTER.most_outliers * rate * xp.sum(seen.counts, axis=1)
    wrong = xp.where(near[:, None, None], xp.abs(excess), excess)

    fits = (_both(xp.maximum(excess, 0.0)) <= room[0]) & (_both(good) <= room[1])
    gains = xp.where(fits, _both(_gains(wrong, good, _tails(variance))), 0.0)
    best, gain = xp.argmax(gains, axis=1), xp.max(gains, axis=1)
    lost = xp.take_along_axis(_both(good), best[:, None], 1)[:, 0]
    first = np.arange(len(gain)) == xp.argmax(gain)
    # Clusters that a factor misses are each too small to find later, so the norm seconds it.
    second = _NORM & (gain > FILTER.seconding * xp.max(gain)) & (lost + lost @ first <= room[1])

    edges = xp.stack([best // BINS, best % BINS], axis=1) - 1
    ends = xp.take_along_axis(seen.edges, xp.maximum(edges, 0), 1)
    kept = xp.where(edges < 0, FILTER.open_side * _OUTWARD, ends)
    surplus = xp.sum(xp.maximum(gaps - FILTER.plain_misfit * expected - allowed, 0.0), axis=1)
    return Verdict((first | second) & (gain > 0), kept, xp.max(surplus))
