"""Which bins of a noisy histogram hold rows, decided by posterior odds and not by a threshold.

Counts and their noise are given as parts of all the rows.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, count_below, xp
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tuning import FILTER, LOCATE
from dpgauss_jax.estimators.adaptive.window import SIGN, Extents, PerBin


class Masses(NamedTuple):
    """The part of the rows in each bin."""

    # In the bins that are believed to hold rows.
    seen: PerBin
    # With the remaining rows placed, and without the outliers. They add up to 1.
    weights: PerBin
    certain: Bool[Array, "d bins"]


class _Occupancy(NamedTuple):
    """The chance that each bin holds rows, and the part of the rows that it holds if so."""

    chance: PerBin
    part: PerBin


def masses(
    problem: Problem,
    parts: PerBin,
    noise: Float[Array, " d"],
    prior: PerBin,
    extents: Extents,
    pure: bool,
) -> Masses:
    """Where the rows probably are."""
    bins = _occupancy(parts, noise[:, None], prior, extents, pure)
    seen = xp.where(bins.chance > LOCATE.belief, bins.part * bins.chance, 0.0)
    weights = _with_leftover(problem, seen, bins, extents, noise[:, None])
    if problem.robust:
        rate = problem.outlier_rate / problem.present
        outlying = (FILTER.trimmed_rates * rate + LOCATE.evidence * noise)[:, None]
        end = xp.minimum(outlying / xp.minimum(_total(seen), 1.0), FILTER.most_trimmed)
        below = xp.cumsum(weights, axis=1)
        weights = _normalised(xp.diff(xp.clip(below, end, 1 - end), axis=1, prepend=end))
    return Masses(seen, weights, (bins.chance > LOCATE.certainty) & (weights > 0))


def _occupancy(
    parts: PerBin, noise: Float[Array, "d 1"], prior: PerBin, extents: Extents, pure: bool
) -> _Occupancy:
    def posterior(chance: PerBin, evidence: _Evidence) -> PerBin:
        return xp.where(prior > 0, chance / (chance + (1 - chance) * evidence.against), 0.0)

    # The parts add up to 1, so the certain bins give a second measure of the most in any other.
    certain = posterior(prior, _evidence(parts, noise, pure)) > LOCATE.certainty
    left = xp.maximum(1 - _total(parts * certain), 0.0)
    parts = parts - ~certain * xp.maximum(parts - left, 0.0) / (1 + _total(certain))
    evidence = _evidence(parts, noise, pure)

    # The prior falls far from the likeliest bins, and rises beside any likely one.
    # Zero says nothing of how large the other cells are.
    mass = posterior(prior, evidence) * evidence.part * (SIGN != 0)
    core = certain | (mass == xp.max(mass, axis=1, keepdims=True))
    nearby = prior * xp.maximum(1 / (1 + _remoteness(extents, core) ** 2), LOCATE.stray_chance)
    chance = posterior(nearby, evidence)
    for _ in range(2):
        chance = posterior(xp.maximum(nearby, _beside(chance)), evidence)
    return _Occupancy(chance, evidence.part)


class _Evidence(NamedTuple):
    """How much likelier each count is from an empty bin, and the part that it holds otherwise."""

    against: PerBin
    part: PerBin


def _evidence(parts: PerBin, noise: Float[Array, "d 1"], pure: bool) -> _Evidence:
    fixed = np.geomspace(LOCATE.least_bin_part, 1, LOCATE.bin_part_levels)
    # The count itself stands in for the level nearest to it, since the levels are far apart.
    nearest = count_below((fixed[1:] + fixed[:-1]) / 2, parts.ravel()).reshape(parts.shape)
    own = xp.clip(parts, xp.minimum(noise, fixed[0]), 1.0)
    levels = xp.where(np.arange(len(fixed))[:, None, None] == nearest, own, fixed[:, None, None])

    def surprise(gap: Array) -> Array:
        return np.sqrt(2) * xp.abs(gap) / noise if pure else (gap / noise) ** 2 / 2

    # Level by level, since XLA is slow to reduce over a short first axis.
    gains = surprise(parts) - surprise(parts - levels)
    best = functools.reduce(xp.maximum, gains)
    weights = xp.exp(gains - best)
    total = sum(weights)
    return _Evidence(xp.exp(-best) * len(levels) / total, sum(weights * levels) / total)


def _remoteness(extents: Extents, chosen: Bool[Array, "d bins"]) -> PerBin:
    """How far each bin lies from the chosen ones, in units of their span."""

    def largest(values: PerBin) -> Float[Array, "d 1"]:
        return xp.max(xp.where(chosen, values, -np.inf), axis=1, keepdims=True)

    # A bin of one float counts as wide as the step that it starts.
    widths = extents.high - extents.low
    widths = xp.maximum(widths, xp.maximum(xp.roll(widths, 1, 1), xp.roll(widths, -1, 1)) / 2)
    low, high = -largest(-extents.low), largest(extents.high)
    gaps = xp.maximum(low - extents.high, extents.low - high)
    return xp.where(gaps > 0, gaps / xp.maximum(high - low, largest(widths)), 0.0)


def _beside(chance: PerBin) -> PerBin:
    """The prior that a bin gets from its neighbours, most from those of its own kind."""
    padded = xp.pad(chance * (SIGN != 0), ((0, 0), (2, 2)))
    alike = xp.maximum(padded[:, 4:], padded[:, :-4])
    unlike = xp.maximum(padded[:, 3:-1], padded[:, 1:-3])
    return LOCATE.neighbour_chance * xp.maximum(alike, LOCATE.round_odds * unlike)


def _with_leftover(
    problem: Problem, seen: PerBin, bins: _Occupancy, extents: Extents, noise: Float[Array, "d 1"]
) -> PerBin:
    """Rows that no believed bin explains go to the likely bins nearby."""
    doubt = LOCATE.leftover_evidence * noise * xp.sqrt(_total(seen > 0))
    leftover, likely = xp.maximum(1 - _total(seen) - doubt, 0.0), bins.chance * bins.part
    near = (_total(seen * (SIGN != 0)) > 0) & (
        _remoteness(extents, seen > 0) < LOCATE.leftover_reach
    )
    # With bounds to lean on, many such rows may also go by the size of the likeliest bin.
    sizes = xp.maximum(-extents.low, extents.high)
    size = xp.take_along_axis(sizes, xp.argmax(likely * (SIGN != 0), axis=1)[:, None], 1)
    many = np.isfinite(problem.bounds.low)[:, None] & (leftover > 1 - LOCATE.enough_found)
    near |= many & (sizes <= LOCATE.leftover_reach * size)
    return _normalised(seen + leftover * _normalised(likely * (near & (seen == 0))))


def _total(values: Array) -> Float[Array, "d 1"]:
    return xp.sum(values, axis=1, keepdims=True)


def _normalised(weights: PerBin) -> PerBin:
    return xp.where(_total(weights) > 0, weights / _total(weights), 0.0)
