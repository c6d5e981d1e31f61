"""One pass over the rows: the dual, its gradient, and a certificate that survives rounding.

The dual point is a factor `P` of the pseudo-moment matrix `M = P P^T` and a multiplier `lam` for
the mass constraint. With scores `s_i = |P^T f_i|^2` and `w_i = min(1, exp(tilt + lam - s_i))`,

    G = F(w) + <M, sum_i w_i f_i f_i^T - C n I> + lam (n - max_removed - sum_i w_i)

is a lower bound on the optimal value. docs/proofs/stable.md derives the rounding allowances.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dpgauss_jax.once import once
from dpgauss_jax.sdp.entropy.blocks import Blocks, block_shape
from dpgauss_jax.sdp.entropy.features import entropy_weights
from dpgauss_jax.sdp.entropy.panels import rank_of, times

Scalar = Float[Array, ""]
Point = Float[Array, " m*m+1"]  # the factor's entries, then the root of the multiplier

UNIT_ROUNDOFF = 2.0**-53
# A score this far past the tilt gives a weight that underflows.
_UNDERFLOW = 700
# Covers, for each row, a rounded weight times a logarithm as large as `_UNDERFLOW`.
_WEIGHT_ERROR = 2.0**-41
# The climb aims inside each constraint, by a margin whose price is this share of the tolerance
AIM_INSIDE = 0.4
# and which is at most this share of the moment constraint.
WIDEST_MARGIN = 1e-3


def summation_error(n: int) -> float:
    """Bounds the error of a sum over `n` rows, relative to the sum of its terms' sizes."""
    _, size, group = block_shape(n)
    return 1.1 * UNIT_ROUNDOFF * (size + 2 * group + 32)


def product_error(m: int) -> float:
    """Bounds the error of `|P^T f|`, relative to `|P|_F |f|`."""
    return 2 * UNIT_ROUNDOFF * (m + 8)


class Programme(NamedTuple):
    """The data of one programme. `max_removed` is None without the mass constraint."""

    blocks: Blocks
    bound: Scalar
    tilt: Scalar
    max_removed: Scalar | None
    tolerance: Scalar


def pack(factor: Float[Array, "m m"], root: Scalar) -> Point:
    return jnp.append(factor.ravel(), root)


def unpack(point: Point) -> tuple[Float[Array, "m m"], Scalar]:
    m = math.isqrt(len(point) - 1)
    return point[:-1].reshape(m, m), point[-1]


class Certificate(NamedTuple):
    """`scale * w` meets the moment constraint, and `lower <= optimal value`.

    If it meets the mass constraint too, `F(scale * w) <= upper`; otherwise `upper` is infinite.
    `solved` says that the scale is 1 and the two bounds are within the tolerance.
    """

    scale: Scalar
    lower: Scalar
    upper: Scalar
    solved: Bool[Array, ""]
    infeasible: Bool[Array, ""]


class Pass(NamedTuple):
    """What is known at a point. The objective is G, with a barrier that aims inside."""

    point: Point
    scores: Float[Array, "blocks size"]
    weights: Float[Array, "blocks size"]
    certificate: Certificate
    objective: Scalar
    excess: Float[Array, " m"]  # the eigenvalues of the gradient in M
    directions: Float[Array, "m m"]  # and its eigenvectors
    slope: Float[Array, "m m"]  # the gradient in the factor
    shortfall: Scalar  # the gradient in the multiplier

    @property
    def finished(self) -> Bool[Array, ""]:
        return self.certificate.solved | self.certificate.infeasible

    @property
    def gradient(self) -> Point:
        return pack(self.slope, 2 * self.shortfall * self.point[-1])

    @property
    def steepness(self) -> Scalar:
        """The length of the slope over the factor's."""
        return jnp.nan_to_num(jnp.linalg.norm(self.slope) / jnp.linalg.norm(self.point[:-1]))


def evaluate(programme: Programme, point: Point) -> Pass:
    """One pass over the rows."""
    if programme.max_removed is None:
        point = point.at[-1].set(0)
    blocks, (factor, root) = programme.blocks, unpack(point)
    level, capacity = programme.tilt + root**2, programme.bound * blocks.n
    scores = once(blocks.scores(factor, rank_of(factor)))
    live = blocks.present & (scores < level + _UNDERFLOW)
    scores = jnp.where(live, scores, level + _UNDERFLOW)
    w = jnp.where(scores > level, jnp.minimum(entropy_weights(scores, level), live), 1)
    # The compiler may not recompute these, so the floats certified are the floats returned.
    w = once(w)
    values, vectors = jnp.linalg.eigh(blocks.second_moment(w))
    certificate, removed = _certify(programme, point, scores, w, values[-1])

    price = AIM_INSIDE * programme.tolerance
    trace = jnp.sum(factor**2) + price / (WIDEST_MARGIN * capacity)
    objective, shortfall = certificate.lower + price * jnp.log(trace), jnp.zeros(())
    if programme.max_removed is not None:
        objective += price * jnp.log1p(root**2)
        shortfall = removed - programme.max_removed + price / (1 + root**2)
    excess = values - capacity + price / trace
    slope = 2 * times((vectors * excess) @ vectors.T, factor, rank_of(factor))
    return Pass(point, scores, w, certificate, objective, excess, vectors, slope, shortfall)


def _certify(
    programme: Programme, point: Point, scores: Array, w: Array, top: Scalar
) -> tuple[Certificate, Scalar]:
    """The certificate, and the weight removed. `top` is the second moment's top eigenvalue."""
    blocks, tilt, (factor, root) = programme.blocks, programme.tilt, unpack(point)
    n, m, level = blocks.n, blocks.width, tilt + root**2
    summing, capacity = summation_error(n), programme.bound * n
    allowed = 0.0 if programme.max_removed is None else programme.max_removed

    def terms(block: Array) -> Array:
        s, kept, base = scores[block], w[block], blocks.base[block]
        size = (base + jnp.abs(kept - base)) * blocks.squares[block]
        entropy = kept * jnp.minimum(level - s, 0)
        each = jnp.stack([1 - kept, entropy, jnp.minimum(s, level), jnp.minimum(s, root**2), size])
        return jnp.where(block * len(s) + jnp.arange(len(s)) < n, each, 0).sum(axis=1)

    removed, entropy, capped, farkas, size = blocks.total(terms)
    top += summing * size + 9 * product_error(m) * jnp.maximum(top, capacity)
    scale = jnp.where(top <= capacity, 1, jnp.nan_to_num(capacity / top) * (1 - summing))
    scaled = removed + (1 - scale) * (n - removed)
    price = capacity * jnp.sum(factor**2) * (1 + (m + 4) * product_error(m)) + root**2 * allowed
    error = (summing + _WEIGHT_ERROR) * n * (2 + level) + 8 * UNIT_ROUNDOFF * price
    upper = scale * (entropy + jnp.log(scale) * (n - removed)) + (1 + tilt) * scaled + error
    lower = capped + removed - price - error

    feasible, infeasible = jnp.isfinite(upper), jnp.array(False)
    if programme.max_removed is not None:
        feasible &= scaled + 2 * summing * jnp.where(scale < 1, n, removed) <= allowed
        infeasible = farkas - price > error
    upper = jnp.where(feasible, upper, jnp.inf)
    solved = (scale == 1) & (upper - lower <= programme.tolerance)
    return Certificate(scale, lower, upper, solved, infeasible), removed


def attainable_gap(n: int, m: int, bound: float, tilt: float, feature_bound: float) -> float:
    """A tolerance that rounding cannot put out of reach, without the mass constraint.

    It holds for any `n` rows of `m` features, none longer than `feature_bound`. It is infinite if
    they may be so long that the proof fails.
    """
    longest = feature_bound**2 / bound
    scoring = (20 * math.sqrt(longest * (1 + tilt) * (tilt + 60)) + 2 * m + 40) * product_error(m)
    summing = (14 * m + 4) * summation_error(n) + 4 * _WEIGHT_ERROR
    each = scoring + summing + 2 * math.exp(-59) * longest
    return n * (2 + tilt) * each if each <= 0.1 else math.inf
