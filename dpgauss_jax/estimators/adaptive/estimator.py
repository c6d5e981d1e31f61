"""The order of the default estimator's stages."""

import dataclasses
import math
from typing import Any

import numpy as np

from dpgauss_jax.backend import branch, xp
from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.data.recoded import recoded
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.adaptive.answer import answer
from dpgauss_jax.estimators.adaptive.belief import Belief
from dpgauss_jax.estimators.adaptive.columns import Columns
from dpgauss_jax.estimators.adaptive.filter.reference import simulate
from dpgauss_jax.estimators.adaptive.locate import locate
from dpgauss_jax.estimators.adaptive.pairwise.gaps import filled_columns, measure_gaps
from dpgauss_jax.estimators.adaptive.pairwise.unfill import unfilled
from dpgauss_jax.estimators.adaptive.problem import STEPS, Problem
from dpgauss_jax.estimators.adaptive.progress import Progress
from dpgauss_jax.estimators.adaptive.rounds import Rounds
from dpgauss_jax.estimators.adaptive.together import locate_together
from dpgauss_jax.estimators.parts.count import count_rows
from dpgauss_jax.estimators.request import Estimate, Request, declined_if, too_few_rows
from dpgauss_jax.precision import is_traced
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.gaps import filled
from dpgauss_jax.privacy.statistics import ABSENT
from dpgauss_jax.release.status import Status

# The words of public randomness that seed the filter. The sample's come after them.
_SEED_WORDS = 2


def estimate(request: Request) -> Estimate:
    """The default method."""
    account, problem = Account.open(request.budget, request.key, STEPS), _problem(request)
    n, least = request.rows.n, problem.least_rows(account)
    if not is_traced(least) and n < least:
        return too_few_rows(problem.d, least, account.spending)
    found = branch(
        problem.is_wide(account),
        lambda: _stages(request, problem._replace(wide=True), account),
        lambda: _stages(request, problem, account),
    )
    return declined_if(n < least, found, Status.TOO_FEW_ROWS, least) if is_traced(least) else found


def _stages(request: Request, problem: Problem, account: Account) -> Estimate:
    rows, stride = request.rows, problem.stride(account)
    if stride == 1:
        rows = rows.in_memory()
    if request.bounds is not None:
        rows = recoded(rows, Bounds.clamp, request.bounds)
    if problem.pairwise:
        return _known(_pairwise(rows, problem, stride, account), request)
    sample = _sample(rows, stride, account)
    usable, account = count_rows(sample, account)
    columns, shared, account = _located(sample, problem._replace(usable=usable), account)
    return _moments(rows, sample, problem._replace(usable=usable, shared=shared), columns, account)


def _pairwise(rows: Rows, problem: Problem, stride: int, account: Account) -> Estimate:
    """A sample could miss a thin column, so columns and gaps are measured on all the rows."""
    marked = recoded(rows, filled, np.float64(ABSENT))
    columns, account = locate(marked, problem, account)
    gaps, account = measure_gaps(marked, problem, columns, account)
    rows, columns = recoded(rows, filled, gaps.fill), filled_columns(columns, gaps.presence)
    sample = _sample(rows, stride, account)
    on_sample = problem._replace(usable=sample.n, present=xp.diagonal(gaps.presence.part))
    found = _moments(rows, sample, on_sample, columns, account)
    return unfilled(problem, found, gaps)


def _known(found: Estimate, request: Request) -> Estimate:
    """A part that the caller gave has no error."""
    errors: Any = found.uncertainty
    if request.known_mean is not None:
        errors = dataclasses.replace(errors, mean_allowance=0 * errors.mean_allowance)
    if request.known_covariance is not None:
        parts = "covariance_noise", "variance_allowance", "correlation_allowance"
        errors = dataclasses.replace(errors, **{part: 0 * getattr(errors, part) for part in parts})
    return dataclasses.replace(found, uncertainty=errors)


def _moments(
    rows: Rows, sample: Rows, on_sample: Problem, columns: Columns, account: Account
) -> Estimate:
    """The rounds, from located columns to the answer."""
    on_sample = on_sample._replace(gaussian=~xp.any(columns.lumpy))
    reference = None
    if on_sample.robust:
        reference = simulate(sample.n, sample.d, account.secret.bits(_SEED_WORDS))
    progress = Progress.start(on_sample, Belief.from_columns(on_sample, columns), account)
    problem = on_sample._replace(usable=on_sample.usable * (rows.n / sample.n))
    if sample.n < rows.n:
        progress = Rounds(sample, on_sample, reference).whiten(progress)
        # A sample's moments are not the table's, so they serve as a frame and no more.
        progress = progress._replace(belief=progress.belief.forgotten())
    return answer(problem, columns, Rounds(rows, problem, reference).finish(progress), rows.n)


def _located(rows: Rows, problem: Problem, account: Account) -> tuple[Columns, Any, Account]:
    """The columns, whether they share a scale, and what is left to spend."""
    if not problem.wide:
        columns, account = locate(rows, problem, account)
        return columns, np.False_, account
    together = locate_together(rows, problem, account)
    columns, account = branch(
        together.shared,
        lambda: (together.columns(), together.account),
        lambda: locate(rows, problem, together.account),
    )
    return columns, together.shared, account


def _problem(request: Request) -> Problem:
    n, d = request.rows.n, request.rows.d
    hints = [size for size in (request.radius, request.kappa and math.sqrt(request.kappa)) if size]
    return Problem(
        d,
        n,
        request.bounds or Bounds.none(d),
        request.outlier_rate,
        request.known_mean,
        # Filled rows do not have the covariance that is known, so it cannot whiten them.
        None if request.pairwise else request.known_covariance,
        min(max(*hints, 1.0), 1e100) if hints else None,
        pairwise=request.pairwise,
    )


def _sample(rows: Rows, stride: int, account: Account) -> Rows:
    """One row from each run of `stride`, so that sorted rows are sampled fairly."""
    if stride == 1:
        return rows
    count = rows.n // stride
    words = account.secret.bits(_SEED_WORDS + count)[_SEED_WORDS:]
    return rows.take(stride * np.arange(count) + words.astype(np.int64) % stride)
