"""PureDPMean: average rows into buckets, then walk to the mean along privately drawn directions."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dpgauss_jax.estimators.recursive.coarse import coarse_centre, coarse_rows, start_radius
from dpgauss_jax.estimators.recursive.oracle import Answer, MeanOracle, Task
from dpgauss_jax.estimators.recursive.sos.sampler import sample_direction
from dpgauss_jax.estimators.recursive.sos.score import (
    ROUGH,
    distance_scores,
    in_units,
    score_sensitivity,
)
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.mechanisms import exponential_mechanism
from dpgauss_jax.release.status import Status

# The exact sampler's time grows exponentially; bench/sos_oracle.py measures where it gives out.
LARGEST_DIMENSION = 10

# Log odds between a score of k and one of 0. A direction has to win against a volume that grows
# with the dimension: with these a step leaves 0.4 to 0.65 of the distance.
_DIRECTION_ODDS, _DIRECTION_ODDS_PER_DIMENSION, _DISTANCE_ODDS = 25.0, 5.0, 40.0
_CONTRACTION = 0.65
# A step's length, and the distance asked of its score, as a share of the estimated distance.
_STRIDE = 0.9
_LEVEL_RATIO = 1.2
# In deviations of a bucket mean: stop here, since the mean itself seems up to 1 away.
_STOP = 1.25
# The distance found can fall short of the true one by this factor.
_UNDERESTIMATE = 1.25
# Buckets are kept small enough that at most this share of them holds an outlier.
_SPOILT_BUCKETS = 0.1
_MOST_SPOILT = 0.25
# With fewer buckets a dimension, their spread strays too far from its bound.
_LEAST_BUCKETS_PER_DIMENSION = 60
# Where a bucket with no usable mean is put. It then counts as an outlier.
_FAR = 1e100


class Walk(NamedTuple):
    """The public plan of the fine stage."""

    buckets: int
    bucket_rows: int
    steps: int
    levels: tuple[float, ...]
    direction_sharpness: float
    distance_epsilon: float

    @property
    def epsilon(self) -> float:
        """What the walk costs if it takes every step."""
        direction = 2 * self.direction_sharpness * score_sensitivity(self.buckets)
        return self.steps * direction + (self.steps + 1) * self.distance_epsilon


class SumOfSquaresOracle(MeanOracle):
    """The oracle that the paper calls for (Hopkins, Kamath, Majid), for up to 10 dimensions.

    Its error is about sqrt(d / (n epsilon)) + sqrt(outlier_rate), with large constants.
    """

    def check_dimension(self, dimension: int) -> None:
        if dimension > LARGEST_DIMENSION:
            raise ValueError(
                f"SumOfSquaresOracle handles means of up to {LARGEST_DIMENSION} entries (a d x d "
                f"covariance has d (d + 1) / 2), but this needs {dimension}: exact sampling would "
                "take too long. Use ClippedOracle, which handles any dimension."
            )

    def mean_error(self, task: Task) -> float:
        walk = plan_walk(task)
        return math.inf if walk is None else _UNDERESTIMATE * walk.levels[0]

    def mean(self, key: PRNGKeyArray, rows: Float[Array, "n d"], task: Task) -> Answer:
        walk, first = plan_walk(task), coarse_rows(task)
        assert walk is not None
        coarse_key, fine_key = jax.random.split(key)
        centre = coarse_centre(coarse_key, rows[:first], task)
        means = bucket_means(rows[first:] - centre, walk.buckets, walk.bucket_rows)
        offset, arrived = walk_to_mean(fine_key, means, walk)
        code = jnp.where(arrived, Status.OK, Status.BOUNDS_BROKEN).astype(jnp.int32)
        return Answer(centre + offset, code, jnp.asarray(self.mean_error(task)))


def plan_walk(task: Task) -> Walk | None:
    """The fewest buckets that pay for enough steps; None if the rows cannot fill them."""
    rows, start = task.n - coarse_rows(task), start_radius(task)
    odds = _DIRECTION_ODDS + _DIRECTION_ODDS_PER_DIMENSION * task.d
    strength = Budget(task.epsilon, 0).strength
    for steps in range(2, 200):
        # One score's sensitivity is a little over 1, which the last factor more than covers.
        cost = 2 * (steps * odds + (steps + 1) * _DISTANCE_ODDS) * (1 + ROUGH)
        buckets = max(math.ceil(cost / strength), _LEAST_BUCKETS_PER_DIMENSION * task.d)
        size = rows // buckets
        if task.outlier_rate > 0:
            size = min(size, max(1, int(_SPOILT_BUCKETS / task.outlier_rate)))
        spoilt = size * task.outlier_rate
        if size < 1 or spoilt > _MOST_SPOILT:
            return None
        stop = _STOP / math.sqrt(size * (1 - 2 * spoilt))
        if start * _CONTRACTION ** (steps - 2) <= stop:
            count = 2 + math.ceil(math.log(max(start / stop, 1), _LEVEL_RATIO))
            levels = tuple(stop * _LEVEL_RATIO ** np.arange(count))
            distance_epsilon = 2 * _DISTANCE_ODDS * (1 + ROUGH) / buckets
            walk = Walk(buckets, size, steps, levels, odds / buckets, distance_epsilon)
            return walk if walk.epsilon <= strength else None
    return None


def bucket_means(rows: Float[Array, "n d"], buckets: int, size: int) -> Float[Array, "k d"]:
    """The means of the usable rows of consecutive runs, so that a row touches one bucket."""
    runs = rows[: buckets * size].reshape(buckets, size, -1)
    usable = jnp.isfinite(runs).all(axis=2, keepdims=True)
    means = jnp.where(usable, runs, 0).sum(axis=1) / usable.sum(axis=1)
    return jnp.where((jnp.abs(means) < _FAR).all(axis=1, keepdims=True), means, _FAR)


def choose_level(key: PRNGKeyArray, points: Float[Array, "k d"], walk: Walk) -> Int[Array, ""]:
    """Privately, the first level at which the score falls to k / 2. Level 0 means stop."""
    excess = distance_scores(points, np.array(walk.levels)) - len(points) / 2
    too_low, too_high = jnp.append(excess, 0), jnp.append(0, -excess)
    misfit = jnp.maximum(jnp.maximum(too_low, too_high), 0)
    sensitivity = score_sensitivity(len(points), ROUGH)
    return exponential_mechanism(
        -misfit, sensitivity=sensitivity, epsilon=walk.distance_epsilon, key=key
    )


def walk_to_mean(
    key: PRNGKeyArray, means: Float[Array, "k d"], walk: Walk
) -> tuple[Float[Array, " d"], Array]:
    """Where the walk from the origin ends, and whether it ended because it had arrived."""
    State = tuple[Int[Array, ""], Float[Array, " d"], Array]
    # Level j > 0 stands for the distances between levels j - 1 and j.
    strides = _STRIDE * walk.levels[0] * _LEVEL_RATIO ** (jnp.arange(len(walk.levels) + 1) - 0.5)

    def visit(state: State) -> State:
        step, centre, _ = state
        distance_key, direction_key = jax.random.split(jax.random.fold_in(key, step))
        level = choose_level(distance_key, means - centre, walk)

        def move() -> Float[Array, " d"]:
            z = in_units(means - centre, strides[level])
            v = sample_direction(direction_key, z, walk.direction_sharpness)
            return centre + strides[level] * v

        going = (level > 0) & (step < walk.steps)
        return step + 1, jax.lax.cond(going, move, lambda: centre), level == 0

    start = (jnp.array(0), jnp.zeros(means.shape[1]), jnp.array(False))
    _, centre, arrived = jax.lax.while_loop(lambda s: ~s[2] & (s[0] <= walk.steps), visit, start)
    return centre, arrived
