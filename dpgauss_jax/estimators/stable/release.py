"""The paper's robust estimators, for rows that are already roughly centred and white."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.data.arrays import real_array
from dpgauss_jax.estimators.stable.plan import (
    COVARIANCE,
    MEAN,
    MOMENTS,
    SELECTION,
    WITNESS_SHARE,
    Plan,
)
from dpgauss_jax.estimators.stable.programme import (
    StableProgramme,
    Target,
    feature_mean_sensitivity,
    floored_covariance,
    largest_variance,
)
from dpgauss_jax.estimators.stable.rate import Rule, checked_rate, checked_rule, select_outlier_rate
from dpgauss_jax.estimators.stable.witness import (
    WITNESS,
    Witness,
    on_grid,
    search_grid,
    witness_grid,
)
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.door import Account, Noisy, Sensitivity, as_total
from dpgauss_jax.privacy.gaussian_sampling import sample_on_grid
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.noise import GaussianNoise
from dpgauss_jax.privacy.randomness import is_seeded
from dpgauss_jax.privacy.report import Privacy
from dpgauss_jax.privacy.truncated_laplace import approximate_budget
from dpgauss_jax.release.status import Status, describe, is_ok


class StableRelease(eqx.Module):
    """A private release. What was estimated is NaN after a decline.

    Attributes:
        mean: Zero if only the covariance was estimated.
        covariance: The second moment about zero; the identity if only the mean was estimated.
        code: A `Status`.
        rows_needed: How many rows would do, if there were too few; otherwise NaN.
        outlier_rate: The share of rows that the witness check allowed to go.
        bound: The constant that the witness check found.
        mean_noise: The standard deviation of the noise in each entry of the mean.
        samples: The k of Gaussian sampling, or the k that would leave as much noise; infinite if
            the covariance was not estimated.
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
        """Whether the answer can be used."""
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
    the most that the second moment may be, and `rule="paper"` takes the paper's own route:
    rate selection by stability, Gaussian sampling and basic composition, for much more noise.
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
    plan = Plan(
        programme, approximate_budget(epsilon, delta, "the stable method"), checked_rule(rule)
    )
    return _release(programme.checked(z), plan, checked_rate(outlier_rate), member_key(key, z))


def noisy_moments(
    z: Any, plan: Plan, outlier_rate: float, key: PRNGKeyArray
) -> tuple[Noisy, Witness, Float[Array, ""]]:
    """The noisy feature mean, the witness with that as its statistic, and the rate allowed."""
    rate = jnp.float64(outlier_rate + plan.slack / plan.programme.n)
    account = Account.open(plan.portion, key, (WITNESS, MOMENTS))
    found, account = search_grid(z, plan.programme, rate, account, WITNESS_SHARE)
    noisy = _noisy(found.statistic, found.place, plan.programme, account, MOMENTS)
    return noisy, found._replace(statistic=noisy.value), rate


def _noisy(
    statistic: Array, place: Array, programme: StableProgramme, account: Account, step: str
) -> Noisy:
    """Spend what is left on entries of the feature mean, at the constant that was found."""
    moves = [feature_mean_sensitivity(programme, bound) for bound in witness_grid(programme)]
    move = jnp.take(jnp.asarray(moves), place, mode="clip")
    sensitivity = Sensitivity(move, GaussianNoise(len(statistic)), move)
    return account.release(
        as_total(statistic, largest_variance(programme), sensitivity), 1.0, step
    )[0]


# The rate, the place of the constant, the mean and its noise, and the covariance and its samples.
_Parts = tuple[Array, Array, Array, Array, Array, Array]


def _in_one_account(z: Any, plan: Plan, outlier_rate: float, key: PRNGKeyArray) -> _Parts:
    (value, noise), found, rate = noisy_moments(z, plan, outlier_rate, key)
    d = plan.programme.d
    covariance = jnp.eye(d) if plan.programme.target == MEAN else floored_covariance(value, d)
    return rate, found.place, value[:d], noise, covariance, noise**-2


def _as_in_the_paper(z: Any, plan: Plan, outlier_rate: float, key: PRNGKeyArray) -> _Parts:
    programme, d, keys = plan.programme, plan.programme.d, jax.random.split(key, 4)
    budget: Any = vars(plan.budget_for(SELECTION))
    rate = select_outlier_rate(z, programme, outlier_rate, **budget, rule="paper", key=keys[0])
    # No query passes at a NaN rate, so a decline in step 1 carries through.
    account = Account.open(plan.budget_for(WITNESS), keys[1], (WITNESS,))
    place, statistic, *_ = search_grid(z, programme, rate, account, 1)[0]
    mean, noise, covariance, samples = jnp.zeros(d), jnp.zeros(()), jnp.eye(d), jnp.zeros(())
    if programme.target != COVARIANCE:
        account = Account.open(plan.budget_for(MEAN), keys[2], (MEAN,))
        mean, noise = _noisy(statistic[:d], place, programme, account, MEAN)
    if programme.target != MEAN:
        samples = on_grid([plan.samples(bound) for bound in witness_grid(programme)], place)
        exact, largest = floored_covariance(statistic, d), largest_variance(programme)
        count = jnp.nan_to_num(samples, nan=1)
        covariance = sample_on_grid(exact, count, largest, plan.budget_for(COVARIANCE), keys[3])
    return rate, place, mean, noise, covariance, samples


@in_float64
def _release(z: Any, plan: Plan, outlier_rate: float, key: PRNGKeyArray) -> StableRelease:
    """Each step is private by itself, so all run, and a decline blanks the result."""
    programme, d, nan = plan.programme, plan.programme.d, jnp.float64(jnp.nan)
    privacy = Privacy(plan.budget.epsilon, plan.budget.delta, plan.spending, is_seeded(key))
    if not plan.has_enough_rows:
        code, needed = jnp.int32(Status.TOO_FEW_ROWS), jnp.float64(plan.rows_needed)
        blanks = jnp.full(d, nan), jnp.full((d, d), nan)
        return StableRelease(*blanks, code, needed, nan, nan, nan, nan, privacy)

    route = _as_in_the_paper if plan.rule == "paper" else _in_one_account
    rate, place, mean, noise, covariance, samples = route(z, plan, outlier_rate, key)
    bound = on_grid(witness_grid(programme), place)
    ok = jnp.isfinite(bound)
    mean, noise, covariance, samples = (
        jnp.where(ok, part, nan) for part in (mean, noise, covariance, samples)
    )
    if programme.target == COVARIANCE:
        mean, noise = jnp.zeros(d), jnp.zeros(())
    if programme.target == MEAN:
        covariance, samples = jnp.eye(d), jnp.float64(jnp.inf)
    code = jnp.where(ok, Status.OK, Status.TOO_MANY_OUTLIERS).astype(jnp.int32)
    return StableRelease(mean, covariance, code, nan, rate, bound, noise, samples, privacy)
