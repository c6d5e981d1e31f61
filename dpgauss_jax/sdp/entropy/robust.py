"""Outlier-robust mean and covariance from the entropy programme. These are not private."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dpgauss_jax.precision import in_float64, is_traced
from dpgauss_jax.sdp.entropy.blocks import FeatureMap
from dpgauss_jax.sdp.entropy.features import covariance_features, joint_features, mean_features
from dpgauss_jax.sdp.entropy.solver import solve

MAX_OUTLIER_RATE = 0.25
MAX_ROUNDS = 40
# After this many rounds the bound may only rise, so that it cannot cycle.
FREE_ROUNDS = 10
MAX_DOUBLINGS = 20
# A round that moves the estimate by less than this, in its own units, is the last.
SETTLED = 2e-3
# Outliers that hide in a tail take about their own mass of good rows with them.
REMOVED_PER_OUTLIER = 2
# Rows are pulled in to this many times their typical length: it keeps the features bounded.
CLIP_FACTOR = 30
# Directions with less than this share of the largest variance are rounding error.
RANK_FLOOR = 1e-14
MAD_TO_DEVIATION = 1.4826


class RobustEstimate(eqx.Module):
    """A weighted mean and covariance, with the weights and the constant `C` that they meet.

    `ok` says that the rounds settled, with no more weight removed than the outlier rate explains.
    A `bound` far above 1 says that the rows kept are still far from Gaussian.
    """

    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    weights: Float[Array, " n"]
    bound: Float[Array, ""]
    ok: Bool[Array, ""]


def sampling_excess(n: int, d: int, features: FeatureMap) -> float:
    """About how far above 1 chance alone puts the features' second moment for Gaussian rows."""
    m = jax.eval_shape(features, jax.ShapeDtypeStruct((d,), jnp.float32)).shape[0]
    # Squares of degree-4 features have much heavier tails than those of normal variables.
    spread = math.sqrt((m if features is mean_features else 3 * (m + 4 * d)) / n)
    return spread * (2 + spread)


def robust_mean(
    x: Float[ArrayLike, "n d"], outlier_rate: float, covariance: ArrayLike | None = None
) -> RobustEstimate:
    """The mean of rows whose covariance is known (by default the identity), despite outliers.

    It uses the degree-2 programme. `outlier_rate` is an upper bound on the share of bad rows.
    """
    x = _checked(x, outlier_rate)
    d = x.shape[1]
    known = _known("covariance", np.eye(d) if covariance is None else covariance, (d, d))
    if not is_traced(known) and not (
        np.allclose(known, known.T) and np.linalg.eigvalsh(known)[0] > 0
    ):
        raise ValueError("`covariance` must be symmetric and positive definite.")
    return _estimate(x, float(outlier_rate), mean_features, None, known)


def robust_covariance(
    x: Float[ArrayLike, "n d"], outlier_rate: float, mean: ArrayLike | None = None
) -> RobustEstimate:
    """The covariance, and the mean unless it is given, despite outliers.

    It uses the degree-4 programme, so it needs many more than `d^2` rows.
    """
    x = _checked(x, outlier_rate)
    if mean is None:
        return _estimate(x, float(outlier_rate), joint_features, None, None)
    known = _known("mean", mean, x.shape[1:])
    return _estimate(x, float(outlier_rate), covariance_features, known, None)


def _checked(x: Any, outlier_rate: float) -> Any:
    x = x if eqx.is_array(x) else np.asarray(x)
    if x.ndim != 2 or 0 in x.shape or np.iscomplexobj(x):
        raise ValueError(f"`x` must be a real, non-empty n x d array, not {x.dtype}{x.shape}.")
    if not 0 <= outlier_rate <= MAX_OUTLIER_RATE:
        raise ValueError(f"`outlier_rate` must be in [0, {MAX_OUTLIER_RATE}], not {outlier_rate}.")
    return x


def _known(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    value = value if is_traced(value) else np.asarray(value, float)
    if value.shape != shape:
        raise ValueError(f"`{name}` must have shape {shape}, not {value.shape}.")
    if not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"`{name}` must be finite.")
    return value


class _Round(NamedTuple):
    """An estimate in standardised columns."""

    mean: Array
    covariance: Array
    weights: Array
    doublings: Array
    fits: Array
    change: Array
    number: Array


def _column_scales(centred: Float[Array, "n d"]) -> Float[Array, " d"]:
    distances = jnp.abs(centred)
    scales = MAD_TO_DEVIATION * jnp.nanmedian(jnp.where(distances > 0, distances, jnp.nan), axis=0)
    return jnp.where(scales > 0, scales, 1)


@in_float64
def _estimate(
    x: Any, rate: float, features: FeatureMap, mean: Array | None, covariance: Array | None
) -> RobustEstimate:
    n, d = x.shape
    complete = jnp.isfinite(x).all(axis=1, keepdims=True)
    x = jnp.where(complete, x.astype(jnp.float64), jnp.nan)
    origin = jnp.nanmedian(x, axis=0) if mean is None else mean.astype(jnp.float64)
    if covariance is None:
        scales, first = _column_scales(x - origin), jnp.eye(d)
    else:
        scales = jnp.sqrt(jnp.diag(covariance).astype(jnp.float64))
        first = covariance / jnp.outer(scales, scales)
    x = (x - origin) / scales
    excess, radius = sampling_excess(n, d, features), CLIP_FACTOR * math.sqrt(d)
    allowed = REMOVED_PER_OUTLIER * rate * complete.sum() + (~complete).sum() + 1

    def one_round(last: _Round) -> _Round:
        values, vectors = jnp.linalg.eigh(last.covariance)
        deviations = jnp.sqrt(jnp.maximum(values, RANK_FLOOR * jnp.maximum(values[-1], RANK_FLOOR)))
        z = (x - last.mean) @ (vectors / deviations)
        z *= jnp.minimum(1, radius / jnp.linalg.norm(z, axis=1, keepdims=True))

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            doublings = state[0] + 1
            bound = (1 + excess * 2.0**doublings) * jnp.maximum(complete.sum(), 1) / n
            solution = solve(z, bound, features=features, throw=False)
            return (
                doublings,
                solution.weights,
                solution.ok & (n - solution.weights.sum() <= allowed),
            )

        doublings, weights, fits = jax.lax.while_loop(
            lambda state: ~state[2] & (state[0] < MAX_DOUBLINGS),
            attempt,
            (
                jnp.where(last.number < FREE_ROUNDS, 0, last.doublings) - 1,
                last.weights,
                jnp.array(False),
            ),
        )
        z, shares, colour = jnp.nan_to_num(z), weights / weights.sum(), vectors * deviations
        shift = shares @ z if mean is None else jnp.zeros(d)
        fitted = first
        if covariance is None:
            fitted = colour @ ((z - shift).T * shares) @ (z - shift) @ colour.T
        # Measured against a wider floor, so that rounding in empty directions is not movement.
        whiten = vectors / jnp.maximum(deviations, deviations[-1] * RANK_FLOOR**0.4)
        change = jnp.linalg.norm(whiten.T @ (fitted - last.covariance) @ whiten)
        change += jnp.linalg.norm(whiten.T @ colour @ shift)
        moved = last.mean + colour @ shift
        return _Round(moved, fitted, weights, doublings, fits, change, last.number + 1)

    none = jnp.zeros((), int)
    start = _Round(jnp.zeros(d), first, jnp.ones(n), none, jnp.array(False), none + jnp.inf, none)
    last = jax.lax.while_loop(
        lambda last: (last.change > SETTLED) & (last.number < MAX_ROUNDS), one_round, start
    )
    return RobustEstimate(
        mean=origin + scales * last.mean,
        covariance=(last.covariance + last.covariance.T) / 2 * jnp.outer(scales, scales),
        weights=last.weights,
        bound=1 + excess * 2.0**last.doublings,
        ok=complete.any() & last.fits & (last.change <= SETTLED),
    )
