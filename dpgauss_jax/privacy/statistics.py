"""Every statistic that passes through the door, each with the code that bounds it.

Rows are laid out as columns (d x rows) once whitened, which is the faster way for small d.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dpgauss_jax.once import once
from dpgauss_jax.privacy.door import Sensitivity, Statistic
from dpgauss_jax.privacy.noise import BallNoise, CubeNoise, LaplaceNoise, WishartNoise
from dpgauss_jax.symmetric import smat, svec

Block = Float[Array, "rows d"]
Valid = Bool[Array, " rows"]

# A sum of values in [0, 1], one for each row.
COUNT = Sensitivity(1.0, LaplaceNoise(1), 1.0)
# Deviations are sorted into octaves from 2^-500 to 2^501; smaller ones count as ties.
SMALLEST_OCTAVE, OCTAVES = -500, 1001
# Two-sided Wishart noise is smaller than Euclidean K-norm noise from this side on.
_WISHART_FROM = 4


class Seen(NamedTuple):
    """Whitened rows, their squared norms (always finite) and their weights in [0, 1]."""

    z: Float[Array, "k rows"]
    squared_norm: Float[Array, " rows"]
    weight: Float[Array, " rows"]


class View(eqx.Module):
    """A public way to look at a row: `z = matrix @ (row - centre)`, weighted by `trim`.

    `trim(z, squared_norm)` must treat each row on its own. Whatever it returns, and whatever
    overflows on the way, the weights end up in [0, 1].
    """

    centre: Float[Array, " d"]
    matrix: Float[Array, "k d"]
    trim: Callable[[Array, Array], Array] | None = None

    def __call__(self, block: Block, valid: Valid) -> Seen:
        z = once(self.matrix @ (block - self.centre).T)
        squared_norm = once(jnp.sum(z * z, axis=0))
        usable = valid & (squared_norm < 2.0**1000)
        z, squared_norm = jnp.where(usable, z, 0.0), jnp.where(usable, squared_norm, 0.0)
        weight = 1.0 if self.trim is None else self.trim(z, squared_norm)
        weight = jnp.where(usable & (weight > 0), jnp.minimum(weight, 1.0), 0.0)
        return Seen(z, squared_norm, once(weight))


def _into_unit_ball(z: Array, squared_norm: Array, radius: Array) -> Array:
    """Columns clipped to `radius` and divided by it. The floor keeps underflow out of the bound."""
    return z * jax.lax.rsqrt(jnp.fmax(jnp.fmax(squared_norm, radius**2), 2.0**-900))


def moments_sensitivity(side: int) -> Sensitivity:
    """For the `svec` of a sum of w u u^T, with u in the unit ball of this dimension."""
    size = side * (side + 1) // 2
    if side >= _WISHART_FROM:
        return Sensitivity(math.sqrt(2), WishartNoise(size), 2.0)
    return Sensitivity(math.sqrt(2), BallNoise(size), math.sqrt(2))


def ball_sensitivity(size: int) -> Sensitivity:
    """For a sum of vectors in the unit ball."""
    return Sensitivity(2.0, BallNoise(size), 2.0)


def histograms_sensitivity(count: Any, size: int) -> Sensitivity:
    """For `count` histograms with `size` bins in all: a row leaves one bin of each for another."""
    return Sensitivity((2 * count) ** 0.5, LaplaceNoise(size), 2 * count)


def sides_sensitivity(d: int) -> Sensitivity:
    """For d sums that each move by at most 1."""
    return Sensitivity(math.sqrt(d), CubeNoise(d), 1.0)


def _histograms(bins: Array, weights: Array, width: int) -> Array:
    """Row j of `bins` says where each table row falls in histogram j."""
    flat = jnp.clip(bins, 0, width - 1) + width * jnp.arange(len(bins))[:, None]
    weights = jnp.broadcast_to(weights, bins.shape).astype(jnp.float64)
    return jnp.zeros(width * len(bins)).at[flat.ravel()].add(weights.ravel())


class Count(Statistic):
    """The number of usable rows."""

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " 1"]:
        return jnp.sum(valid, dtype=jnp.float64)[None]

    @property
    def sensitivity(self) -> Sensitivity:
        return COUNT


class Sides(Statistic):
    """For each column, half of the rows above a threshold less half of those at or below it."""

    thresholds: Float[Array, " d"]

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " d"]:
        return valid.astype(jnp.float64) @ jnp.where(block > self.thresholds, 0.5, -0.5)

    @property
    def sensitivity(self) -> Sensitivity:
        return sides_sensitivity(len(self.thresholds))


class Octaves(Statistic):
    """For each wanted column, a histogram of the binary exponents of deviations from a centre."""

    centre: Float[Array, " d"]
    wanted: Bool[Array, " d"]

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        bits = jax.lax.bitcast_convert_type(jnp.abs(block - self.centre).T, jnp.int64)
        bins = (bits >> 52) - 1023 - SMALLEST_OCTAVE
        return _histograms(bins, valid & self.wanted[:, None] & (bins >= 0), OCTAVES)

    @property
    def sensitivity(self) -> Sensitivity:
        count = jnp.maximum(jnp.sum(self.wanted), 1.0)
        return histograms_sensitivity(count, OCTAVES * len(self.wanted))


class TailCounts(Statistic):
    """For each level, the weight of the rows whose squared norm exceeds it.

    A single entry has the sensitivity `COUNT`.
    """

    view: View
    levels: Float[Array, " levels"]

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " levels"]:
        _, squared_norm, weight = self.view(block, valid)
        return jnp.sum(jnp.where(squared_norm > self.levels[:, None], weight, 0.0), axis=1)

    @property
    def sensitivity(self) -> Sensitivity:
        return COUNT if len(self.levels) == 1 else sides_sensitivity(len(self.levels))


class VectorSum(Statistic):
    """The total weight, then the weighted sum of z clipped to `radius` and divided by it."""

    view: View
    radius: Float[Array, ""]

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        z, squared_norm, weight = self.view(block, valid)
        total = _into_unit_ball(z, squared_norm, self.radius) @ weight
        return jnp.concatenate([jnp.sum(weight)[None], total])

    @property
    def sensitivity(self) -> Sensitivity:
        # The weight rides free: a row that comes or goes moves the sum by sqrt(2) at most.
        return ball_sensitivity(1 + len(self.view.matrix))

    def unpack(self, value: Float[Array, " size"]) -> tuple[Array, Array]:
        """The total weight and the sum of clipped z."""
        return value[0], value[1:] * self.radius


class Moments(Statistic):
    """The weighted sum of [[1, a u^T], [a u, u u^T]], as an `svec`.

    u is z clipped to `radius` and scaled to norm at most sqrt(1 - a^2). This is the outer product
    of (a, u), with the corner raised to 1: the corner cancels between two rows, and against a
    missing row there is room for it. `anchor`, which is a^2, trades the covariance's accuracy
    for the mean's.
    """

    view: View
    radius: Float[Array, ""]
    anchor: Float[Array, ""]

    def _split(self) -> tuple[Array, Array]:
        anchor = jnp.fmin(jnp.fmax(self.anchor, 0.0), 0.5)
        return jnp.sqrt(anchor * (1 - anchor)), 1 - anchor

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        z, squared_norm, weight = self.view(block, valid)
        u = _into_unit_ball(z, squared_norm, self.radius)
        weighted = u if self.view.trim is None else u * weight  # untrimmed, a dropped u is 0
        first_scale, second_scale = self._split()
        first = math.sqrt(2) * first_scale * (u @ weight)
        return jnp.concatenate([jnp.sum(weight)[None], first, second_scale * svec(weighted @ u.T)])

    @property
    def sensitivity(self) -> Sensitivity:
        return moments_sensitivity(1 + len(self.view.matrix))

    @property
    def units(self) -> tuple[Array, Array]:
        """What one unit of the sum is worth in a sum of z, and in the `svec` of a sum of z z^T."""
        first_scale, second_scale = self._split()
        first = jnp.where(first_scale > 0, self.radius / (math.sqrt(2) * first_scale), 0.0)
        return first, self.radius**2 / second_scale

    def unpack(self, value: Float[Array, " size"]) -> tuple[Array, Array, Array]:
        """The total weight, and the sums of clipped z and z z^T."""
        k, (first, second) = len(self.view.matrix), self.units
        return value[0], value[1 : k + 1] * first, smat(value[k + 1 :]) * second


class Skews(Statistic):
    """Slices of the third and fourth moments: the weighted sum of h y^T, flattened.

    y is z in the orthonormal `frame`, and h stacks the Hermite polynomials of degrees 2 and 3 of
    each entry of y. They are clipped to `radius` and `feature_radius`, and divided by them.
    """

    view: View
    frame: Float[Array, "k k"]
    radius: Float[Array, ""]
    feature_radius: Float[Array, ""]

    def of(self, z: Array, weight: Array) -> Float[Array, "features k"]:
        """The sum over whitened rows."""
        y = once(self.frame @ z)
        y = jnp.where(jnp.abs(y) < 2.0**100, y, 0.0)
        h = jnp.concatenate([(y * y - 1) / math.sqrt(2), y * (y * y - 3) / math.sqrt(6)])
        h = once(h)
        h = _into_unit_ball(h, jnp.sum(h * h, axis=0), self.feature_radius)
        return h @ (_into_unit_ball(y, jnp.sum(y * y, axis=0), self.radius) * weight).T

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        z, _, weight = self.view(block, valid)
        return self.of(z, weight).ravel()

    @property
    def sensitivity(self) -> Sensitivity:
        return ball_sensitivity(2 * self.frame.size)


class Profiles(Statistic):
    """Weighted histograms of z along each direction, and then of its norm, flattened.

    A value v falls in bin floor((v - start) / width); the two end bins take all that lies beyond.
    Histograms that are not wanted stay empty, and cost nothing.
    """

    view: View
    directions: Float[Array, "count k"]
    starts: Float[Array, " count+1"]
    widths: Float[Array, " count+1"]
    wanted: Bool[Array, " count+1"]
    bins: int = eqx.field(static=True)

    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " size"]:
        """The sum over whitened rows."""
        values = jnp.concatenate([self.directions @ z, jnp.sqrt(squared_norm)[None]])
        positions = (values - self.starts[:, None]) / self.widths[:, None]
        return _histograms(positions.astype(jnp.int32), weight * self.wanted[:, None], self.bins)

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        return self.of(*self.view(block, valid))

    @property
    def sensitivity(self) -> Sensitivity:
        count = jnp.maximum(jnp.sum(self.wanted), 1.0)
        return histograms_sensitivity(count, self.bins * len(self.wanted))
