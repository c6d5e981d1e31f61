"""A budget whose epsilon is traced, so that one compiled program can sweep it.

No special function is evaluated under the trace. The host calibrates a grid of budgets, and the
trace scales down from the next one up, which docs/proofs/default.md shows to be safe.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dpgauss_jax.once import once
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import LARGEST_EPSILON, ROUNDING_RESERVE, Budget, gaussian_mus

# With 64 points to an octave, mu is under 0.1% short of the host's for an epsilon near 1.
_GRID = np.geomspace(2.0**-16, LARGEST_EPSILON, 56 * 64)
# Covers rounding in the scaling.
_MARGIN = 1 - 2.0**-40
# A smaller epsilon is taken to be invalid, which keeps underflow out of the scaling.
_SMALLEST_EPSILON = 2.0**-100


@functools.lru_cache(maxsize=16)
def _mus(delta: float) -> Float[np.ndarray, " grid"]:
    return gaussian_mus(_GRID, delta * (1 - ROUNDING_RESERVE))


class TracedBudget(eqx.Module):
    """What an account needs of a `Budget`. Its properties need x64 on."""

    epsilon: Float[Array, ""]
    delta: float = eqx.field(static=True)

    def __init__(self, epsilon: Float[Array, ""], delta: float) -> None:
        if epsilon.shape or not jnp.isdtype(epsilon.dtype, ("integral", "real floating")):
            raise TypeError(
                f"epsilon must be one real number, got {epsilon.dtype} of shape {epsilon.shape}: "
                "use jax.vmap to sweep it"
            )
        # The noise, the test of validity and the guarantee must all read one number.
        with float64_scope():
            self.epsilon, self.delta = once(epsilon), Budget(1.0, delta).delta

    @property
    def pure(self) -> bool:
        return self.delta == 0

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether epsilon is positive and finite. If not, nothing of the fit may be kept."""
        epsilon = self.epsilon.astype(jnp.float64)
        return (epsilon >= _SMALLEST_EPSILON) & (epsilon < np.inf)

    @property
    def _usable(self) -> Float[Array, ""]:
        return jnp.where(self.valid, jnp.minimum(self.epsilon.astype(float), LARGEST_EPSILON), 1.0)

    @property
    def rounding_epsilon(self) -> Float[Array, ""]:
        return ROUNDING_RESERVE * jnp.minimum(self._usable, 1.0)

    @property
    def strength(self) -> Float[Array, ""]:
        epsilon = (self._usable - self.rounding_epsilon) * _MARGIN
        if self.pure:
            return epsilon
        above = jnp.minimum(jnp.sum(epsilon > _GRID), len(_GRID) - 1)
        return jnp.take(_mus(self.delta), above) * jnp.minimum(epsilon / jnp.take(_GRID, above), 1)
