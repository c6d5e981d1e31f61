"""A relaxation whose variables choose rows of a table, and the entropy potential over it."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dpgauss_jax.precision import is_traced
from dpgauss_jax.relaxations.moments.polynomial import Polynomials, parameters, variables
from dpgauss_jax.relaxations.moments.relaxation import PseudoDistribution, Relaxation

# Weights of exactly 0 or 1 make these problems degenerate, and each further digit comes slowly.
_DEFAULT_TOLERANCE = 1e-4


def as_array(value: Any) -> Any:
    """A JAX array as it is, anything else as float64 NumPy, which x64 being off cannot round."""
    if np.iscomplexobj(value):
        raise ValueError("Expected real numbers, got complex ones.")
    return value if isinstance(value, jax.Array) else np.asarray(value, np.float64)


def checked_rows(rows: Any) -> Any:
    rows = as_array(rows)
    if rows.ndim != 2 or rows.shape[0] < 2 or rows.shape[1] < 1:
        raise ValueError(f"rows must have shape (n, d) with n >= 2 and d >= 1, got {rows.shape}.")
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError("rows holds NaN or infinity; drop or fill those rows first.")
    return rows


def checked_settings(bound: Any, outlier_rate: Any) -> tuple[Any, Any]:
    bound, outlier_rate = as_array(bound), as_array(outlier_rate)
    if bound.shape or outlier_rate.shape:
        raise ValueError("bound and outlier_rate must be scalars; sweep them with jax.vmap.")
    if not is_traced(bound) and not 0 < float(bound) < math.inf:
        raise ValueError(f"bound must be positive and finite, got {bound}.")
    if not is_traced(outlier_rate) and not 0 <= float(outlier_rate) <= 1:
        raise ValueError(f"outlier_rate must lie in [0, 1], got {outlier_rate}.")
    return bound, outlier_rate


class Weights(eqx.Module):
    """The minimiser of the entropy potential over a system.

    Attributes:
        weights: the pseudo-probability that each row is kept.
        value: `sum(w ln w - w + 1 + tilt (1 - w))`, the objective of the packing form too.
        potential: the paper's potential of these weights, `-Ent(w / n) / ln n`. It is the
            minimum over the system when the tilt is ln n.
        distribution: the pseudo-distribution behind them.
    """

    weights: Float[Array, " n"]
    value: Float[Array, ""]
    potential: Float[Array, ""]
    distribution: PseudoDistribution

    @property
    def status(self) -> Int[Array, ""]:
        return self.distribution.status

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.distribution.ok


class WeightSystem(eqx.Module):
    """A relaxation bound to one table, with a 0/1 variable for each row. Not private."""

    relaxation: Relaxation = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    parameters: dict[str, Array]

    @property
    def w(self) -> np.ndarray:
        """The variables that are 1 for a kept row: n times the paper's w."""
        return variables("w", self.shape[0])

    def _options(self, options: dict[str, Any]) -> dict[str, Any]:
        extra = options.get("parameters") or {}
        if taken := extra.keys() & self.parameters.keys():
            raise ValueError(f"The system already has a parameter {min(taken)!r}; rename yours.")
        start = options.get("warm_start")
        start = start.distribution if isinstance(start, Weights) else start
        bound = {"parameters": self.parameters | extra, "warm_start": start}
        return {"tolerance": _DEFAULT_TOLERANCE} | options | bound

    def minimise(self, objective: Polynomials = 0, **options: Any) -> PseudoDistribution:
        """`Relaxation.minimise` on this table."""
        return self.relaxation.minimise(objective, **self._options(options))

    def maximise(self, objective: Polynomials, **options: Any) -> PseudoDistribution:
        """`Relaxation.maximise` on this table."""
        return self.relaxation.maximise(objective, **self._options(options))

    def minimise_potential(self, tilt: ArrayLike | None = None, **options: Any) -> Weights:
        """The weights of greatest entropy, each unit of lost weight costing `tilt`.

        The default tilt, ln n, gives the paper's potential. `options` are those of `minimise`.
        """
        n, w = self.shape[0], self.w
        tilt = as_array(math.log(n) if tilt is None else tilt)
        if tilt.shape or not (is_traced(tilt) or 0 <= float(tilt) < math.inf):
            raise ValueError(f"tilt must be a finite scalar of at least 0, got {tilt}.")
        objective = n + parameters("tilt") * (n - w.sum())
        distribution = self.minimise(objective, entropy=w, parameters={"tilt": tilt}, **options)
        xp: Any = jnp if isinstance(distribution.value, jax.Array) else np
        weights = xp.clip(distribution.expectation(w), 0, 1)
        shares = xp.maximum(weights / n, xp.finfo(weights.dtype).tiny)
        potential = (shares * xp.log(shares) - shares).sum() / math.log(n)
        # An infeasible system has potential +inf, as in the paper.
        potential = xp.where(distribution.value == math.inf, math.inf, potential)
        return Weights(weights, distribution.value, potential, distribution)
