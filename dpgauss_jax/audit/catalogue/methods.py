"""The default method end to end. The audit sees estimates, status and spending."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from dpgauss_jax.audit.catalogue.check import CONFIDENCE, Check, Settings, normal_rows
from dpgauss_jax.audit.empirical import Mechanism, audit_mechanism, run_trials
from dpgauss_jax.audit.inference import Audit
from dpgauss_jax.estimators.fit import fit
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.ledger import door_mu

# A fit divides its budget among many steps, so a small one would leave nothing to measure.
EPSILON, DELTA = 4.0, 1e-3
# Trials that say whether a table is accepted.
_PILOT = 12
# The row that differs lies at about the clip.
_REACH = 4.0


class Setup(NamedTuple):
    """A fit."""

    n: int
    d: int
    options: dict[str, Any]
    trials: int = 8000


SETUPS = {
    "adaptive": Setup(1000, 2, {"delta": DELTA}),
    "adaptive, pure": Setup(3000, 2, {"delta": 0.0}, trials=4000),
}
QUICK = "adaptive"


@functools.cache
def _mechanism(name: str) -> Mechanism:
    def mechanism(rows: Array, key: Array) -> Any:
        result = fit(rows, epsilon=EPSILON, key=key, **SETUPS[name].options)
        return result.ok, result

    return mechanism


def _audit(name: str, first: np.ndarray, second: np.ndarray, settings: Settings) -> Audit:
    setup = SETUPS[name]
    budget = Budget(EPSILON, setup.options["delta"])
    return audit_mechanism(
        _mechanism(name),
        first,
        second,
        epsilon=budget.epsilon,
        delta=budget.delta,
        mu=None if budget.pure else door_mu(budget),
        trials=settings.trials(setup.trials),
        batch=_PILOT,
        confidence=CONFIDENCE,
        key=settings.key,
    )


def _share_ok(name: str, rows: np.ndarray, settings: Settings) -> float:
    key = jax.random.split(settings.key)[0]
    outputs = run_trials(_mechanism(name), rows, key, 0, _PILOT, _PILOT)
    return float(outputs[:, 0].mean())


def _table(name: str, settings: Settings) -> np.ndarray:
    rows = normal_rows(SETUPS[name].n, SETUPS[name].d)
    if _share_ok(name, rows, settings) < 0.5:
        raise RuntimeError(f"the {name} fit declines its table, so the audit would test nothing")
    return rows


def estimates(name: str, settings: Settings) -> Audit:
    """On a table that is accepted, one far row changes direction."""
    first = _table(name, settings)
    second, axes = first.copy(), _REACH * np.eye(first.shape[1])
    first[0], second[0] = axes[0], axes[1]
    return _audit(name, first, second, settings)


def status(name: str, settings: Settings) -> Audit:
    """On a table so spoilt that about half of the fits decline, one more row is spoilt."""
    table = _table(name, settings)

    def spoilt(count: int) -> np.ndarray:
        return np.where(np.arange(len(table))[:, None] < count, np.nan, table)

    low, high = 0, len(table)
    while high - low > 1:
        middle = (low + high) // 2
        accepted = _share_ok(name, spoilt(middle), settings) >= 0.5
        low, high = (middle, high) if accepted else (low, middle)
    if high == len(table):
        raise RuntimeError(f"the {name} fit never declines, so the audit would test nothing")
    return _audit(name, spoilt(low), spoilt(high), settings)


def checks() -> list[Check]:
    return [
        Check("methods", f"{name}: {part.__name__}", functools.partial(part, name), name == QUICK)
        for name in SETUPS
        for part in (estimates, status)
    ]
