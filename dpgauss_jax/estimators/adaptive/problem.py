"""The public facts of a fit, and the shares and sizes that follow from them.

`forecast` asks the same questions of the same `Problem`, so a plan cannot drift from a fit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.estimators.adaptive.laws import KNOTS
from dpgauss_jax.estimators.adaptive.tuning import FILTER, GAPS, LOCATE, TUNING, WIDE
from dpgauss_jax.estimators.parts.sizes import anchor, gaussian_quantile, spectral_factor
from dpgauss_jax.precision import is_traced
from dpgauss_jax.privacy.door import Account, Sensitivity
from dpgauss_jax.privacy.statistics import (
    MAGNITUDE_BINS,
    ball_sensitivity,
    histograms_sensitivity,
    moments_sensitivity,
    norms_sensitivity,
    pull_sensitivity,
)
from dpgauss_jax.symmetric import triangle

STEPS = ("count", "locate", "radius", "precondition", "outliers", "release")

Scalar = Float[Array, ""] | float


class Problem(NamedTuple):
    """What is asked, and of what rows. `usable` is how many are complete: n, until counted."""

    d: int
    usable: Any
    bounds: Bounds
    outlier_rate: float = 0.0
    known_mean: Float[Array, " d"] | None = None
    known_covariance: Float[Array, "d d"] | None = None
    # About how large the cells are, if the caller gave a hint.
    usual_size: float | None = None
    # Whether the rows may be Gaussian, for all that the columns' histograms show.
    gaussian: Any = np.True_
    # Whether there are many columns, and too few rows to whiten them.
    wide: bool = False
    # Whether the columns were found to share a scale.
    shared: Any = np.False_
    # Whether a row with empty cells is used, and the part of the rows that has each column.
    pairwise: bool = False
    present: Any = np.float64(1)

    @property
    def robust(self) -> bool:
        return self.outlier_rate > 0

    @property
    def mean_only(self) -> bool:
        """Whether rounds release no second moments. Finding outliers needs them."""
        return self.known_covariance is not None and not self.robust

    @property
    def relaxes(self) -> bool:
        """Whether the last round may whiten only partly. Cuts are made in a white frame."""
        return self.known_covariance is None and not self.robust

    @property
    def anchor(self) -> float:
        """The part of a row's squared norm that a release of moments gives to the mean."""
        return 0.0 if self.known_mean is not None else anchor(self.d)

    @property
    def sensitivity(self) -> Sensitivity:
        """That of a round's release."""
        return (ball_sensitivity if self.mean_only else moments_sensitivity)(self.d + 1)

    @property
    def entries(self) -> int:
        """How many numbers the answer's error is spread over."""
        return self.d if self.mean_only else triangle(self.d)

    @property
    def sampling_error(self) -> Any:
        """The ordinary estimate's error over those entries, on Gaussian rows."""
        return (self.entries * (1 if self.mean_only else 2) / self.usable) ** 0.5

    def entry_noise(self, account: Account, share: Any, squared_radius: Any) -> Any:
        """The noise in one entry of a release: of the covariance's `svec`, or else of the mean."""
        unit = squared_radius**0.5 if self.mean_only else squared_radius / (1 - self.anchor)
        return account.deviation(self.sensitivity, share) * unit / self.usable

    def round_noise(self, account: Account, share: Any) -> Any:
        """The spectral norm of a round's noise, for white rows clipped near their usual norm."""
        entry = self.entry_noise(account, share, self.d + math.sqrt(2 * self.d))
        return entry * (1.0 if self.mean_only else spectral_factor(self.d, account.pure))

    def round_share(self, account: Account) -> Scalar:
        """What one round spends."""
        noise = self.round_noise(account, 1.0)
        aim = TUNING.round_noise / _thrift(account) ** 0.5
        cheap = xp.clip(account.share_to_scale(noise / aim), *TUNING.round_shares)
        if self.robust:
            cheap = FILTER.round_steps * self.step_share(account)
        needed = account.share_to_scale(noise / TUNING.useful_round_noise)
        return xp.clip(needed, cheap, TUNING.dear_round_share)

    def can_whiten(self, account: Account) -> Any:
        """Whether a round that can be afforded would resolve anything that the last did not."""
        share = self.round_share(account)
        useful = self.round_noise(account, TUNING.dear_round_share) < TUNING.useful_round_noise
        return (useful | self.robust) & (account.remaining - share > TUNING.reserve)

    def norms_share(self, account: Account, whole: Any, last: Any) -> Scalar:
        """What a round that has `whole` to spend gives to its histogram of norms."""
        # Fewer rows than this can be clipped for no more than the noise costs.
        spare = account.deviation(self.sensitivity, whole) * math.sqrt(self.entries)
        needed = account.share_for(norms_sensitivity(KNOTS), TUNING.norms_precision * spare)
        least, most = (part * whole for part in TUNING.last_norms_parts)
        final = xp.clip(needed, least, most * xp.where(self.gaussian, _thrift(account), 1.0))
        # Under a shared scale it also sets the trace.
        for_trace = account.share_for(norms_sensitivity(KNOTS), WIDE.trace_precision * self.usable)
        final = xp.maximum(final, self.shared * xp.minimum(for_trace, WIDE.trace_share))
        early = xp.clip(
            TUNING.early_norms * needed, TUNING.last_norms_parts[0], TUNING.round_norms_part * whole
        )
        return xp.where(last, final, early)

    def look_share(self, account: Account, columns: Any, first: Any) -> Scalar:
        """What one histogram of so many columns spends."""
        ratio = bin_noise(account, columns, 1.0) / self.usable

        def share(rows: tuple[float, float], shares: tuple[float, float, float]) -> Scalar:
            needed, ample = (account.share_to_scale(ratio * count) for count in rows)
            return xp.clip(
                needed, xp.clip(ample, shares[0], shares[1] * _thrift(account)), shares[2]
            )

        tuning = GAPS if self.pairwise else LOCATE
        opening = share(tuning.first_look_rows, tuning.first_look_shares)
        return xp.where(first, opening, share(LOCATE.zoom_rows, LOCATE.zoom_shares))

    @property
    def step_radius(self) -> float:
        """Where a step of the search for outliers clips the rows."""
        return float(gaussian_quantile(self.d, FILTER.step_clipped)) ** 0.5

    def step_noise(self, account: Account, share: Any) -> Any:
        """The noise that such a step leaves in the mean of one feature."""
        deviation = account.deviation(pull_sensitivity(self.d + 1), share)
        return deviation * (1 + self.step_radius**2) / (math.sqrt(2) * self.usable)

    def step_share(self, account: Account) -> Scalar:
        """What such a step spends."""
        noise = self.step_noise(account, 1.0) * math.sqrt(self.d + triangle(self.d))
        return xp.clip(account.share_to_scale(noise / FILTER.step_noise), *FILTER.step_shares)

    def is_wide(self, account: Account) -> Any:
        """What `wide` should be."""
        many = self.relaxes and self.d >= WIDE.columns
        return (
            many and self.round_noise(account, TUNING.dear_round_share) > TUNING.useful_round_noise
        )

    def can_shrink(self, account: Account) -> Any:
        """Whether a round could show components large enough to be worth shrinking."""
        noise = self.round_noise(account, self.round_share(account))
        return noise < WIDE.useful_noise * _thrift(account) * self.d

    def pooled_share(self, account: Account) -> Scalar:
        """What one histogram of all the columns together spends."""
        noise = WIDE.count_precision * self.usable
        return xp.clip(account.share_for(norms_sensitivity(KNOTS), noise), *WIDE.shares)

    def centre_share(self, account: Account) -> Scalar:
        """What a move of the shared centre spends. Its error lengthens the rows, adding noise."""
        error = (
            account.deviation(ball_sensitivity(self.d + 1), 1.0)
            * (WIDE.room * self.d) ** 0.5
            / self.usable
        )
        return xp.clip((2 * error**2) ** (1 / 3 if account.pure else 1 / 2), *WIDE.shares)

    def least_rows(self, account: Account) -> Scalar:
        """With fewer rows, a release would say no more than the bounds do, or nothing."""
        unknown = np.clip(
            np.isinf(self.bounds.low).sum(), 1, WIDE.columns if self.relaxes else None
        )
        rows = LOCATE.least_rows * bin_noise(account, unknown, 1.0)
        return xp.maximum(rows, 3.0) / (1 - 2 * self.outlier_rate)

    def stride(self, account: Account) -> int:
        """One row in so many is enough for all but the last release."""
        if is_traced(account.strength):  # a sample's size is a shape, which cannot follow it
            return 1
        ample = self.round_noise(account, TUNING.sampled_round_share) / TUNING.round_noise
        ample *= self.usable * (FILTER.sample_factor if self.robust else 1)
        stride = int(self.usable // max(ample, TUNING.least_sample))
        return stride if stride >= TUNING.least_stride else 1


def _thrift(account: Account) -> float:
    return TUNING.pure_thrift if account.pure else 1.0


def bin_noise(account: Account, columns: Any, share: Any) -> Any:
    """The noise in each bin of the histograms of so many columns."""
    return account.deviation(histograms_sensitivity(columns, MAGNITUDE_BINS), share)
