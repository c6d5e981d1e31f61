"""`fit(method="stable")`: a private centre and whitening, then the paper's three steps."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.diagnostics import Uncertainty
from dpgauss_jax.estimators import adaptive
from dpgauss_jax.estimators.request import Estimate, Request, too_few_rows
from dpgauss_jax.estimators.stable.plan import Plan, part_of, spending_of
from dpgauss_jax.estimators.stable.programme import StableProgramme, Target
from dpgauss_jax.estimators.stable.release import release
from dpgauss_jax.gaussian import spectrum
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.door import screen
from dpgauss_jax.privacy.report import Spending
from dpgauss_jax.privacy.truncated_laplace import approximate_budget
from dpgauss_jax.status import is_ok

PRECONDITION = "centre and whitening"
# Of both epsilon and delta. The programme needs a whitening good to about a tenth, no better.
PRECONDITION_SHARE = 0.3


def estimate(request: Request) -> Estimate:
    """Estimate whichever of the mean and the covariance is not known."""
    budget = approximate_budget(request.budget.epsilon, request.budget.delta, "method='stable'")
    n, d, rest = request.rows.n, request.rows.d, 1 - PRECONDITION_SHARE
    plan = Plan(StableProgramme(n, d, _target(request)), part_of(budget, rest, rest))
    later = {step: (rest * e, rest * f) for step, (e, f) in plan.shares.items()}
    spending = spending_of({PRECONDITION: (PRECONDITION_SHARE,) * 2, **later})
    if not plan.has_enough_rows:
        return too_few_rows(d, plan.rows_needed, spending)

    first, second = jax.random.split(request.key)
    share = part_of(budget, PRECONDITION_SHARE, PRECONDITION_SHARE)
    rough = adaptive.estimate(dataclasses.replace(request, key=first, budget=share))
    rough = dataclasses.replace(
        rough,
        mean=rough.mean if request.known_mean is None else request.known_mean,
        covariance=rough.covariance
        if request.known_covariance is None
        else request.known_covariance,
    )
    x = cast(ArrayRows, request.rows).x
    return _refine(x, rough, plan, request.outlier_rate, spending, second)


def _target(request: Request) -> Target:
    if request.known_covariance is not None:
        return "mean"
    return "gaussian" if request.known_mean is None else "covariance"


def _whiten(
    x: Any, centre: Array, whitener: Float[Array, "d d"], root: Float[Array, "d d"]
) -> Float[Array, "n d"]:
    """Whitened rows. Incomplete rows, and directions with no variance, get standard normals.

    That keeps both from counting as outliers. The draws need not be secret, only independent of
    the rows: each row of the result still depends on one row of `x` and on public values.
    """
    x, complete = screen(x)
    filler = jax.random.normal(jax.random.key(0), x.shape, jnp.float32).astype(jnp.float64)
    empty = jnp.eye(len(root)) - root @ whitener
    return jnp.where(complete[:, None], (x - centre) @ whitener + filler @ empty, filler)


@in_float64
def _refine(
    x: Any, rough: Estimate, plan: Plan, outlier_rate: float, spending: Spending, key: PRNGKeyArray
) -> Estimate:
    started = is_ok(rough.code)
    centre = jnp.where(started, rough.mean, jnp.nan)
    factors = spectrum(jnp.asarray(rough.covariance))
    root = factors.root()
    white = release(_whiten(x, centre, factors.whitener(), root), plan, outlier_rate, key)

    covariance = rough.covariance
    if plan.programme.target != "mean":
        covariance = root.T @ white.covariance @ root
        covariance = (covariance + covariance.T) / 2
    rows = jnp.float64(len(x)) if rough.uncertainty is None else rough.uncertainty.rows
    return Estimate(
        mean=centre + white.mean @ root,
        covariance=covariance,
        code=jnp.where(started & ~white.ok, white.code, rough.code).astype(jnp.int32),
        rows_needed=jnp.where(started, jnp.nan, rough.rows_needed),
        spending=spending,
        uncertainty=Uncertainty(rows, root.T, white.mean_noise, jnp.sqrt(2 / white.samples)),
        located=rough.located,
    )
