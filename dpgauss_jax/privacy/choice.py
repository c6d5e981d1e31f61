"""The exponential mechanism, drawn by rejection so that it is pure DP as computed.

No weight is exponentiated, and rounding changes every chance by a bounded factor, however small the
chance. Everything runs with x64 on. See docs/proofs/mechanisms.md.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from dpgauss_jax.once import once
from dpgauss_jax.privacy.randomness import draw_cells, exponential_from
from dpgauss_jax.privacy.values import exact_parts, lowest_for_nan, underflow

# Rounding adds at most this to epsilon, so `choose` sets it aside.
ROUNDING_EPSILON = 2.0**-36
# Rounding error grows with a log weight, so none is lower. A chance of e^-256 harms nobody.
_LOWEST_LOG_WEIGHT = -256.0
# Keeps the rate finite. Spending less than was offered is always safe.
_LARGEST_EPSILON = 1e12


def choose(
    key: PRNGKeyArray,
    scores: Real[Array, " candidates"],
    sensitivity: ArrayLike,
    epsilon: ArrayLike,
    counts: Float[Array, " candidates"] | None = None,
) -> Int[Array, ""]:
    """An epsilon-DP index, with chance proportional to exp(epsilon score / 2 sensitivity).

    With `counts`, an index stands for that many candidates of one score, from 0 to 2^53. What is
    private then is a uniform one of them, and `epsilon` must exceed `ROUNDING_EPSILON`.
    """
    sensitivity = jnp.asarray(sensitivity, jnp.float64)
    left = jnp.clip(jnp.asarray(epsilon, jnp.float64) - ROUNDING_EPSILON, 0, _LARGEST_EPSILON)
    rate = jnp.where(sensitivity > 0, left / (sensitivity + underflow(scores)), 0.0)
    scores, rate = once((lowest_for_nan(scores), rate))
    best = jnp.argmax(scores if counts is None else jnp.where(counts > 0, scores, -jnp.inf))
    # Differences come first, since huge scores would round them away. Halves cannot overflow.
    high, low = (part / 2 - part[best] / 2 for part in exact_parts(scores))
    log_weights = jnp.clip((high + low) * rate, _LOWEST_LOG_WEIGHT, 0)
    return _weighted_index(key, log_weights if counts is None else log_weights + jnp.log(counts))


def _weighted_index(key: PRNGKeyArray, log_weights: Float[Array, " candidates"]) -> Int[Array, ""]:
    """Propose uniformly, and accept if an exponential reaches the gap to the largest log weight."""
    # A power of two is proposed from bits exactly. A batch this large succeeds 63 times in 100.
    size = 2 ** (len(log_weights) - 1).bit_length()
    log_weights = once(log_weights)
    gaps = jnp.full(size, jnp.inf).at[: len(log_weights)].set(log_weights.max() - log_weights)

    def batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        bits = draw_cells(key, 2 * size, state[0])
        proposals = bits.words[:size].astype(jnp.int64) & (size - 1)
        accepted = exponential_from(bits.take(size)) >= gaps[proposals]
        first = jnp.min(jnp.where(accepted, jnp.arange(size), size))
        return state[0] + 1, jnp.append(proposals, -1)[first]

    return jax.lax.while_loop(lambda state: state[1] < 0, batch, (jnp.int64(0), jnp.int64(-1)))[1]
