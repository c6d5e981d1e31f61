"""The entropy programme as the private steps use it: what gets noised, and its sensitivity.

Rows here are already centred and whitened by public values. Each claim holds for every pair of
neighbouring tables and for the numbers as computed; docs/proofs/stable.md has the proofs.

Under a caller's `jit` or `vmap` the sensitivities need x64 on. With it off, a traced statistic is
narrowed to float32 as it is returned, and that rounding is not counted. The private steps add
their noise before anything is narrowed, so they need no setting.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from dpgauss_jax.data.arrays import real_array
from dpgauss_jax.once import once
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import public_number
from dpgauss_jax.sdp.entropy.blocks import Blocks, FeatureMap
from dpgauss_jax.sdp.entropy.dual import Programme, attainable_gap, product_error, summation_error
from dpgauss_jax.sdp.entropy.features import covariance_features, joint_features, mean_features
from dpgauss_jax.sdp.entropy.robust import sampling_excess
from dpgauss_jax.sdp.entropy.solver import Solution, solution_of
from dpgauss_jax.symmetric import smat

Target = Literal["mean", "covariance", "gaussian"]

TILT = 1.0
# A larger gap adds to the noise: this one adds 0.5% to the sensitivity.
TOLERANCE = 1e-2
# The radius cuts off this share of a Gaussian whose covariance is the bound times the identity.
TAIL_SHARE = 1e-4
# Room in the default bound for a centre and a whitening that are themselves estimates.
DEFAULT_HEADROOM = 1.25
# Whitened variances are raised to this, which turns absolute sensitivity into relative.
VARIANCE_FLOOR = 0.5
_SAFETY = 1 + 1e-9
_FEATURES: dict[str, FeatureMap] = {
    "mean": mean_features,
    "covariance": covariance_features,
    "gaussian": joint_features,
}


@dataclass(frozen=True)
class StableProgramme:
    """The public description of a programme over `n` rows of `d` columns.

    `target` picks the features: degree 2, degree 4, or both. `bound` is the paper's constant C,
    the largest that will be accepted; by default a little above what Gaussian rows need.
    """

    n: int
    d: int
    target: Target
    bound: float | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(size, numbers.Integral) and size >= 1 for size in (self.n, self.d)):
            raise ValueError(f"n and d must be positive integers, got {self.n!r} and {self.d!r}")
        if self.target not in _FEATURES:
            raise ValueError(f"target must be one of {tuple(_FEATURES)}, got {self.target!r}")
        if self.bound is not None:
            object.__setattr__(self, "bound", public_number("bound", self.bound))
            if not 1 < self.bound <= 1e6:
                raise ValueError(f"bound must be above 1 and at most 1e6, got {self.bound}")

    @property
    def features(self) -> FeatureMap:
        return _FEATURES[self.target]

    @property
    def width(self) -> int:
        """The number of features."""
        quadratic = self.d * (self.d + 1) // 2
        return (self.target != "covariance") * self.d + (self.target != "mean") * quadratic

    @property
    def gaussian_bound(self) -> float:
        """About the least constant that standard normal rows meet with no weight removed."""
        return 1 + sampling_excess(self.n, self.d, self.features)

    @property
    def largest_bound(self) -> float:
        return DEFAULT_HEADROOM * self.gaussian_bound if self.bound is None else self.bound

    @property
    def radius(self) -> float:
        """Rows longer than this are held at weight zero."""
        return math.sqrt(self.largest_bound * special.chdtri(self.d, TAIL_SHARE))

    @property
    def feature_bound(self) -> float:
        """No feature of a row within the radius is longer."""
        quartic = math.sqrt((self.radius**4 + self.d) / 2)
        return _SAFETY * (self.radius if self.target == "mean" else quartic)

    def tolerance(self, tilt: float = TILT) -> float:
        """The gap that the solver certifies, and is sure to reach, for any bound of at least 1."""
        return max(TOLERANCE, attainable_gap(self.n, self.width, 1.0, tilt, self.feature_bound))

    def checked(self, z: Any) -> Any:
        """`z` as an array, or an error if its shape is not the one described."""
        z = real_array("z", z)
        if z.shape != (self.n, self.d):
            raise ValueError(f"expected rows of shape {(self.n, self.d)}, got {z.shape}")
        return z

    def within_radius(self, z: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """The rows in float64, with NaN for those that get no weight."""
        z = once(self.checked(z).astype(jnp.float64))  # the row measured is the row kept
        return jnp.where(jnp.sum(z**2, axis=1, keepdims=True) <= self.radius**2, z, jnp.nan)

    def blocks(self, z: Any) -> Blocks:
        """The rows as the solver reads them, for any constant."""
        return Blocks(self.within_radius(jnp.asarray(z)), self.features, 1.0)

    def clamp(self, bound: Any) -> Any:
        """A constant to solve at, kept in the range that the proofs cover. None is the largest."""
        if bound is None:
            return self.largest_bound
        return jnp.fmin(jnp.fmax(jnp.asarray(bound, jnp.float64), 1), self.largest_bound)


def certified_solution(blocks: Blocks, programme: StableProgramme, bound: Any) -> Solution:
    """Solve without the mass constraint, for as long as it takes. Not private."""
    bound, tilt, gap = map(jnp.float64, (programme.clamp(bound), TILT, programme.tolerance()))
    return solution_of(Programme(blocks, bound, tilt, None, gap))


@in_float64
def _solution(z: Any, programme: StableProgramme, bound: ArrayLike | None) -> Solution:
    return certified_solution(programme.blocks(z), programme, bound)


def cost_in_rows(solution: Solution) -> Float[Array, ""]:
    """The optimal value in units of one row removed outright."""
    return solution.value / (1 + TILT)


def removal_cost(
    z: Float[ArrayLike, "n d"], programme: StableProgramme, bound: ArrayLike | None = None
) -> Float[Array, ""]:
    """About how many rows must go for the rest to meet `bound`. Not private until noised."""
    return cost_in_rows(_solution(z, programme, bound))


def removal_cost_sensitivity(programme: StableProgramme) -> float:
    """The most that replacing one row moves `removal_cost`."""
    return _SAFETY * (1 + programme.tolerance() / (1 + TILT))


def weighted_feature_mean(
    z: Float[ArrayLike, "n d"], programme: StableProgramme, bound: ArrayLike | None = None
) -> Float[Array, " m"]:
    """`(1/n) sum_i w_i f_i` at the certified weights. Not private until noised."""
    return _solution(z, programme, bound).feature_mean


def feature_mean_sensitivity(programme: StableProgramme, bound: float | None = None) -> float:
    """The most that replacing one row moves `weighted_feature_mean`, in the Euclidean norm."""
    n, largest = programme.n, programme.largest_bound
    capacity = n * (largest if bound is None else min(max(bound, 1), largest))
    shared_rows = math.sqrt(2 * (TILT + programme.tolerance()) * capacity)  # needs TILT >= 1
    replaced_row = 2 * min(programme.feature_bound, math.sqrt(capacity))
    return _SAFETY * ((shared_rows + replaced_row) / n + 2 * _rounding(programme))


def _rounding(programme: StableProgramme) -> float:
    """Covers the error in one feature mean, and in the two eigendecompositions that may follow."""
    relative = summation_error(programme.n) + 8 * product_error(programme.width)
    return 8 * relative * (programme.feature_bound + programme.width)


@in_float64
def floored_covariance(feature_mean: Float[Array, " m"], d: int) -> Float[Array, "d d"]:
    """`I + (1/n) sum_i w_i (z_i z_i^T - I)`, with no eigenvalue under `VARIANCE_FLOOR`."""
    quadratic = feature_mean[-(d * (d + 1) // 2) :].astype(jnp.float64)
    values, vectors = jnp.linalg.eigh(jnp.eye(d) + math.sqrt(2) * smat(quadratic))
    return (vectors * jnp.maximum(values, VARIANCE_FLOOR)) @ vectors.T


def largest_variance(programme: StableProgramme) -> float:
    """No eigenvalue of `floored_covariance` is larger: `1 + sqrt(2 C)`, and room for rounding."""
    return 2 + 2 * math.sqrt(programme.largest_bound)


def covariance_sensitivity(programme: StableProgramme, bound: float | None = None) -> float:
    """The relative sensitivity of `floored_covariance`, as Gaussian sampling needs it."""
    floor = VARIANCE_FLOOR - _rounding(programme)
    return math.sqrt(2) * feature_mean_sensitivity(programme, bound) / max(floor, 1e-300)
