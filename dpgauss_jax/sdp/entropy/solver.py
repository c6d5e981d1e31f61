"""The public face of the entropy-regularised SDP solver."""

import enum
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dpgauss_jax.precision import in_float64, is_traced
from dpgauss_jax.sdp.entropy.blocks import Blocks, FeatureMap
from dpgauss_jax.sdp.entropy.dual import Programme, unpack
from dpgauss_jax.sdp.entropy.features import mean_features
from dpgauss_jax.sdp.entropy.restarts import run

_UNFINISHED = (
    "The entropy solver ran out of passes before it certified the gap. Raise `max_passes` or "
    "`tolerance`, drop rows whose features are many orders of magnitude longer than the rest, or "
    "pass `throw=False` and read `status`."
)


class SolverStatus(enum.IntEnum):
    """The values of `Solution.status`."""

    SOLVED = 0
    INFEASIBLE = 1
    OUT_OF_PASSES = 2


class Solution(eqx.Module):
    """What `solve` found. None of it is private.

    Attributes:
        weights: They meet the moment constraint, and the mass constraint too if `value` is finite.
        moments: The pseudo-moment matrix `M`, the dual variable of the moment constraint.
        multiplier: The dual variable of the mass constraint.
        feature_mean: `(1/n) sum_i w_i f_i`.
        value: An upper bound on `F(weights)`, tight up to rounding; infinite if not feasible.
        lower_bound: A lower bound on the optimal value.
        passes: The passes over the rows that the iteration made.
        status: A `SolverStatus`. For `INFEASIBLE`, `M / multiplier` is the certificate: with it
            for `M`, `sum_i min(1, f_i^T M f_i) - C n tr M` exceeds `max_removed`, and all weights
            that meet the moment constraint remove at least that much.
    """

    weights: Float[Array, " n"]
    moments: Float[Array, "m m"]
    multiplier: Float[Array, ""]
    feature_mean: Float[Array, " m"]
    value: Float[Array, ""]
    lower_bound: Float[Array, ""]
    gap: Float[Array, ""]
    passes: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the weights are feasible and `gap` is within the tolerance."""
        return self.status == int(SolverStatus.SOLVED)


def solve(
    rows: Float[ArrayLike, "n d"],
    bound: ArrayLike,
    *,
    features: FeatureMap = mean_features,
    tilt: ArrayLike = 1.0,
    max_removed: ArrayLike | None = None,
    tolerance: ArrayLike = 1e-2,
    initial: Solution | None = None,
    max_passes: int | None = 2000,
    throw: bool = True,
) -> Solution:
    """Find the weights of greatest entropy under which the features have a bounded second moment.

        minimise  F(w) = sum_i [w_i ln w_i - w_i + 1 + tilt (1 - w_i)]  over w in [0, 1]^n
        such that sum_i w_i f_i f_i^T <= bound n I  and  sum_i (1 - w_i) <= max_removed

    Works under `jit` and `vmap`, always in float64. It is not private.

    Args:
        rows: A row that is not finite, or whose features overflow, is held at weight zero.
        bound: The constant `C > 0`.
        features: Maps a block of rows to its features `f_i`, which are never all held at once.
        tilt: The larger, the nearer the weights are to 0 or 1.
        max_removed: The mass constraint, in rows. None leaves it out.
        tolerance: The duality gap to certify, on `F` itself and not on `F / n`.
        initial: The solution of a nearby programme with as many features, to start from.
        max_passes: None iterates until certified. That is sure to end without a mass constraint
            if `tolerance` is at least `attainable_gap`.
        throw: Whether running out of passes raises. Infeasibility is an answer, and never does.
    """
    rows = rows if eqx.is_array(rows) else np.asarray(rows)
    if np.ndim(rows) != 2 or 0 in np.shape(rows):
        raise ValueError(f"`rows` must be a non-empty n x d array, not of shape {np.shape(rows)}.")
    if np.iscomplexobj(rows):
        raise ValueError("`rows` must be real. Give real and imaginary parts their own columns.")
    if max_passes is not None and max_passes < 1:
        raise ValueError(f"`max_passes` must be at least 1 or None, not {max_passes}.")
    solution = _solve(
        rows,
        features,
        _scalar("bound", bound, positive=True),
        _scalar("tilt", tilt),
        None if max_removed is None else _scalar("max_removed", max_removed),
        _scalar("tolerance", tolerance, positive=True),
        None if initial is None else (initial.moments, initial.multiplier),
        None if max_passes is None else np.asarray(max_passes, np.int64),
    )
    if throw and max_passes is not None:
        if is_traced(solution):
            unfinished = solution.status == int(SolverStatus.OUT_OF_PASSES)
            return eqx.error_if(solution, unfinished, _UNFINISHED)
        if int(solution.status) == SolverStatus.OUT_OF_PASSES:
            raise RuntimeError(_UNFINISHED)
    return solution


def _scalar(name: str, value: Any, positive: bool = False) -> Any:
    """Check a setting where it is concrete, and make it an array so that it never recompiles."""
    if np.ndim(value) != 0:
        raise ValueError(f"`{name}` must be a scalar. Use `jax.vmap` to solve for several values.")
    if is_traced(value):
        return value
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"`{name}` must be finite and {kind}, not {number}.")
    return np.asarray(number)


@in_float64
def _solve(
    rows: Any,
    features: FeatureMap,
    bound: Array,
    tilt: Array,
    max_removed: Array | None,
    tolerance: Array,
    initial: tuple[Array, Array] | None,
    max_passes: Any,
) -> Solution:
    def widen(array: Array) -> Array:
        return jnp.asarray(array, jnp.float64)

    blocks = Blocks(rows, features, widen(bound))
    if initial is not None:
        if initial[0].shape != (blocks.width,) * 2:
            raise ValueError(
                f"`initial` solves a programme with {len(initial[0])} features, and this one has "
                f"{blocks.width}. Leave it out to start cold."
            )
        initial = widen(initial[0]), widen(initial[1])
    max_removed = None if max_removed is None else widen(max_removed)
    programme = Programme(blocks, widen(bound), widen(tilt), max_removed, widen(tolerance))
    return solution_of(programme, initial, max_passes)


def solution_of(
    programme: Programme, initial: tuple[Array, Array] | None = None, max_passes: Any = None
) -> Solution:
    """`solve` with x64 on and nothing checked, for programmes that share their `Blocks`."""
    found, passes = run(programme, initial, max_passes)
    blocks, certificate, (factor, root) = programme.blocks, found.certificate, unpack(found.point)
    weights = certificate.scale * found.weights
    status = jnp.select(
        [certificate.solved, certificate.infeasible],
        [int(SolverStatus.SOLVED), int(SolverStatus.INFEASIBLE)],
        int(SolverStatus.OUT_OF_PASSES),
    )
    return Solution(
        weights=weights.ravel()[: blocks.n],
        moments=factor @ factor.T,
        multiplier=root**2,
        feature_mean=blocks.feature_mean(weights),
        value=certificate.upper,
        lower_bound=certificate.lower,
        gap=certificate.upper - certificate.lower,
        passes=passes.astype(jnp.int32),
        status=status.astype(jnp.int32),
    )
