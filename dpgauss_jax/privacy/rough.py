"""Early rounds on a CPU in float32, which takes half the time.

The whitening may be as sloppy as it likes. Rows are then rounded to small integers, whose norms and
products float32 holds exactly, and a row whose norm is too large is dropped.
"""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, gram, xp
from dpgauss_jax.once import once
from dpgauss_jax.privacy.statistics import Block, Moments, Seen, Valid

# So many products of such integers sum to less than 2^24.
_LARGEST, _EXACT_ROWS = 127, 2**10
# An entry is clamped at about this many deviations, if the radius is near the usual norm.
_REACH = 6.0
# Rounding lengthens a row by more than this many steps about once in a million.
_ROOM = 1.5


def steps_in_a_unit(d: int) -> int:
    """The grid of `RoughMoments`. Its square is under 2^24, so a row's norm is checked exactly."""
    return int(np.clip(_LARGEST * math.sqrt(d) / _REACH, _LARGEST, 2**12 - 1))


class RoughView(eqx.Module):
    """As a `View` with no trim, in float32. Only `Norms` and `RoughMoments` can use it."""

    centre: Float[Array, " d"]
    # Those of a `SingleMatrix`.
    matrix: Float[Array, "k d"]
    lengths: Float[Array, " d"]

    def __call__(self, block: Block, valid: Valid) -> Seen:
        scaled = ((block - self.centre) * self.lengths).astype(np.float32)
        z = once(self.matrix @ scaled.T)
        squared_norm = xp.sum(z * z, axis=0).astype(np.float64)
        usable = valid & (squared_norm < np.inf)
        return Seen(z, *once((xp.where(usable, squared_norm, 0.0), usable.astype(np.float64))))


class RoughMoments(Moments):
    """`Moments` with u rounded to a coarse grid, and weights rounded down to 0 or 1."""

    def _sums(self, z: Array, squared_norm: Array, weight: Array) -> tuple[Array, Array, Array]:
        steps = steps_in_a_unit(len(z))
        lengths = xp.sqrt(squared_norm) * steps / (steps - _ROOM)
        scale = steps / xp.fmax(lengths, self.radius)
        v = z.astype(np.float32) * scale.astype(np.float32)
        v = once(xp.round(xp.clip(v, -_LARGEST, _LARGEST)))
        kept = once((weight >= 1) & (xp.sum(v * v, axis=0) <= steps**2))
        v = xp.where(kept, v, np.float32(0))
        runs = [v[:, start : start + _EXACT_ROWS] for start in range(0, len(kept), _EXACT_ROWS)]
        first = sum(xp.sum(run, axis=1).astype(np.float64) for run in runs)
        second = sum(gram(run).astype(np.float64) for run in runs)
        return xp.sum(kept, dtype=np.float64), first / steps, second / steps**2
