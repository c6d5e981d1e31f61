"""Turn the final belief into an estimate, its errors and its status. No row is in reach."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.estimators.adaptive.columns import Columns
from dpgauss_jax.estimators.adaptive.filter.hidden import hidden_bias
from dpgauss_jax.estimators.adaptive.frame import from_spectrum
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.progress import Progress
from dpgauss_jax.estimators.adaptive.shape import shape
from dpgauss_jax.estimators.adaptive.tuning import LOCATE, TUNING, WIDE
from dpgauss_jax.estimators.request import Estimate
from dpgauss_jax.release.diagnostics import Protection, Uncertainty
from dpgauss_jax.release.status import Status


def answer(problem: Problem, columns: Columns, progress: Progress, n: int) -> Estimate:
    """The estimate that the releases support."""
    account, hunt = progress.account, progress.hunt
    found = shape(problem, progress.belief, columns, account.pure)
    covariance = found.root @ found.root.T
    located, least_rows = _located(problem, columns, progress), problem.least_rows(account)
    last, usable = progress.last, xp.minimum(problem.usable, progress.last.rows)
    noticeable = xp.maximum(xp.where(problem.gaussian, *TUNING.rough), last.unseen * last.radius**2)
    rough = last.loss.heavy > noticeable * problem.d**0.5
    verdicts = [
        (usable < least_rows, Status.TOO_FEW_COMPLETE_ROWS, least_rows / usable),
        (~xp.all(located), Status.NOT_LOCATED, TUNING.more_rows),
        (hunt is not None and hunt.misfit, Status.OK_NOT_GAUSSIAN, np.nan),
        (~(found.clearance > TUNING.clearance), Status.OK_NOISY, np.nan),
        (rough, Status.OK_ROUGH, np.nan),
        (found.singular, Status.OK_SINGULAR, np.nan),
    ]
    code, more_rows = np.int32(Status.OK), np.float64(np.nan)
    for holds, status, more in reversed(verdicts):
        code, more_rows = xp.where(holds, np.int32(status), code), xp.where(holds, more, more_rows)
    return Estimate(
        found.mean,
        (covariance + covariance.T) / 2,
        code,
        n * more_rows,
        account.spending,
        _uncertainty(problem, columns, progress, problem.gaussian & (code == Status.OK)),
        _protection(problem, progress),
        located,
    )


def _located(problem: Problem, columns: Columns, progress: Progress) -> Bool[Array, " d"]:
    """Whether a histogram or bounds placed each column, and the rounds bore that out."""
    growth = progress.belief.frame.squared_scales / progress.last.squared_scales
    # If the radius held almost none of the variance, the columns that filled it are far wider.
    wider = (progress.last.loss.heavy > TUNING.lost * problem.d) & (growth >= xp.max(growth) ** 0.5)
    return ((columns.found > LOCATE.located) | np.isfinite(problem.bounds.low)) & ~wider


def _uncertainty(
    problem: Problem, columns: Columns, progress: Progress, gaussian: Bool[Array, ""]
) -> Uncertainty:
    belief, last, d = progress.belief, progress.last, problem.d
    # Any column may be the one with the heavy tail, so each is allowed its expected square.
    heavy, even = last.loss.heavy / d**0.5, last.loss.even / d
    # Under a shared scale, all that was clipped has been given back evenly.
    scaled_up = WIDE.distortion * (last.loss.even + last.loss.heavy) / d
    heavy, even = heavy * ~problem.shared, xp.where(problem.shared, scaled_up, even)
    # Rows that are plainly not Gaussian may also have a tail that is too thin to show.
    skew = xp.clip(xp.abs(columns.skew), *TUNING.skews) - TUNING.skews[0]
    unseen = (~gaussian + TUNING.skew_allowance * skew) * last.unseen
    unfound = ~gaussian * xp.clip(1 - columns.found, 0.0, TUNING.most_unfound) ** 2
    unfound = unfound * problem.present
    causes = heavy, even, unseen * last.radius**2, unfound
    variance = _combined(TUNING.variance_allowances, causes)
    causes = (
        last.loss.heavy_norm / d**0.5,
        even * ~gaussian * ~problem.shared,
        unseen * last.radius,
        unfound,
    )
    mean = _combined(TUNING.mean_allowances, causes)
    estimated = np.float64(problem.known_covariance is None)
    return Uncertainty(
        rows=last.rows,
        root=belief.frame.colour @ from_spectrum(xp.sqrt(belief.noise), belief.axes),
        mean_noise=belief.mean_noise,
        covariance_noise=estimated,
        mean_allowance=mean * xp.sqrt(last.squared_scales) * (problem.known_mean is None),
        variance_allowance=variance * last.squared_scales * estimated,
        unseen_rows=TUNING.constant_evidence * last.count_noise,
    )


def _combined(weights: tuple[float, ...], causes: tuple[Any, ...]) -> Any:
    return xp.sqrt(
        sum((weight * cause) ** 2 for weight, cause in zip(weights, causes, strict=True))
    )


def _protection(problem: Problem, progress: Progress) -> Protection | None:
    if progress.hunt is None:
        return None
    rate = np.asarray(problem.outlier_rate)
    removed = xp.clip(1 - progress.last.rows / problem.usable, 0.0, 1.0)
    hidden = hidden_bias(problem, progress.hunt.excess, progress.last.radius)
    return Protection(rate, removed, progress.last.radius, *hidden)
