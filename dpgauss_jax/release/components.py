"""Principal components of a noisy covariance, and how sure they are."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dpgauss_jax.data.arrays import as_rows
from dpgauss_jax.release.error_bars import Source, deviations
from dpgauss_jax.release.gaussian import Gaussian, centre, like, matmul, namespace, widen


class Components(eqx.Module):
    """The leading principal components, largest first."""

    axes: Float[Array, "*batch k d"]
    """Orthonormal rows, each with its largest entry positive."""
    variances: Float[Array, "*batch k"]
    explained: Float[Array, "*batch k"]
    """Each component's share of the total variance."""
    mean: Float[Array, "*batch d"]
    scale: Float[Array, "*batch d"]
    """What each centred column is divided by: 1 unless standardised."""
    variance_bars: Float[Array, "*batch k"]
    """Half-widths of intervals for the variances; NaN if the method cannot state its noise."""
    clear: Int[Array, "*batch"]
    """How many leading components, of all d, have more variance than the noise could give them."""
    columns: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def transform(self, x: Float[ArrayLike, "*rows d"]) -> Float[Array, "... k"]:
        """The rows' scores on the components. Labelled columns are matched by name."""
        rows = as_rows(x, self.mean.shape[-1], self.columns)
        centred = centre(rows[None] if rows.ndim == 1 else rows, self.mean[..., None, :])
        scores = matmul(centred, like(centred, (self.axes / self.scale[..., None, :]).mT))
        return scores[..., 0, :] if rows.ndim == 1 else scores


def principal_components(
    gaussian: Gaussian,
    causes: list[Source],
    k: int | None,
    standardise: bool,
    level: float,
    columns: tuple[str, ...] | None = None,
) -> Components:
    k = gaussian.d if k is None else k
    if not 1 <= k <= gaussian.d:
        raise ValueError(f"The number of components must be from 1 to {gaussian.d}, got {k}.")
    xp, z = namespace(gaussian, causes), deviations(level)
    std = gaussian.std
    if standardise:
        # A constant column has no variance to explain, and no unit to measure its noise in.
        matrix, scale = gaussian.correlation * (std != 0)[..., None], xp.where(std == 0, 1, std)
        varying = (std != 0)[..., None] & (std != 0)[..., None, :]
        causes = [cause._replace(shape=xp.where(varying, cause.shape, 0)) for cause in causes]
    else:
        matrix, scale = widen(xp, gaussian.covariance), xp.ones_like(std)
    broken = ~xp.isfinite(matrix).all((-2, -1), keepdims=True)
    variances, vectors = xp.linalg.eigh(xp.where(broken, 0, matrix))
    variances = xp.where(broken[..., 0], xp.nan, xp.maximum(variances[..., ::-1], 0))
    axes = xp.where(broken, xp.nan, vectors.mT[..., ::-1, :])
    axes *= xp.sign(xp.take_along_axis(axes, abs(axes).argmax(-1, keepdims=True), -1))
    total = variances.sum(-1, keepdims=True)
    explained = variances / xp.where(total == 0, 1, total)

    # Clipping can neither make a component nor push two apart, so it counts in the bars alone.
    probes = axes * (xp.where(std == 0, 1, std) / scale)[..., None, :]
    errors = _errors(probes, [cause for cause in causes if cause.is_noise])
    own = xp.diagonal(errors, axis1=-2, axis2=-1)
    clear = _count_clear(variances - z * own, errors)
    if standardise:
        # Keeping a covariance positive lifts the variances that the noise hides. That inflates
        # the columns' deviations, and so deflates every standardised variance.
        hidden = xp.cumsum(xp.ones_like(own, dtype=clear.dtype), axis=-1) > clear[..., None]
        lifts = xp.minimum(variances, xp.linalg.norm(errors, axis=-1))
        lift = xp.where(hidden, lifts, 0).mean(-1, keepdims=True)
        own = _standardised_errors(axes[..., :k, :], variances[..., :k], causes)
        own = xp.hypot(own, lift * variances[..., :k])
    else:
        own = xp.diagonal(_errors(probes[..., :k, :], causes), axis1=-2, axis2=-1)
    return Components(
        axes=axes[..., :k, :],
        variances=variances[..., :k],
        explained=explained[..., :k],
        mean=gaussian.mean,
        scale=scale,
        variance_bars=z * xp.hypot(own, _repulsion(variances, errors)[..., :k]),
        clear=clear,
        columns=columns,
    )


def _errors(probes: Float[Array, "*batch k d"], causes: list[Source]) -> Float[Array, "*batch k k"]:
    """The standard error of the covariance between each two of these combinations of columns."""
    xp = namespace(probes, causes)
    # The sizes are kept apart, since their fourth powers would overflow.
    sizes = abs(probes).max(-1, keepdims=True)
    probes = probes / sizes
    variance: Any = 0
    for cause in causes:
        shape = matmul(probes, matmul(cause.shape, probes.mT))
        own = xp.diagonal(shape, axis1=-2, axis2=-1)[..., None]
        variance = variance + cause.covariance_weight[..., None] * (own * own.mT + shape**2)
    return xp.sqrt(xp.maximum(variance, 0)) * sizes * sizes.mT


def _standardised_errors(
    axes: Float[Array, "*batch k d"], variances: Float[Array, "*batch k"], causes: list[Source]
) -> Float[Array, "*batch k"]:
    """Standard errors of a correlation's eigenvalues: E moves one by vEv - value * v^2 diag(E)."""
    xp = namespace(axes, causes)
    rescaling = variances[..., None] * axes**2
    variance: Any = 0
    for cause in causes:
        along = matmul(axes, cause.shape)
        shared = rescaling * (matmul(rescaling, cause.shape**2) - 2 * along**2)
        spread = (along * axes).sum(-1) ** 2 + shared.sum(-1)
        variance = variance + 2 * cause.covariance_weight * spread
    return xp.sqrt(xp.maximum(variance, 0))


def _repulsion(
    variances: Float[Array, "*batch d"], errors: Float[Array, "*batch d d"]
) -> Float[Array, "*batch d"]:
    """How far noise may have pushed each eigenvalue away from its neighbours."""
    xp = namespace(variances, errors)
    gaps = variances[..., :, None] - variances[..., None, :]
    reach = xp.hypot(gaps, errors)
    reach = xp.where(reach == 0, 1, reach)
    push = 2 * (errors * (errors / reach) * (gaps / reach)).sum(-1)
    # In a crowd of equal eigenvalues that sum overshoots: none moves past the semicircle's edge.
    largest = errors.max(-1, keepdims=True)
    row_norms = largest[..., 0] * xp.linalg.norm(
        errors / xp.where(largest == 0, 1, largest), axis=-1
    )
    return xp.minimum(abs(push), 2 * row_norms)


def _count_clear(
    least: Float[Array, "*batch d"], errors: Float[Array, "*batch d d"]
) -> Int[Array, "*batch"]:
    """How many variances in a row, at their least, top the noise's own largest eigenvalue."""
    xp = namespace(least, errors)
    later = xp.where(xp.triu(xp.ones_like(errors), 1) > 0, errors, 0)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        # The edge of a semicircle is twice the norm of a row.
        edge = 2 * xp.linalg.norm(later / least[..., None], axis=-1)
    return xp.cumprod((least > 0) & (edge < 1), axis=-1).sum(-1)
