"""Run a mechanism many times on two neighbours, and see how well they can be told apart."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dpgauss_jax.audit.inference import LEAST_TRIALS, Audit, audit_samples, checked_claim
from dpgauss_jax.precision import float64_scope

Data = TypeVar("Data")
Mechanism = Callable[[Any, PRNGKeyArray], Any]


@eqx.filter_jit
def _batch(mechanism: Mechanism, data: Any, key: PRNGKeyArray, start: Array, size: int) -> Any:
    def trial(number: Array) -> Any:
        outputs = jax.tree.leaves(mechanism(data, jax.random.fold_in(key, number)))
        return [jnp.ravel(jnp.asarray(leaf)) for leaf in outputs]

    return jax.vmap(trial)(start + jnp.arange(size, dtype=jnp.uint32))


def run_trials(
    mechanism: Mechanism, data: Any, key: PRNGKeyArray, start: int, trials: int, batch: int
) -> Float[np.ndarray, "trials outputs"]:
    """Every number in the outputs of the trials numbered from `start`, `batch` to a `vmap`."""
    wide = any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(data))
    rows = []
    with float64_scope() if wide else contextlib.nullcontext():
        for first in range(start, start + trials, batch):
            leaves = _batch(mechanism, data, key, np.asarray(first, np.uint32), batch)  # type: ignore[arg-type]
            if not leaves:
                raise ValueError("the mechanism returned no arrays")
            rows.append(np.concatenate([np.asarray(leaf, np.float64) for leaf in leaves], axis=1))
    return np.concatenate(rows)[:trials]


def audit_mechanism(
    mechanism: Callable[[Data, PRNGKeyArray], object],
    first: Data,
    second: Data,
    *,
    epsilon: float,
    delta: float,
    mu: float | None = None,
    trials: int = 100_000,
    batch: int = 1000,
    confidence: float = 0.99,
    key: PRNGKeyArray | None = None,
) -> Audit:
    """Try to break the claim that `mechanism(data, key)` is (epsilon, delta)-DP.

    Args:
        mechanism: A JAX function that returns any pytree of arrays, such as a whole `Result`.
            Every number in it is examined. If you know a telling score, return that as well.
        first: One input. If it holds float64 arrays, the trials run with x64 on.
        second: Its neighbour. The further the pair moves the mechanism, the sharper the audit.
        epsilon: The claimed epsilon.
        delta: The claimed delta.
        mu: The claimed Gaussian DP, if any.
        trials: Runs on each input. No audit can show an epsilon above about ln(trials / 10).
        batch: How many run at once, under `vmap`.
        confidence: The chance that each bound is true.
        key: Seeds the trials.
    """
    checked_claim(epsilon, delta, mu, confidence)
    if not LEAST_TRIALS <= operator.index(trials) < 2**30 or operator.index(batch) < 1:
        raise ValueError(
            f"trials must be from {LEAST_TRIALS} to 2^30 and batch at least 1, got {trials} and "
            f"{batch}"
        )
    key, batch = jax.random.key(0) if key is None else key, min(batch, trials)
    outputs = [
        run_trials(mechanism, jax.tree.map(_as_array, data), key, side * trials, trials, batch)
        for side, data in enumerate((first, second))
    ]
    return audit_samples(*outputs, epsilon=epsilon, delta=delta, mu=mu, confidence=confidence)


def _as_array(leaf: Any) -> Any:
    # A Python number would be compiled in as a constant, once for each side.
    return jnp.asarray(leaf) if isinstance(leaf, bool | int | float) else leaf
