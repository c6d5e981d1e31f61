"""Where a table's cells are absent, and how the rows that lack one differ from the others."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, branch, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.adaptive.columns import Columns, believed_absent
from dpgauss_jax.estimators.adaptive.frame import Matrix, Vector
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tuning import GAPS
from dpgauss_jax.privacy.door import Account, Noisy
from dpgauss_jax.privacy.gaps import Pairs, Shifts, pairs_sensitivity, shifts_sensitivity


class Presence(NamedTuple):
    """The part of the rows that have both cell j and cell k, and its standard error."""

    part: Matrix
    error: Matrix


class Selection(NamedTuple):
    """How column j changes among the rows that have cell k, with standard errors.

    `shift` is the move of its mean, in deviations, and `stretch` the logarithm of its variance's.
    """

    shift: Matrix
    stretch: Matrix
    shift_error: Matrix
    stretch_error: Matrix


class Gaps(NamedTuple):
    """What fills the gaps, and what is known of them."""

    fill: Vector
    presence: Presence
    selection: Selection


def measure_gaps(
    rows: Rows, problem: Problem, columns: Columns, account: Account
) -> tuple[Gaps, Account]:
    """Count the pairs of cells and, if rows are ample, see what they select."""
    d, n = problem.d, problem.usable
    # A count is worth making only where it would say more than the column's own gaps imply.
    absent = believed_absent(columns.absent, columns.absent_noise)
    candidates = xp.sum(absent > 0)
    noise = account.deviation(
        pairs_sensitivity(candidates, d), _pairs_share(problem, account, candidates)
    )
    pairs = Pairs(absent > GAPS.worth_counting * noise / n)
    share = _pairs_share(problem, account, xp.sum(pairs.wanted))
    skipped = Noisy(np.zeros(pairs.sensitivity.noise.size), np.float64(np.inf)), account
    noisy, account = branch(
        xp.any(pairs.wanted), lambda: account.measure(rows, pairs, share, "count"), lambda: skipped
    )
    presence = read_pairs(columns, pairs, noisy.value / n, noisy.deviation / n, n)
    selection, account = _selection(rows, problem, columns, presence, pairs.wanted, account)
    return Gaps(columns.mean, presence, selection), account


def _pairs_share(problem: Problem, account: Account, columns: Array) -> Array:
    """The share that minimises the sum of the counts' and the moments' squared errors."""
    counts = GAPS.count_effect * account.deviation(pairs_sensitivity(columns, problem.d), 1.0)
    moments = problem.usable * problem.entry_noise(account, 1.0, GAPS.usual_radius * problem.d)
    odds = (counts / moments) ** (2 / 3 if account.pure else 1)
    return xp.minimum(odds / (1 + odds), GAPS.most_counting)


def read_pairs(
    columns: Columns, pairs: Pairs, means: Float[Array, " size"], noise: Array, n: Array
) -> Presence:
    """Combine a release of `Pairs`, as means over the rows, with the histograms' counts."""
    signs, products = pairs.unpack(means)
    precision = xp.where(pairs.wanted, 4 / noise**2, 0.0)
    error = (precision + columns.absent_noise**-2) ** -0.5
    absent = columns.absent + ((1 - signs) / 2 - columns.absent) * precision * error**2
    absent = xp.minimum(believed_absent(absent, error), 1 - xp.minimum(error, 0.5))

    # The part that lacks both cells lies in a known range, and gaps tend to come together.
    either, apart = absent[:, None] + absent, xp.outer(absent, absent)
    least, most = xp.maximum(either - 1, 0.0), xp.minimum(absent[:, None], absent)
    seen, own = (either - (1 - products) / 2) / 2, np.eye(len(absent), dtype=bool)
    counted = xp.where(pairs.wanted[:, None] & pairs.wanted & ~own, 16 / 3 / noise**2, 0.0)
    prior = (GAPS.overlap_doubt * (most - least)) ** 2
    gain = prior * counted / (1 + prior * counted)
    room = (most - apart) * counted * (1 - gain)
    belief = GAPS.overlap_doubt**-2
    overlap = (xp.sum(room * (seen - apart)) + belief * GAPS.usual_overlap) / (
        xp.sum(room * (most - apart)) + belief
    )
    expected = apart + overlap * (most - apart)
    neither = xp.where(own, most, xp.clip(expected + gain * (seen - expected), least, most))
    errors = xp.sqrt(~own * prior * (1 - gain) + xp.maximum(error[:, None], error) ** 2)
    return Presence(xp.clip(1 - either + neither, xp.minimum(1 / n, 1.0), 1.0), errors)


def _selection(
    rows: Rows,
    problem: Problem,
    columns: Columns,
    presence: Presence,
    wanted: Bool[Array, " d"],
    account: Account,
) -> tuple[Selection, Account]:
    d, n = problem.d, problem.usable
    radius = GAPS.shifts_radius * math.sqrt(d + 2)
    scale = xp.where(columns.variance > 0, columns.variance**-0.5, 0.0)
    unit = Shifts(columns.mean, scale, wanted, radius).pair_noise / n
    unknown = read_shifts(presence, np.zeros((2, d, 1)), np.zeros((2, d, d)), np.inf), account
    least = account.deviation(shifts_sensitivity(d), GAPS.shifts_share) * unit
    # Outliers are not yet removed, and would pass for selection.
    if problem.robust:
        return unknown

    def measure() -> tuple[Selection, Account]:
        # Precision to spare goes to clipping less.
        wider = radius * xp.sqrt(GAPS.shifts_noise / least)
        shifts = Shifts(columns.mean, scale, wanted, wider)
        noisy, left = account.measure(rows, shifts, GAPS.shifts_share, "count")
        noise = xp.where(wanted, noisy.deviation * shifts.pair_noise / n, np.inf)
        return read_shifts(presence, *shifts.unpack(noisy.value / n), noise), left

    return branch(xp.any(wanted) & (least < GAPS.shifts_noise), measure, lambda: unknown)


def read_shifts(
    presence: Presence, overall: Float[Array, "2 d 1"], paired: Float[Array, "2 d d"], noise: Array
) -> Selection:
    """From a release of `Shifts`, as means over the rows. `noise` is that in each of `paired`."""
    own = xp.diagonal(presence.part)[:, None]

    def moments(features: Array) -> tuple[Array, Array]:
        return features[0], xp.maximum(1 + 2 * features[1] - features[0] ** 2, GAPS.least_variance)

    mean, variance = moments(overall / own)
    pair_mean, pair_variance = moments(paired / presence.part)
    lost = xp.maximum(1 - presence.part / own, 0.0)

    def shrunk(value: Array, error: Array, doubt: float) -> tuple[Array, Array]:
        prior = (doubt * lost) ** 2
        gain = prior / (prior + (error / presence.part) ** 2)
        return gain * value, xp.sqrt(prior * (1 - gain))

    scale = xp.sqrt(variance)
    shift, shift_error = shrunk((pair_mean - mean) / scale, noise / scale, GAPS.shift_doubt)
    stretch = xp.log(pair_variance / variance)
    stretch, stretch_error = shrunk(stretch, 2 * noise / variance, GAPS.stretch_doubt)
    return Selection(shift, stretch, shift_error, stretch_error)


def filled_columns(columns: Columns, presence: Presence) -> Columns:
    """The columns once their gaps hold their means: narrower, and with a value that recurs."""
    present = xp.diagonal(presence.part)
    # The cells of a thin column are rare values, which the radius must still hold.
    reach = xp.maximum(columns.reach, GAPS.reach * columns.variance * (present < 1))
    lumpy = columns.lumpy | (present < 1)
    return columns._replace(variance=columns.variance * present, reach=reach, lumpy=lumpy)
