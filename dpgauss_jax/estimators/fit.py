"""`fit`: check the public arguments, run a method, and wrap what it released."""

import contextlib
import dataclasses
import importlib
from collections.abc import Sequence
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dpgauss_jax.data import processes, shards
from dpgauss_jax.data.arrays import real_array
from dpgauss_jax.data.bounds import BoundsLike, checked_bounds
from dpgauss_jax.data.files import MappedRows
from dpgauss_jax.data.kinds import Person, Source
from dpgauss_jax.data.rows import ArrayRows, HostRows, Rows
from dpgauss_jax.devices import check_device
from dpgauss_jax.estimators import arguments
from dpgauss_jax.estimators.request import Estimate, Request, declined_if
from dpgauss_jax.estimators.trials import as_trials
from dpgauss_jax.precision import (
    constant,
    float64_scope,
    for_caller,
    in_float64,
    is_staging,
    is_traced,
)
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.chacha import CHACHA20
from dpgauss_jax.privacy.members import member_key
from dpgauss_jax.privacy.randomness import is_seeded, secret_order
from dpgauss_jax.privacy.report import ONE_PERSON, Privacy, SweptPrivacy
from dpgauss_jax.privacy.traced_budget import TracedBudget
from dpgauss_jax.release.result import Result
from dpgauss_jax.release.status import Status, is_ok

Method = Literal["adaptive", "stable", "recursive"]
METHODS = ("adaptive", "stable", "recursive")
Missing = Literal["drop", "pairwise"]


def fit(
    x: Source,
    *,
    epsilon: float | Float[Array, ""],
    delta: float,
    outlier_rate: float = 0.0,
    key: PRNGKeyArray | None = None,
    known_mean: ArrayLike | None = None,
    known_covariance: ArrayLike | None = None,
    radius: float | None = None,
    kappa: float | None = None,
    method: Method = "adaptive",
    columns: Sequence[str] | None = None,
    bounds: BoundsLike | None = None,
    missing: Missing = "drop",
    person: Person | None = None,
) -> Result:
    """Release the mean and covariance of the rows of `x` with (epsilon, delta)-DP.

    Neighbouring tables differ by replacing one row, or with `person` all of one person's rows. A
    fault in the public arguments raises at once. Nothing in the rows raises or warns: a fit that
    cannot succeed has `ok=False`, and a NaN, infinite or absurdly large cell is taken to be empty.

    Args:
        x: An array of shape (rows, columns), which may be memory-mapped or sharded; a pandas,
            Polars or Arrow table; or a stream or rows across processes (docs/scaling.md).
        epsilon: The privacy budget; smaller is more private. With the default method it may be
            traced, and a value that is not positive and finite then declines.
        delta: 0 for pure DP, or else a number well below 1/rows.
        outlier_rate: An upper bound on the fraction of rows that are adversarial.
        key: None takes fresh randomness from the operating system. A JAX key makes a reproducible
            experiment, which is private only while the key is secret and used once. Unless it
            came from `secret_key()`, the result says that it was seeded.
        known_mean: A public mean; only the covariance about it is estimated. Labels, here and on
            `known_covariance`, are matched to the columns.
        known_covariance: A public covariance; only the mean is estimated.
        radius: A promise that the mean's norm is at most this. Privacy never depends on it.
        kappa: A promise that I <= covariance <= kappa I. Privacy never depends on it.
        method: "adaptive" is the most accurate. "stable" (delta > 0) and "recursive" (pure DP,
            needs `radius` and `kappa`) are the paper's estimators.
        columns: The columns of a table to use, or names for those of an array.
        bounds: Public ranges, as `{name: (low, high)}`, `(lows, highs)` or one `(low, high)`. Cells
            outside are clamped. They help with few rows, and privacy never depends on them.
        missing: "drop" leaves out a row with an empty cell. Under "pairwise" each mean and variance
            uses every cell present, and each correlation the rows that have both.
        person: Whose each row is: a column's name, or one label for each row. Every person counts
            equally, and a row with no label counts for nothing. The number of people is public, and
            the number of rows is not. It needs a table in memory, outside `jit` and `vmap`.
    """
    estimate: Any
    distributed = shards.spans_processes(x) and not is_staging()
    with processes.together() if distributed else contextlib.nullcontext():
        swept = method == "adaptive" and is_traced(epsilon)
        x, epsilon, known_mean, known_covariance = constant(
            (x, epsilon, known_mean, known_covariance)
        )
        budget = cast(Any, TracedBudget if swept else Budget)(epsilon, delta)
        if method not in METHODS:
            choices = ", ".join(map(repr, METHODS))
            raise ValueError(f"method must be one of {choices}, got {method!r}")
        if known_mean is not None and known_covariance is not None:
            raise ValueError("known_mean and known_covariance leave nothing to estimate: drop one")
        rate, hints = arguments.checked_rate(outlier_rate), arguments.checked_hints(radius, kappa)
        pairwise = arguments.is_pairwise(missing, method)
        if person is not None:
            arguments.check_people(method, (x, person, key, epsilon, known_mean, known_covariance))
        rows, names = arguments.as_source(x, columns, person)
        check_device(rows)
        ranges = None if bounds is None else checked_bounds(bounds, rows.d, names).frozen()
        mean = arguments.checked_mean(known_mean, rows.d, names)
        covariance = arguments.checked_covariance(known_covariance, rows.d, names)
        secret = member_key(key, (rows, mean, covariance, budget))
        traced = is_traced((rows, secret, mean, covariance, budget)) or is_staging()
        if traced and key is None and jax.process_count() > 1:
            raise ValueError(
                "under jit each process would draw its own noise for the same rows: call fit "
                "outside jit, or pass one secret_key() that every process shares"
            )
        rows = _placed(rows, method, traced)
        # With one type of key, seeded and fresh fits share their compiled programs.
        plain = jax.random.wrap_key_data(jax.random.key_data(secret), impl=CHACHA20)
        request = Request(rows, plain, budget, rate, mean, covariance, *hints, ranges, pairwise)
        if traced:
            largest = float(np.finfo(jax.dtypes.canonicalize_dtype(np.float64)).max)
            estimate = _traced_estimate(request, method, largest)
            estimate = _without_nan_markers(estimate) if jax.debug_nans.value else estimate
        else:
            with float64_scope(), processes.without_mesh():
                request = _agreed(request, key is None, names) if distributed else request
                request = _shuffled(request) if rows.by_person else request
                estimate = _blanked(_estimate(request, method), np, np.inf)
                estimate = processes.from_first(estimate) if distributed else estimate
                estimate = jax.device_put(estimate)
            estimate = for_caller(estimate)
    privacy = (SweptPrivacy if swept else Privacy)(
        budget.epsilon, budget.delta, estimate.spending, is_seeded(secret)
    )
    return Result(
        mean=estimate.mean,
        covariance=estimate.covariance,
        code=estimate.code,
        rows_needed=estimate.rows_needed,
        privacy=dataclasses.replace(privacy, neighbours=ONE_PERSON) if rows.by_person else privacy,
        uncertainty=estimate.uncertainty,
        protection=estimate.protection,
        located=estimate.located,
        n=rows.n,
        columns=names,
        method=method,
    )


def _placed(rows: Rows, method: str, traced: bool) -> Rows:
    """The source to use: a trace needs a traceable one, and the paper's methods one array."""
    adaptive = method == "adaptive"
    if shards.spans_processes(getattr(rows, "x", rows)) and not (adaptive and not traced):
        raise ValueError("rows across processes need method='adaptive', outside jit and vmap")
    if isinstance(rows, ArrayRows) and shards.is_sharded(rows.x):
        if adaptive:
            return shards.on_mesh(rows.x) if traced else shards.from_sharded(rows.x)
        return rows if is_traced(rows) else ArrayRows(np.asarray(rows.x))  # type: ignore[arg-type]
    if isinstance(rows, ArrayRows) and adaptive and not traced and _on_cpu(rows.x):
        return HostRows(np.asarray(rows.x))
    if isinstance(rows, ArrayRows) or (adaptive and (rows.traceable or not traced)):
        return rows
    if isinstance(rows, HostRows | MappedRows):
        return ArrayRows(real_array("x", rows.x))
    raise ValueError(
        "streams need method='adaptive', outside jit and vmap: or load the rows into one array"
    )


def _on_cpu(x: Any) -> bool:
    return isinstance(x, np.ndarray) or all(device.platform == "cpu" for device in x.devices())


def _shuffled(request: Request) -> Request:
    """People in a secret order, so that one's label does not decide the places of the others."""
    for_order, for_fit = jax.random.split(request.key)
    rows = request.rows.take(secret_order(for_order, request.rows.n))
    return dataclasses.replace(request, rows=rows, key=for_fit)


def _agreed(request: Request, fresh_key: bool, names: tuple[str, ...] | None) -> Request:
    """Check that every process asks for the same fit, and give them all one key."""
    arrays = request.known_mean, request.known_covariance, jax.random.key_data(request.key)
    mean, covariance, key = (None if a is None else np.asarray(a).tobytes() for a in arrays)
    budget = request.budget.epsilon, request.budget.delta
    bounds = request.ranges and np.array(request.ranges).tobytes()
    hints = request.outlier_rate, request.radius, request.kappa, mean, covariance, bounds
    complaint = "The processes gave fit different arguments: the key too must be the same, or None."
    processes.agree((budget, hints, request.pairwise, names, None if fresh_key else key), complaint)
    return dataclasses.replace(request, key=processes.key_from_first(request.key))


def _estimate(request: Request, method: str) -> Estimate:
    def widen(value: Any) -> Any:
        return None if value is None else value.astype(np.float64)

    mean, covariance = widen(request.known_mean), widen(request.known_covariance)
    request = dataclasses.replace(request, known_mean=mean, known_covariance=covariance)
    if request.bounds is not None and method != "adaptive":
        clamped = ArrayRows(request.bounds.clamp(cast(ArrayRows, request.rows).x))
        request = dataclasses.replace(request, rows=clamped)
    # Each method is imported when it is first used, which keeps the command's start quick.
    estimate = importlib.import_module(f"dpgauss_jax.estimators.{method}").estimate(request)
    return dataclasses.replace(
        estimate,
        mean=estimate.mean if mean is None else mean,
        covariance=estimate.covariance if covariance is None else covariance,
    )


def _blanked(estimate: Estimate, xp: Any, largest: float) -> Estimate:
    """NaN for a declined estimate, and a decline for one that the caller's floats cannot hold."""
    mean, covariance, code = map(xp.asarray, (estimate.mean, estimate.covariance, estimate.code))
    variances = xp.diagonal(covariance)
    fits = xp.all(xp.abs(mean) < largest) & xp.all(xp.abs(covariance) < largest)
    fits &= xp.all((variances == 0) | (variances > 4 / largest))
    code = xp.where(is_ok(code) & ~fits, int(Status.OUT_OF_RANGE), code).astype(np.int32)
    return dataclasses.replace(
        estimate,
        mean=xp.where(is_ok(code), mean, np.nan),
        covariance=xp.where(is_ok(code), covariance, np.nan),
        code=code,
        rows_needed=xp.where(is_ok(code), np.nan, xp.asarray(estimate.rows_needed)),
    )


def _without_nan_markers(estimate: Estimate) -> Estimate:
    """`debug_nans` would take a NaN that means "does not apply" for a fault, so it becomes 0."""
    parts = estimate.rows_needed, estimate.protection
    rows_needed, protection = jax.tree.map(lambda a: jnp.where(jnp.isnan(a), 0, a), parts)
    return dataclasses.replace(estimate, rows_needed=rows_needed, protection=protection)


@in_float64
def _traced_estimate(request: Request, method: str, largest: float) -> Estimate:
    def run(request: Request) -> Estimate:
        with float64_scope():  # `vmap` traces this again later
            estimate, budget = _estimate(request, method), request.budget
            if isinstance(budget, TracedBudget):
                estimate = declined_if(~budget.valid, estimate, Status.INVALID_EPSILON, np.nan)
            return jax.tree.map(jnp.asarray, _blanked(estimate, jnp, largest))

    return (as_trials(run) if isinstance(request.rows, ArrayRows) else run)(request)
