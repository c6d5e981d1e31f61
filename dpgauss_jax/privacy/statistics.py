"""Every statistic that passes through the door, each with the code that bounds it.

Rows are laid out as columns (d x rows) once whitened, which is the faster way for small d.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from dpgauss_jax.backend import Array, bitcast, branch, count_below, gram, histogram, xp
from dpgauss_jax.data.rows import Present
from dpgauss_jax.once import once
from dpgauss_jax.precision import is_traced
from dpgauss_jax.privacy.door import Sensitivity, Statistic, Viewed
from dpgauss_jax.privacy.noise import BallNoise, CubeNoise, LaplaceNoise, WishartNoise
from dpgauss_jax.privacy.products import QUANTUM, SingleMatrix, exact_gram, in_single, quantised
from dpgauss_jax.symmetric import smat, svec

Block = Float[Array, "rows d"]
Valid = Present

# A sum of values in [0, 1], one for each row.
COUNT = Sensitivity(1.0, LaplaceNoise(1), 1.0)
# The steps in a window of `Magnitudes`, and its bins: for each sign two a step, one below the
# window and one above; and one for zero.
WINDOW_STEPS = 64
MAGNITUDE_BINS = 4 * WINDOW_STEPS + 5
MANTISSA_BITS = 52
# Two-sided Wishart noise is smaller than Euclidean K-norm noise from this side on.
_WISHART_FROM = 4
# Stands for an empty cell where those are counted. The door lets it pass, as it would not NaN.
ABSENT = 1.5 * 2.0**499
# A row's share of its person is a multiple of this, so that a block's histograms are exact.
_SHARE_STEP = 2.0**-28


def row_shares(valid: Valid) -> Float[Array, " rows"]:
    """Each row's weight: 0 or 1 or, among a person's valid rows, an equal part of 1."""
    if valid.ndim == 1:
        return valid.astype(np.float64)
    rows = np.maximum(valid.sum(axis=1, keepdims=True), 1)
    return (valid * (int(1 / _SHARE_STEP) // rows) * _SHARE_STEP).ravel()


def _pooled(values: Float[Array, " rows"], valid: Valid) -> Float[Array, " rows"]:
    """For each row, the mean over its person's valid rows. The others' values must be 0."""
    means = values.reshape(valid.shape).sum(axis=1) / np.maximum(valid.sum(axis=1), 1)
    return np.repeat(means, valid.shape[1])


def row_by_row(z: Array, squared_norm: Array) -> float:
    """A trim that removes nothing, and leaves each of a person's rows its own norm."""
    return 1.0


class Seen(NamedTuple):
    """Whitened rows, their squared norms (always finite) and their weights in [0, 1]."""

    z: Float[Array, "k rows"]
    squared_norm: Float[Array, " rows"]
    weight: Float[Array, " rows"]


class View(eqx.Module):
    """A public way to look at a row: `z = matrix @ (row - centre)`, weighted by `trim`.

    A `matrix` with one axis is a diagonal.
    `trim(z, squared_norm)` must treat each row on its own. Whatever it returns, and whatever
    overflows on the way, the weights end up in [0, 1].

    With no `trim`, a person's rows all get the mean of their squared norms. So the person's term is
    clipped after averaging, which takes less from it.
    """

    centre: Float[Array, " d"]
    matrix: Float[Array, "k d"] | Float[Array, " d"]
    trim: Callable[[Array, Array], Array] | None = None
    single: SingleMatrix | None = None

    def for_accelerator(self) -> "View":
        """This view with its product in float32, if that is accurate."""
        if self.matrix.ndim == 1:
            return self
        single = in_single(self.matrix)
        if not is_traced(single):
            # Chosen now, so that only one of the two products is compiled.
            single = single._replace(accurate=None) if single.accurate else None
        return dataclasses.replace(self, single=single)

    def _whitened(self, centred: Block) -> Float[Array, "k rows"]:
        if self.matrix.ndim == 1:
            return (centred * self.matrix).T
        single = self.single
        if single is None:
            return self.matrix @ centred.T
        accurate = single.accurate is None or single.accurate
        return branch(accurate, lambda: single.times(centred), lambda: self.matrix @ centred.T)

    def __call__(self, block: Block, valid: Valid) -> Seen:
        z = once(self._whitened(block - self.centre))
        squared_norm = once(xp.sum(z * z, axis=0))
        usable = valid.ravel() & (squared_norm < 2.0**1000)
        z, squared_norm = xp.where(usable, z, 0.0), xp.where(usable, squared_norm, 0.0)
        weight = 1.0 if self.trim is None else self.trim(z, squared_norm)
        weight = xp.where(usable & (weight > 0), xp.minimum(weight, 1.0), 0.0)
        if valid.ndim == 2:
            usable = usable.reshape(valid.shape)
            weight = weight * row_shares(usable)
            squared_norm = _pooled(squared_norm, usable) if self.trim is None else squared_norm
        return Seen(z, squared_norm, once(weight))


def _shrinkage(squared_norm: Array, radius: Array) -> Array:
    """The floor keeps underflow out of the bound."""
    return xp.sqrt(1 / xp.fmax(xp.fmax(squared_norm, radius**2), 2.0**-900))


def into_unit_ball(z: Array, squared_norm: Array, radius: Array) -> Array:
    """Columns clipped to `radius` and divided by it."""
    return z * _shrinkage(squared_norm, radius)


def form_scores(form: Float[Array, "k+1 k+1"], z: Float[Array, "k rows"]) -> Float[Array, " rows"]:
    """(1, z)^T form (1, z) for each column z."""
    return form[0, 0] + xp.sum(z * (form[1:, 1:] @ z + 2 * form[1:, :1]), axis=0)


def _sliced_sums(v: Array, root: Array) -> tuple[Array, Array]:
    """The sums of root v and v v^T, both for one slightly shortened v."""
    counts = quantised(v)
    second = exact_gram(counts).astype(np.float64) * QUANTUM**2
    return counts.astype(np.float64) @ root * QUANTUM, second


def moments_sensitivity(side: int) -> Sensitivity:
    """For the `svec` of a sum of w u u^T, with u in the unit ball of this dimension."""
    size = side * (side + 1) // 2
    if side >= _WISHART_FROM:
        return Sensitivity(math.sqrt(2), WishartNoise(size), 2.0)
    return Sensitivity(math.sqrt(2), BallNoise(size), math.sqrt(2))


def pull_sensitivity(side: int) -> Sensitivity:
    """For the same sum with weights from -1 to 1."""
    return Sensitivity(2.0, moments_sensitivity(side).noise, 2.0)


def ball_sensitivity(size: int) -> Sensitivity:
    """For a sum of vectors in the unit ball."""
    return Sensitivity(2.0, BallNoise(size), 2.0)


def histograms_sensitivity(count: Any, size: int) -> Sensitivity:
    """For `count` histograms with `size` bins in all: a row leaves one bin of each for another."""
    return Sensitivity((2 * count) ** 0.5, LaplaceNoise(size), 2 * count)


def norms_sensitivity(knots: int) -> Sensitivity:
    """For one histogram."""
    return histograms_sensitivity(1, knots)


def sides_sensitivity(d: int) -> Sensitivity:
    """For d sums that each move by at most 1."""
    return Sensitivity(math.sqrt(d), CubeNoise(d), 1.0)


def _exactly_summable(weights: Array) -> Array:
    """Rounded down so that a block's sum is exact in any order, since a GPU scatters in none."""
    return xp.floor(weights * 2.0**40) * 2.0**-40


def _histograms(bins: Int[Array, "rows k"], weights: Array, width: int) -> Array:
    """Column j of `bins` says where each row falls in histogram j."""
    size = width * bins.shape[1]
    flat = xp.clip(bins, 0, width - 1) + np.arange(0, size, width, dtype=np.int32)
    if weights.dtype == bool:  # a spare bin saves copying a weight for each cell
        return histogram(once(xp.where(weights[:, None], flat, size)), None, size + 1)[:size]
    return histogram(flat, weights[:, None], size)


class Count(Statistic):
    """The number of usable rows."""

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " 1"]:
        return xp.sum(row_shares(valid))[None]

    @property
    def sensitivity(self) -> Sensitivity:
        return COUNT


class Magnitudes(Statistic):
    """For each wanted column, a histogram of its cells in a window of the floats.

    A positive float's bits, read as an integer, are its rank among the floats. The window starts at
    the rank `start` and has steps of 2^`shift` ranks, so a shift of 52 sorts cells by their binary
    exponent and a smaller one looks inside an octave. The first float of each step has a bin to
    itself, which is where round numbers fall. Bins run from the negative cells to the positive.
    With `gaps`, one more bin follows them, for the cells that are `ABSENT`.
    """

    start: Int[Array, " d"]
    shift: Int[Array, " d"]
    wanted: Bool[Array, " d"]
    gaps: bool = eqx.field(static=True, default=False)

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        bits, width = bitcast(block, np.int64), MAGNITUDE_BINS + self.gaps
        rank = bits & np.iinfo(np.int64).max
        # Unsigned shifts are the ones that a CPU does on whole vectors.
        offset, shift = bitcast(rank - self.start, np.uint64), self.shift.astype(np.uint64)
        rounded_up = offset + ((np.uint64(1) << shift) - np.uint64(1))
        half_steps = bitcast((offset >> shift) + (rounded_up >> shift), np.int64)
        half_steps = xp.clip(half_steps, 0, 2 * WINDOW_STEPS).astype(np.int32)
        outward = xp.where(rank < self.start, 1, half_steps + 2) * (rank != 0)
        bins = MAGNITUDE_BINS // 2 + xp.where(bits < 0, -outward, outward)
        bins = xp.where(block == ABSENT, MAGNITUDE_BINS, bins) if self.gaps else bins
        counts = _histograms(bins, row_shares(valid) if valid.ndim == 2 else valid, width)
        return (counts.reshape(-1, width) * self.wanted[:, None]).ravel()

    @property
    def sensitivity(self) -> Sensitivity:
        count = xp.maximum(xp.sum(self.wanted), 1.0)
        return histograms_sensitivity(count, (MAGNITUDE_BINS + self.gaps) * len(self.wanted))


class Norms(Viewed):
    """A histogram of squared norms, in which a row is shared between the two knots around it.

    The shares keep the row's mean position, so the histogram gives exactly what clipping at any
    knot would take away. The end knots take all that lies beyond them.
    """

    view: View
    knots: Float[Array, " knots"]

    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " knots"]:
        below = once(count_below(self.knots[1:-1], squared_norm))
        low, high = (xp.take(self.knots, below + side, mode="clip") for side in (0, 1))
        weight, part = _exactly_summable(weight), (squared_norm - low) / (high - low)
        upper = once(_exactly_summable(weight * xp.fmin(xp.fmax(part, 0.0), 1.0)))
        size = len(self.knots)
        return histogram(below, weight - upper, size) + histogram(below + 1, upper, size)

    @property
    def sensitivity(self) -> Sensitivity:
        return norms_sensitivity(len(self.knots))


class TailCounts(Viewed):
    """For each level, the weight of the rows whose squared norm exceeds it.

    A single entry has the sensitivity `COUNT`.
    """

    view: View
    levels: Float[Array, " levels"]

    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " levels"]:
        return xp.sum(xp.where(squared_norm > self.levels[:, None], weight, 0.0), axis=1)

    @property
    def sensitivity(self) -> Sensitivity:
        return COUNT if len(self.levels) == 1 else sides_sensitivity(len(self.levels))


class VectorSum(Viewed):
    """The total weight, then the weighted sum of z clipped to `radius` and divided by it."""

    view: View
    radius: Float[Array, ""]

    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " size"]:
        total = into_unit_ball(z, squared_norm, self.radius) @ weight
        return xp.concatenate([xp.sum(weight)[None], total])

    @property
    def sensitivity(self) -> Sensitivity:
        # The weight rides free: a row that comes or goes moves the sum by sqrt(2) at most.
        return ball_sensitivity(1 + len(self.view.matrix))

    def unpack(self, value: Float[Array, " size"]) -> tuple[Array, Array]:
        """The total weight and the sum of clipped z."""
        return value[0], value[1:] * self.radius


class Moments(Viewed):
    """The weighted sum of [[1, a u^T], [a u, u u^T]], as an `svec`.

    u is z clipped to `radius` and scaled to norm at most sqrt(1 - a^2). This is the outer product
    of (a, u), with the corner raised to 1: the corner cancels between two rows, and against a
    missing row there is room for it. `anchor`, which is a^2, trades the covariance's accuracy
    for the mean's. If `sliced`, u is rounded towards zero and its products are summed as integers.
    """

    view: View
    radius: Float[Array, ""]
    anchor: Float[Array, ""]
    sliced: bool = eqx.field(static=True, default=False)

    def for_accelerator(self) -> "Moments":
        return dataclasses.replace(self, view=self.view.for_accelerator(), sliced=True)

    def _split(self) -> tuple[Array, Array]:
        anchor = xp.fmin(xp.fmax(self.anchor, 0.0), 0.5)
        return xp.sqrt(anchor * (1 - anchor)), 1 - anchor

    def _sums(self, z: Array, squared_norm: Array, weight: Array) -> tuple[Array, Array, Array]:
        """The weighted sums of 1, u and u u^T."""
        root = once(xp.minimum(xp.sqrt(weight), 1.0))
        v = z * once(root * _shrinkage(squared_norm, self.radius))
        first, second = _sliced_sums(v, root) if self.sliced else (v @ root, gram(v))
        return xp.sum(root * root), first, second

    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " size"]:
        count, first, second = self._sums(z, squared_norm, weight)
        first_scale, second_scale = self._split()
        first = math.sqrt(2) * first_scale * first
        return xp.concatenate([count[None], first, second_scale * svec(second)])

    @property
    def sensitivity(self) -> Sensitivity:
        return moments_sensitivity(1 + len(self.view.matrix))

    @property
    def units(self) -> tuple[Array, Array]:
        """What one unit of the sum is worth in a sum of z, and in the `svec` of a sum of z z^T."""
        first_scale, second_scale = self._split()
        first = xp.where(first_scale > 0, self.radius / (math.sqrt(2) * first_scale), 0.0)
        return first, self.radius**2 / second_scale

    def unpack(self, value: Float[Array, " size"]) -> tuple[Array, Array, Array]:
        """The total weight, and the sums of clipped z and z z^T."""
        k, (first, second) = len(self.view.matrix), self.units
        return value[0], value[1 : k + 1] * first, smat(value[k + 1 :]) * second


class Pull(Viewed):
    """The weighted sum of s u u^T, as an `svec`.

    u is (1, z), clipped to the length that it has at `radius` and divided by that. s is the row's
    score under `form`, clamped to [-1, 1].
    """

    view: View
    form: Float[Array, "k+1 k+1"]
    radius: Float[Array, ""]

    @property
    def unit(self) -> Float[Array, ""]:
        """What one unit of the sum is worth in a sum of (1, z) (1, z)^T."""
        return 1 + self.radius**2

    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " size"]:
        """The sum over whitened rows."""
        signed = once(weight * xp.fmin(xp.fmax(form_scores(self.form, z), -1.0), 1.0))
        u = xp.concatenate([xp.ones_like(z[:1]), z])
        u = into_unit_ball(u, 1 + squared_norm, xp.sqrt(self.unit))
        return svec((u * signed) @ u.T)

    @property
    def sensitivity(self) -> Sensitivity:
        return pull_sensitivity(len(self.form))


class Profiles(Viewed):
    """A weighted histogram of the rows' scores under each form, flattened.

    A score falls in the bin whose number is how many of the form's `edges` it exceeds.
    """

    view: View
    forms: Float[Array, "count k+1 k+1"]
    edges: Float[Array, "count bins-1"]

    def of_scores(self, scores: Float[Array, "count rows"], weight: Array) -> Float[Array, " size"]:
        """The sum over rows with these scores."""
        bins = once(xp.stack(list(map(count_below, self.edges, scores)), axis=1))
        return _histograms(bins, _exactly_summable(weight), self.edges.shape[1] + 1)

    def of(self, z: Array, squared_norm: Array, weight: Array) -> Float[Array, " size"]:
        return self.of_scores(xp.stack([form_scores(form, z) for form in self.forms]), weight)

    @property
    def sensitivity(self) -> Sensitivity:
        return histograms_sensitivity(len(self.edges), self.edges.size + len(self.edges))
