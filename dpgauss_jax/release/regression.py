"""Regression of one column on others, from a noisy mean and covariance alone.

The slopes are a posterior mean, which tends to least squares as the privacy noise vanishes. The
prior (Zellner's) spreads the target's multiple correlation evenly over the whitened predictors, and
takes that correlation to be uniform from 0 to 1. So it has no scale to tune.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dpgauss_jax.data.arrays import as_rows
from dpgauss_jax.data.frames import labels_of
from dpgauss_jax.data.labels import numbered
from dpgauss_jax.release.error_bars import Source, deviations, units
from dpgauss_jax.release.gaussian import Gaussian, centre, like, matmul, namespace, spectrum, widen

# The prior's multiple correlations. A finer grid changes no prediction by a visible amount.
_CORRELATIONS = (np.arange(32) + 0.5) / 32
# The noise in the slopes depends on the slopes. Least squares overstates it, so it is found again.
_PASSES = 2


class Regression(eqx.Module):
    """`target = intercept + predictors @ coefficients`, with the half-widths of intervals."""

    target: str = eqx.field(static=True)
    predictors: tuple[str, ...] = eqx.field(static=True)
    coefficients: Float[Array, "*batch p"]
    coefficient_bars: Float[Array, "*batch p"]
    intercept: Float[Array, "*batch"]
    intercept_bar: Float[Array, "*batch"]
    residual_std: Float[Array, "*batch"]
    r_squared: Float[Array, "*batch"]
    means: Float[Array, "*batch p+1"]
    """Of the predictors and then the target. Predicting from them survives huge offsets."""
    named: bool = eqx.field(static=True, default=True)
    """Whether the release has column names, and the predictors are not just numbered."""

    def predict(self, x: Float[ArrayLike, "*rows p"]) -> Float[Array, "..."]:
        """The fitted target for rows that hold the predictors, by name or else in order."""
        by_name = self.named or set(self.predictors) <= set(labels_of(x))
        rows = as_rows(x, len(self.predictors), self.predictors if by_name else None)
        centred = centre(rows[None] if rows.ndim == 1 else rows, self.means[..., None, :-1])
        change = matmul(centred, like(centred, self.coefficients[..., None]))
        fitted = centre(change, -self.means[..., None, -1:])[..., 0]
        return fitted[..., 0] if rows.ndim == 1 else fitted


def regress(
    gaussian: Gaussian,
    causes: list[Source],
    noise: list[Source],
    names: Sequence[str] | None,
    columns: Sequence[int],
    level: float,
) -> Regression:
    """Regress the last of `columns` on the others. Collinear predictors share a coefficient.

    The bars count all the `causes` of error. The slopes are shrunk for those in `noise`.
    """
    xp, z = namespace(gaussian, causes), deviations(level)
    index = np.array(columns)

    def block(matrix: Any) -> Any:
        return matrix[..., index[:, None], index]

    # Work in standard deviations, and put the units back at the end.
    unit, means = units(gaussian)[..., index], widen(xp, gaussian.mean)[..., index]
    moments = block(gaussian.correlation * (gaussian.std != 0)[..., None])
    factors = spectrum(block(gaussian.covariance)[..., :-1, :-1])
    whitener = factors.whitener() * unit[..., :-1, None]
    inverse = matmul(whitener, whitener.mT)
    white_slopes = matmul(whitener.mT, moments[..., :-1, -1:])
    slopes = least_squares = matmul(whitener, white_slopes)
    noise = [cause.among(index) for cause in noise]
    for _ in range(_PASSES):
        white_noise = matmul(whitener.mT, matmul(_equation_noise(noise, slopes), whitener))
        slopes = matmul(whitener, _posterior_mean(white_slopes, white_noise, factors.rank()))
    residual = _residual(slopes)
    unexplained = xp.maximum(_form(residual, moments, residual)[..., 0], 0)

    # An error E in the covariance moves slope j by inverse_j @ E @ residual, and the intercept by
    # minus the same with inverse @ mean in place of inverse_j.
    lever = matmul(inverse, (means / unit)[..., :-1, None])
    probes = xp.concatenate([inverse, lever], axis=-1)
    probes = xp.concatenate([probes, xp.zeros_like(probes[..., :1, :])], axis=-2)
    # Shrinking trades noise for bias, so the distance moved counts as error too.
    moved = slopes - least_squares
    moved_intercept = (moved * (means / unit)[..., :-1, None]).sum(-2)
    variance = xp.concatenate([moved[..., 0], moved_intercept], axis=-1) ** 2
    for cause in causes:
        shape = cause.among(index).shape
        along = _form(residual, shape, residual)
        spread = _form(probes, shape, probes) * along + _form(probes, shape, residual) ** 2
        # Clipping mostly rescales the columns, which changes each slope in proportion.
        own = xp.diagonal(shape, axis1=-2, axis2=-1) ** 2 / 2
        rescaled = least_squares[..., 0] ** 2 * (own[..., :-1] + own[..., -1:])
        of_intercept = (rescaled * (means / unit)[..., :-1] ** 2).sum(-1, keepdims=True)
        rescaled = xp.concatenate([rescaled, of_intercept], axis=-1)
        spread = cause.reach * spread + (1 - cause.reach) * rescaled
        direct = xp.concatenate([xp.zeros_like(slopes[..., 0]), along], axis=-1)
        variance = variance + cause.covariance_weight * spread + cause.mean_weight * direct
    bars = z * xp.sqrt(xp.maximum(variance, 0)) * unit[..., -1:]
    coefficients = slopes[..., 0] * unit[..., -1:] / unit[..., :-1]
    labels = names or numbered(gaussian.d)
    return Regression(
        target=labels[columns[-1]],
        predictors=tuple(labels[column] for column in columns[:-1]),
        coefficients=coefficients,
        coefficient_bars=bars[..., :-1] / unit[..., :-1],
        intercept=means[..., -1] - (coefficients * means[..., :-1]).sum(-1),
        intercept_bar=bars[..., -1],
        residual_std=xp.sqrt(unexplained) * unit[..., -1],
        r_squared=xp.maximum(moments[..., -1, -1] - unexplained, 0),
        means=means,
        named=names is not None,
    )


def _residual(slopes: Float[Array, "*batch p 1"]) -> Float[Array, "*batch p+1 1"]:
    """The weights on the predictors and the target that give the residual."""
    xp = namespace(slopes)
    return xp.concatenate([-slopes, xp.ones_like(slopes[..., :1, :])], axis=-2)


def _equation_noise(
    noise: list[Source], slopes: Float[Array, "*batch p 1"]
) -> Float[Array, "*batch p p"]:
    """The covariance of the error in the normal equations, at these slopes."""
    residual = _residual(slopes)
    total: Any = 0
    for cause in noise:
        across = matmul(cause.shape, residual)
        spread = cause.shape * matmul(residual.mT, across) + across * across.mT
        total = total + cause.reach * cause.covariance_weight[..., None] * spread[..., :-1, :-1]
    return total


def _posterior_mean(
    slopes: Float[Array, "*batch p 1"],
    noise: Float[Array, "*batch p p"],
    rank: Int[Array, "*batch"],
) -> Float[Array, "*batch p 1"]:
    """Slopes on white predictors, given that they were seen with this noise. NaN noise is none."""
    xp = namespace(slopes, noise)
    variances, axes = xp.linalg.eigh(xp.where(xp.isfinite(noise), noise, 0))
    seen, live = matmul(axes.mT, slopes), rank.astype(slopes.dtype)[..., None, None]
    # The last axis runs over the prior's correlations.
    squares = like(slopes, _CORRELATIONS**2).reshape((1,) * (slopes.ndim - 1) + (-1,))
    prior = squares / xp.maximum(live, 1)
    total = prior + xp.maximum(variances, 0)[..., None]
    deviance = (seen**2 / total + xp.log(total)).sum(-2, keepdims=True)
    # A direction with no variance shows no slope, which is no evidence that the others are small.
    deviance -= (slopes.shape[-2] - live) * xp.log(prior)
    weights = xp.exp((deviance.min(-1, keepdims=True) - deviance) / 2)
    kept = (weights * prior / total).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
    return matmul(axes, kept * seen)


def _form(a: Any, matrix: Any, b: Any) -> Any:
    """a_j @ matrix @ b_j for each column j."""
    return (a * matmul(matrix, b)).sum(-2)
