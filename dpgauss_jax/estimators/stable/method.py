"""`fit(method="stable")`: a first estimate, corrected by the programme's noisy feature mean."""

import dataclasses
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.estimators import adaptive
from dpgauss_jax.estimators.request import Estimate, Request, too_few_rows
from dpgauss_jax.estimators.stable.guarantee import Moments, error_bounds
from dpgauss_jax.estimators.stable.plan import Plan
from dpgauss_jax.estimators.stable.programme import VARIANCE_FLOOR, StableProgramme, Target
from dpgauss_jax.estimators.stable.release import noisy_moments
from dpgauss_jax.estimators.stable.witness import GRID_SIZE
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Portion, screen
from dpgauss_jax.privacy.truncated_laplace import approximate_budget
from dpgauss_jax.release.diagnostics import Protection, Uncertainty
from dpgauss_jax.release.gaussian import spectrum
from dpgauss_jax.release.status import Status, is_ok

# Of mu squared. It doubles the first estimate's noise, and adds 15% to the correction's.
FIRST_SHARE = 0.25
# Noise alone passes its usual largest size by this many deviations about one time in a hundred.
CLEARANCE = 2.0


def plan_for(n: int, d: int, target: Target, budget: Budget) -> Plan:
    budget = approximate_budget(budget.epsilon, budget.delta, "method='stable'")
    return Plan(StableProgramme(n, d, target), budget, first_share=FIRST_SHARE)


def estimate(request: Request) -> Estimate:
    """Estimate whichever of the mean and the covariance is not known."""
    plan = plan_for(request.rows.n, request.rows.d, _target(request), request.budget)
    if not plan.has_enough_rows:
        return too_few_rows(request.rows.d, plan.rows_needed, plan.spending)

    first, second = jax.random.split(request.key)
    # The default method does nothing with its budget but open an account on it.
    share = cast(Budget, Portion(plan.budget, plan.first_share))
    rough = adaptive.estimate(dataclasses.replace(request, key=first, budget=share))
    rough = dataclasses.replace(
        rough,
        mean=rough.mean if request.known_mean is None else request.known_mean,
        covariance=rough.covariance
        if request.known_covariance is None
        else request.known_covariance,
    )
    return _refine(cast(ArrayRows, request.rows).x, rough, plan, request.outlier_rate, second)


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


def denoised(noisy: Moments, noise: Array) -> Moments:
    """Keep the parts of the correction that stand clear of the noise."""
    d = len(noisy.mean)
    mean = noisy.mean * (jnp.linalg.norm(noisy.mean) > noise * (math.sqrt(d) + CLEARANCE))
    values, vectors = jnp.linalg.eigh(noisy.covariance - jnp.eye(d))
    clear = jnp.abs(values) > noise * (2 * math.sqrt(d) + CLEARANCE)
    variances = jnp.maximum(1 + values * clear, VARIANCE_FLOOR)
    return Moments(mean, (vectors * variances) @ vectors.T)


@in_float64
def _refine(x: Any, rough: Estimate, plan: Plan, rate: float, key: PRNGKeyArray) -> Estimate:
    started, programme, nan = is_ok(rough.code), plan.programme, jnp.float64(jnp.nan)
    centre = jnp.where(started, rough.mean, nan)
    factors = spectrum(jnp.asarray(rough.covariance))
    root = factors.root()
    z = _whiten(x, centre, factors.whitener(), root)
    (features, noise), found, _ = noisy_moments(z, plan, rate, key)
    noisy = Moments.of(features, programme)
    white = denoised(noisy, noise)

    covariance = root.T @ white.covariance @ root
    bounds = error_bounds(programme, rate, found, noisy, noise, white)
    # Directions that the first estimate lacks were never examined.
    bounds = jnp.where((factors.rank() < programme.d) & (bounds > 0), jnp.inf, bounds)
    radius, declined = jnp.float64(programme.radius), started & (found.place == GRID_SIZE)
    rows = jnp.float64(len(x)) if rough.uncertainty is None else rough.uncertainty.rows
    noises = noise * (programme.target != "covariance"), noise * (programme.target != "mean")
    return Estimate(
        mean=centre + white.mean @ root,
        covariance=(covariance + covariance.T) / 2,
        code=jnp.where(declined, Status.TOO_MANY_OUTLIERS, rough.code).astype(jnp.int32),
        rows_needed=jnp.where(started, nan, rough.rows_needed),
        spending=plan.spending,
        uncertainty=Uncertainty(rows, root.T, noises[0], math.sqrt(2) * noises[1]),
        protection=Protection(jnp.float64(rate), nan, radius, nan, None, None, *bounds)
        if rate
        else None,
        located=rough.located,
    )
