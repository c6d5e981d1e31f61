"""Standard errors that count privacy noise, clipping and sampling, to first order.

The sampling part is that of Gaussian rows. Bias from outliers is not counted.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from dpgauss_jax.release.diagnostics import Uncertainty
from dpgauss_jax.release.gaussian import Gaussian, matmul, namespace, widen

# Clipping shortens a row without turning it, so it moves correlations less than variances. This
# ratio of their squared errors was measured on real tables.
_CLIPPED_CORRELATION = 0.1


class ErrorBars(eqx.Module):
    """Half-widths: each interval is the estimate plus or minus the entry here."""

    mean: Float[Array, "*batch d"]
    std: Float[Array, "*batch d"]
    covariance: Float[Array, "*batch d d"]
    correlation: Float[Array, "*batch d d"]


class Source(NamedTuple):
    """One cause of error, with every column in units of its standard deviation.

    The error in the mean has covariance `mean_weight * shape`. That in the covariance, E, has
    Var(a E b) = `covariance_weight * (aSa bSb + aSb^2)`, with S the shape.
    """

    shape: Float[Array, "*batch d d"]
    mean_weight: Float[Array, "*batch 1"]
    covariance_weight: Float[Array, "*batch 1"]
    # The part of that variance which reaches the correlations.
    reach: float = 1.0
    # Gaps multiply the variance of each entry of E by this, and that of the mean by its diagonal.
    factors: Float[Array, "*batch d d"] | None = None

    @property
    def is_noise(self) -> bool:
        """Whether it scatters the entries. Clipping only rescales what is there."""
        return self.reach == 1

    def among(self, index: Any) -> "Source":
        """For some of the columns, with `factors` spread over them and folded into the shape."""
        shape = self.shape[..., index[:, None], index]
        if self.factors is not None:
            size = self.factors[..., index[:, None], index].mean(-1) ** 0.25
            shape = shape * size[..., None] * size[..., None, :]
        return self._replace(shape=shape, factors=None)


def units(gaussian: Gaussian) -> Float[Array, "*batch d"]:
    """The standard deviations, with 1 for a constant column."""
    std = gaussian.std
    return namespace(std).where(std == 0, 1, std)


def sources(gaussian: Gaussian, uncertainty: Uncertainty | None, sampling: bool) -> list[Source]:
    xp = namespace(gaussian, uncertainty)
    constant = (gaussian.std == 0)[..., None]
    shape, unit = gaussian.correlation * ~constant, units(gaussian)
    if uncertainty is None:
        unknown = xp.full_like(shape[..., 0, :1], xp.nan)
        return [Source(shape, unknown, unknown)]
    root = widen(xp, uncertainty.root) / unit[..., None]
    rows, mean_noise, covariance_noise = (
        widen(xp, value)[..., None]
        for value in (uncertainty.rows, uncertainty.mean_noise, uncertainty.covariance_noise)
    )
    found = [Source(matmul(root, root.mT), mean_noise**2, covariance_noise**2 / 2)]
    if uncertainty.mean_allowance is not None and uncertainty.variance_allowance is not None:
        # Clipped rows are taken to be correlated as the others are.
        related = shape + constant * xp.eye(gaussian.d)
        of_mean = widen(xp, uncertainty.mean_allowance) / unit
        of_std = xp.sqrt(widen(xp, uncertainty.variance_allowance)) / unit
        one = xp.ones_like(rows)
        for size, weights in (
            (of_mean, (one, 0 * one, 0.0)),
            (of_std, (0 * one, one / 2, _CLIPPED_CORRELATION)),
        ):
            found.append(Source(related * size[..., None] * size[..., None, :], *weights))
    if uncertainty.correlation_allowance is not None:
        gaps, one = widen(xp, uncertainty.correlation_allowance) ** 2, xp.ones_like(rows)
        found.append(Source(xp.eye(gaussian.d) + 0 * gaps, 0 * one, one, factors=gaps))
    if sampling:
        # A part with no noise was given, not estimated, so it has no sampling error either.
        rows = xp.maximum(rows, 1)
        estimated = (mean_noise != 0) / rows, (covariance_noise != 0) / rows
        factors = None if uncertainty.present is None else 1 / widen(xp, uncertainty.present)
        found.append(Source(shape, *estimated, factors=factors))
    return found


def deviations(level: float) -> float:
    """How many standard errors either side make an interval of this level."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level}.")
    return -NormalDist().inv_cdf((1 - level) / 2)


def error_bars(gaussian: Gaussian, causes: list[Source], level: float) -> ErrorBars:
    xp, z = namespace(gaussian, causes), deviations(level)
    unit, rho = units(gaussian), gaussian.correlation
    mean: Any = 0
    covariance: Any = 0
    correlation: Any = 0
    for shape, mean_weight, covariance_weight, reach, factors in causes:
        diagonal = xp.diagonal(shape, axis1=-2, axis2=-1)
        a, b, weight = diagonal[..., :, None], diagonal[..., None, :], covariance_weight[..., None]
        if factors is not None:
            mean_weight = mean_weight * xp.diagonal(factors, axis1=-2, axis2=-1)
            weight = weight * factors
        mean += mean_weight * diagonal
        covariance += weight * (a * b + shape**2)
        cross = (a - rho * shape) * (b - rho * shape)
        correlation += (
            reach * weight * (((shape - rho * a) ** 2 + (shape - rho * b) ** 2) / 2 + cross)
        )
    relative = z * xp.sqrt(covariance)
    of_variance = xp.diagonal(relative, axis1=-2, axis2=-1)
    return ErrorBars(
        mean=z * xp.sqrt(mean) * unit,
        std=xp.where(gaussian.std == 0, xp.sqrt(of_variance), of_variance / 2) * unit,
        covariance=relative * unit[..., :, None] * unit[..., None, :],
        correlation=z * xp.sqrt(xp.maximum(correlation, 0)) * ~xp.eye(gaussian.d, dtype=bool),
    )
