"""Release a value of any size with the noise of `grid.perturb`. Everything runs with x64 on."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.once import once
from dpgauss_jax.privacy.calibration import Calibration
from dpgauss_jax.privacy.exact_sum import add_steps
from dpgauss_jax.privacy.grid import perturb
from dpgauss_jax.privacy.values import Parts


def draw_block(
    calibration: Calibration, scale: Float[Array, ""], key: PRNGKeyArray, draw: Int[Array, ""]
) -> tuple[Int[Array, " block"], Bool[Array, " block"]]:
    """Noise in grid steps, and whether `perturb` gave uniform words in its place."""

    def added_to(total: Int[Array, ""]) -> Int[Array, " block"]:
        totals = jnp.full(calibration.noise.size, total)
        return perturb(totals, calibration.noise, scale, calibration.slack, key, draw)

    # One draw serves both totals, and only the uniform branch ignores them.
    steps, shifted = jax.vmap(added_to)(jnp.array([0, 2**62], jnp.int64))
    return once((steps, steps == shifted))


@jax.custom_jvp
def with_tangent_of(parts: Parts, released: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`released`, with the derivative of adding noise to the parts and not that of rounding."""
    return released


with_tangent_of.defjvp(lambda values, tangents: (with_tangent_of(*values), jnp.add(*tangents[0])))


def release(
    parts: Parts,
    calibration: Calibration,
    sensitivity: Float[Array, ""],
    finest: float,
    key: PRNGKeyArray,
) -> Float[Array, " size"]:
    """The sum of two vectors plus noise, on a grid whose step is at least `finest`."""
    step, scale = calibration.grid(jax.lax.stop_gradient(sensitivity), finest)
    blocks = jax.vmap(lambda block: draw_block(calibration, scale, key, block))
    drawn = blocks(jnp.arange(calibration.blocks))
    steps, uniform = (each.ravel()[: len(parts[0])] for each in drawn)
    noisy = add_steps(jax.lax.stop_gradient(parts), steps, step)
    # A word of noise cannot carry the value to every float, as pure DP needs. This branch can.
    noisy = jnp.where(uniform, jax.lax.bitcast_convert_type(steps, jnp.float64), noisy)
    return with_tangent_of(parts, jnp.where(jnp.isnan(scale), jnp.nan, noisy))
