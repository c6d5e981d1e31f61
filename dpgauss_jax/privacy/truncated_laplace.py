"""The truncated Laplace mechanism, whose noise is never positive.

A noisy value that clears a threshold therefore proves that the true value clears it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from dpgauss_jax.once import once
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.additive import draw_block, with_tangent_of
from dpgauss_jax.privacy.budget import Budget, positive_number, public_number
from dpgauss_jax.privacy.calibration import Calibration, calibrate
from dpgauss_jax.privacy.exact_sum import DROPPED_BITS, add_steps
from dpgauss_jax.privacy.grid import blur_width
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.noise import LaplaceNoise
from dpgauss_jax.privacy.randomness import draw_cells, exponential_from, uniform_from
from dpgauss_jax.privacy.values import exact_parts, lowest_for_nan, read_value, underflow

# The noise is a sensitivity deep at any epsilon, so more would buy little, and need a longer draw.
_LARGEST_EPSILON = 1024.0
# Each entry of a draw makes the tails that have no error bound rarer by more than this, in logs.
_TAIL_PER_ENTRY = 44

# The number of the next draw, the last one's steps, and whether it was rejected.
_Attempt = tuple[Int[Array, ""], Int[Array, ""], Bool[Array, ""]]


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
    """The location and scale of exact noise that gives (epsilon, delta)-DP."""
    budget = approximate_budget(epsilon, delta, "the truncated Laplace mechanism")
    epsilon = min(budget.epsilon, _LARGEST_EPSILON)
    scale = positive_number("sensitivity", sensitivity) / epsilon
    return -scale * (epsilon - math.log(budget.delta)), scale


def truncated_laplace_margin(
    chance: float, *, sensitivity: float, epsilon: float, delta: float
) -> float:
    """The noise is deeper than this with at most the given chance.

    That is for exact noise. The grid adds under 0.3% for epsilon >= 0.01 and delta <= 1e-6.
    """
    if not 0 < public_number("chance", chance) < 1:
        raise ValueError(f"chance must be between 0 and 1, got {chance}")
    location, scale = truncated_laplace_parameters(
        sensitivity=sensitivity, epsilon=epsilon, delta=delta
    )
    return -location - scale * min(0.0, math.log(chance * (2 - math.exp(location / scale))))


@in_float64
def _draw(
    key: PRNGKeyArray, location: Float[Array, ""], scale: Float[Array, ""], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    size = math.prod(shape)
    cells, reach = draw_cells(key, 2 * size), -location / scale
    distance = exponential_from(cells.take(0, size))
    below = uniform_from(cells.take(size)) < 1 / (2 - jnp.exp(-reach))
    # An exponential modulo `reach` is an exponential conditioned to be under it.
    noise = location + scale * jnp.where(below, -distance, distance % reach)
    return jnp.minimum(noise, 0).reshape(shape)


def truncated_laplace(
    key: PRNGKeyArray | None, location: float, scale: float, shape: tuple[int, ...] = ()
) -> Float[Array, "..."]:
    """Draws of Laplace(`location`, `scale`) conditioned on being negative, for `location` < 0.

    This is the distribution, for simulation. Adding a draw to a private value leaks through the low
    bits of the sum: use `truncated_laplace_mechanism`.
    """
    if not -math.inf < public_number("location", location) < 0:
        raise ValueError(f"location must be negative and finite, got {location}")
    parameters: Any = np.asarray(float(location)), np.asarray(positive_number("scale", scale))
    return _draw(member_key(key, ()), parameters[0], parameters[1], np.broadcast_shapes(shape))


def _public_numbers(sensitivity: float, budget: Budget) -> tuple[Calibration, Any, Any]:
    """The calibration, the sensitivity and ln(1 / delta)."""
    epsilon, depth = min(budget.epsilon, _LARGEST_EPSILON), -math.log(budget.delta)
    # Only the first entry is used. The others make the far tails rare beside delta / e^epsilon.
    law = LaplaceNoise(math.ceil((epsilon + depth) / _TAIL_PER_ENTRY))
    sensitivity = positive_number("sensitivity", sensitivity)
    return calibrate(law, Budget(epsilon, 0)), np.asarray(sensitivity), np.asarray(depth)


def _lower(
    value: Real[Array, ""],
    finest: float,
    key: PRNGKeyArray,
    calibration: Calibration,
    sensitivity: Float[Array, ""],
    depth: Float[Array, ""],
) -> Float[Array, ""]:
    step, scale = calibration.grid(sensitivity, finest)
    width = 2 * blur_width(calibration.noise, scale, calibration.slack)
    # One sensitivity, and what the noise and the blur exceed with chance delta / 2 and delta / 16.
    reach = scale * (calibration.strength + depth) + width * (depth / math.log(2) + 5)
    ceiling = once(jnp.ceil(reach * (1 + 2.0**-40)).astype(jnp.int64) + 1)

    def redraw(state: _Attempt) -> _Attempt:
        steps, uniform = draw_block(calibration, scale, key, state[0])
        return state[0] + 1, steps[0], uniform[0] | (steps[0] > ceiling)

    start = jnp.int64(0), jnp.int64(0), jnp.bool_(True)
    _, steps, _ = jax.lax.while_loop(lambda state: state[2] & (scale > 0), redraw, start)
    # Neither wrapping round a word nor rounding to a stride may lift the result above the value.
    steps = jnp.maximum(steps, -(2**62)) - ceiling - 2**DROPPED_BITS
    parts = exact_parts(value)
    lowered = add_steps(jax.lax.stop_gradient(parts), steps, step)
    return with_tangent_of(parts, jnp.where(scale > 0, lowered, jnp.nan))


_compiled_lower = in_float64(_lower)


def _one_number(value: Any) -> Any:
    array = read_value("value", value)
    if array.ndim != 0:
        raise ValueError(f"value must be one number, got shape {array.shape}: use jax.vmap")
    return array


def truncated_laplace_mechanism(
    value: ArrayLike,
    *,
    sensitivity: float,
    epsilon: float,
    delta: float,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """An (epsilon, delta)-DP release of one number, never above the float nearest to it.

    It is private as computed (docs/proofs/mechanisms.md). NaN and infinities are read as 0.
    """
    array = _one_number(value)
    budget = approximate_budget(epsilon, delta, "the truncated Laplace mechanism")
    numbers = _public_numbers(sensitivity, budget)
    return _compiled_lower(array, underflow(array), member_key(key, array), *numbers)


@in_float64
def _passes(
    value: Real[Array, ""], threshold: Real[Array, "..."], key: PRNGKeyArray, *numbers: Any
) -> Bool[Array, "..."]:
    return _lower(lowest_for_nan(value), underflow(value), key, *numbers) >= threshold


def passes_threshold(
    value: ArrayLike, threshold: ArrayLike, sensitivity: float, budget: Budget, key: PRNGKeyArray
) -> Bool[Array, ""]:
    """Whether the mechanism's release of `value` reaches a public threshold.

    Here infinities count as the extreme floats, and NaN as the lowest.
    """
    array, threshold = _one_number(value), read_value("threshold", threshold)
    budget = approximate_budget(budget.epsilon, budget.delta, "a threshold test")
    numbers = _public_numbers(sensitivity, budget)
    return _passes(array, threshold, member_key(key, (array, threshold)), *numbers)
