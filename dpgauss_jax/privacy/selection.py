"""DP-Selection: a private choice whose score is certain to reach a threshold, or no choice."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dpgauss_jax.once import once
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget, positive_number, public_number
from dpgauss_jax.privacy.mechanisms import exponential_mechanism
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.truncated_laplace import (
    approximate_budget,
    passes_threshold,
    truncated_laplace_margin,
)
from dpgauss_jax.privacy.values import read_value

NO_SELECTION = -1


def dp_selection(
    scores: Float[ArrayLike, " candidates"],
    *,
    threshold: float,
    sensitivity: float,
    epsilon: float,
    delta: float,
    key: PRNGKeyArray | None = None,
) -> Int[Array, ""]:
    """The index of a candidate whose score is at least `threshold`, or `NO_SELECTION`.

    Half of epsilon goes to the exponential mechanism, and half to a truncated Laplace test of its
    choice. It is (epsilon, delta)-DP if no score moves by more than `sensitivity`.
    """
    array = read_value("scores", scores)
    budget = approximate_budget(epsilon, delta, "DP-Selection")
    return _select(
        array,
        np.asarray(public_number("threshold", threshold)),
        positive_number("sensitivity", sensitivity),
        budget,
        member_key(key, array),
    )


@in_float64
def _select(scores: Any, threshold: Any, sensitivity: float, budget: Budget, key: Array) -> Array:
    choose, test = jax.random.split(key)
    half = budget.epsilon / 2
    scores = once(scores)
    index = exponential_mechanism(scores, sensitivity=sensitivity, epsilon=half, key=choose)
    passed = passes_threshold(
        scores[index], threshold, sensitivity, Budget(half, budget.delta), test
    )
    return jnp.where(passed, index, NO_SELECTION)


def selection_margin(
    candidates: int, chance: float, *, sensitivity: float, epsilon: float, delta: float
) -> float:
    """A score this far above the threshold leaves at most `chance` of no selection."""
    test = truncated_laplace_margin(
        chance / 2, sensitivity=sensitivity, epsilon=epsilon / 2, delta=delta
    )
    choice = math.log(2 * positive_number("candidates", candidates) / chance)
    return test + 4 * sensitivity / epsilon * choice
