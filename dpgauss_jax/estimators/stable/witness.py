"""Step 2: the witness check, a noisy bisection for the least constant that the rows meet."""

from typing import Any, NamedTuple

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
from dpgauss_jax.precision import in_float64
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.door import Account, Sensitivity, as_total
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.noise import LaplaceNoise
from dpgauss_jax.sdp.entropy.ascent import select

WITNESS = "witness check"
QUERIES = 4
# Bisection tells apart one more outcome than this: that no constant will do.
GRID_SIZE = 2**QUERIES - 1


def witness_grid(programme: StableProgramme) -> Float[np.ndarray, " grid"]:
    """The constants tried. Bias grows as the root of `C - 1`, so they crowd towards 1."""
    largest = programme.largest_bound - 1
    return 1 + np.geomspace(min(programme.gaussian_bound - 1, largest), largest, GRID_SIZE)


class Witness(NamedTuple):
    """Where the search ended. `statistic`, the feature mean there, is not yet private."""

    place: Int[Array, ""]  # in the grid; `GRID_SIZE` if no query passed
    statistic: Float[Array, " m"]
    cost: Float[Array, ""]  # as released
    cost_noise: Float[Array, ""]


def search_grid(
    z: Any, programme: StableProgramme, rate: Array, account: Account, share: float
) -> tuple[Witness, Account]:
    """Bisect for the least constant whose noisy cost is within `rate * n`, spending `share`."""
    grid, blocks = jnp.asarray(witness_grid(programme)), programme.blocks(z)
    moves = removal_cost_sensitivity(programme)

    def query(step: Array, state: tuple[Witness, Account]) -> tuple[Witness, Account]:
        found, account = state
        lower = found.place - (1 << (QUERIES - 1 - step))
        solution = certified_solution(blocks, programme, grid[lower])
        sensitivity = Sensitivity(moves, LaplaceNoise(1), moves)
        total = as_total(cost_in_rows(solution)[None], 2 * programme.n, sensitivity)
        cost, account = account.release(total, share / QUERIES, WITNESS)
        tried = Witness(lower, solution.feature_mean, cost.value[0], cost.deviation)
        return select(tried.cost <= rate.astype(jnp.float64) * programme.n, tried, found), account

    none = Witness(jnp.int64(GRID_SIZE), jnp.zeros(programme.width), *jnp.full(2, jnp.nan))
    return jax.lax.fori_loop(0, QUERIES, query, (none, account))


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
    found, _ = search_grid(z, programme, rate, Account.open(Budget(epsilon, 0), key, (WITNESS,)), 1)
    return on_grid(witness_grid(programme), found.place)
