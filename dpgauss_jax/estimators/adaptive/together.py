"""Locate a wide table's columns together, if they share a scale, as pixels and embeddings do.

With too few rows to whiten them, one scale serves better than a noisy one for each column, and
takes far less of the budget.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dpgauss_jax.backend import Array, repeat, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.adaptive.columns import Columns
from dpgauss_jax.estimators.adaptive.frame import Vector
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tails import Tail
from dpgauss_jax.estimators.adaptive.tuning import LOCATE, WIDE
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.pooled import OCTAVES, PooledSizes
from dpgauss_jax.privacy.statistics import Norms, VectorSum, View


class Together(NamedTuple):
    """A centre and one variance for all columns, which count only if the scale is `shared`."""

    shared: Bool[Array, ""]
    centre: Vector
    variance: Float[Array, ""]
    account: Account
    # The squared error in an entry of the centre, and its last move, as parts of the variance.
    offset: Float[Array, ""] = np.float64(0)
    moved: Float[Array, ""] = np.float64(np.inf)

    def columns(self) -> Columns:
        """As if each column had been located alone."""
        ones = xp.ones_like(self.centre)
        blank = Columns.unknown(len(ones))
        return blank._replace(
            found=ones, mean=self.centre, variance=self.variance * ones, offset=self.offset * ones
        )


def locate_together(rows: Rows, problem: Problem, account: Account) -> Together:
    """Test that the cells are of one size, and then move the centre until it is among the rows."""
    usual = LOCATE.usual_octave if problem.usual_size is None else math.log2(problem.usual_size)
    statistic = PooledSizes(np.asarray(round(usual) - OCTAVES // 2))
    noisy, account = account.measure(rows, statistic, problem.pooled_share(account), "locate")
    evidence = account.noise(statistic.sensitivity).tail(WIDE.stray_chance)
    counts = xp.where(noisy.value > evidence * noisy.deviation, noisy.value, 0.0)
    sizes = common_size(counts / problem.usable, statistic.start)
    centre = np.zeros(problem.d) if problem.known_mean is None else problem.known_mean
    start = Together(sizes.alike, centre, sizes.mean_square, account)

    def unfinished(state: Together) -> Bool[Array, ""]:
        affordable = state.account.remaining > 1 - WIDE.most_centring
        return state.shared & (state.moved > WIDE.far) & affordable

    def step(state: Together) -> Together:
        state = _measured(rows, problem, state)
        # Norms far above what the cells' sizes predict mean a few columns in much larger units.
        state = state._replace(shared=state.variance < WIDE.giants * sizes.mean_square)
        if problem.known_mean is not None:
            return state._replace(moved=np.float64(0))
        return _moved(rows, problem, state)

    return repeat(unfinished, step, start)


class Sizes(NamedTuple):
    """The mean square of the cells, and whether those that are not zero are of like size."""

    mean_square: Float[Array, ""]
    alike: Bool[Array, ""]


def common_size(parts: Float[Array, " octaves"], start: Array) -> Sizes:
    """Read a pooled histogram, given as parts of all the cells."""
    octaves, sized = np.arange(OCTAVES), parts * (np.arange(OCTAVES) > 0)
    below = xp.cumsum(sized) / xp.sum(sized)
    low, high = (xp.argmax(below >= part) for part in (WIDE.outer_cells, 1 - WIDE.outer_cells))
    # Cells spread evenly over an octave have 7/3 times the square of its least.
    squares = 7 / 3 * 4.0 ** (octaves + start)
    mean_square = sized @ squares
    alike = (xp.sum(sized) > 0) & (high - low <= WIDE.octaves) & (parts[-1] == 0)
    return Sizes(mean_square, alike & (mean_square < WIDE.giants * xp.take(squares, high)))


def _measured(rows: Rows, problem: Problem, state: Together) -> Together:
    """With the variance that the rows' typical distance from the centre implies."""
    d, account = problem.d, state.account
    # The laws of one dimension have knots that reach over many powers of ten.
    expected = Tail.expected(1, d)
    norms = Norms(View(state.centre, np.ones(d) / xp.sqrt(state.variance)), expected.knots)
    noisy, account = account.measure(rows, norms, problem.pooled_share(account), "locate")
    typical = expected.seen(problem._replace(d=1), noisy, account).level_above(0.5)
    return state._replace(variance=state.variance * typical / d, account=account)


def _moved(rows: Rows, problem: Problem, state: Together) -> Together:
    """With the centre at the rows' clipped mean."""
    d, scale, account = problem.d, xp.sqrt(state.variance), state.account
    statistic = VectorSum(View(state.centre, np.ones(d) / scale), np.sqrt(WIDE.room * d))
    noisy, account = account.measure(rows, statistic, problem.centre_share(account), "locate")
    shift = statistic.unpack(noisy.value)[1] / problem.usable
    noise = (statistic.radius * noisy.deviation / problem.usable) ** 2
    moved = xp.maximum(xp.mean(shift**2) - noise, 0.0)
    gain = moved / (moved + noise)
    left = xp.maximum(1 - moved, 0.0) + gain * noise
    # Clipping shortens the move, so a part of it is still to go.
    offset = xp.maximum(gain, WIDE.least_gain) * noise + WIDE.shortfall * moved
    centre = state.centre + scale * gain * shift
    return Together(
        state.shared,
        centre,
        state.variance * xp.maximum(left, offset),
        account,
        offset / xp.maximum(left, offset),
        moved,
    )
