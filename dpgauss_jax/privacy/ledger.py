"""A budget that several releases draw on, and that refuses to be overspent.

Each cost may be chosen after seeing the earlier releases. docs/proofs/budgets.md has the proof.
"""

import math
import numbers
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, NoReturn

from scipy import special

from dpgauss_jax.fresh import may_repeat
from dpgauss_jax.privacy.budget import Budget, public_number

__all__ = ["BudgetExceededError", "Charge", "Ledger"]

# Ten charges of 0.1 add up to a little over 1 in floats. Every method leaves far more unspent.
_FLOAT_SUM = 1 + 2.0**-48
# Covers the error of evaluating a cost in Gaussian DP.
_SAFETY = 1 + 1e-9


class BudgetExceededError(ValueError):
    """A release was refused because too little budget is left. No row was read."""


class Charge(NamedTuple):
    """`times` releases that each meet `budget`. `mu` is None if paid by basic composition."""

    budget: Budget
    times: int
    mu: float | None


def pure_mu(epsilon: float) -> float:
    """The least mu for which epsilon-DP implies mu-Gaussian DP."""
    if epsilon < 1:  # the other form would cancel
        return _SAFETY * 2 * math.sqrt(2) * float(special.erfinv(math.tanh(epsilon / 2)))
    return _SAFETY * -2 * float(special.ndtri_exp(special.log_expit(-epsilon)))


def door_mu(budget: Budget, runs: int = 1) -> float:
    """The Gaussian DP of what an `Account` releases, floating-point noise included.

    A law within a factor e^s of another moves each normal quantile by at most s sqrt(pi / 2).
    `runs` accounts may have divided mu squared, each with its own allowance for rounding.
    """
    return _SAFETY * (budget.strength + math.sqrt(runs * math.pi / 2) * budget.rounding_epsilon)


class Ledger:
    """Keeps all the releases charged to it, taken together, (epsilon, delta)-DP.

    By default epsilons and deltas add up. `gaussian_share` sets that part of both aside for
    Gaussian DP, where k releases cost about the root of k times one. Pure releases and those of the
    default method draw on that part first; others cannot draw on it.

    Threads may share a ledger. It cannot be copied, pickled or used in a forked process, since each
    copy could then spend the whole.
    """

    def __init__(self, epsilon: float, delta: float, *, gaussian_share: float = 0.0) -> None:
        self._total = total = Budget(epsilon, delta)
        share = public_number("gaussian_share", gaussian_share)
        if not 0 <= share <= 1:
            raise ValueError(f"gaussian_share must be from 0 to 1, got {share}")
        if share and total.pure:
            raise ValueError("Gaussian DP cannot give pure DP: use delta > 0 or gaussian_share=0")
        self._mu = Budget(share * total.epsilon, share * total.delta).mu if share else 0.0
        self._basic = (1 - share) * total.epsilon, (1 - share) * total.delta
        self._charges: list[Charge] = []
        self._lock, self._process = threading.RLock(), os.getpid()

    @property
    def total(self) -> Budget:
        """The guarantee for everything charged, now or later."""
        return self._total

    @property
    def charges(self) -> tuple[Charge, ...]:
        """What has been charged, in order."""
        return tuple(self._charges)

    def charge(
        self,
        *,
        epsilon: float,
        delta: float,
        times: int = 1,
        kind: Literal["any", "adaptive"] = "any",
    ) -> Charge:
        """Pay for `times` releases before making them, or raise `BudgetExceededError`.

        With `kind="any"` they may be any (epsilon, delta)-DP mechanisms. `kind="adaptive"` promises
        that they are fits by the default method, which Gaussian DP can pay for.
        """
        if may_repeat():
            raise TypeError(
                "a budget cannot be charged under jit or vmap, which would charge once for many "
                "runs: call charge(times=...) outside, and the plain fit inside"
            )
        if os.getpid() != self._process:
            raise RuntimeError("a budget cannot be shared between processes: give each its own")
        budget = Budget(epsilon, delta)
        with self._lock:
            charge = self._priced(budget, _count(times), _is_adaptive(kind), self._charges)
            if charge is None:
                asked = f"{times} releases at" if times > 1 else "a release at"
                raise BudgetExceededError(
                    f"{asked} epsilon = {budget.epsilon:g}, delta = {budget.delta:g} would "
                    f"overspend {self!r}. split() gives the most that is still affordable."
                )
            self._charges.append(charge)
        return charge

    def split(self, count: int = 1, *, kind: Literal["any", "adaptive"] = "adaptive") -> Budget:
        """The budget with the largest epsilon at which `count` more releases are affordable.

        Each gets an equal part of the delta. It charges nothing.
        """
        count, adaptive, charges = _count(count), _is_adaptive(kind), self.charges
        epsilon, delta = self._basic_left(charges)
        options = [(epsilon / count, delta / count)]
        if self._mu:
            part = self.total.delta / count if adaptive else 0.0
            room = self._mu_left(charges) / math.sqrt(count) / _SAFETY

            def affordable(epsilon: float) -> bool:
                return _mu_of(Budget(epsilon, part)) <= room

            options.append((_largest(affordable, self.total.epsilon), part))
        epsilon, delta = max(options)
        if epsilon <= 1e-6 * self.total.epsilon / count:
            raise BudgetExceededError(f"nothing is left of {self!r}")
        return Budget(epsilon, delta)

    def _refund(self, charge: Charge) -> None:
        with self._lock:
            self._charges.remove(charge)

    def _priced(
        self, budget: Budget, times: int, adaptive: bool, charges: Sequence[Charge]
    ) -> Charge | None:
        if self._mu and (adaptive or budget.pure):
            mu = _mu_of(budget)
            if mu * math.sqrt(times) <= self._mu_left(charges):
                return Charge(budget, times, mu)
        charge = Charge(budget, times, None)
        spent = _basic_sums([*charges, charge])
        within = all(a <= b * _FLOAT_SUM for a, b in zip(spent, self._basic, strict=True))
        return charge if within else None

    def _mu_left(self, charges: Sequence[Charge]) -> float:
        spent = math.fsum(c.times * c.mu**2 for c in charges if c.mu is not None)
        return math.sqrt(max(self._mu**2 - spent, 0.0))

    def _basic_left(self, charges: Sequence[Charge]) -> tuple[float, float]:
        epsilon, delta = _basic_sums(charges)
        return max(self._basic[0] - epsilon, 0.0), max(self._basic[1] - delta, 0.0)

    def __repr__(self) -> str:
        charges, left = self.charges, []
        if self._basic[0]:
            left.append("epsilon = {:.6g}, delta = {:.6g}".format(*self._basic_left(charges)))
        if self._mu:
            left.append(f"mu = {self._mu_left(charges):.4g} of {self._mu:.4g}")
        total = f"epsilon={self.total.epsilon:g}, delta={self.total.delta:g}"
        return f"{type(self).__name__}({total}; left: {' and '.join(left)})"

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise TypeError("a shared budget cannot be copied: each copy could spend the whole")


def _mu_of(budget: Budget) -> float:
    return pure_mu(budget.epsilon) if budget.pure else door_mu(budget)


def _basic_sums(charges: Sequence[Charge]) -> tuple[float, float]:
    basic = [charge for charge in charges if charge.mu is None]
    return (
        math.fsum(charge.times * charge.budget.epsilon for charge in basic),
        math.fsum(charge.times * charge.budget.delta for charge in basic),
    )


def _largest(holds: Callable[[float], bool], high: float) -> float:
    """By bisection from below, so the answer holds, or is 0."""
    low = 0.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _count(count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"a number of releases must be a whole number from 1, got {count!r}")
    return int(count)


def _is_adaptive(kind: str) -> bool:
    if kind not in ("any", "adaptive"):
        raise ValueError(f"kind must be 'any' or 'adaptive', got {kind!r}")
    return kind == "adaptive"
