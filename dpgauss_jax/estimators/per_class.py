"""One Gaussian for each class, when labels and class sizes are as private as the rows.

Replacing a labelled row changes the class sizes, and one row in each of at most two class tables.
So the budget covers the sizes and two fits, however many classes there are. A person joins one
class, and then takes the place of a row. The proof is in docs/proofs/budgets.md.
"""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dpgauss_jax.data.arrays import as_table, real_array
from dpgauss_jax.data.bounds import BoundsLike, checked_bounds
from dpgauss_jax.data.kinds import Person, TableLike
from dpgauss_jax.data.owners import split_labels
from dpgauss_jax.data.people import PeopleRows
from dpgauss_jax.data.rows import ArrayRows
from dpgauss_jax.estimators.arguments import check_somebody, is_pairwise
from dpgauss_jax.estimators.fit import Missing, fit
from dpgauss_jax.fresh import may_repeat
from dpgauss_jax.precision import any_tracer, float64_scope, in_float64
from dpgauss_jax.privacy.budget import MOST_RUNS, Budget
from dpgauss_jax.privacy.door import Account, Noisy, Sensitivity, Statistic
from dpgauss_jax.privacy.noise import LaplaceNoise
from dpgauss_jax.privacy.randomness import is_seeded, secret_key, secret_order
from dpgauss_jax.privacy.report import ONE_PERSON, ONE_ROW, Privacy, Spending
from dpgauss_jax.release.result import Result

# Sizes only set the priors and the tables' capacities, and need far less precision than the fits.
SIZES_SHARE = 0.02
SHARES = {
    "class sizes": SIZES_SHARE,
    "the class a row leaves": (1 - SIZES_SHARE) / 2,
    "the class a row joins": (1 - SIZES_SHARE) / 2,
}
# A table has room for its noisy size plus this many deviations of the noise.
HEADROOM = 2.0
# Capacities are n over powers of this. Similar classes then share one compiled fit, and tables are
# at least 70% full, which matters because a fit learns scales from pairs of complete rows.
CAPACITY_RATIO = math.sqrt(2)
MIN_CAPACITY = 16


# Whose each row is: equal numbers for one person's rows, and -1 for nobody's.
Owners = Int[np.ndarray, " rows"]


class ClassFits(NamedTuple):
    """Each class's fit, and the noisy sizes. Every fit's `privacy` is the guarantee of them all."""

    results: tuple[Result, ...]
    sizes: Float[np.ndarray, " classes"]


def fit_per_class(
    x: TableLike,
    labels: Int[ArrayLike, " n"],
    classes: int,
    *,
    epsilon: float,
    delta: float,
    outlier_rate: float = 0.0,
    key: PRNGKeyArray | None = None,
    bounds: BoundsLike | None = None,
    missing: Missing = "drop",
    person: Person | None = None,
) -> ClassFits:
    """Fit classes 0 to `classes - 1`. A row with any other label counts for nothing."""
    budget, classes = Budget(epsilon, delta), operator.index(classes)
    rows, labels, names, owners = labelled_rows(x, labels, classes, key, person)
    is_pairwise(missing, "adaptive")
    if bounds is not None:
        checked_bounds(bounds, rows.shape[1], names)  # before the sizes are released
    for_sizes, for_fits = split_budget(budget)
    with float64_scope():
        keys = jax.random.split(secret_key(key), 3 + 2 * classes)
    with np.errstate(all="ignore"):
        rows = rows.astype(np.float64, copy=False)
    if owners is not None:
        labels, owners = one_class_each(labels, owners, classes, keys[-1])
    noisy = _noisy_sizes(labels[:, None], classes, for_sizes, keys[0])
    sizes = np.clip(np.asarray(noisy.value), 0, len(labels))
    priority = secret_order(keys[1], len(labels))
    privacy = whole_privacy(budget, SHARES, keys, owners is not None)
    results = []
    for label, size in enumerate(sizes):
        room = capacity(size + HEADROOM * float(noisy.deviation), len(labels))
        slots = secret_order(keys[2 + 2 * label], room)
        seating = labels == label, priority, slots
        result = fit(
            class_table(rows, *seating) if owners is None else class_people(rows, owners, *seating),
            epsilon=for_fits.epsilon,
            delta=for_fits.delta,
            outlier_rate=outlier_rate,
            key=keys[3 + 2 * label],
            columns=names,
            bounds=bounds,
            missing=missing,
        )
        results.append(dataclasses.replace(result, privacy=privacy))
    return ClassFits(tuple(results), sizes)


def labelled_rows(
    x: Any, labels: Any, classes: int, key: PRNGKeyArray | None, person: Any
) -> tuple[
    Float[np.ndarray, "n d"], Float[np.ndarray, " n"], tuple[str, ...] | None, Owners | None
]:
    """The checked rows, labels and column names, and whose the rows are."""
    if may_repeat() or any_tracer(x, labels, key, person):
        raise TypeError("Fit classes outside jit and vmap: shapes follow the noisy class sizes.")
    rows, names, owners = (*as_table(x), None) if person is None else split_labels(x, person)
    if owners is not None:
        check_somebody(int(np.sum(owners >= 0)))
    try:
        labels = np.asarray(real_array("labels", labels))
    except TypeError:
        raise ValueError("labels must be numbers: number the classes from a public list.") from None
    if not rows.size:
        raise ValueError("x must have at least one row and one column.")
    if labels.shape != rows.shape[:1]:
        raise ValueError("labels must be a sequence of numbers, one for each row of x.")
    if classes < 1:
        raise ValueError(f"classes must be at least 1, got {classes}.")
    with np.errstate(all="ignore"):
        return np.asarray(rows), labels.astype(np.float64), names, owners


def whole_privacy(
    budget: Budget, shares: dict[str, float], keys: PRNGKeyArray, by_person: bool
) -> Privacy:
    """The guarantee of runs that divide `budget` by these shares."""
    composition: Any = "basic" if budget.pure else "gaussian"
    spending = Spending(tuple(shares), np.array(list(shares.values())), composition)  # type: ignore[arg-type]
    neighbours = ONE_PERSON if by_person else ONE_ROW
    return Privacy(budget.epsilon, budget.delta, spending, is_seeded(keys), (), neighbours)


def split_budget(budget: Budget) -> tuple[Budget, Budget]:
    """Budgets for the sizes and for each fit, such that the sizes and two fits meet `budget`."""
    sizes, fits, _ = SHARES.values()
    return budget_part(budget, sizes), budget_part(budget, fits)


def budget_part(budget: Budget, share: float) -> Budget:
    """The budget for one of a release's runs, which meet `budget` if their shares sum to 1."""
    if budget.pure:
        return Budget(share * budget.epsilon * (1 - 1e-12), 0)
    # Each run has its own allowance for floating-point noise, at most this one's.
    reserve = MOST_RUNS * budget.rounding_epsilon
    mu = Budget(budget.epsilon - reserve, budget.delta * (1 - reserve)).mu
    # Only mu matters. This delta is small enough that some epsilon reaches the share.
    delta, low, high = budget.delta * share / 2, 0.0, budget.epsilon
    for _ in range(60):
        middle = (low + high) / 2
        within = Budget(middle, delta).mu <= mu * math.sqrt(share)
        low, high = (middle, high) if within else (low, middle)
    return Budget(low, delta)


def one_class_each(
    labels: Float[np.ndarray, " rows"], owners: Owners, classes: int, key: PRNGKeyArray
) -> tuple[Float[np.ndarray, " people"], Owners]:
    """Each person's class, which is that of a random row of theirs, and the rows that are in it."""
    order = secret_order(key, len(labels))
    order = order[np.argsort(~np.isin(labels[order], np.arange(classes)), kind="stable")]
    order = order[owners[order] >= 0]
    _, first, people = np.unique(owners[order], return_index=True, return_inverse=True)
    joined, kept = labels[order[first]], np.full(len(labels), -1)
    kept[order] = np.where(labels[order] == joined[people], people, -1)
    return joined, kept


def capacity(needed: float, n: int) -> int:
    steps = math.floor(math.log(n / max(needed, MIN_CAPACITY), CAPACITY_RATIO))
    return math.ceil(n / CAPACITY_RATIO ** max(steps, 0))


def class_table(
    rows: Float[np.ndarray, "n d"],
    members: Bool[np.ndarray, " n"],
    priority: Int[np.ndarray, " n"],
    slots: Int[np.ndarray, " capacity"],
) -> Float[np.ndarray, "capacity d"]:
    """As many members as fit, first in `priority`, placed in `slots`. Other slots are NaN."""
    chosen = priority[members[priority]][: len(slots)]
    table = np.full((len(slots), rows.shape[1]), np.nan)
    table[slots[: len(chosen)]] = rows[chosen]
    return table


def class_people(
    rows: Float[np.ndarray, "rows d"],
    owners: Owners,
    members: Bool[np.ndarray, " people"],
    priority: Int[np.ndarray, " people"],
    slots: Int[np.ndarray, " capacity"],
) -> PeopleRows:
    """As `class_table`, with a person in each slot. One that is left over holds a row of NaN."""
    chosen = priority[members[priority]][: len(slots)]
    seats = np.full(len(members) + 1, -1)  # the last is for the rows that are nobody's
    seats[chosen], spare = slots[: len(chosen)], slots[len(chosen) :]
    seated = seats[owners] >= 0
    table = np.concatenate([rows[seated], np.full((len(spare), rows.shape[1]), np.nan)])
    return PeopleRows.of(table, np.concatenate([seats[owners[seated]], spare]))


class _Sizes(Statistic):
    """The indicator of a row's label. A replaced row moves two entries, by 1 each."""

    classes: int = eqx.field(static=True)

    def block_sum(
        self, block: Float[Array, "rows 1"], valid: Bool[Array, " rows"]
    ) -> Float[Array, " classes"]:
        return jnp.sum((block == jnp.arange(self.classes)) & valid[:, None], 0, jnp.float64)

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(math.sqrt(2), LaplaceNoise(self.classes), 2.0)


@in_float64
def _noisy_sizes(labels: Any, classes: int, budget: Budget, key: PRNGKeyArray) -> Noisy:
    account = Account.open(budget, key, ("sizes",))
    return account.measure(ArrayRows(labels), _Sizes(classes), 1.0, "sizes")[0]
