"""One pass over the rows: the dual, its gradient, and a certificate that survives rounding.

The dual point is a factor `B` of the pseudo-moment matrix `M = B B^T` and a multiplier `lam` for
the mass constraint. With scores `s_i = |B^T f_i|^2` and `w_i = min(1, exp(tilt + lam - s_i))`,

    G = F(w) + <M, sum_i w_i f_i f_i^T - C n I> + lam (n - max_removed - sum_i w_i)

is a lower bound on the optimal value. docs/proof-stable.md derives the rounding allowances.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dpgauss_jax.once import once
from dpgauss_jax.sdp.entropy.features import entropy_weights

FeatureMap = Callable[[Array], Array]
Scalar = Float[Array, ""]

UNIT_ROUNDOFF = 2.0**-53
# A block of features this long stays in cache, and is long enough for a fast matrix product.
BLOCK_ROWS = 512
# Scores this far past the tilt give a weight that underflows, and one that is lost beside 1.
_UNDERFLOW, _NEGLIGIBLE = 700, 40


def _block_shape(n: int) -> tuple[int, int]:
    count = -(-n // BLOCK_ROWS)
    return count, -(-n // count)


def summation_error(n: int, m: int) -> float:
    """Bounds the relative error of a sum over `n` rows, or of an `m` x `m` eigenvalue problem."""
    return 2 * UNIT_ROUNDOFF * (sum(_block_shape(n)) + 8 * m + 64)


def product_error(m: int) -> float:
    """Bounds the error of `|B^T f|`, relative to `|B|_F |f|`."""
    return 2 * UNIT_ROUNDOFF * (m + 8)


class Blocks(eqx.Module):
    """Rows cut into equal blocks. Absent rows (padding, or not finite) are held at weight zero."""

    rows: Float[Array, "blocks size d"]
    present: Bool[Array, "blocks size"]
    norms: Float[Array, "blocks size"]  # |f_i|, and zero where absent
    n: int = eqx.field(static=True)
    feature_map: FeatureMap = eqx.field(static=True)

    def __init__(self, rows: Float[Array, "n d"], feature_map: FeatureMap) -> None:
        self.n, self.feature_map = len(rows), feature_map
        count, size = _block_shape(self.n)
        rows = self._pad(rows.astype(jnp.float64), count * size, jnp.nan).reshape(count, size, -1)
        norms = jax.lax.map(lambda block: jnp.linalg.norm(feature_map(block), axis=-1), rows)
        self.present = jnp.isfinite(rows).all(axis=-1) & jnp.isfinite(norms)
        self.norms = jnp.where(self.present, norms, 0)
        self.rows = jnp.where(self.present[..., None], rows, 0)

    @staticmethod
    def _pad(array: Array, length: int, value: float) -> Array:
        widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, constant_values=value)

    @property
    def width(self) -> int:
        """The number of features."""
        return jax.eval_shape(self.feature_map, self.rows[0]).shape[-1]

    def weighted_sum(self, weights: Float[Array, " n"]) -> Float[Array, " m"]:
        """`sum_i w_i f_i`, block by block."""
        weights = self._pad(weights, self.present.size, 0).reshape(self.present.shape)
        sums = jax.lax.map(lambda pair: pair[0] @ self.feature_map(pair[1]), (weights, self.rows))
        return sums.sum(axis=0)


class Programme(NamedTuple):
    """The data of one programme. `max_removed` is None without the mass constraint."""

    blocks: Blocks
    bound: Scalar
    tilt: Scalar
    max_removed: Scalar | None
    tolerance: Scalar


class Sums(NamedTuple):
    """What a pass adds up. `curved` rows are those whose weight is below one."""

    second_moment: Float[Array, "m m"]  # sum w f f^T
    curvature: Float[Array, "m m"]  # sum over curved rows of w s f f^T
    curved_mass: Scalar
    removed: Scalar  # n - sum w
    entropy: Scalar  # sum w ln w
    capped_scores: Scalar  # sum min(s, tilt + lam)
    farkas_scores: Scalar  # sum min(s, lam)
    exposure: Scalar  # sum |f| over the rows whose term of G depends on how s was rounded


def sum_rows(
    programme: Programme, factor: Float[Array, "m m"], multiplier: Scalar
) -> tuple[Sums, Float[Array, " n"]]:
    """One pass: the sums, and the very weights that went into them."""
    blocks, level = programme.blocks, programme.tilt + multiplier

    score_error = product_error(len(factor)) * jnp.linalg.norm(factor)

    def one(block: tuple[Array, ...]) -> tuple[Sums, Array]:
        rows, present, norms, real = block
        f = blocks.feature_map(rows)
        scores = once(jnp.sum((f @ factor) ** 2, axis=-1))
        # A score that overflowed to NaN fails both comparisons: it is exposed, with weight zero.
        safe = scores > (jnp.sqrt(level + _NEGLIGIBLE) + score_error * norms) ** 2
        live = present & (scores < level + _UNDERFLOW)
        scores = jnp.where(live, scores, level + _UNDERFLOW)
        w = jnp.where(live, entropy_weights(scores, level), 0)
        # The compiler may not recompute these, so the floats certified are the floats returned.
        scores, w = once((scores, w))
        curved = jnp.where(scores > level, w, 0)
        terms = jnp.stack(
            [
                curved,
                1 - w,
                w * jnp.minimum(level - scores, 0),
                jnp.minimum(scores, level),
                jnp.minimum(scores, multiplier),
                jnp.where(safe, 0, norms),
            ]
        )
        totals = jnp.where(real, terms, 0).sum(axis=1)
        return Sums((f.T * w) @ f, (f.T * (curved * scores)) @ f, *totals), w

    real = (jnp.arange(blocks.present.size) < blocks.n).reshape(blocks.present.shape)
    inputs = (blocks.rows, blocks.present, blocks.norms, real)
    if len(real) == 1:
        return one(jax.tree.map(lambda part: part[0], inputs))

    def add(total: Sums, block: tuple[Array, ...]) -> tuple[Sums, Array]:
        sums, w = one(block)
        return jax.tree.map(jnp.add, total, sums), w

    zero = Sums(*[jnp.zeros_like(factor)] * 2, *jnp.zeros(6))
    sums, weights = jax.lax.scan(add, zero, inputs)
    return sums, weights.reshape(-1)[: blocks.n]


class Certificate(NamedTuple):
    """`scale * w` meets the moment constraint, and `lower <= optimal value`.

    If it meets the mass constraint too, `F(scale * w) <= upper`; otherwise `upper` is infinite.
    """

    scale: Scalar
    lower: Scalar
    upper: Scalar
    dual: Scalar  # G as computed, and the most that it can be off by
    dual_error: Scalar
    infeasible: Bool[Array, ""]


def certify(
    programme: Programme, factor: Float[Array, "m m"], multiplier: Scalar, sums: Sums, top: Scalar
) -> Certificate:
    """Turn the sums of a pass into bounds that hold in exact arithmetic.

    `top` is the largest eigenvalue of `sums.second_moment`, as computed.
    """
    n, m, tilt = programme.blocks.n, len(factor), programme.tilt
    relative, capacity = summation_error(n, m), programme.bound * n
    allowed = 0.0 if programme.max_removed is None else programme.max_removed
    trace, mass = jnp.sum(factor**2), n - sums.removed

    top += relative * jnp.trace(sums.second_moment)
    scale = jnp.where(top <= capacity * (1 - relative), 1, capacity * (1 - relative) / top)
    removed = sums.removed + (1 - scale) * mass
    upper = scale * (sums.entropy + jnp.log(scale) * mass) + (1 + tilt) * removed
    upper += relative * n * (2 + tilt)
    feasible = jnp.isfinite(upper)
    if programme.max_removed is not None:
        feasible &= removed + 2 * relative * jnp.where(scale < 1, n, removed) <= allowed

    price = capacity * trace + multiplier * allowed
    level = 1 + tilt + multiplier
    dual = sums.capped_scores + sums.removed - price
    error = 2 * jnp.sqrt(level * trace) * product_error(m) * sums.exposure
    error += (relative + m * product_error(m)) * (n * level + price)
    infeasible = (programme.max_removed is not None) & (sums.farkas_scores - price > error)
    return Certificate(
        scale, dual - error, jnp.where(feasible, upper, jnp.inf), dual, error, infeasible
    )


def attainable_gap(n: int, m: int, bound: float, tilt: float, feature_bound: float) -> float:
    """A tolerance that rounding cannot put out of reach, without the mass constraint.

    It holds for any `n` rows of `m` features, none longer than `feature_bound`.
    """
    largest_score = feature_bound**2 * (1 + tilt) / bound
    summing = (2 * m + 9) * summation_error(n, m)
    scoring = (5 * m + 24 * (1 + tilt + largest_score)) * product_error(m)
    return n * (2 + tilt) * (summing + scoring)
