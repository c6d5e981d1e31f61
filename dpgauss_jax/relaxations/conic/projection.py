"""The proximal map of the cones: projection, and for entropy rows a one-dimensional root."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.relaxations.conic.cones import Cones
from dpgauss_jax.relaxations.conic.positive_part import positive_part
from dpgauss_jax.relaxations.conic.sparse import take
from dpgauss_jax.symmetric import svec_layout, svec_positions

# Newton's method starts at most 1 above the root, and six steps take that below rounding.
_NEWTON_STEPS = 6


def _wright_omega(z: Array) -> Array:
    """The w with w + ln w = z, found as its logarithm so that no z overflows."""
    u = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), z)
    for _ in range(_NEWTON_STEPS):
        w = jnp.exp(u)
        u = u - (w + u - z) / (w + 1)
    return jnp.exp(u)


def entropy_prox(target: Array, stiffness: Array) -> Array:
    """The s > 0 that minimises `s ln s - s + stiffness (s - target)^2 / 2`."""
    return _wright_omega(stiffness * target + jnp.log(stiffness)) / stiffness


def project(cones: Cones, v: Float[Array, " m"]) -> Float[Array, " m"]:
    """The nearest point of the cones, with entropy rows taken as merely non-negative."""
    linear = cones.zero + cones.nonnegative
    parts = [jnp.zeros(cones.zero), jnp.maximum(v[cones.zero : linear], 0)]
    order = [np.arange(linear)]
    # Blocks of one side share a call, so the program's length does not grow with their number.
    for side in dict.fromkeys(cones.psd):
        starts = [
            rows.start for rows, k in zip(cones.psd_rows, cones.psd, strict=True) if k == side
        ]
        offsets = np.array(starts)[:, None]
        i, j, factors = svec_layout(side)
        positions = svec_positions(side)
        matrices = take(v, offsets[:, None] + positions) / factors[positions]
        flat = positive_part(matrices).ravel()
        upper = take(flat, np.arange(len(starts))[:, None] * side**2 + i * side + j)
        parts.append((upper * factors).ravel())
        order.append((offsets + np.arange(len(i))).ravel())
    parts.append(jnp.maximum(v[cones.entropy_rows], 0))
    order.append(np.arange(cones.size)[cones.entropy_rows])
    projected, rows = jnp.concatenate(parts), np.concatenate(order)
    return projected if np.all(np.diff(rows) == 1) else take(projected, np.argsort(rows))
