"""The Gaussian sampling mechanism: release a covariance by drawing k samples from it.

Its sensitivity is relative: for the covariances S and T of any two neighbours,
`|S^(1/2) T^(-1) S^(1/2) - I|_F <= sensitivity`. So the noise follows the shape of the matrix, and
no bound on its condition number is needed. docs/proofs/stable.md has the accounting.

That accounting is for exact real draws. Only `sample_on_grid`, which needs a public bound on the
matrix, is proved private as computed in floating point. NaN and infinite entries are read as 0.
"""

import math
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dpgauss_jax.once import once
from dpgauss_jax.precision import in_float64, is_traced
from dpgauss_jax.privacy.budget import Budget, positive_number
from dpgauss_jax.privacy.grid import perturb
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.noise import Noise
from dpgauss_jax.privacy.randomness import NORMAL_ERROR, Cells, draw_cells, normal, normal_from
from dpgauss_jax.privacy.truncated_laplace import approximate_budget
from dpgauss_jax.privacy.values import exact_parts, read_value

# With more samples the noise would approach rounding error. Fewer are always private.
MAX_SAMPLES = 2**40
# Every order of the moment generating function gives a valid bound, so a grid loses only tightness.
_ORDERS = 1 / (1 + np.exp(-np.linspace(-30, 12, 4000)))
_SAFETY = 1 + 1e-9
# A root of a float64 matrix is good to 26 bits in its thinnest directions, so these lose nothing.
_FACTOR_BITS = 30
# Samples are drawn this many at a time, which bounds both memory and the error of their sum.
_BLOCK_SAMPLES = 4096
_UNIT_ROUNDOFF = 2.0**-53


def _log_remainder(x: Any) -> Any:
    """An upper bound on `-ln(1 - x) - x`, which would cancel for small x."""
    return np.where(x < 1e-4, x**2 / (2 * (1 - x)), -np.log1p(-x) - x) * _SAFETY


def _log_delta_terms(sensitivity: float, epsilon: float) -> tuple[Any, Any]:
    """For each order, `ln delta <= k * per_sample - allowance`."""
    s = _ORDERS / sensitivity
    per_sample = (s * _log_remainder(sensitivity) + _log_remainder(_ORDERS)) / 2
    allowance = s * epsilon + s * np.log1p(1 / s) + np.log1p(s)
    return per_sample, allowance / _SAFETY


def gaussian_sampling_delta(k: int, *, sensitivity: float, epsilon: float) -> float:
    """A delta for which releasing `k` samples is (epsilon, delta)-DP."""
    k, epsilon = _checked_count(k), positive_number("epsilon", epsilon)
    if positive_number("sensitivity", sensitivity) >= 1:
        return 1.0
    per_sample, allowance = _log_delta_terms(sensitivity, epsilon)
    return math.exp(min(0.0, np.min(k * per_sample - allowance)))


def gaussian_sampling_count(
    *,
    sensitivity: float,
    epsilon: float,
    delta: float,
    accounting: Literal["tight", "paper"] = "tight",
) -> int:
    """The most samples that (epsilon, delta)-DP allows. It can be zero.

    `"paper"` is `epsilon^2 / (8 sensitivity^2 ln(1 / delta))`, and zero outside the range of that
    theorem. `"tight"` bounds the privacy loss's moment generating function, for any epsilon.
    """
    budget = approximate_budget(epsilon, delta, "Gaussian sampling")
    sensitivity, log_delta = positive_number("sensitivity", sensitivity), math.log(budget.delta)
    if accounting not in ("tight", "paper"):
        raise ValueError(f"accounting must be 'tight' or 'paper', got {accounting!r}")
    if sensitivity >= 1:
        return 0
    # A smaller sensitivity could underflow, and is covered by this one.
    sensitivity = max(sensitivity, 1e-100)
    if accounting == "paper":
        if budget.epsilon > 1:
            raise ValueError("the paper's count needs epsilon <= 1: use accounting='tight'")
        count = (budget.epsilon / sensitivity) ** 2 / (-8 * log_delta)
        # The theorem's proof also needs the mean loss, k sensitivity^2 / 2, under epsilon / 2.
        count = min(count, budget.epsilon / sensitivity**2)
        count *= sensitivity <= budget.epsilon / (-8 * log_delta)
    else:
        per_sample, allowance = _log_delta_terms(sensitivity, min(budget.epsilon, 1e12))
        count = np.max((allowance + log_delta) / per_sample)
    return int(min(max(count, 0), MAX_SAMPLES))


def _checked_count(k: Any) -> int:
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 1:
        raise ValueError(
            f"k must be a whole number of at least 1, got {k!r}. If gaussian_sampling_count gave "
            "0, the sensitivity is too large for the budget: use more rows or a larger epsilon"
        )
    return int(k)


def _checked_matrices(covariance: Any) -> Any:
    array = read_value("covariance", covariance)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"covariance must be of shape (..., d, d), got shape {array.shape}")
    return array


def _root(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """A square root that keeps its relative accuracy when columns differ in scale."""
    covariance = jnp.add(*exact_parts(covariance))
    scales = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None]
    safe = jnp.where(scales > 0, scales, 1)
    values, vectors = jnp.linalg.eigh(covariance / (safe * safe.mT))
    return scales * vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]


def gaussian_sampling_mechanism(
    covariance: Float[ArrayLike, "*batch d d"], k: ArrayLike, *, key: PRNGKeyArray | None = None
) -> Float[Array, "*batch d d"]:
    """The second moment of `k` draws from N(0, `covariance`), in O(d^3) time whatever `k` is.

    Take `k` from `gaussian_sampling_count`. It may be traced. Each matrix of a batch gets its own
    draws. The matrix is private, so it is not checked: it must be positive semidefinite.

    Floating point is not covered by a proof. The result's triangular factor is rounded to 30 bits,
    which removes the low bits that would tell neighbours apart. But the gamma sampler's error has
    no proved bound, nor has the root's for a nearly singular matrix.
    """
    array = _checked_matrices(covariance)
    if is_traced(k):
        count: Any = k
    else:
        count = np.asarray(float(_checked_count(np.asarray(k)[()])))
    return _bartlett(array, count, member_key(key, (array, count)))


@in_float64
def _bartlett(covariance: Array, k: Array, key: Array) -> Array:
    # The triangular factor of a d x k normal matrix has independent entries, and only k columns.
    column, k = jnp.arange(covariance.shape[-1]), jnp.floor(k.astype(jnp.float64))
    below, along = jax.random.split(key)
    squares = jax.random.chisquare(along, jnp.maximum(k - column, 1), covariance.shape[:-1])
    triangle = jnp.tril(normal(below, covariance.shape), -1)
    triangle += jnp.sqrt(squares)[..., None] * jnp.eye(len(column))
    factor = _root(covariance) @ jnp.where(column < k, triangle, 0)
    factor = _coarse_triangle(factor / jnp.sqrt(k))
    moment = factor @ factor.mT
    return (moment + moment.mT) / 2


def _coarse_triangle(factor: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The triangular factor of the same product, rounded. Unlike the product, it stays a root."""
    triangle = jnp.linalg.qr(factor.mT, mode="r").mT
    _, octave = jnp.frexp(jnp.max(jnp.abs(triangle), axis=-1, keepdims=True))
    power = (octave.astype(jnp.int64) + 1023 - _FACTOR_BITS) << 52
    step = jax.lax.bitcast_convert_type(power, jnp.float64)
    return jnp.round(triangle / step) * step


def gaussian_samples(
    covariance: Float[ArrayLike, "*batch d d"], k: int, *, key: PRNGKeyArray | None = None
) -> Float[Array, "*batch k d"]:
    """The `k` draws themselves, which in exact arithmetic are as private as their second moment.

    Floating point is not covered by a proof. Each entry is rounded to 30 bits, which removes the
    low bits that would tell neighbours apart, but not in an entry that is very near 0.
    """
    array = _checked_matrices(covariance)
    return _samples(array, _checked_count(k), member_key(key, array))


@in_float64
def _samples(covariance: Array, k: int, key: Array) -> Array:
    *batch, _, d = covariance.shape
    samples = normal(key, (*batch, k, d)) @ _root(covariance).mT
    return jax.lax.reduce_precision(samples, exponent_bits=11, mantissa_bits=_FACTOR_BITS - 1)


def grid_sampling_count(sensitivity: float, budget: Budget) -> int:
    """The most samples for `sample_on_grid`, which sets part of the budget aside for rounding."""
    reserve = budget.rounding_epsilon
    return gaussian_sampling_count(
        sensitivity=sensitivity,
        epsilon=budget.epsilon - reserve,
        delta=budget.delta * (1 - reserve),
    )


@in_float64
def sample_on_grid(
    covariance: Float[Array, "d d"], k: ArrayLike, largest: float, budget: Budget, key: PRNGKeyArray
) -> Float[Array, "d d"]:
    """Gaussian sampling that meets `budget` as computed, low bits included, in O(k d^2) time.

    `k` is at most `grid_sampling_count`, and `largest` is a public bound on the eigenvalues. The
    sensitivity must allow for the rounding in one eigendecomposition (docs/proofs/stable.md).
    """
    d, k = len(covariance), jnp.asarray(k).astype(jnp.int64)
    rows, columns = np.triu_indices(d)
    samples, blur = jax.random.split(member_key(key, (covariance, k)))
    root = once(_root(covariance))
    moment = _second_moment(root, k, samples)[rows, columns]
    step = _grid_step(d, largest)
    steps = perturb(
        jnp.round(moment / step).astype(jnp.int64),
        _AlreadyAdded(len(rows)),
        _moment_error(d, k, largest) / step,
        budget.rounding_epsilon / 2,
        blur,
    )
    upper = jnp.zeros((d, d)).at[rows, columns].set(steps * step)
    return upper + jnp.triu(upper, 1).T


class _AlreadyAdded(Noise):
    """Has `perturb` blur a total that holds its noise. The scale is then the total's L1 error."""

    @property
    def cells(self) -> int:
        return 0

    def draw(self, cells: Cells) -> Float[Array, " size"]:
        return jnp.zeros(self.size)

    def error(self, energy: float) -> float:
        return 1.0

    @property
    def deviation(self) -> float:
        return 0.0


def _second_moment(root: Float[Array, "d d"], k: Array, key: Array) -> Float[Array, "d d"]:
    """Draws every sample, because a sum of squares has a provable error and a gamma sampler not."""
    d = len(root)

    def add(block: Array, total: Array) -> Array:
        # With an even number of rows, both normals of a Box-Muller pair fall in one sample.
        cells = draw_cells(key, (d + d % 2) * _BLOCK_SAMPLES, block)
        normals = normal_from(cells).reshape(-1, _BLOCK_SAMPLES)[:d]
        normals = jnp.where(block * _BLOCK_SAMPLES + jnp.arange(_BLOCK_SAMPLES) < k, normals, 0)
        return total + normals @ normals.T

    total = jax.lax.fori_loop(jnp.int64(0), -(-k // _BLOCK_SAMPLES), add, jnp.zeros((d, d)))
    return root @ total @ root.T / k


def _energy_per_sample(d: int, k: Any) -> Any:
    """The normals' squares exceed `k` times this too seldom to matter, as in `grid`."""
    return 2 * (d + 1) + 3 * (45 * (d * (d + 1) // 2) + 125) / k


def _grid_step(d: int, largest: float) -> float:
    """Keeps every entry of a typical second moment within 2^60 steps, whatever `k` is."""
    return 2.0 ** (math.ceil(math.log2(largest * _energy_per_sample(d, 1))) - 60)


def _moment_error(d: int, k: Any, largest: float) -> Any:
    """The most that the upper triangle of a typical `_second_moment` is off, in L1."""
    terms = jnp.minimum(k, _BLOCK_SAMPLES) + k / _BLOCK_SAMPLES + 2 * d**2 + 16
    relative = 3 * NORMAL_ERROR + terms * _UNIT_ROUNDOFF
    return 2 * math.sqrt(d * (d + 1) / 2) * largest * _energy_per_sample(d, k) * relative
