"""The constraint systems of Alabi, Kothari, Tankala, Venkat and Zhang, for small tables.

Both ask for a table X' that agrees with the input Y on the kept rows and is well behaved. Three
changes of variable leave the relaxations as they are and make them smaller or better scaled:
w is 0 or 1, not 0 or 1/n; X'_i is w_i Y_i + z_i, so that w_i (X'_i - Y_i) = 0 reads w_i z_i = 0
and shrinks the basis whatever the data; and Y is centred and scaled first.
"""

import math
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dpgauss_jax.precision import in_float64
from dpgauss_jax.relaxations.moments.basis import cumulative_counts
from dpgauss_jax.relaxations.moments.builder import (
    REMEDY,
    Outline,
    check_degree,
    estimate_size,
    product_outlines,
    relax,
)
from dpgauss_jax.relaxations.moments.polynomial import parameters, variables
from dpgauss_jax.relaxations.moments.relaxation import Relaxation
from dpgauss_jax.relaxations.moments.weights import WeightSystem, checked_rows, checked_settings
from dpgauss_jax.symmetric import svec_layout, triangle

# Nearly all rows are within this many median deviations, which keeps high moments near 1.
_SCALE_PER_DEVIATION = 3.0


class ReplacementSystem(WeightSystem):
    """A `WeightSystem` that also has variables for the repaired table."""

    @property
    def x(self) -> np.ndarray:
        """The paper's X', an (n, d) array of polynomials in the units of the input."""
        n, d = self.shape
        return parameters("centre", d) + parameters("scale", d) * _repaired(n, d)


def _repaired(n: int, d: int) -> Any:
    return variables("w", n)[:, None] * parameters("rows", n, d) + variables("z", n, d)


def _relax(n: int, d: int, degree: int, matrix: Any) -> Relaxation:
    w, z = variables("w", n), variables("z", n, d)
    return relax(
        degree=degree,
        equalities=[w**2 - w, w[:, None] * z],
        inequalities=[w.sum() - parameters("kept")],
        matrix_inequalities=[matrix],
        products=True,
        max_bytes=math.inf,  # `_require_fit` has decided
    )


@lru_cache(maxsize=8)
def _mean_relaxation(n: int, d: int, degree: int) -> Relaxation:
    x = _repaired(n, d)
    mean = x.sum(axis=0) / n
    return _relax(n, d, degree, np.eye(d) - (x.T @ x / n - np.outer(mean, mean)))


@lru_cache(maxsize=8)
def _covariance_relaxation(n: int, d: int, degree: int) -> Relaxation:
    x = _repaired(n, d)
    centred = x - x.sum(axis=0) / n
    sigma = centred.T @ centred / n
    a, b, factors = svec_layout(d)
    features = (centred[:, a] * centred[:, b] - sigma[a, b]) * factors
    # tr(Sigma Q Sigma Q), which is |Pi Q Pi|^2, as a quadratic form in svec(Q).
    norm = sigma[np.ix_(a, a)] * sigma[np.ix_(b, b)] + sigma[np.ix_(a, b)] * sigma[np.ix_(b, a)]
    norm = norm * (np.outer(factors, factors) / 2)
    return _relax(n, d, degree, parameters("bound") * norm - features.T @ features / n)


def _require_fit(n: int, d: int, degree: int, matrix: Outline, max_bytes: float | None) -> None:
    """Refuse from n and d alone: for a large table even the polynomials would not fit."""
    # One row contributes w or a monomial in its z. Its series is raised to the n by squaring.
    row = [math.comb(d + k - 1, k) + (k == 1) for k in range(degree + 1)]
    groups = []
    for bit in reversed(f"{n:b}"):
        groups += [row] * int(bit)
        row = [sum(row[j] * row[k - j] for j in range(k + 1)) for k in range(degree + 1)]
    outlines = product_outlines([Outline(1, 1, n + 1), matrix], degree)
    estimate_size(cumulative_counts(groups, degree), outlines).require_fit(max_bytes, REMEDY)


@in_float64
def _standardised(rows: Array, bound: Array, outlier_rate: Array, scale_free: bool) -> Any:
    rows, bound = rows.astype(jnp.float64), bound.astype(jnp.float64)
    centre = jnp.median(rows, axis=0)
    scale = jnp.full_like(centre, jnp.sqrt(bound))
    if scale_free:
        # Scaled by a far outlier, the other rows would meet any bound to within the tolerance.
        distances = jnp.abs(rows - centre)
        spread = jnp.nanmedian(jnp.where(distances > 0, distances, jnp.nan), axis=0)
        scale = jnp.where(spread > 0, _SCALE_PER_DEVIATION * spread, 1.0)
    return {
        "rows": (rows - centre) / scale,
        "centre": centre,
        "scale": scale,
        "bound": bound,
        "kept": len(rows) * (1 - outlier_rate.astype(jnp.float64)),
    }


def mean_system(
    rows: Float[Array, "n d"],
    *,
    bound: ArrayLike,
    outlier_rate: ArrayLike,
    degree: int = 4,
    max_bytes: float | None = None,
) -> ReplacementSystem:
    """The paper's system for the mean. Not private.

    Keep at least `(1 - outlier_rate) n` rows and replace the others, so that the covariance of
    the repaired table is at most `bound` times the identity. Degree 2 would constrain nothing.
    """
    check_degree(degree, least=4)
    rows, settings = checked_rows(rows), checked_settings(bound, outlier_rate)
    n, d = rows.shape
    _require_fit(n, d, degree, Outline(d, 2, (2 * n) ** 2 // (2 if d == 1 else 1)), max_bytes)
    values = _standardised(rows, *settings, scale_free=False)
    return ReplacementSystem(_mean_relaxation(n, d, degree), (n, d), values)


def covariance_system(
    rows: Float[Array, "n d"],
    *,
    bound: ArrayLike,
    outlier_rate: ArrayLike,
    degree: int = 6,
    max_bytes: float | None = None,
) -> ReplacementSystem:
    """The paper's system for the covariance. Not private.

    Keep at least `(1 - outlier_rate) n` rows and replace the others, so that over the centred
    repaired table, with covariance S, the variance of `x @ Q @ x` is at most
    `bound * tr(S Q S Q)` for every symmetric Q. A Gaussian has `bound=2`. The paper prints this
    constraint without its square and its centring; this is its definition of hypercontractivity.
    """
    check_degree(degree, least=4)
    rows, settings = checked_rows(rows), checked_settings(bound, outlier_rate)
    n, d = rows.shape
    terms = 2 * math.comb(2 * n + 3, 4) if d == 1 else 2 * triangle(2 * n) ** 2
    _require_fit(n, d, degree, Outline(triangle(d), 4, terms), max_bytes)
    values = _standardised(rows, *settings, scale_free=True)
    return ReplacementSystem(_covariance_relaxation(n, d, degree), (n, d), values)
