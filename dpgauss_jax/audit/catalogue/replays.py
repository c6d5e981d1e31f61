"""Every kind of fit, replayed on a neighbour, and once more with a bug planted in it."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np

from dpgauss_jax.audit.catalogue.check import Check, Settings, normal_rows
from dpgauss_jax.audit.replay import Replay, patched, replay
from dpgauss_jax.estimators.fit import fit
from dpgauss_jax.estimators.stable import release as stable
from dpgauss_jax.privacy import door, statistics
from dpgauss_jax.privacy.budget import Budget

EPSILON, DELTA = 4.0, 1e-3
# The rows of the person who is replaced, before and after. They lie in blocks of different sizes.
_VISITS = 3000, 5000


class Bug(NamedTuple):
    name: str
    owner: Any
    attribute: str
    value: Any


def _thinner(factor: int) -> Bug:
    bound = door.Total.bound
    return Bug(f"noise over {factor}", door.Total, "bound", lambda *given: bound(*given) / factor)


_UNCLIPPED = Bug("no clipping", statistics, "_shrinkage", lambda _, radius: 1 / radius)
_EVERY_ROW = Bug("rows not averaged", statistics, "row_shares", lambda valid: valid.ravel() * 1.0)
# As if the stable method's features lay in the unit ball.
_OVER_N = Bug("sensitivity 2 / n", stable, "feature_mean_sensitivity", lambda plan, _: 2 / plan.n)


class Setup(NamedTuple):
    """A fit, how far out the row that differs lies, and a bug that the replay must catch."""

    n: int
    options: dict[str, Any]
    bug: Bug
    reach: float = 30.0
    people: bool = False


_ROBUST, _PAIRWISE = {"outlier_rate": 0.05}, {"missing": "pairwise"}
_RECURSIVE = {"method": "recursive", "kappa": 4.0, "known_mean": np.zeros(2), "delta": 0.0}
SETUPS = {
    "adaptive": Setup(2000, {}, _UNCLIPPED),
    "pure": Setup(3000, {"delta": 0.0}, _thinner(2)),
    "robust": Setup(20_000, _ROBUST, _thinner(4), 2.5),
    "pairwise": Setup(50_000, _PAIRWISE, _thinner(2)),
    "people": Setup(2000, {}, _EVERY_ROW, people=True),
    "people, pairwise, robust, pure": Setup(
        20_000, {**_ROBUST, **_PAIRWISE, "delta": 0.0}, _EVERY_ROW, 2.5, True
    ),
    "stable": Setup(20_000, {"method": "stable"}, _OVER_N, 3.0),
    "recursive": Setup(6000, _RECURSIVE, _thinner(2)),
}


def _neighbours(setup: Setup) -> list[tuple[np.ndarray, Any]]:
    """Two tables and their labels. The first row, or person, turns from one axis to the other."""
    rows = 1.1 * normal_rows(setup.n, 2)  # the paper's estimators need variances of at least 1
    if "missing" in setup.options:
        rows[::3, 0] = rows[::4, 1] = np.nan
    tables = []
    for own, visits in zip(setup.reach * np.eye(2), _VISITS, strict=True):
        own = np.where((own == 0) & ("missing" in setup.options), np.nan, own)
        copies = visits if setup.people else 1
        labels = np.concatenate([np.zeros(copies), np.arange(1, setup.n)])
        tables.append((np.vstack([[own] * copies, rows[1:]]), labels if setup.people else None))
    return tables


def replayed(name: str, settings: Settings, bug: bool = False) -> Replay:
    setup = SETUPS[name]
    options = {"delta": DELTA, **setup.options}

    def run(table: tuple[np.ndarray, Any]) -> Any:
        result = fit(table[0], epsilon=EPSILON, key=settings.key, person=table[1], **options)
        if not (bug or result.ok):
            raise RuntimeError(f"the {name} fit declines, so the audit would miss its last steps")
        return result

    first, second = _neighbours(setup)
    planted = patched(*setup.bug[1:], False) if bug else contextlib.nullcontext()
    with planted:
        return replay(run, first, second, Budget(EPSILON, options["delta"]), "method" in options)


def checks() -> list[Check]:
    found = []
    for name, setup in SETUPS.items():
        quick, attack = "method" not in setup.options, functools.partial(replayed, name)
        broken = functools.partial(attack, bug=True)
        found.append(Check("replays", name, attack, quick))
        found.append(Check("planted", f"{setup.bug.name}, in {name}", broken, name == "people"))
    return found
