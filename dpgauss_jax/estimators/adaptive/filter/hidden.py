"""How large a bias could have escaped the searches. No row is in reach."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tuning import FILTER

_DISTANCES = np.geomspace(1, 1e3, 400)


class Hidden(NamedTuple):
    """The fields of `Protection` with these names."""

    visible_from: Float[Array, ""]
    mean_bias: Float[Array, ""]
    covariance_bias: Float[Array, ""]


def hidden_bias(problem: Problem, excess: Array, radius: Array) -> Hidden:
    """The worst that fits within `radius` and raises no feature's second moment by over `excess`.

    That is a pair of slabs on either side of the mean, since the variance that they add along one
    direction makes the most room for their own fourth moment.
    """
    rate = problem.outlier_rate
    added = rate * (_DISTANCES**2 - 1)
    if problem.known_covariance is None:
        width = 1 + added
        raised = ((rate * _DISTANCES**4 + 3 * (1 - rate)) / width**2 - 3) / 2
    else:
        width, raised = np.ones_like(added), added

    def nearest(seen: Array) -> Array:
        return xp.min(xp.where(seen, _DISTANCES, np.inf))

    reach = nearest((raised > excess) | (radius**2 * width < _DISTANCES**2))
    shift = FILTER.replacing * rate * reach
    return Hidden(
        nearest(raised > excess),
        shift if problem.known_mean is None else np.float64(0),
        shift * reach if problem.known_covariance is None else np.float64(0),
    )
