"""The truncated Laplace mechanism, whose noise is never positive.

A noisy value that clears a threshold therefore proves that the true value clears it.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from dpgauss_jax.once import once
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget, positive_number, public_number
from dpgauss_jax.privacy.randomness import draw_cells, exponential_from, secret_key, uniform_from

# Laplace noise exceeds this many scales with a chance below the smallest float.
_CERTAIN = 800
# Beyond this, rounding would blur ln(1 / delta). Spending less than was offered is always safe.
_LARGEST_EPSILON = 1e12


def approximate_budget(epsilon: float, delta: float, user: str) -> Budget:
    """The budget, or an error if it asks for pure DP, which `user` cannot give."""
    budget = Budget(epsilon, delta)
    if budget.pure:
        raise ValueError(
            f"{user} cannot give pure DP: use delta > 0, such as 1e-6, or for delta=0 use "
            "fit with method='adaptive' or method='recursive'"
        )
    return budget


def truncated_laplace_parameters(
    *, sensitivity: float, epsilon: float, delta: float
) -> tuple[float, float]:
    """The location and scale that give (epsilon, delta)-DP."""
    budget = approximate_budget(epsilon, delta, "the truncated Laplace mechanism")
    scale = positive_number("sensitivity", sensitivity) / budget.epsilon
    return -scale * (budget.epsilon - math.log(budget.delta)), scale


def truncated_laplace_margin(
    chance: float, *, sensitivity: float, epsilon: float, delta: float
) -> float:
    """The mechanism lowers a value by more than this with at most the given chance."""
    if not 0 < public_number("chance", chance) < 1:
        raise ValueError(f"chance must be between 0 and 1, got {chance}")
    location, scale = truncated_laplace_parameters(
        sensitivity=sensitivity, epsilon=epsilon, delta=delta
    )
    return -location - scale * min(0.0, math.log(chance * (2 - math.exp(location / scale))))


@in_float64
def _add(value: Any, location: Any, scale: Any, key: PRNGKeyArray) -> Array:
    cells, reach = draw_cells(key, 2 * value.size), -location / scale
    distance = exponential_from(cells.take(0, value.size))
    below = uniform_from(cells.take(value.size)) < 1 / (2 - jnp.exp(-reach))
    # An exponential modulo `reach` is an exponential conditioned to be under it.
    noise = location + scale * jnp.where(below, -distance, distance % reach)
    return value.astype(jnp.float64) + jnp.minimum(noise, 0).reshape(value.shape)


def truncated_laplace(
    key: PRNGKeyArray | None, location: float, scale: float, shape: tuple[int, ...] = ()
) -> Float[Array, "..."]:
    """Draws of Laplace(`location`, `scale`) conditioned on being negative, for `location` < 0."""
    if not -math.inf < public_number("location", location) < 0:
        raise ValueError(f"location must be negative and finite, got {location}")
    parameters = np.asarray(float(location)), np.asarray(positive_number("scale", scale))
    return _add(np.zeros(shape), *parameters, secret_key(key))


def truncated_laplace_mechanism(
    value: ArrayLike,
    *,
    sensitivity: float,
    epsilon: float,
    delta: float,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """An (epsilon, delta)-DP release of one number, never above its true value.

    The result is an ordinary float, whose low bits can reveal the value. To release only whether
    it reaches a threshold, `passes_threshold` has no such gap.
    """
    array: Any = value if hasattr(value, "dtype") else np.asarray(value, np.float64)
    if array.ndim != 0:
        raise ValueError(f"value must be one number, got shape {array.shape}: use jax.vmap")
    location, scale = truncated_laplace_parameters(
        sensitivity=sensitivity, epsilon=epsilon, delta=delta
    )
    return _add(array, np.asarray(location), np.asarray(scale), secret_key(key, inputs=array))


@in_float64
def passes_threshold(
    value: Any, threshold: Any, sensitivity: float, budget: Budget, key: PRNGKeyArray
) -> Bool[Array, ""]:
    """Whether `value` plus noise that is never positive reaches a public threshold.

    As computed it is (epsilon, 0.51 delta)-DP (docs/proof-stable.md). The noise is that of the
    mechanism, but capped at zero instead of conditioned on being negative.
    """
    epsilon = min(budget.epsilon, _LARGEST_EPSILON)
    reach = epsilon - math.log(budget.delta)
    # Rounding moves the comparison by no more than a slightly larger sensitivity would.
    strength = max(epsilon - 2.0**-44 * (reach + _CERTAIN), 0.0)
    margin = once(jnp.asarray(value, jnp.float64) - threshold)
    lead = jnp.minimum(margin / sensitivity * strength, reach + _CERTAIN) - reach
    cells = draw_cells(key, 2)
    distance = exponential_from(cells)[0]
    laplace = jnp.where(cells.words[1] & np.uint64(1), distance, -distance)
    return (margin >= 0) & (laplace <= lead)
