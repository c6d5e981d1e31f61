"""Where a release clips the rows, given the law of their norms."""

from typing import Any

import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.problem import Problem, Scalar
from dpgauss_jax.estimators.adaptive.tails import Tail
from dpgauss_jax.estimators.adaptive.tuning import FILTER, TUNING, WIDE
from dpgauss_jax.estimators.parts.sizes import gaussian_quantile
from dpgauss_jax.privacy.door import Account


def squared_radius_for(
    tail: Tail, problem: Problem, account: Account, share: Scalar, guess: Any = None
) -> Float[Array, ""]:
    """The best at this share. It is `guess`, which saves a pass, if that will do."""
    if problem.robust:
        return _outlying(tail, problem)
    # Wide rows have much the same norm, so many can be clipped, and more the noisier it is.
    clipped = WIDE.clipped * problem.entry_noise(account, share, problem.d)
    crowded = tail.level_above(xp.minimum(clipped, TUNING.most_clipped))
    return xp.where(problem.shared, crowded, _balanced(tail, problem, account, share, guess))


def _balanced(tail: Tail, problem: Problem, account: Account, share: Scalar, guess: Any) -> Array:
    def felt(levels: Array) -> Array:
        noise = problem.entry_noise(account, share, levels) * problem.entries**0.5
        unfelt = TUNING.unfelt * problem.sampling_error * problem.gaussian
        return xp.hypot(xp.hypot(noise, tail.loss(problem, levels).residue), unfelt)

    levels = xp.concatenate([tail.knots[1:], xp.sqrt(tail.knots[2:] * tail.knots[1:-1])])
    levels = xp.maximum(levels, tail.level_above(TUNING.most_clipped))
    drowned = problem.entry_noise(account, share, levels) > TUNING.most_noise
    last = share > TUNING.dear_round_share
    errors = xp.where(last & drowned & (levels > problem.d), np.inf, felt(levels))
    if guess is None:
        # Real tails are heavier than expected, so the widest of the good radii is the safest.
        return xp.max(xp.where(errors <= TUNING.widening * xp.min(errors), levels, 0.0))
    best = xp.take(levels, xp.argmin(errors))
    worth = xp.where(last | ~problem.gaussian, TUNING.worth_a_pass, TUNING.worth_an_early_pass)
    return xp.where(felt(guess) <= worth * xp.min(errors), guess, best)


def _outlying(tail: Tail, problem: Problem) -> Float[Array, ""]:
    """Beyond it lie at most the outliers, and hardly any of a Gaussian's rows."""
    outside = FILTER.outlying_rates * problem.outlier_rate + FILTER.evidence * tail.noise
    level = tail.level_above(xp.minimum(outside, 0.5))
    # While the scale is still far off, the Gaussian's own radius means nothing.
    return xp.clip(gaussian_quantile(problem.d, FILTER.far_tail), level, FILTER.widest * level)
