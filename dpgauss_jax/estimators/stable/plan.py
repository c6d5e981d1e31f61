"""How the budget is split, and how many rows that takes. Only public numbers enter."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy import special

from dpgauss_jax.estimators.stable.potentials import score_sensitivity
from dpgauss_jax.estimators.stable.programme import (
    TAIL_SHARE,
    StableProgramme,
    Target,
    covariance_sensitivity,
    feature_mean_sensitivity,
    removal_cost_sensitivity,
)
from dpgauss_jax.estimators.stable.rate import DECLINE_CHANCE, Rule, selection_slack
from dpgauss_jax.estimators.stable.witness import QUERIES, WITNESS
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Portion
from dpgauss_jax.privacy.gaussian_sampling import grid_sampling_count
from dpgauss_jax.privacy.report import Spending

FIRST, SELECTION, MOMENTS = "centre and whitening", "rate selection", "moments"
MEAN, COVARIANCE = "mean", "covariance"

# Of mu squared. A test's noise is in rows and the release's in roots of n rows, so it needs little.
WITNESS_SHARE = 0.02
# The paper's route composes its steps by adding up these shares of (epsilon, delta).
_TESTS = {SELECTION: (0.05, 0.2), WITNESS: (0.08, 0.0)}
SPLITS: dict[Target, dict[str, tuple[float, float]]] = {
    "mean": {**_TESTS, MEAN: (0.87, 0.8)},
    "covariance": {**_TESTS, COVARIANCE: (0.87, 0.8)},
    "gaussian": {**_TESTS, MEAN: (0.27, 0.3), COVARIANCE: (0.6, 0.5)},
}
# Keeps the rounded shares from adding up to more than the budget.
_SPENDABLE = 1 - 1e-12

# A release is attempted only if the tests' slack is under this share of the rows,
MAX_SLACK_SHARE = 0.05
# the noise in the mean is expected to be under one standard deviation in all,
MAX_MEAN_NOISE = 1.0
# and there are this many samples a column, which leaves each variance within about a half.
MIN_SAMPLES_PER_COLUMN = 16
_MOST_ROWS = 2**36
# Each sample takes time, and this many a row leave noise that adds under 1% to sampling error.
MAX_SAMPLES_PER_ROW = 64


@dataclass(frozen=True)
class Plan:
    """A programme and its budget, of which `first_share` went to the centre and whitening.

    The rule `"cost"` has one Gaussian-DP account. `"paper"` is the paper's route.
    """

    programme: StableProgramme
    budget: Budget
    rule: Rule = "cost"
    first_share: float = 0.0

    @property
    def portion(self) -> Portion:
        return Portion(self.budget, 1 - self.first_share)

    @property
    def spending(self) -> Spending:
        """Each step's share. With too few rows no step runs."""
        return self._shares if self.has_enough_rows else jax.tree.map(np.zeros_like, self._shares)

    @property
    def _shares(self) -> Spending:
        if self.rule == "paper":
            split = SPLITS[self.programme.target]
            epsilons, deltas = np.array(list(split.values())).T
            return Spending(tuple(split), epsilons, "basic", deltas)
        rest = self.portion.share
        shares = {FIRST: self.first_share} if self.first_share else {}
        shares |= {WITNESS: rest * WITNESS_SHARE, MOMENTS: rest * (1 - WITNESS_SHARE)}
        spent: Any = np.array(list(shares.values()))
        return Spending(tuple(shares), spent, "gaussian")

    def budget_for(self, step: str) -> Budget:
        """The budget of one step of the paper's route."""
        epsilon, delta = (_SPENDABLE * share for share in SPLITS[self.programme.target][step])
        return Budget(self.budget.epsilon * epsilon, self.budget.delta * delta)

    def noise(self, bound: float | None = None) -> float:
        """The standard deviation of the noise in each entry of the feature mean."""
        strength = self.portion.strength * math.sqrt(1 - WITNESS_SHARE)
        if self.rule == "paper":
            strength = self.budget_for(MEAN).strength
        return feature_mean_sensitivity(self.programme, bound) / strength

    def samples(self, bound: float | None = None) -> float:
        """The k of Gaussian sampling, or the k that would be as noisy."""
        if self.rule != "paper":
            return self.noise(bound) ** -2
        sensitivity = min(covariance_sensitivity(self.programme, bound), 1)
        allowed = grid_sampling_count(sensitivity, self.budget_for(COVARIANCE))
        return min(allowed, MAX_SAMPLES_PER_ROW * self.programme.n)

    @property
    def slack(self) -> float:
        """The rows beyond the declared outliers that the tests give up, for noise and radius."""
        if self.rule == "paper":
            if math.isinf(score_sensitivity(self.programme)):  # rounding is too large to certify
                return math.inf
            return selection_slack(self.programme, self.budget_for(SELECTION), self.rule)
        strength = self.portion.strength * math.sqrt(WITNESS_SHARE / QUERIES)
        noise = removal_cost_sensitivity(self.programme) / strength
        return 2 * TAIL_SHARE * self.programme.n - special.ndtri(DECLINE_CHANCE) * noise

    @property
    def has_enough_rows(self) -> bool:
        """Whether a release would be worth having, even at the largest constant."""
        n, d, target = self.programme.n, self.programme.d, self.programme.target
        return (
            n >= 2
            and self.slack <= MAX_SLACK_SHARE * n
            and (target == COVARIANCE or self.noise() * math.sqrt(d) <= MAX_MEAN_NOISE)
            and (target == MEAN or self.samples() >= MIN_SAMPLES_PER_COLUMN * d)
        )

    @functools.cached_property
    def rows_needed(self) -> float:
        """The fewest rows for which `has_enough_rows` holds, or NaN if no table could."""

        def enough(n: int) -> bool:
            return replace(self, programme=replace(self.programme, n=n)).has_enough_rows

        high = 2
        while not enough(high):
            high *= 2
            if high > _MOST_ROWS:
                return math.nan
        low = high // 2
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return float(high)
