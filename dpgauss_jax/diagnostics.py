"""Records that travel with an estimate. They hold released or public values only."""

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
    """

    rows: Float[Array, ""]
    root: Float[Array, "d d"]
    mean_noise: Float[Array, ""]
    covariance_noise: Float[Array, ""]
    mean_allowance: Float[Array, " d"] | None = None
    variance_allowance: Float[Array, " d"] | None = None
    unseen_rows: Float[Array, ""] | None = None


class Protection(eqx.Module):
    """What outlier removal achieved, in standard deviations of the good rows.

    `removed` is the noisy share of rows taken out. Rows farther than `radius` from the mean
    (Mahalanobis distance) had no say. A cluster holding the declared share of rows stands clear of
    the noise from about `visible_from` deviations out; a nearer one may have stayed.
    """

    outlier_rate: Float[Array, ""]
    removed: Float[Array, ""]
    radius: Float[Array, ""]
    visible_from: Float[Array, ""]

    def describe(self) -> str:
        """The protection given, in words."""
        radius, visible = float(self.radius), float(self.visible_from)
        text = f"about {float(self.removed):.1%} of rows were removed as outliers"
        if visible < radius:
            return f"{text}; clusters are visible from {visible:.1f} deviations out"
        return (
            f"{text}; the noise hides outliers of ordinary norm, so only rows beyond "
            f"{radius:.1f} deviations were removed, and those within can move the mean by "
            f"{float(self.outlier_rate) * radius:.2g} deviations (more rows would help)"
        )
