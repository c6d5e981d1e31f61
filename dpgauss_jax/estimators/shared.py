"""Several fits on the same people, under one budget."""

import itertools
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from dpgauss_jax.data.bounds import checked_bounds
from dpgauss_jax.data.kinds import Source
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.estimators.arguments import as_source
from dpgauss_jax.estimators.fit import Method, fit
from dpgauss_jax.fresh import may_repeat
from dpgauss_jax.precision import any_tracer, float64_scope
from dpgauss_jax.privacy.budget import Budget
from dpgauss_jax.privacy.ledger import BudgetExceededError, Ledger
from dpgauss_jax.privacy.randomness import secret_key
from dpgauss_jax.release.result import Result

__all__ = ["BudgetExceededError", "SharedBudget"]


class SharedBudget(Ledger):
    """A budget for several fits, which refuses any that would overspend it. See `Ledger`."""

    def __init__(self, epsilon: float, delta: float, *, gaussian_share: float = 0.0) -> None:
        super().__init__(epsilon, delta, gaussian_share=gaussian_share)
        self._fits = itertools.count()
        self._by_person: list[bool] = []

    def fit(
        self,
        x: Source,
        *,
        epsilon: float,
        delta: float,
        method: Method = "adaptive",
        key: PRNGKeyArray | None = None,
        **options: Any,
    ) -> Result:
        """Charge the budget and call `fit`, or raise `BudgetExceededError` before reading a row.

        A fit that declines has still spent its budget. A key is combined with the fit's number, so
        passing the same one twice does not repeat the noise. Another budget needs another key.
        Either no fit names a `person`, or all name the same people: the total protects one unit.
        """
        if may_repeat() or any_tracer(x, key, epsilon, *options.values()):
            raise TypeError(
                "a shared budget cannot count fits under jit or vmap: call charge(times=...) "
                "outside, and the plain fit inside"
            )
        budget, by_person = Budget(epsilon, delta), options.get("person") is not None
        if isinstance(x, Rows) and by_person:
            as_source(x, None, options["person"])  # refuses, before a charge that is never refunded
        if isinstance(x, Rows) and options.get("bounds") is not None:
            # A source's charge is never refunded, so its bounds are checked first.
            rows, names = as_source(x, options.get("columns"))
            checked_bounds(options["bounds"], rows.d, names)
        if key is not None:
            with self._lock:
                number = next(self._fits)
            with float64_scope():
                key = jax.random.fold_in(secret_key(key), number)
        with self._lock:
            if (not by_person) in self._by_person:
                raise ValueError(
                    "a shared budget protects either people or single rows: give person= to every "
                    "fit or to none"
                )
            charge = self.charge(
                epsilon=budget.epsilon,
                delta=0.0 if method == "recursive" else budget.delta,
                kind="adaptive" if method == "adaptive" else "any",
            )
            self._by_person.append(by_person)
        try:
            return fit(x, epsilon=epsilon, delta=delta, method=method, key=key, **options)
        except (TypeError, ValueError):
            # With a table in hand, only public arguments raise. A stream can fail on a later
            # pass, and whether there is one follows from noisy results.
            if not isinstance(x, Rows):
                self._refund(charge)
                self._by_person.pop()
            raise
