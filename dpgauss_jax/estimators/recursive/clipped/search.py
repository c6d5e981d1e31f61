"""Noisy bisection for the level that few rows exceed."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dpgauss_jax.privacy.door import Account, Total
from dpgauss_jax.privacy.noise import GaussianNoise
from dpgauss_jax.privacy.statistics import COUNT

# A search chooses among 2^SEARCH_STEPS levels.
SEARCH_STEPS = 5
# Evidence, in deviations of noise, needed to move up: more for a longer jump, since one spurious
# far level would drown the release in noise.
_LEAST_EVIDENCE, _EVIDENCE_PER_OCTAVE, _MOST_EVIDENCE = 1.5, 0.9, 4.0


@eqx.filter_jit
def search_level(
    account: Account,
    tails: Total,
    levels: Float[Array, " levels"],
    allowed: Float[Array, " levels"],
    share: Array,
) -> tuple[Float[Array, ""], Account]:
    """The lowest of the increasing `levels` that no more rows exceed than `allowed`, plus noise.

    `tails` is the tally of `TailCounts` at those levels.
    """
    octaves = jnp.log2(levels)
    # Laplace noise needs more deviations than Gaussian noise for the same confidence.
    stretch = account.noise(COUNT).tail(1e-4) / GaussianNoise(1).tail(1e-4)

    def halve(step: Array, state: tuple[Array, Account]) -> tuple[Array, Account]:
        low, account = state
        middle = low + (2 ** (SEARCH_STEPS - 1) >> step) - 1
        noisy, account = account.release(tails.entry(middle, COUNT), share / SEARCH_STEPS, "radius")
        evidence = _LEAST_EVIDENCE + _EVIDENCE_PER_OCTAVE * (octaves[middle + 1] - octaves[low])
        margin = stretch * jnp.minimum(evidence, _MOST_EVIDENCE) * noisy.deviation
        above = noisy.value[0] > allowed[middle] + jnp.maximum(margin, 0.5)
        return jnp.where(above, middle + 1, low), account

    index, account = jax.lax.fori_loop(0, SEARCH_STEPS, halve, (jnp.int64(0), account))
    return levels[index], account
