"""The standard mechanisms, for use on a value whose sensitivity the caller has bounded.

Each is private as computed, low bits and tails included (docs/proofs/mechanisms.md). With no `key`
the randomness comes from the operating system. Each works under `jit` and `vmap`, where the members
of a batch never share noise. Noise is added to the value with NaN and infinities read as 0, so the
sensitivity must hold for that reading. A traced sensitivity that is not positive gives NaN, or a
uniform index.
"""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.additive import release
from dpgauss_jax.privacy.budget import Budget, positive_number
from dpgauss_jax.privacy.calibration import Calibration, calibrate
from dpgauss_jax.privacy.choice import choose
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.noise import BallNoise, GaussianNoise, LaplaceNoise, Noise, WishartNoise
from dpgauss_jax.privacy.randomness import Cells
from dpgauss_jax.privacy.values import (
    checked_sensitivity,
    exact_parts,
    is_integer,
    read_value,
    underflow,
)
from dpgauss_jax.symmetric import svec_layout, svec_positions, triangle


class _WishartTriangle(WishartNoise):
    """The plain upper triangle. Scaling the value as `svec` does would round it at its own size."""

    def draw(self, cells: Cells) -> Float[Array, " size"]:
        return super().draw(cells) / svec_layout(self.side)[2]

    def error(self, energy: float) -> float:
        return 1.01 * super().error(energy)  # for the division

    @property
    def norm_over_euclidean(self) -> float:
        return math.sqrt(2 * self.side)


@in_float64
def _add(
    value: Real[Array, "*shape"],
    calibration: Calibration,
    sensitivity: Float[Array, ""],
    key: PRNGKeyArray,
) -> Float[Array, "*shape"]:
    parts = exact_parts(value.ravel())
    return release(parts, calibration, sensitivity, underflow(value), key).reshape(value.shape)


@in_float64
def _add_symmetric(
    matrix: Real[Array, "m m"],
    calibration: Calibration,
    sensitivity: Float[Array, ""],
    key: PRNGKeyArray,
) -> Float[Array, "m m"]:
    high, low = exact_parts(matrix)
    # The symmetric part, still as an exact sum of two floats.
    doubled = (high + high.T, low + low.T) if is_integer(matrix) else (high, high.T)
    first, second = (part[np.triu_indices(len(matrix))] / 2 for part in doubled)
    upper = release((first, second), calibration, sensitivity, underflow(matrix), key)
    return upper[svec_positions(len(matrix))]


def _release(array: Any, law: Noise, sensitivity: Any, budget: Budget, key: Any) -> Array:
    add = _add_symmetric if isinstance(law, WishartNoise) else _add
    sensitivity, calibration = checked_sensitivity(sensitivity), calibrate(law, budget)
    return add(array, calibration, sensitivity, member_key(key, (array, sensitivity)))


def _gaussian_budget(epsilon: float, delta: float) -> Budget:
    budget = Budget(epsilon, delta)
    if budget.pure:
        raise ValueError("Gaussian noise cannot give pure DP: use delta > 0")
    return budget


def gaussian_sigma(*, sensitivity: float, epsilon: float, delta: float, size: int = 1) -> float:
    """The standard deviation that `gaussian_mechanism` adds to each of `size` entries.

    It is a little above the least that real noise would need, and grows slowly with `size`.
    """
    if operator.index(size) < 1:
        raise ValueError(f"size must be at least 1, got {size}")
    calibration = calibrate(GaussianNoise(int(size)), _gaussian_budget(epsilon, delta))
    finest = underflow(np.zeros(()))
    return calibration.deviation(positive_number("sensitivity", sensitivity), finest)


def gaussian_mechanism(
    value: ArrayLike,
    *,
    sensitivity: ArrayLike,
    epsilon: float,
    delta: float,
    key: PRNGKeyArray | None = None,
) -> Float[Array, "..."]:
    """(epsilon, delta)-DP for a Euclidean sensitivity, with noise of deviation `gaussian_sigma`."""
    array, budget = read_value("value", value), _gaussian_budget(epsilon, delta)
    return _release(array, GaussianNoise(array.size), sensitivity, budget, key)


def laplace_mechanism(
    value: ArrayLike, *, sensitivity: ArrayLike, epsilon: float, key: PRNGKeyArray | None = None
) -> Float[Array, "..."]:
    """epsilon-DP for an L1 sensitivity, with Laplace noise of scale sensitivity / epsilon."""
    array = read_value("value", value)
    return _release(array, LaplaceNoise(array.size), sensitivity, Budget(epsilon, 0), key)


def k_norm_mechanism(
    value: ArrayLike, *, sensitivity: ArrayLike, epsilon: float, key: PRNGKeyArray | None = None
) -> Float[Array, "..."]:
    """epsilon-DP for a Euclidean sensitivity: the noise's density falls with its Euclidean norm."""
    array = read_value("value", value)
    return _release(array, BallNoise(array.size), sensitivity, Budget(epsilon, 0), key)


def wishart_mechanism(
    matrix: ArrayLike, *, sensitivity: ArrayLike, epsilon: float, key: PRNGKeyArray | None = None
) -> Float[Array, "m m"]:
    """epsilon-DP for a nuclear-norm sensitivity: the symmetric part plus two-sided Wishart noise.

    The noise is (b/2)(G G^T - H H^T), with b = sensitivity / epsilon and G and H normal of shape
    (m, m + 1). One term alone would not be private. A sum of u u^T over rows with norm at most r
    has sensitivity 2 r^2.
    """
    array = read_value("matrix", matrix)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"matrix must be square, got shape {array.shape}")
    law = _WishartTriangle(triangle(len(array)))
    return _release(array, law, sensitivity, Budget(epsilon, 0), key)


@in_float64
def _choose(
    scores: Real[Array, " candidates"],
    sensitivity: Float[Array, ""],
    epsilon: Float[Array, ""],
    key: PRNGKeyArray,
) -> Int[Array, ""]:
    return choose(key, *jax.lax.stop_gradient((scores, sensitivity)), epsilon).astype(jnp.int32)


def exponential_mechanism(
    scores: ArrayLike, *, sensitivity: ArrayLike, epsilon: float, key: PRNGKeyArray | None = None
) -> Int[Array, ""]:
    """An epsilon-DP index, with chance proportional to exp(epsilon score / 2 sensitivity).

    No score may move by more than `sensitivity`. A NaN score counts as minus infinity. No index is
    less likely than e^-256 times the best.
    """
    array, sensitivity = read_value("scores", scores), checked_sensitivity(sensitivity)
    if array.ndim != 1:
        raise ValueError(f"scores must be a vector, got shape {array.shape}")
    epsilons: Any = np.asarray(Budget(epsilon, 0).epsilon)
    return _choose(array, sensitivity, epsilons, member_key(key, (array, sensitivity)))
