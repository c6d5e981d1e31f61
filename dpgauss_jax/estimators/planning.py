"""How many rows a study needs, or what error it can expect, before any data are seen."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, cast

from dpgauss_jax import bounds as limits
from dpgauss_jax.data.bounds import Bounds, BoundsLike, checked_bounds
from dpgauss_jax.estimators import arguments
from dpgauss_jax.estimators.adaptive.forecast import Forecast, forecast, planning_account
from dpgauss_jax.estimators.adaptive.problem import Problem
from dpgauss_jax.privacy.budget import Budget, positive_number
from dpgauss_jax.privacy.door import Portion

# No table is larger; a target that needs more is out of reach.
_MOST_ROWS = 10**12


@dataclass(frozen=True)
class StudyPlan:
    """A prediction for one method on Gaussian rows, and what no method could beat.

    Errors are the Mahalanobis one for the mean and the relative Frobenius one for the covariance.
    They are infinite if the fit is expected to decline. The fields named `*_error` are at `n` rows,
    and those named `*_rows` are for `covariance_error`.

    Attributes:
        least_rows: The fewest rows for which the fit is expected to succeed.
        non_private_error: The ordinary estimate's covariance error on clean rows.
        lower_bound_error: What every pure-DP method exceeds one time in ten; None if delta > 0.
        outlier_floor: The covariance error that an adversary can force, whatever `n`. It comes
            on top of `covariance_error`, which assumes outliers that can be told from good rows.
        correlation_error: The noise in one correlation, which means more than `covariance_error`
            when rows are scarce.
        clear_rows: The fewest rows for which no direction is hidden by noise, as `Status.OK` needs.
    """

    n: int
    mean_error: float
    covariance_error: float
    least_rows: int
    non_private_error: float
    non_private_rows: int | None
    lower_bound_error: float | None
    lower_bound_rows: int | None
    outlier_floor: float
    correlation_error: float = math.nan
    clear_rows: int | None = None


def _whole_number(name: str, value: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if not 1 <= number <= _MOST_ROWS:
        raise ValueError(f"{name} must be from 1 to {_MOST_ROWS:.0e}, got {number}")
    return number


def _ranges(bounds: BoundsLike | None, d: int) -> Bounds:
    if not isinstance(bounds, Mapping):
        return Bounds.none(d) if bounds is None else checked_bounds(bounds, d)
    if len(bounds) > d:
        raise ValueError(f"bounds names {len(bounds)} columns, but d is {d}")
    return checked_bounds(bounds, d, [*map(str, bounds), *[""] * (d - len(bounds))])


def _stable_forecast(problem: Problem, budget: Budget, kappa: float) -> Forecast:
    """On Gaussian rows the correction is lost in its own noise, so the first estimate stands."""
    from dpgauss_jax.estimators.stable.method import plan_for

    steps = plan_for(int(problem.usable), problem.d, "gaussian", budget)
    if not steps.has_enough_rows:
        return Forecast()
    first = forecast(
        problem, planning_account(cast(Budget, Portion(budget, steps.first_share))), kappa
    )
    return first._replace(correlation=steps.noise(steps.programme.gaussian_bound))


def plan(
    *,
    d: int,
    epsilon: float,
    delta: float,
    n: int | None = None,
    error: float | None = None,
    outlier_rate: float = 0.0,
    kappa: float = 1e4,
    bounds: BoundsLike | None = None,
    method: Literal["adaptive", "stable"] = "adaptive",
) -> StudyPlan:
    """Predict the error at `n` rows, or the rows needed for a covariance `error`. Spends nothing.

    `kappa` is a guess at the condition number, which matters little from `clear_rows` on.
    `bounds` is as for `fit`; only how many columns have them counts. For `method="stable"`,
    `correlation_error` is the noise in its correction, which its error bars count in full.
    """
    budget, rate = Budget(epsilon, delta), arguments.checked_rate(outlier_rate)
    d, kappa = _whole_number("d", d), positive_number("kappa", kappa)
    arguments.checked_hints(None, kappa)
    if (n is None) == (error is None):
        raise ValueError("give either n, to predict the error, or error, to predict the rows")

    if method not in ("adaptive", "stable"):
        raise ValueError(f"plan predicts the methods 'adaptive' and 'stable', not {method!r}")
    ranges, account = _ranges(bounds, d), planning_account(budget)

    def at(rows: int) -> Forecast:
        problem = Problem(d, rows, ranges, rate)
        if method == "stable":
            return _stable_forecast(problem, budget, kappa)
        return forecast(problem, account, kappa)

    def fewest_rows(reaches: Callable[[Forecast], bool]) -> int:
        low, high = 1, _MOST_ROWS
        if not reaches(at(high)):
            raise ValueError("no table is large enough for that: raise epsilon or the error")
        while high > 1.001 * low + 1:
            middle = max(low + 1, math.isqrt(low * high))
            low, high = (low, middle) if reaches(at(middle)) else (middle, high)
        return high

    floor = limits.outlier_floor(rate)
    if n is None:
        target = positive_number("error", error)
        if target <= floor:
            raise ValueError(
                f"with outlier_rate={rate:g} an adversary can force an error of {floor:.3g} on any "
                f"method, so {target:g} is out of reach: ask for more, or declare a lower rate"
            )
        n = fewest_rows(lambda found: found.covariance < target)
    n = _whole_number("n", n)
    errors = at(n)
    succeeds = math.isfinite(errors.covariance)
    lower_error = lower_rows = None
    if budget.pure:
        lower_error = limits.lower_bound_error(n=n, d=d, epsilon=budget.epsilon, kappa=kappa)
    if budget.pure and succeeds:
        lower_rows = limits.lower_bound_rows(
            d=d, error=errors.covariance, epsilon=budget.epsilon, kappa=kappa
        )
    return StudyPlan(
        n=n,
        mean_error=errors.mean,
        covariance_error=errors.covariance,
        least_rows=fewest_rows(lambda found: found.covariance < math.inf),
        non_private_error=limits.sampling_error(n=n, d=d),
        non_private_rows=limits.sampling_rows(d=d, error=errors.covariance) if succeeds else None,
        lower_bound_error=lower_error,
        lower_bound_rows=lower_rows,
        outlier_floor=floor,
        correlation_error=errors.correlation,
        clear_rows=fewest_rows(lambda found: found.clear) if at(_MOST_ROWS).clear else None,
    )
