"""Read cut-offs from noisy histograms, by comparing each with the Gaussian that fits it best."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from dpgauss_jax.backend import Array, choose, repeat, xp
from dpgauss_jax.estimators.adaptive.filter.trim import Trim
from dpgauss_jax.estimators.adaptive.laws import gaussian_tail
from dpgauss_jax.estimators.adaptive.tuning import FILTER
from dpgauss_jax.privacy.statistics import Profiles, View

BINS = FILTER.bins
_WIDTH = 2 * FILTER.reach / BINS
# A Gaussian row's norm has a deviation of about sqrt(1/2), whatever the dimension.
_NORM_WIDTH = math.sqrt(0.5) * _WIDTH

PerBin = Float[Array, "histograms bins"]


def _norm_start(d: int) -> float:
    return max(0.0, math.sqrt(d) - _NORM_WIDTH * BINS / 2)


def profiles(view: View, directions: Float[Array, "count d"], wanted: Array) -> Profiles:
    """Histograms along the wanted directions, and of the norm."""
    count, d = directions.shape
    starts = np.array([-FILTER.reach] * count + [_norm_start(d)])
    widths = np.array([_WIDTH] * count + [_NORM_WIDTH])
    return Profiles(view, directions, starts, widths, xp.append(wanted, True), BINS)


def _edges(statistic: Profiles) -> Float[Array, "histograms bins+1"]:
    index = np.arange(BINS + 1)
    edges = statistic.starts[:, None] + statistic.widths[:, None] * index
    return xp.where(index == 0, -np.inf, xp.where(index == BINS, np.inf, edges))


def nearest_values(statistic: Profiles) -> PerBin:
    """The value in each bin that is nearest to zero."""
    edges = _edges(statistic)
    return xp.clip(0.0, edges[:, :-1], edges[:, 1:])


class _Laws(NamedTuple):
    """Candidate laws for the good rows in one histogram."""

    chances: Float[np.ndarray, "laws bins"]
    middles: Float[np.ndarray, " laws"]

    @classmethod
    def of(cls, cumulative: np.ndarray, middles: np.ndarray) -> "_Laws":
        cumulative[..., 0], cumulative[..., -1] = 0, 1
        middles = np.broadcast_to(middles, cumulative[..., :1].shape)
        return cls(np.diff(cumulative).reshape(-1, BINS), middles.ravel())


@functools.cache
def _direction_laws() -> _Laws:
    means = np.linspace(-0.5, 0.5, 41)[:, None, None]
    # Outliers only widen the whitening, by any amount; noise can narrow it a little.
    spreads = np.concatenate([np.geomspace(0.03, 0.5, 16), 1.02 ** np.arange(-33, 9)])
    edges = np.linspace(-FILTER.reach, FILTER.reach, BINS + 1)
    return _Laws.of(special.ndtr((edges - means) / spreads[:, None]), means)


@functools.cache
def _norm_laws(d: int) -> _Laws:
    edges = _norm_start(d) + _NORM_WIDTH * np.arange(BINS + 1)
    # Uneven whitening acts as fewer dimensions.
    degrees = np.unique([*np.geomspace(d / 2, d, 8), *range(max(1, d - 3), d)])[:, None, None]
    squares = d + math.sqrt(2 * d) * np.linspace(-2, 0.5, 126)
    squares = squares[squares > 0.05 * d][:, None]
    return _Laws.of(1 - gaussian_tail(degrees, edges**2 * degrees / squares), np.sqrt(squares))


def _fitted(counts: PerBin, laws: _Laws, rate: float) -> _Laws:
    """For each histogram, the counts of good rows that fit it with least total variation."""
    kept = 1 - rate * np.array([0, 0.5, 1])
    chances = (kept[:, None, None] * laws.chances).reshape(-1, BINS)
    totals = xp.sum(counts, axis=1, keepdims=True)
    best = xp.argmin(xp.sum(xp.abs(chances - (counts / totals)[:, None]), axis=-1), axis=1)
    return _Laws(totals * xp.take(chances, best, 0), xp.take(np.tile(laws.middles, 3), best))


class Histograms(NamedTuple):
    """A release of `Profiles`, with the good rows that were already removed put back."""

    statistic: Profiles
    counts: PerBin
    refilled: PerBin
    # The variance of a count, beyond that of sampling the table.
    variance: PerBin
    # Which histograms have a Gaussian to compare with.
    usable: Bool[Array, " histograms"]


class _Cuts(NamedTuple):
    """The best run of bins on each side of each histogram, and the rows thought to lie in it."""

    gain: Float[Array, " cuts"]
    low: Float[Array, " cuts"]
    high: Float[Array, " cuts"]
    excess_and_good: Float[Array, "cuts 2"]


class Verdict(NamedTuple):
    """The new trim, whether it removes more, and the most rows in plain excess that it leaves."""

    trim: Trim
    found: Bool[Array, ""]
    surplus: Float[Array, ""]


def cut(trim: Trim, seen: Histograms, room: Float[Array, "2"], rate: float) -> Verdict:
    """Add the best cuts, while there is `room` for so many more outliers and good rows."""
    d = seen.statistic.directions.shape[1]
    fits = (
        _fitted(seen.counts[:-1], _direction_laws(), rate),
        _fitted(seen.counts[-1:], _norm_laws(d), rate),
    )
    expected = _Laws(*(xp.concatenate(parts) for parts in zip(*fits, strict=True)))
    seen = seen._replace(variance=seen.variance + expected.chances)
    chosen = _apply(trim, seen.statistic.directions, _best_cuts(seen, expected, room), room)
    allowed = (1 + FILTER.misfit) * expected.chances + FILTER.evidence * xp.sqrt(seen.variance)
    surplus = xp.sum(xp.maximum(seen.counts - allowed, 0.0), axis=1) * seen.usable
    return Verdict(chosen.trim, chosen.found, xp.max(surplus[:-1]))


def _best_cuts(seen: Histograms, expected: _Laws, room: Float[Array, "2"]) -> _Cuts:
    def runs(values: PerBin) -> Float[Array, "histograms 1 start stop"]:
        cumulative = xp.pad(xp.cumsum(values, axis=1), ((0, 0), (1, 0)))[:, None]
        return cumulative[..., None, :] - cumulative[..., None]

    index, edges = np.arange(BINS + 1), _edges(seen.statistic)
    starts, stops, middles = edges[:, :, None], edges[:, None], expected.middles[:, None, None]
    # The norm changes with the whitening, so a cut in it must run to one end.
    banded = (np.arange(len(edges)) < len(edges) - 1)[:, None, None]
    below = (stops <= middles - FILTER.core) & (banded | (starts == -np.inf))
    above = (starts >= middles + FILTER.core) & (banded | (stops == np.inf))
    allowed = xp.stack([below, above], axis=1) & seen.usable[:, None, None, None]

    excess = runs(seen.counts - expected.chances)
    good = runs(xp.maximum(expected.chances - seen.refilled, 0.0))
    clear = excess > FILTER.evidence * xp.sqrt(xp.abs(runs(seen.variance))) + FILTER.misfit * good
    allowed &= clear & (excess <= room[0]) & (good <= room[1]) & (index > index[:, None])
    gain = xp.where(allowed, excess - FILTER.good_row_cost * good, 0.0)
    best = xp.argmax(gain.reshape(2 * len(edges), -1), axis=1)[:, None]

    def at_best(values: Array) -> Float[Array, " cuts"]:
        values = xp.broadcast_to(values, gain.shape).reshape(len(best), -1)
        return xp.take_along_axis(values, best, 1)[:, 0]

    rows = xp.stack([at_best(excess), at_best(good)], axis=1)
    return _Cuts(at_best(gain), at_best(starts[:, None]), at_best(stops[:, None]), rows)


class _Choosing(NamedTuple):
    tried: Int[Array, ""]
    trim: Trim
    room: Float[Array, "2"]
    found: Bool[Array, ""]


def _apply(trim: Trim, directions: Array, cuts: _Cuts, room: Float[Array, "2"]) -> _Choosing:
    in_norm = np.arange(len(cuts.gain)) // 2 == len(directions)
    # A cut in the norm costs more good rows for the same outliers, so it is the last resort.
    order = xp.argsort(xp.where(in_norm, 1.0, -cuts.gain))

    def add(state: _Choosing) -> _Choosing:
        index = xp.take(order, state.tried)
        best, norm = _Cuts(*(xp.take(part, index, 0) for part in cuts)), xp.take(in_norm, index)
        banded = state.trim.banded(
            xp.take(directions, index // 2, 0, mode="clip"), best.low, best.high
        )
        shells = state.trim.narrowed(best.high**2, np.inf), state.trim.narrowed(0.0, best.low**2)
        tighter = choose(norm, choose(index % 2 == 0, *shells), banded)
        left = state.room - best.excess_and_good
        take = (best.gain > 0) & xp.all(left >= 0) & (tighter.used <= len(trim.low))
        state = choose(
            take & ~(norm & state.found), _Choosing(state.tried, tighter, left, take), state
        )
        return state._replace(tried=state.tried + 1)

    start = np.int64(0), trim, room, np.False_
    return repeat(lambda state: state.tried < len(in_norm), add, _Choosing(*start))
