"""Simulated Gaussian rows, which stand in for the good rows that the cuts remove."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from dpgauss_jax.backend import Array, choose, eigh, repeat, to_host, xp
from dpgauss_jax.estimators.adaptive.frame import Matrix, Vector, from_spectrum
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tuning import FILTER
from dpgauss_jax.estimators.parts.trim import Trim

Reference = Float[Array, "d simulated"]


def simulate(n: int, d: int, seed: UInt32[Array, "2"]) -> Reference:
    """Standard Gaussian rows for a table of this shape. They need not be secret."""
    count = np.clip(n // FILTER.rows_per_simulated, *FILTER.simulated_rows)
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    shape = d, 2 ** round(math.log2(count))
    return to_host(jax.random.normal(key, shape, np.float32)).astype(np.float64)


def random_block(reference: Reference, number: Int[Array, ""]) -> Float[Array, "d d+1"]:
    """Standard normals, other ones for each number."""
    width = len(reference) + 1
    return xp.take(reference, (number * width + np.arange(width)) % reference.shape[1], 1)


def missing(trim: Trim, z: Reference, rate: float) -> Float[Array, " simulated"]:
    """For simulated good rows: how many each stands for among the removed, per row kept."""
    removed = 1 - trim(z, xp.sum(z * z, axis=0))
    part = xp.minimum(xp.mean(removed), FILTER.most_refilled(rate))
    return removed / xp.maximum(xp.sum(removed), np.finfo(float).tiny) * part / (1 - part)


class Refilled(NamedTuple):
    """Moments of the good rows, and how many of them were removed for each row kept."""

    mean: Vector
    second: Matrix
    added: Float[Array, ""]


def refill(
    problem: Problem, trim: Trim, mean: Vector, second: Matrix, reference: Reference
) -> Refilled:
    """Undo the bias of trimming, by expectation-maximisation over simulated Gaussian rows.

    Takes the moments of the kept rows, and finds the Gaussian that would leave them. Each step
    reflects the simulated rows anew, so the average of the later steps has less of their error.
    """
    State = tuple[Array, Refilled, Refilled]

    def improve(state: State) -> State:
        steps, guess, average = state
        values, vectors = eigh(random_block(reference, steps)[:, 1:])
        root = from_spectrum(xp.sign(values), vectors)
        if problem.known_covariance is None:
            values, vectors = eigh(guess.second - xp.outer(guess.mean, guess.mean))
            root = from_spectrum(xp.sqrt(xp.maximum(values, 0.0)), vectors) @ root
        z = root @ reference + guess.mean[:, None]
        weights = missing(trim, z, problem.outlier_rate)
        added = xp.sum(weights)
        centre = (mean + z @ weights) / (1 + added) if problem.known_mean is None else mean
        guess = Refilled(centre, (second + (z * weights) @ z.T) / (1 + added), added)
        gain = 1 / xp.maximum(steps + 1 - _settling(guess), 1)
        return steps + 1, guess, jax.tree.map(lambda a, b: a + gain * (b - a), average, guess)

    # Cuts are made in a white frame, which is then a better first guess than what they leave.
    moments = choose(trim.used > 0, (0 * mean, np.eye(problem.d)), (mean, second))
    first = Refilled(*moments, np.float64(0))
    start = np.int64(0), first, first
    return repeat(lambda state: state[0] < 3 * _settling(state[1]), improve, start)[2]


def _settling(guess: Refilled) -> Float[Array, ""]:
    """How many steps it takes to forget the first guess."""
    return xp.fmin(xp.floor(1 + FILTER.refill_steps * guess.added), FILTER.most_refill_steps)
