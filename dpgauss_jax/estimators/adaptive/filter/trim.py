"""The regions from which rows are removed, and the Gaussian rows that would have lain there."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dpgauss_jax.backend import Array, eigh, repeat, xp
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tuning import FILTER
from dpgauss_jax.sdp.entropy.features import entropy_weights


class Trim(eqx.Module):
    """Removes rows with `low < direction @ z < high` for any band, or a squared norm off `shell`.

    `limit` is a further bound on the squared norm, chosen afresh in every round.
    """

    directions: Float[Array, "bands d"]
    low: Float[Array, " bands"]
    high: Float[Array, " bands"]
    used: Int[Array, ""]
    shell: Float[Array, "2"]
    limit: Float[Array, ""]

    @classmethod
    def empty(cls, d: int) -> "Trim":
        """Removes nothing. Wider tables have room for more clusters, so they get more bands."""
        bands = np.clip(d, *FILTER.bands)
        none, shell = np.full(bands, np.inf), np.array([-np.inf, np.inf])
        arrays = np.zeros((bands, d)), none, -none, np.array(0), shell, np.array(np.inf)
        return cls(*arrays)

    @property
    def squared_radius(self) -> Float[Array, ""]:
        """No row beyond it counts."""
        return xp.minimum(self.shell[1], self.limit)

    def __call__(self, z: Float[Array, "d rows"], squared_norm: Array) -> Float[Array, " rows"]:
        along = self.directions @ z
        depth = xp.max(xp.minimum(along - self.low[:, None], self.high[:, None] - along), axis=0)
        inside = (squared_norm >= self.shell[0]) & (squared_norm <= self.squared_radius)
        return xp.where(inside, entropy_weights(depth / FILTER.edge, 0.0), 0.0)

    def mapped(self, mean: Array, root: Array) -> "Trim":
        """The same bands in coordinates z' with z = mean + root @ z'."""
        shift = self.directions @ mean
        bands = self.directions @ root, self.low - shift, self.high - shift
        return Trim(*bands, self.used, self.shell, self.limit)

    def limited(self, limit: Array) -> "Trim":
        """The same trim with a new outer limit."""
        return dataclasses.replace(self, limit=xp.asarray(limit))

    def banded(self, direction: Array, low: Array, high: Array) -> "Trim":
        """With one more band. `used` passes the number of bands if there was no room for it."""
        free = np.arange(len(self.low)) == self.used
        directions = xp.where(free[:, None], direction, self.directions)
        ends = xp.where(free, low, self.low), xp.where(free, high, self.high)
        return Trim(directions, *ends, self.used + 1, self.shell, self.limit)

    def narrowed(self, least: Any, most: Any) -> "Trim":
        """Keeping only the squared norms that also lie between these."""
        shell = xp.stack([xp.maximum(self.shell[0], least), xp.minimum(self.shell[1], most)])
        return dataclasses.replace(self, shell=shell)

    def missing(self, z: Float[Array, "d rows"], rate: float) -> Float[Array, " rows"]:
        """For simulated good rows: how many each stands for among the removed, per row kept."""
        removed = 1 - self(z, xp.sum(z * z, axis=0))
        part = xp.minimum(xp.mean(removed), FILTER.most_refilled(rate))
        return removed / xp.maximum(xp.sum(removed), np.finfo(float).tiny) * part / (1 - part)


class Refilled(NamedTuple):
    """Moments of the good rows, and how many of them were removed for each row kept."""

    mean: Float[Array, " d"]
    second: Float[Array, "d d"]
    added: Float[Array, ""]
    steps: Int[Array, ""]


def refill(
    problem: Problem,
    trim: Trim,
    mean: Float[Array, " d"],
    second: Float[Array, "d d"],
    reference: Float[Array, "d rows"],
) -> Refilled:
    """Undo the bias of trimming, by expectation-maximisation over simulated Gaussian rows.

    Takes the moments of the kept rows, and finds the Gaussian that would leave them.
    """

    def improve(state: Refilled) -> Refilled:
        z = reference
        if problem.known_covariance is None:
            values, vectors = eigh(state.second - xp.outer(state.mean, state.mean))
            z = (vectors * xp.sqrt(xp.maximum(values, 0.0))) @ vectors.T @ z
        z = z + state.mean[:, None]
        weights = trim.missing(z, problem.outlier_rate)
        added = xp.sum(weights)
        centre = (mean + z @ weights) / (1 + added) if problem.known_mean is None else mean
        return Refilled(
            centre, (second + (z * weights) @ z.T) / (1 + added), added, state.steps + 1
        )

    start = mean, second, np.float64(0), np.int64(0)
    return repeat(lambda state: state.steps < FILTER.refill_steps, improve, Refilled(*start))
