"""Records that travel with an estimate. They hold released or public values only."""

import math

import equinox as eqx
from jaxtyping import Float

from dpgauss_jax.backend import Array


class Uncertainty(eqx.Module):
    """The size of the privacy noise and of the error of clipping in an estimate, for error bars.

    The noise in the mean is `mean_noise * root @ g`, and that in the covariance is
    `covariance_noise * root @ (G + G.T) / 2 @ root.T`, where `g` and `G` have uncorrelated entries
    of unit variance. `rows` is the noisy number of rows behind the estimate. A part that was known
    has noise 0; a method that cannot state its noise gives NaN.

    `mean_allowance` and `variance_allowance` are standard errors for what clipping may have left
    in each column's mean and variance, in their own units. A value or a tail that fewer than
    `unseen_rows` rows hold cannot be seen through the noise, so no bar covers it. These three are
    None for a method that does not state them, and for a release saved in format version 1.

    Under `missing="pairwise"`, `present` is the noisy part of `rows` that has each pair of cells,
    and `correlation_allowance` the standard error that the gaps add to each correlation.
    """

    rows: Float[Array, ""]
    root: Float[Array, "d d"]
    mean_noise: Float[Array, ""]
    covariance_noise: Float[Array, ""]
    mean_allowance: Float[Array, " d"] | None = None
    variance_allowance: Float[Array, " d"] | None = None
    unseen_rows: Float[Array, ""] | None = None
    present: Float[Array, "d d"] | None = None
    correlation_allowance: Float[Array, "d d"] | None = None


class Protection(eqx.Module):
    """What outlier removal achieved, in standard deviations of the good rows.

    `removed` is the noisy share of rows taken out. Rows farther than `radius` from the mean
    (Mahalanobis distance) had no say. A cluster holding the declared share of rows stands clear of
    the noise from about `visible_from` deviations out; a nearer one may have stayed.

    Outliers that stayed hidden could have moved the mean by about `mean_bias` (Mahalanobis) and the
    covariance by about `covariance_bias` (relative Frobenius). The stable method gives `mean_bound`
    and `covariance_bound` instead. If the good rows are Gaussian and the rate is right, then with
    chance 0.99 these limit the whole error, against every adversary. A figure that the method does
    not state, or that an older file lacks, is None.
    """

    outlier_rate: Float[Array, ""]
    removed: Float[Array, ""]
    radius: Float[Array, ""]
    visible_from: Float[Array, ""]
    mean_bias: Float[Array, ""] | None = None
    covariance_bias: Float[Array, ""] | None = None
    mean_bound: Float[Array, ""] | None = None
    covariance_bound: Float[Array, ""] | None = None

    def describe(self) -> str:
        """The protection given, in words."""
        parts = []
        if math.isfinite(removed := float(self.removed)):
            parts.append(f"about {removed:.1%} of rows were removed as outliers")
        if bounds := _sizes(self.mean_bound, self.covariance_bound):
            condition = f"if all but {100 * float(self.outlier_rate):.3g}% of the rows are Gaussian"
            claim = f"then with 99% confidence the error is at most {bounds}, whatever the rest"
            return "; ".join([*parts, f"{condition}, {claim}"])
        if any(size == math.inf for size in (self.mean_bias, self.covariance_bias)):
            unlimited = "so many outliers could pass for a wider Gaussian, with a bias of any size"
            return "; ".join([*parts, unlimited])
        if not float(self.visible_from) < float(self.radius):
            parts.append(
                "the noise hides outliers of ordinary norm, so only rows beyond "
                f"{float(self.radius):.1f} deviations were removed (more rows would help)"
            )
        if biases := _sizes(self.mean_bias, self.covariance_bias):
            parts.append(f"outliers that stayed hidden could leave a bias of up to about {biases}")
        return "; ".join(parts)


def _sizes(mean: Array | None, covariance: Array | None) -> str:
    """Those that are stated, leaving out a part that was known."""
    sizes = {"deviations in the mean": mean, "in the covariance": covariance}
    stated = {name: float(size) for name, size in sizes.items() if size is not None}
    return " and ".join(f"{size:.2g} {name}" for name, size in stated.items() if size > 0)
