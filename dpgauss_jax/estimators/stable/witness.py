"""Step 2: the witness check, a noisy bisection for the least constant that the rows meet."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dpgauss_jax.estimators.stable.programme import (
    StableProgramme,
    certified_solution,
    cost_in_rows,
    removal_cost_sensitivity,
)
from dpgauss_jax.estimators.stable.rate import DECLINE_CHANCE
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account, Sensitivity, Total
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.noise import LaplaceNoise

QUERIES = 4
# Bisection tells apart one more outcome than this: that no constant will do.
GRID_SIZE = 2**QUERIES - 1


def witness_grid(programme: StableProgramme) -> Float[np.ndarray, " grid"]:
    """The constants tried. Bias grows as the root of `C - 1`, so they crowd towards 1."""
    largest = programme.largest_bound - 1
    return 1 + np.geomspace(min(programme.gaussian_bound - 1, largest), largest, GRID_SIZE)


def witness_slack(programme: StableProgramme, epsilon: float) -> float:
    """The noise of a query exceeds this many rows with chance `DECLINE_CHANCE`."""
    return -math.log(2 * DECLINE_CHANCE) * QUERIES * removal_cost_sensitivity(programme) / epsilon


def _noisy_cost(cost: Array, programme: StableProgramme, epsilon: float, key: Array) -> Array:
    """The cost plus Laplace noise, added on a grid so that rounding is covered."""
    step = 2.0 ** -min(40, 59 - int(programme.n).bit_length())
    steps = jnp.round(jnp.clip(cost, 0, 2 * programme.n) / step).astype(jnp.int64)
    moves = removal_cost_sensitivity(programme)
    total = Total(steps[None], step, Sensitivity(moves, LaplaceNoise(1), moves))
    account = Account.open(Budget(epsilon, 0), key, ("cost",))
    return account.release(total, 1.0, "cost")[0].value[0]


@in_float64
def search_grid(
    z: Any, programme: StableProgramme, rate: Any, epsilon: float, key: PRNGKeyArray
) -> tuple[Int[Array, ""], Float[Array, " m"]]:
    """The private index of a constant, and the feature mean there, which is not yet private.

    The index is `GRID_SIZE` if no query passed.
    """
    grid = jnp.asarray(witness_grid(programme))
    allowed = rate.astype(jnp.float64) * programme.n

    def query(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, statistic = state
        lower = index - (1 << (QUERIES - 1 - step))
        solution = certified_solution(z, programme, grid[lower])
        noisy = _noisy_cost(
            cost_in_rows(solution), programme, epsilon / QUERIES, jax.random.fold_in(key, step)
        )
        fits = noisy <= allowed
        return jnp.where(fits, lower, index), jnp.where(fits, solution.feature_mean, statistic)

    return jax.lax.fori_loop(0, QUERIES, query, (jnp.int64(GRID_SIZE), jnp.zeros(programme.width)))


def on_grid(values: Any, index: Array) -> Float[Array, ""]:
    """The entry for a constant of the grid, or NaN if the search found none."""
    return jnp.asarray(np.append(np.asarray(values, np.float64), np.nan))[index]


def witness_check(
    z: Float[ArrayLike, "n d"],
    programme: StableProgramme,
    rate: ArrayLike,
    *,
    epsilon: float,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """The least constant of `witness_grid` whose noisy `removal_cost` is within `rate * n`, or NaN.

    It is epsilon-DP. `rate` must be public, as the output of `select_outlier_rate` is.
    """
    z, share = programme.checked(z), rate if hasattr(rate, "dtype") else np.asarray(rate, float)
    return _check(z, programme, share, Budget(epsilon, 0).epsilon, member_key(key, (z, share)))


@in_float64
def _check(z: Any, programme: StableProgramme, rate: Any, epsilon: float, key: Array) -> Array:
    return on_grid(witness_grid(programme), search_grid(z, programme, rate, epsilon, key)[0])
