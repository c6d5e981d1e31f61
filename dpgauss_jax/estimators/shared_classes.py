"""Classes with one covariance: a fit of all the rows, then one release of the class sums.

Each sees a replaced row, label and all, as one changed row. The proof is in docs/proofs/budgets.md.
"""

import dataclasses
import math
import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from dpgauss_jax.data.bounds import BoundsLike, checked_bounds
from dpgauss_jax.data.kinds import Person, TableLike
from dpgauss_jax.data.people import PeopleRows
from dpgauss_jax.data.rows import HostRows, Rows
from dpgauss_jax.estimators.discriminant import discriminant
from dpgauss_jax.estimators.fit import fit
from dpgauss_jax.estimators.per_class import ClassFits, budget_part, labelled_rows, whole_privacy
from dpgauss_jax.precision import float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.class_sums import ClassSums
from dpgauss_jax.privacy.door import Account, Noisy
from dpgauss_jax.privacy.randomness import secret_key, secret_order
from dpgauss_jax.privacy.statistics import View
from dpgauss_jax.release.result import Result
from dpgauss_jax.release.status import Status

# On images and on sentence embeddings, the classifier's error is flat around this split.
SHARES = {"covariance": 0.6, "class sums": 0.4}
# A class is answered from this many deviations of the noise in its size.
_LEAST_SIZE = 2.0


def fit_shared(
    x: TableLike,
    labels: Int[ArrayLike, " n"],
    classes: int,
    *,
    epsilon: float,
    delta: float,
    key: PRNGKeyArray | None = None,
    bounds: BoundsLike | None = None,
    person: Person | None = None,
) -> ClassFits:
    """A result for each class, all with the same covariance. Raises if the fit declines."""
    budget, classes = Budget(epsilon, delta), operator.index(classes)
    rows, labels, names, owners = labelled_rows(x, labels, classes, key, person)
    if bounds is not None:
        with np.errstate(all="ignore"):
            rows = checked_bounds(bounds, rows.shape[1], names).clamp(rows)
    table = _table(rows, labels, classes)
    for_fit, for_sums = (budget_part(budget, share) for share in SHARES.values())
    with float64_scope():
        keys = jax.random.split(secret_key(key), 3)
    spend: Any = {"epsilon": for_fit.epsilon, "delta": for_fit.delta}
    features = table[:, :-1] if owners is None else PeopleRows.of(table[:, :-1], owners)
    whole = fit(features, **spend, key=keys[0], columns=names, bounds=bounds).require_ok()
    privacy = whole_privacy(budget, SHARES, keys, owners is not None)
    whole = jax.device_get(dataclasses.replace(whole, privacy=privacy))
    source: Rows = HostRows(table)
    if owners is not None:
        source = PeopleRows.of(table, owners).take(secret_order(keys[2], whole.n))

    with float64_scope():
        assert whole.uncertainty is not None
        scales = np.linalg.norm(whole.uncertainty.root, axis=1)
        whiten = np.linalg.inv(whole.uncertainty.root / scales[:, None]) / scales
        total = whiten @ whole.covariance @ whiten.T
        account = Account.open(for_sums, keys[1], ("class sums",))
        statistic = ClassSums(View(whole.mean, whiten), np.ones(()), classes)
        noise = account.deviation(statistic.sensitivity, 1.0) * classes / whole.n
        statistic = dataclasses.replace(statistic, radius=np.asarray(_radius(total, noise)))
        noisy, _ = account.measure(source, statistic, 1.0, "class sums")
        return _classes(whole, total, noisy, float(statistic.radius))


def _table(rows: np.ndarray, labels: np.ndarray, classes: int) -> Float[np.ndarray, "n d+1"]:
    """The rows with their labels last. One with any other label is made incomplete."""
    exact = rows.dtype == np.float32 and classes <= 2**24
    table = np.empty((len(rows), rows.shape[1] + 1), np.float32 if exact else np.float64)
    with np.errstate(all="ignore"):
        table[:, :-1], table[:, -1] = rows, labels
        table[~np.isin(labels, np.arange(classes))] = np.nan
    return table


def _radius(total: Float[np.ndarray, "d d"], noise: float) -> float:
    """Some spreads of the squared norm beyond its mean: more, the less `noise` a mean has."""
    spreads = 1.5 * math.log1p(1 / (noise * math.sqrt(len(total))))
    return math.sqrt(max(np.trace(total) + spreads * np.linalg.norm(total), 1.0))


def _classes(whole: Result, total: np.ndarray, noisy: Noisy, radius: float) -> ClassFits:
    """Post-processing, in the coordinates of the fit's noise."""
    assert whole.uncertainty is not None
    root, released = whole.uncertainty.root, np.reshape(noisy.value, (-1, whole.d + 1))
    sizes, least = np.clip(released[:, 0], 0, whole.n), _LEAST_SIZE * float(noisy.deviation)
    counts = np.maximum(sizes, max(least, 1))
    mean_noise = radius * noisy.deviation / counts
    means = radius * released[:, 1:] / counts[:, None]
    found = discriminant(total, means, mean_noise, counts / counts.sum())
    covariance = root @ found.within @ root.T
    covariance = (covariance + covariance.T) / 2
    clipping: Any = whole.uncertainty.variance_allowance
    allowance = np.hypot(clipping, found.ridge * (root**2).sum(1))
    code = np.asarray(Status.OK_NOISY, np.int32) if found.ridge else whole.code
    declined = dataclasses.replace(
        whole,
        mean=whole.mean * np.nan,
        covariance=covariance * np.nan,
        code=np.asarray(Status.TOO_FEW_ROWS, np.int32),  # type: ignore[arg-type]
        uncertainty=None,
    )

    def one(mean: np.ndarray, size: float, noise: float) -> Result:
        errors: Any = {"rows": size, "mean_noise": noise, "variance_allowance": allowance}
        uncertainty = dataclasses.replace(whole.uncertainty, **errors)  # type: ignore[type-var]
        answer = {"mean": mean, "covariance": covariance, "code": code, "uncertainty": uncertainty}
        return dataclasses.replace(whole, **answer) if size >= least else declined

    return ClassFits(tuple(map(one, whole.mean + found.means @ root.T, sizes, mean_noise)), sizes)
