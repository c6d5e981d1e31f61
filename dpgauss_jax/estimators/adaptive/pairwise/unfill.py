"""From the moments of a filled table to those of the cells present. No row is in reach."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, eigh, repeat, xp
from dpgauss_jax.estimators.adaptive.frame import Matrix, Vector, from_spectrum
from dpgauss_jax.estimators.adaptive.pairwise.gaps import Gaps
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.estimators.adaptive.tuning import GAPS, TUNING
from dpgauss_jax.estimators.request import Estimate
from dpgauss_jax.release.diagnostics import Uncertainty
from dpgauss_jax.release.status import Status, is_ok


class _Correlation(NamedTuple):
    """Each pair's correlation, and its squared error: in all, and from the gaps alone."""

    value: Matrix
    variance: Matrix
    from_gaps: Matrix


def unfilled(problem: Problem, estimate: Estimate, gaps: Gaps) -> Estimate:
    """Means and variances over the cells present, and correlations over the rows with both."""
    covariance: Any = estimate.covariance
    errors: Any = estimate.uncertainty
    present, miscount = (xp.diagonal(matrix) for matrix in gaps.presence)
    offset = (estimate.mean - gaps.fill) / present
    diluted = xp.diagonal(covariance) / present
    variance = xp.maximum(diluted - (1 - present) * offset**2, GAPS.least_variance * diluted)
    if problem.known_mean is None:
        variance = xp.minimum(variance, (problem.bounds.high - problem.bounds.low) ** 2 / 4)
    scale = xp.sqrt(variance)
    unit = xp.where(scale > 0, scale, 1.0)

    found = _correlation(covariance, errors, gaps, offset / unit, unit)
    live = xp.outer(scale > 0, scale > 0) & ~np.eye(problem.d, dtype=bool)
    value = xp.where(live, found.value, np.eye(problem.d))
    blur = 2 * xp.sqrt(xp.sum(live * found.from_gaps) / problem.d)
    # No eigenvalue is lifted above the filled table's least, so one with no gaps is left as it is.
    floor = xp.minimum(_least_eigenvalue(covariance), GAPS.floor * blur)
    correlation = semidefinite(value, found.variance, xp.maximum(floor, 0.0))
    hidden = xp.any(present < 1) & (_least_eigenvalue(value) < TUNING.clearance * blur)
    plain = is_ok(estimate.code) & (estimate.code != Status.OK_NOT_GAUSSIAN)

    # A miscount of a column's cells scales both its variance and its distance from the fill.
    mean_allowance = xp.hypot(errors.mean_allowance, offset * miscount) / present
    uncertainty = dataclasses.replace(
        errors,
        root=errors.root / xp.sqrt(present)[:, None],
        mean_allowance=xp.hypot(mean_allowance, _extra_mean_noise(errors, present)),
        variance_allowance=xp.hypot(errors.variance_allowance, variance * miscount) / present,
        present=gaps.presence.part,
        correlation_allowance=live * xp.sqrt(found.from_gaps + (correlation - value) ** 2),
    )
    return dataclasses.replace(
        estimate,
        mean=xp.clip(gaps.fill + offset, *problem.bounds),
        covariance=correlation * xp.outer(scale, scale),
        code=xp.where(plain & hidden, np.int32(Status.OK_NOISY), estimate.code),
        uncertainty=uncertainty,
        protection=_thinned(estimate.protection, xp.min(present)),
    )


def _correlation(
    filled: Matrix, errors: Uncertainty, gaps: Gaps, offset: Vector, unit: Vector
) -> _Correlation:
    """`offset` is from the fill to the mean, in the deviations `unit`."""
    (part, miscount), chosen = gaps.presence, gaps.selection
    present = xp.diagonal(part)
    # A pair's count may be all noise, and must not then blow up what it divides.
    shared = xp.maximum(part, xp.minimum(miscount, xp.minimum(present[:, None], present)))
    products = filled / unit / unit[:, None] + xp.outer(offset * present, offset * present)
    centre = offset[:, None] + chosen.shift
    value = (products / shared - centre * centre.T) / xp.exp(
        (chosen.stretch + chosen.stretch.T) / 2
    )
    size = xp.minimum(value**2, 1.0)

    spread = xp.sum((errors.root / unit[:, None]) ** 2, axis=1)
    noise, usual = xp.outer(spread, spread) / 2, xp.outer(present, present)
    extra = noise * xp.maximum(shared**-2 - 1 / usual, 0.0)
    extra += size * xp.minimum(miscount, 1 - part) ** 2 / shared**2
    sampling = (1 / part - 1) / xp.maximum(errors.rows, 1.0)
    prior = GAPS.usual_correlation**2
    gain = prior / (prior + extra + sampling)
    selected = size * chosen.stretch_error**2 / 4 + chosen.shift_error**2 * (
        centre.T**2 + chosen.shift_error.T**2 / 2
    )
    from_gaps = gain**2 * (extra + selected + selected.T) + (1 - gain) ** 2 * prior
    return _Correlation(xp.clip(gain * value, -1, 1), gain * noise / usual + from_gaps, from_gaps)


def _least_eigenvalue(covariance: Matrix) -> Float[Array, ""]:
    """That of the correlation. A constant column counts as unrelated to the others."""
    scale = xp.sqrt(xp.diagonal(covariance))
    unit = xp.where(scale > 0, scale, 1.0)
    return eigh(covariance / unit / unit[:, None] + xp.diag(scale == 0))[0][0]


def semidefinite(target: Matrix, variance: Matrix, floor: Array) -> Matrix:
    """A correlation matrix near `target`, in which the entries of most `variance` move most.

    Its eigenvalues are at least about `floor`. Each step projects, and then pulls each entry back
    in proportion to its precision.
    """
    own = np.eye(len(target), dtype=bool)
    # Pulling on the most precise entry alone would take too many steps.
    firm = 1 / xp.mean(1 / variance)
    pull = xp.where(own | ~(variance > firm), 1.0, firm / variance)

    def step(state: tuple[Array, Matrix, Array]) -> tuple[Array, Matrix, Array]:
        count, current, _ = state
        values, vectors = eigh(current + pull * (target - current))
        lifted = from_spectrum(xp.maximum(values, floor), vectors)
        return count + 1, lifted, xp.max(xp.abs(lifted - current))

    start = np.int64(0), target, np.float64(np.inf)
    _, found, _ = repeat(lambda s: (s[0] < GAPS.most_steps) & (s[2] > GAPS.settled), step, start)
    scale = xp.sqrt(xp.diagonal(found))
    return (found + found.T) / 2 / xp.outer(scale, scale)


def _extra_mean_noise(errors: Uncertainty, present: Vector) -> Vector:
    """A mean's noise is divided by its column's part, and `root` by only the square root of it."""
    size = errors.mean_noise * xp.sqrt(xp.sum(errors.root**2, axis=1))
    return size * xp.sqrt(1 - present) / present


def _thinned(protection: Any, present: Float[Array, ""]) -> Any:
    """All the outliers may have the cell that the fewest rows have."""
    if protection is None:
        return None
    return dataclasses.replace(
        protection,
        mean_bias=protection.mean_bias / xp.sqrt(present),
        covariance_bias=protection.covariance_bias / present,
    )
