"""What `fit` hands to a method, and what it gets back."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.backend import choose
from dpgauss_jax.data.bounds import Bounds
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.report import Spending
from dpgauss_jax.release.diagnostics import Protection, Uncertainty
from dpgauss_jax.release.status import Status


class Request(eqx.Module):
    """Checked arguments. All but `rows` and `key` are public.

    A method is called with x64 on, either eagerly or inside one trace. The methods other than the
    default get `ArrayRows`, whose array `rows.x` still has the caller's type and unusable cells
    (`privacy.door.screen` deals with both). The known mean and covariance are never both given.
    """

    rows: Rows
    key: PRNGKeyArray
    # Only the default method is given a `TracedBudget` in its place.
    budget: Budget
    outlier_rate: float = eqx.field(static=True, default=0.0)
    known_mean: Float[Array, " d"] | None = None
    known_covariance: Float[Array, "d d"] | None = None
    radius: float | None = eqx.field(static=True, default=None)
    kappa: float | None = eqx.field(static=True, default=None)
    # The lows and the highs. They shape the program, so a trace must not see them as arrays.
    ranges: tuple[tuple[float, ...], ...] | None = eqx.field(static=True, default=None)
    pairwise: bool = eqx.field(static=True, default=False)

    @property
    def bounds(self) -> Bounds | None:
        """The caller's bounds, in NumPy."""
        return None if self.ranges is None else Bounds(*np.array(self.ranges))


class Estimate(eqx.Module):
    """A method's output, in float64. `fit` blanks the estimates if `code` is a decline.

    `rows_needed` goes with a decline, and is NaN if more rows are not the remedy. `located`
    says which columns were found, if the method looks for them.
    """

    mean: Float[ArrayLike, " d"]
    covariance: Float[ArrayLike, "d d"]
    code: Int[ArrayLike, ""]
    rows_needed: Float[ArrayLike, ""]
    spending: Spending
    uncertainty: Uncertainty | None = None
    protection: Protection | None = None
    located: Bool[ArrayLike, " d"] | None = None


def declined_if(condition: Any, estimate: Estimate, code: Status, rows_needed: Any) -> Estimate:
    """Under a trace, a decline that keeps nothing of `estimate` but its shapes."""

    def nothing(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        return jnp.full_like(leaf, np.nan if leaf.dtype.kind == "f" else 0)

    blank = dataclasses.replace(
        jax.tree.map(nothing, estimate),
        code=np.int32(code),
        rows_needed=rows_needed,
        spending=jax.tree.map(jnp.zeros_like, estimate.spending),
        located=np.ones(np.shape(estimate.mean), bool),
    )
    return choose(condition, blank, estimate)


def too_few_rows(d: int, rows_needed: float, spending: Spending) -> Estimate:
    """A decline from public numbers alone."""
    return Estimate(
        np.full(d, np.nan),
        np.full((d, d), np.nan),
        np.asarray(Status.TOO_FEW_ROWS, np.int32),
        np.asarray(rows_needed, np.float64),
        spending,
    )
