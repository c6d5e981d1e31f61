"""The paper's robust estimators, for rows that are already roughly centred and white."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.data.arrays import real_array
from dpgauss_jax.estimators.stable.plan import (
    COVARIANCE,
    MEAN,
    SELECTION,
    WITNESS,
    Plan,
    spending_of,
)
from dpgauss_jax.estimators.stable.programme import (
    StableProgramme,
    Target,
    feature_mean_sensitivity,
    floored_covariance,
    largest_variance,
)
from dpgauss_jax.estimators.stable.rate import Rule, checked_rate, select_outlier_rate
from dpgauss_jax.estimators.stable.witness import on_grid, search_grid, witness_grid
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.door import Account, Sensitivity, Total
from dpgauss_jax.privacy.gaussian_sampling import sample_on_grid
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.noise import GaussianNoise
from dpgauss_jax.privacy.randomness import is_seeded
from dpgauss_jax.privacy.report import Privacy
from dpgauss_jax.privacy.truncated_laplace import approximate_budget
from dpgauss_jax.status import Status, describe, is_ok

# The mean is released on a grid of this spacing, so that its low bits say nothing.
_GRID_STEP = 2.0**-44


class StableRelease(eqx.Module):
    """A private release. What was estimated is NaN after a decline.

    Attributes:
        mean: Zero if only the covariance was estimated.
        covariance: The second moment about zero; the identity if only the mean was estimated.
        code: A `Status`.
        rows_needed: How many rows would do, if there were too few; otherwise NaN.
        outlier_rate: The rate selected in step 1.
        bound: The constant that the witness check found.
        mean_noise: The standard deviation of the noise in each entry of the mean.
        samples: The k of Gaussian sampling; infinite if the covariance was not estimated.
    """

    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    code: Int[Array, ""]
    rows_needed: Float[Array, ""]
    outlier_rate: Float[Array, ""]
    bound: Float[Array, ""]
    mean_noise: Float[Array, ""]
    samples: Float[Array, ""]
    privacy: Privacy

    @property
    def ok(self) -> Bool[Array, ""]:
        return is_ok(self.code)

    @property
    def status(self) -> str:
        """The outcome in words, with the remedy for a decline."""
        return describe(int(self.code), float(self.rows_needed))


def stable_mean(
    z: Float[ArrayLike, "n d"],
    *,
    epsilon: float,
    delta: float,
    outlier_rate: float = 0.0,
    bound: float | None = None,
    rule: Rule = "cost",
    key: PRNGKeyArray | None = None,
) -> StableRelease:
    """The private, robust mean of rows whose good part has a second moment near the identity.

    It is (epsilon, delta)-DP for any rows, and declines those that are not as described. `bound` is
    the most that the second moment may be, and `rule` goes to `select_outlier_rate`.
    """
    return _checked_release("mean", z, epsilon, delta, outlier_rate, bound, rule, key)


def stable_covariance(
    z: Float[ArrayLike, "n d"],
    *,
    epsilon: float,
    delta: float,
    outlier_rate: float = 0.0,
    bound: float | None = None,
    rule: Rule = "cost",
    key: PRNGKeyArray | None = None,
) -> StableRelease:
    """The private, robust covariance of rows whose good part has mean zero and is nearly white.

    As `stable_mean`, but `bound` limits fourth moments, and is about 1 for a standard normal.
    Variances under one half are raised to it.
    """
    return _checked_release("covariance", z, epsilon, delta, outlier_rate, bound, rule, key)


def stable_gaussian(
    z: Float[ArrayLike, "n d"],
    *,
    epsilon: float,
    delta: float,
    outlier_rate: float = 0.0,
    bound: float | None = None,
    rule: Rule = "cost",
    key: PRNGKeyArray | None = None,
) -> StableRelease:
    """`stable_mean` and `stable_covariance` from one set of weights, which meets both bounds."""
    return _checked_release("gaussian", z, epsilon, delta, outlier_rate, bound, rule, key)


def _checked_release(
    target: Target,
    z: Any,
    epsilon: float,
    delta: float,
    outlier_rate: float,
    bound: float | None,
    rule: Rule,
    key: PRNGKeyArray | None,
) -> StableRelease:
    z = real_array("z", z)
    if z.ndim != 2:
        raise ValueError(f"expected rows of shape (n, d), got {z.shape}")
    programme = StableProgramme(z.shape[0], z.shape[1], target, bound)
    plan = Plan(programme, approximate_budget(epsilon, delta, "the stable method"), rule)
    return release(programme.checked(z), plan, checked_rate(outlier_rate), member_key(key, z))


@in_float64
def release(z: Any, plan: Plan, outlier_rate: float, key: PRNGKeyArray) -> StableRelease:
    """The three steps. Each is private by itself, so all run, and a decline blanks the result."""
    programme, d, nan = plan.programme, plan.programme.d, jnp.float64(jnp.nan)
    privacy = Privacy(
        plan.budget.epsilon, plan.budget.delta, spending_of(plan.shares), is_seeded(key)
    )
    if not plan.has_enough_rows:
        code, needed = jnp.int32(Status.TOO_FEW_ROWS), jnp.float64(plan.rows_needed)
        blanks = jnp.full(d, nan), jnp.full((d, d), nan)
        return StableRelease(*blanks, code, needed, nan, nan, nan, nan, privacy)

    keys, budget = jax.random.split(key, 4), plan.budget_for(SELECTION)
    rate = select_outlier_rate(
        z,
        programme,
        outlier_rate,
        epsilon=budget.epsilon,
        delta=budget.delta,
        rule=plan.rule,
        key=keys[0],
    )
    # No query passes at a NaN rate, so a decline in step 1 carries through.
    index, statistic = search_grid(z, programme, rate, plan.budget_for(WITNESS).epsilon, keys[1])
    grid = witness_grid(programme)
    bound = on_grid(grid, index)
    ok = jnp.isfinite(bound)

    mean, covariance, noise, samples = (
        jnp.zeros(d),
        jnp.eye(d),
        jnp.zeros(()),
        jnp.float64(math.inf),
    )
    if MEAN in plan.shares:
        sensitivity = on_grid([feature_mean_sensitivity(programme, c) for c in grid], index)
        mean, noise = _noisy_mean(statistic[:d], sensitivity, plan, keys[2])
        mean = jnp.where(ok, mean, nan)
    if COVARIANCE in plan.shares:
        samples = on_grid([plan.samples(c) for c in grid], index)
        covariance = sample_on_grid(
            floored_covariance(statistic, d),
            jnp.where(ok, samples, 1),
            largest_variance(programme),
            plan.budget_for(COVARIANCE),
            keys[3],
        )
        covariance = jnp.where(ok, covariance, nan)
    code = jnp.where(ok, Status.OK, Status.TOO_MANY_OUTLIERS).astype(jnp.int32)
    return StableRelease(mean, covariance, code, nan, rate, bound, noise, samples, privacy)


def _noisy_mean(
    mean: Float[Array, " d"], sensitivity: Array, plan: Plan, key: PRNGKeyArray
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    steps = jnp.round(mean / _GRID_STEP).astype(jnp.int64)
    total = Total(
        steps, _GRID_STEP, Sensitivity(sensitivity, GaussianNoise(len(mean)), sensitivity)
    )
    return Account.open(plan.budget_for(MEAN), key, (MEAN,)).release(total, 1.0, MEAN)[0]
