"""The default estimator's error on Gaussian rows, from its own schedule run on expected values."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from dpgauss_jax.estimators.adaptive.problem import STEPS, Problem, bin_noise
from dpgauss_jax.estimators.adaptive.radius import squared_radius_for
from dpgauss_jax.estimators.adaptive.tails import Tail
from dpgauss_jax.estimators.adaptive.tuning import FORECAST, LOCATE, TUNING, WIDE
from dpgauss_jax.estimators.parts.count import count_share
from dpgauss_jax.estimators.parts.sizes import spectral_factor
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account


class Forecast(NamedTuple):
    """Root-mean-square errors, which are infinite if the fit is expected to decline."""

    mean: float = math.inf
    covariance: float = math.inf
    # The noise in one correlation.
    correlation: float = math.inf
    # Whether every direction should stand clear of the noise.
    clear: bool = False


def planning_account(budget: Budget) -> Account:
    """An account to work out shares with. Nothing is released from it."""
    return Account.open(budget, None, STEPS)  # type: ignore[arg-type]


def _spent(account: Account, share: Any) -> Account:
    return dataclasses.replace(account, shares=account.shares + share / len(STEPS))


@float64_scope()
def forecast(problem: Problem, account: Account, kappa: float) -> Forecast:
    """The errors from sampling, noise and clipping. Outliers' own are left out.

    The columns of a wide table are taken to share a scale.
    """
    problem = problem._replace(wide=bool(problem.is_wide(account)))
    d, wide = problem.d, problem.wide
    noise = bin_noise(account, WIDE.columns if wide else d, LOCATE.most_locating)
    needed = FORECAST.located[account.pure] * noise * np.isinf(problem.bounds.low).any()
    if problem.usable < max(needed, problem.least_rows(account)):
        return Forecast()

    sample = problem._replace(usable=problem.usable // problem.stride(account))
    if wide:
        looks = 2 * sample.pooled_share(account) + sample.centre_share(account)
    else:
        looks = sample.look_share(account, d, True) + sample.look_share(account, d / 2, False)
    account = _spent(account, count_share(account, sample.usable) + looks)
    pace, condition, rounds = sample.round_share(account), FORECAST.first_condition * kappa, 0
    noise = sample.round_noise(account, pace - sample.norms_share(account, pace, False))
    first = not wide or problem.can_shrink(account)
    while (rounds == 0 and first) or (condition * noise > 1 and sample.can_whiten(account)):
        condition, rounds = max(condition * min(noise / FORECAST.contraction, 1), 1), rounds + 1
        account = _spent(account, pace)
    if problem.robust:
        account = _spent(account, np.clip(account.remaining - TUNING.reserve, 0, FORECAST.hunts))
    # Whitening that the rounds left undone multiplies the noise in the thin directions.
    undone = float(condition) ** FORECAST.undone if condition * noise > 1 else 1.0
    good = problem._replace(usable=problem.usable * (1 - problem.outlier_rate))
    return _last_round(good, account, undone)


def _last_round(problem: Problem, account: Account, undone: float) -> Forecast:
    d, anchor = problem.d, problem.anchor
    share = account.remaining - problem.norms_share(account, account.remaining, True)
    squared_radius = squared_radius_for(Tail.expected(d, d), problem, account, share)
    entry = float(problem.entry_noise(account, share, squared_radius))
    mean_noise = entry * math.sqrt(d * (1 - anchor) / (2 * anchor * squared_radius))
    clearance = 1 / (undone * entry * spectral_factor(d, account.pure))
    return Forecast(
        mean=math.hypot(math.sqrt(d / problem.usable), mean_noise * undone**0.5),
        covariance=math.hypot(problem.sampling_error, entry * math.sqrt(problem.entries) * undone),
        correlation=entry / math.sqrt(2),
        clear=clearance > TUNING.clearance * FORECAST.margin[account.pure],
    )
