"""Step 1: private outlier-rate selection."""

import math
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dpgauss_jax.estimators.stable.potentials import (
    potential_table,
    score_sensitivity,
    stability_scores,
)
from dpgauss_jax.estimators.stable.programme import (
    TAIL_SHARE,
    StableProgramme,
    removal_cost,
    removal_cost_sensitivity,
)
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget, public_number
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.selection import NO_SELECTION, dp_selection, selection_margin
from dpgauss_jax.privacy.truncated_laplace import (
    approximate_budget,
    passes_threshold,
    truncated_laplace_margin,
)

Rule = Literal["cost", "paper"]

# The chance that noise alone makes a step decline rows that are as declared: the paper's beta.
DECLINE_CHANCE = 1e-3
MAX_OUTLIER_RATE = 0.25


def checked_rate(outlier_rate: float) -> float:
    rate = public_number("outlier_rate", outlier_rate)
    if not 0 <= rate <= MAX_OUTLIER_RATE:
        raise ValueError(f"outlier_rate must be between 0 and {MAX_OUTLIER_RATE}, got {rate}")
    return rate


def checked_rule(rule: Rule) -> Rule:
    if rule not in ("cost", "paper"):
        raise ValueError(f"rule must be 'cost' or 'paper', got {rule!r}")
    return rule


def interval_length(programme: StableProgramme, budget: Budget) -> int:
    """The paper's L: a score of L clears the threshold L / 2 by the margin of DP-Selection."""
    margin = selection_margin(
        programme.n + 1,
        DECLINE_CHANCE,
        sensitivity=score_sensitivity(programme),
        epsilon=budget.epsilon,
        delta=budget.delta,
    )
    return math.ceil(2 * margin)


def selection_slack(programme: StableProgramme, budget: Budget, rule: Rule) -> float:
    """The rows beyond the declared outliers that the selection may give up, for its noise."""
    tail = 2 * TAIL_SHARE * programme.n
    if checked_rule(rule) == "paper":
        return tail + interval_length(programme, budget)
    return tail + truncated_laplace_margin(
        DECLINE_CHANCE,
        sensitivity=removal_cost_sensitivity(programme),
        epsilon=budget.epsilon,
        delta=budget.delta,
    )


def select_outlier_rate(
    z: Float[ArrayLike, "n d"],
    programme: StableProgramme,
    outlier_rate: float,
    *,
    epsilon: float,
    delta: float,
    rule: Rule = "cost",
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """An (epsilon, delta)-DP share of rows whose removal meets the programme's bound, or NaN.

    `outlier_rate` is the true bound on the share of bad rows: slack is added here.

    `"paper"` runs DP-Selection on the stability score, over rates up to twice the declared one
    plus slack. `"cost"` tests the declared rate plus slack against `removal_cost`. It needs one
    solve instead of seven, and about a tenth of the slack.
    """
    z, budget = programme.checked(z), approximate_budget(epsilon, delta, "outlier-rate selection")
    slack = selection_slack(programme, budget, rule)
    outliers = checked_rate(outlier_rate) * programme.n
    key = member_key(key, z)
    if rule == "cost":
        return _test_cost(z, programme, outliers + slack, budget, key)
    return _select_stable(
        z, programme, min(programme.n, math.ceil(2 * outliers + slack)), budget, key
    )


@in_float64
def _test_cost(z: Any, programme: StableProgramme, tau: float, budget: Budget, key: Array) -> Array:
    cost, sensitivity = removal_cost(z, programme), removal_cost_sensitivity(programme)
    passed = passes_threshold(-cost, -tau, sensitivity, budget, key)
    return jnp.where(passed, jnp.float64(min(1, tau / programme.n)), jnp.nan)


@in_float64
def _select_stable(
    z: Any, programme: StableProgramme, largest: int, budget: Budget, key: Array
) -> Array:
    n, length = programme.n, interval_length(programme, budget)
    table = potential_table(z, programme, min(n, largest + length))
    tau = dp_selection(
        stability_scores(table, n, length)[: largest + 1],
        threshold=length / 2,
        sensitivity=score_sensitivity(programme),
        epsilon=budget.epsilon,
        delta=budget.delta,
        key=key,
    )
    return jnp.where(tau == NO_SELECTION, jnp.nan, tau.astype(jnp.float64) / n)
